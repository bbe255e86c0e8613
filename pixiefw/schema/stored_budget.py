"""How a stored budget is read: which lines are measurements, and how they are written out.

It needs only what budgets of every release hold.
"""

import math
from typing import NamedTuple

import xarray as xr

from pixiefw.text import number

STATES = ("uncorrected", "corrected")
MU, Y, R = 2e-8, 1.77e-6, 1e-3
"""The signals that the budgets are drawn against."""
SUM, TOGETHER = "sum of the lines", "all effects together"
_SIGNIFICANT = 2.0
_SMALLEST = 1e-4
_SYMBOLS = {"mu": "μ"}


class Figure(NamedTuple):
    """A bias or an added error in units of σ, with the error of its simulation."""

    value: float
    error: float

    @property
    def is_limit(self) -> bool:
        """Whether it cannot be told from zero."""
        return abs(self.value) <= _SIGNIFICANT * self.error or abs(self.value) < _SMALLEST / 2

    @property
    def size(self) -> float:
        """The size of a measurement, or else the 95% upper limit."""
        if self.is_limit:
            return max(abs(self.value) + _SIGNIFICANT * self.error, _SMALLEST)
        return abs(self.value)

    def __str__(self) -> str:
        if math.isnan(self.value):
            return "n/a"
        if self.is_limit:
            return f"< {_rounded(self.size, 2)}"
        # An error far below the digits that are shown would only suggest that they all hold.
        error = max(self.error, abs(self.value) / 100)
        digits = 3 if error < abs(self.value) / 30 else 2
        return f"{_rounded(self.value, digits)} ± {_rounded(error, 1)}"


class Row(NamedTuple):
    """A line of a budget, with its figures by parameter."""

    name: str
    bias: dict[str, Figure]
    added: dict[str, Figure]
    failure: str
    corrected: bool
    """Whether any correction was applied to it."""
    precise: bool
    warning: str = ""
    """What its fits said of themselves."""

    @property
    def size(self) -> float:
        """Its largest figure."""
        sizes = [figure.size for figure in (*self.bias.values(), *self.added.values())]
        return math.inf if self.failure else max(sizes, default=0.0)

    @property
    def notes(self) -> list[str]:
        """Why its figures need care."""
        notes = ["less precise than asked"] * (not self.precise) + ["fit warns"] * bool(
            self.warning
        )
        return [] if self.failure else notes


def quadrature(values: xr.DataArray) -> xr.DataArray:
    """Return the quadrature sum of the terms that did not fail; NaN if all did."""
    return (values**2).sum("term", min_count=1) ** 0.5


def with_limits(budget: xr.Dataset) -> xr.Dataset:
    """Add `bias_limit` and `added_error_limit`: 95% upper limits, and NaN for measurements."""
    for name in ("bias", "added_error"):
        size, reach = abs(budget[name]), _SIGNIFICANT * budget[f"{name}_error"]
        budget = budget.assign({f"{name}_limit": (size + reach).where(size <= reach)})
    return budget


def symbol(parameter: str) -> str:
    """Return a parameter as it is printed."""
    return _SYMBOLS.get(parameter, parameter)


def parameters(budget: xr.Dataset) -> list[str]:
    """Return the parameters that the budget's mission can give."""
    return [str(name) for name in budget.parameter.values[budget.sigma.notnull().values]]


def title(budget: xr.Dataset, term: str) -> str:
    """Return a term's name, which for several corrections is too long to show."""
    lines = [
        str(name).split("+") for name in budget.term.values[budget.kind.values == "correction"]
    ]
    names = term.split("+")
    if names not in lines:
        return term
    # What all lines share has its own line, and is not in the others, except in the first release.
    common = min(lines, key=len)
    if "runs" in budget.coords and all(set(common) <= set(line) for line in lines):
        names = [name for name in names if name not in common] or names
    return names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more"


def duration(budget: xr.Dataset) -> str:
    """Return the mission that the figures are for."""
    days = budget.attrs["days"]
    both = budget.attrs["bb_mode"] == "polarization" and budget.spectrum_noise.notnull().any()
    return f"{2 * days:g} days, half in each mode" if both else f"{days:g} days"


def rows(budget: xr.Dataset, state: str = "corrected") -> tuple[list[Row], list[Row]]:
    """Return the single lines from the largest down, and then their sum and all together."""
    own, names = budget.sel(state=state), parameters(budget)
    applied = (own.corrections != "") & (state == "corrected")

    def figures(value: xr.DataArray, error: xr.DataArray) -> dict[str, Figure]:
        pairs = ((v / own.sigma).sel(parameter=names).values.tolist() for v in (value, error))
        return {name: Figure(*pair) for name, *pair in zip(names, *pairs, strict=True)}

    def row(name: str, data: xr.Dataset, suffix: str, corrected: bool) -> Row:
        bias, added = (
            figures(data[f"{key}{suffix}"], data[f"{key}{suffix}_error"])
            for key in ("bias", "added_error")
        )
        failure = data[f"message{suffix}"].item() if f"message{suffix}" in data else ""
        warning = data[f"warning{suffix}"].item() if f"warning{suffix}" in data else ""
        precise = bool(data.get(f"precise{suffix}", True)) or state != "corrected"
        return Row(name, bias, added, failure, corrected, precise, warning * corrected)

    shown = own.term.values[(applied | (own.kind == "effect")).values]
    singles = [row(title(own, t), own.sel(term=t), "", bool(applied.sel(term=t))) for t in shown]
    # Budgets of the first release have no errors of their totals, and added biases in quadrature.
    sums = {
        "bias_total": own.bias.sum("term", min_count=1),
        "bias_total_error": quadrature(own.bias_error),
        "added_error_total_error": own.get(
            "added_error_total_error", quadrature(own.added_error_error)
        ),
    }
    totals = [row(SUM, own.assign(sums), "_total", bool(applied.any()))]
    if "bias_together" in own:
        totals.append(row(TOGETHER, own, "_together", bool(applied.any())))
    return sorted(singles, key=lambda one: -one.size), totals


def _rounded(value: float, digits: int) -> str:
    return number(float(f"{value:.{digits}g}"))
