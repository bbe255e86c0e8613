"""Running and checking a config."""

import json
import shutil
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import psutil
import xarray as xr
from rich import progress as bars
from rich.console import Console

from pixiefw.core import cost, store
from pixiefw.core.errors import ConfigError
from pixiefw.core.executor import local_cores
from pixiefw.core.instrument import Instrument, Mode
from pixiefw.core.job import Job
from pixiefw.core.mission import Mission
from pixiefw.core.registry import Registry
from pixiefw.core.response import Channels
from pixiefw.core.runner import simulate
from pixiefw.core.setup import MapOptions, Setup
from pixiefw.readers.config import ConfigLike, load_config, origin


def run(
    config: ConfigLike,
    out: str | Path | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> xr.DataTree:
    """Simulate a mission and return its results.

    They are written to ``out/results.zarr``, or with no `out` are kept in memory.
    `config` and `overrides` are as for `load_config`. `workers` is the number of local
    threads, by default one for each core that memory allows; `scheduler` is the address of
    a Dask cluster to use instead. Neither changes a bit of the result.
    """
    job, attrs = _prepare(config, overrides, workers)
    folder = None if out is None else Path(out)
    with store.claim(folder, overwrite=overwrite) if folder else nullcontext():
        estimate = cost.estimate(job, 1 if scheduler else workers, local_cores(), timed=False)
        _refuse_too_large(config, estimate, folder)
        with _progress_bar(progress) as bar:
            task = bar.add_task("Scans", total=estimate.scans * estimate.passes)
            products = simulate(job, estimate.workers, scheduler, lambda n: bar.advance(task, n))
            tree = store.as_tree(products, attrs)
            if folder is None:
                return tree.load(scheduler="synchronous")
            bar.update(task, description="Writing")
            store.write(tree, folder, estimate.workers)
            bar.update(task, description="Done")
        return store.open_results(folder)


def check(
    config: ConfigLike, *, workers: int | None = None, overrides: Mapping[str, Any] | None = None
) -> cost.Estimate:
    """Validate a config and its inputs, and estimate its cost by timing a scan."""
    job, _ = _prepare(config, overrides, workers)
    return cost.estimate(job, workers, local_cores(), timed=True)


def channels(results: xr.DataTree, mode: Mode | None = None) -> Channels:
    """Return the channel response and covariance of a run's cubes.

    `mode` is needed only if the run has both.
    """
    config = json.loads(results.root.attrs["config"])
    mission = Mission(**config["mission"])
    if mode not in mission.modes and (mode or len(mission.modes) > 1):
        raise ConfigError(f"give mode = {' or '.join(map(repr, mission.modes))} for this run")
    setup = Setup(mission, Instrument(**config["instrument"]), MapOptions(**config["map"]))
    return Channels(setup, mode or mission.modes[0])


def _prepare(
    source: ConfigLike, overrides: Mapping[str, Any] | None, workers: int | None
) -> tuple[Job, dict[str, Any]]:
    if workers is not None and workers < 1:
        raise ConfigError(f"workers must be 1 or more, not {workers}")
    config = load_config(source, overrides)
    attrs = store.provenance(config, Registry(config.plugins))
    job = Job(config, {key: p["package"] for key, p in json.loads(attrs["plugins"]).items()})
    try:
        job.prepare()
    except ConfigError as error:
        raise ConfigError(f"{origin(source)}: {error}") from None
    return job, attrs


def _refuse_too_large(config: ConfigLike, estimate: cost.Estimate, folder: Path | None) -> None:
    memory_bytes = estimate.memory_bytes + (0 if folder else estimate.disk_bytes)
    needs = [("memory", memory_bytes, psutil.virtual_memory().total)]
    if folder:
        needs.append(("disk", estimate.disk_bytes, shutil.disk_usage(folder).free))
    for what, needed, there in needs:
        if needed > there:
            raise ConfigError(
                f"{origin(config)}: the run needs {needed / 1e9:.1f} GB of {what}, and there are "
                f"{there / 1e9:.1f} GB; lower map.nside, map.max_ghz or output.effect_nside"
            )


def _progress_bar(shown: bool) -> bars.Progress:
    return bars.Progress(
        bars.TextColumn("{task.description}"),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
        bars.TextColumn("elapsed,"),
        bars.TimeRemainingColumn(),
        bars.TextColumn("left"),
        console=Console(stderr=True),
        refresh_per_second=2,
        disable=not shown,
    )
