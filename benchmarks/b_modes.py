"""Check that the estimator `b_modes` recovers r, over many skies.

    python benchmarks/b_modes.py cubes [--data DATA] [--skies 50]
    python benchmarks/b_modes.py runs [--data DATA] [--skies 2]

`cubes` makes each cube directly from the sky and white noise, at NSIDE 64. `runs` simulates half
a year in the time domain, on an instrument of 64 samples a stroke whose noise is that of a year.
Each sky has its own CMB and noise, and PySM's Galaxy from the folder of public data, or else the
built-in foregrounds. The exit status is 1 if an estimate is rejected, or if 50 or more pulls have
a mean over 0.4 or an rms outside 0.8 to 1.25.
"""

import argparse
import resource
import sys
import time
from pathlib import Path

import numpy as np
from distortions import galaxy

import pixiefw
from pixiefw.api import Channels, Cube, Random
from pixiefw.plugins.components.cmb import Cmb
from pixiefw.plugins.estimators.b_modes import BModes
from pixiefw.studies.budget.forecast import forecast
from pixiefw.studies.estimates.cubes import design_depth

DAYS = 365.25


def from_cubes(config, r, skies):
    channels, rng = Channels(config.setup(), "polarization"), np.random.default_rng(round(1e4 * r))
    depth = {name: design_depth(channels)[name] for name in "QU"}
    parts = [part for part in config.source.components if part.name != "cmb"]
    emissions = [e for part in parts for e in part.emissions(191, Random(1, part.key))]
    silent = {name: 0 * values for name, values in depth.items()}
    foregrounds = forecast(channels, emissions, 64, DAYS, silent, rng).maps
    for sky in range(skies):
        cmb = list(Cmb(r=r).emissions(191, Random(sky, f"cmb {r}")))
        yield forecast(channels, cmb, 64, DAYS, depth, rng).plus(foregrounds)


def from_runs(config, r, skies):
    parts = [part for part in config.source.components if part.name != "cmb"]
    changes = {
        "mission.mode": "polarization",
        "mission.thin": 2,
        "mission.orbit_days": 365.25,
        "instrument.samples_per_stroke": 64,
        "instrument.distortion_channel_ghz": config.instrument.polarization_channel_ghz,
        "instrument.passband.high_ghz": 1150,
        "source.components": [*parts, Cmb(r=r)],
        "source.lmax": 191,
        "effects": [{"type": "white_noise", "nep_w_rthz": 1e-16}],
    }
    for sky in range(skies):
        seed = sky + round(1e4 * r)
        results = pixiefw.run(config, overrides=changes | {"seed": seed}, workers=args.workers)
        yield Cube.from_dataset(results["sky/polarization"].to_dataset(), pixiefw.channels(results))


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("how", choices=["cubes", "runs"])
parser.add_argument("--data", type=Path, help="The folder of public data.")
parser.add_argument("--skies", type=int, default=50)
parser.add_argument("--r", type=float, action="append", help="Default: 0 and 0.01.")
parser.add_argument("--workers", type=int, default=1)
args = parser.parse_args()

source = {"components": galaxy(args.data)} if args.data else {}
config = pixiefw.load_config({"seed": 1, "source": source, "map": {"max_ghz": 700}})
good = True
for r in args.r or (0.0, 0.01):
    found, seconds = [], []
    for cube in (from_cubes if args.how == "cubes" else from_runs)(config, r, args.skies):
        start = time.process_time()
        found.append(BModes().estimate({"polarization": cube}))
        seconds.append(time.process_time() - start)
    values, sigmas = np.array([(one.value[0], one.sigma[0]) for one in found]).T
    pulls, rejected = (values - r) / sigmas, [one.rejection for one in found if one.rejection]
    rms = np.sqrt(np.mean(pulls**2))
    share, without, factor = (
        np.median([one.details[name] for one in found])
        for name in ("low_ell_share", "sigma_from_ell_10", "noise_factor")
    )
    print(
        f"r = {r}: mean {values.mean():.5f}, median σ {np.median(sigmas):.5f}; "
        f"pulls have a mean of {pulls.mean():.2f} and an rms of {rms:.2f}\n"
        f"  {share:.1%} of the information is from ℓ < 10; without it σ is {without:.4f}\n"
        f"  χ²/dof {np.mean([one.chi2 / one.dof for one in found]):.3f}, noise × {factor:.3f}, "
        f"{len(rejected)} rejected {rejected[:1]}; the slowest estimate took {max(seconds):.1f} s",
        flush=True,
    )
    good &= not rejected and (len(pulls) < 50 or (abs(pulls.mean()) < 0.4 and 0.8 < rms < 1.25))
print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
sys.exit(not good)
