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
    contrast: Floats
    """The mean square slope of the pixels' interferograms, over that of the region's."""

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
        steepness = cube.channels.frequency_ghz**2
        parts, power = [], np.zeros(cube.time_s.size)
        for block in blocks:
            values = cube.read("I", block)
            parts.append(mean @ values.T)
            power += np.einsum("c,cp,cp->p", steepness[block], values, values)
        spectra = np.hstack(parts)
        contrast = mean @ power / np.maximum(spectra**2 @ steepness[band], 1e-300)
        return cls(spectra, time_s, mean[:, seen] @ vectors, labels % 2 == 1, contrast)

    @property
    def shares(self) -> Floats:
        """The weight of each region in the mean spectrum."""
        return np.asarray(self.kept * self.time_s / self.time_s[self.kept].sum())

    def anisotropy_variance(self, shares: Floats, map_k: Floats, noise_k2: Floats) -> float:
        """Return the variance that the CMB's anisotropy gives a weighted sum of temperatures.

        The dipole is fitted to the map. The rest is taken to have C_ℓ ∝ 1/ℓ(ℓ + 1), at the level
        that the map shows above its noise, whose variance in each region is `noise_k2`.
        """
        root = np.sqrt(self.time_s)
        smooth = np.column_stack([np.ones(root.size), self.directions])
        fitted = np.linalg.lstsq(smooth * root[:, None], map_k * root, rcond=1e-6)[0]
        excess = self.time_s @ ((map_k - smooth @ fitted) ** 2 - noise_k2)
        ell = np.arange(2, 2 * _NSIDE + 1)
        power = np.concatenate([[0, 0], (2 * ell + 1) / (ell * (ell + 1))])
        unit = self.directions / np.linalg.norm(self.directions, axis=1, keepdims=True)
        correlation = legval(unit @ unit.T, power / power.sum())
        variance_k2 = max(excess, 0) / self.time_s.sum()
        dipole_k = shares @ self.directions @ fitted[1:]
        return float(variance_k2 * (shares @ correlation @ shares) + dipole_k**2)
