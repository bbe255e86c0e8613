"""Users' and plugin authors' whole paths, from a wheel, in new environments outside the checkout.

Nothing is downloaded. An environment links to this one's copies of the wheel's declared
dependencies and to nothing else, so an undeclared import still fails.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import venv
from importlib.metadata import distribution
from pathlib import Path

import nbformat
import numpy as np
import pytest
import xarray as xr
from manual import ROOT, blocks
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import pixiefw
from pixiefw.testing import tiny_config

sys.path.append(str(ROOT / "scripts"))
import tutorial

NUMBER = re.compile(r"[-+]?\d+\.?\d*(?:e[-+]?\d+)?")
KINDS = ("effect", "source", "transform", "jackknife", "estimator")


def needed(requirements):
    """Return the installed distributions that requirements lead to."""
    found, todo = {}, [Requirement(line) for line in requirements]
    while todo:
        wanted = todo.pop()
        for extra in {"", *wanted.extras}:
            if (key := (canonicalize_name(wanted.name), extra)) not in found:
                found[key] = distribution(wanted.name)
                more = map(Requirement, found[key].requires or ())
                todo += [r for r in more if not r.marker or r.marker.evaluate({"extra": extra})]
    return {name: dist for (name, _), dist in found.items() if name != "pixiefw"}


class Environment:
    def __init__(self, folder, *requirements):
        self.folder, prefix = folder, folder / "venv"
        venv.create(prefix, symlinks=True)
        self.site = Path(sysconfig.get_path("purelib", "venv", {"base": str(prefix)}))
        for dist in needed(["pip", "hatchling", "editables", *requirements]).values():
            for top in {file.parts[0] for file in dist.files} - {"..", "__pycache__"}:
                if not (self.site / top).exists():
                    (self.site / top).symlink_to(dist.locate_file(top))
        for tool in ("pip", "pytest"):
            (prefix / "bin" / tool).write_text(f'#!/bin/sh\nexec python -m {tool} "$@"\n')
            (prefix / "bin" / tool).chmod(0o755)
        self.variables = {
            k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "PYTEST"))
        }
        self.variables |= {
            "PATH": f"{prefix / 'bin'}{os.pathsep}{os.environ['PATH']}",
            "PIP_NO_INDEX": "1",
            "PIP_NO_BUILD_ISOLATION": "0",  # pip reads this one backwards
        }

    def sh(self, script):
        done = subprocess.run(
            ["bash", "-ec", script],
            cwd=self.folder,
            env=self.variables,
            capture_output=True,
            text=True,
            timeout=900,
        )
        assert done.returncode == 0, f"{script}\n{done.stdout}\n{done.stderr}"
        return done.stdout

    def reuse_compiled_kernels(self):
        """Copy numba's cache, which it uses only for a source file with the same content."""
        for path in (ROOT / "pixiefw").rglob("*.nb[ic]"):
            target = self.site / path.relative_to(ROOT)
            target.parent.mkdir(exist_ok=True)
            shutil.copy(path, target)


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    """The folder of the source archive, and of the wheel that is built from that."""
    folder = tmp_path_factory.mktemp("dist")
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    # Compiles the kernels in the checkout, where the other tests need them too.
    pixiefw.run(tiny_config(effects=[{"type": "white_noise"}]), workers=1)
    return folder


@pytest.fixture(scope="module")
def author(dist, tmp_path_factory):
    home = Environment(
        tmp_path_factory.mktemp("author"), "pixiefw[testing]", "nbclient", "ipykernel"
    )
    home.sh(f"pip install '{next(dist.glob('*.whl'))}[testing]'")
    assert (home.site / "pixiefw" / "py.typed").is_file()
    home.reuse_compiled_kernels()
    return home


def test_every_scaffold_installs_passes_its_tests_and_has_a_valid_config(author):
    calls = [f"pixiefw.new_plugin('my_{kind}', kind='{kind}')" for kind in KINDS]
    calls.append("pixiefw.new_plugin('leak')")
    author.sh(f'python -c "import pixiefw; {"; ".join(calls)}"')
    author.sh("pip install ./pixiefw-leak ./pixiefw-my-*")
    report = author.sh("pytest -q -W error --import-mode=importlib pixiefw-leak pixiefw-my-*")
    assert int(re.search(r"(\d+) passed", report)[1]) > 100
    check = "import sys, pixiefw; print(pixiefw.__file__, *map(pixiefw.load_config, sys.argv[1:]))"
    loaded = author.sh(f"python -c '{check}' pixiefw-my-*/[es]*.toml pixiefw-leak/source.toml")
    assert loaded.startswith(str(author.site))
    assert all(f"My{kind.title()}(" in loaded for kind in KINDS)

    author.sh("pixiefw run pixiefw-leak/example.toml -o leak --workers 2")
    results = xr.open_datatree(author.folder / "leak" / "results.zarr", engine="zarr")
    assert json.loads(results.attrs["plugins"])["effect/leak"]["package"] == "pixiefw-leak"
    fit = results["fits/leak_fit"]
    assert abs(fit.fraction - 1e-3) < 4 * fit.fraction_error < 1e-3
    assert np.nanmax(abs(results["effects/leak/distortion/uncorrected"].Q)) > 0
    assert results["jackknives/leak_split"].p_value > 1e-3


def test_the_first_tutorial_runs_as_a_notebook_and_prints_what_its_page_shows(author):
    shutil.copy(ROOT / "docs" / "tutorial.ipynb", author.folder)
    run = "nbformat.write(nbclient.execute(nbformat.read('tutorial.ipynb', 4)), 'run')"
    author.sh(f'python -c "import nbclient, nbformat; {run}"')
    printed, drawn = tutorial.outputs(nbformat.read(author.folder / "run", 4))
    assert [picture[1:4] for picture in drawn] == [b"PNG"] * 3
    for found, shown in zip(printed, tutorial.shown_on_the_page(), strict=True):
        assert NUMBER.sub("", found).split() == NUMBER.sub("", shown).split()
        found, shown = (list(map(float, NUMBER.findall(text))) for text in (found, shown))
        assert found == pytest.approx(shown, rel=0.1, abs=0), "run `make docs`"


def test_the_plugin_tutorial_word_for_word(author):
    script = []
    for block in blocks(ROOT / "docs" / "plugin_tutorial.md"):
        if block.language == "sh":
            script.append(block.code)
        elif block.language != "text":
            command = f"cat > {block.file}" if block.file else "python -"
            script.append(f"{command} <<'END'\n{block.code}END\n")
    said = author.sh("".join(script))
    assert re.search(r"(?m)^effect +screw_error +pixiefw-screw-error ", said)
    assert -1450 < float(re.search(r"The effect at 300 GHz: (\S+)", said)[1]) < -1350
    assert "--workers 2" in "".join(script)

    out = author.folder / "pixiefw-screw-error" / "out"
    results = xr.open_datatree(out / "results.zarr", engine="zarr")
    assert np.nanmax(abs(results["effects/screw_error/distortion"].I)) > 1
    line = results["budget"].sel(term="screw_error", state="corrected")
    assert (line.status.item(), np.nanmax(abs(line.spectrum)) > 1) == ("ok", True)
    assert "screw_error" in next(out.rglob("*.html")).read_text("utf-8")


def test_an_install_from_a_git_url_runs_the_main_job(dist, tmp_path):
    with tarfile.open(next(dist.glob("*.tar.gz"))) as archive:
        archive.extractall(tmp_path, filter="data")
    repository = next(tmp_path.glob("pixiefw-*"))
    user = Environment(tmp_path, "pixiefw")
    identity = "-c user.name=test -c user.email=test@example.invalid -c commit.gpgsign=false"
    user.sh(f"cd {repository}; git init; git add .; git {identity} commit -m source")
    user.sh(f"pip install git+{repository.as_uri()}; rm -rf {repository}")
    user.reuse_compiled_kernels()
    config = tiny_config(effects=[{"type": "white_noise"}])
    (tmp_path / "run.json").write_text(json.dumps(config))
    user.sh("pixiefw run run.json -o out --workers 2")
    xr.testing.assert_equal(
        pixiefw.open_results(tmp_path / "out")["sky/distortion"].to_dataset(),
        pixiefw.run(config)["sky/distortion"].to_dataset(),
    )
    assert "install pixiefw[testing]" in user.sh("! pixiefw check-plugin periodic 2>&1")
