"""The channels of one mode that the budget draws, and their noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import linalg

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.spectrum import Spectrum, blackbody_slope
from pixiefw.core.design.response import Channels
from pixiefw.core.reduce.measured import Cube
from pixiefw.core.reduce.ring import noise_variance

ROUNDING_JY_SR = 1e-6
"""About what float64 leaves in a channel, beside the 2.725 K load."""
_LEAST_RIDGE = 1e-6
_RANK_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Band:
    """Weights are on all the channels, from channel 0; spectra are on the `used` ones."""

    channels: Channels
    stokes: Literal["I", "Q"]
    min_ghz: float
    ridge: float
    level: float = 1.0
    """The variance of one stroke, over that which samples of unit variance would give."""

    @cached_property
    def used(self) -> slice:
        """The channels that are drawn."""
        return Cube(self.channels, {}, np.zeros(0), {}).band(self.min_ghz)

    @property
    def measured(self) -> slice:
        """All the channels that have noise."""
        return slice(1, self.channels.frequency_ghz.size)

    @property
    def ghz(self) -> Floats:
        """The centres of the channels."""
        return self.channels.frequency_ghz[self.used]

    @cached_property
    def covariance(self) -> Floats:
        """That of one stroke's white noise, between all channels."""
        weights = self.channels.transform(np.eye(self.channels.delay_m.size)).real
        return np.asarray(self.level * weights.T @ weights)

    @property
    def depth(self) -> Floats:
        """The noise of all channels, in Jy/sr·√s."""
        return np.sqrt(np.diag(self.covariance) * self.channels.setup.mission.stroke_s)

    @cached_property
    def cmb(self) -> Floats:
        """The response to one kelvin of ∂B/∂T."""
        return self.response(Spectrum(blackbody_slope))

    def with_noise(self, draws: Floats) -> "Band":
        """Return the band with the noise of (draw, channel) values of one spin."""
        spin = noise_variance(draws.astype(complex)).real[self.used]
        ratio = np.mean(spin / np.diag(self.covariance)[self.used])
        strokes = self.channels.setup.mission.strokes_per_spin
        return replace(self, level=float(self.level * ratio * strokes))

    def response(self, spectrum: Spectrum) -> Floats:
        """Return what the channels read of a spectrum."""
        return self.channels.response(spectrum, self.stokes)[self.used]

    def embed(self, weights: Floats) -> Floats:
        """Return (result, used channel) weights as weights on all channels."""
        after = self.channels.frequency_ghz.size - self.used.stop
        return np.pad(weights, ((0, 0), (self.used.start, after)))

    def variance(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return each result's variance in one stroke, and each measured channel's share of it."""
        parts = (weights * (weights @ self.covariance))[:, self.measured]
        total = parts.sum(axis=1)
        return total, parts / np.where(total > 0, total, 1)[:, None]

    def remainder(self, templates: Sequence[Floats]) -> Floats:
        """Return the matrix that takes the best fit of the templates from a spectrum."""
        root = np.linalg.cholesky(self.softened)
        columns = linalg.solve_triangular(root, np.transpose(templates), lower=True)
        norms = np.linalg.norm(columns, axis=0)
        basis = linalg.orth(columns[:, norms > 0] / norms[norms > 0], _RANK_TOLERANCE)
        return np.asarray(np.eye(len(root)) - root @ basis @ np.linalg.solve(root.T, basis).T)

    @property
    def softened(self) -> Floats:
        """The covariance that weights a fit of the used channels."""
        own = self.covariance[self.used, self.used]
        return np.asarray(own + max(self.ridge, _LEAST_RIDGE) * np.diag(np.diag(own)))
