"""Stores that earlier releases wrote. scripts/make_sample_store.py makes a new format's."""

import json
import runpy
import zipfile
from pathlib import Path

import pytest
import xarray as xr
import xdggs
from astropy import units
from helpers import tiny

import pixiefw
from pixiefw import export
from pixiefw.core.storage import store
from pixiefw.core.storage.store import FORMAT_VERSION

TESTS = Path(__file__).parents[2]
fingerprints = runpy.run_path(str(TESTS.parent / "scripts/make_sample_store.py"))["fingerprints"]


@pytest.fixture(scope="module", params=range(1, FORMAT_VERSION + 1))
def folder(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("format")
    with zipfile.ZipFile(TESTS / f"stores/format{request.param}.zip") as archive:
        archive.extractall(folder)
    return folder


def test_every_array_reads_as_it_was_written(folder):
    expected = json.loads((folder / "expected.json").read_text())
    assert len(expected) == 3
    for name, arrays in expected.items():
        assert fingerprints(folder / name) == arrays


def test_the_results_can_still_be_used(folder):
    results = pixiefw.open_results(folder / "run")
    assert {"sky", "effects", "fits", "jackknives", "budget"} <= set(results.children)
    assert pixiefw.load_config(json.loads(results.attrs["config"])).seed == results.seed
    ghz = pixiefw.channels(results, "distortion").frequency_ghz
    assert ghz.tolist() == results["sky/distortion"].frequency.values.tolist()
    tests = pixiefw.jackknife_table(results)
    assert (tests.status == "unsupported").tolist() == [False, True]
    assert len(export(results, folder / "fits", frequencies_ghz=[100])) == 2


def test_the_recording_still_gives_its_cube(folder):
    source = {"type": "recorded", "path": folder / "replay"}
    found = pixiefw.run({"seed": 1, "map": {"nside": 1}, "source": source}, workers=1)
    stored = pixiefw.open_results(folder / "replay")
    for path in ("sky/distortion", "gaps"):
        xr.testing.assert_allclose(found[path].to_dataset(), stored[path].to_dataset(), atol=1e-3)


def test_a_new_cube_decodes_as_healpix_and_its_units_parse(tmp_path):
    pixiefw.run(tiny(), tmp_path, workers=1)
    with xr.open_datatree(tmp_path / "results.zarr") as results:
        cube = results["sky/distortion"].to_dataset()
        assert "CF" not in results.attrs["Conventions"]  # its units lack the jansky
    grid = xdggs.decode(cube, convention="cf").dggs
    assert (grid.grid_info.nside, grid.grid_info.nest, cube.pixel.frame) == (2, False, "ecliptic")
    assert units.Unit(cube.I.units) == units.Jy / units.sr


def test_a_newer_format_is_refused(tmp_path):
    store.write(store.as_tree({}, {"format_version": FORMAT_VERSION + 1}), tmp_path, 1)
    with pytest.raises(pixiefw.ConfigError, match="upgrade pixiefw"):
        pixiefw.open_results(tmp_path)
