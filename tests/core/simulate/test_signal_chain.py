"""Samples against the paper's first equation, summed by brute force."""

from dataclasses import replace

import numpy as np
import pytest
import reference as ref
from helpers import NO_SKY, Given, observe, tiny

import pixiefw
from pixiefw.api import Injector, Light, Spectrum, Stage, Throughput

EFFICIENCY = {"Lx": 0.8, "Ly": 0.7, "Rx": 0.6, "Ry": 0.9}
SAMPLES = [(0, 31), (1, 0), (7, 33), (1000, 63), (2304, 30), (3333, 2), (4607, 40)]


def equation_one(ax, ay, bx, by):
    """Each argument is ∫ f E² dν and ∫ f E² cos dν."""
    rows = [(ax, by, 1), (ay, bx, 1), (ay, bx, -1), (ax, by, -1)]
    return np.array([a[0] + b[0] + sign * (a[1] - b[1]) for a, b, sign in rows])


def brute_force_w(alm, beams, plan, stroke, sample, f=(1.0, 1.0)):
    turns = (stroke + (sample + 0.5) / 64) / 4608
    spin = plan["spin"] * 2 * np.pi * 384 * turns
    axes = ref.axes_at(2 * np.pi * (plan["index"] + 0.5) / 1712, 2 * np.pi * turns, spin)
    z = ref.delays_m(plan["mode"], 64)[-1 - sample if stroke % 2 else sample]

    def sums(spectrum):
        return ref.interferogram(spectrum, np.array([0, z]), 580.0)

    fields = []
    for port, transmission in zip("AB", f, strict=True):
        for axis, sign in (("x", 1), ("y", -1)):
            if port == plan["calibrator"]:
                field = sums(lambda ghz: ref.planck(ghz, plan["kelvin"]))
            else:
                x, y, weight = beams(port, axis)
                i, q, _ = ref.stokes_in_beam(alm, axes, x, y)
                field = sums(ref.planck) + weight @ (i + sign * q) * sums(ref.dplanck)
            fields.append(transmission * field / 2)
    return ref.WATTS * equation_one(*fields)


def paper_scan(alm, mode, **changes):
    sky = {"components": [Given(spectrum=Spectrum(ref.dplanck), alm=alm)]}
    return tiny(source=sky, **changes) | {"mission": {"days": 730, "mode": mode}}


@pytest.mark.parametrize(
    "plan",
    [
        {"mode": "distortion", "index": 0, "spin": 1, "calibrator": "A", "kelvin": 2.730},
        {"mode": "distortion", "index": 2003, "spin": -1, "calibrator": "B", "kelvin": 2.720},
        {"mode": "polarization", "index": 900, "spin": 1, "calibrator": None},
    ],
)
def test_samples_follow_the_first_equation(plan):
    alm = ref.random_alm(383, seed=1, scales=(1e-6, 1e-6, 1e-6))
    known = {"efficiency": EFFICIENCY, "transmission": {"A": 0.9, "B": 0.95}}
    power_w = observe(paper_scan(alm, plan["mode"], instrument=known), plan["index"]).power_w
    gains = np.array(list(EFFICIENCY.values())) / 0.8
    signal_w = power_w[0, :, 32].std()
    for stroke, sample in SAMPLES:
        expected = brute_force_w(alm, lambda *_: ref.disc(), plan, stroke, sample, (0.9, 0.95))
        assert abs(power_w[:, stroke, sample] - gains * expected).max() < 1e-7 * signal_w


class OddBeams(Injector):
    name = "odd_beams"
    stage = Stage.BEAM

    def apply(self, scan, random):
        scan.beams["A", "x"] = replace(scan.beams["A", "x"], offset_rad=(2e-4, -4e-4))
        scan.beams["B", "y"] = replace(scan.beams["B", "y"], ellipticity=(0.0, 0.1))


def odd_beams(port, axis):
    x, y, weight = ref.disc()
    if (port, axis) == ("A", "x"):
        return x + 2e-4, y - 4e-4, weight
    if (port, axis) == ("B", "y"):
        along, across = (x + y) * np.exp(0.05) / 2, (x - y) * np.exp(-0.05) / 2
        return along + across, along - across, weight
    return x, y, weight


@pytest.mark.parametrize(("index", "spin"), [(5, 1), (1800, -1)])
def test_any_beam_is_a_true_convolution(index, spin):
    alm = ref.random_alm(150, seed=3, scales=(1e-6, 1e-6, 1e-6))
    plan = {"mode": "polarization", "index": index, "spin": spin, "calibrator": None}
    plain_w = observe(paper_scan(alm, "polarization"), index).power_w
    power_w = observe(paper_scan(alm, "polarization", effects=[OddBeams()]), index).power_w
    effect_w = (power_w - plain_w)[0, :, 32].std()
    for stroke, sample in SAMPLES:
        expected = brute_force_w(alm, odd_beams, plan, stroke, sample)
        assert abs(power_w[:, stroke, sample] - expected).max() < 2e-4 * effect_w


def wobble_m(shape, size_m):
    return 3e-6 + size_m * np.random.default_rng(0).normal(size=shape)


class Optics(Injector):
    name = "optics"
    stage = Stage.OPTICS

    def apply(self, scan, random):
        glow = 1e-3 * np.cos(scan.nodes.spin_rad)
        scan.light.append(Light(Spectrum(ref.dplanck), "B", intensity=glow))
        scan.throughput.append(Throughput(lambda ghz: 1 - ghz / 1e5, ports=("A",)))
        scan.throughput.append(Throughput(0.5, detectors=("Ry",)))


class Wobble(Injector):
    name = "wobble"
    stage = Stage.MIRROR
    size_m: float

    def apply(self, scan, random):
        scan.delay_error_m += wobble_m(scan.delay_error_m.shape, self.size_m)


@pytest.mark.parametrize("size_m", [0.0, 1e-7, 3e-5])
def test_optics_and_mirror_effects_compose(size_m):
    effects = [Wobble(size_m=size_m), Optics()]
    config = tiny(source=NO_SKY, mission={"mode": "polarization"}, effects=effects)
    power_w = observe(config).power_w[:, :2]
    z = ref.delays_m("polarization", 64)
    z = np.array([z, z[::-1]]) + wobble_m((192, 64), size_m)[:2]
    glow = 1e-3 * np.cos(2 * np.pi * (np.arange(128).reshape(2, 64) + 0.5) / 768)

    def sums(spectrum):
        return np.array([ref.interferogram(spectrum, at, 580.0) / 2 for at in (0 * z, z)])

    a = sums(lambda ghz: ref.planck(ghz) * (1 - ghz / 1e5))
    b = sums(ref.planck) + glow * sums(ref.dplanck)
    expected = ref.WATTS * equation_one(a, a, b, b) * np.array([1, 1, 1, 0.5])[:, None, None]
    assert abs(power_w - expected).max() < (1e-8 + size_m) * np.ptp(expected[0])


class Echo(Injector):
    name = "echo"
    stage = Stage.RESPONSE

    @property
    def lead_in_s(self):
        return 0.125

    def apply(self, scan, random):
        flat = scan.power_w.reshape(4, -1)
        before = flat[:, :2] if scan.lead_in_w is None else scan.lead_in_w
        flat[:] = np.hstack([before, flat[:, :-2]])


def test_a_filter_gets_the_end_of_the_scan_before():
    plain = observe(tiny(), 1, 2)
    for scan in (observe(tiny(effects=[Echo()]), 2), observe(tiny(effects=[Echo()]), 1, 2)[1]):
        np.testing.assert_array_equal(scan.power_w[:, 0, :2], plain[0].power_w[:, -1, -2:])
        np.testing.assert_array_equal(scan.power_w[:, 0, 2:], plain[1].power_w[:, 0, :-2])


class TooEarly(Injector):
    name = "too_early"
    stage = Stage.OPTICS

    def apply(self, scan, random):
        scan.power_w *= 2


def test_using_the_wrong_stage_says_which_is_right():
    with pytest.raises(pixiefw.PluginError, match=r"'too_early'.*scan 0.*Stage\.ABSORBER"):
        pixiefw.run(tiny(effects=[TooEarly()]))
