"""The spectra of aligned strokes, their errors, and the test of forward against reverse."""

import math

import numpy as np
import xarray as xr
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.optimize import minimize_scalar
from scipy.special import fdtrc

from pixiefw.core.base.arrays import Bools, Complexes, Floats
from pixiefw.exchange.reducing.band import detected, main_band
from pixiefw.exchange.reducing.strokes import wings
from pixiefw.exchange.reducing.window import NOISE_CHANNELS, Window
from pixiefw.exchange.reducing.zero_path import Alignment


def analyse(found: Alignment, apodization: str, speed_m_s: float | None) -> xr.Dataset:
    """Return the dataset of `reduce`."""
    window, phase = found.window, found.phase
    k, ghz, weights = window.k, window.frequency_ghz, window.weights(apodization)
    fitted = phase if phase and phase.kind != "none" else None
    turn = np.exp(1j * fitted(window.fine_k)) if fitted else 1.0
    waves = np.array([own.mean(axis=0) for own in window.waves]) * turn
    means = window.transform(waves, weights)
    sample_noise = window.sample_noise()
    # Mirrored strokes have all their noise in the real part.
    noise = window.noise(sample_noise, weights) * (1 if phase else math.sqrt(2))
    # The imaginary part of a one-sided scan comes from the part that has both sides.
    core = window.core()
    even = np.pad(core.weights(apodization), (window.count - core.count) // 2)
    paired, paired_noise = window.transform(waves, even), window.noise(sample_noise, even)
    amplitude = abs(means.real if window.short_m else means).mean(axis=0)
    means = means.real + 1j * paired.imag
    mean = means.mean(axis=0)

    strong = detected(amplitude, noise)
    peak, low, high = main_band(amplitude, strong)
    error = np.hypot(noise, _further_error(found, means, paired, paired_noise, waves, weights))
    blank = 1.0 if fitted or not phase else np.nan
    spectra = {
        "spectrum": mean.real * blank,
        "spectrum_imag": mean.imag * (1.0 if fitted else np.nan),
        "amplitude": amplitude,
        "noise": noise,
        "detected": strong,
    }
    scalars = {
        "zero_path_m": found.zero_path_m,
        "zero_path_m_error": found.error_m,
        "half_width_m": window.half_m,
        "peak_ghz": _peak_ghz(window, window.weighted(waves, weights), peak),
        "band_low_ghz": ghz[low],
        "band_high_ghz": ghz[high],
    }
    reason = "the table has strokes of one direction only"
    if found.lost_direction:
        reason = "the strokes of one direction do not cover the window"
    status = {"status": "unsupported", "reason": reason if phase else "the scan has one side only"}
    if found.lag_error_m is not None:
        lagging = np.exp(np.outer([-1j, 1j], k * window.lag_m))
        null, paired_null = (
            (own[0] * lagging[0] - own[1] * lagging[1]) / 2 for own in (means, paired)
        )
        half_rad = k * window.lag_m + np.angle(paired[1] * paired[0].conj()) / 2
        spectra |= {"null": null.real, "null_imag": null.imag}
        spectra["half_phase_difference_rad"] = np.where(strong, half_rad, np.nan)
        scalars |= {"lag_m": window.lag_m, "lag_m_error": found.lag_error_m}
        tested = strong & (ghz > ghz[low] / 2)  # far below the band, drifts pass for signal
        scalars |= _null_test(window, even, paired_null / paired_noise, tested)
        if speed_m_s:
            scalars["lag_s"] = window.lag_m / speed_m_s
            scalars["lag_s_error"] = found.lag_error_m / speed_m_s
        status = {"status": "tested", "reason": ""}
    spectra["spectrum_error"] = error * blank
    spectra["phase_rad"] = k * fitted.shift_m - fitted(k) if fitted else np.full(k.size, np.nan)
    scalars["dispersion_m"] = fitted.spread_m if fitted else np.nan
    return xr.Dataset(
        {name: ("frequency", values) for name, values in spectra.items()} | scalars,
        {"frequency": ("frequency", ghz, {"units": "GHz"})},
        status | {"phase": phase.kind if phase else "given"},
    )


def _further_error(
    found: Alignment,
    means: Complexes,
    paired: Complexes,
    paired_noise: Floats,
    waves: Complexes,
    weights: Floats,
) -> Floats:
    """Return the error of the spectrum beyond the steady noise."""
    window, phase = found.window, found.phase
    amplitude, smooth = abs(means).mean(axis=0), abs(paired).mean(axis=0)
    # A fault in the samples adds as much to the spectrum as to the two things that should be zero:
    # the imaginary part, and the difference between the directions.
    stray = paired.mean(axis=0).imag ** 2 + (paired[0] - paired[-1]).real ** 2 / 4
    # A line's window may be far off its zero path, which changes the height by more than that.
    factor = 4 if found.error_m >= window.half_m else 1
    errors = [
        factor * np.sqrt(np.maximum(uniform_filter1d(stray, 9) - 6 * paired_noise**2, 0)),
        # The samples near the zero path put all their error in the real part.
        math.sqrt(2) * window.noise(window.excess_noise(weights), weights),
        np.max(amplitude * window.strokes[0].resampling_error(window.k, window.centre_m)) / 2,
        # Strokes that disagree in phase have a lower mean.
        (smooth - abs(paired.mean(axis=0))) * (smooth > 5 * paired_noise),
        amplitude * np.minimum((window.k * found.scatter_m) ** 2 / 2, 1),
    ]
    if not window.short_m:
        # In a short scan, the polynomial that was taken for a drift may be a part of the signal.
        errors.append(window.drift(weights))
    if phase and phase.kind != "none":
        # The correction of a bent phase needs samples from beyond the end of the scan.
        shape = amplitude.max() * (0.1 + smooth / smooth.max()) / (2 if window.short_m else 5)
        errors.append(found.cut_off * min(phase.bend_rad, 1) * shape)
    if phase and window.short_m:
        # With one side only, an error in the phase counts in the first order, and in the second.
        modes = phase.modes @ phase.basis(window.fine_k)
        changes = window.transform(1j * modes * waves.mean(axis=0), weights).real
        # The changes oscillate, and the error is not smaller where one happens to cross zero.
        errors.append(maximum_filter1d(np.linalg.norm(changes, axis=0), 5))
        errors.append(phase.error_rad**2 * amplitude)
    return np.asarray(np.sqrt(sum(error**2 for error in errors)))


def _peak_ghz(window: Window, rows: Floats, peak: int) -> float:
    """Return the frequency, between the channels, at which the amplitude is highest."""

    def depth(channel: float) -> float:
        sums = rows @ np.exp(1j * channel * window.k[1] * window.delay_m)
        return -float(abs(sums.real if window.short_m else sums).sum())

    found = minimize_scalar(depth, bounds=(peak - 1, peak + 1), options={"xatol": 1e-4})
    return float(found.x * window.frequency_ghz[1])


def _null_test(
    window: Window, weights: Floats, pulls: Complexes, tested: Bools
) -> dict[str, float]:
    """Return the mean square of a null over its noise, and the chance of one as large.

    The window correlates channels and the noise is itself measured, so this is an F test,
    with each side's effective degrees of freedom. A median has 48% of a mean's.
    """
    outer = window.weights() * wings(window.delay_m / window.half_m)
    null, noise = (w.sum() ** 2 / (w @ w) / w.size for w in (weights**2, outer**2))
    dof = 2 * max(tested.sum() * null, 1)
    noise_dof = 2 * 0.48 * (tested.sum() + NOISE_CHANNELS) * noise * len(window.strokes)
    ratio = float(np.mean(abs(pulls[tested]) ** 2) / 2)
    return {"statistic": ratio * dof, "dof": dof, "p_value": fdtrc(dof, noise_dof, ratio)}
