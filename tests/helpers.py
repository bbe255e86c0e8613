"""Small missions, and ways to look inside them."""

from typing import Any

import numpy as np
from pydantic import Field

import pixiefw
from pixiefw.api import Component, Emission
from pixiefw.observing import effects_w, observations
from pixiefw.testing import tiny_config
from pixiefw.testing.fixtures import merged

tiny = tiny_config
NO_SKY = {"components": []}
WHITE = {"type": "white_noise"}


def coarse(**changes):
    """The paper's scan strategy, with few samples in a stroke."""
    base = {
        "seed": 1,
        "mission": {},
        "instrument": {"samples_per_stroke": 32, "passband": {"high_ghz": 300.0}},
    }
    return merged(base, changes)


def cube(config, path=None, **options):
    results = pixiefw.run(config, **options)
    return (results[path] if path else next(iter(results["sky"].children.values()))).to_dataset()


def seen(dataset):
    return dataset.isel(pixel=dataset.integration_time.values > 0)


def sky_mean(dataset, name="I"):
    return dataset[name].weighted(dataset.integration_time).mean("pixel").values


def observe(config, *indices):
    """Return the observation of one scan, or a list of several."""
    found = list(observations(config, *indices))
    return found if len(indices) > 1 else found[0]


def added_w(config, *indices):
    """Return what the effects add to the samples, as (detector, sample in time)."""
    added = effects_w(config, *indices)
    return added.reshape(len(added), -1)


def rms(values, axis=None):
    return np.sqrt(np.mean(np.square(values), axis=axis))


class Given(Component):
    """A sky made by the test."""

    name = "given"
    spectrum: Any = Field(exclude=True)
    alm: Any = Field(None, exclude=True)

    def emissions(self, lmax, random):
        yield Emission(self.spectrum, self.alm)


def shrunk(**changes):
    """Two years in 32 scans, with six times the beam and a sixth of the spins and rings."""
    base = {
        "seed": 1,
        "mission": {"spins_per_scan": 64, "orbit_days": 10.24, "scans": 576, "thin": 18},
        "instrument": {
            "samples_per_stroke": 64,
            "passband": {"high_ghz": 480.0},
            "beam_diameter_deg": 15.9,
        },
        "map": {"nside": 1},
        "source": {"lmax": 63},
        "effects": [WHITE, {"type": "one_over_f"}],
    }
    return merged(base, changes)
