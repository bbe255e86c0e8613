"""Light to power, sample by sample.

Within a stroke every amplitude is a polynomial in time, so the samples of all strokes
are one matrix product: polynomial coefficients times (power of time × interferogram).
Two symmetries each halve the work. The polarizations read I + Q and I − Q, so I and Q are
made once. Most rows are even or odd about the stroke's middle, so half a stroke is made.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from pixiefw.core.base.arrays import Floats, Ints, frozen
from pixiefw.core.base.spectrum import Curve, Spectrum
from pixiefw.core.design.fringes import RAD_PER_GHZ_M, Fringes
from pixiefw.core.design.instrument import PORTS, WIRING, Mode
from pixiefw.core.design.light import Light, Throughput
from pixiefw.core.design.power import watts_per_jy_sr_ghz
from pixiefw.core.design.setup import Setup
from pixiefw.core.simulate import render_loops

_SERIES_ERROR = 1e-6
"""Delay errors that differ between strokes are expanded to this share of their effect."""
_MAX_PHASE_RAD = 10.0
_Key = tuple[Spectrum, tuple[Curve, ...]]
_Amplitudes = dict[_Key, Floats | float]


class _Sized(NamedTuple):
    values: Floats
    peak: Floats
    """The largest magnitude at each order."""


def chebyshev_nodes(count: int) -> Floats:
    """Return the instants, between −1 and 1, at which amplitudes are given."""
    return np.asarray(chebyshev.chebpts1(count))


@dataclass
class _Mirror:
    """The true delays: a path for each direction, and what differs between strokes."""

    path_m: Floats
    jitter_m: Floats | None = None
    largest_m: float = 0.0


_Product = list[tuple[Floats, Floats]]
"""The terms of an even or odd part: coefficients by stroke, and a row as (direction, sample)."""


def render(
    setup: Setup,
    mode: Mode,
    light: Sequence[Light],
    throughput: Sequence[Throughput],
    delay_error_m: Floats | None,
    node_count: int,
) -> Floats:
    """Return the power on each detector as (detector, stroke, sample)."""
    mirror = _mirror(setup, mode, delay_error_m)
    expansion = _Expansion(setup, mirror, node_count)
    power_w = setup.pool.empty(setup.shape)
    jitter_m = np.zeros((0, 0)) if mirror.jitter_m is None else mirror.jitter_m
    for shaping, members in _groups(setup, throughput).items():
        steady, products = expansion.products(*_amplitudes(setup, light, shaping))
        render_loops.fill(power_w, np.array(members), steady, *_stack(setup, products), jitter_m)
    return power_w


def _stack(setup: Setup, products: Sequence[_Product]) -> tuple[Floats, Floats, Ints]:
    """Return the coefficients, rows and bounds that `render_loops.fill` takes."""
    _, strokes, samples = setup.shape
    bounds = np.cumsum([0, *(len(terms) + -len(terms) % render_loops.ROWS for terms in products)])
    coefficients, rows = np.zeros((bounds[-1], strokes)), np.zeros((2, bounds[-1], samples // 2))
    for start, terms in zip(bounds, products, strict=False):
        for index, term in enumerate(terms, start):
            coefficients[index], rows[:, index] = term
    return coefficients, rows, bounds


def _groups(
    setup: Setup, throughput: Sequence[Throughput]
) -> dict[tuple[Throughput, ...], list[tuple[float, ...]]]:
    """Return the index, gain and signs of the detectors, by what shapes the light they see."""
    groups: dict[tuple[Throughput, ...], list[tuple[float, ...]]] = {}
    for index, name in enumerate(setup.instrument.detectors):
        gain, shaping = watts_per_jy_sr_ghz(setup, name), []
        for entry in (entry for entry in throughput if name in entry.detectors):
            if callable(entry.factor) or set(entry.ports) != set(PORTS):
                shaping.append(entry)
            else:
                gain *= entry.factor
        groups.setdefault(tuple(shaping), []).append((index, gain, *WIRING[name]))
    return groups


class _Expansion:
    """Turns amplitudes at the nodes, by spectrum, into matrix products."""

    def __init__(self, setup: Setup, mirror: _Mirror, node_count: int) -> None:
        self._setup, self._mirror = setup, mirror
        self._to_coefficients, self._powers = _polynomials(node_count, tuple(setup.stroke_position))
        self._fringes: dict[_Key, Fringes] = {}
        self._rows: dict[tuple[_Key | None, int], list[_Sized]] = {}

    def products(
        self, differences: Sequence[_Amplitudes], totals: Sequence[_Amplitudes]
    ) -> tuple[float, list[_Product]]:
        """Return the constant level, and the products in the order of `render_loops.fill`."""
        levels = [[a * self._spectrum(key).total for key, a in part.items()] for part in totals]
        steady = sum(float(level) for level in levels[0] if np.ndim(level) == 0)
        if not np.isfinite(steady):
            raise ValueError("the light is not finite")
        # What is under the rounding of the total power cannot change a sample.
        floor = abs(steady) * 2.0**-55
        products = []
        for varying in ([level for level in levels[0] if np.ndim(level)], levels[1]):
            products += self._products({None: self._expand(sum(varying, 0.0))}, 0, floor)
        parts = [{k: self._expand(a) for k, a in d.items() if np.any(a)} for d in differences]
        order, reach = 0, 1.0
        while True:
            for terms in parts:
                products += self._products(terms, order, floor / reach)
            if self._mirror.jitter_m is None:
                break
            order += 1
            reach *= self._mirror.largest_m / order
            size = reach * sum(
                term.peak[0] * sum(rows.peak[0] for rows in self._basis(key, order))
                for terms in parts
                for key, term in terms.items()
            )
            if size <= floor:
                break
            if order == 1:
                floor = max(floor, _SERIES_ERROR * size)
        return steady, products

    def _spectrum(self, key: _Key) -> Fringes:
        if key not in self._fringes:
            self._fringes[key] = Fringes(self._setup, reduce(Spectrum.times, key[1], key[0]))
        return self._fringes[key]

    def _basis(self, key: _Key | None, derivative: int) -> list[_Sized]:
        """Return the even and the odd part of an interferogram times each power of time.

        They are (direction, order, sample).
        """
        if (key, derivative) not in self._rows:
            path_m = self._mirror.path_m
            wave = self._spectrum(key).at(path_m, derivative) if key else np.ones_like(path_m)
            early, late = np.split(self._powers * (wave[:, None] / 2), 2, axis=2)
            parts = late + early[..., ::-1], late - early[..., ::-1]
            self._rows[key, derivative] = [_Sized(p, abs(p).max(axis=(0, 2))) for p in parts]
        return self._rows[key, derivative]

    def _expand(self, amplitude: Floats | float) -> _Sized:
        """Return an amplitude's polynomial in time, as (order, stroke)."""
        values = np.broadcast_to(amplitude, (self._setup.shape[1], len(self._powers))).T
        is_steady = np.shape(amplitude)[-1:] in ((), (1,))
        found = values[:1] if is_steady else self._to_coefficients @ values
        return _Sized(found, np.maximum(found.max(axis=1), -found.min(axis=1)))

    def _products(
        self, terms: Mapping[Any, _Sized], derivative: int, floor: float
    ) -> list[_Product]:
        """Return the even and the odd part of a sum over spectra, without what is under `floor`."""
        products: list[_Product] = [[], []]
        for key, coefficients in terms.items():
            for product, rows in zip(products, self._basis(key, derivative), strict=True):
                size = coefficients.peak * rows.peak[: coefficients.peak.size]
                if not np.isfinite(size).all():
                    raise ValueError("the light or the delay is not finite")
                kept = np.flatnonzero(size > floor)
                product += [(coefficients.values[order], rows.values[:, order]) for order in kept]
        return products


def _mirror(setup: Setup, mode: Mode, error_m: Floats | None) -> _Mirror:
    forward_m = setup.delay_m(mode)
    path_m = np.array([forward_m, forward_m[::-1]])
    if error_m is None:
        return _Mirror(path_m)
    pairs_m = error_m.reshape(-1, *path_m.shape)
    if (pairs_m == pairs_m[0]).all():
        return _Mirror(path_m + pairs_m[0])
    mean_m = pairs_m.mean(axis=0)
    jitter_m = np.subtract(pairs_m, mean_m, out=setup.pool.empty(pairs_m.shape))
    largest_m = float(max(jitter_m.max(), -jitter_m.min()))
    limit_m = _MAX_PHASE_RAD / (RAD_PER_GHZ_M * setup.instrument.passband.high_ghz)
    if not largest_m <= limit_m:
        raise ValueError(
            f"the delay differs between strokes by {largest_m * 1e6:.3g} µm; "
            f"at most {limit_m * 1e6:.3g} µm can be simulated"
        )
    return _Mirror(path_m + mean_m, jitter_m.reshape(error_m.shape), largest_m)


def _amplitudes(
    setup: Setup, light: Iterable[Light], throughput: Sequence[Throughput]
) -> tuple[list[_Amplitudes], list[_Amplitudes]]:
    """Return, for I and Q and by spectrum, the amplitudes of port A less B, and of their sum."""
    differences: list[_Amplitudes] = [{}, {}]
    totals: list[_Amplitudes] = [{}, {}]
    for term in light:
        ports = {term.port} if term.port else set(PORTS)
        factors = [entry.factor for entry in throughput if ports <= set(entry.ports)]
        scale = setup.instrument.transmission[term.port] if term.port else 2.0
        scale *= math.prod(factor for factor in factors if not callable(factor))
        side = {"A": 1, "B": -1, None: 0}[term.port]
        key = (term.spectrum, tuple(factor for factor in factors if callable(factor)))
        amplitudes = _times(term.intensity, scale), _times(term.q, scale * side)
        for difference, total, amplitude in zip(differences, totals, amplitudes, strict=True):
            for sums, value in ((difference, _times(amplitude, side)), (total, amplitude)):
                sums[key] = sums[key] + value if key in sums else value
    return differences, totals


def _times(amplitude: Floats | float, factor: float) -> Floats | float:
    return amplitude if factor == 1 else amplitude * factor


@lru_cache(maxsize=16)
def _polynomials(count: int, position: tuple[float, ...]) -> tuple[Floats, Floats]:
    """Return the matrix from node values to coefficients, and the basis at each sample."""
    # Powers of time vanish at the white-light fringe, so most high orders can be dropped;
    # at high degree only Chebyshev polynomials are well conditioned.
    vander = np.polynomial.polynomial.polyvander if count <= 14 else chebyshev.chebvander
    inverse = np.linalg.inv(vander(chebyshev_nodes(count), count - 1))
    return frozen(inverse), frozen(vander(np.array(position), count - 1).T.copy())
