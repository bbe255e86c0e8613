"""The jackknife. It declares what should be null, and pixiefw does the statistics."""

import numpy as np
from pixiefw.api import Null, NullTest, Ring, Setup


class CrosstalkSplit(NullTest):
    """I from Lx and Ry minus I from Ly and Rx; for a fault in a single detector."""

    name = "crosstalk_split"

    def why_not(self, setup: Setup) -> str | None:
        return None if len(setup.instrument.detectors) == 4 else "it needs all four detectors"

    def nulls(self, ring: Ring) -> dict[str, Null]:
        side = np.where(np.isin(ring.observation.detectors, ["Lx", "Ry"]), 1, -1)
        return {"diagonals": Null(side * ring.intensity_sign / 4)}
