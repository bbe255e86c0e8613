"""Beams as sets of weighted rays, and their harmonic coefficients.

Angles (x, y) are measured from the spin axis along the instrument's axes. A beam is
co-polar: every ray passes the polarization that the spin axis does, carried along the
great circle between them.
"""

from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import ducc0
import numpy as np
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from pixiefw.core.base.arrays import Complexes, Floats


@dataclass(frozen=True, eq=False)
class Rays:
    """Directions and weights. Build once with `Setup.once`: convolutions are cached by identity."""

    x_rad: Floats
    y_rad: Floats
    weight: Floats


@dataclass(frozen=True, eq=False)
class Weighting:
    """Any weighted sum of the sky over rays, which need not add up to one."""

    rays: Rays
    stokes: Literal["I", "Q", "U"]
    """What is summed, on the instrument's axes. A view holds Q or U as its `q`."""
    tolerance: float = 1e-9
    """Harmonics and multipoles under this share of the result's rms are dropped."""

    @property
    def total(self) -> float:
        """The response to a uniform, unpolarized sky."""
        return float(self.rays.weight.sum()) if self.stokes == "I" else 0.0

    def harmonics(self, lmax: int) -> Complexes:
        """Return b_ℓk as (T, E, B) × k × ℓ."""
        t, e, b = _analyse(self.rays, lmax)
        parts = {"I": [t, 0 * e, 0 * b], "Q": [0 * t, e, b], "U": [0 * t, -b, e]}
        return np.array(parts[self.stokes])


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
    """A Gaussian lobe that takes a fraction of a beam's power."""

    x_rad: float
    y_rad: float
    fwhm_rad: float
    fraction: float


@dataclass(frozen=True)
class Beam:
    """What one polarization of one port sees. Change it with `dataclasses.replace`.

    The main lobe is stretched, then offset, so effects that set different fields commute.
    """

    radius_rad: float
    pattern: Rays | None = None
    """The main lobe, in place of the tophat of `radius_rad`."""
    ellipticity: tuple[float, float] = (0.0, 0.0)
    """Logarithm of the axis ratio, along x and along the diagonal."""
    offset_rad: tuple[float, float] = (0.0, 0.0)
    lobes: tuple[Lobe, ...] = ()

    total: ClassVar[float] = 1.0
    tolerance: ClassVar[float] = 1e-9

    def main_lobe(self, lmax: int) -> Rays:
        """Return rays of unit total weight that integrate a sky up to `lmax` exactly."""
        rays = self.pattern or _tophat(self.radius_rad, lmax)
        plus, cross = self.ellipticity
        x, y = expm(np.array([[plus, cross], [cross, -plus]]) / 2) @ [rays.x_rad, rays.y_rad]
        turn = Rotation.from_rotvec([-self.offset_rad[1], self.offset_rad[0], 0]).as_matrix()
        angle = np.hypot(x, y)
        sinc = np.sinc(angle / np.pi)
        x, y, z = turn @ [x * sinc, y * sinc, np.cos(angle)]
        sinc = np.sinc(np.arctan2(np.hypot(x, y), z) / np.pi)
        return Rays(x / sinc, y / sinc, rays.weight / rays.weight.sum())

    def harmonics(self, lmax: int) -> Complexes:
        """Return b_ℓk as (T, E, B) × k × ℓ; E and B are for the instrument's Q."""
        parts = [_analyse(self.main_lobe(lmax), lmax) * (1 - sum(s.fraction for s in self.lobes))]
        ell = np.arange(lmax + 1)
        for lobe in self.lobes:
            blur = np.exp(-ell * (ell + 1) * lobe.fwhm_rad**2 / (16 * np.log(2)))
            top = max(min(2, lmax), int(ell[blur > 1e-12][-1]))
            ray = Rays(np.array([lobe.x_rad]), np.array([lobe.y_rad]), np.array([lobe.fraction]))
            parts.append(_analyse(ray, top) * blur[: top + 1])
        total = np.zeros((3, max(part.shape[1] for part in parts), lmax + 1), complex)
        for part in parts:
            total[:, : part.shape[1], : part.shape[2]] += part
        return total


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
