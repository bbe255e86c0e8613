"""Blind runs of `flight`, with the hardware's errors drawn at random: pulls, and what is left.

A pull is (fitted − true)/error. `--coarse` has a quarter of the samples in a stroke, wider channels
to 2.4 THz, and shorter scans of a smoother sky. Each seed's figures are kept in `--out`, so a
stopped series goes on where it was.
"""

import argparse
import json
import tempfile
import time
import tomllib
from importlib.resources import files
from pathlib import Path

import ducc0
import numpy as np

import pixiefw
from pixiefw.api import CO_GHZ, DETECTORS, blackbody_slope, to_ecliptic
from pixiefw.testing.fixtures import merged

BANDS_GHZ = ((50, 600), (600, 1100), (1100, 2300))
INSEPARABLE = ("beam_shape", "far_sidelobe", "small_scale_anisotropy", "thermometry")
"""What a map cannot tell from the sky: the beam that it is seen through, and an offset of T₀."""
TRUTHS = {"nominal": (), "true beams and T₀": INSEPARABLE}
PULL_GHZ = (230, 1000, 1800)


def change(plugins, name, **values):
    next(plugin for plugin in plugins if plugin["type"] == name).update(values)


def by_detector(values):
    return dict(zip(DETECTORS, values.tolist(), strict=True))


def blind_config(seed, scans, coarse, without=()):
    """Return `flight` with errors drawn at random, and the true values."""
    rng = np.random.default_rng(seed)
    config = tomllib.loads((files("pixiefw.presets") / "flight.toml").read_text())
    config = merged(config, {"seed": seed, "mission": {"scans": scans}})
    effects = config["effects"]
    gain, tilt = rng.normal(0, 0.01, (2, 4))
    side, side_tilt = rng.normal(0, 1e-3, (2, 2))
    beams = rng.normal(0, 70, (2, 2))
    faster = 3 if coarse else 1  # the ringing must still die out before the white-light fringe
    truth = {
        "time_constant_fit/tau_s": rng.uniform(0.005, 0.009, 4),
        "nonlinearity_fit/coefficient": rng.uniform(-0.0015, -0.0005, 4),
        "phase_fit/delay_um": rng.uniform(-10, 10),
        "transient_fit/amplitude_um": rng.uniform(5, 15),
        "transient_fit/frequency_hz": rng.uniform(8, 12) * np.sqrt(faster),
        "transient_fit/decay_s": rng.uniform(0.07, 0.13) / faster,
        "beam_offset_fit/offset_arcsec": beams,
    }
    tau_s, coefficient, delay_um, amplitude_um, frequency_hz, decay_s, _ = truth.values()
    sides, tilts = (dict(zip("AB", x.tolist(), strict=True)) for x in (side, side_tilt))
    change(effects, "efficiency", detectors=by_detector(gain), sides=sides)
    change(effects, "bandpass", detectors_per_thz=by_detector(tilt), sides_per_thz=tilts)
    change(effects, "time_constant", tau_s=by_detector(tau_s))
    change(effects, "nonlinearity", coefficient=by_detector(coefficient))
    change(effects, "mirror_offset", delay_um=delay_um)
    ringing = {"amplitude_um": amplitude_um, "frequency_hz": frequency_hz, "decay_s": decay_s}
    change(effects, "mirror_transient", **ringing)
    change(effects, "thermometry", offset_k=rng.normal(0, 1e-5))
    change(effects, "beam_offset", a_arcsec=beams[0].tolist(), b_arcsec=beams[1].tolist())
    config["mission"]["start_year"] = rng.uniform(2030, 2031)  # each seed sees another sky
    common, differential = rng.uniform(0.04, 0.1), rng.normal(0, 3e-3)
    change(effects, "beam_shape", ellipticity=common, differential=differential)
    truth["beam_offset_fit/ellipticity"] = [[differential / 2, common], [-differential / 2, common]]
    if coarse:
        # Strokes of a quarter the length keep the sample rate, which the pulses need.
        config["mission"] |= {
            "stroke_s": 1.0,
            "spins_per_scan": 32,
            "orbit_days": 384 * 384 / 86400,
        }
        config["instrument"] = {
            "samples_per_stroke": 256,
            "passband": {"high_ghz": 2400.0},
            "distortion_channel_ghz": CO_GHZ / 3,
            "polarization_channel_ghz": CO_GHZ / 2,
        }
        config |= {"source": {"lmax": 6}, "map": {"nside": 8}, "jackknives": []}
        change(effects, "small_scale_anisotropy", lmin=7, lmax=20, scale=0.1)
        # The drift's rms is spread over a wider band, so less of it is slow.
        change(config["transforms"], "calibration", gain_rms=2.2e-6)
        # A sky this smooth cannot tell a sidelobe at 20° from an offset of the beam.
        change(effects, "far_sidelobe", angle_deg=0.0)
    config["effects"] = [effect for effect in effects if effect["type"] not in without]
    for effect, name in (("beam_offset", "offset_arcsec"), ("beam_shape", "ellipticity")):
        if effect in without:
            truth[f"beam_offset_fit/{name}"] = 0.0

    def curves(ghz):
        epsilon = (1 + gain[:, None]) * np.exp(np.outer(tilt, ghz / 1e3))
        a, b = (1 + side[:, None]) * np.exp(np.outer(side_tilt, ghz / 1e3))
        return {
            "efficiency": epsilon / epsilon.mean(axis=0),
            "transmission": (a + b) / 2 * epsilon.mean(axis=0),
            "imbalance": (a - b) / (a + b),
        }

    return config, truth, curves


def coupling_pulls(results, curves):
    """Return the pulls of the twelve mirrors' glow near its peak.

    A mirror's glow passes through its own side, whose imbalance the calibration leaves in it.
    """
    fit = results["fits/thermal_regression/polarization"].to_dataset().isel(surface=slice(12))
    channels = pixiefw.channels(results, "polarization")
    metal = channels.response(lambda ghz: 0.002 * np.sqrt(ghz / 100) * blackbody_slope(ghz))
    imbalance = curves(fit.frequency.values)["imbalance"]
    true = metal * np.array([1.005 * (1 + imbalance), -0.995 * (1 - imbalance)] * 6)
    pulls = (fit.coupling - true) / fit.coupling_error
    return pulls.sel(frequency=PULL_GHZ[0], method="nearest").values


def pulls(results, truth, curves):
    found = {}
    for path, true in truth.items():
        label, name = path.split("/")
        fit = results[f"fits/{label}"]
        found[name] = (fit[name].values - true) / fit[f"{name}_error"].values
    fit = results["fits/calibration"].to_dataset().sel(frequency=list(PULL_GHZ), method="nearest")
    for name, true in curves(fit.frequency.values).items():
        found[name] = (fit[name].values - true) / fit[f"{name}_error"].values
    found["coupling"] = coupling_pulls(results, curves)
    return {name: np.ravel(values).tolist() for name, values in found.items()}


def noiseless(config, names):
    """Return the config with only the named effects, and no correction."""
    effects = [effect for effect in config["effects"] if effect["type"] in names]
    return config | {"effects": effects, "transforms": [], "jackknives": []}


def high_latitudes(cube):
    """Return the pixels at |b| > 20° that were seen."""
    vectors = ducc0.healpix.Healpix_Base(cube.attrs["nside"], "RING").pix2vec(cube.pixel.values)
    high = abs(vectors @ to_ecliptic("galactic")[:, 2]) > np.sin(np.radians(20))
    return np.flatnonzero(high & (cube.integration_time.values > 0))


def left_over_noise(results, perfect):
    """Return the rms of (corrected − true)/noise at |b| > 20°, in each band."""
    found = {}
    for mode, names in (("distortion", "IQU"), ("polarization", "QU")):
        cube, true = (tree[f"sky/{mode}"].to_dataset() for tree in (results, perfect))
        pixels = high_latitudes(cube)
        for name in names:
            found[f"{mode} {name}"] = ratios = []
            for low, top in BANDS_GHZ:
                own, wanted = (c.sel(frequency=slice(low, top)) for c in (cube, true))
                ratio = (own[name].values - wanted[name].values) / own[f"{name}_noise"].values
                ratios.append(float(np.sqrt(np.mean(ratio[:, pixels] ** 2))))
    return found


def one_seed(seed, scans, coarse, workers, without, folder):
    """Return a seed's figures. The cubes go to a folder, since in memory they take 15 GB."""
    config, truth, curves = blind_config(seed, scans, coarse, without)
    start_s = time.process_time()
    results = pixiefw.run(config, folder / "flight", workers=workers)
    cpu_s = time.process_time() - start_s
    left = {}
    for title, names in TRUTHS.items():
        true = pixiefw.run(noiseless(config, names), folder / str(len(names)), workers=workers)
        ratios = left_over_noise(results, true)
        left |= {f"{name}, {title}": values for name, values in ratios.items()}
    joint = results["fits/joint"]
    tests = pixiefw.jackknife_table(results).to_dict("index") if config["jackknives"] else {}
    return {
        "pulls": pulls(results, truth, curves),
        "left": left,
        "chi2": float(joint.chi2 / joint.dof),
        "converged": bool(joint.converged),
        "tests": {name: [t["status"], t["sigma"], t["where"]] for name, t in tests.items()},
        "cpu_s": cpu_s,
    }


def report(runs):
    print(f"{len(runs)} seeds, {np.mean([run['cpu_s'] for run in runs]):.0f} CPU-seconds each")
    for name in runs[0]["pulls"]:
        values = np.concatenate([run["pulls"][name] for run in runs])
        rms = np.sqrt(np.mean(values**2))
        print(f"{name:16s}{values.size:4d} pulls: mean {values.mean():6.2f}, rms {rms:5.2f}")
    for name in runs[0]["left"]:
        worst = np.max([run["left"][name] for run in runs], axis=0)
        print(f"{name:36s}largest rms over the noise, by band: {worst.round(3)}")
    chi2, converged = [run["chi2"] for run in runs], sum(run["converged"] for run in runs)
    print(f"χ²/dof from {min(chi2):.2f} to {max(chi2):.2f}; {converged} converged")
    for name in runs[0]["tests"]:
        statuses, sigmas, _ = zip(*(run["tests"][name] for run in runs), strict=True)
        print(f"{name:24s}{statuses.count('fail')} fail; σ:", *(f"{s:5.1f}" for s in sigmas))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--first", type=int, default=1, help="the first seed")
    parser.add_argument("--scans", type=int, default=128)
    parser.add_argument("--coarse", action="store_true")
    names = ["beam_offset", "beam_shape", "far_sidelobe", "thermometry"]
    parser.add_argument("--without", nargs="+", default=[], choices=names, help="leave these out")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--out", type=Path, required=True, help="a folder for each seed's figures")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    runs = []
    for seed in range(args.first, args.first + args.seeds):
        kind = "_without_".join(["coarse" if args.coarse else "full", *args.without])
        path = args.out / f"{kind}_{args.scans}_{seed}.json"
        if not path.exists():
            with tempfile.TemporaryDirectory(dir=args.out) as folder:
                choices = args.scans, args.coarse, args.workers, args.without
                found = one_seed(seed, *choices, Path(folder))
            path.write_text(json.dumps(found))
        runs.append(json.loads(path.read_text()))
    report(runs)
