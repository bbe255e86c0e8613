import io
import json
import shutil
import signal
import time

import numpy as np
import psutil
import pytest
import xarray as xr
from crashes import same_bits, start
from helpers import WHITE, tiny
from hypothesis import given
from hypothesis import strategies as st

import pixiefw
from pixiefw.core.base import machine
from pixiefw.core.engine import runner
from pixiefw.core.engine.processing import Job
from pixiefw.core.extend.registry import Registry
from pixiefw.core.storage import checkpoint_files, store
from pixiefw.core.storage.scratch import claim

PLUGIN = """
from pixiefw.api import Injector, Stage

class Gain(Injector):
    name = "gain"
    stage = Stage.READOUT

    def apply(self, scan, random):
        scan.power_w *= 1.001
"""
# Five batches in each of two passes, with state that crosses the scans' borders.
CONFIG = tiny(
    plugins=["gain.py"],
    mission={"scans": 20},
    source={"components": [{"type": "cmb", "path": "cl.txt", "quantity": "Cl", "unit": "uK2"}]},
    effects=[WHITE, {"type": "one_over_f"}, {"type": "time_constant"}, {"type": "gain"}],
    transforms=[{"type": "time_constant_fit", "iterations": 1}],
)
RUN = "run run.json -o out --workers 1"
BATCH = "pixiefw.core.engine.processing.Job.run"


def write_inputs(folder):
    (folder / "run.json").write_text(json.dumps(CONFIG))
    (folder / "gain.py").write_text(PLUGIN)
    (folder / "cl.txt").write_text("l tt\n2 1000\n3 500\n")
    return folder


@pytest.fixture
def folder(tmp_path):
    return write_inputs(tmp_path)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return pixiefw.run(write_inputs(tmp_path_factory.mktemp("unbroken")) / "run.json", workers=1)


@pytest.fixture
def resume(folder, unbroken, monkeypatch):
    """Finish the run, check it, and return how many batches that took."""

    def finish(**options):
        batches, run = [], Job.run
        monkeypatch.setattr(Job, "run", lambda *args: batches.append(args[1]) or run(*args))
        same_bits(unbroken, pixiefw.run(folder / "run.json", folder / "out", workers=2, **options))
        assert {path.name for path in (folder / "out").iterdir()} <= {".lock", "results.zarr"}
        return sum(len(batch) == 4 for batch in batches)

    return finish


@pytest.fixture
def stopped(folder, monkeypatch):
    """Leave a run unfinished."""

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Job, "solve", interrupt)
        with pytest.raises(KeyboardInterrupt):
            pixiefw.run(folder / "run.json", folder / "out", workers=1)


def assert_unfinished(folder):
    for path in (folder / "out", *(folder / "out").iterdir()):
        with pytest.raises(pixiefw.ConfigError, match="holds no finished"):
            pixiefw.open_results(path)


def test_a_run_is_killed_in_its_fit_and_then_within_a_checkpoint(folder, resume):
    with start(RUN, folder, BATCH, 5), pytest.raises(pixiefw.ConfigError, match="another run"):
        pixiefw.run(folder / "run.json", folder / "out", overwrite=True)
    assert_unfinished(folder)
    with start(RUN, folder, "pixiefw.core.storage.checkpoint_files.dump", 6) as process:
        process.kill()
        assert "Resuming after" in process.stderr.read()
    assert_unfinished(folder)
    assert list(folder.glob("out/*/*.partial"))
    assert 1 <= resume() <= 4


def test_a_run_is_killed_with_its_store_all_but_named(folder, resume):
    pixiefw.run(tiny(seed=7), folder / "out", workers=1)
    with start(f"{RUN} --overwrite", folder, "xarray.DataTree.to_zarr"):
        pass
    assert pixiefw.open_results(folder / "out").seed == 7
    with pytest.raises(pixiefw.ConfigError, match="holds no finished"):
        pixiefw.open_results(folder / "out/results.zarr.partial")
    assert resume(overwrite=True) == 0


def test_ctrl_c_saves_what_is_done(folder, resume):
    with start(RUN, folder, BATCH, 9, before="runner.CHECKPOINT_S = 1e9") as process:
        process.send_signal(signal.SIGINT)
        time.sleep(0.2)
        _, errors = process.communicate(timeout=60)
    assert (process.returncode, "Traceback" in errors) == (130, False)
    assert "same command resumes" in errors
    assert_unfinished(folder)
    assert 1 <= resume() <= 4


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux can limit a process that is running")
def test_a_disk_that_takes_no_more_keeps_the_last_checkpoint(folder, resume):
    with start(RUN, folder, BATCH, 4) as process:
        psutil.Process(process.pid).rlimit(psutil.RLIMIT_FSIZE, (5000, 5000))
        _, errors = process.communicate(timeout=120)
    assert (process.returncode, "Traceback" in errors) == (1, False)
    assert "cannot write to out" in errors
    assert "the same command resumes" in errors
    assert_unfinished(folder)
    assert 1 <= resume() <= 9


def test_a_disk_that_fills_while_the_store_is_written(folder, resume, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(runner, "CHECKPOINT_S", 0)
        patch.setattr("pixiefw.core.reduce.cube._Blocks.__getitem__", full)
        with pytest.raises(pixiefw.PixiefwError, match=r"results\.zarr: No space left"):
            pixiefw.run(folder / "run.json", folder / "out", workers=1)
    assert_unfinished(folder)
    assert resume() == 0


@pytest.mark.usefixtures("stopped")
def test_a_changed_run_is_refused_with_the_difference(folder, resume, monkeypatch):
    def refusal(overrides=None):
        with pytest.raises(pixiefw.ConfigError, match="unfinished run that differs") as caught:
            pixiefw.run(folder / "run.json", folder / "out", overrides=overrides)
        return str(caught.value)

    assert "effects[1].knee_hz: was 0.1, is now 0.5" in refusal({"effects.1.knee_hz": 0.5})
    assert 'is now ["white_noise"]' in refusal({"effects": [WHITE]})
    for name, line in (("cl.txt", "4 300\n"), ("gain.py", "        scan.power_w *= 2\n")):
        (folder / name).write_text((folder / name).read_text() + line)
        assert f'{name}: was "sha256:' in refusal()
        write_inputs(folder)
    with monkeypatch.context() as patch:
        patch.setattr(Registry, "origin", lambda *_: ("pixiefw", "9.0"))
        assert f'cmb.version: was "{pixiefw.__version__}", is now "9.0"' in refusal()
    assert resume() == 5


@pytest.mark.usefixtures("stopped")
def test_overwrite_discards_another_unfinished_run(folder):
    config = tiny(effects=[WHITE])
    same_bits(pixiefw.run(config), pixiefw.run(config, folder / "out", overwrite=True))


@pytest.mark.usefixtures("stopped")
def test_a_damaged_checkpoint_is_not_believed(folder, resume, caplog):
    (path,) = folder.glob("out/*/*.saved")
    data = bytearray(path.read_bytes())
    data[3] ^= 1
    path.write_bytes(data)
    assert resume() == 10
    assert "is damaged" in caplog.text


@pytest.mark.usefixtures("stopped")
def test_resuming_on_another_kind_of_processor_is_announced(folder, monkeypatch, caplog):
    first = machine.processor()
    monkeypatch.setattr(machine, "processor", lambda: "riscv64 generic")
    results = pixiefw.run(folder / "run.json", folder / "out", workers=1)
    assert f"another kind of processor ({first}, now riscv64 generic)" in caplog.text
    assert json.loads(results.attrs["processors"]) == [first, "riscv64 generic"]


def test_a_run_keeps_the_budget_in_its_store_even_if_killed_between_renames(tmp_path):
    budget = xr.Dataset({"bias": ("effect", [1.0])}, {"effect": ["a"]}, {"seed": 5})
    store.write(store.as_tree({"budget/y": budget}, {"format_version": 1}), tmp_path, 1)
    pixiefw.run(tiny(), tmp_path, workers=1)
    (tmp_path / "results.zarr").rename(tmp_path / "results.zarr.old")
    results = pixiefw.run(tiny(seed=2), tmp_path, workers=1, overwrite=True)
    assert (results.seed, set(results.children)) == (2, {"sky", "budget"})
    xr.testing.assert_identical(results["budget/y"].to_dataset(), budget)


def test_finished_steps_are_kept(tmp_path):
    calls = []

    def work(fail):
        with claim(tmp_path, {"steps": 2}, overwrite=False) as scratch:
            first = scratch.keep("../a b", lambda _: calls.append("first"))
            return first, scratch.keep("second", lambda _: 1 / (not fail))

    with pytest.raises(ZeroDivisionError):
        work(fail=True)
    assert (work(fail=False), calls) == ((None, 1), ["first"])


@given(st.integers(0, 400_000), st.integers(0, 400_000), st.data())
def test_snapshots_keep_bits_and_sharing_and_notice_a_cut(zeros, size, data):
    values = np.r_[np.zeros(zeros), -0.0, -0.0, np.random.default_rng(size).normal(size=size)]
    file = io.BytesIO()
    checkpoint_files.dump([values, values, np.arange(3, dtype=np.uint8)], file)
    first, second, odd = checkpoint_files.load(file)
    assert (first is second, first.flags.writeable) == (True, True)
    assert (first.tobytes(), odd.tolist()) == (values.tobytes(), [0, 1, 2])
    assert len(file.getvalue()) < 8 * size + 2**20 + 1000
    file.truncate(data.draw(st.integers(0, len(file.getvalue()) - 1)))
    with pytest.raises(ValueError, match="cut short"):
        checkpoint_files.load(file)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"map": {"nside": 1024}}, r"map\.nside: .* 512"),
        ({"mission": {"scans": None, "days": 1e300}}, r"mission\.days: .* 36525"),
        ({"mission": {"scans": 10**7}}, "over the limit of 1000000; shorten it"),
        ({"mission": {"stroke_s": 1e-3, "orbit_days": 1e4}}, "lower orbit_days"),
        ({"mission": {"stroke_s": 0.01}, "instrument": {"samples_per_stroke": 2**15}}, "rate"),
        ({"mission": {"only_scans": [4]}}, "only_scans lists 4"),
    ],
)
def test_limits_are_stated(changes, message):
    with pytest.raises(pixiefw.ConfigError, match=message):
        pixiefw.load_config(tiny(**changes))


def test_a_run_too_large_for_the_disk_is_refused(tmp_path, monkeypatch):
    full = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: full)
    with pytest.raises(pixiefw.ConfigError, match=r"GB of disk.*lower map\.nside"):
        pixiefw.run(tiny(), tmp_path)


def test_a_scan_too_large_for_memory_is_not_tried(monkeypatch):
    monkeypatch.setattr("pixiefw.core.base.machine.memory_bytes", lambda: 4e9)
    monkeypatch.setattr(Job, "run", None)
    config = tiny(mission={"spins_per_scan": 2**18, "orbit_days": 1e4})
    with pytest.raises(pixiefw.ConfigError, match=r"GB of memory.*lower mission\.spins_per_scan"):
        pixiefw.run(config)


@pytest.mark.full
def test_kills_at_random_moments(folder):
    line, rng, kills = f"{RUN} --set mission.scans=1200", np.random.default_rng(0), 0
    while not (folder / "out/results.zarr").exists():
        with start(line, folder, BATCH) as process:
            process.stdin.close()
            time.sleep(rng.uniform(0, 3))
        kills += 1
    assert kills > 2
    unbroken = pixiefw.run(folder / "run.json", overrides={"mission.scans": 1200})
    same_bits(unbroken, pixiefw.open_results(folder / "out"))
