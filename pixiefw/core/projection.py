"""From points around a ring to HEALPix pixels.

A pixel gets the mean, over the strokes that fall in it, of the band-limited ring. Binning
only the ring's own points would err ten times more, because they miss the pixel centres.
"""

from functools import lru_cache
from typing import Any

import ducc0
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pixiefw.core.arrays import Floats, frozen
from pixiefw.core.jit import kernel
from pixiefw.core.mission import ScanPlan
from pixiefw.core.setup import Setup
from pixiefw.core.timeline import stroke_centres


class Projection:
    """The pixels that one scan crosses, and the sums over its strokes in each."""

    def __init__(self, setup: Setup, plan: ScanPlan, nside: int, weight: Floats) -> None:
        """`weight` has one value for each stroke."""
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

    def sum_strokes(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return the weighted sum in each pixel of values given as (stroke, column)."""
        return np.asarray(self._sum @ values)

    def sum_ring(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return the weighted sums, as (pixel, column), of values given as (point, column)."""
        return np.asarray(self._matrix(len(values)) @ values.view(float)).view(values.dtype)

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


@kernel
def _rotate(cosine: Floats, sine: Floats, angle: Floats) -> None:
    for pixel in range(angle.size):
        cos, sin = np.cos(angle[pixel]), np.sin(angle[pixel])
        first, second = cosine[pixel], sine[pixel]
        for i in range(first.size):
            first[i], second[i] = first[i] * cos - second[i] * sin, second[i] * cos + first[i] * sin
