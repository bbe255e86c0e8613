import re

import numpy as np
import pytest
from broken_plugins import BROKEN, Brightness, Counter, Effect, NotANumber, Step
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import Field

import pixiefw
from pixiefw.api import DETECTORS, InputFile, Stage
from pixiefw.plugins.effects.detector import Efficiency
from pixiefw.plugins.effects.readout import SpinGain
from pixiefw.testing import (
    added_w,
    check_plugin,
    conformance,
    observe,
    strategies,
    suite,
    tiny_config,
)

test_built_in = conformance("pixiefw")


@pytest.mark.parametrize(("plugin", "check", "says"), BROKEN, ids=[b[0].__name__ for b in BROKEN])
def test_a_broken_plugin_fails_its_check_first_and_is_told_how_to_mend(plugin, check, says):
    first = next(found for found in check_plugin(plugin) if found.status == "failed")
    assert first.check == check
    assert re.search(says, first.message)
    assert "\nTo mend it: " in first.message


def test_every_check_has_a_broken_plugin():
    every = (*suite.ALWAYS, *suite.DECLARED, *suite.FOR_LIGHT)
    every += (*suite.FOR_JACKKNIVES, *suite.FOR_ESTIMATORS)
    checks = {check.__name__ for check in every}
    assert {check for _, check, _ in BROKEN} == checks


test_the_broken_plugins_are_otherwise_sound = conformance(Effect, Step, Counter, Brightness)


def test_one_fault_is_reported_once():
    found = [outcome for outcome in check_plugin(NotANumber) if outcome.check != "documented"]
    assert [outcome.status for outcome in found] == ["failed"] + ["skipped"] * (len(found) - 1)
    assert found[-1].message == "runs must pass first"


def test_every_built_in_effect_and_correction_declares_what_it_does():
    for entry in pixiefw.list_plugins():
        plugin = entry.plugin
        if entry.kind == "effect":
            assert plugin.additive or plugin.vanishes_without, entry.name
        elif hasattr(plugin, "undoes"):
            assert plugin.removes, entry.name


def test_the_command_checks_a_name_or_a_file(command, tmp_path):
    status, out, _ = command("check-plugin spin_gain")
    assert (status, "15 passed" in out) == (0, True)
    (tmp_path / "mine.py").write_text(
        "from pixiefw.api import Injector, Stage\n"
        "class Mine(Injector):\n"
        "    name, stage = 'mine', Stage.NOISE\n"
        "    def apply(self, scan, random):\n"
        "        raise KeyError('[bold]')\n"
    )
    for line in ("check-plugin mine.py", "check-plugin mine --file mine.py"):
        status, out, _ = command(line)
        assert status == 1
        assert all(part in out for part in ("no docstring", "'[bold]'", 'mine.py", line 5'))
    assert "Did you mean 'spin_gain'" in command("check-plugin spin_gian")[2]


@settings(max_examples=6)
@given(strategies.configs(), strategies.plugins(SpinGain, detectors=DETECTORS), st.integers(0, 9))
def test_drawn_configs_run(config, effect, index):
    clean = observe(config, index)
    setup = clean.setup
    turns = (np.arange(setup.samples_per_scan) + 0.5) / setup.sample_rate_hz / setup.mission.spin_s
    angle = 2 * np.pi * effect.harmonic * clean.plan.spin_direction * turns
    gain = effect.amplitude * np.cos(angle + np.radians(effect.phase_deg)).reshape(setup.shape[1:])
    found = added_w(config | {"effects": [effect]}, index)
    np.testing.assert_allclose(
        found / clean.power_w, np.broadcast_to(gain, found.shape), atol=1e-11
    )


@settings(max_examples=4)
@given(strategies.scans(Stage.MIRROR))
def test_drawn_scans_are_at_their_stage(scan):
    assert scan.delay_error_m.shape == scan.setup.shape[1:]


def test_drawn_parameters_vary_within_their_bounds():
    seen = []

    @settings(max_examples=60)
    @given(strategies.plugins(Efficiency))
    def collect(effect):
        seen.append(effect)

    collect()
    scales = [effect.scale for effect in seen]
    assert -10 <= min(scales) < 0 < 1 < max(scales) <= 10
    assert len({tuple(effect.detectors) for effect in seen}) > 4


def test_a_parameter_that_cannot_be_drawn_is_asked_for():
    class Reads(Effect):
        path: InputFile = Field(description="A file.")

    with pytest.raises(TypeError, match=r"plugins\(..., path=...\)"):
        strategies.plugins(Reads)
    assert not strategies.plugins(Reads, path=__file__).is_empty


def test_the_tiny_config_merges_tables():
    mission = pixiefw.load_config(tiny_config(mission={"days": 0.1})).mission
    assert (mission.spins_per_scan, mission.scan_count) == (16, 11)
    assert tiny_config(source={"type": "other"})["source"] == {"type": "other"}
