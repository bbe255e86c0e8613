"""Calibration of the detectors and the sides (Kogut et al. 2023, §3.2.1, §3.2.2, §4.5)."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import ducc0
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field, NonNegativeFloat, PositiveFloat

from pixiefw.api import (
    REFERENCE_K,
    Channels,
    Fit,
    Floats,
    JointCorrection,
    Measurement,
    Mode,
    Observation,
    Parameter,
    Regression,
    Ring,
    ScanPlan,
    Setup,
    Stage,
    blackbody,
    blackbody_slope,
    calibrator_scans,
    channel_weights,
    kernel,
    ring_mean,
)
from pixiefw.plugins.transforms.gain_cycles import SIDE, SIDE_LEVER, fit_cycle, fit_drift
from pixiefw.plugins.transforms.sides import (
    PRIOR,
    MeanSpectra,
    Sides,
    bands,
    fit_sides,
    powers,
    sky_transmission,
)

_BLOCK_SAMPLES = 2**15
"""Filtered at a time, so that they stay in the cache."""
_PAD = 16
"""Between the rows. The transform reads several at once, and a stride of 2ⁿ bytes makes them
compete for the same lines of the cache."""
_SIDEBAND_POINTS = 64
"""Around a ring. The sidebands reach only the null tests, which see no more by default."""


class Calibration(JointCorrection, Regression):
    """Measures each detector's efficiency ε, and the sides' transmissions M ± D (§3.2.1, §4.5).

        one detector against another  →  ε,      on all that they see, the dust included
        hot − cold  →  M · [B(T_hot) − B(T_cold)],      A − B  →  D · (2B + sky + calibrator)

    The logarithm of each is a polynomial over the whole passband, so the correction is smooth.
    ε is part of the joint fit. For M and D the sky is fitted too, as a smooth function of
    longitude. Their higher terms are applied only if they stand out. A calibrator near 2.725 K
    is dark above 900 GHz, so M is extrapolated there; `mission.warm_calibrator_k` and a higher
    `top_ghz` measure it. What is left of A − B is subtracted channel by channel. A drift of the
    gain between cycles is applied as far as it stands above its errors.

    `fits/calibration` holds, each with its `_error`, relative to `[instrument]`:
    `throughput` (εM of each detector), `transmission` (M, their mean), `efficiency` (ε),
    `imbalance` (D/M), `imbalance_double_difference`, `offset` (A − B in Jy/sr), and
    `gain` (the calibrator's signal in each cycle). These are measurements, with all the terms.
    `throughput_applied`, `imbalance_applied` and `drift_applied` are what corrected the data.
    """

    name = "calibration"
    undoes = Stage.OPTICS
    removes = ("efficiency", "bandpass")
    symmetries = ("detectors",)

    degree: int = Field(2, ge=0, le=5, description="Highest degree in frequency.")
    top_ghz: PositiveFloat = Field(
        900.0, description="The highest frequency of the fit of M and D."
    )
    gain_rms: float = Field(
        0.0,
        ge=0,
        le=0.1,
        description="Known rms drift of a gain between scans. It adds to the errors, and limits "
        "the drift that is applied. Default: unknown.",
    )
    thermometer_error_k: NonNegativeFloat = Field(
        0.0, description="Known accuracy of the calibrator's thermometer, for the errors."
    )

    @classmethod
    def example(cls, folder: Path) -> dict[str, Any]:
        """Return two cycles of the calibrator."""
        return {"mission": {"mode": "distortion"}}

    @property
    def detector_gain_rms(self) -> float:
        """The `gain_rms`."""
        return self.gain_rms

    def check(self, setup: Setup) -> None:
        """Refuse a schedule without both sides and two temperatures."""
        mission = setup.mission
        if len(set(mission.calibrator_ports)) < 2 or len(set(mission.calibrator_k)) < 2:
            raise ValueError("it needs both mission.calibrator_ports and two mission.calibrator_k")
        calibrator_scans(setup, 2 * mission.cycle_scans // len(mission.modes))
        if not bands(Channels(setup, "distortion"), self.top_ghz).size:
            raise ValueError("no channel that it can fit lies below top_ghz and map.max_ghz")

    def fitted_parameters(self, setup: Setup) -> dict[str, Parameter]:
        """Return the terms of ln ε, for each detector relative to the first."""
        labels = {
            "relative_detector": setup.instrument.detectors[1:],
            "power": range(self.degree + 1),
        }
        return {"log_ratio": Parameter(PRIOR, labels)}

    def correct_samples(self, observation: Observation, fit: Fit | None) -> None:
        """Divide each stroke's spectrum by the throughput.

        This comes before the window. After it, the gain of a channel would also be given to the
        wings that a line at another frequency has there.
        """
        if fit is None:
            return
        observation.fill_gaps()
        setup, plan, samples = observation.setup, observation.plan, observation.power_w.shape[2]
        # A cosine transform continues a stroke as the mirror does, with no jump at its ends.
        ghz = np.arange(samples) / 2 * setup.instrument.channel_ghz(plan.mode)
        gains = self._efficiency(setup, fit, ghz) * self._sides(setup, fit).of_sky(plan, ghz)
        step = max(1, _BLOCK_SAMPLES // samples)
        # Only the small change is transformed, so single precision serves all but the derivatives.
        work = np.empty((step, samples + _PAD), float if observation.averaged else np.float32)
        for power_w, change in zip(observation.power_w, 1 / gains - 1, strict=True):
            factor = (change / (2 * samples)).astype(work.dtype)
            for start in range(0, len(power_w), step):
                block_w = power_w[start : start + step]
                rows = work[: len(block_w), :samples]
                _minus_level(block_w, work)
                ducc0.fft.dct(rows, 2, (1,), out=rows)
                rows *= factor
                ducc0.fft.dct(rows, 3, (1,), out=rows)
                _add_change(block_w, work, change[0])

    def templates(self, ring: Ring) -> Floats:
        """Return the sign with which A − B appears in I."""
        side = ring.plan.sky_sign / sky_transmission(ring.setup, ring.plan)
        return np.full((ring.setup.mission.spins_per_scan, 1), side)

    def fitted_coupling(self, fit: Fit, setup: Setup, mode: Mode) -> Floats | None:
        """Return the A − B that D does not explain."""
        return np.asarray(fit[f"_offset_{mode}"])[None] if f"_offset_{mode}" in fit else None

    def correct_ring(self, ring: Ring, fit: Fit | None) -> None:
        """Divide by the drift, and subtract what the unequal sides show of the blackbodies."""
        if fit is not None:
            ring.gain *= _drift(ring, fit)
            sides, ghz = self._sides(ring.setup, fit), ring.channels.frequency_ghz
            each = [sides.of_port(port, ghz) for port in ring.plan.sky_ports]
            ring.port_gain *= np.array(each) / (common := sides.of_sky(ring.plan, ghz))
            _subtract_sidebands(ring, common)
            ring.subtract(0, ring.intensity_sign, self._subtracted(ring, fit))

    def measure(self, ring: Ring, fit: Fit | None) -> Measurement:
        """Return each detector's mean spectrum, without this correction."""
        if ring.plan.mode != "distortion":
            return {}
        setup, ghz, alone = ring.setup, ring.channels.frequency_ghz, np.diag(ring.intensity_sign)
        known = ring.intensity_sign[0] * ring.known[0]
        spectra = known + np.array([ring_mean(ring, 0, one)[0].real for one in alone])
        if fit is not None:
            spectra = (spectra + self._subtracted(ring, fit)) * _drift(ring, fit)
            spectra *= self._efficiency(setup, fit, ghz) * self._sides(setup, fit).of_sky(
                ring.plan, ghz
            )
        draws = ring.noise_draws(alone.mean(axis=0)).real / np.sqrt(setup.mission.spins_per_scan)
        in_bands = draws @ bands(ring.channels, self.top_ghz)
        return {
            "spectra": spectra,
            "known": known,
            "calibrator_k": np.array(_calibrator_k(ring)),
            "band_covariance": in_bands.T @ in_bands / len(draws),
            "variance": np.mean(draws**2, axis=0),
        }

    def solve(self, scans: Mapping[ScanPlan, Measurement], setup: Setup, fit: Fit | None) -> Fit:
        """Add the sides, what is left of A − B, and the drift to the detectors' efficiencies."""
        assert isinstance(fit, xr.Dataset)
        channels = Channels(setup, "distortion")
        data, _ = self._gather(scans, setup, fit, warm=True)
        weights = bands(channels, self.top_ghz)
        common_rms = self.gain_rms / np.sqrt(len(setup.instrument.detectors))
        sides, measured, covariance = fit_sides(
            data, self._sides(setup, fit), weights, common_rms, self.thermometer_error_k
        )
        fit = fit.assign(
            _sides=(("_kind", "power"), sides.terms),
            _measured_sides=(("_kind", "power"), measured),
            _sides_covariance=(("_term", "_other_term"), covariance),
        )
        fit = self.solve_couplings(scans, setup, fit)

        data, variance = self._gather(scans, setup, fit, warm=False)
        slope = channels.response(blackbody_slope)
        project = slope * channel_weights(variance, weights.any(axis=1))
        project /= project @ slope
        offset = np.outer(
            [p.sky_sign / sky_transmission(setup, p) for p in data.plans], fit["_offset_distortion"]
        )
        series = (data.corrected(sides)[0] - offset[:, None]) @ project
        lever = (data.spectra @ project).mean(axis=1)
        rms = project * np.sqrt(variance)
        noise = float(rms @ channels.correlation() @ rms)
        cycles, drift, applied = fit_drift(data, series, lever, noise, self.gain_rms)
        ghz = channels.frequency_ghz
        mean = (sides.of_port("A", ghz) + sides.of_port("B", ghz)) / 2
        level = self._efficiency(setup, fit, ghz) * mean @ (project * slope)
        by_cycle = ("detector", "cycle")
        return (
            fit.drop_dims("cycle", errors="ignore")
            .assign(
                gain=(by_cycle, level[:, None] * (1 + drift[0, 0] + drift[0, 1:])),
                gain_error=(by_cycle, np.hypot(drift[1, 0], drift[1, 1:])),
                mean_gain=("cycle", level.mean() * (1 + drift[0, 0])),
                mean_gain_error=("cycle", drift[1, 0]),
                drift_applied=(by_cycle, applied),
            )
            .assign_coords(cycle=cycles, detector=list(setup.instrument.detectors))
        )

    def solve_couplings(
        self, scans: Mapping[ScanPlan, Measurement], setup: Setup, fit: Fit | None
    ) -> xr.Dataset:
        """Fit what is left of A − B, and of the double difference, in each channel."""
        assert isinstance(fit, xr.Dataset)
        data, variance = self._gather(scans, setup, fit, warm=False)
        found = fit_cycle(data, data.corrected(self._sides(setup, fit))[0].mean(axis=1), variance)
        channels, offset = Channels(setup, "distortion"), found.value[SIDE]
        for mode in setup.mission.modes:
            own = Channels(setup, mode).resample(offset, channels)
            fit = fit.assign({f"_offset_{mode}": (f"_{mode}_channel", own)})
        left = [found.error[SIDE], found.value[SIDE_LEVER], found.error[SIDE_LEVER]]
        return fit.assign(_left=(("_result", "_distortion_channel"), np.array(left)))

    def with_derived(self, fit: xr.Dataset, setup: Setup) -> xr.Dataset:
        """Add the curves against frequency."""
        if "_sides" not in fit:  # no scan with the calibrator in had any good samples
            return fit
        channels, detectors = Channels(setup, "distortion"), list(setup.instrument.detectors)
        ghz, size = channels.frequency_ghz, self.degree + 1
        terms = powers(setup, ghz, self.degree)

        def error(covariance: Floats, rows: Floats) -> Floats:
            return np.asarray(np.sqrt(abs(np.sum(rows @ covariance * rows, axis=-1))))

        m, d = np.asarray(fit["_measured_sides"]) @ terms.T
        applied_m, applied_d = np.asarray(fit["_sides"]) @ terms.T
        covariance = np.asarray(fit["_sides_covariance"])
        m_error, d_error = (
            error(covariance[s, s], terms) for s in (slice(size), slice(size, None))
        )
        efficiency = self._efficiency(setup, fit, ghz)
        mean = efficiency.mean(axis=0)
        rows = np.array([np.kron(row, terms) for row in _centring(len(detectors))])
        ratio_error = error(np.asarray(fit["_covariance"]), rows)
        # The slowest part of a drift is the same in all scans, and does not average down.
        m_error = np.hypot(m_error, self.gain_rms / np.sqrt(len(detectors)))
        common, imbalance = np.exp(m) * np.cosh(d), np.tanh(d)
        offset_error, double, double_error = np.asarray(fit["_left"])
        known = sum(setup.instrument.transmission.values())
        applied = np.tanh(applied_d)
        offset = fit["_offset_distortion"].values + known * applied * channels.response(blackbody)
        slope = np.where(
            bands(channels, self.top_ghz).any(axis=1), channels.response(blackbody_slope), np.nan
        )
        each, in_jy = ("detector", "frequency"), {"units": "Jy/sr"}
        return fit.assign(
            throughput=(each, efficiency * common),
            throughput_error=(each, efficiency * common * np.hypot(m_error, ratio_error)),
            throughput_applied=(each, efficiency * np.exp(applied_m) * np.cosh(applied_d)),
            transmission=("frequency", common * mean),
            transmission_error=("frequency", common * mean * m_error),
            efficiency=(each, efficiency / mean),
            efficiency_error=(each, efficiency / mean * ratio_error),
            imbalance=("frequency", imbalance),
            imbalance_error=("frequency", d_error),
            imbalance_applied=("frequency", applied),
            imbalance_double_difference=("frequency", applied - double / slope),
            imbalance_double_difference_error=("frequency", double_error / abs(slope)),
            offset=(each, np.tile(offset, (len(detectors), 1)), in_jy),
            offset_error=(each, np.tile(offset_error, (len(detectors), 1)), in_jy),
        ).assign_coords(frequency=("frequency", ghz, {"units": "GHz"}), detector=detectors)

    def _efficiency(self, setup: Setup, fit: Fit, ghz: Floats) -> Floats:
        """Return ε as (detector, frequency). Its geometric mean over the detectors is 1."""
        terms = _centring(len(setup.instrument.detectors)) @ np.asarray(fit["log_ratio"])
        return np.asarray(np.exp(terms @ powers(setup, ghz, self.degree).T))

    def _sides(self, setup: Setup, fit: Fit) -> Sides:
        terms = np.asarray(fit["_sides"]) if "_sides" in fit else np.zeros((2, self.degree + 1))
        return Sides(setup, terms)

    def _subtracted(self, ring: Ring, fit: Fit) -> Floats:
        model = self._sides(ring.setup, fit).unbalanced(
            ring.channels, ring.plan, _calibrator_k(ring)
        )
        if (offset := self.fitted_coupling(fit, ring.setup, ring.plan.mode)) is not None:
            model += self.templates(ring)[0] @ offset
        return model

    def _gather(
        self, scans: Mapping[ScanPlan, Measurement], setup: Setup, fit: Fit, *, warm: bool
    ) -> tuple[MeanSpectra, Floats]:
        """Return the scans with the calibrator in, and the variance of one's channels."""
        own = {plan: scan for plan, scan in scans.items() if scan and (warm or not plan.warm)}
        spectra, known, calibrator_k, covariance, variance = (
            np.array([scan[key] for scan in own.values()])
            for key in ("spectra", "known", "calibrator_k", "band_covariance", "variance")
        )
        spectra /= self._efficiency(setup, fit, setup.frequency_ghz("distortion"))
        data = MeanSpectra(setup, list(own), spectra, known, calibrator_k, covariance)
        return data, variance.mean(axis=0)


def _subtract_sidebands(ring: Ring, gain: Floats) -> None:
    """Remove what dividing each stroke by a sloping gain G makes of Q and U.

    With M strokes in a spin, they turn by δ = 2/M cycles within a stroke. That splits each
    frequency into two that lie δ channels to either side, and those are divided by different
    gains. The sign follows the stroke's direction, so the error is in moment M/2 − 2:

        C = −iδ (G′/G) Q,      S = +iδ (G′/G) U
    """
    mission = ring.setup.mission
    points = min(mission.spins_per_scan, _SIDEBAND_POINTS)
    q, u = ring.moment(2, ring.polarization_weights, points).real
    factor = -2j / mission.strokes_per_spin * np.gradient(np.log(gain))
    signs = ring.polarization_sign * len(ring.plan.sky_ports)
    ring.subtract(mission.strokes_per_spin // 2 - 2, signs, factor * np.array([q, -u]))


@kernel
def _minus_level(strokes_w: Floats, out: NDArray[np.floating]) -> None:
    """Copy each stroke minus its first sample, which would cost digits."""
    for stroke in range(len(strokes_w)):
        level_w = strokes_w[stroke, 0]
        for i in range(strokes_w.shape[1]):
            out[stroke, i] = strokes_w[stroke, i] - level_w


@kernel
def _add_change(strokes_w: Floats, change_w: NDArray[np.floating], of_level: float) -> None:
    for stroke in range(len(strokes_w)):
        offset_w = of_level * strokes_w[stroke, 0]
        for i in range(strokes_w.shape[1]):
            strokes_w[stroke, i] += change_w[stroke, i] + offset_w


def _centring(count: int) -> Floats:
    """Return the matrix from differences with the first detector to differences with the mean."""
    return np.asarray(np.eye(count)[:, 1:] - 1 / count)


def _calibrator_k(ring: Ring) -> float:
    if ring.plan.calibrator_port is None:
        return REFERENCE_K
    return REFERENCE_K + float(np.mean(ring.observation.housekeeping["calibrator_k"] - REFERENCE_K))


def _drift(ring: Ring, fit: Fit) -> Floats:
    """Return each detector's gain in this scan's cycle, as a column; 1 if it was not fitted."""
    if "drift_applied" not in fit:
        return np.ones((1, 1))
    here = np.asarray(fit["cycle"]) == ring.plan.index // ring.setup.mission.cycle_scans
    return np.asarray(1 + np.asarray(fit["drift_applied"]) @ here[:, None])
