"""The pictures of a budget. Their public names are in `pixiefw.plot`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from pixiefw import drawing
from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.errors import ConfigError
from pixiefw.schema import stored_budget
from pixiefw.schema.stored_budget import MU, TOGETHER, R, Y
from pixiefw.text import number

_NAMED_TERMS = 6
_SMALLEST_BAR = 1e-3
_TOTALS = (("together", TOGETHER, 2.2, "-"), ("total", "all terms", 1.0, "-."))
_TITLES = {"spectrum": "Mean spectrum", "spectrum_cleaned": "The same, with the foregrounds fitted"}


def residuals(budget: xr.Dataset, state: str, parts: Sequence[str]) -> Figure:
    """Draw each line's residual against frequency or multipole."""
    data = budget.sel(state=state)
    names = [part for part in parts if data[f"{part}_noise"].notnull().any()]
    if not names:
        raise ConfigError("the budget does not hold that part")
    if "spectrum" in names and "spectrum_cleaned" in data:
        names.insert(names.index("spectrum") + 1, "spectrum_cleaned")
    figure = drawing.new(5.2 * len(names) + 1.2, 6.8, _title(budget, state))
    colours: dict[str, str] = {}
    for panel, name in zip(figure.subfigures(1, len(names), squeeze=False)[0], names, strict=True):
        colours = _panel(panel.subplots(), data, name, colours)
        panel.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    return figure


def ranking(budget: xr.Dataset, state: str) -> Figure:
    """Draw each line's bias and added error as bars."""
    names, (singles, totals) = stored_budget.parameters(budget), stored_budget.rows(budget, state)
    rows = [*reversed(totals), *singles]
    y = np.arange(len(rows)) + 0.5 * (np.arange(len(rows)) >= len(totals))
    figure = drawing.new(3.5 + 3 * len(names), 2.2 + 0.27 * len(rows), _title(budget, state))
    panels = figure.subplots(1, len(names), sharex=True, sharey=True, squeeze=False)[0]
    kinds = (("bias", drawing.RED, -0.2), ("added", drawing.BLUE, 0.2))
    for axes, name in zip(panels, names, strict=True):
        for kind, colour, shift in kinds:
            value, error, size, limit = np.transpose(
                [(*f, f.size, f.is_limit) for f in (getattr(row, kind)[name] for row in rows)]
            )
            faces = ["white" if one else colour for one in limit]
            axes.barh(y + shift, size, 0.36, color=faces, edgecolor=colour, lw=0.8)
            shown = np.where(limit, np.nan, abs(value))
            axes.errorbar(shown, y + shift, xerr=error, fmt="none", color="black", lw=0.8)
        for row, place in zip(rows, y, strict=True):
            if row.failure:
                axes.text(0.02, place, "failed", transform=axes.get_yaxis_transform(), va="center")
        label, sigma = drawing.plain(stored_budget.symbol(name)), budget.sigma.sel(parameter=name)
        axes.axvline(1, color="black", ls=":")
        axes.set(title=f"σ({label}) = {sigma:.2g}", xlabel=f"Size over σ({label})", xscale="log")
        axes.minorticks_off()
        axes.grid(axis="x", color="0.92", lw=0.6)
        axes.set_axisbelow(True)
    top = 3 * max([1.0, *(row.size for row in rows if np.isfinite(row.size))])
    panels[0].set(xlim=(_SMALLEST_BAR, top), ylim=(y[-1] + 0.7, -0.7))
    panels[0].set_yticks(y, [drawing.plain(row.name) for row in rows], fontsize="small")
    handles = [
        Patch(color=drawing.RED, label="bias"),
        Patch(color=drawing.BLUE, label="added error"),
        Patch(facecolor="white", edgecolor="0.3", label="95% upper limit"),
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _title(budget: xr.Dataset, state: str) -> str:
    title = "Error budget"
    if (budget.corrections != "").any():
        title += f" {'after' if state == 'corrected' else 'before'} correction"
    title += f", {stored_budget.duration(budget)}" + " (scaled)" * bool(budget.scaled.any())
    if failed := budget.term.values[budget.status.sel(state=state).values != "ok"].tolist():
        title += f"\nFailed, and not in the sum: {drawing.plain(', '.join(failed))}"
    return title


def _panel(axes: Axes, data: xr.Dataset, name: str, used: dict[str, str]) -> dict[str, str]:
    """Return the colours of the named terms. One that is in `used` keeps its colour."""
    part = name.removesuffix("_cleaned")
    x: Floats = (data.frequency if part == "spectrum" else data.ell).values
    noise = data[f"{part}_noise"].values
    axes.plot(x, noise, color="black", lw=2, ls=(0, (1, 1)), label="noise")
    if part == "spectrum":
        drawing.signed(axes, x, data[f"{name}_y"], f"y = {number(Y)}", color="0.3", lw=1)
        drawing.signed(axes, x, data[f"{name}_mu"], f"μ = {number(MU)}", color="0.55", lw=2)
        axes.set(title=_TITLES[name], xlabel=drawing.FREQUENCY)
        axes.set_ylabel("Size (Jy/sr); a dashed signal is negative")
    else:
        axes.plot(x, data.bb_lensing, color="0.3", lw=1, label="lensing")
        axes.plot(x, data.bb_tensor, color="0.55", lw=2, label=f"r = {R}")
        axes.set(title=f"B modes at |b| > {data.attrs['cut_deg']:g}°", xlabel="Multipole ℓ")
        axes.set_ylabel(r"$C_\ell^{BB}$ (µK² sr)")
    for suffix, label, width, style in _TOTALS:
        if f"{name}_{suffix}" in data and data[f"{name}_{suffix}"].notnull().any():
            value, error = (data[f"{name}_{suffix}{end}"].values for end in ("", "_error"))
            _curve(axes, x, value, error, color="black", lw=width, ls=style, zorder=3, label=label)

    values, errors = (data[key].transpose("term", ...).values for key in (name, f"{name}_error"))
    size = np.mean(np.fmax(values, errors) / noise, axis=1)
    order = [row for row in np.argsort(-size) if size[row] > 0]
    named = {str(data.term.values[row]): row for row in order[:_NAMED_TERMS]}
    free = [c for c in drawing.PALETTE if c not in [used.get(term) for term in named]]
    colours = {term: used.get(term) or free.pop(0) for term in named}
    for term, row in named.items():
        random = data[f"{part}_behaviour"].values[row] == "integrates down"
        label = drawing.plain(stored_budget.title(data, term)) + " (random)" * bool(random)
        _curve(
            axes, x, values[row], errors[row], color=colours[term], lw=1.2, zorder=4, label=label
        )
    if any(line.get_marker() == "v" for line in axes.lines):
        axes.plot([], [], "v", color="0.4", ms=4, label="upper limit")
    if rest := order[_NAMED_TERMS:]:
        lines = axes.plot(x, np.fmax(values, errors)[rest].T, color="0.85", lw=0.6, zorder=1)
        lines[0].set_label(f"{len(rest)} smaller")
    drawing.log_axes(axes, 9 if part == "spectrum" else 10)
    if part == "spectrum":  # the signals fall without end at high frequency
        axes.set_ylim(bottom=max(axes.get_ylim()[0], noise.min() / 1e3))
    return colours


def _curve(axes: Axes, x: Floats, values: Floats, errors: Floats, **style: Any) -> None:
    """Draw values, and in place of those below their error, that error as a limit."""
    limits = np.flatnonzero(values < errors)
    # One mark in each 1/16 of a decade, or they would hide the line.
    limits = limits[np.unique(np.round(16 * np.log10(x[limits])), return_index=True)[1]]
    if limits.size:
        style |= {"marker": "v", "ms": 4, "markevery": limits}
    axes.plot(x, np.fmax(values, errors), **style)
