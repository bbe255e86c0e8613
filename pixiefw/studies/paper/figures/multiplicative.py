"""Calibration, gain, jitter and the detectors' lag (§3.2, §4.2)."""

import numpy as np
from matplotlib.figure import Figure

from pixiefw import drawing, observing
from pixiefw.api import Floats
from pixiefw.drawing import BLUE, FREQUENCY, GREEN, GREY, ORANGE, RED
from pixiefw.studies.paper import missions
from pixiefw.studies.paper.claims.calibration import drift, excursion
from pixiefw.studies.paper.claims.mirror import JITTER_M, typical_stroke
from pixiefw.studies.paper.claims.noise import SIGMA_W
from pixiefw.studies.paper.figures.signals import BAND, INTENSITY, distortion, draw_distortions
from pixiefw.studies.paper.missions import NOISE, PIXEL_S, Table, narrow, short, sky, whole

_DELAY = "Optical delay (mm)"


def calibration_signal() -> Figure:
    """Draw 5 mK on the calibrator against the noise and the thermometry."""
    _, signal, noise = excursion()
    ghz = missions.channels().frequency_ghz[1:60]
    figure = drawing.new(7, 4.8, "The calibration signal")
    axes = figure.subplots()
    axes.plot(ghz, signal[1:60], color=BLUE, label="5 mK on the calibrator")
    axes.plot(
        ghz, distortion("delta_t_k", 1e-6)[1:60], "--", color=RED, label="1 µK of thermometry"
    )
    axes.plot(ghz, noise[1:60], color="black", label="noise of one detector in one scan")
    drawing.log_axes(axes, 7)
    axes.set(xlabel=FREQUENCY, ylabel=INTENSITY)
    axes.legend(loc="lower left")
    return figure


def gain_drift() -> Figure:
    """Draw a 1/f gain, and the error that it leaves after ten hours."""
    config = whole(
        mission={"mode": "polarization"},
        instrument=narrow(32, detectors=["Lx"]),
        effects=[{"type": "gain_drift"}],
    )
    gain = (
        observing.effects_w(config, 0, 1) / observing.samples_w(config | {"effects": []})[0, 0, 0]
    )[0]
    figure = drawing.new(13, 4.4, "Gain with an rms of 1e-5 and a knee at 1 mHz, over ten hours")
    left, middle, right = figure.subplots(1, 3)
    left.plot(np.arange(len(gain)) * 4 / 3600, gain[:, 16] * 1e6, color=BLUE, lw=0.3)
    left.set(xlabel="Time (h)", ylabel="δG/G (parts per million)")
    ghz = missions.channels().frequency_ghz[1:55]
    signal, _, *errors = drift()
    labels = ("this gain, once its mean is calibrated", "the same rms, white up to the sample rate")
    for error, colour, label in zip(errors, (BLUE, RED), labels, strict=True):
        middle.plot(ghz, abs(error[1:] / signal[1:]), color=colour)
        right.plot(ghz, error[1:], color=colour, label=label)
    draw_distortions(right)
    for axes, label in ((middle, "Error over the sky minus 2.725 K"), (right, INTENSITY)):
        drawing.log_axes(axes, 8)
        axes.set(xlabel=FREQUENCY, ylabel=label)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def spin_gain() -> Figure:
    """Draw the stripes that gain at harmonics of the spin leaves in one detector."""
    figure = drawing.new(title="Spin-locked gain of 1e-4 in one detector, stowed")
    axes = figure.subplots()
    mission = {"mode": "polarization", "scans": 1, "spins_per_scan": 384}
    config = whole(mission=mission, instrument={"detectors": ["Lx"]}, map={"nside": 32})
    for m, colour in zip((1, 2, 3, 4), drawing.PALETTE, strict=False):
        # Only m = 0 and m = 2 reach the cubes; the others are read from their own moment.
        effect = {"type": "spin_gain", "harmonic": m}
        moments = {"type": "spin_moments", "moments": [m], "nside": 16}
        results = missions.run(config | {"effects": [effect], "transforms": [moments]})
        own = results["spin_moments/polarization"].to_dataset()["real"].sel(signs="I", moment=m)
        size = (own**2).sum("phase", skipna=False).mean("pixel")[1:100] ** 0.5 / 2
        style = "--" if m == 2 else "-"
        label = "m = 2: false Q and U" if m == 2 else f"m = {m}: not in I, Q or U"
        axes.plot(size.frequency, size, style, color=colour, label=label)
    noisy = missions.cube(config | {"effects": [NOISE], "map": {"nside": 1}})
    noise = missions.noise_in(noisy, PIXEL_S, "Q")[1:100]
    axes.plot(size.frequency, noise, color="black", label="its noise in a pixel, after two years")
    drawing.log_axes(axes, 9)
    axes.set(xlabel=FREQUENCY, ylabel="Amplitude of the stripes, as Q (Jy/sr)")
    axes.legend()
    return figure


def jitter() -> Figure:
    """Draw 80 nm of jitter, and its noise and coherent loss in one interferogram."""
    stroke, response = typical_stroke(), missions.channels()
    figure = drawing.new(11, 4.6, "Jitter of the mirror")
    left, right = figure.subplots(1, 2)
    travel_nm = np.random.default_rng(1).normal(0, JITTER_M * 1e9 / 4, 1024)
    left.plot(np.arange(1024) / 256, travel_nm, color=RED, lw=0.5)
    left.set(xlabel="Time (s)", ylabel="Error of position δL (nm)")
    left.set_title("A Gaussian draw; the paper shows a measurement", fontsize="medium")
    noise = SIGMA_W * np.linalg.norm(missions.spectra_of(np.eye(1024), response).real, axis=0)
    for values, style, colour, label in (
        (
            missions.spectra_of(stroke.plain_w, response).real,
            "-",
            GREY,
            "sky minus calibrator",
        ),
        (noise, "-", "black", "white noise"),
        (missions.spectra_of(stroke.odd_w, response).real, "-.", BLUE, "noise from jitter"),
        (
            missions.spectra_of(stroke.even_w, response).real,
            "--",
            RED,
            "coherent loss, from 400 strokes",
        ),
    ):
        right.plot(response.frequency_ghz[BAND], abs(values[BAND]), style, c=colour, label=label)
    drawing.log_axes(right, 10)
    right.set(xlabel=FREQUENCY, ylabel="|Intensity| (Jy/sr)")
    right.set_title("One interferogram of one detector", fontsize="medium")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def _two_strokes_fw(*effects: Table) -> Floats:
    """Return Lx's forward and reverse strokes, with the calibrator 0.3 mK above the CMB."""
    source = sky("synchrotron", "dust", "co", "cii", lmax=2)
    mission = {"calibrator_k": [2.7253], "calibrator_ports": ["B"], "spins_per_scan": 384}
    config = short(mission, instrument={"detectors": ["Lx"]}, source=source, effects=list(effects))
    strokes_w = observing.samples_w(config)[0, 2:4]
    return np.asarray(1e15 * (strokes_w - np.median(strokes_w)))


def mirror_strokes() -> Figure:
    """Draw the four copies of the sky in a stroke and its return."""
    power_fw, delay_mm = _two_strokes_fw().ravel(), 1e3 * missions.channels().delay_m
    time_s = (np.arange(2048) + 0.5) / 256
    figure = drawing.new(11, 5, "A stroke and its return hold four copies of the sky")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(1, 2))
    names = ("forward, z < 0", "forward, z > 0", "reverse, z > 0", "reverse, z < 0")
    for part, name, colour in zip(
        np.split(np.arange(2048), 4), names, (BLUE, RED, GREEN, ORANGE), strict=True
    ):
        top.plot(time_s[part], np.r_[delay_mm, delay_mm[::-1]][part], color=colour)
        bottom.plot(time_s[part], power_fw[part], color=colour, lw=0.9, label=name)
    top.set_ylabel("Delay z (mm)")
    bottom.set(xlabel="Time (s)", ylabel="Power minus its median (fW)")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def time_constant() -> Figure:
    """Draw forward and reverse strokes through a lag of 7 ms, and their difference."""
    (forward, back), true = _two_strokes_fw({"type": "time_constant"}), _two_strokes_fw()[0]
    reverse, delay_mm = back[::-1], 1e3 * missions.channels().delay_m
    figure = drawing.new(7.5, 6.5, "A time constant of 7 ms")
    top, bottom = figure.subplots(2, sharex=True)
    top.plot(delay_mm, true, color=GREY, lw=0.8, label="no lag")
    top.plot(delay_mm, forward, color=BLUE, label="forward")
    top.plot(delay_mm, reverse, "--", color=RED, label="reverse")
    bottom.plot(delay_mm, forward - true, color=BLUE, label="forward minus true")
    bottom.plot(
        delay_mm, (forward - reverse) / 2, "--", color=ORANGE, label="½ (forward − reverse)"
    )
    bottom.plot(
        delay_mm, (forward + reverse) / 2 - true, color=GREEN, label="their mean minus true"
    )
    top.set_ylabel("Power minus its median (fW)")
    bottom.set(xlabel=_DELAY, ylabel="Difference (fW)", xlim=(-0.8, 0.8))
    top.legend()
    bottom.legend()
    return figure
