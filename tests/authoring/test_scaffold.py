"""What `new-plugin` writes. test_end_to_end.py installs it and runs its tests."""

import tomllib
from pathlib import Path

import pytest

import pixiefw
from pixiefw.authoring.scaffold import new_plugin

TEMPLATE = Path(__file__).parents[2] / "plugin_template"


def texts(folder):
    files = (p for p in folder.rglob("*") if p.suffix in (".py", ".toml", ".md"))
    return {path.relative_to(folder): path.read_text("utf-8") for path in files}


def test_under_its_own_name_the_copy_is_the_template(tmp_path):
    own = {path: text for path, text in texts(TEMPLATE).items() if str(path)[0] != "."}
    assert texts(new_plugin("crosstalk", tmp_path)) == own


@pytest.mark.parametrize(
    ("kind", "names", "modules"),
    [
        (
            None,
            "hum_2 hum_2_fit hum_2_split hum_2_lamp hum_2_decay",
            "effect correction jackknife source estimator",
        ),
        ("effect", "hum_2", "effect"),
        ("transform", "hum_2 hum_2_effect", "effect correction"),
        ("jackknife", "hum_2", "jackknife"),
        ("source", "hum_2", "source"),
        ("estimator", "hum_2", "estimator"),
    ],
)
def test_a_kind_keeps_its_own_parts_and_nothing_of_the_old_name(tmp_path, kind, names, modules):
    found = texts(new_plugin("hum_2", tmp_path, kind=kind))
    project = tomllib.loads(found[Path("pyproject.toml")])["project"]
    assert (project["name"], set(project["entry-points"]["pixiefw"])) == (
        "pixiefw-hum-2",
        set(names.split()),
    )
    assert {p.stem for p in found if p.parent.name == "pixiefw_hum_2"} == {
        "__init__",
        *modules.split(),
    }
    assert not [path for path, text in found.items() if "crosstalk" in f"{path}{text}".lower()]
    readme = found[Path("README.md")]
    for name in ("example.toml", "source.toml"):
        assert (name in readme) == (Path(name) in found)
    assert ("pixiefw estimate" in readme) == ("estimator" in modules)


def test_a_class_never_hides_a_name_that_its_file_imports(tmp_path):
    found = texts(new_plugin("stage", tmp_path, kind="effect"))
    assert "class StagePlugin(Injector)" in found[Path("src/pixiefw_stage/effect.py")]


@pytest.mark.parametrize("name", ["", "2x", "Hum", "a-b", "a__b", "../up", "hüm", "hum\n"])
def test_a_bad_name_is_refused_before_anything_is_written(tmp_path, name):
    with pytest.raises(pixiefw.ConfigError, match="as in bus_ripple"):
        new_plugin(name, tmp_path / "new")
    assert not any(tmp_path.iterdir())


def test_nothing_is_replaced_and_no_name_is_taken_twice(command, tmp_path):
    assert command("new-plugin bus_hum --kind effect")[0] == 0
    (mine := tmp_path / "pixiefw-bus-hum" / "README.md").write_text("mine")
    status, _, err = command("new-plugin bus_hum")
    assert (status, "exists" in err, mine.read_text()) == (2, True, "mine")
    assert "pixiefw has a plugin 'phase_fit'" in command("new-plugin phase")[2]
    assert "cannot write" in command(f"new-plugin hum -o {mine}/below")[2]


def test_a_simple_effect_takes_at_most_25_lines():
    assert len(texts(TEMPLATE)[Path("src/pixiefw_crosstalk/effect.py")].splitlines()) <= 25
