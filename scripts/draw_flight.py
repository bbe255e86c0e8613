"""Draw the README's figure from the stores that `benchmarks/flight.py --out FOLDER` keeps."""

import argparse
from pathlib import Path

import numpy as np

import pixiefw
from pixiefw import drawing
from pixiefw.drawing import BLUE, GREEN, GREY, ORANGE, RED
from pixiefw.estimation.shapes import MU, Y

IMAGE = Path(__file__).parents[1] / "docs" / "images" / "flight.png"
TRUTH = {"mu": 2e-8, "y": 1.77e-6, "r": 0.0}
"""Those of the built-in sky."""
ROWS = (("distortions", "mu", "μ"), ("distortions", "y", "y"), ("b_modes", "r", "r"))


def spectra(axes, fit, channels):
    ghz = fit.frequency.values
    used = np.isin(channels.frequency_ghz, ghz)
    axes.plot(ghz, abs(fit.spectrum), color=BLUE, label="Sky minus 2.725 K")
    for name, shape, label, colour in (("y", Y, "y", ORANGE), ("mu", MU, "μ", RED)):
        signal = TRUTH[name] * channels.response(shape)[used]
        axes.plot(ghz, abs(signal), color=colour, label=f"{label} = {TRUTH[name]:.3g}")
    axes.plot(ghz, abs(fit.residual), ".", ms=3, color=GREEN, label="Left after the fit")
    axes.plot(ghz, fit.noise, color=GREY, label="Noise of one channel")
    axes.set(yscale="log", ylim=(0.03, 1e8), xlabel=drawing.FREQUENCY, ylabel="Size (Jy/sr)")
    axes.set_title("The mean spectrum at |b| > 20°")
    drawing.log_x(axes)
    axes.legend(loc="upper left", fontsize="small")


def parameters(axes, flown, ideal):
    runs = (("Every effect, corrected", flown, BLUE), ("Perfect instrument", ideal, GREY))
    for row, (label, name, _) in enumerate(ROWS):
        unit = float(ideal[label].sigma.sel(parameter=name))
        for place, (title, found, colour) in enumerate(runs):
            value, sigma = (float(found[label][k].sel(parameter=name)) for k in ("value", "sigma"))
            style = {"fmt": "o", "color": colour, "label": None if row else title}
            axes.errorbar((value - TRUTH[name]) / unit, row + place / 5, xerr=sigma / unit, **style)
    axes.axvline(0, color="black", lw=0.8)
    axes.set_yticks(np.arange(len(ROWS)) + 0.1, [symbol for *_, symbol in ROWS])
    axes.set(xlim=(-4, 4), ylim=(2.6, -1), xlabel="Estimate minus truth (perfect σ)")
    axes.set_title("With the same detector noise")
    axes.legend(loc="upper left", fontsize="small", framealpha=1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folders = [parser.parse_args().folder / name for name in ("flight", "perfect")]
    flown, ideal = map(pixiefw.estimate, folders)
    figure = drawing.new(10, 4)
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    channels = pixiefw.channels(pixiefw.open_results(folders[0]), "distortion")
    spectra(left, flown["distortions"], channels)
    parameters(right, flown, ideal)
    drawing.write(figure, IMAGE, "png")
