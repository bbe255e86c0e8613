"""The null tests."""

import math

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy.special import ndtri_exp

from pixiefw import drawing
from pixiefw.reporting import verdicts
from pixiefw.reporting.page import Marked, Page
from pixiefw.reporting.sky import MODES
from pixiefw.schema.defaults import FALSE_ALARM_RATE
from pixiefw.studies.diagnosis.table import jackknife_table
from pixiefw.text import number

_MOST_SIGMA = 8
_MOST_DETAILED = 6


def add(page: Page, results: xr.DataTree) -> None:
    """Add the table of tests, where each one's excess lies, and the nulls of those that fail."""
    if "jackknives" not in results.children:
        return
    table = jackknife_table(results)
    tested = table[table.status != "unsupported"]
    failed = list(tested[tested.status == "fail"].sort_values("log10_p").index)
    page.section("jackknives", "Null tests")
    page.add(
        "text",
        "Each test compares data that should agree. Its χ² is that of its worst null and angular "
        "scale, and its p allows for how many it tried. The limit is set so that a clean run "
        f"fails any of them with a chance of {FALSE_ALARM_RATE:.0%}.",
    )
    rows: list[list[object]] = []
    for name, row in table.iterrows():
        if row.status == "unsupported":
            rows.append([name, Marked("not tested", "unknown"), None, None, None, None, row.reason])
            continue
        verdict = Marked("fails", "bad") if name in failed else Marked("passes", "good")
        rows.append([name, verdict, row.statistic, row.dof, row.p_value, row.sigma, row["where"]])
    digits = [["< 1e−300" if i == 4 and row[4] == 0 else None for i in range(7)] for row in rows]
    header = ("Test", "Verdict", "χ²", "Dof", "p", "σ", "Where the excess lies, or why untested")
    page.table("jackknives", header, rows, "The null tests.", digits=digits)

    page.finding("Null tests", *verdicts.of_null_tests(results))

    nodes = {name: results.children["jackknives"].children[name] for name in tested.index}
    _add_cells(page, {n: node for n, node in nodes.items() if "null" in node.attrs})
    for name in [name for name in failed if "null" in nodes[name].attrs][:_MOST_DETAILED]:
        caption = f"The worst null of {name}: its mean spectrum, and the band with most excess."
        page.figure(f"jackknife_{name}", _draw_null(name, nodes[name]), caption)


def _add_cells(page: Page, nodes: dict[str, xr.DataTree]) -> None:
    cells = {
        (name, mode): child.to_dataset()
        for name, node in nodes.items()
        for mode, child in sorted(node.children.items())
    }
    if not cells:
        return
    modes = [mode for mode in MODES if any(key[1] == mode for key in cells)]
    scales = next(iter(cells.values())).scale.values
    figure = drawing.new(3.5 + 4 * len(modes), 2 + 0.3 * len(nodes))
    panels = figure.subplots(1, len(modes), sharey=True, squeeze=False)[0]
    for axes, mode in zip(panels, modes, strict=True):
        log_p = np.full((len(nodes), scales.size), np.nan)
        for row, name in enumerate(nodes):
            if (name, mode) in cells:
                log_p[row] = np.fmin.reduce(cells[name, mode].cell_log10_p.values, axis=0)
        sigma = np.maximum(-ndtri_exp(log_p * math.log(10)), 0)
        image = axes.imshow(sigma, cmap="Blues", vmin=0, vmax=_MOST_SIGMA, aspect="auto")
        for (row, column), value in np.ndenumerate(sigma):
            text = (
                "–" if np.isnan(value) else f"{value:.1f}" if value < 10 else number(round(value))
            )
            colour = "white" if value > _MOST_SIGMA / 2 else "black"
            axes.text(column, row, text, ha="center", va="center", color=colour, size="x-small")
        axes.set_xticks(range(scales.size), map(drawing.plain, scales), rotation=40, ha="right")
        axes.set_yticks(range(len(nodes)), map(drawing.plain, nodes))
        axes.set(title=MODES[mode], xlabel="Scale")
    figure.colorbar(image, ax=panels, extend="max", label="Excess (σ)")
    caption = (
        "The largest excess among each test's nulls: in the sky's mean, following the sky, by "
        "multipole, on finer scales, and as 1/f noise. It does not allow for how many entries "
        "there are, so a clean run has some near 3σ. A dash means that the scale was not tested."
    )
    page.figure("jackknife_scales", figure, caption)
    keys = ["chi2", "cell_dof", "cell_log10_p"]
    rows = [
        (*where, *row)
        for where, data in cells.items()
        for row in data[keys].to_dataframe()[keys].dropna().reset_index().itertuples(index=False)
    ]
    page.data("jackknife_cells", ("Test", "Mode", "Null", "Scale", "χ²", "Dof", "log10 p"), rows)


def _draw_null(name: str, node: xr.DataTree) -> Figure:
    mode, null, scale = (node.attrs[key] for key in ("mode", "null", "scale"))
    data = node[mode].to_dataset().sel(null=null)
    figure = drawing.new(11, 3.6, f"{drawing.plain(name)}: {drawing.plain(null)}. {MODES[mode]}")
    left, right = figure.subplots(1, 2)
    left.errorbar(data.frequency, data["mean"], data.mean_error, fmt="o", ms=4, c=drawing.BLUE)
    left.axhline(0, color="black", lw=0.6)
    drawing.log_x(left)
    left.set(xlabel=drawing.FREQUENCY, ylabel="Mean of the null (Jy/sr)")
    band = data.isel(frequency=int(data.excess_chi2.sel(scale=scale).fillna(0).values.argmax()))
    values = band.null_cube.values
    image = drawing.sky_map(right, values, drawing.stretch(values), "RdBu_r")
    label = f"Null at {float(band.low_ghz):.0f} to {float(band.high_ghz):.0f} GHz (Jy/sr)"
    drawing.colour_bar(right, image, label)
    return figure
