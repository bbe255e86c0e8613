"""Commands that take data in and out."""

import re
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

import pixiefw
from pixiefw.cli.options import ConfigArgument, Cube, Overrides, Overwrite, Results, parse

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
    from pixiefw.core.storage.store import folder_of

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
    delay_unit: Annotated[str, typer.Option(help="m, cm, mm, um, nm, inch, ps, fs or fringes.")],
    out: Annotated[Path | None, typer.Option("--out", "-o", help="CSV of the spectrum.")] = None,
    path_factor: Annotated[
        float, typer.Option(help="Optical delay per unit of the column: 2 for mirror travel.")
    ] = 1.0,
    zero_path: Annotated[
        float | None, typer.Option(help="Where it is, if the fringes' envelope cannot show it.")
    ] = None,
    half_width: Annotated[
        float | None, typer.Option(help="Reach of the window. Default: all that strokes share.")
    ] = None,
    speed: Annotated[float | None, typer.Option(help="Per second; gives the lag in time.")] = None,
    apodization: Annotated[str, typer.Option(help="quartic, hann or none.")] = "quartic",
    columns: Annotated[
        str | None, typer.Option(help="Names, as a,b,c, for a table with no header.")
    ] = None,
    laser_nm: Annotated[
        float | None, typer.Option(help="The laser's wavelength, for a delay in fringes.")
    ] = None,
    deglitch: Annotated[bool, typer.Option(help="Find and replace glitches.")] = True,
    plot: Annotated[
        Path | None, typer.Option(help="PNG or PDF of the interferogram, phase and spectrum.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Turn a measured interferogram into a spectrum with its errors."""
    from pixiefw.exchange.reducing.summary import summary

    for path in filter(None, (out, plot)):
        if path.resolve() == table.resolve() or (out == plot):
            raise pixiefw.ConfigError(f"{path} is named twice; choose another name for the output")
        if path.exists() and not overwrite:
            raise pixiefw.ConfigError(
                f"{path} exists; choose another name, or replace it with --overwrite"
            )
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
        laser_nm=laser_nm,
        deglitch=deglitch,
        plot=plot,
    )
    print(*summary(result), sep="\n")
    if out:
        spectra = result[[name for name in result if result[name].ndim]].to_dataframe()
        try:
            out.parent.mkdir(parents=True, exist_ok=True)
            spectra.rename_axis("frequency_ghz").to_csv(out)
        except OSError as error:
            raise pixiefw.ConfigError(f"cannot write {out}: {error.strerror}") from None
    for path in filter(None, (out, plot)):
        print(f"Wrote {path}")
    if not plot:
        print("Next: add --plot FILE.png to see the fringes, the phase and the spectrum")


def _scan_list(text: str) -> list[int]:
    from pixiefw.core.design.mission import MAX_SCANS

    scans: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d+)(?:-(\d+))?\s*", part)
        if not match or not int(match[1]) <= int(match[2] or match[1]) < MAX_SCANS:
            raise pixiefw.ConfigError(
                f"--scans {text}: write scans or rising ranges, such as 0-3,16"
            )
        scans += range(int(match[1]), int(match[2] or match[1]) + 1)
    return scans
