"""Single scans of a config, to look at their samples."""

from collections.abc import Iterator

import numpy as np

from pixiefw.core.base.arrays import Floats
from pixiefw.core.engine.chain import Chain
from pixiefw.core.engine.processing import Job
from pixiefw.core.extend.registry import Registry
from pixiefw.core.reduce.observation import Observation
from pixiefw.readers.config import ConfigLike, load_config


def observations(config: ConfigLike, *scans: int) -> Iterator[Observation]:
    """Yield scans, by default the first, with all their effects, before any correction."""
    loaded = load_config(config).model_copy(update={"transforms": (), "jackknives": ()})
    job = Job(loaded, Registry(loaded.plugins).packages(loaded.all_plugins()))
    job.prepare()
    yield from map(Chain(loaded, job.setup, job.packages).observe, scans or [0])


def samples_w(config: ConfigLike, *scans: int) -> Floats:
    """Return the samples of scans, by default the first, as (detector, stroke, sample)."""
    return np.concatenate([scan.power_w for scan in observations(config, *scans)], axis=1)


def effects_w(config: ConfigLike, *scans: int) -> Floats:
    """Return what the effects add to `samples_w`."""
    loaded = load_config(config)
    return samples_w(loaded, *scans) - samples_w(loaded.model_copy(update={"effects": ()}), *scans)
