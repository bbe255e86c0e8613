"""From a simulated run to stored estimates, in Python and on the command line."""

import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest

import pixiefw
from pixiefw.api import ConfigError, blackbody_excess
from pixiefw.estimation.brightness import measured_noise
from pixiefw.estimation.regions import Regions
from pixiefw.schema.groups import added
from pixiefw.studies.estimates.cubes import cubes_of, design_depth
from pixiefw.testing import tiny_config

MU, Y = 3e-4, 1e-4
SKY = [{"type": "distortion", "mu": MU, "y": Y}, {"type": "cmb"}, {"type": "dust"}]
PLUGIN = """
from pixiefw.api import Spectrum, SpectrumEstimator

class Flat(SpectrumEstimator):
    name = "flat"

    def signals(self):
        return {**super().signals(), "flat_jy_sr": Spectrum(lambda ghz: 1 + 0 * ghz)}
"""


def config(**changes):
    whole = {"mission": {"scans": 32, "mode": "both"}, "source": {"components": SKY}}
    return tiny_config(**whole | {"effects": [{"type": "white_noise"}]} | changes)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    pixiefw.run(config(), out := tmp_path_factory.mktemp("estimates") / "out", workers=1)
    return out


@pytest.fixture
def out(finished, tmp_path):
    return Path(shutil.copytree(finished, tmp_path / "out"))


def test_the_estimates_of_a_run_are_right_and_are_stored(out, command):
    status, text, _ = command("estimate out")
    stored = pixiefw.open_results(out)["estimates"]
    assert status == 0
    assert all(word in text for word in ("mu ", "r = ", "±", "degrees of freedom"))
    for label, truth in {"distortions": [MU, Y, 0], "b_modes": [0]}.items():
        group = stored[label]
        assert (abs(group["value"] - truth) < 4 * group["sigma"]).all()
        np.testing.assert_allclose(np.diag(group["covariance"]), group["sigma"] ** 2)
        assert group["p_value"] > 1e-3
        assert np.isfinite(group["residual"]).all()
    assert stored["distortions/sigma"].sel(parameter="mu") < MU / 10


def test_a_rejected_fit_gives_no_number_and_keeps_the_other_estimates(out, command):
    pixiefw.estimate(out)
    line = "estimate out distortions --set distortions.model=linear"
    status, text, _ = command(line + " --set distortions.foregrounds={}")
    stored = pixiefw.open_results(out)["estimates"]
    assert (status, "REJECTED" in text, "±" in text) == (1, True, False)
    assert np.isnan(stored["distortions/value"]).all()
    assert np.isfinite(stored["distortions/rejected_value"]).all()
    assert np.isfinite(stored["b_modes/value"]).all()


def test_an_estimator_in_a_file_runs_only_when_the_file_is_named(finished, tmp_path):
    (path := tmp_path / "flat.py").write_text(PLUGIN)
    results = pixiefw.open_results(finished)
    with pytest.raises(ConfigError, match="--file"):
        pixiefw.estimate(results, "flat")
    found = pixiefw.estimate(results, "flat", files=[path])["flat"].sel(parameter="flat_jy_sr")
    assert abs(found["value"]) < 4 * found["sigma"]


def test_without_the_calibrator_mu_is_refused():
    results = pixiefw.run(config(mission={"scans": 4, "mode": "polarization"}), workers=1)
    group = pixiefw.estimate(results, "distortions")["distortions"]
    assert "the calibrator was never in" in group.attrs["reason"]
    assert "value" not in group


def test_a_run_without_noise_is_weighted_with_the_noise_that_it_would_have(finished):
    for cube in cubes_of(pixiefw.open_results(finished))[0].values():
        for name in "IQU":
            ratio = cube.depth[name][cube.band()] / design_depth(cube.channels)[name][cube.band()]
            assert ratio.mean() == pytest.approx(1, abs=0.06)
    results = pixiefw.run(config(effects=[]), workers=1)
    group = (found := pixiefw.estimate(results))["distortions"]
    assert "hold no noise" in found["b_modes"].attrs["reason"]
    assert "no noise" in group.attrs["note"]
    assert (abs(group["value"][:2] - [MU, Y]) < 0.3 * group["sigma"][:2]).all()


def test_the_jitter_of_a_run_is_measured_and_white_noise_shows_none(finished):
    def measured(results):
        cube = cubes_of(results)[0]["distortion"]
        band, kept = cube.band(), cube.time_s > 0
        regions = Regions.of(cube, band, kept)
        return cube, regions, measured_noise(cube, band, kept, regions)

    assert not measured(pixiefw.open_results(finished))[2].excess.any()
    effects = [{"type": "white_noise"}, {"type": "mirror_jitter", "rms_nm": 1000.0}]
    mission = {"scans": 16, "calibrator_k": [2.72, 2.73]}
    shaken = config(effects=effects, mission=mission, source={"components": SKY[:2]})
    cube, regions, noise = measured(pixiefw.run(shaken, workers=1))
    channels, shares = cube.channels, np.tile(cube.time_s / cube.time_s.sum() / 2, 2)
    per_m = 2 * np.pi * channels.frequency_ghz / 0.299792458
    # The calibrator is above and below 2.725 K in turn, and makes most of these fringes.
    warmer = channels.response(lambda ghz: blackbody_excess(ghz, 0.005))
    fringes = np.vstack([cube.read("I").T + warmer, cube.read("I").T - warmer])
    light = fringes * channels.passband * channels.width_ghz
    slopes = light * per_m @ np.sin(np.outer(per_m, channels.delay_m))
    expected = shares @ np.sum((1e-6 * slopes) ** 2, axis=1) * channels.setup.mission.stroke_s
    assert regions.shares @ noise.excess.sum(axis=1) == pytest.approx(expected, rel=0.3)


def test_a_store_of_the_first_release_gains_estimates(tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[2] / "stores/format1.zip") as archive:
        archive.extractall(tmp_path)
    before = pixiefw.open_results(tmp_path / "run")["sky"].load()
    pixiefw.estimate(tmp_path / "run")
    after = pixiefw.open_results(tmp_path / "run")
    assert after["sky"].load().identical(before)
    for group in after["estimates"].children.values():
        assert (abs(group["value"]) < 3 * group["sigma"]).all()  # no signal is detectable


def test_map_makers_keep_the_labels_that_newer_groups_have(tmp_path):
    labels = ("estimates", "requirements")
    makers = [{"type": "direct_binning", "label": label} for label in labels]
    for seed in (1, 2):
        own = config(seed=seed, mission={"scans": 1}, transforms=makers)
        stored = pixiefw.run(own, tmp_path, overwrite=True)
    with pytest.raises(ConfigError, match="a map maker's product"):
        pixiefw.estimate(tmp_path)
    for label in labels:
        assert stored[f"{label}/distortion"].I.equals(pixiefw.run(own)[f"{label}/distortion"].I)
    assert added(stored) == []
