"""Effects of the mirror and of the detector's time response, and the fits that undo them."""

import numpy as np
import pytest
import reference as ref
from helpers import NO_SKY, WHITE, added_w, observe, rms, tiny
from scipy import signal
from verdicts import differing

import pixiefw
from pixiefw.api import Injector, Stage
from pixiefw.studies.paper.claims import mirror as claims

GHZ = ref.WIDTH_GHZ["distortion"] * np.arange(512)
DUSTY = {"components": [{"type": "cib", "contrast": 0}, {"type": "distortion", "delta_t_k": 1e-3}]}


def paper(effects, **changes):
    """The paper's instrument, with a uniform sky and the calibrator at 2.725 K."""
    config = tiny(**{"source": DUSTY, "effects": effects} | changes)
    config["mission"] |= {"calibrator_k": [2.725]}
    return config | {"instrument": changes.get("instrument", {})}


def test_claim_17_a_fixed_offset_turns_the_phase():
    ratio = claims.offset_spectrum(7)[8:200] / claims.offset_spectrum(0).real[8:200]
    phase = 2e9 * np.pi * GHZ[8:200] * 7e-6 / ref.C
    print(f"269 GHz: Im/S {ratio[6].imag:.4f}, Re/S {ratio[6].real - 1:.2e}")
    np.testing.assert_allclose(ratio.imag, np.sin(phase), rtol=1e-3)
    np.testing.assert_allclose(ratio.real - 1, np.cos(phase) - 1, rtol=1e-3)
    assert (ratio[6].imag, ratio[6].real - 1) == pytest.approx((0.0396, -7.8e-4), rel=0.005)


@pytest.mark.parametrize(("delay_um", "limit"), [(7, 1e-6), (-60, 1e-2)])
def test_claim_17_one_fitted_phase_removes_it(delay_um, limit):
    fitted_um, left = claims.offset_fitted(delay_um)
    print(f"{delay_um} µm leaves {left[:53].max():.1e} Jy/sr below 1 THz")
    assert fitted_um == pytest.approx(delay_um, rel=1e-8)
    assert left[:53].max() < limit
    assert differing(claims.fixed_offset) == ["Change of the real part"]


def test_the_phase_is_fitted_from_polarization_when_stowed():
    effects = [WHITE, {"type": "mirror_offset", "delay_um": -3}]
    config = paper(
        effects, transforms=[{"type": "phase_fit"}], source={}, mission={"mode": "polarization"}
    )
    fit = pixiefw.run(config)["fits/phase_fit"]
    assert abs(fit.delay_um + 3) < 4 * fit.delay_um_error < 0.05


def test_claim_18_jitter_loses_a_little_and_adds_less():
    loss, ratio = [claims.jitter_loss(14), claims.jitter_loss(78)], claims.noise_over_jitter()
    print(f"loss {loss}; noise {ratio:.0f} times below the detectors' with a 5 mK signal")
    np.testing.assert_allclose(
        loss, (2e9 * np.pi * GHZ[[14, 78]] * 80e-9 / ref.C) ** 2 / 2, rtol=0.05
    )
    z = ref.delays_m()
    slope = np.gradient(ref.interferogram(ref.dplanck, z), z) * 5e-3 * ref.WATTS / 2
    # The four detectors share the jitter, but not their noise.
    expected = (
        2e-16 * np.sqrt(128 / 4) * rms(ref.WINDOWS["quartic"](z / z[-1])) / rms(slope * 80e-9)
    )
    assert ratio == pytest.approx(expected, rel=0.1)


def delay_errors_m(effect, *scans):
    found = []

    class Spy(Injector):
        name = "spy"
        stage = Stage.MIRROR

        def apply(self, scan, random):
            found.append(scan.delay_error_m.ravel().copy())

    observe(tiny(source=NO_SKY, effects=[effect, Spy()]), *scans)
    return np.concatenate(found)


def test_a_vibration_has_its_peak_and_rings_on_across_scans():
    effect = {"type": "mirror_jitter", "vibration_hz": 2.0, "quality": 30}
    error_m = delay_errors_m(effect, *range(16))
    hz, psd = signal.welch(error_m, 16, nperseg=4096)
    assert error_m.std() == pytest.approx(80e-9, rel=0.06)
    assert psd[abs(hz - 2) < 2 / 60].sum() / psd.sum() == pytest.approx(0.5, abs=0.06)
    pole = np.exp((1j - 1 / 60) * np.pi / 4)
    drive = np.convolve(error_m, np.poly([pole, pole.conj()]).real, "valid")
    assert abs(drive[768 * 16 - 2 :: 768 * 16]).max() < 4 * drive.std() < error_m.std()


def test_a_transient_is_the_sum_over_past_turnarounds():
    effect = {"type": "mirror_transient", "frequency_hz": 1.3, "decay_s": 3.0}
    since_s = (np.arange(128) + 0.5) / 16 - 4 * np.arange(-40, 2)[:, None]
    each = (
        (-1.0) ** np.arange(-40, 2)[:, None] * np.exp(-since_s / 3) * np.sin(2.6 * np.pi * since_s)
    )
    expected = 1e-5 * np.where(since_s > 0, each, 0).sum(axis=0)
    np.testing.assert_allclose(delay_errors_m(effect, 1)[:128], expected, atol=1e-16)


def test_the_time_constant_is_the_recursion_through_scan_borders():
    config = tiny(effects=[{"type": "time_constant", "tau_s": {"Lx": 0.5, "Ry": 2.0}}])
    plain_w = np.hstack([s.power_w.reshape(4, -1) for s in observe(tiny(), 0, 1, 2)])
    found_w = np.hstack([observe(config, index).power_w.reshape(4, -1) for index in range(3)])
    for row, pole in enumerate([np.exp(-1 / 8), 0, 0, np.exp(-1 / 32)]):
        expected = signal.lfilter([1 - pole], [1, -pole], plain_w[row] - plain_w[row, 0])
        np.testing.assert_allclose(found_w[row] - plain_w[row, 0], expected, rtol=0, atol=1e-24)


def test_claim_20_forward_less_reverse_shows_the_time_constant():
    *strokes_w, tau_s, left_share = claims.lag()
    forward, reverse, true = map(ref.transform, strokes_w)
    pole = np.exp(-1 / (256 * 0.007))
    response = (1 - pole) / (1 - pole * np.exp(-2j * np.pi * np.arange(512) / 1024))
    band = slice(8, 200)
    np.testing.assert_allclose(
        ((forward - reverse) / true / 2j)[band], response.imag[band], rtol=1e-3
    )
    print(f"τ = {tau_s}; phase in channel 14: {np.angle(forward / true)[14]:.4f}")
    np.testing.assert_allclose(np.exp(-1 / (256 * tau_s)), 0.572, atol=5e-4)
    np.testing.assert_allclose(2 * np.pi * 3.5 * tau_s, 0.154, atol=5e-4)
    np.testing.assert_allclose(tau_s, 0.007, rtol=1e-6)
    assert left_share < 1e-6
    assert differing(claims.time_constant) == ["Gain for steady power"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"effects": [{"type": "time_constant", "tau_s": -1}]}, "tau_s"),
        ({"effects": [{"type": "mirror_jitter", "rms_nm": 1e6}]}, "rms_nm"),
        ({"effects": [{"type": "mirror_jitter", "vibration_hz": 9}]}, "must be under 8"),
        (
            {"transforms": [{"type": "time_constant_fit"}], "mission": {"mode": "polarization"}},
            "calibrator in",
        ),
    ],
)
def test_what_cannot_work_is_refused(changes, message):
    with pytest.raises(pixiefw.ConfigError, match=message):
        pixiefw.run(tiny(**changes))


def test_jitter_leaves_the_total_power_alone():
    config = tiny(effects=[{"type": "mirror_jitter"}])
    change_w = added_w(config)
    assert abs(change_w[0] + change_w[3]).max() < 1e-6 * abs(change_w[0]).max()
