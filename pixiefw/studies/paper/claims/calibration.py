"""Gain, thermometry and the calibrator (§3.2.1, §4.5, §4.6)."""

from functools import cache
from typing import NamedTuple

import numpy as np
import xarray as xr

from pixiefw import observing
from pixiefw.api import REFERENCE_K, Floats, blackbody, blackbody_excess, blackbody_slope
from pixiefw.studies.paper import missions
from pixiefw.studies.paper.missions import (
    NOISE,
    PIXEL_S,
    TWO_YEARS,
    narrow,
    rms,
    short,
    sky,
    whole,
)
from pixiefw.studies.paper.verdicts import (
    NEGLIGIBLE,
    Finding,
    Why,
    about,
    above,
    below,
    claim,
    roughly,
)

TEN_HOURS_S = 2 * TWO_YEARS.scan_s
STEP_K = 5e-3
_WARM_SKY_K = 1e-3
MEAN, DIFFERENCE = 1.01 * 1.02, 1.01 * 0.03
"""ε·M and ε·D of the instrument in `calibrator_sum`, over their nominal values."""


@cache
def gain_cubes() -> dict[str, xr.Dataset]:
    """Return the cubes of the sky, its noise and gain errors, from one cycle of the calibrator."""
    effects = [
        NOISE,
        {"type": "gain_drift"},
        {"type": "gain_drift", "shared": True, "label": "shared_drift"},
        {"type": "spin_gain"},
        {"type": "spin_gain", "detectors": ["Lx"], "label": "lone_spin_gain"},
    ]
    config = whole(mission={"scans": 4}, instrument=narrow(128), map={"nside": 16}, source={})
    results = missions.run(config | {"effects": effects, "output": {"effect_cubes": True}})
    nodes = {**results["effects"].children, "sky": results["sky"]}
    return {key: missions.seen(node["distortion"]) for key, node in nodes.items()}


@cache
def gain_fit() -> xr.Dataset:
    """Return the calibration of 12 cycles of 20 hours, with white noise."""
    calibration = {"type": "calibration", "iterations": 1, "top_ghz": 500}
    config = whole(mission={"scans": 48}, instrument=narrow(128), map={"nside": 16})
    results = missions.run(config | {"effects": [NOISE], "transforms": [calibration]})
    return results["fits/calibration"].to_dataset()


@claim(13, "3.2.1", "Errors of gain")
def gain() -> list[Finding]:
    """Built-in sky up to 1.1 THz, with the calibrator in.

    The 1/f gain's error is the rms after 10 hours. That of spin-locked gain is in Q and U,
    over a pixel's noise after two years.
    """
    cubes = gain_cubes()
    own, shared = (missions.noise_in(cubes[k], TEN_HOURS_S) for k in ("gain_drift", "shared_drift"))
    noise = missions.noise_in(cubes["white_noise"], PIXEL_S, "Q")[1:55]
    common, lone = (
        np.sqrt((cubes[k].Q ** 2 + cubes[k].U ** 2).mean("pixel").values[1:55]) / noise
        for k in ("spin_gain", "lone_spin_gain")
    )
    total = Why(
        "the gain also multiplies the total power, which reaches the lowest channels and "
        "cancels only between detectors with the same gain"
    )
    scatter = np.sqrt(2) * rms(gain_fit().mean_gain - 1)
    return [
        Finding("Scatter of the calibration in 10 hours", scatter, roughly(3e-6), None, "scaled"),
        Finding(
            "1/f gain, shared: worst channel (Jy/sr)", shared[:55].max(), below(1), None, "scaled"
        ),
        Finding("Each its own: above 130 GHz (Jy/sr)", own[7:55].max(), below(1), None, "scaled"),
        Finding("Each its own: worst channel (Jy/sr)", own[:55].max(), below(1), total, "scaled"),
        Finding(
            "Spin-locked gain, shared: worst channel", common.max(), NEGLIGIBLE, None, "scaled"
        ),
        Finding("In one detector: at 269 GHz", lone[13], NEGLIGIBLE, None, "scaled"),
        Finding("In one detector: worst channel", lone.max(), NEGLIGIBLE, total, "scaled"),
    ]


def _less_temperature(spectrum: Floats) -> tuple[float, Floats]:
    slope = missions.channels().response(blackbody_slope)[2:60]
    shift_k = float(spectrum[2:60] @ slope / (slope @ slope))
    return shift_k, spectrum[2:60] - shift_k * slope


@cache
def thermometer_error() -> tuple[float, Floats]:
    """Return the fitted ΔT, and what it leaves in channels 2 to 59, for an error of 10 µK."""
    effects = [{"type": "thermometry", "read_noise_k": 0}]
    found = missions.cube(short({"calibrator_k": [REFERENCE_K]}, effects=effects))
    return _less_temperature(missions.sky_mean(found).real)


@claim(14, "3.2.1", "A thermometer that is wrong by 10 µK")
def thermometry() -> list[Finding]:
    """Mean spectrum, less its best multiple of ∂B/∂T."""
    bend = _less_temperature(missions.channels().response(lambda g: blackbody_excess(g, 1e-5)))[1]
    second = Why(
        "the second order in ΔT is left; a fit of the whole blackbody removes it", abs(bend).max()
    )
    return [Finding("Peak (Jy/sr)", abs(thermometer_error()[1]).max(), below(5e-3), second)]


@cache
def calibrator_sum(a_k: float, b_k: float) -> Floats:
    """Return Lx's spectra summed over the calibrator on A and on B, for one polarization."""
    config = short(
        instrument=narrow(64, detectors=["Lx"]),
        source=sky({"type": "distortion", "delta_t_k": _WARM_SKY_K}),
        effects=[
            {"type": "efficiency", "detectors": {"Lx": 0.01}, "sides": {"A": 0.05, "B": -0.01}}
        ],
    )
    total_w = np.zeros(64)
    for port, kelvin in (("A", a_k), ("B", b_k)):
        config["mission"] |= {"calibrator_ports": [port], "calibrator_k": [kelvin]}
        total_w += observing.samples_w(config)[0, 0]
    return missions.spectra_of(total_w, missions.channels(config)).real / 2


@claim(22, "4.5", "Double differences of sides A and B")
def double_differences() -> list[Finding]:
    """Lx at 269 GHz, with unequal sides and ΔT = 5 mK. B is that of one polarization."""
    response = missions.channels(short(instrument=narrow(64)))
    cold, hot = REFERENCE_K, REFERENCE_K + STEP_K
    black, slope = (response.response(curve)[14] / 2 for curve in (blackbody, blackbody_slope))
    first = (calibrator_sum(hot, cold) - calibrator_sum(cold, hot))[14]
    second = (calibrator_sum(cold, cold) - calibrator_sum(hot, hot))[14]
    sky_term = calibrator_sum(cold, cold)[14] - 2 * DIFFERENCE * black
    return [
        Finding("First, over εM·∂B/∂T·ΔT", first / (MEAN * slope * STEP_K), about(2)),
        Finding(
            "Sky term, over εD·I",
            sky_term / (DIFFERENCE * 2 * (black + slope * _WARM_SKY_K)),
            about(-1),
            Why("the sign is a misprint: f_A·E² − f_B·E² is +D·I", 1),
        ),
        Finding(
            "Second, over εD·∂B/∂T·ΔT",
            second / (DIFFERENCE * slope * STEP_K),
            about(2 + 2 * black / (slope * STEP_K)),
            Why("B(T) cancels in the difference, and the warmer pair is subtracted", -2),
        ),
    ]


class Excursion(NamedTuple):
    """What 5 mK on the calibrator does to one detector in one scan, by channel."""

    load_share: float
    signal_jy_sr: Floats
    noise_jy_sr: Floats


@cache
def excursion() -> Excursion:
    """Return half the difference of a hot and a cold scan, and the noise of one."""
    config = whole(mission={"scans": 4}, instrument={"detectors": ["Lx"]})
    hot, cold = (scan.power_w[0, 0].copy() for scan in observing.observations(config, 0, 2))
    noisy = missions.cube(
        config | {"mission": {"scans": 1}, "effects": [NOISE], "map": {"nside": 1}}
    )
    return Excursion(
        (hot - cold)[:100].mean() / (hot + cold)[:100].mean(),
        missions.spectra_of(hot - cold, missions.channels()).real / 2,
        missions.noise_in(noisy, TWO_YEARS.scan_s),
    )


@claim(23, "4.6", "The calibrator's ±5 mK")
def excursions() -> list[Finding]:
    """One detector and one scan."""
    share, signal, noise = excursion()
    half = Why("the other port gives half of the load", 100 * 2 * STEP_K / REFERENCE_K)
    return [
        Finding("Change of the calibrator's power (%)", 200 * share, about(0.7)),
        Finding("Change of the detector's load (%)", 100 * share, about(0.7), half),
        Finding("Lowest S/N from 38 to 560 GHz", (signal[2:30] / noise[2:30]).min(), above(1e3)),
    ]
