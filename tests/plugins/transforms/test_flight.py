"""A small blind flight with everything on, so that the parts cannot drift apart."""

import sys

import numpy as np
import pytest
from helpers import observe, rms
from manual import ROOT

import pixiefw
from pixiefw.plugins.transforms.fringe_model import FringeModel
from pixiefw.plugins.transforms.spin_locked import SpinLocked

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


def test_the_cleaning_has_enough_shapes_for_the_fringes_of_all_effects():
    """What the model misses at twice the spin goes into the hits' sizes, and from there into Q."""
    config = blind.blind_config(3, 128, coarse=False)[0]
    names = ("white_noise", "one_over_f", "cosmic_ray", "efficiency", "nonlinearity", "beam_shape")
    names += ("mirror_transient", "mirror_offset", "optics_emission")
    scan = observe(blind.noiseless(config, names) | {"source": {"lmax": 200}}, 36)
    SpinLocked().correct_samples(scan, None)
    sigma_w = 2e-16 * np.sqrt(128)
    samples = ((scan.power_w[0] - scan.power_w[0, 0, 20]) / sigma_w).astype(np.float32)

    def missed(shapes):
        left = np.empty_like(samples)
        FringeModel(samples, shapes, 20).subtract(left)
        left[1::2] = left[1::2, ::-1]
        wave = np.exp(4j * np.pi * np.arange(len(left)) / 12)
        return rms(abs(wave @ left[:, 490:534])) / len(left)

    assert missed(config["transforms"][0]["shapes"]) < 0.08 < 0.15 < missed(12)
