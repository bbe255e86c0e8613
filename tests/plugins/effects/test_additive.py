"""Properties that every additive effect has."""

import numpy as np
import pytest
from helpers import NO_SKY, added_w, observe, tiny
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

AMPLITUDES = {
    "white_noise": ("nep_w_rthz", 2e-16),
    "one_over_f": ("nep_w_rthz", 2e-16),
    "periodic": ("amplitude_w", 1e-15),
    "solar_heating": ("amplitude_w", 1e-15),
    "cosmic_ray": ("energy_kev", 1.8),
    "cosmic_ray_residual_model": ("energy_kev", 1.8),
    "frame_heating": ("density_k_rthz", 1e-7),
    "optics_emission": ("emissivity", 0.002),
    "stray_light": ("scale", 1.0),
    "calibrator_reflection": ("reflectance", 1e-3),
}
RUNS = st.tuples(st.integers(0, 2**40), st.integers(0, 200))


def effect(name, scale):
    key, size = AMPLITUDES[name]
    return {"type": name, key: size * scale}


@pytest.mark.parametrize("name", AMPLITUDES)
@given(RUNS)
def test_zero_amplitude_is_an_exact_no_op(name, run):
    seed, scan = run
    config = tiny(seed=seed, source={"components": [{"type": "dipole"}]}, mission={"mode": "both"})
    found = observe(config | {"effects": [effect(name, 0)]}, scan)
    assert found.power_w.tobytes() == observe(config, scan).power_w.tobytes()


@given(RUNS, st.dictionaries(st.sampled_from(list(AMPLITUDES)), st.floats(0.1, 3), min_size=2))
def test_additive_effects_add_whatever_the_sky(run, scales):
    seed, scan = run
    together = added_w(tiny(seed=seed, effects=[effect(*pair) for pair in scales.items()]), scan)
    alone = [added_w(tiny(seed=seed, source=NO_SKY, effects=[effect(n, 1)]), scan) for n in scales]
    assert all(part.any() for part in alone)
    expected = sum(scale * part for scale, part in zip(scales.values(), alone, strict=True))
    np.testing.assert_allclose(together, expected, rtol=0, atol=3e-24)


@pytest.mark.parametrize("scan", [0, 64])
def test_solar_heating_lags_the_sun_in_either_spin_direction(scan):
    found = added_w(tiny(source=NO_SKY, effects=[effect("solar_heating", 1)]), scan)
    # Integrate τ dP/dt = heating − P over a few spins, in small steps.
    step_s = 1 / 1600
    time_s = np.arange(0, 4 * 48, step_s)
    for detector, azimuth in ((0, 0), (3, np.pi)):
        from_sun = (-1 if scan else 1) * 2 * np.pi * time_s / 48 + azimuth - np.pi / 2
        heating_w = 1e-15 * (np.cos(from_sun) + 0.3 * np.cos(3 * from_sun))
        expected = lfilter([step_s / 8], [1, step_s / 8 - 1], heating_w)[50::100][-768:]
        np.testing.assert_allclose(found[detector, :768], expected, rtol=0, atol=1e-18)
