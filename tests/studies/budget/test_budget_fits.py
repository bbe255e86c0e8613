"""The budget's rings, power spectra and search, on inputs whose answer is known."""

import healpy as hp
import numpy as np
import pytest
from helpers import tiny
from hypothesis import given
from hypothesis import strategies as st

import pixiefw
from pixiefw.core.reduce.measured import outside_galaxy
from pixiefw.schema.stored_budget import Figure
from pixiefw.studies.budget.coverage import ring_sets
from pixiefw.studies.budget.power import Bands, RingSets
from pixiefw.studies.budget.sampling import Sampling
from pixiefw.studies.budget.search import largest


def test_neighbouring_rings_and_later_visits_share_a_set():
    def sets(**mission):
        return ring_sets(pixiefw.load_config(tiny(mission=mission)).mission)

    assert sets(scans=64, thin=2) == {0: 0, 2: 1, 4: 2, 6: 3}
    assert sets(scans=32, only_scans=[0, 4, 16, 20]) == {0: 0, 1: 0, 4: 1, 5: 1}
    assert sets(scans=12) == {0: 0, 1: 1, 2: 2}


@given(st.integers(0, 1000))
def test_portions_spread_over_the_sky_and_complete_the_setpoints(seed):
    config = pixiefw.load_config({"seed": seed, "mission": {"mode": "both"}})
    portions = Sampling(config).portions
    assert [len(one) // 8 for one in portions] == [2, 2, 4, 8, 16, 75]
    assert sorted(sum(portions, ())) == list(range(856))
    scans = sorted(sum(portions[:3], ()))
    assert np.diff([*scans[::8], scans[0] + 856]).max() < 2 * 856 / 8
    setpoints_k = [config.thermal.setpoints_k(config.mission, scan) for scan in scans]
    assert abs(np.mean(setpoints_k, axis=(0, 2))).max() < 1e-15


def test_a_place_has_all_its_visits_and_a_users_choice_of_scans_is_kept():
    def sampling(**mission):
        return Sampling(pixiefw.load_config({"seed": 1, "mission": {"mode": "both"} | mission}))

    assert len(sampling(days=730.5).portions[0]) == 2 * 8 * 4
    thin = sampling(thin=9)
    assert thin.only(thin.portions[:1]) == thin.mission
    warm = sampling(warm_calibrator_k=[5.0])
    extra = set(warm.only(warm.portions[:1], warm=True).scan_indices()) - set(warm.portions[0])
    assert extra == {0, 2}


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


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.007, 292.0, "< 580"),
        (-0.3, 0.2, "< 0.7"),
        (-0.5, 0.2, "-0.5 ± 0.2"),
        (12.3456, 1e-9, "12.3 ± 0.1"),
        (1e-9, 1e-12, "< 1e-4"),
        (np.nan, np.nan, "n/a"),
    ],
)
def test_a_figure_is_a_measurement_or_a_limit(value, error, text):
    assert str(Figure(value, error)) == text
