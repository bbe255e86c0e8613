import os
import resource

import psutil
import pytest

from pixiefw.core.base import machine


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Stand a folder of files in for /proc and /sys, on a machine with 64 cores."""
    monkeypatch.setattr(machine, "ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)

    def write(groups, files):
        paths = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
        for name, text in (paths | {"proc/self/cgroup": groups}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


V1 = "3:cpu,cpuacct:/job"
PERIOD = {"cpu,cpuacct/job/cpu.cfs_period_us": 100_000}


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/job/step", {"job/step/cpu.max": "max 100000"}, 64),
        ("0::/job/step", {"job/step/cpu.max": "max 100000", "job/cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        (V1, PERIOD | {"cpu,cpuacct/job/cpu.cfs_quota_us": 400_000}, 4),
        (V1, PERIOD | {"cpu,cpuacct/job/cpu.cfs_quota_us": -1}, 64),
    ],
)
def test_a_quota_limits_the_cores(system, groups, files, cores):
    system(groups, files)
    assert machine.cores() == cores


@pytest.mark.parametrize(
    ("groups", "name"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_a_control_group_limits_the_memory(system, groups, name):
    system(groups, {name: 10**9})
    assert machine.memory_bytes() == 10**9


@pytest.mark.parametrize(
    ("kind", "field"), [(resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")]
)
def test_ulimit_limits_the_memory(monkeypatch, kind, field):
    used = psutil.Process().memory_info()
    limits = {kind: getattr(used, field, used.rss) + 10**9}
    monkeypatch.setattr(resource, "getrlimit", lambda k: (limits.get(k, resource.RLIM_INFINITY),))
    assert machine.memory_bytes() == pytest.approx(used.rss + 10**9, rel=0.05)
