"""The parameters that the estimators found, and how well their models fit."""

import xarray as xr

from pixiefw.reporting import groups
from pixiefw.reporting.page import Marked, Page
from pixiefw.schema.groups import ESTIMATES, added
from pixiefw.text import with_error

_SYMBOLS = {"mu": "μ", "delta_t_k": "ΔT (K)"}
_IN_TABLE = ("value", "sigma", "rejected_value", "rejected_sigma", "chi2", "dof", "p_value")


def add(page: Page, results: xr.DataTree) -> None:
    """Add each estimator's values to the summary, and its details as a section."""
    if ESTIMATES not in added(results):
        if "sky" in results.children:
            page.finding("μ, y and r", "Not estimated yet; run pixiefw estimate.", "unknown")
        return
    page.section("estimates", "Estimates")
    # The distortions come first, as they do everywhere else.
    nodes = sorted(results[ESTIMATES].children.items(), key=lambda e: (e[0] != "distortions", e[0]))
    rows: list[list[object]] = []
    for label, node in nodes:
        if reason := node.attrs.get("reason"):
            verdict = Marked("rejected", "bad") if "value" in node else Marked("none", "unknown")
            page.finding(label, f"No estimate: {reason}.", verdict.tone)
            rows.append([label, verdict, None, None, *_goodness(node)])
            continue
        found = zip(
            *(node.dataset[key].values.tolist() for key in ("parameter", "value", "sigma")),
            strict=True,
        )
        for name, value, sigma in found:
            page.finding(_SYMBOLS.get(name, name), with_error(value, sigma).replace("-", "−"))
            rows.append([label, name, value, sigma, *_goodness(node)])
    for note in sorted({node.attrs["note"] for _, node in nodes if "note" in node.attrs}):
        page.finding("Note", f"{note[0].upper()}{note[1:]}.", "unknown")
    header = ("Estimator", "Parameter", "Value", "Error", "χ²", "Dof", "p")
    # Three figures would hide how a χ² of thousands differs from its degrees of freedom.
    digits = [
        [f"{v:.1f}" if i in (4, 5) and v is not None else None for i, v in enumerate(row)]
        for row in rows
    ]
    caption = "The estimates, with foregrounds marginalised."
    page.table("estimates", header, rows, caption, digits=digits)
    for _, node in nodes:
        details = node.to_dataset().drop_vars(_IN_TABLE, errors="ignore").drop_attrs(deep=False)
        groups.add_dataset(page, node.path[1:], details)


def _goodness(node: xr.DataTree) -> list[float | None]:
    return [float(node.dataset[key]) if key in node else None for key in ("chi2", "dof", "p_value")]
