"""The catalogue's pictures: what each effect does, and what each correction leaves of it."""

import hashlib
import inspect
import io
from functools import cache

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter
from PIL import Image, PngImagePlugin

import pixiefw
from pixiefw.api import Injector, Ring
from pixiefw.core.extend.registry import Registry
from pixiefw.testing import observe
from pixiefw.testing.example_runs import Trial
from pixiefw.testing.helper_plugins import Spectra

MISSION = {
    "seed": 1,
    "mission": {"mode": "both"},
    "instrument": {"detectors": ["Lx"]},
    "source": {"lmax": 127},
}
BLUE, ORANGE, GREEN = "#0072b2", "#d55e00", "#009e73"
STYLE = {"font.size": 9, "axes.titlesize": 9, "lines.linewidth": 1, "legend.edgecolor": "none"}
DECADES = 6
STOWED, SKY_IN_A = 1, 2


def digest(plugin):
    """Return what tells a stale picture: a hash of the plugin's class and of the mission."""
    text = inspect.getsource(plugin) + repr(MISSION)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def is_current(plugin, path):
    if not path.is_file():
        return False
    with Image.open(path) as image:
        return image.info.get("source") == digest(plugin)


def draw(plugin, path):
    with rc_context(STYLE):
        figure = effect(plugin) if issubclass(plugin, Injector) else correction(plugin)
        figure.savefig(buffer := io.BytesIO(), dpi=90)
    info = PngImagePlugin.PngInfo()
    info.add_text("source", digest(plugin))
    small = Image.open(buffer).convert("RGB").quantize(24, Image.Quantize.FASTOCTREE)
    small.putpalette([255 if level > 248 else level for level in small.getpalette()])
    small.save(path, optimize=True, pnginfo=info)


@cache
def clean(scan):
    return observe(pixiefw.load_config(MISSION), scan)


def moments(observation):
    ring = Ring(observation)
    return [ring.moment(m, ring.intensity_sign) for m in range(7)]


@cache
def clean_moments(scan):
    return moments(clean(scan))


def effect(plugin):
    """Draw the change in Lx, with the calibrator in unless there is then none."""
    for scan in (SKY_IN_A, STOWED):
        before, after = clean(scan), observe(MISSION | {"effects": [plugin()]}, scan)
        change = [new - old for new, old in zip(moments(after), clean_moments(scan), strict=True)]
        if change[0].any():
            break
    else:
        return reading(after)
    figure = Figure(figsize=(9, 2.5), layout="constrained")
    in_time, in_frequency, in_spin = figure.subplots(1, 3, width_ratios=(3, 3, 1.7))

    mission = before.setup.mission
    values, unit, title = after.power_w - before.power_w, "W", "Samples"
    if not values.any():
        readings = [seen.housekeeping["calibrator_k"] for seen in (after, before)]
        values, unit, title = readings[0] - readings[1], "K", "Calibrator's readings"
    by_spin = values.reshape(mission.spins_per_scan, -1)
    spin = by_spin[np.argsort(by_spin.std(axis=1))[len(by_spin) // 2]]
    in_time.plot(np.linspace(0, mission.spin_s, spin.size), spin, color=BLUE, linewidth=0.6)
    in_time.yaxis.set_major_formatter(EngFormatter(unit))
    state = "stowed" if scan == STOWED else "calibrator in"
    in_time.set(xlabel="Time (s)", title=f"{title}, one spin ({state})")

    ghz = before.setup.frequency_ghz(before.plan.mode)
    shown = (ghz > 0) & (ghz < 3000)
    curves = {
        "m = 0, real": (rms(change[0].real), BLUE),
        "m = 0, imaginary": (rms(change[0].imag), ORANGE),
        "m = 2": (rms(change[2]), GREEN),
    }
    sizes = np.array(
        [np.sqrt(np.mean(rms(part)[(ghz > 100) & (ghz < 600)] ** 2)) for part in change]
    )
    if sizes[[0, 2]].max() < 1e-4 * sizes[1]:  # those hold only rounding
        curves = {
            "m = 1, real": (rms(change[1].real), BLUE),
            "m = 1, imaginary": (rms(change[1].imag), ORANGE),
        }
    spectra(in_frequency, ghz, shown, curves, "Spectrum, rms around the ring")
    in_spin.bar(range(7), sizes, color=BLUE, log=True)
    in_spin.set(xlabel="Spin moment m", ylabel="Jy/sr", title="Rms, 100–600 GHz", xticks=range(7))
    in_spin.set_ylim(sizes.max() / 10**DECADES, 3 * sizes.max())
    return figure


def reading(observation):
    """Draw the mirror's reading, for an effect that changes nothing else."""
    figure = Figure(figsize=(4.6, 2.5), layout="constrained")
    axes, stroke_m = figure.subplots(), observation.delay_reading_m[0]
    time_s = np.arange(stroke_m.size) / observation.setup.sample_rate_hz
    axes.plot(time_s, stroke_m, color=BLUE, linewidth=0.6)
    axes.yaxis.set_major_formatter(EngFormatter("m"))
    axes.set(xlabel="Time (s)", title="Measured minus commanded delay, one stroke")
    return figure


def correction(plugin):
    """Draw the error that its effects leave in the conformance example, with it and without."""
    trial = Trial(plugin, Registry())
    rest = [effect for effect in trial.config.effects if effect.name not in plugin.removes]
    truth = trial.without(source=trial.replay(rest)).products()
    setup = trial.config.setup()
    plans = map(setup.mission.plan, setup.mission.scan_indices())
    paths = [f"{Spectra.name}/{plan.index}" for plan in plans if plan.mode == "distortion"]

    def error(products):
        return rms(np.concatenate([products[p].spectra - truth[p].spectra for p in paths]))

    figure = Figure(figsize=(4.6, 2.5), layout="constrained")
    curves = {
        "uncorrected": (error(trial.without().products()), ORANGE),
        "corrected": (error(trial.finished[1]), BLUE),
    }
    ghz = setup.frequency_ghz("distortion")
    shown = (ghz > 0) & (ghz < 0.95 * setup.instrument.passband.high_ghz)
    spectra(axes := figure.subplots(), ghz, shown, curves, " + ".join(plugin.removes), decades=None)
    axes.set_xscale("linear")
    return figure


def rms(values):
    return np.sqrt(np.mean(abs(values) ** 2, axis=(0, 1)))


def spectra(axes, ghz, shown, curves, title, decades=DECADES):
    top = max(values[shown].max() for values, _ in curves.values())
    floor = top / 10**decades if decades else 0
    # Curves often coincide, so each is thinner than the one under it.
    for width, (label, (values, color)) in zip((2.4, 1.5, 0.8), curves.items(), strict=False):
        if values[shown].max() > floor:
            axes.loglog(ghz[shown], values[shown], color=color, label=label, linewidth=width)
    if decades:
        axes.set_ylim(max(floor, axes.get_ylim()[0]), 3 * top)
    axes.set(xlabel="Frequency (GHz)", ylabel="Jy/sr", title=title)
    axes.legend(fontsize=8)
