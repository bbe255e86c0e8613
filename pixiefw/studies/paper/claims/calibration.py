"""Gain, thermometry and the calibrator (§3.2.1, §4.5, §4.6)."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from pixiefw import observing
from pixiefw.api import (
    REFERENCE_K,
    Floats,
    Injector,
    Random,
    Scan,
    Stage,
    blackbody,
    blackbody_excess,
    blackbody_slope,
    nominal_load_w,
)
from pixiefw.studies.paper import missions
from pixiefw.studies.paper.missions import (
    NOISE,
    PIXEL_S,
    TWO_YEARS,
    UNEVEN_CASE,
    narrow,
    rms,
    short,
    sky,
    whole,
)
from pixiefw.studies.paper.verdicts import (
    NEGLIGIBLE,
    SYMMETRY,
    Finding,
    Realistic,
    Target,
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
_DRIFTS = 16
MEAN, DIFFERENCE = 1.01 * 1.02, 1.01 * 0.03
"""ε·M and ε·D of the instrument in `calibrator_sum`, over their nominal values."""


@cache
def gain_cubes() -> dict[str, xr.Dataset]:
    """Return the cubes of the sky, its noise and gain errors, from one cycle of the calibrator."""
    effects = [
        NOISE,
        {"type": "gain_drift"},
        {"type": "spin_gain"},
        {"type": "spin_gain", "detectors": ["Lx"], "label": "lone_spin_gain"},
    ]
    config = whole(mission={"scans": 4}, instrument=narrow(128), map={"nside": 16}, source={})
    results = missions.run(config | {"effects": effects, "output": {"effect_cubes": True}})
    nodes = {**results["effects"].children, "sky": results["sky"]}
    return {key: missions.seen(node["distortion"]) for key, node in nodes.items()}


@cache
def gain_fit(*, with_sky: bool = False) -> xr.Dataset:
    """Return the calibration of 12 cycles of 20 hours, with white noise."""
    calibration = {"type": "calibration", "iterations": 1, "top_ghz": 500}
    config = whole(mission={"scans": 48}, instrument=narrow(128), map={"nside": 16})
    if with_sky:
        config |= {"source": {}}
    results = missions.run(config | {"effects": [NOISE], "transforms": [calibration]})
    return results["fits/calibration"].to_dataset()


class _FastGain(Injector):
    """A gain of 1e-5 rms that is white up to the sample rate."""

    name = "fast_gain"
    stage = Stage.READOUT

    def apply(self, scan: Scan, random: Random) -> None:
        scan.power_w *= random.stream().normal(1, 1e-5, scan.power_w.shape)


class Drift(NamedTuple):
    """The mean spectrum of ten hours, and the rms of its errors from gain, in Jy/sr."""

    signal: Floats
    uncalibrated: Floats
    calibrated: Floats
    """Without the mean gain of those hours, as the paper has it."""
    fast: Floats
    """From a gain of the same rms that is white up to the sample rate."""


@cache
def drift() -> Drift:
    """Return the first 55 channels, with the calibrator at the sky's temperature."""
    config = whole(
        mission={"scans": 2, "calibrator_k": [REFERENCE_K]},
        instrument=narrow(128),
        source={"lmax": 15},
        map={"nside": 1},
    )
    drifting = (config | {"effects": [{"type": "gain_drift"}], "repeat": k} for k in range(_DRIFTS))
    signal, *found = (missions.sky_mean(missions.cube(c)).real[:55] for c in (config, *drifting))
    errors = np.array(found) - signal
    left = errors - np.outer(errors @ signal, signal) / (signal @ signal)
    fast = missions.noise_in(missions.cube(short(effects=[_FastGain()])), TEN_HOURS_S)
    before, after = (np.sqrt(np.mean(each**2, axis=0)) for each in (errors, left))
    return Drift(signal, before, after, fast[:55])


def _lone_spin_gain_jy_sr() -> float:
    """Return the Q that a gain of 1e-4·cos 2γ makes of one detector's load, at its largest."""
    response = missions.channels(whole(instrument=narrow(128)))
    setup = response.setup
    arc = np.cos(2 * np.pi / setup.mission.strokes_per_spin * setup.stroke_position)
    spectrum = missions.spectra_of(1e-4 * nominal_load_w(setup, "Lx") * arc, response)
    return float(abs(spectrum[1].real) / len(setup.instrument.detectors))


def _scatter(quantity: str, fit: xr.Dataset, paper: Target | None) -> Finding:
    """Return the scatter of the cycles' gains, scaled from 20 hours to 10."""
    scatter = np.sqrt(2) * rms(fit.mean_gain - 1)
    error = scatter / np.sqrt(2 * fit.cycle.size)
    return Finding(quantity, scatter, paper, method="scaled", error=error)


@claim(13, "3.2.1", "Errors of gain")
def gain() -> list[Finding]:
    """We observe the built-in sky up to 1.1 THz, with the calibrator in.

    The calibration's scatter is that of 12 cycles of 20 hours. The error from 1/f gain is that of
    the mean spectrum of 10 hours, once their mean gain is calibrated. That from spin-locked gain
    is in Q and U, over a pixel's noise after two years.
    """
    uncalibrated, calibrated, fast = (errors.max() for errors in drift()[1:])
    white = Realistic(
        "if the gain is steady within a stroke",
        "with a gain that is white up to the sample rate",
        fast,
    )
    cubes = gain_cubes()
    noise = missions.noise_in(cubes["white_noise"], PIXEL_S, "Q")[1:55]

    def over_noise(cube: xr.Dataset) -> Floats:
        return np.asarray(np.sqrt((cube.Q**2 + cube.U**2).mean("pixel").values[1:55]) / noise)

    common, lone = (cubes[key][["Q", "U"]] for key in ("spin_gain", "lone_spin_gain"))
    uneven = Realistic(SYMMETRY, UNEVEN_CASE, over_noise(common + lone / 100).max())
    total = Why(
        "the gain multiplies the total power, which reaches the lowest channels",
        _lone_spin_gain_jy_sr() / noise[0],
    )
    scaled = partial(Finding, method="scaled")
    return [
        _scatter("Scatter of the calibration in 10 hours", gain_fit(with_sky=True), roughly(3e-6)),
        _scatter("The same with no sky to fit", gain_fit(), None),
        Finding(
            "1/f gain: worst channel (Jy/sr)",
            calibrated,
            below(1),
            error=calibrated / np.sqrt(2 * _DRIFTS),
            realistic=white,
        ),
        Finding(
            "The same with no calibration",
            uncalibrated,
            None,
            error=uncalibrated / np.sqrt(2 * _DRIFTS),
        ),
        scaled(
            "Spin-locked gain in all detectors: worst channel",
            over_noise(common).max(),
            NEGLIGIBLE,
            realistic=uneven,
        ),
        scaled("In one detector: at 269 GHz", over_noise(lone)[13], NEGLIGIBLE),
        scaled("In one detector: worst channel", over_noise(lone).max(), NEGLIGIBLE, total),
    ]


def _minus_temperature(spectrum: Floats) -> tuple[float, Floats]:
    slope = missions.channels().response(blackbody_slope)[2:60]
    shift_k = float(spectrum[2:60] @ slope / (slope @ slope))
    return shift_k, spectrum[2:60] - shift_k * slope


@cache
def thermometer_error() -> tuple[float, Floats]:
    """Return the fitted ΔT, and what it leaves in channels 2 to 59, for an error of 10 µK."""
    effects = [{"type": "thermometry", "read_noise_k": 0}]
    found = missions.cube(short({"calibrator_k": [REFERENCE_K]}, effects=effects))
    return _minus_temperature(missions.sky_mean(found).real)


@claim(14, "3.2.1", "A thermometer that is wrong by 10 µK")
def thermometry() -> list[Finding]:
    """We give the error of the mean spectrum, minus its best multiple of ∂B/∂T.

    The calibrator is held at 2.725 K. Claim 24 has the error with the calibrator stepping.
    """
    bend = _minus_temperature(missions.channels().response(lambda g: blackbody_excess(g, 1e-5)))[1]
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


@claim(22, "4.5", "Double differences of ports A and B")
def double_differences() -> list[Finding]:
    """We use Lx at 269 GHz, with unequal ports and ΔT = 5 mK. B is that of one polarization."""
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
    """Values are for one detector and one scan."""
    share, signal, noise = excursion()
    half = Why("the other port gives half of the load", 100 * 2 * STEP_K / REFERENCE_K)
    return [
        Finding("Change of the calibrator's power (%)", 200 * share, about(0.7)),
        Finding("Change of the detector's load (%)", 100 * share, about(0.7), half),
        Finding("Lowest S/N from 38 to 560 GHz", (signal[2:30] / noise[2:30]).min(), above(1e3)),
    ]
