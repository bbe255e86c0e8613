"""Time the budget presets and compare their terms, or check the scaling at full length.

    python benchmarks/budget.py presets -o OUT
    python benchmarks/budget.py scaling -o OUT

Budgets that OUT already holds are compared without being run again. The exit status is 1
if a term fails or disagrees.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import xarray as xr

import pixiefw

LIMIT = 3.0
"""Stated errors, rms over the channels or bands, by which two budgets may differ."""
PARTS = ("spectrum_coherent", "spectrum_random", "bb_coherent", "bb_random", "bias", "added_error")


def budget(preset, folder, *options):
    if not (folder / "results.zarr").exists():
        command = [sys.executable, "-m", "pixiefw", "budget", preset, "-o", folder, *options]
        start = time.perf_counter()
        process = subprocess.Popen(command)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        peak_gb = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
        print(
            f"\n{folder.name}: {(time.perf_counter() - start) / 60:.1f} min, "
            f"{(usage.ru_utime + usage.ru_stime) / 60:.1f} CPU-min, {peak_gb:.2f} GB\n",
            flush=True,
        )
    return pixiefw.open_results(folder)["budget"].to_dataset().load()


def compare(first, second):
    """Print how far apart each part of each term is, and return whether all agree."""
    if not np.array_equal(first.ell, second.ell):  # r then comes from different multipoles
        first = first.drop_sel(parameter="r")
    first, second = xr.align(first, second)
    print("Differences in stated errors, before/after correction; then the ratio of the lines")
    print(f"{'':26}" + "".join(f"{name:>18}" for name in (*PARTS, "spectrum", "bb")))
    agreeing = 0
    for term in first.term.values:
        one, two = first.sel(term=term), second.sel(term=term)
        cells, worst = [], []
        for name in PARTS:
            error = np.hypot(one[f"{name}_error"], two[f"{name}_error"]).values
            gap = abs(one[name] - two[name]).values
            pulls = np.sqrt(np.mean((gap / np.maximum(error, 1e-300)) ** 2, axis=1))
            cells.append("{:.1f}/{:.1f}".format(*pulls))
            worst.extend(pulls)
        for name in ("spectrum", "bb"):
            sizes = [np.linalg.norm(b[name] / b[f"{name}_noise"], axis=1) for b in (one, two)]
            with np.errstate(all="ignore"):
                cells.append("{:.2g}/{:.2g}".format(*sizes[0] / sizes[1]))
        agrees = bool(np.max(worst) <= LIMIT)
        agreeing += agrees
        print(f"{term:26}" + "".join(f"{c:>18}" for c in cells) + ("" if agrees else "  DIFFERS"))
    print(f"{agreeing} of {first.term.size} terms agree within {LIMIT:g} stated errors")
    return agreeing == first.term.size


def settings(**values):
    return [f"--set={key.replace('__', '.')}={value}" for key, value in values.items()]


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("what", choices=["presets", "scaling"])
parser.add_argument("-o", "--out", type=Path, required=True)
parser.add_argument("--effect", action="append", help="Default: all; or 1/f noise and pickup.")
parser.add_argument("--workers", default="2")
parser.add_argument("--days", default=730.5, help="scaling: the full length.")
parser.add_argument("--samples", type=int, default=64, help="scaling: 1024 for fast effects.")
parser.add_argument("--sky", action="store_true", help="scaling: for effects that need the sky.")
args = parser.parse_args()

effects = args.effect or (["one_over_f", "periodic"] if args.what == "scaling" else [])
shared = [f"--workers={args.workers}", *(f"--effect={label}" for label in effects)]
if args.what == "presets":
    pair = [budget(name, args.out / name, *shared) for name in ("quick", "paper")]
else:
    # With the calibrator in, one mission gives both budgets.
    shared += settings(mission__mode="distortion", budget__days=args.days, budget__repeats=2)
    shared += [] if args.sky else settings(source__components="[]")
    top_ghz = min(6000, 1200 * args.samples / 128)
    shared += settings(map__max_ghz=min(2300, top_ghz - 40))
    whole = settings(
        budget__groups="[]",
        mission__days=args.days,
        mission__thin=1,
        instrument__samples_per_stroke=args.samples,
        instrument__passband__high_ghz=top_ghz,
    )
    pair = [
        budget("paper", args.out / "scaled", *shared),
        budget("paper", args.out / "full_length", *shared, *whole),
    ]
    assert not pair[1].scaled.any()
sys.exit(not compare(*pair))
