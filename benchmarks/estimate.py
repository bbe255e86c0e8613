"""Time `pixiefw estimate` on a store of the mission's whole size.

    python benchmarks/estimate.py [OUT]

OUT is the folder of a run, which is left as it is. Without it, a store is made directly from the
built-in sky and white noise: two years in both modes, all channels, NSIDE 64. That takes 1.3 GB of
disk. The exit status is 1 if the command fails, or takes over 2 CPU-minutes or 4 GB.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

NSIDE, DAYS = 64, 365.25
CONFIG = {"seed": 1, "mission": {"days": 2 * DAYS, "mode": "both"}, "map": {"nside": NSIDE}}


def write_store(folder):
    import numpy as np
    import xarray as xr

    import pixiefw
    from pixiefw.api import Channels, Cube
    from pixiefw.core.storage import store
    from pixiefw.running import prepare
    from pixiefw.studies.budget.forecast import emissions_of, forecast
    from pixiefw.studies.estimates.cubes import design_depth

    config, rng, dims = (
        pixiefw.load_config(CONFIG),
        np.random.default_rng(1),
        ("frequency", "pixel"),
    )
    setup, groups = config.setup(), {}
    emissions = emissions_of(config, setup)
    for mode in ("distortion", "polarization"):
        channels = Channels(setup, mode)
        time_s = forecast(channels, (), NSIDE, DAYS, {}, rng).time_s
        dataset = xr.Dataset({"integration_time": ("pixel", time_s)})
        for name, depth in design_depth(channels).items():
            dataset[name] = dataset[f"{name}_noise"] = (
                dims,
                np.outer(depth, time_s**-0.5).astype("f"),
            )
        # The maps get the noise that an estimator will read from these errors.
        depth = Cube.from_dataset(dataset, channels).depth
        maps = forecast(channels, emissions, NSIDE, DAYS, depth, rng).maps
        dataset = dataset.assign({name: (dims, values) for name, values in maps.items()})
        groups[f"sky/{mode}"] = dataset.chunk(frequency=128, pixel=4096)
    store.write(store.as_tree(groups, prepare(config, None, 1)[1]), Path(folder), 1)


def timed(folder):
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "pixiefw", "estimate", folder, "--no-store"])
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    cpu_s = usage.ru_utime + usage.ru_stime
    peak_gb = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    print(f"{cpu_s:.1f} CPU-s, {time.perf_counter() - start:.1f} s, {peak_gb:.2f} GB")
    return process.returncode == 0 and cpu_s < 120 and peak_gb < 4


if __name__ == "__main__":
    if sys.argv[1:]:
        sys.exit(not timed(sys.argv[1]))
    with tempfile.TemporaryDirectory() as scratch:
        # In a process of its own, since a child's peak memory starts from its parent's.
        maker = multiprocessing.Process(target=write_store, args=(scratch,))
        maker.start()
        maker.join()
        sys.exit(maker.exitcode or not timed(scratch))
