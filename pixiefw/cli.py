"""The ``pixiefw`` command."""

import inspect
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.markdown import Markdown
from rich.table import Table
from rich.text import Text

import pixiefw
from pixiefw.project import registry_with
from pixiefw.readers.config import parse_override

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

ConfigArgument = Annotated[str, typer.Argument(help="A TOML or YAML file, or a preset's name.")]
Workers = Annotated[int | None, typer.Option(min=1, help="Local threads. Default: every core.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, such as mission.days=30."),
]


class PlotKind(StrEnum):
    """What ``plot`` draws."""

    maps = "maps"
    spectra = "spectra"
    interferograms = "interferograms"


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


@app.command()
def run(
    config: ConfigArgument,
    out: Annotated[Path, typer.Option("--out", "-o", help="Folder for results.zarr.")],
    workers: Workers = None,
    scheduler: Annotated[str | None, typer.Option(help="Address of a Dask scheduler.")] = None,
    overrides: Overrides = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace earlier results.")
    ] = False,
) -> None:
    """Simulate a mission and store its cubes."""
    _report_unused_faults(config, overrides)
    results = pixiefw.run(
        config,
        out,
        workers=workers,
        scheduler=scheduler,
        overrides=_parse(overrides),
        overwrite=overwrite,
        progress=True,
    )
    print(f"Wrote {out / 'results.zarr'}")
    for node in sorted(results.subtree, key=lambda node: node.path):
        if node.data_vars:
            sizes = " × ".join(f"{size} {name}" for name, size in node.sizes.items())
            print(f"  {node.path[1:]}: {sizes or ', '.join(map(str, node.data_vars))}")


@app.command()
def check(config: ConfigArgument, workers: Workers = None, overrides: Overrides = None) -> None:
    """Validate a config and its inputs, and estimate time, memory and disk."""
    _report_unused_faults(config, overrides)
    cost = pixiefw.check(config, workers=workers, overrides=_parse(overrides))
    time = f"{cost.time_s:.0f} s" if cost.time_s < 120 else f"{cost.time_s / 60:.0f} min"
    print(f"{config} is valid.")
    print(f"  work    {cost.scans} scans, {cost.samples:.3g} samples, passes: {cost.passes}")
    print(f"  time    about {time} with {cost.workers} workers")
    print(f"  memory  about {cost.memory_bytes / 1e9:.1f} GB")
    print(f"  disk    up to {cost.disk_bytes / 1e9:.2g} GB")


@app.command()
def init(
    path: Annotated[Path, typer.Argument(help="The file to write.")] = Path("pixiefw.toml"),
    preset: Annotated[str, typer.Option(help="The preset to copy.")] = "starter",
) -> None:
    """Write a commented config to start from."""
    print(f"Wrote {pixiefw.init(path, preset=preset)}. Next: pixiefw run {path} -o out")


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
    _warn(registry_with(file or ()).problems())


@app.command()
def plot(
    out: Annotated[Path, typer.Argument(help="The folder of a run.")],
    kinds: Annotated[list[PlotKind] | None, typer.Argument(help="Default: all.")] = None,
    cube: Annotated[str | None, typer.Option(help="Its path. Default: each sky cube.")] = None,
    frequency_ghz: Annotated[float, typer.Option(help="The channel of the maps.")] = 270.0,
    pixel: Annotated[int | None, typer.Option(help="A RING pixel. Default: the mean.")] = None,
) -> None:
    """Draw maps, spectra and interferograms into OUT/plots."""
    from pixiefw.plot import save

    chosen: list[Any] = [kind.value for kind in kinds or PlotKind]
    for path in save(out, chosen, cube=cube, frequency_ghz=frequency_ghz, pixel=pixel):
        print(f"Wrote {path}")


def _parse(overrides: list[str] | None) -> dict[str, Any]:
    return dict(map(parse_override, overrides or ()))


def _report_unused_faults(config: str, overrides: list[str] | None) -> None:
    """Warn of plugins that are broken but do not block this config."""
    _warn(registry_with(pixiefw.load_config(config, _parse(overrides)).plugins).problems())


def _warn(problems: list[str]) -> None:
    for problem in problems:
        print(f"warning: {problem}", file=sys.stderr)


def main() -> None:
    """Run the command, and turn expected failures into one message."""
    try:
        app()
    except pixiefw.PixiefwError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, pixiefw.ConfigError) else 1)
