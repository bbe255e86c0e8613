"""The cost of a checkpoint of a whole mission's cube, and what one client can add up."""

import argparse
import pickle
import tempfile
import time
from pathlib import Path

import numpy as np

from pixiefw.core.engine.runner import CHECKPOINT_S
from pixiefw.core.reduce.sums import Binned, Sums
from pixiefw.core.storage.scratch import Scratch
from pixiefw.running import prepare


def timed(function):
    wall, cpu = time.perf_counter(), time.process_time()
    result = function()
    return result, time.process_time() - cpu, time.perf_counter() - wall


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nside", type=int, default=64)
    parser.add_argument("--folder", help="On the disk to measure. Default: the temporary one.")
    options = parser.parse_args()
    job, _ = prepare("mission", {"map.nside": options.nside}, 1)
    job.run([0], {}, True)
    partial, scan_s, _ = timed(lambda: job.run([400], {}, True))
    ((_, _, scan),) = partial.binned
    sums = Sums(scan)
    for pixels in np.array_split(
        np.arange(sums.pixel_count), sums.pixel_count // scan.pixels.size + 1
    ):
        sums.add(Binned(scan.nside, pixels, {k: v[: pixels.size] for k, v in scan.maps.items()}))
    sent = pickle.dumps(scan, 5)
    _, add_s, _ = timed(lambda: [sums.add(pickle.loads(sent)) for _ in range(20)])
    print(f"a scan: {scan_s:.2f} CPU-s, and {len(sent) / 1e6:.1f} MB for the client")
    print(f"adding it: {add_s / 20 * 1e3:.1f} ms; a client feeds {20 * scan_s / add_s:.0f} threads")
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        scratch = Scratch(Path(folder))
        for _ in range(3):
            commit, cpu_s, pause_s = timed(lambda: scratch.draft("sums", sums))
            cpu_s += timed(commit)[1]
            print(
                f"checkpoint: {scratch.nbytes / 1e9:.2f} GB, {cpu_s:.2f} CPU-s, a pause of "
                f"{pause_s:.2f} s; {cpu_s / CHECKPOINT_S / 2:.1%} of two cores"
            )
