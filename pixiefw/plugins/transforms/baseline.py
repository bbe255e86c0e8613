"""Removing the slow changes of the total power."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyvander
from scipy import fft, special

from pixiefw.api import Correction, Fit, Floats, Observation, Stage, kernel

_DEGREE = 4
_KEPT, _DROPPED = 0.36, 0.48
"""In cycles a stroke. Half a cycle is the difference between forward and reverse strokes."""


class BaselineRemoval(Correction):
    """Subtracts the slow changes of the total power, and keeps its mean over the scan.

    The total power changes as the beam moves and spins, through the sky's polarization and the
    beam's ellipticity. The window lets a little of that change into the lowest channels. The
    strokes' means b show it free of fringes, and each wave in them is continued into the stroke:

        b = Re B exp(iωs)   →   P(s, x) −= Re (B/W) exp[iω(s + x/2)]

    Here x runs from −1 to 1 in stroke s, and W is the windowed mean of exp(iωx/2).
    Waves of up to a third of a cycle a stroke are removed, which is spin moment 4.
    """

    name = "baseline_removal"
    undoes = Stage.MIRROR
    follows = ("cosmic_ray_cleaning",)
    removes = ("periodic",)

    @classmethod
    def example(cls, folder: Path) -> dict[str, Any]:
        """Return slow pickup that is not locked to the spin."""
        pickup = {"type": "periodic", "period_s": 25.6, "amplitude_w": 1e-15, "detectors": ["Lx"]}
        return {"source": {"components": []}, "effects": [pickup]}

    def correct_samples(self, observation: Observation, fit: Fit | None) -> None:
        """Subtract a polynomial from each stroke."""
        observation.fill_gaps()
        setup, power_w = observation.setup, observation.power_w
        x, strokes = setup.stroke_position, power_w.shape[1]
        window = setup.instrument.window(x)
        window /= window.sum()
        order = np.arange(_DEGREE + 1)
        shapes = np.ascontiguousarray(polyvander(x, _DEGREE).T, float)
        cycles = fft.rfftfreq(strokes)
        taylor = (1j * np.pi * cycles[:, None]) ** order / special.factorial(order)
        passed = np.sin(np.pi / 2 * np.clip((_DROPPED - cycles) / (_DROPPED - _KEPT), 0, 1)) ** 2
        response = taylor * (passed / (taylor @ (shapes @ window)))[:, None]
        means_w = power_w @ window
        modes_w = fft.rfft(means_w - means_w.mean(axis=1, keepdims=True))
        # A scan does not end at the power that it began with, and that step would ring. It is
        # fitted where nothing else is, in the fastest waves, and taken out as a ramp.
        ramp = (np.arange(strokes) + 0.5) / strokes - 0.5
        ramp_modes = fft.rfft(ramp)
        fast = ramp_modes.conj() * (1 - passed)
        step_w = (modes_w @ fast).real[:, None] / (ramp_modes @ fast).real
        modes_w -= step_w * ramp_modes
        terms_w = fft.irfft(modes_w[..., None] * response, strokes, axis=1)
        terms_w[..., 0] += step_w * ramp
        terms_w[..., 1] += step_w / (2 * strokes)
        _subtract(power_w, np.ascontiguousarray(terms_w), shapes)
        observation.baseline_w = observation.baseline_w + terms_w @ shapes.mean(axis=1)


@kernel
def _subtract(power_w: Floats, terms_w: Floats, shapes: Floats) -> None:
    p, q, r, s = shapes[1], shapes[2], shapes[3], shapes[4]
    for detector, stroke in np.ndindex(power_w.shape[:2]):
        level_w, a, b, c, d = terms_w[detector, stroke]
        out_w = power_w[detector, stroke]
        for i in range(out_w.size):
            out_w[i] -= level_w + a * p[i] + b * q[i] + c * r[i] + d * s[i]
