"""The lines that open a report: the estimates, and whether they can be trusted."""

import numpy as np
import pytest
import xarray as xr

from pixiefw.api import Estimate
from pixiefw.reporting import estimates, groups
from pixiefw.reporting.page import Page
from pixiefw.studies.estimates.estimating import as_dataset
from pixiefw.text import with_error


def estimate(chi2):
    value, sigma = np.array([2.04e-8, -1.77e-6]), np.array([3.1e-7, 1.2e-8])
    return as_dataset(Estimate(("mu", "y"), value, np.diag(sigma**2), chi2, 100))


def summary(folder, **nodes):
    results = xr.DataTree.from_dict({k.replace("__", "/"): v for k, v in nodes.items()})
    page = Page(folder)
    page.finding("Mission", "Two years.")
    groups.add_fits(page, results)
    estimates.add(page, results)
    return [(topic, str(text), text.tone) for _, topic, text in page.findings]


def test_the_answer_comes_first_and_then_the_fit(tmp_path):
    joint = xr.Dataset({"value": ("parameter", [1, 2]), "converged": True, "chi2": 98, "dof": 90})
    lines = summary(tmp_path, estimates__distortions=estimate(100), fits__joint=joint)
    assert [line[0] for line in lines] == ["μ", "y", "Fits", "Mission"]
    assert [line[1] for line in lines[:2]] == ["(0.2 ± 3.1)e−7", "(−1.770 ± 0.012)e−6"]
    assert "2 parameters converged, with χ² = 98 for 90" in lines[2][1]


def test_a_rejected_estimate_and_a_failed_fit_show_their_reasons_and_no_value(tmp_path):
    joint = xr.Dataset({"converged": False}, attrs={"warning": "It has not converged."})
    rejected, fits, _ = summary(tmp_path, estimates__distortions=estimate(900), fits__joint=joint)
    assert (rejected[1].startswith("No estimate:"), rejected[2]) == (True, "bad")
    assert "1.77" not in rejected[1]
    assert fits[1:] == ("joint: It has not converged.", "bad")


def test_a_fit_that_never_tested_its_convergence_is_not_called_good(tmp_path):
    fits, _ = summary(tmp_path, fits__theirs=xr.Dataset({"gain": 1.0}))
    assert fits[1:] == ("Applied: theirs.", "plain")


@pytest.mark.parametrize(
    ("value", "sigma", "text"),
    [(10.3, 17.2, "10 ± 17"), (0.0104, 0.0021, "0.0104 ± 0.0021"), (512, 300, "(5.1 ± 3.0)e2")],
)
def test_values_near_one_have_no_exponent(value, sigma, text):
    assert with_error(value, sigma) == text
