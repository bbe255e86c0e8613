"""What each amplitude of the light adds to each detector, as a function of the delay."""

import hashlib
import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from pixiefw.core.base.arrays import Floats, frozen
from pixiefw.core.base.spectrum import Curve, Spectrum
from pixiefw.core.design.fringes import RAD_PER_GHZ_M, Fringes, grid_ghz
from pixiefw.core.design.instrument import PORTS, WIRING, Detector, Port
from pixiefw.core.design.light import Contrast, GhostPath, Light
from pixiefw.core.design.power import watts_per_jy_sr_ghz
from pixiefw.core.design.setup import Setup
from pixiefw.core.simulate import nodes
from pixiefw.core.simulate.optics import Mirror, Optics

SPLINE_DEGREE = 11
POINTS_PER_FRINGE = 8
"""With this degree, a spline errs by 7⁻¹² = 7e-11 at the highest frequency, and less below."""
_MARGIN = 32
"""Points over which the error at a spline's end dies out."""
_CONTRAST_NODES = (8, 16, 32, 64, 128, 256)
_CONTRAST_ERROR = 1e-11
_CACHE_BYTES = 64e6


@dataclass
class Term:
    """An amplitude, and the power in W that one unit of it puts on each detector."""

    amplitude: Floats | float
    level_w: Floats
    """The mean power, by detector."""
    fringes_w: Floats
    """As (detector, point of `Interferograms.delay_m`)."""

    @property
    def power_w(self) -> Floats:
        """The level plus the fringes."""
        return self.level_w[:, None] + self.fringes_w


class _Route(NamedTuple):
    """What acts on the light from one port to one detector."""

    gain_w: float
    curves: list[Curve]
    contrast: list[Contrast]
    contrast_nodes: int
    ghosts: list[GhostPath]
    content: Hashable
    """Equal for routes that turn a spectrum into the same interferogram."""


class Interferograms:
    """Tabulates interferograms at delays that are the same from scan to scan, to reuse them.

    Without jitter those are the mirror's two paths. With jitter they are an even lattice, through
    which a spline gives the value and the derivatives at any delay.
    """

    def __init__(self, setup: Setup, optics: Optics, mirror: Mirror) -> None:
        self._setup, self._optics, self._grid_ghz = setup, optics, grid_ghz(setup)
        self._passes = max([1, *(ghost.passes for ghost in optics.ghosts)])
        self.rad_per_m = RAD_PER_GHZ_M * setup.instrument.passband.high_ghz * self._passes
        """The rate of the fastest fringes."""
        self.delay_m = mirror.path_m.ravel()
        if mirror.jitter_m:
            step_m = 2 * np.pi / self.rad_per_m / POINTS_PER_FRINGE
            reach = (abs(mirror.path_m).max() + mirror.jitter_m) / step_m
            count = _MARGIN * (math.ceil(reach / _MARGIN) + 1)
            self.delay_m = step_m * np.arange(-count, count + 1)
        self._reach_m = float(abs(self.delay_m).max()) * self._passes
        self._content = _digest(
            self.delay_m, self._grid_ghz, setup.instrument.passband.model_dump_json().encode()
        )
        self._routes: dict[tuple[Detector, Port | None], _Route] = {}
        self._contrasts: dict[tuple[Contrast, ...], tuple[int, bytes]] = {}

    def terms(self, lights: Iterable[Light]) -> list[Term]:
        """Return one term for all that is constant, then one for each array of amplitudes."""
        detectors = self._setup.instrument.detectors

        def blank(amplitude: Floats | float) -> Term:
            count = len(detectors)
            return Term(amplitude, np.zeros(count), np.zeros((count, self.delay_m.size)))

        terms = {0: blank(1.0)}
        for light in lights:
            side = {"A": 1, "B": -1, None: 0}[light.port]
            for index, detector in enumerate(detectors):
                if detector not in light.detectors:
                    continue
                route = self._route(detector, light.port)
                total, fringes = self._tabulated(light.spectrum, route)
                sign, axis = WIRING[detector]
                polar = side * axis * self._optics.polarizers[detector].response
                shares = ((light.intensity, 1.0), (light.q, polar.real), (light.u, polar.imag))
                for amplitude, share in shares:
                    if amplitude is None or not share:
                        continue
                    weight_w = share * route.gain_w
                    key = id(amplitude) if np.ndim(amplitude) else 0
                    if not key:
                        weight_w *= float(amplitude)
                    elif key not in terms:
                        terms[key] = blank(np.asarray(amplitude))
                    if weight_w:
                        terms[key].level_w[index] += 0 if light.fringes_only else weight_w * total
                        terms[key].fringes_w[index] += weight_w * sign * side * fringes
        return list(terms.values())

    def spline(self, tables: Floats) -> BSpline:
        """Return the spline through tables of shape (table, point). It puts the table last."""
        return make_interp_spline(self.delay_m, tables.T, SPLINE_DEGREE, check_finite=False)

    def _route(self, detector: Detector, port: Port | None) -> _Route:
        if (detector, port) in self._routes:
            return self._routes[detector, port]

        def acting(entries: Sequence[Any]) -> list[Any]:
            ports = {port} if port else set(PORTS)
            return [e for e in entries if detector in e.detectors and ports <= set(e.ports)]

        factors = [entry.factor for entry in acting(self._optics.throughput)]
        gain_w = watts_per_jy_sr_ghz(self._setup, detector)
        gain_w *= self._setup.instrument.transmission[port] if port else 2.0
        gain_w *= math.prod(factor for factor in factors if not callable(factor))
        curves = [factor for factor in factors if callable(factor)]
        contrast, ghosts = acting(self._optics.contrast), acting(self._optics.ghosts)
        if tuple(contrast) not in self._contrasts:
            self._contrasts[tuple(contrast)] = self._sample_contrast(contrast)
        count, contrast_content = self._contrasts[tuple(contrast)]
        content = (
            contrast_content,
            _digest(*(curve(self._grid_ghz) for curve in curves)),
            *((g.passes, _digest(_as_curve(g.share)(self._grid_ghz))) for g in ghosts),
        )
        route = _Route(gain_w, curves, contrast, count, ghosts, content)
        return self._routes.setdefault((detector, port), route)

    def _sample_contrast(self, contrast: Sequence[Contrast]) -> tuple[int, bytes]:
        """Return how many Chebyshev nodes in the delay follow a contrast, and its digest."""
        if not any(callable(entry.factor) for entry in contrast):
            return 1, _digest(*(entry.factor for entry in contrast))
        for count in _CONTRAST_NODES:
            delay_m = self._reach_m * nodes.chebyshev_nodes(count)
            values = _contrast(contrast, self._grid_ghz[:, None], delay_m)
            if not nodes.unresolved(values, _CONTRAST_ERROR):
                return count, _digest(values)
        raise ValueError(
            "a Contrast has a kink in the delay, or changes too fast with it; "
            "make it smooth, and use a GhostPath for fringes at a multiple of the delay"
        )

    def _tabulated(self, spectrum: Spectrum, route: _Route) -> tuple[float, Floats]:
        """Return a spectrum's integral and its interferogram, both in Jy/sr·GHz."""

        def build() -> tuple[float, Floats]:
            shaped = reduce(Spectrum.times, route.curves, spectrum)
            fringes = self._with_contrast(shaped, route, self.delay_m)
            for ghost in route.ghosts:
                faint = shaped.times(_as_curve(ghost.share))
                fringes += self._with_contrast(faint, route, ghost.passes * self.delay_m)
            return Fringes(self._setup, shaped).total, frozen(fringes)

        content = _spectrum_digest(spectrum, self._grid_ghz)
        return _remembered((self._content, content, route.content), build)

    def _with_contrast(self, spectrum: Spectrum, route: _Route, delay_m: Floats) -> Floats:
        """Return ∫ S(ν) Re[C(ν, z) exp(2πiνz/c)] dν.

        Interpolating between nodes zₙ gives C(ν, z) = Σₙ Lₙ(z) C(ν, zₙ). So the integral is a
        sum of ordinary interferograms, of S(ν) C(ν, zₙ), with the weights Lₙ(z).
        """
        weights = nodes.interpolation(route.contrast_nodes, delay_m / self._reach_m)
        nodes_m = self._reach_m * nodes.chebyshev_nodes(route.contrast_nodes)
        total = np.zeros(delay_m.size)
        for node_m, weight in zip(nodes_m[:, None], weights.T, strict=True):
            at_node = spectrum.times(lambda ghz, z=node_m: _contrast(route.contrast, ghz, z))  # type: ignore[misc]
            total += weight * Fringes(self._setup, at_node).at(delay_m)
        return total


def _contrast(entries: Sequence[Contrast], ghz: Floats, delay_m: Floats) -> Any:
    product = np.ones(np.broadcast_shapes(ghz.shape, delay_m.shape))
    for entry in entries:
        product = product * (entry.factor(ghz, delay_m) if callable(entry.factor) else entry.factor)
    return product


def _as_curve(factor: Curve | float) -> Curve:
    return factor if callable(factor) else lambda ghz: np.full(ghz.shape, factor)


def _digest(*values: Any) -> bytes:
    found = hashlib.sha256()
    for value in values:
        found.update(np.ascontiguousarray(value).tobytes())
    return found.digest()


# Both caches are keyed by content, since plugins make new functions for the same curves in
# every scan. They hold no function, which could keep a whole scan alive.
_lock = threading.Lock()
_digests: WeakKeyDictionary[Spectrum, dict[tuple[float, int], bytes]] = WeakKeyDictionary()
_tables: OrderedDict[Hashable, tuple[float, Floats]] = OrderedDict()


def _spectrum_digest(spectrum: Spectrum, grid_ghz: Floats) -> bytes:
    with _lock:
        known = _digests.setdefault(spectrum, {})
    grid = (float(grid_ghz[0]), grid_ghz.size)
    if grid not in known:
        continuum = () if spectrum.continuum is None else spectrum.continuum(grid_ghz)
        known[grid] = _digest(continuum, spectrum.lines)
    return known[grid]


def _remembered(key: Hashable, build: Callable[[], tuple[float, Floats]]) -> tuple[float, Floats]:
    with _lock:
        if key in _tables:
            _tables.move_to_end(key)
            return _tables[key]
    table = build()
    with _lock:
        _tables[key] = table
        held = sum(fringes.nbytes + 1000 for _, fringes in _tables.values())
        while held > _CACHE_BYTES:
            held -= _tables.popitem(last=False)[1][1].nbytes + 1000
    return table
