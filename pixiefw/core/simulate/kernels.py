"""What the sky is convolved with when a beam reads U, wobbles, or changes with frequency."""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from pixiefw.core.base.arrays import Complexes, Floats
from pixiefw.core.base.spectrum import Curve
from pixiefw.core.design.beam import Beam, reading_u
from pixiefw.core.design.instrument import Passband
from pixiefw.core.simulate.sky import Kernel

_CHROMATIC_ERROR = 2e-3
"""The share of a beam's change with frequency that its expansion may miss."""
_ANCHORS = 49
_ROUGHEST = 0.05
_ROUNDING = 1e-13


@dataclass(frozen=True)
class ReadingU:
    """Reads U where another kernel reads Q."""

    kernel: Kernel
    total: ClassVar[float] = 0.0

    @property
    def tolerance(self) -> float:
        """That of the other kernel."""
        return self.kernel.tolerance

    def harmonics(self, lmax: int) -> Complexes:
        """Return b_ℓk as (T, E, B) × k × ℓ."""
        return reading_u(self.kernel.harmonics(lmax))


@dataclass(frozen=True)
class Derivative:
    """The coefficient of xᵃ yᵇ rollᶜ in the Taylor series of a beam that is turned.

    A turn multiplies the harmonics of each ℓ by exp(x Gx + y Gy + roll Gz), where the G are the
    generators of rotations. So the coefficient T for the powers p, of degree n, follows from
    those of one degree lower: T(p) = Σᵢ Gᵢ T(p − 1ᵢ) / n.
    """

    beam: Beam
    powers: tuple[int, ...]
    total: ClassVar[float] = 0.0
    tolerance: ClassVar[float] = 1e-5

    def harmonics(self, lmax: int) -> Complexes:
        """Return b_ℓk as (T, E, B) × k × ℓ."""
        plain = self.beam.harmonics(lmax)
        # A round beam has no derivative in the roll; its rounding errors must not become one.
        plain = np.where(abs(plain) > _ROUNDING * abs(plain).max(), plain, 0)
        plain = np.pad(plain, ((0, 0), (0, sum(self.powers)), (0, 0)))

        def coefficient(powers: NDArray[Any]) -> Complexes:
            if not powers.any():
                return plain
            lower = powers - np.eye(3, dtype=int)
            steps = [_generator(i, coefficient(lower[i])) for i in np.flatnonzero(powers).tolist()]
            return np.asarray(np.sum(steps, axis=0) / powers.sum())

        return coefficient(np.array(self.powers))[:, : lmax + 1]


def _generator(axis: int, harmonics: Complexes) -> Complexes:
    """Return the change of b_ℓk for one radian along x, along y, or of roll."""
    k, ell = np.ogrid[: harmonics.shape[1], : harmonics.shape[2]]
    if axis == 2:
        return np.asarray(-1j * k * harmonics)
    # The beam is real, so its harmonic k = −1 is minus the conjugate of k = 1.
    below = np.concatenate([-harmonics[:, 1:2].conj(), harmonics[:, :-1]], axis=1)
    above = np.concatenate([harmonics[:, 1:], 0 * harmonics[:, :1]], axis=1)
    raised = np.sqrt(np.maximum((ell - k + 1) * (ell + k), 0)) * below
    lowered = np.sqrt(np.maximum((ell - k) * (ell + k + 1), 0)) * above
    return np.asarray(0.5j * (raised + lowered) if axis else (lowered - raised) / 2)


@dataclass(frozen=True, eq=False)
class _Mode:
    values: Complexes
    total: ClassVar[float] = 0.0
    tolerance: ClassVar[float] = _CHROMATIC_ERROR / 2

    def harmonics(self, lmax: int) -> Complexes:
        return self.values


def anchors_ghz(passband: Passband) -> Floats:
    """Return the frequencies at which a chromatic beam is evaluated."""
    return np.geomspace(0.7 * passband.low_ghz, passband.high_ghz, _ANCHORS)


def family(beam: Beam, passband: Passband) -> tuple[Beam, ...]:
    """Return a beam at each of the `anchors_ghz`, or nothing if it does not change."""
    beams = tuple(map(beam.at, anchors_ghz(passband).tolist())) if beam.chromatic else ()
    return beams if any(other != beam for other in beams) else ()


@lru_cache(maxsize=16)
def chromatic_modes(
    beam: Beam, beams: tuple[Beam, ...], passband: Passband, lmax: int
) -> list[tuple[Curve, Kernel]]:
    """Return curves and kernels whose products add up to a `family` minus its plain beam."""
    each = [one.harmonics(lmax) for one in (beam, *beams)]
    height = max(one.shape[1] for one in each)
    plain, *others = (np.pad(one, ((0, 0), (0, height - one.shape[1]), (0, 0))) for one in each)
    changes = np.array(others) - plain
    changes[abs(changes) < _ROUNDING * abs(plain).max()] = 0
    # The sky's power falls steeply with ℓ, so the small change at low ℓ needs the same accuracy.
    scale = abs(changes).max(axis=(0, 1, 2))
    rows = (changes / np.where(scale, scale, 1)).reshape(len(beams), -1).view(float)
    return [
        (curve, _Mode(row.view(complex).reshape(plain.shape) * scale))
        for curve, row in separate(rows, passband)
    ]


def separate(rows: Floats, passband: Passband, typical: float = 0.0) -> list[tuple[Curve, Floats]]:
    """Return a few curves, each with a pattern, whose products add up to the rows.

    There is one row for each of the `anchors_ghz`. This is a singular value decomposition in
    which every frequency has the same weight, with a spline in ln ν through the anchors.
    The spline's error is judged against the largest row, or the `typical` norm if that is more.
    """
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    if not norms.any():
        return []
    unit = rows / np.maximum(norms, _ROUNDING * norms.max())
    variances, vectors = np.linalg.eigh(unit @ unit.T)
    kept = variances > _CHROMATIC_ERROR**2
    vectors, sizes = vectors[:, kept], np.sqrt(variances[kept])
    log_ghz, curves = np.log(anchors_ghz(passband)), vectors * norms
    coarse = CubicSpline(log_ghz[::2], curves[::2])(log_ghz)
    if abs((coarse - curves) * sizes).max() > _ROUGHEST * max(norms.max(), typical):
        raise ValueError(
            "a beam changes too sharply with frequency; it must be smooth over steps of "
            f"{np.expm1(log_ghz[2] - log_ghz[0]):.0%} in frequency"
        )
    splines = (CubicSpline(log_ghz, curve) for curve in curves.T)
    return [(partial(_curve, s), row) for s, row in zip(splines, vectors.T @ unit, strict=True)]


def _curve(spline: CubicSpline, ghz: Floats) -> Floats:
    return np.asarray(spline(np.clip(np.log(ghz), spline.x[0], spline.x[-1])))
