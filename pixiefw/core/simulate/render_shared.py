"""The matrix product of `render`, made once for detectors that differ only by a gain.

Two symmetries each halve the work. The polarizations read I + Q and I − Q, so I and Q are made
once. Most rows are even or odd about the stroke's middle, so half a stroke is made. The steps are:

1. Sum the amplitudes by spectrum: port A minus port B for the fringes, A plus B for the level.
2. Turn each sum into the coefficients of a polynomial in time.
3. Make the even and the odd part of each row, and keep those that can change a sample.
4. Multiply, unfold the two halves, and combine I and Q with each detector's gain and signs.
"""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from pixiefw.core.base.arrays import Floats, Ints, frozen
from pixiefw.core.base.spectrum import Curve, Spectrum
from pixiefw.core.design.beam import Polarizer
from pixiefw.core.design.fringes import Fringes
from pixiefw.core.design.instrument import DETECTORS, PORTS, WIRING
from pixiefw.core.design.light import Light, Throughput
from pixiefw.core.design.power import watts_per_jy_sr_ghz
from pixiefw.core.design.setup import Setup
from pixiefw.core.simulate import nodes, render_loops
from pixiefw.core.simulate.optics import Optics


class _Key(NamedTuple):
    spectrum: Spectrum
    curves: tuple[Curve, ...]
    node_count: int


_Amplitudes = dict[_Key, Floats | float]
_Product = list[tuple[Floats, Floats]]
"""The terms of an even or odd part: coefficients by stroke, and a row as (direction, sample)."""


def is_shared(optics: Optics, lights: Iterable[Light]) -> bool:
    """Return whether all detectors see the same plain fringes, apart from a gain."""
    shaping = [entry for entry in optics.throughput if not _is_gain(entry)]
    return (
        not (optics.contrast or optics.ghosts)
        and set(optics.polarizers.values()) == {Polarizer()}
        and all(set(entry.detectors) == set(DETECTORS) for entry in shaping)
        and all(set(one.detectors) == set(DETECTORS) and not one.fringes_only for one in lights)
    )


def render_shared(
    power_w: Floats,
    setup: Setup,
    lights: Sequence[Light],
    throughput: Sequence[Throughput],
    path_m: Floats,
) -> None:
    """Write the samples of every detector."""
    members = []
    for index, name in enumerate(setup.instrument.detectors):
        factors: list[Any] = [e.factor for e in throughput if _is_gain(e) and name in e.detectors]
        gain = math.prod(factors, start=watts_per_jy_sr_ghz(setup, name))
        members.append((index, gain, *WIRING[name]))
    differences, totals = _amplitudes(setup, lights, [e for e in throughput if not _is_gain(e)])
    fringes = {
        key: Fringes(setup, reduce(Spectrum.times, key.curves, key.spectrum)) for key in totals[0]
    }
    levels = [[a * fringes[key].total for key, a in part.items()] for part in totals]
    steady = sum(float(level) for level in levels[0] if np.ndim(level) == 0)
    if not np.isfinite(steady):
        raise ValueError("the light is not finite")
    # What is under the rounding of the total power cannot change a sample.
    floor = abs(steady) * 2.0**-55
    products = []
    for varying in ([level for level in levels[0] if np.ndim(level)], levels[1]):
        by_count: dict[int, Floats | float] = {}
        for level in varying:
            count = nodes.count_of(level)
            by_count[count] = by_count.get(count, 0.0) + level
        products += _products(setup, [(a, np.ones_like(path_m)) for a in by_count.values()], floor)
    for part in differences:
        terms = [(a, fringes[key].at(path_m)) for key, a in part.items() if np.any(a)]
        products += _products(setup, terms, floor)
    render_loops.fill(power_w, np.array(members), steady, *_stack(setup, products))


def _is_gain(entry: Throughput) -> bool:
    return not callable(entry.factor) and set(entry.ports) == set(PORTS)


def _amplitudes(
    setup: Setup, lights: Iterable[Light], throughput: Sequence[Throughput]
) -> tuple[list[_Amplitudes], list[_Amplitudes]]:
    """Return, for I and Q and by spectrum, the amplitudes of port A minus B, and of their sum."""
    differences: list[_Amplitudes] = [{}, {}]
    totals: list[_Amplitudes] = [{}, {}]
    for light in lights:
        count = max(nodes.counts_of(light))
        term = nodes.resampled_light(setup, light, count)
        ports = {term.port} if term.port else set(PORTS)
        factors = [entry.factor for entry in throughput if ports <= set(entry.ports)]
        scale = setup.instrument.transmission[term.port] if term.port else 2.0
        scale *= math.prod(factor for factor in factors if not callable(factor))
        side = {"A": 1, "B": -1, None: 0}[term.port]
        key = _Key(term.spectrum, tuple(factor for factor in factors if callable(factor)), count)
        amplitudes = _times(term.intensity, scale), _times(term.q, scale * side)
        for difference, total, amplitude in zip(differences, totals, amplitudes, strict=True):
            for sums, value in ((difference, _times(amplitude, side)), (total, amplitude)):
                sums[key] = sums[key] + value if key in sums else value
    return differences, totals


def _times(amplitude: Floats | float, factor: float) -> Floats | float:
    return amplitude if factor == 1 else amplitude * factor


def _products(
    setup: Setup, terms: Iterable[tuple[Floats | float, Floats]], floor: float
) -> list[_Product]:
    """Return the even and the odd part of a sum of amplitudes times interferograms."""
    products: list[_Product] = [[], []]
    _, strokes, samples = setup.shape
    for amplitude, wave in terms:
        count = nodes.count_of(amplitude)
        to_coefficients, powers = _polynomials(count, setup.stroke_position.tobytes())
        values = np.broadcast_to(amplitude, (strokes, count)).T
        coefficients = values if count == 1 else to_coefficients @ values
        peak = np.maximum(coefficients.max(axis=1), -coefficients.min(axis=1))
        whole = powers * (wave[:, None] / 2)
        early, late = whole[..., samples // 2 - 1 :: -1], whole[..., samples // 2 :]
        for product, rows in zip(products, (late + early, late - early), strict=True):
            size = peak * abs(rows).max(axis=(0, 2))
            if not np.isfinite(size).all():
                raise ValueError("the light is not finite")
            product += [(coefficients[p], rows[:, p]) for p in np.flatnonzero(size > floor)]
    return products


def _stack(setup: Setup, products: Sequence[_Product]) -> tuple[Floats, Floats, Ints]:
    """Return the coefficients, rows and bounds that `render_loops.fill` takes."""
    _, strokes, samples = setup.shape
    bounds = np.cumsum([0, *(len(terms) + -len(terms) % render_loops.ROWS for terms in products)])
    coefficients, rows = np.zeros((bounds[-1], strokes)), np.zeros((2, bounds[-1], samples // 2))
    for start, terms in zip(bounds, products, strict=False):
        for index, term in enumerate(terms, start):
            coefficients[index], rows[:, index] = term
    return coefficients, rows, bounds


@lru_cache(maxsize=16)
def _polynomials(count: int, position: bytes) -> tuple[Floats, Floats]:
    """Return the matrix from node values to coefficients, and the basis at each sample."""
    # Powers of time vanish at the white-light fringe, so most high orders can be dropped;
    # at high degree only Chebyshev polynomials are well conditioned.
    vander = np.polynomial.polynomial.polyvander if count <= 14 else chebyshev.chebvander
    inverse = np.linalg.inv(vander(nodes.chebyshev_nodes(count), count - 1))
    return frozen(inverse), frozen(vander(np.frombuffer(position), count - 1).T.copy())
