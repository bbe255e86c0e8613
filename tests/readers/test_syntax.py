"""Limits on a config file, and the errors of its parsers."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pixiefw

BOMB = "a0: &a0 [1,1,1,1,1,1,1,1,1,1]\n" + "".join(
    f"a{n + 1}: &a{n + 1} [{','.join([f'*a{n}'] * 10)}]\n" for n in range(12)
)
MERGES = "a0: &a0 {x: 1}\n" + "".join(
    f"a{n + 1}: &a{n + 1} {{<<: [*a{n}, *a{n}]}}\n" for n in range(60)
)
CHAIN = "a0: &a0 []\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(300))
NESTED = "nested over the limit of 32"
FAULTS = {
    "deep.yaml": ("a: " + "[" * 5000, NESTED),
    "deep.json": ('{"a":' * 5000, NESTED),
    "deep.toml": ("a = " + "[" * 5000, NESTED),
    "shallower.toml": ("a = " + "[" * 40 + "]" * 40, NESTED),
    "dots.toml": ("a." * 100_000 + "a = 1", NESTED),
    "title.toml": ("[" + '"a" . ' * 100_000 + "a]", NESTED),
    "chain.yaml": (CHAIN, NESTED),
    "self.yaml": ("mission: &m\n  days: *m\n", "line 2: the alias *m is inside what it refers to"),
    "bomb.yaml": (BOMB, "line 5: aliases add over the limit of 100,000 values"),
    "merges.yaml": (MERGES, "aliases add over the limit"),
    "date.yaml": ("seed: 1\nx: 2020-13-45\n", "line 2: this is read as a timestamp, but month"),
    "date.toml": ("seed = 1\nx = 2020-13-45\n", "line 2"),
    "fence.toml": ("```toml\nseed = 1\n```\n", "remove the lines with ```"),
    "comment.json": ('{\n// a note\n"seed": 1}', "write comments with #"),
    "tag.yaml": ("seed: !!int abc\n", "line 1"),
    "truth.yaml": ("seed: !!bool maybe\n", "line 1"),
    "object.yaml": ("seed: !!python/tuple [1]\n", "line 1"),
    "key.yaml": ("{[{a: 1}]: 2}\n", "line 1"),
    "version.yaml": ("%YAML 1.9\n---\nseed: 1\n", "not valid YAML"),
    "escape.yaml": ('a: "\\UFFFFFFFF"\n', "not valid YAML"),
    "twice.yaml": ("a: |\n  x\n  y\na: 2\n", "line 4: found duplicate key"),
    "bell.yaml": ("seed: 1\nx: \a\n", "line 2: '\\x07' is a control character"),
    "digits.toml": ("seed = " + "1" * 5000, "not valid TOML"),
    "digits.yaml": ("seed: " + "1" * 5000, "line 1"),
    "space.toml": ("seed = 1\nrepeat =\xa02\n", "line 2 holds an invisible character (no-break"),
    "space.yaml": ("seed:\xa01\n", "line 1 holds an invisible character (no-break space)"),
    "indent.yaml": ("# a\xa0note\nseed: 1\nmap:\n\xa0\xa0nside: 4\n", "line 4 holds an invisible"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_one_line_with_status_2(command, tmp_path, name):
    text, message = FAULTS[name]
    (tmp_path / name).write_text(text, encoding="utf-8")
    status, _, error = command(f"check {name}")
    assert (status, error.count("\n")) == (2, 1)
    assert error.startswith(f"error: {name}: ")
    assert message in error
    assert len(error) < 400


def test_aliases_within_the_limit_are_separate_copies(tmp_path):
    (tmp_path / "a.yaml").write_text(
        "seed: 1  # a\xa0note\neffects:\n"
        "- &f {type: one_over_f, slope: 2}\n- *f\n- {<<: *f, slope: 1}\n",
        encoding="utf-8",
    )
    config = pixiefw.load_config(tmp_path / "a.yaml", {"effects.1.slope": 1.5})
    assert [effect.slope for effect in config.effects] == [2, 1.5, 1]


def test_the_limit_on_nesting_holds_for_dictionaries_and_overrides(command):
    config = {"seed": 1}
    config["mission"] = config
    with pytest.raises(pixiefw.ConfigError, match=NESTED):
        pixiefw.load_config(config)
    for change in ("seed=" + "[" * 5000, "a." * 5000 + "a=1"):
        status, _, error = command(f"check demo --set {change}")
        assert (status, NESTED in error) == (2, True)


PIECES = [*"[]{}:,-?&*!|>'\"#%=.\n\t \xa0", "a", "1", "<<", "seed", "0x", "2020-13-45", "!!set "]


@settings(max_examples=150)
@given(st.lists(st.sampled_from(PIECES), max_size=12), st.sampled_from(["yaml", "toml"]))
def test_no_text_crashes_a_parser(tmp_path_factory, pieces, kind):
    path = tmp_path_factory.getbasetemp() / f"any.{kind}"
    path.write_text("".join(pieces) + "\nunknown", encoding="utf-8")
    with pytest.raises(pixiefw.ConfigError) as caught:
        pixiefw.load_config(path)
    assert "\n" not in str(caught.value)
