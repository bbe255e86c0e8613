"""Emission and reflection within the instrument (§3.1.2)."""

from functools import cache
from typing import Literal

import numpy as np

from pixiefw import observing
from pixiefw.api import REFERENCE_K, Floats, blackbody_slope
from pixiefw.studies.paper import missions
from pixiefw.studies.paper.missions import (
    NOISE,
    TWO_YEARS,
    TWO_YEARS_S,
    UNEVEN,
    UNEVEN_CASE,
    Table,
    short,
)
from pixiefw.studies.paper.verdicts import (
    NO_NOISE,
    SYMMETRY,
    Finding,
    Realistic,
    Why,
    below,
    claim,
    roughly,
)

WARM_K = 5e-3
_SEEDS = 40
_Effect = Literal["optics_emission", "stray_light"]
_TO_TWO_YEARS = np.sqrt(16 * 768 / TWO_YEARS_S)


def _held(surfaces: tuple[str, ...]) -> Table:
    return {"step_k": 0, "control_error_k": 0, "offset_k": dict.fromkeys(surfaces, WARM_K)}


@cache
def glow(effect: str, *surfaces: str) -> Floats:
    """Return the sky's mean spectrum with surfaces held 5 mK warm, and the sky in port A."""
    mission = {"calibrator_ports": ["B"], "calibrator_k": [REFERENCE_K], "scans": 1}
    config = short(mission, effects=[{"type": effect}], thermal=_held(surfaces))
    return missions.sky_mean(missions.cube(config)).real


def _regression(effect: _Effect, **thermal: object) -> Table:
    """Return 16 short scans in which one surface steps in temperature, and is fitted."""
    keys: Table = {"unfringed": {}, "fringed": {"primary_a": 0.003}}
    if effect == "optics_emission":
        keys = {"pairs": [["primary_a"] * 2]}
    return short(
        {"scans": 16, "orbit_days": 16 * 768 / 86400},
        instrument=missions.narrow(64),
        effects=[{"type": effect} | keys],
        thermal={"surfaces": ["primary_a"], "control_error_k": 0} | thermal,
        transforms=[{"type": "thermal_regression"}],
    )


@cache
def thermometer_floor(effect: _Effect) -> tuple[float, float]:
    """Return the peak residual over seeds, and the fit's own estimate, for 1 µK and two years.

    Read noise is raised tenfold, so that it is all that the fit leaves.
    """
    config = _regression(effect, read_noise_k=1e-5)
    runs = [missions.run(config | {"seed": seed}) for seed in range(_SEEDS)]
    stored = runs[0]["fits/thermal_regression/distortion"].thermometer_floor.values[0]
    left = [
        missions.sky_mean(missions.seen(run["sky/distortion"])).real[stored.argmax()]
        for run in runs
    ]
    return _TO_TWO_YEARS / 10 * missions.rms(left), _TO_TWO_YEARS / 10 * stored.max()


@cache
def _noise_of_the_fit() -> float:
    """Return the rms from 100 to 400 GHz that detector noise leaves through the fit, in two years.

    It is the error of the coupling times the surface's mean temperature. The first falls with
    the time. The second falls with the number of setpoints, since each has its own error.
    """
    config, left = _regression("stray_light", control_error_k=1e-4) | {"effects": [NOISE]}, []
    for seed in range(_SEEDS // 2):
        own = config | {"seed": seed}
        fitted, plain = (
            missions.sky_mean(missions.cube(each)).real for each in (own, own | {"transforms": []})
        )
        left.append((fitted - plain)[5:21])
    return float(_TO_TWO_YEARS * np.sqrt(16 / TWO_YEARS.scan_count) * missions.rms(left))


def _after_fit(effect: _Effect, limit: float) -> Finding:
    left = thermometer_floor(effect)[0]
    case = "with detector noise and setpoints that err by 0.1 mK"
    return Finding(
        "After the fit (Jy/sr)",
        left,
        below(limit),
        method="scaled",
        error=left / np.sqrt(2 * _SEEDS),
        realistic=Realistic(NO_NOISE, case, np.hypot(left, _noise_of_the_fit())),
    )


@claim(6, "3.1.2", "Mirrors whose emissivity differs by 1%")
def mirrors() -> list[Finding]:
    """One pair of mirrors is 5 mK warm.

    The residual is that of the mean spectrum, as the rms of 40 seeds with thermometer noise.
    """
    peak = glow("optics_emission", "primary_a", "primary_b").max()
    return [Finding("Peak (Jy/sr)", peak, roughly(100)), _after_fit("optics_emission", 1e-5)]


@cache
def unfringed_share() -> Floats:
    """Return what two walls, 5 mK warm, add to each sample, over the total power."""
    config = short({"mode": "polarization"}, thermal=_held(("wall_t4", "wall_t5")))
    return observing.effects_w(
        config | {"effects": [{"type": "stray_light"}]}
    ) / observing.samples_w(config)


@cache
def unfringed_in_cube(*, uneven: bool = False) -> float:
    """Return the largest voxel of I, Q and U, in Jy/sr, as those walls step in temperature."""
    others, stray = [UNEVEN] * uneven, {"type": "stray_light", "fringed": {}}
    found, plain = (missions.cube(short(effects=each)) for each in ([*others, stray], others))
    return max(float(abs(found[name] - plain[name]).max()) for name in "IQU")


@claim(7, "3.1.2", "Stray light that makes no fringes")
def unfringed() -> list[Finding]:
    """Walls that are 5 mK warm end 14% of the rays. The cube is of four short scans, unfitted."""
    share = Why("power goes as T⁴, so the share is 14% of 4ΔT/T", 14 * 4 * WARM_K / REFERENCE_K)
    return [
        Finding("Share of the total power (%)", 100 * unfringed_share().mean(), below(0.01), share),
        Finding(
            "Largest voxel as the walls step (Jy/sr)",
            unfringed_in_cube(),
            below(1e-3),
            realistic=Realistic(SYMMETRY, UNEVEN_CASE, unfringed_in_cube(uneven=True)),
        ),
    ]


@claim(8, "3.1.2", "Stray light that makes fringes")
def fringed() -> list[Finding]:
    """0.3% of the rays end on a wall 5 mK warm. The residual is measured as in claim 6."""
    steep = Why(
        "the paper's own equation gives its value at 0.7 mK, not at 5 mK",
        0.003 * WARM_K * blackbody_slope(missions.channels().frequency_ghz).max(),
    )
    return [
        Finding("Peak (Jy/sr)", glow("stray_light", "wall_t2").max(), roughly(1e3), steep),
        _after_fit("stray_light", 1e-3),
    ]


@claim(9, "3.1.2", "Reflection from the calibrator")
def reflection() -> list[Finding]:
    """−65 dB of the rays end on a baffle 5 mK warmer than the calibrator."""
    return [Finding("Peak (Jy/sr)", abs(glow("calibrator_reflection", "baffle")).max(), below(1))]
