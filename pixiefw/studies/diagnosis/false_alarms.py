"""Checking that null tests pass as often as they should."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pixiefw.core.base.errors import ConfigError
from pixiefw.core.storage.scratch import Scratch
from pixiefw.core.storage.study import produce
from pixiefw.readers.config import ConfigLike, load_config
from pixiefw.running import compute, progress_bar
from pixiefw.studies.diagnosis.matrix import for_tests
from pixiefw.studies.diagnosis.table import jackknife_table


def false_alarms(
    config: ConfigLike,
    out: str | Path | None = None,
    *,
    seeds: int = 200,
    workers: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Run a config that should be clean with many seeds, from its own on.

    Parameters
    ----------
    config
        A file, a preset's name or a table.
    out
        A folder. The result becomes the group ``false_alarms`` of its ``results.zarr``.
    seeds
        The number of runs.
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
        `p_value` and `failed` on (seed, test). For each test, `uniformity` is the
        Kolmogorov–Smirnov p-value of its p-values.

    Examples
    --------
    >>> pixiefw.false_alarms("nulls", seeds=20)["uniformity"].min()  # doctest: +SKIP
    """
    from scipy.stats import kstest  # slow to import

    if seeds < 2:
        raise ConfigError(f"seeds must be 2 or more, not {seeds}")
    base = for_tests(config, overrides)
    numbers = range(base.seed, base.seed + seeds)

    def one(seed: int, scratch: Scratch) -> Any:
        return jackknife_table(compute(load_config(base, {"seed": seed}), scratch, workers=workers))

    def make(scratch: Scratch) -> xr.Dataset:
        with progress_bar(progress) as bar:
            steps = bar.track(numbers, description="Seeds")
            tables = [scratch.keep(str(seed), partial(one, seed)) for seed in steps]
        p_value = np.array([table["p_value"] for table in tables], float)
        uniformity = [kstest(column, "uniform").pvalue for column in p_value.T]
        return xr.Dataset(
            {
                "p_value": (("seed", "test"), p_value),
                "failed": (("seed", "test"), [table["status"] == "fail" for table in tables]),
                "uniformity": ("test", uniformity),
            },
            {"seed": list(numbers), "test": list(tables[0].index)},
        )

    return produce("false_alarms", base, {"seeds": seeds}, out, overwrite, make)


def tally(found: xr.Dataset) -> tuple[int, dict[str, tuple[float, int, int, float] | None]]:
    """Return how many runs fail any test, and a summary of each test, or None if unsupported.

    The summary is its uniformity, its runs with p under 0.05 and under 0.01, and its least p.
    """
    tests: dict[str, tuple[float, int, int, float] | None] = {}
    for test in found["test"].values:
        p, uniformity = (found[name].sel(test=test).values for name in ("p_value", "uniformity"))
        numbers = float(uniformity), int(np.sum(p < 0.05)), int(np.sum(p < 0.01)), float(p.min())
        tests[str(test)] = numbers if np.isfinite(uniformity) else None
    return int(found["failed"].any("test").sum()), tests
