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
    """Return the matrix that takes a vector's components in a frame to ecliptic ones.

    Parameters
    ----------
    frame
        ``"galactic"``, ``"equatorial"`` (J2000) or ``"ecliptic"``.

    Returns
    -------
    numpy.ndarray
        A rotation, as (3, 3).

    Examples
    --------
    The Galactic north pole is at this ecliptic latitude, in degrees:

    >>> x, y, z = to_ecliptic("galactic") @ [0, 0, 1]
    >>> print(f"{np.degrees(np.arcsin(z)):.2f}")
    29.81
    """
    return np.asarray(_TO_ECLIPTIC[frame].as_matrix())


def alm_lmax(alm: Complexes) -> int:
    """Return the band limit of coefficients that have every m."""
    lmax = round((np.sqrt(8 * alm.shape[-1] + 1) - 3) / 2)
    if (lmax + 1) * (lmax + 2) // 2 != alm.shape[-1]:
        raise ValueError(f"{alm.shape[-1]} coefficients is not a whole triangle of (ℓ, m)")
    return int(lmax)


def alm_indices(lmax: int) -> tuple[Ints, Ints]:
    """Return ℓ and m of each coefficient, in healpy's layout.

    Parameters
    ----------
    lmax
        The highest multipole.

    Returns
    -------
    ell, m
        Each has (lmax + 1)(lmax + 2)/2 values.

    Examples
    --------
    >>> alm_indices(2)
    (array([0, 1, 2, 1, 2, 2]), array([0, 0, 0, 1, 1, 2]))
    """
    m, ell = np.triu_indices(lmax + 1)
    return ell, m


def truncate_alm(alm: Complexes, lmax: int) -> Complexes:
    """Return the coefficients up to a multipole.

    Parameters
    ----------
    alm
        As (..., coefficient), in healpy's layout with every m.
    lmax
        The highest multipole to keep. If `alm` ends below it, all are kept.

    Returns
    -------
    numpy.ndarray
        The coefficients, in the same layout.

    Examples
    --------
    >>> truncate_alm(np.ones((3, 66), complex), 2).shape
    (3, 6)
    """
    return np.ascontiguousarray(alm[..., alm_indices(alm_lmax(alm))[0] <= lmax])


def rotate_to_ecliptic(alm: Complexes, frame: Frame) -> Complexes:
    """Return coefficients in the ecliptic frame. Q and U turn with it.

    Parameters
    ----------
    alm
        T, or (T, E, B) as (3, coefficient), in healpy's layout with every m.
    frame
        The frame that they are in: ``"galactic"``, ``"equatorial"`` or ``"ecliptic"``.

    Returns
    -------
    numpy.ndarray
        The coefficients, in the same shape.

    Examples
    --------
    A dipole along the Earth's axis is tilted by 23.44°, whose cosine is:

    >>> dipole = np.array([0, 1, 0], complex)
    >>> print(f"{rotate_to_ecliptic(dipole, 'equatorial')[1].real:.4f}")
    0.9175
    """
    if frame == "ecliptic":
        return alm
    (_, _, xz), (_, _, yz), (zx, zy, zz) = to_ecliptic(frame)
    angles = np.arctan2(zy, -zx), np.arccos(zz), np.arctan2(yz, xz)
    return np.asarray(ducc0.sht.rotate_alm(alm, alm_lmax(alm), *angles))


def gaussian_alm(lmax: int, rng: np.random.Generator) -> Complexes:
    """Draw the coefficients of a Gaussian field with C_ℓ = 1.

    Parameters
    ----------
    lmax
        The highest multipole. Raising it leaves the lower multipoles as they are.
    rng
        The generator, such as ``random.constant("T")``.

    Returns
    -------
    numpy.ndarray
        The coefficients, in healpy's layout.

    Examples
    --------
    >>> ell, _ = alm_indices(64)
    >>> alm = gaussian_alm(64, np.random.default_rng(1)) / (1 + ell)  # C_ℓ = 1/(1 + ℓ)²
    """
    ell, m = alm_indices(lmax)
    real, imag = rng.standard_normal((ell.size, 2))[ell * (ell + 1) // 2 + m].T
    return np.asarray(np.where(m == 0, real, (real + 1j * imag) / np.sqrt(2)))
