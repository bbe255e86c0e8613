"""What effects and corrections add to the cost of the sky + noise run."""

import argparse

import measure

ADDITIVE = [
    "cosmic_ray",
    "frame_heating",
    "optics_emission",
    "stray_light",
    "calibrator_reflection",
    "solar_heating",
]
CASES = {
    "additive": (
        [{"type": name} for name in ADDITIVE],
        [{"type": "cosmic_ray_cleaning"}, {"type": "thermal_regression"}],
    ),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
parser.add_argument("--scans", type=int, default=64)
args = parser.parse_args()

measure.run(measure.job(1))  # compiles the kernels, which happens once after installation
for name in args.cases:
    effects, transforms = CASES[name]
    base = measure.run(measure.job(args.scans))
    cost = measure.run(measure.job(args.scans, effects, transforms=transforms))
    print(f"{name:24s}{cost}  {cost.cpu_s / base.cpu_s:.2f}× of {base.cpu_s:.1f} CPU-s", flush=True)
