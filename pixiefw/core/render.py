"""Light to power, sample by sample.

Within a stroke every amplitude is a polynomial in time, so the samples of all strokes
are one matrix product: polynomial coefficients times (power of time × interferogram).
Two symmetries each halve the work. The polarizations read I + Q and I − Q, so I and Q are
made once. Most rows are even or odd about the stroke's middle, so half a stroke is made.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, NamedTuple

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
_BLOCK_SAMPLES = 16_384
"""Made at a time, so that they stay in the cache."""
_PADDING = 8
"""Keeps rows from falling on the same cache lines."""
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
    """The even or the odd part of samples, from the stroke's middle on, as coefficients × rows."""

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
    power_w = setup.pool.empty(setup.shape)
    pairs = power_w.reshape(len(power_w), -1, *mirror.path_m.shape)
    half = setup.shape[2] // 2
    step = max(1, _BLOCK_SAMPLES // setup.shape[2])
    for shaping, members in _groups(setup, throughput).items():
        steady, products = expansion.products(*_amplitudes(setup, light, shaping))
        # (level, fringes and their slopes; I, Q; even, odd; stroke; sample)
        work = np.empty((len(products) // 4, 2, 2, step, half + _PADDING))
        planes = work.reshape(len(products), step, -1)[..., :half]
        detectors = np.array(members)
        for direction in (0, 1):
            for start in range(0, pairs.shape[1], step):
                block, count = slice(start, start + step), min(step, pairs.shape[1] - start)
                for (coefficients, rows), plane in zip(products, planes[:, :count], strict=True):
                    np.matmul(coefficients[direction, block], rows[direction], out=plane)
                if len(work) > 2 and mirror.jitter_m is not None:
                    _add_taylor_series(work, mirror.jitter_m, start, direction)
                _combine(pairs, start, direction, detectors, steady, work)
    return power_w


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
        """Return the constant level, and the products in the order of `render`'s work array."""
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
        """Return an amplitude's polynomial in time, as (direction, order, stroke)."""
        values = np.broadcast_to(amplitude, (self._setup.shape[1], len(self._powers)))
        by_direction = values.reshape(-1, 2, len(self._powers)).transpose(1, 2, 0)
        is_steady = np.shape(amplitude)[-1:] in ((), (1,))
        found = by_direction[:, :1] if is_steady else self._to_coefficients @ by_direction
        return _Sized(found, np.maximum(found.max(axis=(0, 2)), -found.min(axis=(0, 2))))

    def _products(
        self, terms: Mapping[Any, _Sized], derivative: int, floor: float
    ) -> Iterator[_Product]:
        """Yield the even and the odd part of a sum over spectra, without what is under `floor`."""
        _, strokes, samples = self._setup.shape
        for parity in (0, 1):
            left, right = [np.zeros((2, 0, strokes // 2))], [np.zeros((2, 0, samples // 2))]
            for key, coefficients in terms.items():
                rows = self._basis(key, derivative)[parity]
                size = coefficients.peak * rows.peak[: coefficients.peak.size]
                if not np.isfinite(size).all():
                    raise ValueError("the light or the delay is not finite")
                for order in np.flatnonzero(size > floor):
                    left.append(coefficients.values[:, order : order + 1])
                    right.append(rows.values[:, order : order + 1])
            yield _Product(np.concatenate(left, axis=1).mT, np.concatenate(right, axis=1))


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


@kernel
def _add_taylor_series(work: Floats, jitter_m: Floats, start: int, direction: int) -> None:
    """Add to the fringes in `work` what the jitter makes of the slopes that follow them."""
    half = jitter_m.shape[2] // 2
    late, early, mirrored_m = np.empty(half), np.empty(half), np.empty(half)
    for stroke in range(min(work.shape[3], len(jitter_m) - start)):
        step_m = jitter_m[start + stroke, direction]
        late_m = step_m[half:]
        for i in range(half):
            mirrored_m[i] = step_m[np.uint64(half - 1 - i)]
        for part in range(2):
            late[:], early[:] = 0.0, 0.0
            for order in range(len(work) - 2, 0, -1):
                even, odd = work[order + 1, part, 0, stroke], work[order + 1, part, 1, stroke]
                scale = 1 / order
                for i in range(half):
                    late[i] = (late[i] + even[i] + odd[i]) * late_m[i] * scale
                    early[i] = (early[i] + even[i] - odd[i]) * mirrored_m[i] * scale
            even, odd = work[1, part, 0, stroke], work[1, part, 1, stroke]
            for i in range(half):
                even[i] += (late[i] + early[i]) / 2
                odd[i] += (late[i] - early[i]) / 2


@kernel
def _combine(
    pairs: Floats, start: int, direction: int, members: Floats, steady: float, work: Floats
) -> None:
    """Write a block of strokes for each detector in `members`."""
    samples = pairs.shape[3]
    half = samples // 2
    whole = np.empty((2, 2, samples + _PADDING))
    for stroke in range(min(work.shape[3], pairs.shape[1] - start)):
        for kind, part in np.ndindex(2, 2):
            even, odd = work[kind, part, 0, stroke], work[kind, part, 1, stroke]
            early, late = whole[kind, part], whole[kind, part, half:]
            for i in range(half):
                early[i] = even[np.uint64(half - 1 - i)] - odd[np.uint64(half - 1 - i)]
            for i in range(half):
                late[i] = even[i] + odd[i]
        for detector, gain, fringe, axis in members:
            out = pairs[int(detector), start + stroke, direction]
            for i in range(samples):
                level = whole[0, 0, i] + axis * whole[0, 1, i]
                wave = whole[1, 0, i] + axis * whole[1, 1, i]
                # The large constant comes last, so that a sample is rounded at its size once.
                out[i] = gain * (level + fringe * wave) + gain * steady
