"""What PySM's Galaxy, whose spectra differ from pixel to pixel, costs beside the built-in sky."""

import argparse
import os
import sys
from pathlib import Path

import measure

import pixiefw

LIMIT = 1.5

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", type=Path, default=os.environ.get("PIXIEFW_TEST_DATA"))
parser.add_argument("--scans", type=int, default=64)
parser.add_argument("--mode", default="distortion")
parser.add_argument("--precision", type=float)
parser.add_argument("--steady", type=int, metavar="N", help="time N scans, not whole commands")
args = parser.parse_args()
if args.data is None:
    parser.error("give --data, or set PIXIEFW_TEST_DATA to the folder of public maps")


def path(name):
    return str(args.data.resolve() / "maps" / f"{name}_64.fits")


PYSM = {
    "dust": {
        "path": path("check1therm_353p0"),
        "frequency_ghz": 353,
        "beta": {"path": path("pysm_d1_beta_temperature"), "column": "BETA"},
        "temperature_k": {"path": path("pysm_d1_beta_temperature"), "column": "TEMP"},
    },
    "synchrotron": {
        "path": path("check2synch_30p0"),
        "frequency_ghz": 30,
        "index": {"path": path("pysm_s1_index"), "defined_in": "K_RJ"},
    },
}
precision = {"precision": args.precision} if args.precision else {}
galaxy = [
    {"type": "map", "sed": part.name, **PYSM[part.name], **precision}
    if part.name in PYSM
    else part.model_dump(mode="json")
    for part in pixiefw.load_config({"seed": 1}).source.components
]


def cpu_s(**changes):
    config = measure.job(args.scans, mission={"scans": args.scans, "mode": args.mode}, **changes)
    if args.steady:
        return measure.scan_cpu_s(config, args.steady)
    print(cost := measure.run(config), flush=True)
    return cost.cpu_s


if not args.steady:
    measure.run(measure.job(1))  # compiles the kernels, which happens once after installation
built_in_s, galaxy_s = cpu_s(), cpu_s(source={"components": galaxy})
print(f"PySM's Galaxy: {galaxy_s / built_in_s:.2f}× of {built_in_s:.3g} CPU-s; at most {LIMIT}×")
sys.exit(galaxy_s > LIMIT * built_in_s)
