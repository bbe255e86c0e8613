"""What the beams' offsets and ellipticities put into each null, before and after the correction.

The scans, beam and sky are those of `flight`. The instrument has wide channels, to be quick, and an
NEP that keeps the dust's signal-to-noise ratio within a quarter of the true one.
"""

import argparse
import re
import tempfile
from pathlib import Path

import numpy as np
from blind import blind_config

import pixiefw
from pixiefw.api import CO_GHZ, blackbody

TESTS = ("spin_dipole", "spin_high", "x_y")


def beam_config(seed, scans, corrected):
    config = blind_config(seed, scans, coarse=False)[0]
    beams = [e for e in config["effects"] if e["type"] in ("beam_offset", "beam_shape")]
    fit = {"type": "beam_offset_fit", "ellipticity": True}
    return config | {
        "instrument": {
            "samples_per_stroke": 64,
            "distortion_channel_ghz": CO_GHZ,
            "polarization_channel_ghz": CO_GHZ,
            "passband": {"high_ghz": 3400},
        },
        "effects": [*beams, {"type": "white_noise", "nep_w_rthz": 4e-16}],
        "transforms": [{"type": "baseline_removal"}, *([fit] if corrected else [])],
        "jackknives": [test for test in config["jackknives"] if test["type"] in TESTS],
    }


def dust_over_noise(nulls):
    """Return the rms of each null's amplitude in the dust's spectrum, over its error."""
    ghz = nulls.frequency.values
    weights = (ghz**1.6 * blackbody(ghz, 20.0))[:, None] / nulls.null_noise.values
    pulls = np.nansum(weights * nulls.null_cube.values / nulls.null_noise.values, axis=1)
    norms = np.nansum(weights**2, axis=1)
    return np.sqrt(np.nanmean(pulls**2 / np.where(norms > 0, norms, np.nan), axis=1))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=7)
    parser.add_argument("--scans", type=int, default=128)
    args = parser.parse_args()
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for corrected in (False, True):
            config = beam_config(args.seed, args.scans, corrected)
            results = pixiefw.run(config, Path(folder) / str(corrected))
            for test in TESTS:
                for mode, nulls in results[f"jackknives/{test}"].children.items():
                    for name, rms in zip(nulls.null.values, dust_over_noise(nulls), strict=True):
                        moment = re.sub("cos |sin |^[LR] ", "", name)
                        row = found.setdefault(f"{test}, {moment}, {mode}", ([], []))
                        row[corrected].append(rms)
    for name, row in sorted(found.items()):
        before, after = np.sqrt(np.mean(np.square(row), axis=1))
        print(f"{name:40s}{before:8.1f} before, {after:6.1f} after")
