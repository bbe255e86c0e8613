"""The verdicts and the command. Each claim's physics is tested beside its effect."""

import csv
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from verdicts import differing

from pixiefw import load_config
from pixiefw.core.storage import store
from pixiefw.studies.paper import missions, reproduce
from pixiefw.studies.paper.claims import CLAIMS, budgets
from pixiefw.studies.paper.figures import FIGURES
from pixiefw.studies.paper.verdicts import Finding, Why, about, below, between, roughly


@pytest.mark.parametrize(
    ("ours", "paper", "why", "verdict"),
    [
        (109, about(100), None, "agrees"),
        (-91, about(-100), None, "agrees"),
        (111, about(100), None, "unexplained"),
        (299, roughly(100), None, "agrees"),
        (33, roughly(100), Why("because"), "differs"),
        (1.01, below(1), Why("because", 1.2), "differs"),
        (1.01, below(1), Why("because", 2), "unexplained"),
        (2, between(1, 3), Why("because", 9), "agrees"),
        (np.nan, below(1), Why("because"), "unexplained"),
        (5, None, None, "not in the paper"),
    ],
)
def test_a_reason_is_given_only_where_it_holds(ours, paper, why, verdict):
    finding = Finding("x", ours, paper, why)
    assert finding.verdict == verdict
    assert finding.reason.startswith("because") == (verdict == "differs")


@given(st.floats(1e-30, 1e30), st.sampled_from([about, roughly]))
def test_the_papers_value_agrees_and_ten_times_it_does_not(value, rule):
    found = [Finding("x", factor * value, rule(value)).verdict for factor in (1, 10, 0.1, -1)]
    assert found == ["agrees", *["unexplained"] * 3]


def test_claim_21_holds_for_the_printed_pairs():
    assert differing(CLAIMS[21]) == []


def test_the_command_prints_and_writes_the_chosen_claims(command, tmp_path):
    status, out, _ = command("reproduce 20 9 -o paper --workers 1")
    assert status == 0
    assert out.index("9. Reflection") < out.index("20. A time constant")
    assert "differs: a lag keeps the mean power" in out
    with (tmp_path / "paper/claims.csv").open(encoding="utf-8-sig") as file:
        first, *_ = csv.DictReader(file)
    assert (first["paper"], first["verdict"]) == ("< 1", "agrees")
    assert float(first["ours"]) == pytest.approx(0.76, abs=0.01)
    assert "| Peak (Jy/sr) | < 1 | 0.765 | agrees |" in (tmp_path / "paper/claims.md").read_text(
        "utf-8"
    )
    drawn = sorted(path.name for path in tmp_path.glob("paper/figures/*"))
    assert drawn == [
        f"{n}.{e}" for n in ("20_mirror_strokes", "21_time_constant") for e in ("pdf", "png")
    ]


def test_a_changed_simulator_changes_the_verdict(command, monkeypatch):
    narrow = missions.narrow
    monkeypatch.setattr(
        missions, "narrow", lambda n, **keys: narrow(n, **{"beam_diameter_deg": 4} | keys)
    )
    status, out, _ = command("reproduce 3")
    assert (status, "unexplained" in out) == (1, True)


def stored_budget(folder, terms, share):
    """A budget in which each term is the same share of the noise."""
    config = load_config({"seed": 1, "effects": [{"type": term} for term in terms]})
    coords = {"term": list(terms), "state": ["uncorrected", "corrected"]}
    coords |= {"frequency": [20.0, 100, 300, 900], "ell": [3.0, 6, 12]}
    data = xr.Dataset(coords=coords, attrs={"days": 730.5, "config": config.model_dump_json()})
    data = data.assign_coords(ell_min=("ell", [2, 4, 8]), ell_max=("ell", [3, 7, 15]))
    ones = xr.DataArray(np.ones((len(terms), 2)), dims=("term", "state"))
    for part, noise in (("spectrum", data.frequency), ("bb", data.ell)):
        data[f"{part}_noise"], data[part] = noise.variable.to_base_variable(), share * ones * noise
        data[f"{part}_error"] = data[part] / 10
    data = data.assign(scaled=("term", [True] * len(terms)), scans=("term", [8] * len(terms)))
    data = data.assign(
        kind=("term", ["effect"] * len(terms)), corrections=("term", [""] * len(terms))
    )
    folder.mkdir()
    store.write(store.as_tree({"budget": data}, {"format_version": 1}), folder, 1)
    return folder


def test_claims_24_and_25_read_a_finished_budget(tmp_path):
    terms = sorted({*budgets.NEEDS[24], *budgets.NEEDS[25]})
    found = reproduce(claims=[24, 25], budget=stored_budget(tmp_path / "fine", terms, 0.05))
    found = found.set_index("quantity").loc[["Jitter", "1/f noise"]]
    np.testing.assert_allclose(found.ours, 0.05)
    assert set(found.verdict + found.method) == {"agreesscaled"}
    failed = reproduce(claims=[24, 25], budget=stored_budget(tmp_path / "failed", terms, np.nan))
    assert set(failed.verdict) == {"unexplained"}


def test_bad_requests_are_refused_before_any_work(command, tmp_path, monkeypatch):
    monkeypatch.delattr(missions, "run")
    stored_budget(tmp_path / "few", ["one_over_f"], 1.0)
    (tmp_path / "page.md").write_text("# No table\n")
    for arguments, message in {
        "26": "there is no claim 26",
        "--budget .": "no finished results.zarr",
        "25 --budget few": "needs the effects beam_offset, periodic, spin_gain",
        "-o page.md": "cannot write to page.md",
    }.items():
        status, _, err = command(f"reproduce {arguments}")
        assert (status, message in err) == (2, True), err


def test_the_docs_hold_every_claim_and_figure():
    page = Path(__file__).parents[3] / "docs" / "paper.md"
    text = page.read_text("utf-8")
    prose = text.partition("\n## The figures\n")[2]
    assert list(CLAIMS) == list(range(1, 26))
    assert all(f"### {c.number}. {c.title} (§{c.section})" in text for c in CLAIMS.values())
    assert all(f"`{figure.number:02d}_{figure.name}`" in prose for figure in FIGURES)


@pytest.mark.full
def test_every_difference_from_the_paper_is_explained_and_every_figure_drawn(tmp_path):
    found = reproduce(tmp_path)
    assert set(found.claim) == set(CLAIMS)
    assert list(found[found.verdict == "unexplained"].quantity) == []
    assert len(list(tmp_path.glob("figures/*.pdf"))) == len(FIGURES)
