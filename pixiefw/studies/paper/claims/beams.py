"""Offset and elliptical beams (§3.2.3)."""

from functools import cache
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import jv

from pixiefw.api import REFERENCE_K, Floats, blackbody_slope, reduced_frequency
from pixiefw.studies.paper import missions
from pixiefw.studies.paper.claims.sky_power import ELL, RADIUS_RAD, in_moment, tophat, variance
from pixiefw.studies.paper.missions import (
    NOISE,
    TWO_YEARS,
    UNEVEN,
    UNEVEN_CASE,
    Table,
    narrow,
    rms,
    sky,
    whole,
)
from pixiefw.studies.paper.verdicts import (
    SYMMETRY,
    Finding,
    Realistic,
    Why,
    about,
    below,
    claim,
    roughly,
)

OFFSET: Table = {"type": "beam_offset"}
OFFSET_RAD = np.radians(100 / 3600)
SLOW_SPINS = 1536
"""Spins in a scan so slow that the beam is as good as still for one, as the paper has it."""
_CMB: Table = {"type": "cmb", "polarized": False}
_FIT: Table = {"type": "beam_offset_fit", "iterations": 1}
_DIPOLE_K = 3.36208e-3
_NSIDE, _SPINS = 64, TWO_YEARS.spins_per_scan


def _kelvin(config: Table, moments: list[int], *steps: Table) -> xr.DataArray:
    """Return spin moments at 269 GHz, stowed, as CMB temperature."""
    mapper = {"type": "spin_moments", "nside": _NSIDE, "moments": moments}
    config = config | {"transforms": [mapper, *steps], "map": {"nside": 1, "max_ghz": 580}}
    found = missions.run(config)["spin_moments/polarization"]["real"].isel(frequency=7)
    scale = missions.channels(config, "polarization").response(blackbody_slope)[7]
    return xr.DataArray(found.dropna("pixel") / scale)


def moments_k(source: Table, effect: Table, *detectors: str, spins: int = 384) -> xr.DataArray:
    """Return moments 1 and 2 on a few stowed rings, spread over the sky."""
    mission = {"mode": "polarization", "thin": 100, "spins_per_scan": spins}
    instrument = narrow(64, detectors=detectors) if detectors else narrow(64)
    config = whole(mission=mission, instrument=instrument, source=source, effects=[effect])
    return _kelvin(config, [1, 2])


@cache
def dipole_moment_k() -> xr.DataArray:
    """Return the first moment that an offset makes of the dipole."""
    return moments_k(sky("dipole", lmax=6), OFFSET).sel(signs="I", moment=1)


@cache
def offset_moments_k(spins: int = 384) -> tuple[float, float]:
    """Return the rms of moments 1 and 2 in one detector, from the dipole and the CMB."""
    found = moments_k(sky("dipole", _CMB), OFFSET, "Lx", spins=spins).sel(signs="I")
    return rms(found.sel(moment=1)), rms(found.sel(moment=2))


@cache
def false_q_k(*detectors: str, **shape: Any) -> float:
    """Return the rms of the Q and U that the beams' shape makes of the dipole and the CMB."""
    found = moments_k(sky("dipole", _CMB), {"type": "beam_shape"} | shape, *detectors)
    return rms(found.sel(signs="QU", moment=2))


@cache
def _cmb_power() -> Floats:
    (emission,) = missions.emissions(sky(_CMB))
    return variance(np.asarray(emission.alm))


def _fit_config(*effects: Table, **mission: Any) -> Table:
    tables = {"instrument": narrow(64), "source": sky("dipole", _CMB), "map": {"nside": 1}}
    return whole(mission=mission, effects=[OFFSET, *effects], **tables)


def _left_by_fit_nk(*effects: Table) -> tuple[float, float]:
    """Return the false Q and U that the fit of the offsets leaves in one detector, and in four."""
    left = _kelvin(_fit_config(*effects, thin=20, mode="both"), [2], _FIT)
    return 1e9 * rms(left.sel(signs="I")) / 2, 1e9 * rms(left.sel(signs="QU"))


def _fit_error_arcsec() -> float:
    """Return the error that the fit states from eight noisy scans, scaled to two years."""
    fit = missions.run(_fit_config(NOISE, scans=8) | {"transforms": [_FIT]})["fits/beam_offset_fit"]
    return float(rms(fit.offset_arcsec_error) * np.sqrt(8 / TWO_YEARS.scan_count))


def _slope_peak_ghz() -> float:
    source = sky({"type": "distortion", "delta_t_k": 1e-6})
    found = missions.cube(missions.short({"calibrator_k": [REFERENCE_K]}, source=source))
    spectrum = missions.sky_mean(found).real
    near = slice(spectrum.argmax() - 1, spectrum.argmax() + 2)
    a, b, _ = np.polyfit(found.frequency[near], spectrum[near], 2)
    return float(-b / (2 * a))


@claim(15, "3.2.3", "Beams 100″ apart")
def offsets() -> list[Finding]:
    """Values are the rms over rings at 269 GHz, for the dipole and the unpolarized CMB.

    The signal is a power, so we read −35 dB as 3.2e-4. As an amplitude it would be 0.018.
    """
    gradient = _cmb_power() * (ELL * tophat(ELL)) ** 2
    first_still, first = (
        in_moment(gradient, spins, _NSIDE) + 2 / 3 * _DIPOLE_K**2 for spins in (SLOW_SPINS, _SPINS)
    )
    curved = Why(
        "it is a quarter of the offset times the CMB's curvature over its gradient",
        OFFSET_RAD / 4 * np.sqrt(in_moment(gradient * ELL**2, SLOW_SPINS, _NSIDE) / first_still),
    )
    moving = "the beam moves 0.94° in a spin, so structure beyond ℓ = 192 aliases from m = 1 to 2"
    aliased = in_moment(gradient, _SPINS, _NSIDE, above=1)
    (still_1, still_2), (scanned_1, scanned_2) = offset_moments_k(SLOW_SPINS), offset_moments_k()
    alone, paired = _left_by_fit_nk()
    steepest = np.hypot(*dipole_moment_k().values).max() / np.degrees(OFFSET_RAD)
    steep = Why("the dipole's gradient is its amplitude per radian", 1e6 * np.radians(_DIPOLE_K))
    peak = Why("∂B/∂T peaks at hν/kT = 3.83", 3.83 / float(reduced_frequency(1.0)))
    return [
        Finding("m = 2 over m = 1, beam held still", still_2 / still_1, roughly(10**-3.5), curved),
        Finding(
            "The same while scanning",
            scanned_2 / scanned_1,
            roughly(10**-3.5),
            Why(moving, np.sqrt(aliased / first)),
        ),
        Finding("Error of the fitted offsets (″)", _fit_error_arcsec(), below(6), method="scaled"),
        Finding(
            "False Q after the fit, one detector (nK)",
            alone,
            below(0.1),
            # Stowed, half of the beams' difference is taken for Q and U, which share its variance.
            Why(
                "the fit does not model that aliasing", 1e9 * OFFSET_RAD / 2 * np.sqrt(aliased / 2)
            ),
        ),
        Finding(
            "The same, four detectors (nK)",
            paired,
            below(0.1),
            realistic=Realistic(SYMMETRY, UNEVEN_CASE, _left_by_fit_nk(UNEVEN)[1]),
        ),
        Finding("Steepest gradient of the dipole (µK/°)", 1e6 * steepest, about(15), steep),
        Finding("Peak of ∂B/∂T (GHz)", _slope_peak_ghz(), about(270), peak),
    ]


@claim(16, "3.2.3, 4.4", "Elliptical beams")
def ellipticity() -> list[Finding]:
    """In place of the paper's ray trace, the beams are ellipses of 7% that differ by 3e-3.

    The sky is that of claim 15. The m = 0 response is the rms of the CMB through the beam.
    """
    mission = {"thin": 100, "calibrator_k": [REFERENCE_K]}
    config = whole(mission=mission, instrument=narrow(64), source=sky(_CMB), map={"max_ghz": 280})
    response = missions.channels(config).response(blackbody_slope)[14]
    smooth_k = rms(missions.cube(config).I[14]) / response
    # Only Lx's own difference of beams is left, half of which is taken for Q and U.
    power = _cmb_power() * jv(2, ELL * RADIUS_RAD) ** 2
    leak_k = 3e-3 / 2 * np.sqrt(in_moment(power, _SPINS, _NSIDE) / 2)
    curved = "ellipticity couples to the CMB's curvature, not to a smooth gradient"
    alone, paired, loose = false_q_k("Lx"), false_q_k(), false_q_k(tolerance=1e-4)
    case = "with each beam's ellipticity off by 1e-4"
    return [
        Finding(
            "m = 2 over m = 0, one detector",
            alone / smooth_k,
            roughly(10**-3.5),
            Why(curved, leak_k / smooth_k),
        ),
        Finding(
            "The same, four detectors",
            paired / smooth_k,
            below(1e-6),
            realistic=Realistic(SYMMETRY, case, loose / smooth_k),
        ),
        Finding("False Q, one detector (nK)", 1e9 * alone, below(10), Why(curved, 1e9 * leak_k)),
        Finding(
            "The same, four detectors (nK)",
            1e9 * paired,
            below(0.1),
            realistic=Realistic(SYMMETRY, case, 1e9 * loose),
        ),
    ]
