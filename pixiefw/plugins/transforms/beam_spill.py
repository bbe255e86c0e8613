"""What a beam's offset brings into other moments from scales that are finer than a spin.

With N spins in a scan, an offset ζ adds Re[ζ G exp(±iNα)] to the ring, where G is the gradient
∂I/∂along − i ∂I/∂across. Mode k of G therefore lands at N ± k, which is in moments 2 and 0 if
k > N/2. By the same fold, mode k of I itself is measured at mode N − k of moment 1. So:

1. Unfold moment 1, which gives each ring the modes N/2 < k < N of I.
2. Differentiate along the ring, and across it between the nearest rings.
3. Fold the gradient back into moments 0 and 2.

Modes are (..., cos or sin, k), as `to_modes` makes them.
"""

import numpy as np

from pixiefw.api import Complexes, Floats, Ints, Mission
from pixiefw.plugins.transforms.ring_filter import turn_signs

_NEIGHBOURS = 10
_ACROSS = 0.3
"""The rms wavenumber of those scales across a ring, over N. The result hardly depends on it."""
_NOISE = 1e-2
"""Over their variance."""
_POLAR_CAP = 0.02
"""Within about this sine of a pole, the slope across the rings is given up."""
_LOWEST_SHARE = 1 / 6
"""Of the modes of moment 1, those that a sidelobe can fill: for the true scans, below 32."""
_MARGIN = 2.0
"""The sky may give those modes this many times the power of the next ones."""


def folded(modes: Complexes, spin_direction: Ints | int) -> Complexes:
    """Return the real modes that Re[M exp(±iNα)] has at N − k, from those of M, in their order."""
    turn = 1j * np.asarray(spin_direction)[..., None, None]
    lower = (modes[..., 0, :] + turn * modes[..., 1, :]) / 2
    return np.stack([lower.real, (turn * lower).real], axis=-2).astype(complex)


def folded_up(modes: Complexes, spin_direction: int) -> Complexes:
    """Return the modes that the same signal has in moment 2, at N − k."""
    turn = -1j * spin_direction
    upper = (modes[..., 0, :] + turn * modes[..., 1, :]) / 2
    return np.stack([upper, turn * upper], axis=-2)


def fine_gradient(mission: Mission, scans: Ints, places: Ints, first: Complexes) -> Complexes:
    """Return G as (place, shape, cos or sin, N − k), from (scan, shape) modes of moment 1."""
    spins, half = mission.spins_per_scan, mission.scans_per_orbit // 2
    directions = np.array([mission.plan(int(scan)).spin_direction for scan in scans])
    turns, own = np.divmod(scans, half)
    seen, each = np.unique(own, return_inverse=True)
    rings = np.zeros((seen.size, *first.shape[1:]))
    np.add.at(rings, each, folded(first, directions).real * turn_signs(0, turns)[:, None, :, None])
    rings /= np.bincount(each)[:, None, None, None]
    rings[..., 0] = 0  # it holds all that is locked to the spin
    rings *= _sky_share(np.mean(rings**2, axis=(0, 2)))[:, None]
    # The same circles, half an orbit earlier and later, are scanned the other way round.
    around, turned = np.r_[seen - half, seen, seen + half], rings * turn_signs(0, 1)[:, None]
    rings = np.concatenate([turned, rings, turned])

    wavenumber = _ACROSS * spins
    values = np.zeros((2, places.size, *first.shape[1:]))
    for row, place in enumerate(places):
        near = np.argsort(abs(around - place), kind="stable")[:_NEIGHBOURS]
        weights = _value_and_slope((around[near] - place) * wavenumber * np.pi / half)
        values[:, row] = np.tensordot(weights, rings[near], 1)
    # Both a derivative and a factor sin α turn a cosine into a sine.
    level, slope = values[:, :, :, ::-1] * [[1], [-1]]
    along = (spins - np.arange(first.shape[-1])) * level
    return np.asarray(along - 1j * wavenumber * slope @ _over_sine(np.mean(along**2, (0, 1, 2))))


def _sky_share(power: Floats) -> Floats:
    """Return the share of each (shape, k) mode of moment 1 that is taken for the finest sky.

    The lowest modes hold the finest scales of all, which the beam makes the faintest. What they
    have beyond the power of the next modes is therefore another leak, such as a sidelobe's.
    """
    lowest = int(np.ceil(_LOWEST_SHARE * power.shape[1]))
    most = _MARGIN * power[:, lowest : 2 * lowest].mean(axis=1, keepdims=True)
    share = most / np.maximum(power, most + 1e-300)
    share[:, lowest:] = 1
    return np.asarray(share)


def _value_and_slope(at: Floats) -> Floats:
    """Return the weights that give a smooth function and its slope at zero.

    The function is known `at` some places, and has the covariance exp(−Δ²/2).
    """
    covariance = np.exp(-(np.subtract.outer(at, at) ** 2) / 2) + _NOISE * np.eye(at.size)
    with_zero = np.exp(-(at**2) / 2)
    return np.linalg.solve(covariance, np.transpose([with_zero, at * with_zero])).T


def _over_sine(power: Floats) -> Floats:
    """Return the matrix from the modes of ∂I/∂λ = sin α · ∂I/∂across to those of the latter.

    The product has half the difference of the two neighbouring modes. At the poles the rings meet
    and show no slope across them, so a Wiener filter inverts that, for a gradient of this `power`.
    """
    count = power.size
    product = (np.eye(count, count + 1, 1) - np.eye(count, count + 1, -1)) / 2
    product[0] = 0
    weighted = product * np.r_[power, power[-1]] / max(power.max(), 1e-300)
    covariance = weighted @ product.T + _POLAR_CAP**2 * np.eye(count)
    return np.linalg.solve(covariance, weighted)[:, :count]
