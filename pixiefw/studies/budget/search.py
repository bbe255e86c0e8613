"""The search for the largest value at which an effect stays within a share of the error."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr

from pixiefw.core.base.errors import ConfigError, PixiefwError, suggest
from pixiefw.schema.config import Config
from pixiefw.schema.stored_budget import STATES, Figure, parameters, quadrature, symbol
from pixiefw.studies.budget.budgets import evaluate
from pixiefw.studies.budget.lines import Goal
from pixiefw.studies.budget.paired_runs import Resources

_CLOSE = 0.95
"""The search ends within this factor of the limit, in the share or in the value."""
_MOST_TRIALS, _USUAL_TRIALS = 24, 6
_LONGEST_STEP = 100.0


@dataclass(frozen=True)
class Allowance:
    """The bias and the added error that may be spent, in units of each parameter's σ."""

    bias: float
    added_error: float
    on: tuple[str, ...] | None
    """The parameters; None for all."""
    state: str

    def __post_init__(self) -> None:
        if self.state not in STATES:
            raise ConfigError(f"state cannot be {self.state!r}. {suggest(self.state, STATES)}")
        if not 0 < self.bias < math.inf:
            raise ConfigError(f"share must be above zero, not {self.bias}")

    @property
    def goal(self) -> Goal:
        """How well a budget must be known to be compared with it."""
        corrected = self.state == "corrected"
        return Goal(self.bias / 2, 0.25, self.on, corrected, self.added_error / 2)

    def chosen(self, budget: xr.Dataset) -> list[str]:
        """Return the parameters that count."""
        known = parameters(budget)
        for name in self.on or ():
            if name in budget.parameter and name not in known:
                raise ConfigError(f"{name} needs scans with the calibrator in; change mission.mode")
            if name not in known:
                raise ConfigError(f"on cannot be {name!r}. {suggest(name, known)}")
        return list(self.on or known)


class Cost(NamedTuple):
    """One figure of a trial, beside what is allowed."""

    kind: str
    parameter: str
    figure: Figure
    allowed: float
    counts: bool
    """False for a bias that is only the noise of a line with no coherent part."""

    @property
    def used(self) -> float:
        """The share of the allowance that it takes."""
        return self.counts * abs(self.figure.value) / self.allowed

    def __str__(self) -> str:
        return f"the {self.kind.replace('_', ' ')} on {symbol(self.parameter)}"


class Trial(NamedTuple):
    """The budget at one value."""

    budget: xr.Dataset
    costs: list[Cost]

    @property
    def worst(self) -> Cost:
        """The cost that takes most of its allowance."""
        return max(self.costs, key=lambda cost: cost.used)


@dataclass
class Search:
    """Runs budgets of some effects at one value after another."""

    name: str
    at_value: Callable[[float], Config]
    only: Sequence[str] | None
    allowance: Allowance
    at: Resources
    progress: bool
    trials: dict[float, Trial] = field(default_factory=dict)

    def run(self, start: float) -> float:
        """Return the largest value that is allowed. Raise ArithmeticError if there is none."""
        size = largest(lambda size: self._measure(math.copysign(size, start)), abs(start), 1.0)
        return math.copysign(size, start)

    def doubts(self, value: float) -> str:
        """Return what makes an answer unsafe, as sentences; empty if nothing does."""
        found = []
        ordered = [(key, self.trials[key].worst) for key in sorted(self.trials, key=abs)]
        for (low, before), (high, after) in pairwise(ordered):
            margin = 2 * math.hypot(*(c.figure.error / c.allowed for c in (before, after)))
            if after.used < _CLOSE * before.used - margin:
                found.append(
                    f"The trials are not monotonic: {low:.3g} costs more than {high:.3g} does, "
                    "so a smaller value may also exceed the share."
                )
                break
        lost = [
            f"{cost} ({cost.figure} σ)"
            for cost in self.trials[value].costs
            if cost.figure.is_limit
            and abs(cost.figure.value) + 2 * cost.figure.error > cost.allowed
        ]
        if lost:
            found.append(
                f"Lost in the error of the simulation at this value: {', '.join(lost)}. "
                "Raise budget.minutes or budget.repeats, or simulate more of the sky."
            )
        return " ".join(found)

    def _measure(self, value: float) -> float:
        try:
            config = self.at_value(value)
        except ValueError:  # out of the parameter's range
            return math.nan
        minutes = config.budget.minutes
        changes = {"together": False, "minutes": minutes and minutes / _USUAL_TRIALS}
        config = config.model_copy(update={"budget": config.budget.model_copy(update=changes)})
        found = evaluate(config, self.only, self.at, goal=self.allowance.goal)
        own = found.sel(state=self.allowance.state, term=found.kind == "effect")
        if failures := list(filter(None, own.message.values)):
            if not self.trials:
                raise PixiefwError(f"{self.name} = {value:.4g}: {failures[0]}")
            return math.nan
        self.trials[value] = trial = Trial(found, _costs(own, self.allowance))
        if self.progress:
            cost = trial.worst
            print(f"{self.name} = {value:.4g}: {cost} is {cost.figure} σ", file=sys.stderr)
        return trial.worst.used


def _costs(lines: xr.Dataset, allowance: Allowance) -> list[Cost]:
    """Return the costs of some lines. Biases add with their signs, and errors in quadrature."""
    costs = []
    for name in allowance.chosen(lines):
        own = lines.sel(parameter=name)
        bias, added = (
            Figure(float(total / own.sigma), float(quadrature(own[f"{key}_error"]) / own.sigma))
            for key, total in (
                ("bias", own.bias.sum()),
                ("added_error", quadrature(own.added_error)),
            )
        )
        random = bool((own[f"{own.part.item()}_behaviour"] == "integrates down").all())
        costs.append(Cost("bias", name, bias, allowance.bias, not (random and bias.is_limit)))
        costs.append(Cost("added_error", name, added, allowance.added_error, True))
    return costs


def largest(measure: Callable[[float], float], start: float, limit: float) -> float:
    """Return a value at which a rising `measure` was seen to be just under `limit`.

    It steps along the power law through the last two trials, and bisects when that leaves
    the bracket. `measure` gives NaN out of range. Raise ArithmeticError if there is no answer.
    """
    low, high, value = 0.0, math.inf, start
    seen: dict[float, float] = {}
    for trial in range(_MOST_TRIALS):
        if not math.isnan(found := measure(value)):
            seen[value] = found
        low, high = (value, high) if found <= limit else (low, value)
        if _CLOSE * limit <= found <= limit or (low >= _CLOSE * high and high in seen):
            return low
        if low >= _CLOSE * high:
            raise ArithmeticError(f"it stays under that up to {low:.3g}, the most that can be run")
        if len(seen) >= 4 and np.ptp(list(seen.values())) <= 1e-3 * min(seen.values()):
            break
        value = _next(seen, low, high, limit * (1 + _CLOSE) / 2, trial)
    reached = f"{min(seen.values()):.3g} to {max(seen.values()):.3g} of what is allowed"
    raise ArithmeticError(f"values from {min(seen):.3g} to {max(seen):.3g} give {reached}")


def _next(seen: dict[float, float], low: float, high: float, aim: float, trial: int) -> float:
    points = np.log([point for point in seen.items() if point[1] > 0][-2:])
    guess = low * _LONGEST_STEP
    if len(points):
        rise = points[-1] - points[0]
        slope = rise[1] / rise[0] if len(points) == 2 else 1.0
        step = (math.log(aim) - points[-1, 1]) / max(slope, 1e-3)
        reach = math.log(_LONGEST_STEP) * (1 if len(points) == 1 else 2)
        guess = math.exp(points[-1, 0] + np.clip(step, -reach, reach))
    closed = low > 0 and high < math.inf
    # After the first few, every other trial bisects, so a step or a kink cannot stall it.
    if low < guess < high and not (closed and trial > 3 and trial % 2):
        return guess
    return math.sqrt(low * high) if closed else low * _LONGEST_STEP or high / _LONGEST_STEP
