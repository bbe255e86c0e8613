"""Commands that weigh effects against the science."""

import sys
import tomllib
from typing import TYPE_CHECKING, Annotated, Any

import typer

import pixiefw
from pixiefw.cli.options import (
    ConfigArgument,
    OptionalOut,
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
Effects = Annotated[
    list[str] | None,
    typer.Option("--effect", metavar="LABEL", help="Only this effect; repeatable."),
]


@app.command()
def budget(
    config: ConfigArgument,
    out: Out,
    effects: Effects = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
) -> None:
    """Find each effect's bias and added error on μ, y and r."""
    from pixiefw.studies.budget.summaries import budget_text

    report_unused_faults(config, overrides)
    found = pixiefw.budget(
        config,
        out,
        effects=effects,
        workers=workers,
        scheduler=scheduler,
        overrides=parse(overrides),
        overwrite=overwrite,
        progress=True,
    )
    print(f"Wrote the group budget of {out / 'results.zarr'}\n")
    print(budget_text(found))
    print(f"Next: pixiefw report {out}")
    _exit_if_failed(found.message.sel(state="corrected"))


@app.command()
def sweep(
    config: ConfigArgument,
    out: Out,
    vary: Annotated[
        list[str],
        typer.Option(metavar="KEY=A,B,…", help="A key and its values; 1..8 counts. Repeatable."),
    ],
    group: Annotated[
        str, typer.Option(help="What to keep: the budget, or a run's group like fits/phase_fit.")
    ] = "budget",
    effects: Effects = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
) -> None:
    """Repeat a budget or a run over values of any keys, or over seeds."""
    values = dict(map(_parse_values, vary))
    if len(values) < len(vary):
        raise pixiefw.ConfigError("give each key to --vary once, with all its values")
    found = pixiefw.sweep(
        config,
        values,
        out,
        group=group,
        effects=effects,
        workers=workers,
        scheduler=scheduler,
        overrides=parse(overrides),
        overwrite=overwrite,
        progress=True,
    )
    print(f"Wrote the group sweep of {out / 'results.zarr'}")
    print("  " + " × ".join(f"{size} {name}" for name, size in found.sizes.items()))
    _exit_if_failed(found.failure)


@app.command()
def tolerance(
    context: typer.Context,
    config: ConfigArgument,
    key: Annotated[
        str | None,
        typer.Argument(help="A key such as effects.periodic.amplitude_w, or an effect's label."),
    ] = None,
    out: OptionalOut = None,
    on: Annotated[
        str, typer.Option(help="mu, y, r or an estimator's parameter. With --all: every one.")
    ] = "mu",
    share: Annotated[float, typer.Option(help="The allowed share of its error.")] = 0.1,
    state: Annotated[str, typer.Option(help="corrected or uncorrected.")] = "corrected",
    effects: Effects = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
    every: Annotated[
        bool, typer.Option("--all", help="Share it among all effects: a table of requirements.")
    ] = False,
) -> None:
    """Find how large an effect may be, or the limits of all effects.

    With --all, the exit status is 1 unless a run with every effect at its limit confirms them.
    """
    from pixiefw.studies.budget import requirements, summaries

    if every == (key is not None):
        raise pixiefw.ConfigError("give either a key or --all")
    report_unused_faults(config, overrides)
    options: dict[str, Any] = {
        "share": share,
        "state": state,
        "effects": effects,
        "workers": workers,
        "scheduler": scheduler,
        "overrides": parse(overrides),
        "overwrite": overwrite,
        "progress": True,
    }
    if key is not None:
        print(summaries.tolerance_text(pixiefw.tolerance(config, key, out, on=on, **options)))
        return
    source = context.get_parameter_source("on")
    found = requirements(
        config, out, on=None if source and source.name == "DEFAULT" else on, **options
    )
    print(summaries.requirements_text(found))
    if found["verdict"] != "confirmed":
        raise typer.Exit(1)


def _parse_values(text: str) -> tuple[str, list[Any]]:
    from pixiefw.readers.config import parse_override

    key, equals, values = text.partition("=")
    if not equals:
        raise pixiefw.ConfigError(f"--vary {text}: write it as key=a,b,c, such as seed=1,2,3")
    first, _, last = values.strip().partition("..")
    if first.isdecimal() and last.isdecimal():
        return key.strip(), list(range(int(first), int(last) + 1))
    try:
        return key.strip(), tomllib.loads(f"values = [{values}]")["values"]
    except tomllib.TOMLDecodeError:
        return key.strip(), [parse_override(f"_={value}")[1] for value in values.split(",")]


def _exit_if_failed(messages: "xr.DataArray") -> None:
    failures = dict.fromkeys(filter(None, messages.values.ravel()))
    for message in failures:
        print(f"error: {message}", file=sys.stderr)
    if failures:
        raise typer.Exit(1)
