"""How well the null tests work: what they can see, and how often they fail a clean run."""

import xarray as xr

from pixiefw.reporting.page import Page
from pixiefw.studies.diagnosis.false_alarms import tally
from pixiefw.text import number

_BEST_TESTS = 4


def add(page: Page, results: xr.DataTree) -> None:
    """Add the detection matrix and the false alarms."""
    if "matrix" in results.children:
        page.section("matrix", "Detection matrix")
        _add_matrix(page, results["matrix"].to_dataset())
    if "false_alarms" in results.children:
        page.section("false_alarms", "False alarms")
        _add_false_alarms(page, results["false_alarms"].to_dataset())


def _add_matrix(page: Page, matrix: xr.Dataset) -> None:
    rows, every = [], []
    for effect in matrix["effect"].values:
        row = matrix.sel(effect=effect)
        size = (effect, row["parameter"].item() or "× default", row["unit"].item())
        seen = row["threshold"].to_series().dropna().sort_values(key=abs)
        every += [(*size, *pair) for pair in seen.items()]
        text = ", ".join(f"{test} {number(at)}" for test, at in seen.head(_BEST_TESTS).items())
        if error := row["error"].item():
            text = f"Failed: {error}"
        rows.append((*size, text or f"No test, up to {number(row['highest'].item())}"))
    header = ("Effect", "Parameter", "Unit")
    caption = "The tests that see each effect best, and the size at which they reach 5σ."
    page.table("matrix", (*header, "Seen by"), rows, caption)
    page.data("matrix_thresholds", (*header, "Test", "Threshold"), every)


def _add_false_alarms(page: Page, found: xr.Dataset) -> None:
    failed, tests = tally(found)
    page.finding("False alarms", f"{failed} of {found.sizes['seed']} runs fail a test.")
    rows = [(test, *(row or ("unsupported", None, None, None))) for test, row in tests.items()]
    header = ("Test", "Uniform (KS p)", "Runs with p < 0.05", "Runs with p < 0.01", "Least p")
    page.table("false_alarms", header, rows, "Each test's p-values, which should be uniform.")
    each = found["p_value"].transpose("seed", "test").to_series()
    page.data("false_alarms_p", ("Seed", "Test", "p"), each.reset_index().itertuples(index=False))
