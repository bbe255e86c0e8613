"""What a line leaves in the sky's mean spectrum, and in the parameters that come from it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pixiefw.core.base.arrays import Floats
from pixiefw.studies.budget import statistics
from pixiefw.studies.budget.band import ROUNDING_JY_SR, Band
from pixiefw.studies.budget.coverage import Coverage
from pixiefw.studies.budget.residuals import Residual
from pixiefw.studies.budget.statistics import Parts, Scatter

_DRIFT_CHANCE, _FIT_CHANCE = 1e-3, 0.02


class Distortions:
    """Linear results of the mean spectrum.

    They are the channels with T₀ fitted, the channels with the foregrounds fitted too, and the
    estimators' parameters, in that order.
    """

    def __init__(
        self, band: Band, foregrounds: Sequence[Floats], weights: Floats, coverage: Coverage
    ) -> None:
        """Take the parameters' weights on (parameter, all channels), and the whole mission."""
        self.band, count = band, band.ghz.size
        self.raw, self.cleaned = slice(count), slice(count, 2 * count)
        self.parameters = slice(2 * count, None)
        self.weights = np.vstack(
            [
                band.embed(band.remainder([band.cmb])),
                band.embed(band.remainder([band.cmb, *foregrounds])),
                weights,
            ]
        )
        self.time_s = coverage.full_strokes.sum() * band.channels.setup.mission.stroke_s
        self.noise, self._shares = band.variance(self.weights)
        self.noise /= coverage.full_strokes.sum()
        """The whole mission's variance of each result."""
        self._sigma = band.depth[band.used] / np.sqrt(self.time_s)
        self._rounding = np.linalg.norm(
            self.weights * ROUNDING_JY_SR / band.channels.passband, axis=1
        )

    def split(self, residual: Residual, coverage: Coverage, drifts: bool = False) -> Parts:
        """Return a line's parts. `drifts` says that it did so before it was corrected."""
        strokes = residual.layout["cycle_strokes"].values
        # As (repeat, cycle, result); the mean over the cycles is a run's result.
        even, odd = (
            part[..., : self.weights.shape[1]] @ self.weights.T / strokes.mean()
            for part in residual.parts("spectra")
        )
        repeats, mean, nothing = len(even), even.mean(axis=(0, 1)), 0 * self._rounding
        if (abs(np.r_[even, odd].mean(axis=1)) <= self._rounding).all():
            return Parts(nothing, self._rounding, nothing, nothing, nothing, False, "none")

        first_order, per_run = self._scatter(odd, repeats, strokes, residual)
        rest, rest_per_run = self._scatter(even - even.mean(axis=0), repeats - 1, strokes, residual)
        per_run |= rest_per_run
        drifts = per_run and (drifts or not residual.fitted)
        share = 1.0 if drifts else strokes.sum() / coverage.full_strokes.sum()
        variance, variance_error = statistics.added_variance(
            Scatter(share * first_order.variance, first_order.freedom),
            self.noise,
            residual.reshaping("draws_i", self.band.measured, self._shares),
        )
        variance = np.maximum(variance + share * rest.variance, 0)
        variance_error = np.hypot(variance_error, share * rest.error)

        # One pair cannot tell the coherent part from noise that the pair does not cancel.
        noise = statistics.widened(np.sqrt(rest.variance / repeats), rest.freedom)
        noise = noise if repeats > 1 else abs(mean)
        error = np.maximum(noise, self._sampling_error(even.mean(axis=0), residual, coverage))
        columns = statistics.independent_columns(self._whitened(even - even.mean(axis=0)))
        found = self._power(mean) > self._power(self._rounding) and statistics.exceeds(
            repeats * self._power(mean),
            columns,
            self._power(np.sqrt(rest.variance)),
            columns * float(np.min(rest.freedom)),
        )
        kind = statistics.behaviour(found * self._power(mean), self._power(np.sqrt(variance)))
        parts = Parts(
            mean, np.hypot(error, self._rounding), noise, variance, variance_error, found, kind
        )
        if kind != "coherent" and drifts:
            parts = replace(parts, behaviour="drifts")
        elif found and repeats == 1:
            parts = replace(parts, behaviour="undecided")
        return replace(parts, per_run=per_run)

    def _whitened(self, values: Floats) -> Floats:
        """Return the channels as (draw, channel), each in units of its noise."""
        return np.reshape(values[..., self.raw] / self._sigma, (-1, self._sigma.size))

    def _power(self, values: Floats) -> float:
        return float(np.mean(self._whitened(values) ** 2))

    def _scatter(
        self, noise: Floats, runs: int, strokes: Floats, residual: Residual
    ) -> tuple[Scatter, bool]:
        """Return the variance of a run's mean, and whether the cycles of a run share it.

        `noise` has a mean of zero, and is worth `runs` independent runs. If the cycles are
        independent they give many more degrees of freedom than the runs do.
        """
        cycles, means = noise.shape[1], noise.mean(axis=1)
        if not runs or (abs(noise) <= self._rounding).all():
            return Scatter(0 * self._rounding, 1), False
        between = np.sum(means**2, axis=0) / runs
        if residual.of_fit or cycles == 1:
            return Scatter(between, runs), residual.of_fit
        rest = noise - means[:, None] * (strokes / strokes.mean())[:, None]
        within = np.sum(rest**2, axis=(0, 1)) / (runs * (cycles - 1) * cycles)
        chance = _FIT_CHANCE if residual.fitted else _DRIFT_CHANCE
        freedom = runs * statistics.independent_columns(self._whitened(noise))
        tests = [(self._power(np.sqrt(between)), self._power(np.sqrt(within)), freedom)]
        if residual.fitted:  # a fit's error is smooth, so it may show only in a parameter
            own = zip(between[self.parameters], within[self.parameters], strict=True)
            tests += [(one, other, runs) for one, other in own]
        if any(statistics.exceeds(a, f, b, f * (cycles - 1), chance) for a, b, f in tests):
            return Scatter(between, runs), True
        return Scatter(np.sum(noise**2, axis=(0, 1)) / (runs * cycles**2), runs * cycles), False

    def _sampling_error(self, values: Floats, residual: Residual, coverage: Coverage) -> Floats:
        """Return the error of the mean of (cycle, result) that comes of leaving rings out."""
        sets, strokes = residual.layout["cycle_set"].values, residual.layout["cycle_strokes"].values
        others = sets != np.unique(sets[strokes > 0])[:, None]
        whole: Floats = abs(values.mean(axis=0))
        if not coverage.unseen:
            return 0 * whole
        if len(others) == 1 or coverage.one_strip:
            return whole
        without_each = others @ values * (strokes.mean() / (others @ strokes))[:, None]
        return np.asarray(statistics.jackknife(without_each) * np.sqrt(coverage.unseen))
