"""The sky in a few hundred regions, whose spectra are all that a fit of the monopole needs."""

from dataclasses import dataclass

import ducc0
import numpy as np
from numpy.polynomial.legendre import legval
from scipy import sparse

from pixiefw.core.base.arrays import Bools, Floats
from pixiefw.core.reduce.measured import Cube

_NSIDE = 8
_CHANNELS_AT_ONCE = 128


@dataclass(frozen=True, eq=False)
class Regions:
    """Large pixels, cut in two where the edge of the mask crosses them. Only seen ones are kept."""

    spectra: Floats
    """(region, channel) means of I, weighted by time."""
    time_s: Floats
    directions: Floats
    """(region, 3) means of the unit vector."""
    kept: Bools
    """True for the regions that the mask keeps."""

    @classmethod
    def of(cls, cube: Cube, band: slice, kept: Bools) -> "Regions":
        """Return the regions of a cube, given the pixels that the mask keeps."""
        seen = np.flatnonzero(cube.time_s > 0)
        vectors = ducc0.healpix.Healpix_Base(cube.nside, "RING").pix2vec(seen)
        large = ducc0.healpix.Healpix_Base(min(cube.nside, _NSIDE), "RING").vec2pix(vectors)
        labels, region = np.unique(2 * large + kept[seen], return_inverse=True)
        time_s = np.bincount(region, cube.time_s[seen]).astype(float)
        shares = cube.time_s[seen] / time_s[region]
        mean = sparse.csr_array((shares, (region, seen)), (labels.size, cube.time_s.size))
        starts = range(band.start, band.stop, _CHANNELS_AT_ONCE)
        blocks = (slice(start, min(start + _CHANNELS_AT_ONCE, band.stop)) for start in starts)
        spectra = np.hstack([mean @ cube.read("I", block).T for block in blocks])
        return cls(spectra, time_s, mean[:, seen] @ vectors, labels % 2 == 1)

    @property
    def shares(self) -> Floats:
        """The weight of each region in the mean spectrum."""
        return np.asarray(self.kept * self.time_s / self.time_s[self.kept].sum())

    def effective_s(self, shares: Floats) -> float:
        """Return the time in which one measurement would reach the noise of a sum of regions."""
        return float(1 / np.sum(shares**2 / self.time_s))

    def anisotropy_variance(self, shares: Floats, map_k: Floats, noise_k2_s: float) -> float:
        """Return the variance that the CMB's anisotropy gives a weighted sum of temperatures.

        The dipole is fitted to the map. The rest is taken to have C_ℓ ∝ 1/ℓ(ℓ + 1), at the level
        that the map shows above its noise, whose variance in one second is `noise_k2_s`.
        """
        root = np.sqrt(self.time_s)
        smooth = np.column_stack([np.ones(root.size), self.directions])
        fitted = np.linalg.lstsq(smooth * root[:, None], map_k * root, rcond=1e-6)[0]
        excess = np.sum(self.time_s * (map_k - smooth @ fitted) ** 2) - root.size * noise_k2_s
        ell = np.arange(2, 2 * _NSIDE + 1)
        power = np.concatenate([[0, 0], (2 * ell + 1) / (ell * (ell + 1))])
        unit = self.directions / np.linalg.norm(self.directions, axis=1, keepdims=True)
        correlation = legval(unit @ unit.T, power / power.sum())
        variance_k2 = max(excess, 0) / self.time_s.sum()
        dipole_k = shares @ self.directions @ fitted[1:]
        return float(variance_k2 * (shares @ correlation @ shares) + dipole_k**2)
