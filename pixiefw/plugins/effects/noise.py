"""Detector noise."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field, NonNegativeFloat

from pixiefw.api import Injector, Random, Scan, Stage, add_power_law, nominal_load_w

NEP_W_RTHZ = 2e-16


class WhiteNoise(Injector):
    """Gaussian noise, independent in every sample and detector.

        σ = NEP √(f_s / 2)

    It is added after the detector's time response, so it is white in the samples.
    """

    name = "white_noise"
    stage = Stage.NOISE
    strength = ("nep_w_rthz",)
    linear_in = ("nep_w_rthz",)
    additive = True
    detector_noise = True

    nep_w_rthz: NonNegativeFloat = Field(NEP_W_RTHZ, description="One-sided NEP, in W/√Hz.")

    def apply(self, scan: Scan, random: Random) -> None:
        """Add the noise."""
        sigma_w = self.nep_w_rthz * np.sqrt(scan.setup.sample_rate_hz / 2)
        for detector, power_w in zip(scan.detectors, scan.power_w, strict=True):
            random.add_normal(power_w, sigma_w, detector)


class PhotonNoise(Injector):
    """Gaussian noise in the absorbed power, which follows the load.

        σ = NEP √(f_s / 2) · √(P / P₀)

    P is the power of each sample, and P₀ the load from a 2.725 K blackbody. It is added before
    `nonlinearity` and `time_constant`, so the detector's lag filters it as it does the sky.
    The variance is taken as proportional to the power, whatever the light's spectrum.
    """

    name = "photon_noise"
    stage = Stage.ABSORBER
    place_in_stage = -100
    strength = ("nep_w_rthz",)
    linear_in = ("nep_w_rthz",)
    vanishes_without = "power"
    detector_noise = True

    nep_w_rthz: NonNegativeFloat = Field(NEP_W_RTHZ, description="One-sided NEP at P₀, in W/√Hz.")

    def apply(self, scan: Scan, random: Random) -> None:
        """Add the noise."""
        sigma_w = self.nep_w_rthz * np.sqrt(scan.setup.sample_rate_hz / 2)
        for detector, power_w in zip(scan.detectors, scan.power_w, strict=True):
            load_w = nominal_load_w(scan.setup, detector)
            random.add_normal(power_w, sigma_w / np.sqrt(load_w), detector, shot=True)


class OneOverF(Injector):
    """Correlated noise that is continuous over the whole mission (Kogut et al. 2023, §3.1.4).

        PSD = NEP² (f_knee / f)^slope

    It has no white part; list `white_noise` for that.
    """

    name = "one_over_f"
    stage = Stage.NOISE
    strength = ("nep_w_rthz",)
    linear_in = ("nep_w_rthz",)
    additive = True

    knee_hz: NonNegativeFloat = Field(0.1, description="Where it equals white noise of this NEP.")
    slope: float = Field(1.0, gt=0, le=3, description="Index of the power spectrum.")
    nep_w_rthz: NonNegativeFloat = Field(NEP_W_RTHZ, description="One-sided NEP, in W/√Hz.")
    shared: bool | Annotated[float, Field(ge=0, le=1)] = Field(
        False, description="True if all detectors have the same noise; or the share of its power."
    )
    floor_hz: float = Field(1e-6, ge=1e-10, description="The spectrum levels off below this.")

    def apply(self, scan: Scan, random: Random) -> None:
        """Add the noise."""
        density = self.nep_w_rthz * self.knee_hz ** (self.slope / 2)
        shape = {
            "slope": self.slope,
            "floor_hz": self.floor_hz,
            "rate_hz": scan.setup.sample_rate_hz,
        }
        if self.shared < 1:
            own = density * math.sqrt(1 - self.shared)
            for detector, power_w in zip(scan.detectors, scan.power_w, strict=True):
                add_power_law(power_w, random, detector, density_at_1_hz=own, **shape)
        if self.shared > 0:
            common_w = np.zeros(scan.power_w.shape[1:])
            common = density * math.sqrt(self.shared)
            add_power_law(common_w, random, "shared", density_at_1_hz=common, **shape)
            scan.power_w += common_w
