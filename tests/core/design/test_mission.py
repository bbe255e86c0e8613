import healpy as hp
import numpy as np
import pytest
from helpers import NO_SKY, observe, tiny
from hypothesis import given
from hypothesis import strategies as st
from verdicts import differing

import pixiefw
from pixiefw.core.design.instrument import Passband
from pixiefw.core.design.mission import Mission
from pixiefw.core.design.setup import Setup
from pixiefw.studies.paper.claims import mission as claims


@pytest.mark.parametrize(
    ("mode", "count", "width_ghz", "reach_mm", "step_um"),
    [("distortion", 512, 19.212, 7.80, 15.24), ("polarization", 256, 38.424, 3.90, 7.62)],
)
def test_claim_1_strokes_and_channels(mode, count, width_ghz, reach_mm, step_um):
    config = {"seed": 1, "mission": {"scans": 1, "spins_per_scan": 8, "mode": mode}}
    results = pixiefw.run(config | {"source": NO_SKY, "map": {"nside": 1}})
    ghz, delay_m = results[f"sky/{mode}"].frequency.values, pixiefw.channels(results).delay_m
    np.testing.assert_allclose(ghz, width_ghz * np.arange(count), rtol=2e-5)
    assert delay_m.size == 1024
    # The same again, from where a line lands and how fast its fringes pass.
    assert claims.line_in_cube(mode) == pytest.approx(
        (count, width_ghz, step_um * 256e-6), rel=1e-3
    )
    np.testing.assert_allclose(np.diff(delay_m) * 1e6, step_um, atol=0.005)
    assert np.diff(delay_m)[0] * 512e3 == pytest.approx(reach_mm, abs=0.005)


@pytest.mark.full
def test_claim_2_integration_time():
    assert Mission(days=730.5).scan_count * Setup().samples_per_scan == 3424 * 4608 * 1024
    time_s = claims.two_year_time_s()
    latitude = hp.pix2ang(64, np.arange(time_s.size), lonlat=True)[1]
    ranked = np.sort(time_s)[::-1]
    equator_s = time_s[abs(latitude) < 1].mean()
    print(equator_s, np.median(time_s), ranked[:8].mean(), ranked[8:24].mean(), ranked[-1] / 4)
    assert time_s.sum() == 3424 * 18432
    assert equator_s == pytest.approx(817, rel=0.005)
    assert np.median(time_s) == pytest.approx(944, rel=0.01)
    assert time_s[:4].mean() == pytest.approx(89_000, rel=0.03)
    assert time_s[4:12].mean() == pytest.approx(34_000, rel=0.03)
    assert ranked[-1] / 4 == pytest.approx(199, rel=0.04)
    assert differing(claims.coverage) == ["The 4 pixels at a pole (s)"]


def test_claim_3_the_tophats_second_moment():
    (found,) = claims.beam_width.measure()
    assert found.ours == pytest.approx(2.65 / 4 * np.sqrt(8 * np.log(2)), rel=1e-3)


def test_the_calibrator_swaps_each_scan_and_changes_temperature_every_two():
    scans = observe(tiny(source=NO_SKY), *range(5))
    assert [scan.plan.calibrator_port for scan in scans] == list("ABABA")
    readings = [scan.housekeeping["calibrator_k"] for scan in scans]
    assert [r.max() for r in readings] == [2.73, 2.73, 2.72, 2.72, 2.73]
    assert readings[0].size == 768


def test_the_spin_reverses_each_year():
    directions = [Mission().plan(i).spin_direction for i in (0, 1711, 1712, 3423, 3424)]
    assert directions == [1, 1, -1, -1, 1]


@given(st.integers(1, 300), st.sampled_from(["distortion", "polarization", "both"]))
def test_thinning_keeps_cycles_whole_and_retraces_rings(thin, mode):
    indices = np.array(Mission(days=365.25, thin=thin, mode=mode).scan_indices())
    cycle = 8 if mode == "both" else 4
    first, second = np.split(indices, 2)
    np.testing.assert_array_equal(first + 856, second)
    starts = first[::cycle]
    np.testing.assert_array_equal(first, (starts[:, None] + np.arange(cycle)).ravel())
    assert not (starts % cycle).any()
    assert abs(first.size - 856 / thin) <= cycle
    assert np.ptp(np.diff(np.r_[starts, 856])) <= cycle


def test_both_modes_share_the_time():
    results = pixiefw.run(tiny(mission={"mode": "both", "scans": 8}))
    for mode in ("distortion", "polarization"):
        assert results[f"sky/{mode}"].integration_time.sum() == 4 * 768
    with pytest.raises(pixiefw.ConfigError, match="give mode"):
        pixiefw.channels(results)


def test_the_passband_has_the_shape_of_the_published_noise(data):
    ghz, noise = np.loadtxt(data / "spectra" / "Sensitivities.dat").T
    inside = (ghz > 25) & (ghz < 5850)
    np.testing.assert_allclose(1 / Passband()(ghz[inside]), noise[inside] / noise[0], rtol=0.04)
    assert Passband()(6000.1) == 0
    assert Passband()(5.0) < 1e-7
