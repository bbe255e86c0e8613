"""How the time and the memory of reading maps and reducing tables grow with their size."""

import argparse
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import healpy as hp
import numpy as np

from pixiefw import reduce
from pixiefw.api import read_map, read_table

SLACK = 2.0
"""The cost of a value may grow by this much, as the larger file no longer fits the CPU's cache."""

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--nside", type=int, default=128, help="the larger map has 4 times this")
parser.add_argument("--rows", type=int, default=5000, help="the larger table has 10 times this")
args = parser.parse_args()


def write_map(path, factor, **options):
    maps = np.random.default_rng(0).normal(size=(3, 12 * factor * args.nside**2))
    hp.write_map(
        path, maps, coord="G", column_units="K_CMB", dtype=np.float32, overwrite=True, **options
    )


def write_scan(path, factor, more_strokes=False):
    """Write a band at 400 GHz, with a glitch in every 2,000 rows."""
    rows = factor * args.rows
    length = 2000 if more_strokes else rows // 2
    delay_mm = 0.05 * (abs(np.arange(rows) % (2 * length) - length) - length / 2)
    phase = 2 * np.pi * delay_mm / 299.792458
    signal = np.exp(-0.5 * (100 * phase) ** 2) * np.cos(400 * phase)
    signal += np.random.default_rng(0).normal(0, 1e-4, rows)
    signal[700::2000] += 2
    np.savetxt(path, np.c_[delay_mm, signal], "%.8g", ",", header="z,v", comments="")


def read_columns(path):
    return dict(read_table(path))


def cost(read, path):
    """Return the CPU time in s, and the peak of allocated memory in MB."""
    times = []
    for _ in range(2):
        start = time.process_time()
        read(path)
        times.append(time.process_time() - start)
    tracemalloc.start()
    read(path)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([min(times), peak_bytes / 1e6])


reduce_scan = partial(reduce, delay="z", signal="v", delay_unit="mm")
CASES = {
    "ring.fits": (write_map, read_map, 16),
    "nested.fits": (partial(write_map, nest=True), read_map, 16),
    "explicit.fits": (partial(write_map, partial=True), read_map, 16),
    "zipped.fits.gz": (write_map, read_map, 16),
    "table.csv": (write_scan, read_columns, 10),
    "longer_strokes.csv": (write_scan, reduce_scan, 10),
    "more_strokes.csv": (partial(write_scan, more_strokes=True), reduce_scan, 10),
}

worst = 0
with tempfile.TemporaryDirectory() as folder:
    for name, (write, read, factor) in CASES.items():
        path, costs = Path(folder, name), []
        for size in (1, factor):
            write(path, size)
            costs.append(cost(read, path))
        ratio, large = costs[1] / costs[0], costs[1]
        worst = max(worst, *ratio / factor)
        print(
            f"{name:20s}{factor}× the size takes {ratio[0]:4.1f}× the time ({large[0]:.2f} CPU-s) "
            f"and {ratio[1]:4.1f}× the memory ({large[1]:.0f} MB)"
        )
sys.exit(int(worst > SLACK))
