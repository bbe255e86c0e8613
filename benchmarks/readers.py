"""How the time and the memory of reading a map grow with its size."""

import argparse
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import healpy as hp
import numpy as np

from pixiefw.api import read_map

LAYOUTS = {
    "ring.fits": {},
    "nested.fits": {"nest": True},
    "explicit.fits": {"partial": True},
    "zipped.fits.gz": {},
}
SLACK = 2.0
"""The cost of a pixel may grow by this much, as the larger map no longer fits the CPU's cache."""

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--nside", type=int, default=128, help="the larger map has 4 times this")
args = parser.parse_args()


def cost(path, nside, options):
    """Return the CPU time and the peak of allocated memory."""
    maps = np.random.default_rng(0).normal(size=(3, 12 * nside**2)).astype(np.float32)
    hp.write_map(
        path, maps, coord="G", column_units="K_CMB", dtype=np.float32, overwrite=True, **options
    )
    times = []
    for _ in range(2):
        start = time.process_time()
        read_map(path)
        times.append(time.process_time() - start)
    tracemalloc.start()
    read_map(path)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([min(times), peak_bytes / 1e6])


worst = 0
with tempfile.TemporaryDirectory() as folder:
    for name, options in LAYOUTS.items():
        small, large = (cost(Path(folder, name), n * args.nside, options) for n in (1, 4))
        ratio = large / small
        worst = max(worst, *ratio)
        print(
            f"{name:16s}16× the pixels take {ratio[0]:4.1f}× the time ({large[0]:.2f} CPU-s) "
            f"and {ratio[1]:4.1f}× the memory ({large[1]:.0f} MB)"
        )
sys.exit(int(worst > 16 * SLACK))
