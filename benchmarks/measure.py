"""Time whole commands, counting every process."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from threadpoolctl import threadpool_limits

import pixiefw
from pixiefw.running import prepare

NOISE = [{"type": "white_noise"}, {"type": "one_over_f"}]


class Cost(NamedTuple):
    cpu_s: float
    wall_s: float
    peak_gb: float
    cube_gb: float
    """The sums of the pixels that were seen."""
    sample_ns: float

    def __str__(self):
        return (
            f"{self.cpu_s:6.1f} CPU-s, {self.wall_s:6.1f} s, {self.sample_ns:5.1f} ns/sample, "
            f"{self.peak_gb:.2f} GB, of which the cube {self.cube_gb:.2f}"
        )


def run(config, *options, out=None):
    """Run `pixiefw run` from start-up to the written store."""
    setup = pixiefw.load_config(config).setup()
    samples = len(setup.mission.scan_indices()) * setup.samples_per_scan * setup.shape[0]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "config.json")
        path.write_text(json.dumps(config))
        command = [sys.executable, "-m", "pixiefw", "run", path, "-o", out or folder, *options]
        start = time.perf_counter()
        with Path(folder, "log").open("w+") as log:
            process = subprocess.Popen(command, stdout=log, stderr=log)
            _, status, usage = os.wait4(process.pid, 0)
            wall_s = time.perf_counter() - start
            process.returncode = os.waitstatus_to_exitcode(status)
            if process.returncode:
                log.seek(0)
                sys.exit(log.read())
        cubes = pixiefw.open_results(out or folder)["sky"].children.values()
        cells = sum(int((c.integration_time > 0).sum()) * c.sizes["frequency"] for c in cubes)
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    cpu_s = usage.ru_utime + usage.ru_stime
    return Cost(cpu_s, wall_s, peak_bytes / 1e9, cells * 3 * 16 / 1e9, cpu_s / samples * 1e9)


def scan_cpu_s(config, scans):
    """Return the CPU time of one scan in a long run, with no start-up and no store."""
    work, _ = prepare(config, None, 1)
    with threadpool_limits(1):
        work.run([0, 1], {}, True)
        start = time.process_time()
        work.run(range(2, 2 + scans), {}, True)
    return (time.process_time() - start) / scans * (1 + work.fitting_passes)


def job(scans, effects=(), **changes):
    """Four detectors, the built-in sky, white and 1/f noise, NSIDE 64."""
    return {"seed": 1, "mission": {"scans": scans}, "effects": [*NOISE, *effects]} | changes
