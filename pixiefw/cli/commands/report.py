"""Commands that write up results, and the paper's claims."""

from pathlib import Path
from typing import Annotated

import typer

import pixiefw
from pixiefw.cli.options import Results, Workers

app = typer.Typer()


@app.command()
def report(
    results: Results,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", help="Its folder. Default: RESULTS/report.")
    ] = None,
    title: Annotated[str | None, typer.Option(help="Default: from the name of RESULTS.")] = None,
) -> None:
    """Write one HTML page of the results, with its figures and tables."""
    print(f"Wrote {pixiefw.report(results, out, title=title)}")


@app.command()
def reproduce(
    claims: Annotated[list[int] | None, typer.Argument(help="From 1 to 25. Default: all.")] = None,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", help="Folder for the table and the figures.")
    ] = None,
    budget: Annotated[
        Path | None,
        typer.Option(
            help="A finished budget, for claims 24 and 25. Default: run the preset quick."
        ),
    ] = None,
    figures: Annotated[bool, typer.Option(help="Redraw the paper's figures into --out.")] = True,
    workers: Workers = None,
) -> None:
    """Check the claims of Kogut et al. 2023 by simulation, and redraw its figures.

    The exit status is 1 if a number is unexplained: it meets neither the paper nor a prediction.
    """
    found = pixiefw.reproduce(
        out,
        claims=claims or None,
        budget=budget,
        figures=figures,
        workers=workers,
        progress=True,
    )
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from pixiefw.studies.paper.table import shown

    table = Table("Quantity", "Paper", "Ours", "Verdict", box=None, pad_edge=False)
    for _, rows in found.groupby("claim"):
        first = rows.iloc[0]
        table.add_row(Text(f"\n{first.claim}. {first.title} (§{first.section})", "bold"))
        for row in rows.itertuples():
            ours = shown(row.ours, row.error, row.method)
            verdict = f"{row.verdict}: {row.reason}" if row.reason else row.verdict
            table.add_row(*map(Text, (row.quantity, row.paper, ours, verdict)))
    Console(width=None if Console().is_terminal else 160).print(table)
    if out:
        print(f"Wrote {out}")
    if (found.verdict == "unexplained").any():
        raise typer.Exit(1)
