"""A limit for every effect, such that all together stay within a share of the error."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from pixiefw.core.base.errors import ConfigError, PixiefwError
from pixiefw.core.extend.injector import Injector
from pixiefw.core.extend.registry import Registry
from pixiefw.core.storage.scratch import Scratch
from pixiefw.core.storage.study import produce
from pixiefw.readers.config import ConfigLike, load_config, naming
from pixiefw.schema.config import Config
from pixiefw.schema.stored_budget import rows
from pixiefw.studies.budget.budgets import evaluate, labels, resources
from pixiefw.studies.budget.paired_runs import Resources
from pixiefw.studies.budget.planning import baseline_of, plan
from pixiefw.studies.budget.search import Allowance, Search
from pixiefw.studies.budget.tolerances import knob
from pixiefw.text import number


def requirements(
    config: ConfigLike,
    out: str | Path | None = None,
    *,
    on: str | Sequence[str] | None = None,
    share: float = 0.1,
    state: str = "corrected",
    effects: Sequence[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Share an allowed bias and added error among the effects, and find each one's limit.

    Each of N effects gets 1/N of the bias, since their signs may agree, and 1/√N of the added
    error. One budget with all of them at their limits then checks the set.

    Parameters
    ----------
    config
        A preset's name, a file, a mapping or a `Config`.
    out
        A folder. The dataset also becomes the group ``requirements`` of its ``results.zarr``.
    on
        The parameters to protect, such as ``"mu"``. Default: all of the budget's.
    share
        The bias and the added error of all effects together, in units of each parameter's σ.
    state
        ``"corrected"`` or ``"uncorrected"``.
    effects
        The labels of the effects to use. Default: all.
    workers, scheduler, overrides, overwrite, progress
        As for `run`.

    Returns
    -------
    xarray.Dataset
        On `effect`: the `factor` on its strength, the `limit` and the `present` size in its own
        units, what it is `limited_by`, and any `doubts`. On `parameter`: the `bias` and
        `added_error` of the check, over σ. `verdict` is "confirmed", "exceeded" or "undecided".

    Examples
    --------
    >>> found = pixiefw.requirements("quick", effects=["periodic", "gain_drift"])  # doctest: +SKIP
    >>> found[["limit", "limited_by"]].to_dataframe()  # doctest: +SKIP
    """
    chosen = labels([on] if isinstance(on, str) else on)
    whole = Allowance(share, share, tuple(chosen) if chosen else None, state)
    loaded, only = load_config(config, overrides), labels(effects)
    with naming(config):
        planned = plan(loaded, baseline_of(loaded, Registry(loaded.plugins)), only)
    members = [effect for _, terms in planned for term in terms for effect in term.effects]
    each = Allowance(share / len(members), share / math.sqrt(len(members)), whole.on, state)

    def make(scratch: Scratch) -> xr.Dataset:
        at = resources(scratch, workers, scheduler)
        with naming(config):
            table = [_requirement(loaded, effect, each, at, progress) for effect in members]
            found = xr.Dataset(
                {name: ("effect", [row[name] for row in table]) for name in table[0]},
                {"effect": [effect.key for effect in members]},
            )
            found = found.merge(_check(loaded, members, found["factor"].values, whole, at))
        allowed = {"bias_each": each.bias, "added_error_each": each.added_error}
        return found.assign_attrs(allowed, share=share, state=state)

    request = {"on": chosen, "share": share, "state": state, "effects": only}
    return produce("requirements", loaded, request, out, overwrite, make)


def _requirement(
    config: Config, effect: Injector, allowance: Allowance, at: Resources, progress: bool
) -> dict[str, Any]:
    """Return one row of the table. An effect with no limit has NaN, and `doubts` says why."""
    row = {"factor": math.nan, "limit": "", "present": _strength(effect), "limited_by": ""}
    if not effect.strength:
        return row | {"doubts": "It declares no strength to scale."}
    start, at_value, only = knob(config, effect.key)
    search = Search(effect.key, at_value, only, allowance, at, progress)
    try:
        factor = search.run(start)
    except ConfigError:
        raise
    except (ArithmeticError, PixiefwError) as error:
        return row | {"doubts": f"No limit was found: {error}."}
    return row | {
        "factor": factor,
        "limit": _strength(effect.scaled(factor)),
        "limited_by": str(search.trials[factor].worst).removeprefix("the "),
        "doubts": search.doubts(factor),
    }


def _check(
    config: Config, effects: Sequence[Injector], factors: Any, allowance: Allowance, at: Resources
) -> xr.Dataset:
    """Run all effects at their limits. One that has none keeps its present size."""
    changes: dict[str, Any] = {"budget.together": True}
    for effect, factor in zip(effects, factors, strict=True):
        if math.isfinite(factor):
            changes[f"effects.{effect.key}"] = effect.scaled(float(factor))
    only = [effect.key for effect in effects]
    budget = evaluate(load_config(config, changes), only, at, goal=allowance.goal)
    singles, totals = rows(budget, allowance.state)
    names, row = allowance.chosen(budget), totals[-1]
    found, figures = xr.Dataset(coords={"parameter": names}), []
    for key, own in (("bias", row.bias), ("added_error", row.added)):
        figures += [own[name] for name in names]
        found[key] = "parameter", [own[name].value for name in names], {"units": "σ"}
        found[f"{key}_error"] = "parameter", [own[name].error for name in names], {"units": "σ"}
    found["sigma"] = "parameter", budget.sigma.sel(parameter=names).values
    # The searches end just under their shares, so the set is allowed the error of this run too.
    excess = max(abs(figure.value) - 2 * figure.error for figure in figures)
    failure = next((line.failure for line in (*singles, row) if line.failure), "")
    verdict = "exceeded" if excess > allowance.bias else "confirmed"
    if failure or (verdict == "confirmed" and any(f.error > allowance.bias / 2 for f in figures)):
        verdict = "undecided"
    return found.assign(verdict=verdict, failure=failure)


def _strength(effect: Injector) -> str:
    """Return the parameters that set an effect's size, as a config would have them."""

    def text(value: Any) -> str:
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key} = {text(item)}" for key, item in value.items()) + "}"
        return f"[{', '.join(map(text, value))}]" if isinstance(value, tuple) else number(value)

    return ", ".join(f"{name} = {text(getattr(effect, name))}" for name in effect.strength)
