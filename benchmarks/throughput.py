"""Samples per CPU-second, beside a peer simulator's in the same run."""

import argparse
import statistics
import subprocess

import measure

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--scans", type=int, default=64)
parser.add_argument("--repeats", type=int, default=3)
parser.add_argument("--peer-python", help="a Python that has the peer installed")
parser.add_argument("--peer-script", help="prints the peer's samples per CPU-second last")
args = parser.parse_args()

measure.run(measure.job(1))  # compiles the kernels, which happens once after installation
ratios = []
for _ in range(args.repeats):
    cost = measure.run(measure.job(args.scans))
    print(f"pixiefw, {args.scans} scans: {cost}", flush=True)
    if args.peer_script:
        command = [args.peer_python, args.peer_script]
        rate = float(subprocess.run(command, capture_output=True, check=True).stdout.split()[-1])
        ratios.append(cost.samples / cost.cpu_s / rate)
        print(f"peer: {1e9 / rate:.0f} ns/sample; pixiefw is {ratios[-1]:.1f}× as fast", flush=True)
if ratios:
    print(f"median: {statistics.median(ratios):.1f}×")
