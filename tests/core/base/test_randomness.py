"""Antithetic streams."""

from dataclasses import replace

import numpy as np
import pytest

from pixiefw.api import Random, add_power_law

PLAIN = Random(3, "effect/test", scan=2, repeat=1)
NEGATED = replace(PLAIN, sign=-1)


def _white(random):
    random.add_normal(out := np.zeros(700), 2.0, "Lx")
    return out


def _pink(random):
    shape = {"density_at_1_hz": 1.0, "slope": 1.0, "rate_hz": 16.0, "floor_hz": 1e-3}
    add_power_law(out := np.zeros(700), random, **shape)
    return out


@pytest.mark.parametrize(
    "draw",
    [
        _white,
        _pink,
        lambda random: random.stream().standard_normal(),
        lambda random: random.stream().standard_normal(out=np.zeros(5)),
        lambda random: random.stream().normal([5.0, 7.0], 2.0) - [5.0, 7.0],
    ],
)
def test_the_sign_negates_normal_deviates_about_their_mean(draw):
    assert np.all(draw(PLAIN))
    assert draw(NEGATED) == pytest.approx(-draw(PLAIN), abs=1e-12)


def test_the_sign_leaves_other_draws_and_the_hardware_alone():
    assert NEGATED.stream().exponential() == PLAIN.stream().exponential()
    assert NEGATED.constant().normal() == PLAIN.constant().normal()


def test_aliases_exchange_streams_but_not_constants():
    plain = Random(1, "effect/mine", repeat=2)
    swapped = Random(1, "effect/mine", repeat=2, aliases=(("Lx", "Ry"), ("Ry", "Lx")))
    assert swapped.at(3).stream("Lx").random() == plain.at(3).stream("Ry").random()
    assert swapped.counter_key("Ry") == plain.counter_key("Lx")
    assert swapped.stream("Ly").random() == plain.stream("Ly").random()
    assert swapped.constant("Lx").random() == plain.constant("Lx").random()


@pytest.mark.parametrize("size", [5, 700, 5000])
def test_shot_noise_has_the_same_draws_times_the_root_of_each_value(size):
    values, random = np.linspace(-1, 9, size), Random(1, "a")
    random.add_normal(plain := np.zeros(size), 2.0, "Lx")
    random.add_normal(shot := values.copy(), 2.0, "Lx", shot=True)
    np.testing.assert_allclose(shot - values, plain * np.sqrt(values.clip(0)), rtol=1e-6)
