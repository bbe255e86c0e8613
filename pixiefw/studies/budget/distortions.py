"""What a line leaves in the sky's mean spectrum, and in the parameters that come from it."""

from collections.abc import Sequence

import numpy as np

from pixiefw.core.base.arrays import Floats, Ints
from pixiefw.studies.budget import statistics
from pixiefw.studies.budget.band import ROUNDING_JY_SR, Band
from pixiefw.studies.budget.coverage import Coverage
from pixiefw.studies.budget.residuals import Residual
from pixiefw.studies.budget.statistics import Parts, Scatter

_DRIFT_CHANCE, _FIT_CHANCE, _ARC_CHANCE = 1e-3, 0.02, 0.02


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

    def split(self, residual: Residual, coverage: Coverage, sets: Ints, drifts: bool) -> Parts:
        """Return a line's parts, given the set of rings of each cycle.

        `drifts` says that the line did so before it was corrected.
        """
        by_arc = residual.layout["strokes"].values
        strokes = by_arc.sum(axis=1)
        # As (repeat, cycle, arc, result). A run's result is the sum of arcs and mean of cycles.
        even, odd, shot = (
            part[..., : self.weights.shape[1]] @ self.weights.T / strokes.mean()
            for part in residual.parts("spectra")
        )
        repeats, cycles, nothing = len(even), even.sum(axis=2).mean(axis=0), 0 * self._rounding
        mean = cycles.mean(axis=0)
        if (abs(np.r_[even, odd, shot].sum(axis=2).mean(axis=1)) <= self._rounding).all():
            return Parts(nothing, self._rounding, nothing, nothing, nothing, False, "none")

        even = even - even.mean(axis=0)
        first_order, per_run = self._scatter(odd, repeats, by_arc, residual)
        rest, rest_per_run = self._scatter(even, repeats - 1, by_arc, residual)
        shot_noise, shot_per_run = self._scatter(shot, repeats, by_arc, residual)
        per_run |= rest_per_run or shot_per_run
        drifts = per_run and (drifts or not residual.fitting)
        share = most = 1.0 if drifts else strokes.sum() / coverage.full_strokes.sum()
        if residual.fitting and per_run and not drifts:
            share, most = residual.fitting.shares(coverage)
        variance, variance_error = statistics.added_variance(
            Scatter(share * first_order.variance, first_order.freedom),
            self.noise,
            residual.reshaping("draws_i", self.band.measured, self._shares),
        )
        variance = np.maximum(variance + share * (rest.variance + shot_noise.variance), 0)
        variance_error = np.hypot(variance_error, share * np.hypot(rest.error, shot_noise.error))
        variance_error += (most / share - 1) * variance

        if repeats > 1:
            noise = statistics.widened(np.sqrt(rest.variance / repeats), rest.freedom)
            columns = statistics.independent_columns(self._whitened(even.sum(axis=2)))
        elif strokes.size > 1:
            # One pair cannot tell the sky from noise that it does not cancel. Both are in the
            # scatter of the cycles, which so sets a limit on that noise.
            about = cycles - np.outer(strokes / strokes.mean(), mean)
            rest = Scatter(about.var(axis=0, ddof=1) / strokes.size, strokes.size - 1)
            noise = statistics.widened(np.sqrt(rest.variance), rest.freedom)
            variance_error += strokes.sum() / coverage.full_strokes.sum() * rest.variance
            columns = statistics.independent_columns(self._whitened(about))
        else:
            rest, noise, columns = Scatter(mean**2, 1), abs(mean), 1.0
        error = np.hypot(self._error(noise, cycles, sets, strokes, coverage), self._rounding)
        above_rounding = self._power(mean) > self._power(self._rounding)
        stands_out = statistics.exceeds(
            repeats * self._power(mean),
            columns,
            self._power(np.sqrt(rest.variance)),
            columns * float(np.min(rest.freedom)),
        )
        found = above_rounding and (stands_out or repeats == 1)
        kind = statistics.behaviour(found * self._power(mean), self._power(np.sqrt(variance)))
        if kind != "coherent" and drifts:
            kind = "drifts"
        elif found and not stands_out and kind != "integrates down":
            kind = "undecided"
        if repeats == 1 and coverage.unseen and not coverage.one_strip:
            noise = nothing  # more rings lower this error, whichever it is
        return Parts(mean, error, noise, variance, variance_error, found, kind, per_run)

    def _whitened(self, values: Floats) -> Floats:
        """Return the channels as (draw, channel), each in units of its noise."""
        return np.reshape(values[..., self.raw] / self._sigma, (-1, self._sigma.size))

    def _power(self, values: Floats) -> float:
        return float(np.mean(self._whitened(values) ** 2))

    def _scatter(
        self, noise: Floats, runs: int, strokes: Floats, residual: Residual
    ) -> tuple[Scatter, bool]:
        """Return the variance of a run's result, and whether the cycles of a run share it.

        `noise` is (repeat, cycle, arc, result), has a mean of zero, and is worth `runs` independent
        runs. The variance is the sum of squares of the smallest parts that are independent, since
        those give the most degrees of freedom.
        """
        by_cycle, cycle_strokes, cycles = noise.sum(axis=2), strokes.sum(axis=1), len(strokes)
        if not runs or (abs(by_cycle) <= self._rounding).all():
            return Scatter(0 * self._rounding, 1), False

        def scatter(parts: Floats, weights: Floats) -> Scatter:
            squares = np.square(parts).reshape(-1, parts.shape[-1]).sum(axis=0)
            return Scatter(squares / (runs * cycles**2), runs * _effective_count(weights))

        # A fit's error is smooth, so it may show only in a parameter.
        fitted = bool(residual.fitting)
        chance = _FIT_CHANCE if fitted else _DRIFT_CHANCE
        if residual.of_fit or self._is_shared(
            by_cycle[:, None], cycle_strokes[None], runs, chance, each_parameter=fitted
        ):
            return scatter(by_cycle.sum(axis=1), np.ones(1)), True
        if self._is_shared(noise, strokes, runs, _ARC_CHANCE, each_parameter=True):
            return scatter(by_cycle, cycle_strokes), False
        return scatter(noise, strokes), False

    def _is_shared(
        self, noise: Floats, strokes: Floats, runs: int, chance: float, *, each_parameter: bool
    ) -> bool:
        """Return whether the members of (repeat, group, member, result) noise move together.

        It is an analysis of variance, in which a member's variance goes as its strokes.
        """
        totals, sizes = noise.sum(axis=2), strokes.sum(axis=1)
        shares = strokes / np.where(sizes > 0, sizes, 1)[:, None]
        members = sum(_effective_count(row) - 1 for row in strokes[sizes > 0])
        if members < 0.5:
            return False
        between = np.sum(totals**2, axis=(0, 1))
        within = np.sum((noise - totals[:, :, None] * shares[..., None]) ** 2, axis=(0, 1, 2))
        within *= sizes.sum() / (sizes @ (1 - np.sum(shares**2, axis=1)))
        columns = statistics.independent_columns(self._whitened(noise))
        tests = [(self._power(np.sqrt(between)), self._power(np.sqrt(within)), runs * columns)]
        if each_parameter:
            own = zip(between[self.parameters], within[self.parameters], strict=True)
            tests += [(one, other, runs) for one, other in own]
        groups = _effective_count(sizes)
        return any(statistics.exceeds(a, f * groups, b, f * members, chance) for a, b, f in tests)

    def _error(
        self, noise: Floats, values: Floats, sets: Ints, strokes: Floats, coverage: Coverage
    ) -> Floats:
        """Return the error of the mean of (cycle, result), from noise and from unseen rings."""
        others = sets != np.unique(sets[strokes > 0])[:, None]
        if not coverage.unseen:
            return noise
        if len(others) == 1 or coverage.one_strip:
            return np.asarray(np.maximum(noise, abs(values.mean(axis=0))))
        without_each = others @ values * (strokes.mean() / (others @ strokes))[:, None]
        return statistics.with_sampling(noise, without_each, coverage.unseen)


def _effective_count(strokes: Floats) -> float:
    """Return the degrees of freedom of a sum of squares whose terms have these variances."""
    return float(strokes.sum() ** 2 / np.sum(strokes**2))
