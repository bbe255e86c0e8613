"""A small blind flight with everything on, so that the parts cannot drift apart."""

import sys

import numpy as np
import pytest
from manual import ROOT

import pixiefw

sys.path.append(str(ROOT / "benchmarks"))
import blind


@pytest.fixture(scope="module")
def flown():
    config, truth, curves = blind.blind_config(1, 64, coarse=True)
    config["mission"] |= {"spins_per_scan": 16, "orbit_days": 192 * 192 / 86_400}
    config["source"]["lmax"] = 3
    blind.change(config["effects"], "small_scale_anisotropy", lmin=4, lmax=10)
    config["jackknives"] = [{"type": name} for name in ("forward_reverse", "real_imaginary")]
    return config, truth, curves, pixiefw.run(config, workers=1)


def test_the_fits_converge_to_the_truth(flown):
    _, truth, curves, results = flown
    assert results["fits/joint"].converged
    assert float(results["fits/joint"].chi2 / results["fits/joint"].dof) < 1.25
    pulls = blind.pulls(results, truth, curves)
    assert {name: worst for name, own in pulls.items() if (worst := max(map(abs, own))) > 4} == {}
    np.testing.assert_allclose(results["fits/cosmic_ray_cleaning"].rate_hz, 1.5, atol=0.05)


def test_the_maps_are_at_the_noise(flown):
    config, *_, results = flown
    true = pixiefw.run(blind.noiseless(config, blind.INSEPARABLE), workers=1)
    for name, ratios in blind.left_over_noise(results, true).items():
        assert 0.8 < min(ratios) <= max(ratios) < 1.2, name


def test_the_strokes_are_symmetric_again(flown):
    assert set(pixiefw.jackknife_table(flown[-1]).status) == {"pass"}
