"""The detection matrix: how strong each effect must be for each null test to see it."""

import json
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pixiefw.core.base.errors import ConfigError, Interrupted, PixiefwError
from pixiefw.core.base.units import unit_of
from pixiefw.core.extend.injector import Injector
from pixiefw.core.extend.registry import Registry
from pixiefw.core.storage.scratch import Scratch
from pixiefw.core.storage.study import produce
from pixiefw.readers.config import ConfigLike, load_config
from pixiefw.running import compute, progress_bar
from pixiefw.schema.config import Config
from pixiefw.studies.diagnosis.fingerprint import Fingerprint, fingerprint
from pixiefw.studies.diagnosis.table import jackknife_table
from pixiefw.studies.diagnosis.thresholds import next_rung, threshold

Effects = Sequence[str | Mapping[str, Any] | Injector]
_HIGHEST = (1000.0, 100.0, 10.0, 3.0)
_MOST_RUNGS = 10


class _Probe(NamedTuple):
    parameter: str = ""
    unit: str = ""
    default: float = 1.0
    excess: Mapping[float, Any] = {}
    """Of each feature, by factor."""
    reach: Mapping[float, Any] = {}
    """In each test, by factor."""
    error: str = ""


def detection_matrix(
    config: ConfigLike,
    out: str | Path | None = None,
    *,
    effects: Effects | None = None,
    workers: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Simulate each effect on top of a clean config, and find where each test sees it at 5σ.

    Parameters
    ----------
    config
        A file, a preset's name or a table, which passes its null tests.
    out
        A folder. The result becomes the group ``matrix`` of its ``results.zarr``.
    effects
        Names, tables or plugins. Default: every registered effect.
    workers
        Local threads. Default: every core.
    overrides
        Keys of the config to change, such as ``{"mission.thin": 214}``.
    overwrite
        Whether to replace what an earlier call wrote to `out`.
    progress
        Whether to show a progress bar.

    Returns
    -------
    xarray.Dataset
        `threshold` on (effect, test), in the `unit` of each effect's `parameter`. It is NaN where
        even the `highest` value that was tried is not seen.

    Examples
    --------
    >>> matrix = pixiefw.detection_matrix("nulls", effects=["mirror_offset"])  # doctest: +SKIP
    >>> matrix["threshold"].idxmin("test")  # doctest: +SKIP
    """
    base = for_tests(config, overrides)
    return make_matrix("matrix", base, effects, out, overwrite, workers, progress)


def for_tests(config: ConfigLike, overrides: Mapping[str, Any] | None) -> Config:
    """Return a config that makes little but its null tests: all of them, if it lists none."""
    base = load_config(config, overrides)
    changes = {"map.nside": 1, "output": {}}
    return load_config(base, changes | ({} if base.jackknives else {"jackknives": "all"}))


def make_matrix(
    group: str,
    base: Config,
    effects: Effects | None,
    out: str | Path | None,
    overwrite: bool,
    workers: int | None,
    progress: bool,
) -> xr.Dataset:
    """Return a detection matrix, and store it as `group`."""
    entries = _entries(base, effects)

    def make(scratch: Scratch) -> xr.Dataset:
        table, clean = scratch.keep("clean", partial(_clean, base, workers))
        with progress_bar(progress) as bar:
            probes = {
                label: scratch.keep(f"effect {label}", partial(_probe, base, e, clean, workers))
                for label, e in bar.track(entries.items(), description="Effects")
            }
        return _dataset(probes, table, clean)

    options = {"effects": json.loads(json.dumps(entries, default=repr))}
    return produce(group, base, options, out, overwrite, make)


def registered_effects(base: Config) -> list[str]:
    """Return the names of all effects that a config could have."""
    return sorted({e.name for e in Registry(base.plugins).entries if e.kind == "effect"})


def _entries(base: Config, effects: Effects | None) -> dict[str, Any]:
    if effects is None:
        return {name: {"type": name} for name in registered_effects(base)}
    given = [{"type": effect} if isinstance(effect, str) else effect for effect in effects]
    if not given:
        raise ConfigError("effects is empty; name one, or leave it out for all")
    return {effect.key: effect for effect in load_config(base, {"effects": given}).effects}


def _clean(base: Config, workers: int | None, scratch: Scratch) -> tuple[pd.DataFrame, Fingerprint]:
    results = compute(base, scratch, workers=workers)
    table = jackknife_table(results)
    if (table["status"] == "unsupported").all():
        raise ConfigError(f"the config supports no null test: {table['reason'].iloc[0]}")
    if len(failed := table.index[table["sigma"] > 5]):
        raise ConfigError(f"the config must be clean, but fails {', '.join(failed)} at over 5σ")
    return table, fingerprint(results)


def _probe(
    base: Config, entry: Any, clean: Fingerprint, workers: int | None, scratch: Scratch
) -> _Probe:
    excess: dict[float, Any] = {}
    reach: dict[float, Any] = {}

    def simulate(factor: float, scratch: Scratch) -> Fingerprint:
        # Its own label gives it its own noise, beside an effect of its type in the config.
        own = (effect if factor == 1 else effect.scaled(factor)).model_copy(
            update={"label": f"{effect.key}_probe"}
        )
        config = load_config(base, {"effects": [*base.effects, own]})
        return fingerprint(compute(config, scratch, workers=workers))

    def climb(factor: float) -> str:
        try:
            found = scratch.keep(repr(factor), partial(simulate, factor))
        except Interrupted:
            raise
        except (PixiefwError, ValueError) as error:
            return str(error)
        # The seed is the same, so most of the noise's share of χ² cancels.
        more = found.features["excess"].reindex(clean.features.index) - clean.features["excess"]
        excess[factor] = more.fillna(0).to_numpy(np.float32)
        regions = found.regions
        more = regions["excess"].sub(clean.regions["excess"].reindex(regions.index), fill_value=0)
        reach[factor] = (more / regions["needed"]).groupby(regions["test"]).max()
        return ""

    try:
        (effect,) = load_config(base, {"effects": [entry]}).effects
    except ConfigError as error:
        return _Probe(error=str(error))
    if fault := climb(1.0):
        return _Probe(error=fault)
    sizes = {key: _size(getattr(effect, key)) for key in effect.strength}
    parameter = next((key for key, size in sizes.items() if size), "")
    if not parameter:
        return _Probe(excess=excess, reach=reach)
    for highest in _HIGHEST:
        if not climb(highest):  # stop at the largest size that runs
            break
    while len(reach) < _MOST_RUNGS:
        factor = next_rung({factor: tests.max() for factor, tests in reach.items()})
        if factor is None or climb(factor):
            break
    return _Probe(parameter, unit_of(type(effect), parameter), sizes[parameter], excess, reach)


def _size(value: Any) -> float:
    """Return the largest number in a parameter, with its sign."""
    if isinstance(value, dict | tuple):
        items = value.values() if isinstance(value, dict) else value
        return max(map(_size, items), key=abs, default=0.0)
    return float(value)


def _dataset(probes: Mapping[str, _Probe], table: pd.DataFrame, clean: Fingerprint) -> xr.Dataset:
    rungs = max(1, *(len(probe.reach) for probe in probes.values()))
    factors = np.full((len(probes), rungs), np.nan)
    excess = np.zeros((*factors.shape, len(clean.features)), np.float32)
    found = np.full((len(probes), len(table)), np.nan)
    for row, probe in enumerate(probes.values()):
        for rung, factor in enumerate(sorted(probe.reach)):
            factors[row, rung], excess[row, rung] = factor, probe.excess[factor]
        found[row] = [
            threshold({factor: tests.get(test, 0.0) for factor, tests in probe.reach.items()})
            for test in table.index
        ]
    columns = dict(zip(_Probe._fields, zip(*probes.values(), strict=True), strict=True))
    default = np.array(columns["default"])
    return xr.Dataset(
        {
            "threshold": (("effect", "test"), found * default[:, None]),
            "seen": ("effect", np.isfinite(found).any(axis=1)),
            "highest": ("effect", np.fmax.reduce(factors, axis=1) * default),
            **{key: ("effect", list(columns[key])) for key in ("parameter", "unit", "error")},
            "default": ("effect", default),
            "reason": ("test", list(table["reason"])),
            "factor": (("effect", "rung"), factors),
            "excess_chi2": (("effect", "rung", "feature"), excess),
            "depth": ("null", clean.depth.to_numpy()),
        },
        {
            "effect": list(probes),
            "test": list(table.index),
            "feature": list(clean.features.index),
            "null": list(clean.depth.index),
        },
    )
