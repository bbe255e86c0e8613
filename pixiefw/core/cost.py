"""What a run will cost, measured on its first scans."""

import time
from dataclasses import dataclass

import psutil
from threadpoolctl import threadpool_limits

from pixiefw.core.job import Job
from pixiefw.core.runner import BATCH_SCANS
from pixiefw.core.sums import Sums

_INTERPRETER_BYTES = 400e6
_WRITE_BYTES_PER_S = 300e6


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
    """Before compression."""


def estimate(job: Job, workers: int | None, cores: int, *, timed: bool) -> Estimate:
    """Run a scan of each mode and scale up. With no `workers`, take as many as fit."""
    mission = job.setup.mission
    indices = mission.scan_indices()
    probe = indices[: len(mission.modes)]
    with threadpool_limits(1):
        for _ in range(2 if timed else 1):  # the first fills caches and compiles
            start = time.perf_counter()
            partial = job.run(probe, {}, True)
            scan_s = (time.perf_counter() - start) / len(probe)
    sums: dict[str, dict[str, Sums]] = {}
    sums_bytes = scan_bytes = 0.0
    for group, key, binned in partial.binned:
        sums.setdefault(group, {})[key] = Sums(binned)
        size = sum(rows.nbytes for rows in binned.maps.values())
        scan_bytes += size / len(probe)
        sums_bytes += size * min(12 * binned.nside**2 / max(binned.pixels.size, 1), len(indices))
    disk_bytes = sum(dataset.nbytes for dataset in job.finish(sums, {}).values())
    # A worker holds its scan, about as much again in spectra, and two batches of results.
    worker_bytes = 1.5 * job.setup.pool.nbytes + 2 * BATCH_SCANS * scan_bytes
    shared_bytes = _INTERPRETER_BYTES + sums_bytes
    if workers is None:
        spare_bytes = psutil.virtual_memory().available - shared_bytes
        workers = max(1, min(cores, int(spare_bytes / max(worker_bytes, 1))))
    busy = min(workers, -(-len(indices) // BATCH_SCANS))
    passes = job.fitting_passes + 1
    return Estimate(
        scans=len(indices),
        samples=len(indices) * job.setup.samples_per_scan * job.setup.shape[0],
        passes=passes,
        workers=workers,
        time_s=passes * len(indices) * scan_s / min(busy, cores) + disk_bytes / _WRITE_BYTES_PER_S,
        memory_bytes=int(shared_bytes + busy * worker_bytes),
        disk_bytes=disk_bytes,
    )
