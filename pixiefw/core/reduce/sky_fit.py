"""Linear fits to mean spectra of scans or half scans, with the sky as a nuisance.

Scans run along meridians, so their mean sky is a function of longitude alone.
That function is taken as a Gaussian process with a red spectrum. Its strength and its
cut-off are found in each channel by restricted maximum likelihood, and its uncertainty
goes into the errors.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pixiefw.core.base.arrays import Floats

_CUTOFFS = 2.0 ** np.arange(1, 11)
_STRENGTHS = np.r_[0, 10.0 ** np.arange(-1, 14.1, 0.5)]
_RED_INDEX = -2.5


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
    for power, (x, y), (x_rest, y_rest) in _sky_modes(angle_rad, design, spectra):
        sums = (x_rest.T @ x_rest, x_rest.T @ y_rest, np.square(y_rest).sum(axis=0))
        squares = np.square(y)
        for strength in _STRENGTHS:
            weight = 1 / (1 + strength * power)
            weighted = x.T * weight
            spread, axes = np.linalg.eigh(sums[0] + weighted @ x)
            if spread[0] <= 1e-14 * spread[-1]:
                continue
            inverse = axes / spread @ axes.T
            projected = sums[1] + weighted @ y
            found = inverse @ projected
            total = sums[2] + weight @ squares
            left = np.maximum(total - (found * projected).sum(axis=0), 1e-14 * total)
            noise = np.maximum(left / (rows - count), least)
            cost = (rows - count) * np.log(noise) + left / noise
            cost += np.log(spread).sum() - np.log(weight).sum()
            wins = cost < best
            best[wins], value[:, wins] = cost[wins], found[:, wins]
            covariance[wins] = inverse * noise[wins, None, None]
    error = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)).T
    parts = (start + value, error, np.sqrt(np.outer(plain, variance)))
    value, error, noise_error = (part / scale[:, None] for part in parts)
    return SkyFit(value, error, noise_error, covariance / np.outer(scale, scale))


def _sky_modes(
    angle_rad: Floats, *tables: Floats
) -> Iterator[tuple[Floats, list[Floats], list[Floats]]]:
    """Yield, for each cut-off, the sky's power in its own modes and the tables in them.

    Last comes what differs between visits to one meridian, which holds no sky.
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
    for cutoff in _CUTOFFS:
        m = np.arange(1, int(6 * cutoff))
        amplitude = m ** (_RED_INDEX / 2) * np.exp(-((m / cutoff) ** 2) / 2)
        angle = 2 * np.pi * np.outer(places, m)
        waves = np.hstack([np.cos(angle) * amplitude, np.sin(angle) * amplitude]) * root
        power, modes = np.linalg.eigh(waves @ waves.T)
        yield np.maximum(power, 0), [modes.T @ (mean * root) for mean in means], rest
