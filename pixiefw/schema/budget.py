"""The ``[budget]`` table, which `pixiefw budget` reads and a plain run ignores."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat

from pixiefw.core.base.model import Model

Foregrounds = dict[str, tuple[str, ...]]


class BudgetGroup(Model):
    """Effects that are simulated on a cheaper mission or instrument than the config's."""

    effects: tuple[str, ...] = Field(min_length=1, description="Their labels.")
    overrides: dict[str, Any] = Field(description="Keys to change, as with `--set`.")

    def dotted_overrides(self) -> dict[str, Any]:
        """Return the overrides with nested tables spelled as dotted keys."""
        return _dotted(self.overrides)


class BudgetOptions(Model):
    """The ``[budget]`` table."""

    days: PositiveFloat = Field(
        730.5,
        description="Time in each mode that the lines are scaled to. A two-year mission that "
        "shares its time between two modes has 365.25.",
    )
    repeats: int = Field(
        3, ge=1, le=100, description="The fewest antithetic pairs of runs for each line."
    )
    cut_deg: float = Field(20.0, ge=0, le=60, description="Only |b| above this is used.")
    min_ghz: NonNegativeFloat = Field(0.0, description="Only channels from here up are used.")
    ridge: NonNegativeFloat = Field(
        0.1,
        description="Share of each channel's variance added to the covariance that weights the "
        "fits. At 0 they undo the apodization, and so pick up errors at the ends of the stroke.",
    )
    lmax: int | None = Field(
        None,
        ge=3,
        description="Highest multipole. Default: just under 2·NSIDE, or half the spins in a scan.",
    )
    corrects: dict[str, tuple[str, ...]] = Field(
        {}, description="By correction: the effects that get it. One not listed goes to all."
    )
    groups: tuple[BudgetGroup, ...] = Field(
        (), description="Tables of `effects` and `overrides`, for effects that can run cheaper."
    )
    foregrounds: Foregrounds | None = Field(
        None,
        description="Components marginalised for μ and y, each with the parameters that are "
        "free besides its amplitude. Default: those of the built-in sky.",
    )
    polarized_foregrounds: Foregrounds | None = Field(
        None, description="The same for r, in each pixel. Default: dust with β, and synchrotron."
    )
    precision: PositiveFloat = Field(
        0.5,
        description="A line gets more scans and repeats until its bias is known to this share of "
        "each parameter's σ, and any added error over 0.1σ to 25%.",
    )
    minutes: NonNegativeFloat | None = Field(
        None,
        description="No line gets more runs once they would take the budget past this time. "
        "Default: a line may take all of the mission's scans, but no further repeats.",
    )
    fits: Literal["all", "own"] = Field(
        "all",
        description="The fitted corrections that each single line repeats: all of them, or only "
        "its own, which name the effect in `removes`. The line of all effects has every fit.",
    )
    together: bool = Field(True, description="Also run all the effects together.")
    noise: str = Field(
        "white_noise", description="The type of detector noise to use if `effects` lists none."
    )
    baseline: tuple[str, ...] = Field(
        (),
        description="Labels of effects that are in every run, as the detector noise is, and get "
        "no line. List here a sensor that a correction reads.",
    )


def _dotted(table: Mapping[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, Mapping) and value:
            flat |= {f"{key}.{inner}": item for inner, item in _dotted(value).items()}
        else:
            flat[key] = value
    return flat
