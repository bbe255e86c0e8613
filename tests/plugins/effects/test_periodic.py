import numpy as np
import pytest
import reference as ref
from helpers import NO_SKY, added_w, tiny
from verdicts import differing

import pixiefw
from pixiefw.studies.paper.claims import noise as claims

SINE = {"type": "periodic", "spin_harmonic": 2, "amplitude_w": 1e-15}


@pytest.mark.parametrize(("window", "factor", "slope"), [("none", 18, -2), ("quartic", 46, -3.9)])
def test_claim_5_the_transform_suppresses_a_spin_sine(window, factor, slope):
    found = claims.sine_through_fts(window)
    turn = np.cos(2 * np.radians(30) * (np.arange(1024) - 511.5) / 1024)
    np.testing.assert_allclose(
        found[:40],
        abs(ref.transform(turn, window=window)[:40]) * ref.WIDTH_GHZ["distortion"],
        rtol=1e-3,
        atol=1e-10,
    )
    fitted = np.polyfit(np.log(np.arange(2, 100)), np.log(found[2:100]), 1)[0]
    print(f"{window}: channel 1 is down by {1 / found[1]:.1f}, slope {fitted:.2f}")
    assert 1 / found[1] == pytest.approx(factor, rel=0.03)
    assert fitted == pytest.approx(slope, abs=0.1)


def test_claim_5_direct_binning_passes_it_whole():
    found = claims.sine_binned()
    np.testing.assert_allclose(np.hypot(found.Q, found.U), 1e-15, rtol=0.02)
    total_w = ref.WATTS * ref.interferogram(ref.planck, 0.0, 580.0)
    np.testing.assert_allclose(found.I, total_w, rtol=1e-6)
    assert len(differing(claims.spin_sine)) == 4


def test_sample_demodulation_removes_it():
    assert claims.sine_through_fts("quartic", "sample").max() < 1e-9


def test_a_period_runs_on_across_scans():
    wave = {"type": "periodic", "period_s": 7.3, "phase_deg": 30, "detectors": ["Ly"]}
    found = added_w(tiny(source=NO_SKY, effects=[wave | {"amplitude_w": 1e-15}]), 2, 3)
    time_s = 2 * 768 + (np.arange(found.shape[1]) + 0.5) / 16
    expected = np.outer([0, 1e-15, 0, 0], np.sin(2 * np.pi * time_s / 7.3 + np.pi / 6))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-24)


@pytest.mark.parametrize("m", range(1, 7))
@pytest.mark.parametrize("spin_reversal_orbits", [0, 1 / 64])
def test_each_spin_harmonic_lands_in_its_own_moment(m, spin_reversal_orbits):
    config = tiny(
        mission={"mode": "polarization", "spin_reversal_orbits": spin_reversal_orbits},
        source=NO_SKY,
        effects=[SINE | {"spin_harmonic": m, "detectors": ["Lx"]}],
        transforms=[{"type": "spin_moments", "nside": 16}],
    )
    found = pixiefw.run(config)["spin_moments/polarization"].to_dataset()
    # Away from the poles, and on the half of the ring that runs along θ̂.
    found = found["real"].sel(signs="I").isel(frequency=1, pixel=slice(1504, 1510)).mean("pixel")
    turn = np.cos(m * np.radians(30) * (np.arange(64) - 31.5) / 64)
    watts = ref.WATTS / 2 * 4 * ref.rolloff(ref.WIDTH_GHZ["polarization"])
    expected = np.zeros((7, 2))
    expected[m, 1] = 1e-15 / watts * ref.transform(turn, "polarization")[1].real
    np.testing.assert_allclose(found, expected, atol=0.01 * abs(expected).max())
