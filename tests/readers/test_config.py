import gzip
import pickle

import pytest
from helpers import WHITE, tiny

import pixiefw
from pixiefw.readers.config import parse_override, presets

TOML = """seed = 3
[mission]
scans = 8
[[effects]]
type = "one_over_f"
knee_hz = 1e-4
"""
YAML = "seed: 3\nmission: {scans: 8}\neffects:\n  - type: one_over_f\n    knee_hz: 1e-4\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize(("name", "text"), [("a.toml", TOML), ("a.YML", YAML)])
def test_toml_and_yaml_in_any_encoding(tmp_path, name, text, encoding):
    (tmp_path / name).write_bytes(text.replace("\n", "\r\n").encode(encoding))
    config = pixiefw.load_config(tmp_path / name)
    assert (config.seed, config.mission.scans, config.effects[0].knee_hz) == (3, 8, 1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mision": {}}, "mision: unknown key. Did you mean 'mission'"),
        ({"instrument": {"passband": {"low": 1}}}, "instrument.passband.low: unknown key"),
        ({"effects": [{"type": "white_nois"}]}, "effects[0]: there is no effect 'white_nois'. Did"),
        ({"effects": [WHITE | {"nep": 1}]}, "effects[0].nep: unknown key"),
        ({"effects": [{"type": "dust"}]}, "'dust' is of kind component"),
        ({"effects": [{"knee_hz": 1}]}, "effects[0]: must be a table with a line type ="),
        ({"effects": WHITE}, "effects: must be a list"),
        ({"effects": [{"type": "one_over_f", "knee_hz": -1}]}, "effects[0].knee_hz: Input should"),
        ({"effects": [{"type": "one_over_f", "knee_hz": True}]}, "must be a number"),
        ({"effects": [{"type": "one_over_f", "knee_hz": float("nan")}]}, "finite"),
        ({"effects": [WHITE | {"label": "a"}] * 2}, "the label 'a' is used twice"),
        (
            {"effects": [WHITE | {"label": "../a"}]},
            "label: must start with a letter, and hold only",
        ),
        ({"thermal": {"surfaces": ["Big one"]}}, "hold only the letters a to z in lower case"),
        ({"mission": {"spins_per_scan": 10**6}}, "lower spins_per_scan"),
        ({"a\nb": 1}, "unknown key"),
        ({"effects": [{"type": "periodic", "period_s": 1, "spin_harmonic": 1}]}, "not both"),
        ({"source": {"components": [{"type": "cmb", "rr": 1}]}}, "source.components[0].rr"),
        ({"source": {"components": [{"type": "map", "sed": "cmb", "path": "no"}]}}, "no file"),
        ({"mission": {"days": 3, "scans": 4}}, "give days or scans, not both"),
        ({"mission": {"mode": "stowed"}}, "'distortion', 'polarization' or 'both'"),
        ({"map": {"nside": 48}}, "map.nside: must be a power of two"),
        ({"instrument": {"detectors": ["Lx", "Lx"]}}, "list each detector once"),
        ({"instrument": {"efficiency": {"Lx": 1.2}}}, "instrument.efficiency.Lx"),
        ({"mission": {"spins_per_scan": 10**6, "orbit_days": 1e4}}, "over the limit"),
    ],
)
def test_a_bad_config_gets_one_line_that_names_the_key(changes, message):
    with pytest.raises(pixiefw.ConfigError) as caught:
        pixiefw.load_config(tiny(**changes))
    assert message in str(caught.value)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.toml", "seed = \n", "not valid TOML.*line 1"),
        ("a.toml", "", "seed: this key is required"),
        ("a.yaml", "seed: 1\nseed: 2\n", "line 2.*duplicate"),
        ("a.yaml", "- 1\n", "must hold keys and values"),
        ("a.ini", "", "must end in .toml"),
    ],
)
def test_a_bad_file_is_named(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(pixiefw.ConfigError, match=f"{name}: .*{message}"):
        pixiefw.load_config(tmp_path / name)


def test_overrides_reach_tables_and_lists_and_leave_the_original():
    original = tiny(effects=[WHITE, {"type": "one_over_f"}])
    texts = ["mission.days=30", "effects.one_over_f.slope=2", "effects.0.nep_w_rthz=1e-16"]
    texts += ["mission.mode=both", 'instrument.detectors=["Lx"]']
    for base in (original, pixiefw.load_config(original)):
        config = pixiefw.load_config(base, dict(map(parse_override, texts)))
        assert (config.mission.days, config.mission.scans, config.mission.mode) == (
            30,
            None,
            "both",
        )
        assert (config.effects[0].nep_w_rthz, config.effects[1].slope) == (1e-16, 2)
        assert config.instrument.detectors == ("Lx",)
    assert original == tiny(effects=[{"type": "white_noise"}, {"type": "one_over_f"}])
    with pytest.raises(pixiefw.ConfigError, match="Did you mean 'one_over_f'"):
        pixiefw.load_config(original, {"effects.one_over.slope": 2})


@pytest.mark.parametrize("name", presets())
def test_presets_survive_a_round_trip(name):
    config = pixiefw.load_config(name)
    assert pixiefw.load_config(config.model_dump()) == config == pickle.loads(pickle.dumps(config))


def test_files_past_the_limits_are_refused(tmp_path):
    (tmp_path / "a.toml").write_bytes(gzip.compress(b"#" * (10**7 + 1)))
    with pytest.raises(pixiefw.ConfigError, match="over the limit of 10 MB"):
        pixiefw.load_config(tmp_path / "a.toml")


def test_configs_in_any_letter_case(tmp_path):
    (tmp_path / "a.toml").write_text(
        'Seed = 1\n[Mission]\nMode = "Both"\nScans = 4\n[INSTRUMENT]\ndetectors = ["LX", "ry"]\n'
        'Efficiency = {lx = 0.5}\n[Source]\nComponents = [{Type = "CMB", R = 0.1}]\n'
        '[[Effects]]\nTYPE = "One_Over_F"\nLabel = "Pink"\nKnee_Hz = 2\n'
    )
    changes = {"MISSION.Days": 3, "effects.pink.SLOPE": 2, "Map.Nside": 4}
    assert pixiefw.load_config(tmp_path / "a.toml", changes) == pixiefw.load_config(
        {
            "seed": 1,
            "mission": {"mode": "both", "days": 3},
            "instrument": {"detectors": ["Lx", "Ry"], "efficiency": {"Lx": 0.5}},
            "map": {"nside": 4},
            "source": {"components": [{"type": "cmb", "r": 0.1}]},
            "effects": [{"type": "one_over_f", "label": "Pink", "knee_hz": 2, "slope": 2}],
        }
    )
    with pytest.raises(pixiefw.ConfigError, match="'seed' and 'Seed' are the same key"):
        pixiefw.load_config({"seed": 1, "Seed": 2})


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("days = 1,5", "decimal point"),
        ("mode = “both”", "straight quotes"),
        ("mode = both", "in quotes"),
        (r'path = "C:\Users"', "forward slashes"),
    ],
)
def test_a_slip_in_a_config_is_explained(tmp_path, line, hint):
    (tmp_path / "a.toml").write_text(f"seed = 1\n{line}\n", encoding="utf-8")
    with pytest.raises(pixiefw.ConfigError, match=f"line 2.*{hint}"):
        pixiefw.load_config(tmp_path / "a.toml")


def test_all_jackknives_share_the_keys_that_they_have(tmp_path):
    body = "    def bin(self, ring): ...\n    def finish(self, sums, setup): ...\n"
    (tmp_path / "own.py").write_text(
        "from pixiefw.api import Jackknife\n"
        + "".join(
            f"class {name}(Jackknife):\n    name = '{name}'\n    {field}: int = 0\n{body}"
            for name, field in (("a", "cut"), ("b", "other"), ("c", "cut"))
        )
    )

    def own(jackknives):
        config = pixiefw.load_config(tiny(plugins=[tmp_path / "own.py"], jackknives=jackknives))
        return {j.key: getattr(j, "cut", None) for j in config.jackknives if len(j.name) == 1}

    assert own("all") == {"a": 0, "b": None, "c": 0}
    assert own([{"type": "All", "cut": 5}, {"type": "c", "cut": 1}]) == {"a": 5, "b": None, "c": 1}
    with pytest.raises(pixiefw.ConfigError, match="Did you mean 'cut'"):
        own([{"type": "all", "cutt": 5}])
