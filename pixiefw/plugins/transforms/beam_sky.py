"""The rings' moments in a few spectral shapes, and the power spectrum that they show."""

from collections.abc import Mapping

import numpy as np
from scipy import linalg

from pixiefw.api import (
    Channels,
    Complexes,
    Floats,
    Measurement,
    Ring,
    ScanPlan,
    Setup,
    channel_weights,
    noise_variance,
)
from pixiefw.plugins.transforms.ring_filter import to_modes

_RANK = 6
"""The most spectral shapes."""
_FIRST_CHANNEL = 2
"""Channel 1 holds the drift of the total power."""
_BRIGHT = 10.0
"""A shape is kept if its variance around the rings is this many times that of the noise."""
_WARM_DRIFT = 10.0
"""Raises a warm scan's noise. The gain's drift times the calibrator is slower than the draws."""
_SKY = {"I": "I0", "Q": "Q2"}
_MEDIAN_SQUARE = 0.455
"""Of a normal variable with unit variance."""


def compress(ring: Ring, moments: Mapping[str, Floats]) -> Measurement:
    """Return (cos sin, point, channel) moments as Cₙ − iSₙ in (shape, point), and the shapes.

    The moments have names such as "I1". Those of a sum take their shapes from its sky, which is in
    "I0" or "Q2". The two differ, because lines are not polarized.
    """
    draws = ring.noise_draws(ring.intensity_weights)
    variance = noise_variance(draws).imag
    weights = channel_weights(variance, np.arange(variance.size) >= _FIRST_CHANNEL)
    found: Measurement = {"weights": weights}
    for stokes in (stokes for stokes, key in _SKY.items() if key in moments):
        sky = moments[_SKY[stokes]]
        sky = np.concatenate(sky - sky.mean(axis=1, keepdims=True))
        project, found[f"{stokes} shapes"] = _strongest(sky.T @ sky, weights)
        # The real part of the draws holds the very leaks that are to be removed.
        found[f"{stokes} noise"] = draws.imag @ project
        for key in (key for key in moments if key[0] == stokes):
            cos, *sin = (moments[key] @ project).swapaxes(1, 2)
            found[key] = cos - 1j * sin[0] if sin else cos
    return found


def _strongest(covariance: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the (channel, shape) weights that measure the main shapes, and the shapes."""
    root, size = np.sqrt(weights), len(weights)
    top = (max(size - _RANK, 0), size - 1)
    power, vectors = linalg.eigh(covariance * np.outer(root, root), subset_by_index=top)
    project = (root[:, None] * vectors)[:, ::-1]
    power = power[::-1, None]
    # Regressing on the amplitudes gives the shapes in the channels without weight too.
    return project, project.T @ covariance / np.where(power > 1e-14 * power[0], power, np.inf)


class MeasuredSky:
    """The compressed scans of "I" or "Q", in spectral shapes that all of them share.

    The shapes come from the scans with the calibrator in, which have the finer channels. If some
    scans are stowed and hold this sum, they alone are read, since their noise is far lower.
    """

    def __init__(self, scans: Mapping[ScanPlan, Measurement], setup: Setup, stokes: str) -> None:
        self._stokes, shapes_key = stokes, f"{stokes} shapes"
        scans = {plan: scan for plan, scan in scans.items() if shapes_key in scan}
        cold = [scan for plan, scan in scans.items() if plan.calibrator_port and not plan.warm]
        covariance, steps = (
            sum(
                s[shapes_key].T @ np.cov(np.diff(s[_SKY[stokes]], order)).real @ s[shapes_key]
                for s in cold
            )
            / len(cold)
            for order in (0, 1)
        )
        weights = np.median([scan["weights"] for scan in cold], axis=0)
        project, shapes = _strongest(np.asarray(covariance), weights)
        count = max(1, np.count_nonzero(np.diag(project.T @ covariance @ project) > _BRIGHT))
        project = project[:, :count]
        turn = np.linalg.eigh(project.T @ steps @ project)[1][:, ::-1]
        self.shapes: Floats = turn.T @ shapes[:count]
        """(shape, channel) in Jy/sr. The first has the steepest gradients, and so leaks most."""
        project = project @ turn
        if stowed := {plan: scan for plan, scan in scans.items() if not plan.calibrator_port}:
            scans, weights = stowed, np.median([s["weights"] for s in stowed.values()], axis=0)
            channels = Channels(setup, "polarization")
            both_ports = 2 * channels.resample(self.shapes, Channels(setup, "distortion"))
            project = _least_squares(both_ports, weights)
        self.plans, self._scans = list(scans), list(scans.values())
        """Of the scans that are read."""
        self.cold = np.array([not plan.warm for plan in scans])
        self._turns = [(scan[shapes_key] @ project).T for scan in self._scans]
        pairs = zip(self._turns, self._scans, strict=True)
        draws = np.array([scan[f"{stokes} noise"] @ turn[0] for turn, scan in pairs])
        # This limit holds only if there is no noise.
        least = np.sum(project[weights > 0, 0] ** 2 / weights[weights > 0]) / 2
        self.noise: Floats = np.maximum(np.median(draws**2, axis=1) / _MEDIAN_SQUARE, least)
        """The variance of one spin of moment 0, in each scan."""
        self.noise[~self.cold] *= _WARM_DRIFT

    def modes(self, n: int, count: int) -> Complexes:
        """Return moment n as (scan, shape, cos or sin, k)."""
        pairs = zip(self._turns, self._scans, strict=True)
        key = f"{self._stokes}{n}"
        return to_modes(np.array([turn @ scan[key] for turn, scan in pairs]), count)


def _least_squares(shapes: Floats, weights: Floats) -> Floats:
    """Return the (channel, shape) weights that measure the amplitudes of these shapes."""
    root = np.sqrt(weights)
    return np.asarray(root[:, None] * np.linalg.pinv(shapes * root))


def power_spectrum(modes: Complexes, noise: float, envelope: Floats) -> Floats:
    """Return the variance of each multipole, from (scan, shape, cos or sin, k) modes.

    A sky with a steep spectrum has about twice as much at ℓ as its rings have at k = ℓ. That is
    close enough for a Wiener filter. `noise` is the power that it adds to each of the modes, and
    `envelope` the beam's share of each multipole's power. The result ends where the sky does.
    """
    scans, shapes, _, count = modes.shape
    power = np.square(abs(modes)).mean(axis=(0, 2)).sum(axis=0)
    power -= shapes * noise * (1.2 + 4 / np.sqrt(scans * shapes))
    power[0] = 0
    ell = np.arange(envelope.size)
    near = abs(np.subtract.outer(ell[:count], ell[:count])) <= ell[:count, None] // 8
    power = 8 * np.maximum(near @ power / near.sum(axis=1), 0) / envelope[:count]
    power = np.maximum.accumulate(power[::-1])[::-1]
    power[power < 1e-20 * power[0]] = 0
    if power[-1]:
        slope = max(np.log2(power[count // 2] / power[-1]), 2)
        power = np.concatenate([power, power[-1] * (ell[count:] / (count - 1)) ** -slope])
    return np.asarray(power[: max(np.count_nonzero(power), 3)])
