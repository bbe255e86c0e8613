"""Runs of one mission that differ only in their effects and corrections."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.errors import ConfigError, PluginError
from pixiefw.core.design.instrument import Mode
from pixiefw.core.engine import cost
from pixiefw.core.engine.executor import local_cores
from pixiefw.core.engine.processing import Fits, Job, Partial
from pixiefw.core.engine.runner import simulate
from pixiefw.core.extend.config import Output
from pixiefw.core.extend.correction import Correction
from pixiefw.core.extend.injector import Injector
from pixiefw.core.extend.plugin import Transform
from pixiefw.core.extend.registry import Registry
from pixiefw.core.storage.scratch import Scratch
from pixiefw.schema.config import Config
from pixiefw.studies.budget.planning import Term
from pixiefw.studies.budget.residuals import Residual
from pixiefw.studies.budget.tracing import NOISE, NoiseMeter, Tracer, totals


@dataclass(frozen=True)
class Resources:
    """Where runs are done, and where the finished ones are kept."""

    scratch: Scratch
    workers: int | None
    scheduler: str | None


class _QuietJob(Job):
    """Fits its corrections to noisy scans, and then applies them to the same scans without noise.

    A correction that turns the phase draws other noise of the same size, which a difference
    of noisy runs would count as harm. What it really adds to the noise is measured apart.
    """

    def __init__(self, noisy: Job, quiet: Job, meters: Sequence[Job], probes: list[int]) -> None:
        super().__init__(noisy.config, noisy.packages, noisy.setup)
        self._quiet, self._meters, self._probes = quiet, meters, probes

    def run(self, indices: Sequence[int], fits: Fits, final: bool) -> Partial:
        if not final:
            return super().run(indices, fits, final)
        partial = self._quiet.run(indices, fits, final)
        for index in (index for index in indices if index in self._probes):
            ((_, mode, noisy),), ((_, _, quiet),) = (
                meter.run([index], fits, final).binned for meter in self._meters
            )
            power = abs(noisy.totals["moment"] - quiet.totals["moment"]) ** 2
            partial.binned.append((self.reducers[0].group, NOISE + mode, totals(power=power)))
        return partial


class Bench:
    """Makes each run once. All share one `Setup`, and so one sky."""

    def __init__(
        self, config: Config, registry: Registry, tracer: Tracer, noise: Injector, at: Resources
    ) -> None:
        bare = {"effects": (), "transforms": (), "jackknives": (), "output": Output()}
        self._config, self._registry = config.model_copy(update=bare), registry
        self._tracer, self._noise, self._at = tracer, noise, at
        self.setup = config.setup()
        self._first = config.mission.scan_indices()[: len(config.mission.modes)]
        self._workers = at.workers

    def perfect(self) -> xr.Dataset:
        """Return the run with no effect and no noise."""
        return self._trace([], [], 0)

    def uncorrected(self, effect: Injector) -> Residual:
        """Return the effect alone less a perfect instrument."""
        repeats = 1 if self._is_fixed(effect) else self._config.budget.repeats
        perfect = self.perfect()
        return Residual([(self._trace([effect], [], n), perfect) for n in range(repeats)])

    def corrected(self, term: Term) -> Residual:
        """Return the difference that the term makes to a noisy, corrected run."""
        noise, steps = [self._noise], term.corrections
        if term.effect is None:
            one, other = (noise, steps), (noise[: not self._is_quiet(steps)], steps[:0])
        else:
            one, other = ([*noise, term.effect], steps), (noise, steps)
        repeats = range(self._config.budget.repeats)
        fitted = any(step.passes for step in steps)
        pairs = [(self._trace(*one, n), self._trace(*other, n)) for n in repeats]
        return Residual(pairs, fitted, fitted and term.effect is None)

    def stroke_variance(self, mode: Mode) -> Floats:
        """Return the noise of one stroke, as (I or Q, channel), from the first scan of a mode."""
        mission = self.setup.mission
        index = next(i for i in self._first if mission.plan(i).mode == mode)
        job = self._job([self._noise], [], 0, NoiseMeter())
        ((_, _, found),) = job.run([index], {}, True).binned
        return np.asarray(found.totals["variance"] * mission.strokes_per_spin)

    def _is_fixed(self, effect: Injector) -> bool:
        """Return whether the first scans show the effect, and show it the same in a repeat."""

        def look(effects: list[Injector], repeat: int) -> bytes:
            binned = self._job(effects, [], repeat, self._tracer).run(self._first, {}, True).binned
            return b"".join(v.tobytes() for _, _, sums in binned for v in sums.maps.values())

        try:
            return look([effect], 1) == look([effect], 0) != look([], 0)
        except ConfigError as error:  # the effect's own, so only its term is lost
            raise PluginError(f"effect {effect.key!r}: {error}") from None

    def _is_quiet(self, corrections: Sequence[Correction]) -> bool:
        """Return whether the corrections can be applied to scans that they were not fitted to."""
        job = Job(self._changed([], [*corrections, self._tracer], 0), {})
        return bool(job.fitting_passes) and all(step.passes for step in corrections)

    def _tracing_job(
        self, effects: Sequence[Injector], corrections: Sequence[Correction], repeat: int
    ) -> Job:
        job = self._job(effects, corrections, repeat, self._tracer)
        if not self._is_quiet(corrections):
            return job
        rest = [effect for effect in effects if effect is not self._noise]
        quiet = self._job(rest, corrections, repeat, self._tracer)
        meters = [self._job(own, corrections, repeat, NoiseMeter()) for own in (effects, rest)]
        return _QuietJob(job, quiet, meters, [] if repeat else self._first)

    def _job(
        self,
        effects: Sequence[Injector],
        corrections: Sequence[Correction],
        repeat: int,
        mapper: Transform,
    ) -> Job:
        config = self._changed(effects, [*corrections, mapper], repeat)
        job = Job(config, self._registry.packages(config.all_plugins()), self.setup)
        try:
            job.prepare()
        except ConfigError as error:
            if corrections or any(effect is not self._noise for effect in effects):
                raise PluginError(str(error)) from None  # only this term is lost
            raise
        return job

    def _changed(
        self, effects: Sequence[Injector], steps: Sequence[Transform], repeat: int
    ) -> Config:
        # A run with no effects is the same in every repeat.
        first, repeat = self._config.repeat * self._config.budget.repeats, repeat * bool(effects)
        changes = {"effects": tuple(effects), "transforms": tuple(steps), "repeat": first + repeat}
        return self._config.model_copy(update=changes)

    def _trace(
        self, effects: Sequence[Injector], corrections: Sequence[Correction], repeat: int
    ) -> xr.Dataset:
        def run(scratch: Scratch) -> xr.Dataset | str:
            try:
                job = self._tracing_job(effects, corrections, repeat)
                if self._workers is None and self._at.scheduler is None:
                    self._workers = cost.estimate(job, None, local_cores(), timed=False).workers
                products = simulate(job, self._workers or 1, self._at.scheduler, _ignore, scratch)
            except PluginError as error:
                return str(error)
            trace = products[self._tracer.group]
            if all(np.isfinite(values).all() for values in trace.values()):
                return trace
            culprits = ", ".join(repr(plugin.key) for plugin in corrections or effects)
            return f"the spectra are not finite after {culprits}"

        # Named by all that decides it, so the points of a sweep share what they can.
        name = self._changed(effects, [*corrections, self._tracer], repeat).model_dump_json()
        name += hashlib.sha256(self._tracer.kelvin.tobytes()).hexdigest()
        if isinstance(found := self._at.scratch.keep(name, run), str):
            raise PluginError(found)
        return found


def _ignore(_: int) -> None:
    pass
