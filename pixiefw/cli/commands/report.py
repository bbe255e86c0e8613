"""Commands that write up results, and the paper's claims."""

from pathlib import Path
from typing import Annotated

import typer

from pixiefw import reporting

app = typer.Typer()


@app.command()
def report(
    out: Annotated[Path, typer.Argument(help="The folder of a run or a budget.")],
    to: Annotated[Path | None, typer.Option(help="Its folder. Default: OUT/report.")] = None,
    title: Annotated[str | None, typer.Option(help="Default: from the name of OUT.")] = None,
) -> None:
    """Write one HTML page of the results, with figures as PDF and PNG and tables as CSV."""
    print(f"Wrote {reporting.report(out, to=to, title=title)}")
