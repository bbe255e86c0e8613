"""What effects, corrections and null tests add to the cost of the sky + noise run."""

import argparse
from pathlib import Path

import measure

import pixiefw

ADDITIVE = [
    "cosmic_ray",
    "frame_heating",
    "optics_emission",
    "stray_light",
    "calibrator_reflection",
    "solar_heating",
]
CASES = {
    "additive": {
        "effects": [{"type": name} for name in ADDITIVE],
        "transforms": [{"type": "cosmic_ray_cleaning"}, {"type": "thermal_regression"}],
    },
}
ALONE = """gain_drift spin_gain thermometry efficiency bandpass nonlinearity time_constant
mirror_offset mirror_jitter mirror_transient beam_offset beam_shape far_sidelobe
spatial_interferometry small_scale_anisotropy polarization_angle pointing_jitter orbital_dipole
solar_system adc ghost self_apodization chromatic_beam calibrator_gradient"""
CASES |= {name: {"effects": [{"type": name}]} for name in ALONE.split()}
CASES["vibration"] = {"effects": [{"type": "mirror_jitter", "vibration_hz": 20}]}
TABLE = Path(pixiefw.__file__).with_name("presets") / "rippled_bandpass.csv"
CASES["bandpass_table"] = {"effects": [{"type": "bandpass", "table": str(TABLE)}]}
CASES["jackknives"] = {"jackknives": "all"}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
parser.add_argument("--scans", type=int, default=64)
parser.add_argument("--mode", default="distortion")
parser.add_argument("--steady", type=int, metavar="N", help="time N scans, not whole commands")
args = parser.parse_args()


def cpu_s(**changes):
    # The orbit is shortened so that every null test has retraced rings and a spin reversal.
    mission = {"scans": args.scans, "mode": args.mode, "orbit_days": args.scans * 9216 / 86400}
    config = measure.job(args.scans, mission=mission, **changes)
    if args.steady:
        return measure.scan_cpu_s(config, args.steady)
    print(cost := measure.run(config))
    return cost.cpu_s


if not args.steady:
    measure.run(measure.job(1))  # compiles the kernels, which happens once after installation
for count, name in enumerate(args.cases):
    if count % 4 == 0:  # the machine's speed drifts
        base_s = cpu_s()
    print(f"{name:24s}{cpu_s(**CASES[name]) / base_s:.2f}× of {base_s:.2f} CPU-s", flush=True)
