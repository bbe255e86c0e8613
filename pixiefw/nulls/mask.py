"""The part of the sky that a test leaves out."""

from pathlib import Path

import ducc0
import numpy as np

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.harmonics import Frame, to_ecliptic
from pixiefw.readers.healpix import read_map


class Mask:
    """A band of Galactic latitude, and a map."""

    def __init__(self, latitude_deg: float, path: Path | None, frame: Frame | None) -> None:
        self._sine = np.sin(np.radians(latitude_deg))
        # A mask has no unit, whatever its header says.
        self._map = read_map(path, frame=frame, columns=(0,), unitless=True) if path else None
        if self._map is not None:
            values = self._map.values[np.isfinite(self._map.values)]
            if not values.size or values.min() < 0 or values.max() > 1:
                raise ValueError(f"{path}: a mask must hold values from 0 to 1")

    def kept(self, directions: Floats) -> Floats:
        """Return from 0 to 1 how much is kept of ecliptic directions, given as (..., 3)."""
        kept = 1.0 * (abs(directions @ to_ecliptic("galactic")[:, 2]) >= self._sine)
        if self._map is not None:
            values = np.nan_to_num(self._map.values[0])
            grid = ducc0.healpix.Healpix_Base(round(np.sqrt(values.size / 12)), "RING")
            kept *= values[grid.vec2pix(directions @ to_ecliptic(self._map.frame))]
        return np.asarray(kept)
