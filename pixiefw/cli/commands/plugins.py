"""Commands about plugins."""

import inspect
from typing import Annotated

import typer

import pixiefw
from pixiefw.cli.options import Files, warn

app = typer.Typer()


@app.command()
def plugins(
    name: Annotated[str | None, typer.Argument(help="A plugin to describe.")] = None,
    files: Files = None,
) -> None:
    """List the plugins, or describe one."""
    from rich.console import Console
    from rich.markdown import Markdown
    from rich.text import Text

    from pixiefw.catalogue import registry_with

    if name:
        Console().print(Markdown(pixiefw.describe(name, files or ())))
        return
    entries = pixiefw.list_plugins(files or ())
    kind, key, package = (
        max(len(getattr(entry, column)) for entry in entries) + 2
        for column in ("kind", "name", "package")
    )
    # One line each, so that grep finds a whole entry; only a terminal cuts it short.
    console = Console()
    rows = [("Kind", "Name", "Package", "Summary")]
    for entry in entries:
        about = entry.error or inspect.cleandoc(entry.plugin.__doc__ or "")
        rows.append((entry.kind, entry.name, entry.package, about.split("\n")[0]))
    for row in rows:
        line = Text(f"{row[0]:{kind}}{row[1]:{key}}{row[2]:{package}}{row[3]}")
        if console.is_terminal:
            line.truncate(console.width, overflow="ellipsis")
        print(line.plain)
    warn(registry_with(files or ()).problems())
