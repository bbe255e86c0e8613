"""Commands that write up results, and the paper's claims."""

from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.table import Table
from rich.text import Text

from pixiefw import reporting, reproducing
from pixiefw.cli.options import Workers

app = typer.Typer()


@app.command()
def report(
    out: Annotated[Path, typer.Argument(help="The folder of a run or a budget.")],
    to: Annotated[Path | None, typer.Option(help="Its folder. Default: OUT/report.")] = None,
    title: Annotated[str | None, typer.Option(help="Default: from the name of OUT.")] = None,
) -> None:
    """Write one HTML page of the results, with figures as PDF and PNG and tables as CSV."""
    print(f"Wrote {reporting.report(out, to=to, title=title)}")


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
    page: Annotated[Path | None, typer.Option(help="A Markdown file whose table to renew.")] = None,
    workers: Workers = None,
) -> None:
    """Check the claims of Kogut et al. 2023 by simulation, and redraw its figures.

    The exit status is 1 if a number differs from the paper's with no reason that holds.
    """
    found = reproducing.reproduce(
        out,
        claims=claims or None,
        budget=budget,
        figures=figures,
        page=page,
        workers=workers,
        progress=True,
    )
    from pixiefw.reproducing.table import shown

    table = Table("Quantity", "Paper", "Ours", "Verdict", box=None, pad_edge=False)
    for _, rows in found.groupby("claim"):
        first = rows.iloc[0]
        table.add_row(Text(f"\n{first.claim}. {first.title} (§{first.section})", "bold"))
        for row in rows.itertuples():
            ours = shown(row.ours, row.error, row.method)
            verdict = f"{row.verdict}: {row.reason}" if row.reason else row.verdict
            table.add_row(*map(Text, (row.quantity, row.paper, ours, verdict)))
    Console(width=None if Console().is_terminal else 160).print(table)
    for path in filter(None, (out, page)):
        print(f"Wrote {path}")
    if (found.verdict == "unexplained").any():
        raise typer.Exit(1)
