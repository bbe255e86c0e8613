"""The renderer's short cuts, against plain sums at every sample."""

from dataclasses import replace

import numpy as np
import pytest
import reference as ref
from helpers import NO_SKY, observe, tiny
from hypothesis import given, settings
from hypothesis import strategies as st

import pixiefw
from pixiefw.api import (
    Contrast,
    GhostPath,
    Injector,
    Light,
    Lobe,
    Polarizer,
    Rays,
    Spectrum,
    Stage,
    Throughput,
)
from pixiefw.core.simulate import nodes

STROKES = [0, 1, 190]
TIME_S = (np.arange(192)[:, None] + (np.arange(64) + 0.5) / 64) * 4
FRINGE, AXIS = np.array([[1, 1, -1, -1], [1, -1, -1, 1]])[..., None, None]
SLOPE = Spectrum(ref.dplanck)


def effect(at, change, place=0):
    class Changed(Injector):
        name = f"{at.name.lower()}_{-place + 9}"
        stage = at
        place_in_stage = place

        def apply(self, scan, random):
            change(scan)

    return Changed()


def optics(change, place=0):
    return effect(Stage.OPTICS, change, place)


def lit(amplitude, **options):
    return optics(lambda s: s.light.append(Light(SLOPE, "A", amplitude(s.nodes.time_s), **options)))


def jitter_m(size_m):
    return size_m * np.random.default_rng(0).uniform(-1, 1, TIME_S.shape)


def added_w(*effects, jitter=0.0):
    """Return what effects add to some strokes of a dark sky, while the mirror jitters."""
    shaken = effect(Stage.MIRROR, lambda scan: scan.delay_error_m.__iadd__(jitter_m(jitter)))
    base = tiny(source=NO_SKY, mission={"mode": "polarization"})
    on, off = (observe(base | {"effects": e}).power_w for e in ([*effects, shaken], []))
    return (on - off)[:, STROKES]


def expected_w(amplitude, jitter=0.0, level=1.0, fringe=np.cos):
    """Return the power from `SLOPE` in port A."""
    z = ref.delays_m("polarization", 64)
    z = (np.tile([z, z[::-1]], (96, 1)) + jitter_m(jitter))[STROKES]
    ghz, weight = ref.quadrature(580.0)
    weight = weight * ref.dplanck(ghz) * ref.passband(ghz, 580.0) * ref.WATTS / 2
    wave = fringe(2e9 * np.pi / ref.C * z[..., None] * ghz) @ weight
    return amplitude(TIME_S)[STROKES] * (level * weight.sum() + FRINGE * wave)


def assert_close(found_w, wanted_w, share):
    assert abs(found_w - wanted_w).max() < share * abs(wanted_w).max()


def wave(hz):
    return lambda time_s: 1e-3 * np.sin(2 * np.pi * hz * time_s + 0.3)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(hz=st.floats(0.01, 7.9), jitter=st.sampled_from([0.0, 1e-7, 6e-5, 4e-4]))
def test_an_amplitude_of_any_speed_is_followed_with_any_jitter(hz, jitter):
    assert_close(added_w(lit(wave(hz)), jitter=jitter), expected_w(wave(hz), jitter), 1e-5)


def test_a_step_is_exact():
    def step(time_s):
        return 1e-3 * (time_s % 7 < 2.3)

    assert_close(added_w(lit(step)), expected_w(step), 1e-9)


@pytest.mark.parametrize(("first_hz", "second_hz"), [(0.01, 1.0), (1.0, 0.01), (5.0, 0.5)])
def test_an_effect_can_change_earlier_light_on_other_nodes(first_hz, second_hz):
    def dim(scan):
        last = scan.light.pop()
        factor = 1e3 * wave(second_hz)(scan.nodes.time_s)
        scan.light.append(replace(last, intensity=last.intensity * factor))

    def both(time_s):
        return 1e3 * wave(first_hz)(time_s) * wave(second_hz)(time_s)

    assert_close(added_w(lit(wave(first_hz)), optics(dim, place=1)), expected_w(both), 1e-5)


def test_an_effect_that_is_run_again_acts_once():
    def change(scan):
        scan.housekeeping["baffle_k"] += 1
        scan.throughput.append(Throughput(0.5))
        scan.light.append(Light(SLOPE, "A", wave(1)(scan.nodes.time_s)))

    seen, plain = observe(tiny(effects=[optics(change)])), observe(tiny())
    np.testing.assert_allclose(seen.housekeeping["baffle_k"], plain.housekeeping["baffle_k"] + 1)
    assert seen.power_w.mean() / plain.power_w.mean() == pytest.approx(0.5, rel=1e-4)


def test_light_for_one_detector_and_in_the_fringes_alone():
    found_w = added_w(lit(wave(0.02), detectors=("Rx",), fringes_only=True))
    only_rx = np.array([0, 0, 1, 0])[:, None, None]
    assert_close(found_w, only_rx * expected_w(wave(0.02), level=0), 1e-7)


def test_a_turned_detector_reads_u():
    turn = effect(Stage.BEAM, lambda scan: scan.polarizers.update(Ly=Polarizer(0.3, 0.1)))
    polarized = optics(lambda scan: scan.light.append(Light(SLOPE, "A", 0.0, 1e-3, 2e-3)))
    read = np.array([1, 0.8 * (np.cos(0.6) + 2 * np.sin(0.6)), 1, 1])[:, None, None]
    wanted_w = AXIS * read * expected_w(lambda time_s: np.full_like(time_s, 1e-3))
    assert_close(added_w(turn, polarized), wanted_w, 1e-9)


@pytest.mark.parametrize("jitter", [0.0, 2e-6])
def test_contrast_and_ghosts_compose(jitter):
    def factor(ghz, delay_m):
        phase = 2e9 * np.pi * ghz * delay_m / ref.C
        return np.exp(-((phase / 30) ** 2) + 0.02j * phase)

    def shape(scan):
        scan.contrast.extend([Contrast(factor), Contrast(0.9)])
        scan.ghost_paths.append(GhostPath(0.1, 3))

    def once(phase):
        return 0.9 * np.exp(-((phase / 30) ** 2)) * np.cos(1.02 * phase)

    found_w = added_w(lit(wave(0.02)), optics(shape, place=1), jitter=jitter)
    wanted_w = expected_w(wave(0.02), jitter, fringe=lambda p: once(p) + 0.1 * once(3 * p))
    assert_close(found_w, wanted_w, 1e-7)


def test_a_contrast_with_a_kink_is_refused_by_name():
    kinked = optics(lambda scan: scan.contrast.append(Contrast(lambda ghz, z: 1 - abs(z))))
    with pytest.raises(pixiefw.PluginError, match=r"'optics_9'.*kink in the delay"):
        added_w(kinked)


def test_the_low_rank_product_equals_the_sum_at_every_sample():
    """On the built-in sky, with jitter and a passband for each detector."""

    def on_samples(scan):
        scan.light[:] = [nodes.resampled_light(scan.setup, light, 64) for light in scan.light]

    names = "bandpass mirror_jitter mirror_transient beam_offset optics_emission"
    effects = [{"type": name} for name in names.split()]
    config = tiny(source={"lmax": 40}, effects=effects)
    exact_w = observe(config | {"effects": [*effects, optics(on_samples, place=1)]}).power_w
    assert abs(observe(config).power_w - exact_w).max() < 1e-9 * exact_w.mean()


def test_effects_of_one_stage_run_by_place_and_then_by_label():
    order = []
    effects = [effect(Stage.READOUT, lambda _, n=n: order.append(n), n) for n in (1, -1, 0)]
    observe(tiny(effects=effects))
    assert order == [-1, 0, 1]


@pytest.mark.parametrize(
    "changes",
    [
        {"ellipticity": (0.2, -0.1), "offset_rad": (0.03, -0.02), "blur_fwhm_rad": 0.08},
        pytest.param({"ellipticity": (0.2, -0.1), "blur_fwhm_rad": 0.011}, marks=pytest.mark.full),
        {"lobes": (Lobe(0.5, 0.2, 0.3, 0.3),), "blur_fwhm_rad": 0.08},
        {"pattern": Rays(*ref.disc(0.1, 12)), "blur_fwhm_rad": 0.1},
    ],
    ids=["stretched", "sharp", "lobe", "rays"],
)
def test_a_point_source_is_the_limit_of_a_sky(changes):
    """The response in real space agrees with the convolution in harmonic space."""
    ell, m = ref.hp.Alm.getlm(140 if changes["blur_fwhm_rad"] > 0.05 else 640)
    alm = ref.special.sph_harm_y(ell, m, 1.0, 0.1).conj()
    sky = pixiefw.api.Sky([pixiefw.api.Emission(SLOPE, alm)])

    def reshape(scan):
        beam = replace(scan.beams["A", "x"], radius_rad=0.1)
        scan.beams["A", "x"] = replace(beam, **changes)
        scan.beams["A", "y"] = replace(beam, blur_fwhm_rad=0.1)
        scan.beams["B", "x"] = scan.beams["B", "y"] = scan.beams["A", "y"]

    def seen_w(add):
        effects = [effect(Stage.BEAM, reshape), optics(add)]
        config = tiny(source=NO_SKY, mission={"mode": "polarization", "spins_per_scan": 64})
        return observe(config | {"effects": effects}).power_w - observe(config).power_w

    found_w = seen_w(lambda scan: scan.add_point_source(SLOPE, ref.hp.ang2vec(1.0, 0.1), 1e-6))
    assert_close(found_w, seen_w(lambda scan: scan.add_sky(sky, [1e-6])), 1e-2)
