"""Polarized power spectra of maps that cover only some rings (Hivon et al. 2002).

A pixel's weight is its strokes over those of an unthinned half orbit. The pseudo-spectra
of the weighted map are a known mixture of E and B, which is inverted in bands.
"""

from collections.abc import Sequence
from functools import cached_property

import ducc0
import numpy as np

from pixiefw.core.base.arrays import Bools, Complexes, Floats, Ints
from pixiefw.core.base.harmonics import alm_indices


class Bands:
    """Octaves of ℓ from 2 to `lmax`, and more above that to hold the rest of a map's power."""

    def __init__(self, nside: int, lmax: int) -> None:
        self.nside = nside
        self.top = round(np.sqrt(12) * nside) - 1
        """Up to here there are as many modes as pixels."""
        octaves = 2 ** np.arange(1, 12)
        shown = [*octaves[octaves <= 0.75 * (lmax + 1)], lmax + 1]
        beyond = octaves[(octaves >= 1.5 * shown[-1]) & (octaves <= 0.75 * self.top)]
        self.edges: Ints = np.array([*shown, *beyond, self.top + 1])
        self.shown = len(shown) - 1
        ell = np.arange(self.top + 1)
        self._members = (ell >= self.edges[:-1, None]) & (ell < self.edges[1:, None])
        self.modes: Floats = self._members @ (2.0 * ell + 1)
        self._mean = self._members * (2 * ell + 1) / self.modes[:, None]

    def average(self, spectrum: Floats) -> Floats:
        """Return the mean over each band's modes of C_ℓ, given from ℓ = 0 to `top`."""
        return np.asarray(self._mean @ spectrum)

    def total(self, values: Floats) -> Floats:
        """Return the sum of values from ℓ = 0 in each shown band. The last takes all above it."""
        band = np.searchsorted(self.edges[1 : self.shown], np.arange(values.size), "right")
        return np.bincount(band, values, self.shown).astype(float)

    def transform(self, maps: Floats, lmax: int | None = None) -> Complexes:
        """Return the coefficients of a (1, pixel) map, or E and B of (Q U, pixel)."""
        alm = ducc0.sht.adjoint_synthesis(
            map=maps,
            lmax=lmax or self.top,
            spin=2 * (len(maps) - 1),
            **ducc0.healpix.Healpix_Base(self.nside, "RING").sht_info(),
        )
        return np.asarray(alm * (4 * np.pi / maps.shape[1]))

    def pseudo(self, alm: Complexes) -> Floats:
        """Return the power in each band of coefficients on the last axis."""
        return np.asarray((alm.real**2 + alm.imag**2) @ self._by_coefficient)

    def unmixing(self, weight_alm: Complexes) -> Floats:
        """Return the matrix from pseudo (E B, band) to B's bands, for weights up to 2·`top`."""
        ell, m = alm_indices(2 * self.top)
        spectrum = np.bincount(ell, np.where(m, 2, 1) * abs(weight_alm) ** 2 / (2 * ell + 1))
        coupling = np.zeros((2, self.top + 1, self.top + 1))
        ducc0.misc.experimental.coupling_matrix_rect(spectrum[None], (4,), coupling)
        same, crossed = (
            self._mean @ (coupling * (2 * np.arange(self.top + 1) + 1)) @ self._members.T
        )
        return np.linalg.pinv(np.block([[same, crossed], [crossed, same]]))[len(same) :]

    @cached_property
    def _by_coefficient(self) -> Floats:
        ell, m = alm_indices(self.top)
        return np.asarray((self._members[:, ell] * np.where(m, 2, 1)).T / self.modes)


class RingSets:
    """The pixels that each set of rings sees, and the B-mode power of any choice of sets."""

    def __init__(
        self, bands: Bands, sets: Ints, pixels: Ints, strokes: Floats, sky_strokes: Floats
    ) -> None:
        """Take the first three arrays with a row for each pixel of each place."""
        self._bands, self._pixels = bands, pixels
        self._rows: list[Bools] = [sets == number for number in np.unique(sets)]
        self.count = len(self._rows)
        # A retraced ring can round into a pixel that the first half orbit just missed.
        self._scale = 1 / np.where(sky_strokes > 0, sky_strokes, np.inf)[pixels]
        self._weights = np.array(
            [bands.transform(m, 2 * bands.top)[0] for m in self._maps(strokes[:, None])]
        )
        self._unmixing: dict[tuple[int, ...], Floats] = {}

    def transform(self, sums: Floats) -> Complexes:
        """Return the (set, E B, coefficient) of sums over strokes, given as (row, Q U)."""
        return np.array([self._bands.transform(maps) for maps in self._maps(sums)])

    def b_modes(self, pseudo: Floats, chosen: Sequence[int]) -> Floats:
        """Return C_ℓ of B from the pseudo (…, E B, band) of the sum of the chosen sets."""
        if (key := tuple(chosen)) not in self._unmixing:
            self._unmixing[key] = self._bands.unmixing(self._weights[list(key)].sum(axis=0))
        return np.asarray(pseudo.reshape(*pseudo.shape[:-2], -1) @ self._unmixing[key].T)

    def _maps(self, sums: Floats) -> Floats:
        maps = np.zeros((self.count, sums.shape[1], 12 * self._bands.nside**2))
        for one, rows in zip(maps, self._rows, strict=True):
            np.add.at(one.T, self._pixels[rows], sums[rows] * self._scale[rows, None])
        return maps
