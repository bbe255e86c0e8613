"""Tests of the symmetries of the mirror's stroke (§4.2, §4.3)."""

from pydantic import Field, PositiveFloat

from pixiefw.api import Null, NullTest, Ring


class ForwardReverse(NullTest):
    """Forward minus reverse strokes, for time constants; and +z minus −z, for the zero path.

        [P_F(z) − P_R(z)]/2,      [P_s(z) − P_s(−z)]/2  with  P_s = (P_F + P_R)/2

    Strokes alternate, so the first is spin moment 6 for I, and moment 4 for Q and U.
    """

    name = "forward_reverse"

    def nulls(self, ring: Ring) -> dict[str, Null]:
        """Return the differences."""
        last, turn = ring.setup.mission.strokes_per_spin // 2, ring.plan.spin_direction
        i, p = ring.intensity_weights, ring.polarization_weights
        return {
            "I F−R real": Null(i * turn, last, "sin"),
            "I F−R imag": Null(i * turn, last, "sin", "imag"),
            "Q F−R imag": Null(p * turn, last - 2, "sin", "imag"),
            "U F−R imag": Null(p * turn, last - 2, "cos", "imag"),
            "I ±z": Null(i, part="imag"),
        }


class RealImaginary(NullTest):
    """The imaginary part of I, Q and U, which should be noise, and nearly white.

    Noise with a 1/f knee is expected, so that part of the test is a limit: it fails if the
    knee that the imaginary I shows is higher than `knee_hz`.
    """

    name = "real_imaginary"

    knee_hz: PositiveFloat = Field(0.2, description="The highest 1/f knee that passes.")

    def nulls(self, ring: Ring) -> dict[str, Null]:
        """Return the imaginary parts."""
        return {
            "I imag": Null(ring.intensity_weights, part="imag", knee_hz=self.knee_hz),
            "Q imag": Null(ring.polarization_weights, 2, "cos", "imag"),
            "U imag": Null(ring.polarization_weights, 2, "sin", "imag"),
        }
