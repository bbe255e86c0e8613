"""Fitting and removing the glow of the instrument's surfaces."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from pydantic import Field
from scipy import special

from pixiefw.api import (
    REFERENCE_K,
    Channels,
    Fit,
    Floats,
    Measurement,
    Mode,
    Regression,
    Ring,
    ScanPlan,
    Setup,
    Stage,
    blackbody_slope,
    channel_weights,
    fit_with_sky,
    noise_variance,
    reduced_frequency,
)

_SKY_CHANNELS = 20
"""About as many channels hold the glow."""
_CORRELATED_CHANNELS = 1.5
"""The default window's noise bandwidth, in channels."""
_DETECTED_CHANCE = 1e-3


class ThermalRegression(Regression):
    """Fits one coupling spectrum to each surface's thermometer, and removes it (§3.1.2).

        A − B  =  ± sky + Σ_surfaces c(ν) · [ΔT + ΔT² B″/2B′],      ΔT = T − 2.725 K

    The data are the mean spectra of half scans, between which the setpoints change. The
    sky is fitted with them, as a smooth function of longitude. Where rings are retraced,
    or the calibrator is stowed, it drops out exactly. Otherwise it adds to the errors,
    most of all in a thinned run. Unfringed light has no spectrum, and is not removed.
    The term in ΔT² follows from the Planck curve B. It is 0.3% of the glow at 5 mK, but it does
    not change with the setpoints, and `calibration` would take it for unequal sides.

    No surface glows more than a blackbody, so where the error of c exceeds ∂B/∂T the coupling
    is shrunk to zero. With `spectral_terms`, c is ∂B/∂T times a polynomial in √ν, fitted to
    the stowed scans if there are any. They hold no sky, and then correct the others too. A surface
    that they do not show is corrected only if its coupling stands above the errors.

    `fits/thermal_regression/<mode>` holds `coupling` and `coupling_error` in Jy/sr/K. It also
    holds two floors on what is left of each surface in the sky's mean, in Jy/sr:
    `thermometer_floor`, the coupling times the integrated read noise, as in the paper;
    and `detector_floor`, the error that detector noise gives the coupling, times the
    surface's rms excursion. The latter applies where the setpoints do not average out.
    """

    name = "thermal_regression"
    undoes = Stage.OPTICS
    removes = ("stray_light", "optics_emission")

    surfaces: tuple[str, ...] | None = Field(
        None, min_length=1, description="The surfaces to fit. Default: all of `[thermal]`."
    )
    behind_calibrator: tuple[str, ...] = Field(
        ("baffle",), description="Surfaces seen only by reflection, in the calibrator's port."
    )
    spectral_terms: int | None = Field(
        None, ge=1, le=8, description="Terms of a smooth coupling. Default: each channel is free."
    )

    @classmethod
    def example(cls, folder: Path) -> dict[str, Any]:
        """Return as few surfaces as a short run can tell apart."""
        return {
            "mission": {"mode": "distortion", "scans": 16},
            "thermal": {"surfaces": ["wall", "mirror_a", "mirror_b"]},
            "effects": [
                {"type": "stray_light", "unfringed": {}, "fringed": {"wall": 0.003}},
                {"type": "optics_emission", "pairs": [["mirror_a", "mirror_b"]]},
            ],
        }

    def check(self, setup: Setup) -> None:
        """Refuse a mission whose setpoints cannot tell the surfaces apart."""
        mission, thermal = setup.mission, setup.thermal
        for surface in set(self.behind_calibrator) - {"baffle"}:
            thermal.index(surface)
        plans = [mission.plan(index) for index in mission.scan_indices()]
        plans = [plan for plan in plans if not plan.warm]
        for mode in {plan.mode for plan in plans}:
            own = [plan for plan in plans if plan.mode == mode][:256]
            rows = [thermal.index(surface) for surface in self._surfaces(setup, mode)]
            steps = [
                thermal.setpoints_k(mission, plan.index)[rows].T * self._signs(setup, plan)
                for plan in own
            ]
            design = np.hstack([np.vstack(steps) / (thermal.step_k or 1), _states(own)])
            if np.linalg.matrix_rank(design) < design.shape[1] or len(design) < design.shape[1] + 4:
                raise ValueError(
                    f"the setpoints of {len(own)} {mode} scans cannot tell {len(rows)} surfaces "
                    "apart. Simulate at least 32 scans of each mode in each half orbit, with "
                    "thermal.step_k above zero, or fit fewer `surfaces`"
                )

    def measure(self, ring: Ring, fit: Fit | None) -> Measurement:
        """Return each half scan's mean spectrum, noise and temperatures."""
        weights = ring.detector_weights * ring.intensity_sign[:, None]
        spins = ring.setup.mission.spins_per_scan
        halves = np.repeat(np.eye(2), spins // 2, axis=1) * (2 / spins)
        return {
            "spectra": halves @ ring.moment(0, weights)[0].real,
            "variance": noise_variance(ring.noise_draws(weights.mean(1))).real,
            "share": np.square(halves).sum(axis=1),
            "templates_k": halves @ self.templates(ring),
        }

    def solve(
        self, scans: Mapping[ScanPlan, Measurement], setup: Setup, fit: Fit | None
    ) -> xr.DataTree:
        """Return the couplings of each mode."""
        datasets: dict[Mode, xr.Dataset] = {}
        for mode in dict.fromkeys(plan.mode for plan in scans):
            own = {plan: scan for plan, scan in scans.items() if plan.mode == mode}
            spectra, templates_k = (
                np.vstack([scan[key] for scan in own.values()])
                for key in ("spectra", "templates_k")
            )
            variance = np.mean([s["variance"] * s["share"].mean() for s in own.values()], axis=0)
            design = np.hstack([templates_k, _states(list(own))])
            count = templates_k.shape[1]
            meridians = np.add.outer([plan.longitude_rad for plan in own], [0, np.pi]).ravel()
            found = fit_with_sky(meridians, design, spectra, variance)
            coupling, error, noise_error = (values[:count] for values in found[:3])
            if fit is not None and (old := self.fitted_coupling(fit, setup, mode)) is not None:
                coupling = coupling + old
            excursion_k = np.sqrt(np.mean(templates_k**2, axis=0))[:, None]
            variables = {
                "coupling": (coupling, "Jy/sr/K"),
                "coupling_error": (error, "Jy/sr/K"),
                "_noise_error": (noise_error, "Jy/sr/K"),
                "detector_floor": (noise_error * excursion_k, "Jy/sr"),
            }
            ghz = Channels(setup, mode).frequency_ghz
            datasets[mode] = xr.Dataset(
                {k: (("surface", "frequency"), v, {"units": u}) for k, (v, u) in variables.items()},
                {
                    "surface": self._surfaces(setup, mode),
                    "frequency": ("frequency", ghz, {"units": "GHz"}),
                },
            )
        if self.spectral_terms:
            _make_smooth(datasets, setup, self.spectral_terms)
        for mode, dataset in datasets.items():
            if not self.spectral_terms:
                _limit_to_blackbody(dataset, Channels(setup, mode))
            strokes = setup.shape[1] * sum(plan.mode == mode for plan in scans)
            mean_k = setup.thermal.read_noise_k / np.sqrt(
                strokes * setup.mission.housekeeping_per_stroke
            )
            dataset["thermometer_floor"] = (abs(dataset.coupling) * mean_k).assign_attrs(
                units="Jy/sr"
            )
        return xr.DataTree.from_dict({str(mode): dataset for mode, dataset in datasets.items()})

    def _surfaces(self, setup: Setup, mode: Mode) -> list[str]:
        names = self.surfaces or setup.thermal.surfaces
        return [
            name for name in names if mode == "distortion" or name not in self.behind_calibrator
        ]

    def _signs(self, setup: Setup, plan: ScanPlan) -> Floats:
        """Return the sign with which each surface's coupling appears in I."""
        names = self._surfaces(setup, plan.mode)
        return np.array(
            [-1.0 if name in self.behind_calibrator else plan.sky_sign for name in names]
        )

    def templates(self, ring: Ring) -> Floats:
        """Return (spin, surface) excursions, signed and smoothed as the spectra are."""
        return self._excursions(ring, 1)

    def _all_templates(self, ring: Ring) -> Floats:
        return np.hstack([self.templates(ring), self._excursions(ring, 2)])

    def _all_couplings(self, fit: Fit, setup: Setup, mode: Mode) -> Floats | None:
        """Return the couplings of ΔT, and then those of ΔT²."""
        if (coupling := self.fitted_coupling(fit, setup, mode)) is None:
            return None
        x = reduced_frequency(np.maximum(setup.frequency_ghz(mode), 1.0))
        bend_per_k = (x / np.tanh(x / 2) - 2) / (2 * REFERENCE_K)
        # No swap cancels what is behind the calibrator, so its errors would reach the sky's mean.
        swapped = [[name not in self.behind_calibrator] for name in self._surfaces(setup, mode)]
        return np.vstack([coupling, coupling * bend_per_k * swapped])

    def _excursions(self, ring: Ring, power: int) -> Floats:
        housekeeping = ring.observation.housekeeping
        names = self._surfaces(ring.setup, ring.plan.mode)
        readings_k = np.array([housekeeping[f"{name}_k"] for name in names]) - REFERENCE_K
        by_stroke_k = readings_k @ np.full(readings_k.shape[2], 1 / readings_k.shape[2])
        return ring.smooth(by_stroke_k.T**power) * self._signs(ring.setup, ring.plan)


def _limit_to_blackbody(dataset: xr.Dataset, channels: Channels) -> None:
    """Apply a Gaussian prior whose width is the coupling of a black surface."""
    black = channels.response(blackbody_slope) ** 2
    share = black / np.maximum(black + dataset.coupling_error.values**2, 1e-300)
    dataset.coupling.values *= share
    dataset.coupling_error.values *= np.sqrt(share)


def _make_smooth(datasets: Mapping[Mode, xr.Dataset], setup: Setup, terms: int) -> None:
    """Replace each surface's couplings by a smooth spectrum, which is the same in all modes."""

    def curves(mode: Mode) -> Floats:
        def term(power: int, ghz: Floats) -> Floats:
            return np.asarray(blackbody_slope(ghz) * (np.sqrt(ghz / 300) - 1) ** power)

        return np.array([Channels(setup, mode).response(partial(term, n)) for n in range(terms)])

    shapes = {mode: curves(mode) for mode in datasets}
    for surface in dict.fromkeys(name for d in datasets.values() for name in d.surface.values):
        own = {m: d.sel(surface=surface) for m, d in datasets.items() if surface in d.surface}
        # The prior is that each term's emissivity is under 1.
        normal, spread, data = np.eye(terms), np.eye(terms), np.zeros(terms)
        # The Galaxy leaks into the other scans, and in the plane by more than their errors say.
        for mode, found in own.items():
            if mode == "distortion" and len(own) > 1:
                continue
            error = found.coupling_error.values
            # The sky's share of the errors is the same in all channels, and does not average out.
            noise = found["_noise_error"].values
            variance = noise**2 + _SKY_CHANNELS * np.maximum(error**2 - 2 * noise**2, 0)
            weighted = shapes[mode] * channel_weights(variance, np.arange(error.size) > 1)
            normal += weighted @ shapes[mode].T
            spread += _CORRELATED_CHANNELS * weighted @ shapes[mode].T
            data += weighted @ found.coupling.values
        # Errors that come from the sky are far above the noise, and would go into the maps.
        chi2 = data @ np.linalg.solve(spread, data)
        if "polarization" not in own and special.chdtrc(terms, chi2) > _DETECTED_CHANCE:
            data[:] = 0
        for mode in own:
            row = list(datasets[mode].surface.values).index(surface)
            to_channels = np.linalg.solve(normal, shapes[mode]).T
            datasets[mode].coupling.values[row] = to_channels @ data
            variance = np.sum(to_channels @ spread * to_channels, axis=1)
            datasets[mode].coupling_error.values[row] = np.sqrt(variance)


def _states(plans: list[ScanPlan]) -> Floats:
    """Return a column for each state of the calibrator, which takes up errors in its signal."""
    states = [(plan.calibrator_port, plan.calibrator_setpoint_k) for plan in plans]
    columns = [[state == kind for kind in dict.fromkeys(states)] for state in states]
    return np.repeat(np.array(columns, float), 2, axis=0)
