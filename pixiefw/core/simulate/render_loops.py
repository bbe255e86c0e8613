"""The compiled loops of `render_shared` and `render_each`.

The matrix products are written out, since their factors are too thin for BLAS to be as fast.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pixiefw.core.base.arrays import Floats, Ints
from pixiefw.core.base.gaussian import Singles
from pixiefw.core.base.jit import kernel

ROWS = 5
"""Each product of `fill` has a multiple of this many rows."""
EACH_ROWS = 4
"""The same for `fill_one`."""
SINGLE_PER_W = 2.0**60
"""The scale of rows in single precision, whose products would underflow in watts."""
_STROKES = 8
"""Strokes of one direction made at a time; they stay in the cache."""
_EACH_STROKES = 24
_PADDING = 8
"""Keeps rows from falling on the same cache lines."""
_Four = tuple[float, ...]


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


class Product(NamedTuple):
    """Coefficients as (row, stroke), and rows as (direction, row, sample), cut into parts."""

    coefficients: NDArray[Any]
    rows: NDArray[Any]
    bounds: Ints


@kernel
def scaled_products(
    out: NDArray[Any], scales: Floats, waves: Floats, table: Ints, polynomials: Floats, order: Ints
) -> None:
    """Set each row of `out` to its scale, times the wave of its table, times its polynomial."""
    for row, scale in enumerate(scales):
        values, wave, polynomial = out[row], waves[table[row]], polynomials[order[row]]
        for i in range(values.size):
            values[i] = scale * wave[i] * polynomial[i]


@kernel
def fill_one(
    power_w: Floats, level_w: float, large: Product, small: Product, jitter: Singles
) -> None:
    """Write one detector's samples: level + large + Σₘ (part m of small) · jitterᵐ.

    The sum over m goes by Horner's rule. Every part must have rows.
    """
    strokes, samples = power_w.shape
    shape = (_EACH_STROKES, samples + 2 * _PADDING)
    doubles, singles = np.empty(shape), np.empty(shape, np.float32)
    for direction in range(2):
        for first in range(direction, strokes, 2 * _EACH_STROKES):
            _horner(singles, small, direction, first, jitter)
            _horner(doubles, large, direction, first, jitter)
            for place, stroke in enumerate(range(first, strokes, 2)):
                if place == _EACH_STROKES:
                    break
                out, double, single = power_w[stroke], doubles[place], singles[place]
                for i in range(samples):
                    out[i] = (double[i] + single[i] * (1 / SINGLE_PER_W)) + level_w


@kernel
def _horner(
    out: NDArray[Any], product: Product, direction: int, first: int, jitter: Singles
) -> None:
    """Set `out` to Σₘ (part m) · jitterᵐ, for every second stroke from `first` on."""
    # Four rows by three strokes fill the sixteen vector registers. The first four rows of a part
    # also start the sum, or multiply it by the jitter, which saves a pass over `out`.
    coefficients, rows, bounds = product.coefficients, product.rows[direction], product.bounds
    last, zero = coefficients.shape[1] - 1, np.float32(0)
    for power in range(bounds.size - 2, -1, -1):
        for k in range(bounds[power], bounds[power + 1], EACH_ROWS):
            r0, r1, r2, r3 = rows[k], rows[k + 1], rows[k + 2], rows[k + 3]
            for place in range(0, len(out), 3):
                s = first + 2 * place
                s0, s1, s2 = min(s, last), min(s + 2, last), min(s + 4, last)
                a, b = _four(coefficients, k, s0), _four(coefficients, k, s1)
                c = _four(coefficients, k, s2)
                x, y, z = out[place], out[place + 1], out[place + 2]
                if k > bounds[power]:
                    for i in range(r0.size):
                        r = r0[i], r1[i], r2[i], r3[i]
                        x[i], y[i], z[i] = _three_dots(x[i], y[i], z[i], a, b, c, r)
                elif power == bounds.size - 2:
                    for i in range(r0.size):
                        r = r0[i], r1[i], r2[i], r3[i]
                        x[i], y[i], z[i] = _three_dots(zero, zero, zero, a, b, c, r)
                else:
                    u, v, w = jitter[s0], jitter[s1], jitter[s2]
                    for i in range(r0.size):
                        r = r0[i], r1[i], r2[i], r3[i]
                        p, q, t = x[i] * u[i], y[i] * v[i], z[i] * w[i]
                        x[i], y[i], z[i] = _three_dots(p, q, t, a, b, c, r)


@kernel
def _three_dots(x: Any, y: Any, z: Any, a: _Four, b: _Four, c: _Four, r: _Four) -> tuple[Any, ...]:
    return _dot_four(x, a, r), _dot_four(y, b, r), _dot_four(z, c, r)


@kernel
def _four(values: NDArray[Any], row: int, column: int) -> tuple[float, ...]:
    return (
        values[row, column],
        values[row + 1, column],
        values[row + 2, column],
        values[row + 3, column],
    )


@kernel
def _dot_four(start: float, a: tuple[float, ...], b: tuple[float, ...]) -> float:
    return start + a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]
