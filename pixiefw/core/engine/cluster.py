"""Passes on a `dask.distributed` cluster.

The job travels as bytes, so the scheduler needs no plugin, and each worker checks that it
has the same code and inputs before it opens them.
"""

import asyncio
import importlib
import logging
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
from distributed import Client, KilledWorker
from threadpoolctl import threadpool_limits

from pixiefw.core.base import machine
from pixiefw.core.base.errors import ConfigError, Interrupted, PluginError
from pixiefw.core.engine.ordering import in_order
from pixiefw.core.engine.processing import Fits, Fold, Job, Partial
from pixiefw.core.storage.provenance import LIBRARIES, checksum, importable_file, input_paths

CONNECT_S = 10.0
PATIENCE_S = 600.0
"""How long a cluster may be without workers."""
_POLL_S = 2.0
_opening = threading.Lock()
log = logging.getLogger("pixiefw")


class _Parcel(NamedTuple):
    """A job, and what a worker needs for it."""

    job: bytes
    versions: tuple[tuple[str, str], ...]
    modules: tuple[tuple[str, str, str], ...]
    """Each plugin's title, its module, and that file's checksum."""
    inputs: tuple[tuple[Path, str | None], ...]


class Cluster:
    """An `Executor` on the workers of a scheduler."""

    def __init__(self, client: Any, job: Job) -> None:
        self._client, self._parcel = client, _pack(job)
        self._threads, self._counted_at = 0, -_POLL_S
        self._processors = {machine.processor()}

    def __call__(
        self, batches: Sequence[Sequence[int]], fits: Fits, final: bool, fold: Fold
    ) -> None:
        """Run one pass."""
        # Unlike scattered data, a task is made again when the worker that holds it dies.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            data = cloudpickle.dumps((self._parcel, fits))
            shared = self._client.submit(bytes, data, pure=False)

        def submit(batch: Sequence[int]) -> Any:
            return self._client.submit(_work, shared, batch, final, pure=False)

        for batch, task in in_order(batches, submit, lambda: 2 * self._thread_count()):
            fold(batch, self._result(batch, task))

    def check_workers(self) -> None:
        """Refuse workers that could not do the job, or would do it differently."""
        self._thread_count()
        replies = self._client.run(_check, self._parcel, on_error="return")
        # A worker that has just died is no fault of the run's.
        faults = {k: v for k, v in replies.items() if v and not isinstance(v, OSError)}
        if faults:
            lines = [f"worker {address}: {fault}" for address, fault in sorted(faults.items())]
            raise PluginError("\n".join(lines))

    def _thread_count(self) -> int:
        """Return the cluster's threads, once it has any."""
        start, told = time.monotonic(), False
        if start - self._counted_at < _POLL_S:
            return self._threads
        while not (threads := sum(self._client.nthreads().values())):
            if time.monotonic() - start > PATIENCE_S:
                raise Interrupted(f"the cluster has had no worker for {PATIENCE_S:g} s")
            if not told:
                log.warning("The cluster has no worker; waiting up to %g s", PATIENCE_S)
            told = True
            time.sleep(_POLL_S / 10)
        self._threads, self._counted_at = int(threads), time.monotonic()
        return self._threads

    def _note_processor(self, kind: str) -> None:
        if kind not in self._processors:
            self._processors.add(kind)
            log.warning(
                "A worker has another kind of processor (%s; this machine has %s). The noise can "
                "differ from a local run's by about 1e-6 σ",
                kind,
                machine.processor(),
            )

    def _result(self, batch: Sequence[int], task: Any) -> Partial:
        while True:
            try:
                done: tuple[Partial, str] = task.result(timeout=_POLL_S)
                self._note_processor(done[1])
                return done[0]
            except TimeoutError:
                self._thread_count()
            except KilledWorker:
                raise Interrupted(
                    f"scans {batch[0]} to {batch[-1]} killed several workers; they may need "
                    "more memory, or fewer threads each"
                ) from None


@contextmanager
def connect(job: Job, scheduler: str) -> Iterator[Cluster]:
    """Yield the cluster at an address, with its workers checked."""
    try:
        client = Client(scheduler, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConfigError(f"there is no Dask scheduler at {scheduler}: {error}") from None
    with client:
        try:
            cluster = Cluster(client, job)
            cluster.check_workers()
            yield cluster
        except Exception as error:
            if isinstance(error, CancelledError | OSError) or client.status != "running":
                raise Interrupted(f"the scheduler at {scheduler} was lost") from error
            raise


def _pack(job: Job) -> _Parcel:
    modules = {}
    for plugin in job.config.all_plugins():
        if path := importable_file(plugin):
            package = job.packages[f"{plugin.kind}/{plugin.name}"]
            title = f"{plugin.kind} {plugin.name!r} from {package}"
            modules[title] = (title, type(plugin).__module__, checksum(path))
    # Local plugin files travel with the job. A recording is too large for each worker to read.
    paths = [path for path in input_paths(job.config) if path not in job.config.plugins]
    return _Parcel(
        cloudpickle.dumps(job),
        tuple((name, version(name)) for name in ("pixiefw", *LIBRARIES)),
        tuple(modules.values()),
        tuple((path, checksum(path) if path.is_file() else None) for path in paths),
    )


def _faults(parcel: _Parcel) -> Iterator[str]:
    for name, wanted in parcel.versions:
        if version(name) != wanted:
            yield f"it has {name} {version(name)}, not {wanted}; install the same everywhere"
    for title, module, wanted in parcel.modules:
        try:
            path = Path(str(importlib.import_module(module).__file__))
        except Exception as error:
            yield f"it lacks {title} ({error}); install it there"
        else:
            if checksum(path) != wanted:
                yield f"it has another version of {title}; install the same everywhere"
    for path, digest in parcel.inputs:
        if not path.exists() or (digest and checksum(path) != digest):
            yield f"it lacks {path}, or has another file there; put inputs on a shared disk"


@lru_cache(maxsize=1)
def _open(parcel: _Parcel) -> Job:
    if faults := list(_faults(parcel)):
        raise PluginError(". Also, ".join(faults))
    job: Job = cloudpickle.loads(parcel.job)
    # Never undone, since another thread of the worker may be in the middle of a scan.
    threadpool_limits(1)
    return job


def _job(parcel: _Parcel) -> Job:
    with _opening:
        return _open(parcel)


async def _check(parcel: _Parcel) -> None:
    await asyncio.to_thread(_job, parcel)


def _work(shared: bytes, batch: Sequence[int], final: bool) -> tuple[Partial, str]:
    parcel, fits = cloudpickle.loads(shared)
    try:
        job = _job(parcel)
    except PluginError as error:
        raise Interrupted(f"a worker that joined late cannot be used: {error}") from None
    return job.run(batch, fits, final), machine.processor()
