"""The same budget or run at several values of any keys."""

import itertools
import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pixiefw.core.base.errors import ConfigError, PluginError, suggest
from pixiefw.core.engine import cost
from pixiefw.core.storage.provenance import checksum, input_paths
from pixiefw.core.storage.scratch import Scratch
from pixiefw.core.storage.study import produce
from pixiefw.readers.config import ConfigLike, load_config, naming
from pixiefw.running import compute
from pixiefw.schema.config import Config
from pixiefw.studies.budget.budgets import evaluate, labels, resources
from pixiefw.studies.budget.paired_runs import Resources

MAX_POINTS = 10_000
_COPIES = 2
"""Of the results, while the points are joined."""


def sweep(
    config: ConfigLike,
    values: Mapping[str, Iterable[Any]],
    out: str | Path | None = None,
    *,
    group: str = "budget",
    effects: Sequence[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Repeat a budget or a run over values of any keys.

    Parameters
    ----------
    config
        A preset's name, a file, a mapping or a `Config`.
    values
        The values of each key. Keys are dotted, as in `overrides`, and several make a grid.
    out
        A folder. The dataset also becomes the group ``sweep`` of its ``results.zarr``.
    group
        What is kept of each point: its budget, or a group of a plain run such as
        ``"fits/phase_fit"``.
    effects, workers, scheduler, overrides, overwrite, progress
        As for `budget`.

    Returns
    -------
    xarray.Dataset
        With a dimension for each key. A point that fails is NaN, with its reason in `failure`.

    Examples
    --------
    >>> knees = {"effects.one_over_f.knee_hz": [0.01, 0.1]}
    >>> pixiefw.sweep("quick", knees, effects=["one_over_f"]).added_error  # doctest: +SKIP
    """
    axes = {key: _axis(key, given) for key, given in values.items()}
    only, group = labels(effects), group.strip("/")
    if not axes:
        raise ConfigError("give at least one key to vary, with its values")
    if (count := int(np.prod([len(axis) for axis in axes.values()], dtype=float))) > MAX_POINTS:
        raise ConfigError(f"the sweep has {count} points, over the limit of {MAX_POINTS}")
    if only and group != "budget":
        raise ConfigError("effects can be chosen only when the group is the budget")
    points = [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]
    # Every point is checked before the first one is run.
    configs = [load_config(config, {**(overrides or {}), **point}) for point in points]
    with naming(config):
        if group == "budget":
            refuse_overridden(configs[0], axes, only)

    def make(scratch: Scratch) -> xr.Dataset:
        at, found = resources(scratch, workers, scheduler), []
        for number, (point, changed) in enumerate(zip(points, configs, strict=True), 1):
            title = ", ".join(f"{key} = {value}" for key, value in point.items())
            if progress:
                print(f"Point {number} of {count}: {title}", file=sys.stderr)
            with naming(config):
                found.append(scratch.keep(title, partial(_point, changed, group, only, at, count)))
        return _stack(found, axes).assign_attrs(group=group, swept=json.dumps(axes))

    request = {
        "values": axes,
        "group": group,
        "effects": only,
        "inputs": {str(path): checksum(path) for path in set(input_paths(configs))},
    }
    return produce("sweep", configs[0], request, out, overwrite, make)


def refuse_overridden(config: Config, keys: Iterable[str], only: Sequence[str] | None) -> None:
    """Refuse to vary a key that a group holds fixed, since nothing would change."""
    for number, group in enumerate(config.budget.groups):
        used = not only or set(only) & set(group.effects)
        if used and (fixed := set(keys) & set(group.dotted_overrides())):
            raise ConfigError(
                f"budget.groups[{number}] sets {min(fixed)} for {', '.join(group.effects)}; "
                f"vary budget.groups.{number}.overrides.{min(fixed)} instead"
            )


def _axis(key: str, given: Iterable[Any]) -> list[Any]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ConfigError(f"the values of {key} must be a list, not {given!r}")
    try:
        values: list[Any] = json.loads(json.dumps(list(given), default=_plain))
    except TypeError as error:
        raise ConfigError(f"the values of {key}: {error}") from None
    if not values or len(set(_labels(values).tolist())) < len(values):
        raise ConfigError(f"give {key} at least one value, and each value once")
    return values


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Path):
        return str(value)
    raise TypeError(f"{value!r} is not a number, text, list or table")


def _labels(values: list[Any]) -> Any:
    if all(isinstance(value, Real) for value in values):
        return np.array(values)
    return np.array([value if isinstance(value, str) else json.dumps(value) for value in values])


def _point(
    config: Config,
    group: str,
    only: Sequence[str] | None,
    at: Resources,
    points: int,
    scratch: Scratch,
) -> xr.Dataset | str:
    try:
        if group == "budget":
            return evaluate(config, only, at)
        tree = compute(config, scratch, workers=at.workers, scheduler=at.scheduler)
    except PluginError as error:
        return str(error)
    groups = {node.path[1:]: node for node in tree.subtree if node.data_vars}
    if group not in groups:
        raise ConfigError(f"the run has no group {group!r}. {suggest(group, groups)}")
    found = groups[group].to_dataset()
    cost.require_memory(_COPIES * points * found.nbytes, "sweep fewer points, or a smaller group")
    return found.load(scheduler="synchronous")


def _stack(found: Sequence[xr.Dataset | str], axes: Mapping[str, list[Any]]) -> xr.Dataset:
    done = [point for point in found if isinstance(point, xr.Dataset)]
    if not done:
        raise PluginError(f"every point of the sweep failed; the first: {found[0]}")
    if len({point.sizes.get("pixel") for point in done}) > 1:
        raise ConfigError("maps of different NSIDE cannot share a dataset; sweep the budget")
    failed = done[0].map(lambda v: v.where(False, "failed" if v.dtype.kind in "OU" else np.nan))
    points = [failed if isinstance(point, str) else point for point in found]
    text = {name: "" for name, v in done[0].variables.items() if v.dtype.kind in "OU"}
    joined = xr.concat(
        points,
        "_point",
        data_vars="all",
        coords="different",
        compat="equals",
        join="outer",
        fill_value=text,
        combine_attrs="drop_conflicts",
    )
    joined["failure"] = "_point", [_failure(point) for point in found]
    shape = {key: len(values) for key, values in axes.items()}
    variables = {
        name: variable.unstack(_point=shape).transpose(*axes, ...)
        if "_point" in variable.dims
        else variable
        for name, variable in joined.variables.items()
    }
    coords = {name: variables.pop(name) for name in joined.coords}
    joined.attrs.pop("failed", None)
    return xr.Dataset(variables, coords | {k: _labels(v) for k, v in axes.items()}, joined.attrs)


def _failure(point: xr.Dataset | str) -> str:
    if isinstance(point, str):
        return point
    return "; ".join(filter(None, point.message.values[:, -1])) if point.attrs.get("failed") else ""
