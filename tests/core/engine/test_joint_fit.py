"""The joint fit: third parties in it and beside it, its verdicts, and its passes."""

import numpy as np
import pytest
import xarray as xr
from crashes import same_bits
from helpers import WHITE, tiny

import pixiefw
from pixiefw.api import Correction, Injector, JointCorrection, Parameter, Stage
from pixiefw.core.engine.joint_fit import JointFit
from pixiefw.core.engine.processing import Job
from pixiefw.running import prepare

LAG = {"type": "time_constant", "tau_s": 0.04}
OFFSET = {"type": "mirror_offset"}
FITS = [{"type": "time_constant_fit"}, {"type": "phase_fit"}]


class Leak(Injector):
    name = "leak"
    stage = Stage.READOUT

    def apply(self, scan, random):
        scan.power_w[0] += 0.02 * scan.power_w[2]


class LeakFit(JointCorrection):
    name = "leak_fit"
    undoes = Stage.READOUT

    def fitted_parameters(self, setup):
        return {"share": Parameter(0.1)}

    @property
    def detector_gain_rms(self):
        return 0.0

    def correct_samples(self, observation, fit):
        if fit is not None:
            observation.power_w[0] -= float(fit.share) * observation.power_w[2]


class Counter(Correction):
    """A correction of the four-method kind, which notes what each of its fits saw."""

    name = "counter"
    undoes = Stage.BEAM

    @property
    def passes(self):
        return 2

    def measure(self, ring, fit):
        return {"zero_path_m": np.array(ring.observation.zero_path_m)}

    def solve(self, scans, setup, fit):
        seen = np.mean([scan["zero_path_m"] for scan in scans.values()])
        return xr.Dataset({"seen_m": ("step", [*([] if fit is None else fit.seen_m.values), seen])})


def test_third_parties_join_the_fit_or_work_beside_it():
    config = tiny(effects=[WHITE, LAG, OFFSET, Leak()], transforms=[*FITS, LeakFit(), Counter()])
    results = pixiefw.run(config, workers=1)
    joint, leak = results["fits/joint"], results["fits/leak_fit"]
    assert abs(leak.share - 0.02) < 4 * leak.share_error < 1e-3
    assert joint.converged
    assert joint.good_chi2
    assert "warning" not in joint.attrs
    np.testing.assert_allclose(np.diag(joint.covariance), joint.value_error**2)
    assert joint.value.sel(parameter="leak_fit.share") == leak.share
    # It gets its own two passes, and the first already has the zero path.
    np.testing.assert_allclose(results["fits/counter"].seen_m, [7e-6, 7e-6], rtol=1e-2)


def test_an_effect_that_nothing_corrects_gives_a_bad_fit_that_says_so(caplog):
    config = tiny(effects=[WHITE, LAG, {"type": "mirror_transient", "decay_s": 2.0}])
    joint = pixiefw.run(config | {"transforms": FITS}, workers=1)["fits/joint"]
    assert not joint.good_chi2
    assert "χ² is" in joint.attrs["warning"]
    assert joint.attrs["warning"] in " ".join(caplog.messages)


def test_a_fit_that_has_not_converged_says_so(monkeypatch):
    solve = Job.solve

    def short_of_the_answer(self, measured, fits):
        found = solve(self, measured, fits)
        found[None, "phase_fit"]["delay_um"] *= 0.9
        return found

    monkeypatch.setattr(Job, "solve", short_of_the_answer)
    config = tiny(effects=[WHITE, OFFSET], transforms=FITS[1:])
    joint = pixiefw.run(config, workers=1)["fits/joint"]
    assert not joint.converged
    assert "phase_fit.delay_um" in joint.attrs["warning"]
    assert float(joint.remaining_step[0] * joint.value_error[0]) == pytest.approx(0.7, rel=0.02)


def test_the_flight_simulates_little_more_than_one_pass():
    config = pixiefw.load_config("flight")
    assert list(map(len, Job(config, {}).schedule.passes)) == [12, 64, 856, 3424]
    # Only the ellipticity needs the stowed scans.
    without = config.model_copy(update={"transforms": config.transforms[:-2]})
    assert list(map(len, Job(without, {}).schedule.passes)) == [12, 64, 460, 3424]


@pytest.fixture(scope="module")
def three_passes():
    fits = [*FITS, {"type": "calibration", "top_ghz": 500}]
    config = tiny(
        mission={"scans": 10},
        source={"lmax": 2},
        effects=[WHITE, LAG, OFFSET, {"type": "efficiency"}],
        transforms=[fit | {"iterations": 1, "fit_scans": 8} for fit in fits],
    )
    assert list(map(len, prepare(config, None, 1)[0].schedule.passes)) == [8, 8, 10]
    return config, pixiefw.run(config, workers=3)


@pytest.mark.parametrize("batches", [1, 3, 5])
def test_a_run_that_stops_in_any_pass_gives_the_same_bits(
    three_passes, batches, tmp_path, monkeypatch, caplog
):
    config, whole = three_passes
    run, done = Job.run, []

    def stopping(self, indices, fits, final):
        done.append(len(indices) == 4 or bool(fits))  # the estimate of the cost is no batch
        if sum(done) > batches:
            raise KeyboardInterrupt
        return run(self, indices, fits, final)

    with monkeypatch.context() as patch:
        patch.setattr(Job, "run", stopping)
        with pytest.raises(KeyboardInterrupt):
            pixiefw.run(config, tmp_path / "out", workers=1)
    same_bits(whole, pixiefw.run(config, tmp_path / "out", workers=1))
    assert f"Resuming after {4 * batches} of 26" in caplog.text


class Wander(Injector):
    """One detector's gain, which is high on one half of the ring and low on the other."""

    name = "wander"
    stage = Stage.READOUT

    def apply(self, scan, random):
        scan.power_w[0] *= 1 + 3e-4 * np.sin(scan.samples.ring_rad + scan.plan.index)


def test_a_gain_that_drifts_within_a_warm_scan_is_not_taken_for_a_nonlinearity():
    config = tiny(
        source={"lmax": 4, "components": [{"type": "dipole"}, {"type": "dust"}]},
        mission={"scans": 10, "warm_calibrator_k": [5.0]},
        effects=[WHITE, Wander()],
        transforms=[{"type": "nonlinearity_fit"}, {"type": "calibration", "gain_rms": 2e-4}],
    )
    results = pixiefw.run(config, workers=1)
    joint, fit = results["fits/joint"], results["fits/nonlinearity_fit"]
    assert joint.chi2 / joint.dof < 1.2
    assert abs(fit.coefficient / fit.coefficient_error).max() < 3


def test_a_fit_does_not_follow_the_noise_with_a_ringing_that_is_not_there(monkeypatch):
    calls, linearise = [], JointFit._linearise
    monkeypatch.setattr(JointFit, "_linearise", lambda *args: calls.append(1) or linearise(*args))
    fits = [fit | {"iterations": 1} for fit in (*FITS, {"type": "transient_fit"})]
    for seed in range(3):
        results = pixiefw.run(tiny(seed=seed, effects=[WHITE], transforms=fits), workers=1)
        assert abs(results["fits/joint"].remaining_step).max() < 0.5
    assert len(calls) <= 3 * 5
