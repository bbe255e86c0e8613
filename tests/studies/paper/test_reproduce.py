"""The verdicts and the command. Each claim's physics is tested beside its effect."""

import csv
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from verdicts import differing

import pixiefw
from pixiefw import load_config
from pixiefw.core.storage import store
from pixiefw.studies.paper import missions, reproduce
from pixiefw.studies.paper.claims import CLAIMS, budget_predictions, budgets, two_beams
from pixiefw.studies.paper.figures import FIGURES
from pixiefw.studies.paper.verdicts import (
    NEGLIGIBLE,
    SYMMETRY,
    Finding,
    Realistic,
    Why,
    about,
    below,
    between,
    roughly,
)

DOCS = Path(__file__).parents[3] / "docs"


@pytest.mark.parametrize(
    ("ours", "error", "paper", "predicts", "verdict"),
    [
        (109, np.nan, about(100), None, "agrees"),
        (-91, np.nan, about(-100), None, "agrees"),
        (111, np.nan, about(100), None, "unexplained"),
        (299, np.nan, roughly(100), None, "agrees"),
        (1.1, np.nan, below(1), 1.2, "differs"),
        (1.01, np.nan, below(1), 1.2, "unexplained"),
        (1.01, np.nan, below(1), 0.99, "unexplained"),
        (5, np.nan, below(1), np.nan, "unexplained"),
        (2, np.nan, between(1, 3), 9, "agrees"),
        (np.nan, np.nan, below(1), 2, "unexplained"),
        (5, np.nan, None, None, "not in the paper"),
        (0.7, 0.1, below(1), None, "agrees"),
        (0.9, 0.1, below(1), None, "undecided"),
        (1.1, 0.1, below(1), 1.1, "undecided"),
        (2, 5, between(1, 3), None, "undecided"),
        (3, 0.5, below(1), 4, "differs"),
        (3, 0.1, below(1), 4, "unexplained"),
        (0, 1e-6, NEGLIGIBLE, None, "agrees"),
    ],
)
def test_a_reason_is_given_only_where_it_holds(ours, error, paper, predicts, verdict):
    why = None if predicts is None else Why("because", predicts)
    finding = Finding("x", ours, paper, why, error=error)
    assert finding.verdict == verdict
    assert finding.reason.startswith("because") == (verdict == "differs")


@given(st.floats(-10, 10), st.floats(0, 10))
def test_nothing_differs_without_a_prediction(ours, error):
    verdict = Finding("x", ours, between(1, 3), error=error).verdict
    assert verdict in (("agrees", "undecided") if 1 <= ours <= 3 else ("undecided", "unexplained"))


@pytest.mark.parametrize(
    ("realistic", "verdict", "reason"),
    [
        (2, "agrees", "only by exact symmetry; if uneven it is 2"),
        (0.5, "agrees", "even if uneven it is 0.5"),
        (np.nan, "unexplained", "if uneven it is n/a"),
    ],
)
def test_agreement_in_an_ideal_case_is_labelled(realistic, verdict, reason):
    finding = Finding("x", 0, below(1), realistic=Realistic(SYMMETRY, "if uneven", realistic))
    assert (finding.verdict, finding.reason) == (verdict, reason)


@given(st.floats(1e-30, 1e30), st.sampled_from([about, roughly]))
def test_the_papers_value_agrees_and_ten_times_it_does_not(value, rule):
    found = [Finding("x", factor * value, rule(value)).verdict for factor in (1, 10, 0.1, -1)]
    assert found == ["agrees", *["unexplained"] * 3]


def test_claim_21_holds_for_the_printed_pairs():
    assert differing(CLAIMS[21]) == []
    nulls = reproduce(claims=[21]).iloc[1:]
    assert list(nulls.only) == [SYMMETRY] * 2
    np.testing.assert_allclose(nulls.realistic, 0.01, rtol=1e-6)


def test_claim_19_is_predicted_with_no_simulation(monkeypatch):
    monkeypatch.delattr(two_beams, "observing")
    # `simulated` gives these; the test of all claims holds the two together.
    assert two_beams.predicted("cmb", 270) == pytest.approx((150, 0.53), rel=0.05)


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
    effects = [{"type": term.removesuffix("_mismatch"), "label": term} for term in terms]
    config = load_config({"seed": 1, "effects": effects, "source": {"components": []}})
    coords = {"term": list(terms), "state": ["uncorrected", "corrected"]}
    coords |= {"frequency": [20.0, 100, 300, 900], "ell": [3.0, 6, 12]}
    attrs = {"days": 365.25, "cut_deg": 20.0, "bb_mode": "polarization"}
    data = xr.Dataset(coords=coords, attrs=attrs | {"config": config.model_dump_json()})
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
    terms = sorted({*budgets.NEEDS[24], *budgets.NEEDS[25], "spin_gain_mismatch"})
    found = reproduce(claims=[24, 25], budget=stored_budget(tmp_path / "fine", terms, 0.05))
    rows = found.set_index("quantity").loc[["Jitter", "1/f noise", "Beam offsets"]]
    np.testing.assert_allclose(rows.ours, 0.05)
    assert list(rows.verdict) == ["agrees", "agrees", "unexplained"]
    assert set(found.method) == {"scaled"}
    np.testing.assert_allclose(found.realistic.dropna(), [0.05, 0.05])
    close = reproduce(claims=[24], budget=stored_budget(tmp_path / "close", terms, 0.105))
    assert close.set_index("quantity").verdict["Jitter"] == "undecided"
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
    page, table = ((DOCS / name).read_text("utf-8") for name in ("paper.md", "paper_claims.md"))
    assert list(CLAIMS) == list(range(1, 26))
    assert all(f"## {c.number}. {c.title} (§{c.section})" in table for c in CLAIMS.values())
    assert all(f"`{figure.number:02d}_{figure.name}`" in page for figure in FIGURES)


@pytest.mark.full
def test_a_budgets_lines_are_their_closed_forms():
    config = {
        "seed": 1,
        "mission": {"mode": "both", "spins_per_scan": 32},
        "instrument": missions.narrow(128),
        "source": {"lmax": 15},
        "map": {"nside": 8},
        "budget": {"lmax": 15, "together": False, "minutes": 0.2},
        "effects": [
            {"type": "mirror_jitter"},
            {"type": "thermometry"},
        ],
    }
    budget, ghz = pixiefw.budget(config).sel(state="uncorrected"), slice(30, 600)
    band = budget.sel(frequency=ghz)
    found, error = (
        ((band[name] / band.spectrum_noise) ** 2).mean("frequency").values ** 0.5
        for name in ("spectrum", "spectrum_error")
    )
    expected = [
        budget_predictions.jitter(budget, ghz),
        budget_predictions.thermometry(budget, ghz),
    ]
    assert (error < found / 2).all()
    assert (abs(found - expected) < 0.1 * found + 2 * error).all()


@pytest.mark.full
def test_every_difference_before_the_budgets_is_explained_and_every_figure_drawn(tmp_path):
    found = reproduce(tmp_path)
    assert set(found.claim) == set(CLAIMS)
    assert found.ours.notna().all()
    # The coarse instrument of `quick` need not meet the paper's budgets.
    own = found[found.claim < 24]
    assert list(own[own.verdict == "unexplained"].quantity) == []
    assert list(own[own.only != ""].claim) == [6, 7, 11, 13, 13, 15, 16, 16, 21, 21]
    assert len(list(tmp_path.glob("figures/*.pdf"))) == len(FIGURES)
