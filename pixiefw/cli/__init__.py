"""The ``pixiefw`` command."""

import importlib
import pkgutil
import sys
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

import pixiefw
from pixiefw.cli import commands, terminal

SECTIONS = {
    "Simulate": ("init", "check", "run"),
    "Read the results": ("plot", "jackknife", "diagnose", "estimate", "report", "export"),
    "Weigh the effects": ("budget", "sweep", "tolerance", "matrix", "false-alarms", "reproduce"),
    "Use recorded data": ("record", "reduce"),
    "Write plugins": ("plugins", "new-plugin", "check-plugin", "schema"),
}


class _InOrderOfWork(TyperGroup):
    """Lists the commands by section, each with the whole of its first sentence."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for title, names in SECTIONS.items():
            found = [(name, self.commands[name]) for name in names if name in self.commands]
            with formatter.section(title):
                formatter.write_dl(
                    [(name.ljust(width), (c.help or "").split("\n\n")[0]) for name, c in found]
                )


app = typer.Typer(
    cls=_InOrderOfWork,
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
    terminal.spell_what_cannot_be_shown()
    try:
        app()
    except pixiefw.PixiefwError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, pixiefw.ConfigError) else 1)
