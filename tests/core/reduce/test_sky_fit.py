"""Fits beside a sky that is far brighter than the noise."""

import numpy as np
import pytest
from helpers import rms
from scipy import special

from pixiefw.api import fit_with_sky


@pytest.mark.parametrize("sky_over_noise", [1e2, 1e6])
def test_the_errors_hold_on_a_strip_of_a_bright_sky_through_a_tophat(sky_over_noise):
    rng, angle, m = np.random.default_rng(1), np.arange(64) * 2 * np.pi / 428, np.arange(1, 192)
    amplitude = sky_over_noise / m * 2 * special.j1(m / 22) / (m / 22) * np.exp(-m / 30)
    phases = rng.normal(size=(m.size, 200, 2)) @ [1, 1j]
    sky = (np.exp(1j * np.outer(angle, m)) * amplitude @ phases).real
    # Two rows at the edge have their own levels, and the rest a cycle of four.
    states = np.eye(6)[np.r_[0, 1, 2 + np.arange(62) % 4]]
    found = fit_with_sky(angle, states, sky + rng.normal(size=sky.shape), np.ones(200))
    for contrast in ([1, -1, 0, 0, 0, 0], [0, 0, 1, 1, -1, -1]):
        pulls = contrast @ found.value / np.sqrt(contrast @ found.covariance @ contrast)
        assert 0.6 < rms(pulls) < 1.5
