"""Errors in where the instrument points, and in the polarization that it accepts."""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from pixiefw.api import (
    Detector,
    Injector,
    Polarizer,
    Port,
    Random,
    Scan,
    Setup,
    Stage,
    Timeline,
)

_TONES = 16
Angle = Annotated[float, Field(ge=-90, le=90)]


class PolarizationAngle(Injector):
    """Beams and detectors that are turned about the spin axis, and that accept both polarizations.

        Q → (1 − 2c)(Q cos 2ψ + U sin 2ψ)

    ψ is the angle of a side plus that of a detector, from x towards y. c is the share of a
    detector's response that is to the other polarization. An angle that all detectors share
    turns E modes into B modes, and no null test can see it. The paper gives no sizes; the
    defaults are our choices.
    """

    name = "polarization_angle"
    stage = Stage.BEAM
    strength = ("scale",)
    vanishes_without = "anisotropy"

    scale: float = Field(1.0, ge=-1000, le=1000, description="Multiplies every angle, and c.")
    sides_deg: dict[Port, Angle] = Field(
        {"A": 0.1, "B": 0.05}, description="Angle of each side's beam."
    )
    detectors_deg: dict[Detector, Angle] = Field(
        {"Lx": 0.2, "Ly": -0.1, "Rx": 0.1, "Ry": -0.2},
        description="Angle of each detector. Default: Lx 0.2, Ly −0.1, Rx 0.1, Ry −0.2.",
    )
    cross_polar: float = Field(1e-3, ge=0, le=1, description="c, for every detector.")

    def check(self, setup: Setup) -> None:
        """Refuse a share that is not between 0 and 1."""
        if not 0 <= self.scale * self.cross_polar <= 1:
            raise ValueError("scale times cross_polar must be between 0 and 1")

    def apply(self, scan: Scan, random: Random) -> None:
        """Turn the beams and the detectors."""
        for (port, axis), beam in scan.beams.items():
            turned = self._changed(beam.polarizer, self.sides_deg.get(port, 0.0), 0.0)
            scan.beams[port, axis] = replace(beam, polarizer=turned)
        for detector, polarizer in scan.polarizers.items():
            angle_deg = self.detectors_deg.get(detector, 0.0)
            scan.polarizers[detector] = self._changed(polarizer, angle_deg, self.cross_polar)

    def _changed(self, old: Polarizer, angle_deg: float, cross_polar: float) -> Polarizer:
        return Polarizer(
            old.angle_rad + self.scale * np.radians(angle_deg),
            old.cross_polar + self.scale * cross_polar * (1 - 2 * old.cross_polar),
        )


class PointingJitter(Injector):
    """A random wobble of the boresight and of the spin angle, which the pipeline does not know.

        δI ≈ δx ∂I/∂x + δy ∂I/∂y,      δQ ≈ δx ∂Q/∂x + δy ∂Q/∂y + 2 δγ U

    Each of the three errors is a sum of 16 sine waves of equal size. Their phases are random, and
    their frequencies are spread evenly in the logarithm over the band. They run on through the
    whole mission. Both sides wobble together. Higher orders are added as the sky's `lmax` needs
    them, to 1% of the effect. The paper gives no sizes; the defaults are our choices.
    """

    name = "pointing_jitter"
    stage = Stage.BEAM
    strength = ("rms_arcsec", "roll_arcsec")
    vanishes_without = "anisotropy"

    rms_arcsec: float = Field(2.0, ge=0, le=3600, description="Rms of δx, and of δy.")
    roll_arcsec: float = Field(10.0, ge=0, le=18_000, description="Rms of δγ.")
    low_hz: float = Field(0.01, ge=1e-6, le=100, description="One end of the band.")
    high_hz: float = Field(
        0.5, ge=1e-6, le=100, description="The other. Fast wobbles are slow to run."
    )

    def apply(self, scan: Scan, random: Random) -> None:
        """Add the wobble."""
        steps, turns = random.constant().uniform(size=(2, 3, _TONES, 1))
        hz = self.low_hz * (self.high_hz / self.low_hz) ** (
            (np.arange(_TONES)[:, None] + steps) / _TONES
        )
        rms_rad = np.radians([self.rms_arcsec, self.rms_arcsec, self.roll_arcsec]) / 3600
        size_rad = random.sign * np.sqrt(2 / _TONES) * rms_rad[:, None, None]

        def error_rad(when: Timeline) -> Any:
            # A wave is its value at a stroke's first instant, times its change within the stroke.
            first_s, within_s = when.start_s + when.time_s[:, 0], when.time_s[0] - when.time_s[0, 0]
            slow, fast = (
                np.exp(2j * np.pi * ((hz * first_s + turns) % 1)),
                np.exp(2j * np.pi * hz * within_s),
            )
            return ((size_rad * slow).mT @ fast).imag

        if rms_rad.any():
            scan.pointing_errors.append(error_rad)
