"""The command that draws results."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from pixiefw.cli.options import Cube, Results

app = typer.Typer()


class PlotKind(StrEnum):
    """What ``plot`` draws."""

    maps = "maps"
    spectra = "spectra"
    interferograms = "interferograms"
    budget = "budget"


@app.command()
def plot(
    results: Results,
    kinds: Annotated[list[PlotKind] | None, typer.Argument(help="Default: all.")] = None,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", help="Their folder. Default: RESULTS/plots.")
    ] = None,
    cube: Cube = None,
    frequency_ghz: Annotated[float, typer.Option(help="The channel of the maps.")] = 270.0,
    pixel: Annotated[int | None, typer.Option(help="A RING pixel. Default: the mean.")] = None,
) -> None:
    """Draw maps, spectra, interferograms and the budget."""
    from pixiefw.plot import save

    chosen: list[Any] = [kind.value for kind in kinds or ()]
    for path in save(
        results, out, kinds=chosen or None, cube=cube, frequency_ghz=frequency_ghz, pixel=pixel
    ):
        print(f"Wrote {path}")
