"""Corrections of the samples, against the same scan without the effect."""

import numpy as np
import pytest
import xarray as xr
from helpers import NO_SKY, WHITE, observe, rms, tiny
from hypothesis import given
from hypothesis import strategies as st

import pixiefw
from pixiefw.core.engine.schedule import correction_order
from pixiefw.plugins.transforms.baseline import BaselineRemoval
from pixiefw.plugins.transforms.cosmic_ray_cleaning import CosmicRayCleaning
from pixiefw.plugins.transforms.mirror_motion import JitterCorrection, TransientFit
from pixiefw.plugins.transforms.phase import TimeConstantFit
from pixiefw.plugins.transforms.spin_locked import SpinLocked

LINES = {
    "instrument": {"samples_per_stroke": 256, "passband": {"high_ghz": 1200.0}},
    "source": {"components": [{"type": "co"}, {"type": "dust"}], "lmax": 2},
}
HITS = {"type": "cosmic_ray"}
RINGING = {"amplitude_um": 10.0, "frequency_hz": 4.0, "decay_s": 0.15}


def before_and_after(config, correction, fit=None):
    """Return the error of the samples without and with a correction."""
    true_w, observation = observe(config | {"effects": []}).power_w, observe(config)
    before_w = observation.power_w - true_w
    correction.correct_samples(observation, fit)
    return before_w, observation.power_w - true_w


def test_the_ringing_is_undone_from_the_first_sample_on():
    config = tiny(**LINES, effects=[{"type": "mirror_transient", **RINGING}])
    fit = xr.Dataset(RINGING | {"cosine_um": 0.0})
    before_w, after_w = before_and_after(config, TransientFit(), fit)
    fringes = [1, 1, -1, -1]
    before_w, after_w = (rms(np.tensordot(fringes, w, 1), 0) for w in (before_w, after_w))
    assert after_w.max() < 0.02 * before_w.max()


def test_the_ringing_is_found_blind_beside_a_time_constant():
    effects = [WHITE, {"type": "mirror_transient", **RINGING}, {"type": "time_constant"}]
    fits = [{"type": "transient_fit"}, {"type": "time_constant_fit"}]
    config = tiny(**LINES, effects=effects, transforms=fits)
    config["source"]["components"] = [{"type": "cii"}, {"type": "dust"}]
    config["instrument"] = {"samples_per_stroke": 512, "passband": {"high_ghz": 2000.0}}
    config["mission"] |= {"scans": 2, "spins_per_scan": 8}
    fit = pixiefw.run(config, workers=1)["fits/transient_fit"]
    for name, true in RINGING.items():
        assert abs(fit[name] - true) < 4 * fit[f"{name}_error"] < 0.3 * true


def test_jitter_falls_to_the_readings_noise_in_each_stroke_and_in_their_mean():
    effects = [{"type": "mirror_jitter", "rms_nm": 400.0}, {"type": "mirror_reading"}]
    before_w, after_w = before_and_after(tiny(**LINES, effects=effects), JitterCorrection())
    assert rms(after_w) / rms(before_w) == pytest.approx(20 / np.hypot(400, 20), rel=0.15)
    assert rms(after_w[:, ::2].mean(axis=1)) < 0.25 * rms(before_w[:, ::2].mean(axis=1))


def test_jitter_cannot_be_corrected_without_its_reading():
    with pytest.raises(pixiefw.PluginError, match="add the effect mirror_reading"):
        pixiefw.run(tiny(transforms=[{"type": "jitter_correction"}]))


@given(st.integers(1, 3), st.floats(0, 360))
def test_a_gain_and_pickup_at_the_spin_are_removed(harmonic, phase_deg):
    effects = [
        {"type": "spin_gain", "harmonic": harmonic, "phase_deg": phase_deg},
        {"type": "periodic", "spin_harmonic": harmonic, "detectors": ["Lx"], "amplitude_w": 1e-15},
    ]
    config = tiny(source=NO_SKY, mission={"mode": "polarization"}, effects=effects)
    before_w, after_w = before_and_after(config, SpinLocked())
    assert rms(after_w) < 1e-3 * rms(before_w)


def test_the_galaxy_in_an_elliptical_beam_is_not_taken_for_a_gain():
    """Stowed, the unequal sides' blackbody times an error of the gain is in moment 2 of I."""
    config = tiny(
        mission={"mode": "polarization", "scans": 64, "spins_per_scan": 192},
        instrument={"samples_per_stroke": 32, "passband": {"high_ghz": 2000.0}},
        source={"components": [{"type": "dust"}], "lmax": 90},
        effects=[{"type": "beam_shape"}, {"type": "spin_gain", "amplitude": 1e-4}],
    )
    config["mission"] |= {"orbit_days": 128 * 192 * 48 / 86_400, "only_scans": [*range(0, 64, 4)]}
    config["instrument"] |= {"polarization_channel_ghz": 150.0, "distortion_channel_ghz": 150.0}
    step, true, scans, plain = SpinLocked(harmonics=(2,)), [1e-4, 0], {}, []
    for observation in observe(config, *config["mission"]["only_scans"]):
        total_w = observation.power_w.mean(axis=(0, 2))
        wave = np.exp(4j * np.pi * (np.arange(total_w.size) + 0.5) / 12)
        plain.append(abs(2 * np.mean(total_w * wave) / total_w.mean() * np.pi / 3 - 1e-4))
        step.correct_samples(observation, None)
        scans[observation.plan] = {"waves": observation.notes[step.key]}
    own = rms([np.hypot(*scan["waves"][0] - true) for scan in scans.values()])
    fit = step.solve(scans, observation.setup, None)
    assert own < 0.4 * rms(plain)
    assert np.hypot(*fit.gain[0].values - true) < 0.5 * own
    assert (abs(fit.gain[0] - true) < 4 * fit.gain_error[0]).all()


@pytest.mark.parametrize(("scan", "applied"), [(0, 1e-3), (2, 3e-3)])
def test_a_fitted_gain_serves_all_but_the_warm_scans(scan, applied):
    config = tiny(source=NO_SKY, mission={"warm_calibrator_k": [5.0]})
    true = observe(config, scan)
    observation = observe(config | {"effects": [{"type": "spin_gain", "amplitude": 1e-3}]}, scan)
    fit = xr.Dataset({"gain": (("harmonic", "phase"), [[3e-3, 0]])})
    SpinLocked(harmonics=(2,)).correct_samples(observation, fit)
    fringes, true_fringes = (
        np.tensordot([1, 1, -1, -1], o.power_w, 1) for o in (observation, true)
    )
    wave = np.cos(4 * np.pi * (np.arange(fringes.size) + 0.5) / (12 * fringes.shape[1]))
    left = true_fringes * (1e-3 - applied) * wave.reshape(fringes.shape)
    np.testing.assert_allclose(fringes - true_fringes, left, atol=1e-4 * abs(true_fringes).max())


@given(st.integers(1, 64), st.floats(0, 6))
def test_a_wave_in_the_total_power_is_removed_and_the_fringes_stay(cycles, phase_rad):
    observation = observe(tiny(source=NO_SKY))
    true_w = observation.power_w.copy()
    turns = (np.arange(true_w[0].size) + 0.5).reshape(true_w[0].shape) / true_w[0].size
    wave_w = 1e-12 * np.cos(2 * np.pi * cycles * turns + phase_rad)
    observation.power_w += wave_w
    BaselineRemoval().correct_samples(observation, None)
    assert rms(observation.power_w - true_w) < 1e-2 * rms(wave_w)
    np.testing.assert_allclose(observation.baseline_w[0], wave_w.mean(axis=1), atol=1e-14)


def test_jitter_and_a_change_of_the_load_between_scans_are_not_taken_for_hits():
    config = tiny(
        mission={"stroke_s": 1.0, "spins_per_scan": 32, "calibrator_k": [2.8, 2.7]},
        instrument={"samples_per_stroke": 256, "passband": {"high_ghz": 2000.0}},
        source={"components": [{"type": "dust"}], "lmax": 2},
        effects=[WHITE, {"type": "mirror_jitter", "rms_nm": 300.0}, {"type": "time_constant"}],
    )
    true_w = observe(config, 2).power_w
    observation = observe(config | {"effects": [*config["effects"], HITS]}, 2)
    cleaning, hits_w = CosmicRayCleaning(), observation.power_w - true_w
    cleaning.correct_samples(observation, None)
    assert observation.notes[cleaning.key][:, 0].mean() / 384 == pytest.approx(1.5, abs=0.12)
    assert rms(observation.power_w - true_w) < 0.2 * rms(hits_w)


def test_a_drift_through_the_scan_is_removed_without_ringing_at_its_ends():
    observation = observe(tiny(source=NO_SKY))
    true_w = observation.power_w.copy()
    observation.power_w += np.linspace(-1e-12, 1e-12, true_w[0].size).reshape(true_w[0].shape)
    BaselineRemoval().correct_samples(observation, None)
    assert abs(observation.power_w - true_w).max() < 1e-16


def test_cleaning_waits_for_the_jitter_correction_and_leaves_no_mean_in_the_fringe():
    tau_s = {"Lx": 0.004, "Ly": 0.009, "Rx": 0.006, "Ry": 0.011}
    effects = [WHITE, {"type": "time_constant", "tau_s": tau_s}, {"type": "mirror_reading"}]
    config = tiny(
        mission={"stroke_s": 1.0, "spins_per_scan": 128},
        instrument={"samples_per_stroke": 256, "passband": {"high_ghz": 2000.0}},
        source={"components": [{"type": "dust"}], "lmax": 2},
        effects=[*effects, {"type": "mirror_jitter", "rms_nm": 500.0}],
    )
    cleaning, lag, jitter = CosmicRayCleaning(), TimeConstantFit(), JitterCorrection()
    steps = correction_order([BaselineRemoval(), cleaning, jitter, lag])
    assert steps[:3] == [lag, jitter, cleaning]
    assert correction_order([lag, cleaning]) == [cleaning, lag]

    pole = np.exp(-1 / (256 * np.array(list(tau_s.values()))))
    fit = xr.Dataset({"lag_s": ("detector", pole / (1 - pole) / 256)})
    true, hit = observe(config), observe(config | {"effects": [*config["effects"], HITS]})
    for step in steps[:2]:
        for observation in (true, hit):
            step.correct_samples(observation, fit)
    mean_hits_w = np.mean(hit.power_w - true.power_w)
    cleaning.correct_samples(hit, None)
    in_fringe_w = (hit.power_w - true.power_w)[..., 120:136]
    assert abs(in_fringe_w.mean()) < 0.03 * mean_hits_w
    # The decay time is that of the hits as they were read out, whatever the detectors' lags.
    found = cleaning.solve({hit.plan: {"notes": hit.notes[cleaning.key]}}, hit.setup, None)
    np.testing.assert_allclose(found.tau_s, 0.007, rtol=0.05)


def test_the_polarized_load_is_still_there_when_the_nonlinearity_is_undone():
    """Without it, each detector's gain would be wrong at twice the spin, and I would leak to Q."""
    config = tiny(**LINES, mission={"mode": "distortion"})
    bend = {"effects": [{"type": "nonlinearity", "coefficient": -0.01}]}
    steps = [{"type": "spin_locked"}, {"type": "nonlinearity_fit", "iterations": 3}]
    true, before, after = (
        pixiefw.run(config | changes)["sky/distortion"].Q[10:60]
        for changes in (
            {"transforms": steps[:1]},
            bend | {"transforms": steps[:1]},
            bend | {"transforms": steps},
        )
    )
    assert abs(after - true).max() < 1e-3 * abs(before - true).max()


def test_the_interpolation_does_not_bias_the_ringing_at_the_precision_of_a_mission():
    config = tiny(
        mission={"scans": 4, "mode": "distortion", "spins_per_scan": 8},
        source={"components": [{"type": name} for name in ("cii", "co", "dust")], "lmax": 2},
        effects=[{"type": "mirror_transient"}, WHITE | {"nep_w_rthz": 1e-20}],
        transforms=[{"type": "transient_fit"}],
    )
    fit = pixiefw.run(config | {"instrument": {}})["fits/transient_fit"]
    assert [fit.amplitude_um, fit.decay_s] == pytest.approx([10, 0.1], rel=7e-5)
