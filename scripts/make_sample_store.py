"""Write tests/stores/format<N>.zip, a small store with every kind of group.

Run it when the format's version rises. The file of a released format is never made again.
"""

import hashlib
import json
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import xarray as xr

import pixiefw
from pixiefw.core.storage.store import FORMAT_VERSION

STORES = Path(__file__).parents[1] / "tests" / "stores"
CONFIG = {
    "seed": 1,
    "mission": {"spins_per_scan": 16, "scans": 32, "orbit_days": 64 * 768 / 86400, "mode": "both"},
    "instrument": {"samples_per_stroke": 32, "passband": {"high_ghz": 290.0}},
    "map": {"nside": 2},
    "source": {"lmax": 4, "components": [{"type": "dipole"}, {"type": "cmb"}]},
    "effects": [{"type": "white_noise"}, {"type": "mirror_offset"}],
    "budget": {"repeats": 2, "cut_deg": 0, "foregrounds": {}, "polarized_foregrounds": {}},
}
PRODUCTS = {
    "output": {"effect_cubes": True, "effect_nside": 1},
    "transforms": [
        {"type": "phase_fit", "iterations": 1},
        {"type": "direct_binning"},
        {"type": "spin_moments", "moments": [1], "nside": 1},
    ],
    "jackknives": [{"type": "forward_reverse"}, {"type": "spin_direction"}],
}


def fingerprints(store):
    """Return the dimensions and a checksum of every array, by path."""
    found = {}
    for node in xr.open_datatree(store, engine="zarr").subtree:
        for name, variable in node.to_dataset(inherit=False).variables.items():
            values = variable.values
            if values.dtype.kind in "OUT":
                data = json.dumps(values.tolist()).encode()
            else:
                data = np.asarray(values, values.dtype.newbyteorder("<")).tobytes()
            digest = hashlib.sha256(data).hexdigest()[:16]
            found[f"{node.path.rstrip('/')}/{name}"] = [*variable.dims, digest]
    return found


def make(folder):
    run, key = folder / "run", "effects.mirror_offset.delay_um"
    pixiefw.run(CONFIG | PRODUCTS, run, workers=1)
    pixiefw.budget(CONFIG, run, workers=1)
    pixiefw.sweep(CONFIG, {"seed": [1, 2]}, run, workers=1)
    pixiefw.tolerance(CONFIG, key, run, workers=1)
    clean = CONFIG | {"effects": CONFIG["effects"][:1], "jackknives": PRODUCTS["jackknives"]}
    pixiefw.detection_matrix(clean, run, effects=["mirror_offset"], workers=1)
    pixiefw.false_alarms(clean, run, seeds=2, workers=1)
    pixiefw.record(CONFIG, folder / "replay", scans=[2], overrides={"instrument.detectors": ["Lx"]})
    source = {"type": "recorded", "path": folder / "replay"}
    pixiefw.run({"seed": 1, "map": {"nside": 1}, "source": source}, folder / "replay", workers=1)
    stores = sorted(folder.glob("*/*.zarr"))
    expected = {store.relative_to(folder).as_posix(): fingerprints(store) for store in stores}
    (folder / "expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    STORES.mkdir(exist_ok=True)
    target = STORES / f"format{FORMAT_VERSION}.zip"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        make(folder)
        with zipfile.ZipFile(target, "w") as archive:
            for path in sorted(p for p in folder.rglob("[!.]*") if p.is_file()):
                data = path.read_bytes()
                if path.suffix == ".json":
                    data = data.replace(str(folder).encode(), b"..")
                entry = zipfile.ZipInfo(path.relative_to(folder).as_posix())
                archive.writestr(entry, data, zipfile.ZIP_DEFLATED)
    print(f"Wrote {target}, {target.stat().st_size / 1e3:.0f} kB")
