"""Several runs at once. A fit is solved on one core, so one run alone leaves the others idle."""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")
Advance = Callable[[int], None]
log = logging.getLogger("pixiefw")


def side_by_side(tasks: Sequence[Callable[[Advance], T]], lanes: int) -> list[T]:
    """Return the results of tasks, of which so many run at once.

    Ctrl-C reaches only the main thread. So each task is given a function to call as it goes,
    which raises `KeyboardInterrupt` once the others have been stopped or have failed.
    """
    stopped = threading.Event()

    def advance(_: int) -> None:
        if stopped.is_set():
            raise KeyboardInterrupt

    if lanes == 1:
        return [task(advance) for task in tasks]
    pool = ThreadPoolExecutor(lanes)
    try:
        return [future.result() for future in [pool.submit(task, advance) for task in tasks]]
    finally:
        stopped.set()
        pool.shutdown(cancel_futures=True)


@contextmanager
def holding_log(reported: Sequence[str]) -> Iterator[None]:
    """Hold the log until the block ends, and then drop what is part of a text in `reported`."""
    held: list[logging.LogRecord] = []

    def hold(record: logging.LogRecord) -> bool:
        held.append(record)
        return False

    log.addFilter(hold)
    try:
        yield
    finally:
        log.removeFilter(hold)
        for message, record in {record.getMessage(): record for record in held}.items():
            if not any(message in text for text in reported):
                log.handle(record)
