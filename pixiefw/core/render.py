"""Light to power, sample by sample.

Within a stroke every amplitude is a polynomial in time, so the samples of all strokes
are one matrix product: polynomial coefficients times (power of time × interferogram).
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from pixiefw.core.arrays import Floats, frozen
from pixiefw.core.fringes import RAD_PER_GHZ_M, Fringes
from pixiefw.core.instrument import PORTS, WIRING, Detector, Mode
from pixiefw.core.jit import kernel
from pixiefw.core.light import BLACKBODY, Light, Throughput
from pixiefw.core.setup import Setup
from pixiefw.core.spectrum import JANSKY_W_M2_HZ, Curve, Spectrum

_SERIES_ERROR = 1e-6
"""Delay errors that differ between strokes are expanded to this share of their effect."""
_MAX_PHASE_RAD = 10.0
_BLOCK = 64
"""Strokes of one direction made at a time; they stay in the cache."""
_Key = tuple[Spectrum, tuple[Curve, ...]]
_Amplitudes = dict[_Key, Floats | float]


class _Sized(NamedTuple):
    values: Floats
    peak: Floats
    """The largest magnitude at each order."""


def chebyshev_nodes(count: int) -> Floats:
    """Return the instants, between −1 and 1, at which amplitudes are given."""
    return np.asarray(chebyshev.chebpts1(count))


def watts_per_jy_sr_ghz(setup: Setup, detector: Detector) -> float:
    """Return ½ ε AΩ of eq. 2.1, times the ½ of a Stokes I that one polarization holds."""
    instrument = setup.instrument
    etendue_m2_sr = instrument.etendue_cm2_sr * 1e-4
    return instrument.efficiency[detector] * etendue_m2_sr * JANSKY_W_M2_HZ * 1e9 / 4


def nominal_load_w(setup: Setup, detector: Detector) -> float:
    """Return the power on a detector when both ports are at 2.725 K."""
    total = setup.once("blackbody_total", lambda: Fringes(setup, BLACKBODY).total)
    return (
        watts_per_jy_sr_ghz(setup, detector) * total * sum(setup.instrument.transmission.values())
    )


@dataclass
class _Mirror:
    """The true delays: a path for each direction, and what differs between strokes."""

    path_m: Floats
    jitter_m: Floats | None = None
    largest_m: float = 0.0


class _Product(NamedTuple):
    """Samples as coefficients × rows."""

    coefficients: Floats
    """(direction, stroke, row)."""
    rows: Floats
    """(direction, row, sample)."""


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
    # Detectors that see the same light differ only by a gain and by the sign of the fringes.
    groups: dict[tuple[int, tuple[Throughput, ...]], list[tuple[int, float, int]]] = {}
    for index, name in enumerate(setup.instrument.detectors):
        gain, shaping = watts_per_jy_sr_ghz(setup, name), []
        for entry in (entry for entry in throughput if name in entry.detectors):
            if callable(entry.factor) or set(entry.ports) != set(PORTS):
                shaping.append(entry)
            else:
                gain *= entry.factor
        member = (index, gain, WIRING[name].fringe)
        groups.setdefault((WIRING[name].axis, tuple(shaping)), []).append(member)
    power_w = setup.pool.empty(setup.shape)
    pairs = power_w.reshape(len(power_w), -1, *mirror.path_m.shape)
    for (axis, shared), members in groups.items():
        steady, level, taylor = expansion.products(*_amplitudes(setup, axis, light, shared))
        for start in range(0, pairs.shape[1], _BLOCK):
            for direction in (0, 1):
                block = (slice(start, start + _BLOCK), direction)
                unmodulated, fringes, *slopes = (
                    product.coefficients[block[::-1]] @ product.rows[direction]
                    for product in (level, *taylor)
                )
                if slopes and mirror.jitter_m is not None:
                    _add_taylor_series(fringes, tuple(slopes), mirror.jitter_m[block].copy())
                for index, gain, sign in members:
                    where = (index, start, direction)
                    _combine(pairs, where, gain, steady, unmodulated, sign, fringes)
    return power_w


class _Expansion:
    """Turns amplitudes at the nodes, by spectrum, into matrix products."""

    def __init__(self, setup: Setup, mirror: _Mirror, node_count: int) -> None:
        self._setup, self._mirror = setup, mirror
        self._to_coefficients, self._powers = _polynomials(node_count, tuple(setup.stroke_position))
        self._fringes: dict[_Key, Fringes] = {}
        self._rows: dict[tuple[_Key | None, int], _Sized] = {}

    def products(
        self, difference: _Amplitudes, total: _Amplitudes
    ) -> tuple[float, _Product, list[_Product]]:
        """Return the constant level, the varying level, and the fringes' series in the jitter."""
        levels = [amplitude * self._spectrum(key).total for key, amplitude in total.items()]
        steady = sum(float(level) for level in levels if np.ndim(level) == 0)
        varying = sum((level for level in levels if np.ndim(level)), 0.0)
        if not np.isfinite(steady):
            raise ValueError("the light is not finite")
        # What is under the rounding of the total power cannot change a sample.
        floor = abs(steady) * 2.0**-55
        level = self._product([(self._expand(varying), self._basis(None, 0))], floor)
        terms = {key: self._expand(value) for key, value in difference.items() if np.any(value)}
        series = [self._product([(t, self._basis(key, 0)) for key, t in terms.items()], floor)]
        while self._mirror.jitter_m is not None:
            order = len(series)
            reach = self._mirror.largest_m**order / math.factorial(order)
            factors = [(term, self._basis(key, order)) for key, term in terms.items()]
            size = reach * sum(term.peak[0] * rows.peak[0] for term, rows in factors)
            if size <= floor:
                break
            if order == 1:
                floor = max(floor, _SERIES_ERROR * size)
            series.append(self._product(factors, floor / reach))
        return steady, level, series

    def _spectrum(self, key: _Key) -> Fringes:
        if key not in self._fringes:
            self._fringes[key] = Fringes(self._setup, reduce(Spectrum.times, key[1], key[0]))
        return self._fringes[key]

    def _basis(self, key: _Key | None, derivative: int) -> _Sized:
        """Return an interferogram times each power of time, as (direction, order, sample)."""
        if (key, derivative) not in self._rows:
            path_m = self._mirror.path_m
            wave = self._spectrum(key).at(path_m, derivative) if key else np.ones_like(path_m)
            rows = self._powers * wave[:, None]
            self._rows[key, derivative] = _Sized(rows, abs(rows).max(axis=(0, 2)))
        return self._rows[key, derivative]

    def _expand(self, amplitude: Floats | float) -> _Sized:
        """Return an amplitude's polynomial in time, as (order, stroke)."""
        values = np.broadcast_to(amplitude, (self._setup.shape[1], len(self._powers))).T
        is_steady = np.shape(amplitude)[-1:] in ((), (1,))
        coefficients = values[:1] if is_steady else self._to_coefficients @ values
        return _Sized(coefficients, abs(coefficients).max(axis=1))

    def _product(self, factors: Iterable[tuple[_Sized, _Sized]], floor: float) -> _Product:
        _, strokes, samples = self._setup.shape
        left, right = [np.zeros((0, strokes))], [np.zeros((2, 0, samples))]
        for coefficients, rows in factors:
            size = coefficients.peak * rows.peak[: coefficients.peak.size]
            if not np.isfinite(size).all():
                raise ValueError("the light or the delay is not finite")
            kept = np.flatnonzero(size > floor)
            left.append(coefficients.values[kept])
            right.append(rows.values[:, kept])
        by_stroke = np.concatenate(left).reshape(sum(map(len, left)), strokes // 2, 2).T
        return _Product(np.ascontiguousarray(by_stroke), np.concatenate(right, axis=1))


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
    return _Mirror(path_m + mean_m, jitter_m, largest_m)


def _amplitudes(
    setup: Setup, axis: int, light: Iterable[Light], throughput: Sequence[Throughput]
) -> tuple[_Amplitudes, _Amplitudes]:
    """Return, by spectrum, the amplitudes of port A less port B, and of their sum."""
    difference: _Amplitudes = {}
    total: _Amplitudes = {}
    for term in light:
        ports = {term.port} if term.port else set(PORTS)
        factors = [entry.factor for entry in throughput if ports <= set(entry.ports)]
        scale = setup.instrument.transmission[term.port] if term.port else 2.0
        scale *= math.prod(factor for factor in factors if not callable(factor))
        side = {"A": 1, "B": -1, None: 0}[term.port]
        amplitude = scale * (term.intensity + side * axis * term.q)
        key = (term.spectrum, tuple(factor for factor in factors if callable(factor)))
        difference[key] = difference.get(key, 0.0) + side * amplitude
        total[key] = total.get(key, 0.0) + amplitude
    return difference, total


@lru_cache(maxsize=16)
def _polynomials(count: int, position: tuple[float, ...]) -> tuple[Floats, Floats]:
    """Return the matrix from node values to coefficients, and the basis at each sample."""
    # Powers of time vanish at the white-light fringe, so most high orders can be dropped;
    # at high degree only Chebyshev polynomials are well conditioned.
    vander = np.polynomial.polynomial.polyvander if count <= 14 else chebyshev.chebvander
    inverse = np.linalg.inv(vander(chebyshev_nodes(count), count - 1))
    return frozen(inverse), frozen(vander(np.array(position), count - 1).T.copy())


@kernel
def _add_taylor_series(out: Floats, slopes: tuple[Floats, ...], step: Floats) -> None:
    total = np.empty(out.shape[1])
    for stroke in range(out.shape[0]):
        total[:] = 0.0
        for order in range(len(slopes), 0, -1):
            slope, scale = slopes[order - 1][stroke], 1 / order
            for i in range(total.size):
                total[i] = (total[i] + slope[i]) * step[stroke, i] * scale
        for i in range(total.size):
            out[stroke, i] += total[i]


@kernel
def _combine(
    pairs: Floats,
    where: tuple[int, int, int],
    gain: float,
    steady: float,
    level: Floats,
    sign: int,
    fringes: Floats,
) -> None:
    detector, start, direction = where
    for stroke in range(level.shape[0]):
        out = pairs[detector, start + stroke, direction]
        for i in range(out.size):
            # The large constant comes last, so that a sample is rounded at its size once.
            out[i] = gain * (level[stroke, i] + sign * fringes[stroke, i]) + gain * steady
