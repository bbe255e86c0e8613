import json

import pytest
from helpers import NO_SKY, added_w, tiny

import pixiefw

EFFECT = '''
from pixiefw.api import Injector, Stage, hookimpl

class Step(Injector):
    """Adds a constant."""
    name = "{name}"
    stage = Stage.NOISE
    size_w: float = 1e-12

    def apply(self, scan, random):
        scan.power_w += self.size_w
'''
HOOK = "\n@hookimpl\ndef pixiefw_injectors():\n    return [Step]\n"


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Put a distribution with one entry point on the path."""
    monkeypatch.syspath_prepend(tmp_path)

    def add(package, entry, code, attribute=":Step"):
        module = f"{package}_{tmp_path.name}"
        (tmp_path / f"{module}.py").write_text(code)
        info = tmp_path / f"{package}-2.0.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Name: {package}\nVersion: 2.0\n")
        (info / "entry_points.txt").write_text(f"[pixiefw]\n{entry} = {module}{attribute}\n")
        monkeypatch.syspath_prepend(tmp_path)

    return add


@pytest.mark.parametrize(("extra", "attribute"), [("", ":Step"), ("", ""), (HOOK, "")])
def test_an_installed_plugin_runs_and_is_recorded(install, extra, attribute):
    install("acme", "step", EFFECT.format(name="step") + extra, attribute)
    config = tiny(source=NO_SKY, effects=[{"type": "step", "size_w": 2e-12}])
    assert added_w(config).mean() == pytest.approx(2e-12, abs=1e-24)
    recorded = json.loads(pixiefw.run(config).attrs["plugins"])
    assert recorded["effect/step"] == {"package": "acme", "version": "2.0"}
    assert "Adds a constant." in pixiefw.describe("step")


def test_a_local_file_is_found_beside_its_config_and_checksummed(tmp_path):
    (tmp_path / "mine.py").write_text(EFFECT.format(name="step"))
    config = tiny(plugins=["mine.py"], effects=[{"type": "step"}])
    (tmp_path / "run.json").write_text(json.dumps(config))
    inputs = json.loads(pixiefw.run(tmp_path / "run.json").attrs["inputs"])
    assert inputs[str(tmp_path / "mine.py")].startswith("sha256:")


def test_two_third_parties_with_one_name_are_both_named(install):
    for package in ("acme", "zenith"):
        install(package, "step", EFFECT.format(name="white_noise"))
    with pytest.raises(pixiefw.ConfigError, match=r"both (acme and zenith|zenith and acme)"):
        pixiefw.load_config(tiny(effects=[{"type": "white_noise"}]))


def test_a_third_party_wins_over_a_built_in_with_a_notice_and_a_record(install, caplog):
    install("acme", "periodic", EFFECT.format(name="periodic"))
    config = tiny(source=NO_SKY, effects=[{"type": "periodic", "size_w": 2e-12}])
    assert added_w(config).mean() == pytest.approx(2e-12, abs=1e-24)
    recorded = json.loads(pixiefw.run(config).attrs["plugins"])
    assert recorded["effect/periodic"] == {"package": "acme", "version": "2.0"}
    assert caplog.messages == ["Using the effect 'periodic' from acme, not the built-in one"]
    assert [e.package for e in pixiefw.list_plugins() if e.name == "periodic"] == ["acme"]


def test_a_built_in_never_runs_in_place_of_a_broken_third_party(install):
    install("acme", "periodic", "raise OSError('no licence')")
    with pytest.raises(pixiefw.ConfigError, match=r"from acme cannot be loaded.*no licence"):
        pixiefw.load_config(tiny(effects=[{"type": "periodic"}]))


def test_a_name_of_another_kind_replaces_nothing(install, caplog):
    install("acme", "dust", EFFECT.format(name="dust"))
    config = pixiefw.load_config(tiny(effects=[{"type": "dust"}]))
    assert {plugin.kind for plugin in config.all_plugins() if plugin.name == "dust"} == {
        "component",
        "effect",
    }
    assert not caplog.messages


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("import no_such_module", "No module named"),
        ("raise SystemExit(3)", "SystemExit"),
        (EFFECT.replace("stage =", "#"), "stage = Stage"),
        (EFFECT.replace("def apply", "def aply"), "must define apply"),
        (EFFECT + HOOK.replace("injectors", "injector"), "pixiefw_injector"),
        (EFFECT + HOOK.replace("injectors", "sources"), "not a subclass of Source"),
    ],
)
def test_a_broken_plugin_blocks_only_runs_that_use_it(install, code, cause):
    install("acme", "step", code.format(name="step"), "")
    assert pixiefw.load_config(tiny(effects=[{"type": "white_noise"}])).effects
    assert [entry.name for entry in pixiefw.list_plugins() if entry.error] == ["step"]
    with pytest.raises(pixiefw.ConfigError, match=f"'step' from acme cannot be loaded.*{cause}"):
        pixiefw.load_config(tiny(effects=[{"type": "step"}]))


def test_every_built_in_plugin_loads_and_documents_its_keys():
    entries = pixiefw.list_plugins()
    assert len(entries) > 15
    for entry in entries:
        assert entry.plugin.__doc__
        assert all(field.description for field in entry.plugin.model_fields.values())
