"""Commands that take a config."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import pixiefw
from pixiefw.cli.options import (
    ConfigArgument,
    Out,
    Overrides,
    Overwrite,
    Scheduler,
    Workers,
    parse,
    report_unused_faults,
)

if TYPE_CHECKING:
    import xarray as xr

app = typer.Typer()


@app.command()
def run(
    config: ConfigArgument,
    out: Out,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
) -> None:
    """Simulate a mission and store its cubes. A stopped run resumes."""
    report_unused_faults(config, overrides)
    results = pixiefw.run(
        config,
        out,
        workers=workers,
        scheduler=scheduler,
        overrides=parse(overrides),
        overwrite=overwrite,
        progress=True,
    )
    print(f"Wrote {out / 'results.zarr'}")
    _print_findings(results, out)


def _print_findings(results: "xr.DataTree", out: Path) -> None:
    from pixiefw.reporting import verdicts

    for node in sorted(results.subtree, key=lambda node: node.path):
        if node.data_vars and node.path.split("/")[1] not in ("fits", "jackknives"):
            sizes = " × ".join(f"{size} {name}" for name, size in node.sizes.items())
            print(f"  {node.path[1:]}: {sizes or ', '.join(map(str, node.data_vars))}")
    if "fits" in results.children:
        print(f"Fits: {verdicts.of_fits(results).text}")
    following = "estimate"
    if "jackknives" in results.children:
        text, tone = verdicts.of_null_tests(results)
        print(f"Null tests: {text}")
        following = following if tone == "good" else "jackknife"
    print(f"Next: pixiefw {following} {shlex.quote(str(out))}")


@app.command()
def check(config: ConfigArgument, workers: Workers = None, overrides: Overrides = None) -> None:
    """Validate a config and its inputs, and estimate time, memory and disk."""
    report_unused_faults(config, overrides)
    cost = pixiefw.check(config, workers=workers, overrides=parse(overrides))
    time = f"{cost.time_s:.0f} s" if cost.time_s < 120 else f"{cost.time_s / 60:.0f} min"
    print(f"{config} is valid.")
    print(f"  work    {cost.scans} scans, {cost.samples:.3g} samples, passes: {cost.passes}")
    print(f"  time    about {time} with {cost.workers} workers")
    print(f"  memory  about {cost.memory_bytes / 1e9:.1f} GB")
    print(f"  disk    up to {cost.disk_bytes / 1e9:.2g} GB")
    print(f"          and {cost.checkpoint_bytes / 1e9:.2g} GB for a checkpoint while it runs")
    changes = [word for change in overrides or () for word in ("--set", change)]
    print(f"Next: {shlex.join(['pixiefw', 'run', config, '-o', 'out', *changes])}")


@app.command()
def init(
    path: Annotated[Path, typer.Argument(help="The file to write.")] = Path("pixiefw.toml"),
    preset: Annotated[str, typer.Option(help="The preset to copy.")] = "starter",
) -> None:
    """Write a commented config to start from."""
    print(
        f"Wrote {pixiefw.init(path, preset=preset)}. Next: pixiefw check {shlex.quote(str(path))}"
    )
