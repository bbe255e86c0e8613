"""Commands that weigh effects against the science."""

import sys
import tomllib
from typing import Annotated, Any

import numpy as np
import typer
import xarray as xr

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
from pixiefw.readers.config import parse_override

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
    """Find what each effect leaves in the spectrum and in B modes."""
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
    print("\n".join(summary(found)))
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
    config: ConfigArgument,
    key: Annotated[
        str,
        typer.Argument(help="A key such as effects.periodic.amplitude_w, or an effect's label."),
    ],
    out: OptionalOut = None,
    on: Annotated[str, typer.Option(help="What must not be harmed: mu, y or r.")] = "mu",
    share: Annotated[float, typer.Option(help="The allowed share of its error.")] = 0.1,
    state: Annotated[str, typer.Option(help="corrected or uncorrected.")] = "corrected",
    effects: Effects = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
) -> None:
    """Find the largest value of a parameter that keeps its harm under a share of the error."""
    report_unused_faults(config, overrides)
    found = pixiefw.tolerance(
        config,
        key,
        out,
        on=on,
        share=share,
        state=state,
        effects=effects,
        workers=workers,
        scheduler=scheduler,
        overrides=parse(overrides),
        overwrite=overwrite,
        progress=True,
    )
    name = found.attrs["limit"]
    own = found.sel(parameter=on, state=state, term=found.kind == "effect")
    error = float(np.linalg.norm(own[f"{name}_error"]) / own.sigma)
    print(f"{key} may be {float(found.value):.3g}{'' if '.' in key else ' times its strength'}.")
    print(
        f"In a run at that value the {name.replace('_', ' ')} is {float(found.reached):.3g} "
        f"± {error:.2g} of σ({on}) = {float(own.sigma):.3g}{_scaling(found)}."
    )


def summary(found: xr.Dataset) -> list[str]:
    """Return a budget as the lines of a table."""
    spectrum = ((found.spectrum / found.spectrum_noise) ** 2).mean("frequency") ** 0.5
    bb = (found.bb / found.bb_noise).max("ell")
    harm = np.hypot(found.bias, found.added_error).sel(state="corrected") / found.sigma
    numbers = np.hstack([spectrum, bb, harm])
    totals = np.sqrt(np.nansum(numbers**2, axis=0))
    totals[2:4] = (found.bb_total / found.bb_noise).max("ell")
    totals[np.isnan(numbers).all(axis=0)] = np.nan
    width = max(map(len, [*found.term.values, "in quadrature"])) + 2
    lines = [
        f"{'':{width}}{'spectrum/noise':>18}{'C_ℓ^BB/noise':>18}{'harm/σ, after':>27}",
        f"{'':{width}}"
        + "".join(f"{word:>9}" for word in ("before", "after", "before", "after", "μ", "y", "r"))
        + "  spectrum; B modes",
    ]

    def row(name: str, values: Any, missing: str, note: str) -> str:
        cells = "".join(f"{missing if np.isnan(v) else format(v, '.2g'):>9}" for v in values)
        return f"{name:{width}}{cells}  {note}".rstrip()

    for name, values in zip(found.term.values, numbers, strict=True):
        own = found.sel(term=name, state="corrected")
        kinds = [own.spectrum_behaviour.item(), own.bb_behaviour.item()]
        missing = "failed" if own.status == "failed" else "-"
        lines.append(row(name, values, missing, "; ".join(dict.fromkeys(filter(None, kinds)))))
    failed = found.attrs["failed"] and f"without {found.attrs['failed']}"
    sigmas = ", ".join(
        f"σ({name}) = {value:.2g}"
        for name, value in zip("μyr", found.sigma.values, strict=True)
        if np.isfinite(value)
    )
    return [
        *lines,
        row("in quadrature", totals, "-", failed),
        "",
        f"For {found.attrs['days']:g} days in each mode{_scaling(found)}: {sigmas}.",
        "Spectra are rms over the channels, and B modes the worst band. Harm is bias and added",
        "error in quadrature. A correction's own line is what it adds to a perfect instrument.",
    ]


def _scaling(found: xr.Dataset) -> str:
    return ", scaled from shorter runs" if found.scaled.any() else ""


def _parse_values(text: str) -> tuple[str, list[Any]]:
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


def _exit_if_failed(messages: xr.DataArray) -> None:
    failures = dict.fromkeys(filter(None, messages.values.ravel()))
    for message in failures:
        print(f"error: {message}", file=sys.stderr)
    if failures:
        raise typer.Exit(1)
