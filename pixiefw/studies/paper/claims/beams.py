"""Offset and elliptical beams, and fringes between the two (§3.2.3, §3.2.5)."""

from functools import cache
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import j1, jv

from pixiefw import observing
from pixiefw.api import (
    LIGHT_M_S,
    REFERENCE_K,
    Complexes,
    Floats,
    Spectrum,
    alm_indices,
    blackbody_slope,
    reduced_frequency,
)
from pixiefw.studies.paper import missions
from pixiefw.studies.paper.missions import (
    NOISE,
    TWO_YEARS_S,
    Given,
    Table,
    narrow,
    rms,
    sky,
    whole,
)
from pixiefw.studies.paper.verdicts import NONE, Finding, Why, about, below, claim, roughly

OFFSET: Table = {"type": "beam_offset"}
OFFSET_RAD = np.radians(100 / 3600)
RADIUS_RAD = np.radians(2.65 / 2)
BASELINE_M = 0.6
SLOW_SPINS = 1536
"""Spins in a scan so slow that the beam is as good as still for one, as the paper has it."""
_CMB: Table = {"type": "cmb", "polarized": False}
_LMAX = 383
_ELL: Floats = np.arange(_LMAX + 1, dtype=float)


def _kelvin(config: Table, moments: list[int], *steps: Table) -> xr.DataArray:
    """Return spin moments at 269 GHz, stowed, as CMB temperature."""
    mapper = {"type": "spin_moments", "nside": 64, "moments": moments}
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


def _power(alm: Complexes) -> Floats:
    """Return the variance that each multipole gives a map."""
    ell, m = alm_indices(_LMAX)
    return np.bincount(ell, np.where(m, 2, 1) * abs(alm) ** 2) / (4 * np.pi)


def _tophat(ell: ArrayLike) -> Floats:
    x = np.maximum(np.multiply(ell, RADIUS_RAD), 1e-9)
    return np.asarray(2 * j1(x) / x)


@cache
def _cmb_power() -> Floats:
    (emission,) = missions.emissions(sky(_CMB))
    return _power(np.asarray(emission.alm))


def _slope_peak_ghz() -> float:
    source = sky({"type": "distortion", "delta_t_k": 1e-6})
    found = missions.cube(missions.short({"calibrator_k": [REFERENCE_K]}, source=source))
    spectrum = missions.sky_mean(found).real
    near = slice(spectrum.argmax() - 1, spectrum.argmax() + 2)
    a, b, _ = np.polyfit(found.frequency[near], spectrum[near], 2)
    return float(-b / (2 * a))


@claim(15, "3.2.3", "Beams 100″ apart")
def offsets() -> list[Finding]:
    """Rms over rings, of the dipole and unpolarized CMB at 269 GHz.

    The signal is a power, so −35 dB is read as 3.2e-4. Read as 20·log, it would be 0.018.
    """
    power = _cmb_power() * _tophat(_ELL + 0.5) ** 2
    dipole_k = 3.36208e-3
    gradient = power @ (_ELL * (_ELL + 1)) + 2 / 3 * dipole_k**2
    curvature = power @ (_ELL * (_ELL + 1)) ** 2
    second = Why(
        "it is a quarter of the offset times the CMB's curvature over its gradient",
        OFFSET_RAD / 4 * np.sqrt(curvature / gradient),
    )
    moving = Why("the beam moves 0.94° in a spin, so fine structure aliases from m = 1 to m = 2")
    (still_1, still_2), (scanned_1, scanned_2) = offset_moments_k(SLOW_SPINS), offset_moments_k()

    fit = {"type": "beam_offset_fit", "iterations": 1}
    config = whole(instrument=narrow(64), source=sky("dipole", _CMB), effects=[OFFSET])
    left = _kelvin(config | {"mission": {"scans": 16, "mode": "both"}}, [2], fit)
    noisy = {"mission": {"scans": 8}, "effects": [OFFSET, NOISE], "map": {"nside": 1}}
    fitted = missions.run(config | noisy | {"transforms": [fit]})["fits/beam_offset_fit"]
    error = rms(fitted.offset_arcsec_error) * np.sqrt(8 * missions.TWO_YEARS.scan_s / TWO_YEARS_S)

    steepest = np.hypot(*dipole_moment_k().values).max() / np.degrees(OFFSET_RAD)
    steep = Why("the dipole's gradient is its amplitude per radian", 1e6 * np.radians(dipole_k))
    peak = Why("∂B/∂T peaks at hν/kT = 3.83", 3.83 / float(reduced_frequency(1.0)))
    return [
        Finding("m = 2 over m = 1, beam held still", still_2 / still_1, roughly(10**-3.5), second),
        Finding("The same while scanning", scanned_2 / scanned_1, roughly(10**-3.5), moving),
        Finding("Error of the fitted offsets in two years (″)", error, below(6), None, "scaled"),
        Finding(
            "False Q after the fit, one detector (nK)",
            1e9 * rms(left.sel(signs="I")) / 2,
            below(0.1),
            Why(f"{moving.text}, which the fit does not model"),
        ),
        Finding("The same, four detectors (nK)", 1e9 * rms(left.sel(signs="QU")), below(0.1)),
        Finding("Steepest gradient of the dipole (µK/°)", 1e6 * steepest, about(15), steep),
        Finding("Peak of ∂B/∂T (GHz)", _slope_peak_ghz(), about(270), peak),
    ]


@claim(16, "3.2.3, 4.4", "Elliptical beams")
def ellipticity() -> list[Finding]:
    """Ellipses of 7%, which differ by 3e-3, stand in for the paper's ray trace.

    The sky is that of claim 15. The m = 0 response is the rms of the CMB through the beam.
    """
    mission = {"thin": 100, "calibrator_k": [REFERENCE_K]}
    config = whole(mission=mission, instrument=narrow(64), source=sky(_CMB), map={"max_ghz": 280})
    response = missions.channels(config).response(blackbody_slope)[14]
    smooth_k = rms(missions.cube(config).I[14]) / response
    # Only Lx's own difference of beams is left, half of which is taken for Q and U.
    leak_k = 3e-3 / 2 * np.sqrt(_cmb_power() @ jv(2, (_ELL + 0.5) * RADIUS_RAD) ** 2 / 2)
    curved = "ellipticity couples to the CMB's curvature, not to a smooth gradient"
    alone, paired = false_q_k("Lx"), false_q_k()
    return [
        Finding(
            "m = 2 over m = 0, one detector",
            alone / smooth_k,
            roughly(10**-3.5),
            Why(curved, leak_k / smooth_k),
        ),
        Finding("The same, four detectors", paired / smooth_k, below(1e-6)),
        Finding("False Q, one detector (nK)", 1e9 * alone, below(10), Why(curved, 1e9 * leak_k)),
        Finding("The same, four detectors (nK)", 1e9 * paired, below(0.1)),
        Finding("With each beam's shape off by 1e-4 (nK)", 1e9 * false_q_k(tolerance=1e-4), None),
    ]


@cache
def polarized_pattern(name: str) -> Complexes:
    """Return the E and B modes of a built-in component, with no intensity."""
    alm = np.array(missions.emissions(sky(name))[0].alm, complex)
    alm[0] = 0
    return alm


def _two_beams(name: str, ghz: float, **mission: Any) -> Table:
    alm = polarized_pattern(name)
    line = Given(spectrum=Spectrum(lines=((ghz, 1e9 / abs(alm).max()),)), alm=alm)
    return whole(
        mission={"mode": "polarization", "scans": 1} | mission,
        instrument={"samples_per_stroke": 128},
        source=sky(line),
        effects=[{"type": "spatial_interferometry"}],
    )


def fringe_suppression(name: str, ghz: float) -> tuple[float, float]:
    """Return the rms of U over that of its error: simulated, and from the power spectrum."""
    config = _two_beams(name, ghz)
    lx_w, _, _, ry_w = observing.samples_w(config | {"effects": []}, 0, 300, 600)
    simulated = rms((lx_w - ry_w) / 2) / rms(observing.effects_w(config, 0, 300, 600)[0])
    power = np.sum([_power(alm) for alm in polarized_pattern(name)], axis=0)
    wave = np.outer(_ELL, np.exp(1j * np.linspace(0, np.pi, 90, endpoint=False)))
    fringes = 2e9 * np.pi * ghz * BASELINE_M / LIGHT_M_S
    odd = (_tophat(abs(wave - fringes)) - _tophat(abs(wave + fringes))) / 2
    ratio = (power @ _tophat(_ELL + 0.5) ** 2) / (power @ np.mean(odd**2, axis=1))
    return simulated, float(np.sqrt(ratio))


def _real_share(strokes_per_spin: int) -> float:
    config = _two_beams("cmb", 270, strokes_per_spin=strokes_per_spin)
    spectra = missions.channels(config).transform(observing.effects_w(config)[0, ::2])
    return rms(spectra.real) / rms(spectra.imag)


@claim(19, "3.2.5", "Fringes between the two mirrors")
def two_beam_fringes() -> list[Finding]:
    """Rms over three rings, of the CMB's polarization at 270 GHz and the dust's at 1.5 THz."""
    findings = []
    for name, ghz, paper in (("cmb", 270, 40), ("dust", 1500, 2e5)):
        found, predicted = fringe_suppression(name, ghz)
        why = Why("the paper has one patch; the rms follows the sky's power spectrum", predicted)
        findings.append(Finding(f"Suppression of U at {ghz} GHz", found, roughly(paper), why))
    turning = Why(
        "the spin turns within a stroke, so half the turn leaves half as much", 2 * _real_share(24)
    )
    return [*findings, Finding("Real part over imaginary", _real_share(12), NONE, turning)]
