"""The lag of the signal behind the delay, from forward against reverse strokes.

With a lag L, the two directions' spectra are S exp(−ikL) and S exp(ikL), whatever the phase of S.
"""

import math
from typing import NamedTuple

import numpy as np

from pixiefw.core.base.arrays import Complexes
from pixiefw.exchange.reducing.band import Core

_CLEARLY = 25.0
"""The difference in χ² that rules out a neighbouring fringe."""


class Lag(NamedTuple):
    """A lag, beyond the window's own."""

    shift_m: float
    error_m: float


def fit_lag(core: Core, has_burst: bool) -> Lag:
    """Return the lag that makes the directions most alike.

    A change of half a wavelength shifts the two by a whole fringe. Only the envelope tells these
    solutions apart, so for a line the one nearest to the window's lag is taken.
    """
    means = np.array([waves.mean(axis=0) for waves in core.window.waves])
    k, half_wave_m = core.k, np.pi / core.mean_k

    def pulls(shift_m: float) -> Complexes:
        return core.pulls(means * np.exp(np.outer([1j, -1j], core.window.fine_k * shift_m)))

    def settle(shift_m: float) -> tuple[float, float]:
        """Return the χ² of the nearest minimum, and its place."""
        for _ in range(8):
            forward, reverse = pulls(shift_m)
            cross = k * forward * reverse.conj()
            step_m = np.angle(cross.sum()) / 2 * abs(cross).sum() / (k @ abs(cross))
            shift_m -= step_m
            if abs(step_m) < 1e-5 * half_wave_m:
                break
        return float(np.sum(abs(forward - reverse) ** 2) / 4), float(shift_m)

    best, rivals = settle(0.0), []
    for _ in range(8 if has_burst else 0):
        rivals = sorted(settle(best[1] + side * half_wave_m) for side in (-1, 1))
        rivals = [rival for rival in rivals if abs(rival[1] - best[1]) > half_wave_m / 2]
        if not rivals or rivals[0][0] > best[0] - 4:
            break
        best = rivals[0]
    forward, reverse = pulls(best[1])
    mean = (forward + reverse) / 2
    # Only a difference in phase, and not one in gain, casts doubt on the lag.
    out_of_phase = ((forward - reverse) / 2 * np.exp(-1j * np.angle(mean))).imag
    error_m = math.sqrt(max(1, out_of_phase @ out_of_phase / core.dof) / np.sum(abs(k * mean) ** 2))
    if rivals and rivals[0][0] - best[0] < _CLEARLY * max(1, best[0] / 2 / core.dof):
        doubt = max(abs(rivals[-1][0] - best[0]), 1)
        error_m = half_wave_m * max(1, 2 / math.sqrt(doubt))
    return Lag(best[1], error_m)
