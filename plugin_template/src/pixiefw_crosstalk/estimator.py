"""The estimator. It names a spectrum, and pixiefw fits it beside μ, y and the foregrounds."""

import numpy as np
from pixiefw.api import Floats, Spectrum, SpectrumEstimator
from pydantic import Field


class CrosstalkDecay(SpectrumEstimator):
    """The light of a long-lived particle that decays into photons of one frequency ν₀.

    Redshift spreads the line into I = A (ν/ν₀)^1.5 below ν₀, in a universe of matter.
    """

    name = "crosstalk_decay"

    line_ghz: float = Field(300.0, ge=50, description="ν₀.")

    def signals(self) -> dict[str, Spectrum]:
        return {**super().signals(), "decay_jy_sr": Spectrum(self.shape)}

    def shape(self, ghz: Floats) -> Floats:
        edge = (1 - np.tanh((ghz - self.line_ghz) / 5)) / 2  # spectra must be smooth over a few GHz
        return (ghz / self.line_ghz) ** 1.5 * edge
