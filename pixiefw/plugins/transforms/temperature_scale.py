"""The calibrator's absolute temperature, from Wien's law and Galactic lines."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.polynomial.polynomial import polyvander
from pydantic import Field, PositiveFloat

from pixiefw.api import (
    CO_GHZ,
    REFERENCE_K,
    Channels,
    Fit,
    Floats,
    Fringes,
    IteratedCorrection,
    Measurement,
    Observation,
    Ring,
    ScanPlan,
    Setup,
    Spectrum,
    Stage,
    blackbody_excess,
    blackbody_slope,
    calibrator_scans,
    channel_weights,
    fit_with_sky,
    mean_variance,
    ring_mean,
)

_REACH = 8
"""Channels to either side of a line that are fitted with it."""
_STEP_K = 1e-3


class TemperatureScale(IteratedCorrection):
    """Finds the thermometer's absolute error from where the calibrator's spectrum peaks (§3.2.1).

        hot − cold  ∝  ∂B/∂T(ν/T)

    That shape fixes ν/T, whatever the gain, and Galactic lines fix the scale of ν. The
    readings are then corrected; the frequency scale is only reported. The lines must be at
    rest on average, and the passband's shape known: a tilt of 1e-6 per 100 GHz looks like
    about 2 µK. `calibration` would fit such a tilt away, so use it with `degree = 0`.

    `fits/temperature_scale` holds `offset_k` (reading minus truth) and `stretch` (true delay
    over commanded, minus 1), each with its `_error`.
    """

    name = "temperature_scale"
    undoes = Stage.READOUT
    removes = ("thermometry",)

    lines_ghz: tuple[PositiveFloat, ...] = Field(
        (*(round(j * CO_GHZ, 7) for j in range(1, 8)), 1900.5369),
        min_length=1,
        description="Rest frequencies. Default: CO from J = 1–0 to 7–6, and C II.",
    )

    @classmethod
    def example(cls, folder: Path) -> dict[str, Any]:
        """Return a sky with lines, and a thermometer that is far off."""
        return {
            "mission": {"mode": "distortion"},
            "source": {"components": [{"type": "co"}]},
            "effects": [{"type": "thermometry", "offset_k": 1e-3}],
        }

    def check(self, setup: Setup) -> None:
        """Refuse a run without two temperatures, or without a line in its band."""
        if len(set(setup.mission.calibrator_k)) < 2:
            raise ValueError("it needs two temperatures in mission.calibrator_k")
        calibrator_scans(setup, 2 * setup.mission.cycle_scans // len(setup.mission.modes))
        if not self._windows(Channels(setup, "distortion")):
            raise ValueError(f"no line in lines_ghz has {_REACH} channels of sky on either side")

    def correct_samples(self, observation: Observation, fit: Fit | None) -> None:
        """Correct the readings."""
        if fit is not None and "calibrator_k" in observation.housekeeping:
            observation.housekeeping["calibrator_k"] -= float(fit.offset_k)

    def measure(self, ring: Ring, fit: Fit | None) -> Measurement:
        """Return the ring's mean I."""
        if ring.plan.mode != "distortion":
            return {}
        weights = ring.detector_weights.mean(axis=1) * ring.intensity_sign
        return {
            "spectrum": ring_mean(ring, 0, weights)[0].real,
            "variance": mean_variance(ring, weights),
            "excess_k": np.mean(ring.observation.housekeeping["calibrator_k"] - REFERENCE_K),
        }

    def solve(self, scans: Mapping[ScanPlan, Measurement], setup: Setup, fit: Fit | None) -> Fit:
        """Return the offset and the stretch."""
        own = {plan: scan for plan, scan in scans.items() if scan}
        spectra, variance, excess_k = (
            np.array([scan[key] for scan in own.values()])
            for key in ("spectrum", "variance", "excess_k")
        )
        channels, variance = Channels(setup, "distortion"), variance.mean(axis=0)
        stretch, stretch_error = self._stretch(channels, spectra.mean(axis=0), variance / len(own))
        bend = channels.response(
            lambda g: (blackbody_excess(g, _STEP_K) + blackbody_excess(g, -_STEP_K)) / _STEP_K**2
        )
        weight = channel_weights(variance, 1.0 * (np.arange(variance.size) > 1))
        shapes = np.array([channels.response(blackbody_slope), bend])
        project = np.linalg.solve(shapes * weight @ shapes.T, shapes * weight)[1]
        sides = [float(plan.sky_sign < 0) for plan in own]
        design = np.array([excess_k, np.ones(len(own)), *([sides] if np.ptp(sides) else [])]).T
        angle = 2 * np.array([plan.longitude_rad for plan in own])
        found = fit_with_sky(
            angle, design, spectra @ project[:, None], variance @ project[:, None] ** 2
        )
        per_stretch_k = project @ _stretched(channels, Spectrum(blackbody_slope))
        offset_k = found.value[0, 0] + stretch * per_stretch_k
        values = {
            "offset_k": offset_k + (0.0 if fit is None else float(fit.offset_k)),
            "offset_k_error": np.hypot(found.error[0, 0], stretch_error * per_stretch_k),
        }
        kelvin = {key: ((), value, {"units": "K"}) for key, value in values.items()}
        return xr.Dataset(kelvin).assign(stretch=stretch, stretch_error=stretch_error)

    def _windows(self, channels: Channels) -> dict[float, slice]:
        top = np.searchsorted(
            channels.frequency_ghz, 0.97 * channels.setup.instrument.passband.high_ghz
        )
        centres = {ghz: round(ghz / channels.width_ghz) for ghz in self.lines_ghz}
        return {
            ghz: slice(at - _REACH, at + _REACH + 1)
            for ghz, at in centres.items()
            if _REACH + 2 <= at < top - _REACH
        }

    def _stretch(self, channels: Channels, sky: Floats, variance: Floats) -> tuple[float, float]:
        """Return the stretch that the best-measured line shows, and its error."""
        lines = {ghz: Spectrum(lines=((ghz, 1.0),)) for ghz in self.lines_ghz}
        covariance = channels.correlation() * np.sqrt(np.outer(variance, variance))
        found = []
        for ghz, window in self._windows(channels).items():
            near = [g for g in lines if 0 < abs(g - ghz) < (_REACH + 1) * channels.width_ghz]
            shapes = [
                _stretched(channels, lines[ghz]),
                *(channels.response(lines[g]) for g in (ghz, *near)),
            ]
            continuum = polyvander(np.linspace(-1, 1, 2 * _REACH + 1), 7)
            solver = np.linalg.pinv(np.hstack([np.array(shapes).T[window], continuum]))[:2]
            shift, flux = solver @ sky[window]
            errors = np.sqrt(np.diag(solver @ covariance[window, window] @ solver.T))
            if flux > max(10 * errors[1], 1e-6 * abs(sky[window]).max()):
                found.append((errors[0] / flux, -flux, shift / flux))
        if not found:
            raise ValueError("the sky shows none of lines_ghz, so the frequency scale is unknown")
        error, _, stretch = min(found)
        return stretch, error


def _stretched(channels: Channels, spectrum: Spectrum) -> Floats:
    """Return the change of a spectrum's channels per unit stretch of the delay."""
    delay_m = channels.delay_m
    return channels.transform(Fringes(channels.setup, spectrum).at(delay_m, 1) * delay_m).real
