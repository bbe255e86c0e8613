"""A real scheduler and two workers on loopback. The tests share them, and use them up in order."""

import importlib
import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import dask
import pytest
from crashes import same_bits
from distributed import Client
from helpers import WHITE, tiny

import pixiefw
from pixiefw.core.base import machine
from pixiefw.core.engine import cluster as module

PLUGIN = """
import os, time
from pathlib import Path
from pixiefw.api import Injector, Stage

class Trap(Injector):
    name = "trap"
    stage = Stage.READOUT
    scan: int = -1

    def apply(self, scan, random):
        scan.power_w *= 1.001
        if scan.plan.index == self.scan and "TRAP" in os.environ:
            mark = Path(os.environ["TRAP"], f"scan{self.scan}")
            if not mark.exists():
                mark.with_suffix(".new").write_text(str(os.getpid()))
                mark.with_suffix(".new").rename(mark)
                time.sleep(600)
"""


def wait_for(path):
    for _ in range(1200):
        if path.exists() and (text := path.read_text()):
            return text
        time.sleep(0.1)
    raise TimeoutError(path)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    (folder / "trap.py").write_text(PLUGIN)
    (folder / "site").mkdir()
    (folder / "site/installed_trap.py").write_text(PLUGIN)
    with ExitStack() as stack:

        def launch(line, **env):
            local = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"
            command = [sys.executable, "-m", "dask", *f"{line} {local}".split()]
            env = os.environ | env | {"TRAP": str(folder)}
            process = subprocess.Popen(command, cwd=folder, env=env, stderr=subprocess.DEVNULL)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        scheduler = launch("scheduler --port 0 --scheduler-file scheduler.json")
        address = json.loads(wait_for(folder / "scheduler.json"))["address"]
        worker = f"worker {address} --nthreads 1 --no-nanny --local-directory ."
        workers = [launch(worker, PYTHONPATH=str(folder / "site")), launch(worker)]
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        by_id = {process.pid: process for process in workers}
        yield SimpleNamespace(address=address, folder=folder, workers=by_id, scheduler=scheduler)


def trapped(cluster, scan):
    return tiny(
        plugins=[cluster.folder / "trap.py"],
        mission={"scans": 32},
        effects=[WHITE, {"type": "one_over_f"}, {"type": "trap", "scan": scan}],
        transforms=[{"type": "phase_fit", "iterations": 1}],
    )


def run_and_kill(cluster, scan, *args):
    """Run, and kill the worker that reaches a scan."""
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(pixiefw.run, trapped(cluster, scan), *args, scheduler=cluster.address)
        cluster.workers[int(wait_for(cluster.folder / f"scan{scan}"))].kill()
        return running.result()


def test_a_plugin_that_a_worker_lacks_is_caught_before_the_run(cluster, monkeypatch):
    monkeypatch.syspath_prepend(cluster.folder / "site")
    monkeypatch.setattr(module.Cluster, "__call__", None)
    config = tiny(effects=[importlib.import_module("installed_trap").Trap()])
    with pytest.raises(pixiefw.PluginError, match="it lacks effect 'trap'") as caught:
        pixiefw.run(config, scheduler=cluster.address)
    assert str(caught.value).count("worker tcp://127.0.0.1:") == 1
    monkeypatch.setattr(module, "checksum", lambda _: "sha256:0")
    with pytest.raises(pixiefw.PluginError, match="another version of effect 'trap'"):
        pixiefw.run(config, scheduler=cluster.address)


def test_a_worker_with_another_kind_of_processor_is_announced(cluster, monkeypatch, caplog):
    pixiefw.run(tiny(), scheduler=cluster.address)
    assert "processor" not in caplog.text
    theirs = machine.processor()
    monkeypatch.setattr(machine, "processor", lambda: "riscv64 generic")
    pixiefw.run(tiny(mission={"scans": 8}), scheduler=cluster.address)
    assert caplog.text.count(f"A worker has another kind of processor ({theirs};") == 1


def test_a_killed_worker_changes_no_bit(cluster):
    same_bits(pixiefw.run(trapped(cluster, 14), workers=1), run_and_kill(cluster, 14))
    assert sorted(worker.poll() or 0 for worker in cluster.workers.values()) == [-9, 0]


def test_a_run_that_loses_every_worker_resumes_elsewhere(cluster, tmp_path, monkeypatch, caplog):
    if sum(worker.poll() is None for worker in cluster.workers.values()) == 2:
        run_and_kill(cluster, 14)
    monkeypatch.setattr(module, "PATIENCE_S", 0.5)
    monkeypatch.setattr(module, "_POLL_S", 0.2)
    with pytest.raises(pixiefw.PixiefwError, match=r"no worker .* the same command resumes"):
        run_and_kill(cluster, 22, tmp_path)
    config = trapped(cluster, 22)
    same_bits(pixiefw.run(config, workers=1), pixiefw.run(config, tmp_path, workers=1))
    assert "Resuming after" in caplog.text


def test_a_scheduler_that_dies_is_named(cluster, monkeypatch):
    result = module.Cluster._result

    def kill_then_wait(*args):
        cluster.scheduler.kill()
        return result(*args)

    monkeypatch.setattr(module.Cluster, "_thread_count", lambda _: 1)
    monkeypatch.setattr(module.Cluster, "_result", kill_then_wait)
    monkeypatch.setattr(module, "CONNECT_S", 1.0)
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "1s"}),
        pytest.raises(pixiefw.PixiefwError, match=r"was lost.* the same command resumes"),
    ):
        pixiefw.run(tiny(), scheduler=cluster.address)
    with pytest.raises(pixiefw.ConfigError, match=f"no Dask scheduler at {cluster.address}"):
        pixiefw.run(tiny(), scheduler=cluster.address)
