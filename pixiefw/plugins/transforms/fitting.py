"""What the iterated fits share."""

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from pixiefw.api import Complexes, Correction, Floats, Ring, ScanPlan, Setup, noise_variance


class Iterated(Correction):
    """A fit that improves when it is repeated with all corrections applied."""

    iterations: int = Field(2, ge=1, le=10, description="Fitting passes over the mission.")

    @property
    def passes(self) -> int:
        """The `iterations`."""
        return self.iterations


def calibrator_scans(setup: Setup, fewest: int = 1) -> list[ScanPlan]:
    """Return the scans with the calibrator in, or raise ValueError if they are too few."""
    plans = [setup.mission.plan(index) for index in setup.mission.scan_indices()]
    plans = [plan for plan in plans if plan.mode == "distortion"]
    if len(plans) < fewest:
        raise ValueError(
            f"it needs at least {fewest} scans with the calibrator in, and has {len(plans)}; "
            'lengthen the mission, and set mission.mode to "distortion" or "both"'
        )
    return plans


def ring_mean(ring: Ring, m: int, weights: Floats) -> Complexes:
    """Return C_m and S_m averaged around the ring, as (cos sin, channel)."""
    return ring.moment(m, weights, 2)[:, 0]


def mean_variance(ring: Ring, weights: Floats, part: str = "real") -> Floats:
    """Return the noise variance in each channel of ``ring_mean(ring, 0, weights)``."""
    variance = getattr(noise_variance(ring.noise_draws(weights)), part)
    return np.asarray(variance / ring.setup.mission.spins_per_scan)


def channel_weights(variance: Floats, usable: ArrayLike) -> Floats:
    """Return inverse variances. Data too clean to have noise are weighted alike."""
    return np.asarray(np.divide(usable, np.maximum(variance, 1e-4)))
