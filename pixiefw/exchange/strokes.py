"""From the columns of a measured interferogram to strokes on even grids of delay."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pixiefw.core.base.arrays import Floats

FEWEST_SAMPLES = 32
_WIDEST_GAP = 8.5
"""In steps. A stroke that lacks more in a row is not used."""


@dataclass(frozen=True, eq=False)
class Stroke:
    """One pass of the mirror, sorted by delay."""

    delay_m: Floats
    signal: Floats
    forward: bool
    """True if the delay rose with time."""

    @property
    def step_m(self) -> float:
        """The mean spacing of the samples, not counting gaps."""
        steps = np.diff(self.delay_m)
        return float(steps[steps < 1.75 * np.median(steps)].mean())

    def covers(self, low_m: float, high_m: float) -> bool:
        """Return whether a range of delay is sampled throughout."""
        inside = self.delay_m[(self.delay_m > low_m) & (self.delay_m < high_m)]
        slack_m = 1.01 * self.step_m
        if self.delay_m[0] > low_m + slack_m or self.delay_m[-1] < high_m - slack_m:
            return False
        return bool(np.diff(np.r_[low_m, inside, high_m]).max() < _WIDEST_GAP * self.step_m)

    def on_grid(self, centre_m: float, step_m: float, count: int) -> tuple[Floats, float]:
        """Return `count` even samples about a delay, and by how much their middle exceeds it.

        The grid lies on the stroke's own samples, so even ones are not interpolated.
        """
        from scipy.interpolate import CubicSpline

        anchor_m = self.delay_m[abs(self.delay_m - centre_m).argmin()]
        offset_m = (anchor_m - centre_m) % step_m - step_m / 2
        grid_m = centre_m + offset_m + (np.arange(count) - (count - 1) / 2) * step_m
        return CubicSpline(self.delay_m, self.signal)(grid_m), float(offset_m)


def split_strokes(delay_m: Floats, signal: Floats) -> list[Stroke]:
    """Return the strokes in samples that are in time order."""
    from scipy.signal import find_peaks

    turns = [find_peaks(sign * delay_m, prominence=np.ptp(delay_m) / 20)[0] for sign in (1, -1)]
    strokes = []
    for start, end in pairwise([0, *np.sort(np.concatenate(turns)), delay_m.size - 1]):
        # An encoder may give one reading several times.
        places, index = np.unique(delay_m[start : end + 1], return_inverse=True)
        if places.size >= FEWEST_SAMPLES:
            mean = np.bincount(index, signal[start : end + 1]) / np.bincount(index)
            strokes.append(Stroke(places, mean, bool(delay_m[end] > delay_m[start])))
    return strokes


def white_light_m(strokes: list[Stroke]) -> float | None:
    """Return the delay of the central fringe, if one stands out, as a line's does not."""
    found: dict[bool, list[float]] = {}
    for stroke in strokes:
        trend = np.polynomial.Polynomial.fit(stroke.delay_m, stroke.signal, 3)
        size = abs(stroke.signal - trend(stroke.delay_m))
        if size.max() > 4 * np.quantile(size, 0.9):
            found.setdefault(stroke.forward, []).append(stroke.delay_m[size.argmax()])
    # A lag moves the two directions' fringes apart, equally.
    return float(np.mean([np.median(own) for own in found.values()])) if found else None
