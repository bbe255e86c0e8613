"""What the paper says, what we measure, and the rules that compare them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from pixiefw.text import number

Method = Literal["simulated", "scaled"]
"""`scaled` is simulated on a shorter mission, and scaled to the length that the paper names."""
Verdict = Literal["agrees", "differs", "unexplained", "not in the paper"]

_REASON_TOLERANCE = 0.25


class Target(NamedTuple):
    """The paper's value, and the range that counts as agreeing with it."""

    text: str
    low: float
    high: float


def about(value: float) -> Target:
    """Return the target for a stated number: within 10%."""
    return Target(number(value), value - abs(value) / 10, value + abs(value) / 10)


def roughly(value: float) -> Target:
    """Return the target for an order of magnitude: within a factor of three."""
    return Target(f"~{number(value)}", value / 3, value * 3)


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


NEGLIGIBLE = Target("negligible", 0.0, math.sqrt(1.01**2 - 1))
"""For an amplitude over the noise: in quadrature, it adds under 1%."""
NONE = Target("0", 0.0, 1e-6)
"""For a share of a signal that should vanish."""
WHITE = Target("white", 1 / 1.5, 1.5)
"""For a ratio of C_ℓ on large and small scales, which few modes measure."""


class Why(NamedTuple):
    """A reason for differing from the paper."""

    text: str
    predicts: float | None = None
    """The value that the reason leads to. If ours is far from it, the reason is not given."""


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

    @property
    def verdict(self) -> Verdict:
        """Whether ours meets the paper's value, and if not, whether that is understood."""
        if not math.isfinite(self.ours):
            return "unexplained"
        if self.paper is None:
            return "not in the paper"
        if self.paper.low <= self.ours <= self.paper.high:
            return "agrees"
        if self.why is None:
            return "unexplained"
        value = self.why.predicts
        holds = value is None or abs(self.ours - value) <= _REASON_TOLERANCE * abs(value)
        return "differs" if holds else "unexplained"

    @property
    def reason(self) -> str:
        """Why it differs; empty for any other verdict."""
        if self.verdict != "differs" or self.why is None:
            return ""
        value = self.why.predicts
        return self.why.text + ("" if value is None else f" (predicted: {number(value)})")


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
