"""Pulls of μ and y on PySM's Galaxy, for one year with the calibrator in.

    python benchmarks/distortions.py DATA --cache FOLDER

DATA is the folder of public data that the tests use. The sky is simulated once, without noise,
on thinned rings. Each seed then adds its own μ and y, which enter linearly, and white noise with
the channels' true covariance. --jitter-nm adds the noise of the mirror's jitter, which follows the
slope of each pixel's interferogram. With --end-to-end, each seed is a whole simulation instead.
The exit status is 1 if 50 or more pulls of the default model have a mean over 0.4 or an rms
outside 0.8 to 1.25, or if one of those fits is rejected.
"""

import argparse
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import pixiefw
from pixiefw.api import Random, blackbody_slope
from pixiefw.plugins.components.cosmic import Distortion
from pixiefw.plugins.estimators.distortions import Distortions
from pixiefw.studies.estimates.cubes import cubes_of
from pixiefw.testing.estimators import with_noise

YEAR_DAYS = 365.25
CMB = [{"type": "dipole"}, {"type": "cmb"}]
# None of these has the parameters at which the estimator starts.
REST = [
    {"type": "distortion", "y": 1.77e-6, "electron_kev": 1.245},
    {"type": "cib", "beta": 0.64, "temperature_k": 18.0, "amplitude_jy_sr": 4e5},
    {"type": "free_free", "electron_k": 8000.0},
    {"type": "spinning_dust"},
    {"type": "zodiacal", "temperature_k": 260.0, "break_ghz": 1700.0},
    {"type": "co", "ratios": [1.0, 0.5, 0.3, 0.2]},
    {"type": "cii"},
]


def galaxy(data):
    maps = data / "maps"
    dust = maps / "pysm_d1_beta_temperature_64.fits"
    common = {"type": "map", "precision": 1e-8}
    return [
        common
        | {"label": "dust", "sed": "dust", "frequency_ghz": 353}
        | {"path": maps / "check1therm_353p0_64.fits"}
        | {"beta": {"path": dust, "column": "BETA"}}
        | {"temperature_k": {"path": dust, "column": "TEMP"}},
        common
        | {"label": "synchrotron", "sed": "synchrotron", "frequency_ghz": 30}
        | {"path": maps / "check2synch_30p0_64.fits"}
        | {"index": {"path": maps / "pysm_s1_index_64.fits", "defined_in": "K_RJ"}},
    ]


def config(components, thin, seed=1, effects=()):
    return {
        "seed": seed,
        "mission": {"thin": thin},
        "map": {"nside": 16},
        "source": {"lmax": 191, "components": components},
        "effects": list(effects),
    }


def distortion(seed):
    rng = np.random.default_rng([seed, 1])
    return Distortion(mu=rng.uniform(-1e-5, 1e-5), y=rng.uniform(0, 1e-5))


def with_jitter(cube, seed, jitter_nm):
    """Return the cube with white noise and jitter in its real and its imaginary part."""
    channels, band, seen = cube.channels, cube.band(), cube.time_s > 0
    waves = channels.transform(np.eye(channels.delay_m.size))
    per_m = 2 * np.pi * channels.frequency_ghz / 0.299792458
    light = cube.read("I").T * channels.passband * channels.width_ghz
    to_slope = per_m[:, None] * np.sin(np.outer(per_m, channels.delay_m))
    step_k = np.std(channels.setup.mission.calibrator_k)
    calibrator = (
        step_k * channels.response(blackbody_slope) * channels.passband * channels.width_ghz
    )
    slope = np.hypot(light @ to_slope, calibrator @ to_slope)
    white = cube.depth["I"][band.stop // 2] / np.linalg.norm(waves.real[:, band.stop // 2])
    variance = white**2 + (1e-9 * jitter_nm * slope) ** 2 * channels.setup.mission.stroke_s
    draws = np.random.default_rng(seed).normal(size=variance.shape)
    noise = channels.transform(
        draws * np.sqrt(variance / np.where(seen, cube.time_s, np.inf)[:, None])
    )
    typical = np.median(variance[seen], axis=0)
    return replace(
        cube.plus({"I": noise.real.T}),
        depth={"I": np.sqrt(typical @ waves.real**2)},
        imaginary={"I": noise.imag.T},
        imaginary_depth={"I": np.sqrt(typical @ waves.imag**2)},
    )


def drawn(components, folder, options):
    """Yield each seed's distortion and cubes, from one simulation without noise."""
    if not (folder / "results.zarr").exists():
        pixiefw.run(config(components, options.thin), folder, workers=1)
    cube = cubes_of(pixiefw.open_results(folder))[0]["distortion"].lasting(options.days)
    cube = replace(cube, maps={"I": cube.read("I")})
    for seed in range(options.seeds):
        (emission,) = (true := distortion(seed)).emissions(2, Random(0, "distortion"))
        signal = cube.channels.response(emission.spectrum)[:, None]
        sky = cube.plus({"I": signal})
        if options.jitter_nm:
            yield true, {"distortion": with_jitter(sky, seed, options.jitter_nm)}
        else:
            yield true, with_noise({"distortion": sky}, seed)


def simulated(components, options):
    """Yield the same from whole simulations, whose lower noise makes up for the missing scans."""
    mission = pixiefw.load_config(config([], options.thin)).mission
    days = len(mission.scan_indices()) * mission.scan_s / 86_400
    lower = np.sqrt(days / options.days)
    nep = {"nep_w_rthz": 2e-16 * lower}
    effects = [{"type": "white_noise", **nep}, {"type": "one_over_f", **nep}]
    if options.jitter_nm:
        effects.append({"type": "mirror_jitter", "rms_nm": options.jitter_nm * lower})
    for seed in range(options.seeds):
        true = distortion(seed)
        table = config([*components, true], options.thin, seed, effects)
        yield true, cubes_of(pixiefw.run(table, workers=1))[0]


def report(trials, models, y_of_sky):
    found = {model: [] for model in models}
    for true, cubes in trials:
        for model, rows in found.items():
            one = Distortions(model=model).estimate(cubes)
            pulls = (one.value[:2] - [true.mu, true.y + y_of_sky]) / one.sigma[:2]
            rows.append([*pulls, *one.sigma[:2], one.chi2 / one.dof, bool(one.rejection)])
    good = True
    for model, rows in found.items():
        mean, rms = np.mean(rows, axis=0), np.sqrt(np.mean(np.square(rows), axis=0))
        print(f"{model}: χ²/dof {mean[4]:.3g}, {mean[5] * len(rows):.0f} of {len(rows)} rejected")
        for i, name in enumerate(("mu", "y")):
            low, middle, high = np.percentile(rows, [16, 50, 84], axis=0)[:, 2 + i]
            sigma = f"σ {middle:.2e} ({low:.2e} to {high:.2e})"
            print(f"  {name:3}{sigma}, pulls: mean {mean[i]:+.2f}, rms {rms[i]:.2f}")
            if model == "pixels" and len(rows) >= 50:
                good &= abs(mean[i]) < 0.4 and 0.8 < rms[i] < 1.25 and not mean[5]
    return good


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--sky", choices=("pysm", "full"), default="full")
    parser.add_argument("--models", nargs="+", default=["pixels"])
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--days", type=float, default=YEAR_DAYS)
    parser.add_argument("--jitter-nm", type=float, default=0.0)
    parser.add_argument("--thin", type=int, default=8)
    parser.add_argument("--cache", type=Path, help="keeps the simulation without noise")
    parser.add_argument("--end-to-end", action="store_true")
    options = parser.parse_args()
    full = options.sky == "full"
    components = [*galaxy(options.data), *CMB, *REST * full]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(options.cache or scratch, f"{options.sky}_{options.thin}")
        if options.end_to_end:
            trials = simulated(components, options)
        else:
            trials = drawn(components, folder, options)
        sys.exit(not report(trials, options.models, REST[0]["y"] * full))
