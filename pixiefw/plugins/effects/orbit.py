"""What the spacecraft's place in the Solar System adds to the sky."""

from functools import partial
from typing import get_args

import numpy as np
from pydantic import Field

from pixiefw.api import (
    LIGHT_M_S,
    REFERENCE_K,
    Body,
    Emission,
    Injector,
    Lobe,
    Random,
    Scan,
    Sky,
    Spectrum,
    Stage,
    blackbody_excess,
    blackbody_slope,
)

_RADIUS_KM_AND_KELVIN: dict[Body, tuple[float, float]] = {
    "sun": (695_700, 5772),
    "mercury": (2440, 440),
    "venus": (6052, 300),
    "earth": (6371, 255),
    "moon": (1737, 120),
    "mars": (3390, 210),
    "jupiter": (69_911, 170),
    "saturn": (58_232, 140),
    "uranus": (25_362, 90),
    "neptune": (24_622, 85),
}
_SURFACES = {
    body: Spectrum(partial(blackbody_excess, delta_t_k=kelvin - REFERENCE_K))
    for body, (_, kelvin) in _RADIUS_KM_AND_KELVIN.items()
}


def _unit_dipoles() -> Sky:
    """Return the CMB's dipoles for a velocity of 1 m/s along each ecliptic axis."""
    alms = np.array([[0, 0, -1], [0, 0, 1j], [0, np.sqrt(2), 0]]) * np.sqrt(2 * np.pi / 3)
    spectrum = Spectrum(blackbody_slope)
    return Sky(Emission(spectrum, alm * REFERENCE_K / LIGHT_M_S) for alm in alms)


class OrbitalDipole(Injector):
    """The dipole from the spacecraft's motion around the Sun, which the pipeline does not remove.

        δI = ∂B/∂T · T₀ (v · n)/c

    It is 0.27 mK, and turns once a year. v is the velocity of the Sun–Earth L2 point, at the date
    that `mission.start_year` sets. Like the `dipole` component, it is first order in v/c.
    """

    name = "orbital_dipole"
    stage = Stage.OPTICS
    strength = ("scale",)
    linear_in = ("scale",)
    additive = True

    scale: float = Field(
        1.0,
        ge=-1000,
        le=1000,
        description="Multiplies v. Below 1, it is what a subtraction leaves.",
    )

    def apply(self, scan: Scan, random: Random) -> None:
        """Add the dipole."""
        if self.scale:
            velocity_m_s = scan.ephemeris.velocity_m_s(scan.nodes.time_s.mean(axis=1))
            dipoles = scan.setup.once("unit_dipoles", _unit_dipoles)
            scan.add_sky(dipoles, list(self.scale * velocity_m_s.T))


class SolarSystem(Injector):
    """The Sun, the Earth, the Moon and the planets, in the main beam and in the sidelobes.

        δI = Σ_bodies π (radius/distance)² [B(T) − B(2.725 K)] · G(direction)

    G is the true beam's response in 1/sr, with any `far_sidelobe`. Each body is a point, with
    the spectrum of a blackbody at a round temperature of our choice, and none hides another.
    They are seen from the L2 point, at the date that `mission.start_year` sets. The outer
    planets cross the main beam twice a year, for about twelve scans each time.

    The Sun, the Earth and the Moon stay about 90° from the spin axis, behind the shields. What
    gets past those is a Gaussian lobe at 90° along the instrument's x axis, 60° wide and the same
    for both sides. The paper gives no size for it; the default is our choice.
    """

    name = "solar_system"
    stage = Stage.OPTICS
    place_in_stage = 50
    strength = ("scale",)
    linear_in = ("scale", "shield_leak")
    additive = True

    scale: float = Field(1.0, ge=0, le=1000, description="Multiplies every body's brightness.")
    shield_leak: float = Field(
        1e-9, ge=0, le=1e-3, description="The share of the beam in the lobe past the shields."
    )
    bodies: tuple[Body, ...] = Field(
        get_args(Body), description="Such as `sun`, `moon` or `mars`. Default: all."
    )

    def apply(self, scan: Scan, random: Random) -> None:
        """Add each body."""
        time_s = scan.nodes.time_s.mean(axis=1)
        leak = [Lobe(np.pi / 2, 0.0, np.radians(60), self.shield_leak)] if self.shield_leak else []
        for body in sorted(set(self.bodies)) if self.scale else ():
            towards_m = scan.ephemeris.towards_m(body, time_s)
            radius_m = 1e3 * _RADIUS_KM_AND_KELVIN[body][0]
            solid_angle_sr = np.pi * radius_m**2 / (towards_m**2).sum(axis=1)
            lobes = leak if body in ("sun", "earth", "moon") else []
            scan.add_point_source(_SURFACES[body], towards_m, self.scale * solid_angle_sr, lobes)
