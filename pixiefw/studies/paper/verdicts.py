"""What the paper says, what we measure, and the rules that compare them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from pixiefw.text import number

Method = Literal["simulated", "scaled"]
"""`scaled` is simulated on a shorter mission, and scaled to the length that the paper names."""
Verdict = Literal["agrees", "differs", "undecided", "unexplained", "not in the paper"]

_TOLERANCE = 0.1
"""Within this share of a number, the paper's or a predicted one, ours meets it."""
_ERRORS = 2
"""A verdict must hold over this many errors to either side of our value."""

SYMMETRY, NO_NOISE = "by exact symmetry", "without detector noise"


class Target(NamedTuple):
    """The paper's value, and the range that counts as agreeing with it."""

    text: str
    low: float
    high: float

    def holds(self, value: float) -> bool:
        """Return whether a value agrees."""
        return self.low <= value <= self.high


def about(value: float) -> Target:
    """Return the target for a stated number: within 10%."""
    reach = _TOLERANCE * abs(value)
    return Target(number(value), value - reach, value + reach)


def roughly(value: float) -> Target:
    """Return the target for an order of magnitude: within a factor of three."""
    return Target(f"~{number(value)}", value / 3, value * 3)


def at_most_roughly(value: float) -> Target:
    """Return the target for an order of magnitude that is offered as a bound."""
    return Target(f"≲ {number(value)}", -math.inf, value * 3)


def exactly(value: int) -> Target:
    """Return the target for a count."""
    return Target(str(value), value, value)


def between(low: float, high: float) -> Target:
    """Return the target for a range."""
    return Target(f"{number(low)} to {number(high)}", low, high)


def below(limit: float) -> Target:
    """Return the target for an upper limit."""
    return Target(f"< {number(limit)}", -math.inf, limit)


def above(limit: float) -> Target:
    """Return the target for a lower limit."""
    return Target(f"> {number(limit)}", limit, math.inf)


NEGLIGIBLE = Target("negligible", -math.inf, math.sqrt(1.01**2 - 1))
"""For an amplitude over the noise: in quadrature, it adds under 1%."""
NONE = Target("0", -1e-6, 1e-6)
"""For a share of a signal that should vanish."""
WHITE = Target("white", 1 / 1.5, 1.5)
"""For a ratio of C_ℓ on large and small scales, which few modes measure."""


class Why(NamedTuple):
    """A reason for differing from the paper."""

    text: str
    predicts: float
    """The value that the reason leads to, found without simulating the effect."""


class Realistic(NamedTuple):
    """A finding again, without an idealization that it may owe its agreement to."""

    idealization: str
    """It completes "agrees only …", as `SYMMETRY` does."""
    case: str
    """What is changed, as in "with detector noise"."""
    value: float


@dataclass(frozen=True)
class Finding:
    """One number of a claim."""

    quantity: str
    ours: float
    paper: Target | None
    why: Why | None = None
    method: Method = "simulated"
    error: float = math.nan
    """Of the simulation, where it is large enough to matter."""
    realistic: Realistic | None = None

    @property
    def verdict(self) -> Verdict:
        """Whether ours meets the paper's value, and if not, whether a prediction meets ours."""
        realistic = self.realistic.value if self.realistic else 0.0
        if not (math.isfinite(self.ours) and math.isfinite(realistic)):
            return "unexplained"
        if self.paper is None:
            return "not in the paper"
        reach = 0.0 if math.isnan(self.error) else _ERRORS * self.error
        low, high = self.ours - reach, self.ours + reach
        if self.paper.holds(low) and self.paper.holds(high):
            return "agrees"
        if low <= self.paper.high and high >= self.paper.low:
            return "undecided"
        # A reason that predicts the paper's own value explains no difference from it.
        if self.why is None or self.paper.holds(self.why.predicts):
            return "unexplained"
        miss = abs(self.ours - self.why.predicts) - reach
        return "differs" if miss <= _TOLERANCE * abs(self.why.predicts) else "unexplained"

    @property
    def only(self) -> str:
        """The idealization without which it would not agree; empty if there is none."""
        if self.verdict == "agrees" and self.realistic and self.paper:
            return "" if self.paper.holds(self.realistic.value) else self.realistic.idealization
        return ""

    @property
    def reason(self) -> str:
        """What must be read with the verdict."""
        parts = [f"only {self.only}"] if self.only else []
        if self.why and self.verdict == "differs":
            parts.append(f"{self.why.text} (predicted: {number(self.why.predicts)})")
        if self.why and self.verdict == "unexplained":
            parts.append(f"we predicted {number(self.why.predicts)}")
        if self.realistic:
            even = "even " * (self.verdict == "agrees" and not self.only)
            parts.append(f"{even}{self.realistic.case} it is {number(self.realistic.value)}")
        return "; ".join(parts)


class Claim(NamedTuple):
    """A passage of the paper that can be checked."""

    number: int
    section: str
    title: str
    measure: Callable[..., list[Finding]]
    """Its docstring says how. Those of §5 take the budget."""


def claim(number: int, section: str, title: str) -> Callable[[Callable[..., Any]], Claim]:
    """Make a `Claim` of a function that returns findings."""
    return lambda measure: Claim(number, section, title, measure)
