"""Budgets, tolerances and requirements as text for the terminal."""

from collections.abc import Sequence

import xarray as xr

from pixiefw.schema.stored_budget import TOGETHER, Figure, Row, duration, parameters, rows, symbol
from pixiefw.text import number


def budget_text(budget: xr.Dataset) -> str:
    """Return a budget's lines from the largest down, and then its totals."""
    names, (singles, totals) = parameters(budget), rows(budget)
    corrected = any(row.corrected for row in singles)

    def cells(row: Row) -> list[str]:
        figures = (own[name] for own in (row.bias, row.added) for name in names)
        notes = ["not corrected"] * (corrected and not row.corrected)
        notes += row.notes
        return [row.name, *("failed" if row.failure else str(f) for f in figures), ", ".join(notes)]

    header = ["", *(f"{kind} {symbol(n)}" for kind in ("bias on", "added to") for n in names), ""]
    sigmas = ", ".join(f"σ({symbol(n)}) = {budget.sigma.sel(parameter=n):.2g}" for n in names)
    scaled = ", scaled from shorter runs" * bool(budget.scaled.any())
    text = [
        _table([header, *map(cells, singles), [""] * len(header), *map(cells, totals)]),
        "",
        f"Figures are in units of σ{', after correction' * corrected}. < marks a 95% upper limit.",
        f"For {duration(budget)}{scaled}: {sigmas}.",
        budget.attrs["failed"] and f"The totals are without {budget.attrs['failed']}.",
        totals[-1].failure and f"The run of {TOGETHER} failed: {totals[-1].failure}",
        budget.attrs.get("notes", ""),
        *(f"{row.name}: {row.warning}" for row in (*singles, *totals) if row.warning),
    ]
    return "\n".join(text[:2] + list(filter(None, text[2:])))


def tolerance_text(found: xr.Dataset) -> str:
    """Return a tolerance, the run that confirms it, and any doubts."""
    key, on, limit = (found.attrs[name] for name in ("key", "on", "limit"))
    reached = Figure(float(found["reached"]), float(found["reached_error"]))
    return (
        f"{key} may be {float(found['value']):.3g}{'' if '.' in key else ' times its strength'}.\n"
        f"In a run at that value the {limit.replace('_', ' ')} is {reached} of "
        f"σ({symbol(on)}) = {found.sigma.sel(parameter=on):.3g}, for {duration(found)}.\n"
        f"{found.attrs['doubts']}"
    ).strip()


def requirements_text(found: xr.Dataset) -> str:
    """Return the table of requirements, any doubts, and the check of the whole set."""
    table, doubts = [["", "limit", "times its present size", "limited by"]], []
    for effect in found.effect.values:
        own = {
            name: found[name].sel(effect=effect).item()
            for name in ("limit", "factor", "limited_by", "doubts")
        }
        table.append(
            [effect, own["limit"] or "none found", number(own["factor"]), own["limited_by"]]
        )
        doubts += [f"{effect}: {own['doubts']}"] if own["doubts"] else []
    checks = [["", "bias", "added error"]]
    for name in found.parameter.values:
        one = found.sel(parameter=name)
        figures = (Figure(float(one[k]), float(one[f"{k}_error"])) for k in ("bias", "added_error"))
        checks.append([symbol(name), *map(str, figures)])
    allowed = (
        f"Each effect may have a bias of {found.attrs['bias_each']:.2g}σ and an added error of "
        f"{found.attrs['added_error_each']:.2g}σ."
    )
    verdict = f"The share of {found.attrs['share']:g}σ is {found['verdict'].item()}."
    verdict += f" {found['failure'].item()}"
    parts = [_table(table), allowed, *doubts, "All at their limits, in units of σ:", _table(checks)]
    return "\n\n".join([*parts, verdict.strip()])


def _table(cells: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ("  ".join(map(str.ljust, map(str, row), widths)).rstrip() for row in cells)
    return "\n".join(lines)
