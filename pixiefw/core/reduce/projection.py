"""From points around a ring to HEALPix pixels.

A pixel gets the mean, over the strokes that fall in it, of the band-limited ring. Binning
only the ring's own points would err ten times more, because they miss the pixel centres.
"""

from functools import lru_cache
from typing import Any

import ducc0
import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from pixiefw.core.base.arrays import Complexes, Floats, Ints, frozen
from pixiefw.core.base.jit import kernel
from pixiefw.core.design.mission import ScanPlan
from pixiefw.core.design.setup import Setup
from pixiefw.core.design.timeline import stroke_centres

_FEW = 128
"""With fewer points, pixels or columns than this, a dense matrix is faster than an FFT."""
_WIDTH = 16
_BLOCK = 96
"""Columns transformed at a time, so that they stay in the cache."""


class Projection:
    """The pixels that one scan crosses, and the sums over its strokes in each.

    Parameters
    ----------
    setup, plan
        Those of the scan.
    nside
        The HEALPix resolution.
    weight
        One value for each stroke.

    Examples
    --------
    >>> ring = Ring(observe(tiny_config()))
    >>> projection = Projection(ring.setup, ring.plan, 2, ring.good.mean(axis=0))
    >>> int(projection.strokes.sum()) == ring.setup.mission.strokes_per_scan
    True
    """

    def __init__(self, setup: Setup, plan: ScanPlan, nside: int, weight: Floats) -> None:
        centres = stroke_centres(setup, plan)
        angles = np.hstack(centres.boresight_rad)
        grid = ducc0.healpix.Healpix_Base(nside, "RING")
        self.nside = nside
        self.pixels, row = np.unique(grid.ang2pix(angles), return_inverse=True)
        self._sum = sparse.csr_array((weight, (row, np.arange(row.size))))
        self.strokes: Floats = self._sum @ np.ones(row.size)
        """The summed weight in each pixel."""
        # Near the poles the meridians fan out within a pixel, so directions are carried
        # along the great circle to its centre.
        theta, phi = angles.T
        theta_0, phi_0 = grid.pix2ang(self.pixels)[row].T
        tangent = np.tan((phi - phi_0) / 2) * np.cos((theta + theta_0) / 2)
        self._turn_rad = 2 * np.arctan(tangent / np.cos((theta - theta_0) / 2))
        self._turn_rad += np.pi * (centres.ring_rad[:, 0] > np.pi)
        self._matrices: dict[int, Floats] = {}
        self._spreads: dict[int, sparse.csr_array] = {}

    def sum_strokes(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return the weighted sum in each pixel of values given as (stroke, column)."""
        return np.asarray(self._sum @ values)

    def sum_ring(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return the weighted sums, as (pixel, column), of values given as (point, column)."""
        columns, points = values.view(float), len(values)
        if min(points, self.pixels.size, columns[0].size) < _FEW or columns.shape[1] % 2:
            return np.asarray(self._matrix(points) @ columns).view(values.dtype)
        # The same sums, to rounding, as a non-uniform FFT makes them.
        spread, sharpen = _gridding(self._sum.shape[1], points)
        if points not in self._spreads:
            self._spreads[points] = self._sum @ spread
        matrix = self._spreads[points]
        sums = np.empty((self.pixels.size, columns.shape[1]))
        for start in range(0, columns.shape[1], _BLOCK):
            block = columns[:, start : start + _BLOCK].view(complex)
            fine = _pad(ducc0.fft.c2c(block, axes=(0,)), sharpen)
            ducc0.fft.c2c(fine, axes=(0,), forward=False, out=fine)
            _spread(sums, start, matrix.indptr, matrix.indices, matrix.data, fine.view(float))
        return sums.view(values.dtype)

    def variance(self, points: int) -> Floats:
        """Return the variance of `sum_ring` for independent points of unit variance."""
        return np.asarray(np.square(self._matrix(points)).sum(axis=1))

    def turn(self, m: int, cosine: NDArray[Any], sine: NDArray[Any]) -> None:
        """Refer the sums of spin moment m, in place, to each pixel's own θ̂ and φ̂."""
        angle = np.angle(self._sum @ np.exp(1j * m * self._turn_rad))
        _rotate(cosine.view(float), sine.view(float), angle)

    def _matrix(self, points: int) -> Floats:
        if points not in self._matrices:
            self._matrices[points] = self.sum_strokes(_interpolation(self._sum.shape[1], points))
        return self._matrices[points]


@lru_cache(maxsize=4)
def _interpolation(strokes: int, points: int) -> Floats:
    """Return the (stroke, point) matrix of Fourier interpolation without the Nyquist mode."""
    turns = np.subtract.outer(
        (np.arange(strokes) + 0.5) / strokes, (np.arange(points) + 0.5) / points
    )
    return frozen(np.sinc((points - 1) * turns) / np.sinc(turns) * (points - 1) / points)


@lru_cache(maxsize=4)
def _gridding(strokes: int, points: int) -> tuple[sparse.csr_array, Complexes]:
    """Return a Kaiser–Bessel kernel from twice the points to the strokes, and its inverse."""
    place = (np.arange(strokes) + 0.5) * (2 * points / strokes)
    near = np.floor(place).astype(int)[:, None] + np.arange(1 - _WIDTH // 2, 1 + _WIDTH // 2)
    beta = 0.75 * np.pi * _WIDTH
    weights = special.i0(beta * np.sqrt(1 - ((place[:, None] - near) * 2 / _WIDTH) ** 2))
    where = np.arange(strokes).repeat(_WIDTH), near.ravel() % (2 * points)
    modes = np.arange(points // 2)
    root = np.sqrt(beta**2 - (np.pi * _WIDTH * modes / (2 * points)) ** 2)
    inverse = root / (_WIDTH * points * np.sinh(root)) * np.exp(-1j * np.pi * modes / points)
    return sparse.csr_array((weights.ravel(), where), (strokes, 2 * points)), frozen(inverse)


@kernel
def _pad(modes: Complexes, factor: Complexes) -> Complexes:
    """Return twice as many modes: the lowest times their factor, and zeros."""
    out = np.zeros((2 * len(modes), modes.shape[1]), np.complex128)
    for mode in range(1 - factor.size, factor.size):
        scale = factor[mode] if mode >= 0 else factor[-mode].conjugate()
        source, target = modes[mode], out[mode]
        for i in range(source.size):
            target[i] = scale * source[i]
    return out


@kernel
def _spread(
    out: Floats, column: int, starts: Ints, rows: Ints, weights: Floats, values: Floats
) -> None:
    """Write a sparse matrix times `values` into `out`, from `column` on."""
    for pixel in range(len(out)):
        total = out[pixel, column : column + values.shape[1]]
        total[:] = 0.0
        for entry in range(starts[pixel], starts[pixel + 1]):
            weight, row = weights[entry], np.uint64(rows[entry])
            for i in range(total.size):
                total[i] += weight * values[row, i]


@kernel
def _rotate(cosine: Floats, sine: Floats, angle: Floats) -> None:
    for pixel in range(angle.size):
        cos, sin = np.cos(angle[pixel]), np.sin(angle[pixel])
        first, second = cosine[pixel], sine[pixel]
        for i in range(first.size):
            first[i], second[i] = first[i] * cos - second[i] * sin, second[i] * cos + first[i] * sin
