"""The detection matrix and the diagnosis."""

import json

import numpy as np
import pytest
from helpers import WHITE, shrunk
from hypothesis import given
from hypothesis import strategies as st

import pixiefw
from pixiefw.api import Injector, Stage
from pixiefw.studies.diagnosis import matrix as matrices
from pixiefw.studies.diagnosis import ranking
from pixiefw.studies.diagnosis.thresholds import next_rung, threshold

TESTS = [{"type": name} for name in ("left_right", "forward_reverse", "spin_dipole")]
CONFIG = shrunk(jackknives=TESTS, effects=[WHITE], mission={"scans": 144}, source={"lmax": 24})


class Deaf(Injector):
    """Lx loses a little gain. It declares no strength."""

    name = "deaf"
    stage = Stage.READOUT

    def apply(self, scan, random):
        scan.power_w[0] *= 0.99


class Broken(Deaf):
    name = "broken"

    def apply(self, scan, random):
        raise RuntimeError("no")


@pytest.fixture(scope="module")
def matrix(tmp_path_factory):
    lx = {"type": "efficiency", "detectors": {"Lx": -0.01}, "sides": {}}
    effects = ["mirror_offset", "beam_offset", "thermometry", lx, Deaf(), Broken()]
    folder = tmp_path_factory.mktemp("matrix")
    return pixiefw.detection_matrix(CONFIG, folder, effects=effects, workers=1), folder


def with_effect(effect, seed=7, **changes):
    return pixiefw.run(CONFIG | {"seed": seed, "effects": [WHITE, effect]} | changes, workers=1)


def test_a_threshold_is_where_the_test_reads_five_sigmas(matrix):
    found = matrix[0].sel(effect="mirror_offset")
    assert (found.parameter.item(), found.unit.item()) == ("delay_um", "µm")
    delay_um = found.threshold.sel(test="forward_reverse").item()
    runs = [with_effect({"type": "mirror_offset", "delay_um": delay_um}, s) for s in range(6)]
    sigmas = [pixiefw.jackknife_table(run).sigma["forward_reverse"] for run in runs]
    assert np.mean(sigmas) == pytest.approx(5, abs=1.5)
    assert np.isnan(found.threshold.sel(test="left_right"))


def test_unseen_and_failed_effects_are_marked(matrix):
    found = matrix[0]
    assert list(found.effect[~found.seen]) == ["thermometry", "broken"]
    assert "RuntimeError: no" in found.error.sel(effect="broken").item()
    assert found.error.sel(effect="thermometry") == ""
    alike = found.threshold.sel(effect=["deaf", "efficiency"], test="left_right").values
    assert alike[0] == pytest.approx(alike[1], rel=0.2)


def test_diagnosis_finds_the_effect_and_its_size_in_a_deeper_run(matrix):
    effects = [WHITE | {"nep_w_rthz": 1e-16}, {"type": "mirror_offset", "delay_um": 0.5}]
    results = with_effect(None, effects=effects, mission=CONFIG["mission"] | {"thin": 9})
    config = json.loads(results.attrs["config"])
    results.attrs["config"] = json.dumps(config | {"effects": None, "source": None})
    ranked = pixiefw.diagnose(results, matrix[1])
    assert list(ranked.index[ranked.group == 1]) == ["mirror_offset"]
    assert ranked.amplitude.iloc[0] == pytest.approx(0.5, rel=0.5)  # eight rings, another sky


def test_degenerate_effects_are_a_group_and_a_clean_run_names_nothing(matrix):
    ranked = pixiefw.diagnose(with_effect(Deaf()), matrix[0])
    assert set(ranked.index[ranked.group == 1]) == {"deaf", "efficiency"}
    assert pixiefw.diagnose(with_effect({"type": "thermometry"}), matrix[0]).empty


def test_a_matrix_for_other_tests_or_a_dirty_config_is_refused(matrix):
    with pytest.raises(pixiefw.ConfigError, match="other tests"):
        pixiefw.diagnose(with_effect(Deaf(), jackknives=[{"type": "x_y"}]), matrix[0])
    with pytest.raises(pixiefw.ConfigError, match="must be clean, but fails left_right"):
        pixiefw.detection_matrix(CONFIG | {"effects": [WHITE, Deaf()]}, effects=["thermometry"])


@given(st.floats(-6, 2), st.sampled_from([2, 4, 8]))
def test_the_ladder_finds_the_threshold_of_any_power_law(log_true, power):
    reach = {factor: (factor / 10**log_true) ** power for factor in (1.0, 1000.0)}
    while (factor := next_rung(reach)) and len(reach) < 10:
        reach[factor] = (factor / 10**log_true) ** power
    assert threshold(reach) == pytest.approx(10**log_true, rel=0.05)


def test_the_ladder_finds_a_threshold_that_is_no_power_law():
    def true(factor):  # as the lag of a time constant far under a sample
        return 300 * np.exp(20 - 20 / min(factor, 20))

    reach = {factor: true(factor) for factor in (1.0, 1000.0)}
    while (factor := next_rung(reach)) and len(reach) < 10:
        reach[factor] = true(factor)
    assert threshold(reach) == pytest.approx(20 / (20 + np.log(300)), rel=0.2)


def test_an_effect_that_is_not_linear_gets_a_range_that_holds_the_truth():
    matrix = pixiefw.detection_matrix(CONFIG, effects=["time_constant"], workers=1)
    found = pixiefw.diagnose(with_effect({"type": "time_constant", "tau_s": 0.05}), matrix).iloc[0]
    assert found.low < 0.05 < found.high


def test_a_diagnosis_keeps_its_matrix_only_for_the_same_run_and_effects(tmp_path, monkeypatch):
    def diagnosis(names):
        for module in (matrices, ranking):
            monkeypatch.setattr(module, "registered_effects", lambda _: names)
        return list(pixiefw.diagnose(tmp_path, workers=1).index)

    def stored():
        return set(pixiefw.open_results(tmp_path).children) - {"sky", "jackknives"}

    clean = CONFIG | {"jackknives": [{"type": "forward_reverse"}]}  # each test is slow to store
    config = clean | {"effects": [WHITE, {"type": "mirror_offset", "delay_um": 0.5}]}
    pixiefw.run(config, tmp_path, workers=1)
    assert diagnosis(["white_noise"]) == []
    assert diagnosis(["mirror_offset"]) == ["mirror_offset"]
    monkeypatch.delattr(ranking, "make_matrix")
    assert diagnosis(["mirror_offset"]) == ["mirror_offset"]
    pixiefw.false_alarms(clean, tmp_path, seeds=2, workers=1)
    assert stored() == {"stand_in_matrix", "false_alarms"}
    pixiefw.run(config, tmp_path, workers=1, overrides={"seed": 2}, overwrite=True)
    assert stored() == {"false_alarms"}


def test_the_commands(command, tmp_path, matrix):
    effects = [WHITE, {"type": "mirror_offset", "delay_um": 0.5}]
    one_unsupported = [{"type": "left_right"}, {"type": "spin_direction"}]
    (tmp_path / "c.json").write_text(json.dumps(CONFIG | {"jackknives": one_unsupported}))
    (tmp_path / "d.json").write_text(json.dumps(CONFIG | {"effects": effects}))
    assert command("run d.json -o dirty --workers 1")[0] == 0
    status, out, _ = command("jackknife dirty --check")
    assert status == 3
    assert "GHz" in out
    assert "2 pass, 1 fail" in out
    assert command("jackknife dirty")[0] == 0
    assert "delay_um ≈" in command(f"diagnose dirty --matrix {matrix[1]}")[1]
    assert "no detection matrix" in command("diagnose dirty --matrix dirty")[2]
    command("run c.json -o clean --workers 1")
    assert command("jackknife clean --check")[0] == 4
    assert command("check c.json --set jackknives=all")[0] == 0
    assert "nothing to explain" in command("diagnose clean")[1]
    assert "NO TEST SEES IT" in command("matrix c.json --effect thermometry --workers 1")[1]
    assert "0 of 2 runs fail" in command("false-alarms c.json --seeds 2 --workers 1")[1]


@pytest.mark.full
def test_blind_diagnosis_of_50_runs(tmp_path):
    base = pixiefw.load_config("nulls", {"mission.thin": 214})
    blind_diagnosis(base, pixiefw.detection_matrix(base, tmp_path))


def blind_diagnosis(base, matrix):
    rng = np.random.default_rng(0)
    factor = (abs(matrix.threshold).min("test") / abs(matrix.default)).to_series()
    names = factor.index[10 * factor <= abs(matrix.highest / matrix.default).values]
    right, sizes, ratios = 0, [], []
    for seed, name in enumerate(rng.choice(names, 50), 1000):
        (effect,) = pixiefw.load_config(base, {"effects": [{"type": str(name)}]}).effects
        effects = [*base.effects, effect.scaled(10 * factor[name])]
        results = pixiefw.run(base, overrides={"seed": seed, "effects": effects}, workers=1)
        first = pixiefw.diagnose(results, matrix).query("group == 1")
        print(name, dict(first.explained.round(2)), flush=True)
        if name in first.index:
            right += 1
            sizes.append(len(first))
            ratios.append(first.amplitude[name] / matrix.default.sel(effect=name).item())
            ratios[-1] /= 10 * factor[name]
    print(f"{right} of 50 from {len(names)} effects; group sizes {np.bincount(sizes)}")
    print(f"amplitude over the true one: {np.quantile(ratios, [0.05, 0.5, 0.95])}")
    assert right >= 45
