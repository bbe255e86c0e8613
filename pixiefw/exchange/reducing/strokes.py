"""From samples in time order to strokes that are sorted by delay."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from pixiefw.core.base.arrays import Bools, Floats
from pixiefw.exchange.reducing.glitches import mend

FEWEST_SAMPLES = 32
_WIDEST_GAP = 8.5
"""In steps. A stroke is used only as far as the first gap that is wider."""


@dataclass(frozen=True, eq=False)
class Stroke:
    """One pass of the mirror, sorted by delay."""

    delay_m: Floats
    signal: Floats
    forward: bool
    """True if the delay rose with time."""
    excess: Floats
    """The rms error of each sample beyond the steady noise, as `mend` finds it."""
    glitches_m: tuple[float, ...] = ()
    """The delay of each glitch that was removed."""
    drift: Floats | None = None
    """What `without_drift` subtracted."""

    @property
    def direction(self) -> int:
        """1 if forward and −1 if reverse."""
        return 1 if self.forward else -1

    @cached_property
    def step_m(self) -> float:
        """The mean spacing of the samples, not counting gaps."""
        steps = np.diff(self.delay_m)
        return float(steps[steps < 1.75 * np.median(steps)].mean())

    @cached_property
    def pieces(self) -> list[slice]:
        """The runs of samples between wide gaps."""
        gaps = 1 + np.flatnonzero(np.diff(self.delay_m) > _WIDEST_GAP * self.step_m)
        return [slice(*ends) for ends in pairwise([0, *gaps, self.delay_m.size])]

    @cached_property
    def curve(self) -> Any:
        """The signal as a function of delay."""
        from scipy.interpolate import make_interp_spline

        # A high degree follows coarsely sampled fringes, but amplifies noise on ragged steps.
        ragged = np.quantile(abs(np.diff(np.log(np.diff(self.delay_m)))), 0.9) > 0.4
        return make_interp_spline(self.delay_m, self.signal, 3 if ragged else 7)

    def reach_m(self, centre_m: float) -> tuple[float, float]:
        """Return how far the samples go below a delay and above it, without a wide gap."""
        ends = [self.delay_m[piece][[0, -1]] for piece in self.pieces]
        return max(((centre_m - low, high - centre_m) for low, high in ends), key=min)

    def without_drift(self, centre_m: float) -> "Stroke":
        """Subtract a polynomial, which is fitted away from the zero path and from the ends."""
        x = self.delay_m - centre_m
        weight = np.sin(np.pi * (x - x[0]) / np.ptp(x)) * wings(x / abs(x).max())
        # A cubic could not be trusted on a short side, where it has no weight.
        degree = 3 if min(-x[0], x[-1]) > np.ptp(x) / 3 else 1
        drift = np.polynomial.Polynomial.fit(x, self.signal, degree, w=weight)(x)
        return replace(self, signal=self.signal - drift, drift=drift)

    def mirrored(self, centre_m: float) -> "Stroke":
        """Return the longer side of the stroke, with its mirror image on the other side."""
        x = (self.delay_m - centre_m) * np.sign(self.delay_m.mean() - centre_m)
        side = np.flatnonzero(x > -self.step_m / 8)
        places, signal = _merged(np.r_[-x[side], x[side]], np.tile(self.signal[side], 2))
        excess = np.interp(abs(places), np.sort(x), self.excess[x.argsort()])
        return replace(self, delay_m=centre_m + places, signal=signal, excess=excess, drift=None)

    def mended(self, deglitch: bool) -> "Stroke":
        """Fill in samples that are missing from an even series, and replace glitches."""
        steps = np.diff(self.delay_m)
        ratio = steps / median_filter(steps, 17, mode="mirror")
        even = np.quantile(abs(ratio - 1), 0.7) < 0.15
        counts = np.where(even & (ratio < _WIDEST_GAP), np.maximum(ratio.round(), 1), 1)
        index = np.r_[0, counts.cumsum()].astype(int)
        delay_m = np.interp(np.arange(index[-1] + 1), index, self.delay_m)
        signal, excess, glitches_m = np.full(delay_m.size, np.nan), np.zeros(delay_m.size), []
        signal[index] = self.signal
        for piece in Stroke(delay_m, signal, self.forward, excess).pieces:
            signal[piece], excess[piece], found = mend(signal[piece], deglitch)
            glitches_m += delay_m[piece][found].tolist()
            excess[piece] = np.hypot(excess[piece], _jitter(delay_m[piece], signal[piece]))
        return Stroke(delay_m, signal, self.forward, excess, tuple(glitches_m))

    def resampling_error(self, k: Floats, centre_m: float) -> Floats:
        """Return the relative error of fringes near a delay, when `curve` puts them on a grid."""
        if np.ptp(np.diff(self.delay_m)) < 1e-3 * self.step_m:
            return np.zeros(k.size)
        step_m = np.interp(centre_m, self.delay_m[1:], median_filter(np.diff(self.delay_m), 9))
        cycles = np.minimum(k * step_m / 2 / np.pi, 0.5)
        return np.asarray((cycles / (1 - cycles)) ** (self.curve.k + 1))


def by_direction(strokes: list[Stroke]) -> list[list[Stroke]]:
    """Return the forward strokes and then the reverse ones, if there are any."""
    groups = ([stroke for stroke in strokes if stroke.forward == way] for way in (True, False))
    return [group for group in groups if group]


def wings(x: Floats) -> Floats:
    """Return a taper that is 0 for |x| under 1/4, and 1 for |x| over 1/2."""
    return np.sin(np.pi / 2 * np.clip(4 * abs(x) - 1, 0, 1)) ** 2


def misread(delay_m: Floats) -> Bools:
    """Return which delays, in time order, are far from their neighbours on both sides."""
    smooth = median_filter(delay_m, 5, mode="mirror")
    step_m = np.quantile(abs(np.diff(smooth, prepend=smooth[0])), 0.9)
    return np.asarray(abs(delay_m - smooth) > max(np.ptp(smooth) / 20, 4 * step_m))


def split_strokes(delay_m: Floats, signal: Floats) -> list[Stroke]:
    """Return the strokes in samples that are in time order."""
    from scipy.signal import find_peaks

    turns = [find_peaks(sign * delay_m, prominence=np.ptp(delay_m) / 20)[0] for sign in (1, -1)]
    strokes = []
    for start, end in pairwise([0, *np.sort(np.concatenate(turns)), delay_m.size - 1]):
        if end - start + 1 < FEWEST_SAMPLES:
            continue
        places, mean = _merged(delay_m[start : end + 1], signal[start : end + 1])
        if places.size >= FEWEST_SAMPLES:
            forward = bool(delay_m[end] > delay_m[start])
            strokes.append(Stroke(places, mean, forward, np.zeros(places.size)))
    return strokes


def _jitter(delay_m: Floats, signal: Floats) -> Floats | float:
    """Return the error in each sample if the roughness of the delays is the encoder's jitter."""
    if delay_m.size < FEWEST_SAMPLES:
        return 0.0
    # The fourth difference of white noise has 70 times its variance.
    jitter_m = 1.4826 * np.median(abs(np.diff(delay_m, 4))) / np.sqrt(70)
    change = np.pad(abs(np.diff(signal)), 1, "edge")
    return np.asarray(jitter_m * np.maximum(change[1:], change[:-1]) / np.median(np.diff(delay_m)))


def _merged(delay_m: Floats, signal: Floats) -> tuple[Floats, Floats]:
    """Sort by delay, and average the readings that were taken at nearly the same place.

    A stage that steps and integrates gives several at each step, which differ by the encoder's
    jitter. Most of the range then lies between the steps, so the step is the median of the
    intervals when each is weighted by its length.
    """
    order = delay_m.argsort(kind="stable")
    delay_m, signal = delay_m[order], signal[order]
    intervals = np.diff(delay_m)
    lengths = np.sort(np.minimum(intervals, np.ptp(delay_m) / FEWEST_SAMPLES))
    step_m = lengths[np.searchsorted(lengths.cumsum(), lengths.sum() / 2)] or 1.0
    starts = np.r_[True, intervals > step_m / 4]
    # Where a moving mirror slows down, a group ends after half a step.
    halves = (delay_m - delay_m[starts][starts.cumsum() - 1]) // (step_m / 2)
    group = (starts | np.r_[False, np.diff(halves) > 0]).cumsum() - 1
    counts = np.bincount(group)
    return np.bincount(group, delay_m) / counts, np.bincount(group, signal) / counts
