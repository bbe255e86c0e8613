"""The matrix product of `render`, made for each detector, with jitter.

The steps are:

1. Each amplitude becomes Chebyshev coefficients in time. Its mean over the scan joins the
   constant light, so that nothing that is left out below can bias the scan's mean.
2. The interferograms of the many amplitudes are nearly dependent. A pivoted QR decomposition,
   weighted by the amplitudes, replaces them with a few whose sizes fall quickly.
3. Each of those, times each Chebyshev polynomial, gives a row for each power of the jitter.
   Rows under a floor are left out, and small rows are multiplied in single precision.
4. The small rows of each power are still nearly dependent, and are turned into half as many.
5. The products are made for a block of strokes at a time, and summed by Horner's rule.

Without jitter the floor is the rounding of the total power. With jitter it is 1e-6 of the
jitter's effect. What the jitter does not multiply could add up over a mission, so its floor is ten
times lower, and at most 1e-10 of the total power.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray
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
from pixiefw.core.simulate.render_loops import (
    EACH_ROWS,
    SINGLE_PER_W,
    Product,
    fill_one,
    scaled_products,
)

MAX_SERIES_RAD = 1.2
"""The largest jitter, in the phase of the fastest fringes, that the spline's derivatives reach."""
_ROUNDING = 2.0**-55
_SERIES_ERROR = 1e-6
_COHERENT_ERROR = 1e-10
_SINGLE_ERROR = 2.0**-24
_SAMPLES_TO_CHOOSE = 600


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
    """As (row, stroke)."""
    peak: Floats
    table: Ints
    order: Ints


_Part = tuple[NDArray[Any], NDArray[Any]]
"""Coefficients as (row, stroke), and rows as (row, direction and sample)."""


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
    floors = [_floors(groups, *each, tables, mirror) for each in enumerate(steady.level_w)]
    # Every third point of the lattice is still more than two in each fringe.
    stride = POINTS_PER_FRINGE // 2 - 1 if mirror.jitter_m else 1
    bases = [
        [_reduce(group, detector, floor_w, stride) for group in groups]
        for detector, (floor_w, _) in enumerate(floors)
    ]
    jitter = mirror.scaled_jitter(setup.pool)
    for detector, series in enumerate(_series(bases, tables, mirror)):
        rows = _coefficients(bases[detector], floors[detector][0])
        large, small = _products(setup, rows, series, *floors[detector])
        fill_one(power_w[detector], steady.level_w[detector], large, small, jitter)


def _expand(setup: Setup, terms: Sequence[Term], steady: Term) -> _Group:
    """Return the amplitudes as polynomials, and move their means into `steady`."""
    strokes, count = setup.shape[1], nodes.count_of(terms[0].amplitude)
    coefficients = np.empty((count, len(terms), strokes))
    peaks = np.empty((count, len(terms)))
    for index, term in enumerate(terms):
        values = np.broadcast_to(term.amplitude, (strokes, count))
        own = np.matmul(nodes.to_chebyshev(count), values.T, out=coefficients[:, index])
        mean = own[0].mean()
        own[0] -= mean
        peaks[:, index] = _peak(own)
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
    factors, table, orders = [], [], []
    first = 0
    for group, mixing, power_w in bases:
        above = group.peaks @ abs(mixing).T * _peak(power_w) > floor_w
        for order, kept in enumerate(map(np.flatnonzero, above)):
            factors.append((mixing[kept], group.coefficients[order]))
            table += list(first + kept)
            orders += [order] * kept.size
        first += len(mixing)
    coefficients = np.empty((len(table), factors[0][1].shape[1]))
    ends = np.cumsum([len(mixing) for mixing, _ in factors])
    for (mixing, own), out in zip(factors, np.split(coefficients, ends[:-1]), strict=True):
        np.matmul(mixing, own, out=out)
    return _Rows(coefficients, _peak(coefficients), np.array(table, int), np.array(orders, int))


def _series(
    bases: Sequence[Sequence[_Basis]], tables: Interferograms, mirror: Mirror
) -> Iterator[Iterator[Floats]]:
    """Yield, for each detector, the terms of its tables' Taylor series at the largest jitter.

    Each term is (table, direction and sample). The detectors share one spline, since finding its
    weights along the path costs more than applying them.
    """
    power_w = np.concatenate([basis.power_w for own in bases for basis in own])
    spline = tables.spline(power_w) if mirror.jitter_m and power_w.size else None

    @cache
    def term(power: int) -> Floats:
        if spline is None:
            return power_w
        reach = mirror.jitter_m**power / math.factorial(power)
        return np.ascontiguousarray(reach * spline(mirror.path_m.ravel(), nu=power).T)

    def terms(start: int, stop: int) -> Iterator[Floats]:
        for power in range(1 if spline is None else SPLINE_DEGREE + 1):
            yield term(power)[start:stop]

    edges = np.cumsum([0, *(sum(len(basis.power_w) for basis in own) for own in bases)])
    return itertools.starmap(terms, itertools.pairwise(edges))


def _products(
    setup: Setup, rows: _Rows, series: Iterator[Floats], floor_w: float, jitter_floor_w: float
) -> tuple[Product, Product]:
    """Return the large rows, and the small rows with a part for each power of the jitter."""
    position = np.tile(setup.stroke_position, 2)
    polynomials: Any = chebyshev.chebvander(position, rows.order.max(initial=0)).T.copy()
    ones: Floats = np.ones((1, setup.shape[1]))

    def part(waves: Floats, chosen: Ints, dtype: type, per_w: float) -> _Part:
        coefficients: Any = np.empty((chosen.size, setup.shape[1]), dtype)
        values: Any = np.empty((chosen.size, position.size), dtype)
        peak = rows.peak[chosen]
        scaled_products(coefficients, 1 / peak, rows.coefficients, chosen, ones, 0 * chosen)
        table, order = rows.table[chosen], rows.order[chosen]
        scaled_products(values, per_w * peak, waves, table, polynomials, order)
        return coefficients, values

    large, small = [], []
    for power, waves in enumerate(series):
        own_floor_w = jitter_floor_w if power else floor_w
        sizes_w = rows.peak * _peak(waves)[rows.table]
        kept = np.flatnonzero(sizes_w > own_floor_w)
        if not power:
            is_large = sizes_w[kept] * _SINGLE_ERROR > floor_w
            large.append(part(waves, kept[is_large], np.float64, 1.0))
            kept = kept[~is_large]
        elif not kept.size:
            break
        singles = part(waves, kept, np.float32, SINGLE_PER_W)
        small.append(_fewer(*singles, own_floor_w * SINGLE_PER_W))
    while len(small) > 1 and not small[-1][1].size:
        small.pop()
    return _pack(large), _pack(small)


def _fewer(coefficients: NDArray[Any], rows: NDArray[Any], floor: float) -> _Part:
    """Return fewer coefficients and rows with the same product, to within the floor.

    CᵀR = (UᵀC)ᵀ(UᵀR) for any orthogonal U. With the eigenvectors of RRᵀ, many rows of UᵀR are
    under the floor. Any U is correct, so a few of the samples are enough to choose it.
    """
    some = rows[:, :: max(1, rows.shape[1] // _SAMPLES_TO_CHOOSE)].astype(float)
    turn = np.linalg.eigh(some @ some.T)[1].T.astype(rows.dtype)
    rows = turn @ rows
    sizes = _peak(rows)
    kept = np.flatnonzero(sizes * abs(turn).sum(axis=1) > floor)
    coefficients = turn[kept] @ coefficients
    above = _peak(coefficients) * sizes[kept] > floor
    return coefficients[above], rows[kept[above]]


def _pack(parts: Sequence[_Part]) -> Product:
    """Return the parts one after the other, each padded to a multiple of `EACH_ROWS`."""
    counts = (max(1, math.ceil(len(rows) / EACH_ROWS)) for _, rows in parts)
    bounds = EACH_ROWS * np.cumsum([0, *counts])
    coefficients, values = (np.zeros((bounds[-1], a.shape[1]), a.dtype) for a in parts[0])
    for start, (own, rows) in zip(bounds, parts, strict=False):
        coefficients[start : start + len(own)], values[start : start + len(own)] = own, rows
    by_direction = values.reshape(len(values), 2, values.shape[1] // 2).transpose(1, 0, 2)
    return Product(coefficients, by_direction.copy(), bounds)


def _peak(values: NDArray[Any]) -> NDArray[Any]:
    """Return the largest magnitude along the last axis."""
    return np.asarray(np.maximum(values.max(axis=-1), -values.min(axis=-1)))
