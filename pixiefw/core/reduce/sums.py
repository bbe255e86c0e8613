"""Sums over scans, by pixel and overall."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pixiefw.core.base.arrays import Floats, Ints
from pixiefw.core.base.jit import kernel


@dataclass(frozen=True, eq=False)
class Binned:
    """What one scan adds to a product.

    Examples
    --------
    >>> Binned(nside=1, pixels=np.array([0, 4]), maps={"hits": np.ones(2)}).totals
    {}
    """

    nside: int
    pixels: Ints
    """Distinct RING pixels."""
    maps: dict[str, NDArray[Any]]
    """Arrays whose first axis follows `pixels`."""
    totals: dict[str, NDArray[Any]] = field(default_factory=dict)
    """Arrays that are summed regardless of pixel."""
    records: dict[str, NDArray[Any]] = field(default_factory=dict)
    """Small arrays that are kept for each scan, not summed."""


class Sums:
    """The sum of many `Binned`. Only the pixels that are seen take memory.

    Parameters
    ----------
    first
        Gives the shapes. It is not added.

    Examples
    --------
    >>> binned = Binned(nside=1, pixels=np.array([0, 4]), maps={"hits": np.ones(2)})
    >>> sums = Sums(binned)
    >>> sums.add(binned)
    >>> sums.read("hits", slice(6)).tolist()
    [1.0, 0.0, 0.0, 0.0, 1.0, 0.0]
    """

    def __init__(self, first: Binned) -> None:
        self.nside = first.nside
        self.pixel_count = 12 * first.nside**2
        self.totals = {name: np.zeros_like(total) for name, total in first.totals.items()}
        self.records: list[dict[str, NDArray[Any]]] = []
        self.late_couplings: dict[str, Floats] = {}
        """What `subtract_templates` was given, for a reducer that keeps templates in `records`."""
        # Rows are handed out in order of arrival; row 0 stays zero, for unseen pixels.
        self._row = np.zeros(self.pixel_count, np.int64)
        self._used = 1
        self._maps = {
            name: np.zeros((self.pixel_count + 1, *rows.shape[1:]), rows.dtype)
            for name, rows in first.maps.items()
        }

    def add(self, binned: Binned) -> None:
        """Add one scan. The same order of calls gives the same bits."""
        new = binned.pixels[self._row[binned.pixels] == 0]
        self._row[new] = self._used + np.arange(new.size)
        self._used += new.size
        rows = self._row[binned.pixels]
        for name, values in binned.maps.items():
            target = self._maps[name].reshape(self.pixel_count + 1, -1)
            _add_rows(target, rows, np.ascontiguousarray(values).reshape(-1, target.shape[1]))
        for name, total in binned.totals.items():
            self.totals[name] = self.totals.get(name, 0) + total
        if binned.records:
            self.records.append(binned.records)

    def read(self, name: str, pixels: slice = slice(None), *index: int | slice) -> NDArray[Any]:
        """Return a copy of a map's sums, zero where unseen; `index` picks within each pixel."""
        return np.asarray(self._maps[name][(slice(None), *index)][self._row[pixels]])

    def subtract_templates(self, name: str, templates: str, coupling: Floats) -> None:
        """Take the map `templates`, if there is one, times `coupling` from the map `name`."""
        self.late_couplings[templates] = coupling
        for start in range(0, self._used if templates in self._maps else 0, 1024):
            rows = slice(start, start + 1024)
            self._maps[name][rows] -= self._maps[templates][rows] @ coupling


@kernel
def _add_rows(target: NDArray[Any], rows: Ints, values: NDArray[Any]) -> None:
    for source in range(rows.size):
        row = target[rows[source]]
        for i in range(row.size):
            row[i] += values[source, i]
