import healpy as hp
import numpy as np
import pytest
from helpers import NO_SKY, WHITE, added_w, coarse, cube, rms, seen, tiny
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats
from verdicts import differing

import pixiefw
from pixiefw.api import Random, add_power_law
from pixiefw.studies.paper.claims import mission, noise

PINK = {"type": "one_over_f"}


def test_deviates_are_normal_and_independent():
    x, other = np.zeros((2, 2**22))
    Random(1, "a").add_normal(x, 1.0, "Lx")
    Random(1, "a").add_normal(other, 1.0, "Ly")
    assert stats.kstest(x, "norm").pvalue > 1e-3
    assert (abs(x) > 4).sum() == pytest.approx(2 * x.size * stats.norm.sf(4), rel=0.25)
    for first, second in ((x, x), (x, other), (x**2 - 1, x**2 - 1)):
        lags = signal.correlate(first, second, method="fft")[x.size : x.size + 2000]
        assert abs(lags).max() < 5 * np.sqrt(x.size) * first.var()


@pytest.mark.parametrize("slope", [0.5, 1.0, 2.0, 3.0])
def test_power_law_noise_has_its_spectrum(slope):
    x = np.zeros(2**23)
    shape = {"density_at_1_hz": 3.0, "slope": slope, "rate_hz": 256.0, "floor_hz": 1e-4}
    add_power_law(x, Random(1, "a"), **shape)
    hz, psd = signal.welch(x, 256.0, ("kaiser", 16), nperseg=2**17, detrend="linear")
    edges = np.geomspace(0.03, 128, 16)
    ratio = stats.binned_statistic(hz, psd * hz**slope / 9, bins=edges)[0]
    assert (abs(ratio - 1) < 0.01 + 4 / np.sqrt(np.diff(edges) * x.size / 256 / 2)).all()


@given(st.integers(1, 3000), st.integers(0, 2**30), st.floats(0.2, 3))
def test_power_law_noise_does_not_know_where_scans_end(size, scan, slope):
    shape = {"density_at_1_hz": 1.0, "slope": slope, "rate_hz": 256.0, "floor_hz": 1e-5}
    whole, parts = np.zeros(3 * size), np.zeros((3, size))
    add_power_law(whole, Random(1, "a", scan), **shape)
    for offset, part in enumerate(parts):
        add_power_law(part, Random(1, "a", 3 * scan + offset), **shape)
    np.testing.assert_allclose(parts.ravel(), whole, rtol=0, atol=1e-12 * abs(whole).max())


@pytest.mark.parametrize(("shared", "expected"), [(False, 0), (0.5, 0.5), (True, 1)])
def test_one_over_f_can_be_shared(shared, expected):
    steps = np.diff(added_w(tiny(source=NO_SKY, effects=[PINK | {"shared": shared}]), 0, 1))
    np.testing.assert_allclose(np.corrcoef(steps)[np.triu_indices(4, 1)], expected, atol=0.03)


@pytest.mark.parametrize(
    ("mode", "name", "expected"), [("polarization", "Q", 74.9), ("distortion", "I", 212)]
)
def test_claim_4_noise_of_a_pixel(mode, name, expected):
    measured, stored = mission.pixel_noise(mode, name)
    print(f"{name}: {measured:.1f} Jy/sr in the cube, {stored:.1f} stored")
    assert measured == pytest.approx(expected, rel=0.03)
    assert stored == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("mode", ["distortion", "polarization"])
def test_stored_noise_matches_the_scatter(mode):
    config = {"seed": 2, "mission": {"mode": mode, "thin": 50}, "effects": [WHITE, PINK]}
    found = seen(cube(config)).isel(frequency=slice(1, None))
    for name in "IQU":
        pulls = (found[f"{name}_imag"] / found[f"{name}_imag_noise"]).values
        by_band = [rms(band) for band in np.array_split(pulls, 16)]
        by_depth = [rms(p) for p in np.array_split(pulls.T[np.argsort(found.integration_time)], 5)]
        print(f"{mode} {name}: {rms(pulls):.4f}; bands {min(by_band):.3f} to {max(by_band):.3f}")
        np.testing.assert_allclose(by_band + by_depth, 1, atol=0.03)
        # The bright, polarized Galaxy must not be taken for noise in the real part.
        ratio = (found[f"{name}_noise"] / found[f"{name}_imag_noise"]).values[2:-2, 0]
        np.testing.assert_allclose(ratio, 1, atol=0.08)


@pytest.mark.parametrize("window", ["quartic", "hann", "none"])
def test_channel_correlation_is_that_of_the_cube(window):
    config = coarse(mission={"thin": 20}, source=NO_SKY, effects=[WHITE])
    config["instrument"]["apodization"] = window
    results = pixiefw.run(config)
    found = seen(results["sky/distortion"].to_dataset()).isel(frequency=slice(1, None))
    for part, name in (("real", "Q"), ("imag", "I_imag")):
        pulls = (found[name] / found[f"{name}_noise"]).values
        expected = pixiefw.channels(results).correlation(part)[1:, 1:]
        np.testing.assert_allclose(pulls @ pulls.T / pulls.shape[1], expected, atol=0.09)


@pytest.mark.full
@pytest.mark.parametrize(
    ("mode", "channel", "expected"),
    [("distortion", 14, 0.1 / 3.5), ("polarization", 7, 0.1 / 1.75)],
)
def test_claim_12_one_over_f_falls_with_frequency(mode, channel, expected):
    found = noise.pink_over_white(mode)
    ratio = found.values
    slope = np.polyfit(np.log(np.arange(5, 30)), np.log(ratio[5:30]), 1)[0]
    print(f"{mode}: {ratio[channel]:.2%} of white noise, slope {slope:.3f}")
    assert float(found.frequency[channel]) == pytest.approx(269, abs=0.1)
    assert ratio[channel] == pytest.approx(expected, rel=0.05)
    assert slope == pytest.approx(-1, abs=0.04)


@pytest.mark.full
def test_claim_12_the_transform_whitens_stripes():
    binned, transformed = noise.half_year_maps("one_over_f")

    def low_over_high(sky):
        power = hp.anafast(sky - sky.mean(), lmax=40)
        return power[2:12].mean() / power[30:].mean()

    direct = low_over_high(binned[0])
    through = [low_over_high(sky) for sky in transformed[0, 4:8]]
    print(f"C_l at 2-11 over 30-40: {direct:.1f} binned, {np.mean(through):.2f} transformed")
    assert direct > 4
    assert np.mean(through) == pytest.approx(1, abs=0.2)
    stripes = noise.one_over_f.measure()[:2]
    assert [f.ours for f in stripes] == pytest.approx([direct, np.mean(through)], rel=0.01)
    assert differing(noise.one_over_f) == ["Channel nearest 270 GHz"]
    b_modes = hp.anafast(binned, lmax=40, iter=0)[2]
    np.testing.assert_allclose(noise.power_spectrum(binned[1:], 40), b_modes, rtol=1e-6)


def test_white_noise_has_its_nep():
    noise_w = added_w(tiny(source=NO_SKY, effects=[WHITE | {"nep_w_rthz": 3e-16}]))
    assert signal.welch(noise_w, 16.0)[1][:, 2:-1].mean() == pytest.approx(9e-32, rel=0.03, abs=0)
