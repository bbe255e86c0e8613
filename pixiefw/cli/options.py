"""Arguments and options that several commands share."""

import sys
from typing import Annotated, Any

import typer

import pixiefw
from pixiefw.project import registry_with
from pixiefw.readers.config import parse_override

ConfigArgument = Annotated[str, typer.Argument(help="A TOML or YAML file, or a preset's name.")]
Workers = Annotated[int | None, typer.Option(min=1, help="Local threads. Default: every core.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, such as mission.days=30."),
]


def parse(overrides: list[str] | None) -> dict[str, Any]:
    """Return the values of ``--set`` by key."""
    return dict(map(parse_override, overrides or ()))


def report_unused_faults(config: str, overrides: list[str] | None) -> None:
    """Warn of plugins that are broken but do not block this config."""
    warn(registry_with(pixiefw.load_config(config, parse(overrides)).plugins).problems())


def warn(problems: list[str]) -> None:
    """Print warnings."""
    for problem in problems:
        print(f"warning: {problem}", file=sys.stderr)
