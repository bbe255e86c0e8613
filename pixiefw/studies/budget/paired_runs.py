"""Runs of one mission that differ only in their effects and corrections."""

import hashlib
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from pixiefw.core.base.errors import ConfigError, PluginError
from pixiefw.core.design.mission import Mission
from pixiefw.core.design.setup import Setup, releasing
from pixiefw.core.engine import cost
from pixiefw.core.engine.executor import local_cores
from pixiefw.core.engine.processing import Job
from pixiefw.core.engine.runner import simulate
from pixiefw.core.extend.config import Output
from pixiefw.core.extend.correction import Correction
from pixiefw.core.extend.injector import Injector
from pixiefw.core.extend.registry import Registry
from pixiefw.core.storage.scratch import Scratch
from pixiefw.schema.config import Config
from pixiefw.studies.budget.lanes import Advance, holding_log, side_by_side
from pixiefw.studies.budget.planning import Term, is_fitted, needs_warm_scans
from pixiefw.studies.budget.residuals import Fitting, Residual, Traces
from pixiefw.studies.budget.sampling import Sampling
from pixiefw.studies.budget.tracing import Tracer, joined

MOST_REPEATS = 100
PLAIN_DRAW: dict[str, Any] = {"repeat": 0, "antithetic": False, "exchange_detectors": False}


@dataclass(frozen=True)
class Resources:
    """Where runs are done, and where the finished ones are kept."""

    scratch: Scratch
    workers: int | None
    scheduler: str | None
    shared: dict[str, Any] = field(default_factory=dict)
    """What the last budget made with no effect, which the next trial of a search needs again."""


class PairedRuns(ExitStack):
    """Makes each run once, always with the detector noise on. Use it as a context manager."""

    def __init__(self, registry: Registry, baseline: Sequence[Injector], at: Resources) -> None:
        super().__init__()
        self._registry, self._baseline, self._at = registry, tuple(baseline), at
        self._workers = at.workers
        self._setups: dict[bool, tuple[Config, Setup, ExitStack]] = {}
        self._done: dict[str, tuple[xr.Dataset | str, float]] = {}
        self._earlier = dict(at.shared)
        at.shared.clear()
        self._asked_s = 0.0
        self._lock = threading.Lock()

    @property
    def seconds(self) -> float:
        """The time that the runs so far took when they were made, before any resuming."""
        return sum(seconds for _, seconds in self._done.values())

    def shared(self, name: str, compute: Any) -> Any:
        """Return ``compute(scratch)``, which the next budget of a sweep or search can use too."""
        found = self._earlier.get(name) or self._at.scratch.keep(name, compute)
        self._at.shared[name] = found
        return found

    def residual(
        self,
        config: Config,
        tracer: Tracer,
        term: Term,
        sampling: Sampling,
        portions: int,
        repeats: int,
        exchanged: bool,
    ) -> Residual:
        """Return the difference that a line makes. Raise `PluginError` if a plugin fails."""
        start, chosen = self._asked_s, sampling.portions[:portions]
        first = config.repeat * MOST_REPEATS

        def pairs(effects: Sequence[Injector], steps: Sequence[Correction]) -> Traces:
            # With no fit the scans are independent, so each portion is a run that is kept.
            missions = [sampling.only([portion]) for portion in chosen]
            if is_fitted(steps):
                missions = [sampling.only(chosen, needs_warm_scans(steps))]

            draws = [
                {"repeat": first + repeat, "exchange_detectors": exchange, "antithetic": negate}
                for repeat in range(repeats)
                for exchange, negate in product([False, True][: 1 + exchanged], [False, True])
            ]
            configs = [config.model_copy(update=draw) for draw in draws]
            by_mission = [self.traces(configs, m, tracer, effects, steps) for m in missions]
            whole, each = list(map(joined, zip(*by_mission, strict=True))), len(draws) // repeats
            return [whole[start : start + each] for start in range(0, len(whole), each)]

        baselines, runs = pairs((), term.subtracted), pairs(term.effects, term.corrections)
        one, other = (traces[0][0].get("strokes", ()) for traces in (runs, baselines))
        if not np.array_equal(one, other):
            raise PluginError(
                "the corrections keep some scans out of the maps, so the runs cannot be compared; "
                "give warm setpoints in mission.warm_calibrator_k"
            )
        fitting = Fitting.of(term, config.mission) if is_fitted(term.corrections) else None
        return Residual(runs, baselines, fitting, self._asked_s - start)

    def traces(
        self,
        configs: Sequence[Config],
        mission: Mission,
        tracer: Tracer,
        effects: Sequence[Injector] = (),
        corrections: Sequence[Correction] = (),
    ) -> list[xr.Dataset]:
        """Return runs of some scans, with these in place of the configs' own plugins.

        The configs differ only in their random draws. The fits' warnings go into the attribute
        `warning` of each run, and not to the log.
        """
        bare = {"effects": (), "transforms": (), "jackknives": (), "estimators": ()}
        own = bare | {
            "mission": mission,
            "effects": (*self._baseline, *effects),
            "transforms": (*corrections, tracer),
            "output": Output(),
        }
        # Named by all that decides it, so the points of a sweep share what they can.
        changed = (config.model_copy(update=own) for config in configs)
        runs = {_name(config, tracer): config for config in changed}
        missing = [name for name in runs if name not in self._done]
        lanes = 1 if self._at.scheduler else max(1, min(self._workers or 1, len(missing)))
        # A fit may ask its setup which scans there are. All other runs share one sky.
        fitted, warnings = is_fitted(corrections), list[str]()
        nominal = configs[0].model_copy(update=bare | PLAIN_DRAW)
        nominal = nominal.model_copy(update={"mission": mission}) if fitted else nominal

        def run(name: str, advance: Advance, scratch: Scratch) -> tuple[xr.Dataset | str, float]:
            start, found = time.monotonic(), "the spectra are not finite after "
            found += ", ".join(repr(plugin.key) for plugin in (*effects, *corrections))
            try:
                setup = self._setup(nominal, fitted)
                products = self._simulate(runs[name], setup, lanes, advance, scratch)
            except (ConfigError, PluginError) as error:
                if not (effects or corrections):  # the fault is no line's, so the budget stops
                    raise
                return str(error), (time.monotonic() - start) / lanes
            said = " ".join(p.attrs["warning"] for p in products.values() if "warning" in p.attrs)
            warnings.append(said)
            trace = products[tracer.group].assign_attrs(warning=said)
            finite = all(np.isfinite(values).all() for values in trace.values())
            return trace if finite else found, (time.monotonic() - start) / lanes

        def kept(name: str, advance: Advance) -> tuple[xr.Dataset | str, float]:
            keep = self._at.scratch.keep if effects else self.shared
            return keep(name, partial(run, name, advance))

        with holding_log(warnings):
            made = side_by_side([partial(kept, name) for name in missing], lanes)
        self._done |= zip(missing, made, strict=True)
        traces = []
        for found, seconds in map(self._done.__getitem__, runs):
            self._asked_s += seconds
            if isinstance(found, str):
                raise PluginError(found)
            traces.append(found)
        return traces

    def _setup(self, config: Config, fitted: bool) -> Setup:
        """Return a setup that runs share. The last is kept, of those with and without a fit."""
        with self._lock:
            if fitted in self._setups and self._setups[fitted][0] != config:
                self._setups.pop(fitted)[2].close()
            if fitted not in self._setups:
                setup, stack = config.setup(), self.enter_context(ExitStack())
                stack.enter_context(releasing(setup))
                self._setups[fitted] = config, setup, stack
            return self._setups[fitted][1]

    def _simulate(
        self, config: Config, setup: Setup, lanes: int, advance: Advance, scratch: Scratch
    ) -> dict[str, xr.Dataset]:
        """Return a run's products, made with its share of the workers."""
        job = Job(config, self._registry.packages(config.all_plugins()), setup)
        job.prepare()
        if self._workers is None and self._at.scheduler is None:
            self._workers = cost.estimate(job, None, local_cores(), timed=False).workers
        return simulate(job, (self._workers or 1) // lanes, self._at.scheduler, advance, scratch)


def _name(config: Config, tracer: Tracer) -> str:
    text = config.model_dump_json(exclude={"budget"})
    return hashlib.sha256(text.encode() + tracer.microkelvin.tobytes()).hexdigest()
