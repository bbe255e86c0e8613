"""Pickup, cosmic rays and 1/f noise (§3.1)."""

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.signal import welch

from pixiefw import drawing, observing
from pixiefw.api import REFERENCE_K
from pixiefw.drawing import BLUE, FREQUENCY, GREEN, ORANGE, RED
from pixiefw.studies.paper import missions
from pixiefw.studies.paper.claims.noise import (
    HITS,
    PINK,
    SIGMA_W,
    SINE_W,
    cleaning_noise,
    half_year_maps,
    power_spectrum,
)
from pixiefw.studies.paper.figures.signals import BAND, INTENSITY, draw_distortions
from pixiefw.studies.paper.missions import NOISE, TWO_YEARS_S, short, sky, whole
from pixiefw.text import number

_ONE = {"detectors": ["Lx"]}


def _binned_and_transformed(name: str, unit_w: float, title: str, label: str) -> Figure:
    """Draw I, Q and U by direct binning and in two channels, each row scaled to fill ±1."""
    binned, through = half_year_maps(name)
    ghz = missions.channels(mode="polarization").frequency_ghz
    rows = {"binned directly": binned} | {f"FTS, {ghz[k]:.0f} GHz": through[:, k] for k in (1, 7)}
    figure = drawing.new(11, 7, title)
    panels = figure.subplots(3, 3)
    for row, (how, maps) in zip(panels, rows.items(), strict=True):
        top = np.percentile(abs(maps), 99.5) / unit_w
        for axes, stokes, values in zip(row, "IQU", maps / unit_w, strict=True):
            scale = float(f"{1 / max(np.percentile(abs(values), 99.5), top / 100):.1g}")
            image = drawing.sky_map(axes, values * scale, Normalize(-1, 1), "RdBu_r")
            axes.set_title(f"{stokes}, {how}, × {number(scale)}", fontsize="medium")
    figure.colorbar(image, ax=panels, orientation="horizontal", shrink=0.4, aspect=40, label=label)
    return figure


def spin_sine_maps() -> Figure:
    """Draw half a year of a sine at twice the spin."""
    title = "A unit sine at twice the spin frequency: one detector, six months, ecliptic frame"
    return _binned_and_transformed("periodic", SINE_W, title, "Power or fringes, over the sine")


def noise_maps() -> Figure:
    """Draw half a year of 1/f noise."""
    title = "1/f noise with a knee at 0.1 Hz: one detector, six months, ecliptic frame"
    return _binned_and_transformed("one_over_f", 1e-15, title, "Power or fringes (fW)")


def cosmic_ray_interferogram() -> Figure:
    """Draw one stroke with sky, noise and hits."""
    source = sky({"type": "cib", "contrast": 0}, {"type": "distortion", "delta_t_k": 3e-5}, lmax=2)
    mission = {"calibrator_k": [REFERENCE_K], "calibrator_ports": ["B"]}
    config = short(mission, instrument=_ONE, source=source)
    sky_w, hit_w = (observing.samples_w(config | {"effects": e})[0, 2] for e in ([], [NOISE, HITS]))
    delay_mm = 1e3 * missions.channels().delay_m
    figure = drawing.new(9, 5.5, "One interferogram with sky, noise and cosmic rays")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(1, 2))
    for power_w, colour, label in ((hit_w, BLUE, "as recorded"), (sky_w, ORANGE, "sky alone")):
        for axes in (top, bottom):
            power_fw = (power_w - np.median(sky_w)) * 1e15
            axes.plot(delay_mm, power_fw, color=colour, lw=0.8, label=label)
    figure.supylabel("Power minus its median (fW)", size="medium")
    bottom.set(xlabel="Optical delay (mm)", ylim=(-20, 60))
    top.legend()
    return figure


def cosmic_ray_spectra() -> Figure:
    """Draw the noise of hits before and after cleaning."""
    noise = cleaning_noise()
    model = missions.cube(short(effects=[{"type": "cosmic_ray_residual_model"}]))
    curves = {
        "white noise and uncleaned hits": (noise["hits"], RED, "-"),
        "white noise": (noise["white"], "black", "-"),
        "white noise and cleaned hits": (noise["cleaned"], BLUE, ":"),
        "the paper's model of a 1% residual": (missions.noise_in(model, TWO_YEARS_S), GREEN, "-"),
    }
    figure = drawing.new(title="Cosmic rays in the sky's mean spectrum, scaled to two years")
    axes = figure.subplots()
    for label, (values, colour, style) in curves.items():
        axes.plot(model.frequency[BAND], values[BAND], style, color=colour, label=label)
    draw_distortions(axes)
    drawing.log_axes(axes)
    axes.set(xlabel=FREQUENCY, ylabel=f"{INTENSITY}; dashed is negative", ylim=(1e-2, 1e4))
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def noise_in_time() -> Figure:
    """Draw one scan of white and 1/f noise, and their spectra."""
    figure = drawing.new(11, 4, "White and 1/f noise over one scan")
    left, right = figure.subplots(1, 2)
    for effect, colour, label in ((NOISE, "black", "white"), (PINK, RED, "1/f, knee 0.1 Hz")):
        noise_w = observing.effects_w(whole(instrument=_ONE, effects=[effect]))[0]
        hours = (np.arange(len(noise_w)) + 0.5) * 4 / 3600
        left.plot(hours, noise_w.mean(axis=1) * 1e15, color=colour, lw=0.4, alpha=0.8)
        hz, power = welch(noise_w.ravel(), 256, nperseg=noise_w.size // 2)
        edges = np.unique(np.geomspace(1, hz.size - 1, 90).astype(int))
        hz, power = (np.add.reduceat(v, edges)[:-1] / np.diff(edges) for v in (hz, power))
        right.plot(hz, np.sqrt(power), color=colour, label=label)
    left.set(xlabel="Time (h)", ylabel="Mean power in each stroke (fW)")
    drawing.log_axes(right)
    for period_s, name in ((48, "spin"), (4, "stroke")):
        right.axvline(1 / period_s, color=drawing.GREY, ls=":", lw=1)
        right.text(1.1 / period_s, 0.95, name, transform=right.get_xaxis_transform(), va="top")
    right.set(xlabel="Frequency (Hz)", ylabel="Spectral density (W/√Hz)")
    right.legend(loc="lower left")
    return figure


def noise_power_spectra() -> Figure:
    """Draw C_ℓ of white and 1/f noise, binned directly and through the FTS."""
    figure = drawing.new(11, 4.4, "Angular power of the noise: one detector, six months")
    panels = figure.subplots(1, 2, sharey=True)
    ell = np.arange(2, 65)
    for name, colour, label in (("white_noise", "black", "white"), ("one_over_f", RED, "1/f")):
        binned, through = half_year_maps(name)
        for maps, style, how in ((binned, "--", "binned"), (through[:, 7], "-", "FTS, 269 GHz")):
            for axes, values in zip(panels, (maps[0], maps[1:]), strict=True):
                power = power_spectrum(values / SIGMA_W, ell[-1])[ell]
                axes.plot(ell, power, style, color=colour, lw=1.2, label=f"{label}, {how}")
    for axes, title in zip(panels, ("TT", "BB"), strict=True):
        axes.set(title=title, xlabel="Multipole ℓ", yscale="log")
        drawing.log_x(axes)
    panels[0].set_ylabel(r"$C_\ell$ (variance of one sample × sr)")
    figure.legend(handles=panels[0].lines, loc="outside lower center", ncols=4, frameon=False)
    return figure
