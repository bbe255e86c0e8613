"""From HEALPix pixels in RING order to spherical harmonics, and back."""

import math
from typing import Any, Literal

import ducc0
import numpy as np
from numpy.typing import NDArray

from pixiefw.api import Complexes, Floats, Frame, alm_indices, to_ecliptic, truncate_alm

_MAX_UNSMOOTHING = 100.0


def nside_of(values: Floats) -> int:
    """Return the NSIDE of maps whose last axis is the pixel."""
    return math.isqrt(values.shape[-1] // 12)


def lmax_of(alm: Complexes) -> int:
    """Return the highest multipole of coefficients whose last axis is (ℓ, m)."""
    return math.isqrt(2 * alm.shape[-1]) - 1


def by_spin(fields: NDArray[Any]) -> list[tuple[int, NDArray[Any]]]:
    """Return the intensity with its spin of 0 and, if it is there, the polarization with 2."""
    return [(spin, part) for spin, part in ((0, fields[:1]), (2, fields[1:])) if len(part)]


def filled(values: Floats, missing: Literal["zero", "mean"] | None, source: object) -> Floats:
    """Return I or (I, Q, U) with a value in each pixel that has no data."""
    if not (gaps := np.isnan(values)).any():
        return values
    has_no_intensity = len(values) == 3 and not values[0].any()
    if gaps[1 if has_no_intensity else 0].all():
        raise ValueError(f"{source}: no pixel holds data")
    if missing is None:
        raise ValueError(
            f"{source}: {gaps.any(axis=0).sum()} pixels hold no data; "
            'add missing = "zero" or "mean" to say what the sky is there'
        )
    level = np.nanmean(values[0]) if missing == "mean" else 0.0
    return np.where(gaps, np.array([[level], [0], [0]])[: len(values)], values)


def analyse(values: Floats, lmax: int, fwhm_deg: float = 0.0) -> Complexes:
    """Return T or (T, E, B) of I or (I, Q, U), with a Gaussian smoothing undone."""
    nside = nside_of(values)
    top = min(lmax, 3 * nside - 1)
    alm = np.concatenate([_fit(part, spin, top) for spin, part in by_spin(values)])
    ell = np.arange(top + 1)
    spin = np.array([[0], [2], [2]])[: len(values)]
    exponent = (ell * (ell + 1) - spin**2) * np.radians(fwhm_deg) ** 2 / (16 * np.log(2))
    top = int(ell[exponent[0] <= np.log(_MAX_UNSMOOTHING)][-1])
    boost: Floats = np.exp(exponent[:, alm_indices(top)[0]])
    return truncate_alm(alm, top) * boost


def synthesize(alm: Complexes, nside: int) -> Floats:
    """Return I or (I, Q, U) at the centres of the pixels."""
    grid = ducc0.healpix.Healpix_Base(nside, "RING").sht_info() | {"lmax": lmax_of(alm)}
    return np.concatenate([ducc0.sht.synthesis(alm=a, spin=s, **grid) for s, a in by_spin(alm)])


def looked_up(values: Floats, frame: Frame, nside: int, new_frame: Frame) -> Floats:
    """Return a scalar map on another grid: each new pixel takes the value at its centre."""
    if (nside_of(values), frame) == (nside, new_frame):
        return values
    centres = ducc0.healpix.Healpix_Base(nside, "RING").pix2vec(np.arange(12 * nside**2))
    centres = centres @ (to_ecliptic(new_frame).T @ to_ecliptic(frame))
    return np.asarray(values[ducc0.healpix.Healpix_Base(nside_of(values), "RING").vec2pix(centres)])


def _fit(values: Floats, spin: int, lmax: int) -> Complexes:
    """Return the coefficients of I, or of Q and U."""
    nside = nside_of(values)
    grid = ducc0.healpix.Healpix_Base(nside, "RING").sht_info() | {"spin": spin}
    sure = min(lmax, 2 * nside)
    alm = np.zeros((len(values), alm_indices(lmax)[0].size), complex)
    if not values.any():
        return alm
    solved = ducc0.sht.pseudo_analysis(map=values, lmax=sure, maxiter=50, epsilon=1e-11, **grid)
    alm[:, alm_indices(lmax)[0] <= sure] = solved[0]
    # Above 2·NSIDE the pixels barely fix some modes, which least squares would blow up.
    for _ in range(4 if lmax > sure else 0):
        left = (values - ducc0.sht.synthesis(alm=alm, lmax=lmax, **grid)) * np.pi / (3 * nside**2)
        alm += ducc0.sht.adjoint_synthesis(map=left, lmax=lmax, **grid)
    return alm
