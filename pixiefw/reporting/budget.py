"""The error budget."""

import json
import math
from itertools import product

import numpy as np
import xarray as xr

from pixiefw import drawing, plot
from pixiefw.drawing import BLUE, RED
from pixiefw.reporting import provenance
from pixiefw.reporting.page import Marked, Page
from pixiefw.reporting.verdicts import Tone
from pixiefw.schema import stored_budget
from pixiefw.schema.stored_budget import TOGETHER, Figure, Row, symbol
from pixiefw.text import number

_PARTS: dict[plot.Part, tuple[str, str, str, str]] = {
    "spectrum": ("Distortions", "frequency", drawing.FREQUENCY, "Jy/sr"),
    "bb": ("B modes", "ell", "Multipole ℓ", "µK² sr"),
}
_STATES = {"uncorrected": "before", "corrected": "after"}
_NOTABLE, _MOST_NAMED = 0.1, 5
_FAILED = Marked("failed", "bad")


def add(page: Page, results: xr.DataTree) -> None:
    """Add the budget's section, and its lines and figure to the summary."""
    if "budget" not in results.children:
        return
    data = results["budget"].to_dataset().load()
    page.section("budget", "Error budget")
    scaled = " Random parts are scaled to that length from shorter runs." * bool(data.scaled.any())
    page.add(
        "text",
        f"The budget is for {stored_budget.duration(data)}, at |b| > {data.attrs['cut_deg']:g}°."
        f"{scaled} Each line has one effect. The line of a correction is what it adds to a "
        "perfect but noisy instrument. A coherent error does not shrink with time, and a random "
        f"one does. {data.attrs.get('notes', '')}".strip(),
    )
    _add_failures(page, data)
    _add_parameters(page, data)
    _add_effects(page, data, results)
    caption = (
        "What each line leaves, beside the noise. The six largest of each panel are named. "
        "One marked random integrates down with time. A triangle is an upper limit."
    )
    if _parts(data):
        page.add("heading", "What is left in the spectrum and in B modes")
        page.figure("budget", plot.budget(data), caption)
    for part in _parts(data):
        _add_part(page, data, part)


def _add_before_and_after(page: Page, data: xr.Dataset, part: plot.Part) -> None:
    """Add a small panel for each effect that a correction changes."""
    title, dim, across, unit = _PARTS[part]
    values = data[part].clip(min=data[f"{part}_error"]).fillna(0)
    values = values.where(data[f"{part}_behaviour"] != "none", 0)
    before, after = (values.sel(state=state) for state in _STATES)
    noise, x = data[f"{part}_noise"].values, data[dim].values
    low, high = noise.min() * 1e-7, 5 * max(noise.max(), float(values.max()))
    changed = (abs(after - before) > before / 4 + low).any(dim) & (data.status == "ok").all("state")
    if not (terms := data.term.values[(changed & (data.kind == "effect")).values]).size:
        return
    columns = min(len(terms), 5)
    rows = math.ceil(len(terms) / columns)
    figure = drawing.new(max(6, 2.4 * columns), 1.2 + 1.7 * rows)
    for place, term in enumerate(terms):
        axes = figure.add_subplot(rows, columns, place + 1, xscale="log", yscale="log")
        axes.plot(x, noise, ":", color="black", label="noise")
        for (state, when), colour, style in zip(
            _STATES.items(), (RED, BLUE), ("--", "-"), strict=True
        ):
            y = values.sel(term=term, state=state)
            axes.plot(x, y.where(y > 0), style, color=colour, lw=1.2, label=f"{when} correction")
        axes.set_title(drawing.plain(stored_budget.title(data, term)), fontsize="small")
        # Few ticks, because laying out theirs is most of the time that these panels take.
        axes.minorticks_off()
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set_ylim(low, high)
        axes.yaxis.get_major_locator().set_params(numticks=4)  # type: ignore[call-arg]
        axes.tick_params(labelleft=place % columns == 0, labelsize="small")
    figure.supxlabel(across, fontsize="medium")
    figure.supylabel(f"Error ({unit})", fontsize="medium")
    figure.legend(handles=axes.lines, loc="outside upper center", ncols=3, frameon=False)
    caption = (
        f"{title}: the effects that the corrections change. Where the error of the simulation "
        "is larger than a line, that error is drawn."
    )
    page.figure(f"signatures_{part}", figure, caption)


def _parts(data: xr.Dataset) -> list[plot.Part]:
    return [part for part in _PARTS if data[f"{part}_noise"].notnull().any()]


def _add_failures(page: Page, data: xr.Dataset) -> None:
    rows = [
        (term, state, _FAILED, str(data.message.sel(term=term, state=state).item()))
        for term, state in product(data.term.values, data.state.values)
        if data.status.sel(term=term, state=state) != "ok"
    ]
    if rows:
        names = ", ".join(dict.fromkeys(row[0] for row in rows))
        page.finding(
            "Budget", f"Incomplete. These terms failed, and are in no sum: {names}.", "bad"
        )
        header = ("Term", "State", "Status", "Cause")
        page.table("budget_failures", header, rows, "Terms that failed. No sum holds them.")


def _add_parameters(page: Page, data: xr.Dataset) -> None:
    if not (names := stored_budget.parameters(data)):
        return
    page.add("heading", "Bias and added error on the parameters")
    singles, totals = stored_budget.rows(data)
    whole = next((row for row in reversed(totals) if not row.failure), totals[0])
    summary = []
    for key in names:
        name, own = symbol(key), data.sel(parameter=key, state="corrected")
        sigma, bias, added = float(own.sigma), totals[0].bias[key], totals[0].added[key]
        summary.append(
            (name, sigma, *(sigma * x for x in bias), bias.value, sigma * added.value, added.value)
        )
        page.finding(f"Budget for {name}", *_finding(data, key, whole))
    header = ["Parameter", "Noise σ", "Bias", "±", "Bias/σ", "Added error", "Added error/σ"]
    caption = "The sum of the lines. σ is the noise's error, with the foregrounds marginalised."
    page.table("budget_totals", header, summary, caption)
    caption = "Each line's bias and added error, over σ. An open bar is a 95% upper limit."
    page.figure("budget_parameters", plot.budget_ranking(data), caption, summary=True)

    _add_lines(page, names, [*singles, *totals])
    for row in (row for row in (*singles, *totals) if row.warning):
        page.add("text", f"{row.name}: {row.warning}")
    _add_largest(page, singles)
    keys = [f"{key}{end}" for key in ("bias", "added_error") for end in ("", "_error", "_limit")]
    dims = ("term", "state", "parameter")
    table = (
        stored_budget.with_limits(data)[[*keys, "status"]]
        .sel(parameter=names)
        .to_dataframe(dims)
        .reset_index()
    )
    table = table[[*dims, "status", *keys]]
    page.data("budget_parameters", list(table), table.itertuples(index=False))


def _add_lines(page: Page, names: list[str], lines: list[Row]) -> None:
    """Add the table of lines. Its file holds the bare values, and `budget_parameters` the rest."""
    header = [f"{kind} {symbol(key)}" for key in names for kind in ("Bias on", "Added to")]
    cells, shown = [], []
    for row in lines:
        figures = [own[key] for key in names for own in (row.bias, row.added)]
        values = [_FAILED if row.failure else figure.value for figure in figures]
        note = Marked(", ".join(row.notes), "unknown")
        corrected = "yes" if row.corrected else "no"
        cells.append([row.name, corrected, *values, note])
        texts = [None if row.failure else str(figure).replace("-", "−") for figure in figures]
        shown.append([None, None, *texts, None])
    caption = "In units of σ. Each figure is a measurement with its error, or a 95% upper limit."
    columns = ["Line", "Corrections applied", *header, "Note"]
    page.table("budget_lines", columns, cells, caption, digits=shown)


def _finding(data: xr.Dataset, key: str, whole: Row) -> tuple[str, Tone]:
    text = f"σ = {number(float(data.sigma.sel(parameter=key)))} in {stored_budget.duration(data)}."
    figures = whole.bias[key], whole.added[key]
    if math.isnan(figures[0].value):
        return f"{text} No line could be measured.", "bad"
    text += f" For {'' if whole.name == TOGETHER else 'the '}{whole.name}"
    text += f"{', after correction' * whole.corrected}, the bias is {_in_sigma(figures[0])} "
    text += f"and the added error is {_in_sigma(figures[1])}."
    if any(figure.size > 1 and not figure.is_limit for figure in figures):
        return text, "bad"
    return text, "unknown" if any(figure.size > 1 for figure in figures) else "plain"


def _in_sigma(figure: Figure) -> str:
    return f"{figure} σ" if figure.is_limit else f"({figure}) σ"


def _add_largest(page: Page, singles: list[Row]) -> None:
    """Say in the summary which lines matter, and which may, for all that the runs can tell."""
    measured, limits, small = list[tuple[float, str]](), list[tuple[float, str]](), 0
    for row in (row for row in singles if not row.failure):
        figures = [(f, f"bias on {symbol(key)}") for key, f in row.bias.items()]
        figures += [(f, f"added error on {symbol(key)}") for key, f in row.added.items()]
        notable = [pair for pair in figures if pair[0].size > _NOTABLE]
        small += not notable
        for found, is_limit in ((measured, False), (limits, True)):
            if own := [pair for pair in notable if pair[0].is_limit == is_limit]:
                figure, what = max(own, key=lambda pair: pair[0].size)
                found.append((figure.size, f"{row.name}: {what} {_in_sigma(figure)}"))

    def listing(found: list[tuple[float, str]]) -> str:
        texts = [text for _, text in sorted(found, reverse=True)]
        more = len(texts) - _MOST_NAMED
        return "; ".join(texts[:_MOST_NAMED] + [f"and {more} smaller"] * (more > 0)) + "."

    text = listing(measured) if measured else f"No line is measured to be over {_NOTABLE} σ."
    text += f" {small} of the {len(singles)} lines are known to be under {_NOTABLE} σ."
    page.finding(
        "Lines that matter", text, "bad" if max(measured, default=(0,))[0] > 1 else "plain"
    )
    if limits:
        page.finding("Only upper limits", listing(limits), "unknown")


def _add_effects(page: Page, data: xr.Dataset, results: xr.DataTree) -> None:
    """List the budget's effects in the summary, unless they are those that it lists already."""
    first = next(iter(provenance.records(results).values()))
    listed = set(map(provenance.label, json.loads(first["config"])["effects"]))
    own = data.term.values[data.kind.values == "effect"].tolist()
    if listed - set(data.attrs.get("baseline", "").split(",")) != set(own):
        page.finding("Lines of the budget", ", ".join(own))


def _add_part(page: Page, data: xr.Dataset, part: plot.Part) -> None:
    title, dim, _, unit = _PARTS[part]
    page.add("heading", title)
    ratio = data[part] / data[f"{part}_noise"]
    error = data[f"{part}_error"] / data[f"{part}_noise"]
    rows = []
    largest = ratio.sel(state="corrected").fillna(np.inf).mean(dim).values
    for term in data.term.values[np.argsort(-largest, kind="stable")]:
        own = data.sel(term=term)
        row: list[object] = [
            stored_budget.title(data, term),
            own.kind.item(),
            own.corrections.item().replace("+", ", ") * (own.kind.item() == "effect"),
        ]
        for state in _STATES:
            failed = own.status.sel(state=state) != "ok"
            means = [
                float(v.sel(term=term, state=state).mean(skipna=False)) for v in (ratio, error)
            ]
            behaviour = own[f"{part}_behaviour"].sel(state=state).item()
            if failed:
                row += [_FAILED, None, None, None]
            elif state == "corrected" and not own.corrections.item():
                row += [None, None, None, "not corrected"]
            elif (figure := Figure(*means)).is_limit:
                row += [figure.size, None, "upper limit", behaviour]
            else:
                row += [*means, "measured", behaviour]
        rows.append([*row, int(own.scans), "yes" if own.scaled else "no"])
    header = ["Term", "Kind", "Corrected by"]
    for when in _STATES.values():
        header += [when.capitalize(), *(f"{name} {when}" for name in ("±", "Type", "Behaviour"))]
    over, kind = ("channels", "amplitudes") if part == "spectrum" else ("bands", "powers")
    caption = (
        f"Each term over the noise, as a ratio of {kind} averaged over the {over}, before and "
        "after correction. ± is the error of the simulation."
    )
    page.table(f"budget_{part}_terms", [*header, "Scans", "Scaled"], rows, caption)
    _add_before_and_after(page, data, part)
    curves = [n for n, v in data.data_vars.items() if str(n).startswith(part) and dim in v.dims]
    names = ["term", "state", dim]
    table = data[["status", *curves]].to_dataframe(names).reset_index()[[*names, "status", *curves]]
    header = [
        f"{n} ({unit})" if n in curves else n.replace("frequency", "frequency (GHz)") for n in table
    ]
    page.data(f"budget_{part}", header, table.itertuples(index=False))
