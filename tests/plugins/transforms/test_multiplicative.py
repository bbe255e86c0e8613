"""Properties that multiplicative effects share, and a blind test of their fits together."""

import numpy as np
import pytest
from helpers import NO_SKY, WHITE, added_w, observe, rms, seen, tiny
from hypothesis import given
from hypothesis import strategies as st

import pixiefw

OFF = {
    "gain_drift": {"rms": 0},
    "spin_gain": {"amplitude": 0},
    "thermometry": {"offset_k": 0, "read_noise_k": 0},
    "efficiency": {"scale": 0},
    "bandpass": {"scale": 0},
    "nonlinearity": {"coefficient": 0},
    "time_constant": {"tau_s": 0},
    "mirror_offset": {"delay_um": 0},
    "mirror_jitter": {"rms_nm": 0},
    "mirror_transient": {"amplitude_um": 0},
    "beam_offset": {"a_arcsec": [0, 0]},
    "beam_shape": {"ellipticity": 0, "differential": 0},
    "far_sidelobe": {"fraction": 0},
    "spatial_interferometry": {"baseline_m": 0},
    "small_scale_anisotropy": {"scale": 0, "lmin": 7, "lmax": 30},
}
RUNS = st.tuples(st.integers(0, 2**40), st.integers(0, 200))
CMB = {"components": [{"type": "cmb"}]}


def on(name):
    return {"type": name} | ({"lmin": 7, "lmax": 30} if name.startswith("small") else {})


@pytest.mark.full
@pytest.mark.parametrize("name", OFF)
@given(RUNS)
def test_zero_amplitude_is_an_exact_no_op(name, run):
    config = tiny(seed=run[0], source=CMB, mission={"mode": "both"})
    plain, found = (observe(config | {"effects": e}, run[1]) for e in ([], [on(name) | OFF[name]]))
    assert found.power_w.tobytes() == plain.power_w.tobytes()
    assert all(
        (found.housekeeping[key] == value).all() for key, value in plain.housekeeping.items()
    )


FRINGES_ONLY = [
    name for name in OFF if name.startswith(("mirror", "beam", "far", "spatial", "time", "non"))
]


@given(RUNS, st.lists(st.sampled_from(FRINGES_ONLY), min_size=1, unique=True))
def test_effects_on_the_fringes_vanish_without_them(run, names):
    mission = {"mode": "both", "calibrator_k": [2.725]}
    config = tiny(seed=run[0], source=NO_SKY, mission=mission, effects=list(map(on, names)))
    assert abs(added_w(config, run[1])).max() < 1e-25
    assert added_w(config | {"source": CMB | {"lmax": 6}}, run[1] | 1).any()


@given(
    RUNS, st.sampled_from(["gain_drift", "spin_gain", "efficiency", "bandpass"]), st.floats(1e-6, 1)
)
def test_effects_on_the_gain_scale_with_the_power(run, name, share):
    config = tiny(seed=run[0], source=CMB, effects=[on(name)])
    dim = tiny(
        seed=run[0], source=CMB, effects=[on(name)], instrument={"etendue_cm2_sr": 4 * share}
    )
    full_w = added_w(config, run[1])
    np.testing.assert_allclose(added_w(dim, run[1]) / share, full_w, atol=1e-8 * abs(full_w).max())


GROUPS = [
    ["beam_offset", "beam_shape", "far_sidelobe"],
    ["efficiency", "bandpass", "spatial_interferometry", "small_scale_anisotropy"],
    ["mirror_offset", "mirror_transient"],
    ["spin_gain", "thermometry"],
]


@given(st.sampled_from(GROUPS).flatmap(st.permutations), st.integers(0, 20))
def test_effects_of_one_stage_commute(names, scan):
    """Within a stage effects run by label, so labels reorder them."""
    config = tiny(source=CMB, mission={"mode": "both"})
    effects = [on(name) for name in names if not name.startswith("small")]
    fixed = [on(name) for name in names if name.startswith("small")]
    first, second = (
        added_w(
            config
            | {"effects": fixed + [e | {"label": a} for e, a in zip(effects, order, strict=False)]},
            scan,
        )
        for order in ("amz", "zma")
    )
    np.testing.assert_allclose(first, second, rtol=0, atol=1e-24)


def test_every_effect_works_in_one_scan():
    effects = [on(entry.name) for entry in pixiefw.list_plugins() if entry.kind == "effect"]
    found_w = added_w(tiny(source=CMB, effects=effects, mission={"mode": "both"}), 0, 1)
    assert 0 < rms(found_w) < 1e-10


@pytest.mark.full
def test_every_effect_and_correction_works_in_one_run():
    entries = pixiefw.list_plugins()
    effects = [on(entry.name) for entry in entries if entry.kind == "effect"]
    transforms = [{"type": entry.name} for entry in entries if entry.kind == "transform"]
    config = tiny(
        effects=effects,
        transforms=transforms,
        mission={"scans": 64, "mode": "both", "orbit_days": 2},
    )
    config["mission"] |= {"spins_per_scan": 8, "stroke_s": 1}
    config["instrument"] = {"samples_per_stroke": 256, "passband": {"high_ghz": 2300}}
    config["source"] = {"lmax": 3}
    results = pixiefw.run(config)
    assert len(results["fits"].children) == 8
    assert float(results["fits/phase_fit"].delay_um) == pytest.approx(7, rel=0.01)
    np.testing.assert_allclose(results["fits/time_constant_fit"].tau_s, 0.007, rtol=0.01)
    assert np.isfinite(seen(results["sky/distortion"].to_dataset()).I).all()


def blind_run(seed, instrument, spins=384):
    """Return each fit's pulls, and the corrected cube minus the true one, over its noise.

    A scan with fewer spins has less noise in each sample, so that the fits stay as precise.
    """
    noise = {"nep_w_rthz": 2e-16 * np.sqrt(spins / 384)}
    rng = np.random.default_rng(seed)
    gain, offsets = rng.normal(0, 0.01, 4), rng.normal(0, 70, (2, 2))
    # With fewer samples in a stroke, the same lag takes a longer time constant.
    tau_s = rng.uniform(0.005, 0.009, 4) * (3 if instrument else 1)
    delay_um, imbalance = rng.uniform(-10, 10), rng.normal(0, 1e-3)
    names = ("Lx", "Ly", "Rx", "Ry")
    effects = [
        WHITE | noise,
        {"type": "one_over_f"} | noise,
        {
            "type": "efficiency",
            "detectors": dict(zip(names, gain, strict=True)),
            "sides": {"A": imbalance, "B": -imbalance},
        },
        {"type": "time_constant", "tau_s": dict(zip(names, tau_s, strict=True))},
        {"type": "mirror_offset", "delay_um": delay_um},
        {"type": "beam_offset", "a_arcsec": list(offsets[0]), "b_arcsec": list(offsets[1])},
    ]
    fits = ("calibration", "time_constant_fit", "phase_fit", "beam_offset_fit")
    config = {
        "seed": seed,
        "mission": {"scans": 16, "spins_per_scan": spins, "orbit_days": 365.25 * spins / 384},
        "source": {"lmax": spins // 2 - 1} if spins < 384 else {},
        "instrument": instrument,
        "map": {"nside": 32},
    }
    results = pixiefw.run(config | {"effects": effects, "transforms": [{"type": f} for f in fits]})
    calibration = results["fits/calibration"].isel(frequency=12)

    def pull(fit, key, truth):
        return np.ravel((fit[key] - truth) / fit[f"{key}_error"])

    pulls = {
        "gain": pull(calibration, "throughput", 1 + gain),
        "imbalance": pull(calibration, "imbalance", imbalance),
        "time constant": pull(results["fits/time_constant_fit"], "tau_s", tau_s),
        "mirror offset": pull(results["fits/phase_fit"], "delay_um", delay_um),
        "beam offsets": pull(results["fits/beam_offset_fit"], "offset_arcsec", offsets),
    }
    found, truth = (seen(r["sky/distortion"].to_dataset()) for r in (results, pixiefw.run(config)))
    left = {
        n: ((found[n] - truth[n]) / found[f"{n}_noise"]).values for n in ("I", "Q", "U", "I_imag")
    }
    return pulls, left


COARSE = {"samples_per_stroke": 128, "passband": {"high_ghz": 900}}


def test_blind_gain_time_constant_mirror_and_beams_together():
    pulls, left = blind_run(0, COARSE, spins=96)
    print(pulls, {name: rms(values[1:32]) for name, values in left.items()})
    assert max(abs(values).max() for values in pulls.values()) < 3
    for values in left.values():
        assert rms(values[1:32]) == pytest.approx(1, abs=0.05)


@pytest.mark.full
@pytest.mark.parametrize(("instrument", "seeds"), [(COARSE, 20), ({}, 12)])
def test_blind_pulls_have_unit_width(instrument, seeds):
    runs = [blind_run(seed, instrument) for seed in range(1, seeds + 1)]
    pulls = {name: np.concatenate([run[0][name] for run in runs]) for name in runs[0][0]}
    for name, values in pulls.items():
        print(f"{name}: {values.size} pulls, mean {values.mean():.2f}, rms {rms(values):.2f}")
    bands = {"to 600 GHz": slice(1, 32), "above": slice(32, 46 if instrument else 310)}
    left = {
        (n, b): rms([run[1][n][band] for run in runs])
        for n in runs[0][1]
        for b, band in bands.items()
    }
    print({key: round(float(value), 3) for key, value in left.items()})
    for values in pulls.values():
        assert rms(values) == pytest.approx(1, abs=0.1 + 3 / np.sqrt(2 * values.size))
    for name in runs[0][1]:
        assert left[name, "to 600 GHz"] == pytest.approx(1, abs=0.05)
