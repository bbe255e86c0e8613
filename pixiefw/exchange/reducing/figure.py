"""A picture of a reduced interferogram: its fringes, its phase and its spectrum."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pixiefw import drawing
from pixiefw.core.base.errors import ConfigError
from pixiefw.exchange.reducing.strokes import Stroke

_COLOURS = {True: drawing.BLUE, False: drawing.RED}
_MOST_STROKES = 8


def draw(result: xr.Dataset, strokes: list[Stroke], path: Path) -> None:
    """Write the picture, in the format that the file's name asks for."""
    figure = drawing.new(11, 7.5, drawing.plain(Path(result.table).name))
    (whole, middle), (phase, spectrum) = figure.subplots(2, 2)
    shown = strokes[:_MOST_STROKES]
    half_mm = 1e3 * float(result.half_width_m)
    width_ghz = float(result.band_high_ghz - result.band_low_ghz + result.frequency[1])
    near_mm = 1500 / max(width_ghz, float(result.peak_ghz) / 3) + 4e3 * np.nan_to_num(
        result.dispersion_m
    )
    _interferogram(whole, result, shown, np.inf)
    _interferogram(middle, result, shown, min(near_mm, half_mm))
    whole.axvspan(
        *(1e3 * float(result.zero_path_m) + np.array([-1, 1]) * half_mm), color="0.94", zorder=0
    )
    count = f", {len(shown)} of {len(strokes)} strokes" if len(shown) < len(strokes) else ""
    whole.set_title(f"Interferogram (the window is shaded{count})")
    middle.set_title("Near the zero path")
    whole.legend(loc="upper right", fontsize="small")

    # A harmonic, or a second band, may lie well above the main one.
    seen = result.detected & (result.amplitude > result.amplitude[3:].max() / 100)
    top_ghz = max(1.4 * result.band_high_ghz, 1.1 * result.frequency.where(seen).max())
    band = result.sel(frequency=slice(0, float(top_ghz + 8 * result.frequency[1])))
    _phase(phase, band)
    _spectrum(spectrum, band)
    for axes in (phase, spectrum):
        axes.set(xlabel=drawing.FREQUENCY, xlim=(0, band.frequency[-1]))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        drawing.write(figure, path, path.suffix[1:].lower())
    except OSError as error:
        raise ConfigError(f"cannot write {path}: {error.strerror}") from None


def _interferogram(axes: Axes, result: xr.Dataset, strokes: list[Stroke], reach_mm: float) -> None:
    zero_mm, labels = 1e3 * float(result.zero_path_m), {True: "forward", False: "reverse"}
    for stroke in strokes:
        near = abs(1e3 * stroke.delay_m - zero_mm) <= reach_mm
        style: dict[str, Any] = {
            "color": _COLOURS[stroke.forward],
            "label": labels.pop(stroke.forward, None),
        }
        axes.plot(1e3 * stroke.delay_m[near], stroke.signal[near], lw=0.7, **style)
    axes.axvline(zero_mm, color=drawing.GREY, ls="--", lw=0.8, label="zero path")
    glitches_m = [at for s in strokes for at in s.glitches_m if abs(1e3 * at - zero_mm) <= reach_mm]
    if glitches_m:
        place: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "label": "glitch removed"}
        axes.plot(1e3 * np.array(glitches_m), [0.04] * len(glitches_m), "k^", **place)
    axes.set(xlabel="Optical delay (mm)", ylabel="Signal")


def _phase(axes: Axes, band: xr.Dataset) -> None:
    axes.set(ylabel="Phase (rad)", title=f"Phase about the zero path: {band.phase}")
    if band.phase_rad.isnull().all():
        axes.text(0.5, 0.5, "No phase was fitted", ha="center", transform=axes.transAxes)
        return
    seen = band.isel(frequency=band.detected.values)
    measured = seen.phase_rad + np.arctan(seen.spectrum_imag / seen.spectrum)
    style: dict[str, Any] = {
        "fmt": ".",
        "ms": 3,
        "lw": 0.5,
        "color": drawing.BLUE,
        "label": "measured",
    }
    axes.errorbar(seen.frequency, measured, seen.noise / seen.amplitude, **style)
    axes.plot(seen.frequency, seen.phase_rad, color=drawing.ORANGE, zorder=3, label="removed")
    axes.legend(fontsize="small")


def _spectrum(axes: Axes, band: xr.Dataset) -> None:
    axes.plot(
        band.frequency, band.amplitude, color=drawing.GREY, lw=2.5, alpha=0.5, label="amplitude"
    )
    if band.spectrum.notnull().any():
        edges = band.spectrum - band.spectrum_error, band.spectrum + band.spectrum_error
        axes.fill_between(band.frequency, *edges, color=drawing.SKY, alpha=0.5, lw=0)
        axes.plot(band.frequency, band.spectrum, color=drawing.BLUE, lw=1, label="spectrum ± error")
    if band.spectrum_imag.notnull().any():
        axes.plot(
            band.frequency, band.spectrum_imag, color=drawing.RED, lw=0.8, label="imaginary part"
        )
    axes.set(ylabel="Signal per GHz", title="Spectrum")
    axes.legend(fontsize="small")
