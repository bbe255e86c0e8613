"""The passes of a run: fits first, then the products."""

from collections.abc import Callable, Sequence

import xarray as xr

from pixiefw.core.executor import executor
from pixiefw.core.job import Fits, Job, Measurements, Partial
from pixiefw.core.sums import Sums

BATCH_SCANS = 4
"""Fixed, so that the work, and so every bit of the result, is the same for any workers."""


def simulate(
    job: Job, workers: int, scheduler: str | None, advance: Callable[[int], None]
) -> dict[str, xr.Dataset]:
    """Return the products by path; `advance` is told of each batch's number of scans."""
    indices = job.setup.mission.scan_indices()
    batches = [indices[i : i + BATCH_SCANS] for i in range(0, len(indices), BATCH_SCANS)]
    sums: dict[str, dict[str, Sums]] = {}
    measured: Measurements = {}

    def fold(batch: Sequence[int], partial: Partial) -> None:
        for group, key, binned in partial.binned:
            if key not in sums.setdefault(group, {}):
                sums[group][key] = Sums(binned)
            sums[group][key].add(binned)
        for step, scans in partial.measured.items():
            measured.setdefault(step, {}).update(scans)
        advance(len(batch))

    fits: Fits = {}
    with executor(job, workers, scheduler) as run_pass:
        for remaining in reversed(range(job.fitting_passes + 1)):
            run_pass(batches, fits, not remaining, fold)
            fits = job.solve(measured, fits)
            measured.clear()
        job.setup.pool.clear()
        return job.finish(sums, fits)
