"""The report, on a store with every kind of group and with text that tries to be code."""

import csv
import io
import re
import shutil
from html.parser import HTMLParser

import healpy as hp
import numpy as np
import pytest
import xarray as xr
from browser import chromium
from helpers import NO_SKY, WHITE, shrunk, tiny
from hypothesis import example, given
from hypothesis import strategies as st
from matplotlib import cbook, image

import pixiefw
from pixiefw import drawing, plot
from pixiefw.api import Correction, Injector, Stage
from pixiefw.reporting import report, sky
from pixiefw.studies.budget import budget
from pixiefw.text import number, write_csv

MARKUP = "</script><img src=x onerror=\"document.title='run'\">{{ 7 * 7 }}"
FORMULA = '=HYPERLINK("x")'
MATHS = r"$\nosuch{$ 温度"


class Notes(Correction):
    name = "notes"
    undoes = Stage.READOUT

    def solve(self, scans, setup, fit):
        curves = np.arange(40.0).reshape(2, 20)
        return xr.Dataset(
            {
                FORMULA: ((), -1.2345678, {"units": MARKUP}),
                f"{FORMULA}_error": ((), 2e-5),
                MATHS.replace("\\", ""): (("part", "step"), curves, {"units": MATHS}),
            },
            {"part": [MATHS, "@sum"]},
            {"remark": MARKUP},
        )


class Broken(Injector):
    name = "broken"
    stage = Stage.NOISE
    remark: str = MARKUP

    def apply(self, scan, random):
        raise RuntimeError(self.remark)


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += "" if self.lasttag in ("script", "style") else data


def rows(page, name):
    with (page.parent / "tables" / f"{name}.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    out, offset = tmp_path_factory.mktemp("out"), {"type": "mirror_offset"}
    config = shrunk(map={"nside": 8}, source={"lmax": 8}, effects=[WHITE, offset])
    config["mission"] |= {"scans": 288, "thin": 36}
    run = {
        "transforms": [Notes()],
        "output": {"effect_cubes": True, "effect_nside": 2},
        "jackknives": [{"type": t} for t in ("real_imaginary", "left_right", "spin_direction")],
    }
    pixiefw.run(config | run, out, workers=1)
    small = {"effects": [WHITE, offset, Broken()], "map": {"nside": 4}, "budget": {"repeats": 2}}
    budget(config | small, out, workers=1)
    return report(out, title=MARKUP)


@pytest.fixture(scope="module")
def results(page):
    return pixiefw.open_results(page.parent.parent)


def test_the_page_has_its_sections_in_order_and_needs_no_other_file(page):
    tags = Parsed(page).tags
    sections = "summary maps spectra interferograms effects fits jackknives budget provenance"
    assert [attrs["id"] for tag, attrs in tags if tag == "section"] == sections.split()
    links = [attrs[key] for _, attrs in tags for key in ("src", "href") if key in attrs]
    assert all(link.startswith(("data:", "#")) for link in links)
    figures = sorted(page.parent.glob("figures/*.png"))
    assert len(figures) == sum(tag == "img" for tag, _ in tags) >= 10
    assert all(f.with_suffix(".pdf").read_bytes().startswith(b"%PDF") for f in figures)
    named = set(re.findall(r"tables/\w+\.csv", Parsed(page).text))
    assert named == {f"tables/{path.name}" for path in page.parent.glob("tables/*")}


def test_the_summary_gives_the_verdicts_before_it_describes_the_mission(page):
    summary = Parsed(page).text.split("Sky maps")[1].split("Summary")[1]
    places = [summary.index(topic) for topic in ("Fits", "Null tests", "Mission")]
    assert places == sorted(places)


def test_users_text_stays_text(page):
    parsed = Parsed(page)
    # The title, the heading, the fit's unit and remark, and the two causes of failure.
    assert parsed.text.count(MARKUP) >= 6
    assert not any("onerror" in attrs for _, attrs in parsed.tags)
    (row,) = rows(page, "fits_notes")
    assert (row["Parameter"], row["Value"], row["Unit"]) == (f"'{FORMULA}", "-1.2345678", MARKUP)
    assert "−1.234568" in parsed.text
    assert {row["part"] for row in rows(page, "fits_notes_nosuch")} == {MATHS, "'@sum"}


def test_tables_hold_the_stores_numbers(page, results):
    found = [float(row["Mean of I (Jy/sr)"]) for row in rows(page, "spectra_distortion")]
    np.testing.assert_allclose(found, np.nanmean(results["sky/distortion"].I, axis=1))
    own = results["effects/mirror_offset/distortion"].I.sel(frequency=slice(1, 580))
    peak = next(row for row in rows(page, "effect_peaks") if row["Effect"] == "mirror_offset")
    assert float(peak["I (Jy/sr)"]) == pytest.approx(np.sqrt(np.nanmean(own**2, axis=1)).max())
    mu = results["budget"].to_dataset().sel(parameter="mu", state="corrected")
    total = rows(page, "budget_totals")[0]
    assert (total["Parameter"], float(total["Bias/σ"])) == ("μ", mu.bias_total / mu.sigma)


def test_what_failed_or_was_not_tested_is_never_shown_as_fine(page, results):
    verdicts = {row["Test"]: row["Verdict"] for row in rows(page, "jackknives")}
    assert verdicts == {
        "left_right": "passes",
        "real_imaginary": "fails",
        "spin_direction": "not tested",
    }
    summary = Parsed(page).text.split("Sky maps")[1]
    assert "1 of 2 fail: real_imaginary. 1 could not be made" in summary
    assert "failed, and are in no sum: broken" in summary
    terms = {row["Term"]: row for row in rows(page, "budget_spectrum_terms")}
    assert (terms["broken"]["Before"], terms["broken"]["After"]) == ("failed", "failed")
    assert float(terms["mirror_offset"]["Before"]) > 0
    figure = plot.budget(results)
    assert "Failed, and not in the sum: broken" in figure.get_suptitle()
    drawn = {line.get_label(): line.get_ydata() for line in figure.axes[0].lines}
    after = results["budget"].to_dataset().sel(state="corrected")
    assert "broken" not in drawn
    np.testing.assert_allclose(drawn["all terms"], after.spectrum_total, rtol=0.05)


def test_the_page_works_offline_in_chromium(page, results, tmp_path):
    if not (program := shutil.which("chromium")):
        pytest.skip("put chromium on PATH")
    alone = shutil.copy(page, tmp_path / "alone.html")
    cube = results["sky/distortion"].I
    with chromium(program, tmp_path / "profile") as tab:
        tab.open(alone)
        assert tab.evaluate("document.title") == MARKUP
        assert tab.evaluate("[...document.images].every(i => i.naturalWidth > 0)")
        assert tab.evaluate("document.querySelector('output').textContent") == "269.0 GHz"
        tab.evaluate("document.querySelector('.viewer').scrollIntoView()")
        box = tab.evaluate("document.querySelector('.map').getBoundingClientRect().toJSON()")
        before = tab.evaluate("document.querySelector('.map').toDataURL()")
        tab.evaluate("document.querySelector('input').focus()")
        tab.call("Input.dispatchKeyEvent", type="keyDown", key="Home", windowsVirtualKeyCode=36)
        assert tab.evaluate("document.querySelector('output').textContent") == "19.2 GHz"
        assert tab.evaluate("document.querySelector('.map').toDataURL()") != before

        pixel = int(np.nanargmin(abs(cube[1].values[100:-100] - float(cube[1].max()) / 2))) + 100
        x, y = hp.projector.MollweideProj().ang2xy(*hp.pix2ang(8, pixel))
        at = {
            "x": box["x"] + box["width"] * (x + 2) / 4,
            "y": box["y"] + box["height"] * (1 - y) / 2,
        }
        tab.call("Input.dispatchMouseEvent", type="mouseMoved", **at)
        reading = tab.evaluate("document.querySelector('.reading').textContent")
        label, value = reading.split(" ≈ ")
        assert label == f"I (Jy/sr): pixel {pixel}"
        assert float(value) == pytest.approx(float(cube[1, pixel]), rel=0.07)

        shot = image.imread(io.BytesIO(tab.screenshot(tab.evaluate("scrollY"))))
        patch = shot[int(box["top"]) : int(box["bottom"]), int(box["left"]) : int(box["right"])]
        redness = patch[..., 0] - patch[..., 2]
        assert redness.min() < -0.2 < 0.2 < redness.max()
        requests = [sent["request"]["url"] for sent in tab.seen("Network.requestWillBeSent")]
        assert {url for url in requests if not url.startswith("data:")} == {alone.as_uri()}
        assert tab.seen("Runtime.exceptionThrown") == tab.seen("Log.entryAdded") == []
        tab.open(alone, width=400)
        assert tab.evaluate("document.documentElement.scrollWidth") <= 400


def test_a_new_report_replaces_the_old_and_spares_other_files(command, tmp_path):
    assert "no finished results.zarr" in command("report .")[2]
    # No channel holds sky, so there is little to draw.
    config = tiny(source=NO_SKY, effects=[WHITE], map={"max_ghz": 1})
    pixiefw.run(config, tmp_path / "out")
    assert command("report out")[:2] == (0, f"Wrote {tmp_path / 'out/report/report.html'}\n")
    tables = tmp_path / "out/report/tables"
    assert (tables / "effects.csv").exists()
    (tables / "mine.csv").write_text("kept")
    pixiefw.run(config | {"effects": []}, tmp_path / "out", overwrite=True)
    assert "holds no sky" in Parsed(report(tmp_path / "out/results.zarr")).text
    assert not (tables / "effects.csv").exists()
    assert (tables / "mine.csv").read_text() == "kept"
    (tmp_path / "report.html").write_text("kept")
    assert "is not from an earlier report" in command("report out -o .")[2]
    assert "cannot write to" in command("report out -o report.html")[2]
    assert (tmp_path / "report.html").read_text() == "kept"
    assert "hold no budget" in command("plot out budget")[2]


def test_a_fine_map_is_averaged_for_the_viewer():
    fine = np.random.default_rng(0).normal(size=768)
    fine[:200] = np.nan
    expected = hp.ud_grade(np.nan_to_num(fine, nan=hp.UNSEEN), 2)
    np.testing.assert_allclose(np.nan_to_num(sky._coarsened(fine, 2), nan=hp.UNSEEN), expected)


def test_the_noise_drawn_for_the_mean_allows_for_pixels_that_share_a_spin():
    results = pixiefw.run(tiny(source=NO_SKY, effects=[WHITE], map={"nside": 32}))
    drawn = {line.get_label(): line.get_ydata() for line in plot.spectra(results).axes[0].lines}
    ratio = np.sqrt(np.mean(drawn["I"] ** 2) / np.mean(drawn["noise of I"] ** 2))
    assert ratio == pytest.approx(1, abs=0.4)


@given(st.text(), st.floats(allow_nan=False))
@example(" \t=1+1", -1.0)
@example('a";=1+1', 0.0)
def test_no_text_becomes_a_formula_and_no_digit_is_lost(tmp_path_factory, text, value):
    path = tmp_path_factory.mktemp("csv") / "table.csv"
    write_csv(path, [text, "value"], [[text, np.float64(value)]])
    with path.open(encoding="utf-8-sig", newline="") as file:
        header, row = csv.reader(file, quoting=csv.QUOTE_NONNUMERIC)
    assert row[1] == value
    assert header[0] == row[0] in (text, f"'{text}")
    assert not row[0].lstrip().startswith(tuple("=+-@"))


@given(st.text(r"$\_{}^a "))
def test_no_label_becomes_mathematics(text):
    assert not cbook.is_math_text(drawing.plain(text))
    assert drawing.plain(text).replace(r"\$", "$").strip() == text.strip()


@given(st.floats(-1e300, 1e300, allow_subnormal=False))
@example(999.7)
@example(1.05e-10)
def test_numbers_keep_three_figures(value):
    assert float(number(value)) == float(f"{value:.3g}")


def test_studies_of_another_config_keep_their_own_effects_and_numbers(tmp_path):
    clean = tiny(effects=[WHITE], jackknives=[{"type": "forward_reverse"}], mission={"scans": 32})
    pixiefw.run(tiny(effects=[{"type": "white_noise", "nep_w_rthz": 1e-15}]), tmp_path)
    matrix = pixiefw.detection_matrix(clean, tmp_path, effects=["mirror_offset", "thermometry"])
    alarms = pixiefw.false_alarms(clean, tmp_path, seeds=3)
    page = pixiefw.report(tmp_path)
    assert [row["Parameters"] for row in rows(page, "effects")] == ["nep_w_rthz = 1e-15"]
    assert [row["Parameters"] for row in rows(page, "effects_matrix")] == ["nep_w_rthz = 2e-16"]
    assert "The effects of the matrix and the false alarms." in Parsed(page).text
    (seen,) = rows(page, "matrix_thresholds")
    assert float(seen["Threshold"]) == matrix.threshold.sel(effect="mirror_offset").item()
    assert rows(page, "matrix")[1]["Seen by"].startswith("No test, up to")
    assert float(rows(page, "false_alarms")[0]["Least p"]) == alarms.p_value.min().item()
