"""The zarr store of a run. docs/store.md describes the format."""

import json
import shutil
import warnings
from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask
import xarray as xr
import zarr
from zarr.codecs import BloscCodec

from pixiefw.core.base.errors import ConfigError, Interrupted
from pixiefw.core.storage import disk

FORMAT_VERSION = 1
STORE_NAME = "results.zarr"
COMPRESSOR = BloscCodec(cname="lz4", clevel=1, shuffle="shuffle")


def write(
    tree: xr.DataTree,
    folder: Path,
    workers: int,
    product: str = STORE_NAME,
    keep: Collection[str] = (),
) -> None:
    """Write a store. It gets its name, and replaces an older one, only when it is whole.

    The older store's groups that are named in `keep` are carried over.
    """
    draft = folder / f"{product}.partial"
    shutil.rmtree(draft, ignore_errors=True)
    for name in keep:
        if name not in tree.children and (folder / product / name).is_dir():
            with xr.open_datatree(
                folder / product,
                group=name,
                engine="zarr",
                consolidated=is_indexed(folder / product),
            ) as study:
                tree = tree.assign({name: study.load().map_over_datasets(_plain)})
    names = (f"{node.path}/{name}" for node in tree.subtree for name in ("", *node.variables))
    # zarr garbles the index of groups whose names differ only in case, so those get none.
    indexed = not disk.case_clash(names, folder)
    fast = {"compressors": COMPRESSOR}
    encoding = {node.path: dict.fromkeys(node.data_vars, fast) for node in tree.subtree}
    try:
        # The pool's exit waits for its threads, so none writes after a failure.
        with writing(folder / product), ThreadPoolExecutor(workers) as pool:
            with dask.config.set(scheduler="threads", pool=pool):
                _with_portable_text(tree).to_zarr(
                    draft, encoding=encoding, zarr_format=3, consolidated=False
                )
            if indexed:  # once, or each new array would read the index of all those before it
                zarr.consolidate_metadata(draft, zarr_format=3)
            publish(draft, folder / product)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


@contextmanager
def writing(store: Path) -> Iterator[None]:
    """Explain a failure of the disk while a store is made."""
    try:
        with warnings.catch_warnings():
            # Without consolidated metadata it is xarray that warns, and to every reader.
            warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
            yield
    except OSError as error:
        raise Interrupted(f"cannot write {store}: {error.strerror or error}") from error


def publish(draft: Path, final: Path) -> None:
    """Give a whole store its name, once it is on the disk: its checkpoint is deleted next."""
    disk.flush(*draft.rglob("*"), draft)
    old = final.with_name(f"{final.name}.old")
    if final.exists():
        shutil.rmtree(old, ignore_errors=True)
        final.rename(old)
    draft.rename(final)
    disk.flush(final.parent)
    shutil.rmtree(old, ignore_errors=True)


def recover(final: Path) -> None:
    """Put back a store whose replacement was stopped between the two steps of `publish`."""
    old = final.with_name(f"{final.name}.old")
    if old.exists() and not final.exists():
        old.rename(final)


def is_taken(store: Path, keep: Collection[str]) -> bool:
    """Return whether a new store of this name would replace anything but the groups it keeps."""
    if not store.is_dir():
        return store.exists()
    return any(path.name not in (*keep, "zarr.json") for path in store.iterdir())


def is_indexed(store: Path) -> bool:
    """Return whether a store has consolidated metadata."""
    return bool(json.loads((store / "zarr.json").read_bytes()).get("consolidated_metadata"))


def open_results(path: str | Path) -> xr.DataTree:
    """Open the results in an output folder. Arrays are read when they are used.

    Parameters
    ----------
    path
        The output folder, or the ``results.zarr`` in it. Every earlier format opens.

    Examples
    --------
    >>> results = pixiefw.open_results("out")  # doctest: +SKIP
    >>> spectrum_jy_sr = results["sky/distortion"].I.mean("pixel")  # doctest: +SKIP
    """
    path = Path(path)
    store = path / STORE_NAME if (path / STORE_NAME).exists() else path
    if not (store / "zarr.json").is_file() or store.resolve().suffix in (".partial", ".old"):
        hint = "give the folder of a run"
        if (path / f"{STORE_NAME}.unfinished").exists():
            hint = "its run is still going, or was stopped and resumes with the same command"
        raise ConfigError(f"{path} holds no finished {STORE_NAME}; {hint}")
    tree = xr.open_datatree(store, engine="zarr", chunks=None, consolidated=is_indexed(store))
    found = tree.attrs.get("format_version")
    if not isinstance(found, int):
        raise ConfigError(f"{store} was not written by pixiefw")
    if found > FORMAT_VERSION:
        raise ConfigError(
            f"{store} has format {found}, newer than {FORMAT_VERSION}; upgrade pixiefw"
        )
    return tree


def folder_of(results: str | Path) -> Path:
    """Return the output folder, given either that or the store in it."""
    path = Path(results)
    if not (path / "zarr.json").is_file():
        return path
    return path.parent if path.suffix == ".zarr" else path.resolve().parent


def as_tree(products: Mapping[str, xr.Dataset], attrs: dict[str, Any]) -> xr.DataTree:
    """Return products, by path, as one tree."""
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **products})


def _plain(dataset: xr.Dataset) -> xr.Dataset:
    return dataset.drop_encoding()


def _with_portable_text(tree: xr.DataTree) -> xr.DataTree:
    """Store text with variable length; zarr has no specification for numpy's fixed one."""
    nodes = {}
    for node in tree.subtree:
        dataset = node.to_dataset(inherit=False)
        text = {k: v.astype(object) for k, v in dataset.variables.items() if v.dtype.kind in "UT"}
        nodes[node.path] = dataset.assign(text)
    return xr.DataTree.from_dict(nodes)
