"""The ``pixiefw`` command."""

import importlib
import pkgutil
import sys
from typing import Annotated

import typer

import pixiefw
from pixiefw.cli import commands

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _module in pkgutil.iter_modules(commands.__path__):
    app.add_typer(importlib.import_module(f"{commands.__name__}.{_module.name}").app)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"pixiefw {pixiefw.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Simulate the PIXIE spectrometer and its systematic errors."""


def main() -> None:
    """Run the command, and turn expected failures into one message."""
    try:
        app()
    except pixiefw.PixiefwError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, pixiefw.ConfigError) else 1)
