"""Spherical harmonic coefficients in healpy's layout, and changes of frame."""

from typing import Literal

import ducc0
import numpy as np
from scipy.spatial.transform import Rotation

from pixiefw.core.base.arrays import Complexes, Floats, Ints

Frame = Literal["ecliptic", "galactic", "equatorial"]

# J2000: the obliquity, and the IAU Galactic pole and longitude of the celestial pole.
_EQUATORIAL = Rotation.from_euler("x", -23.4392911, degrees=True)
_GALACTIC = Rotation.from_euler("zyz", [180 - 122.93192, 90 - 27.12825, 192.85948], degrees=True)
_TO_ECLIPTIC = {
    "ecliptic": Rotation.identity(),
    "equatorial": _EQUATORIAL,
    "galactic": _EQUATORIAL * _GALACTIC,
}


def to_ecliptic(frame: Frame) -> Floats:
    """Return the matrix that takes a vector's components in `frame` to ecliptic ones."""
    return np.asarray(_TO_ECLIPTIC[frame].as_matrix())


def alm_lmax(alm: Complexes) -> int:
    """Return the band limit of coefficients that have every m."""
    lmax = round((np.sqrt(8 * alm.shape[-1] + 1) - 3) / 2)
    if (lmax + 1) * (lmax + 2) // 2 != alm.shape[-1]:
        raise ValueError(f"{alm.shape[-1]} coefficients is not a whole triangle of (ℓ, m)")
    return int(lmax)


def alm_indices(lmax: int) -> tuple[Ints, Ints]:
    """Return ℓ and m of each coefficient."""
    m, ell = np.triu_indices(lmax + 1)
    return ell, m


def truncate_alm(alm: Complexes, lmax: int) -> Complexes:
    """Return the coefficients with ℓ ≤ `lmax`."""
    return np.ascontiguousarray(alm[..., alm_indices(alm_lmax(alm))[0] <= lmax])


def rotate_to_ecliptic(alm: Complexes, frame: Frame) -> Complexes:
    """Return T or (T, E, B) coefficients in the ecliptic frame; Q and U turn with it."""
    if frame == "ecliptic":
        return alm
    (_, _, xz), (_, _, yz), (zx, zy, zz) = to_ecliptic(frame)
    angles = np.arctan2(zy, -zx), np.arccos(zz), np.arctan2(yz, xz)
    return np.asarray(ducc0.sht.rotate_alm(alm, alm_lmax(alm), *angles))


def gaussian_alm(lmax: int, rng: np.random.Generator) -> Complexes:
    """Return coefficients with C_ℓ = 1. A higher `lmax` leaves the lower multipoles alone."""
    ell, m = alm_indices(lmax)
    real, imag = rng.standard_normal((ell.size, 2))[ell * (ell + 1) // 2 + m].T
    return np.asarray(np.where(m == 0, real, (real + 1j * imag) / np.sqrt(2)))
