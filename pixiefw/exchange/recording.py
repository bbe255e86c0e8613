"""Saving time-ordered data. docs/store.md describes the format."""

import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from pixiefw.core.base.errors import PluginError
from pixiefw.core.design.setup import Setup
from pixiefw.core.engine import cost
from pixiefw.core.engine.chain import Chain
from pixiefw.core.storage import store
from pixiefw.core.storage.provenance import identity
from pixiefw.core.storage.scratch import claim
from pixiefw.readers.config import ConfigLike
from pixiefw.running import prepare, progress_bar

SAMPLES_NAME = "samples.zarr"
_SAMPLE_DIMS = ("scan", "detector", "stroke", "sample")


def record(
    config: ConfigLike,
    out: str | Path,
    *,
    scans: Iterable[int] | None = None,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Save samples, flags and housekeeping, before any correction, as ``out/samples.zarr``.

    The source `recorded` reads them back. A recording that was stopped resumes.

    Parameters
    ----------
    config
        A TOML or YAML file, the name of a preset, or a dictionary; see `load_config`.
    out
        The folder to write to.
    scans
        The scans to save, counted from the mission's start. By default all are saved.
    overrides
        Values by dotted key, such as ``{"mission.days": 30}``.
    overwrite
        Replace an earlier recording in `out`.
    progress
        Show a progress bar on standard error.

    Returns
    -------
    xarray.Dataset
        The recording. Its `power_w` is in W on (scan, detector, stroke, sample).

    Examples
    --------
    >>> samples = pixiefw.record("demo", "out", scans=[0, 1])  # doctest: +SKIP
    """
    chosen = {} if scans is None else {"mission.only_scans": [int(scan) for scan in scans]}
    job, attrs = prepare(config, {**(overrides or {}), **chosen}, None)
    setup, folder = job.setup, Path(out)
    cost.require_scan_fits(setup)
    indices = setup.mission.scan_indices()
    final = folder / SAMPLES_NAME
    with (
        claim(folder, identity(job.config, attrs), overwrite=overwrite, product=final.name) as kept,
        store.writing(final),
        threadpool_limits(1),
        progress_bar(progress) as bar,
    ):
        assert kept.folder is not None
        draft = kept.folder / f"{SAMPLES_NAME}.partial"
        done = (kept.load("scans") or 0) if draft.exists() else 0
        scan_bytes = 8 * setup.shape[0] * setup.samples_per_scan
        cost.require_disk(folder, (len(indices) - done) * scan_bytes, "choose some with --scans")
        if not done:
            kept.save("scans", 0)
            shutil.rmtree(draft, ignore_errors=True)
            _labels(setup).to_zarr(draft, zarr_format=3, consolidated=False)
        group = zarr.open_group(draft, mode="r+", use_consolidated=False)
        chain = Chain(job.config, setup, job.packages)
        task = bar.add_task("Scans", total=len(indices), completed=done)
        for row, index in list(enumerate(indices))[done:]:
            for name, (dims, values) in _arrays(chain, setup, index, indices[:row][-1:]).items():
                _put(group, name, dims, (row, len(indices)), values)
            kept.save("scans", row + 1)
            bar.advance(task)
        group.attrs.update(attrs)
        zarr.consolidate_metadata(draft)
        store.publish(draft, final)
    return xr.open_dataset(final, engine="zarr", chunks=None)


def _arrays(
    chain: Chain, setup: Setup, index: int, last_saved: list[int]
) -> dict[str, tuple[tuple[str, ...], NDArray[Any]]]:
    """Return what is stored of one scan, with its dimensions."""
    arrays: dict[str, tuple[tuple[str, ...], NDArray[Any]]] = {}
    if index and last_saved != [index - 1]:
        # An effect with a memory, injected later, needs the end of the scan before.
        before = chain.observe(index - 1)
        before.fill_gaps()
        last_spin_w = before.power_w[:, -setup.mission.strokes_per_spin :].copy()
        arrays["lead_in_w"] = (("scan", "detector", "lead_in_stroke", "sample"), last_spin_w)
        del before
    scan = chain.observe(index)
    arrays["power_w"] = (_SAMPLE_DIMS, scan.power_w)
    flags = np.zeros(setup.shape, bool) if scan.flags is None else scan.flags
    arrays["flags"] = (_SAMPLE_DIMS, flags)
    if scan.delay_reading_m is not None:
        arrays["delay_reading_m"] = (("scan", "stroke", "sample"), scan.delay_reading_m)
    shape = (setup.shape[1], setup.mission.housekeeping_per_stroke)
    missing = {} if scan.missing_readings is None else {"missing_readings": scan.missing_readings}
    for name, values in (scan.housekeeping | missing).items():
        if np.shape(values) != shape or not name.isidentifier() or name in arrays:
            raise PluginError(
                f"housekeeping {name!r} cannot be saved; it needs the shape {shape}, and a name "
                "of its own made of letters, digits and underscores"
            )
        arrays[name] = (("scan", "stroke", "reading"), np.asarray(values, float))
    return arrays


def _put(
    group: zarr.Group, name: str, dims: tuple[str, ...], place: tuple[int, int], values: Any
) -> None:
    """Write one scan's row of an array, which is made when it is first needed."""
    row, rows = place
    chunks = list(values.shape)
    if dims == _SAMPLE_DIMS:
        chunks[:2] = 1, min(chunks[1], max(1, 2**21 // chunks[2]))
    unit = {"w": "W", "k": "K", "s": "s", "m": "m"}.get(name.rpartition("_")[2])
    array = group.require_array(
        name,
        shape=(rows, *values.shape),
        dtype=values.dtype,
        chunks=(1, *chunks),
        dimension_names=dims,
        fill_value=False if values.dtype == bool else np.nan,
        compressors=store.COMPRESSOR,
        attributes={"units": unit} if unit else {},
    )
    array[row] = values


def _labels(setup: Setup) -> xr.Dataset:
    """Return the coordinates: the clock, and what the spacecraft was told to do."""
    mission = setup.mission
    indices = np.array(mission.scan_indices())
    plans = [mission.plan(int(index)) for index in indices]
    stroke = np.arange(setup.shape[1])
    within_s = (setup.stroke_position + 1) / 2 * mission.stroke_s
    setpoints_k = [plan.calibrator_setpoint_k or np.nan for plan in plans]
    return xr.Dataset(
        coords={
            "scan": indices,
            "detector": np.array(setup.instrument.detectors, object),
            "stroke": stroke,
            "sample": np.arange(setup.shape[2]),
            "scan_start_s": ("scan", indices * mission.scan_s, {"units": "s"}),
            "stroke_start_s": ("stroke", stroke * mission.stroke_s, {"units": "s"}),
            "sample_time_s": ("sample", within_s, {"units": "s"}),
            "direction": ("stroke", 1 - 2 * (stroke % 2)),
            "delay_m": (("scan", "sample"), [setup.delay_m(p.mode) for p in plans], {"units": "m"}),
            "mode": ("scan", np.array([plan.mode for plan in plans], object)),
            "longitude_rad": ("scan", [plan.longitude_rad for plan in plans], {"units": "rad"}),
            "spin_direction": ("scan", [plan.spin_direction for plan in plans]),
            "calibrator_port": ("scan", np.array([p.calibrator_port or "" for p in plans], object)),
            "calibrator_setpoint_k": ("scan", setpoints_k, {"units": "K"}),
        }
    )
