"""Fits to the phase of the spectra: the zero path and the detectors' time constants.

Both use spectra averaged around each ring, in which the beam's motion leaves no phase.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr
from pydantic import Field
from scipy.optimize import brentq

from pixiefw.api import (
    LIGHT_M_S,
    Channels,
    Complexes,
    Fit,
    Floats,
    Measurement,
    Observation,
    Ring,
    ScanPlan,
    Setup,
    Stage,
    kernel,
)
from pixiefw.plugins.transforms.fitting import (
    Iterated,
    calibrator_scans,
    channel_weights,
    mean_variance,
    ring_mean,
)

_FIRST_CHANNEL = 3
"""Lower ones hold drifts of the total power."""
_STRONG = 25.0
"""Products over their noise, beyond which a channel has a phase of its own."""
_ALIGNED = 0.7


class PhaseFit(Iterated):
    """Fits the zero path that makes the imaginary part vanish (§3.2.4).

        maximise  Re Σ w S² exp(−4πiνΔz/c)

    over I, Q and U. The transform then uses the true delays, for its window too.
    `fits/phase_fit` holds `delay_um` and `delay_um_error`.
    """

    name = "phase_fit"
    undoes = Stage.MIRROR
    removes = ("mirror_offset",)

    search_um: float = Field(100.0, gt=0, le=2000, description="The largest offset to look for.")

    def correct_samples(self, observation: Observation, fit: Fit | None) -> None:
        """Tell the transform where the mirror was."""
        if fit is not None:
            observation.zero_path_m += 1e-6 * float(fit.delay_um)

    def measure(self, ring: Ring, fit: Fit | None) -> Measurement:
        """Return the ring's mean I, Q and U."""
        ring, weights = ring.raw(), ring.detector_weights.mean(axis=1)
        for_i, for_p = weights * ring.intensity_sign, weights * ring.polarization_sign
        spectra = np.vstack([ring_mean(ring, 0, for_i), ring_mean(ring, 2, for_p)])
        variance = [
            mean_variance(ring, for_i, "imag"),
            *[2 * mean_variance(ring, for_p, "imag")] * 2,
        ]
        return {"spectra": spectra, "variance": np.array(variance)}

    def solve(self, scans: Mapping[ScanPlan, Measurement], setup: Setup, fit: Fit | None) -> Fit:
        """Return the offset."""
        groups = []
        for mode in dict.fromkeys(plan.mode for plan in scans):
            own = [scan for plan, scan in scans.items() if plan.mode == mode]
            spectra = np.array([scan["spectra"] for scan in own])
            variance = np.mean([scan["variance"] for scan in own], axis=0)
            channels = Channels(setup, mode)
            groups += [
                _Group(channels, s, s, v)
                for s, v in zip(spectra.swapaxes(0, 1), variance, strict=True)
            ]
        step_um = LIGHT_M_S / 1e3 / setup.instrument.passband.high_ghz / 16
        grid = np.arange(-self.search_um, self.search_um + step_um, step_um)
        left_um, error_um = _fit_phase(
            groups, lambda um, c: 2e3 * np.pi * um * c.frequency_ghz / LIGHT_M_S, grid
        )
        delay_um = left_um + (0.0 if fit is None else float(fit.delay_um))
        return xr.Dataset(
            {
                "delay_um": ((), delay_um, {"units": "µm"}),
                "delay_um_error": ((), error_um, {"units": "µm"}),
            }
        )


class TimeConstantFit(Iterated):
    """Fits each detector's time constant to forward less reverse strokes, and undoes it (§4.2).

        forward = S·H,   reverse = S·H*,   H = (1 − α)/(1 − α exp(−iω/f_s))

    The recursion of `time_constant` is then inverted exactly, which raises the noise by 1/|H|.
    The fit uses the scans with the calibrator in, and serves all scans.
    `fits/time_constant_fit` holds `tau_s` and `tau_s_error`, and the same as `lag_s`, the
    delay of slow signals, whose error stays Gaussian near zero.
    """

    name = "time_constant_fit"
    undoes = Stage.RESPONSE
    removes = ("time_constant",)

    def check(self, setup: Setup) -> None:
        """Refuse a run with no unpolarized fringes."""
        calibrator_scans(setup)

    def correct_samples(self, observation: Observation, fit: Fit | None) -> None:
        """Invert the recursion."""
        if fit is not None:
            observation.fill_gaps()
            lags = fit.lag_s.values * observation.setup.sample_rate_hz
            for power_w, lag in zip(observation.power_w, lags, strict=True):
                _advance(power_w.reshape(-1), lag)

    def measure(self, ring: Ring, fit: Fit | None) -> Measurement:
        """Return each detector's mean spectrum in each direction."""
        if ring.plan.mode != "distortion":
            return {}
        ring = ring.raw()
        alone, last = np.eye(len(ring.gain)), ring.setup.mission.strokes_per_spin // 2
        mean = np.array([ring_mean(ring, 0, one)[0] for one in alone])
        half = np.array([ring_mean(ring, last, one)[1] for one in alone]) * ring.plan.spin_direction
        variance = np.array([mean_variance(ring, one, "imag") for one in alone])
        return {"forward": mean + half, "reverse": mean - half, "variance": variance}

    def solve(self, scans: Mapping[ScanPlan, Measurement], setup: Setup, fit: Fit | None) -> Fit:
        """Return the time constants."""
        forward, reverse, variance = (
            np.stack([scan[key] for scan in scans.values() if scan], axis=1)
            for key in ("forward", "reverse", "variance")
        )
        channels, rate_hz = Channels(setup, "distortion"), setup.sample_rate_hz
        step = 1 - np.exp(-2j * np.pi * np.arange(forward.shape[2]) / setup.shape[2])
        applied = np.zeros(len(forward)) if fit is None else fit.lag_s.values * rate_hz
        grid = np.r_[-0.45:1:0.05, np.geomspace(1, setup.shape[2] / 4, 100)]
        found = []
        for detector, old in enumerate(applied):

            def phase(lag: float, _: Channels, old: float = old) -> Floats:
                return np.asarray(np.angle((1 + old * step) / (1 + lag * step)))

            group = _Group(
                channels, forward[detector], reverse[detector].conj(), variance[detector].mean(0)
            )
            found.append(_fit_phase([group], phase, grid))
        lag, error = np.array(found).T
        positive = np.maximum(lag, 1e-300)
        tau = np.where(lag > 0, 1 / np.log1p(1 / positive), 0)
        tau_error = np.where(
            lag > error,
            tau**2 / (positive * (1 + positive)) * error,
            1 / np.log1p(1 / np.maximum(error, 1e-300)),
        )
        values = {"tau_s": tau, "tau_s_error": tau_error, "lag_s": lag, "lag_s_error": error}
        return xr.Dataset(
            {key: ("detector", value / rate_hz, {"units": "s"}) for key, value in values.items()},
            {"detector": list(setup.instrument.detectors)},
        )


class _Group:
    """Pairs of (scan, channel) spectra whose product has twice the sought phase."""

    def __init__(
        self, channels: Channels, first: Complexes, second: Complexes, variance: Floats
    ) -> None:
        self.channels, self.first, self.second, self.variance = channels, first, second, variance
        ghz = channels.frequency_ghz
        instrument = channels.setup.instrument
        # Near the Nyquist frequency a channel holds its mirror image, of the opposite phase.
        top_ghz = min(
            instrument.passband.high_ghz, 0.375 * channels.width_ghz * channels.delay_m.size
        )
        usable = (np.arange(ghz.size) >= _FIRST_CHANNEL) & (ghz < top_ghz)
        self.weight = channel_weights(variance, usable * 1.0)
        self.product = self.weight * (first * second).sum(axis=0)
        self.strong = abs(self.product) > _STRONG * np.sqrt(len(first)) + 2 * len(first)


def _fit_phase(
    groups: list[_Group], phase: Callable[[float, Channels], Floats], grid: Floats
) -> tuple[float, float]:
    """Return the parameter whose phase best aligns the products, and its error."""

    def rate(value: float, group: _Group) -> Floats:
        return (phase(value + 1e-4, group.channels) - phase(value - 1e-4, group.channels)) / 2e-4

    def turned(value: float, group: _Group) -> Complexes:
        return np.asarray(group.product * np.exp(-2j * phase(value, group.channels)))

    def score(value: float) -> float:
        return float(sum(rate(value, g) @ turned(value, g).imag for g in groups))

    best = int(np.argmax([sum(turned(value, g).real.sum() for g in groups) for value in grid]))
    low, high = grid[max(best - 1, 0)], grid[min(best + 1, grid.size - 1)]
    if not score(low) > 0 > score(high):
        raise ValueError("the spectra have no signal to fit, or the answer lies out of range")
    value = brentq(score, low, high, xtol=1e-14)
    # At a side lobe of the fit, only some of the products line up.
    aligned = sum(turned(value, g).real.sum() for g in groups)
    if aligned < _ALIGNED * sum(abs(g.product[g.strong]).sum() for g in groups):
        raise ValueError("no phase fits the spectra; the answer lies out of range")
    curvature = sum(rate(value, g) ** 2 @ turned(value, g).real for g in groups)
    spread = 0.0
    for group in groups:
        # The amplitude keeps its sign from channel to channel, as their correlation needs.
        undo = np.exp(-1j * phase(value, group.channels))
        common = np.exp(-0.5j * np.angle((group.first * group.second.conj()).sum(axis=0)))
        amplitude = ((group.first * common + group.second / common) * undo).real / 2
        lever = amplitude * rate(value, group) * group.weight * np.sqrt(group.variance)
        spread += np.vdot(lever @ group.channels.correlation("imag"), lever)
    return value, float(math.sqrt(spread) / curvature)


@kernel
def _advance(samples_w: Floats, lag: float) -> None:
    """Set xₙ = yₙ + lag (yₙ − yₙ₋₁). The first sample, at the window's edge, is kept."""
    before_w = samples_w[0]
    for i in range(samples_w.size):
        now_w = samples_w[i]
        samples_w[i] = now_w + lag * (now_w - before_w)
        before_w = now_w
