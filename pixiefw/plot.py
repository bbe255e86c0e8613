"""Pictures of a run's cubes. Each function returns a matplotlib figure."""

from collections.abc import Iterable
from pathlib import Path
from typing import Literal, get_args

import ducc0
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure

from pixiefw.core.arrays import Floats
from pixiefw.core.errors import ConfigError, suggest
from pixiefw.core.fringes import RAD_PER_GHZ_M
from pixiefw.core.store import open_results
from pixiefw.running import channels

__all__ = ["interferograms", "maps", "save", "spectra"]

Kind = Literal["maps", "spectra", "interferograms"]
# From Okabe and Ito's palette for colour-blind readers.
_COLOURS = {"I": "#0072B2", "Q": "#D55E00", "U": "#009E73"}


def maps(results: xr.DataTree, cube: str | None = None, *, frequency_ghz: float = 270.0) -> Figure:
    """Draw I, Q and U in the channel nearest `frequency_ghz`, and the integration time.

    `cube` is a path such as ``"sky/polarization"``; the default is the first sky cube.
    """
    path, data = _cube(results, cube)
    ghz = data.frequency.values
    if not 0 < frequency_ghz <= ghz[-1] + ghz[1]:
        raise ConfigError(
            f"{path} has no channel at {frequency_ghz:g} GHz; it ends at {ghz[-1]:.0f}"
        )
    data = data.sel(frequency=frequency_ghz, method="nearest")
    figure = Figure(figsize=(11, 7), layout="constrained")
    figure.suptitle(f"{path} at {float(data.frequency):.1f} GHz (ecliptic frame; grey is unseen)")
    panels = figure.subplots(2, 2, subplot_kw={"projection": "mollweide"}).ravel()
    for axes, name in zip(panels, "IQU", strict=False):
        values = data[name].values
        typical, top = np.nanpercentile(abs(values), [70, 99.9])
        top = top or 1.0
        norm = AsinhNorm(max(2 * typical, top / 1e3), -top, top)
        _mollweide(axes, values, norm, "RdBu_r", f"{name} (Jy/sr)")
    time_s = data.integration_time.where(data.integration_time > 0).values
    _mollweide(panels[3], time_s, "log", "viridis", "Integration time (s)")
    return figure


def spectra(results: xr.DataTree, cube: str | None = None, *, pixel: int | None = None) -> Figure:
    """Draw the spectra of one pixel; by default, the mean of I and the rms of Q and U."""
    path, data = _cube(results, cube)
    data = data.isel(frequency=data.has_sky.values)
    data, where = _select(data, pixel)
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    figure.suptitle(f"{path}, {where}")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, suffix, title in zip(panels, ("", "_imag"), ("Real", "Imaginary"), strict=True):
        for name, colour in _COLOURS.items():
            values = data[name + suffix].values
            noise = np.sqrt(np.nanmean(data[f"{name}{suffix}_noise"].values ** 2, axis=1))
            if name == "I" or pixel is not None:
                spectrum, label = np.nanmean(values, axis=1), name
                noise = noise / np.sqrt(np.isfinite(values[0]).sum())
            else:
                spectrum, label = np.sqrt(np.nanmean(values**2, axis=1)), f"{name}, rms"
            ghz, negative = data.frequency.values, spectrum < 0
            axes.plot(ghz, abs(spectrum), color=colour, label=label, lw=1)
            axes.plot(ghz[negative], -spectrum[negative], "o", color=colour, ms=2.5, mfc="white")
            if name != "U":
                axes.plot(ghz, noise, ":", color=colour, label=f"noise of {name}")
        positive = any((np.asarray(line.get_ydata()) > 0).any() for line in axes.lines)
        axes.set(xscale="log", yscale="log" if positive else "linear")
        axes.set(title=f"{title} part", xlabel="Frequency (GHz)")
    panels[0].set_ylabel("|Intensity| (Jy/sr); circles are negative")
    panels[1].legend(fontsize="small")
    return figure


def interferograms(
    results: xr.DataTree, cube: str | None = None, *, pixel: int | None = None
) -> Figure:
    """Draw the apodized interferograms whose transforms are a pixel's, or the mean, spectra."""
    path, data = _cube(results, cube)
    data, where = _select(data, pixel)
    response = channels(results, data.attrs["mode"])
    waves = np.exp(1j * RAD_PER_GHZ_M * np.outer(response.delay_m, response.frequency_ghz))
    figure = Figure(figsize=(11, 6), layout="constrained")
    figure.suptitle(f"{path}, {where}: apodized interferograms")
    panels = figure.subplots(3, 2, sharex="col", sharey="row", width_ratios=(2, 1))
    for row, (name, colour) in zip(panels, _COLOURS.items(), strict=True):
        spectrum = np.nanmean(data[name].values + 1j * data[f"{name}_imag"].values, axis=1)
        fringes = (waves @ (spectrum * response.passband)).real * response.width_ghz
        for axes in row:
            axes.plot(response.delay_m * 1e3, fringes, color=colour, lw=0.8)
        row[0].set_ylabel(f"{name} (Jy/sr · GHz)")
    reach_mm = response.delay_m[-1] * 1e3 / 8
    panels[-1, 0].set_xlabel("Optical delay (mm)")
    panels[-1, 1].set(xlabel="Optical delay (mm)", xlim=(-reach_mm, reach_mm))
    panels[-1, 1].locator_params("x", nbins=5)
    return figure


def save(
    out: str | Path,
    kinds: Iterable[Kind] = get_args(Kind),
    *,
    cube: str | None = None,
    frequency_ghz: float = 270.0,
    pixel: int | None = None,
) -> list[Path]:
    """Draw the run in the folder `out`, and return the PNG files written to ``out/plots``.

    Without `cube`, every sky cube is drawn.
    """
    results = open_results(out)
    folder = (Path(out).parent if Path(out).suffix == ".zarr" else Path(out)) / "plots"
    written = []
    for path in [cube] if cube else [path for path in _cubes(results) if path.startswith("sky/")]:
        for kind in kinds:
            if kind == "maps":
                figure = maps(results, path, frequency_ghz=frequency_ghz)
                detail = f"_{frequency_ghz:g}ghz"
            else:
                draw = {"spectra": spectra, "interferograms": interferograms}[kind]
                figure = draw(results, path, pixel=pixel)
                detail = "" if pixel is None else f"_pixel{pixel}"
            folder.mkdir(exist_ok=True)
            written.append(folder / f"{path.strip('/').replace('/', '_')}_{kind}{detail}.png")
            figure.savefig(written[-1], dpi=110)
    return written


def _cubes(results: xr.DataTree) -> list[str]:
    return sorted(node.path[1:] for node in results.subtree if "I_imag" in node.data_vars)


def _cube(results: xr.DataTree, path: str | None) -> tuple[str, xr.Dataset]:
    cubes = _cubes(results)
    path = (path or next((p for p in cubes if p.startswith("sky/")), "sky")).strip("/")
    if path not in cubes:
        raise ConfigError(f"the results hold no cube {path!r}. {suggest(path, cubes)}")
    return path, xr.Dataset(results[path].data_vars, attrs=results[path].attrs)


def _select(data: xr.Dataset, pixel: int | None) -> tuple[xr.Dataset, str]:
    seen = data.integration_time.values > 0
    if pixel is None:
        return data, f"mean of {seen.sum()} pixels"
    if not (0 <= pixel < seen.size and seen[pixel]):
        raise ConfigError(
            f"pixel {pixel} was not seen; pixel {seen.argmax()} is the first that was"
        )
    return data.isel(pixel=[pixel]), f"pixel {pixel}"


def _mollweide(axes: Axes, values: Floats, norm: AsinhNorm | str, colours: str, label: str) -> None:
    lon, lat = np.linspace(-np.pi, np.pi, 721), np.linspace(-np.pi / 2, np.pi / 2, 361)
    # Longitude rises to the left, as on the sky.
    phi, theta = np.meshgrid(-(lon[1:] + lon[:-1]) / 2, np.pi / 2 - (lat[1:] + lat[:-1]) / 2)
    grid = ducc0.healpix.Healpix_Base(round(np.sqrt(values.size / 12)), "RING")
    image = values[grid.ang2pix(np.stack([theta, phi % (2 * np.pi)], axis=-1))]
    mesh = axes.pcolormesh(lon, lat, image, norm=norm, cmap=colours, rasterized=True)
    axes.set(xticks=[], yticks=[], facecolor="0.6")
    bar = axes.figure.colorbar(mesh, ax=axes, orientation="horizontal", shrink=0.85, label=label)
    if isinstance(norm, AsinhNorm):
        ticks = [float(f"{tick:.1g}") for tick in norm.inverse(np.array([0.7, 0.92]))]
        ticks = [0.0, *(sign * tick for tick in ticks for sign in (-1, 1) if norm(tick) <= 1)]
        bar.set_ticks(ticks, labels=[f"{tick:.1g}" for tick in ticks])
        bar.minorticks_off()
