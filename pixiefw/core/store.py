"""The zarr store of a run. docs/store.md describes the format."""

import hashlib
import json
import shutil
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import dask
import filelock
import xarray as xr
from zarr.codecs import BloscCodec

from pixiefw.core.config import Config
from pixiefw.core.errors import ConfigError, PixiefwError
from pixiefw.core.registry import Registry

FORMAT_VERSION = 1
STORE_NAME = "results.zarr"


def provenance(config: Config, registry: Registry) -> dict[str, Any]:
    """Return the root attributes: all that is needed to repeat the run."""
    plugins = config.all_plugins()
    origins = {f"{plugin.kind}/{plugin.name}": registry.origin(plugin) for plugin in plugins}
    inputs = {}
    for path in (*config.plugins, *(v for p in plugins for _, v in p if isinstance(v, Path))):
        if path.is_file():
            with path.open("rb") as file:
                inputs[str(path)] = f"sha256:{hashlib.file_digest(file, 'sha256').hexdigest()}"
    return {
        "Conventions": "CF-1.13",
        "format_version": FORMAT_VERSION,
        "pixiefw_version": version("pixiefw"),
        "seed": config.seed,
        "config": config.model_dump_json(),
        "plugins": json.dumps({k: {"package": p, "version": v} for k, (p, v) in origins.items()}),
        "inputs": json.dumps(inputs),
    }


@contextmanager
def claim(folder: Path, *, overwrite: bool) -> Iterator[None]:
    """Hold an output folder for one run."""
    lock = filelock.FileLock(folder / ".lock", blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise ConfigError(f"another run is writing to {folder}; choose another folder") from None
    except OSError as error:
        raise ConfigError(f"cannot write to {folder}: {error.strerror}") from None
    try:
        if (folder / STORE_NAME).exists() and not overwrite:
            raise ConfigError(
                f"{folder / STORE_NAME} exists; choose another folder, or replace it with "
                "--overwrite (overwrite=True in Python)"
            )
        yield
    finally:
        lock.release()


def write(tree: xr.DataTree, folder: Path, workers: int) -> None:
    """Write a store. It gets its name, and replaces an older one, only when it is whole."""
    final, draft, old = (folder / f"{STORE_NAME}{end}" for end in ("", ".partial", ".old"))
    for leftover in (draft, old):
        shutil.rmtree(leftover, ignore_errors=True)
    fast = {"compressors": BloscCodec(cname="lz4", clevel=1, shuffle="shuffle")}
    encoding = {node.path: dict.fromkeys(node.data_vars, fast) for node in tree.subtree}
    try:
        with warnings.catch_warnings(), dask.config.set(scheduler="threads", num_workers=workers):
            # Without consolidated metadata it is xarray that warns, and to every reader.
            warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
            _with_portable_text(tree).to_zarr(draft, encoding=encoding, zarr_format=3)
    except OSError as error:
        shutil.rmtree(draft, ignore_errors=True)
        raise PixiefwError(f"cannot write {final}: {error}") from error
    if final.exists():
        final.rename(old)
    draft.rename(final)
    shutil.rmtree(old, ignore_errors=True)


def open_results(path: str | Path) -> xr.DataTree:
    """Open the results in an output folder. Arrays are read when they are used."""
    path = Path(path)
    store = path / STORE_NAME if (path / STORE_NAME).exists() else path
    if not (store / "zarr.json").is_file() or store.suffix == ".partial":
        raise ConfigError(f"{path} holds no finished {STORE_NAME}; give the folder of a run")
    tree = xr.open_datatree(store, engine="zarr", chunks=None)
    found = tree.attrs.get("format_version")
    if not isinstance(found, int):
        raise ConfigError(f"{store} was not written by pixiefw")
    if found > FORMAT_VERSION:
        raise ConfigError(
            f"{store} has format {found}, newer than {FORMAT_VERSION}; upgrade pixiefw"
        )
    return tree


def as_tree(products: Mapping[str, xr.Dataset], attrs: dict[str, Any]) -> xr.DataTree:
    """Return products, by path, as one tree."""
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **products})


def _with_portable_text(tree: xr.DataTree) -> xr.DataTree:
    """Store text with variable length; zarr has no specification for numpy's fixed one."""
    nodes = {}
    for node in tree.subtree:
        dataset = node.to_dataset(inherit=False)
        text = {k: v.astype(object) for k, v in dataset.variables.items() if v.dtype.kind == "U"}
        nodes[node.path] = dataset.assign(text)
    return xr.DataTree.from_dict(nodes)
