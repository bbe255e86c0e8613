"""Array types, and reuse of the few large arrays that every scan needs."""

import sys
import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Make a shared array read-only and return it."""
    array.flags.writeable = False
    return array


class ArrayPool:
    """Hands out uninitialised arrays, reusing those that nobody refers to any more.

    Faulting in fresh pages for a scan costs more than simulating it.
    """

    def __init__(self) -> None:
        self._arrays: dict[tuple[int, ...], list[Floats]] = {}
        self._lock = threading.Lock()

    def empty(self, shape: tuple[int, ...]) -> Floats:
        """Return a float64 array that no one else holds, directly or through a view."""
        with self._lock:
            arrays = self._arrays.setdefault(shape, [])
            # A new, unallocated array shows what "unused" counts as on this interpreter.
            arrays.append(np.empty(0))
            counts = [sys.getrefcount(array) for array in arrays]
            arrays.pop()
            index = counts.index(counts[-1])
            if index == len(arrays):
                arrays.append(np.empty(shape))
            return arrays[index]

    @property
    def nbytes(self) -> int:
        """The memory that the pool holds."""
        with self._lock:
            return sum(array.nbytes for arrays in self._arrays.values() for array in arrays)

    def clear(self) -> None:
        """Give the memory back."""
        with self._lock:
            self._arrays.clear()
