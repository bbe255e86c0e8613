"""The checks of the properties that a plugin declares."""

from typing import Any

import numpy as np
import xarray as xr

from pixiefw.core.base.spectrum import REFERENCE_K
from pixiefw.core.extend.injector import times
from pixiefw.testing.checks import ROUNDING, gap, peak
from pixiefw.testing.example_runs import Fault, Trial
from pixiefw.testing.helper_plugins import Dark, Hiss, PlainSky, Spectra
from pixiefw.testing.snapshots import Snapshot, difference

_TOLERANCE = 1e-5
"""Of the effect's own size; the renderer expands light and delays to 1e-6."""
_MOST_LEFT = 0.5
_WITHOUT = {
    "anisotropy": "a uniform sky",
    "fringes": "ports that are both at 2.725 K",
    "power": "an instrument with no light",
}


def strength(trial: Trial) -> None:
    """Check that with its `strength` at zero it does nothing, to the last bit."""
    names = ", ".join(trial.plugin().strength)
    try:
        plugin = trial.plugin().scaled(0)
    except (TypeError, ValueError) as error:
        raise Fault(f"{names} cannot be set to zero", "allow it, as in Field(ge=0)") from error
    if name := difference(
        trial.scans(trial.start(plugin), trial.probes[:2]), trial.clean, growth=True
    ):
        raise Fault(
            f"{name} is changed although {names} is zero",
            "list in strength every parameter that sets the size, and write the effect as a "
            "change that is then exactly zero. A Throughput or Contrast of 1 still changes the "
            "rounding, so append none then",
        )


def linear_in(trial: Trial) -> None:
    """Check that equal steps in each parameter of `linear_in` change the samples equally."""
    for key in trial.plugin().linear_in:
        value = getattr(trial.plugin(), key)
        low, middle = (
            trial.scans(trial.start(trial.plugin(**{key: times(value, share)})), trial.probes[:2])
            for share in (0.25, 0.625)
        )
        if not difference(low, middle):
            raise Fault(f"{key} changes nothing", "give it a value that acts, in the example")
        if bent := _unlike(_minus(middle, low), _minus(trial.reference, middle), middle):
            raise Fault(f"{bent} is not linear in {key}", f"take {key} out of linear_in")


def additive(trial: Trial) -> None:
    """Check that it adds the same to a bright, rough sky with loud noise."""
    bright = PlainSky(excess_k=0.5, rough_k=0.1)
    other: dict[str, Any] = {"source": bright, "effects": (Hiss(), *trial.config.effects)}
    on, off = (trial.scans(run(**other), trial.probes[:2]) for run in (trial.start, trial.without))
    if name := _unlike(_minus(on, off), _minus(trial.reference, trial.clean), on):
        raise Fault(
            f"what it adds to {name} depends on the signal that is there",
            "only add to the scan, without reading it; or remove additive = True",
        )


def vanishes_without(trial: Trial) -> None:
    """Check that it does nothing without the signal that it names."""
    signal, mission = trial.plugin().vanishes_without, trial.config.mission
    if signal not in _WITHOUT:
        raise Fault(f"vanishes_without is {signal!r}", f"use one of {', '.join(_WITHOUT)}")
    quiet: dict[str, Any] = {"source": PlainSky(), "effects": (Dark(),) * (signal == "power")}
    if signal == "anisotropy":
        quiet["source"] = PlainSky(excess_k=0.01)
    else:
        setpoints_k = (REFERENCE_K,) * len(mission.calibrator_k)
        quiet["mission"] = mission.model_copy(update={"calibrator_k": setpoints_k})
        same = {"transmission": dict.fromkeys("AB", 1.0)}
        quiet["instrument"] = trial.config.instrument.model_copy(update=same)
    on, off = (trial.scans(run(**quiet), trial.probes[:2]) for run in (trial.start, trial.without))
    change = _minus(on, off)
    if name := _unlike(change, _minus(off, off), off):
        raise Fault(
            f"it changes {name} for {_WITHOUT[signal]}, by up to {peak(change[name]):.3g}",
            f"take out the part that needs no {signal}, or change vanishes_without",
        )


def removes(trial: Trial) -> None:
    """Check that it takes at least half of each effect in `removes` from the spectra, in rms."""
    names = trial.plugin().removes
    rest = [effect for effect in trial.config.effects if effect.name not in names]
    clean = trial.without(source=trial.replay(rest)).products()
    for name in names:
        alone = {"source": trial.replay([*rest, trial.effect(name)])} if len(names) > 1 else {}
        before = _distance(trial.without(**alone).products(), clean)
        after = _distance(trial.start(**alone).products() if alone else trial.finished[1], clean)
        if not after < _MOST_LEFT * before:
            raise Fault(
                f"{name} changes the spectra by {before:.3g} Jy/sr rms, and by {after:.3g} "
                "once it is corrected",
                "check the correction's sign, and that solve adds to the fit that was applied. "
                "If the fit needs more scans or signal, ask for them in the classmethod example",
            )


def _distance(first: dict[str, xr.Dataset], second: dict[str, xr.Dataset]) -> float:
    paths = [path for path in second if path.startswith(Spectra.name)]
    squares = [np.mean(abs(first[p].spectra.values - second[p].spectra.values) ** 2) for p in paths]
    return float(np.sqrt(np.mean(squares)))


def _minus(first: Snapshot, second: Snapshot) -> Snapshot:
    return {k: np.subtract(v, second.get(k, 0), dtype=float) for k, v in first.items()}


def _unlike(first: Snapshot, second: Snapshot, whole: Snapshot) -> str | None:
    """Return the name of an array in which two changes to `whole` differ."""
    for name, change in first.items():
        other = second.get(name, 0)
        if gap(change, other) > _TOLERANCE * peak(other) + ROUNDING * peak(whole.get(name, 0)):
            return name
    return None
