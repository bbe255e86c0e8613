"""The fit of the beams' errors, and the Wiener filter between rings that it rests on."""

import numpy as np
import pytest
from helpers import rms, tiny
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import pixiefw
from pixiefw.api import Channels, ConfigError, Setup, Spectrum
from pixiefw.plugins.transforms import beam_spill
from pixiefw.plugins.transforms.beam_offset_fit import _widened
from pixiefw.plugins.transforms.beam_spill import folded, folded_up
from pixiefw.plugins.transforms.ring_filter import Moment, RingSky, ring_rad, to_modes, to_points

OFFSET = {"type": "beam_offset", "a_arcsec": [400, -100], "b_arcsec": [-50, 200]}
SHAPE = {"type": "beam_shape", "ellipticity": 0.07, "differential": 0.02}
LOBE = {"type": "far_sidelobe", "fraction": 1e-3}
FIT = {"type": "beam_offset_fit", "iterations": 1, "ellipticity": True, "ring_modes": 16}


def mission(scans, **changes):
    """Return rings 2.8° apart in each mode, which resolve the sky of `fly`."""
    orbit_days = 256 * 96 * 48 / 86_400
    return {
        "scans": scans,
        "mode": "both",
        "spins_per_scan": 96,
        "orbit_days": orbit_days,
    } | changes


def fly(effects, fit, scans=24, component="dust", nep=2e-18, steps=(), instrument=(), **changes):
    """Return the results for a sky seen by a wide beam, whose window vanishes at ℓ = 29."""
    config = tiny(
        source={"lmax": 40, "components": [{"type": component}]},
        effects=[*effects, {"type": "white_noise", "nep_w_rthz": nep}],
        transforms=[{"type": "baseline_removal"}, *steps, *([fit] if fit else [])],
        jackknives=[{"type": name, "nside": 2, "bands": 2} for name in ("x_y", "spin_dipole")],
    )
    config["instrument"] = config["instrument"] | {"beam_diameter_deg": 15} | dict(instrument)
    return pixiefw.run(config | {"mission": mission(scans, **changes)}, workers=1)


def null(results, name, mode="distortion"):
    """Return a null in the band that the passband fills, in each pixel that was seen."""
    test = "spin_dipole" if name[0] == "I" else "x_y"
    found = results[f"jackknives/{test}/{mode}"]
    cube = found.null_cube.sel(null=name).dropna("pixel")
    return cube.values[found.null_noise.sel(null=name).mean("pixel").values.argmax()]


@pytest.fixture(scope="module")
def strip():
    """Return a strip of the sky, uncorrected and corrected."""
    return [fly([OFFSET, SHAPE], fit) for fit in (None, FIT | {"sidelobes": True})]


@given(st.integers(1, 9), st.integers(0, 5), st.integers(0, 2**32))
def test_modes_and_points_undo_each_other(count, more, seed):
    modes = np.random.default_rng(seed).normal(size=(2, count, 2)) @ [1, 1j]
    modes[1, 0] = 0
    np.testing.assert_allclose(to_modes(to_points(modes, 2 * (count + more)), count), modes)


def test_the_covariance_of_two_rings_is_the_legendre_series():
    power, lag_rad, moment = 1 / (1 + np.arange(12.0)), 0.3, Moment(0, np.ones(12), real=True)
    angle, sky = ring_rad(24), RingSky(power, 12)
    cosine = np.outer(np.cos(angle), np.cos(angle))
    cosine += np.outer(np.sin(angle), np.sin(angle)) * np.cos(lag_rad)
    between = special.eval_legendre(np.arange(12), cosine[..., None]) @ power
    for p, wave in enumerate((np.cos, np.sin)):
        for q in (0, 1):
            means = wave(np.outer(np.arange(q, 12, 2), angle)) / 24
            found = sky.covariance([moment], [moment], np.array([lag_rad]), p, q)[:, 0]
            np.testing.assert_allclose(found, means @ between @ means.T, atol=1e-6)


def test_the_finer_modes_are_read_as_sums_that_lie_near_the_poles():
    power, lag_rad = 1 / (1 + np.arange(48.0)), 0.1
    moment = Moment(0, np.ones(48), real=True, polar_modes=48)
    angle, sky = ring_rad(360), RingSky(power, 12, polar_modes=48)
    cosine = np.outer(np.cos(angle), np.cos(angle))
    cosine += np.outer(np.sin(angle), np.sin(angle)) * np.cos(lag_rad)
    between = np.polynomial.legendre.legval(cosine, power)
    polar = abs(np.sin(angle)) < np.sin(np.radians(9))
    for p, wave in enumerate((np.cos, np.sin)):
        for q in (0, 1):
            k = slice(q, 48, 2)
            means = sky.read(wave(np.outer(angle, np.arange(48)[k])) / 360, moment, p, k)
            found = sky.covariance([moment], [moment], np.array([lag_rad]), p, q)[:, 0]
            np.testing.assert_allclose(found, means.T @ between @ means, atol=1e-6)
            sums = means[:, 6:] ** 2
            assert 1 <= sums.shape[1] <= 4  # of 18 finer modes
            assert (sums[polar].sum(axis=0) / sums.sum(axis=0)).max() > 0.8


@given(st.sampled_from([1, -1]), st.integers(0, 2**32))
def test_a_fine_gradient_in_moment_1_is_all_in_moments_0_and_2(direction, seed):
    spins, angle, k = 16, ring_rad(128), np.arange(8)

    def series(modes, k):
        return modes[0, 0] @ np.cos(np.outer(k, angle)) + modes[0, 1] @ np.sin(np.outer(k, angle))

    modes = np.random.default_rng(seed).normal(size=(1, 2, 8, 2)) @ [1, 1j]
    spin = np.exp(1j * direction * spins * angle)
    lower, upper = (series(fold(modes, direction), k) for fold in (folded, folded_up))
    signal = series(modes, spins - k) * spin
    np.testing.assert_allclose((lower + upper * spin**2).real, signal.real, atol=1e-12)


def test_it_finds_both_errors_of_both_sides(strip):
    fit = strip[1]["fits/beam_offset_fit"]
    truths = {"ellipticity": [[0.01, 0.07], [-0.01, 0.07]]}
    truths["offset_arcsec"] = [OFFSET["a_arcsec"], OFFSET["b_arcsec"]]
    for name, truth in truths.items():
        assert abs((fit[name] - truth) / fit[f"{name}_error"]).max() < 3
        assert fit[f"{name}_error"].max() < 0.005 * np.max(truth)


@pytest.mark.parametrize("mode", ["distortion", "polarization"])
@pytest.mark.parametrize("name", ["I cos 1γ", "I sin 1γ", "L cos 2γ", "L sin 2γ", "L m=0"])
def test_it_takes_the_leaks_from_both_modes(strip, name, mode):
    before, after = (rms(null(results, name, mode)) for results in strip)
    # The filter reads moment 4 of Q and U, and so knows their moment 0 less well.
    assert after < (0.2 if name == "L m=0" else 0.03) * before


def test_the_templates_of_q_and_u_add_little_noise_to_the_stowed_scans():
    """They are twice as sensitive, so templates from the other scans would double their noise."""
    quiet, corrected = fly([], None, nep=1e-18), fly([SHAPE], FIT, nep=1e-18)
    before, after, noise = (
        rms(null(results, "L m=0", "polarization"))
        for results in (fly([SHAPE], None, nep=1e-18), corrected, quiet)
    )
    assert before > 5 * noise
    assert after < 1.5 * noise


def test_a_line_gives_the_same_ellipticity_and_is_removed_in_its_wider_shape():
    fit = fly([OFFSET, SHAPE], FIT, component="co")["fits/beam_offset_fit"]
    np.testing.assert_allclose(fit.ellipticity.sel(direction="midline"), 0.07, rtol=0.005)
    channels, line = Channels(Setup(), "distortion"), Spectrum(lines=((1900.5, 1.0),))
    narrow, wide = channels.response(line), channels.response(line, "Q")
    assert rms(_widened(narrow, channels.setup, 2) - wide) < 0.1 * rms(narrow - wide)


def test_the_noise_beside_moment_5_holds_no_leak_of_an_offset_beam():
    def noise(effects, moment):
        config = tiny(
            source={"lmax": 6, "components": [{"type": "dust"}]},
            effects=[*effects, {"type": "white_noise", "nep_w_rthz": 2e-19}],
            map={"noise_moment": moment},
        )
        return float(pixiefw.run(config)["sky/distortion"].Q_noise[25].mean())

    true = noise([], 3)
    assert noise([OFFSET], 3) > 2 * true
    assert noise([OFFSET], 5) == pytest.approx(true, rel=0.3)


def test_another_effect_stays_in_the_null(strip):
    """Unequal detectors put Q and U into the very moment that the filter reads."""
    unequal = {"type": "efficiency", "detectors": {"Lx": 1e-3}, "sides": {}}
    plain, corrected = (
        null(fly([OFFSET, SHAPE, unequal], fit), "L sin 2γ") - null(results, "L sin 2γ")
        for fit, results in zip((None, FIT), strip, strict=True)
    )
    assert rms(corrected) > 0.7 * rms(plain)


def test_retraced_rings_are_corrected_from_the_first_visit():
    scans = [*range(16), *range(128, 144), *range(256, 272)]
    before, after = (
        fly([OFFSET, SHAPE], fit, 272, only_scans=scans) for fit in (None, FIT | {"fit_scans": 16})
    )
    for name, mode in (("L sin 2γ", "distortion"), ("I sin 1γ", "polarization")):
        assert rms(null(after, name, mode)) < 0.1 * rms(null(before, name, mode))


def test_sidelobes_are_removed_only_with_the_whole_sky(strip):
    assert not strip[1]["fits/beam_offset_fit"].sidelobes_removed
    fit = FIT | {"ellipticity": False, "sidelobes": True, "ring_modes": 24}
    before, after = (
        fly([LOBE], one, 64, mode="distortion", orbit_days=128 * 96 * 48 / 86_400)
        for one in (None, fit)
    )
    assert after["fits/beam_offset_fit"].sidelobes_removed
    for name in ("I sin 1γ", "L cos 2γ", "L sin 2γ"):
        assert rms(null(after, name)) < 0.02 * rms(null(before, name))


def test_the_ellipticity_needs_four_detectors():
    config = tiny(transforms=[FIT]) | {"instrument": {"detectors": ["Lx"]}, "mission": mission(8)}
    with pytest.raises(ConfigError, match="need all four detectors"):
        pixiefw.run(config)


@pytest.mark.parametrize(
    ("scans", "spins", "left"), [(24, 64, 0.35), (288, 64, 0.2), (24, 32, 1.01)]
)
def test_scales_finer_than_a_spin_are_kept_out_of_the_map(scans, spins, left):
    """288 scans retrace their rings and reverse the spin. 32 spins cannot measure the offset."""
    orbit = {"spins_per_scan": spins, "orbit_days": 256 * spins * 48 / 86_400}
    config = tiny(
        source={"lmax": spins - 1, "components": [{"type": "dust"}]},
        instrument={"beam_diameter_deg": 15},
        mission=mission(scans, **orbit),
        map={"nside": 8},
    )
    fit = {"type": "beam_offset_fit", "iterations": 1}
    true, before, after = (
        pixiefw.run(config | {"effects": effects, "transforms": fits})["sky/distortion"].I[20]
        for effects, fits in (([], []), ([OFFSET], []), ([OFFSET], [fit]))
    )
    assert (after - true).std() < left * (before - true).std()


@pytest.mark.parametrize(("scans", "sidelobes", "left"), [(24, False, 0.6), (128, True, 0.02)])
def test_a_sidelobe_is_not_taken_for_the_finest_scales(scans, sidelobes, left, monkeypatch):
    """128 scans cover the sky. In 24 the lobe cannot be fitted, and only its lowest modes fade."""
    config = tiny(
        source={"lmax": 20, "components": [{"type": "dust"}]},
        instrument={"beam_diameter_deg": 15},
        mission=mission(scans, mode="distortion"),
        map={"nside": 8},
    )

    def mapped(effects, *fits):
        results = pixiefw.run(config | {"effects": effects, "transforms": fits})
        return results["sky/distortion"].I[20]

    fit = {"type": "beam_offset_fit", "iterations": 1}
    true = mapped([LOBE])
    found = mapped([OFFSET, LOBE], fit | {"sidelobes": sidelobes, "ring_modes": 24})
    monkeypatch.setattr(beam_spill, "_sky_share", np.ones_like)
    assert (found - true).std() < left * (mapped([OFFSET, LOBE], fit) - true).std()


def test_without_a_sidelobe_the_finest_scales_are_all_kept():
    power = np.random.default_rng(0).chisquare(40, (2, 192)) * np.exp(np.arange(192) / 100)
    assert (beam_spill._sky_share(power) == 1).all()


@pytest.mark.parametrize("known", [True, False])
def test_unequal_sides_leak_their_common_ellipticity_into_stowed_scans(known):
    shape = SHAPE | {"differential": 0.0}
    sides = {"type": "efficiency", "detectors": {}, "sides": {"A": 0.02, "B": -0.02}}
    changes = {"instrument": {"transmission": {"A": 1.0, "B": 0.96}}} if known else {}
    effects, steps = ([shape], []) if known else ([shape, sides], [{"type": "calibration"}])
    before, after = (
        rms(null(fly(effects, fit, nep=2e-19, steps=steps, **changes), "L sin 2γ", "polarization"))
        for fit in (None, FIT)
    )
    assert after < 0.1 * before


def test_an_error_of_the_warm_calibrator_is_not_taken_for_sky():
    fit = FIT | {"ellipticity": False}
    right, wrong = (
        fly([OFFSET, {"type": "thermometry", "offset_k": error_k}], fit, warm_calibrator_k=[5.0])
        for error_k in (0, 3e-4)
    )
    assert rms(null(wrong, "I cos 1γ", "polarization")) < 1.5 * rms(
        null(right, "I cos 1γ", "polarization")
    )
