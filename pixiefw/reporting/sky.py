"""The sky cubes: maps to browse by frequency, spectra and interferograms."""

import base64
from typing import Any

import ducc0
import numpy as np
import xarray as xr
from matplotlib import colormaps

from pixiefw import drawing, plot
from pixiefw.core.base.arrays import Floats, Ints
from pixiefw.core.base.spectrum import CO_GHZ
from pixiefw.reporting.page import Page
from pixiefw.text import number

MODES = {"distortion": "Calibrator in", "polarization": "Calibrator stowed"}
CMB_GHZ = 270.0
_VIEWER_VOXELS = 800_000
"""For each Stokes parameter of a cube, at a byte each; it holds the page to a few megabytes."""
_VIEWER_NSIDE, _VIEWER_WIDTH = 64, 480
_LANDMARKS_GHZ = (CO_GHZ, 2 * CO_GHZ, CMB_GHZ, 3 * CO_GHZ, 1900.5)
_UNSEEN = 255


def add(page: Page, results: xr.DataTree) -> None:
    """Add the three sections on the sky."""
    nodes = results["sky"].children if "sky" in results.children else {}
    cubes = {mode: node.to_dataset() for mode, node in nodes.items()}
    if not cubes:
        return
    page.section("maps", "Sky maps")
    for mode, cube in list(cubes.items()):
        if not (cube.has_sky.any() and cube.integration_time.any()):
            page.finding(
                MODES[mode], "The cube holds no sky: no sample or no channel was kept.", "bad"
            )
            del cubes[mode]
            continue
        page.add("heading", MODES[mode])
        page.add("text", f"I: {cube.attrs['intensity']}. Q and U follow the COSMO convention.")
        page.sections[-1].add("viewer", **_viewer(cube))
        channel = cube.isel(frequency=nearest(cube, CMB_GHZ))
        ghz = float(channel.frequency)
        figure = plot.maps(results, f"sky/{mode}", frequency_ghz=ghz)
        caption = f"The maps at {ghz:.0f} GHz, and the time in each pixel."
        page.figure(f"maps_{mode}", figure, caption, zoom=0.7, fallback=True)
        page.finding(MODES[mode], _depth(channel))
    page.section("spectra", "Spectra")
    for mode, cube in cubes.items():
        caption = (
            f"{MODES[mode]}. The mean of I and the rms of Q and U over the seen pixels, against "
            "their noise. The imaginary part holds no sky, only noise and errors."
        )
        page.figure(f"spectra_{mode}", plot.spectra(results, f"sky/{mode}"), caption)
        columns = {"Frequency (GHz)": cube.frequency.values}
        for name, values in cube.data_vars.items():
            if values.ndim == 2:
                values = values.compute()
                mean = name in ("I", "I_imag")
                spectrum = values.mean("pixel") if mean else np.sqrt((values**2).mean("pixel"))
                columns[f"{'Mean' if mean else 'Rms'} of {name} (Jy/sr)"] = np.asarray(spectrum)
        rows = zip(*columns.values(), strict=True)
        page.data(f"spectra_{mode}", list(columns), rows)
    page.section("interferograms", "Interferograms")
    for mode in cubes:
        caption = (
            f"{MODES[mode]}. The fringes whose transforms are the mean spectra, over the whole "
            "stroke and near zero delay."
        )
        page.figure(f"interferograms_{mode}", plot.interferograms(results, f"sky/{mode}"), caption)


def nearest(cube: xr.Dataset, ghz: float) -> int:
    """Return the channel with sky that is nearest to a frequency."""
    return int(np.where(cube.has_sky, abs(cube.frequency - ghz), np.inf).argmin())


def _depth(channel: xr.Dataset) -> str:
    seen = channel.isel(pixel=channel.integration_time.values > 0)
    time_s, i, q = (
        number(float(seen[name].median())) for name in ("integration_time", "I_noise", "Q_noise")
    )
    return (
        f"{seen.sizes['pixel'] / channel.sizes['pixel']:.0%} of the pixels are seen. The median "
        f"one has {time_s} s, and at {float(channel.frequency):.0f} GHz a noise of {i} Jy/sr in I "
        f"and {q} Jy/sr in Q."
    )


def _chosen_channels(cube: xr.Dataset, most: int) -> Ints:
    channels = np.flatnonzero(cube.has_sky.values)
    if channels.size <= most:
        return channels
    spread = np.geomspace(channels[0], channels[-1], most - len(_LANDMARKS_GHZ)).round()
    return np.union1d(spread.astype(int), [nearest(cube, ghz) for ghz in _LANDMARKS_GHZ])


def _coarsened(values: Floats, nside: int) -> Floats:
    fine, coarse = (
        ducc0.healpix.Healpix_Base(n, "RING") for n in (round(np.sqrt(values.size / 12)), nside)
    )
    seen = np.flatnonzero(np.isfinite(values))
    parent = coarse.ang2pix(fine.pix2ang(seen))
    total, count = (np.bincount(parent, w, 12 * nside**2) for w in (values[seen], None))
    return total / np.where(count > 0, count, np.nan)


def _viewer(cube: xr.Dataset) -> dict[str, Any]:
    """Return the maps as one byte a pixel, each on its own asinh scale."""
    nside = min(int(cube.attrs["nside"]), _VIEWER_NSIDE)
    channels = _chosen_channels(cube, _VIEWER_VOXELS // (12 * nside**2))
    levels, scales = [], []
    for name in "IQU":
        for values in cube[name].isel(frequency=channels).values:
            values = values if nside == cube.attrs["nside"] else _coarsened(values, nside)
            norm = drawing.stretch(values)
            share = np.clip(np.ma.getdata(norm(np.nan_to_num(values))), 0, 1)
            levels.append(np.where(np.isfinite(values), np.round(254 * share), _UNSEEN))
            scales.append([float(norm.linear_width), float(norm.vmax or 0)])
    colours = colormaps["RdBu_r"](np.linspace(0, 1, 255), bytes=True)
    data = {
        "ghz": cube.frequency.values[channels].tolist(),
        "width": _VIEWER_WIDTH,
        "scales": scales,
        "levels": _packed(levels, "u1"),
        "pixels": _packed(drawing.mollweide_pixels(nside, _VIEWER_WIDTH) + 1, "<u2"),
        "colours": _packed([*colours, (153, 153, 153, 255)], "u1"),
    }
    note = f"{channels.size} of {int(cube.has_sky.sum())} channels, at NSIDE {nside}."
    start = int(abs(cube.frequency.values[channels] - CMB_GHZ).argmin())
    return {"data": data, "note": note, "start": start}


def _packed(values: Any, dtype: str) -> str:
    return base64.b64encode(np.asarray(values).astype(dtype).tobytes()).decode()
