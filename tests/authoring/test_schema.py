import json
import tomllib

import pytest
from jsonschema import Draft202012Validator

import pixiefw
from pixiefw.authoring.schema import config_schema
from pixiefw.readers.config import presets


@pytest.fixture(scope="module")
def validator():
    schema = config_schema()
    Draft202012Validator.check_schema(schema)
    return Draft202012Validator(schema)


def test_presets_are_valid(validator):
    for path in presets().values():
        validator.validate(tomllib.loads(path.read_text("utf-8")))


def test_a_stored_config_with_every_effect_and_transform_is_valid(validator):
    names = {kind: [] for kind in ("effect", "transform", "jackknife")}
    for entry in pixiefw.list_plugins():
        names.get(entry.kind, []).append({"type": entry.name})
    lists = dict(zip(("effects", "transforms", "jackknives"), names.values(), strict=True))
    validator.validate(json.loads(pixiefw.load_config({"seed": 1, **lists}).model_dump_json()))


@pytest.mark.parametrize(
    ("table", "valid"),
    [
        ({}, True),
        ({"jackknives": "all"}, True),
        ({"jackknives": [{"type": "all"}]}, True),
        ({"instrument": {"efficiency": 0.7, "transmission": {"A": 0.9}}}, True),
        ({"source": {"components": [{"type": "dust", "beta": 1.6}]}}, True),
        ({"effects": [{"type": "time_constant", "tau_s": {"Lx": 0.01}}]}, True),
        ({"sede": 1}, False),
        ({"mission": {"mode": "stowed"}}, False),
        ({"instrument": {"efficiency": 1.7}}, False),
        ({"source": {"lmaks": 8}}, False),
        ({"source": {"components": [{"type": "dust", "beta": 16}]}}, False),
        ({"effects": [{"knee_hz": 1}]}, False),
        ({"effects": [{"type": "dust"}]}, False),
        ({"effects": [{"type": "one_over_f", "knee": 1}]}, False),
        ({"effects": [{"type": "one_over_f", "knee_hz": -1}]}, False),
    ],
)
def test_the_schema_and_the_loader_agree(validator, table, valid):
    config = {"seed": 1, **table}
    assert validator.is_valid(config) == valid
    if valid:
        pixiefw.load_config(config)
    else:
        with pytest.raises(pixiefw.ConfigError):
            pixiefw.load_config(config)


def test_the_command_covers_a_third_party_plugin_even_with_an_odd_parameter(command, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from collections.abc import Callable\n"
        "from pixiefw.plugins.effects import readout\n"
        "class SpinGain(readout.SpinGain):\n"
        "    name = 'mine'\n"
        "    shape: Callable = abs\n"
    )
    status, out, _ = command("schema --file mine.py")
    validator = Draft202012Validator(json.loads(out))
    for name, key, valid in [("mine", "shape", 1), ("spin_gain", "shape", 0), ("mine", "x", 0)]:
        assert validator.is_valid({"seed": 1, "effects": [{"type": name, key: 1}]}) == valid
    assert status == 0
