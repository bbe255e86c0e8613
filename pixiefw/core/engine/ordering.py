"""The fixed order in which results are taken, on threads and on a cluster alike."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

Task = TypeVar("Task")


def in_order(
    batches: Sequence[Sequence[int]],
    submit: Callable[[Sequence[int]], Task],
    window: Callable[[], int],
) -> Iterator[tuple[Sequence[int], Task]]:
    """Yield each batch with its task. At most ``window()`` are under way, which bounds memory."""
    waiting, running = deque(batches), deque[tuple[Sequence[int], Task]]()
    while waiting or running:
        while waiting and len(running) < window():
            batch = waiting.popleft()
            running.append((batch, submit(batch)))
        yield running.popleft()
