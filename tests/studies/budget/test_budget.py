"""Budgets of effects whose answer is known."""

import json

import healpy as hp
import numpy as np
import pytest
import xarray as xr
from helpers import NO_SKY, WHITE, merged, rms, tiny

import pixiefw
from pixiefw.api import (
    Beam,
    Correction,
    Emission,
    Injector,
    Light,
    Sky,
    Spectrum,
    Stage,
    blackbody,
    blackbody_slope,
    cmb_spectra,
    reduced_frequency,
)
from pixiefw.core.extend.registry import Registry
from pixiefw.studies.budget import budget
from pixiefw.studies.budget.planning import baseline_of, plan, together

FEW = {"foregrounds": {"dust": ["beta"]}, "polarized_foregrounds": {"dust": []}}
FEW |= {"minutes": 0, "repeats": 2}
SCAN_DAYS = 768 / 86400


def small(*effects, **changes):
    return merged(tiny(source=NO_SKY, budget=FEW, effects=list(effects)), changes)


def _mu(ghz):
    # Bose-Einstein at a fixed temperature; the fit of T₀ makes it the usual shape.
    return -blackbody(ghz) / -np.expm1(-reduced_frequency(ghz))


def _dust(ghz):
    return ghz**4.53 / np.expm1(reduced_frequency(ghz, 21.0)) * 1e-9


class Glow(Injector):
    """μ = 1e-8 on the sky, with a change of temperature and some dust to be fitted away."""

    name = "glow"
    stage = Stage.OPTICS

    def apply(self, scan, random):
        light = Spectrum(lambda ghz: 1e-8 * _mu(ghz) + 1e-6 * blackbody_slope(ghz) + _dust(ghz))
        scan.light.extend(Light(light, port) for port in scan.plan.sky_ports)


class Tensors(Injector):
    """B modes with the power of r = 0.01 at every ℓ from 2 to 7, and nine times that in E."""

    name = "tensors"
    stage = Stage.OPTICS

    def apply(self, scan, random):
        def build():
            ell, m = hp.Alm.getlm(7)
            phases = np.exp(2j * np.pi * random.constant().random((3, ell.size)) * (m > 0))
            alm = phases * np.sqrt(0.01 * cmb_spectra(7, "tensor")[2])[ell] * [[0], [3], [1]]
            return Sky([Emission(Spectrum(blackbody_slope), alm)])

        sky = scan.setup.once("tensors", build)
        (view,) = sky.view(Beam(np.radians(2.65 / 2)), scan.nodes)
        spectrum = sky.emissions[0].spectrum
        scan.light.extend(Light(spectrum, port, 0.0, view.q) for port in scan.plan.sky_ports)


class Ripple(Injector):
    """A fringe in one channel, of a size that is drawn once, or once for each run."""

    name = "ripple"
    stage = Stage.NOISE
    forever: bool = True

    def apply(self, scan, random):
        size = (random.constant() if self.forever else random.at(0).stream()).normal()
        sign = 1 if scan.plan.calibrator_port == "A" else -1
        scan.power_w[0] += 1e-18 * sign * size * np.cos(20 * np.pi * scan.setup.stroke_position)


class Broken(Injector):
    name = "broken"
    stage = Stage.NOISE

    def apply(self, scan, random):
        if scan.plan.index == 3:
            raise RuntimeError("no luck")


class Spoiler(Correction):
    name = "spoiler"
    undoes = Stage.NOISE

    def correct_ring(self, ring, fit):
        ring.gain[:] = np.nan


@pytest.fixture(scope="module")
def known():
    effects = [Glow(), Ripple(), Ripple(label="wander", forever=False), Broken()]
    effects += [WHITE, WHITE | {"label": "tenth", "nep_w_rthz": 2e-17}]
    effects += [{"type": "small_scale_anisotropy"}, {"type": "periodic"}]
    config = small(
        *effects,
        mission={"mode": "both", "scans": 16},
        map={"nside": 4},
        transforms=[Spoiler()],
        budget={"corrects": {"spoiler": ["ripple"]}},
    )
    return budget(config, workers=1)


def test_a_distortion_is_a_bias_on_mu_alone(known):
    line = known.sel(term="glow", state="corrected")
    assert line.spectrum_behaviour == "coherent"
    assert float(line.bias.sel(parameter="mu")) == pytest.approx(1e-8, rel=1e-3)
    assert abs(line.bias.sel(parameter="y")) < 1e-12
    assert (line.added_error < 1e-4 * known.sigma).all()
    # The fit of the foregrounds takes the dust, and leaves what it does of μ itself.
    assert line.spectrum_cleaned.values == pytest.approx(
        abs(known.spectrum_cleaned_mu / 2), abs=2e-3
    )
    assert line.spectrum.max() > 100 * line.spectrum_cleaned.max()


def test_noise_integrates_down_to_its_known_level(known):
    line = known.sel(term="tenth", state="corrected")
    assert line.spectrum_behaviour == line.bb_behaviour == "integrates down"
    # Antithetic pairs cancel the noise, which in so short a run is 7σ.
    assert (line.bias_limit < 1e-3 * known.sigma).all()
    assert (line.spectrum_error < line.spectrum).all()
    assert rms(line.spectrum / known.spectrum_noise) == pytest.approx(0.1, rel=0.15)
    assert (abs(line.bb - known.bb_noise / 100) < 2 * line.bb_error).all()
    assert (abs(line.added_error - known.sigma / 10)[:2] < 2 * line.added_error_error[:2]).all()


def test_the_noise_is_that_of_the_radiometer_equation():
    config = small(
        {"type": "periodic"}, budget={"cut_deg": 0.0}, instrument={"apodization": "none"}
    )
    config["mission"] |= {"mode": "both", "scans": 2, "spins_per_scan": 64, "orbit_days": 5.0}
    found = budget(config, workers=1)
    # A cosine's amplitude in four detectors, each reading ¼ ε AΩ Δν of I.
    per_jy_sr = 0.8 * 4e-4 * 1e-26 * 19.212e9 / 4
    sigma = 2e-16 / np.sqrt(4 * 730.5 * 86400) / per_jy_sr
    rolloff = (1 + (found.frequency / 4900) ** 2) ** -4.22
    assert float((found.spectrum_noise * rolloff).mean()) == pytest.approx(sigma, rel=0.04)
    # Stowed: both ports, channels twice as wide, and half the time on each of Q and U.
    ghz = 38.424 * np.arange(1, 15)
    slope = blackbody_slope(ghz) * (1 + (ghz / 4900) ** 2) ** -4.22
    variance_uk2 = 2 * (sigma / 4) ** 2 / np.sum(slope**2) * 1e12
    # Time per solid angle goes as 2/(π sin θ), whose inverse has the mean π²/8.
    expected = 4 * np.pi * variance_uk2 * np.pi**2 / 8
    assert float(found.bb_noise[0]) == pytest.approx(expected, rel=0.12)


def test_hardware_drawn_once_is_coherent_and_a_drift_is_not_scaled_down(known):
    fixed, wander = (known.sel(term=name, state="uncorrected") for name in ("ripple", "wander"))
    assert fixed.spectrum_behaviour == "coherent"
    assert wander.spectrum_behaviour == "drifts"
    # One detector of four, reading ¼ ε AΩ Δν.
    unit_jy_sr = 1e-18 / 4 / (0.8 * 4e-4 * 1e-26 * 19.212e9 / 4)
    assert 0.2 * unit_jy_sr < wander.spectrum.max() < 3 * unit_jy_sr


def test_a_failure_is_never_zero_and_costs_no_other_term(known):
    assert set(known.failed.split(",")) == {"broken", "small_scale_anisotropy", "ripple", "spoiler"}
    broken = known.sel(term="broken")
    assert (broken.status == "failed").all()
    assert (broken.spectrum_behaviour == "failed").all()
    assert "in scan 3: RuntimeError: no luck" in broken.message.values[0]
    assert "lmax must be at most" in known.message.sel(term="small_scale_anisotropy").values[0]
    assert known.status.sel(term="ripple").values.tolist() == ["ok", "failed"]
    for name, values in known.data_vars.items():
        if "term" in values.dims and values.dtype.kind == "f" and not name.endswith("_limit"):
            assert (values.isnull() == (known.status == "failed")).all(), name
    assert known.bias_total.values == pytest.approx(np.nansum(known.bias.values, axis=0))
    assert known.bb_total.values == pytest.approx(np.nansum(known.bb.values, axis=0))
    # Pickup that is the same in four detectors is a true zero.
    assert (known.spectrum_behaviour.sel(term="periodic") == "none").all()


def test_b_modes_on_the_sky_are_a_bias_on_r():
    changes = {"mission": {"mode": "polarization", "scans": 32}, "map": {"nside": 8}}
    found = budget(small(Tensors(), budget={"cut_deg": 0.0, "lmax": 7}, **changes), workers=1)
    line = found.sel(term="tensors", state="corrected")
    assert line.bb_behaviour == "coherent"
    assert line.bb.values == pytest.approx(10 * found.bb_tensor.values, rel=0.04)
    assert float(line.bias.sel(parameter="r")) == pytest.approx(0.01, rel=0.04)
    assert line.spectrum.isnull().all()


def test_a_term_is_the_effect_cube_of_a_plain_run():
    config = small(
        {"type": "stray_light"},
        mission={"scans": 16},
        thermal={"control_error_k": 0.0, "read_noise_k": 0.0, "offset_k": {"wall_t2": 1e-3}},
        output={"effect_cubes": True},
    )
    config["mission"] |= {"calibrator_ports": ["B"]}
    cube = pixiefw.run(config, workers=1)["effects/stray_light/distortion"].to_dataset()
    theta, _ = hp.Rotator(coord="EG")(*hp.pix2ang(2, cube.pixel.values))
    weight = cube.integration_time * (abs(90 - np.degrees(theta)) > 20)
    expected = cube.I.weighted(weight).mean("pixel")
    found = budget(config, workers=1).spectrum_coherent.sel(term="stray_light", state="corrected")
    # They differ only by the temperature that was refitted.
    taken = (expected - found).values
    slope = pixiefw.channels(pixiefw.run(small(mission={"scans": 1}))).response(blackbody_slope)
    assert np.ptp(taken / slope[1 : taken.size + 1]) < 1e-12
    assert 1e-4 < abs(found).max() / abs(expected).max() < 0.02


@pytest.mark.full
def test_a_scaled_term_agrees_with_a_full_length_run():
    config = small({"type": "one_over_f"}, budget={"days": 64 * SCAN_DAYS})
    full, thin = (
        budget(merged(config, {"mission": mission}), workers=1).sel(state="corrected")
        for mission in ({"scans": 64}, {"scans": 32, "thin": 2})
    )
    assert thin.scaled.all()
    assert not full.scaled.any()
    assert rms(thin.spectrum / full.spectrum) == pytest.approx(1, rel=0.15)
    assert (abs(thin.bb - full.bb) < 2 * np.hypot(thin.bb_error, full.bb_error)).all()


def test_a_fit_is_told_from_its_effect_and_the_noise_that_it_adds_is_counted():
    config = small(
        WHITE,
        {"type": "time_constant", "tau_s": 0.05},
        transforms=[{"type": "time_constant_fit", "iterations": 1}],
        mission={"calibrator_k": [2.8, 2.65]},
    )
    found = budget(config, workers=1)
    effect, fit = (found.sel(term=name) for name in ("time_constant", "time_constant_fit"))
    assert fit.kind == "correction"
    assert not fit.spectrum.sel(state="uncorrected").any()
    assert fit.spectrum_behaviour.sel(state="corrected") == "integrates down"
    before, after = abs(effect.spectrum_coherent).max("frequency").values
    assert after < 1e-3 * before
    # Undoing y = αy' + (1 − α)x raises the noise's power by 1/|H|² − 1.
    alpha, phase = np.exp(-1 / (16 * 0.05)), 2 * np.pi * np.arange(1, 30) / 64
    growth = abs(1 - alpha * np.exp(1j * phase)) ** 2 / (1 - alpha) ** 2 - 1
    ratio = effect.spectrum_random.sel(state="corrected") / found.spectrum_noise
    error = effect.spectrum_random_error.sel(state="corrected") / found.spectrum_noise
    assert rms((ratio / np.sqrt(growth))[5:]) == pytest.approx(1, rel=0.05)
    assert rms(((ratio - np.sqrt(growth)) / error)[5:]) < 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"corrects": {"calibratoin": []}}, "no correction 'calibratoin'"),
        ({"groups": [{"effects": ["periodc"], "overrides": {}}]}, "Did you mean 'periodic'"),
        ({"groups": [{"effects": ["periodic"], "overrides": {}}] * 2}, "already in a group"),
        ({"groups": [{"effects": ["periodic"], "overrides": {"seed": 2}}]}, "cannot differ"),
        ({"groups": [{"effects": ["periodic"], "overrides": {"mission.thin": 0}}]}, r"\[0\].*thin"),
        ({"mission": {"mode": "polarization"}}, "the config's modes"),
        ({"instrument": {"samples_per_stroke": 32}}, "up to 557 GHz"),
        ({"instrument": {"apodization": "hann"}}, "how the channels see"),
        ({"foregrounds": {"dust": ["bta"]}}, "Did you mean 'beta'"),
        ({"foregrounds": {"dusty": []}}, "no component 'dusty'"),
        ({"min_ghz": 520.0}, "2 channels"),
        ({"min_ghz": 900.0}, "no channel"),
        ({"lmax": 4}, "under 4"),
    ],
)
def test_bad_options_are_refused(changes, message):
    if changes.keys() & {"mission", "instrument"}:
        changes = {"groups": [{"effects": ["periodic"], "overrides": changes}]}
    with pytest.raises(pixiefw.ConfigError, match=message):
        budget(small({"type": "periodic"}, budget=changes))


@pytest.mark.parametrize(
    "effects", [[], [WHITE], [WHITE | {"nep_w_rthz": 0}, {"type": "periodic"}]]
)
def test_a_budget_needs_an_effect_and_noise(effects):
    with pytest.raises(pixiefw.ConfigError, match="a budget"):
        budget(small(*effects))


def test_the_presets_are_flight_with_a_budget():
    registry = Registry()
    flight, quick, paper = (pixiefw.load_config(name) for name in ("flight", "quick", "paper"))
    assert (paper.effects, paper.instrument) == (flight.effects, flight.instrument)
    # These options serve the null tests, which a budget does not make.
    cleaning, spin, *others, beams, fts = flight.transforms
    spin = spin.model_copy(update={"iterations": 0, "fit_scans": None})
    beams = beams.model_copy(update={"ellipticity": False, "sidelobes": False})
    assert paper.transforms == (cleaning, spin, *others, beams, fts)
    assert quick.effects[:-1] == flight.effects[:-1]  # the last has scales that its scans miss
    assert paper.mission.model_copy(update={"days": 730.5}) == flight.mission
    for config in (quick, paper):
        assert [step.key for step in config.transforms] == [step.key for step in flight.transforms]
        assert config.budget.days * len(config.mission.modes) == flight.mission.days
        ((_, terms),) = plan(config, baseline_of(config, registry), None)
        assert {*together(config, terms).corrections} == {
            step for step in config.transforms if isinstance(step, Correction)
        }
        assert all(step.check(config.setup()) is None for step in config.all_plugins())


def test_a_line_repeats_its_own_fits_and_what_all_lines_share_is_counted_once():
    effects = [{"type": name} for name in ("one_over_f", "mirror_offset", "stray_light")]
    names = ("spin_locked", "phase_fit", "time_constant_fit", "thermal_regression")
    config = small(*effects, transforms=[{"type": name} for name in names], budget={"fits": "own"})
    config = pixiefw.load_config(config)
    ((_, terms),) = plan(config, baseline_of(config, Registry()), None)
    assert {t.short_name: [step.key for step in t.corrections] for t in terms if t.effects} == {
        "one_over_f": ["spin_locked"],
        "mirror_offset": ["spin_locked", "phase_fit", "time_constant_fit"],
        "stray_light": ["spin_locked", "thermal_regression"],
    }
    alone = [t.short_name for t in terms if not t.effects]
    assert alone == ["spin_locked", "phase_fit+time_constant_fit", "thermal_regression"]


@pytest.mark.parametrize(
    "order", ["run budget", pytest.param("budget run", marks=pytest.mark.full)]
)
def test_a_budget_and_a_run_share_a_folder(command, tmp_path, order):
    config = small({"type": "spin_gain", "detectors": ["Lx"]}, {"type": "small_scale_anisotropy"})
    (tmp_path / "budget.json").write_text(json.dumps(config))
    (tmp_path / "run.json").write_text(json.dumps(small(seed=2)))
    outputs = {name: command(f"{name} {name}.json -o out --workers 1") for name in order.split()}
    status, table, errors = outputs["budget"]
    assert (status, outputs["run"][0]) == (1, 0)
    assert "scaled from shorter runs" in table
    assert "after correction" not in table
    assert "without small_scale_anisotropy" in table
    assert table.split("small_scale_anisotropy")[1].split()[:6] == ["failed"] * 6
    assert "error: effect 'small_scale_anisotropy'" in errors
    assert "already has the group budget" in command("budget budget.json -o out")[2]
    assert command("budget budget.json -o out --effect spin_gain --overwrite")[0] == 0
    tree = xr.open_datatree(tmp_path / "out/results.zarr", engine="zarr")
    assert tree["budget"].term.values.tolist() == ["spin_gain"]
    assert tree["sky/distortion"].I.notnull().any()
    assert (tree.attrs["seed"], tree["budget"].attrs["seed"]) == (2, 1)
    assert {path.name for path in (tmp_path / "out").iterdir()} <= {"results.zarr", ".lock"}


def test_a_sensor_in_the_baseline_is_in_every_run_and_gets_no_line():
    config = small(Glow(), Ripple(), budget={"baseline": ["ripple"]})
    found = budget(config, workers=1).sel(state="corrected", parameter="mu")
    assert found.term.values.tolist() == ["glow"]
    assert float(found.bias_together) == pytest.approx(1e-8, rel=1e-3)


def test_photon_noise_is_the_noise_and_not_a_line():
    pair = [
        budget(small(*noise, Glow()), workers=1)
        for noise in ([], [{"type": "photon_noise", "nep_w_rthz": 6e-16}])
    ]
    assert pair[1].term.values.tolist() == ["glow"]
    assert float(pair[1].sigma[0] / pair[0].sigma[0]) == pytest.approx(3, rel=0.1)
