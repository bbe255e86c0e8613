"""What differs between disks: locks, flushing, and names that differ only in case."""

import errno
import logging
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

import filelock

from pixiefw.core.base.errors import ConfigError, Interrupted

LEASE_S = 60.0
"""On a disk without `flock`, a lock that is not renewed for this long is a dead job's."""
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
log = logging.getLogger("pixiefw")


@contextmanager
def locked(folder: Path) -> Iterator[Callable[[], None]]:
    """Keep other runs out of a folder. Yield a function that raises if the lock has been lost."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = _acquire(folder)
    except filelock.Timeout:
        raise ConfigError(f"another run is writing to {folder}; choose another folder") from None
    except OSError as error:
        raise ConfigError(f"cannot write to {folder}: {error.strerror}") from None

    def require_held() -> None:
        if getattr(lock, "compromise", None):
            raise Interrupted(f"another run took {folder} over while this one stood still")

    try:
        yield require_held
    finally:
        lock.release()


def _acquire(folder: Path) -> filelock.BaseFileLock:
    try:
        lock = filelock.FileLock(folder / ".lock", blocking=False, fallback_to_soft=False)
        lock.acquire()
        return lock
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
    # No other node can tell that a job has died, so the holder renews its claim while it lives.
    lease = filelock.SoftFileLease(folder / ".lease", lease_duration=LEASE_S, thread_local=False)
    try:
        lease.acquire(blocking=False)
    except filelock.Timeout:
        log.warning("%s is locked; waiting %g s to see whether that run is alive", folder, LEASE_S)
        lease.acquire(timeout=1.25 * LEASE_S)
    return lease


def flush(*paths: Path) -> None:
    """Wait until files, and the lists of names in folders, are on the disk."""
    for path in paths:
        if path.is_dir():
            with suppress(OSError):  # Windows and some network disks cannot flush a folder
                _flush(path, os.O_RDONLY)
        else:
            _flush(path, os.O_RDWR)


def _flush(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def ignores_case(folder: Path) -> bool:
    """Return whether a folder's disk takes ``a`` and ``A`` for one name, as on macOS."""
    with tempfile.NamedTemporaryFile(prefix=".case", dir=folder) as file:
        return Path(folder, Path(file.name).name.upper()).exists()


def case_clash(paths: Iterable[str], folder: Path) -> str:
    """Name two paths in a store that differ only in case; refuse them if the disk ignores case."""
    seen: dict[str, str] = {}
    for path in map(PurePosixPath, paths):
        for name in map(str, (*reversed(path.parents), path)):
            if (other := seen.setdefault(name.casefold(), name)) == name:
                continue
            clash = f"{other!r} and {name!r} differ only in case"
            if ignores_case(folder):
                raise ConfigError(f"{clash}, which the disk of {folder} ignores; change a label")
            return clash
    return ""
