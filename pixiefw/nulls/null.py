"""What a null test declares."""

from dataclasses import dataclass
from typing import Literal

from pixiefw.core.base.arrays import Floats


@dataclass(frozen=True, eq=False)
class Null:
    """One plane of a ring's spin moments, which should hold only noise.

    With a `side`, it is the difference between the two sides that should.

    Examples
    --------
    >>> ring = Ring(observe(tiny_config()))
    >>> imaginary_q = Null(ring.polarization_weights, m=2, part="imag")
    """

    weights: Floats
    """Of each detector."""
    m: int = 0
    phase: Literal["cos", "sin"] = "cos"
    part: Literal["real", "imag"] = "real"
    side: int | tuple[int, int] | None = None
    """+1, −1, or 0 for neither: of the scan, or of its descending and ascending halves."""
    leaky: bool = False
    """True if the sky's finest scales can reach it."""
    mean_only: bool = False
    """True to test only its mean over the sky."""
    knee_hz: float | None = None
    """If given, noise with a higher 1/f knee fails the test too."""
