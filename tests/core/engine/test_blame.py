"""A fault in a plugin names the plugin, its package and the scan."""

import numpy as np
import pytest
from broken_plugins import Counter, Step

import pixiefw
from pixiefw.api import Binned, Component, Emission, Injector, Light, Spectrum, Stage, Throughput
from pixiefw.testing import tiny_config

OTHERS = [{"type": name} for name in ("beam_offset", "stray_light", "mirror_offset", "spin_gain")]


def run(**changes):
    return pixiefw.run(tiny_config(**{"source": {"components": []}} | changes), workers=1)


def fail(*_):
    raise KeyError("oops")


def nan(values):
    return np.nan * values


def add(array, value):
    array += value


@pytest.mark.parametrize(
    ("at", "spoil"),
    [
        (Stage.BEAM, lambda scan: setattr(scan, "calibrator_k", np.nan)),
        (Stage.OPTICS, lambda scan: scan.light.append(Light(Spectrum(nan), "A"))),
        (Stage.OPTICS, lambda scan: scan.light.append(Light(Spectrum(fail), "A"))),
        (Stage.OPTICS, lambda scan: scan.light.append(Light(Spectrum(abs), "A", np.ones(5)))),
        (Stage.OPTICS, lambda scan: scan.throughput.append(Throughput(np.nan))),
        (Stage.MIRROR, lambda scan: add(scan.delay_error_m[3], np.nan)),
        (Stage.NOISE, lambda scan: add(scan.power_w[1, 2], np.inf)),
        (Stage.NOISE, fail),
        (Stage.READOUT, lambda scan: add(scan.housekeeping["baffle_k"], np.nan)),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_an_effect_is_named_among_others(at, spoil):
    class Spoiler(Injector):
        name = "spoiler"
        stage = at

        def apply(self, scan, random):
            if scan.plan.index == 1:
                spoil(scan)

    with pytest.raises(
        pixiefw.PluginError, match=r"^effect 'spoiler' from test_blame failed in scan 1"
    ):
        run(effects=[*OTHERS, Spoiler()])


@pytest.mark.parametrize(
    "emit",
    [
        fail,
        lambda: float("x"),
        lambda: Spectrum(abs),
        lambda: Emission(Spectrum(fail)),
        lambda: Emission(Spectrum(abs), np.full(3, np.nan + 0j)),
    ],
)
def test_a_component_is_named_and_not_its_source(emit):
    class Spoiler(Component):
        name = "spoiler"

        def emissions(self, lmax, random):
            yield emit()

    with pytest.raises(pixiefw.PixiefwError, match="component 'spoiler' from test_blame"):
        run(source={"components": [{"type": "dipole"}, Spoiler()]})


NAN_SUMS = {"all": Binned(1, np.zeros(0, np.int64), {}, {"scans": np.full(1, np.nan)})}


@pytest.mark.parametrize(
    ("base", "method", "spoil"),
    [
        (Step, "correct_samples", fail),
        (Step, "correct_samples", lambda _, seen, fit: add(seen.power_w[0, 0], np.nan)),
        (Step, "correct_ring", lambda _, ring, fit: add(ring.gain, np.nan)),
        (Step, "correct_ring", lambda _, ring, fit: ring.subtract(0, ring.intensity_sign, np.nan)),
        (Step, "measure", lambda *_: {"level": np.full(1, np.nan)}),
        (Counter, "bin", fail),
        (Counter, "bin", lambda *_: NAN_SUMS),
    ],
)
def test_a_step_of_the_pipeline_is_named(base, method, spoil):
    spoiler = type(base)("Spoiler", (base,), {method: spoil, "__module__": __name__})
    with pytest.raises(pixiefw.PluginError, match="'broken' from test_blame failed in scan 0"):
        run(transforms=[spoiler()])


@pytest.mark.parametrize(
    ("code", "says"),
    [
        (
            "from pixiefw.api import INTERFACE_VERSION, require_interface\n"
            "require_interface(INTERFACE_VERSION + 1)\n"
            "from pixiefw.api import Novelty",
            r"built for plugin interface 3, and this pixiefw has interface 2; upgrade pixiefw",
        ),
        ("from pixiefw.api import Novelty", "may be built for a plugin interface newer than 2"),
        (
            "from pixiefw.plugins.effects.readout import SpinGain\n"
            "class Mine(SpinGain):\n    name, strength = 'mine', ('amplitud',)",
            "Mine.strength: there is no parameter 'amplitud'. Did you mean 'amplitude'",
        ),
        (
            "from pixiefw.plugins.effects.readout import SpinGain\n"
            "class Mine(SpinGain):\n    name, linear_in = 'mine', ('amplitude')",
            "must be a tuple",
        ),
    ],
)
def test_a_plugin_that_cannot_load_says_why(tmp_path, code, says):
    (tmp_path / "mine.py").write_text(code)
    with pytest.raises(
        pixiefw.ConfigError, match=f"'mine' from .*mine.py cannot be loaded.*{says}"
    ):
        run(plugins=[tmp_path / "mine.py"], effects=[{"type": "mine"}])
