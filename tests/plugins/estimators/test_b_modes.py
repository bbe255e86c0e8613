"""The estimator of r, on cubes made here with healpy."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import pixiefw
from pixiefw.api import CannotEstimate, Channels, Cube, blackbody_slope, cmb_spectra, map_window
from pixiefw.plugins.estimators.b_mode_likelihood import Likelihood
from pixiefw.plugins.estimators.b_modes import BModes

NSIDE, LMAX = 16, 47
SETUP = pixiefw.load_config(
    {"seed": 1, "instrument": {"samples_per_stroke": 128, "passband": {"high_ghz": 1150}}}
).setup()
CHANNELS = Channels(SETUP, "polarization")
GHZ = CHANNELS.frequency_ghz
THETA = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2))[0]
TIME_S = 3e7 / np.sin(THETA) / np.sum(1 / np.sin(THETA))
DEPTH = 2500.0 * (GHZ > 0)
_POWER, _MODES = np.linalg.eigh(CHANNELS.correlation())
ROOT = _MODES * np.sqrt(_POWER.clip(0))


def draw(rng, ee, bb):
    ell, m = hp.Alm.getlm(LMAX)
    draws = rng.normal(size=(3, ell.size, 2)) @ [1, 1j] / np.sqrt(2)
    alm = np.where(m, draws, draws.real * np.sqrt(2)) * np.sqrt([0 * ee, ee, bb])[:, ell]
    return hp.alm2map(alm * map_window(SETUP, NSIDE, LMAX)[ell], NSIDE)[1:]


def cube(seed, r=0.0, e_scale=1.0, dust=0.0, extra=None):
    """The CMB and noise; `dust` is its rms in Jy/sr at 353 GHz, with an index that varies."""
    rng = np.random.default_rng(seed)
    _, ee, bb, _ = cmb_spectra(LMAX, "lensed") + r * cmb_spectra(LMAX, "tensor")
    sky = [(blackbody_slope, draw(rng, e_scale * ee, bb))]
    red = (np.arange(LMAX + 1.0) + 1) ** -2.5 * (np.arange(LMAX + 1) > 1)
    for beta in (1.48, 1.58):
        shape = lambda ghz, beta=beta: (ghz / 353) ** (3 + beta) / np.expm1(ghz / 437)  # noqa: E731
        sky.append((shape, dust * draw(rng, red, red)))
    sky.append((extra or (lambda ghz: (ghz / 30) ** -0.85), dust / 100 * draw(rng, red, red)))
    maps = {}
    for row, name in enumerate("QU"):
        maps[name] = DEPTH[:, None] * ROOT @ rng.normal(size=(GHZ.size, THETA.size)) / TIME_S**0.5
        maps[name] += sum(np.outer(CHANNELS.response(f, "Q"), m[row]) for f, m in sky)
    return Cube(CHANNELS, maps, TIME_S, {"Q": DEPTH, "U": DEPTH})


def estimate(one, **options):
    return BModes(**options).estimate({"polarization": one})


@pytest.mark.parametrize("r", [0.0, 0.1])
def test_r_comes_back_with_its_stated_error(r):
    found = [estimate(cube(seed, r, dust=3e4)) for seed in range(25)]
    values, sigmas = np.array([(one.value[0], one.sigma[0]) for one in found]).T
    assert not any(one.rejection for one in found)
    assert abs(values.mean() - r) < 3 * values.std() / 5
    assert values.std() == pytest.approx(np.sqrt(np.mean(sigmas**2)), rel=0.4)
    assert np.mean([one.chi2 / one.dof for one in found]) == pytest.approx(1, abs=0.02)
    assert np.mean([one.details["upper_limit_95"] > r for one in found]) > 0.85


def test_e_modes_do_not_become_r():
    pairs = [[estimate(cube(seed, e_scale=scale)) for scale in (0, 3)] for seed in range(12)]
    shifts = [(more.value - none.value) / none.details["forecast_sigma"] for none, more in pairs]
    assert abs(np.mean(shifts)) < 0.5  # for no E against three times the power that is assumed
    # The plain spectrum of the masked map takes E for an r of many σ.
    one = cube(0, e_scale=3)
    maps = [pairs[0][1].details["cmb_weights"].values @ one.read(name) for name in "QU"]
    masked = np.array([0 * THETA, *maps]) * one.outside_galaxy(20)
    naive = hp.anafast(masked, lmax=5)[2, 2:] / (1e12 * cmb_spectra(5, "tensor")[2, 2:])
    assert naive.mean() > 10 * pairs[0][0].sigma[0]


def test_the_stored_weights_are_the_response_to_the_cmb_and_to_tensors():
    details = estimate(cube(1)).details
    assert details["cmb_weights"].values @ CHANNELS.response(blackbody_slope, "Q") == pytest.approx(
        1e6
    )
    tensor = cmb_spectra(LMAX, "tensor")[2] * (1e6 * map_window(SETUP, NSIDE, LMAX)) ** 2
    assert details["bb_weights"].values @ tensor == pytest.approx([1])


def test_a_wrong_noise_level_is_fitted_and_does_not_move_r():
    one = cube(2)
    true, low = estimate(one), estimate(replace(one, depth=dict.fromkeys("QU", DEPTH / 1.02)))
    assert low.details["noise_factor"] / true.details["noise_factor"] == pytest.approx(
        1.04, abs=0.003
    )
    assert abs(low.value - true.value) < 0.03 * true.sigma


def test_a_foreground_that_is_not_modelled_rejects_the_fit():
    def bump(ghz):
        return np.exp(-(((ghz - 230) / 30) ** 2))

    one = cube(3, dust=3e4, extra=bump)
    assert "does not fit the data" in estimate(one).rejection
    mended = BModes().with_templates([pixiefw.api.Spectrum(bump)])
    assert not mended.estimate({"polarization": one}).rejection


def test_b_modes_of_another_shape_reject_the_fit():
    one, ell = cube(4), np.arange(LMAX + 1)
    ring = draw(np.random.default_rng(1), 0.0 * ell, 1e-15 * ((ell > 8) & (ell < 16)))
    slope = CHANNELS.response(blackbody_slope, "Q")
    spoiled = one.plus({name: np.outer(slope, m) for name, m in zip("QU", ring, strict=True)})
    assert "the B modes" in estimate(spoiled).rejection


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"time_s": TIME_S * (THETA < 0.3)}, {}, "needs 5% of the sky"),
        ({"time_s": TIME_S * (np.arange(THETA.size) % 7 == 0)}, {}, "can be told from E"),
        ({"depth": dict.fromkeys("QU", 0 * DEPTH)}, {}, "no noise"),
        ({}, {"max_ghz": 160.0}, "4 channels cannot tell the CMB from 5"),
        ({}, {"min_ghz": 700.0}, "0 channels cannot tell"),
        ({}, {"lmax": 40}, "reach only ℓ = 31"),
    ],
)
def test_a_cube_that_cannot_give_r_says_why(changes, options, message):
    with pytest.raises(CannotEstimate, match=message):
        estimate(replace(cube(5), **changes), **options)


@given(st.integers(0, 10**6), st.floats(3, 100))
def test_a_detected_r_is_the_maximum_of_the_likelihood(seed, r):
    tensor, modes = np.geomspace(3, 1e-3, 12), np.geomspace(300, 1e5, 12)
    power = (1.2 + r * tensor) * np.random.default_rng(seed).chisquare(modes) / modes

    def minus_two_log(x):
        expected = 0.2 + x[0] * tensor + x[1]
        return modes @ (power / expected + np.log(expected)) + ((x[1] - 1) / 0.3) ** 2

    best = minimize(minus_two_log, [r, 1], method="Nelder-Mead", tol=1e-7).x
    found = Likelihood(power, modes, np.full(12, 0.2), tensor, np.ones(12)).solve()
    assert found.r == pytest.approx(best[0], abs=0.01 * found.sigma)
