"""Draw the pictures of docs/instrument.md. All but the sketch of the optics come from the code."""

from pathlib import Path

import numpy as np
from matplotlib.patches import FancyBboxPatch

import pixiefw
from pixiefw import drawing
from pixiefw.api import Channels, Ring, Setup, Stage, Timeline, blackbody_excess
from pixiefw.drawing import BLUE, GREEN, GREY, ORANGE, PURPLE, RED
from pixiefw.testing import observe

IMAGES = Path(__file__).parents[1] / "docs" / "images"
STAGES = {
    Stage.BEAM: "What each\nport sees",
    Stage.OPTICS: "Light inside\nthe instrument",
    Stage.MIRROR: "The true\noptical delay",
    Stage.ABSORBER: "Power as it\nis absorbed",
    Stage.RESPONSE: "The detector's\nlag",
    Stage.NOISE: "What adds to\nits output",
    Stage.READOUT: "Gain and\nhousekeeping",
}


def sketch(width, height, limits):
    figure = drawing.new(width, height)
    axes = figure.subplots()
    axes.axis(limits)
    axes.set_axis_off()
    return figure, axes


def box(axes, x, y, width, height, text, colour, **style):
    corner = (x - width / 2, y - height / 2)
    shape = {"boxstyle": "round,pad=0,rounding_size=0.06", "fc": f"{colour}22", "ec": colour}
    axes.add_patch(FancyBboxPatch(corner, width, height, **shape))
    axes.text(x, y, text, ha="center", va="center", **style)


def arrow(axes, start, end, colour="black", style="-|>", **more):
    line = {"arrowstyle": style, "color": colour, "shrinkA": 0, "shrinkB": 0, **more}
    axes.annotate("", end, start, arrowprops=line)


def optics():
    figure, axes = sketch(9, 4.3, (0, 12, -2.9, 2.9))
    for y, side, horn in ((1, "A", "L"), (-1, "B", "R")):
        arrow(axes, (0.1, y), (2.4, y), GREY, lw=2)
        axes.text(0.45, y + 0.15, "Sky", ha="center")
        box(axes, 3.1, y, 1.4, 0.9, f"Telescope,\nside {side}", BLUE)
        # Each grid reflects one polarization and passes the other, which crosses over.
        axes.plot([3.8, 5, 6.8, 8.6], [y, 0, 1.4 * y, 0], color=BLUE if y > 0 else RED, lw=1.5)
        arrow(axes, (8.6, 0), (9.9, y), PURPLE, lw=1.5)
        box(axes, 10.85, y, 1.9, 0.9, f"Detectors\n{horn}x and {horn}y", GREEN)
        axes.plot([6.3, 7.3], [1.45 * y] * 2, color="black", lw=4)
    for x, text in (
        (5, "Wire grids split\nand mix the beams"),
        (8.6, "Wire grids\nrecombine them"),
    ):
        axes.plot([x - 0.55, x + 0.55], [0, 0], color="black", ls=(0, (1, 1)), lw=2.5)
        axes.annotate(
            text, (x, -0.1), (x, -2.3), ha="center", arrowprops={"arrowstyle": "-", "lw": 0.5}
        )
    arrow(axes, (6.8, 1.6), (6.8, 2.15), style="<|-|>")
    axes.text(
        6.8, 2.25, "Two mirrors move together: one path\ngrows as the other shrinks", ha="center"
    )
    box(axes, 1.6, 1, 0.25, 1.1, "", ORANGE)
    axes.text(1.6, 1.7, "Blackbody calibrator:\nin A, in B, or stowed", ha="center")
    arrow(axes, (1.6, 0.35), (1.6, -0.8), ORANGE, "<|-|>")
    return figure


def scan():
    setup = Setup()
    figure = drawing.new(9, 3.6)
    left, right = figure.subplots(1, 2, width_ratios=(1, 1.25))
    left.remove()
    left = figure.add_subplot(right.get_gridspec()[0], projection="mollweide")
    for index in range(0, setup.mission.scans_per_orbit // 2, 72):
        rows = Timeline(setup, setup.mission.plan(index), np.zeros(1)).boresight_rad
        colatitude, longitude = (row.ravel() for row in rows)
        first = {"color": RED, "s": 3, "zorder": 3} if index == 216 else {"color": BLUE, "s": 0.3}
        left.scatter(np.pi - longitude, np.pi / 2 - colatitude, lw=0, **first)
    left.set(title="One scan (red), and one every 15 days\nfor six months, in the ecliptic frame")
    left.set(xticks=[], yticks=[])

    timeline = Timeline(setup, setup.mission.plan(0), setup.stroke_position)
    time_s = timeline.time_s[:12].ravel()
    delay_mm = 1e3 * np.tile(np.outer([1, -1], setup.delay_m("distortion")).ravel(), 6)
    right.plot(time_s, delay_mm, color=BLUE)
    right.set(xlabel="Time (s)", title="One spin holds 12 strokes of the mirror", xlim=(0, 48))
    right.set_ylabel("Optical delay (mm)", color=BLUE)
    spin = right.twinx()
    spin.plot(time_s, np.degrees(timeline.spin_rad[:12].ravel()), color=RED)
    spin.set_ylabel("Spin angle (°)", color=RED)
    spin.set_yticks(range(0, 361, 90))
    return figure


def interferogram():
    mission = {"spins_per_scan": 8, "scans": 1, "calibrator_ports": ["B"], "calibrator_k": [2.725]}
    sky = {"components": [{"type": "distortion", "delta_t_k": 5e-3}]}
    seen = observe({"seed": 1, "mission": mission, "source": sky})
    channels, ring = Channels(seen.setup, "distortion"), Ring(seen)
    figure = drawing.new(9, 3.4)
    left, right = figure.subplots(1, 2)
    stroke_w = seen.power_w[0, 0]
    left.plot(1e3 * channels.delay_m, 1e15 * (stroke_w - np.median(stroke_w)), color=BLUE)
    left.set(xlabel="Optical delay (mm)", ylabel="Power minus its mean level (fW)", xlim=(-4, 4))
    left.set(title="The middle of one stroke, on Lx")
    ghz, spectrum = channels.frequency_ghz, ring.moment(0, ring.intensity_weights)[0, 0]
    right.plot(ghz, blackbody_excess(ghz, 5e-3) / 1e6, color=GREY, label="sky minus calibrator")
    right.plot(ghz[1:], spectrum.real[1:] / 1e6, "o", ms=3, color=BLUE, label="real part")
    right.plot(ghz[1:], spectrum.imag[1:] / 1e6, "o", ms=3, color=RED, label="imaginary part")
    right.set(xlabel=drawing.FREQUENCY, ylabel="MJy/sr", xlim=(0, 900), title="Its transform")
    right.legend(frameon=False)
    return figure


def chain():
    effects = [
        e.plugin for e in pixiefw.list_plugins() if (e.package, e.kind) == ("pixiefw", "effect")
    ]
    names = {stage: [p.name for p in effects if p.stage == stage] for stage in STAGES}
    figure, axes = sketch(9, 6.4, (0, 12, -len(STAGES) + 0.4, 0.5))
    for row, (stage, meaning) in enumerate(STAGES.items()):
        colour = BLUE if stage < Stage.ABSORBER else GREEN
        box(axes, 1.4, -row, 1.8, 0.62, stage.name, colour, weight="bold")
        axes.text(2.5, -row, meaning, va="center")
        lines = [names[stage][start : start + 3] for start in range(0, len(names[stage]), 3)]
        text = ",\n".join(", ".join(line) for line in lines)
        axes.text(4.5, -row, text, va="center", family="monospace", size=8.5)
        if row:
            arrow(axes, (1.4, 0.69 - row), (1.4, 0.31 - row))
    for y, text, colour in ((-1, "Light", BLUE), (-4.5, "Samples", GREEN)):
        axes.text(0.2, y, text, rotation=90, ha="center", va="center", color=colour, size="large")
    return figure


if __name__ == "__main__":
    for draw in (optics, scan, interferogram, chain):
        drawing.write(draw(), IMAGES / f"{draw.__name__}.png", "png")
