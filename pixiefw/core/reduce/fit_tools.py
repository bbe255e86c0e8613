"""Small steps that fits to mean spectra share."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from pixiefw.core.base.arrays import Complexes, Floats
from pixiefw.core.design.mission import ScanPlan
from pixiefw.core.design.setup import Setup
from pixiefw.core.reduce.ring import Ring, noise_variance


def calibrator_scans(setup: Setup, fewest: int = 1) -> list[ScanPlan]:
    """Return the scans with the calibrator in, except the warm ones at the mission's start.

    Parameters
    ----------
    setup
        The run.
    fewest
        With fewer scans it raises a ValueError that says what to change. This suits `check`.

    Examples
    --------
    >>> len(calibrator_scans(Setup(Mission(scans=8, mode="both"))))
    4
    """
    plans = [setup.mission.plan(index) for index in setup.mission.scan_indices()]
    plans = [plan for plan in plans if plan.mode == "distortion" and not plan.warm]
    if len(plans) < fewest:
        raise ValueError(
            f"it needs at least {fewest} scans with the calibrator in, and has {len(plans)}; "
            'lengthen the mission, and set mission.mode to "distortion" or "both"'
        )
    return plans


def ring_mean(ring: Ring, m: int, weights: Floats) -> Complexes:
    """Return one spin moment, averaged around the ring.

    Parameters
    ----------
    ring
        The scan.
    m
        The harmonic of the spin: 0 for I, 2 for Q and U.
    weights
        A weight for each detector.

    Returns
    -------
    Complexes
        C_m and S_m in Jy/sr, as (cos or sin, channel). Moment 0 has no sine.

    Examples
    --------
    >>> ring = Ring(observe(tiny_config()))
    >>> ring_mean(ring, 0, ring.intensity_weights).shape
    (1, 32)
    """
    return ring.moment(m, weights, 2)[:, 0]


def mean_variance(ring: Ring, weights: Floats, part: Literal["real", "imag"] = "real") -> Floats:
    """Return the noise variance in each channel of ``ring_mean(ring, 0, weights)``, in (Jy/sr)².

    Parameters
    ----------
    ring
        The scan, from which the noise is measured.
    weights
        A weight for each detector.
    part
        The part of the spectrum.

    Examples
    --------
    >>> ring = Ring(observe(tiny_config(effects=[{"type": "white_noise"}])))
    >>> mean_variance(ring, ring.intensity_weights).shape
    (32,)
    """
    variance = getattr(noise_variance(ring.noise_draws(weights)), part)
    return np.asarray(variance / ring.setup.mission.spins_per_scan)


def channel_weights(variance: Floats, usable: ArrayLike) -> Floats:
    """Return inverse variances. Data too clean to have noise are weighted alike.

    Parameters
    ----------
    variance
        Of each channel, in (Jy/sr)².
    usable
        1 for the channels to use, and 0 for the others.

    Examples
    --------
    >>> channel_weights(np.array([4.0, 4.0]), [1, 0]).tolist()
    [0.25, 0.0]
    """
    return np.asarray(np.divide(usable, np.maximum(variance, 1e-4)))
