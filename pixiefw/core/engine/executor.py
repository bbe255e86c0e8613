"""Runs a pass, and folds its results in a fixed order with few of them in memory."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Protocol

from threadpoolctl import threadpool_limits

from pixiefw.core.base import machine
from pixiefw.core.base.errors import ConfigError
from pixiefw.core.engine.ordering import in_order
from pixiefw.core.engine.processing import Fits, Fold, Job, Partial


class Executor(Protocol):
    """Calls `fold` with each batch of scans and its result, in the order of `batches`."""

    def __call__(
        self, batches: Sequence[Sequence[int]], fits: Fits, final: bool, fold: Fold, /
    ) -> None:
        """Run one pass."""


def local_cores() -> int:
    """Return the number of cores that this process may use."""
    return machine.cores()


def require_workers(workers: int | None) -> None:
    """Refuse a number of threads that cannot be."""
    if workers is not None and workers < 1:
        raise ConfigError(f"workers must be 1 or more, not {workers}")


@contextmanager
def executor(job: Job, workers: int, scheduler: str | None) -> Iterator[Executor]:
    """Yield an executor on local threads, or on the cluster at `scheduler`."""
    # With one BLAS thread the order of every sum is fixed, and workers do not compete.
    with threadpool_limits(1):
        if scheduler is None:
            pool = ThreadPoolExecutor(workers)
            try:
                yield partial(_on_threads, job, pool, workers)
            finally:
                pool.shutdown(cancel_futures=True)
            return
        from pixiefw.core.engine.cluster import connect  # distributed is slow to import

        with connect(job, scheduler) as cluster:
            yield cluster


def _on_threads(
    job: Job,
    pool: ThreadPoolExecutor,
    workers: int,
    batches: Sequence[Sequence[int]],
    fits: Fits,
    final: bool,
    fold: Fold,
) -> None:
    def submit(batch: Sequence[int]) -> Future[Partial]:
        return pool.submit(job.run, batch, fits, final)

    # Ctrl-C reaches only the main thread, so it cannot leave a batch half added.
    with ThreadPoolExecutor(1) as adder:
        # Not Dask's threaded scheduler: it takes the newest task first, and so leaves threads idle.
        for batch, task in in_order(batches, submit, lambda: workers + 1):
            adder.submit(fold, batch, task.result()).result()
