"""The budget's estimators, on public data and on inputs whose answer is known."""

import healpy as hp
import numpy as np
import pytest
import xarray as xr
from helpers import rms, tiny
from hypothesis import given
from hypothesis import strategies as st

import pixiefw
from pixiefw.api import blackbody, blackbody_slope
from pixiefw.core.extend.registry import Registry
from pixiefw.studies.budget.analysis import Analysis
from pixiefw.studies.budget.coverage import Coverage, outside_galaxy, ring_sets
from pixiefw.studies.budget.fitting import distortion_shape, estimator
from pixiefw.studies.budget.power import Bands, RingSets
from pixiefw.studies.budget.residuals import Residual
from pixiefw.studies.budget.tolerances import largest

NO_FOREGROUNDS = {"foregrounds": {}, "polarized_foregrounds": {}}


@pytest.fixture(scope="module")
def registry():
    return Registry()


@pytest.mark.parametrize(
    ("name", "value", "error"), [("mu", -1.1e-5, 3.4e-5), ("y", -1e-7, 3.6e-6)]
)
def test_firas(data, registry, name, value, error):
    per_cm, mjy, _, sigma_kjy, galaxy = np.loadtxt(data / "spectra/firas_monopole_spec_v1.txt").T
    ghz, covariance = 29.9792458 * per_cm, np.diag((1e3 * sigma_kjy) ** 2)
    templates = [distortion_shape(registry, name).continuum(ghz), blackbody_slope(ghz), galaxy]
    weights = np.array(
        [estimator(t, [o for o in templates if o is not t], covariance) for t in templates]
    )
    excess = 1e6 * mjy - blackbody(ghz)
    found = weights @ excess
    assert found[0] == pytest.approx(value, abs=error / 60)
    assert np.sqrt(weights[0] @ covariance @ weights[0]) == pytest.approx(error, rel=0.015)
    chi2 = np.sum((excess - found @ templates) ** 2 / np.diag(covariance))
    assert chi2 == pytest.approx(45, abs=0.5)
    if name == "y":  # T depends on which μ shape is used, but not on this
        assert 2.725 + found[1] == pytest.approx(2.72502, abs=1e-5)


def test_shapes_are_those_of_class(data, registry):
    lines = (data / "spectra/PIXIE_distortions_shapes.dat").read_text().splitlines()
    ghz, *shapes = np.loadtxt([line for line in lines if line[:1] != "#"][1:]).T[:4]
    ours = [2.725 * blackbody_slope(ghz)]
    ours += [distortion_shape(registry, name).continuum(ghz) for name in ("y", "mu")]
    for one, theirs in zip(ours, 1e8 * np.array(shapes), strict=True):
        assert abs(one - theirs).max() < 2e-3 * abs(theirs).max()


@given(st.integers(0, 10**6), st.integers(0, 5))
def test_the_estimator_is_generalised_least_squares(seed, count):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(12, 30))
    templates = rng.normal(size=(count + 1, 12))
    inverse = np.linalg.inv(root @ root.T)
    expected = np.linalg.solve(templates @ inverse @ templates.T, templates @ inverse)[0]
    # Their scale, a repeat and an empty one change nothing.
    nuisances = [*(templates[1:] * 1e12), *(templates[1:2] * 1e-9), np.zeros(12)]
    assert estimator(templates[0], nuisances, root @ root.T) == pytest.approx(expected, abs=1e-9)
    with pytest.raises(ValueError, match="mimic"):
        estimator(templates[0], [templates.sum(axis=0), *templates[1:]], root @ root.T)


def test_the_cut_is_in_galactic_latitude():
    theta, _ = hp.Rotator(coord="EG")(*hp.pix2ang(8, np.arange(768)))
    assert np.array_equal(outside_galaxy(8, 20.0), abs(90 - np.degrees(theta)) > 20)


def test_neighbouring_rings_and_later_visits_share_a_set():
    def sets(**mission):
        return ring_sets(pixiefw.load_config(tiny(mission=mission)).mission)

    assert sets(scans=64, thin=2) == {0: 0, 2: 1, 4: 2, 6: 3}
    assert sets(scans=32, only_scans=[0, 4, 16, 20]) == {0: 0, 1: 0, 4: 1, 5: 1}
    assert sets(scans=12) == {0: 0, 1: 1, 2: 2}


def test_the_ridge_keeps_the_ends_of_the_stroke_out_of_mu(registry):
    def weights(**options):
        config = pixiefw.load_config(tiny(budget={"foregrounds": {"co": []}, **options}))
        band = Analysis(config, registry).distortions.band
        mu = band.response(distortion_shape(registry, "mu"))
        found = band.weights("μ", mu, [band.cmb, *band.foregrounds(config, registry)])
        by_sample = band.channels.transform(np.eye(64)).real[:, band.used] @ found
        return np.linalg.norm(by_sample), abs(by_sample[:3]).max()

    (exact, exact_edge), (soft, soft_edge) = weights(ridge=0.0), weights()
    assert exact <= soft < 1.1 * exact
    assert soft_edge < exact_edge / 5


def _sky(rng, bands, ee, bb):
    ell, m = hp.Alm.getlm(bands.top)
    draws = rng.normal(size=(3, ell.size, 2)) @ [1, 1j] / np.sqrt(2)
    alm = np.where(m, draws, draws.real * np.sqrt(2)) * np.sqrt([0 * ee, ee, bb])[:, ell]
    return hp.alm2map(alm, bands.nside)[1:]


def _b_modes(rings, pixels, bands, sky):
    return rings.b_modes(bands.pseudo(rings.transform(sky[:, pixels].T)[0]), [0])[: bands.shown]


def test_the_whole_sky_gives_what_anafast_does():
    bands, pixels = Bands(8, 15), np.arange(768)
    flat = np.repeat([0.0, 1, 0], [2, 14, bands.top - 15])
    sky = _sky(np.random.default_rng(1), bands, flat, flat / 4)
    rings = RingSets(bands, 0 * pixels, pixels, np.ones(768), np.ones(768))
    expected = bands.average(hp.anafast([0 * sky[0], *sky], lmax=bands.top, iter=0)[2])
    assert _b_modes(rings, pixels, bands, sky) == pytest.approx(expected[:3], rel=0.02)


def test_a_few_rings_give_unbiased_b_modes():
    bands, rng = Bands(8, 15), np.random.default_rng(2)
    _, phi = hp.pix2ang(8, np.arange(768))
    pixels = np.flatnonzero((phi % (np.pi / 4) < 0.25) & outside_galaxy(8, 20.0))
    rings = RingSets(bands, 0 * pixels, pixels, np.ones(pixels.size), np.ones(768))
    bb = np.repeat([0, 8.0, 3.0, 1.0, 0], [2, 2, 4, 8, bands.top - 15])
    ee = 6.0 * (bb > 0)
    found = np.array([_b_modes(rings, pixels, bands, _sky(rng, bands, ee, bb)) for _ in range(600)])
    error = found.std(axis=0) / np.sqrt(len(found))
    assert (error < 0.12 * np.array([8, 3, 1])).all()
    assert (abs(found.mean(axis=0) - [8, 3, 1]) < 3 * error).all()


def _residual(values, strokes):
    layout = {
        "cycle_set": ("cycle", np.arange(len(strokes)) % 8),
        "cycle_strokes": ("cycle", strokes),
    }
    runs = [
        xr.Dataset({"spectra": (("cycle", "channel"), v * strokes[:, None]), **layout})
        for v in values
    ]
    return [(run, 0 * run) for run in runs]


@pytest.mark.parametrize("fitted", [False, True])
def test_stated_errors_cover_the_truth(registry, fitted):
    config = pixiefw.load_config(tiny(mission={"scans": 32}, budget=NO_FOREGROUNDS))
    fits, rng = Analysis(config, registry).distortions, np.random.default_rng(3)
    coverage = Coverage(config.setup(), "distortion", 2, 0.0, 730.5)
    strokes, level = np.full(8, 4.0 * 192), np.r_[0, 40 * (-1.0) ** np.arange(31)]
    random = np.sqrt(32 / coverage.full_scans / 8)
    found = {
        size: [
            fits.split(
                Residual(_residual(rng.normal(size * level, 1, (3, 8, 32)), strokes), fitted),
                coverage,
            )
            for _ in range(40)
        ]
        for size in (0, 1)
    }
    assert sum(p.behaviour == "integrates down" for p in found[0]) >= 39
    assert all(p.behaviour == "coherent" for p in found[1])
    # The top channels, which the refit of T₀ leaves alone.
    top = slice(-8, -2)
    assert rms([p.random[top] for p in found[0]]) == pytest.approx(random, rel=0.1)
    assert np.mean([p.random[top] + p.random_error[top] > random for p in found[0]]) > 0.78
    truth = np.mean([p.coherent[top] for p in found[1]], axis=0)
    assert abs(truth) == pytest.approx(40, rel=0.1)
    covered = np.mean([abs(p.coherent[top] - truth) < 2 * p.coherent_error[top] for p in found[1]])
    assert 0.9 < covered < 0.99


def test_a_hint_after_a_fit_is_not_scaled_away_and_one_strip_is_not_trusted(registry):
    config = pixiefw.load_config(tiny(mission={"scans": 8}, budget=NO_FOREGROUNDS))
    fits = Analysis(config, registry).distortions
    coverage = Coverage(config.setup(), "distortion", 2, 0.0, 730.5)
    runs = np.array([8.0, 12.0])[:, None, None] * np.ones((2, 1)) * (np.arange(32) == 28)
    pairs = _residual(runs, np.full(2, 768.0))
    effect = fits.split(Residual(pairs, fitted=True), coverage)
    assert (effect.behaviour, effect.coherent[27]) == ("undecided", pytest.approx(10, rel=0.01))
    assert fits.split(Residual(pairs, True, True), coverage).behaviour == "integrates down"
    assert fits.split(Residual(pairs[:1]), coverage).coherent_error[27] == pytest.approx(
        8, rel=0.01
    )


@given(st.floats(-8, 8), st.floats(0.5, 4), st.floats(0, 0.08))
def test_the_search_ends_just_under_the_limit(log_answer, power, floor):
    def measure(value):
        return floor + (0.1 - floor) * (value / 10**log_answer) ** power

    # It gives up on a measure that does not move, so the floor must not hide the first steps.
    start = 1.0 if floor == 0 else 10**log_answer / 3
    assert 0.095 <= measure(largest(measure, start, 0.1)) <= 0.1


def test_the_search_finds_a_step_and_admits_defeat():
    assert 0.95 * 7 <= largest(lambda x: 1e-3 * x if x <= 7 else 5.0, 1.0, 0.1) <= 7
    with pytest.raises(ArithmeticError, match="most that can be run"):
        largest(lambda x: 1e-3 * x if x < 7 else np.nan, 1.0, 0.1)
    for constant in (0.0, 0.01, 3.0):
        with pytest.raises(ArithmeticError, match=f"give {constant:g} to"):
            largest(lambda x, constant=constant: constant, 1.0, 0.1)
