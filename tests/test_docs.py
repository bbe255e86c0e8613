"""The manual: it is current, it builds, and its examples work.

test_end_to_end.py follows the tutorials.
"""

import inspect
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from types import ModuleType

import pytest
import typer
from jsonschema import Draft202012Validator
from manual import ROOT, blocks

import pixiefw
from pixiefw import cli
from pixiefw.authoring.schema import config_schema
from pixiefw.core.extend.plugin import Plugin
from pixiefw.readers import config as reader
from pixiefw.testing import check_plugin, suite, tiny_config
from pixiefw.testing.fixtures import merged

sys.path.append(str(ROOT / "scripts"))
import make_reference
import signatures

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
STALE = "is stale; run `make docs`"


def pages_with(language):
    found = [p for p in PAGES if language in dict(blocks(p)) and not p.stem.endswith("tutorial")]
    return pytest.mark.parametrize("page", found, ids=[page.name for page in found])


def test_the_generated_pages_are_current():
    for path, text in make_reference.pages().items():
        assert path.read_text("utf-8") == text, f"{path.name} {STALE}"


def test_every_effect_and_correction_has_an_equation_and_a_small_current_picture():
    pictures = make_reference.pictures()
    assert set(pictures) == set((ROOT / "docs/catalogue/pictures").iterdir()), STALE
    for path, plugin in pictures.items():
        assert re.search(r"\n\n {4}\S", inspect.getdoc(plugin)), f"{plugin.name} has no equation"
        assert signatures.is_current(plugin, path), f"{path.name} {STALE}"
        assert path.stat().st_size < 20_000


def test_the_manual_lists_every_check():
    text = (ROOT / "docs/testing.md").read_text("utf-8")
    listed = re.findall(r"`(\w+)`", " ".join(re.findall(r"(?m)^\| (`.*?) \|", text)))
    checks = (
        *suite.ALWAYS,
        *suite.FOR_LIGHT,
        *suite.DECLARED,
        *suite.FOR_JACKKNIVES,
        *suite.FOR_ESTIMATORS,
    )
    assert listed == [check.__name__ for check in checks]


def test_the_site_builds_without_a_warning(tmp_path):
    build = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(build, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "pictures/spin_gain.png" in (tmp_path / "catalogue/effects.html").read_text("utf-8")


@pytest.fixture(scope="module")
def validator():
    return Draft202012Validator(config_schema())


@pages_with("toml")
def test_configs_are_valid(page, validator):
    for block in (block for block in blocks(page) if block.language == "toml"):
        config = {"seed": 1} | tomllib.loads(block.code)
        validator.validate(config)
        if not re.search(
            r"(?m)^(paths?|mask|plugins) =", block.code
        ):  # these need the user's files
            pixiefw.load_config(config)


def command_lines(page):
    code = "".join(block.code for block in blocks(page) if block.language == "sh")
    lines = (shlex.split(line, comments=True) for line in code.replace("\\\n", " ").splitlines())
    return [words[1:] for words in lines if words and words[0].endswith("pixiefw")]


@pages_with("sh")
def test_command_lines_parse(page):
    commands = typer.main.get_command(cli.app).commands
    for name, *words in command_lines(page):
        commands[name].make_context(name, words[: words.index(">")] if ">" in words else words)


@pytest.fixture(scope="module")
def finished_run(tmp_path_factory):
    config = tiny_config(
        mission={"mode": "both", "scans": 8},
        effects=[{"type": "white_noise"}],
        output={"effect_cubes": True},
    )
    pixiefw.run(config, out := tmp_path_factory.mktemp("manual") / "out", workers=1)
    return out


@pytest.fixture
def small_world(finished_run, tmp_path, monkeypatch):
    """An empty folder with a run in out/, where every config file and preset is tiny."""
    shutil.copytree(finished_run, tmp_path / "out")
    monkeypatch.chdir(tmp_path)
    read = reader._read

    def shrunk(config):
        data, *rest = read(config)
        if isinstance(config, str):
            data = merged(data, tiny_config(mission={"scans": 8, "thin": 1}))
        return data, *rest

    monkeypatch.setattr(reader, "_read", shrunk)


def test_the_first_commands_run(small_world, command):
    for words in command_lines(ROOT / "docs/index.md"):
        status, _, errors = command(" ".join(words))
        assert status == 0, errors


@pages_with("python")
def test_python_runs_and_its_plugins_conform(page, small_world):
    module = ModuleType(f"manual_{page.stem}")
    for block in (block for block in blocks(page) if block.language == "python"):
        exec(compile(block.code, page.name, "exec"), vars(module))
    for name, value in vars(module).items():
        if getattr(value, "__module__", None) != module.__name__:
            continue
        if name.startswith("test_"):
            value()
        elif inspect.isclass(value) and issubclass(value, Plugin):
            assert [found for found in check_plugin(value) if found.status != "passed"] == []
