"""Stationary power-law noise that is continuous over the whole mission.

The spectrum is cut into overlapping bands, each four times lower than the one before.
A band is white noise at its own rate through a short filter, and the sum of the slower
bands is brought up to that rate with a cubic B-spline. The white noise is addressed by
absolute sample number, so a scan is drawn alone and still joins its neighbours exactly.
"""

from functools import lru_cache

import numpy as np
from scipy.special import gammaincc

from pixiefw.core.base import gaussian
from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.jit import kernel
from pixiefw.core.base.randomness import Random, flat

_STEP = 4
_HALF_TAPS = 12
_CROSSOVER_SAMPLES = 26.0
_CHUNK = 4096


def add_power_law(
    out: Floats,
    random: Random,
    *keys: str | int,
    density_at_1_hz: float,
    slope: float,
    rate_hz: float,
    floor_hz: float,
) -> None:
    """Add this scan's stretch of noise with one-sided density ``density_at_1_hz²/f^slope``.

    The stretches of successive scans join, whatever the order in which they are made.

    Parameters
    ----------
    out
        One whole scan, of any shape, in time order. The noise is added to it.
    random
        The plugin's random streams.
    *keys
        What tells this noise from the plugin's others, such as a detector's name.
    density_at_1_hz
        In the unit of `out` per √Hz.
    slope
        The index of the power spectrum.
    rate_hz
        The sample rate of `out`.
    floor_hz
        The spectrum holds from here to the Nyquist frequency, and levels off in the decade below.

    Examples
    --------
    ::

        add_power_law(
            scan.power_w[0], random, "Lx",
            density_at_1_hz=1e-16, slope=1.0, rate_hz=scan.setup.sample_rate_hz, floor_hz=1e-5,
        )
    """
    samples = flat(out)
    levels = max(1, int(np.ceil(np.log(rate_hz / floor_hz / 10) / np.log(_STEP))))
    scale = random.sign * density_at_1_hz * np.sqrt(rate_hz ** (1 - slope) / 2)
    spans = [(random.scan * samples.size, (random.scan + 1) * samples.size)]
    for _ in range(levels):
        start, stop = spans[-1]
        spans.append((start // _STEP - 1, (stop - 1) // _STEP + 3))
    slower = np.zeros(spans[-1][1] - spans[-1][0])
    for level in reversed(range(levels)):
        start, stop = spans[level]
        target = np.empty(stop - start) if level else samples
        taps, gain = _band_filter(slope, level)
        key = random.counter_key("power_law", level, *keys)
        _add_band(target, start, key, taps, scale * gain, slower, level > 0)
        slower = target


@lru_cache(maxsize=256)
def _band_filter(slope: float, level: int) -> tuple[gaussian.Singles, float]:
    """Return one side of a band's symmetric filter, and the factor taken out of it."""
    size = 1024
    cycles = np.maximum(np.fft.rfftfreq(size), 1e-5)
    # f^-slope is a mixture of Gaussians in f; a band takes those within a range of widths.
    power = -gammaincc(slope / 2, (_CROSSOVER_SAMPLES * cycles) ** 2)
    if level:
        power += gammaincc(slope / 2, (_CROSSOVER_SAMPLES * cycles / _STEP) ** 2)
    else:
        power += 1
    # Near zero frequency that difference cancels; its limit is flat.
    cycles[0], power[0] = cycles[1], power[1]
    droop = np.prod([np.sinc(cycles / _STEP**up) ** 4 for up in range(level)], axis=0)
    taps = np.fft.irfft(np.sqrt(np.maximum(power, 0) * cycles**-slope) / droop)[: _HALF_TAPS + 1]
    return taps.astype(np.float32), float(_STEP ** (level * (slope - 1) / 2))


def _spline_weights() -> Floats:
    t = np.arange(_STEP) / _STEP
    cubics = [(1 - t) ** 3, 3 * t**3 - 6 * t**2 + 4, -3 * t**3 + 3 * t**2 + 3 * t + 1, t**3]
    return np.array(cubics).T.copy() / 6


_SPLINE = _spline_weights()


@kernel
def _add_band(
    out: Floats,
    start: int,
    key: np.uint64,
    taps: gaussian.Singles,
    gain: float,
    slower: Floats,
    fresh: bool,
) -> None:
    """Add filtered white noise and the interpolated `slower` series, from sample `start` on.

    A `fresh` array is overwritten instead.
    """
    # The white noise is drawn once; what the filter still needs moves to the front.
    white = np.empty(_CHUNK + gaussian.BLOCK * 2, np.float32)
    block, skip = divmod(start - _HALF_TAPS, gaussian.BLOCK)
    ahead = white.size - _CHUNK
    gaussian.fill(white[_CHUNK:], key, block)
    window, tail = white[skip:], white[_CHUNK + skip :]
    band, smooth = np.empty(_CHUNK, np.float32), np.empty(_CHUNK + _STEP)
    phase = start % _STEP
    aligned = smooth[phase:]
    for offset in range(0, out.size, _CHUNK):
        part = out[offset : offset + _CHUNK]
        for i in range(tail.size):
            window[i] = tail[i]
        gaussian.fill(white[ahead:], key, block + (offset + ahead) // gaussian.BLOCK)
        knots = slower[offset // _STEP :]
        for j in range((phase + part.size - 1) // _STEP + 1):
            for p in range(_STEP):
                smooth[_STEP * j + p] = (
                    _SPLINE[p, 0] * knots[j]
                    + _SPLINE[p, 1] * knots[j + 1]
                    + _SPLINE[p, 2] * knots[j + 2]
                    + _SPLINE[p, 3] * knots[j + 3]
                )
        for i in range(part.size):
            total = taps[0] * window[i + _HALF_TAPS]
            for k in range(1, _HALF_TAPS + 1):
                pair = window[np.uint64(i + _HALF_TAPS - k)] + window[np.uint64(i + _HALF_TAPS + k)]
                total += taps[k] * pair
            band[i] = total
        for i in range(part.size):
            part[i] = gain * band[i] + aligned[i] + (0.0 if fresh else part[i])
