"""The largest value of a parameter that the science can bear."""

import math
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pixiefw.core.base.errors import ConfigError, PixiefwError, suggest
from pixiefw.core.extend.plugin import Plugin
from pixiefw.core.storage.scratch import Scratch
from pixiefw.core.storage.study import produce
from pixiefw.readers.config import ConfigLike, load_config, naming
from pixiefw.schema.config import Config
from pixiefw.studies.budget.budgets import evaluate, labels, resources
from pixiefw.studies.budget.sweeps import refuse_overridden
from pixiefw.studies.budget.tables import PARAMETERS, STATES, quadrature

_CLOSE = 0.95
"""The search ends within this factor of the limit, in the share or in the value."""
_MOST_TRIALS = 24
_LONGEST_STEP = 100.0


def tolerance(
    config: ConfigLike,
    key: str,
    out: str | Path | None = None,
    *,
    on: str = "mu",
    share: float = 0.1,
    state: str = "corrected",
    effects: Sequence[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Find the largest value that keeps both bias and added error under `share` of the error.

    `key` is a number in the config, such as ``"effects.periodic.amplitude_w"``, or an
    effect's label, for a factor on its strength. `on` is ``"mu"``, ``"y"`` or ``"r"``. The
    effects that count are the one that `key` names, or else all, or else `effects`.

    The dataset holds `value`, the budget that was run at that value, and every trial. With
    `out` it becomes the group ``tolerance``. The other arguments are as for `budget`.
    """
    for name, given, choices in (("on", on, PARAMETERS), ("state", state, STATES)):
        if given not in choices:
            raise ConfigError(f"{name} cannot be {given!r}. {suggest(given, choices)}")
    if not 0 < share < math.inf:
        raise ConfigError(f"share must be above zero, not {share}")
    loaded = load_config(config, overrides)
    with naming(config):
        start, at_value, owner = _knob(loaded, key)
        only = labels(effects) or owner
        refuse_overridden(loaded, [key], only)
        if on != "r" and "distortion" not in loaded.mission.modes:
            raise ConfigError(f"{on} needs scans with the calibrator in; change mission.mode")

    def make(scratch: Scratch) -> xr.Dataset:
        at = resources(scratch, workers, scheduler)
        trials: dict[float, tuple[xr.Dataset, float, float]] = {}

        def measure(size: float) -> float:
            value = math.copysign(size, start)
            try:
                changed = at_value(value)
            except ValueError:  # out of the parameter's range
                return math.nan
            with naming(config):
                found = evaluate(changed, only, at)
            own = found.sel(state=state, parameter=on, term=found.kind == "effect")
            if failures := list(filter(None, own.message.values)):
                if not trials:
                    raise PixiefwError(f"{key} = {value:.4g}: {failures[0]}")
                return math.nan
            bias, added = (float(quadrature(own[k]) / own.sigma) for k in ("bias", "added_error"))
            trials[value] = found, bias, added
            if progress:
                print(f"{key} = {value:.4g}: {max(bias, added):.3g} of σ({on})", file=sys.stderr)
            return max(bias, added)

        try:
            value = math.copysign(largest(measure, abs(start), share), start)
        except ArithmeticError as error:
            raise PixiefwError(f"no tolerance on {key} for {share:g} of σ({on}): {error}") from None
        found, bias, added = trials[value]
        return found.assign(
            value=value,
            reached=max(bias, added),
            trial_value=("trial", list(trials)),
            trial_bias=("trial", [trial[1] for trial in trials.values()]),
            trial_added_error=("trial", [trial[2] for trial in trials.values()]),
        ).assign_attrs(
            key=key,
            on=on,
            share=share,
            state=state,
            limit="bias" if bias > added else "added_error",
        )

    request = {"key": key, "on": on, "share": share, "state": state, "effects": only}
    return produce("tolerance", loaded, request, out, overwrite, make)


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
    reached = f"{min(seen.values()):.3g} to {max(seen.values()):.3g}"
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


def _knob(config: Config, key: str) -> tuple[float, Callable[[float], Config], list[str] | None]:
    """Return a key's present value, the config at any other, and the effect that it is of."""
    effects = {effect.key: effect for effect in config.effects}
    if effect := effects.get(key):
        if not effect.strength:
            raise ConfigError(f"{key!r} declares no strength; name one of its parameters")
        return 1.0, lambda x: load_config(config, {f"effects.{key}": effect.scaled(x)}), [key]
    node: Any = config
    owner = None
    for part in key.split("."):
        if isinstance(node, tuple):
            named = {item.key: item for item in node if isinstance(item, Plugin)}
            choices = named or {str(place): item for place, item in enumerate(node)}
        else:
            choices = dict(node) if isinstance(node, Iterable) and not isinstance(node, str) else {}
        if part not in choices:
            hint = suggest(part, [*choices, *(effects if node is config else ())])
            raise ConfigError(f"{key}: there is no {part!r}. {hint}")
        owner = [part] if node is config.effects else owner
        node = choices[part]
    if not isinstance(node, float) or not node:
        raise ConfigError(
            f"{key} must be a real number other than zero to search from, but is {node!r}"
        )
    return node, lambda value: load_config(config, {key: value}), owner
