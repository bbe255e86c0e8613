"""The estimator of μ and y, on cubes made here from closed forms."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from pydantic import ValidationError

import pixiefw
from pixiefw.api import CannotEstimate, Channels, Cube, Spectrum
from pixiefw.estimation.brightness import measured_noise
from pixiefw.estimation.regions import Regions
from pixiefw.plugins.estimators.distortions import Distortions

NSIDE = 4
CHANNELS = Channels(
    pixiefw.load_config(
        {"seed": 1, "instrument": {"samples_per_stroke": 256, "passband": {"high_ghz": 2300}}}
    ).setup(),
    "distortion",
)
GHZ = CHANNELS.frequency_ghz
THETA, PHI = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2))
SINE_B = np.cos(hp.Rotator(coord="EG")(THETA, PHI)[0])
TIME_S = 3e7 / np.sin(THETA) / np.sum(1 / np.sin(THETA))
DEPTH = 5000.0 * (GHZ > 0)
_POWER, _MODES = np.linalg.eigh(CHANNELS.correlation())
ROOT = DEPTH[:, None] * _MODES * np.sqrt(_POWER.clip(0))
H_OVER_K = 0.0479924307  # K/GHz


def planck(ghz, kelvin, mu=0.0):
    return 1474.49946 * ghz**3 / np.expm1(H_OVER_K * ghz / kelvin + mu)


def cmb(mu=0.0, y=0.0, delta_t_k=0.0):
    """A Bose–Einstein spectrum with the blackbody's number of photons, plus Compton y."""

    def curve(ghz):
        x = H_OVER_K * ghz / 2.725
        compton = planck(ghz, 2.725) * x / -np.expm1(-x) * (x / np.tanh(x / 2) - 4)
        kelvin = (2.725 + delta_t_k) * (1 + 0.456144 * mu)
        return planck(ghz, kelvin, mu) - planck(ghz, 2.725) + y * compton

    return CHANNELS.response(curve)[:, None]


def galaxy(scatter):
    """Dust and synchrotron with their own spectrum in each pixel, and a uniform background."""
    columns = []
    draws = np.random.default_rng(0).normal(size=(THETA.size, 5))
    for sine, (a, b, c, d, e) in zip(SINE_B, draws, strict=True):
        beta, kelvin = 1.55 + 0.04 * scatter * a, 20 + 1.5 * scatter * b
        index, disc = -1 + 0.06 * scatter * c, 1 / (abs(sine) + 0.03)

        def curve(ghz, beta=beta, kelvin=kelvin, index=index, disc=disc, d=d, e=e):
            dust = 1e-5 * np.exp(d / 2) * (ghz / 353) ** beta * planck(ghz, kelvin)
            synchrotron = 60 * np.exp(e / 2) * (ghz / 100) ** index
            return disc * (dust + synchrotron) + 3e-6 * (ghz / 353) ** 0.7 * planck(ghz, 18.0)

        columns.append(CHANNELS.response(curve))
    return np.transpose(columns)


@pytest.fixture(scope="module")
def varying():
    return galaxy(scatter=1)


@pytest.fixture(scope="module")
def simple():
    return galaxy(scatter=0)


def cubes(sky, seed=None, **changes):
    if seed is not None:
        draws = np.random.default_rng(seed).normal(size=(GHZ.size, THETA.size))
        sky = sky + ROOT @ draws / np.sqrt(TIME_S)
    return {"distortion": replace(Cube(CHANNELS, {"I": sky}, TIME_S, {"I": DEPTH}), **changes)}


def jittered(sky, seed, jitter_m=2e-8, leak=0.0):
    """Cubes with white noise, and with a random delay in each sample of each stroke of 1 s."""
    waves, per_m = CHANNELS.transform(np.eye(256)), 2 * np.pi * GHZ / 0.299792458
    light = sky.T * CHANNELS.passband * CHANNELS.width_ghz
    step_k = np.std(CHANNELS.setup.mission.calibrator_k)
    calibrator = cmb(delta_t_k=step_k).T * CHANNELS.passband * CHANNELS.width_ghz
    sines = np.sin(np.outer(per_m, CHANNELS.delay_m))
    slope = np.hypot(light * per_m @ sines, calibrator * per_m @ sines)
    variance = DEPTH[20] ** 2 / np.sum(waves.real[:, 20] ** 2) + (jitter_m * slope) ** 2
    noise = np.random.default_rng(seed).normal(0, np.sqrt(variance / TIME_S[:, None])) @ waves
    real, odd = (
        np.sqrt(np.median(variance, axis=0) @ part**2) for part in (waves.real, waves.imag)
    )
    return cubes(
        sky + noise.real.T,
        depth={"I": real},
        imaginary={"I": noise.imag.T + leak * sky * GHZ[:, None] / 1000},
        imaginary_depth={"I": odd},
    )


def without_imaginary(given):
    return {"distortion": replace(given["distortion"], imaginary={})}


def test_jitter_is_not_taken_for_foregrounds(simple):
    sky = 10 * simple + cmb(2e-6, 3e-6)
    quiet = Distortions().estimate(jittered(sky, 0, 0.0)).details.attrs["varying_components"]
    fooled = Distortions().estimate(without_imaginary(jittered(sky, 0)))
    assert fooled.details.attrs["varying_components"] > quiet + 3
    found = [Distortions().estimate(jittered(sky, seed)) for seed in range(12)]
    assert {one.details.attrs["varying_components"] for one in found} <= {quiet, quiet - 1}
    pulls = np.array([(one.value[:2] - [2e-6, 3e-6]) / one.sigma[:2] for one in found])
    assert np.sqrt(np.mean(pulls**2)) == pytest.approx(1, abs=0.45)
    assert np.mean([one.chi2 / one.dof for one in found]) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("band", [slice(1, 110), slice(3, 30)])
def test_the_measured_noise_predicts_the_real_part_on_faint_and_bright_sky(simple, band):
    sky, kept = 10 * simple, abs(SINE_B) > 0.3
    # Smooth weights see the white-light fringe, and steps between channels see the rest.
    smooth = np.cos(np.outer(np.arange(3), GHZ[band]) * np.pi / 2300)
    weights, pulls = np.vstack([smooth, np.diff(np.eye(smooth.shape[1]), axis=0)]), []
    for seed in range(6):
        cube = jittered(sky, seed, leak=1e-3)["distortion"]
        noise = measured_noise(cube, band, kept, regions := Regions.of(cube, band, kept))
        pulls.append((regions.spectra - sky[band].T) @ weights.T / np.sqrt(noise.variance(weights)))
    for part in np.split(np.array(pulls), [3], axis=2):
        assert [part[:, kept].std(), part[:, ~kept].std()] == pytest.approx([1, 1], abs=0.1)


@pytest.mark.parametrize("leak", [0.0, 1e-3, np.nan])
def test_an_imaginary_part_without_jitter_changes_nothing(varying, leak):
    given = jittered(varying, 2, 0.0, leak)
    found, plain = (Distortions().estimate(c) for c in (given, without_imaginary(given)))
    assert np.array_equal(found.value, plain.value)
    assert np.array_equal(found.covariance, plain.covariance)


def test_mu_and_y_come_back_with_their_errors_when_the_spectra_vary(varying):
    truths = np.random.default_rng(1).uniform(-1e-5, 1e-5, (20, 2))
    found = [Distortions().estimate(cubes(varying + cmb(*t), i)) for i, t in enumerate(truths)]
    sigma = np.array([one.sigma[:2] for one in found])
    pulls = ([one.value[:2] for one in found] - truths) / sigma
    assert not any(one.rejection for one in found)
    assert (abs(pulls.mean(axis=0)) < 0.7).all()
    assert pulls.std(axis=0) == pytest.approx([1, 1], abs=0.45)
    assert np.median(sigma[:, 0]) < 1e-6
    assert np.mean([one.chi2 / one.dof for one in found]) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("model", ["greybody", "linear"])
def test_one_greybody_is_rejected_when_the_spectra_vary(varying, model):
    assert Distortions(model=model).estimate(cubes(varying, 0)).rejection


@pytest.mark.parametrize("model", ["pixels", "moments", "greybody"])
def test_each_model_fits_a_galaxy_of_one_spectrum(simple, model):
    found = Distortions(model=model).estimate(cubes(simple + cmb(2e-5, 3e-6), 1))
    assert not found.rejection
    assert (abs(found.value[:2] - [2e-5, 3e-6]) < 3 * found.sigma[:2]).all()
    details = found.details
    assert np.mean((details["residual"] / details["noise"]) ** 2) == pytest.approx(1, abs=0.5)


def test_a_foreground_that_mimics_mu_is_found_by_its_variation(simple):
    sky = cubes(simple + cmb(mu=1e-5) / (abs(SINE_B) + 0.03), 1)
    fooled, default = (Distortions(model=m).estimate(sky) for m in ("greybody", "pixels"))
    assert fooled.p_value > 1e-3
    assert fooled.value[0] > 10 * fooled.sigma[0]
    assert "mu varies over the sky" in fooled.rejection
    assert abs(default.value[0]) < 3 * default.sigma[0]


def test_a_warmer_blackbody_is_no_distortion(simple):
    found = Distortions().estimate(cubes(simple + cmb(delta_t_k=0.05)))
    assert found.value[2] == pytest.approx(0.05, abs=1e-6)
    assert (abs(found.value[:2]) < 0.5 * found.sigma[:2]).all()


def test_a_smooth_error_of_the_gain_is_fitted():
    gain = 1 + 1e-3 * (GHZ / 2300 - 0.5)[:, None] ** 3
    options = {"model": "greybody", "foregrounds": {"cib": ["beta", "temperature_k"]}}
    cib = CHANNELS.response(lambda ghz: 3e-5 * (ghz / 353) ** 0.7 * planck(ghz, 18.0))[:, None]
    sky = cubes(gain * cib * np.ones(THETA.size))
    blind, fitted = (Distortions(**options, gain_error=e).estimate(sky) for e in (0, 1e-3))
    assert abs(blind.value[0]) > 3 * blind.sigma[0]
    assert abs(fitted.value[0]) < 0.1 * fitted.sigma[0]


def test_an_unknown_uniform_spectrum_rejects_the_fit_until_it_is_fitted(simple):
    bump = Spectrum(lambda ghz: 100 * np.exp(-(((ghz - 300) / 30) ** 2)))
    sky = cubes(simple + CHANNELS.response(bump)[:, None], 2)
    assert "does not fit the data" in Distortions().estimate(sky).rejection
    assert not Distortions().with_templates([bump]).estimate(sky).rejection


def test_a_mask_leaves_its_pixels_out_of_the_mean(tmp_path):
    north = SINE_B > 0
    keep = hp.pix2vec(16, np.arange(3072))[2] < 0
    hp.write_map(path := tmp_path / "south.fits", 1.0 * keep, coord="G", dtype=float)
    sky, plain = cubes(cmb(y=1e-5) * north), {"model": "linear", "foregrounds": {}}
    assert Distortions(**plain).estimate(sky).value[1] == pytest.approx(5e-6, rel=0.02)
    assert abs(Distortions(**plain, mask=path).estimate(sky).value[1]) < 1e-12


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"time_s": TIME_S * (abs(SINE_B) < 0.3)}, {}, "no pixel that was seen lies outside"),
        ({"time_s": TIME_S * (THETA < 0.3)}, {}, "4 regions of the sky are too few"),
        ({"depth": {"I": 0 * DEPTH}}, {}, "states no noise"),
        ({"maps": {"I": np.full((GHZ.size, THETA.size), np.nan)}}, {}, "not finite"),
        ({}, {"min_ghz": 3000}, "no channel"),
        ({}, {"model": "linear", "max_ghz": 120}, "6 channels cannot tell mu"),
    ],
)
def test_a_cube_that_cannot_give_mu_says_why(simple, changes, options, message):
    with pytest.raises(CannotEstimate, match=message):
        Distortions(**options).estimate(cubes(simple, **changes))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"foregrounds": {"dusk": []}}, "no foreground 'dusk'"),
        ({"foregrounds": {"dust": ["index"]}}, "has no number 'index'"),
        ({"foregrounds": {"dust": {"values": {"beta": 9}}}}, "between -1 and 5"),
        ({"priors": {"dust": {"beta": (1.5, 0.1)}}}, "there is no foreground 'dust'"),
        ({"priors": {"co": {"beta": (1.5, 0.1)}}}, "'beta' is not free"),
        ({"min_ghz": 300, "max_ghz": 200}, "must be above"),
    ],
)
def test_wrong_options_are_named(options, message):
    with pytest.raises(ValidationError, match=message):
        Distortions(**options)
