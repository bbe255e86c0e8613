"""Copies of all the numbers in a value, by name, so that a difference can be pointed at."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import BaseModel

from pixiefw.core.design.setup import Setup
from pixiefw.core.simulate.sky import Sky

Snapshot = dict[str, NDArray[Any]]


def snapshot(values: Mapping[str, Any]) -> Snapshot:
    """Return copies of the arrays, numbers and texts within some named values."""
    return {path: array for name, value in values.items() for path, array in _walk(name, value)}


def difference(first: Snapshot, second: Snapshot, *, growth: bool = False) -> str | None:
    """Return the first name whose bits differ. With `growth`, `second` may have more names."""
    for name in first if growth else first | second:
        if name not in first or name not in second:
            return name
        one, other = first[name], second[name]
        if not np.array_equal(one, other, equal_nan=one.dtype.kind in "fc"):
            return name
    return None


def _walk(path: str, value: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    if isinstance(value, np.ndarray | np.generic | xr.Variable | int | float | complex | str):
        yield path, np.array(value)
        return
    for key, item in _parts(value).items():
        yield from _walk(f"{path}.{key}", item)


def _parts(value: Any) -> Mapping[Any, Any]:
    if isinstance(value, xr.DataTree):
        return {**value.variables, **value.children}
    if isinstance(value, xr.Dataset):
        return value.variables
    if isinstance(value, Mapping):
        return value
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    if isinstance(value, BaseModel):
        return dict(value) | (value.__pydantic_private__ or {})
    if isinstance(value, Sky):
        return {"emissions": value.emissions}
    if dataclasses.is_dataclass(value) and not isinstance(value, Setup | type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return {}
