"""Runs of one mission that differ only in their effects and corrections."""

import hashlib
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pixiefw.core.base.errors import ConfigError, PluginError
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
from pixiefw.studies.budget.planning import Term
from pixiefw.studies.budget.residuals import Residual, Traces
from pixiefw.studies.budget.tracing import Tracer

MOST_REPEATS = 100


@dataclass(frozen=True)
class Resources:
    """Where runs are done, and where the finished ones are kept."""

    scratch: Scratch
    workers: int | None
    scheduler: str | None


class PairedRuns(ExitStack):
    """Makes each run once, always with the detector noise on. Use it as a context manager."""

    def __init__(self, registry: Registry, baseline: Sequence[Injector], at: Resources) -> None:
        super().__init__()
        self._registry, self._baseline, self._at = registry, tuple(baseline), at
        self._workers = at.workers
        self._setup: tuple[Config, Setup] | None = None
        self._seconds: dict[str, float] = {}

    @property
    def seconds(self) -> float:
        """The time that the runs so far took when they were made, before any resuming."""
        return sum(self._seconds.values())

    def residual(
        self, config: Config, tracer: Tracer, term: Term, repeats: int, corrected: bool
    ) -> Residual:
        """Return the difference that a line makes. Raise `PluginError` if a plugin fails."""

        def pairs(effects: Sequence[Injector], steps: Sequence[Correction]) -> Traces:
            return [
                (
                    self.trace(config, tracer, effects, steps, repeat),
                    self.trace(config, tracer, effects, steps, repeat, negated=True),
                )
                for repeat in range(repeats)
            ]

        steps = term.corrections if corrected else ()
        # What the corrections do to a perfect instrument has a line of its own.
        baselines = pairs((), steps if term.kind == "effect" else ())
        runs, fitted = pairs(term.effects, steps), any(step.passes for step in steps)
        one, other = (traces[0][0].get("cycle_strokes", ()) for traces in (runs, baselines))
        if not np.array_equal(one, other):
            raise PluginError(
                "the corrections keep some scans out of the maps, so the runs cannot be compared; "
                "give warm setpoints in mission.warm_calibrator_k"
            )
        return Residual(runs, baselines, fitted, fitted and not term.effects)

    def trace(
        self,
        config: Config,
        tracer: Tracer,
        effects: Sequence[Injector] = (),
        corrections: Sequence[Correction] = (),
        repeat: int = 0,
        *,
        negated: bool = False,
    ) -> xr.Dataset:
        """Return one run of the config's mission, with these in place of its own plugins."""
        bare = config.model_copy(
            update={"effects": (), "transforms": (), "jackknives": (), "estimators": ()}
        )
        changed = bare.model_copy(
            update={
                "effects": (*self._baseline, *effects),
                "transforms": (*corrections, tracer),
                "output": Output(),
                "repeat": config.repeat * MOST_REPEATS + repeat,
                "antithetic": negated,
            }
        )

        def run(scratch: Scratch) -> tuple[xr.Dataset | str, float]:
            start, found = time.monotonic(), "the spectra are not finite after "
            found += ", ".join(repr(plugin.key) for plugin in (*effects, *corrections))
            try:
                trace = self._simulate(changed, self._setup_of(bare), scratch)[tracer.group]
            except (ConfigError, PluginError) as error:
                if not (effects or corrections):  # the fault is no line's, so the budget stops
                    raise
                return str(error), time.monotonic() - start
            finite = all(np.isfinite(values).all() for values in trace.values())
            return trace if finite else found, time.monotonic() - start

        # Named by all that decides it, so the points of a sweep share what they can.
        name = changed.model_dump_json(exclude={"budget"})
        name = hashlib.sha256(name.encode() + tracer.microkelvin.tobytes()).hexdigest()
        found, self._seconds[name] = self._at.scratch.keep(name, run)
        if isinstance(found, str):
            raise PluginError(found)
        return found

    def _setup_of(self, config: Config) -> Setup:
        """Return a setup that runs in a row share, and with it one sky. Only the last is kept."""
        if self._setup is None or self._setup[0] != config:
            self.close()
            self._setup = config, config.setup()
            self.enter_context(releasing(self._setup[1]))
        return self._setup[1]

    def _simulate(self, config: Config, setup: Setup, scratch: Scratch) -> dict[str, xr.Dataset]:
        job = Job(config, self._registry.packages(config.all_plugins()), setup)
        job.prepare()
        if self._workers is None and self._at.scheduler is None:
            self._workers = cost.estimate(job, None, local_cores(), timed=False).workers
        return simulate(job, self._workers or 1, self._at.scheduler, lambda _: None, scratch)
