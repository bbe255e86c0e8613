"""Beams as sets of weighted rays, and their harmonic coefficients.

Angles (x, y) are measured from the spin axis along the instrument's axes. A beam is
co-polar: every ray passes the polarization that the spin axis does, carried along the
great circle between them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import ClassVar, Literal, NamedTuple

import ducc0
import numpy as np
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from pixiefw.core.base.arrays import Complexes, Floats, Ints, frozen


@dataclass(frozen=True, eq=False)
class Rays:
    """Directions and weights. Build them once with `Setup.once`, so that convolutions are reused.

    Parameters
    ----------
    x_rad, y_rad
        The angle of each ray from the spin axis, along the instrument's axes. Shape (ray,).
    weight
        The power in each ray. Shape (ray,).

    Examples
    --------
    >>> pencil = Rays(np.zeros(1), np.zeros(1), np.ones(1))
    """

    x_rad: Floats
    y_rad: Floats
    weight: Floats


@dataclass(frozen=True, eq=False)
class Weighting:
    """Any weighted sum of the sky over rays, for `Sky.view`. The weights need not add up to one.

    Parameters
    ----------
    rays
        Where the sky is read, and with what weights.
    stokes
        What is summed, on the instrument's axes. A `View` holds Q or U as its `q`.
    tolerance
        Harmonics and multipoles under this share of the result's rms are left out.

    Examples
    --------
    >>> two_rays = Rays(np.array([-1e-3, 1e-3]), np.zeros(2), np.array([-500.0, 500.0]))
    >>> slope_along_x = Weighting(two_rays, "I")
    """

    rays: Rays
    stokes: Literal["I", "Q", "U"]
    tolerance: float = 1e-9

    @property
    def total(self) -> float:
        """The response to a uniform, unpolarized sky."""
        return float(self.rays.weight.sum()) if self.stokes == "I" else 0.0

    def harmonics(self, lmax: int) -> Complexes:
        """Return b_ℓk as (T, E, B) × k × ℓ."""
        found = _analyse(self.rays, lmax)
        if self.stokes == "U":
            return reading_u(found)
        found[slice(1, 3) if self.stokes == "I" else 0] = 0
        return found


class Polarizer(NamedTuple):
    """How a beam or a detector departs from the polarization that it should accept.

    In place of Q it reads (1 − 2 · cross_polar)(Q cos 2ψ + U sin 2ψ).

    Parameters
    ----------
    angle_rad
        The angle ψ by which it is turned, from the instrument's x axis towards y.
    cross_polar
        The share of its response that is to the other polarization.

    Examples
    --------
    >>> Polarizer(cross_polar=0.25).response
    (0.5+0j)
    """

    angle_rad: float = 0.0
    cross_polar: float = 0.0

    @property
    def response(self) -> complex:
        """The weight of Q, plus i times the weight of U."""
        return complex((1 - 2 * self.cross_polar) * np.exp(2j * self.angle_rad))


class Lobe(NamedTuple):
    """A Gaussian lobe that takes a fraction of a beam's power.

    Parameters
    ----------
    x_rad, y_rad
        Its centre: the angle from the spin axis, times the cosine and the sine of the azimuth.
    fwhm_rad
        Its full width at half maximum.
    fraction
        Its share of the beam's power.

    Examples
    --------
    >>> beam = Beam(0.02, lobes=(Lobe(np.radians(20), 0.0, np.radians(15), 1e-4),))
    """

    x_rad: float
    y_rad: float
    fwhm_rad: float
    fraction: float


@dataclass(frozen=True)
class Beam:
    """What one polarization of one port sees. Change it with `dataclasses.replace`.

    The main lobe is stretched, offset and then blurred, so effects that set different fields
    commute. The whole beam always has unit power.

    Parameters
    ----------
    radius_rad
        The radius of the tophat that is the main lobe.
    pattern
        Rays that are the main lobe, in place of the tophat.
    ellipticity
        The logarithm of the axis ratio, along x and along the diagonal x = y.
    offset_rad
        The centre of the main lobe, along x and y.
    lobes
        Sidelobes, which take their power from the main lobe.
    polarizer
        The polarization angle and the cross-polar response of the whole beam.
    blur_fwhm_rad
        The width of a Gaussian with which the main lobe is convolved.
    chromatic
        Functions of a beam and a frequency in GHz, each of which returns the beam at that
        frequency. They are applied in turn, and must be smooth in the frequency.

    Examples
    --------
    >>> from dataclasses import replace
    >>> def diffract(beam, ghz):
    ...     return replace(beam, blur_fwhm_rad=0.5 / ghz)
    >>> Beam(0.02, chromatic=(diffract,)).at(100.0).blur_fwhm_rad
    0.005
    """

    radius_rad: float
    pattern: Rays | None = None
    ellipticity: tuple[float, float] = (0.0, 0.0)
    offset_rad: tuple[float, float] = (0.0, 0.0)
    lobes: tuple[Lobe, ...] = ()
    polarizer: Polarizer = Polarizer()  # noqa: RUF009
    blur_fwhm_rad: float = 0.0
    # Convolutions are cached by a beam's value, and these may be new functions in every scan.
    chromatic: tuple[Callable[["Beam", float], "Beam"], ...] = field(default=(), compare=False)

    total: ClassVar[float] = 1.0
    tolerance: ClassVar[float] = 1e-9

    def at(self, frequency_ghz: float) -> "Beam":
        """Return the beam at one frequency."""
        beam = replace(self, chromatic=())
        for change in self.chromatic:
            beam = change(beam, frequency_ghz)
        return beam

    def main_lobe(self, lmax: int) -> Rays:
        """Return rays of unit total weight that integrate a sky up to `lmax` exactly, unblurred."""
        rays = self.pattern or _tophat(self.radius_rad, lmax)
        x, y = stretch(self) @ [rays.x_rad, rays.y_rad]
        x, y = to_angles(tilt(self) @ to_vectors(x, y))
        return Rays(x, y, rays.weight / rays.weight.sum())

    def harmonics(self, lmax: int) -> Complexes:
        """Return b_ℓk as (T, E, B) × k × ℓ; E and B are for the Q that the beam reads."""
        ell = np.arange(lmax + 1)
        sharp = Beam(self.radius_rad, self.pattern, self.ellipticity, self.offset_rad)
        main = _main_harmonics(sharp, lmax) * _gaussian(ell, self.blur_fwhm_rad)
        parts = [main * (1 - sum(lobe.fraction for lobe in self.lobes))]
        for lobe in self.lobes:
            blur = _gaussian(ell, lobe.fwhm_rad)
            top = max(min(2, lmax), int(ell[blur > 1e-12][-1]))
            ray = Rays(np.array([lobe.x_rad]), np.array([lobe.y_rad]), np.array([lobe.fraction]))
            parts.append(_analyse(ray, top) * blur[: top + 1])
        total = np.zeros((3, max(part.shape[1] for part in parts), lmax + 1), complex)
        for part in parts:
            total[:, : part.shape[1], : part.shape[2]] += part
        if self.polarizer != Polarizer():
            response = self.polarizer.response
            total[1:] = response.real * total[1:] + response.imag * reading_u(total)[1:]
        return total


def stretch(beam: Beam) -> Floats:
    """Return the matrix that makes a beam's main lobe elliptical. It keeps the area."""
    plus, cross = beam.ellipticity
    return np.asarray(expm(np.array([[plus, cross], [cross, -plus]]) / 2))


def tilt(beam: Beam) -> Floats:
    """Return the rotation from the spin axis to the centre of a beam's main lobe."""
    x, y = beam.offset_rad
    return np.asarray(Rotation.from_rotvec([-y, x, 0]).as_matrix())


def to_vectors(x_rad: Floats, y_rad: Floats) -> Floats:
    """Return the unit vectors at angles (x, y), with their components first."""
    angle = np.hypot(x_rad, y_rad)
    sinc = np.sinc(angle / np.pi)
    return np.array([x_rad * sinc, y_rad * sinc, np.cos(angle)])


def to_angles(vectors: Floats) -> Floats:
    """Return the angles (x, y) of unit vectors whose components are first."""
    x, y, z = vectors
    return np.asarray([x, y] / np.sinc(np.arctan2(np.hypot(x, y), z) / np.pi))


def reading_u(harmonics: Complexes) -> Complexes:
    """Return the harmonics that read U where these read Q, and that read no intensity."""
    t, e, b = harmonics
    return np.array([0 * t, -b, e])


def _gaussian(ell: Ints, fwhm_rad: float) -> Floats:
    return np.asarray(np.exp(-ell * (ell + 1) * fwhm_rad**2 / (16 * np.log(2))))


@lru_cache(maxsize=8)
def _main_harmonics(beam: Beam, lmax: int) -> Complexes:
    return frozen(_analyse(beam.main_lobe(lmax), lmax))


def _highest_order(argument: float) -> int:
    """Return the order above which Bessel functions of this argument are negligible."""
    return int(argument + 6 * argument ** (1 / 3) + 10)


def _tophat(radius_rad: float, lmax: int) -> Rays:
    order = _highest_order(1.3 * lmax * radius_rad)
    nodes, weights = np.polynomial.legendre.leggauss(order // 2)
    angle = 2 * np.arcsin(np.sqrt((nodes + 1) / 2) * np.sin(radius_rad / 2))
    spots = np.outer(angle, np.exp(1j * np.pi * np.arange(2 * order) / order)).ravel()
    return Rays(spots.real, spots.imag, np.repeat(weights, 2 * order))


def _analyse(rays: Rays, lmax: int) -> Complexes:
    angle = np.hypot(rays.x_rad, rays.y_rad)
    azimuth = np.arctan2(rays.y_rad, rays.x_rad)
    kmax = min(lmax, _highest_order(lmax * np.sin(min(angle.max(), np.pi / 2))) + 2)
    geometry = {
        "theta": angle,
        "phi0": azimuth,
        "nphi": np.ones(angle.size, np.uint64),
        "ringstart": np.arange(angle.size, dtype=np.uint64),
        "lmax": lmax,
        "mmax": kmax,
        "mstart": np.arange(kmax + 1, dtype=np.uint64) * np.uint64(lmax + 1),
    }
    out = np.zeros((3, (kmax + 1) * (lmax + 1)), complex)
    ducc0.sht.adjoint_synthesis(map=rays.weight[None], spin=0, alm=out[:1], **geometry)
    if lmax >= 2:
        copolar = rays.weight * np.array([np.cos(2 * azimuth), -np.sin(2 * azimuth)])
        ducc0.sht.adjoint_synthesis(map=copolar, spin=2, alm=out[1:], **geometry)
    return out.reshape(3, kmax + 1, lmax + 1)
