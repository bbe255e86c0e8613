"""Run the main commands in a new environment, with the oldest version of each dependency."""

import json
import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]
CONFIG = {
    "seed": 1,
    "jackknives": "all",
    "mission": {"mode": "both", "spins_per_scan": 32, "scans": 64, "orbit_days": 2.276},
    "instrument": {"samples_per_stroke": 128, "passband": {"high_ghz": 1100.0}},
    "map": {"nside": 4},
    "source": {"lmax": 15},
    "effects": [{"type": name} for name in ("white_noise", "one_over_f", "time_constant")],
    "transforms": [{"type": "time_constant_fit"}],
}
COMMANDS = """
--help
init new.toml
plugins
schema
check run.json
run run.json -o out
jackknife out
estimate out
budget run.json -o out --effect one_over_f
plot out
report out
export out -o maps --frequency-ghz 270
record run.json -o samples --scans 0
reduce fringes.csv --delay delay --signal signal --delay-unit mm
check-plugin periodic
"""
FRINGES = """
import numpy as np
z = np.linspace(-20, 20, 801)
signal = np.exp(-((z / 2) ** 2)) * np.cos(np.pi * z) + np.random.default_rng(0).normal(0, 1e-3, 801)
np.savetxt("fringes.csv", np.c_[z, signal], delimiter=",", header="delay,signal", comments="")
"""


def oldest():
    """Return pins at the lower bounds. ``numpy>=2.1`` gives ``numpy==2.1``, which is 2.1.0."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    wanted = [*project["dependencies"], *project["optional-dependencies"]["testing"]]
    return [re.sub(r">=([\d.]+).*", r"==\1", requirement) for requirement in wanted]


with tempfile.TemporaryDirectory(prefix="pixiefw-") as folder:
    venv.create(environment := Path(folder, "venv"), with_pip=True)
    python = environment / ("Scripts" if sys.platform == "win32" else "bin") / "python"
    subprocess.run([python, "-m", "pip", "install", "--quiet", ROOT, *oldest()], check=True)
    Path(folder, "run.json").write_text(json.dumps(CONFIG))
    subprocess.run([python, "-c", FRINGES], cwd=folder, check=True)
    failed = []
    for line in COMMANDS.strip().splitlines():
        command = [python, "-m", "pixiefw", *line.split()]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        print("FAILED" if done.returncode else "ok    ", f"pixiefw {line}", flush=True)
        if done.returncode:
            failed.append(line)
            print(done.stdout[-2000:], done.stderr[-4000:])
    sys.exit(bool(failed))
