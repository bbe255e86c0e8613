"""The command that draws results."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

app = typer.Typer()


class PlotKind(StrEnum):
    """What ``plot`` draws."""

    maps = "maps"
    spectra = "spectra"
    interferograms = "interferograms"
    budget = "budget"


@app.command()
def plot(
    out: Annotated[Path, typer.Argument(help="The folder of a run.")],
    kinds: Annotated[list[PlotKind] | None, typer.Argument(help="Default: all.")] = None,
    cube: Annotated[str | None, typer.Option(help="Its path. Default: each sky cube.")] = None,
    frequency_ghz: Annotated[float, typer.Option(help="The channel of the maps.")] = 270.0,
    pixel: Annotated[int | None, typer.Option(help="A RING pixel. Default: the mean.")] = None,
) -> None:
    """Draw maps, spectra, interferograms and the budget into OUT/plots."""
    from pixiefw.plot import save

    chosen: list[Any] = [kind.value for kind in kinds or ()]
    for path in save(out, chosen or None, cube=cube, frequency_ghz=frequency_ghz, pixel=pixel):
        print(f"Wrote {path}")
