"""The compiled loops of `render_shared`.

The matrix product is written out, since its factors are too thin for BLAS to be as fast.
"""

import numpy as np

from pixiefw.core.base.arrays import Floats, Ints
from pixiefw.core.base.jit import kernel

ROWS = 5
"""Each product has a multiple of this many rows."""
_STROKES = 8
"""Strokes of one direction made at a time; they stay in the cache."""
_PADDING = 8
"""Keeps rows from falling on the same cache lines."""


@kernel
def fill(
    power_w: Floats,
    members: Floats,
    steady: float,
    coefficients: Floats,
    rows: Floats,
    bounds: Ints,
) -> None:
    """Write the samples of the detectors in `members`, each an index, a gain and two signs.

    `coefficients` is (row, stroke), and `rows` is (direction, row, sample) from the stroke's
    middle on. `bounds` cuts the rows into products, which run over (level and fringes;
    I and Q; even and odd part).
    """
    strokes, half, count = power_w.shape[1], rows.shape[2], bounds.size - 1
    planes = np.zeros((count, _STROKES, half + _PADDING))
    work = planes.reshape(2, 2, 2, _STROKES, half + _PADDING)
    whole = np.empty((2, 2, 2 * half + _PADDING))
    for direction in range(2):
        for first in range(direction, strokes, 2 * _STROKES):
            for n in range(count):
                span = slice(bounds[n], bounds[n + 1])
                _multiply(planes[n], coefficients[span], first, rows[direction, span])
            for place, stroke in enumerate(range(first, min(first + 2 * _STROKES, strokes), 2)):
                for kind, part in np.ndindex(2, 2):
                    _unfold(whole[kind, part], work[kind, part], place, half)
                _combine(power_w, stroke, members, steady, whole)


@kernel
def _multiply(out: Floats, coefficients: Floats, first: int, rows: Floats) -> None:
    """Set `out` to the product for every second stroke from `first` on, if there are any rows."""
    last = coefficients.shape[1] - 1
    for k in range(0, len(rows), ROWS):
        for place in range(0, len(out), 2):
            a = _five(coefficients, k, min(first + 2 * place, last))
            b = _five(coefficients, k, min(first + 2 * place + 2, last))
            for i in range(rows.shape[1]):
                r = _five(rows, k, i)
                x, y = (out[place, i], out[place + 1, i]) if k else (0.0, 0.0)
                out[place, i], out[place + 1, i] = _dot(x, a, r), _dot(y, b, r)


@kernel
def _five(values: Floats, row: int, column: int) -> tuple[float, ...]:
    v, i = values, np.uint64(column)
    return v[row, i], v[row + 1, i], v[row + 2, i], v[row + 3, i], v[row + 4, i]


@kernel
def _dot(start: float, a: tuple[float, ...], b: tuple[float, ...]) -> float:
    return start + a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3] + a[4] * b[4]


@kernel
def _unfold(out: Floats, parts: Floats, place: int, half: int) -> None:
    """Make a whole stroke of its even and its odd part."""
    even, odd, late = parts[0, place], parts[1, place], out[half:]
    for i in range(half):
        out[i] = even[np.uint64(half - 1 - i)] - odd[np.uint64(half - 1 - i)]
    for i in range(half):
        late[i] = even[i] + odd[i]


@kernel
def _combine(power_w: Floats, stroke: int, members: Floats, steady: float, whole: Floats) -> None:
    for detector, gain, fringe, axis in members:
        out = power_w[int(detector), stroke]
        for i in range(out.size):
            level = whole[0, 0, i] + axis * whole[0, 1, i]
            wave = whole[1, 0, i] + axis * whole[1, 1, i]
            # The large constant comes last, so that a sample is rounded at its size once.
            out[i] = gain * (level + fringe * wave) + gain * steady
