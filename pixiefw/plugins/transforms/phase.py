"""Fits to the phase of the spectra: the zero path and the detectors' time constants."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pydantic import Field

from pixiefw.api import (
    LIGHT_M_S,
    Channels,
    Fit,
    Floats,
    JointCorrection,
    Observation,
    Parameter,
    Setup,
    Stage,
    calibrator_scans,
    kernel,
)

_FIRST_CHANNEL = 3
"""Lower ones hold drifts of the total power."""


class PhaseFit(JointCorrection):
    """Fits the zero path that makes the imaginary part of the spectra vanish (§3.2.4).

        S → S exp(−2πiνΔz/c)

    It is part of the joint fit, and uses I, or Q and U if the calibrator is always stowed.
    The transform then uses the true delays, for its window too. `fits/phase_fit` holds
    `delay_um` and `delay_um_error`.
    """

    name = "phase_fit"
    undoes = Stage.MIRROR
    removes = ("mirror_offset",)
    symmetries = ("zero_path",)

    search_um: float = Field(100.0, gt=0, le=2000, description="The largest offset to look for.")

    def fitted_parameters(self, setup: Setup) -> dict[str, Parameter]:
        """Return the offset."""
        return {"delay_um": Parameter(2000.0, units="µm")}

    def first_guess(self, observation: Observation) -> dict[str, ArrayLike]:
        """Return the offset that best aligns forward times reverse spectra, which have no lag."""
        channels = Channels(observation.setup, observation.plan.mode)
        forward = channels.transform(observation.power_w[:, 0::2])
        reverse = channels.transform(observation.power_w[:, 1::2, ::-1])
        product = (forward * reverse).sum(axis=(0, 1)) * channels.passband**2
        product[:_FIRST_CHANNEL] = 0
        step_um = LIGHT_M_S / 1e3 / observation.setup.instrument.passband.high_ghz / 16
        grid_um = np.linspace(-1, 1, 2 * int(self.search_um / step_um) + 3) * self.search_um
        phase = 4e3 * np.pi / LIGHT_M_S * np.outer(grid_um, channels.frequency_ghz)
        aligned = (np.exp(-1j * phase) @ product).real
        return {"delay_um": grid_um[aligned.argmax()] if aligned.any() else 0.0}

    def correct_samples(self, observation: Observation, fit: Fit | None) -> None:
        """Tell the transform where the mirror was."""
        if fit is not None:
            observation.zero_path_m += 1e-6 * float(fit.delay_um)


class TimeConstantFit(JointCorrection):
    """Fits each detector's time constant to forward minus reverse strokes, and undoes it (§4.2).

        forward = S·H,   reverse = S·H*,   H = (1 − α)/(1 − α exp(−iω/f_s))

    The recursion of `time_constant` is inverted exactly, which raises by 1/|H| the noise that is
    added after the detector. It is part of the joint fit, which uses the scans with the
    calibrator in and serves all scans. `fits/time_constant_fit` holds `tau_s` and `tau_s_error`,
    and the same as `lag_s`, the delay of slow signals, whose error stays Gaussian near zero.
    """

    name = "time_constant_fit"
    undoes = Stage.RESPONSE
    removes = ("time_constant",)
    symmetries = ("direction",)

    def check(self, setup: Setup) -> None:
        """Refuse a run with no unpolarized fringes."""
        calibrator_scans(setup)

    def fitted_parameters(self, setup: Setup) -> dict[str, Parameter]:
        """Return each detector's lag."""
        detectors = {"detector": setup.instrument.detectors}
        return {"lag_s": Parameter(setup.mission.stroke_s, detectors, "s")}

    def first_guess(self, observation: Observation) -> dict[str, ArrayLike]:
        """Return the least-squares lags. Forward minus reverse is linear in them."""
        setup, power_w = observation.setup, observation.power_w
        window = setup.instrument.window(setup.stroke_position)[1:-1]
        left, slope = (
            (values[:, 0::2] - values[:, 1::2, ::-1]) * window
            for values in (power_w[..., 1:-1], np.diff(power_w)[..., :-1])
        )
        lags = -np.sum(left * slope, (1, 2)) / np.maximum(np.sum(slope**2, (1, 2)), 1e-300)
        return {"lag_s": lags / setup.sample_rate_hz}

    def correct_samples(self, observation: Observation, fit: Fit | None) -> None:
        """Invert the recursion."""
        if fit is not None:
            observation.fill_gaps()
            observation.removed_lag_s = fit.lag_s.values
            lags = fit.lag_s.values * observation.setup.sample_rate_hz
            for power_w, lag in zip(observation.power_w, lags, strict=True):
                _advance(power_w.reshape(-1), lag)
                # What came before a scan, or before a mean stroke, is not known.
                starts_w = power_w[::2] if observation.averaged else power_w[:1]
                starts_w[:, 0] = 2 * starts_w[:, 1] - starts_w[:, 2]

    def with_derived(self, fit: xr.Dataset, setup: Setup) -> xr.Dataset:
        """Add the time constants, from lag = α/(1 − α) samples."""
        rate_hz = setup.sample_rate_hz
        lag, error = fit.lag_s.values * rate_hz, fit.lag_s_error.values * rate_hz
        positive = np.maximum(lag, 1e-300)
        tau = np.where(lag > 0, 1 / np.log1p(1 / positive), 0)
        tau_error = np.where(
            lag > error,
            tau**2 / (positive * (1 + positive)) * error,
            1 / np.log1p(1 / np.maximum(error, 1e-300)),
        )
        return fit.assign(
            tau_s=("detector", tau / rate_hz, {"units": "s"}),
            tau_s_error=("detector", tau_error / rate_hz, {"units": "s"}),
        )


@kernel
def _advance(samples_w: Floats, lag: float) -> None:
    """Set xₙ = yₙ + lag (yₙ − yₙ₋₁)."""
    before_w = samples_w[0]
    for i in range(samples_w.size):
        now_w = samples_w[i]
        samples_w[i] = now_w + lag * (now_w - before_w)
        before_w = now_w
