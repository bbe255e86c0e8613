"""Check the error budget: its presets, its errors, its scaling and its shared fits.

    python benchmarks/budget.py preset paper -o OUT [--flight RUN PERFECT]
    python benchmarks/budget.py seeds
    python benchmarks/budget.py scaling
    python benchmarks/budget.py fits

`preset` times a preset and judges each line. A budget that OUT already holds is judged without
being run again. RUN and PERFECT hold the estimates of `flight`, with and without its effects.
`seeds` compares a small budget's errors with its scatter over seeds, which for a bias is about the
true value. `scaling` compares a few scans with a whole mission. `fits` compares
`budget.fits = "own"` with "all" on the preset `quick`. The exit status is 1 if a target is missed.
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
from pixiefw.api import Injector, Light, Spectrum, Stage
from pixiefw.schema.stored_budget import parameters, rows
from pixiefw.studies.budget.summaries import budget_text

MOST_MINUTES, MOST_GB = {"paper": 45, "quick": 3}, 6
SMALL = {
    "seed": 1,
    "mission": {"spins_per_scan": 16, "calibrator_k": [2.725]},
    "instrument": {"samples_per_stroke": 64, "passband": {"high_ghz": 580}},
    "map": {"nside": 4},
    "source": {"components": []},
    "budget": {"foregrounds": {}, "polarized_foregrounds": {}, "minutes": 0, "together": False},
}
SCAN_DAYS = 16 * 48 / 86400


class Patchy(Injector):
    """A polarized bump in the spectrum, which differs from ring to ring but not between seeds."""

    name = "patchy"
    stage = Stage.OPTICS

    def apply(self, scan, random):
        ring = scan.plan.index // scan.setup.mission.cycle_scans
        height = 1 + np.random.default_rng(ring).uniform(-1, 1)
        bump = Spectrum(lambda ghz: 3e3 * height * np.exp(-(((ghz - 300) / 40) ** 2)))
        q = np.sin(2 * scan.nodes.spin_rad)
        scan.light.extend(Light(bump, port, 1.0, q) for port in scan.plan.sky_ports)


def judge(what, good, misses=()):
    print(f"{'met   ' if good else 'MISSED'} {what}", *(f"\n         {miss}" for miss in misses))
    return good


def timed(name, folder, workers):
    """Run a preset, and return whether it was quick and small enough."""
    command = [sys.executable, "-m", "pixiefw", "budget", name, "-o", folder, "--workers", workers]
    start = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    minutes, cpu = (time.perf_counter() - start) / 60, (usage.ru_utime + usage.ru_stime) / 60
    peak_gb = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return judge(
        f"{minutes:.1f} min of {MOST_MINUTES[name]}, {cpu:.1f} CPU-min, "
        f"{peak_gb:.2f} GB of {MOST_GB}",
        minutes <= MOST_MINUTES[name] and peak_gb <= MOST_GB,
    )


def preset(args):
    good = [(args.out / "results.zarr").exists() or timed(args.name, args.out, args.workers)]
    found = pixiefw.open_results(args.out)["budget"].to_dataset().load()
    print(f"\n{budget_text(found)}\n")
    singles, (summed, together) = rows(found)
    lines, names = [*singles, together], parameters(found)
    good.append(judge("no line failed", not any(row.failure for row in lines)))
    if args.name == "quick":  # only its time is promised
        return all(good)

    def check(what, kind, is_missed):
        figures = [(row.name, n, getattr(row, kind)[n]) for row in lines for n in names]
        misses = [
            f"{line}, {n}: {f.value:.3g} ± {f.error:.2g}" for line, n, f in figures if is_missed(f)
        ]
        good.append(
            judge(f"{what}: {len(figures) - len(misses)} of {len(figures)}", not misses, misses)
        )

    check("biases known to 0.5σ", "bias", lambda f: not f.error <= 0.5)
    check(
        "added errors over 0.1σ known to 25%",
        "added",
        lambda f: f.value + f.error > 0.1 and f.error > max(f.value, 0.1) / 4,
    )
    check("biases under 0.5σ", "bias", lambda f: not abs(f.value) <= 0.5)
    for name in names:
        one, other = together.bias[name], summed.bias[name]
        gap, error = one.value - other.value, np.hypot(one.error, other.error)
        print(f"       bias on {name}, together minus the sum: {gap:.2g} ± {error:.2g}")
    if args.flight:
        good += [_agrees(found, together, name, *args.flight) for name in names]
    return all(good)


def _agrees(found, together, name, *folders):
    """Compare one draw of the mission with the bias and the added error that the budget gives."""
    group = "estimates/b_modes" if name == "r" else "estimates/distortions"
    run, perfect = (
        pixiefw.open_results(f)[group].to_dataset().sel(parameter=name) for f in folders
    )
    sigma, bias, added = (
        float(found.sigma.sel(parameter=name)),
        together.bias[name],
        together.added[name],
    )
    shift, spread = (
        float(run["value"] - perfect["value"]) / sigma,
        np.hypot(bias.error, added.value),
    )
    return judge(
        f"flight moves {name} by {shift:.2f}σ, against {bias.value:.2f} ± {spread:.2f} here; "
        f"σ is {float(perfect['sigma']):.2g} there and {sigma:.2g} here",
        abs(shift - bias.value) <= 2.5 * spread,
    )


def seeds(args):
    effects = [{"type": "one_over_f"}, {"type": "cosmic_ray", "rate_hz": 0.2}, Patchy()]
    mission = {"mission.orbit_days": 2048 * SCAN_DAYS, "mission.days": 1024 * SCAN_DAYS}
    if args.out and (args.out / "results.zarr").exists():
        found = pixiefw.open_results(args.out)["sweep"].to_dataset().load()
    else:
        config, repeats = SMALL | {"effects": effects}, {"budget.repeats": args.repeats}
        vary = {"seed": range(args.seeds)}
        found = pixiefw.sweep(config, vary, args.out, overrides=mission | repeats, workers=1)
    found = found.sel(state="corrected")
    # The true bias of the hits is zero, and that of the bump is the one in all the rings.
    every = {"mission.orbit_days": 2048 * SCAN_DAYS, "mission.scans": 1024, "budget.repeats": 1}
    whole = pixiefw.budget(SMALL | {"effects": [Patchy()]}, overrides=every, workers=1)
    bump = whole.bias.sel(state="corrected", term="patchy", drop=True)
    centres = {"bias": bump * (found.term == "patchy")}
    centres["added_error"] = found.added_error.mean("seed")
    good = []
    # Gaussian noise cancels exactly in a bias, and a fixed signal adds no error.
    for name, terms in (
        ("bias", ["cosmic_ray", "patchy"]),
        ("added_error", ["cosmic_ray", "one_over_f"]),
    ):
        miss, error = found[name] - centres[name], found[f"{name}_error"]
        count = found.sizes["seed"] - (name == "added_error")
        ratios = ((miss**2).sum("seed") / count / (error**2).mean("seed")).sel(term=terms) ** 0.5
        for (term, parameter), ratio in ratios.to_series().items():
            what = f"{term}, {name} on {parameter}: scatter over rms error {ratio:.2f}"
            good.append(judge(what, 1 / 1.5 <= ratio <= 1.5))
    return all(good)


def scaling(args):
    config = SMALL | {"effects": [{"type": "one_over_f"}, Patchy()]}
    half = {
        "mission.orbit_days": 1024 * SCAN_DAYS,
        "budget.days": 512 * SCAN_DAYS,
        "budget.repeats": 2,
    }
    few, whole = (
        pixiefw.budget(config, overrides=half | length, workers=1)
        for length in ({"mission.days": 512 * SCAN_DAYS}, {"mission.scans": 512})
    )
    assert few.scaled.all()
    assert not whole.scaled.any()
    return _compare(few, whole, f"{int(few.scans.max())} scans", "512 scans")


def fits(args):
    changes = {"budget.minutes": 0, "budget.together": False}
    own, every = (
        pixiefw.budget("quick", effects=args.effect, overrides=changes | {"budget.fits": fits})
        for fits in ("own", "all")
    )
    return _compare(own, every, "own fits", "all fits")


def _compare(first, second, *titles):
    """Judge whether two budgets agree, within three errors or 0.1σ."""
    first, second = (
        b.sel(state="corrected", term=b.kind == "effect").reset_coords(drop=True)
        for b in (first, second)
    )
    good = []
    for name in ("bias", "added_error"):
        table = xr.Dataset(
            {
                f"{n}{end}": b[name + end] / b.sigma
                for n, b in zip("ab", (first, second), strict=True)
                for end in ("", "_error")
            }
        )
        for (term, parameter), row in table.to_dataframe(["term", "parameter"]).iterrows():
            what = (
                f"{term}, {name} on {parameter}: {row.a:.3g} ± {row.a_error:.2g} with {titles[0]}, "
            )
            what += f"{row.b:.3g} ± {row.b_error:.2g} with {titles[1]}"
            good.append(
                judge(what, abs(row.a - row.b) <= max(3 * np.hypot(row.a_error, row.b_error), 0.1))
            )
    return all(good)


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
commands = parser.add_subparsers(required=True)
options = {check: commands.add_parser(check.__name__) for check in (preset, seeds, scaling, fits)}
for check, own in options.items():
    own.set_defaults(check=check)
options[preset].add_argument("name", choices=list(MOST_MINUTES))
options[preset].add_argument("-o", "--out", type=Path, required=True)
options[preset].add_argument("--workers", default="2")
options[preset].add_argument("--flight", nargs=2, type=Path, metavar=("RUN", "PERFECT"))
options[seeds].add_argument("-o", "--out", type=Path)
options[seeds].add_argument("--seeds", type=int, default=20)
options[seeds].add_argument("--repeats", type=int, default=5)
options[fits].add_argument(
    "--effect", nargs="+", default=["gain_drift", "thermometry", "beam_shape"]
)
args = parser.parse_args()
sys.exit(not args.check(args))
