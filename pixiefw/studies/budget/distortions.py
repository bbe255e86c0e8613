"""The distortion budget: what a term leaves in the sky's mean spectrum, and in μ and y."""

from functools import partial

import numpy as np

from pixiefw.core.base.arrays import Floats
from pixiefw.core.extend.registry import Registry
from pixiefw.studies.budget import statistics
from pixiefw.studies.budget.coverage import Coverage
from pixiefw.studies.budget.fitting import Band, distortion_shape
from pixiefw.studies.budget.residuals import Residual
from pixiefw.studies.budget.statistics import Parts

ROUNDING_JY_SR = 1e-6
"""About what float64 leaves in a channel, beside the 2.725 K load."""
_DRIFT_CHANCE, _HINT_CHANCE = 1e-3, 0.3


class Distortions:
    """The fits to the mean spectrum. Its results are the channels, then μ, then y."""

    def __init__(self, band: Band, foregrounds: list[Floats], registry: Registry) -> None:
        self.band = band
        self.mu = band.response(distortion_shape(registry, "mu"))
        self.y = band.response(distortion_shape(registry, "y"))
        cmb, self._covariance = band.cmb, band.covariance
        self._weights = np.vstack(
            [
                np.eye(cmb.size) - np.outer(cmb, band.weights("T₀", cmb, [])),
                band.weights("μ", self.mu, [cmb, self.y, *foregrounds]),
                band.weights("y", self.y, [cmb, self.mu, *foregrounds]),
            ]
        )
        self._sigma = np.sqrt(np.diag(self._covariance))
        self._rounding = ROUNDING_JY_SR * np.linalg.norm(self._weights, axis=1)

    def noise(self, stroke_variance: Floats, coverage: Coverage) -> Floats:
        """Return the whole mission's noise, given the variance in each channel of one stroke."""
        level = np.mean(stroke_variance / self._sigma**2) / coverage.full_strokes.sum()
        return np.asarray(np.sqrt(level * self._variance(np.ones(self._sigma.size))))

    def with_more_noise(self, parts: Parts, growth: Floats, noise: Floats) -> Parts:
        """Return parts that also hold a growth of the noise's variance, given with its error."""
        unit = noise**2 / self._variance(np.ones(self._sigma.size))
        added, most = (np.sqrt(unit * self._variance(g)) for g in (growth[0], growth.sum(axis=0)))
        random = np.array([parts.random, added])
        error = statistics.hypot_error(random, np.array([parts.random_error, abs(most - added)]))
        total = np.hypot(*random)
        kind = statistics.behaviour(self._power(parts.coherent), self._power(total))
        return Parts(parts.coherent, parts.coherent_error, total, error, kind)

    def _variance(self, factor: Floats) -> Floats:
        """Return that of each result, for white noise whose variance has a factor by channel."""
        weights = self._weights[-2:] * np.sqrt(factor)
        return np.asarray(
            np.r_[factor * self._sigma**2, np.diag(weights @ self._covariance @ weights.T)]
        )

    def split(self, residual: Residual, coverage: Coverage) -> Parts:
        """Return a term's parts."""
        strokes = residual.layout["cycle_strokes"].values
        # As (repeat, cycle, result); the mean over the cycles is a run's result.
        values = residual.sums("spectra")[..., self.band.used] @ self._weights.T / strokes.mean()
        mean = values.mean(axis=(0, 1))
        error = self._sampling_error(values.mean(axis=0), residual, coverage)
        if (abs(values.mean(axis=1)) <= self._rounding).all():
            return Parts(0 * mean, self._rounding, 0 * mean, self._rounding, "none")
        if len(values) == 1:
            return Parts(mean, np.hypot(error, self._rounding), 0 * mean, 0 * mean, "coherent")

        repeats = len(values)
        variance, freedom, columns, drifts = self._scatter(values, strokes, residual.fitted)
        error = np.maximum(error, statistics.widened(np.sqrt(variance / repeats), freedom))
        signal, noise = repeats * self._power(mean), self._power(np.sqrt(variance))
        test = partial(statistics.exceeds, signal, columns, noise, columns * freedom)
        # A few fits rarely prove what a correction misses, so a hint of it is not scaled away.
        doubtful = residual.fitted and not residual.of_fit and not test() and test(_HINT_CHANCE)
        if not (test() or doubtful):
            variance = (freedom * variance + repeats * mean**2) / (freedom + 1)
            error, mean, freedom = np.maximum(error, abs(mean)), 0 * mean, freedom + 1
        share = 1.0 if drifts else strokes.sum() / coverage.full_strokes.sum()
        random = np.sqrt(variance * share)
        random_error = random * (np.sqrt(statistics.variance_reach(freedom)) - 1)
        kind = statistics.behaviour(self._power(mean), self._power(random))
        kind = "drifts" if drifts and kind != "coherent" else kind
        return Parts(
            mean,
            np.hypot(error, self._rounding),
            random,
            np.hypot(random_error, self._rounding),
            "undecided" if doubtful else kind,
        )

    def _power(self, values: Floats) -> float:
        """Return the mean square of the channels, each in units of its noise."""
        return float(np.mean((values[..., :-2] / self._sigma) ** 2))

    def _scatter(
        self, values: Floats, strokes: Floats, fitted: bool
    ) -> tuple[Floats, int, float, bool]:
        """Return a run's variance, its freedom, its independent channels, and whether it drifts."""
        repeats, cycles, _ = values.shape
        noise = values - values.mean(axis=0)
        between = noise.mean(axis=1).var(axis=0, ddof=1)
        # A fit ties the cycles of a run together, so only whole runs are independent.
        if fitted or cycles == 1:
            return between, repeats - 1, 1.0, False
        columns = statistics.independent_columns(np.vstack(list(noise[..., :-2] / self._sigma)))
        rest = noise - noise.mean(axis=1, keepdims=True) * (strokes / strokes.mean())[:, None]
        within = np.sqrt(np.sum(rest**2, axis=(0, 1)) / ((repeats - 1) * (cycles - 1) * cycles))
        freedom = columns * (repeats - 1)
        if statistics.exceeds(
            self._power(np.sqrt(between)),
            freedom,
            self._power(within),
            freedom * (cycles - 1),
            _DRIFT_CHANCE,
        ):
            return between, repeats - 1, 1.0, True
        freedom = cycles * (repeats - 1)
        return np.sum(noise**2, axis=(0, 1)) / (freedom * cycles), freedom, columns, False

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
        error = statistics.jackknife(without_each) * np.sqrt(coverage.unseen)
        return np.asarray(np.maximum(error, whole) if residual.fitted else error)
