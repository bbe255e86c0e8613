"""The sky in a few hundred regions, and what its variation says about the foregrounds.

A distortion is the same in every region, and the Galaxy is not. So the differences between
regions hold the Galaxy's spectra and no distortion, whatever those spectra are.
"""

from dataclasses import dataclass

import ducc0
import numpy as np
from numpy.polynomial.legendre import legval
from scipy import linalg, sparse

from pixiefw.core.base.arrays import Bools, Floats
from pixiefw.core.reduce.measured import Cube

_NSIDE = 8
_CHANNELS_AT_ONCE = 128
_PRECISION = 1e-9
_ABOVE_NOISE = 3.0
"""How far a singular value must exceed the largest one of pure noise, which scatters by 0.5."""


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


@dataclass(frozen=True, eq=False)
class Variation:
    """The principal components of the regions' spectra that stand above the noise.

    They are measured on the whole sky, since the Galactic plane shows them best.
    """

    patterns: Floats
    """(component, region) weights, which add up to 0."""
    spectra: Floats
    """(component, channel) the weighted sums of the regions: each component's rms on the sky."""
    spreads: Floats
    """(component,) its rms within the mask, as a share of that on the whole sky."""
    filter: Floats
    """(channel, channel) the projection that took most of the noise out of `spectra`."""
    spare: int
    """How many more components the regions could have shown."""

    @classmethod
    def of(cls, regions: Regions, whiten: Floats, cmb: Floats, plausible: Floats) -> "Variation":
        """Find the components.

        `whiten` is for the noise of one second, `cmb` is ∂B/∂T, and `plausible` holds
        (spectrum, channel) examples of foregrounds.
        """
        root, total_s = np.sqrt(regions.time_s), regions.time_s.sum()
        # Step 1: give every entry unit noise, and remove the CMB's anisotropy by its spectrum.
        no_cmb = linalg.null_space((whiten @ cmb)[None]).T @ whiten
        rows = root[:, None] * ((regions.spectra - regions.shares @ regions.spectra) @ no_cmb.T)
        # Step 2: a pattern must hold no monopole, and no dipole, which would dominate ΔT.
        smooth = np.column_stack([root, root[:, None] * regions.directions])
        smooth = linalg.orth(smooth, rcond=1e-6)
        left, size, right = np.linalg.svd(rows - smooth @ (smooth.T @ rows), full_matrices=False)
        # Step 3: the singular values of an m × n matrix of unit noise end at √m + √n.
        found = size > np.sqrt(rows.shape).sum() + _ABOVE_NOISE
        left, size, right = left[:, found], size[found], right[found]
        left -= smooth @ (smooth.T @ left)  # what rounding left of the monopole
        patterns = left.T * root / np.sqrt(total_s)
        # Step 4: the power of each component within the mask, minus that of the noise. Where it
        # is lost in the noise, the component is taken to follow the brightest one.
        inside = rows[regions.kept] @ right.T
        power = np.sum(inside**2, axis=0) - (len(inside) - 1)
        shares = power / size**2 * total_s / regions.time_s[regions.kept].sum()
        spreads = np.sqrt(np.maximum(shares, np.maximum(shares[:1], 1e-6)))
        spare = root.size - smooth.shape[1] - size.size
        spectra = patterns @ regions.spectra
        keep = _denoising(spectra, whiten * np.sqrt(total_s), plausible)
        return cls(patterns, spectra @ keep.T, spreads, keep, spare)


def _denoising(spectra: Floats, whiten: Floats, plausible: Floats) -> Floats:
    """Return the projection onto the plausible spectra, and all else in these that is not noise.

    Noise in a template pulls its coefficient towards 0, as a prior would, and the more so the
    more channels it has. About 30 combinations of channels hold all that is smooth.
    """
    examples = plausible @ whiten.T
    examples = examples[examples.any(axis=1)]
    smooth = linalg.orth((examples / np.linalg.norm(examples, axis=1)[:, None]).T, _PRECISION)
    rough = linalg.null_space(smooth.T)
    rest = spectra @ whiten.T @ rough
    _, size, right = np.linalg.svd(rest, full_matrices=False)
    basis = np.hstack([smooth, rough @ right[size > np.sqrt(rest.shape).sum() + _ABOVE_NOISE].T])
    return np.asarray(linalg.pinv(whiten) @ basis @ basis.T @ whiten)
