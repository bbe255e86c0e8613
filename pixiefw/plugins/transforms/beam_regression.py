"""The complex factor between a spin moment and its template, with an error that can be trusted."""

import numpy as np
from scipy import ndimage

from pixiefw.api import Complexes, Floats, Ints
from pixiefw.plugins.transforms.ring_filter import ring_rad

_POLAR_CAP = 0.3
"""Within about this sine of a pole, many rings see the same sky."""
_PATCH_RAD, _ARCS = np.radians(5), 24
_ROUNDS, _MOST_KEPT = 10, 0.75


def patches(longitude_rad: Floats, points: int) -> Ints:
    """Return the patch of sky of each (scan, point)."""
    angle = ring_rad(points)
    meridian = (longitude_rad[:, None] + np.pi * (angle > np.pi)) % (2 * np.pi) // _PATCH_RAD
    # The fit smooths over three points, so shorter arcs would not be independent.
    arcs = min(_ARCS, max(1, points // 16))
    arc = np.arccos(np.cos(angle)) // (np.pi / arcs)
    return np.asarray(meridian * arcs + arc, np.int64)


def regress(series: Complexes, patch: Ints, top: float) -> tuple[complex, float]:
    """Return the factor, and the error of each of its parts.

    `series` is (moment or template or lever, scan, point). The lever is the part of the template
    that is measured best; least squares would let the noise of the rest shrink the answer.

    The sky's finest scales spill into the next moment, so the modes along the ring are tapered to
    end at `top`. A far sidelobe adds to the largest scales, so those are weighted down too, and
    the error is widened if the large and the small scales disagree.
    """
    points = series.shape[2]
    k = abs(np.fft.fftfreq(points, 1 / points))
    passed = np.cos(np.pi / 2 * np.minimum(k / top, 1)) ** 2
    modes = np.fft.fft(series)
    power = np.sum(abs(modes[2]) ** 2, axis=0) * (k < top / 2)
    middle = k @ power / max(power.sum(), 1e-300)
    passed *= (k**2 + 1) / (k**2 + 1 + 8 * middle**2)
    (value, error), large, fine = (
        _regress(np.fft.ifft(modes * part), patch, passed) for part in (1, k <= middle, k > middle)
    )
    # Two errors of room, so that noise alone seldom widens it.
    excess = abs(large[0] - fine[0]) ** 2 / 2 - 4 * (large[1] ** 2 + fine[1] ** 2)
    return value, float(np.sqrt(error**2 + max(excess, 0)))


def _regress(series: Complexes, patch: Ints, passed: Floats) -> tuple[complex, float]:
    """Return Σ lever* moment / Σ lever* template, and its error.

    What the template misses is alike in neighbouring rings. So places that fit badly, such as the
    Galactic plane, are weighted down, and the error comes from the scatter between patches of sky.
    """
    points = series.shape[2]
    taper = 1 / (1 + (_POLAR_CAP / np.sin(ring_rad(points))) ** 2)
    tapered = [series[0] * taper, series[1] * taper, series[2]]
    moment, template, lever = np.fft.ifft(np.fft.fft(tapered) * passed)

    def refit(value: complex) -> tuple[complex, Complexes]:
        """Return the factor with the weights that `value` gives, and each point's share of it."""
        power = abs(moment - value * template) ** 2
        local = ndimage.uniform_filter1d(power, max(3, points // 32), mode="wrap")
        least = max(2 * np.median(local), 1e-300)
        share = lever.conj() * (least / np.maximum(local, least))
        share /= np.sum(share * template)
        return complex(np.sum(share * moment)), share

    if not abs(total := np.vdot(lever, template)):
        return 0j, np.inf
    value = complex(np.vdot(lever, moment) / total)
    for _ in range(_ROUNDS):
        value, share = refit(value)
    pull, held = (np.zeros(patch.max() + 1, complex) for _ in range(2))
    np.add.at(pull, patch, share * (moment - value * template))
    np.add.at(held, patch, share * template)
    error = float(np.sqrt(np.sum(abs(pull) ** 2 / np.maximum(abs(1 - held), 1e-6) ** 2) / 2))
    if not error:
        return value, error
    # The weights favour the places that agree with the value, so a wrong value keeps this share
    # of its error from round to round, and the scatter understates it.
    steps = error, 1j * error
    kept = np.mean([(refit(value + s)[0] - refit(value - s)[0]) / (2 * s) for s in steps]).real
    return value, error / (1 - float(np.clip(kept, 0, _MOST_KEPT)))
