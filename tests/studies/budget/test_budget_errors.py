"""The budget's errors, its choice of scans, and the parameters that estimators give it."""

import logging
import math
import threading
import time

import numpy as np
import pytest
import xarray as xr
from helpers import NO_SKY, merged, tiny

import pixiefw
from pixiefw.api import (
    Correction,
    Estimate,
    Estimator,
    Injector,
    Light,
    Spectrum,
    SpectrumEstimator,
    Stage,
    blackbody_slope,
)
from pixiefw.core.storage.scratch import Scratch
from pixiefw.studies.budget import budget, tolerance
from pixiefw.studies.budget.budgets import evaluate
from pixiefw.studies.budget.lanes import side_by_side
from pixiefw.studies.budget.lines import Goal
from pixiefw.studies.budget.paired_runs import Resources
from pixiefw.studies.budget.statistics import Reshaping, Scatter, added_variance
from pixiefw.studies.budget.summaries import budget_text

BARE = {"foregrounds": {}, "polarized_foregrounds": {}, "minutes": 0, "repeats": 2}
SIGMA_W = 2e-16 * np.sqrt(8)
"""The noise of one sample, at 16 samples a second."""


def small(*effects, **changes):
    return merged(tiny(source=NO_SKY, budget=BARE, effects=list(effects)), changes)


class Rounding(Injector):
    """An analogue-to-digital converter."""

    name = "rounding"
    stage = Stage.READOUT
    strength = ("step_w",)
    step_w: float = SIGMA_W

    def apply(self, scan, random):
        scan.power_w[:] = self.step_w * np.round(scan.power_w / self.step_w)


def _bump(ghz):
    return np.exp(-(((ghz - 300) / 40) ** 2))


class Bump(Injector):
    """A bump in the sky's spectrum, whose height in Jy/sr may vary with longitude."""

    name = "bump"
    stage = Stage.OPTICS
    strength = ("jy_sr",)
    jy_sr: float = 3.0
    contrast: float = 0.0

    def apply(self, scan, random):
        height = self.jy_sr * (1 + self.contrast * np.sin(1e4 * scan.plan.longitude_rad**2))
        light = Spectrum(lambda ghz: height * _bump(ghz))
        scan.light.extend(Light(light, port) for port in scan.plan.sky_ports)


class Doubler(Injector):
    """Doubles the light that other effects add."""

    name = "doubler"
    stage = Stage.OPTICS
    place_in_stage = 1

    def apply(self, scan, random):
        scan.light.extend(
            light
            for light in list(scan.light)
            if light.spectrum.continuum(np.ones(1)) < 1e-9
            and light.spectrum.continuum(np.array([300.0])) > 0
        )


class Decay(SpectrumEstimator):
    name = "decay"

    def signals(self):
        return {"height": Spectrum(_bump)}


class Channel(Estimator):
    """One channel, with nothing but `estimate`."""

    name = "channel"
    stokes = "I"

    def estimate(self, cubes):
        cube, band = cubes["distortion"], slice(16, 17)
        mean = cube.read("I", band) @ cube.time_s / cube.time_s.sum()
        return Estimate(("mu",), mean, cube.covariance("I", band) / cube.time_s.sum(), 0.0, 0)


class Blind(Channel):
    name = "blind"
    stokes = "QU"

    def estimate(self, cubes):
        return Estimate(("angle",), np.zeros(1), np.eye(1), 0.0, 0)


def test_a_dithered_adc_adds_its_step_over_root_twelve_and_no_bias():
    found = budget(small(Rounding(), mission={"scans": 32}, budget={"repeats": 3}), workers=1)
    line = found.sel(term="rounding", state="corrected")
    assert line.spectrum_behaviour == line.bb_behaviour == "integrates down"
    assert float(np.sqrt(np.mean((line.spectrum / found.spectrum_noise) ** 2))) == pytest.approx(
        12**-0.5, rel=0.15
    )
    assert (
        abs(line.added_error / found.sigma - 12**-0.5) < 2.5 * line.added_error_error / found.sigma
    )[:2].all()
    assert (abs(line.bias) < 2.5 * line.bias_error).all()


@pytest.mark.full
def test_the_tolerance_of_an_adc_is_set_by_its_noise_and_says_what_it_could_not_check():
    config = small(Rounding(), mission={"scans": 16}, budget={"repeats": 3})
    found = tolerance(config, "effects.rounding.step_w", share=0.1, workers=1)
    assert found.limit == "added_error"
    assert float(found["value"]) == pytest.approx(0.1 * 12**0.5 * SIGMA_W, rel=0.35)
    assert "simulation at this value: the bias on μ" in found.doubts


def test_shot_noise_cancels_when_the_detectors_are_exchanged_and_keeps_its_variance():
    rate_hz, energy_j, tau_s = 0.2, 1.8e3 * 1.602e-19, 0.007
    hits = {"type": "cosmic_ray", "rate_hz": rate_hz, "tau_s": tau_s}
    options = {"repeats": 1, "together": False}
    config = small(hits, mission={"scans": 8, "spins_per_scan": 32}, budget=options)
    pair = budget(config, workers=1).sel(term="cosmic_ray", state="corrected")
    goal = Goal(0.5, notable=math.inf)
    loaded = pixiefw.load_config(config, {"budget.minutes": 1})
    both = evaluate(loaded, None, Resources(Scratch(), 1, None), goal=goal)
    both = both.sel(term="cosmic_ray", state="corrected")
    assert (int(pair.runs), int(both.runs)) == (2, 4)
    assert (pair.bias_error > pair.sigma).all()
    assert (both.bias_limit < 1e-3 * both.sigma).all()
    # A sample catches a pulse at a random delay t, and Campbell's theorem gives its variance.
    variance = rate_hz * (energy_j / tau_s) ** 2 * tau_s / 2
    ratio = np.sqrt(np.mean((both.spectrum_random / both.spectrum_noise) ** 2))
    assert float(ratio) == pytest.approx(np.sqrt(variance) / SIGMA_W, rel=0.1)


def test_a_fits_warning_is_kept_with_its_line_and_not_logged(caplog):
    class Doubtful(Correction):
        name = "doubtful"
        undoes = Stage.NOISE

        def solve(self, scans, setup, fit):
            logging.getLogger("pixiefw").warning("The fit is bad.")
            return xr.Dataset({"value": 1.0}, attrs={"warning": "The fit is bad."})

    config = small(Bump(), transforms=[Doubtful()], mission={"scans": 1}, budget={"repeats": 1})
    found = budget(config, workers=1)
    assert found.warning.sel(term="bump") == "The fit is bad."
    assert not caplog.text
    assert "bump: The fit is bad." in budget_text(found)


def test_a_coherent_signal_gives_the_bias_of_least_squares():
    config = small(
        Bump(),
        mission={"scans": 4, "orbit_days": 8 * 768 / 86400},
        budget={"ridge": 0.0},
        instrument={"apodization": "none"},
    )
    found = budget(config, workers=1).sel(term="bump", state="corrected")
    # With no window and no foregrounds the channels are independent, and sample the spectra.
    ghz, sigma = found.frequency.values, found.spectrum_noise.values
    x, slope = ghz / 56.78, 2.725 * blackbody_slope(ghz)
    design = np.array([slope * (0.4561 - 1 / x), slope * (x / np.tanh(x / 2) - 4), slope]) / sigma
    expected = np.linalg.lstsq(design.T, 3 * _bump(ghz) / sigma)[0]
    assert found.bias.values[:2] == pytest.approx(expected[:2], rel=0.03)
    assert (found.bias_error < 1e-3 * abs(found.bias))[:2].all()


def test_other_estimators_get_their_own_columns_and_tolerances():
    decay = Decay(model="linear", foregrounds={})
    config = small(Bump(), estimators=[decay, Channel(), Blind()], mission={"scans": 2})
    found = budget(config, workers=1).sel(term="bump", state="corrected")
    assert found.parameter.values.tolist() == ["mu", "y", "r", "height", "channel.mu"]
    assert found.bias.values[3:] == pytest.approx([3, 3 * _bump(16 * 19.212)], rel=0.03)
    assert "blind has no column" in found.notes
    limit = tolerance(config, "effects.bump.jy_sr", on="height", share=0.5, workers=1)
    assert float(limit["value"] / found.sigma.sel(parameter="height")) == pytest.approx(
        0.49, abs=0.02
    )


def test_biases_add_with_their_signs_and_effects_that_interact_show_together():
    config = small(Bump(), Bump(label="dip", jy_sr=-1.0), Doubler(), mission={"scans": 2})
    config["budget"]["repeats"] = 1
    found = budget(config, workers=1).sel(state="corrected", parameter="mu")
    unit = float(found.bias.sel(term="bump")) / 3
    assert float(found.bias_total) == pytest.approx(2 * unit, rel=1e-3)
    assert float(found.bias_together) == pytest.approx((2 * 3 - 1) * unit, rel=1e-3)


def test_a_line_takes_scans_until_it_is_precise_or_time_is_up():
    options = {"together": False, "repeats": 1, "minutes": None}
    config = small(Bump(jy_sr=300.0, contrast=0.5), Bump(label="even", jy_sr=0.01), budget=options)
    days = 18 * 384 / 86400
    config["mission"] = {"spins_per_scan": 8, "calibrator_k": [2.725]}
    config["mission"] |= {"orbit_days": 2 * days, "days": days}
    found, hurried = (budget(config, overrides=o, workers=1) for o in ({}, {"budget.minutes": 0}))
    assert found.scans.values.tolist() == [18, 4]
    assert hurried.scans.values.tolist() == [4, 4]
    assert hurried.precise.values.tolist() == [False, True]
    assert (found.bias_error < hurried.bias_error)[0, :, :2].all()
    assert (abs(hurried.bias - found.bias) < 3 * hurried.bias_error)[0, :, :2].all()


@pytest.mark.parametrize(
    ("own", "cross", "variance", "most_error"),
    [(0.5, -0.4, 0.1, 0.03), (1.2, -0.4, 0.05, 0.12), (4.5, -0.05, 0.4, 0.12)],
    ids=["traded", "traded, with a noisy plane", "a noisy plane"],
)
def test_noise_in_the_galactic_plane_is_no_part_of_an_added_error(own, cross, variance, most_error):
    """Outside the cut the difference has a variance of 0.45; the draws cover the whole ring."""
    draws = Reshaping(*np.array([[own], [cross], [0.02], [0.02 if own < 1 else own / 4]]))
    found, error = added_variance(Scatter(np.array([0.45]), 60), np.ones(1), draws)
    assert found == pytest.approx(variance)
    assert error < most_error


def test_runs_side_by_side_stop_when_one_is_stopped():
    started = threading.Barrier(2)

    def stopped(advance):
        started.wait(60)
        raise KeyboardInterrupt

    def long(advance):
        started.wait(60)
        for step in range(6000):
            time.sleep(0.01)
            advance(step)
        finished.append(1)

    finished = []
    with pytest.raises(KeyboardInterrupt):
        side_by_side([stopped, long], 2)
    assert not finished
