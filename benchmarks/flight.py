"""The preset `flight` as users run it, timed beside peers, and compared with a perfect instrument.

The perfect instrument has the same draws of the detector noise, and no other effect. Both stores
and the timings are kept in `--out`. What is already there is not run again, so the same command
repeats the analysis.
"""

import argparse
import json
import statistics
import subprocess
import tomllib
from importlib.resources import files
from pathlib import Path

import measure
import numpy as np
from blind import BANDS_GHZ, high_latitudes

import pixiefw
from pixiefw.estimation.regions import Regions
from pixiefw.plugins.estimators.distortions import Distortions
from pixiefw.studies.estimates.cubes import cubes_of

DETECTOR_NOISE = ("photon_noise", "white_noise", "one_over_f")


def perfect(config):
    noise = [effect for effect in config["effects"] if effect["type"] in DETECTOR_NOISE]
    return config | {"effects": noise, "transforms": [], "jackknives": []}


def peer_ns(python, script):
    rate = subprocess.run([python, script], capture_output=True, check=True).stdout.split()[-1]
    return 1e9 / float(rate)


def timed(config, folder, workers, peer=None):
    """Run a config unless it has been run, and return its cost and the peer's."""
    path = folder.with_suffix(".json")
    if not path.exists():
        if folder.exists():
            raise SystemExit(f"{folder} is unfinished, so its cost would be too low; remove it")
        # The machine's speed drifts, so the peer runs before and after.
        peers = [peer_ns(*peer)] if peer else []
        cost = measure.run(config, "--workers", str(workers), out=folder)
        peers += [peer_ns(*peer)] if peer else []
        path.write_text(json.dumps({"cost": cost, "peer_ns": peers}))
    kept = json.loads(path.read_text())
    return measure.Cost(*kept["cost"]), kept["peer_ns"]


def added_noise(flown, ideal):
    """Print the noise of the flight, and the part that the two runs do not share, over the ideal.

    Both come from the imaginary parts, which hold no sky.
    """
    shares = {}
    for mode, name in (("distortion", "I_imag"), ("polarization", "Q_imag")):
        cubes = [tree[f"sky/{mode}"].to_dataset() for tree in (flown, ideal)]
        pixels = high_latitudes(cubes[1])
        for low, top in BANDS_GHZ:
            own, other = (cube.sel(frequency=slice(low, top)) for cube in cubes)
            noise = other[f"{name}_noise"].values[:, pixels]
            a, b = (cube[name].values[:, pixels] / noise for cube in (own, other))
            shares.setdefault(mode, added := np.sqrt(np.mean((a - b) ** 2)))
            ratio = np.sqrt(np.mean(a**2) / np.mean(b**2))
            print(f"{mode:13s}{low:5d}–{top:4d} GHz: noise ×{ratio:.3f}, not shared {added:.3f}")
    return shares


def shifts(folders, shares):
    """Print each parameter in both runs, and its shift in units of the ideal error."""
    flown, ideal = (pixiefw.estimate(folder) for folder in folders)
    for label, mode in (("distortions", "distortion"), ("b_modes", "polarization")):
        for title, found in (("flight", flown[label]), ("perfect", ideal[label])):
            reason = found.attrs.get("reason") or "accepted"
            fit = (
                f"χ² {float(found.chi2):.1f} for {float(found.dof):.1f}" if "chi2" in found else ""
            )
            print(f"{label}, {title}: {fit}; {reason}")
        if not all("value" in tree[label] for tree in (flown, ideal)):
            continue
        for name in ideal[label].parameter.values:
            (value, sigma), (true, error) = (numbers(t[label], name) for t in (flown, ideal))
            print(
                f"  {name:10s}{value:11.3e} ± {sigma:.2e}, perfect {true:11.3e} ± {error:.2e}: "
                f"shift {(value - true) / error:+.2f}σ; the added noise gives ±{shares[mode]:.2f}σ"
            )


def linear_shifts(flown, ideal):
    """Print the shifts of μ and y with the weights of the ideal run, and what noise explains.

    The weights of each run follow its own noise, and so add a shift of their own. The expected
    scatter is measured between the regions of the sky.
    """
    cubes = [cubes_of(tree)[0] for tree in (flown, ideal)]
    weights = Distortions().spectrum_weights(cubes[1])[:2]
    sigmas = Distortions().estimate(cubes[1]).covariance.diagonal()[:2] ** 0.5
    own, other = (c["distortion"] for c in cubes)
    band, kept = other.band(), other.outside_galaxy(20)
    own, other = (Regions.of(cube, band, kept) for cube in (own, other))
    each = (own.spectra - other.spectra) @ weights[:, band].T / sigmas
    mean = other.shares @ each
    scatter = np.sqrt(other.shares**2 @ (each - mean) ** 2)
    for name, shift, noise in zip(("mu", "y"), mean, scatter, strict=True):
        print(f"  {name:10s}with the same weights: {shift:+.2f}σ; the regions give ±{noise:.2f}σ")


def numbers(found, name):
    prefix = "rejected_" if found.attrs.get("reason") and "rejected_value" in found else ""
    return [float(found[prefix + key].sel(parameter=name)) for key in ("value", "sigma")]


def verdict(results):
    joint = results["fits/joint"]
    print(
        f"joint fit: χ² {float(joint.chi2):.0f} for {int(joint.dof)}, largest remaining step "
        f"{float(abs(joint.remaining_step).max()):.2f}σ; {joint.attrs.get('warning', 'accepted')}"
    )
    print(pixiefw.jackknife_table(results)[["status", "sigma", "where"]].to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="a folder for the stores")
    parser.add_argument("--scans", type=int, help="cut the mission short")
    parser.add_argument("--speed", action="store_true", help="do not run the perfect instrument")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument(
        "--peer",
        nargs=2,
        metavar=("PYTHON", "SCRIPT"),
        help="a script that prints a peer's samples per CPU-second last",
    )
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    config = tomllib.loads((files("pixiefw.presets") / "flight.toml").read_text())
    if args.scans:
        del config["mission"]["days"]
        config["mission"]["scans"] = args.scans
    folders = args.out / "flight", args.out / "perfect"
    cost, peers_ns = timed(config, folders[0], args.workers, args.peer)
    print(f"flight:  {cost}", flush=True)
    if peers_ns:
        ratio = statistics.mean(peers_ns) / cost.sample_ns
        print(f"peer: {np.round(peers_ns)} ns/sample; flight is {ratio:.2f}× as fast", flush=True)
    verdict(flown := pixiefw.open_results(folders[0]))
    if args.speed:
        raise SystemExit
    print(f"perfect: {timed(perfect(config), folders[1], args.workers)[0]}", flush=True)
    shifts(folders, added_noise(flown, ideal := pixiefw.open_results(folders[1])))
    linear_shifts(flown, ideal)
