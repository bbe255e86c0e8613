"""The columns of an interferogram's table, and the unit of its delay."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pixiefw.core.base.errors import ConfigError, suggest
from pixiefw.core.base.spectrum import LIGHT_M_S
from pixiefw.exchange.reducing.strokes import FEWEST_SAMPLES, Stroke, misread, split_strokes
from pixiefw.readers.header import unit_symbol
from pixiefw.readers.table import read_table

_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "inch": 0.0254}
_METRES |= {"ps": LIGHT_M_S * 1e-12, "fs": LIGHT_M_S * 1e-15}


def metres_in(unit: str, laser_nm: float | None) -> float:
    """Return the length of one unit of delay."""
    symbol = unit_symbol(unit)
    if symbol == "fringes":
        if laser_nm is None:
            raise ConfigError("a delay in fringes needs the laser's wavelength; give laser_nm")
        return laser_nm * 1e-9
    if symbol not in _METRES:
        hint = suggest(unit, [*_METRES, "fringes"])
        raise ConfigError(f"the delay unit {unit!r} is unknown. {hint}")
    if laser_nm is not None:
        raise ConfigError(f"laser_nm goes only with the delay unit 'fringes', not with {unit!r}")
    return _METRES[symbol]


def read_strokes(
    path: Path,
    delay: str | Sequence[str],
    signal: str | Sequence[str],
    unit: str,
    metres: float,
    columns: Sequence[str] | None,
) -> tuple[list[Stroke], int]:
    """Return the strokes, and the number of rows that lack a value or have a misread delay."""
    delays, signals = ([own] if isinstance(own, str) else list(own) for own in (delay, signal))
    if len(delays) != len(signals) or not delays:
        raise ConfigError("name one signal column for each delay column")
    table = read_table(path, columns)
    strokes, missing = [], 0
    for pair in zip(delays, signals, strict=True):
        keys = [table.find(name) for name in pair]
        # A header that says "counts" does not say how long one is.
        if unit_symbol(stated := table.units.get(keys[0], unit)) not in (
            unit_symbol(unit),
            "counts",
        ):
            raise ConfigError(f"{path}: the unit {unit!r} contradicts the header's {stated!r}")
        values = np.array([table.column(key, gaps=True) for key in keys])
        good = np.isfinite(values).all(axis=0)
        if good.any():
            good[good] = ~misread(values[0, good])
        # A pair of columns may be shorter than the table.
        missing += int(np.count_nonzero(~np.trim_zeros(good)))
        found = split_strokes(values[0, good] * metres, values[1, good]) if good.any() else []
        if not found:
            raise ConfigError(
                f"{path}: column {pair[0]!r} has no stroke of {FEWEST_SAMPLES} samples or more; "
                "is it the delay?"
            )
        if not np.ptp(values[1, good]):
            raise ConfigError(f"{path}: column {pair[1]!r} is constant; is it the signal?")
        strokes += found
    return strokes, missing
