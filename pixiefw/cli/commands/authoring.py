"""Commands for the authors of plugins and configs."""

import json
import traceback
from collections import Counter
from enum import StrEnum
from pathlib import Path
from textwrap import indent
from typing import Annotated, Any

import typer

import pixiefw
from pixiefw.cli.options import Files

app = typer.Typer()


class Kind(StrEnum):
    """What ``new-plugin`` can start."""

    effect = "effect"
    source = "source"
    transform = "transform"
    jackknife = "jackknife"
    estimator = "estimator"


@app.command()
def new_plugin(
    name: Annotated[str, typer.Argument(help="The plugin's name, such as bus_ripple.")],
    kind: Annotated[Kind | None, typer.Option(help="Default: one plugin of each kind.")] = None,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", help="A new folder. Default: pixiefw-NAME.")
    ] = None,
) -> None:
    """Start a plugin package, with working code, tests and a config."""
    chosen: Any = kind and kind.value
    folder = pixiefw.new_plugin(name, out, kind=chosen)
    print(f"Wrote {folder}. In that folder, run:\n  pip install -e '.[test]'\n  pytest")


@app.command()
def check_plugin(
    names: Annotated[list[str], typer.Argument(help="Plugins, packages or .py files.")],
    files: Files = None,
) -> None:
    """Run the conformance suite. The exit status is 1 if a check fails."""
    from pixiefw import testing

    paths = [*(files or ()), *(Path(name) for name in names if name.endswith(".py"))]
    counts: Counter[str] = Counter()
    last = None
    for found in testing.check_plugin(*names, files=paths):
        if found.plugin != last:
            print(last := found.plugin)
        counts[found.status] += 1
        status = "FAILED" if found.status == "failed" else found.status
        reason = f": {found.message}" if found.status == "skipped" else ""
        print(f"  {status:8}{found.check}{reason}", flush=True)
        if found.status == "failed":
            print(indent(f"{_traceback(found.error)}{found.message}", " " * 10))
    print(", ".join(f"{count} {status}" for status, count in sorted(counts.items())))
    raise typer.Exit(1 if counts["failed"] else 0)


@app.command()
def schema(files: Files = None) -> None:
    """Print the JSON Schema of a config, for editors. It covers the installed plugins."""
    print(json.dumps(pixiefw.config_schema(files or ()), indent=1))


def _traceback(error: BaseException | None) -> str:
    """Return where the first cause was raised, without the frames that called the plugin."""
    while error and error.__cause__:
        error = error.__cause__
    frames = traceback.extract_tb(error.__traceback__ if error else None)
    package = Path(pixiefw.__file__).parent
    ours = tuple(str(package / part) for part in ("core", "testing", "readers"))
    return "".join(traceback.format_list([f for f in frames if not f.filename.startswith(ours)]))
