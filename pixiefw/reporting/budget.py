"""The error budget."""

import math
from itertools import product

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pixiefw import drawing, plot
from pixiefw.drawing import BLUE, RED
from pixiefw.reporting.page import Marked, Page
from pixiefw.text import number

_PARAMETERS = {"mu": "μ", "y": "y", "r": "r"}
_PARTS: dict[plot.Part, tuple[str, str, str, str]] = {
    "spectrum": ("Distortions", "frequency", drawing.FREQUENCY, "Jy/sr"),
    "bb": ("B modes", "ell", "Multipole ℓ", "µK² sr"),
}
_STATES = {"uncorrected": "before", "corrected": "after"}
_FAILED = Marked("failed", "bad")
_SMALLEST_SHARE = 1e-6


def add(page: Page, results: xr.DataTree) -> None:
    """Add the budget's section, and its lines and figure to the summary."""
    if "budget" not in results.children:
        return
    data = results["budget"].to_dataset().load()
    page.section("budget", "Error budget")
    scaled = " Random parts are scaled to that length from shorter runs." * bool(data.scaled.any())
    page.add(
        "text",
        f"The budget is for {data.attrs['days']:g} days, at |b| > {data.attrs['cut_deg']:g}°."
        f"{scaled} Each effect is simulated alone. A term of the kind “correction” is what a "
        "fit adds by itself to a perfect but noisy instrument. A coherent error does not shrink "
        "with time, and a random one does.",
    )
    _add_failures(page, data)
    caption = (
        "The terms, their sum and the noise, {} correction. The six largest are named. "
        "One marked random integrates down with time. A triangle is an upper limit: the term "
        "is below the error of its own simulation."
    )
    if _parts(data):
        page.figure("budget", plot.budget(data), caption.format("after"), summary=True)
    _add_parameters(page, data)
    for part in _parts(data):
        _add_part(page, data, part)
    if _parts(data):
        page.add("heading", "Before correction")
        figure = plot.budget(data, state="uncorrected")
        page.figure("budget_uncorrected", figure, caption.format("before"))


def add_signatures(page: Page, data: xr.Dataset) -> None:
    """Add a small panel for each term of the budget."""
    for part in _parts(data):
        title, dim, across, unit = _PARTS[part]
        page.add("heading", f"Signatures in the budget: {title.lower().replace('b m', 'B m')}")
        terms = data.term.values
        columns = min(len(terms), 5)
        rows = math.ceil(len(terms) / columns)
        figure = drawing.new(max(6, 2.4 * columns), 1.2 + 1.7 * rows)
        noise, x = data[f"{part}_noise"].values, data[dim].values
        values = data[part].clip(min=data[f"{part}_error"]).fillna(0)
        values = values.where(data[f"{part}_behaviour"] != "none", 0)
        low, high = noise.min() * 1e-7, 5 * max(noise.max(), float(values.max()))
        for place, term in enumerate(terms):
            axes = figure.add_subplot(rows, columns, place + 1, xscale="log", yscale="log")
            axes.plot(x, noise, ":", color="black", label="noise")
            for (state, when), colour, style in zip(
                _STATES.items(), (RED, BLUE), ("--", "-"), strict=True
            ):
                y = values.sel(term=term, state=state)
                axes.plot(
                    x, y.where(y > 0), style, color=colour, lw=1.2, label=f"{when} correction"
                )
            own = data.sel(term=term)
            note = "below this range" * bool(values.sel(term=term).max() < low)
            if (own.status != "ok").any():
                note = "failed"
            axes.text(0.5, 0.3, note, transform=axes.transAxes, ha="center", fontsize="small")
            axes.set_title(drawing.plain(term), fontsize="small")
            # Few ticks, because laying out theirs is most of the time that these panels take.
            axes.minorticks_off()
            axes.xaxis.set_major_formatter("{x:g}")
            axes.set_ylim(low, high)
            axes.yaxis.get_major_locator().set_params(numticks=4)  # type: ignore[call-arg]
            axes.tick_params(labelleft=place % columns == 0, labelsize="small")
        figure.supxlabel(across, fontsize="medium")
        figure.supylabel(f"Error ({unit})", fontsize="medium")
        figure.legend(handles=axes.lines, loc="outside upper center", ncols=3, frameon=False)
        caption = f"{title}: each term, or the error of its simulation where that is larger."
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
    data = data.sel(parameter=data.parameter[data.sigma.notnull()])
    if not data.parameter.size:
        return
    page.add("heading", "Bias and added error on the parameters")
    after, rows = data.sel(state="corrected"), []
    for key in data.parameter.values:
        own, name = after.sel(parameter=key), _PARAMETERS.get(key, key)
        sigma, bias, added = float(own.sigma), float(own.bias_total), float(own.added_error_total)
        spread = math.sqrt((own.bias_error**2).sum())
        rows.append((name, sigma, bias, spread, bias / sigma, added, added / sigma))
        size = (own.bias**2 + own.added_error**2).fillna(0).values
        noise = f"In {data.attrs['days']:g} days the noise gives σ = {number(sigma)}."
        text = f"{noise} After correction, the bias is ({number(abs(bias) / sigma)} ± "
        text += f"{number(spread / sigma)}) σ and the added error {number(added / sigma)} σ."
        if size.any():
            text += f" The largest term is {own.term.values[size.argmax()]}; "
            text += f"{np.count_nonzero(size > (sigma / 10) ** 2)} of {size.size} exceed 0.1 σ."
        if (own.status != "ok").all():
            text = f"{noise} No term could be measured."
        page.finding(
            f"Error on {name}", text, "bad" if math.hypot(bias, added) > sigma else "plain"
        )
    header = ["Parameter", "Noise σ", "Bias", "±", "Bias/σ", "Added error", "Added error/σ"]
    caption = "All terms after correction. σ is the noise's error, with foregrounds marginalised."
    page.table("budget_totals", header, rows, caption)
    caption = (
        "Each term's bias and added error in quadrature, over the noise's error. Terms under "
        f"{number(_SMALLEST_SHARE)} are drawn at the left edge."
    )
    page.figure("budget_parameters", _draw_parameters(data), caption)
    keys = ("bias", "bias_error", "added_error", "added_error_error")
    names = ("term", "state", "parameter")
    table = data[[*keys, "status"]].to_dataframe(names).reset_index()[[*names, "status", *keys]]
    page.data("budget_parameters", list(table), table.itertuples(index=False))


def _draw_parameters(data: xr.Dataset) -> Figure:
    share = (data.bias**2 + data.added_error**2) ** 0.5 / data.sigma
    order = np.argsort(share.sel(state="corrected").fillna(np.inf).max("parameter").values)
    share, status = share.isel(term=order).clip(min=_SMALLEST_SHARE), data.status.isel(term=order)
    figure = drawing.new(11, 1.6 + 0.24 * order.size)
    panels = figure.subplots(1, data.parameter.size, sharey=True, squeeze=False)[0]
    y = np.arange(order.size)
    for axes, key in zip(panels, data.parameter.values, strict=True):
        before, after = (share.sel(parameter=key, state=state).values for state in _STATES)
        before = np.where(data.kind.values[order] == "effect", before, np.nan)
        axes.hlines(y, before, after, color="0.75", lw=1)
        axes.plot(before, y, "o", color=RED, mfc="white", label="before correction")
        axes.plot(after, y, "o", color=BLUE, ms=4, label="after correction")
        axes.axvline(1, color="black", ls=":", label="equal to the noise")
        for row in np.flatnonzero((status != "ok").any("state")):
            axes.text(0.5, row, "failed", transform=axes.get_yaxis_transform(), va="center")
        top = max(10, 3 * float(share.fillna(0).max()))
        axes.set(xscale="log", xlim=(_SMALLEST_SHARE / 2, top), ylim=(-0.7, order.size - 0.3))
        name = drawing.plain(_PARAMETERS.get(key, key))
        axes.set(title=name, xlabel=f"Error on {name}, over σ({name})")
        axes.minorticks_off()
        axes.grid(color="0.92", lw=0.6)
    panels[0].set_yticks(y, map(drawing.plain, share.term.values), fontsize="small")
    figure.legend(handles=panels[0].lines, loc="outside lower center", ncols=3, frameon=False)
    return figure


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
            term,
            own.kind.item(),
            own.corrections.item() * (own.kind.item() == "effect"),
        ]
        for state in _STATES:
            failed = own.status.sel(state=state) != "ok"
            means = [
                float(v.sel(term=term, state=state).mean(skipna=False)) for v in (ratio, error)
            ]
            behaviour = own[f"{part}_behaviour"].sel(state=state).item()
            row += [_FAILED, None, None] if failed else [*means, behaviour]
        rows.append([*row, int(own.scans), "yes" if own.scaled else "no"])
    header = ["Term", "Kind", "Corrected by"]
    for when in _STATES.values():
        header += [when.capitalize(), "±", "Behaviour"]
    over, kind = ("channels", "amplitudes") if part == "spectrum" else ("bands", "powers")
    caption = (
        f"Each term over the noise, as a ratio of {kind} averaged over the {over}, before and "
        "after correction. ± is the error of the simulation."
    )
    page.table(f"budget_{part}_terms", [*header, "Scans", "Scaled"], rows, caption)
    curves = [n for n, v in data.data_vars.items() if str(n).startswith(part) and dim in v.dims]
    names = ["term", "state", dim]
    table = data[["status", *curves]].to_dataframe(names).reset_index()[[*names, "status", *curves]]
    header = [
        f"{n} ({unit})" if n in curves else n.replace("frequency", "frequency (GHz)") for n in table
    ]
    page.data(f"budget_{part}", header, table.itertuples(index=False))
