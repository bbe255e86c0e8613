"""Light to power, sample by sample.

The light is a sum of spectra Sₖ(ν) with amplitudes aₖ. In stroke s, at the time x that runs from
−1 to 1, a detector reads

    P(s, x) = Σₖ aₖ(s, x) Wₖ(z(s, x)),      Wₖ(z) = ∫ T(ν) Sₖ(ν) [1 ± cos(2πνz/c)] dν

with its own throughput in T. Summing this at every sample would take thousands of operations.
Two facts make it a matrix product instead.

1. An amplitude is given at a few nodes in each stroke, so it is a polynomial in time:
   aₖ(s, x) = Σₚ cₖₚ(s) pₚ(x).
2. All strokes of one direction follow nearly the same path: z(s, x) = z̄(x) + δ(s, x), where the
   jitter δ is a small part of a fringe. So Wₖ(z) = Σₘ δᵐ Wₖ⁽ᵐ⁾(z̄) / m!.

Together they give

    P(s, x) = Σₘ δ(s, x)ᵐ Σₖₚ cₖₚ(s) · [pₚ(x) Wₖ⁽ᵐ⁾(z̄(x)) / m!]

For each m, the inner sum is a matrix of coefficients, (stroke, kp), times a matrix of rows,
(kp, sample). The work is in proportion to the number of rows, so rows that are too small to
matter are left out.

`render_shared` takes the case of no jitter and detectors that differ only by a gain, in which
one product serves all four. `render_each` takes all other cases. Light or jitter for which 1 or 2
does not hold is summed sample by sample, here.
"""

from collections.abc import Sequence

import numpy as np

from pixiefw.core.base.arrays import Floats
from pixiefw.core.design.instrument import Mode
from pixiefw.core.design.light import Light
from pixiefw.core.design.setup import Setup
from pixiefw.core.simulate import nodes
from pixiefw.core.simulate.interferograms import Interferograms
from pixiefw.core.simulate.optics import Mirror, Optics
from pixiefw.core.simulate.render_each import MAX_SERIES_RAD, render_each
from pixiefw.core.simulate.render_shared import is_shared, render_shared

_BLOCK_SAMPLES = 2**15


def render(setup: Setup, mode: Mode, optics: Optics, delay_error_m: Floats | None) -> Floats:
    """Return the power on each detector in W, as (detector, stroke, sample)."""
    mirror = Mirror(setup, mode, delay_error_m)
    power_w = setup.pool.empty(setup.shape)
    smooth: list[Light] = []
    sampled: list[Light] = []
    for light in optics.light:
        (sampled if setup.shape[2] in nodes.counts_of(light) else smooth).append(light)
    if not mirror.jitter_m and is_shared(optics, smooth):
        render_shared(power_w, setup, smooth, optics.throughput, mirror.path_m)
    else:
        tables = Interferograms(setup, optics, mirror)
        if tables.rad_per_m * mirror.jitter_m < MAX_SERIES_RAD:
            render_each(power_w, tables, smooth, mirror, setup)
        else:
            power_w[:], sampled = 0, optics.light
    if sampled:
        _add_by_sample(power_w, setup, Interferograms(setup, optics, mirror), sampled, mirror)
    return power_w


def _add_by_sample(
    power_w: Floats, setup: Setup, tables: Interferograms, lights: Sequence[Light], mirror: Mirror
) -> None:
    """Add each amplitude times its interferogram, in the strokes where it is not zero."""
    detectors, strokes, samples = setup.shape
    for term in tables.terms(lights):
        if not term.power_w.any():
            continue
        amplitude = np.broadcast_to(term.amplitude, (strokes, nodes.count_of(term.amplitude)))
        lit = np.flatnonzero(amplitude.any(axis=1))
        spline = tables.spline(term.fringes_w) if mirror.jitter_m else None
        for block in np.array_split(lit, lit.size * samples // _BLOCK_SAMPLES + 1):
            if spline is None:
                fringes_w = term.fringes_w.reshape(detectors, 2, samples)[:, block % 2]
            else:
                delay_m = (mirror.path_m - mirror.offset_m)[block % 2] + mirror.error_m[block]
                fringes_w = np.moveaxis(spline(delay_m), -1, 0)
            values = nodes.resampled(setup, amplitude[block], samples)
            if not np.isfinite(values).all():
                raise ValueError("the light is not finite")
            power_w[:, block] += values * (term.level_w[:, None, None] + fringes_w)
