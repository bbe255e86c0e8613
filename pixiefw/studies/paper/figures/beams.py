"""Beam shapes and offsets, and fringes between the two beams (§3.2.3, §3.2.5)."""

from functools import cache, partial
from typing import Any

import ducc0
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from scipy.interpolate import BarycentricInterpolator
from scipy.linalg import expm
from scipy.special import expit

from pixiefw import drawing, observing
from pixiefw.api import LIGHT_M_S, Beam, Floats, Injector, Random, Scan, Stage, to_ecliptic
from pixiefw.drawing import BLUE, GREY, RED
from pixiefw.studies.paper import missions
from pixiefw.studies.paper.claims.beams import SLOW_SPINS
from pixiefw.studies.paper.claims.sky_power import RADIUS_RAD
from pixiefw.studies.paper.claims.two_beams import BASELINE_M
from pixiefw.studies.paper.missions import NOISE, PIXEL_S, Table, narrow, short, sky, whole
from pixiefw.text import number

_SHAPE: Table = {"type": "beam_shape", "tolerance": 1e-4, "tolerance_arcsec": 70}
"""It replaces the paper's ray trace, whose tolerances mostly move the beams."""
_WHERE = "(l, b) = (−120°, −50°)"
_ANGLE, _SIGNAL = "Spin angle (°)", "Lx's signal, as Q (Jy/sr)"


def _patch_axes() -> Floats:
    """Return the ecliptic vectors south, east and out, at the paper's mid-latitude pixel."""
    lon, lat = np.radians([-120, -50])
    out = to_ecliptic("galactic") @ [
        np.cos(lat) * np.cos(lon),
        np.cos(lat) * np.sin(lon),
        np.sin(lat),
    ]
    east = np.cross([0, 0, 1], out) / np.hypot(*out[:2])
    return np.array([np.cross(east, out), east, out])


def beam_maps() -> Figure:
    """Draw the two beams of Lx, their mean and their difference."""
    beams: list[Beam] = []

    class Look(Injector):
        name = "look"
        stage = Stage.OPTICS

        def apply(self, scan: Scan, random: Random) -> None:
            beams.extend([scan.beams["A", "x"], scan.beams["B", "y"]])

    next(observing.observations(short(instrument=narrow(32), effects=[_SHAPE, Look()])))
    points = np.radians(np.mgrid[-1.7:1.7:401j, -1.7:1.7:401j])[::-1].reshape(2, -1)
    maps = []
    for beam in beams:
        plus, cross = beam.ellipticity
        unstretch = expm(-np.array([[plus, cross], [cross, -plus]]) / 2)
        radius = np.hypot(*unstretch @ (points - np.array(beam.offset_rad)[:, None]))
        maps.append(expit((1 - radius / beam.radius_rad) / 0.003).reshape(401, 401))
    a, b = maps
    figure = drawing.new(
        8.5, 7.2, "The beams of Lx: ellipses with errors of pointing, not a ray trace"
    )
    for axes, (title, values) in zip(
        figure.subplots(2, 2, sharex=True, sharey=True).flat,
        {"A, x": a, "B, y": b, "(A + B)/2": (a + b) / 2, "(A − B)/2": (a - b) / 2}.items(),
        strict=True,
    ):
        style: Table = {"cmap": "RdBu_r", "vmin": -0.5, "vmax": 0.5} if "−" in title else {}
        image = axes.imshow(values, origin="lower", extent=(-1.7, 1.7, -1.7, 1.7), **style)
        figure.colorbar(image, label="Response over the peak")
        axes.set(title=title, xlabel="x (°)", ylabel="y (°)")
        axes.label_outer()
    return figure


@cache
def _one_spin(name: str | None = None, **keys: Any) -> Floats:
    """Return Lx's Q at 269 GHz at twelve spin angles on the paper's pixel."""
    config = whole(
        mission={"mode": "polarization", "spins_per_scan": SLOW_SPINS, "stroke_s": 1.0},
        instrument=narrow(32, detectors=["Lx"]),
        source=sky("dipole", "cmb", "dust", "synchrotron"),
        effects=[{"type": name} | keys] if name else [],
    )
    response, (x, y, z) = missions.channels(config), _patch_axes()[2]
    mission = response.setup.mission
    index = int(np.arctan2(y, x) % (2 * np.pi) / (2 * np.pi) * mission.scans_per_orbit)
    middle = int(np.arccos(z) / (2 * np.pi) * mission.spins_per_scan)
    strokes_w = observing.samples_w(config, index)[0].reshape(-1, 12, 32)[middle - 4 : middle + 5]
    # The real part is the same for either direction of the stroke.
    q = missions.spectra_of(strokes_w, response).real[..., 7] / 2
    # The beam moves on as it spins, so each angle is interpolated to the same place.
    spins = np.arange(-4, 5)
    return np.array([BarycentricInterpolator(spins + k / 12, q[:, k])(0.5) for k in range(12)])


def _offset_error(arcsec: float) -> Floats:
    return _one_spin("beam_offset", a_arcsec=(arcsec, 0)) - _one_spin()


def _around(values: Floats, moment: int | None = None) -> tuple[Floats, Floats]:
    """Return the smooth curve through one spin's strokes, or one moment of it."""
    modes = np.fft.rfft(values, norm="forward")
    modes *= 1 if moment is None else np.arange(7) == moment
    return np.arange(360.0), np.roll(np.fft.irfft(modes, 360, norm="forward"), 15)


def beam_comparison() -> Figure:
    """Draw one pixel's signal through ideal and imperfect beams."""
    keys = {key: value for key, value in _SHAPE.items() if key != "type"}
    ideal, real, angle = _one_spin(), _one_spin("beam_shape", **keys), np.arange(15, 360, 30)
    figure = drawing.new(7.5, 6.2, f"Ideal and imperfect beams at {_WHERE}, 269 GHz")
    top, bottom = figure.subplots(2, sharex=True)
    top.plot(*_around(ideal), color="black", label="tophats")
    top.plot(angle, real, "o", color=RED, label="the beams of figure 14")
    bottom.plot(angle, real - ideal, "o", color=RED, label="difference")
    bottom.plot(*_around(real - ideal, 1), "--", color=BLUE, label="its m = 1")
    top.set_ylabel(_SIGNAL)
    bottom.set(xlabel=_ANGLE, ylabel="Difference (Jy/sr)", xticks=range(0, 361, 60))
    top.legend()
    bottom.legend()
    return figure


def offset_by_angle() -> Figure:
    """Draw the error from an offset of 100″ against the spin angle."""
    config = short({"mode": "polarization"}, instrument=narrow(64), effects=[NOISE])
    # Q comes from four detectors and twelve angles, at each of which its weight is ½.
    noise = missions.noise_in(missions.cube(config), PIXEL_S, "Q")[7] * np.sqrt(12 / 2)
    figure = drawing.new(title=f"Beams 100″ apart at {_WHERE}, 269 GHz")
    axes = figure.subplots()
    axes.plot(*_around(_one_spin()), color="black", label="the sky's polarization")
    axes.plot(*_around(_offset_error(100)), "--", color=RED, label="error from the offset")
    label = "noise at each of 12 angles: four detectors, two years"
    axes.errorbar(-15, 0, noise, color=GREY, lw=3, label=label)
    axes.set(xlabel=_ANGLE, ylabel=_SIGNAL, xticks=range(0, 361, 60))
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def offset_by_moment() -> Figure:
    """Draw the error from offsets against the spin moment."""
    figure = drawing.new(title=f"Spin moments of the error at {_WHERE}, 269 GHz")
    axes = figure.subplots()
    for arcsec, style, marker in zip((1000, 100, 6), drawing.styles(3), "so^", strict=True):
        modes = abs(np.fft.rfft(_offset_error(arcsec), norm="forward")) * [1, 2, 2, 2, 2, 2, 1]
        axes.plot(modes, marker=marker, label=f"offset of {arcsec}″", **style)
    axes.set(xlabel="Spin moment m", ylabel="Amplitude, as Q (Jy/sr)", yscale="log")
    axes.legend()
    return figure


def two_beam_fringes() -> Figure:
    """Draw U in one patch, the fringes of the two mirrors, and their product."""
    south, east, out = _patch_axes()
    y, x = np.radians(np.mgrid[-1.5:1.5:1201j, -1.5:1.5:1201j])
    rays = out + x.reshape(-1, 1) * east - y.reshape(-1, 1) * south
    where = ducc0.healpix.vec2ang(rays) % (2 * np.pi)
    synthesis = partial(ducc0.sht.synthesis_general, spin=2, lmax=383, loc=where, epsilon=1e-9)
    patterns = [
        (part.spectrum.continuum, synthesis(alm=part.alm[1:])[1].reshape(x.shape))
        for part in missions.emissions(sky("cmb", "dust"))
        if part.alm is not None and part.spectrum.continuum
    ]
    # A soft edge keeps the grid's steps from swamping what the fringes leave.
    beam = np.clip((RADIUS_RAD - np.hypot(x, y)) / (x[0, 1] - x[0, 0]) + 0.5, 0, 1)
    figure = drawing.new(12, 6.8, f"The two mirrors as an interferometer, at {_WHERE}")
    for row, ghz in zip(figure.subplots(2, 3, sharex=True, sharey=True), (270, 1500), strict=True):
        u = np.sum([shape(np.array([ghz])) * pattern for shape, pattern in patterns], axis=0)
        fringes = np.sin(2e9 * np.pi * ghz * BASELINE_M / LIGHT_M_S * x)
        ratio = abs((u * beam).sum() / (u * fringes * beam).sum())
        panels = {
            f"U at {ghz} GHz": u,
            "Fringes": np.where(beam > 0, fringes, np.nan),
            f"Product: its mean is U ÷ {number(float(f'{ratio:.2g}'))}": u * fringes * beam,
        }
        for axes, (title, values) in zip(row, panels.items(), strict=True):
            top = np.nanmax(abs(values))
            style: Table = {"cmap": "RdBu_r", "vmin": -top, "vmax": top, "origin": "lower"}
            image = axes.imshow(values, extent=(-1.5, 1.5, -1.5, 1.5), **style)
            axes.add_patch(Circle((0, 0), np.degrees(RADIUS_RAD), fill=False, lw=0.8))
            if ghz > 1000 and values is not u:
                inset = axes.inset_axes((0.03, 0.03, 0.36, 0.36), xticks=[], yticks=[])
                inset.imshow(values[620:660, 1020:1060], **style)
                inset.set_title("0.1° across", size="small", pad=2, backgroundcolor="white")
            figure.colorbar(image, label="Response" if title == "Fringes" else "Jy/sr")
            axes.set(title=title, xlabel="Along the baseline (°)", ylabel="Across (°)")
            axes.label_outer()
    return figure
