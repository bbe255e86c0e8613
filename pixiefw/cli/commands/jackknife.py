"""Commands about the null tests."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

import pixiefw
from pixiefw.cli.options import (
    ConfigArgument,
    OptionalOut,
    Overrides,
    Overwrite,
    Results,
    Workers,
    parse,
)
from pixiefw.schema.defaults import FALSE_ALARM_RATE

app = typer.Typer()

Rate = Annotated[float, typer.Option(help="The chance that a clean run fails any of its tests.")]
_FAILED, _UNSUPPORTED = 3, 4


@app.command()
def jackknife(
    results: Results,
    false_alarm_rate: Rate = FALSE_ALARM_RATE,
    check: Annotated[
        bool,
        typer.Option("--check", help="Exit with 3 if a test fails, or 4 if one is unsupported."),
    ] = False,
) -> None:
    """Print the verdict of each null test of a run."""
    table = pixiefw.jackknife_table(results, false_alarm_rate=false_alarm_rate)
    rows = []
    for name, row in table.iterrows():
        numbers = ["", "", ""]
        if row.status != "unsupported":
            p = f"{row.p_value:.2g}" if row.p_value > 1e-99 else f"({row.sigma:.3g}σ)"
            numbers = [f"{row.statistic:.5g}", f"{row.dof:.0f}", p]
        rows.append([name, row.status, *numbers, row["where"] or row.reason])
    _print(["Test", "Verdict", "χ²", "dof", "p", "Where, or why not"], rows)
    counts = table["status"].value_counts()
    print(", ".join(f"{counts.get(key, 0)} {key}" for key in ("pass", "fail", "unsupported")))
    if "fail" in counts:
        print(f"Next: pixiefw diagnose {results}")
    if check and counts.get("pass", 0) < len(table):
        raise typer.Exit(_FAILED if "fail" in counts else _UNSUPPORTED)


@app.command()
def diagnose(
    results: Results,
    matrix: Annotated[
        Path | None, typer.Option(help="Folder of a matrix. Default: made, and kept in RESULTS.")
    ] = None,
    false_alarm_rate: Rate = FALSE_ALARM_RATE,
    workers: Workers = None,
) -> None:
    """Rank the effects that would explain a run's failed null tests."""
    status = pixiefw.jackknife_table(results, false_alarm_rate=false_alarm_rate)["status"]
    if (status == "unsupported").all():
        raise pixiefw.ConfigError(f"no null test was made; `pixiefw jackknife {results}` says why")
    if not (status == "fail").any():
        print(f"No test fails at a false-alarm rate of {false_alarm_rate:g}: nothing to explain.")
        return
    print(f"Failed: {', '.join(status.index[status == 'fail'])}")
    ranked = pixiefw.diagnose(
        results, matrix, false_alarm_rate=false_alarm_rate, workers=workers, progress=True
    )
    if ranked.empty:
        print("No single effect in the matrix explains this.")
        return
    rows = [[r.group, name, f"{r.explained:.0%}", _amount(r)] for name, r in ranked.iterrows()]
    _print(["Rank", "Effect", "Explains", "Would need"], rows)
    if ranked["group"].duplicated().any():
        print("These results cannot tell effects of one rank apart.")


@app.command()
def matrix(
    config: ConfigArgument,
    out: OptionalOut = None,
    effects: Annotated[
        list[str] | None, typer.Option("--effect", help="Repeatable. Default: every one.")
    ] = None,
    workers: Workers = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
) -> None:
    """Find how strong each effect must be for each null test to see it at 5σ."""
    found = pixiefw.detection_matrix(
        config,
        out,
        effects=effects,
        workers=workers,
        overrides=parse(overrides),
        overwrite=overwrite,
        progress=True,
    )
    rows = []
    for name in found["effect"].values:
        row = found.sel(effect=name)
        parameter, unit = row["parameter"].item(), row["unit"].item()
        seen = row["threshold"].to_series().dropna().sort_values(key=abs)
        text = ", ".join(f"{test} {value:.2g}" for test, value in seen.items())
        if row["error"].item():
            text = f"FAILED: {row['error'].item()}"
        elif seen.empty:
            text = f"NO TEST SEES IT, up to {row['highest'].item():.3g}"
        rows.append([name, f"{parameter or '× default'} {unit}", text])
    _print(["Effect", "Parameter", "Seen at 5σ by"], rows)
    for test, reason in found["reason"].to_series().items():
        if reason:
            print(f"{test} is unsupported: {reason}")


@app.command()
def false_alarms(
    config: ConfigArgument,
    out: OptionalOut = None,
    seeds: Annotated[int, typer.Option(help="How many runs.")] = 200,
    workers: Workers = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
) -> None:
    """Run a clean config with many seeds, and test that its p-values are uniform."""
    found = pixiefw.false_alarms(
        config,
        out,
        seeds=seeds,
        workers=workers,
        overrides=parse(overrides),
        overwrite=overwrite,
        progress=True,
    )
    from pixiefw.studies.diagnosis.false_alarms import tally

    failed, tests = tally(found)
    rows = [
        [test, *(map(format, row, (".2g", "d", "d", ".1e")) if row else ["unsupported"])]
        for test, row in tests.items()
    ]
    _print(["Test", "Uniform (KS p)", "p < 0.05", "p < 0.01", "Least p"], rows)
    print(f"{failed} of {seeds} runs fail a test, at a false-alarm rate of {FALSE_ALARM_RATE:g}.")


def _amount(row: Any) -> str:
    size = f"≈ {row.amplitude:.2g}" if row.low == row.high else f"{row.low:.2g} to {row.high:.2g}"
    return f"{row.parameter} {size} {row.unit}" if row.parameter else f"{size} × its default"


def _print(titles: list[str], rows: Iterable[Iterable[object]]) -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(*titles, box=None)
    for column in table.columns[:-1]:
        column.no_wrap = True
    for row in rows:
        table.add_row(*(Text(str(cell)) for cell in row))
    Console().print(table)
