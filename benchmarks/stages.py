"""The CPU time of each stage of a scan, on one thread."""

import argparse
import time
from collections import Counter

import measure
from threadpoolctl import threadpool_limits

from pixiefw.core.reduce import ring_modes
from pixiefw.core.reduce.ring import Ring
from pixiefw.core.reduce.sums import Sums
from pixiefw.core.simulate import scan
from pixiefw.plugins.effects.noise import OneOverF, WhiteNoise
from pixiefw.plugins.transforms import fts
from pixiefw.running import prepare

STAGES = {
    "sky through the beams, and housekeeping": (scan.Scan, "_illuminate"),
    "interferograms": (scan, "render"),
    "white noise": (WhiteNoise, "apply"),
    "1/f noise": (OneOverF, "apply"),
    "mixing detectors, and the FFT along the ring": (ring_modes, "transform"),
    "spin moments, channels and their noise": (Ring, "stokes"),
    "ring to pixels": (fts, "bin_stokes"),
    "adding to the cube": (Sums, "add"),
}
spent_s = Counter()


def timed(name, function):
    """Count a function's time, minus that of the stages within it."""

    def call(*arguments):
        start_s = time.process_time() - spent_s.total()
        result = function(*arguments)
        spent_s[name] += time.process_time() - spent_s.total() - start_s
        return result

    return call


def simulate(indices):
    for index in indices:
        sums.add(job.run([index], {}, True).binned[0][2])


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--scans", type=int, default=32)
scans = parser.parse_args().scans
job, _ = prepare(measure.job(scans + 1), None, 1)
with threadpool_limits(1):
    sums = Sums(job.run([scans], {}, True).binned[0][2])
    for name, (owner, attribute) in STAGES.items():
        setattr(owner, attribute, timed(name, getattr(owner, attribute)))
    timed("the rest", simulate)(range(scans))
samples = scans * job.setup.shape[0] * job.setup.samples_per_scan
for name, time_s in (*spent_s.items(), ("total", spent_s.total())):
    print(f"{name:48s}{time_s / samples * 1e9:5.1f} ns/sample")
