"""Tiny seeded runs of every built-in plugin, against the numbers that they gave when released.

`python tests/test_seeded.py` adds a case for each plugin that has none. A case changes only when
a wrong result is corrected: give the plugin's name to that command, and say why in the commit.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

import pixiefw
from pixiefw.testing import observe, tiny_config

CASES = Path(__file__).with_name("seeded")
FOLDER = "<folder>"
BUILT_IN = {f"{e.kind}-{e.name}": e for e in pixiefw.list_plugins() if e.package == "pixiefw"}
SKY = {"components": [{"type": "cmb"}, {"type": "dipole"}, {"type": "dust"}]}
TOLERANCE = 1e-4
"""Of an array's rms. Another kind of CPU changes the noise by 1e-6, and fits amplify that."""


def new_config(entry, folder):
    """Return the plugin's example as plain data, so that the case outlives the example."""
    example = entry.plugin.example(folder)
    own = {"type": entry.name, **example.pop("parameters", {})}
    config = tiny_config(mission={"scans": 8, "mode": "both"}, source=SKY)
    for key, value in example.items():
        config[key] = config.get(key, {}) | value if isinstance(value, dict) else value
    if "days" in config["mission"]:
        del config["mission"]["scans"]
    effects = config.setdefault("effects", [])
    if entry.kind == "effect":
        effects.append(own)
    elif entry.kind == "source":
        config["source"] = own
        if entry.plugin.recorded:
            config = {key: config[key] for key in ("seed", "map", "source")}
    elif entry.kind == "component":
        config["source"]["components"] = [own]
        config["instrument"] |= {"passband": {}, "samples_per_stroke": 256}
    else:
        wanted = {"white_noise", *getattr(entry.plugin, "removes", ())}
        effects += [{"type": name} for name in sorted(wanted - {e["type"] for e in effects})]
        config["jackknives" if entry.kind == "jackknife" else f"{entry.kind}s"] = [own]
    return json.loads(json.dumps(config, default=str).replace(str(folder), FOLDER))


def arrays(entry, config, folder):
    """Yield the name and values of each result, and the size of its rounding errors."""
    if getattr(entry.plugin, "recorded", False):
        pixiefw.record(tiny_config(effects=[{"type": "white_noise"}]), folder)
    entry.plugin.example(folder)  # writes the input files
    config = json.loads(json.dumps(config).replace(FOLDER, folder.as_posix()))
    if entry.kind == "effect":
        for scan in range(3):
            seen, clean = observe(config, scan), observe(config | {"effects": []}, scan)
            yield f"scan {scan}", seen.power_w - clean.power_w, 1e-15 * clean.power_w.max()
            for name in seen.housekeeping.keys() & {"calibrator_k"}:
                yield f"scan {scan} {name}", seen.housekeeping[name] - 2.725, 1e-15
            if seen.delay_reading_m is not None:
                yield f"scan {scan} delay reading", seen.delay_reading_m, 0.0
        return
    if entry.kind == "estimator":
        found = pixiefw.estimate(pixiefw.run(config, workers=1))[entry.name]
        # Parameters differ by many powers of ten, so each is an array of its own.
        for name in found.parameter.values:
            value, sigma = (found[key].sel(parameter=[name]).values for key in ("value", "sigma"))
            yield name, value, 1e-3 * sigma[0]
            yield f"sigma of {name}", sigma, 1e-3 * sigma[0]
        return
    groups = {"transform": ("fits", "sky", entry.name), "jackknife": ("jackknives",)}
    for node in pixiefw.run(config, workers=1).subtree:
        if node.path.split("/")[1] in groups.get(entry.kind, ("sky",)):
            for name, values in node.data_vars.items():
                if values.dtype.kind == "f":
                    rounding = 1e-3 if values.attrs.get("units", "").startswith("Jy") else 0.0
                    if (error := node.data_vars.get(f"{name}_error")) is not None:
                        # A value that is fitted to noise alone can be far below its error.
                        rounding += 1e-3 * summary(error.values)[0]
                    if name == "remaining_step":  # it is in units of the errors
                        rounding += 1e-3
                    yield f"{node.path}/{name}", values.values, rounding


def summary(values):
    """Return the rms and a random projection, which any change of a draw or a sign moves."""
    values = np.where(np.isfinite(values), values, 0).astype(float).ravel()
    weights = np.random.default_rng(0).standard_normal(values.size)
    count = max(values.size, 1)
    return [np.sqrt(values @ values / count), values @ weights / np.sqrt(count)]


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_seeded_run_keeps_its_numbers(name, tmp_path):
    path = CASES / f"{name}.json"
    assert path.exists(), "this plugin is new; run python tests/test_seeded.py"
    case = json.loads(path.read_text())
    found = {key: rest for key, *rest in arrays(BUILT_IN[name], case["config"], tmp_path)}
    assert any(rms > 0 for rms, _ in case["numbers"].values())
    for key, expected in case["numbers"].items():
        values, rounding = found[key]
        allowed = TOLERANCE * expected[0] + rounding
        np.testing.assert_allclose(summary(values), expected, rtol=0, atol=allowed, err_msg=key)


def write_case(name, entry):
    path = CASES / f"{name}.json"
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        known = path.exists()
        config = json.loads(path.read_text())["config"] if known else new_config(entry, folder)
        rows = [
            f"{json.dumps(key)}: [{', '.join(f'{value:.7e}' for value in summary(values))}]"
            for key, values, _ in arrays(entry, config, folder)
        ]
    numbers = ",\n".join(rows)
    path.write_text(f'{{"config": {json.dumps(config)},\n"numbers": {{\n{numbers}\n}}}}\n')


if __name__ == "__main__":
    for name, entry in BUILT_IN.items():
        if entry.name in sys.argv[1:] or not (CASES / f"{name}.json").exists():
            write_case(name, entry)
