"""A measured interferogram, through the mission's transform.

With zero path z₀, and a lag L of the signal behind the delay, the strokes' spectra are

    forward = S exp(−ik(z₀ + L)),   reverse = S exp(−ik(z₀ − L)),   k = 2πν/c.

So their product gives z₀, and their ratio L.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.ndimage import median_filter
from scipy.optimize import minimize_scalar
from scipy.special import fdtrc

from pixiefw.core.base.arrays import Bools, Complexes, Floats
from pixiefw.core.base.errors import ConfigError, suggest
from pixiefw.core.base.spectrum import LIGHT_M_S
from pixiefw.core.design.fringes import RAD_PER_GHZ_M
from pixiefw.core.design.instrument import Instrument, Passband
from pixiefw.core.design.response import Channels
from pixiefw.core.design.setup import Setup
from pixiefw.exchange.strokes import FEWEST_SAMPLES, Stroke, split_strokes, white_light_m
from pixiefw.readers.table import read_table

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9}
METRES |= {"ps": LIGHT_M_S * 1e-12, "fs": LIGHT_M_S * 1e-15}
_WINDOWS = ("quartic", "hann", "none")
_FIT_SAMPLES = 1024
_NOISE_CHANNELS = 65
_DETECTED = 5.0


def reduce(
    table: str | Path,
    *,
    delay: str | Sequence[str],
    signal: str | Sequence[str],
    delay_unit: str,
    path_factor: float = 1.0,
    zero_path: float | None = None,
    half_width: float | None = None,
    speed: float | None = None,
    apodization: str = "quartic",
    columns: Sequence[str] | None = None,
) -> xr.Dataset:
    """Return the spectrum of an interferogram table, its zero path and its forward/reverse test.

    `delay` and `signal` name one pair of columns, or several; each may hold many strokes.
    `path_factor` is the optical delay for each unit of the delay column: 2 for the travel of
    a Michelson's mirror. `zero_path` is where to start the fit, `half_width` is the window's
    reach to each side of it, and `speed` is per second; all three are as the column counts.
    `columns` names all the columns of a table that has no header.
    """
    unit = _unit(delay_unit)
    if unit not in METRES:
        raise ConfigError(f"the delay unit {delay_unit!r} is unknown. {suggest(unit, METRES)}")
    if apodization not in _WINDOWS:
        raise ConfigError(f"there is no window {apodization!r}. {suggest(apodization, _WINDOWS)}")
    for name, value in {
        "path_factor": path_factor,
        "half_width": half_width,
        "speed": speed,
    }.items():
        if value is not None and not 0 < value < np.inf:
            raise ConfigError(f"{name} must be above 0, not {value}")
    metres = METRES[unit] * path_factor
    pairs = [[names] if isinstance(names, str) else list(names) for names in (delay, signal)]
    strokes, missing = _read(Path(table), pairs[0], pairs[1], unit, metres, columns)
    try:
        fringe_m = white_light_m(strokes)
        centre_m = (fringe_m or 0.0) if zero_path is None else zero_path * metres
        half_m = half_width and half_width * metres
        centre_m += _fit(_choose_window(strokes, centre_m, half_m, apodization), fringe_m is None)[
            0
        ][0]
        window = _choose_window(strokes, centre_m, half_m, apodization)
        result = _analyse(window, fringe_m is None, speed and speed * metres)
    except ValueError as error:
        raise ConfigError(f"{table}: {error}") from None
    return result.assign_attrs(
        table=str(table),
        apodization=apodization,
        forward_strokes=sum(stroke.forward for stroke in window.strokes),
        reverse_strokes=sum(not stroke.forward for stroke in window.strokes),
        dropped_strokes=len(strokes) - len(window.strokes),
        missing_samples=missing,
    )


def _unit(text: str) -> str:
    return re.sub("^(µ|μ|mu)|^micro(?=m$)", "u", re.sub("^microns?$", "um", text.strip().lower()))


def _read(
    path: Path,
    delays: list[str],
    signals: list[str],
    unit: str,
    metres: float,
    columns: Sequence[str] | None,
) -> tuple[list[Stroke], int]:
    """Return the strokes, and the number of rows that lack a value."""
    if len(delays) != len(signals) or not delays:
        raise ConfigError("name one signal column for each delay column")
    table = read_table(path, columns)
    strokes, missing = [], 0
    for pair in zip(delays, signals, strict=True):
        delay, signal = (table.find(name) for name in pair)
        if (stated := _unit(table.units.get(delay, unit))) != unit:
            raise ConfigError(f"{path}: the unit {unit!r} contradicts the header's {stated!r}")
        values = np.array([table.column(name, gaps=True) for name in (delay, signal)])
        good = np.isfinite(values).all(axis=0)
        # A pair of columns may be shorter than the table.
        missing += int(np.count_nonzero(~np.trim_zeros(good)))
        found = split_strokes(values[0, good] * metres, values[1, good]) if good.any() else []
        if not found:
            raise ConfigError(
                f"{path}: column {pair[0]!r} has no stroke of {FEWEST_SAMPLES} samples or more; "
                "is it the delay?"
            )
        strokes += found
    return strokes, missing


@dataclass(frozen=True, eq=False)
class _Window:
    """The strokes within a range of delay."""

    strokes: list[Stroke]
    centre_m: float
    step_m: float
    count: int
    apodization: str

    @property
    def channels(self) -> Channels:
        """An instrument with a flat passband. It is not validated, as PIXIE's limits would be."""
        width_ghz = LIGHT_M_S / 1e9 / (self.count * self.step_m)
        flat = {"high_ghz": width_ghz * self.count / 2, "rolloff_index": 0.0}
        changes = {
            "samples_per_stroke": self.count,
            "distortion_channel_ghz": width_ghz,
            "apodization": self.apodization,
            "passband": Passband().model_copy(update=flat),
        }
        return Channels(Setup(instrument=Instrument().model_copy(update=changes)), "distortion")

    def spectra(self, taper: Floats | float = 1.0) -> list[Complexes]:
        """Return the spectra of the forward strokes and of the reverse, as (stroke, channel)."""
        channels = self.channels
        found: dict[bool, list[Complexes]] = {True: [], False: []}
        for stroke in self.strokes:
            samples, offset_m = stroke.on_grid(self.centre_m, self.step_m, self.count)
            tapered = (samples - samples.mean()) * taper
            found[stroke.forward].append(replace(channels, zero_path_m=offset_m).transform(tapered))
        return [np.array(own) for own in found.values() if own]

    def noise(self) -> Floats:
        """Return the rms in the real or imaginary part of the mean of the two directions.

        It is read from the wings, where a continuum has no fringes; a running median
        leaves out the lines.
        """
        weight, taper = self.weights()
        wings = self.spectra(taper)
        variance = 0.0
        for power in (abs(own) ** 2 for own in wings):
            level = median_filter(power, (1, _NOISE_CHANNELS), mode="mirror") / math.log(4)
            variance += level.mean(axis=0) / len(power) / len(wings) ** 2
        noise = np.sqrt(variance) * np.linalg.norm(weight) / np.linalg.norm(weight * taper)
        return np.asarray(np.maximum(noise, 1e-6 * noise.max() + 1e-300))

    def weights(self) -> tuple[Floats, Floats]:
        """Return the window, and a taper that keeps only its wings."""
        setup = self.channels.setup
        x = setup.stroke_position
        return setup.instrument.window(x), np.sin(np.pi / 2 * np.clip(4 * abs(x) - 1, 0, 1)) ** 2

    def peak_ghz(self, near_ghz: float) -> float:
        """Return the frequency, between the channels, at which the amplitude is highest."""
        channels, weight = self.channels, self.weights()[0]
        rows = np.array(
            [s.on_grid(self.centre_m, self.step_m, self.count)[0] for s in self.strokes]
        )
        rows = (rows - np.average(rows, axis=1, weights=weight)[:, None]) * weight
        found = minimize_scalar(
            lambda ghz: -abs(rows @ np.exp(1j * RAD_PER_GHZ_M * ghz * channels.delay_m)).sum(),
            bounds=(near_ghz - channels.width_ghz, near_ghz + channels.width_ghz),
        )
        return float(found.x)


def _choose_window(
    strokes: list[Stroke], centre_m: float, half_m: float | None, apodization: str
) -> _Window:
    step_m = float(np.median([stroke.step_m for stroke in strokes]))
    reach_m = np.array([min(centre_m - s.delay_m[0], s.delay_m[-1] - centre_m) for s in strokes])
    if not reach_m.max() >= FEWEST_SAMPLES / 2 * step_m:
        raise ValueError(
            f"no stroke reaches to both sides of the zero path, {centre_m * 1e3:g} mm; "
            "say where that is with zero_path"
        )
    half_m = half_m or float(reach_m[reach_m > 0.8 * reach_m.max()].min()) - step_m / 2
    count = 2 * round(half_m / step_m)
    used = [stroke for stroke in strokes if stroke.covers(centre_m - half_m, centre_m + half_m)]
    if not used or count < FEWEST_SAMPLES:
        raise ValueError(
            f"no stroke has {FEWEST_SAMPLES} samples, and no long gap, within {half_m * 1e3:g} mm "
            f"of the zero path; they reach {reach_m.max() * 1e3:g} mm, so change half_width"
        )
    return _Window(used, centre_m, step_m, count, apodization)


def _fit(window: _Window, is_line: bool) -> list[tuple[float, float]]:
    """Return the zero path, and the lag if there are both directions, each with its error."""
    power = sum(abs(own.mean(axis=0)) ** 2 for own in window.spectra())
    strong = _detected(np.sqrt(power), window.noise())
    top = np.searchsorted(np.cumsum(power * strong), 0.99 * np.sum(power * strong))
    # The fit's cost grows as the cube of its samples. It gets the middle of the stroke, and
    # only the channels below twice the signal's highest.
    stride = max(1, min(window.count // _FIT_SAMPLES, window.count // (4 * int(top))))
    middle = replace(window, count=min(window.count, stride * _FIT_SAMPLES))
    channels = replace(middle, count=middle.count // stride, step_m=stride * window.step_m).channels
    kept = slice(channels.frequency_ghz.size)
    first, *second = (own.mean(axis=0)[kept] for own in middle.spectra())
    products = [first * second[0], first * second[0].conj()] if second else [first**2]
    noise = middle.noise()[kept]
    return [_fit_shift(channels, np.sqrt(product), noise, is_line) for product in products]


def _detected(amplitude: Floats, noise: Floats) -> Bools:
    strong = amplitude > _DETECTED * noise
    strong[:3] = False  # these hold drifts
    if not strong.any():
        raise ValueError("no channel stands above the noise; is that the signal's column?")
    return strong


def _fit_shift(
    channels: Channels, spectrum: Complexes, noise: Floats, is_line: bool
) -> tuple[float, float]:
    """Return z, and its error, for a spectrum that is real but for exp(−ikz)."""
    k = RAD_PER_GHZ_M * channels.frequency_ghz
    scaled = _detected(np.abs(spectrum), noise) * spectrum / noise
    peak = abs(scaled).argmax()
    # A line fixes z only to half a wavelength, so the solution nearest zero is taken.
    start_m = -np.angle(scaled[peak] ** 2) / 2 / k[peak] if is_line else 0.0
    trials_m = start_m + np.pi / k[peak] * np.linspace(-1, 1, 201) * (0.4 if is_line else 6)
    shift_m = trials_m[(np.exp(2j * np.outer(trials_m, k)) @ scaled**2).real.argmax()]
    information = np.sum(abs(k * scaled) ** 2)
    for _ in range(5):
        turned = scaled * np.exp(1j * k * shift_m)
        shift_m -= np.sum(k * turned.real * turned.imag) / information
    window = channels.setup.instrument.window(channels.setup.stroke_position)
    return float(shift_m), float((information * np.mean(window**2)) ** -0.5)


def _analyse(window: _Window, is_line: bool, speed_m_s: float | None) -> xr.Dataset:
    (shift_m, shift_error_m), *lags = _fit(window, is_line)
    ghz, noise = window.channels.frequency_ghz, window.noise()
    k = RAD_PER_GHZ_M * ghz
    means = np.array([own.mean(axis=0) for own in window.spectra()]) * np.exp(1j * k * shift_m)
    amplitude = abs(means).mean(axis=0)
    strong = _detected(amplitude, noise)
    peak = int(np.argmax(amplitude * strong))
    low, high = _band(amplitude, peak)
    scalars = {
        "zero_path_m": window.centre_m + shift_m,
        "zero_path_m_error": shift_error_m,
        "half_width_m": window.count * window.step_m / 2,
        "peak_ghz": window.peak_ghz(ghz[peak]),
        "band_low_ghz": ghz[low],
        "band_high_ghz": ghz[high],
    }
    spectra = {"amplitude": amplitude, "noise": noise, "detected": strong}
    status = {"status": "unsupported", "reason": "the table has strokes of one direction only"}
    if lags:
        ((lag_m, lag_error_m),) = lags
        null = (means[0] - means[1]) / 2
        scalars |= {"lag_m": lag_m, "lag_m_error": lag_error_m}
        tested = strong & (ghz > ghz[low] / 2)  # far below the band, drifts pass for signal
        scalars |= _null_test(window, null[tested] / noise[tested])
        if speed_m_s:
            scalars |= {"lag_s": lag_m / speed_m_s, "lag_s_error": lag_error_m / speed_m_s}
        means = means * np.exp(np.outer([1j, -1j], k * lag_m))
        half_rad = k * lag_m + np.angle(means[1] * means[0].conj()) / 2
        spectra |= {"null": null.real, "null_imag": null.imag}
        spectra["half_phase_difference_rad"] = np.where(strong, half_rad, np.nan)
        status = {"status": "tested", "reason": ""}
    mean = means.mean(axis=0)
    spectra = {"spectrum": mean.real, "spectrum_imag": mean.imag} | spectra
    return xr.Dataset(
        {name: ("frequency", values) for name, values in spectra.items()} | scalars,
        {"frequency": ("frequency", ghz, {"units": "GHz"})},
        status,
    )


def _band(amplitude: Floats, peak: int) -> tuple[int, int]:
    """Return the ends of the run of channels over a fifth of the peak, across narrow dips."""
    above = np.flatnonzero(amplitude >= amplitude[peak] / 5)
    runs = np.split(above, 1 + np.flatnonzero(np.diff(above) > 1 + above[:-1] / 5))
    return next((run[0], run[-1]) for run in runs if peak in run)


def _null_test(window: _Window, pulls: Complexes) -> dict[str, float]:
    """Return the mean square of a null over its noise, and the chance of one as large.

    The window correlates channels and the noise is itself measured, so this is an F test,
    with each side's effective degrees of freedom. A median has 48% of a mean's.
    """
    weight, taper = window.weights()
    null, wings = (w.sum() ** 2 / (w @ w) / w.size for w in (weight**2, (weight * taper) ** 2))
    dof = 2 * max(pulls.size * null, 1)
    noise_dof = 2 * 0.48 * (pulls.size + _NOISE_CHANNELS) * wings * len(window.strokes)
    ratio = float(np.mean(abs(pulls) ** 2) / 2)
    return {"statistic": ratio * dof, "dof": dof, "p_value": fdtrc(dof, noise_dof, ratio)}
