import healpy as hp
import numpy as np
import pytest
import reference as ref
from helpers import WHITE, tiny

import pixiefw
from pixiefw import export
from pixiefw.api import read_map


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    config = tiny(effects=[WHITE], map={"nside": 16, "max_ghz": 100})
    return folder, pixiefw.run(config, folder, workers=1).load()


def holding(results, maps):
    """Return the results with these maps in every channel."""
    results = results.copy(deep=True)
    for name, values, sigma in zip("IQU", maps, (1.0, 2.0, 2.0), strict=True):
        results["sky/distortion"][name][:] = values
        results["sky/distortion"][f"{name}_noise"][:] = sigma + 0 * values
    return results


def test_healpy_reads_what_the_cube_holds(run, command, tmp_path):
    assert command(f"export {run[0]} -o maps --frequency-ghz 60")[0] == 0
    (path,) = tmp_path.glob("maps/*")
    assert path.name == "sky_distortion_0057.64GHz_ecliptic.fits"
    maps, header = hp.read_map(path, field=None, h=True)
    cube = run[1]["sky/distortion"].isel(frequency=3)
    names = ["I", "Q", "U", "I_noise", "Q_noise", "U_noise", "integration_time"]
    np.testing.assert_array_equal(
        maps, [cube[name].astype(float).fillna(hp.UNSEEN) for name in names]
    )
    cards = {"TUNIT1": "Jy/sr", "COORDSYS": "E", "ORDERING": "RING", "POLCCONV": "COSMO"}
    assert cards.items() <= dict(header).items()
    again = read_map(path, frequency_ghz=57.6)
    np.testing.assert_array_equal(again.values, [cube[name] for name in "IQU"])
    assert (again.frame, again.unit.scale) == ("ecliptic", "Jy/sr")
    with pytest.raises(pixiefw.ConfigError, match="contradicts FREQ"):
        read_map(path, frequency_ghz=353)
    assert "--overwrite" in command(f"export {run[0]} -o maps")[2]
    assert "and 4 more" in command(f"export {run[0]} -o maps --overwrite")[1]
    assert "no channel at 900" in command(f"export {run[0]} --frequency-ghz 900")[2]
    assert "Did you mean 'sky/dist" in command(f"export {run[0]} --cube sky/distort")[2]


def test_given_the_store_itself_files_go_beside_it(command, tmp_path):
    pixiefw.run(tiny(), tmp_path / "out", workers=1)
    assert command("export out/results.zarr --frequency-ghz 60")[0] == 0
    assert command("plot out/results.zarr maps")[0] == 0
    assert command("plot out maps -o elsewhere")[0] == 0
    folders = {path.parent for end in ("*.fits", "*.png") for path in tmp_path.rglob(end)}
    assert folders == {tmp_path / name for name in ("out/fits", "out/plots", "elsewhere")}


@pytest.mark.parametrize(
    ("lmax", "unseen", "method", "error"), [(24, 0, "HARMONIC", 1e-4), (4, 300, "NEAREST", 0.1)]
)
def test_the_galactic_frame_turns_q_and_u(run, tmp_path, lmax, unseen, method, error):
    alm = ref.random_alm(lmax, seed=2)
    maps = hp.alm2map(alm, 16)
    maps[:, :unseen] = np.nan
    (path,) = export(holding(run[1], maps), tmp_path, frequencies_ghz=[60], frame="galactic")
    found, header = hp.read_map(path, field=range(6), h=True)
    assert (dict(header)["COORDSYS"], dict(header)["RESAMPLE"]) == ("G", method)
    expected = hp.alm2map(hp.Rotator(coord="EG").rotate_alm(alm), 16)
    good = found[0] != hp.UNSEEN
    assert (~good).sum() == pytest.approx(unseen, rel=0.05)
    assert ((found[:3] - expected)[:, good].std(axis=1) < error * expected.std(axis=1)).all()
    np.testing.assert_allclose(found[3:, good].T, np.tile([1, 2, 2], (good.sum(), 1)))


def test_the_galactic_frame_does_not_smooth_the_noise(run, tmp_path):
    noise = np.random.default_rng(0).normal(size=(3, 3072))
    (path,) = export(holding(run[1], noise), tmp_path, frequencies_ghz=[60], frame="galactic")
    np.testing.assert_allclose(hp.read_map(path, field=range(3)).std(1), noise.std(1), rtol=0.05)
