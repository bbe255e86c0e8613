"""The nominal instrument: what both the simulator and the pipeline know about it.

Each detector sees one polarization of each port (Kogut et al. 2023, eq. 2.1):

    P = ½ ε AΩ ∫ T(ν) [(f_A E_A² + f_B E_B²) + s (f_A E_A² − f_B E_B²) cos(2πνz/c)] dν

with E_x² = (I + Q)/2 and E_y² = (I − Q)/2 in the instrument's frame.
"""

from typing import Annotated, Any, Literal, NamedTuple, Self, get_args

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, PositiveFloat, field_validator, model_validator
from scipy.special import erfc

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.model import Model
from pixiefw.core.base.spectrum import CO_GHZ

Detector = Literal["Lx", "Ly", "Rx", "Ry"]
Port = Literal["A", "B"]
Mode = Literal["distortion", "polarization"]
DETECTORS: tuple[Detector, ...] = get_args(Detector)
PORTS: tuple[Port, ...] = get_args(Port)

Fraction = Annotated[float, Field(gt=0, le=1)]


class Wiring(NamedTuple):
    """The signs that tell the four detectors apart."""

    fringe: int
    """The sign s with which port A makes fringes."""
    axis: int
    """+1 if the detector sees x through port A and y through B, −1 if the reverse."""


WIRING: dict[Detector, Wiring] = {
    "Lx": Wiring(1, 1),
    "Ly": Wiring(1, -1),
    "Rx": Wiring(-1, -1),
    "Ry": Wiring(-1, 1),
}


class Passband(Model):
    """The optical passband T(ν): a slow roll-off between two smooth edges."""

    low_ghz: float = Field(15.0, ge=0.1, description="Half-power point of the lower edge.")
    high_ghz: float = Field(6000.0, gt=0, le=30_000, description="Nothing passes above this.")
    rolloff_ghz: PositiveFloat = Field(4900.0, description="ν₀ of the roll-off (1 + ν²/ν₀²)⁻ⁿ.")
    rolloff_index: float = Field(4.22, ge=0, le=20, description="n of the roll-off.")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.high_ghz <= 2 * self.low_ghz:
            raise ValueError("high_ghz must be more than twice low_ghz")
        return self

    def rolloff(self, frequency_ghz: ArrayLike) -> Floats:
        """Return the passband without its edges; calibration divides by this."""
        ratio = np.asarray(frequency_ghz, float) / self.rolloff_ghz
        return np.asarray((1 + ratio**2) ** -self.rolloff_index)

    def __call__(self, frequency_ghz: ArrayLike) -> Floats:
        """Return T(ν)."""
        ghz = np.asarray(frequency_ghz, float)
        lower = erfc((self.low_ghz - ghz) / (self.low_ghz / 6)) / 2
        width_ghz = self.high_ghz / 400
        upper = erfc((ghz - self.high_ghz) / width_ghz + 4) / 2
        return np.where(ghz <= self.high_ghz, self.rolloff(ghz) * lower * upper, 0.0)


class Instrument(Model):
    """The ``[instrument]`` table."""

    detectors: tuple[Detector, ...] = Field(
        DETECTORS, min_length=1, description="The detectors to simulate."
    )
    apodization: Literal["quartic", "hann", "none"] = Field(
        "quartic", description="Window over the stroke; quartic is (1 − x⁴)²."
    )
    samples_per_stroke: int = Field(
        1024, ge=8, le=65_536, multiple_of=2, description="Samples in one interferogram."
    )
    distortion_channel_ghz: float = Field(
        CO_GHZ / 6, ge=1, description="Channel width with the calibrator in; sets that stroke."
    )
    polarization_channel_ghz: float = Field(
        CO_GHZ / 3, ge=1, description="Channel width with the calibrator stowed; sets that stroke."
    )
    beam_diameter_deg: float = Field(2.65, gt=0, le=30, description="Diameter of the tophat beam.")
    etendue_cm2_sr: PositiveFloat = Field(4.0, description="AΩ of each detector.")
    efficiency: dict[Detector, Fraction] = Field(
        dict.fromkeys(DETECTORS, 0.8),
        description="Known absorption ε: one number, or a table by detector.",
    )
    transmission: dict[Port, Fraction] = Field(
        dict.fromkeys(PORTS, 1.0),
        description="Known transmission f: one number, or a table by side.",
    )
    passband: Passband = Field(Passband(), description="The optical passband.")

    @field_validator("detectors")
    @classmethod
    def _distinct(cls, detectors: tuple[Detector, ...]) -> tuple[Detector, ...]:
        if len(set(detectors)) < len(detectors):
            raise ValueError("list each detector once")
        return tuple(sorted(detectors))

    @model_validator(mode="before")
    @classmethod
    def _complete_tables(cls, data: Any) -> Any:
        if isinstance(data, dict):
            data = dict(data)
            for key in {"efficiency", "transmission"} & data.keys():
                default, given = cls.model_fields[key].default, data[key]
                is_table = isinstance(given, dict)
                data[key] = default | given if is_table else dict.fromkeys(default, given)
        return data

    def channel_ghz(self, mode: Mode) -> float:
        """Return the channel width Δν of a mode."""
        if mode == "distortion":
            return self.distortion_channel_ghz
        return self.polarization_channel_ghz

    def window(self, x: Floats) -> Floats:
        """Return the apodization at x, which runs from −1 to 1 over the stroke."""
        if self.apodization == "none":
            return np.ones_like(x)
        x = np.clip(x, -1, 1)
        return np.square(1 - x**4 if self.apodization == "quartic" else np.cos(np.pi * x / 2))
