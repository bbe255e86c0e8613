"""Objects with large arrays, to a file and back, with no copy of the arrays in memory.

A file holds the arrays' blocks, then the pickle with a checksum of each block, then that
pickle's length and CRC. Blocks of zeros, such as unseen pixels, are left out.
"""

import pickle
import struct
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

import cloudpickle
import numpy as np
from numpy.typing import NDArray

_BLOCK_BYTES = 2**20
_END = struct.Struct("<QI")


def dump(value: Any, file: BinaryIO) -> None:
    """Write an object."""
    buffers: list[pickle.PickleBuffer] = []
    body = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    layout = []
    for buffer in buffers:
        data = np.frombuffer(buffer.raw(), np.uint8)
        checks: list[int | None] = []
        for block in _blocks(data):
            check = _checksum(block)
            checks.append(check if check or block.max() else None)
            if checks[-1] is not None:
                file.write(block.data)
        layout.append((data.size, checks))
    index = pickle.dumps((body, layout))
    file.write(index + _END.pack(len(index), zlib.crc32(index)))


def load(file: BinaryIO) -> Any:
    """Read an object. Raise ValueError if the file is not as it was written."""
    end = file.seek(0, 2) - _END.size
    if end < 0:
        raise ValueError("it is cut short")
    file.seek(end)
    size, crc = _END.unpack(file.read())
    file.seek(max(end - size, 0))
    if size == 0 or size > end or zlib.crc32(index := file.read(size)) != crc:
        raise ValueError("it is cut short")
    body, layout = pickle.loads(index)
    file.seek(0)
    buffers = [np.zeros(size, np.uint8) for size, _ in layout]
    for data, (_, checks) in zip(buffers, layout, strict=True):
        for block, check in zip(_blocks(data), checks, strict=True):
            if check is not None:
                file.readinto(block.data)  # type: ignore[attr-defined]
                if _checksum(block) != check:
                    raise ValueError("its checksum is wrong")
    return pickle.loads(body, buffers=buffers)


def _blocks(data: NDArray[np.uint8]) -> Iterator[NDArray[np.uint8]]:
    return (data[start : start + _BLOCK_BYTES] for start in range(0, data.size, _BLOCK_BYTES))


def _checksum(block: NDArray[np.uint8]) -> int:
    """Add up the words, which is faster than writing them; a CRC is not."""
    whole = block.size // 8 * 8
    return int(block[:whole].view(np.uint64).sum()) + int(block[whole:].sum())
