"""Tests between detectors (§4.1)."""

from collections.abc import Iterable, Iterator

import numpy as np

from pixiefw.api import Detector, Floats, Null, NullTest, Ring, Setup

Pair = tuple[Detector, Detector]


def pair_weights(ring: Ring, pair: Pair, sign: int) -> Floats:
    """Return the weights of half the first detector plus `sign` times half the second."""
    weights = dict(zip(pair, (0.5, 0.5 * sign), strict=True))
    return np.array([weights.get(name, 0.0) for name in ring.observation.detectors])


def planes(name: str, for_0: Floats, for_2: Floats) -> Iterator[tuple[str, Null]]:
    """Yield moments 0 and 2, which are where the sky's fringes would be."""
    yield f"{name} m=0", Null(for_0)
    yield f"{name} cos 2γ", Null(for_2, 2)
    yield f"{name} sin 2γ", Null(for_2, 2, "sin")


def present(setup: Setup, pairs: Iterable[Pair]) -> list[Pair]:
    """Return the pairs of which the run has both detectors."""
    return [pair for pair in pairs if set(pair) <= set(setup.instrument.detectors)]


def missing(setup: Setup, pairs: Iterable[Pair]) -> str | None:
    """Return what is needed, if the run has none of the pairs."""
    if present(setup, pairs):
        return None
    return "it needs the detectors " + ", or ".join(" and ".join(pair) for pair in pairs)


_OPPOSITE: tuple[Pair, ...] = (("Lx", "Ry"), ("Ly", "Rx"))
_CROSSED: tuple[Pair, ...] = (("Lx", "Ly"), ("Rx", "Ry"))


class LeftRight(NullTest):
    """Detectors that see the same sky with opposite signs; for polarization and efficiency.

    (Lx + Ry)/2,   (Ly + Rx)/2
    """

    name = "left_right"

    def why_not(self, setup: Setup) -> str | None:
        """Ask for a pair."""
        return missing(setup, _OPPOSITE)

    def nulls(self, ring: Ring) -> dict[str, Null]:
        """Return each pair's sum."""
        sums = {"+".join(p): pair_weights(ring, p, 1) for p in present(ring.setup, _OPPOSITE)}
        return {key: null for name, w in sums.items() for key, null in planes(name, w, w)}


class XY(NullTest):
    """The two detectors of a concentrator, a quarter turn apart; for their cross-calibration.

        [x(γ) − y(γ + 90°)]/2

    That is their difference in spin moment 0, and their sum in moment 2.
    """

    name = "x_y"

    def why_not(self, setup: Setup) -> str | None:
        """Ask for a pair."""
        return missing(setup, _CROSSED)

    def nulls(self, ring: Ring) -> dict[str, Null]:
        """Return each side's delayed difference."""
        found: dict[str, Null] = {}
        for pair in present(ring.setup, _CROSSED):
            found |= planes(pair[0][0], pair_weights(ring, pair, -1), pair_weights(ring, pair, 1))
        return found
