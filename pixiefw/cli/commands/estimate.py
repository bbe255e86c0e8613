"""The command that turns cubes into parameters."""

from typing import TYPE_CHECKING, Annotated

import typer

import pixiefw
from pixiefw.cli.options import Files, Results, parse
from pixiefw.text import with_error

if TYPE_CHECKING:
    import xarray as xr

app = typer.Typer()


@app.command()
def estimate(
    results: Results,
    estimators: Annotated[
        list[str] | None,
        typer.Argument(help="Labels or types. Default: the config's, or distortions and b_modes."),
    ] = None,
    config: Annotated[
        str | None, typer.Option(help="A file with [[estimators]]. Default: the run's config.")
    ] = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="Change an option, such as distortions.cut_deg=30."
        ),
    ] = None,
    files: Files = None,
    store: Annotated[bool, typer.Option(help="Add the estimates to the store.")] = True,
) -> None:
    """Estimate μ, y and r from the cubes of a run.

    Earlier estimates of the same label are replaced. The exit status is 1 if a fit is rejected,
    or if the cubes support none of the estimators.
    """
    found = pixiefw.estimate(
        results if store else pixiefw.open_results(results),
        estimators or (),
        config=config,
        overrides=parse(overrides),
        files=files or (),
    )
    groups = {label: node.to_dataset() for label, node in found.children.items()}
    for label, group in groups.items():
        print("\n  ".join([label, *_lines(group)]))
    for note in {group.attrs["note"] for group in groups.values() if "note" in group.attrs}:
        print(f"Note: {note}.")
    if store:
        print(f"Stored as {', '.join(f'estimates/{label}' for label in groups)} in {results}")
    fitted = [group for group in groups.values() if "value" in group]
    raise typer.Exit(1 if not fitted or any("reason" in group.attrs for group in fitted) else 0)


def _lines(group: "xr.Dataset") -> list[str]:
    if "reason" in group.attrs:
        verdict = "REJECTED" if "value" in group else "no estimate"
        return [f"{verdict}: {group.attrs['reason']}."]
    names = group["parameter"].values.tolist()
    rows = zip(names, group["value"].values, group["sigma"].values, strict=True)
    lines = [f"{name:{max(map(len, names))}} = {with_error(*pair)}" for name, *pair in rows]
    chi2, dof, p_value = (float(group[key]) for key in ("chi2", "dof", "p_value"))
    if dof < 1:
        return [*lines, "No degree of freedom is left, so the model could not be tested."]
    return [*lines, f"χ² = {chi2:.1f} for {dof:.0f} degrees of freedom, p = {p_value:.2g}"]
