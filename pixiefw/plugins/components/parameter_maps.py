"""Spectral parameters that are given as maps."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, TypeAdapter, ValidationInfo

from pixiefw.api import Floats, Frame, InputFile, Model, read_map

_LIMITS = {"beta": (-1.0, 5.0), "temperature_k": (1.0, None), "index": (-4.0, 3.0)}
_HOTTEST_MAP_K = 1000.0
"""A map with more than this is in another unit, or is not a map of temperature."""
_STEEPEST_LIKELY_INDEX = -2.0


class ParameterMap(Model):
    """A column of a HEALPix FITS file that holds a spectral parameter."""

    path: InputFile = Field(description="The FITS file.")
    column: int | str | None = Field(
        None, description="Its name, or its number from 0. Not needed if there is only one."
    )
    frame: Frame | None = Field(None, description="The map's frame, if the header lacks it.")
    ordering: Literal["ring", "nested"] | None = Field(
        None, description="`ring` or `nested`, if the header lacks it."
    )
    missing: float | None = Field(None, description="The value in pixels that hold no data.")

    def read(self, key: str) -> tuple[Floats, Frame]:
        """Return the values of the parameter `key` in RING order, and their frame."""
        found = read_map(
            self.path,
            frame=self.frame,
            ordering=self.ordering,
            columns=None if self.column is None else (self.column,),
            unitless=True,
        )
        if len(found.values) > 1:
            raise ValueError(f"{self.path}: has several maps; add column = … to {key}")
        values = found.values[0]
        if (gaps := np.isnan(values)).any():
            if self.missing is None:
                raise ValueError(
                    f"{self.path}: {gaps.sum()} pixels hold no data; "
                    f"add missing = … to {key}, with its value there"
                )
            values[gaps] = self.missing
        values = self._converted(values)
        low, high = _LIMITS[key]
        high = high or _HOTTEST_MAP_K
        if values.min() < low or values.max() > high:
            raise ValueError(
                f"{self.path}: gives {key} from {values.min():.4g} to {values.max():.4g}, but it "
                f"must be from {low:g} to {high:g}; check the column and its unit"
            )
        return values, found.frame

    def _converted(self, values: Floats) -> Floats:
        return values


class IndexMap(ParameterMap):
    """A map of the index of a power law."""

    defined_in: Literal["Jy/sr", "K_RJ"] | None = Field(
        None,
        description="`K_RJ` for an index of brightness temperature (about −3), to which 2 is "
        "added; `Jy/sr` for an index of intensity (about −1).",
    )

    def _converted(self, values: Floats) -> Floats:
        if self.defined_in is None and (median := np.median(values)) < _STEEPEST_LIKELY_INDEX:
            raise ValueError(
                f"{self.path}: a median of {median:.2f} looks like an index of brightness "
                'temperature; add defined_in = "K_RJ" to index, or "Jy/sr" if it is of intensity'
            )
        return values + 2 if self.defined_in == "K_RJ" else values


def _number_or(table: type[ParameterMap], key: str) -> BeforeValidator:
    """Check a value as the one kind that it is, so that a fault gives one message, not two."""

    def validate(value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, dict | table):
            return table.model_validate(value, context=info.context)
        low, high = _LIMITS[key]
        number = Annotated[float, Field(ge=low, le=high, allow_inf_nan=False)]
        return TypeAdapter(number).validate_python(value)

    return BeforeValidator(validate)


Beta = Annotated[float | ParameterMap, _number_or(ParameterMap, "beta")]
Temperature = Annotated[float | ParameterMap, _number_or(ParameterMap, "temperature_k")]
Index = Annotated[float | IndexMap, _number_or(IndexMap, "index")]
