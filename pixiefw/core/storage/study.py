"""Work of many runs, whose result joins a store as one group, beside whatever it holds."""

import shutil
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr
import zarr

from pixiefw.core.base.errors import ConfigError
from pixiefw.core.extend.config import RunConfig
from pixiefw.core.storage import disk, store
from pixiefw.core.storage.provenance import identity, provenance
from pixiefw.core.storage.scratch import Scratch, claim


def produce(
    group: str,
    config: RunConfig,
    request: Mapping[str, Any],
    out: str | Path | None,
    overwrite: bool,
    make: Callable[[Scratch], xr.Dataset],
) -> xr.Dataset:
    """Return ``make(scratch)`` with its provenance, and store it as a group of `out`.

    Stopped work resumes if the config and the `request` are the same.
    """
    attrs = provenance(config)
    if out is None:
        with tempfile.TemporaryDirectory(prefix="pixiefw-") as folder:
            return make(Scratch(Path(folder))).assign_attrs(attrs)
    out, product = Path(out), f"{group}.zarr"
    wanted = identity(config, attrs) | {group: request}
    with claim(out, wanted, overwrite=overwrite, product=product) as scratch:
        store.recover(out / store.STORE_NAME)
        # Opening the store now refuses a foreign one before any work is done.
        present = (out / store.STORE_NAME).exists() and group in store.open_results(out).children
        if present and not overwrite:
            raise ConfigError(
                f"{out / store.STORE_NAME} already has the group {group}; choose another folder, "
                "or replace it with --overwrite (overwrite=True in Python)"
            )
        dataset = make(scratch).assign_attrs(attrs)
        scratch.require_held()
        store.write(store.as_tree({group: dataset}, attrs), out, 1, product)
        join(out / product, group, out / store.STORE_NAME)
    return dataset


def join(new: Path, group: str, results: Path) -> None:
    """Move a group into a store. Readers see it only once the store's index is rewritten."""
    with store.writing(results):
        if not results.exists():
            new.rename(results)
            disk.flush(results.parent)
            return
        index = zarr.consolidate_metadata if store.is_indexed(results) else lambda _: None
        if (results / group).exists():
            (results / group).rename(new / "replaced")
            index(results)
        (new / group).rename(results / group)
        index(results)
        disk.flush(results / "zarr.json", results)
        shutil.rmtree(new)
