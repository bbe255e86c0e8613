"""Where the fringes are strongest: a first zero path, from their envelope."""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.errors import ConfigError
from pixiefw.exchange.reducing.prediction import FADE, continued
from pixiefw.exchange.reducing.strokes import FEWEST_SAMPLES, Stroke


class Burst(NamedTuple):
    """The central fringes."""

    centre_m: float
    width_m: float
    """Where the envelope is over half its height, plus a wavelength."""
    is_cut: bool
    """True if that reaches an end of the scan."""
    delay_m: Floats
    height: Floats
    """The envelope at those delays, over its peak."""

    @property
    def side_lobe(self) -> float:
        """The most by which the envelope rises again, away from its peak."""
        return float(
            np.max(self.height - _lowest_on_the_way(self.height, int(self.height.argmax())))
        )

    def beyond(self, reach_m: float) -> float:
        """Return the greatest height at this distance from the centre, or further."""
        return float(self.height[abs(self.delay_m - self.centre_m) >= reach_m].max(initial=0))


def find_burst(strokes: list[Stroke]) -> Burst | None:
    """Return the central fringes of strokes of one direction; None if, as in a line, none are."""
    delay_m, signal, slope = _mean(strokes)
    height, wavelength = _envelope(slope)
    top = height.max()
    high = np.flatnonzero(height >= top / 2)
    span = high[-1] - high[0]
    _refuse_two_bursts(delay_m, signal, height, int(min(span + wavelength, height.size)))
    is_cut = bool(min(high[0], height.size - 1 - high[-1]) < wavelength)
    if span > 0.7 * height.size and np.ptp(np.flatnonzero(height >= 0.8 * top)) > height.size / 4:
        return None
    # Where the scan cuts the burst, its centre of weight is not its middle.
    centre = int(height.argmax())
    if not is_cut and span <= 0.7 * height.size:
        centre = round(np.average(high, weights=height[high] ** 2 - (top / 2) ** 2))
    width_m = (span + wavelength) * (delay_m[1] - delay_m[0])
    return Burst(delay_m[centre], width_m, is_cut, delay_m, height / top)


def _mean(strokes: list[Stroke]) -> tuple[Floats, Floats, Floats]:
    """Return even delays, and there the mean of the strokes and of their slopes."""
    low_m, high_m = min(s.delay_m[0] for s in strokes), max(s.delay_m[-1] for s in strokes)
    step_m = float(np.median([stroke.step_m for stroke in strokes]))
    if high_m - low_m > 20 * step_m * sum(stroke.delay_m.size for stroke in strokes):
        raise ConfigError(
            f"the delays span {low_m * 1e3:g} to {high_m * 1e3:g} mm, but most of that has no "
            "samples; look for a wrong value in the delay's column"
        )
    delay_m = low_m + step_m * np.arange(round((high_m - low_m) / step_m) + 1)
    signal, slope, count = np.zeros((3, delay_m.size))
    for stroke in strokes:
        for piece in stroke.pieces:
            own = slice(*np.searchsorted(delay_m, stroke.delay_m[piece][[0, -1]]))
            if (values := stroke.curve(delay_m[own])).size >= FEWEST_SAMPLES // 2:
                values -= _drift(values)
                signal[own] += values
                slope[own] += np.gradient(values)
                count[own] += 1
    return delay_m, signal / np.maximum(count, 1), slope / np.maximum(count, 1)


def _drift(values: Floats) -> Floats:
    """Return a cubic through the medians of 12 stretches, which a glitch hardly moves."""
    index = np.arange(values.size)
    x, y = ([np.median(part) for part in np.array_split(own, 12)] for own in (index, values))
    return np.asarray(np.polynomial.Polynomial.fit(x, y, 3)(index))


def _envelope(slope: Floats) -> tuple[Floats, float]:
    """Return the modulus of the analytic signal, and the wavelength of the fringes in samples.

    The slope is used because drifts are weak in it. Channels that hold only noise are left out.
    """
    size = fft.next_fast_len(2 * (slope.size + FADE))
    waves = fft.rfft(continued(slope), size)
    cycles = np.arange(waves.size) / size
    power = np.convolve(abs(waves) ** 2, np.ones(9), "same")
    # White noise in the signal has this shape in its slope.
    shape = np.maximum(np.sin(2 * np.pi * cycles), 0.5 * (cycles > 0.25) + 1e-3) ** 2
    floor = np.minimum(10 * np.quantile(power / shape, 0.25) * shape, power.max() / 4)
    waves *= np.maximum(1 - floor / np.maximum(power, 1e-300), 0)
    mean_cycles = np.average(cycles, weights=abs(waves) ** 2 + 1e-300)
    return abs(fft.ifft(waves, size))[FADE : FADE + slope.size], float(
        1 / max(mean_cycles, 1 / slope.size)
    )


def _lowest_on_the_way(height: Floats, peak: int) -> Floats:
    """Return the lowest height between the peak and each sample."""
    below, above = (np.minimum.accumulate(side) for side in (height[peak::-1], height[peak:]))
    return np.concatenate([below[:0:-1], above])


def _refuse_two_bursts(delay_m: Floats, signal: Floats, height: Floats, width: int) -> None:
    """Refuse a second burst that has no mirror image, if either one could be the zero path."""
    peak = int(height.argmax())
    quiet = 3 * np.median(height) + 1e-3 * height[peak]
    # The main burst ends at the first stretch that is quiet, relative to the other burst.
    smooth = maximum_filter1d(height, max(3, min(width, height.size // 32)))
    between = _lowest_on_the_way(smooth, peak)
    image = 2 * peak - np.arange(height.size)
    seen = (image >= 0) & (image < height.size)
    mirror = np.where(seen, maximum_filter1d(height, 2 * width + 1)[image * seen], 0)
    lone = height * ((height > 3 * quiet) & (height > 6 * between) & (height > 4 * mirror))
    # A slow glitch, unlike fringes, swings to one side only.
    near = signal[max(0, peak - 2 * width) : peak + 2 * width + 1] - np.median(signal)
    one_signed = abs(near.sum()) > 0.6 * abs(near).sum()
    if lone.max() > (0 if one_signed else height[peak] / 2):
        raise ConfigError(
            f"the signal has two bursts, at {round(delay_m[peak] * 1e3, 6):.4g} and "
            f"{round(delay_m[lone.argmax()] * 1e3, 6):.4g} mm; if one is a glitch, empty its cells"
        )
