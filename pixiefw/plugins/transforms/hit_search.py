"""The rounds of a search for hits in one detector's scan, and the jitter that could mimic them."""

import numpy as np
from scipy import special

from pixiefw.api import Floats, Ints, kernel
from pixiefw.plugins.transforms import pulse_finder as finder
from pixiefw.plugins.transforms.fringe_model import FringeModel, Singles
from pixiefw.plugins.transforms.pulse_finder import NO_PULSES, Pulses

_FEWEST_TO_LEARN = 20
_FIRST_LOOK = 2**19
"""Samples that a first template is sought in, before all of them are."""
_MISFIT_CHANCE = 1e-9
_HALF_NORMAL_MEDIAN = float(special.ndtri(0.75))
_MEDIAN_NOISE = 0.45
"""The variance of the median of three, for a variance of 1."""
_QUIET = 1.5
"""Noise alone seldom gives the detectors' median more local power than this."""
_UNSHARED = 0.05
"""The share of the jitter's power that differs between detectors, by their lags and by Q."""
_BUMP = 2.0
"""Noise alone seldom gives the least of four detectors more positive power in seven samples."""


class HitSearch:
    """One detector's scan as (stroke, sample), in units of the least noise."""

    def __init__(
        self, samples: Singles, residual: Singles, shapes: int, length: int, first: int
    ) -> None:
        """Search `samples` from the `first` on. They lose their hits; `residual` is work space."""
        self._first = first
        self._samples, self._by_stroke = samples.reshape(-1), residual
        self._residual = residual.reshape(-1)
        self._fringes = FringeModel(samples, shapes, first)
        self.pulses = self._seen = NO_PULSES
        self.template = np.zeros(length)
        """Of unit norm; zero if there were too few hits to learn from."""

    def subtract_fringes(self) -> None:
        """Begin a round: improve the fringe model, and take it from the samples."""
        self._fringes.subtract(self._by_stroke)
        self._residual[: self._first] = 0

    def find(
        self, threshold_sigma: float, score: Singles, jitter: Singles | None, pair: Singles | None
    ) -> None:
        """End a round: improve the template, and fit the hits again.

        `score` is work space. `pair` is this residual plus that of the detector with the opposite
        fringes.
        """
        residual, old = self._residual, self.pulses
        step = 0.0 if old.start.size else _step_noise(self._by_stroke)
        better = _learn(residual, old, self.template, threshold_sigma * step)
        if not better.any():
            return
        # Photon noise has the detector's lag, so the filter's noise is measured, not derived.
        threshold = threshold_sigma * _filtered_noise(self._by_stroke, better, threshold_sigma)
        # Put the hits back, as far as the fringe model would have left them.
        kept = self._fringes.kept(better)
        finder.add_pulses(self._samples, old, self.template)
        shown = Pulses(old.start, old.amplitude * kept[old.start % kept.size])
        finder.add_pulses(residual, shown, self.template)
        if pair is not None:
            finder.add_pulses(pair.reshape(-1), shown, self.template)
        start, amplitude = finder.find(residual, better, kept, threshold, score.reshape(-1))
        if pair is not None:
            # Jitter and the model's errors are fringes, which cancel in the pair. A hit stays.
            both = finder.scores(pair.reshape(-1), start, better)
            real = both > np.minimum(threshold, amplitude - threshold / 2)
            start, amplitude = start[real], amplitude[real]
        if not old.start.size:  # the model has absorbed the hits' mean, which lowers each one
            amplitude = amplitude + amplitude.sum() * better.sum() ** 2 / residual.size
        share, excess = kept[start % kept.size], _excess_variance(jitter, start)
        real = (excess == 0) | (amplitude > threshold * np.sqrt(share * (1 + excess)))
        self._seen, self.template = Pulses(start[real], amplitude[real]), better
        self.pulses = Pulses(start[real], amplitude[real] / share[real])
        finder.add_pulses(self._samples, self.pulses, -better)

    def misfits(self, threshold_sigma: float, jitter: Singles | None) -> tuple[Ints, Floats]:
        """Return the samples that the hits do not explain, and the model there."""
        residual, length = self._residual, self.template.size
        step = _step_noise(self._by_stroke)
        if self.template.any():
            finder.add_pulses(residual, self._seen, -self.template)
            # Noise that is correlated by ρ between samples gives χ² fewer degrees of freedom.
            sigma = max(sample_noise(self._by_stroke), step)
            rho = 1 - (step / sigma) ** 2
            dof = length * (1 - rho**2) / (1 + rho**2)
            limit = special.chdtri(dof, _MISFIT_CHANCE) * length / dof * sigma**2
            start = self.pulses.start
            suspects = start[finder.misfit(residual, start, length) > limit]
            # Where jitter stands out, a patch would remove it, and its correction add it again.
            suspects = suspects[_excess_variance(jitter, suspects, length) == 0]
        else:
            threshold = 1.2 * threshold_sigma * step
            start = finder.sudden_rises(residual, threshold)
            suspects = start[
                residual[start] > threshold * np.sqrt(1 + _excess_variance(jitter, start))
            ]
        bad = np.unique(
            np.clip(np.add.outer(suspects, np.arange(-1, length)), 0, residual.size - 1)
        )
        return bad, self._samples[bad].astype(float) - residual[bad]


def sample_noise(residual: Singles) -> float:
    """Return the rms noise of a sample, at least 1."""
    return _below_median(_some_strokes(residual))


@kernel
def subtract_shared(residuals: Singles, signs: Singles, noise: float, jitter: Singles) -> None:
    """Take from each of four detectors the median of the other three, where they share a signal.

    A hit is in one detector, and hardly moves a median. `jitter` gets the local power of the
    median of all four, over that of the noise, or zero where nothing was subtracted.

    On the brightest sky the model misses some of the load, which raises all four detectors at
    once. The power of such a bump is added to `jitter`, so that it is not taken for four hits.
    """
    samples, reach = residuals.shape[2], 3
    power, scale = np.zeros(samples + 2 * reach, np.float32), np.float32(1 / (28 * noise**2))
    bump, zero = np.zeros(samples + 2 * reach, np.float32), np.float32(0)
    quiet, least_bump, per_bump = np.float32(_QUIET), np.float32(_BUMP), np.float32(1 / _UNSHARED)
    per_variance, median_noise = np.float32(1 / noise**2), np.float32(_MEDIAN_NOISE)
    p, q, r, s = signs
    for stroke in range(residuals.shape[1]):
        w, x, y, z = (
            residuals[0, stroke],
            residuals[1, stroke],
            residuals[2, stroke],
            residuals[3, stroke],
        )
        for i in range(samples):
            a, b, c, d = p * w[i], q * x[i], r * y[i], s * z[i]
            middle = max(min(a, b), min(c, d)) + min(max(a, b), max(c, d))
            power[i + reach] = middle * middle * scale
        for i in range(samples):
            least = max(min(min(w[i], x[i]), min(y[i], z[i])), zero)
            bump[i + reach] = least * least * per_variance
        local, shared = jitter[stroke], False
        for i in range(samples):
            v = power
            total = v[i] + v[i + 1] + v[i + 2] + v[i + 3] + v[i + 4] + v[i + 5] + v[i + 6]
            local[i] = total if total > quiet else zero
            shared |= total > quiet
        for i in range(samples if shared else 0):
            if local[i]:
                a, b, c, d = p * w[i], q * x[i], r * y[i], s * z[i]
                share = 1 - median_noise / local[i]
                w[i] -= p * share * _median(b, c, d)
                x[i] -= q * share * _median(a, c, d)
                y[i] -= r * share * _median(a, b, d)
                z[i] -= s * share * _median(a, b, c)
        for i in range(samples):
            v = bump
            total = v[i] + v[i + 1] + v[i + 2] + v[i + 3] + v[i + 4] + v[i + 5] + v[i + 6]
            local[i] += per_bump * total if total > least_bump else zero


@kernel
def _median(a: float, b: float, c: float) -> float:
    return max(min(a, b), min(max(a, b), c))


def _excess_variance(jitter: Singles | None, start: Ints, reach: int = 4) -> Floats:
    """Return by how much of itself the jitter raises the noise, within reach of each start."""
    if jitter is None:
        return np.zeros(start.size)
    places = np.add.outer(np.arange(1, reach + 3, 3), start)
    power = jitter.reshape(-1).take(places, mode="clip").max(axis=0).astype(float)
    return np.asarray(_MEDIAN_NOISE * (power > 0) + _UNSHARED * power)


def _filtered_noise(residual: Singles, template: Floats, threshold_sigma: float) -> float:
    """Return the matched filter's noise, at least 1, once the clear hits are taken out."""
    some = _some_strokes(residual).flatten()
    rough = threshold_sigma * _below_median(finder.filtered(some, template))
    finder.add_pulses(some, finder.find(some, template, np.ones(1), rough, some.copy()), -template)
    return _below_median(finder.filtered(some, template))


def _some_strokes(residual: Singles) -> Singles:
    return residual[:: max(1, len(residual) // 32)]


def _below_median(values: Singles | Floats) -> float:
    """Return the rms of noise, at least 1, from the side that hits do not reach."""
    ordered = np.sort(values, axis=None)  # faster than np.quantile
    lower, middle = ordered[ordered.size // 10], ordered[4 * ordered.size // 10]
    return max(1.0, float((middle - lower) / (special.ndtri(0.4) - special.ndtri(0.1))))


def _step_noise(residual: Singles) -> float:
    """Return the rms step between samples over √2, at least 1. Hits barely touch it."""
    steps = np.sort(abs(np.diff(_some_strokes(residual))), axis=None)
    return max(1.0, float(steps[steps.size // 2] / (np.sqrt(2) * _HALF_NORMAL_MEDIAN)))


def _learn(residual: Singles, pulses: Pulses, template: Floats, threshold: float) -> Floats:
    """Return a better template, or zeros. `residual` has `pulses` taken out."""
    if not pulses.start.size:
        start = finder.sudden_rises(residual[:_FIRST_LOOK], threshold)
        if start.size < 10 * _FEWEST_TO_LEARN:
            start = finder.sudden_rises(residual, threshold)
        pulses, template = Pulses(start, np.ones(start.size)), 0 * template
    alone = finder.isolated(pulses.start, template.size, residual.size)
    if alone.sum() < _FEWEST_TO_LEARN:
        return template
    weight = pulses.amplitude[alone]
    total = finder.co_add(residual, pulses.start[alone], weight, template.size)
    better = template + total / (weight @ weight)
    return np.asarray(better / np.linalg.norm(better))
