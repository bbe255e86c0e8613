"""Commands about plugins."""

import inspect
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.markdown import Markdown
from rich.table import Table
from rich.text import Text

import pixiefw
from pixiefw.cli.options import warn
from pixiefw.project import registry_with

app = typer.Typer()


@app.command()
def plugins(
    name: Annotated[str | None, typer.Argument(help="A plugin to describe.")] = None,
    file: Annotated[list[Path] | None, typer.Option(help="Include a local plugin file.")] = None,
) -> None:
    """List the plugins, or describe one."""
    if name:
        Console().print(Markdown(pixiefw.describe(name, file or ())))
        return
    table = Table("Kind", "Name", "Package", "Summary", box=None)
    for column in table.columns[:2]:
        column.no_wrap = True
    table.columns[2].overflow = "fold"
    for entry in pixiefw.list_plugins(file or ()):
        about = entry.error or inspect.cleandoc(entry.plugin.__doc__ or "").split("\n")[0]
        table.add_row(*map(Text, (entry.kind, entry.name, entry.package, about)))
    Console().print(table)
    warn(registry_with(file or ()).problems())
