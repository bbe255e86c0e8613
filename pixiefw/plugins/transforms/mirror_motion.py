"""Corrections of the mirror's motion within a stroke: its ringing, and its jitter."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field
from scipy import ndimage, special

from pixiefw.api import (
    Correction,
    Fit,
    Floats,
    JointCorrection,
    Observation,
    Parameter,
    Setup,
    Stage,
    kernel,
)

_DECAYS_IN_STROKES = (1 / 160, 1 / 80, 1 / 40, 1 / 20, 1 / 10)
_DETECTED_CHI2 = 50.0
_FADING, _DECAYED = 11, 13
"""Decay times between which the correction fades out. A sudden end would trap the fit."""
_REACH, _KAISER_BETA = 10, 10.0
"""The interpolating sinc's half width in samples, and its taper. They give 1e-5 to 0.65 Nyquist."""
_LEAST_SHIFT, _LARGEST_SHIFT = 0.005, 8.0
"""In samples: what the search can trust, and what can be corrected."""
_SLOPE_TAPS = 4
_LOCAL_SAMPLES, _STANDS_OUT = 17, 4.0
"""Noise gives so many samples this multiple of its variance once in 2e7 times."""


def _step_um(observation: Observation) -> float:
    """Return the delay between two samples."""
    delay_m = observation.setup.delay_m(observation.plan.mode)
    return 1e6 * float(delay_m[1] - delay_m[0])


class TransientFit(JointCorrection):
    """Fits the mirror's ringing after each turnaround, and resamples the strokes (§4.3).

        δz = ± exp(−t/decay) (A sin 2πft + B cos 2πft)

    A delay near the end of the range is passed once just after a turnaround and once just before
    one, so the ringing shows in forward minus reverse. Only lines have fringes there. With no
    line in the sky the ringing is harmless, and its parameters keep large errors. Each stroke is
    interpolated to the commanded delays, so no sample is discarded and the channels keep their
    shape. It is part of the joint fit. `fits/transient_fit` holds `amplitude_um` (A),
    `cosine_um` (B), `frequency_hz` and `decay_s`, each with its `_error`.
    """

    name = "transient_fit"
    undoes = Stage.MIRROR
    removes = ("mirror_transient",)
    symmetries = ("direction",)
    fitted_last = True

    @classmethod
    def example(cls, folder: Path) -> dict[str, Any]:
        """Return a bright line, and a ringing that the samples resolve."""
        return {
            "mission": {"mode": "distortion", "scans": 4},
            "instrument": {"samples_per_stroke": 256, "passband": {"high_ghz": 1200.0}},
            "source": {"components": [{"type": "co"}, {"type": "dust"}]},
            "effects": [{"type": "mirror_transient", "frequency_hz": 4.0, "decay_s": 0.2}],
        }

    def fitted_parameters(self, setup: Setup) -> dict[str, Parameter]:
        """Return the ringing's amplitudes, frequency and decay time."""
        stroke_s, nyquist_hz = setup.mission.stroke_s, setup.sample_rate_hz / 2
        decays_s = (stroke_s / 400, stroke_s / 4)
        return {
            "amplitude_um": Parameter(30.0, units="µm"),
            "cosine_um": Parameter(30.0, units="µm"),
            "frequency_hz": Parameter(nyquist_hz, {}, "Hz", nyquist_hz / 8, (0, nyquist_hz)),
            "decay_s": Parameter(stroke_s / 10, {}, "s", stroke_s / 40, decays_s),
        }

    def first_guess(self, observation: Observation) -> dict[str, ArrayLike]:
        """Search frequencies and decay times, with the amplitudes fitted to first order."""
        setup, half = observation.setup, observation.power_w.shape[2] // 2
        pairs_w = observation.power_w.reshape(-1, 2, 2 * half)
        settled_w = pairs_w[:, ::-1, ::-1]
        # The first sample of a stroke remembers the stroke before.
        taps = _slope_taps(observation)
        slope_w = ndimage.correlate1d(settled_w, np.r_[-taps[::-1], 0, taps])[..., 1:half]
        left_w = (pairs_w - settled_w)[..., 1:half]
        left_w -= left_w.mean(axis=2, keepdims=True)
        # Pairs differ in noise. That of a second difference has six times its variance.
        noise_w = np.median(abs(np.diff(left_w, 2)), axis=2, keepdims=True) / 0.6745 / np.sqrt(6)
        # The white-light fringe would otherwise outweigh the rest, and it shows other errors.
        unsure = _LEAST_SHIFT**2 * ndimage.uniform_filter1d(slope_w**2, 9)
        weight = 1 / np.maximum(noise_w**2 + unsure, (1e-14 * abs(pairs_w).max()) ** 2 + 1e-300)
        data, lever = (np.sum(weight * slope_w * w, axis=(0, 1)) for w in (left_w, slope_w))
        time_s = (np.arange(1, half) + 0.5) / setup.sample_rate_hz
        best, guess = _DETECTED_CHI2, {}
        for decay_s in setup.mission.stroke_s * np.array(_DECAYS_IN_STROKES):
            grid_hz = np.arange(1, 6 * decay_s * setup.sample_rate_hz) / (12 * decay_s)
            if not grid_hz.size:
                continue
            wave = np.exp(np.outer(2j * np.pi * grid_hz - 1 / decay_s, time_s))
            basis = np.stack([wave.imag, wave.real], axis=1)
            projected = basis @ data
            inverse = np.linalg.inv(basis * lever @ basis.swapaxes(1, 2) + np.eye(2))
            shifts = np.einsum("fij,fj->fi", inverse, projected)
            if (chi2 := np.sum(shifts * projected, axis=1)).max() > best:
                best, (sine_um, cosine_um) = (
                    chi2.max(),
                    shifts[chi2.argmax()] * _step_um(observation),
                )
                guess = {"amplitude_um": sine_um, "cosine_um": cosine_um, "decay_s": decay_s}
                guess["frequency_hz"] = grid_hz[chi2.argmax()]
        return dict(guess)

    def correct_samples(self, observation: Observation, fit: Fit | None) -> None:
        """Interpolate the start of each stroke to the times when it passed the commanded delays."""
        if fit is None:
            return
        observation.fill_gaps()
        rate_hz, samples = observation.setup.sample_rate_hz, observation.power_w.shape[2]
        decay_s = float(fit.decay_s)
        size = complex(float(fit.cosine_um), -float(fit.amplitude_um)) / _step_um(observation)
        exponent = (2j * np.pi * float(fit.frequency_hz) - 1 / decay_s) / rate_hz
        wanted = np.arange(min(samples, int(_DECAYED * decay_s * rate_hz) + 1)) + 0.5
        # The mirror passed delay k at the time k + shift, where shift = −δz(k + shift).
        shift = np.zeros(wanted.size)
        for _ in range(10):
            shift = -(size * np.exp(exponent * np.maximum(wanted + shift, 0))).real
            shift = np.clip(shift, -_LARGEST_SHIFT, _LARGEST_SHIFT)
        decays = wanted / (decay_s * rate_hz)
        shift *= np.sin(np.pi / 2 * np.clip((_DECAYED - decays) / (_DECAYED - _FADING), 0, 1)) ** 2
        taps = _shift_taps(shift, samples)
        # The load changes with time and not with the delay, so its slope must not be shifted.
        slopes_w = _load_slopes(observation, max(samples // 4, 2))
        # Only the small change is summed, so single precision serves all but the derivatives.
        taps[len(taps) // 2] -= 1
        change = taps.astype(float if observation.averaged else np.float32)
        for power_w in observation.power_w:
            _resample(power_w, change, slopes_w, shift)


def _shift_taps(shift: Floats, samples: int) -> Floats:
    """Return the (tap, sample) weights that interpolate to each sample plus its shift.

    They are a tapered sinc. The first samples lack earlier neighbours, so they take the best
    linear prediction from those that exist: with the covariance K of fringes at the distances Δ,

        weights = identity + (K(Δ) + noise)⁻¹ [K(Δ − shift) − K(Δ)]
    """
    reach = min(_REACH + int(abs(shift).max()) + 1, samples - 1) // 2 * 2
    offsets = np.arange(-reach, reach + 1)
    apart = offsets[:, None] - shift
    inside = np.sqrt(np.maximum(1 - (apart / _REACH) ** 2, 0))
    taps = np.sinc(apart) * (special.i0(_KAISER_BETA * inside) - 1)
    head = min(reach, shift.size)
    exists = offsets >= -np.arange(head)[:, None]
    covariance = (
        _fringe_covariance(offsets[:, None] - offsets) * exists[:, None] * exists[..., None]
    )
    change = (_fringe_covariance(apart.T[:head]) - _fringe_covariance(offsets)) * exists
    predicted = np.linalg.solve(covariance + np.eye(offsets.size), change[..., None])[..., 0]
    taps[:, :head] = (predicted + (offsets == 0)).T
    return np.asarray(taps / taps.sum(axis=0))


def _fringe_covariance(apart: NDArray[Any]) -> Floats:
    """Return it in units of the noise, for a spectrum that falls in steps towards Nyquist."""
    steps = ((0.25, 1e6), (0.5, 1e5), (0.7, 1e3))
    return np.asarray(sum(power * np.sinc(band * apart) for band, power in steps))


def _load_slopes(observation: Observation, count: int) -> Floats:
    """Return the load's change per sample at the start of each stroke, if the fringes cancel."""
    power_w, detectors = observation.power_w, set(observation.detectors)
    if any(len(detectors & pair) == 1 for pair in ({"Lx", "Ry"}, {"Ly", "Rx"})):
        return np.zeros(power_w.shape[1])
    ramp = np.arange(count) - (count - 1) / 2
    return np.asarray((power_w[:, :, :count] @ (ramp / (ramp @ ramp))).mean(axis=0))


class JitterCorrection(Correction):
    """Removes the mirror's jitter, with the reading of its position (§2, §3.2.4).

        P → P − w · δz_read · ∂P/∂z,      w = 1 − noise² / variance of the reading

    The slope comes from the samples themselves, so it needs no fit. What is left is a jitter
    of about the reading's noise. What repeats in every stroke is left to `phase_fit` and
    `transient_fit`, since a sensor has an offset of its own. The run needs the effect
    `mirror_reading`.
    """

    name = "jitter_correction"
    undoes = Stage.MIRROR
    removes = ("mirror_jitter",)

    noise_nm: float = Field(20.0, ge=0, description="The sensor's known rms noise.")

    @classmethod
    def example(cls, folder: Path) -> dict[str, Any]:
        """Return jitter far above the reading's noise."""
        jitter = {"type": "mirror_jitter", "rms_nm": 500.0}
        return {"effects": [jitter, {"type": "mirror_reading"}]}

    def correct_samples(self, observation: Observation, fit: Fit | None) -> None:
        """Subtract the reading times the slope."""
        if (reading_m := observation.delay_reading_m) is None:
            raise ValueError("the mirror's position was not read; add the effect mirror_reading")
        observation.fill_gaps()
        pairs_m = reading_m.reshape(-1, 2, reading_m.shape[1])
        mean_m = pairs_m.mean(axis=0)
        variance = np.mean((pairs_m[:: max(1, len(pairs_m) // 64)] - mean_m) ** 2)
        weight = max(0.0, 1 - (1e-9 * self.noise_nm) ** 2 / max(variance, 1e-300))
        taps = _slope_taps(observation) * weight * 1e6 / _step_um(observation)
        repeated_m = _repeated(mean_m, variance / len(pairs_m))
        _subtract_slope(observation.power_w, reading_m, repeated_m, taps)
        # The mean jitter of the settled halves went into the line, and so stays in the samples.
        observation.zero_path_error_m = weight * np.sqrt(2 * variance / reading_m.size)


def _repeated(mean_m: Floats, variance: float) -> Floats:
    """Return the part of the mean reading, as (direction, sample), that is not jitter.

    That is a straight line in the delay, and whatever stands out from it, such as the ringing. The
    plain mean would also hold the mean of the jitter, which would then stay in the mean spectrum.
    """
    half = mean_m.shape[1] // 2
    # Each direction has settled in its second half, and together they cover all delays.
    settled_m = np.r_[mean_m[1, half:][::-1], mean_m[0, half:]]
    x = np.linspace(-1, 1, 2 * half)
    line_m = settled_m.mean() + settled_m @ x / (x @ x) * np.array([x, -x])
    power = ndimage.uniform_filter1d((mean_m - line_m) ** 2, _LOCAL_SAMPLES)
    repeats = power > _STANDS_OUT * variance
    # The ringing goes on below the noise, and must not be corrected twice.
    last = np.flatnonzero(repeats[:, :half].any(axis=0)).max(initial=0)
    repeats[:, : min(3 * last // 2, max(last, 7 * half // 8))] = True
    return np.where(repeats, mean_m, line_m)


def _slope_taps(observation: Observation) -> Floats:
    """Return the h for which Σ hₖ (xₙ₊ₖ − xₙ₋ₖ) is the best slope within the passband."""
    instrument = observation.setup.instrument
    rate_ghz = instrument.channel_ghz(observation.plan.mode) * instrument.samples_per_stroke
    omega = np.linspace(0, 2 * np.pi * min(instrument.passband.high_ghz / rate_ghz, 0.35), 64)
    waves = 2 * np.sin(np.outer(omega, np.arange(1, _SLOPE_TAPS + 1)))
    return np.asarray(np.linalg.lstsq(waves, omega)[0], float)


@kernel
def _pad(stroke_w: Floats, reach: int, out_w: Floats) -> None:
    """Copy a stroke's start, continued beyond both ends with the slope that it has there."""
    count = min(stroke_w.size, out_w.size - reach)
    for i in range(count):
        out_w[np.uint64(reach + i)] = stroke_w[i]
    for i in range(reach):
        out_w[reach - 1 - i] = 2 * stroke_w[0] - stroke_w[i + 1]
    for i in range(out_w.size - reach - count):
        out_w[reach + count + i] = 2 * stroke_w[count - 1] - stroke_w[count - 2 - i]


@kernel
def _resample(strokes_w: Floats, taps: NDArray[Any], slopes_w: Floats, shift: Floats) -> None:
    """Add sums with (tap, sample) weights to the start of each stroke, minus slope · shift."""
    count, length = taps.shape
    padded_w = np.empty(length + count - 1)
    fringes_w, change_w = np.empty(padded_w.size, taps.dtype), np.empty(length, taps.dtype)
    for stroke in range(len(strokes_w)):
        out_w, slope_w = strokes_w[stroke], slopes_w[stroke]
        _pad(out_w, count // 2, padded_w)
        level_w = out_w[0]  # the weights sum to zero
        for i in range(padded_w.size):
            fringes_w[i] = padded_w[i] - level_w
        for i in range(length):
            change_w[i] = taps[0, i] * fringes_w[i]
        for tap in range(1, count, 4):
            a, b, c, d, x = taps[tap], taps[tap + 1], taps[tap + 2], taps[tap + 3], fringes_w[tap:]
            for i in range(length):
                change_w[i] += a[i] * x[i] + b[i] * x[i + 1] + c[i] * x[i + 2] + d[i] * x[i + 3]
        for i in range(length):
            out_w[i] += change_w[i] - slope_w * shift[i]


@kernel
def _subtract_slope(power_w: Floats, reading_m: Floats, mean_m: Floats, taps: Floats) -> None:
    detectors, strokes, samples = power_w.shape
    x = np.empty(samples + 2 * _SLOPE_TAPS)
    for stroke in range(strokes):
        a, b, c, d = -taps if stroke % 2 else taps
        read_m, usual_m = reading_m[stroke], mean_m[stroke % 2]
        for detector in range(detectors):
            out_w = power_w[detector, stroke]
            _pad(out_w, _SLOPE_TAPS, x)
            for i in range(samples):
                near = a * (x[i + 5] - x[i + 3]) + b * (x[i + 6] - x[i + 2])
                far = c * (x[i + 7] - x[i + 1]) + d * (x[i + 8] - x[i])
                out_w[i] -= (read_m[i] - usual_m[i]) * (near + far)
