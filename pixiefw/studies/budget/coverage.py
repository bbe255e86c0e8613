"""Where a mission looks, and how much of that a thinned one simulates."""

from functools import cached_property, lru_cache

import ducc0
import numpy as np

from pixiefw.core.base.arrays import Bools, Floats, frozen
from pixiefw.core.base.harmonics import to_ecliptic
from pixiefw.core.design.instrument import Mode
from pixiefw.core.design.mission import DAY_S, Mission
from pixiefw.core.design.setup import Setup
from pixiefw.core.design.timeline import stroke_centres

MOST_SETS = 8


@lru_cache(maxsize=4)
def outside_galaxy(nside: int, cut_deg: float) -> Bools:
    """Return which RING pixels have their centre at |b| ≥ `cut_deg`."""
    vectors = ducc0.healpix.Healpix_Base(nside, "RING").pix2vec(np.arange(12 * nside**2))
    return frozen(abs(vectors @ to_ecliptic("galactic")[:, 2]) >= np.sin(np.radians(cut_deg)))


def _cycles_on_sky(mission: Mission) -> int:
    return mission.scans_per_orbit // 2 // mission.cycle_scans


def place(mission: Mission, index: int) -> int:
    """Return which calibrator cycle of the first half orbit has the rings of this scan's."""
    return index // mission.cycle_scans % _cycles_on_sky(mission)


def ring_sets(mission: Mission) -> dict[int, int]:
    """Deal the simulated places into a few sets, each spread over the sky.

    A set holds every visit to its rings, so what cancels between visits cancels within it.
    """
    places = sorted({place(mission, index) for index in mission.scan_indices()})
    # Neighbours see much the same sky, so a stretch of them counts once, unless it is all.
    stretches = np.cumsum(np.diff(places, prepend=places[0]) > 1).tolist()
    ranks = stretches if stretches[-1] else range(len(places))
    return {where: rank % MOST_SETS for rank, where in zip(ranks, places, strict=True)}


class Coverage:
    """One mode of a simulated mission, beside the whole one that it stands for."""

    def __init__(self, setup: Setup, mode: Mode, nside: int, cut_deg: float, days: float) -> None:
        self._setup, self._mode, self.nside, self._cut_deg = setup, mode, nside, cut_deg
        mission = setup.mission
        indices = [i for i in mission.scan_indices() if mission.plan(i).mode == mode]
        self.scans = len(indices)
        self.full_scans = max(1, round(days * DAY_S / mission.scan_s))
        self.sky_scans = mission.scans_per_orbit // 2 // len(mission.modes)
        """Scans of this mode that cover the sky once."""
        places = {place(mission, i) for i in indices}
        self.unseen = 1 - len(places) / _cycles_on_sky(mission)
        """The share of the rings that is not simulated."""
        self.one_strip = bool(self.unseen) and max(places) - min(places) < len(places)
        """True if the rings lie side by side, so that their scatter says nothing of the rest."""

    @cached_property
    def sky_strokes(self) -> Floats:
        """Strokes in each pixel when the sky is covered once; zero within the Galactic cut."""
        mission, grid = self._setup.mission, ducc0.healpix.Healpix_Base(self.nside, "RING")
        strokes = np.zeros(grid.npix())
        for plan in map(mission.plan, range(mission.scans_per_orbit // 2)):
            if plan.mode == self._mode:
                angles = np.hstack(stroke_centres(self._setup, plan).boresight_rad)
                np.add.at(strokes, grid.ang2pix(angles), 1.0)
        return np.asarray(strokes * outside_galaxy(self.nside, self._cut_deg))

    @property
    def full_strokes(self) -> Floats:
        """Strokes in each pixel in the whole mission."""
        return self.sky_strokes * (self.full_scans / self.sky_scans)

    @property
    def sky_share(self) -> float:
        """The share of the sphere that the whole mission uses."""
        return float(np.mean(self.sky_strokes > 0))
