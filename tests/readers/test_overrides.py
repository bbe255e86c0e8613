"""Dotted keys that reach plugin objects, and lists that a config leaves out."""

import numpy as np
import pytest
from helpers import NO_SKY, tiny
from pydantic import Field

import pixiefw
from pixiefw.api import Component, Correction, Injector, Jackknife, Stage
from pixiefw.plugins.effects.noise import WhiteNoise
from pixiefw.plugins.sources.sky import SkySource


class Hum(Injector):
    name = "hum"
    stage = Stage.READOUT
    strength = linear_in = ("size_w",)
    size_w: float = Field(1e-18, ge=0)

    def apply(self, scan, random):
        scan.power_w[0] += self.size_w * np.cos(20 * scan.setup.stroke_position)


class Glow(Component):
    name = "glow"
    size: float = 1.0

    def emissions(self, lmax, random):
        return []


class OwnSky(SkySource):
    name = "own_sky"


class Mend(Correction):
    name = "mend"
    undoes = Stage.READOUT
    size: float = 1.0

    def apply(self, observation, fit): ...


class Halves(Jackknife):
    name = "halves"
    size: float = 1.0

    def bin(self, ring): ...
    def finish(self, sums, setup): ...


class OwnNoise(WhiteNoise):
    """It keeps the built-in's name."""


def own():
    return tiny() | {
        "source": OwnSky(components=(Glow(), Glow(label="second"))),
        "effects": [Hum(), OwnNoise(), {"type": "white_noise", "label": "plain"}],
        "transforms": [Mend()],
        "jackknives": [Halves()],
    }


@pytest.mark.parametrize("loaded", [False, True])
def test_overrides_reach_objects_of_every_kind_and_keep_their_classes(loaded):
    base = pixiefw.load_config(own()) if loaded else own()
    changes = {
        "source.lmax": 7,
        "source.components.second.SIZE": 2,
        "effects.hum.size_w": 3,
        "effects.hum.label": "drone",
        "effects.white_noise.nep_w_rthz": 4e-16,
        "transforms.mend.size": 5,
        "jackknives.0.size": 6,
    }
    config = pixiefw.load_config(base, changes)
    assert config.source == OwnSky(lmax=7, components=(Glow(), Glow(label="second", size=2)))
    assert config.effects == (
        Hum(size_w=3, label="drone"),
        OwnNoise(nep_w_rthz=4e-16),
        WhiteNoise(label="plain"),
    )
    assert (config.transforms[0], config.jackknives) == (Mend(size=5), (Halves(size=6),))
    assert pixiefw.load_config(base) == pixiefw.load_config(own())


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("effects.hum.size_w", -1, "config: effects[0].size_w: Input should be greater"),
        ("source.components.glow.siz", 1, "source.components[0].siz: unknown key. Did you mean"),
        ("effects.hum.size_w.x", 1, "effects.hum.size_w is not a table"),
        ("effects.hum.type", "white_noise", "effects[0].size_w: unknown key"),
    ],
)
def test_a_bad_value_for_an_object_is_named_by_its_place(key, value, message):
    with pytest.raises(pixiefw.ConfigError) as caught:
        pixiefw.load_config(own(), {key: value})
    assert message in str(caught.value)


def test_sweep_and_tolerance_reach_an_object():
    plain = {"foregrounds": {}, "polarized_foregrounds": {}, "repeats": 2}
    config = tiny(source=NO_SKY, budget=plain, effects=[Hum()])
    key = "effects.hum.size_w"
    swept = pixiefw.sweep(config, {key: [1e-18, 3e-18]}, workers=1)
    line = swept.sel(term="hum", state="corrected", parameter="y")
    share = abs(line.bias / line.sigma).values
    assert share[1] == pytest.approx(3 * share[0], rel=1e-3)
    found = pixiefw.tolerance(config, key, on="y", share=10 * share[0], workers=1)
    assert found.value == pytest.approx(1e-17, rel=0.06, abs=0)


def test_one_key_of_the_built_in_sky_can_change():
    default = pixiefw.load_config({"seed": 1}).source.components
    changed = pixiefw.load_config({"seed": 1}, {"Source.Components.cmb.r": 0.01}).source.components
    assert changed == tuple(
        part.model_copy(update={"r": 0.01}) if part.name == "cmb" else part for part in default
    )
    assert changed != default == pixiefw.load_config({"seed": 1}).source.components
    with pytest.raises(pixiefw.ConfigError, match=r"no 'dusty'. Did you mean 'dust'"):
        pixiefw.load_config({"seed": 1}, {"source.components.dusty.beta": 1.6})


def test_a_default_list_of_a_plugin_in_a_file_that_an_override_adds(tmp_path):
    (tmp_path / "own.py").write_text(
        "from pixiefw.api import Component\n"
        "class Lines(Component):\n"
        "    name = 'lines'\n"
        "    ghz: tuple[float, ...] = (100, 200)\n"
        "    def emissions(self, lmax, random): ...\n"
    )
    changes = {"source.components.lines.ghz.1": 250, "Plugins": [tmp_path / "own.py"]}
    config = pixiefw.load_config(tiny(source={"components": [{"type": "lines"}]}), changes)
    assert config.source.components[0].ghz == (100, 250)
