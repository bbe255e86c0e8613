"""Synthetic, Galaxy-like patterns. They are the same in every run, and are not real data.

A pattern is a disc and a bulge times a log-normal field. It is drawn on a grid that
resolves it, so a lower `lmax` gives the same sky with the higher multipoles left out.
"""

from functools import lru_cache
from typing import NamedTuple

import ducc0
import numpy as np

from pixiefw.api import (
    Complexes,
    Floats,
    Random,
    alm_indices,
    gaussian_alm,
    rotate_to_ecliptic,
)
from pixiefw.plugins.components.pixels import by_spin, lmax_of

LMAX = 383
_SCATTER_LMAX = 24
_FWHM_DEG = 0.8
_RINGS = 512
_LATITUDE = np.linspace(np.pi / 2, -np.pi / 2, _RINGS)[:, None]
_LONGITUDE = np.linspace(0, 2 * np.pi, 2 * _RINGS, endpoint=False)


class Disc(NamedTuple):
    """The shape of a Galactic component."""

    height_deg: float
    """Half width of the bright ridge."""
    ridge: float
    """Its peak, relative to the poles."""
    clumping: float
    """Rms of the logarithm of the random factor."""
    clouds: str
    """Components with the same name here share their clouds."""


def pattern_alm(pattern: Floats, lmax: int) -> Complexes:
    """Return the coefficients of (I) or (I, Q, U) on the grid, scaled to a mean I of 1."""
    top = min(lmax, LMAX)
    alm = _analysed(pattern, top)
    # Without this smoothing the band limit would ring, and make the pattern negative.
    ell = alm_indices(top)[0]
    alm *= np.exp(-ell * (ell + 1) * np.radians(_FWHM_DEG) ** 2 / (16 * np.log(2)))
    return alm * float(np.sqrt(4 * np.pi) / alm[0, 0].real)


def lognormal_alm(lmax: int, sigma: float, index: float, name: str) -> Complexes:
    """Return an isotropic pattern of mean 1 with C_ℓ ∝ ℓ^index."""
    return pattern_alm(np.exp(sigma * _field(name, index))[None], lmax)


def zodiacal_alm(lmax: int, contrast: float) -> Complexes:
    """Return a band along the ecliptic, `contrast` times as bright as the poles."""
    profile = 1 + (contrast - 1) * np.exp(-((np.sin(_LATITUDE) / 0.45) ** 2))
    return pattern_alm(np.broadcast_to(profile, (1, _RINGS, 2 * _RINGS)), min(lmax, 32))


@lru_cache(maxsize=16)
def galactic_alm(lmax: int, disc: Disc, polarization: float) -> Complexes:
    """Return a Galactic pattern of mean 1, with this fraction polarized away from the plane."""
    height = np.sin(np.radians(disc.height_deg))
    sine = np.sin(_LATITUDE)
    inner = np.exp(2.0 * (np.cos(_LONGITUDE) - 1))
    ridge = disc.ridge * (0.2 + 0.8 * inner) * np.exp(-((sine / height) ** 2) / 2)
    slab = 1 / np.hypot(sine, 3 * height)
    intensity = (slab + ridge) * np.exp(disc.clumping * _field(disc.clouds, -2.6))
    planes = [intensity]
    if polarization:
        # The field runs along the plane, so the light is polarized across it, with eddies.
        angle = 0.6 * _field("magnetic", -3.0) * (1 + abs(sine))
        polarized = polarization * intensity * slab / (slab + 0.7 * ridge)
        polarized *= np.tanh(3 * np.cos(_LATITUDE)) ** 2
        planes += [polarized * np.cos(2 * angle), polarized * np.sin(2 * angle)]
    alm = rotate_to_ecliptic(pattern_alm(np.array(planes), lmax), "galactic")
    alm.flags.writeable = False
    return alm


class Canvas:
    """A grid on which a Galactic pattern is multiplied by smooth functions of position."""

    def __init__(self, lmax: int, disc: Disc, polarization: float) -> None:
        self._lmax = min(lmax, LMAX)
        # A product with a field moves power down from multipoles above lmax, too.
        reach = self._lmax + 3 * _SCATTER_LMAX
        self._rings = reach + 2
        self._sky = self._drawn(galactic_alm(min(reach, LMAX), disc, polarization))

    def scatter(self, name: str) -> Floats:
        """Return a smooth Gaussian field, whose mean is exactly 0 and whose rms is exactly 1."""
        ell, m = alm_indices(_SCATTER_LMAX)
        alm = gaussian_alm(_SCATTER_LMAX, Random(0, "template").constant(name))
        alm *= np.where(ell > 0, (ell + 3.0) ** -1.3, 0.0)
        alm /= np.sqrt(np.where(m, 2, 1) @ abs(alm) ** 2 / (4 * np.pi))
        return np.asarray(self._drawn(alm[None])[0])

    def times(self, factor: Floats) -> Complexes:
        """Return the coefficients of the pattern times a factor on this grid."""
        return _analysed(self._sky * factor, self._lmax)

    def _drawn(self, alm: Complexes) -> Floats:
        grid = {"ntheta": self._rings, "nphi": 2 * self._rings, "geometry": "CC"}
        return np.concatenate(
            [
                ducc0.sht.synthesis_2d(alm=part, spin=spin, lmax=lmax_of(alm), **grid)
                for spin, part in by_spin(alm)
            ]
        )


def _analysed(pattern: Floats, lmax: int) -> Complexes:
    grid = {"lmax": lmax, "geometry": "CC"}
    return np.concatenate(
        [ducc0.sht.analysis_2d(map=part, spin=spin, **grid) for spin, part in by_spin(pattern)]
    )


@lru_cache(maxsize=8)
def _field(name: str, index: float) -> Floats:
    """Return a Gaussian field of unit variance with C_ℓ ∝ ℓ^index above ℓ ≈ 10."""
    ell = np.arange(LMAX + 1)
    power = np.where(ell > 1, (ell + 10.0) ** index, 0.0)
    power /= np.sum((2 * ell + 1) * power) / (4 * np.pi)
    alm = gaussian_alm(LMAX, Random(0, "template").constant(name))
    alm *= np.sqrt(power)[alm_indices(LMAX)[0]]
    grid = {"ntheta": _RINGS, "nphi": 2 * _RINGS, "geometry": "CC"}
    return np.asarray(ducc0.sht.synthesis_2d(alm=alm[None], spin=0, lmax=LMAX, **grid)[0])
