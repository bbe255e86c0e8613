"""Pictures of a run's cubes and budget. Each function returns a matplotlib figure."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pixiefw import drawing
from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.errors import ConfigError, suggest
from pixiefw.core.design.fringes import RAD_PER_GHZ_M
from pixiefw.core.reduce.projection import Projection
from pixiefw.core.storage.store import folder_of, open_results
from pixiefw.running import channels

__all__ = ["budget", "interferograms", "maps", "save", "spectra"]

Kind = Literal["maps", "spectra", "interferograms", "budget"]
Part = Literal["spectrum", "bb"]
_NAMED_TERMS = 6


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
    where = f"{float(data.frequency):.1f} GHz (ecliptic frame; grey is unseen)"
    figure = drawing.new(11, 7.8, f"{drawing.plain(path)} at {where}")
    panels = figure.subplots(2, 2).ravel()
    for axes, name in zip(panels, "IQU", strict=False):
        values = data[name].values
        image = drawing.sky_map(axes, values, drawing.stretch(values), "RdBu_r")
        drawing.colour_bar(axes, image, f"{name} (Jy/sr)")
    time_s = data.integration_time.where(data.integration_time > 0).values
    image = drawing.sky_map(panels[3], time_s, "log", "viridis")
    drawing.colour_bar(panels[3], image, "Integration time (s)")
    return figure


def spectra(results: xr.DataTree, cube: str | None = None, *, pixel: int | None = None) -> Figure:
    """Draw the spectra of one pixel; by default, the mean of I and the rms of Q and U."""
    path, data = _cube(results, cube)
    data = data.isel(frequency=data.has_sky.values)
    data, where = _select(data, pixel)
    seen = np.count_nonzero(data.integration_time.values)
    shrinks = np.sqrt(pixel_correlation(results, data) / seen) if pixel is None else 1.0
    figure = drawing.new(11, 4.5, f"{drawing.plain(path)}, {where}")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, suffix, title in zip(panels, ("", "_imag"), ("Real", "Imaginary"), strict=True):
        for name, colour in drawing.STOKES.items():
            values = data[name + suffix].values
            noise = np.sqrt(np.nanmean(data[f"{name}{suffix}_noise"].values ** 2, axis=1))
            if name == "I" or pixel is not None:
                spectrum, label = np.nanmean(values, axis=1), name
                noise = noise * shrinks
            else:
                spectrum, label = np.sqrt(np.nanmean(values**2, axis=1)), f"{name}, rms"
            ghz, negative = data.frequency.values, spectrum < 0
            axes.plot(ghz, abs(spectrum), color=colour, label=label, lw=1)
            axes.plot(ghz[negative], -spectrum[negative], "o", color=colour, ms=2.5, mfc="white")
            if name != "U":
                axes.plot(ghz, noise, ":", color=colour, label=f"noise of {name}")
        positive = any((np.asarray(line.get_ydata()) > 0).any() for line in axes.lines)
        axes.set_yscale("log" if positive else "linear")
        drawing.log_x(axes)
        axes.set(title=f"{title} part", xlabel="Frequency (GHz)")
    panels[0].set_ylabel("|Intensity| (Jy/sr); circles are negative")
    figure.legend(handles=panels[0].get_legend_handles_labels()[0], loc="outside right center")
    return figure


def interferograms(
    results: xr.DataTree, cube: str | None = None, *, pixel: int | None = None
) -> Figure:
    """Draw the apodized interferograms whose transforms are a pixel's, or the mean, spectra."""
    path, data = _cube(results, cube)
    data, where = _select(data, pixel)
    response = channels(results, data.attrs["mode"])
    waves = np.exp(1j * RAD_PER_GHZ_M * np.outer(response.delay_m, response.frequency_ghz))
    figure = drawing.new(11, 6, f"{drawing.plain(path)}, {where}: apodized interferograms")
    panels = figure.subplots(3, 2, sharex="col", sharey="row", width_ratios=(2, 1))
    for row, (name, colour) in zip(panels, drawing.STOKES.items(), strict=True):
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


def budget(
    results: xr.DataTree | xr.Dataset,
    *,
    state: Literal["corrected", "uncorrected"] = "corrected",
    parts: Iterable[Part] = get_args(Part),
) -> Figure:
    """Draw the budgets for distortions (``"spectrum"``) and B modes (``"bb"``).

    `results` is a run's results, or what `pixiefw.budget` returns. The six largest terms
    are named. Where a term is below its own error, a triangle marks that error as a limit.
    """
    if isinstance(results, xr.DataTree):
        if "budget" not in results.children:
            raise ConfigError("the results hold no budget; make one with pixiefw budget")
        results = results["budget"].to_dataset()
    data = results.sel(state=state)
    parts = [part for part in parts if data[f"{part}_noise"].notnull().any()]
    if not parts:
        raise ConfigError("the budget does not hold that part")
    failed = [str(term) for term in data.term.values[data.status.values != "ok"]]
    title = f"Error budget {'after' if state == 'corrected' else 'before'} correction"
    title += f", {data.attrs['days']:g} days"
    if data.scaled.any():
        title += " (scaled from shorter runs)" if len(parts) > 1 else " (scaled)"
    if failed:
        title += f"\nFailed, and not in the sum: {drawing.plain(', '.join(failed))}"
    figure = drawing.new(6.2 * len(parts) + 0.6, 6.4, title)
    colours: dict[str, str] = {}
    for panel, part in zip(figure.subfigures(1, len(parts), squeeze=False)[0], parts, strict=True):
        colours = _budget_panel(panel.subplots(), data, part, colours)
        panel.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    return figure


def save(
    results: str | Path,
    out: str | Path | None = None,
    *,
    kinds: Iterable[Kind] | None = None,
    cube: str | None = None,
    frequency_ghz: float = 270.0,
    pixel: int | None = None,
) -> list[Path]:
    """Draw the folder `results`, and return the PNG files.

    They go to `out`, by default ``results/plots``. Without `kinds`, all that the results hold is
    drawn; without `cube`, every sky cube.
    """
    tree = open_results(results)
    folder = folder_of(results) / "plots" if out is None else Path(out)
    cubes = [cube] if cube else [path for path in _cubes(tree) if path.startswith("sky/")]
    if kinds is None:
        has_budget = "budget" in tree.children and not cube
        kinds = [k for k in get_args(Kind) if (has_budget if k == "budget" else cubes)] or ["maps"]
    written = []
    for kind in kinds:
        for path in [""] if kind == "budget" else cubes or ["sky"]:
            if kind == "budget":
                figure, detail = budget(tree), ""
            elif kind == "maps":
                figure = maps(tree, path, frequency_ghz=frequency_ghz)
                detail = f"_{frequency_ghz:g}ghz"
            else:
                draw = {"spectra": spectra, "interferograms": interferograms}[kind]
                figure = draw(tree, path, pixel=pixel)
                detail = "" if pixel is None else f"_pixel{pixel}"
            name = f"{path.replace('/', '_')}_{kind}{detail}".strip("_")
            written.append(folder / f"{name}.png")
            try:
                folder.mkdir(parents=True, exist_ok=True)
                drawing.write(figure, written[-1], "png")
            except OSError as error:
                raise ConfigError(f"cannot write to {folder}: {error.strerror}") from None
    return written


def _budget_panel(axes: Axes, data: xr.Dataset, part: Part, used: dict[str, str]) -> dict[str, str]:
    """Return the colours of the named terms. One that is in `used` keeps its colour."""
    x: Floats = (data.frequency if part == "spectrum" else data.ell).values
    noise = data[f"{part}_noise"]
    axes.plot(x, noise, color="black", lw=2, ls=(0, (1, 1)), label="noise")
    if part == "spectrum":
        drawing.signed(axes, x, data.spectrum_y, "y = 1.77e-6", color="0.3", lw=1)
        drawing.signed(axes, x, data.spectrum_mu, "μ = 2e-8", color="0.55", lw=2)
        axes.set(title="Spectral distortions", xlabel=drawing.FREQUENCY)
        axes.set_ylabel("Error of the mean spectrum (Jy/sr); dashed is negative")
    else:
        axes.plot(x, data.bb_lensing, color="0.3", lw=1, label="lensing")
        axes.plot(x, data.bb_tensor, color="0.55", lw=2, label="r = 0.001")
        axes.set(title=f"B modes at |b| > {data.attrs['cut_deg']:g}°", xlabel="Multipole ℓ")
        axes.set_ylabel(r"$C_\ell^{BB}$ (µK² sr)")
    total = np.fmax(data[f"{part}_total"], data[f"{part}_total_error"])
    axes.plot(x, total, color="black", lw=3, label="all terms", zorder=3)
    values, errors = (data[key].transpose("term", ...).values for key in (part, f"{part}_error"))
    size = np.mean(np.fmax(values, errors) / noise.values, axis=1)
    order = [row for row in np.argsort(-size) if size[row] > 0]
    named = {str(data.term.values[row]): row for row in order[:_NAMED_TERMS]}
    free = [c for c in drawing.PALETTE if c not in [used.get(term) for term in named]]
    colours = {term: used.get(term) or free.pop(0) for term in named}
    for term, row in named.items():
        random = data[f"{part}_behaviour"].values[row] == "integrates down"
        limits = np.flatnonzero(values[row] < errors[row])
        # One mark in each 1/16 of a decade, or they would hide the line.
        limits = limits[np.unique(np.round(16 * np.log10(x[limits])), return_index=True)[1]]
        marks: dict[str, Any] = {"marker": "v", "ms": 4, "markevery": limits} if limits.size else {}
        label = drawing.plain(term) + (" (random)" if random else "")
        y = np.fmax(values[row], errors[row])
        axes.plot(x, y, color=colours[term], lw=1.4, zorder=4, label=label, **marks)
    if any(line.get_marker() == "v" for line in axes.lines):
        axes.plot([], [], "v", color="0.4", ms=4, label="upper limit")
    if rest := order[_NAMED_TERMS:]:
        lines = axes.plot(x, np.fmax(values, errors)[rest].T, color="0.85", lw=0.6, zorder=1)
        lines[0].set_label(f"{len(rest)} smaller")
    drawing.log_axes(axes, 9 if part == "spectrum" else 10)
    return colours


def pixel_correlation(results: xr.DataTree, data: xr.Dataset) -> float:
    """Return the factor by which pixels that share a spin raise the variance of a mean."""
    setup = channels(results, data.attrs["mode"]).setup
    strokes, spins = setup.mission.strokes_per_scan, setup.mission.spins_per_scan
    ring = Projection(setup, setup.mission.plan(0), data.attrs["nside"], np.ones(strokes))
    return float(strokes**2 / spins / ring.variance(spins).sum())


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
