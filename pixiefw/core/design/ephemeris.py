"""Where the spacecraft and the bodies of the Solar System are, during one scan."""

import math
from typing import Any, Literal

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.harmonics import to_ecliptic
from pixiefw.core.design.mission import SIDEREAL_YEAR_DAYS, Mission, ScanPlan

Body = Literal[
    "sun", "mercury", "venus", "earth", "moon", "mars", "jupiter", "saturn", "uranus", "neptune"
]
_J2000_JD = 2_451_545.0
_L2_DISTANCE = 1.01008
"""From the Sun, relative to that of the Earth and Moon's barycentre."""


class Ephemeris:
    """The spacecraft at the Sun–Earth L2 point, from astropy's built-in ephemeris.

    Vectors are in the ecliptic frame of J2000, with their three components last. Positions are
    geometric, with no correction for aberration or for the light's travel time. One orbit of
    the mission is one year of the ephemeris, so the rings stay square to the Sun even if
    ``mission.orbit_days`` is shortened. Velocities are always the true ones.

    Parameters
    ----------
    mission
        Its `start_year` is the epoch.
    plan
        The scan. Every `time_s` is counted from its start, and lies within it.

    Examples
    --------
    >>> ephemeris = Ephemeris(Mission(), Mission().plan(0))
    >>> round(float(np.linalg.norm(ephemeris.velocity_m_s(0.0))) / 1000)
    30
    """

    def __init__(self, mission: Mission, plan: ScanPlan) -> None:
        scan_days = SIDEREAL_YEAR_DAYS / mission.scans_per_orbit
        self._start_days = mission.start_j2000_days + plan.index * scan_days
        self._days_per_s = scan_days / mission.scan_s
        self._knots_s = np.linspace(0, mission.scan_s, 2 + math.ceil(scan_days))
        self._splines: dict[str, CubicHermiteSpline] = {}

    def julian_date(self, time_s: Floats | float) -> Floats:
        """Return the Julian date, in TDB."""
        return np.asarray(_J2000_JD + self._start_days + self._days_per_s * time_s)

    def position_m(self, time_s: Floats | float) -> Floats:
        """Return the spacecraft's position relative to the barycentre of the Solar System."""
        return self._spacecraft(time_s, 0)

    def velocity_m_s(self, time_s: Floats | float) -> Floats:
        """Return the spacecraft's velocity relative to the barycentre of the Solar System."""
        return self._spacecraft(time_s, 1) / (self._days_per_s * 86_400)

    def towards_m(self, body: Body, time_s: Floats | float) -> Floats:
        """Return the vector from the spacecraft to the Sun, the Moon or a planet."""
        return np.asarray(self._path(body)(time_s) - self.position_m(time_s))

    def _spacecraft(self, time_s: Floats | float, derivative: int) -> Floats:
        sun, earth = (self._path(b)(time_s, derivative) for b in ("sun", "earth-moon-barycenter"))
        return np.asarray(sun + _L2_DISTANCE * (earth - sun))

    def _path(self, body: str) -> CubicHermiteSpline:
        if body not in self._splines:
            from astropy.coordinates import get_body_barycentric  # slow to import
            from astropy.time import Time

            # The built-in ephemeris gives no velocity for the Moon, so all come from differences.
            step_days = np.array([[0], [-0.01], [0.01]])
            days = self._start_days + self._days_per_s * self._knots_s + step_days
            when = Time(_J2000_JD, days, format="jd", scale="tdb")
            found: Any = get_body_barycentric(body, when, ephemeris="builtin")
            equatorial_m = np.moveaxis(found.xyz.to_value("m"), 0, -1)
            now, before, after = equatorial_m @ to_ecliptic("equatorial").T
            slope = (after - before) / 0.02 * self._days_per_s
            self._splines[body] = CubicHermiteSpline(self._knots_s, now, slope)
        return self._splines[body]
