"""Array types, and reuse of the few large arrays that every scan needs."""

import math
import sys
import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
_MOST_RATIO = 3
"""Of a reused block to the array that it holds."""


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Make a shared array read-only and return it."""
    array.flags.writeable = False
    return array


class ArrayPool:
    """Hands out uninitialised arrays, reusing those that nobody refers to any more.

    Faulting in fresh pages for a scan costs more than simulating it. Arrays of like size share
    their memory, since the steps of a scan need theirs one after another.
    """

    def __init__(self) -> None:
        self._blocks: list[Floats] = []
        self._lock = threading.Lock()

    def empty(self, shape: tuple[int, ...]) -> Floats:
        """Return a float64 array that no one else holds, directly or through a view."""
        size = math.prod(shape)
        with self._lock:
            # A new, unallocated array shows what "unused" counts as on this interpreter.
            self._blocks.append(np.empty(0))
            counts = [sys.getrefcount(block) for block in self._blocks]
            self._blocks.pop()
            free = {self._blocks[i].size: i for i, n in enumerate(counts[:-1]) if n == counts[-1]}
            if larger := [own for own in free if size <= own <= _MOST_RATIO * size]:
                return self._blocks[free[min(larger)]][:size].reshape(shape)
            if outgrown := [own for own in free if size / 2 < own < size]:
                del self._blocks[free[max(outgrown)]]
            self._blocks.append(np.empty(size))
            return self._blocks[-1].reshape(shape)

    @property
    def nbytes(self) -> int:
        """The memory that the pool holds."""
        with self._lock:
            return sum(block.nbytes for block in self._blocks)

    def clear(self) -> None:
        """Give the memory back."""
        with self._lock:
            self._blocks.clear()
