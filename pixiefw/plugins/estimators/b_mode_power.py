"""The B-mode power of a map of Q and U on the cut sky, in a form that E does not enter.

The map is multiplied by a weight that is 0 in the cut and in unseen pixels, and transformed.
Its coefficients are a known mixture of the sky's E and B:

    Ẽ = A e + X b,    B̃ = −X e + A b.

Up to ℓ = 19, where nearly all that is known of r lies, A and X are computed outright:

1. Find the combinations of Ẽ and B̃ whose variance from E is under a tenth of that from noise
   and lensing. The others are ambiguous, and are dropped.
2. Turn those into independent modes, ordered by their variance for r = 1.

Above that, the weight is smooth on the scale of the modes, so the power of B̃ is summed in bands,
whose mixture is known on average (Hivon et al. 2002). A band is dropped by the same test.
"""

from itertools import pairwise
from math import isqrt
from typing import NamedTuple

import ducc0
import numpy as np
from scipy import linalg

from pixiefw.api import Floats, alm_indices

_EXACT_LMAX = 19
_BAND_WIDTH = 12
_MOST_E = 0.1
_RANK_TOLERANCE = 1e-6


class Theory(NamedTuple):
    """C_ℓ in µK² from ℓ = 0, through the beam and the pixels."""

    ee: Floats
    lensing: Floats
    tensor: Floats
    """For r = 1."""


class _Harmonics:
    """Spin-2 transforms, with real coefficients that each have the variance C_ℓ."""

    def __init__(self, pixels: int, lmax: int) -> None:
        self._options = ducc0.healpix.Healpix_Base(isqrt(pixels // 12), "RING").sht_info()
        self._options |= {"lmax": lmax, "spin": 2}
        ell, m = np.repeat(alm_indices(lmax), 2, axis=1)
        imaginary = np.arange(ell.size) % 2 == 1
        self._kept = (ell >= 2) & ~(imaginary & (m == 0))
        self._scale = np.where(m, np.sqrt(2), 1)[self._kept]
        self.ell = ell[self._kept]

    def analyse(self, maps: Floats) -> Floats:
        """Return the (E B, coefficient) of (Q U, pixel)."""
        alm = ducc0.sht.adjoint_synthesis(map=maps, **self._options).view(float)
        return np.asarray(alm[:, self._kept] * self._scale * (4 * np.pi / maps.shape[1]))

    def e_mode(self, index: int) -> Floats:
        """Return the (Q U, pixel) of one unit coefficient of E."""
        alm = np.zeros((2, self._kept.size))
        alm[0, np.flatnonzero(self._kept)[index]] = 1 / self._scale[index]
        return np.asarray(ducc0.sht.synthesis(alm=alm.view(complex), **self._options))


class CutSky:
    """Nearly independent measurements of B-mode power: single modes, and then bands.

    Measurement i is the mean square of ``modes[i]`` Gaussian numbers. Its expected value is
    ``bb_window[i] @ C_ℓ^BB + leak[i] + noise[i]``.
    """

    def __init__(self, weight: Floats, noise: Floats, theory: Theory, lmax: int) -> None:
        """Take each pixel's weight, and the C_ℓ that its noise would have on the whole sky."""
        self._weight, self._top = weight, theory.ee.size - 1
        self._low = _Harmonics(weight.size, min(_EXACT_LMAX, 2 * self._top // 3))
        self._all = _Harmonics(weight.size, self._top)
        first = int(self._low.ell.max()) + 1
        count = max(1, round((lmax + 1 - first) / _BAND_WIDTH)) if lmax >= first else 0
        ell, edges = np.arange(self._top + 1), np.linspace(first, lmax + 1, count + 1).round()
        members = np.array([(low <= ell) & (ell < high) for low, high in pairwise(edges)])
        members = members.reshape(count, ell.size)
        band_modes = members @ (2 * ell + 1)
        self._bands = members / band_modes[:, None]

        self._filters, low_bb, low_leak, low_noise = self._pure_modes(noise, theory)
        high_bb, high_ee = self._bands * (2 * ell + 1) @ self._coupling()
        variance = weight**2 * noise
        high_noise = np.full(count, variance.mean())
        singles = len(low_bb)
        bb_window = np.vstack([low_bb, high_bb])
        leak, noise = np.r_[low_leak, high_ee @ theory.ee], np.r_[low_noise, high_noise]
        # A band's modes count as far as its noise is spread evenly over the sphere.
        modes = np.r_[np.ones(singles), band_modes * variance.mean() ** 2 / np.mean(variance**2)]
        centre = bb_window @ ell / np.maximum(bb_window.sum(axis=1), 1e-300)

        self._kept = (leak <= _MOST_E * (noise + bb_window @ theory.lensing)) & (
            centre < lmax + 0.5
        )
        self.bb_window: Floats = bb_window[self._kept]
        self.leak: Floats = leak[self._kept]
        self.noise: Floats = noise[self._kept]
        """For noise that is white on the sky."""
        self.modes: Floats = modes[self._kept]
        self.ell: Floats = centre[self._kept]
        """The mean multipole of each measurement."""
        self.is_band = (np.arange(modes.size) >= singles)[self._kept]

    def measure(self, maps: Floats) -> Floats:
        """Return the measurements of (Q U, pixel) maps in µK."""
        weighted = maps * self._weight
        singles = self._filters @ self._low.analyse(weighted).ravel()
        power = np.bincount(self._all.ell, self._all.analyse(weighted)[1] ** 2)
        return np.asarray(np.r_[singles**2, self._bands @ power][self._kept])

    def _pure_modes(self, noise: Floats, theory: Theory) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the filters on (Ẽ B̃), and each one's window on BB, leak from E and noise."""
        count, ell = self._low.ell.size, self._all.ell
        mixing, white = np.empty((2, count, ell.size)), np.empty((2, count, count))
        for index in range(count):
            weighted = self._low.e_mode(index) * self._weight
            mixing[:, index] = self._all.analyse(weighted)
            white[:, index] = self._low.analyse(weighted * self._weight * noise)
        # Turning Q and U by 45° takes E to B and B to −E, so one calculation serves both.
        of_e = mixing.reshape(2 * count, -1)
        of_e[count:] *= -1
        turn = np.kron([[0, -1], [1, 0]], np.eye(count))

        def covariance(spectrum: Floats) -> Floats:
            scaled = of_e * np.sqrt(spectrum[ell])
            return np.asarray(scaled @ scaled.T)

        ee = covariance(theory.ee)
        lensing, tensor = (turn @ covariance(c) @ turn.T for c in (theory.lensing, theory.tensor))
        noisy = np.block([[white[0], white[1]], [-white[1], white[0]]])

        size, basis = linalg.eigh(noisy + lensing)
        seen = size > _RANK_TOLERANCE * size[-1]
        basis = basis[:, seen] / np.sqrt(size[seen])
        share, turned = linalg.eigh(basis.T @ ee @ basis)
        pure = share < _MOST_E
        basis = basis @ turned[:, pure] / np.sqrt(1 + share[pure])
        filters = (basis @ np.linalg.eigh(basis.T @ tensor @ basis)[1]).T[::-1]
        window = [np.bincount(ell, row**2) for row in filters @ turn @ of_e]
        leak, own = (np.sum(filters @ matrix * filters, axis=1) for matrix in (ee, noisy))
        return filters, np.reshape(window, (-1, self._top + 1)), leak, own

    def _coupling(self) -> Floats:
        """Return the matrices that take C_ℓ of B, and of E, to that of B̃."""
        pixels, top = self._weight.size, self._top
        grid = ducc0.healpix.Healpix_Base(isqrt(pixels // 12), "RING").sht_info()
        alm = ducc0.sht.adjoint_synthesis(map=self._weight[None], lmax=top, spin=0, **grid)[0]
        ell, m = alm_indices(top)
        power = np.where(m, 2, 1) * abs(alm * 4 * np.pi / pixels) ** 2 / (2 * ell + 1)
        coupling = np.zeros((2, top + 1, top + 1))
        ducc0.misc.experimental.coupling_matrix_rect(np.bincount(ell, power)[None], (4,), coupling)
        return np.asarray(coupling * (2 * np.arange(top + 1) + 1))
