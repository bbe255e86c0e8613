"""Where a mission looks, and how much of that a thinned one simulates."""

from functools import lru_cache

import ducc0
import numpy as np

from pixiefw.core.base.arrays import Floats, frozen
from pixiefw.core.design.instrument import Mode
from pixiefw.core.design.mission import DAY_S, Mission
from pixiefw.core.design.setup import Setup
from pixiefw.core.design.timeline import stroke_centres
from pixiefw.core.reduce.measured import outside_galaxy

MOST_SETS = 16


def _cycles_on_sky(mission: Mission) -> int:
    return mission.scans_per_orbit // 2 // mission.cycle_scans


def place(mission: Mission, index: int) -> int:
    """Return which calibrator cycle of the first half orbit has the rings of this scan's."""
    return index // mission.cycle_scans % _cycles_on_sky(mission)


def mapped(mission: Mission) -> list[int]:
    """Return the simulated scans that enter the maps: all but those with a warm calibrator."""
    return [index for index in mission.scan_indices() if not mission.plan(index).warm]


def ring_sets(mission: Mission) -> dict[int, int]:
    """Deal the simulated places into a few sets, each spread over the sky.

    A set holds every visit to its rings, so what cancels between visits cancels within it.
    """
    places = sorted({place(mission, index) for index in mapped(mission)})
    # Neighbours see much the same sky, so a stretch of them counts once, unless it is all.
    stretches = np.cumsum(np.diff(places, prepend=places[0]) > 1).tolist()
    ranks = stretches if stretches[-1] else range(len(places))
    return {where: rank % MOST_SETS for rank, where in zip(ranks, places, strict=True)}


@lru_cache(maxsize=8)
def _sky_strokes(mission: Mission, mode: Mode, nside: int) -> Floats:
    setup, grid = Setup(mission), ducc0.healpix.Healpix_Base(nside, "RING")
    strokes = np.zeros(grid.npix())
    for plan in map(mission.plan, range(mission.scans_per_orbit // 2)):
        if plan.mode == mode:
            angles = np.hstack(stroke_centres(setup, plan).boresight_rad)
            strokes += np.bincount(grid.ang2pix(angles), minlength=strokes.size)
    return frozen(strokes)


class Coverage:
    """One mode of a simulated mission, beside the whole one that it stands for."""

    def __init__(
        self, mission: Mission, mode: Mode, nside: int, cut_deg: float, days: float
    ) -> None:
        indices = [i for i in mapped(mission) if mission.plan(i).mode == mode]
        self.scans = len(indices)
        self.full_scans = max(1, round(days * DAY_S / mission.scan_s))
        self.sky_scans = mission.scans_per_orbit // 2 // len(mission.modes)
        """Scans of this mode that cover the sky once."""
        places = {place(mission, i) for i in indices}
        self.unseen = 1 - len(places) / _cycles_on_sky(mission)
        """The share of the rings that is not simulated."""
        self.one_strip = bool(self.unseen) and max(places) - min(places) < len(places)
        """True if the rings lie side by side, so that their scatter says nothing of the rest."""
        whole = mission.model_copy(update={"only_scans": None})
        self.sky_strokes: Floats = _sky_strokes(whole, mode, nside) * outside_galaxy(nside, cut_deg)
        """Strokes in each pixel when the sky is covered once; zero within the Galactic cut."""

    @property
    def full_strokes(self) -> Floats:
        """Strokes in each pixel in the whole mission."""
        return self.sky_strokes * (self.full_scans / self.sky_scans)

    @property
    def sky_share(self) -> float:
        """The share of the sphere that the whole mission uses."""
        return float(np.mean(self.sky_strokes > 0))
