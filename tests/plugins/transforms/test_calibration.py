"""Errors of gain, throughput, linearity and thermometry, and the fits that undo them."""

import numpy as np
import pytest
import reference as ref
import xarray as xr
from helpers import NO_SKY, WHITE, added_w, cube, observe, rms, sky_mean, tiny
from scipy import signal
from verdicts import differing

import pixiefw
from pixiefw.api import Injector, Ring, Stage
from pixiefw.plugins.transforms.calibration import Calibration
from pixiefw.studies.paper import missions
from pixiefw.studies.paper.claims import calibration as claims

SIZES = {"samples": 64, "high_ghz": 580.0}
CALIBRATION = {"type": "calibration", "iterations": 1, "top_ghz": 500}
EPSILON = np.array([1.01, 0.995, 1.005, 0.99])
WARM_SKY = {"components": [{"type": "distortion", "delta_t_k": 1e-3}]}


def gain_errors(effect, *scans):
    config = tiny(source=NO_SKY, effects=[effect], mission={"mode": "polarization"})
    return added_w(config, *scans) / observe(config | {"effects": []}).power_w[0, 0, 0]


def test_spin_gain_is_a_harmonic_of_the_spin():
    found = gain_errors({"type": "spin_gain", "harmonic": 3, "detectors": ["Rx"]}, 0)
    wave = 1e-4 * np.cos(3 * 2 * np.pi * (np.arange(found.shape[1]) + 0.5) / 768)
    np.testing.assert_allclose(found, np.outer([0, 0, 1, 0], wave), atol=1e-15)


def test_gain_drift_has_its_rms_and_knee_and_is_smooth_across_scans():
    found = gain_errors({"type": "gain_drift", "knee_hz": 0.02}, *range(40))
    assert rms(found.reshape(4, 20, -1).std(axis=2)) == pytest.approx(1e-5, rel=0.05)
    hz, psd = signal.welch(found[:, ::16], 1, nperseg=2048)
    flat = psd.mean(axis=0)[1:] / ((1 + 0.02 / hz[1:]) * np.sinc(4 * hz[1:]) ** 8)
    assert flat[2:20].mean() / flat[80:200].mean() == pytest.approx(1, abs=0.1)
    assert abs(np.diff(found, 2)).max() < 1e-7
    assert abs(np.corrcoef(np.diff(found))[0, 1]) < 0.05


def test_claim_13_gain_errors_in_the_cubes():
    drift, common, alone = map(
        claims.gain_cubes().get, ("gain_drift", "spin_gain", "lone_spin_gain")
    )
    in_ten_hours = missions.noise_in(drift, 36_864)
    print("drift in 10 h:", in_ten_hours[[1, 2, 3, 5, 14]], abs(sky_mean(drift))[[1, 2, 3, 5, 14]])
    print(
        "spin gain:", *(rms(np.hypot(c.Q, c.U).values, 1)[[1, 3, 5, 14]] for c in (common, alone))
    )
    # The drift multiplies the total power too, which reaches the lowest channels.
    assert in_ten_hours[7:55].max() < 1 < in_ten_hours[3]
    assert (abs(sky_mean(drift)) < 1e-5 * 5e-3 * ref.channels(ref.dplanck)[:64] + 1)[7:30].all()
    # Equal in all detectors, the total power cancels, and only Q and U themselves are mixed.
    assert rms(np.hypot(common.Q, common.U).values[1]) < 1e-4 * np.hypot(alone.Q, alone.U)[1].min()
    turn = np.cos(2 * np.radians(30) * (np.arange(128) - 63.5) / 128)
    load_w = ref.WATTS * ref.interferogram(ref.planck, 0.0, 1150.0)
    expected = 1e-4 * load_w * abs(ref.transform(turn)[1]) / (ref.WATTS / 2) / 4
    assert np.median(np.hypot(alone.Q, alone.U)[1]) == pytest.approx(expected, rel=0.02)


def test_claim_13_the_calibrator_measures_the_gain_to_parts_per_million():
    fit = claims.gain_fit()
    slope = 5e-3 * ref.channels(ref.dplanck, samples=128, high_ghz=1150.0)[2:27]
    expected = 212 * np.sqrt(944 / (4 * 18432)) / np.linalg.norm(slope)
    print(
        f"each 20 hours: scatter {rms(fit.mean_gain - 1):.2e}, error {rms(fit.mean_gain_error):.2e}"
    )
    assert rms(fit.mean_gain_error) == pytest.approx(expected, rel=0.25)
    assert rms(fit.mean_gain - 1) == pytest.approx(expected, rel=0.5)
    assert not fit.drift_applied.any()


class Steps(Injector):
    name = "steps"
    stage = Stage.READOUT

    def apply(self, scan, random):
        scan.power_w[0] *= 1 + 0.01 * np.sin(scan.plan.index // 8)


def test_a_drift_far_above_the_known_one_is_measured_but_not_applied():
    fit = CALIBRATION | {"gain_rms": 1e-7}
    config = tiny(mission={"scans": 32}, source=NO_SKY, effects=[WHITE, Steps()], transforms=[fit])
    found = pixiefw.run(config)["fits/calibration"]
    assert found.gain[0].std() > 20 * found.gain_error[0].mean()
    assert abs(found.drift_applied).max() < 0.01 * found.gain[0].std()


def test_a_tilt_that_is_too_faint_to_apply_is_still_measured_within_its_error():
    pulls, applied = [], []
    for seed in range(8):
        config = tiny(seed=seed, mission={"scans": 16}, source=NO_SKY, transforms=[CALIBRATION])
        tilt = {"type": "bandpass", "detectors_per_thz": {}, "sides_per_thz": {"A": 4e-7}}
        fit = pixiefw.run(config | {"effects": [WHITE, tilt]})["fits/calibration"]
        true = np.tanh(2e-7 * fit.frequency[[5, 25]] / 1e3)
        pulls.append((fit.imbalance[[5, 25]] - true) / fit.imbalance_error[[5, 25]])
        applied.append(np.ptp(fit.imbalance_applied.values))
    assert rms(pulls) == pytest.approx(1, abs=0.45)
    assert not any(applied)


def test_a_drift_is_followed_and_applied_to_stowed_scans():
    config = tiny(
        mission={"scans": 64, "mode": "both"}, source={"components": [{"type": "dust"}], "lmax": 2}
    )
    true = pixiefw.run(config)
    found = pixiefw.run(config | {"effects": [Steps()], "transforms": [CALIBRATION]})
    gain = found["fits/calibration"].gain
    np.testing.assert_allclose(gain[0], 1 + 0.01 * np.sin(np.arange(8)), atol=5e-5)
    np.testing.assert_allclose(gain[1:], 1, atol=2e-5)
    before, after, truth = (
        r["sky/polarization"].Q[12]
        for r in (pixiefw.run(config | {"effects": [Steps()]}), found, true)
    )
    # The common drift is known to about a third of its rms, and so a tenth of it is held back.
    assert abs(after - truth).max() < 0.15 * abs(before - truth).max()


def test_claim_14_an_error_of_absolute_temperature():
    shift, left = claims.thermometer_error()
    slope = ref.channels(ref.dplanck)[2:60]
    bend = ref.channels(
        lambda g: (ref.planck(g, 2.726) - 2 * ref.planck(g) + ref.planck(g, 2.724)) / 2e-6
    )[2:60]
    expected = 1e-10 * (bend - slope * (bend @ slope) / (slope @ slope))
    print(f"{abs(left).max():.2e} Jy/sr are left")
    assert shift == pytest.approx(1e-5, rel=1e-4)
    np.testing.assert_allclose(left, expected, atol=1e-5)
    assert abs(expected).max() == pytest.approx(1.1e-2, rel=0.1)
    assert differing(claims.thermometry) == ["Peak (Jy/sr)"]


@pytest.mark.parametrize("stretch", [0, 3e-5])
def test_wiens_law_and_the_lines_give_the_absolute_temperature(stretch):
    effects = [
        {"type": "thermometry", "offset_k": 3e-4},
        {"type": "mirror_offset", "delay_um": 0, "stretch": stretch},
        {"type": "efficiency", "sides": {"A": 0.01, "B": 0.01}},
    ]
    sky = {"components": [{"type": name} for name in ("dust", "co", "cii")], "lmax": 2}
    config = tiny(
        effects=effects,
        source=sky,
        transforms=[{"type": "temperature_scale"}],
        mission={"scans": 32},
    )
    fit = pixiefw.run(config | {"instrument": {}})["fits/temperature_scale"]
    print(float(fit.offset_k), float(fit.stretch))
    assert float(fit.stretch) == pytest.approx(stretch, abs=1e-7)
    assert float(fit.offset_k) == pytest.approx(3e-4, abs=1e-6)


def test_claim_22_the_double_differences():
    summed = claims.calibrator_sum

    def one_polarization(kelvin):
        return ref.channels(lambda ghz: ref.planck(ghz, kelvin), **SIZES)[:30] / 2

    m, d, cold, hot = 1.01 * 1.02, 1.01 * 0.03, one_polarization(2.725), one_polarization(2.73)
    first, second = (
        summed(2.73, 2.725) - summed(2.725, 2.73),
        summed(2.725, 2.725) - summed(2.73, 2.73),
    )
    np.testing.assert_allclose(first[:30], 2 * m * (hot - cold), rtol=1e-6, atol=1e-3)
    np.testing.assert_allclose(second[:30], -2 * d * (hot - cold), rtol=1e-6, atol=1e-3)
    sky_term = summed(2.725, 2.725)[:30] - 2 * d * cold
    np.testing.assert_allclose(sky_term, d * 2 * one_polarization(2.726), rtol=1e-6, atol=1e-3)
    assert len(differing(claims.double_differences)) == 2


@pytest.mark.parametrize("known", [{}, {"transmission": {"A": 0.9, "B": 0.8}}])
def test_calibration_recovers_m_d_and_epsilon_against_frequency(known):
    effects = [{"type": "efficiency", "sides": {"A": 0.021, "B": 0.019}}, {"type": "bandpass"}]
    config = tiny(source=WARM_SKY, instrument=known, mission={"scans": 32, "mode": "both"})
    results = pixiefw.run(config | {"effects": effects, "transforms": [CALIBRATION]})
    fit = results["fits/calibration"].isel(frequency=slice(3, 24))
    thz = fit.frequency.values / 1e3
    a, b = 1.021 * np.exp(0.001 * thz), 1.019
    epsilon = EPSILON[:, None] * np.exp((EPSILON[:, None] - 1) * thz)
    np.testing.assert_allclose(fit.efficiency, epsilon / epsilon.mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(
        fit.transmission, (a + b) / 2 * epsilon.mean(axis=0), atol=2e-4 if known else 1e-6
    )
    if not known:
        np.testing.assert_allclose(fit.imbalance, (a - b) / (a + b), rtol=1e-4)
        np.testing.assert_allclose(fit.imbalance_double_difference, (a - b) / (a + b), rtol=1e-2)
    truth = pixiefw.run(config)
    # Sides this unequal show 4e7 Jy/sr of the blackbody, which the gain must follow.
    for mode, limit in (("distortion", 10 if known else 2), ("polarization", 2e3)):
        left = abs(results[f"sky/{mode}"].I - truth[f"sky/{mode}"].I)[
            2 : 24 if mode == "distortion" else 12
        ]
        print(mode, float(left.max()))
        assert left.max() < limit


def test_claim_23_the_calibrators_excursions():
    share, signal, noise = claims.excursion()
    # Half of the load comes through the calibrator's port.
    assert 2 * share == pytest.approx(0.0073, abs=5e-5)
    expected = 5e-3 * ref.channels(ref.dplanck)[2:30]
    np.testing.assert_allclose(signal[2:30], expected, rtol=1e-4)
    assert (expected / noise[2:30] > 1e3).all()
    assert differing(claims.excursions) == ["Change of the detector's load (%)"]


def test_nonlinearity_is_the_parabola_and_its_fit_undoes_it():
    coefficient = {"Lx": -0.01, "Ly": -0.02, "Rx": 0.005, "Ry": 0.0}
    effect = {"type": "nonlinearity", "coefficient": coefficient}
    config = tiny(effects=[effect])
    load_w = ref.WATTS * ref.interferogram(ref.planck, 0.0, 580.0)
    excess_w = observe(tiny()).power_w.reshape(4, -1) - load_w
    expected = np.array(list(coefficient.values()))[:, None] * excess_w**2 / load_w
    np.testing.assert_allclose(added_w(config), expected, rtol=0, atol=1e-7 * abs(expected).max())
    results = pixiefw.run(config | {"transforms": [{"type": "nonlinearity_fit", "iterations": 3}]})
    np.testing.assert_allclose(
        results["fits/nonlinearity_fit"].coefficient, list(coefficient.values()), atol=1e-6
    )
    truth = cube(tiny()).I
    assert abs(results["sky/distortion"].I - truth).max() < 1e-3 * abs(cube(config).I - truth).max()


def test_the_nonlinearity_fit_scatters_as_its_errors_say():
    config = tiny(effects=[WHITE, {"type": "nonlinearity", "coefficient": -0.01}])
    config["transforms"] = [{"type": "nonlinearity_fit"}]
    fits = [pixiefw.run(config | {"seed": seed})["fits/nonlinearity_fit"] for seed in range(12)]
    assert rms([(f.coefficient + 0.01) / f.coefficient_error for f in fits]) == pytest.approx(
        1, abs=0.3
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transforms": [CALIBRATION]}, "at least 8 scans"),
        (
            {"transforms": [CALIBRATION], "mission": {"calibrator_k": [2.725]}},
            "two mission.calibrator_k",
        ),
        (
            {"transforms": [{"type": "nonlinearity_fit"}], "instrument": {"detectors": ["Lx"]}},
            "both Lx and Ry",
        ),
        ({"effects": [{"type": "efficiency", "scale": 200}]}, "above −1"),
        ({"effects": [{"type": "spin_gain", "amplitude": 2}]}, "amplitude"),
    ],
)
def test_what_cannot_work_is_refused(changes, message):
    with pytest.raises(pixiefw.ConfigError, match=message):
        pixiefw.run(tiny(**changes))


DUSTY = {
    "instrument": {"samples_per_stroke": 128, "passband": {"high_ghz": 1200.0}},
    "source": {"components": [{"type": "dust"}], "lmax": 2},
}


def test_unequal_sides_leave_nothing_of_second_order_on_the_dust():
    config = tiny(**DUSTY, mission={"scans": 16, "spins_per_scan": 8})
    sides = {"type": "efficiency", "detectors": {}, "sides": {"A": 1e-3, "B": -1e-3}}
    fit = {"type": "calibration", "iterations": 1}
    true = sky_mean(cube(config))[3:60]
    found = sky_mean(cube(config | {"effects": [sides], "transforms": [fit]}))[3:60]
    assert abs(found - true).max() < 1e-7 * true.max()


@pytest.mark.parametrize(("scan", "direction"), [(0, 1), (1, 1), (9, -1)])
def test_a_sloping_gain_does_not_put_q_and_u_into_forward_minus_reverse(scan, direction):
    mission = {"scans": 16, "mode": "both", "spin_reversal_orbits": 1 / 8}
    tilt = {"type": "bandpass", "detectors_per_thz": {}, "sides_per_thz": {"A": 0.1, "B": 0.1}}
    config = tiny(**DUSTY, mission=mission)
    fit = xr.Dataset({"log_ratio": (("a", "b"), np.zeros((3, 3)))})
    fit["_sides"] = ("kind", "power"), [[0, 0.12, 0], [0, 0, 0]]
    true, observation = Ring(observe(config, scan)), observe(config | {"effects": [tilt]}, scan)
    Calibration().correct_samples(observation, fit)
    ring = Ring(observation)

    def left():
        own, other = (r.exact().moment(4, r.polarization_weights).imag for r in (ring, true))
        return rms((own - other)[..., 3:25])

    before = left()
    Calibration().correct_ring(ring, fit)
    assert ring.plan.spin_direction == direction
    assert left() < 0.05 * before


@pytest.mark.parametrize("kelvin", [3.0, 20.0])
def test_a_warm_calibrator_gives_the_throughput_to_the_top_of_the_band(kelvin):
    mission = {"scans": 16, "spins_per_scan": 8, "calibrator_k": [kelvin, 2.72]}
    calibration = {"type": "calibration", "top_ghz": 1200}
    effects = [WHITE, {"type": "bandpass"}]
    config = tiny(**DUSTY, mission=mission, effects=effects, transforms=[calibration])
    fit = pixiefw.run(config)["fits/calibration"].isel(frequency=slice(3, 60))
    thz = fit.frequency.values / 1e3
    true = np.exp(np.outer(EPSILON - 1, thz)) * (np.exp(0.001 * thz) + 1) / 2
    assert abs((fit.throughput - true) / fit.throughput_error).max() < 4
    assert fit.throughput_error.max() < 1e-3
