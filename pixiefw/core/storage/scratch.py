"""An output folder while work goes on: its lock, and what is kept to resume from."""

import hashlib
import json
import logging
import shutil
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from pixiefw.core.base import machine
from pixiefw.core.base.errors import ConfigError, Interrupted
from pixiefw.core.storage import checkpoint_files, disk
from pixiefw.core.storage.provenance import differences
from pixiefw.core.storage.store import STORE_NAME, is_taken, recover

T = TypeVar("T")
_IDENTITY = "identity.json"
_PROCESSORS = "processors.txt"
_SHOWN_DIFFERENCES = 12
log = logging.getLogger("pixiefw")


@dataclass(frozen=True)
class Scratch:
    """Named values that outlive the process. With no folder, nothing is kept."""

    folder: Path | None = None
    require_held: Callable[[], None] = field(default=lambda: None)
    """Raises if another run has taken the folder over."""

    def keep(self, name: str, compute: Callable[["Scratch"], T]) -> T:
        """Return the value saved as `name`; or compute it, with scratch of its own, and save it."""
        if self.folder is None:
            return compute(self)
        own = self._path(name).with_suffix("")
        if (kept := self.load(name)) is None:
            kept = [compute(replace(self, folder=own))]
            self.save(name, kept)
        shutil.rmtree(own, ignore_errors=True)
        value: T = kept[0]
        return value

    def load(self, name: str) -> Any:
        """Return a saved value, or None."""
        if self.folder is None or not (path := self._path(name)).exists():
            return None
        try:
            with path.open("rb") as file:
                return checkpoint_files.load(file)
        except ValueError as error:
            log.warning("%s is damaged (%s); that work is done again", path, error)
            return None

    def save(self, name: str, value: Any) -> None:
        """Save a value. The last one stays until this one is whole."""
        self.draft(name, value)()

    def draft(self, name: str, value: Any) -> Callable[[], None]:
        """Start to `save`. The value may then change while the returned function ends it."""
        if self.folder is None:
            return lambda: None
        self.require_held()
        path = self._path(name)
        draft = path.with_suffix(".partial")
        with _writing(draft):
            self.folder.mkdir(parents=True, exist_ok=True)
            with draft.open("wb") as file:
                checkpoint_files.dump(value, file)
        return lambda: _commit(draft, path)

    @property
    def processors(self) -> list[str]:
        """The kinds of processor that this work has run on, in order."""
        return _processors(self.folder) if self.folder else [machine.processor()]

    @property
    def nbytes(self) -> int:
        """The disk space that is in use."""
        files = self.folder.rglob("*") if self.folder else ()
        return sum(path.stat().st_size for path in files)

    def _path(self, name: str) -> Path:
        assert self.folder is not None
        return self.folder / f"{hashlib.sha256(name.encode()).hexdigest()[:16]}.saved"


@contextmanager
def claim(
    folder: Path | None,
    identity: Mapping[str, Any],
    *,
    overwrite: bool,
    product: str = STORE_NAME,
    keep: Collection[str] = (),
) -> Iterator[Scratch]:
    """Hold an output folder while `product` is made, and yield its scratch.

    Scratch that was left with the same `identity` is taken over. It is deleted when the
    block ends without an exception. A store with only the groups in `keep` counts as empty.
    """
    if folder is None:
        yield Scratch()
        return
    with disk.locked(folder) as require_held:
        recover(folder / product)
        work = folder / f"{product}.unfinished"
        taken = folder / product if is_taken(folder / product, keep) else None
        resumed = _take_over(work, taken, json.dumps(identity), overwrite)
        try:
            _note_processor(work)
            yield Scratch(work, require_held)
        except BaseException:
            require_held()
            # With nothing to resume from, a mended config need not be refused.
            if not resumed and not any(work.rglob("*.saved")):
                _discard(work)
            raise
        require_held()
        _discard(work)


def _take_over(work: Path, taken: Path | None, identity: str, overwrite: bool) -> bool:
    """Make `work` ready, and return whether it was left by the same run."""
    path = work / _IDENTITY
    try:
        changes = differences(json.loads(path.read_bytes()), json.loads(identity))
    except (FileNotFoundError, ValueError):
        changes = None
    if changes == []:
        return True
    if changes and not overwrite:
        if len(changes) > _SHOWN_DIFFERENCES:
            changes[_SHOWN_DIFFERENCES:] = [f"and {len(changes) - _SHOWN_DIFFERENCES} more"]
        raise ConfigError(
            f"{work.parent} holds an unfinished run that differs from this one:\n  "
            + "\n  ".join(changes)
            + "\nUndo that to resume it, choose another folder, or discard it with --overwrite"
        )
    if taken and not overwrite:
        raise ConfigError(
            f"{taken} exists and is finished; choose another folder, or replace it with "
            "--overwrite (overwrite=True in Python)"
        )
    draft = path.with_suffix(".partial")
    with _writing(draft):
        _discard(work)
        work.mkdir()
        draft.write_text(identity, "utf-8")
    _commit(draft, path)
    return False


def _processors(work: Path) -> list[str]:
    path = work / _PROCESSORS
    return path.read_text("utf-8").splitlines() if path.exists() else []


def _note_processor(work: Path) -> None:
    """Warn, but go on: a requeued job cannot choose its node, and the change is harmless."""
    before, now = _processors(work), machine.processor()
    if before and before[-1] != now:
        log.warning(
            "This run began on another kind of processor (%s, now %s). Its noise can differ from "
            "an unbroken run's by about 1e-6 σ",
            before[-1],
            now,
        )
    if before[-1:] != [now]:
        draft = work / f"{_PROCESSORS}.partial"
        with _writing(draft):
            draft.write_text("\n".join([*before, now]), "utf-8")
        _commit(draft, work / _PROCESSORS)


def _discard(work: Path) -> None:
    # Without its identity, whatever a kill leaves here is never used.
    (work / _IDENTITY).unlink(missing_ok=True)
    shutil.rmtree(work, ignore_errors=True)


def _commit(draft: Path, path: Path) -> None:
    with _writing(draft):
        disk.flush(draft)
        draft.replace(path)
        disk.flush(path.parent)


@contextmanager
def _writing(draft: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise Interrupted(f"cannot write to {draft.parent}: {error.strerror}") from error
