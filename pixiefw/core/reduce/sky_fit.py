"""Linear fits to mean spectra of scans or half scans, with the sky as a nuisance.

Scans run along meridians, so their mean sky is a function of longitude alone.
That function is taken as a Gaussian process with a red spectrum, which ends in a steep power law
or in a Gaussian. Its strength and its cut-off are found in each channel by restricted maximum
likelihood, and its uncertainty goes into the errors.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pixiefw.core.base.arrays import Floats

_CUTOFFS = 2.0 ** np.arange(1, 11)
_STRENGTHS = np.r_[0, 10.0 ** np.arange(-1, 14.1, 0.5)]
_RED_INDEX = -2.5
_SHARP_HANDICAP = 1.0
"""On −2 ln L, for each meridian. A sharp cut-off misses the beam's own sidelobes, and its errors
are then up to ten times too small. So it is taken only if it predicts the sky far better."""


class SkyFit(NamedTuple):
    """What `fit_with_sky` finds.

    Examples
    --------
    >>> found = fit_with_sky(np.arange(8.0), np.ones((8, 1)), np.ones((8, 3)), np.ones(3))
    >>> found.value.shape, found.covariance.shape
    ((1, 3), (3, 1, 1))
    """

    value: Floats
    """(parameter, channel)."""
    error: Floats
    """(parameter, channel)."""
    noise_error: Floats
    """The error that detector noise alone would give, were the sky known."""
    covariance: Floats
    """(channel, parameter, parameter)."""


def fit_with_sky(angle_rad: Floats, design: Floats, spectra: Floats, variance: Floats) -> SkyFit:
    """Fit a linear model to mean spectra, together with a sky that is smooth in longitude.

    Parameters
    ----------
    angle_rad
        For each row, an angle in which the sky repeats: the longitude of a half scan, or twice
        that of a whole scan.
    design
        The model, as (row, parameter). It must hold a constant, for the sky's mean.
    spectra
        The data, as (row, channel). Each channel is fitted alone.
    variance
        The detector noise of one row in each channel. The errors come from the scatter about
        the fit; this only keeps a fit with few rows from claiming far too little.

    Examples
    --------
    >>> angle = np.linspace(0, 1, 16)
    >>> step = np.resize([1.0, -1.0], 16)
    >>> data = (100 * np.cos(angle) + 3 * step)[:, None]
    >>> design = np.column_stack([np.ones(16), step])
    >>> round(float(fit_with_sky(angle, design, data, np.array([1e-4])).value[1, 0]), 2)
    3.0
    """
    scale = np.linalg.norm(design, axis=0)
    design = design / scale
    rows, count = design.shape
    # A first plain fit takes out the large terms, so that sums of squares keep their digits.
    start = np.linalg.lstsq(design, spectra)[0]
    spectra = spectra - design @ start
    plain = np.diag(np.linalg.inv(design.T @ design))
    best = np.full(spectra.shape[1], np.inf)
    value = np.zeros((count, spectra.shape[1]))
    covariance = np.zeros((spectra.shape[1], count, count))
    least = np.maximum(variance / 4, 1e-300)
    for handicap, power, seen, rest in _sky_modes(angle_rad, design, spectra):
        upper, projected, left, volume = _solve_each_strength(power, *seen, *rest)
        noise = np.maximum(left / (rows - count), least)
        costs = (rows - count) * np.log(noise) + left / noise + volume[:, None] + handicap
        choice, wins = costs.argmin(axis=0), costs.min(axis=0) < best
        best = np.minimum(best, costs.min(axis=0))
        for strength in np.unique(choice[wins]):
            own, inverse = wins & (choice == strength), np.linalg.inv(upper[strength])
            value[:, own] = inverse @ projected[strength][:, own]
            covariance[own] = inverse @ inverse.T * noise[strength, own, None, None]
    error = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)).T
    parts = (start + value, error, np.sqrt(np.outer(plain, variance)))
    value, error, noise_error = (part / scale[:, None] for part in parts)
    return SkyFit(value, error, noise_error, covariance / np.outer(scale, scale))


def _solve_each_strength(
    power: Floats, x: Floats, y: Floats, x_rest: Floats, y_rest: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return R, Qᵀy, the squares that are left, and ln(|RᵀR|/|W|), for √W x = QR.

    Each has the strengths on its first axis. The sky can be 10⁷ times the noise, and normal
    equations would square that and lose every digit.
    """
    root = (1 + np.outer(_STRENGTHS, power)) ** -0.5
    total = np.square(y_rest).sum(axis=0) + root**2 @ np.square(y)
    basis, x_rest = np.linalg.qr(x_rest)
    x, y = np.vstack([x, x_rest]), np.vstack([y, basis.T @ y_rest])
    root = np.pad(root, ((0, 0), (0, len(x_rest))), constant_values=1)
    basis, upper = np.linalg.qr(x * root[..., None])
    projected = (basis * root[..., None]).mT @ y
    left = np.maximum(total - np.square(projected).sum(axis=1), 1e-14 * total)
    pivots = abs(np.diagonal(upper, axis1=1, axis2=2))
    volume = 2 * (np.log(np.maximum(pivots, 1e-300)).sum(axis=1) - np.log(root).sum(axis=1))
    volume[pivots.min(axis=1) <= 1e-7 * pivots.max(axis=1)] = np.inf
    return upper, projected, left, volume


def _sky_modes(
    angle_rad: Floats, *tables: Floats
) -> Iterator[tuple[float, Floats, list[Floats], list[Floats]]]:
    """Yield, for each spectrum of the sky, a handicap, its power in its own modes, and the tables.

    The tables come in those modes, and then as what differs between visits to one meridian, which
    holds no sky.
    """
    turns = angle_rad / (2 * np.pi)
    places, index, visits = np.unique(
        np.round(turns % 1, 10), return_inverse=True, return_counts=True
    )
    means = []
    for table in tables:
        means.append(np.zeros((places.size, table.shape[1])))
        np.add.at(means[-1], index, table / visits[index, None])
    rest = [table - mean[index] for table, mean in zip(tables, means, strict=True)]
    root = np.sqrt(visits)[:, None]
    m = np.arange(1, int(6 * _CUTOFFS[-1]))
    waves = np.exp(2j * np.pi * np.outer(places, m)).view(float)
    for cutoff in _CUTOFFS:
        tailed, sharp = (1 + (m / cutoff) ** 2) ** -1.5, np.exp(-((m / cutoff) ** 2) / 2)
        for handicap, taper in ((0.0, tailed), (_SHARP_HANDICAP * places.size, sharp)):
            amplitude = m ** (_RED_INDEX / 2) * taper
            amplitude = amplitude[amplitude > 1e-9].repeat(2)
            scaled = waves[:, : amplitude.size] * amplitude
            power, modes = np.linalg.eigh(scaled @ scaled.T * root * root.T)
            yield handicap, np.maximum(power, 0), [modes.T @ (mean * root) for mean in means], rest
