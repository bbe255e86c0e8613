"""What studies of the null tests share."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from pixiefw.core import store
from pixiefw.core.config import Config
from pixiefw.core.provenance import identity, provenance
from pixiefw.core.scratch import Scratch, claim
from pixiefw.readers.config import ConfigLike, load_config


def for_tests(config: ConfigLike, overrides: Mapping[str, Any] | None) -> Config:
    """Return a config that makes little but its null tests: all of them, if it lists none."""
    base = load_config(config, overrides)
    changes = {"map.nside": 1, "output": {}}
    return load_config(base, changes | ({} if base.jackknives else {"jackknives": "all"}))


def study(
    name: str,
    config: Config,
    options: Mapping[str, Any],
    out: str | Path | None,
    overwrite: bool,
    make: Callable[[Scratch], xr.Dataset],
) -> xr.Dataset:
    """Return what `make` gives. With `out`, it resumes, and is kept as ``out/<name>.zarr``."""
    folder, product = None if out is None else Path(out), f"{name}.zarr"
    attrs = provenance(config)
    same = identity(config, attrs) | {name: options}
    with claim(folder, same, overwrite=overwrite, product=product) as scratch:
        dataset = make(scratch).assign_attrs(attrs)
        if folder:
            store.write(xr.DataTree(dataset), folder, 1, product)
    return dataset
