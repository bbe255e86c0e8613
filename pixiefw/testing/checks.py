"""The checks that every plugin gets, by running it."""

import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pixiefw.core.base.errors import ConfigError, PluginError
from pixiefw.core.engine.chain import Chain
from pixiefw.core.extend.correction import Correction
from pixiefw.core.extend.reducer import Jackknife
from pixiefw.core.reduce.observation import Observation
from pixiefw.core.reduce.ring import Ring
from pixiefw.core.storage import store
from pixiefw.testing.example_runs import Fault, Run, Trial, Untested
from pixiefw.testing.helper_plugins import Spectra
from pixiefw.testing.snapshots import Snapshot, difference, snapshot
from pixiefw.testing.static import drawn, sent

ROUNDING = 16 * np.finfo(float).eps
"""What two ways to the same sample may differ by, relative to the largest sample."""
_NODE_ERROR = 1e-3
_FALSE_ALARM_LOG10 = -4
_SUBSETS = (("Ly",), ("Rx", "Ry"), ("Lx", "Ry"), ("Ly", "Rx"), ("Lx", "Ly"))
FOLLOW_TRACEBACK = "follow the traceback to the line in the plugin that raised it"
_NO_STATE = "keep nothing on self, on the class or in a global between calls"


def runs(trial: Trial) -> None:
    """Check that it runs on its example, and leaves no NaN or infinity."""
    try:
        _ = trial.reference
    except ValueError as error:
        raise Fault(
            f"the example is refused: {error}",
            "return the parameters, mission or files that it needs from the classmethod example",
        ) from error
    except (PluginError, TypeError) as error:
        hint = FOLLOW_TRACEBACK
        if "read-only" in str(error):
            hint = "that array is shared with other plugins; make a new one, as in a = a * 2"
        elif "NaN" in str(error) or "not finite" in str(error):
            hint = "look for a division by zero, or a root or logarithm of a negative number"
        raise Fault(str(error), hint) from error


def output(trial: Trial) -> None:
    """Check that what it gives has the right shape and type, and can be stored."""
    if trial.simulates:
        run = trial.start()
        for index in trial.probes[:2]:
            _check_observation(run.observe(index))
        return
    products = {p: d for p, d in trial.finished[1].items() if not p.startswith(Spectra.name)}
    for path, dataset in products.items():
        for name, values in dataset.data_vars.items():
            numbers = values.values if values.dtype.kind in "fc" else np.zeros(1)
            # A jackknife has diagnostics that clean data leave undefined; `null` reads its verdict.
            empty = numbers.size and np.isnan(numbers).all() and trial.type.kind != Jackknife.kind
            if empty or np.isinf(numbers).any():
                raise Fault(
                    f"{name} in {path} holds infinity, or nothing but NaN",
                    "keep NaN for what was not seen, and let the example give the rest a signal",
                )
    try:
        tree = store.as_tree(products, {})
        store.write(tree, trial.folder, 1)
    except (TypeError, ValueError) as error:
        raise Fault(
            f"the results cannot be stored: {error}",
            "keep only arrays of numbers or text in a dataset, and plain values in its attrs",
        ) from error


def acts(trial: Trial) -> None:
    """Check that it does something in its example; if not, the other checks prove nothing."""
    if issubclass(trial.type, Jackknife) and (reason := verdict(trial).attrs.get("reason")):
        raise Fault(
            f"the example cannot support the test: {reason}",
            "return the mission that it needs from the classmethod example",
        )
    if not trial.simulates:
        own = [path for path in trial.finished[1] if not path.startswith(Spectra.name)]
        if own or difference(trial.reference, trial.scans(trial.without())):
            return
    elif any(
        name not in trial.clean or gap(values, trial.clean[name]) > 100 * ROUNDING * peak(values)
        for name, values in trial.reference.items()
    ):
        return
    raise Fault(
        "it changes nothing, beyond rounding",
        "change arrays in place (power_w += ..., not power_w = power_w + ...); or, if its "
        "defaults are too small to show, return larger parameters from the classmethod example",
    )


def deterministic(trial: Trial) -> None:
    """Check that the same seed gives the same bits."""
    if name := difference(trial.reference, trial.scans(trial.start())):
        raise Fault(
            f"{name} differs between two runs with the same seed",
            f"draw only from random.stream(...) and random.constant(...), and {_NO_STATE}",
        )


def scan_order(trial: Trial) -> None:
    """Check that a scan does not depend on which scans came before it."""
    if name := difference(trial.reference, trial.scans(trial.start(), trial.probes[::-1])):
        raise Fault(
            f"{name} changes when the scans are run in reverse",
            f"{_NO_STATE}. Within setup.once use random.constant and nothing of the scan. For "
            "what reaches in from the scan before, use random.at(scan) or lead_in_s",
        )


def workers(trial: Trial) -> None:
    """Check that scans that run at the same time give the same bits."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)  # makes races likely
    try:
        if trial.simulates:
            with ThreadPoolExecutor(len(trial.probes)) as pool:
                each = list(pool.map(partial(trial.scan, trial.start()), trial.probes))
            name = difference(trial.reference, {k: v for one in each for k, v in one.items()})
        else:
            name = difference(snapshot(trial.finished[1]), snapshot(trial.start().products(2)))
    finally:
        sys.setswitchinterval(interval)
    if name:
        raise Fault(
            f"{name} changes when scans run in several threads",
            f"share no work array between calls, and {_NO_STATE}",
        )


def detectors(trial: Trial) -> None:
    """Check that with fewer detectors it refuses, or works and leaves the samples the same."""
    instrument, tried = trial.config.instrument, 0
    for subset in (s for s in _SUBSETS if set(s) < set(instrument.detectors) and tried < 2):
        mend = (
            "loop over scan.detectors, and key random streams by the detector's name. If it "
            "needs certain detectors, raise ValueError in check when they are missing"
        )
        try:
            run = trial.start(instrument=instrument.model_copy(update={"detectors": subset}))
            found = trial.scans(run, trial.probes[:2]) if trial.simulates else run.products()
        except ConfigError:
            continue
        except PluginError as error:
            raise Fault(f"with the detectors {', '.join(subset)}: {error}", mend) from error
        tried += 1 if trial.simulates else 2
        rows = [instrument.detectors.index(name) for name in subset]
        for name in (name for name in found if trial.simulates and name.endswith("samples")):
            whole = trial.reference[name][rows]
            if gap(found[name], whole) > ROUNDING * peak(whole):
                raise Fault(f"{name} of {', '.join(subset)} change without the others", mend)
    if not tried:
        raise Untested("it refuses every smaller set of detectors")


def inputs(trial: Trial) -> None:
    """Check that it leaves alone its parameters, the setup, and all that it may only read."""
    plugin = trial.plugin()
    parameters = snapshot({"self": plugin, **_tables(trial.config)})
    run = trial.start(plugin)
    trial.scans(run, trial.probes[:2])
    shared = snapshot({"setup.once": run.setup._memo})
    trial.scans(run, trial.probes[:2])
    name = difference(parameters, snapshot({"self": plugin, **_tables(run.setup)}))
    name = name or difference(shared, snapshot({"setup.once": run.setup._memo}), growth=True)
    if name := name or (None if trial.simulates else _changed_by_a_step(trial, run, plugin)):
        raise Fault(
            f"it changes {name}, which is shared with other scans or plugins",
            "work on a copy, and write a = a * 2 in place of a *= 2",
        )


def pickles(trial: Trial) -> None:
    """Check that it and its results can go to a cluster's workers and back."""
    run = trial.start(sent(trial.plugin(), "the plugin"))
    first = trial.probes[0]
    if name := difference(trial.scan(run, first), trial.reference, growth=True):
        raise Fault(f"{name} changes once the plugin is pickled", "let pickle save all its fields")
    if not trial.simulates:
        fits = sent(trial.finished[0].fits, "the fit")
        sent([run.run([first], fits, final) for final in (False, True)], "a scan's result")


def parameters(trial: Trial) -> None:
    """Check that other valid parameters give finite output, or a ValueError."""
    for plugin in drawn(trial)[1:][-3:]:
        try:
            run = trial.start(plugin)
            for index in trial.probes[:2]:
                run.observe(index) if trial.simulates else run.run([index], {}, True)
        except ConfigError:
            continue
        except PluginError as error:
            if not isinstance(error.__cause__, ValueError) or "not finite" in str(error):
                raise Fault(
                    f"with {plugin!r}: {error}",
                    "bound the parameter, as in Field(gt=0), or raise ValueError in check",
                ) from error


def resolved(trial: Trial) -> None:
    """Check that its light and pointing errors are the same when taken at every sample."""
    run = trial.start()
    exact = Chain(run.config, run.setup, run.packages, sampled=True)
    for index in trial.probes[:2]:
        name, wanted_w = f"scan {index}'s samples", exact.observe(index).power_w
        error_w, size_w = (gap(wanted_w, found[name]) for found in (trial.reference, trial.clean))
        if error_w > _NODE_ERROR * size_w + 100 * ROUNDING * peak(wanted_w):
            raise Fault(
                f"{name} are wrong by {error_w / max(size_w, error_w):.1%} of the effect, "
                "because an amplitude changes between the nodes of a stroke",
                "compute that amplitude on scan.samples instead of scan.nodes, or lower the "
                "tolerance of its Light. Give a pointing error no pulse that the nodes can miss",
            )


def null(trial: Trial) -> None:
    """Check that a jackknife passes on the sky and white noise."""
    if not (log10_p := float(verdict(trial).get("log10_p", np.nan))) > _FALSE_ALARM_LOG10:
        raise Fault(
            f"with no systematic error, log10_p is {log10_p:.3g}",
            "check that the sky cancels, for the signs of all detectors and both ports",
        )


def verdict(trial: Trial) -> xr.Dataset:
    """Return the dataset that holds a jackknife's statistic."""
    return trial.finished[1].get(trial.plugin().group, xr.Dataset())


def gap(first: Any, second: Any) -> float:
    """Return the largest difference between two arrays."""
    return peak(np.subtract(first, second, dtype=float))


def peak(values: Any) -> float:
    """Return the largest magnitude in an array."""
    return float(np.max(np.abs(values), initial=0))


def _tables(holder: Any) -> dict[str, Any]:
    return {f"setup.{key}": getattr(holder, key) for key in ("mission", "instrument", "thermal")}


def _check_observation(seen: Observation) -> None:
    shape = seen.setup.shape
    wanted: dict[str, tuple[Any, str, tuple[int, ...]]] = {
        f"housekeeping[{key!r}]": (
            values,
            "float64",
            (shape[1], seen.setup.mission.housekeeping_per_stroke),
        )
        for key, values in seen.housekeeping.items()
    }
    if seen.flags is not None:
        wanted["flags"] = (seen.flags, "bool", shape)
    if seen.plan.calibrator_port and "calibrator_k" not in seen.housekeeping:
        raise Fault("the calibrator is in, but is not read", 'set housekeeping["calibrator_k"]')
    for name, (values, dtype, size) in wanted.items():
        found = (str(getattr(values, "dtype", type(values).__name__)), np.shape(values))
        if found != (dtype, size):
            raise Fault(
                f"scan.{name} is {found[0]} of shape {found[1]}",
                f"make it an array of {dtype} of shape {size}",
            )


def _changed_by_a_step(trial: Trial, run: Run, plugin: Any) -> str | None:
    """Return what a method of the pipeline changed that it may only read."""
    observation = run.observe(trial.probes[0])
    fit: xr.Dataset | None = sent(trial.finished[0].fits, "the fit").get((None, plugin.key))

    def state(**more: Any) -> Snapshot:
        return snapshot({"the fit": fit, **more})

    before = state()
    if isinstance(plugin, Correction):
        plugin.correct_samples(observation, fit)
    ring = Ring(observation)
    before |= snapshot({"ring.observation": observation})
    if isinstance(plugin, Correction):
        plugin.correct_ring(ring, fit)
    before |= snapshot({"the ring's spectra": ring.stokes().values, "ring": vars(ring)})
    plugin.measure(ring, fit) if isinstance(plugin, Correction) else plugin.bin(ring)
    after = state(**{"the ring's spectra": ring.stokes().values, "ring": vars(ring)})
    return difference(before, after, growth=True)
