"""The passes of a run: fits first, then the products. It can stop and go on at any batch."""

import logging
import pickle
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from pixiefw.core.base.errors import ConfigError, Interrupted
from pixiefw.core.engine.executor import executor
from pixiefw.core.engine.processing import GAPS, Fits, Job, Measurements, Partial, add_measurements
from pixiefw.core.reduce.gaps import Gaps, gaps_dataset
from pixiefw.core.reduce.sums import Sums
from pixiefw.core.storage.scratch import Scratch

BATCH_SCANS = 4
"""Fixed, so that the work, and so every bit of the result, is the same for any workers."""
CHECKPOINT_S = 90.0
_CHECKPOINT = "checkpoint"
log = logging.getLogger("pixiefw")


@dataclass
class _State:
    """All that a run has found so far. Randomness is keyed by scan, so it has no state."""

    passes: int = 0
    scans: int = 0
    """Those done in the pass under way."""
    fits: Fits = field(default_factory=dict)
    measured: Measurements = field(default_factory=dict)
    sums: dict[str, dict[str, Sums]] = field(default_factory=dict)
    gaps: dict[int, Gaps] = field(default_factory=dict)
    records: list[NDArray[np.uint8]] = field(default_factory=list)
    """Those of each batch, pickled. As countless small arrays they would slow every checkpoint."""

    def add(self, batch: Sequence[int], partial: Partial) -> None:
        for group, key, binned in partial.binned:
            if key not in self.sums.setdefault(group, {}):
                self.sums[group][key] = Sums(binned)
            self.sums[group][key].add(replace(binned, records={}))
        if records := [(g, key, b.records) for g, key, b in partial.binned if b.records]:
            self.records.append(np.frombuffer(pickle.dumps(records), np.uint8))
        add_measurements(self.measured, partial.measured)
        self.gaps |= partial.gaps
        self.scans += len(batch)

    def unpack_records(self) -> None:
        """Hand the records to their sums, after the last batch."""
        while self.records:
            for group, key, records in pickle.loads(self.records.pop(0).data):
                self.sums[group][key].records.append(records)


class _Progress:
    """A run's state, saved from time to time and when the run is stopped."""

    def __init__(self, scratch: Scratch, advance: Callable[[int], None]) -> None:
        self.state: _State = scratch.load(_CHECKPOINT) or _State()
        self._scratch, self._advance = scratch, advance
        self._saved_at = time.monotonic()
        self._worth_saving = False
        self._lock = threading.Lock()
        # The wait for the disk is the longer part of a checkpoint, and need not stop the run.
        self._background = ThreadPoolExecutor(1)
        self._commit: Future[None] | None = None

    def __enter__(self) -> "_Progress":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with self._lock, self._background, suppress(Interrupted):
            if kind and self._worth_saving and issubclass(kind, KeyboardInterrupt | Interrupted):
                self._save()
                if self._scratch.folder and kind is KeyboardInterrupt:
                    log.warning("Stopped. The same command resumes the run")

    def fold(self, batch: Sequence[int], partial: Partial) -> None:
        with self._lock:
            self._worth_saving = False  # Ctrl-C may come with the batch half added
            self.state.add(batch, partial)
            if time.monotonic() - self._saved_at >= CHECKPOINT_S:
                self._save()
            else:
                self._worth_saving = True
        self._advance(len(batch))

    def _save(self) -> None:
        if self._commit is not None:
            self._commit.result()
        self._commit = self._background.submit(self._scratch.draft(_CHECKPOINT, self.state))
        self._saved_at = time.monotonic()


def batch_scans(job: Job, scans: int) -> int:
    """Return the size of the batches in a pass over so many scans.

    An effect with a lead-in makes each batch simulate the scan before it too, so there a long
    pass has larger batches.
    """
    remembers = any(effect.lead_in_s for effect in job.config.effects)
    return BATCH_SCANS * (min(max(scans // (8 * BATCH_SCANS), 1), 4) if remembers else 1)


def simulate(
    job: Job,
    workers: int,
    scheduler: str | None,
    advance: Callable[[int], None],
    scratch: Scratch = Scratch(),  # noqa: B008 (immutable)
) -> dict[str, xr.Dataset]:
    """Return the products by path; `advance` is told of each batch's number of scans."""
    passes = job.schedule.passes
    with _Progress(scratch, advance) as progress, executor(job, workers, scheduler) as run_pass:
        if done := sum(map(len, passes[: progress.state.passes])) + progress.state.scans:
            log.warning("Resuming after %d of %d scans", done, job.schedule.scans)
            advance(done)
        while True:
            state = progress.state
            indices, final = passes[state.passes], state.passes == job.fitting_passes
            size = batch_scans(job, len(indices))
            starts = range(state.scans, len(indices), size)
            if batches := [indices[start : start + size] for start in starts]:
                run_pass(batches, state.fits, final, progress.fold)
            if sum(gaps.whole_scan for gaps in state.gaps.values()) == len(indices):
                raise ConfigError("every sample of the run is flagged or missing")
            if final:
                break
            # Pickling sets the layout of arrays, and so the order of sums, as a checkpoint would.
            fits = pickle.loads(pickle.dumps(job.solve(state.measured, state.fits)))
            progress.state = _State(state.passes + 1, fits=fits)
    job.setup.pool.clear()
    state.unpack_records()
    with threadpool_limits(1):
        fits = job.conclude(state.measured, state.fits)
        job.subtract_late(state.sums, state.fits, fits)
        products = job.finish(state.sums, fits)
    if state.gaps or job.config.source.recorded:
        products[GAPS] = gaps_dataset(job.setup, state.gaps)
    return products
