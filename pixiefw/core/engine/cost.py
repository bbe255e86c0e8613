"""What a run will cost, measured on its first scans, and whether the machine has it."""

import shutil
import time
from dataclasses import dataclass
from pathlib import Path

import psutil
from threadpoolctl import threadpool_limits

from pixiefw.core.base import machine
from pixiefw.core.base.errors import ConfigError
from pixiefw.core.design.setup import Setup
from pixiefw.core.engine.processing import Job
from pixiefw.core.engine.runner import batch_scans
from pixiefw.core.reduce.sums import Sums

_INTERPRETER_BYTES = 400e6
_WRITE_BYTES_PER_S = 300e6
_SMALLER_CUBES = "lower map.nside, map.max_ghz or output.effect_nside"
_SMALLER_SCANS = "lower mission.spins_per_scan or instrument.samples_per_stroke"


@dataclass(frozen=True)
class Estimate:
    """The cost of a run on this machine."""

    scans: int
    samples: int
    """Of all detectors, in one pass."""
    passes: int
    workers: int
    time_s: float
    memory_bytes: int
    disk_bytes: int
    """Of the results, before compression."""
    checkpoint_bytes: int


def estimate(job: Job, workers: int | None, cores: int, *, timed: bool) -> Estimate:
    """Run a scan of each mode and scale up. With no `workers`, take as many as fit.

    Raise `ConfigError` if the run cannot fit in memory.
    """
    mission = job.setup.mission
    indices = mission.scan_indices()
    require_scan_fits(job.setup)
    plans = [mission.plan(index) for index in indices[:256]]
    mapped = [plan for plan in plans if not job.schedule.is_warm(plan)] or plans
    probe = sorted({plan.mode: plan.index for plan in reversed(mapped)}.values())
    with threadpool_limits(1):
        for _ in range(2 if timed else 1):  # the first fills caches and compiles
            start = time.perf_counter()
            partial = job.run(probe, {}, True)
            scan_s = (time.perf_counter() - start) / len(probe)
    sums_bytes = scan_bytes = 0.0
    for _, _, binned in partial.binned:
        size = sum(rows.nbytes for rows in binned.maps.values())
        scan_bytes += size / len(probe)
        sums_bytes += size * min(12 * binned.nside**2 / max(binned.pixels.size, 1), len(indices))
    records = {id(a): a.nbytes for *_, b in partial.binned for a in b.records.values()}
    sums_bytes += sum(records.values()) * len(indices) / len(probe)
    batch = batch_scans(job, len(indices))
    # A worker holds its scan, about as much again in spectra, and two batches of results.
    worker_bytes = 1.5 * job.setup.pool.nbytes + 2 * batch * scan_bytes
    shared_bytes = _INTERPRETER_BYTES + sums_bytes
    require_memory(shared_bytes + worker_bytes)
    sums: dict[str, dict[str, Sums]] = {}
    try:
        for group, key, binned in partial.binned:
            sums.setdefault(group, {})[key] = Sums(binned)
        products = job.finish(sums, {}) if sums else {}
    except MemoryError:
        raise ConfigError(f"the cubes do not fit in memory; {_SMALLER_CUBES}") from None
    disk_bytes = sum(dataset.nbytes for dataset in products.values())
    if workers is None:
        spare_bytes = min(psutil.virtual_memory().available, machine.memory_bytes()) - shared_bytes
        workers = max(1, min(cores, int(spare_bytes / max(worker_bytes, 1))))
    busy = min(workers, -(-len(indices) // batch))
    require_memory(shared_bytes + busy * worker_bytes, "use fewer workers")
    return Estimate(
        scans=len(indices),
        samples=len(indices) * job.setup.samples_per_scan * job.setup.shape[0],
        passes=len(job.schedule.passes),
        workers=workers,
        time_s=job.schedule.scans * scan_s / min(busy, cores) + disk_bytes / _WRITE_BYTES_PER_S,
        memory_bytes=int(shared_bytes + busy * worker_bytes),
        disk_bytes=disk_bytes,
        checkpoint_bytes=int(sums_bytes),
    )


def require_scan_fits(setup: Setup) -> None:
    """Refuse a scan that is too large even to try."""
    require_memory(2 * 8 * setup.shape[0] * setup.samples_per_scan, _SMALLER_SCANS)


def require_memory(needed: float, remedy: str = _SMALLER_CUBES) -> None:
    """Refuse work that needs more memory than this process may have."""
    _require("memory", needed, machine.memory_bytes(), remedy)


def require_disk(folder: Path, needed: float, remedy: str = _SMALLER_CUBES) -> None:
    """Refuse work that needs more space than a folder's disk has left."""
    _require("disk", needed, shutil.disk_usage(folder).free, f"free some, or {remedy}")


def _require(what: str, needed: float, there: float, remedy: str) -> None:
    if needed > there:
        raise ConfigError(
            f"this needs {needed / 1e9:.3g} GB of {what}, and there are {there / 1e9:.3g} GB; "
            + remedy
        )
