"""The whole mission beside peer simulators, and how its cost scales with scans and workers."""

import argparse
import statistics
import subprocess
from pathlib import Path

import measure

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--scans", type=int, default=3424)
parser.add_argument(
    "--peer",
    nargs=2,
    action="append",
    default=[],
    metavar=("PYTHON", "SCRIPT"),
    help="a script that prints a peer's samples per CPU-second last; repeatable",
)
parser.add_argument("--out", help="keep the results of the long run in this folder")
args = parser.parse_args()
peers_ns = {Path(script).name: [] for _, script in args.peer}


def run(scans, workers, out=None):
    cost = measure.run(measure.job(scans), "--workers", str(workers), out=out)
    print(f"{scans:5d} scans, {workers} workers: {cost}", flush=True)
    return cost


def run_peers():
    for python, script in args.peer:
        rate = subprocess.run([python, script], capture_output=True, check=True).stdout.split()[-1]
        peers_ns[Path(script).name].append(1e9 / float(rate))
        print(f"{Path(script).name}: {1e9 / float(rate):.0f} ns/sample", flush=True)


measure.run(measure.job(1))  # compiles the kernels, which happens once after installation
short, alone = run(args.scans // 10, 2), run(args.scans // 10, 1)
# The machine's speed drifts, so the peers run on both sides.
run_peers()
whole = run(args.scans, 2, args.out)
run_peers()
print(f"two workers are {alone.wall_s / short.wall_s:.2f}× as fast as one")
print(f"ten times the scans take {whole.wall_s / short.wall_s:.2f}× as long")
for name, times_ns in peers_ns.items():
    print(f"{statistics.mean(times_ns) / whole.sample_ns:.1f}× as fast as {name}")
