"""Checking that null tests pass as often as they should."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pixiefw.core.errors import ConfigError
from pixiefw.core.scratch import Scratch
from pixiefw.core.study import produce
from pixiefw.diagnosing.matrix import for_tests
from pixiefw.diagnosing.table import jackknife_table
from pixiefw.readers.config import ConfigLike, load_config
from pixiefw.running import compute, progress_bar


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

    Returns `p_value` and `failed` on (seed, test), and for each test `uniformity`, the
    Kolmogorov–Smirnov p-value of its p-values. With `out`, that becomes the group
    ``false_alarms`` of ``out/results.zarr``.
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
