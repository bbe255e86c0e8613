"""How budgets are written out and drawn, those of the first release included."""

import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import pixiefw
from pixiefw import plot
from pixiefw.reporting import budget as section
from pixiefw.reporting.page import Page
from pixiefw.schema.stored_budget import rows
from pixiefw.studies.budget.summaries import budget_text


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    with zipfile.ZipFile(Path(__file__).parents[2] / "stores/format1.zip") as archive:
        archive.extractall(folder)
    return pixiefw.open_results(folder / "run")


@pytest.fixture
def made_up(released):
    """The stored budget with one measurement of 2σ, and only limits of 0.6σ in another line."""
    one = released["budget"].to_dataset().load().isel(term=[0, 0])
    one = one.assign_coords(term=["large", "vague"], corrections=("term", ["", ""]))
    sizes = {
        "bias": [2, 0],
        "bias_error": [0.1, 0.3],
        "added_error": [0, 0],
        "added_error_error": [0, 0],
    }
    return one.assign(
        {k: 0 * one[k] + xr.DataArray(v, dims="term") * one.sigma for k, v in sizes.items()}
    )


def test_a_released_budget_is_printed_drawn_and_reported(released, tmp_path):
    budget = released["budget"].to_dataset().load()
    effects = budget.term.values[budget.kind == "effect"]
    assert all(name in budget_text(budget) for name in effects)
    drawn = {line.get_label(): line.get_ydata() for line in plot.budget(released).axes[0].lines}
    assert np.array_equal(drawn["noise"], budget.spectrum_noise)
    section.add(page := Page(tmp_path), released)
    assert {"Budget for μ", "Lines that matter"} <= {topic for _, topic, _ in page.findings}


def test_a_limit_is_never_shown_as_a_measurement(made_up):
    lines = {line.split()[0]: line for line in budget_text(made_up).splitlines() if line}
    assert "2 ± 0.1" in lines["large"]
    assert "< 0.6" in lines["vague"]
    assert "after correction" not in budget_text(made_up)
    figure = plot.budget_ranking(made_up)
    names = [label.get_text() for label in figure.axes[0].get_yticklabels()]
    bars = dict(zip(names, figure.axes[0].containers[0], strict=True))
    assert names[-2:] == ["large", "vague"]
    assert (bars["large"].get_width(), bars["vague"].get_width()) == pytest.approx((2, 0.6))
    assert bars["vague"].get_facecolor() == (1, 1, 1, 1) != bars["large"].get_facecolor()
    assert "correction" not in figure.get_suptitle()


def test_the_summary_tells_what_matters_from_what_is_only_a_limit(made_up, tmp_path):
    section._add_largest(page := Page(tmp_path), rows(made_up)[0])
    found = {topic: text for _, topic, text in page.findings}
    assert found["Lines that matter"].startswith("large: bias on μ (2 ± 0.1) σ. 0 of the 2")
    assert found["Only upper limits"] == "vague: bias on μ < 0.6 σ."
