"""The clocks, the scan strategy and the calibrator schedule (Kogut et al. 2023, §2).

A scan is one great circle at fixed ecliptic longitude λ. It starts at the north pole,
where λ steps. At angle α along it,

    boresight = (sin α cos λ, sin α sin λ, cos α),   e₁ = ∂boresight/∂α,
    e₂ = (−sin λ, cos λ, 0), which points at the Sun,

and the instrument's x axis is e₁ cos γ + e₂ sin γ, with γ the spin angle.
"""

from dataclasses import dataclass
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt, model_validator

from pixiefw.core.base.model import Model
from pixiefw.core.design.instrument import PORTS, Mode, Port

DAY_S = 86_400.0
HALF_YEAR_DAYS = 182.625
MAX_SCANS = 1_000_000
MAX_DAYS = 36_525
SIDEREAL_YEAR_DAYS = 365.256363
_SUN_AT_J2000_TURNS = 280.46646 / 360
"""The Sun's mean ecliptic longitude at the epoch J2000."""
_DEFAULT_ORBITS = 31
"""Counted from J2000, this puts the default start in June 2030."""


@dataclass(frozen=True)
class ScanPlan:
    """What the spacecraft is told to do during one scan. `Mission.plan` returns these.

    Examples
    --------
    >>> plan = Mission().plan(1)
    >>> plan.calibrator_port, plan.sky_ports
    ('B', ('A',))
    """

    index: int
    """Scans since the start of the mission, simulated or not."""
    mode: Mode
    longitude_rad: float
    spin_direction: int
    calibrator_port: Port | None
    """The port that the calibrator blocks; None when it is stowed."""
    calibrator_setpoint_k: float | None
    warm: bool = False
    """True if the calibrator is at one of `Mission.warm_calibrator_k`."""

    @property
    def sky_ports(self) -> tuple[Port, ...]:
        """The ports that see the sky."""
        return tuple(port for port in PORTS if port != self.calibrator_port)

    @property
    def sky_sign(self) -> int:
        """The sign of "port A minus port B" in the sky's I: −1 if the calibrator blocks A."""
        return -1 if self.calibrator_port == "A" else 1


class Mission(Model):
    """The ``[mission]`` table.

    Examples
    --------
    >>> Mission(days=30).scan_count
    141
    """

    days: float | None = Field(
        None,
        gt=0,
        le=MAX_DAYS,
        description="Duration, rounded to whole scans. Default: 182.625, the whole sky once.",
    )
    scans: PositiveInt | None = Field(None, description="Duration in scans, instead of `days`.")
    mode: Literal["distortion", "polarization", "both"] = Field(
        "distortion", description="Calibrator in, stowed, or the two in alternate scans."
    )
    thin: PositiveInt = Field(
        1, description="Simulate one calibrator cycle in this many, the same ones each half orbit."
    )
    only_scans: tuple[NonNegativeInt, ...] | None = Field(
        None, min_length=1, description="Simulate just these scans, counted from 0. Default: all."
    )
    stroke_s: float = Field(4.0, ge=1e-3, le=DAY_S, description="Duration of one mirror stroke.")
    strokes_per_spin: int = Field(12, ge=12, multiple_of=2, description="Sets the spin period.")
    spins_per_scan: int = Field(384, ge=8, multiple_of=2, description="Sets the scan period.")
    orbit_days: float = Field(
        365.25,
        gt=0,
        le=MAX_DAYS,
        description="Orbital period, rounded to whole calibrator cycles in each half.",
    )
    spin_reversal_orbits: float = Field(
        1.0, ge=0, description="Orbits between reversals of the spin; 0 for never."
    )
    calibrator_ports: tuple[Port, ...] = Field(
        PORTS, min_length=1, description="The ports that the calibrator blocks in turn."
    )
    calibrator_k: tuple[Annotated[float, Field(ge=1, le=50)], ...] = Field(
        (2.730, 2.720), min_length=1, description="Setpoints, each held for one turn of the ports."
    )
    housekeeping_per_stroke: int = Field(
        4, ge=1, le=1024, description="Thermometer readings a stroke."
    )
    warm_calibrator_k: tuple[Annotated[float, Field(ge=1, le=50)], ...] = Field(
        (),
        description="Setpoints that replace `calibrator_k` in the first turns of the ports. "
        "Those scans serve the fits, and stay out of the maps.",
    )
    start_year: float | None = Field(
        None,
        ge=1950,
        le=2090,
        description="Epoch of the first scan, as a Julian year such as 2031.25. It places the "
        "first ring and the planets. Default: the June solstice of 2030.",
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.days is not None and self.scans is not None:
            raise ValueError("give days or scans, not both")
        if self.scan_count < 1:
            raise ValueError(
                f"the mission is shorter than one scan, {self.scan_s / DAY_S:.3g} days; "
                + self._too_slow("days")
            )
        if self.scan_count > MAX_SCANS:
            raise ValueError(
                f"{self.scan_count} scans is over the limit of {MAX_SCANS}; shorten it"
            )
        if self.scans_per_orbit > 10 * MAX_SCANS:
            raise ValueError(
                f"an orbit has over {10 * MAX_SCANS} scans, the limit; lower orbit_days"
            )
        if self.scans_per_orbit == 0:
            raise ValueError(
                f"an orbit of {self.orbit_days:g} days is shorter than one calibrator cycle, "
                f"{self.cycle_scans} scans of {self.scan_s / DAY_S:.3g} days; {self._too_slow()}"
            )
        if self.only_scans and (absent := set(self.only_scans) - set(self.scan_indices())):
            raise ValueError(
                f"only_scans lists {min(absent)}, which is thinned out or beyond the mission's "
                f"{self.scan_count} scans; remove it"
            )
        return self

    def _too_slow(self, duration: str = "orbit_days") -> str:
        """Return the remedy for a scan that is too long, which names the keys that were set."""
        fields = type(self).model_fields
        clocks = ("spins_per_scan", "strokes_per_spin", "stroke_s")
        raised = [key for key in clocks if getattr(self, key) > fields[key].default]
        remedies = [f"lower {key}" for key in raised]
        if duration in self.model_fields_set or not raised:
            remedies.append(f"raise {duration}")
        return ", or ".join(remedies)

    @property
    def spin_s(self) -> float:
        """The spin period."""
        return self.stroke_s * self.strokes_per_spin

    @property
    def scan_s(self) -> float:
        """The scan period."""
        return self.spin_s * self.spins_per_scan

    @property
    def strokes_per_scan(self) -> int:
        """Strokes in one great circle; the first is forward, and they alternate."""
        return self.strokes_per_spin * self.spins_per_scan

    @property
    def scan_count(self) -> int:
        """Scans in the mission, before thinning."""
        return self.scans or round((self.days or HALF_YEAR_DAYS) * DAY_S / self.scan_s)

    @property
    def cycle_scans(self) -> int:
        """Scans after which the calibrator's schedule repeats."""
        return len(self.calibrator_ports) * len(self.calibrator_k) * len(self.modes)

    @property
    def scans_per_orbit(self) -> int:
        """Scans in one orbit; the second half retraces the rings of the first."""
        unit = 2 * self.cycle_scans
        return unit * round(self.orbit_days * DAY_S / self.scan_s / unit)

    @property
    def modes(self) -> tuple[Mode, ...]:
        """The modes that the schedule holds."""
        return ("distortion", "polarization") if self.mode == "both" else (self.mode,)

    @property
    def start_j2000_days(self) -> float:
        """The start of the first scan, in days since the epoch J2000."""
        if self.start_year is not None:
            return (self.start_year - 2000) * 365.25
        # The first ring is then at longitude 0, which is 90° from the Sun.
        return (_DEFAULT_ORBITS + 0.25 - _SUN_AT_J2000_TURNS) * SIDEREAL_YEAR_DAYS

    def scan_indices(self) -> list[int]:
        """Return the scans that are simulated."""
        cycles = self.scans_per_orbit // 2 // self.cycle_scans
        count = max(1, round(cycles / self.thin))
        kept = {step * cycles // count for step in range(count)}
        end = self.scan_count
        chosen = sorted(set(self.only_scans)) if self.only_scans else range(end)
        return [i for i in chosen if i < end and i // self.cycle_scans % cycles in kept]

    def plan(self, index: int) -> ScanPlan:
        """Return the commands for one scan."""
        turn, slot = divmod(index, len(self.modes))
        mode = self.modes[slot]
        step, side = divmod(turn, len(self.calibrator_ports))
        deployed = mode == "distortion"
        warm = step < len(self.warm_calibrator_k)
        setpoints_k = self.warm_calibrator_k if warm else self.calibrator_k
        per_orbit = self.scans_per_orbit
        sun_turns = _SUN_AT_J2000_TURNS + self.start_j2000_days / SIDEREAL_YEAR_DAYS
        ring = index + round((sun_turns - 0.25) * per_orbit)
        per_reversal = self.spin_reversal_orbits * per_orbit
        return ScanPlan(
            index=index,
            mode=mode,
            # The half step keeps rings off the meridians that HEALPix pixels meet on.
            longitude_rad=2 * np.pi * (ring % per_orbit + 0.5) / per_orbit,
            spin_direction=-1 if per_reversal and index // per_reversal % 2 else 1,
            calibrator_port=self.calibrator_ports[side] if deployed else None,
            calibrator_setpoint_k=setpoints_k[step % len(setpoints_k)] if deployed else None,
            warm=warm and deployed,
        )
