"""In-flight calibration against the blackbody calibrator (Kogut et al. 2023, §3.2.1, §4.5).

With σ = +1 when the sky is in port A, a detector's mean spectrum around a ring is

    g(t) ε [ M (sky − C) + σ D (sky + C + 2B) ]

where B is the 2.725 K blackbody, C the calibrator less B, and M ± D the transmissions.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.polynomial.polynomial import polyvander
from pydantic import Field, PositiveFloat
from scipy import special

from pixiefw.api import (
    REFERENCE_K,
    Channels,
    Fit,
    Floats,
    Ints,
    Measurement,
    Ring,
    ScanPlan,
    Setup,
    Stage,
    blackbody,
    blackbody_excess,
    blackbody_slope,
)
from pixiefw.plugins.transforms.fitting import (
    Iterated,
    calibrator_scans,
    channel_weights,
    mean_variance,
    ring_mean,
)
from pixiefw.plugins.transforms.sky_fit import fit_with_sky

_CHANCE = 1e-4
"""A slope or a drift is applied only if noise would mimic it less often than this."""
_CYCLES_PER_BLOCK = 32
_SIDE, _LEVER, _SIDE_LEVER = 1, 2, 3


class _Scans(NamedTuple):
    """The calibrator's scans. Spectra are (scan, detector, channel), with the sign of I."""

    setup: Setup
    plans: list[ScanPlan]
    spectra: Floats
    known: Floats
    variance: Floats
    calibrator: Floats
    """C, as (scan, 1, channel)."""
    design: Floats
    """Columns: 1, the side σ, the calibrator's lever, and σ times that."""

    def fit(
        self,
        series: Floats,
        variance: Floats,
        rows: Ints | None = None,
        design: Floats | None = None,
    ) -> Floats:
        """Return values and errors as (2, mean then each detector less it, parameter, column).

        The sky is in the detectors' mean alone, so their differences are free of it.
        """
        if rows is None or design is None:
            rows, design = np.arange(len(series)), self.design
        count = series.shape[1]
        mean = series.mean(axis=1, keepdims=True)
        parts = np.concatenate([mean, series - mean], axis=1)[rows]
        noise = np.outer([1, *[count - 1] * count], variance / count).ravel()
        # A ring is the same half an orbit on.
        angle = 2 * np.array([self.plans[row].longitude_rad for row in rows])
        found = fit_with_sky(angle, design, parts.reshape(len(rows), -1), noise)
        return np.reshape(found[:2], (2, design.shape[1], count + 1, -1)).swapaxes(1, 2)

    def fit_curves(
        self, spectra: Floats, project: Floats, curves: Floats, parameter: int, least: int = 1
    ) -> Floats:
        """Return one parameter as `fit` does, but as polynomials in frequency."""
        value, error = self.fit(spectra @ project, self.variance @ project**2)[:, :, parameter]
        freedom = len(self.plans) - self.design.shape[1]
        # The mean is known far less well than the differences, and gets a degree of its own.
        for part in (slice(1), slice(1, None)):
            degrees = range(len(curves))
            needed = (k for k in degrees if _stands_out(value[part, k], error[part, k], freedom))
            dropped = slice(max(least, 1 + max(needed, default=0)), None)
            value[part, dropped] = error[part, dropped] = 0
        return np.array([value @ curves, np.sqrt(error**2 @ curves**2)])


class Calibration(Iterated):
    """Measures gain, ε, M and D from the calibrator's A/B and hot/cold cycle (§3.2.1, §4.5).

        hot − cold  →  εM · ∂B/∂T · ΔT
        A − B  →  2εD · B,      and their double difference  →  εD · ∂B/∂T · ΔT

    The sky changes from scan to scan, so it is fitted too, as a smooth function of longitude.
    εM is a polynomial in frequency, of the lowest degree that the data allow, and is held
    level above `top_ghz`, where the calibrator is dark. A − B is subtracted channel by
    channel. A drift of the gain is applied as far as it stands above its errors. Stowed
    scans take the nearest cycle's calibration.

    `fits/calibration` holds, each with its `_error`, relative to `[instrument]`:
    `throughput` (εM of each detector), `transmission` (M, their mean), `efficiency` (ε),
    `imbalance` (D/M from A − B), `imbalance_double_difference`, `offset` (A − B in Jy/sr), and
    `gain` (the calibrator's signal in each cycle).
    """

    name = "calibration"
    undoes = Stage.READOUT
    removes = ("efficiency", "bandpass")

    degree: int = Field(2, ge=0, le=5, description="Highest degree in frequency.")
    top_ghz: PositiveFloat = Field(900.0, description="The highest frequency that is fitted.")

    @classmethod
    def example(cls, folder: Path) -> dict[str, Any]:
        """Return two cycles of the calibrator."""
        return {"mission": {"mode": "distortion"}}

    def check(self, setup: Setup) -> None:
        """Refuse a schedule without both sides and two temperatures."""
        mission = setup.mission
        if len(set(mission.calibrator_ports)) < 2 or len(set(mission.calibrator_k)) < 2:
            raise ValueError("it needs both mission.calibrator_ports and two mission.calibrator_k")
        calibrator_scans(setup, 2 * mission.cycle_scans // len(mission.modes))

    def correct_ring(self, ring: Ring, fit: Fit | None) -> None:
        """Divide by the gain, and subtract the sides' imbalance."""
        if fit is not None:
            gain, model = self._applied(ring, fit)
            ring.gain *= gain
            for one, spectrum in zip(np.diag(ring.intensity_sign), model, strict=True):
                ring.subtract(0, one, spectrum)

    def measure(self, ring: Ring, fit: Fit | None) -> Measurement:
        """Return each detector's mean spectrum, without this correction."""
        if ring.plan.mode != "distortion":
            return {}
        alone = np.diag(ring.intensity_sign)
        known = alone @ ring.known
        gain, model = (1.0, 0.0) if fit is None else self._applied(ring, fit)
        spectra = np.array([ring_mean(ring, 0, one)[0].real for one in alone])
        return {
            "spectra": (spectra + known + model) * gain,
            "known": known,
            "calibrator": _calibrator(ring)[None],
            "variance": np.mean([mean_variance(ring, one) for one in alone], axis=0),
            "excess_k": np.mean(ring.observation.housekeeping["calibrator_k"] - REFERENCE_K),
        }

    def solve(self, scans: Mapping[ScanPlan, Measurement], setup: Setup, fit: Fit | None) -> Fit:
        """Return the calibration."""
        data = _gather(scans, setup)
        channels = Channels(setup, "distortion")
        weight = channel_weights(data.variance, 1.0 * (channels.frequency_ghz <= self.top_ghz))
        weight[:2] = 0
        project, curves = self._polynomials(channels, blackbody_slope, weight)
        parts, part_errors = data.fit_curves(data.spectra - data.known, project, curves, _LEVER)
        throughput = 1 + parts[0] + parts[1:]

        left = data.spectra / throughput - data.known
        slope = np.where(weight > 0, channels.response(blackbody_slope), np.nan)
        value, error = data.fit(left, data.variance)
        double = -value[0, _SIDE_LEVER] / slope, error[0, _SIDE_LEVER] / slope
        side = data.design[:, _SIDE, None, None]
        leaking = np.sign(side) * (left - side * value[0, _SIDE] + data.calibrator)
        for_blackbody = self._polynomials(channels, blackbody, weight)
        known_mean = _mean_transmission(setup)
        imbalance = np.zeros(weight.size)
        # A − B holds the sky too, a thousandth of the blackbody, so D is found in steps.
        for _ in range(3):
            rest = left - imbalance * leaking
            found = data.fit_curves(rest, *for_blackbody, _SIDE, least=self.degree + 1)
            imbalance, imbalance_error = found[:, 0] / (2 * known_mean)
        offset, offset_error = _each(data.fit(rest, data.variance)[:, :, _SIDE])

        lever = (data.spectra @ project[:, 0]).mean(axis=1)
        series = (rest - side * offset) @ project[:, :1]
        cycles, drift, applied = _drift(data, series, lever, data.variance @ project[:, :1] ** 2)
        level = np.average(throughput, axis=1, weights=weight * np.nan_to_num(slope) ** 2)
        by_frequency, by_cycle = ("detector", "frequency"), ("detector", "cycle")
        return xr.Dataset(
            {
                "throughput": (by_frequency, throughput),
                "throughput_error": (by_frequency, np.hypot(part_errors[0], part_errors[1:])),
                "transmission": ("frequency", 1 + parts[0]),
                "transmission_error": ("frequency", part_errors[0]),
                "efficiency": (by_frequency, throughput / (1 + parts[0])),
                "efficiency_error": (by_frequency, part_errors[1:]),
                "imbalance": ("frequency", imbalance),
                "imbalance_error": ("frequency", imbalance_error),
                "imbalance_double_difference": ("frequency", double[0]),
                "imbalance_double_difference_error": ("frequency", double[1]),
                "offset": (by_frequency, offset, {"units": "Jy/sr"}),
                "offset_error": (by_frequency, offset_error, {"units": "Jy/sr"}),
                "gain": (by_cycle, level[:, None] * (1 + _each(drift)[0])),
                "gain_error": (by_cycle, _each(drift)[1]),
                "mean_gain": ("cycle", level.mean() * (1 + drift[0, 0])),
                "mean_gain_error": ("cycle", drift[1, 0]),
                "drift_applied": (by_cycle, applied),
            },
            {
                "detector": list(setup.instrument.detectors),
                "frequency": ("frequency", channels.frequency_ghz, {"units": "GHz"}),
                "cycle": cycles,
            },
        )

    def _polynomials(
        self, channels: Channels, spectrum: Callable[[Floats], Floats], weight: Floats
    ) -> tuple[Floats, Floats]:
        """Return orthogonal (channel, degree) projections, and the polynomials they measure."""

        def times(power: int) -> Floats:
            return channels.response(lambda ghz: spectrum(ghz) * (ghz / 300) ** power)

        root = np.sqrt(weight)[:, None]
        q, r = np.linalg.qr(np.array([times(power) for power in range(self.degree + 1)]).T * root)
        powers = polyvander(np.minimum(channels.frequency_ghz, self.top_ghz) / 300, self.degree)
        return q * root, np.asarray(powers @ np.linalg.inv(r), float).T

    def _applied(self, ring: Ring, fit: Fit) -> tuple[Floats, Floats]:
        """Return the gain, and what is then subtracted, as (detector, channel)."""
        setup, plan, ghz = ring.setup, ring.plan, ring.channels.frequency_ghz
        nearest = abs(fit.cycle.values - plan.index // setup.mission.cycle_scans).argmin()
        gain = np.array(
            [np.interp(ghz, fit.frequency.values, row) for row in fit.throughput.values]
        )
        gain *= 1 + fit.drift_applied.values[:, nearest, None]
        side, transmission = _side(setup, plan)
        offset = ring.channels.resample(fit.offset.values, Channels(setup, "distortion"))
        if plan.calibrator_port is None:
            return gain, offset / transmission
        imbalance = side * fit.imbalance.values
        known = ring.known * ring.intensity_sign[:, None]
        model = side * offset / transmission + imbalance * (_calibrator(ring) - known)
        return gain * (1 + imbalance), model / (1 + imbalance)


def _mean_transmission(setup: Setup) -> float:
    return sum(setup.instrument.transmission.values()) / 2


def _calibrator(ring: Ring) -> Floats:
    """Return the calibrator less the blackbody, scaled by its port's share of the sky's."""
    excess_k = float(np.mean(ring.observation.housekeeping["calibrator_k"] - REFERENCE_K))
    ratio = 2 * _mean_transmission(ring.setup) / _side(ring.setup, ring.plan)[1] - 1
    return ratio * ring.channels.response(lambda ghz: blackbody_excess(ghz, excess_k))


def _side(setup: Setup, plan: ScanPlan) -> tuple[int, float]:
    """Return σ, and the known transmission that the scan's spectra are divided by."""
    known = [setup.instrument.transmission[port] for port in plan.sky_ports]
    return plan.sky_sign, sum(known) / len(known)


def _gather(scans: Mapping[ScanPlan, Measurement], setup: Setup) -> _Scans:
    own = {plan: scan for plan, scan in scans.items() if scan}
    spectra, known, variance, calibrator, excess_k = (
        np.array([scan[key] for scan in own.values()])
        for key in ("spectra", "known", "variance", "calibrator", "excess_k")
    )
    side, sky = np.array([_side(setup, plan) for plan in own]).T
    lever_k = -excess_k * (sum(setup.instrument.transmission.values()) - sky) / sky
    design = np.array([np.ones(len(own)), side / sky, lever_k, side * lever_k]).T
    return _Scans(setup, list(own), spectra, known, variance.mean(axis=0), calibrator, design)


def _each(parts: Floats) -> Floats:
    """Return each detector's value and error from the mean's and the differences'."""
    return np.array([parts[0, 0] + parts[0, 1:], np.hypot(parts[1, 0], parts[1, 1:])])


def _stands_out(value: Floats, error: Floats, freedom: int) -> bool:
    """Return whether values differ from zero, given errors from `freedom` degrees of scatter."""
    ratio = np.mean((value / np.maximum(error, 1e-300)) ** 2)
    return bool(special.fdtrc(value.size, freedom, ratio) < _CHANCE)


def _drift(
    data: _Scans, series: Floats, lever: Floats, variance: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the cycles, the fitted change of gain in each, and how much of it to apply."""
    mission = data.setup.mission
    cycle_of = np.array([plan.index // mission.cycle_scans for plan in data.plans])
    cycles = np.unique(cycle_of)
    # Neighbouring and retraced rings are fitted together, since they share their sky.
    order = np.argsort(
        cycles % (mission.scans_per_orbit // 2 // mission.cycle_scans), kind="stable"
    )
    drift = np.zeros((2, series.shape[1] + 1, cycles.size))
    for block in np.array_split(order, max(1, round(cycles.size / _CYCLES_PER_BLOCK))):
        rows = np.flatnonzero(np.isin(cycle_of, cycles[block]))
        columns = (cycle_of[rows, None] == cycles[block]) * lever[rows, None]
        design = np.hstack([columns, data.design[rows, :_LEVER]])
        drift[..., block] = data.fit(series, variance, rows, design)[:, :, :-_LEVER, 0]
    applied = np.zeros_like(drift[0])
    freedom = len(data.plans) - cycles.size - _LEVER
    for part in (slice(1), slice(1, None)):
        value, error = drift[:, part]
        if _stands_out(value, error, freedom):
            power = max(np.mean(value**2 - error**2), 0)
            applied[part] = value * power / np.maximum(power + error**2, 1e-300)
    return cycles, drift, applied[0] + applied[1:]
