"""Sweeps and tolerances, and resuming them and budgets."""

import json

import numpy as np
import pytest
from crashes import same_bits, start
from distributed import LocalCluster
from helpers import NO_SKY, WHITE, merged, tiny

import pixiefw
from pixiefw.api import Injector, Stage
from pixiefw.studies.budget import budget, paired_runs, requirements, sweep, tolerance
from pixiefw.studies.budget.summaries import requirements_text
from pixiefw.text import number

PICKUP = {"type": "periodic", "detectors": ["Lx"], "phase_deg": 45}
ALL_RINGS = {"scans": 4, "orbit_days": 8 * 768 / 86400}
TWICE = {"repeats": 2}
AMPLITUDE = "effects.periodic.amplitude_w"


def small(*effects, **changes):
    plain = {"foregrounds": {}, "polarized_foregrounds": {}, "repeats": 1, "minutes": 0}
    config = tiny(source=NO_SKY, budget=plain, effects=list(effects), mission={"scans": 4})
    return merged(config, changes)


def test_a_grid_is_labelled_and_each_point_is_its_own_budget():
    config = small(PICKUP, {"type": "one_over_f"}, mission={"scans": 2}, budget={"together": False})
    found = sweep(config, {"seed": range(1, 3), AMPLITUDE: np.array([1e-18, 3e-18])}, workers=1)
    assert found.bb.dims == ("seed", AMPLITUDE, "term", "state", "ell")
    pickup = found.bb.sel(term="periodic", seed=1).values
    assert pickup[1] == pytest.approx(9 * pickup[0], rel=1e-4)
    assert len(np.unique(found.bb.sel(term="one_over_f"))) == 2
    alone = budget(config, overrides={"seed": 2, AMPLITUDE: 3e-18}, workers=1)
    assert np.array_equal(found.spectrum.sel({"seed": 2, AMPLITUDE: 3e-18}), alone.spectrum)


def test_a_sweep_of_runs_keeps_the_points_that_work(command, tmp_path):
    effects = [{"type": "mirror_offset"}, {"type": "nonlinearity", "coefficient": 0.0}]
    config = small(*effects, transforms=[{"type": "phase_fit", "iterations": 1}])
    config["mission"]["calibrator_k"] = [2.73, 9.0]
    (tmp_path / "c.json").write_text(json.dumps(config))
    vary = "--vary effects.0.delay_um=5..6 --vary effects.nonlinearity.coefficient=0,-0.5"
    status, _, errors = command(f"sweep c.json -o out {vary} --group fits/phase_fit")
    found = pixiefw.open_results(tmp_path / "out")["sweep"].to_dataset()
    assert found.delay_um.values[:, 0] == pytest.approx([5, 6], rel=1e-2)
    assert found.delay_um[:, 1].isnull().all()
    assert status == 1
    assert "the response turns over" in found.failure.values[0, 1]
    assert "the response turns over" in errors


def test_points_with_other_labels_and_channels_are_aligned():
    values = {"instrument.detectors": [["Lx"], ["Lx", "Ry"]], "map.max_ghz": [300.0, 400.0]}
    found = sweep(small(PICKUP, mission={"scans": 1}), values, workers=1)
    assert found["instrument.detectors"].values.tolist() == ['["Lx"]', '["Lx", "Ry"]']
    assert found.spectrum_noise.count("frequency").values.tolist() == [[15, 20]] * 2


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ({}, {}, "at least one key"),
        ({"seed": 3}, {}, "must be a list"),
        ({"seed": [1, 1]}, {}, "each value once"),
        ({"seed": [1, -1]}, {}, "seed"),
        ({"sed": [1]}, {}, "Did you mean 'seed'"),
        ({"seed": [1]}, {"group": "sky/distorsion"}, "Did you mean 'sky/distortion'"),
        ({"mission.thin": [1, 2]}, {}, r"vary budget\.groups\.0\.overrides\.mission\.thin"),
    ],
)
def test_bad_sweeps_are_refused(values, options, message):
    groups = [{"effects": ["periodic"], "overrides": {"mission": {"thin": 2}}}]
    with pytest.raises(pixiefw.ConfigError, match=message):
        sweep(small(PICKUP, budget={"groups": groups}), values, **options)


def test_the_tolerance_on_more_noise_is_its_share():
    config = small(WHITE, WHITE | {"label": "more"}, mission={"scans": 12}, budget={"repeats": 2})
    found = tolerance(config, "effects.more.nep_w_rthz", on="y", share=0.2, workers=1)
    assert found.limit == "added_error"
    assert 0.95 * 0.2 <= found.reached <= 0.2
    line = found.sel(term="more", state="corrected", parameter="y")
    assert abs(found.value / 4e-17 - 1) < 2 * line.added_error_error / line.added_error


def test_a_tolerance_is_confirmed_by_a_budget_at_that_value(command, tmp_path):
    (tmp_path / "c.json").write_text(json.dumps(small(PICKUP, {"type": "one_over_f"})))
    status, text, _ = command("tolerance c.json periodic --on r --share 0.3 -o out --workers 1")
    found = pixiefw.open_results(tmp_path / "out")["tolerance"]
    assert status == 0
    assert f"{float(found['value']):.3g} times its strength" in text
    there = small(PICKUP | {"amplitude_w": 2e-18 * float(found["value"])})
    again = budget(there, workers=1).sel(state="corrected", parameter="r")
    assert 0.95 * 0.3 <= abs(again.bias.item()) / again.sigma <= 0.3


class Beat(Injector):
    """Pickup whose size rises and falls with its parameter."""

    name = "beat"
    stage = Stage.NOISE
    strength = ("size",)
    size: float = 1.0

    def apply(self, scan, random):
        watts = 1e-23 * (self.size / 100 if self.size > 2 else 5 * self.size)
        scan.power_w[0] += (
            scan.plan.sky_sign * watts * np.cos(4 * np.pi * scan.setup.stroke_position)
        )


def test_a_search_that_is_not_monotonic_says_so():
    found = tolerance(small(Beat(), mission=ALL_RINGS, budget=TWICE), "beat", share=3.0, workers=1)
    assert "not monotonic" in found.doubts


def test_requirements_share_the_allowance_and_are_confirmed_together(tmp_path):
    config = small(
        PICKUP, Beat(size=1e-3), {"type": "periodic", "label": "common"}, mission=ALL_RINGS
    )
    text = requirements_text(requirements(config, tmp_path, share=0.3, workers=1))
    found = pixiefw.open_results(tmp_path)["requirements"].to_dataset()
    assert found["verdict"] == "confirmed"
    assert found.limited_by.sel(effect="periodic") == "bias on r"
    assert f"amplitude_w = {number(2e-18 * float(found.factor.sel(effect='periodic')))}" in text
    # Pickup that is the same in all detectors cancels, so no size of it is too large.
    assert "common: No limit was found" in text
    assert float(found.bias.sel(parameter="r")) == pytest.approx(0.1, rel=0.06)
    assert float(abs(found.bias[:2]).max()) == pytest.approx(0.1, rel=0.06)


def test_the_command_prints_the_requirements(command, tmp_path):
    (tmp_path / "c.json").write_text(json.dumps(small(PICKUP, mission=ALL_RINGS, budget=TWICE)))
    status, text, _ = command("tolerance c.json --all --share 0.3 --workers 1")
    assert status == 0
    assert "The share of 0.3σ is confirmed" in text
    assert command("tolerance c.json periodic --all")[0] == command("tolerance c.json")[0] == 2


class Echo(Injector):
    """Amplifies the pickup of `Loud` a hundred times, and does nothing alone."""

    name = "echo"
    stage = Stage.READOUT

    def apply(self, scan, random):
        scan.power_w[0] += 99 * scan.housekeeping.pop("pickup_w", 0.0)


class Loud(Beat):
    name = "loud"

    def apply(self, scan, random):
        before = scan.power_w[0].copy()
        Beat(size=3.0).apply(scan, random)
        scan.power_w[0] = before + (added := self.size * 1e3 * (scan.power_w[0] - before))
        scan.housekeeping["pickup_w"] = added


def test_limits_that_hold_alone_but_not_together_are_not_confirmed():
    config = small(Loud(), Echo(), mission=ALL_RINGS, budget=TWICE)
    found = requirements(config, on="mu", workers=1)
    assert found["verdict"] == "exceeded"
    assert abs(found.bias.item()) == pytest.approx(100 * 0.05, rel=0.06)
    assert "no strength" in found.doubts.sel(effect="echo").item()


@pytest.mark.parametrize(
    ("key", "options", "message"),
    [
        ("periodc", {}, "Did you mean 'periodic'"),
        ("effects.periodic.period_s", {}, "must be a real number"),
        ("periodic", {"on": "nu"}, "on cannot be"),
        ("periodic", {"share": 0}, "above zero"),
        ("effects.periodic.amplitude_w", {"overrides": {"mission.mode": "polarization"}}, "needs"),
        ("thermal.step_k", {}, "no tolerance on thermal.step_k"),
    ],
)
def test_bad_tolerances_are_refused(key, options, message):
    with pytest.raises(pixiefw.PixiefwError, match=message):
        tolerance(small(PICKUP, mission={"scans": 1}), key, **options)


@pytest.mark.parametrize(
    ("line", "hold", "call", "left"),
    [
        ("budget", "pixiefw.studies.budget.paired_runs.simulate", 7, 3),
        pytest.param(
            "sweep --vary seed=1,2",
            "pixiefw.studies.budget.paired_runs.simulate",
            14,
            5,
            marks=pytest.mark.full,
        ),
        pytest.param("budget", "pixiefw.core.storage.store.write", 1, 0, marks=pytest.mark.full),
        pytest.param(
            "budget", "pixiefw.core.storage.scratch._commit", 6, 8, marks=pytest.mark.full
        ),
    ],
)
def test_killed_work_resumes_to_the_same_bits(
    command, tmp_path, monkeypatch, line, hold, call, left
):
    (tmp_path / "c.json").write_text(json.dumps(small({"type": "one_over_f"}, budget=TWICE)))
    line += " c.json --workers 1 -o"
    with start(f"{line} out", tmp_path, hold, call) as process:
        assert "another run is writing" in command(f"{line} out")[2]
        process.kill()
    assert not (tmp_path / "out/results.zarr").exists()
    assert "nside: was 2, is now 4" in command(f"{line} out --set map.nside=4")[2]
    runs, simulate = [], paired_runs.simulate
    monkeypatch.setattr(paired_runs, "simulate", lambda *args: runs.append(1) or simulate(*args))
    assert command(f"{line} out")[0] == 0
    assert len(runs) == left
    assert command(f"{line} unbroken --workers 2")[0] == 0
    same_bits(*(pixiefw.open_results(tmp_path / name) for name in ("out", "unbroken")))


@pytest.mark.full
def test_a_cluster_gives_the_same_budget():
    fit = {"type": "phase_fit", "iterations": 1}
    config = small({"type": "mirror_offset"}, transforms=[fit])
    options = {"n_workers": 1, "processes": False, "protocol": "tcp", "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster:
        remote = budget(config, scheduler=cluster.scheduler_address)
    assert (remote.status == "ok").all()
    assert remote.identical(budget(config, workers=2))
