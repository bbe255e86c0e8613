"""All that the renderer turns into power: the light, what shapes it, and the true delays."""

import copy
from dataclasses import dataclass, field

import numpy as np

from pixiefw.core.base.arrays import ArrayPool, Floats
from pixiefw.core.base.gaussian import Singles
from pixiefw.core.base.jit import kernel
from pixiefw.core.design.beam import Polarizer
from pixiefw.core.design.fringes import RAD_PER_GHZ_M
from pixiefw.core.design.instrument import DETECTORS, Detector, Mode
from pixiefw.core.design.light import Contrast, GhostPath, Light, Throughput
from pixiefw.core.design.setup import Setup

_MAX_PHASE_RAD = 10.0


@dataclass
class Optics:
    """The light of one scan, and how the spectrometer departs from its design."""

    light: list[Light] = field(default_factory=list)
    throughput: list[Throughput] = field(default_factory=list)
    contrast: list[Contrast] = field(default_factory=list)
    ghosts: list[GhostPath] = field(default_factory=list)
    polarizers: dict[Detector, Polarizer] = field(
        default_factory=lambda: dict.fromkeys(DETECTORS, Polarizer())
    )

    def copy(self) -> "Optics":
        """Return the same entries in new lists."""
        return Optics(**{name: copy.copy(entries) for name, entries in vars(self).items()})


class Mirror:
    """The true delays: a path for each direction, and the jitter of the strokes about it."""

    def __init__(self, setup: Setup, mode: Mode, error_m: Floats | None) -> None:
        forward_m = setup.delay_m(mode)
        self.error_m = np.zeros((0, 0)) if error_m is None else error_m
        low_m, high_m = np.zeros((2, 2, forward_m.size)) if error_m is None else _extremes(error_m)
        self.offset_m: Floats = (low_m + high_m) / 2
        """The error that the strokes of each direction share, as (direction, sample)."""
        self.path_m: Floats = np.array([forward_m, forward_m[::-1]]) + self.offset_m
        self.jitter_m = float((high_m - low_m).max() / 2)
        """The furthest that any stroke is from its path."""
        if not np.isfinite(self.path_m).all():
            raise ValueError("the delay is not finite")
        limit_m = _MAX_PHASE_RAD / (RAD_PER_GHZ_M * setup.instrument.passband.high_ghz)
        if self.jitter_m > limit_m:
            raise ValueError(
                f"the delay differs between strokes by {self.jitter_m * 1e6:.3g} µm; "
                f"at most {limit_m * 1e6:.3g} µm can be simulated"
            )

    def scaled_jitter(self, pool: ArrayPool) -> Singles:
        """Return each stroke's distance from its path, over `jitter_m`, as (stroke, sample)."""
        if not self.jitter_m:
            return np.zeros((0, 0), np.float32)
        strokes, samples = self.error_m.shape
        out = pool.empty((strokes // 2, samples)).view(np.float32).reshape(strokes, samples)
        _scale(out, self.error_m, self.offset_m, 1 / self.jitter_m)
        return out


@kernel
def _scale(out: Singles, error_m: Floats, offset_m: Floats, per_m: float) -> None:
    for stroke in range(len(out)):
        scaled, row_m, path_m = out[stroke], error_m[stroke], offset_m[stroke % 2]
        for i in range(scaled.size):
            scaled[i] = (row_m[i] - path_m[i]) * per_m


@kernel
def _extremes(error_m: Floats) -> Floats:
    """Return the least and the greatest error, as (2, direction, sample). NaN is kept."""
    # Numba would take ten seconds to compile an assignment of whole arrays.
    found = np.empty((2, 2, error_m.shape[1]))
    for stroke in range(len(error_m)):
        row, low, high = error_m[stroke], found[0, stroke % 2], found[1, stroke % 2]
        first = stroke < 2
        for i in range(row.size):
            value = row[i]
            low[i] = value if first or value < low[i] or value != value else low[i]
            high[i] = value if first or value > high[i] else high[i]
    return found
