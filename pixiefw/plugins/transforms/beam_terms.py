"""What an offset, elliptical beam leaks into each spin moment, as a series in its two errors.

With ζ = x + iy the offset and ε = e₊ + ie× the ellipticity, each term is a product of those times
one spin moment of the sky through a fixed window. A centred beam has the harmonics βₙ ∝ ε^(n/2)
at even n. An offset is a small rotation, which moves each one up and down the ladder:

    δβₙ₊₁ = −½ ζ rₙ βₙ,      δβₙ₋₁ = ½ ζ* rₙ₋₁ βₙ,      rₙ = √((ℓ − n)(ℓ + n + 1)).

Polarization is in moment 2, and leaks from there in both directions.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pixiefw.api import Beam, Complexes, Floats


class Windows:
    """The harmonics of a centred tophat against ℓ, per power of its ellipticity."""

    def __init__(self, radius_rad: float, lmax: int, ellipticity: float = 0.0) -> None:
        self._ell = np.arange(lmax + 1)
        self._size = max(ellipticity, 1e-3)
        harmonics = Beam(radius_rad, ellipticity=(self._size, 0.0)).harmonics(max(lmax, 4))
        self._harmonics = harmonics[:, :, : lmax + 1] * np.sqrt(4 * np.pi / (2 * self._ell + 1))

    def i(self, n: int) -> Floats:
        """Return harmonic n of the response to intensity."""
        return np.asarray(self._harmonics[0, n].real / self._size ** (n // 2))

    def p(self, n: int) -> Floats:
        """Return harmonic n of the response to E + iB, of which harmonic 2 tends to 1."""
        _, e, b = self._harmonics[:, n]
        return np.asarray(-(e.real + b.imag) / self._size ** abs(n // 2 - 1))

    def r(self, n: int) -> Floats:
        """Return the ladder's step from harmonic n to n + 1."""
        return np.asarray(np.sqrt(np.maximum((self._ell - n) * (self._ell + n + 1), 0)))


class Term(NamedTuple):
    """One term of Cₙ − iSₙ."""

    n: int
    size: Callable[[Complexes, Complexes], Complexes]
    """Of ζ and ε."""
    window: Callable[[Windows], Floats]


OFFSET = {
    "ζζ*": Term(0, lambda z, _: z * z.conj(), lambda w: -(w.r(0) ** 2) * w.i(0) / 4),
    "ζ": Term(1, lambda z, _: z, lambda w: -w.r(0) * w.i(0)),
    "ζζ": Term(2, lambda z, _: z * z, lambda w: w.r(0) * w.r(1) * w.i(0) / 4),
}
SHAPE = {
    "ζ*ε": Term(1, lambda z, e: z.conj() * e, lambda w: w.r(1) * w.i(2)),
    "ε": Term(2, lambda _, e: e, lambda w: 2 * w.i(2)),
    "ζε": Term(3, lambda z, e: z * e, lambda w: -w.r(2) * w.i(2)),
    "εε": Term(4, lambda _, e: e * e, lambda w: 2 * w.i(4)),
}
POLARIZED = {
    "ε*": Term(0, lambda _, e: e.conj(), lambda w: w.p(0)),
    "ζ*": Term(1, lambda z, _: z.conj(), lambda w: w.r(1) * w.p(2) / 2),
    "ζ": Term(3, lambda z, _: z, lambda w: -w.r(2) * w.p(2) / 2),
    "ε": Term(4, lambda _, e: e, lambda w: w.p(4)),
}
SIDELOBE_MOMENTS = range(1, 6)
"""Those of I from which `beam_sidelobe` takes a far sidelobe."""
