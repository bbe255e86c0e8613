"""The foregrounds' spectra, learned from how the sky varies.

A distortion is the same in every region, and the Galaxy is not. So the differences between
regions hold the Galaxy's spectra and no distortion, whatever those spectra are.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from pixiefw.core.base.arrays import Floats
from pixiefw.estimation.noise import Noise
from pixiefw.estimation.regions import Regions

_PRECISION = 1e-9
_BRIGHTEST = 48
"""The number of regions in which faint components are sought."""
_ABOVE_NOISE = 2.0
"""How far a singular value must exceed the largest one of pure noise, which scatters by 0.5."""
_AS_IF_FREE = 10.0
"""A prior that allows this many times the noise hardly limits its template."""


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
    spare: int
    """How many more components the regions could have shown."""
    whiten: Floats
    """The whitening matrix of the noise in `spectra`."""
    plausible: Floats
    """Orthonormal columns that span the whitened spectra of ordinary foregrounds."""

    @classmethod
    def of(
        cls, regions: Regions, noise: Noise, ridge: float, cmb: Floats, examples: Floats
    ) -> "Variation":
        """Find the components.

        `cmb` is ∂B/∂T, and `examples` holds (spectrum, channel) foregrounds of every ordinary kind.
        """
        time_s, whiten = noise.separated(ridge)
        root, total_s = np.sqrt(time_s), time_s.sum()
        plausible = _span(examples @ whiten.T)
        # Step 1: give every entry unit noise. Take out the CMB's anisotropy by its spectrum. A
        # pattern must hold no monopole, and no dipole, which would dominate the error of ΔT.
        rows = root[:, None] * ((regions.spectra - regions.shares @ regions.spectra) @ whiten.T)
        colour = _span((whiten @ cmb)[None])
        rows -= rows @ colour @ colour.T
        smooth = linalg.orth(np.column_stack([root, root[:, None] * regions.directions]), 1e-6)
        # Step 2: find the components in all regions and channels.
        left, size, right = _significant(rows - smooth @ (smooth.T @ rows))
        left -= smooth @ (smooth.T @ left)  # what rounding left of the monopole
        # Step 3: look again in the brightest regions and the plausible spectra. With so few
        # dimensions, the noise hides only components that are several times fainter.
        brightest = np.argsort(-np.linalg.norm(rows, axis=1))[:_BRIGHTEST]
        places = _beyond(np.eye(root.size)[:, brightest], np.hstack([smooth, left]))
        shapes = _beyond(plausible, np.hstack([colour, right]))
        faint = _significant(places.T @ rows @ shapes)
        left, right = np.hstack([left, places @ faint[0]]), np.hstack([right, shapes @ faint[2]])
        size = np.concatenate([size, faint[1]])
        # Step 4: compare the power of each within the mask with that on the whole sky.
        kept, kept_s = regions.kept, regions.time_s[regions.kept]
        inside = rows[kept] @ right * np.sqrt(kept_s / time_s[kept])[:, None]
        weights = right.T @ whiten
        # The ridge counts as noise here, as it does in the search.
        variance = noise.variance(weights)[kept] * kept_s[:, None]
        variance += ridge * weights**2 @ np.diag(noise.white)
        spreads = _spreads(inside, variance, size**2 * kept_s.sum() / total_s)
        patterns = left.T * root / np.sqrt(total_s)
        spare = root.size - smooth.shape[1] - size.size
        whiten = whiten * np.sqrt(total_s)
        return cls(patterns, patterns @ regions.spectra, spreads, spare, whiten, plausible)

    def denoising(self, fitted: Floats, widths: Floats) -> Floats:
        """Return a (channel, channel) projection that takes most of the noise out of `spectra`.

        Where a template holds only noise, the fit pulls its coefficient towards 0, as an unstated
        prior would. Noise has no such effect along the (template, channel) spectra that are
        `fitted` beside these, as far as the `widths` of their priors leave them free. The
        projection keeps those directions, and any other in which these are above the noise.
        """
        white = self.spectra @ self.whiten.T
        others, free = fitted @ self.whiten.T, np.isinf(widths)
        known = _span(others[free])
        limited = others[~free] * widths[~free, None]
        _, size, right = np.linalg.svd(limited - limited @ known @ known.T, full_matrices=False)
        known = np.hstack([known, right[size > _AS_IF_FREE].T])
        # Dust is 1e8 times the noise, so even a slight part of a plausible spectrum counts.
        searched = np.linalg.qr(np.hstack([known, _beyond(self.plausible, known, _PRECISION)]))[0]
        known, smooth = np.hsplit(searched, [known.shape[1]])
        rough = white - white @ searched @ searched.T
        basis = np.hstack([known, smooth @ _significant(white @ smooth)[2], _significant(rough)[2]])
        return np.asarray(self._unwhiten @ basis @ (basis.T @ self.whiten))

    @cached_property
    def smoothing(self) -> Floats:
        """The (channel, channel) projection on the plausible spectra."""
        return np.asarray(self._unwhiten @ self.plausible @ (self.plausible.T @ self.whiten))

    def lost(self, projection: Floats) -> Floats:
        """Return the covariance of what `denoising` took from the foregrounds with the noise.

        A plausible shape that is just below the threshold would otherwise raise χ².
        """
        removed = (np.eye(len(projection)) - projection).T @ self.whiten.T @ self.plausible
        white = self.spreads[:, None] * self.spectra @ removed
        noise = np.sum(self.spreads**2) * np.sum((self._unwhiten.T @ removed) ** 2)
        if (power := np.sum(white**2)) <= noise:
            return np.zeros_like(projection)
        shapes = white @ self.plausible.T @ self._unwhiten.T
        return np.asarray(shapes.T @ shapes * (1 - noise / power))

    @cached_property
    def _unwhiten(self) -> Floats:
        return np.asarray(np.linalg.solve(self.whiten @ self.whiten.T, self.whiten).T, float)


def _significant(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the left vectors, singular values and right vectors that stand above unit noise.

    The singular values of an m × n matrix of such noise end at √m + √n.
    """
    left, size, right = np.linalg.svd(matrix, full_matrices=False)
    found = size > np.sqrt(matrix.shape).sum() + _ABOVE_NOISE
    return left[:, found], size[found], right[found].T


def _span(rows: Floats) -> Floats:
    """Return orthonormal columns that span the rows, whatever their sizes."""
    rows = rows[rows.any(axis=1)]
    return np.asarray(linalg.orth((rows / np.linalg.norm(rows, axis=1)[:, None]).T, _PRECISION))


def _beyond(candidates: Floats, known: Floats, least: float = 0.1) -> Floats:
    """Return orthonormal columns for what some orthonormal columns add to others."""
    for _ in range(2):  # the second round restores the digits that the first one loses
        candidates = candidates - known @ (known.T @ candidates)
    left, size, _ = np.linalg.svd(candidates, full_matrices=False)
    return np.asarray(left[:, size > least])


def _spreads(inside: Floats, variance: Floats, expected: Floats) -> Floats:
    """Return the rms of (region, component) amplitudes above their noise, over the expected one.

    Where the noise hides a component within the mask, it is taken to be like the stronger ones.
    """
    if not expected.size:
        return expected
    noise = variance.mean(axis=0) * (len(inside) - 1)
    measured = np.maximum(np.sum(inside**2, axis=0) - noise, 0) / expected
    error = np.sqrt(2 * np.sum(variance**2, axis=0)) / expected
    typical = max(np.median(measured[: expected.size // 2 + 1]), 1e-6)
    trust = typical**2 / (typical**2 + error**2)
    return np.asarray(np.sqrt(np.maximum(trust * measured + (1 - trust) * typical, 1e-6)))
