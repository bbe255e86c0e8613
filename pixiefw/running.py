"""Running and checking a config."""

import json
import logging
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr
from rich import progress as bars
from rich.console import Console

from pixiefw.core.base.errors import ConfigError
from pixiefw.core.design.instrument import Instrument, Mode
from pixiefw.core.design.mission import Mission
from pixiefw.core.design.response import Channels
from pixiefw.core.design.setup import MapOptions, Setup, releasing
from pixiefw.core.engine import cost
from pixiefw.core.engine.executor import local_cores, require_workers
from pixiefw.core.engine.processing import Job
from pixiefw.core.engine.runner import simulate
from pixiefw.core.storage import disk, store
from pixiefw.core.storage.provenance import identity, provenance
from pixiefw.core.storage.scratch import Scratch, claim
from pixiefw.readers.config import ConfigLike, load_config, naming
from pixiefw.schema.groups import RESERVED, STUDIES

log = logging.getLogger("pixiefw")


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

    A run that was stopped resumes from what it left in `out`.

    Parameters
    ----------
    config
        A TOML or YAML file, the name of a preset, or a dictionary; see `load_config`.
    out
        The folder for ``results.zarr``. With none, the results are kept in memory.
    workers
        The number of local threads. By default there is one for each core that memory allows.
    scheduler
        The address of a Dask cluster to use instead. Neither changes a bit of the result.
    overrides
        Values by dotted key, such as ``{"mission.days": 30}``.
    overwrite
        Replace results, or another unfinished run, in `out`.
    progress
        Show a progress bar on standard error.

    Returns
    -------
    xarray.DataTree
        The cubes under ``sky``, in Jy/sr on (frequency, pixel), and the run's other products.

    Examples
    --------
    >>> import pixiefw
    >>> from pixiefw.testing import tiny_config
    >>> results = pixiefw.run(tiny_config(effects=[{"type": "white_noise"}]))
    >>> results["sky/distortion"].I.dims
    ('frequency', 'pixel')
    """
    job, attrs = prepare(config, overrides, workers)
    folder = None if out is None else Path(out)
    keep = set(STUDIES) - {reducer.group for reducer in job.reducers}
    held = claim(folder, identity(job.config, attrs), overwrite=overwrite, keep=keep)
    with releasing(job.setup), held as scratch:
        with naming(config):
            if folder and (clash := disk.case_clash(_groups(job), folder)):
                log.warning("%s, so this store cannot be copied to macOS or Windows", clash)
            estimate = cost.estimate(job, 1 if scheduler else workers, local_cores(), timed=False)
            if folder is None:
                cost.require_memory(estimate.memory_bytes + estimate.disk_bytes)
            else:
                # A checkpoint stays until the next one, or the store, is whole.
                beside = max(estimate.checkpoint_bytes, estimate.disk_bytes)
                cost.require_disk(folder, estimate.checkpoint_bytes + beside - scratch.nbytes)
        with progress_bar(progress) as bar:
            task = bar.add_task("Scans", total=job.schedule.scans)
            advance = partial(bar.advance, task)
            products = simulate(job, estimate.workers, scheduler, advance, scratch)
            tree = store.as_tree(products, attrs | {"processors": json.dumps(scratch.processors)})
            if folder is None:
                return tree.load(scheduler="synchronous")
            bar.update(task, description="Writing")
            scratch.require_held()
            store.write(tree, folder, estimate.workers, keep=keep)
            bar.update(task, description="Done")
        return store.open_results(folder)


def compute(
    config: ConfigLike,
    scratch: Scratch = Scratch(),  # noqa: B008 (immutable)
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    advance: Callable[[int], None] | None = None,
) -> xr.DataTree:
    """Return the lazy results of a run that is one step of a longer piece of work."""
    job, attrs = prepare(config, None, workers)
    if workers is None and scheduler is None:
        workers = cost.estimate(job, None, local_cores(), timed=False).workers
    with releasing(job.setup):
        products = simulate(job, workers or 1, scheduler, advance or (lambda _: None), scratch)
    return store.as_tree(products, attrs)


def check(
    config: ConfigLike, *, workers: int | None = None, overrides: Mapping[str, Any] | None = None
) -> cost.Estimate:
    """Validate a config and its inputs, and estimate its cost by timing a scan.

    Parameters
    ----------
    config
        A TOML or YAML file, the name of a preset, or a dictionary; see `load_config`.
    workers
        The number of local threads that the run would use.
    overrides
        Values by dotted key, such as ``{"mission.days": 30}``.

    Returns
    -------
    Estimate
        Its `scans`, `samples`, `passes`, `workers`, `time_s`, `memory_bytes`, `disk_bytes` and
        `checkpoint_bytes` describe the run on this machine.

    Examples
    --------
    >>> import pixiefw
    >>> from pixiefw.testing import tiny_config
    >>> pixiefw.check(tiny_config()).scans
    4
    """
    job, _ = prepare(config, overrides, workers)
    with naming(config), releasing(job.setup):
        return cost.estimate(job, workers, local_cores(), timed=True)


def channels(results: xr.DataTree, mode: Mode | None = None) -> Channels:
    """Return the channel response and covariance of a run's cubes.

    Parameters
    ----------
    results
        What `run` or `open_results` returned.
    mode
        ``"distortion"`` or ``"polarization"``. It is needed only if the run has both.

    Examples
    --------
    >>> import pixiefw
    >>> from pixiefw.testing import tiny_config
    >>> round(pixiefw.channels(pixiefw.run(tiny_config())).width_ghz, 2)
    19.21
    """
    config = json.loads(results.root.attrs["config"])
    mission = Mission(**config["mission"])
    if mode not in mission.modes and (mode or len(mission.modes) > 1):
        raise ConfigError(f"give mode = {' or '.join(map(repr, mission.modes))} for this run")
    setup = Setup(mission, Instrument(**config["instrument"]), MapOptions(**config["map"]))
    return Channels(setup, mode or mission.modes[0])


def prepare(
    source: ConfigLike, overrides: Mapping[str, Any] | None, workers: int | None
) -> tuple[Job, dict[str, Any]]:
    """Return a config's job, with its inputs read, and its provenance."""
    require_workers(workers)
    config = load_config(source, overrides)
    attrs = provenance(config)
    job = Job(config, {key: p["package"] for key, p in json.loads(attrs["plugins"]).items()})
    with naming(source):
        job.prepare(RESERVED)
    return job, attrs


def _groups(job: Job) -> list[str]:
    """Return the groups of the store that are named by labels, and those they could clash with."""
    effects = job.config.effects if job.config.output.effect_cubes else ()
    return [
        *(reducer.group for reducer in job.reducers),
        *(f"fits/{step.key}" for step in job.corrections),
        *(f"effects/{effect.key}" for effect in effects),
        *RESERVED,
    ]


def progress_bar(shown: bool) -> bars.Progress:
    """Return a bar on standard error."""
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
