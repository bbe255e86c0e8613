"""Fits and other products, of any shape: a third party's are shown like our own."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pixiefw import drawing
from pixiefw.reporting import verdicts
from pixiefw.reporting.page import Page
from pixiefw.text import number

_MOST_ROWS, _MOST_CURVES, _MOST_MAPS, _MOST_IN_FILE = 16, 30, 12, 200_000
_WIDEST_BAND = 30
_RECORD = {
    "config",
    "plugins",
    "inputs",
    "libraries",
    "seed",
    "pixiefw_version",
    "format_version",
    "Conventions",
    "processors",
}


def add_fits(page: Page, results: xr.DataTree) -> None:
    """Add what the corrections fitted."""
    if "fits" in results.children:
        page.section("fits", "Fitted parameters")
        page.add("text", "Each correction fits the samples and housekeeping alone. Errors are 1σ.")
        page.finding("Fits", *verdicts.of_fits(results))
        for _, node in sorted(results["fits"].children.items()):
            add_tree(page, node)


def add_others(page: Page, nodes: Sequence[xr.DataTree]) -> None:
    """Add the groups that have no section of their own."""
    if nodes:
        page.section("products", "Other products")
        for node in sorted(nodes, key=lambda node: node.path):
            add_tree(page, node)


def add_tree(page: Page, tree: xr.DataTree) -> None:
    """Add every dataset of a group."""
    for node in sorted(tree.subtree, key=lambda node: node.path):
        add_dataset(page, node.path[1:], node.to_dataset())


def add_dataset(page: Page, path: str, data: xr.Dataset) -> None:
    """Add few numbers as a table, curves and maps as figures, and name what is too large."""
    if not data.data_vars:
        return
    page.add("heading", path.removeprefix("fits/"))
    if notes := [f"{k}: {v}" for k, v in data.attrs.items() if k not in _RECORD]:
        page.add("text", "; ".join(notes))
    errors = {f"{name}_error" for name in data.data_vars}
    rows, long, maps, large = [], [], [], []
    for values in (data[name] for name in data.data_vars if name not in errors):
        error = data.get(f"{values.name}_error")
        error = error if error is not None and error.dims == values.dims else None
        real = values.dtype.kind in "fiu" and values.size > 0
        if real and _is_sky(values) and values.size <= _MOST_MAPS * values.shape[-1]:
            maps.append(values)
        elif values.size <= _MOST_ROWS:
            rows += [(values.name, *row) for row in _rows(values, error)]
        elif "pixel" in values.dims or values.size > _MOST_IN_FILE:
            large.append(f"{values.name} on ({', '.join(map(str, values.dims))})")
        else:
            long.append((values, error))
    if rows:
        header = ["Parameter", "For", "Value", "Error", "Unit"]
        digits = [[None, None, _to_error(row[2], row[3]), None, None] for row in rows]
        page.table(path, header, rows, f"The values in {path}.", digits=digits)
    if curves := [pair for pair in long if _is_few_curves(pair[0])]:
        _add_curves(page, path, curves)
    for values, error in long:
        header = [*(_titled(values[dim]) for dim in values.dims), _titled(values), "Error"]
        entries = ((*at, v, e) for at, v, e in _entries(values, error))
        page.data(f"{path}_{values.name}", header, entries)
    for values in maps:
        _add_maps(page, path, values)
    if large:
        page.add("text", f"In the store, and too large to show here: {'; '.join(large)}.")


def _is_few_curves(values: xr.DataArray) -> bool:
    return values.dtype.kind in "fiu" and values.size <= _MOST_CURVES * values.shape[-1]


def _is_sky(values: xr.DataArray) -> bool:
    if values.dims[-1:] != ("pixel",):
        return False
    return bool(values.shape[-1] == 12 * round(math.sqrt(values.shape[-1] / 12)) ** 2)


def _titled(values: xr.DataArray) -> str:
    unit = values.attrs.get("units")
    return f"{values.name} ({unit})" if unit else str(values.name)


def _entries(values: xr.DataArray, error: xr.DataArray | None) -> list[tuple[Any, Any, Any]]:
    places = product(*(values[dim].values.tolist() for dim in values.dims))
    errors = [None] * values.size if error is None else error.values.ravel().tolist()
    return list(zip(places, values.values.ravel().tolist(), errors, strict=True))


def _place(dims: Sequence[object], at: Sequence[object]) -> str:
    texts = [number(v) if isinstance(v, float) else str(v) for v in at]
    return ", ".join(f"{dim} {text}" for dim, text in zip(dims, texts, strict=True))


def _rows(values: xr.DataArray, error: xr.DataArray | None) -> list[tuple[Any, ...]]:
    unit = values.attrs.get("units", "")
    return [(_place(values.dims, at), v, e, unit) for at, v, e in _entries(values, error)]


def _to_error(value: object, error: object) -> str | None:
    """Return a value with as many digits as its error warrants, if that is over three."""
    if (
        isinstance(value, float)
        and isinstance(error, float)
        and 0 < error < abs(value) / 100 < math.inf
    ):
        digits = min(12, math.ceil(math.log10(abs(value)) - math.log10(error)) + 2)
        return f"{value:#.{digits}g}".replace("-", "−")
    return None


def _add_curves(
    page: Page, path: str, curves: list[tuple[xr.DataArray, xr.DataArray | None]]
) -> None:
    columns = min(len(curves), 2)
    rows = math.ceil(len(curves) / columns)
    figure = drawing.new(4.5 + 3.5 * columns, 0.4 + 3.2 * rows, drawing.plain(path))
    for place, (values, error) in enumerate(curves, 1):
        _draw_curves(figure.add_subplot(rows, columns, place), values, error)
    page.figure(path, figure, f"The curves in {path}. Bands are their errors.")


def _draw_curves(axes: Axes, values: xr.DataArray, error: xr.DataArray | None) -> None:
    along = values[values.dims[-1]]
    numeric = along.dtype.kind in "fiu"
    x = along.values if numeric else np.arange(along.size)
    lines = values.values.reshape(-1, x.size).astype(float)
    names = product(*(values[dim].values for dim in values.dims[:-1]))
    for row, (name, style) in enumerate(zip(names, drawing.styles(len(lines)), strict=True)):
        label = drawing.plain(", ".join(map(str, name)))
        axes.plot(x, lines[row], lw=1.1, marker="." * (x.size < 20), label=label, **style)
    axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-3, 4))
    if error is not None:
        spreads = np.where(np.isfinite(error.values), error.values, np.nan).reshape(lines.shape)
        for line, y, spread in zip(axes.lines, lines, spreads, strict=True):
            style = {"color": line.get_color(), "alpha": min(0.2, 0.5 / len(lines)), "lw": 0}
            axes.fill_between(x, y - spread, y + spread, **style)
        # Where a fit has little signal its errors soar, and would flatten all the rest.
        if (known := np.isfinite(lines) & (spreads > 0)).any():
            known &= spreads <= _WIDEST_BAND * np.percentile(spreads[known], 10)
            low, high = (lines - spreads)[known].min(), (lines + spreads)[known].max()
            if high - low > 1e-12 * abs(high):
                axes.set_ylim(low - (high - low) / 10, high + (high - low) / 10)
    if not numeric:
        axes.set_xticks(x, map(drawing.plain, along.values), rotation=90)
    elif along.name == "frequency" and x.size > 100:
        drawing.log_x(axes)
    axes.set(xlabel=drawing.plain(_titled(along)), ylabel=drawing.plain(_titled(values)))
    if len(lines) > 1 and any(not str(line.get_label()).startswith("_") for line in axes.lines):
        many = len(lines) > 10
        size = "xx-small" if many else "small"
        axes.legend(
            fontsize=size, ncols=1 + many, loc="upper left", bbox_to_anchor=(1, 1), frameon=False
        )


def _add_maps(page: Page, path: str, values: xr.DataArray) -> None:
    maps = values.values.reshape(-1, values.shape[-1]).astype(float)
    columns = min(len(maps), 4)
    rows = math.ceil(len(maps) / columns)
    figure = drawing.new(1 + 3 * columns, 0.2 + 2.5 * rows)
    places = product(*(values[dim].values.tolist() for dim in values.dims[:-1]))
    for index, (at, sky) in enumerate(zip(places, maps, strict=True), 1):
        axes = figure.add_subplot(rows, columns, index)
        if (sky < 0).any() or not np.isfinite(sky).any():
            image = drawing.sky_map(axes, sky, drawing.stretch(sky), "RdBu_r")
        else:
            image = drawing.sky_map(axes, sky, "linear", "viridis")
        drawing.colour_bar(axes, image, drawing.plain(_titled(values)))
        axes.set_title(drawing.plain(_place(values.dims[:-1], at)), fontsize="medium")
    page.figure(f"{path}_{values.name}", figure, f"{values.name} in {path}.")
