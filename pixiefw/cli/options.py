"""Arguments and options that several commands share."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import pixiefw

ConfigArgument = Annotated[str, typer.Argument(help="A TOML or YAML file, or a preset's name.")]
Results = Annotated[Path, typer.Argument(help="The folder that holds results.zarr.")]
_OUT = typer.Option("--out", "-o", help="Folder for results.zarr.")
Out = Annotated[Path, _OUT]
OptionalOut = Annotated[Path | None, _OUT]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace what this command wrote or left unfinished.")
]
Scheduler = Annotated[str | None, typer.Option(help="Address of a Dask scheduler.")]
Cube = Annotated[str | None, typer.Option(help="Its path. Default: each sky cube.")]
Files = Annotated[list[Path] | None, typer.Option("--file", help="Include a local plugin file.")]
Workers = Annotated[int | None, typer.Option(min=1, help="Local threads. Default: every core.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, such as mission.days=30."),
]


def parse(overrides: list[str] | None) -> dict[str, Any]:
    """Return the values of ``--set`` by key."""
    from pixiefw.readers.config import parse_override

    return dict(map(parse_override, overrides or ()))


def report_unused_faults(config: str, overrides: list[str] | None) -> None:
    """Warn of plugins that are broken but do not block this config."""
    from pixiefw.catalogue import registry_with

    warn(registry_with(pixiefw.load_config(config, parse(overrides)).plugins).problems())


def warn(problems: list[str]) -> None:
    """Print warnings."""
    for problem in problems:
        print(f"warning: {problem}", file=sys.stderr)
