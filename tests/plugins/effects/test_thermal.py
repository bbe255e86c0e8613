"""The thermal model, what glows with it, and the regression that removes the glow."""

import numpy as np
import pytest
import reference as ref
import xarray as xr
from helpers import NO_SKY, WHITE, added_w, observe, rms, seen, tiny
from scipy import stats
from verdicts import differing

import pixiefw
from pixiefw.core.design.mission import Mission
from pixiefw.core.design.thermal import Thermal
from pixiefw.studies.paper.claims import emission as claims

SIZES = {"samples": 64, "high_ghz": 580.0}
GLOW = [{"type": "optics_emission"}, {"type": "stray_light"}, {"type": "calibrator_reflection"}]
REGRESSION = {"type": "thermal_regression"}
SURFACES = Thermal().surfaces


@pytest.mark.parametrize(("thin", "mode"), [(1, "distortion"), (9, "distortion"), (3, "both")])
def test_setpoints_are_orthogonal_and_reverse_on_a_retraced_ring(thin, mode):
    mission = Mission(days=730.5, thin=thin, mode=mode)
    plans = [mission.plan(i) for i in mission.scan_indices()]
    plans = [plan for plan in plans if plan.mode == "distortion"][:32]
    steps = np.hstack([Thermal().setpoints_k(mission, plan.index) for plan in plans]) / 5e-3
    side = np.repeat([1 if plan.calibrator_port == "A" else -1 for plan in plans], 2)
    warm = np.repeat([1 if plan.calibrator_setpoint_k > 2.725 else -1 for plan in plans], 2)
    rows = np.vstack([steps, side, warm, side * warm, np.ones(64)])
    np.testing.assert_allclose(rows @ rows.T, 64 * np.eye(24), atol=1e-9)
    later = np.hstack([Thermal().setpoints_k(mission, p.index + 856)[:, ::-1] for p in plans])
    np.testing.assert_allclose(later / 5e-3, -steps)


def test_thermometers_show_settling_control_error_and_read_noise():
    scans = observe(tiny(source=NO_SKY), *range(12))
    readings_k = np.hstack([[s.housekeeping[f"{n}_k"].ravel() for n in SURFACES] for s in scans])
    halves_k = readings_k.reshape(20, 24, 384) - 2.725
    settled_k = halves_k[..., 200:].mean(axis=2)
    assert rms(abs(settled_k) - 5e-3) == pytest.approx(1e-4, rel=0.1)
    # Each step starts from the level before it, across the ends of scans too.
    decay = np.exp(-(np.arange(384) + 0.5) / 10)
    expected_k = settled_k[:, 1:, None] - np.diff(settled_k)[..., None] * decay
    assert rms(halves_k[:, 1:] - expected_k) == pytest.approx(1e-6, rel=0.02)


def warm(ghz):
    return ref.planck(ghz, 2.730) - ref.planck(ghz)


def test_claim_6_a_mismatched_pair_of_mirrors():
    found = claims.glow("optics_emission", "primary_a", "primary_b")
    expected = ref.channels(lambda ghz: 0.01 * 0.002 * np.sqrt(ghz / 100) * warm(ghz))
    print(f"peak {found.max():.1f} Jy/sr")
    np.testing.assert_allclose(found, expected, atol=1e-5 * expected.max())
    assert found.max() == pytest.approx(74, abs=1)
    alone = claims.glow("optics_emission", "flat_b")
    np.testing.assert_allclose(alone, -99.5 * expected, atol=1e-3 * expected.max())


def test_claim_7_unfringed_stray_light():
    expected = 0.14 * ref.interferogram(warm, 0.0) / ref.interferogram(ref.planck, 0.0)
    np.testing.assert_allclose(claims.unfringed_share(), expected, rtol=1e-5)
    assert expected == pytest.approx(0.0010, abs=0.00005)
    # With the setpoints stepping, it is still the same in all detectors, and cancels.
    print(f"{expected:.3%} of the power; {claims.unfringed_in_cube():.1e} Jy/sr at most")
    assert claims.unfringed_in_cube() < 1e-3
    assert differing(claims.unfringed) == ["Share of the total power (%)"]


@pytest.mark.parametrize(
    ("effect", "surface", "share", "peak"),
    [(GLOW[1], "wall_t2", 0.003, 7.3e3), (GLOW[2], "baffle", -(10**-6.5), 0.76)],
)
def test_claims_8_and_9_fringed_stray_light_and_reflection(effect, surface, share, peak):
    found, expected = claims.glow(effect["type"], surface), share * ref.channels(warm)
    print(f"peak {abs(found).max():.4g} Jy/sr")
    np.testing.assert_allclose(found, expected, atol=3e-5 * peak)
    assert abs(found).max() == pytest.approx(peak, rel=0.015)


def test_reflection_vanishes_when_stowed_or_isothermal():
    thermal = {"step_k": 0, "control_error_k": 0, "offset_k": {"baffle": 5e-3}}
    config = tiny(source=NO_SKY, effects=[GLOW[2] | {"reflectance": 0.1}], thermal=thermal)
    assert abs(added_w(config, 0)).max() < 1e-4 * abs(added_w(config, 2)).max()
    config["mission"]["mode"] = "polarization"
    assert not added_w(config).any()


def true_couplings(mode):
    black = ref.channels(ref.dplanck, mode, **SIZES)
    metal = ref.channels(lambda ghz: 0.002 * np.sqrt(ghz / 100) * ref.dplanck(ghz), mode, **SIZES)
    rows = dict.fromkeys(SURFACES, 0 * black) | {
        "wall_t2": 0.003 * black,
        "baffle": 10**-6.5 * black,
    }
    rows |= {name: metal * (1.005 if name[-1] == "a" else -0.995) for name in SURFACES[:12]}
    if mode == "polarization":
        del rows["baffle"]
    return np.array(list(rows.values()))


def year(**changes):
    """A year of 64 small scans, in which each ring is retraced."""
    config = tiny(transforms=[REGRESSION], **changes)
    config["mission"] |= {"scans": 64}
    return config


def pulls_over_seeds(config, seeds):
    pulls = []
    for seed in range(seeds):
        (fit,) = pixiefw.run(config | {"seed": seed})["fits/thermal_regression"].children.values()
        found = (fit.coupling - true_couplings(fit.name)) / fit.coupling_error.where(
            fit.frequency > 0
        )
        pulls.append(found.values[:, 1:])
    return np.array(pulls)


@pytest.mark.full
@pytest.mark.parametrize("mode", ["distortion", "polarization"])
def test_couplings_scatter_about_the_truth_as_their_errors_say(mode):
    pulls = pulls_over_seeds(year(effects=[WHITE, *GLOW], mission={"mode": mode}), 8)
    print(f"{mode}: pulls have mean {pulls.mean():.3f}, rms {rms(pulls):.3f}")
    assert abs(pulls.mean()) < 0.08
    assert rms(pulls) == pytest.approx(1, abs=0.08)
    assert stats.kstest(pulls[..., ::3].ravel(), "norm").pvalue > 1e-3


@pytest.mark.full
@pytest.mark.parametrize(
    ("mission", "seeds"),
    [({"days": 365.25, "thin": 26}, 40), ({"days": 40}, 20), ({"days": 182.625, "thin": 8}, 20)],
)
def test_couplings_scatter_truly_with_the_papers_scans(mission, seeds):
    config = year(effects=[WHITE, {"type": "one_over_f"}, *GLOW]) | {
        "mission": mission,
        "source": {},
    }
    pulls = pulls_over_seeds(config, seeds)
    print(f"{mission}, {seeds} seeds: pulls have mean {pulls.mean():.3f}, rms {rms(pulls):.3f}")
    assert abs(pulls.mean()) < 0.15
    assert rms(pulls) == pytest.approx(1, abs=0.15)


def test_the_regression_removes_the_glow_and_spares_the_sky():
    config = year(effects=GLOW, output={"effect_cubes": True})
    config["mission"] |= {"orbit_days": 128 * 768 / 86400}
    config["map"] = {"nside": 16}
    results = pixiefw.run(config)
    for label in ("optics_emission", "stray_light"):
        after, before = (
            rms(seen(results[f"effects/{label}/distortion{end}"].to_dataset()).I.values)
            for end in ("", "/uncorrected")
        )
        assert after < 0.02 * before


def test_smooth_couplings_are_right_and_one_that_the_sky_hides_is_not_applied():
    config = tiny(effects=[WHITE, *GLOW], transforms=[REGRESSION | {"spectral_terms": 3}])
    config["mission"] |= {"mode": "both", "scans": 64, "orbit_days": 512 * 768 / 86400}
    fit = pixiefw.run(config)["fits/thermal_regression/distortion"]
    pulls = ((fit.coupling - true_couplings("distortion")) / fit.coupling_error)[:, 1:]
    assert abs(pulls).max() < 4
    assert fit.coupling[0].max() > 10 * fit.coupling_error[0].max()
    # Only the scans with the calibrator in see the baffle, and no ring of them is retraced.
    assert not fit.coupling.sel(surface="baffle").any()


def test_fitting_first_or_last_gives_the_same_cubes():
    config = year(effects=[WHITE, GLOW[1]], output={"effect_cubes": True})
    config["mission"] |= {"mode": "both", "scans": 128, "orbit_days": 128 * 768 / 86400}
    first = config | {"transforms": [REGRESSION, {"type": "spin_moments", "moments": [0]}]}
    assert (pixiefw.check(config).passes, pixiefw.check(first).passes) == (1, 2)
    late, early = pixiefw.run(config), pixiefw.run(first)
    for path in ("sky/distortion", "sky/polarization", "effects/stray_light/distortion"):
        xr.testing.assert_allclose(late[path].I, early[path].I, rtol=0, atol=1e-6)


@pytest.mark.full
@pytest.mark.parametrize(
    ("effect", "two_years", "claim", "differs"),
    [
        ("optics_emission", 1.9e-6, claims.mirrors, []),
        ("stray_light", 1.8e-4, claims.fringed, ["Peak (Jy/sr)"]),
    ],
)
def test_claims_6_and_8_the_thermometers_floor(effect, two_years, claim, differs):
    measured, stored = claims.thermometer_floor(effect)
    assert differing(claim) == differs
    print(f"scaled to two years and 1 µK: {measured:.2e} Jy/sr in the cubes, {stored:.2e} stored")
    assert stored == pytest.approx(two_years, rel=0.03)
    assert measured == pytest.approx(two_years, rel=0.35)


def test_the_detectors_floor_is_the_noise_of_the_whole_sky():
    results = pixiefw.run(year(source=NO_SKY, effects=[WHITE], instrument={"apodization": "none"}))
    floor = results["fits/thermal_regression/distortion"].detector_floor[:, 2:12]
    np.testing.assert_allclose(floor.mean(), 212 * np.sqrt(944 / (64 * 768)), rtol=0.04)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transforms": [REGRESSION]}, "cannot tell 20 surfaces apart"),
        ({"effects": [GLOW[2] | {"surface": "bafle"}]}, "Did you mean 'baffle'"),
        ({"effects": [GLOW[1] | {"scale": 10}]}, "more than 1"),
        ({"effects": [GLOW[0] | {"emissivity": -1}]}, "emissivity"),
        ({"thermal": {"offset_k": {"wall": 1e-3}}}, "no surface 'wall'"),
    ],
)
def test_what_cannot_work_is_refused(changes, message):
    with pytest.raises(pixiefw.ConfigError, match=message):
        pixiefw.run(tiny(**changes))


def test_the_glow_that_is_quadratic_in_the_temperature_is_removed_too():
    config = year(effects=[GLOW[1]], source=NO_SKY)
    config["mission"] |= {"mode": "polarization"}
    constant = ref.channels(lambda g: 0.003 * (warm(g) + ref.planck(g, 2.72) - ref.planck(g)) / 2)
    before, after = (
        pixiefw.run(config | {"transforms": fits})["sky/polarization"].I[4:10].mean("pixel")
        for fits in ([], [REGRESSION])
    )
    assert before.max() == pytest.approx(constant.max(), rel=0.5)
    assert abs(after).max() < 0.01 * constant.max()
