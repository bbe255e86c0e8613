"""The tiled and blocked loops against plain sums, at sizes that do not fill their blocks."""

import numpy as np
import pytest
import reference as ref
from helpers import NO_SKY, observe, tiny
from hypothesis import given
from hypothesis import strategies as st

import pixiefw
from pixiefw.api import Projection
from pixiefw.core.base.arrays import ArrayPool
from pixiefw.core.reduce import ring_modes


@pytest.mark.parametrize(("points", "columns"), [(384, 200), (130, 128), (384, 129), (16, 200)])
def test_a_ring_reaches_the_pixels_as_its_fourier_series(points, columns):
    setup = pixiefw.load_config({"seed": 1}).setup()
    rng, strokes = np.random.default_rng(0), setup.mission.strokes_per_scan
    projection = Projection(setup, setup.mission.plan(37), 64, rng.uniform(size=strokes))
    modes = np.arange(points // 2)
    series = rng.normal(size=(modes.size, columns)) + 1j * rng.normal(size=(modes.size, columns))

    def at(count):
        return (np.exp(2j * np.pi * np.outer(np.arange(count) + 0.5, modes) / count) @ series).real

    expected = projection.sum_strokes(at(strokes))
    found = projection.sum_ring(np.ascontiguousarray(at(points)))
    assert abs(found - expected).max() < 1e-12 * abs(expected).max()


@given(st.integers(1, 4), st.integers(1, 30), st.integers(4, 20))
def test_the_modes_along_a_ring_are_those_of_a_plain_fft(detectors, pairs, half):
    rng = np.random.default_rng(pairs)
    power_w = rng.normal(size=(detectors, 2 * pairs, 2 * half))
    weights, modes = rng.normal(size=(2, detectors)), np.arange(-pairs, 3 * pairs)
    rising = power_w - power_w[:, :1, :1]
    rising[:, 1::2] = rising[:, 1::2, ::-1]
    expected = np.fft.fft(np.tensordot(weights, rising, 1), axis=1)[:, modes % (2 * pairs)]
    for packed, own in zip(
        ring_modes.transform(power_w, weights, ArrayPool()), expected, strict=True
    ):
        found = ring_modes.pick(packed, modes, np.full(modes.size, 2j), 2 * half)
        np.testing.assert_allclose(found, 2j * own, atol=1e-12)


@pytest.mark.parametrize(
    ("samples", "spins", "detectors"), [(66, 10, ["Ly"]), (70, 14, ["Rx", "Lx"])]
)
def test_every_stroke_is_rendered_at_any_size(samples, spins, detectors):
    config = tiny(
        source=NO_SKY,
        mission={"spins_per_scan": spins, "strokes_per_spin": 14},
        instrument={"samples_per_stroke": samples, "detectors": detectors},
        effects=[{"type": "mirror_offset", "delay_um": 20}],
    )
    scan = observe(config)
    z = ref.delays_m(samples=samples)
    z = np.array([z, z[::-1]]) + 20e-6

    def fringes(spectrum, at):
        return ref.WATTS / 2 * ref.interferogram(spectrum, at, 580.0)

    level = fringes(lambda ghz: ref.planck(ghz, 2.73) + ref.planck(ghz), np.zeros(1))
    wave = fringes(lambda ghz: ref.planck(ghz, 2.73) - ref.planck(ghz), z)
    for name, power_w in zip(scan.detectors, scan.power_w, strict=True):
        expected = level + (1 if name[0] == "L" else -1) * np.tile(wave, (7 * spins, 1))
        assert abs(power_w - expected).max() < 1e-5 * np.ptp(wave)
