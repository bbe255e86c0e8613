"""What beams make of a sky, from its power spectrum alone, with no scan simulated.

The sky is taken to be flat, and a sum of plane waves. Arrays are (ℓ, direction of the wave).
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import j1

from pixiefw.api import Complexes, Floats, alm_indices

LMAX = 383
RADIUS_RAD = np.radians(2.65 / 2)
ELL: Floats = np.arange(LMAX + 1.0)[:, None] + 0.5
DIRECTION_RAD: Floats = np.linspace(0, 2 * np.pi, 256, endpoint=False)


def variance(alm: Complexes) -> Floats:
    """Return the variance that each multipole gives a map, as a column."""
    ell, m = alm_indices(LMAX)
    return np.bincount(ell, np.where(m, 2, 1) * abs(alm) ** 2)[:, None] / (4 * np.pi)


def tophat(ell: ArrayLike) -> Floats:
    """Return the beam's response to a wave."""
    x = np.maximum(np.multiply(ell, RADIUS_RAD), 1e-9)
    return np.asarray(2 * j1(x) / x)


def in_moment(power: Floats, spins: int, nside: int, above: int = 0) -> float:
    """Return the variance that waves of one spin moment give the map of a moment `above` it.

    A wave has k = ℓ cos φ cycles around the ring, so the scan moves it k/spins from its own
    moment. The moment that is nearest takes it, as a wave of k − above·spins cycles. A pixel,
    taken as a disc, then averages that wave along a chord.
    """
    cycles = ELL * np.cos(DIRECTION_RAD) - above * spins
    chord_rad = 2 / (np.sqrt(3) * nside) * np.sqrt(1 - np.linspace(0.025, 0.975, 20) ** 2)
    kept = np.mean(np.sinc(cycles[..., None] * chord_rad / (2 * np.pi)) ** 2, axis=-1)
    return float(np.sum(power * np.mean(kept * (abs(cycles) < spins / 2), axis=1, keepdims=True)))
