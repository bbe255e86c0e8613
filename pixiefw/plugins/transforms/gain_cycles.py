"""What the calibrator's cycle shows channel by channel, and cycle by cycle."""

import numpy as np
from scipy import special

from pixiefw.api import REFERENCE_K, Floats, SkyFit, fit_with_sky
from pixiefw.plugins.transforms.sides import MeanSpectra, sky_transmission

SIDE, SIDE_LEVER = 1, 3
_CHANCE = 1e-4
"""A drift is applied only if noise would mimic it less often than this."""
_CYCLES_PER_BLOCK = 32
_SLOW_DRIFT = 3.0
"""A 1/f drift over a mission stays within this many times its rms between scans."""


def cycle_design(data: MeanSpectra) -> Floats:
    """Return the (scan, column) patterns: 1, the side σ, the calibrator's lever, and both."""
    side = np.array([plan.sky_sign for plan in data.plans])
    sky = np.array([sky_transmission(data.setup, plan) for plan in data.plans])
    both = sum(data.setup.instrument.transmission.values())
    lever_k = (REFERENCE_K - data.calibrator_k) * (both - sky) / sky
    return np.array([np.ones(side.size), side / sky, lever_k, side * lever_k]).T


def fit_cycle(data: MeanSpectra, sky: Floats, variance: Floats) -> SkyFit:
    """Fit the patterns of `cycle_design` to (scan, channel) spectra."""
    return fit_with_sky(data.angle_rad, cycle_design(data), sky, variance)


def fit_drift(
    data: MeanSpectra, series: Floats, lever: Floats, variance: float, known_rms: float
) -> tuple[Floats, Floats, Floats]:
    """Return the cycles, the change of gain in each, and how much of it to apply.

    `series` is (scan, detector), and `lever` is what a change of 1 would add to it. The change
    is (value or error, the mean and then each detector minus it, cycle). The sky is in the
    detectors' mean alone, so their differences are free of it. A `known_rms` above zero limits
    what is applied: a far larger change is some other error, which the lever has magnified.
    """
    mission, count = data.setup.mission, series.shape[1]
    mean = series.mean(axis=1, keepdims=True)
    parts, noise = np.hstack([mean, series - mean]), variance * np.r_[1, [count - 1] * count]
    cycle_of = np.array([plan.index // mission.cycle_scans for plan in data.plans])
    cycles, steady = np.unique(cycle_of), cycle_design(data)[:, : SIDE + 1]
    # Neighbouring and retraced rings are fitted together, since they share their sky.
    in_half_orbit = mission.scans_per_orbit // 2 // mission.cycle_scans
    order = np.argsort(cycles % in_half_orbit, kind="stable")
    drift = np.zeros((2, count + 1, cycles.size))
    for block in np.array_split(order, max(1, round(cycles.size / _CYCLES_PER_BLOCK))):
        rows = np.flatnonzero(np.isin(cycle_of, cycles[block]))
        design = np.hstack(
            [(cycle_of[rows, None] == cycles[block]) * lever[rows, None], steady[rows]]
        )
        # The fit takes a quarter of this as the least. Few scans can scatter less than their noise.
        found = fit_with_sky(data.angle_rad[rows], design, parts[rows], 4 * noise)
        drift[..., block] = found.value[: block.size].T, found.error[: block.size].T
    applied = np.zeros_like(drift[0])
    freedom = len(data.plans) - cycles.size - steady.shape[1]
    # A steady difference between the detectors is left to the joint fit.
    changes = drift[0, 1:] - drift[0, 1:].mean(axis=1, keepdims=True)
    for part, value in ((slice(1), drift[0, :1]), (slice(1, None), changes)):
        error = drift[1, part]
        ratio = np.mean((value / np.maximum(error, 1e-300)) ** 2)
        if special.fdtrc(value.size, freedom, ratio) < _CHANCE:
            power = max(np.mean(value**2 - error**2), 0)
            power = min(power, (_SLOW_DRIFT * known_rms) ** 2 or np.inf)
            applied[part] = value * power / np.maximum(power + error**2, 1e-300)
    return cycles, drift, applied[0] + applied[1:]
