"""Commands that take data in and out."""

import re
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
import xarray as xr

import pixiefw
from pixiefw.cli.options import ConfigArgument, Cube, Overrides, Overwrite, Results, parse
from pixiefw.core.base.errors import ConfigError
from pixiefw.core.design.mission import MAX_SCANS
from pixiefw.core.storage.store import folder_of

app = typer.Typer()


class Frame(StrEnum):
    """The frames of ``export``."""

    ecliptic = "ecliptic"
    galactic = "galactic"


@app.command()
def record(
    config: ConfigArgument,
    out: Annotated[Path, typer.Option("--out", "-o", help="Folder for samples.zarr.")],
    scans: Annotated[
        str | None, typer.Option(help="Counted from 0, such as 0-3,16. Default: all.")
    ] = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
) -> None:
    """Save time-ordered samples, with flags and housekeeping."""
    data = pixiefw.record(
        config,
        out,
        scans=None if scans is None else _scan_list(scans),
        overrides=parse(overrides),
        overwrite=overwrite,
        progress=True,
    )
    sizes = " × ".join(f"{size} {name}" for name, size in data.power_w.sizes.items())
    print(f"Wrote {out / 'samples.zarr'}: {sizes}")


@app.command()
def export(
    results: Results,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", help="Folder for the maps. Default: RESULTS/fits.")
    ] = None,
    cube: Cube = None,
    frequency_ghz: Annotated[
        list[float] | None, typer.Option(help="A channel; may be repeated. Default: all.")
    ] = None,
    frame: Annotated[
        Frame, typer.Option(case_sensitive=False, help="The frame of the maps.")
    ] = Frame.ecliptic,
    overwrite: Overwrite = False,
) -> None:
    """Write channels of a cube as HEALPix FITS maps."""
    files = pixiefw.export(
        results,
        out or folder_of(results) / "fits",
        cube=cube,
        frequencies_ghz=frequency_ghz,
        frame="galactic" if frame is Frame.galactic else "ecliptic",
        overwrite=overwrite,
    )
    print(f"Wrote {files[0]}" + (f" and {len(files) - 1} more" if len(files) > 1 else ""))


@app.command()
def reduce(
    table: Annotated[Path, typer.Argument(help="A table of delays and signals, in time order.")],
    delay: Annotated[list[str], typer.Option(help="The delay's column; may be repeated.")],
    signal: Annotated[list[str], typer.Option(help="The signal's column, for each --delay.")],
    delay_unit: Annotated[str, typer.Option(help="m, cm, mm, um, nm, ps or fs.")],
    out: Annotated[Path | None, typer.Option("--out", "-o", help="CSV of the spectrum.")] = None,
    path_factor: Annotated[
        float, typer.Option(help="Optical delay per unit of the column: 2 for mirror travel.")
    ] = 1.0,
    zero_path: Annotated[
        float | None, typer.Option(help="Start of its fit. Default: the central fringe, or 0.")
    ] = None,
    half_width: Annotated[
        float | None, typer.Option(help="Reach of the window. Default: all that strokes share.")
    ] = None,
    speed: Annotated[float | None, typer.Option(help="Per second; gives the lag in time.")] = None,
    apodization: Annotated[str, typer.Option(help="quartic, hann or none.")] = "quartic",
    columns: Annotated[
        str | None, typer.Option(help="Names, as a,b,c, for a table with no header.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Turn a measured interferogram into a spectrum, and test forward against reverse."""
    if out and out.exists() and (not overwrite or out.resolve() == table.resolve()):
        raise ConfigError(f"{out} exists; choose another name, or replace it with --overwrite")
    result = pixiefw.reduce(
        table,
        delay=delay,
        signal=signal,
        delay_unit=delay_unit,
        path_factor=path_factor,
        zero_path=zero_path,
        half_width=half_width,
        speed=speed,
        apodization=apodization.lower(),
        columns=columns.split(",") if columns else None,
    )
    print(*_summary(result), sep="\n")
    if out:
        spectra = result[[name for name in result if result[name].ndim]].to_dataframe()
        try:
            out.parent.mkdir(parents=True, exist_ok=True)
            spectra.rename_axis("frequency_ghz").to_csv(out)
        except OSError as error:
            raise ConfigError(f"cannot write {out}: {error.strerror}") from None
        print(f"Wrote {out}")


def _summary(result: xr.Dataset) -> list[str]:
    def measured(name: str, scale: float, unit: str) -> str:
        return f"{scale * result[name]:.5g} ± {scale * result[f'{name}_error']:.2g} {unit}"

    ghz = result.frequency.values
    lines = [
        f"strokes    {result.forward_strokes} forward, {result.reverse_strokes} reverse, "
        f"{result.dropped_strokes} dropped; {result.missing_samples} samples missing",
        f"window     {result.apodization} over ±{1e3 * result.half_width_m:.4g} mm; "
        f"channels of {ghz[1]:.4g} GHz",
        f"zero path  {measured('zero_path_m', 1e3, 'mm')}",
        f"peak       {result.peak_ghz:.5g} GHz; over a fifth of it from "
        f"{result.band_low_ghz:.4g} to {result.band_high_ghz:.4g} GHz",
    ]
    if result.status != "tested":
        return [*lines, f"forward/reverse  not tested: {result.reason}"]
    time = f", or {measured('lag_s', 1e3, 'ms')}" if "lag_s" in result else ""
    verdict = "differ" if result.p_value < 0.01 else "agree"
    return [
        *lines,
        f"lag        {measured('lag_m', 1e3, 'mm')}{time}",
        f"forward and reverse {verdict}: χ² = {result.statistic:.4g} for {result.dof:.0f} "
        f"degrees of freedom, p = {result.p_value:.2g}",
    ]


def _scan_list(text: str) -> list[int]:
    scans: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d+)(?:-(\d+))?\s*", part)
        if not match or not int(match[1]) <= int(match[2] or match[1]) < MAX_SCANS:
            raise ConfigError(f"--scans {text}: write scans or rising ranges, such as 0-3,16")
        scans += range(int(match[1]), int(match[2] or match[1]) + 1)
    return scans
