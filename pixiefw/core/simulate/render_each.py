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
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg

from pixiefw.core.base.arrays import Floats, Ints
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
from pixiefw.core.simulate.render_loops import EACH_ROWS, SINGLE_PER_W, Product, fill_one

MAX_SERIES_RAD = 1.2
"""The largest jitter, in the phase of the fastest fringes, that the spline's derivatives reach."""
_ROUNDING = 2.0**-55
_SERIES_ERROR = 1e-6
_COHERENT_ERROR = 1e-10
_SINGLE_ERROR = 2.0**-24


class _Group(NamedTuple):
    """The terms whose amplitudes have the same number of nodes."""

    coefficients: Floats
    """As (order in time, term, stroke)."""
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


class _Rows(NamedTuple):
    """For each row: which table it is, times the polynomial of which order."""

    coefficients: Floats
    """As (row, stroke), divided by their `bound`."""
    bound: Floats
    table: Ints
    order: Ints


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
        # Every third point of the lattice is still more than two in each fringe.
        stride = POINTS_PER_FRINGE // 2 - 1 if mirror.jitter_m else 1
        bases = [_reduce(group, detector, floor_w, stride) for group in groups]
        rows, series = _coefficients(bases, floor_w), _series(bases, tables, mirror)
        large, small = _products(setup, rows, series, floor_w, jitter_floor_w)
        jitter = mirror.error_m, mirror.offset_m, mirror.jitter_m
        fill_one(power_w[detector], level_w, large, small, *jitter)


def _expand(setup: Setup, terms: Sequence[Term], steady: Term) -> _Group:
    """Return the amplitudes as polynomials, and move their means into `steady`."""
    strokes, count = setup.shape[1], nodes.count_of(terms[0].amplitude)
    coefficients = np.empty((count, len(terms), strokes))
    peaks = np.empty((count, len(terms)))
    for index, term in enumerate(terms):
        values = np.broadcast_to(term.amplitude, (strokes, count))
        own = nodes.to_chebyshev(count) @ values.T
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


def _coefficients(bases: Sequence[_Basis], floor_w: float) -> _Rows:
    """Return the products of a table and a polynomial that can be above the floor."""
    found = []
    first = 0
    for group, mixing, power_w in bases:
        bounds = group.peaks @ abs(mixing).T
        above = bounds * abs(power_w).max(axis=1) > floor_w
        for order, kept in enumerate(map(np.flatnonzero, above)):
            scaled = (mixing[kept] / bounds[order, kept, None]) @ group.coefficients[order]
            found.append((scaled, bounds[order, kept], first + kept, np.full(kept.size, order)))
        first += len(mixing)
    return _Rows(*(np.concatenate(column) for column in zip(*found, strict=True)))


def _series(bases: Sequence[_Basis], tables: Interferograms, mirror: Mirror) -> Iterator[Floats]:
    """Yield the tables' Taylor series about the path, at the largest jitter, term by term.

    Each term is (direction, table, sample).
    """
    power_w = np.concatenate([basis.power_w for basis in bases])
    if not (mirror.jitter_m and power_w.size):
        yield power_w.reshape(-1, *mirror.path_m.shape).transpose(1, 0, 2)
        return
    spline = tables.spline(power_w)
    for power in range(SPLINE_DEGREE + 1):
        reach = mirror.jitter_m**power / math.factorial(power)
        yield reach * spline(mirror.path_m, nu=power).transpose(0, 2, 1)


def _products(
    setup: Setup, rows: _Rows, series: Iterator[Floats], floor_w: float, jitter_floor_w: float
) -> tuple[Product, Product]:
    """Return the large rows, and the small rows with a part for each power of the jitter."""
    polynomials = chebyshev.chebvander(setup.stroke_position, rows.order.max(initial=0)).T

    def pack(parts: Sequence[tuple[Floats, Ints]], dtype: type, per_w: float) -> Product:
        bounds = np.cumsum([0, *(kept.size + -kept.size % EACH_ROWS for _, kept in parts)])
        coefficients: Any = np.zeros((bounds[-1], setup.shape[1]), dtype)
        values: Any = np.zeros((2, bounds[-1], setup.shape[2]), dtype)
        for start, (waves, kept) in zip(bounds, parts, strict=False):
            for place, row in enumerate(kept, start):
                coefficients[place] = rows.coefficients[row]
                in_time = polynomials[rows.order[row]] * (per_w * rows.bound[row])
                values[:, place] = waves[:, rows.table[row]] * in_time
        return Product(coefficients, values, bounds)

    large, small = [], []
    for power, waves in enumerate(series):
        sizes_w = rows.bound * abs(waves).max(axis=(0, 2))[rows.table]
        if not power:
            is_large = sizes_w * _SINGLE_ERROR > floor_w
            large.append((waves, np.flatnonzero(is_large)))
            small.append((waves, np.flatnonzero(~is_large)))
        elif (kept := np.flatnonzero(sizes_w > jitter_floor_w)).size:
            small.append((waves, kept))
        else:
            break
    return pack(large, np.float64, 1.0), pack(small, np.float32, SINGLE_PER_W)
