"""The null tests: what they hold, when they refuse, and what they catch."""

import healpy as hp
import numpy as np
import pytest
import reference as ref
from helpers import NO_SKY, WHITE, added_w, observe, rms, shrunk, tiny
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pixiefw
from pixiefw.api import DETECTORS, Injector, Light, Ring, Spectrum, Split, Stage
from pixiefw.nulls.statistic import chi2_log_p

ELEVEN = """left_right forward_reverse real_imaginary x_y spin_high spin_dipole a_b
hot_cold_calibrator hot_cold_optics ascending_descending spin_direction""".split()  # noqa: SIM905


def run(tests, effects=(), **changes):
    config = shrunk(**changes)
    config["effects"] = [*config["effects"], *effects]
    tests = [{"type": test} if isinstance(test, str) else test for test in tests]
    return pixiefw.run(config | {"jackknives": tests}, workers=1)


def table(*args, **changes):
    return pixiefw.jackknife_table(run(*args, **changes))


def test_no_sky_is_left_in_any_test_when_the_noise_is_a_hundred_times_lower():
    mission = {"mode": "both", "scans": 32, "thin": 1, "spins_per_scan": 256, "orbit_days": 4.55}
    mission |= {"spin_reversal_orbits": 0.5}
    config = shrunk(jackknives="all", mission=mission)
    config["effects"] = [WHITE | {"nep_w_rthz": 2e-18}]
    config["instrument"] |= {"samples_per_stroke": 32, "passband": {"high_ghz": 250.0}}
    config["instrument"] |= {"efficiency": {"Lx": 0.6}, "transmission": {"A": 0.9, "B": 0.9}}
    found = pixiefw.jackknife_table(pixiefw.run(config, workers=1))
    assert len(found) == 24
    assert {*ELEVEN, "half_mission", "lx_plus_ry", "rx_minus_ry"} < set(found.index)
    assert dict(found["where"][found.status != "pass"]) == {}


def test_cells_of_clean_runs_have_uniform_p_values_and_cubes_have_their_noise():
    log_p, pulls = [], []
    for seed in range(1):
        tests = run(ELEVEN, seed=seed)["jackknives"].children.values()
        for node in (test["distortion"] for test in tests if test.children):
            log_p += list(node.cell_log10_p.drop_sel(scale="noise").values.ravel())
            exact = np.isfinite(node.chi2.sel(scale="fine").values)  # the others hold some sky
            pulls += list((node.null_cube / node.null_noise).values[exact].ravel())
    p = 10 ** np.array(log_p)[np.isfinite(log_p)]
    assert p.size > 250
    assert stats.kstest(p, "uniform").pvalue > 0.01
    assert p.min() > 0.01 / p.size
    assert np.nanstd(pulls) == pytest.approx(1, abs=0.03)


UNEQUAL = {"type": "efficiency", "sides": {}}
TABLE_1 = {
    "left_right": (UNEQUAL | {"detectors": {"Lx": 1e-3, "Ly": 1e-3}}, "calibration"),
    "forward_reverse": ({"type": "time_constant", "tau_s": 0.03}, "time_constant_fit"),
    "forward_reverse ±z": ({"type": "mirror_offset", "delay_um": 1}, "phase_fit"),
    "real_imaginary": ({"type": "one_over_f", "knee_hz": 1}, None),
    "x_y": (UNEQUAL | {"detectors": {"Lx": 1e-3, "Rx": 1e-3}}, "calibration"),
    "spin_high": ({"type": "solar_heating", "amplitude_w": 1e-13}, None),
    "spin_high beam": ({"type": "beam_shape", "ellipticity": 0.25}, None),
    "spin_dipole": ({"type": "beam_offset", "a_arcsec": [150, 0]}, "beam_offset_fit"),
    "a_b": ({"type": "efficiency", "detectors": {}, "sides": {"A": 1e-4}}, "calibration"),
    "hot_cold_calibrator": ({"type": "nonlinearity", "coefficient": 0.1}, "nonlinearity_fit"),
    "hot_cold_optics": ({"type": "stray_light"}, "thermal_regression"),
    # On these few rings the test sees what is left of 600″, even if the true offset is applied.
    "ascending_descending": ({"type": "beam_offset", "a_arcsec": [300, 0]}, "beam_offset_fit"),
    "spin_direction": ({"type": "far_sidelobe", "fraction": 0.01}, None),
    "spin_direction lag": ({"type": "solar_heating", "amplitude_w": 1e-13}, None),
}
MISSIONS = {
    "a_b": {"scans": 32, "thin": 1},
    "hot_cold_calibrator": {"scans": 32, "thin": 1},
    "hot_cold_optics": {"scans": 32, "thin": 1},
    "ascending_descending": {"scans": 288},
    "spin_direction": {"scans": 16, "thin": 1, "spins_per_scan": 256, "orbit_days": 1.14},
}


@pytest.mark.parametrize("row", TABLE_1)
def test_each_row_of_table_1_catches_its_effect_and_passes_once_it_is_corrected(row):
    (effect, correction), test = TABLE_1[row], row.split()[0]
    changes = {"mission": MISSIONS.get(test, {"scans": 144}), "source": {"lmax": 24}}
    found = table([test], [effect], **changes).loc[test]
    print(row, found.sigma, found["where"])
    assert found.sigma > 5
    if correction:
        found = table([test], [effect], transforms=[{"type": correction}], **changes).loc[test]
        print(found.p_value, found["where"])
        assert found.status == "pass"


def test_a_null_cube_holds_the_closed_form_and_the_excess_is_located():
    source = {"components": [{"type": "distortion", "delta_t_k": 1e-3}]}
    mission = {"calibrator_ports": ["B"], "calibrator_k": [2.725], "thin": 72}
    effect = UNEQUAL | {"detectors": {"Lx": 0.02}}
    results = run([{"type": "left_right", "bands": 128}], [effect], source=source, mission=mission)
    test = results["jackknives/left_right"]
    null = test["distortion"].to_dataset().sel(null="Lx+Ry m=0").sel(frequency=slice(100, 350))
    ghz = null.frequency.values
    expected = 0.01 * (ref.planck(ghz, 2.726) - ref.planck(ghz, 2.725))
    np.testing.assert_allclose(null["mean"], expected, atol=4 * null.mean_error.max().item())
    assert rms((null.null_cube - expected[:, None]).dropna("pixel")) < 0.5 * expected.max()
    assert (test.attrs["null"], test.attrs["scale"]) == ("Lx+Ry m=0", "mean")
    assert 100 < test.excess_low_ghz < 217 < test.excess_high_ghz < 500


def test_the_knee_is_measured():
    results = run(["real_imaginary"], [{"type": "one_over_f", "knee_hz": 0.9}])
    knee_hz = results["jackknives/real_imaginary/distortion"].knee_hz.sel(null="I imag")
    assert knee_hz.item() == pytest.approx(1.0, rel=0.2)


class Uniform(Injector):
    """The same I and Q in both ports, in kelvin on the instrument's axes."""

    name = "uniform"
    stage = Stage.OPTICS
    i: float
    q: float

    def apply(self, scan, random):
        scan.light.extend(Light(Spectrum(ref.dplanck), port, self.i, self.q) for port in "AB")


FRACTIONS = st.floats(0.5, 1)


@given(
    st.tuples(*[FRACTIONS] * 4), st.tuples(FRACTIONS, FRACTIONS), st.floats(1, 9), st.floats(-1, 1)
)
def test_claim_21_the_twelve_pairs_of_appendix_a(efficiency, transmission, i, q):
    instrument = {
        "efficiency": dict(zip(DETECTORS, efficiency, strict=True)),
        "transmission": dict(zip("AB", transmission, strict=True)),
    }
    q *= i
    config = tiny(source=NO_SKY, instrument=instrument, mission={"mode": "polarization"})
    stroke_w = added_w(config | {"effects": [Uniform(i=i, q=q)]})[:, :64]
    fringes = ref.interferogram(ref.dplanck, ref.delays_m("polarization", 64), 580)
    slopes = np.polyfit(ref.WATTS / 0.8 * fringes, stroke_w.T, 1)[0]
    scan = dict(zip(DETECTORS, slopes, strict=True))
    lx, ly, rx, ry = efficiency
    mq, di = q * np.mean(transmission), i * (transmission[0] - transmission[1]) / 2
    paper = {
        ("Lx", 1, "Ly"): (lx - ly) * mq + (lx + ly) * di,
        ("Lx", -1, "Ly"): (lx + ly) * mq + (lx - ly) * di,
        ("Lx", 1, "Ry"): (lx - ry) * mq + (lx - ry) * di,
        ("Lx", -1, "Ry"): (lx + ry) * mq + (lx + ry) * di,
        ("Lx", 1, "Rx"): (lx + rx) * mq + (lx - rx) * di,
        ("Lx", -1, "Rx"): (lx - rx) * mq + (lx + rx) * di,
        ("Ly", 1, "Rx"): (rx - ly) * mq - (rx - ly) * di,
        ("Ly", -1, "Rx"): -(rx + ly) * mq + (rx + ly) * di,
        ("Ly", 1, "Ry"): -(ly + ry) * mq + (ly - ry) * di,
        ("Ly", -1, "Ry"): (ry - ly) * mq + (ly + ry) * di,
        ("Rx", 1, "Ry"): (rx - ry) * mq - (rx + ry) * di,
        ("Rx", -1, "Ry"): (rx + ry) * mq - (rx - ry) * di,
    }
    for (first, sign, second), value in paper.items():
        assert scan[first] + sign * scan[second] == pytest.approx(value, abs=1e-6 * i)


@pytest.mark.parametrize(
    ("changes", "tests", "reason"),
    [
        ({"mission": {"scans": 144}}, ["spin_direction"], "never reverses"),
        ({"mission": {"scans": 144}}, ["ascending_descending", "half_mission"], "retraced"),
        ({"mission": {"mode": "polarization"}}, ["a_b", "hot_cold_calibrator"], "stowed"),
        ({"mission": {"calibrator_ports": ["A"]}}, ["a_b"], "one side"),
        ({"mission": {"calibrator_k": [2.725]}}, ["hot_cold_calibrator"], "one temperature"),
        ({"instrument": {"detectors": ["Lx"]}}, ["left_right", "x_y", "lx_plus_ry"], "needs the"),
        ({"thermal": {"step_k": 0}}, ["hot_cold_optics"], "step_k"),
        ({"effects": []}, ["left_right"], "no noise"),
        ({"mission": {"scans": 2}}, ["a_b"], "same sky"),
        ({"mission": {"scans": 2}}, ["x_y"], "too little of the sky"),
    ],
)
def test_a_test_that_the_run_cannot_support_says_why(changes, tests, reason):
    config = shrunk(source=NO_SKY, jackknives=[{"type": test} for test in tests], **changes)
    config["mission"] |= {"thin": 144}
    found = pixiefw.jackknife_table(pixiefw.run(config, workers=1))
    assert set(found.status) == {"unsupported"}
    assert found.p_value.isna().all()
    assert all(reason in text for text in found.reason)


def test_masks_by_latitude_and_from_a_file_hide_the_plane(tmp_path):
    latitude_deg = hp.pix2ang(64, np.arange(12 * 64**2), lonlat=True)[1]
    hp.write_map(tmp_path / "mask.fits", 1.0 * (abs(latitude_deg) > 40), coord="G", dtype=float)
    tests = [
        {"type": "x_y", "label": "whole"},
        {"type": "x_y", "label": "latitude", "mask_latitude_deg": 40},
        {"type": "x_y", "label": "file", "mask": tmp_path / "mask.fits"},
    ]
    source = {"components": [{"type": "dust"}]}
    effect = UNEQUAL | {"detectors": {"Lx": 0.03}}
    results = run(tests, [effect], source=source, mission={"calibrator_k": [2.725], "thin": 36})
    found = pixiefw.jackknife_table(results)
    assert found.sigma["whole"] > 3 * found.sigma["latitude"]
    for label in ("latitude", "file"):
        seen = np.isfinite(results[f"jackknives/{label}/distortion"].null_cube[0, 0].values)
        theta = hp.Rotator(coord="EG")(*hp.pix2ang(8, np.flatnonzero(seen)))[0]
        assert 15 < abs(90 - np.degrees(theta)).min() < 45
    hp.write_map(tmp_path / "map.fits", latitude_deg, coord="G", dtype=float)
    with pytest.raises(pixiefw.ConfigError, match="from 0 to 1"):
        run([{"type": "x_y", "mask": tmp_path / "map.fits"}])


class Seasons(Split):
    """Even half orbits against odd ones."""

    name = "seasons"

    def side(self, ring):
        return 1 if 2 * ring.plan.index // ring.setup.mission.scans_per_orbit % 2 else -1


class Lopsided(Seasons):
    def side(self, ring):
        return 2


def test_a_third_party_split():
    assert table([Seasons()]).status["seasons"] == "pass"
    assert table([Seasons()], [{"type": "stray_light"}]).status["seasons"] == "fail"
    with pytest.raises(pixiefw.PluginError, match="must be 1, -1 or 0, not 2"):
        table([Lopsided()])


def test_exact_demodulation_leaves_no_image_of_the_sky():
    ring = Ring(observe(tiny(source={"components": [{"type": "cmb"}]})))
    for m, weights in ((6, ring.intensity_weights), (4, ring.polarization_weights)):
        assert (
            abs(ring.exact().moment(m, weights)).max() < 1e-5 * abs(ring.moment(m, weights)).max()
        )


@pytest.mark.parametrize(("chi2", "dof"), [(3, 2), (1300, 2), (1400, 2), (1e9, 2)])
def test_log_p_is_right_beyond_underflow(chi2, dof):
    assert chi2_log_p(chi2, dof) == pytest.approx(-chi2 / 2)


@pytest.mark.full
def test_p_values_over_200_seeds_are_uniform():
    found = pixiefw.false_alarms("nulls", seeds=200)
    print(found.uniformity.to_series())
    assert found.uniformity.min() > 0.01 / found.test.size
    assert found.failed.any("test").sum() <= stats.binom.isf(0.01, 200, 0.01)
