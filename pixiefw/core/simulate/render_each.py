"""The matrix product of `render`, made for each detector, with jitter.

The steps are:

1. Each amplitude becomes Chebyshev coefficients in time. Its mean over the scan joins the
   constant light, so that nothing that is left out below can bias the scan's mean.
2. The interferograms of the many amplitudes are nearly dependent. A pivoted QR decomposition,
   weighted by the amplitudes, replaces them with a few whose sizes fall quickly.
3. Each of those, times each Chebyshev polynomial, gives a row for each power of the jitter.
   Rows under a floor are left out, and small rows are multiplied in single precision.
4. The products are made for a block of strokes at a time, and summed by Horner's rule.

Without jitter the floor is the rounding of the total power. With jitter it is 1e-6 of the
jitter's effect. What the jitter does not multiply could add up over a mission, so its floor is ten
times lower, and at most 1e-10 of the total power.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray
from scipy import linalg

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.jit import kernel
from pixiefw.core.design.light import Light
from pixiefw.core.design.setup import Setup
from pixiefw.core.simulate import nodes
from pixiefw.core.simulate.interferograms import (
    POINTS_PER_FRINGE,
    SPLINE_DEGREE,
    Interferograms,
    Term,
)
from pixiefw.core.simulate.optics import Mirror

MAX_SERIES_RAD = 1.2
"""The largest jitter, in the phase of the fastest fringes, that the spline's derivatives reach."""
_ROUNDING = 2.0**-55
_SERIES_ERROR = 1e-6
_COHERENT_ERROR = 1e-10
_SINGLE_ERROR = 2.0**-24
_SINGLE_PER_W = 2.0**60
"""Scales rows in single precision, whose products would underflow in watts."""
_BLOCK_SAMPLES = 2**17


class _Group(NamedTuple):
    """The terms whose amplitudes have the same number of nodes."""

    coefficients: Floats
    """As (order in time, term, stroke), with the forward strokes first."""
    peaks: Floats
    """Their largest magnitudes, as (order in time, term)."""
    power_w: Floats
    """As (detector, term, point)."""


class _Basis(NamedTuple):
    """A few tables that stand for those of a group, in one detector."""

    group: _Group
    mixing: Floats
    """From the group's amplitudes to those of the tables."""
    power_w: Floats


class _Product(NamedTuple):
    coefficients: NDArray[Any]
    """As (direction, stroke, row)."""
    rows: NDArray[Any]
    """As (direction, row, sample)."""


def render_each(
    power_w: Floats, tables: Interferograms, lights: Sequence[Light], mirror: Mirror, setup: Setup
) -> None:
    """Write the samples of every detector."""
    steady, *varying = tables.terms(lights)
    by_count: dict[int, list[Term]] = {}
    for term in varying:
        by_count.setdefault(nodes.count_of(term.amplitude), []).append(term)
    groups = [_expand(setup, terms, steady) for terms in by_count.values()]
    constant = np.ones((1, 1, setup.shape[1]))
    groups.append(_Group(constant, np.ones((1, 1)), steady.fringes_w[:, None]))
    if not all(np.isfinite(g.peaks).all() and np.isfinite(g.power_w).all() for g in groups):
        raise ValueError("the light is not finite")
    for detector, level_w in enumerate(steady.level_w):
        floor_w, jitter_floor_w = _floors(groups, detector, level_w, tables, mirror)
        # The lattice holds four times the points that tell interferograms apart.
        stride = POINTS_PER_FRINGE // 2 - 1 if mirror.jitter_m else 1
        bases = [_reduce(group, detector, floor_w, stride) for group in groups]
        products = _products(setup, bases, tables, mirror, floor_w, jitter_floor_w)
        _multiply(power_w[detector], level_w, products, mirror)


def _expand(setup: Setup, terms: Sequence[Term], steady: Term) -> _Group:
    """Return the amplitudes as polynomials, and move their means into `steady`."""
    strokes, count = setup.shape[1], nodes.count_of(terms[0].amplitude)
    coefficients = np.empty((count, len(terms), strokes))
    peaks = np.empty((count, len(terms)))
    for index, term in enumerate(terms):
        values = np.broadcast_to(term.amplitude, (strokes, count))
        own = nodes.to_chebyshev(count) @ np.concatenate([values[0::2], values[1::2]]).T
        mean = own[0].mean()
        own[0] -= mean
        coefficients[:, index], peaks[:, index] = own, abs(own).max(axis=1)
        steady.level_w += mean * term.level_w
        steady.fringes_w += mean * term.fringes_w
    return _Group(coefficients, peaks, np.stack([term.power_w for term in terms], axis=1))


def _floors(
    groups: Sequence[_Group], detector: int, level_w: float, tables: Interferograms, mirror: Mirror
) -> tuple[float, float]:
    """Return the size under which a row is left out, without and with a factor of the jitter."""
    rounding_w = _ROUNDING * abs(level_w)
    if not mirror.jitter_m:
        return rounding_w, rounding_w
    steps_w = sum(g.peaks[0] @ abs(np.diff(g.power_w[detector])).max(axis=1) for g in groups)
    effect_w = mirror.jitter_m * steps_w / (tables.delay_m[1] - tables.delay_m[0])
    jitter_floor_w = max(rounding_w, _SERIES_ERROR * effect_w)
    coherent_w = min(jitter_floor_w / 10, _COHERENT_ERROR * abs(level_w))
    return max(rounding_w, coherent_w), jitter_floor_w


def _reduce(group: _Group, detector: int, floor_w: float, stride: int) -> _Basis:
    """Return tables Q and a mixing R such that the group's tables are RᵀQ, to within the floor."""
    sizes = group.peaks.sum(axis=0)
    power_w = group.power_w[detector]
    weighted_w = power_w * sizes[:, None]
    triangle, pivots = linalg.qr(weighted_w[:, ::stride].T, mode="r", pivoting=True)
    # A diagonal entry is the norm of the largest table that is left, which bounds its peak.
    rank = np.count_nonzero(abs(triangle.diagonal()) > floor_w)
    mixing = np.zeros((rank, sizes.size))
    mixing[:, pivots] = triangle[:rank] / np.where(sizes, sizes, 1)[pivots]
    basis = linalg.solve_triangular(triangle[:rank, :rank], weighted_w[pivots[:rank]], trans="T")
    return _Basis(group, mixing, basis)


def _products(
    setup: Setup,
    bases: Sequence[_Basis],
    tables: Interferograms,
    mirror: Mirror,
    floor_w: float,
    jitter_floor_w: float,
) -> list[_Product]:
    """Return the large rows, the small rows, and then the rows for each power of the jitter."""
    _, strokes, samples = setup.shape
    power_w = np.concatenate([basis.power_w for basis in bases])
    spline = tables.spline(power_w) if mirror.jitter_m and power_w.size else None
    coefficients, bounds, which, orders = _coefficients(bases, floor_w)
    polynomials = chebyshev.chebvander(setup.stroke_position, orders.max(initial=0)).T

    def product(waves: Floats, kept: NDArray[np.bool_], dtype: type) -> _Product:
        rows = waves[:, which[kept]] * (polynomials[orders[kept]] * bounds[kept, None])
        chosen = coefficients[kept].astype(dtype).reshape(-1, 2, strokes // 2)
        scale = 1.0 if dtype is float else _SINGLE_PER_W
        return _Product(chosen.transpose(1, 2, 0), (rows * scale).astype(dtype))

    products: list[_Product] = []
    for power in range(SPLINE_DEGREE + 1 if spline else 1):
        if spline:
            reach = mirror.jitter_m**power / math.factorial(power)
            waves = reach * spline(mirror.path_m, nu=power).transpose(0, 2, 1)
        else:
            waves = power_w.reshape(-1, 2, samples).transpose(1, 0, 2)
        sizes_w = bounds * abs(waves).max(axis=(0, 2))[which]
        if not power:
            large = sizes_w * _SINGLE_ERROR > floor_w
            products += [product(waves, large, float), product(waves, ~large, np.float32)]
        elif (kept := sizes_w > jitter_floor_w).any():
            products.append(product(waves, kept, np.float32))
        else:
            break
    return products


def _coefficients(bases: Sequence[_Basis], floor_w: float) -> tuple[Any, ...]:
    """Return, for each row above the floor: its coefficients over their bound, as (row, stroke),
    that bound, its table, and its order in time.
    """  # noqa: D205
    found = []
    first = 0
    for group, mixing, power_w in bases:
        bounds = group.peaks @ abs(mixing).T
        above = bounds * abs(power_w).max(axis=1) > floor_w
        for order, kept in enumerate(map(np.flatnonzero, above)):
            scaled = (mixing[kept] / bounds[order, kept, None]) @ group.coefficients[order]
            found.append((scaled, bounds[order, kept], first + kept, np.full(kept.size, order)))
        first += len(mixing)
    return tuple(np.concatenate(column) for column in zip(*found, strict=True))


def _multiply(
    power_w: Floats, level_w: float, products: Sequence[_Product], mirror: Mirror
) -> None:
    strokes, samples = power_w.shape
    size = min(max(_BLOCK_SAMPLES // samples, 1), strokes // 2)
    large, small = np.empty((size, samples)), np.empty((len(products) - 1, size, samples), "f4")
    per_m = 1 / mirror.jitter_m if mirror.jitter_m else 0.0
    for start in range(0, strokes // 2, size):
        count = min(size, strokes // 2 - start)
        for direction in (0, 1):
            for (coefficients, rows), out in zip(products, [large, *small], strict=True):
                block = coefficients[direction, start : start + count]
                np.matmul(block, rows[direction], out=out[:count])
            first, offset_m = 2 * start + direction, mirror.offset_m[direction]
            _sum(power_w, first, level_w, large[:count], small, mirror.error_m, offset_m, per_m)


@kernel
def _sum(
    power_w: Floats,
    first: int,
    level_w: float,
    large: Floats,
    small: NDArray[np.float32],
    error_m: Floats,
    offset_m: Floats,
    per_m: float,
) -> None:
    """Write every second stroke from `first` on: level + large + Σₘ small[m] · jitterᵐ."""
    jitter = np.empty(offset_m.size, np.float32)
    for place in range(len(large)):
        stroke = first + 2 * place
        total = small[len(small) - 1, place]
        if len(small) > 1:
            own_m = error_m[stroke]
            for i in range(jitter.size):
                jitter[i] = (own_m[i] - offset_m[i]) * per_m
        for power in range(len(small) - 2, -1, -1):
            lower = small[power, place]
            for i in range(jitter.size):
                total[i] = total[i] * jitter[i] + lower[i]
        out, own = power_w[stroke], large[place]
        for i in range(jitter.size):
            # The large constant comes last, so that a sample is rounded at its size once.
            out[i] = (own[i] + total[i] * (1 / _SINGLE_PER_W)) + level_w
