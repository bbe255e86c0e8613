"""Pictures of a run's cubes and budget. Each function returns a matplotlib figure."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pixiefw import budget_figures, drawing
from pixiefw.core.base.errors import ConfigError, suggest
from pixiefw.core.design.fringes import RAD_PER_GHZ_M
from pixiefw.core.reduce.projection import Projection
from pixiefw.core.storage.store import folder_of, open_results
from pixiefw.running import channels

__all__ = ["budget", "budget_ranking", "interferograms", "maps", "save", "spectra"]

Kind = Literal["maps", "spectra", "interferograms", "budget"]
Part = Literal["spectrum", "bb"]
# Q and U are often equal, so Q is wide enough to show on both sides of U.
_STOKES_LINES: dict[str, dict[str, Any]] = {
    "I": {"lw": 1},
    "Q": {"lw": 3, "alpha": 0.55},
    "U": {"lw": 1, "dashes": (4, 2)},
}


def maps(results: xr.DataTree, cube: str | None = None, *, frequency_ghz: float = 270.0) -> Figure:
    """Draw I, Q and U in one channel, and the integration time.

    Parameters
    ----------
    results
        From `pixiefw.run` or `pixiefw.open_results`.
    cube
        A path such as ``"sky/polarization"``. Default: the first sky cube.
    frequency_ghz
        The nearest channel is drawn.

    Examples
    --------
    >>> pixiefw.plot.maps(pixiefw.open_results("out"), frequency_ghz=150)  # doctest: +SKIP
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
    """Draw the spectra of one pixel; by default, the mean of I and the rms of Q and U.

    Parameters
    ----------
    results, cube
        As for `maps`.
    pixel
        A RING index. Default: the mean over the pixels that were seen.

    Examples
    --------
    >>> pixiefw.plot.spectra(pixiefw.open_results("out"), pixel=100)  # doctest: +SKIP
    """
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
            axes.plot(ghz, abs(spectrum), color=colour, label=label, **_STOKES_LINES[name])
            axes.plot(ghz[negative], -spectrum[negative], "o", color=colour, ms=2.5, mfc="white")
            if name != "U":
                axes.plot(
                    ghz, noise, ":", color=colour, label=f"noise of {name.replace('Q', 'Q, U')}"
                )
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
    """Draw the apodized interferograms whose transforms are a pixel's, or the mean, spectra.

    Parameters
    ----------
    results, cube
        As for `maps`.
    pixel
        A RING index. Default: the mean over the pixels that were seen.

    Examples
    --------
    >>> pixiefw.plot.interferograms(pixiefw.open_results("out"), pixel=100)  # doctest: +SKIP
    """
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
    """Draw what each line of a budget leaves in the mean spectrum and in B modes.

    The spectrum is drawn as it is, and again after the foregrounds are fitted. The six largest
    lines of each panel are named, and a triangle marks an upper limit.

    Parameters
    ----------
    results
        Results that hold a budget, or what `pixiefw.budget` returns.
    state
        After or before the corrections.
    parts
        ``"spectrum"``, ``"bb"`` or both.

    Examples
    --------
    >>> pixiefw.plot.budget(pixiefw.open_results("out")).savefig("budget.png")  # doctest: +SKIP
    """
    return budget_figures.residuals(_budget(results), state, list(parts))


def budget_ranking(
    results: xr.DataTree | xr.Dataset, *, state: Literal["corrected", "uncorrected"] = "corrected"
) -> Figure:
    """Draw each line's bias and added error on each parameter as bars, the largest first.

    Parameters
    ----------
    results
        Results that hold a budget, or what `pixiefw.budget` returns.
    state
        After or before the corrections.

    Examples
    --------
    >>> pixiefw.plot.budget_ranking(pixiefw.open_results("out"))  # doctest: +SKIP
    """
    return budget_figures.ranking(_budget(results), state)


def save(
    results: str | Path,
    out: str | Path | None = None,
    *,
    kinds: Iterable[Kind] | None = None,
    cube: str | None = None,
    frequency_ghz: float = 270.0,
    pixel: int | None = None,
) -> list[Path]:
    """Draw stored results, and return the PNG files.

    Parameters
    ----------
    results
        The folder that holds ``results.zarr``.
    out
        The folder for the files. Default: ``results/plots``.
    kinds
        What to draw. Default: all that the results hold.
    cube, frequency_ghz, pixel
        As for `maps` and `spectra`. Without `cube`, every sky cube is drawn.

    Examples
    --------
    >>> pixiefw.plot.save("out", kinds=["maps"])  # doctest: +SKIP
    """
    tree = open_results(results)
    folder = folder_of(results) / "plots" if out is None else Path(out)
    cubes = [cube] if cube else [path for path in _cubes(tree) if path.startswith("sky/")]
    if kinds is None:
        has_budget = "budget" in tree.children and not cube
        kinds = [k for k in get_args(Kind) if (has_budget if k == "budget" else cubes)] or ["maps"]
    written = []
    for kind in kinds:
        for path in ["", "ranked"] if kind == "budget" else cubes or ["sky"]:
            if kind == "budget":
                figure, detail = (budget_ranking if path else budget)(tree), ""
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


def _budget(results: xr.DataTree | xr.Dataset) -> xr.Dataset:
    if isinstance(results, xr.Dataset):
        return results
    if "budget" not in results.children:
        raise ConfigError("the results hold no budget; make one with pixiefw budget")
    return results["budget"].to_dataset().load()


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
