"""Tests of the spin moments that hold no sky (§4.4)."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from pixiefw.api import Null, NullTest, Ring

_PHASES: tuple[Literal["cos", "sin"], ...] = ("cos", "sin")
_SEEN = 1e-3
"""A few flagged samples make the detectors' weights unequal by less than this."""


def _moment(ring: Ring, m: int) -> Iterator[tuple[str, Null]]:
    """Yield moment m of the detectors summed as for I, as for Q and U, and plainly."""
    count = len(ring.observation.detectors)
    sums = {"I": ring.intensity_weights}
    if count == 4:  # fewer have no three sums with independent noise
        sums |= {"QU": ring.polarization_weights, "common": np.full(count, 1 / count)}
    last = 2 * m == ring.setup.mission.strokes_per_spin
    for name, weights in sums.items():
        # The sky is in moments 0 and 2, and its finest scales spill into those beside them.
        sees_i = abs(weights @ ring.intensity_sign) > _SEEN and ring.plan.mode == "distortion"
        sees_q = abs(weights @ ring.polarization_sign) > _SEEN
        leaky = bool((sees_i and m == 1) or (sees_q and m in (1, 3)))
        for phase in _PHASES[last:]:
            turn = ring.plan.spin_direction if last else 1
            yield f"{name} {phase} {m}γ", Null(weights * turn, m, phase, leaky=leaky)


class SpinDipole(NullTest):
    """Spin moment 1; for the alignment of the beams.

    C₁ + iS₁ ≈ offset · ∇I
    """

    name = "spin_dipole"

    def nulls(self, ring: Ring) -> dict[str, Null]:
        """Return moment 1."""
        return dict(_moment(ring, 1))


class SpinHigh(NullTest):
    """Spin moments 3 to 6; for the beams' shapes, and the heating of the three solar panels."""

    name = "spin_high"

    def nulls(self, ring: Ring) -> dict[str, Null]:
        """Return the moments."""
        return {name: null for m in range(3, 7) for name, null in _moment(ring, m)}
