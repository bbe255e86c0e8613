"""Which of a mission's scans a line simulates, and in which order it takes more."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from pixiefw.core.base.randomness import Random
from pixiefw.core.design.mission import Mission
from pixiefw.schema.config import Config
from pixiefw.studies.budget.coverage import mapped, place

_SETPOINT_SCANS = 32
"""Of one mode. The surfaces' setpoints average to zero over so many."""
_PROBED_SPINS = 768

Scans = tuple[int, ...]


class Sampling:
    """A mission's scans in portions: two places on the sky, two more, four more, and so on.

    The first n portions are evenly spread over the sky, for any n. A mission whose scans the user
    has chosen is one portion.
    """

    def __init__(self, config: Config) -> None:
        self.mission = mission = config.mission
        indices = mapped(mission)
        self._warm = tuple(sorted(set(mission.scan_indices()) - set(indices)))
        self._count = len(indices) + len(self._warm)
        self.portions: list[Scans] = [tuple(indices)]
        if not (mission.scans or mission.only_scans or mission.thin > 1):
            # Another seed or repeat takes other rings, so that scatter can check the errors.
            turn = Random(config.seed, "budget", repeat=config.repeat).stream().random()
            by_place: dict[int, list[int]] = {}
            for index in indices:
                by_place.setdefault(place(mission, index), []).append(index)
            ends = [2**n for n in range(1, 32) if 2 ** (n + 1) < len(by_place)]
            # The warm scans leave their cycle incomplete, so it comes only with all the others.
            whole = by_place.keys() - {place(mission, index) for index in self._warm}
            order = _spread(mission, sorted(whole), turn, min(max(ends, default=0), len(whole)))
            order += by_place.keys() - order
            self.portions = [
                tuple(sorted(index for where in order[start:end] for index in by_place[where]))
                for start, end in zip([0, *ends], [*ends, None], strict=True)
            ]
        count, every = -(-_PROBED_SPINS // mission.spins_per_scan), list(chain(*self.portions))
        by_mode = ([i for i in every if mission.plan(i).mode == mode] for mode in mission.modes)
        self.probes: Scans = tuple(sorted(chain(*(scans[:count] for scans in by_mode))))
        """The first scans of each mode, whose noise is kept."""

    def only(self, portions: Sequence[Scans], warm: bool = False) -> Mission:
        """Return the mission with only these scans, and perhaps those with a warm calibrator."""
        scans = sorted(chain(self._warm if warm else (), *portions))
        if len(scans) == self._count:
            return self.mission
        return self.mission.model_copy(update={"only_scans": tuple(scans)})


def _spread(mission: Mission, places: list[int], turn: float, count: int) -> list[int]:
    """Return `count` of the places, in such an order that each halves a gap between earlier ones.

    Each is moved to the nearest place that has the next pattern of the surfaces' setpoints. So the
    first few complete that pattern, as consecutive ones do.
    """
    period = max(1, _SETPOINT_SCANS * len(mission.modes) // mission.cycle_scans)
    if len(places) < period**2:  # with so few, an even spread matters more
        period = 1
    every, order = np.array(places), list[int]()
    taken = np.zeros(every.size, bool)
    for step in range(count):
        share = int(f"{step:032b}"[::-1], 2) / 2**32  # 0, 1/2, 1/4, 3/4, 1/8, …
        turns = (np.arange(every.size) + 0.5) / every.size - turn - share
        wrong = (every - order[0] - step) % period > 0 if order else 0
        best = np.argmin(abs(turns - np.round(turns)) + wrong + 2 * taken)
        taken[best] = True
        order.append(places[best])
    return order
