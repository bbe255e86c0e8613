"""The true temperatures of the surfaces in one scan, and what their thermometers read."""

import math

import numpy as np

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.randomness import Random
from pixiefw.core.base.spectrum import REFERENCE_K
from pixiefw.core.design.mission import ScanPlan
from pixiefw.core.design.setup import Setup
from pixiefw.core.design.timeline import readings

_SETTLED = 40.0
"""Time constants after which a step is below rounding."""


class Temperatures:
    """Each surface relaxes exponentially towards its setpoint plus a control error."""

    def __init__(self, setup: Setup, plan: ScanPlan, seed: int, sign: int = 1) -> None:
        self._setup, self._plan = setup, plan
        self._random = Random(seed, "thermal", plan.index, sign=sign)
        thermal, mission = setup.thermal, setup.mission
        self._half_s = mission.scan_s / 2
        left = math.exp(-self._half_s / thermal.settling_s)
        first = max(0, plan.index - math.ceil(_SETTLED * thermal.settling_s / mission.scan_s))
        targets_k = np.hstack([self._targets_k(scan) for scan in range(first, plan.index + 1)]).T
        starts_k = [targets_k[0]]
        for target_k in targets_k[:-1]:
            starts_k.append(target_k + (starts_k[-1] - target_k) * left)
        self._target_k, self._gap_k = targets_k[-2:], starts_k[-2:] - targets_k[-2:]

    def excess_k(self, surface: str, time_s: Floats) -> Floats:
        """Return a surface's temperature minus 2.725 K, at rising times within the scan."""
        index = self._setup.thermal.index(surface)
        settling_s = self._setup.thermal.settling_s
        times_s, out = time_s.ravel(), np.empty(time_s.size)
        for half in (0, 1):
            edges_s = half * self._half_s + np.array([0, _SETTLED * settling_s])
            start, settled = np.searchsorted(times_s, edges_s)
            out[start:] = self._target_k[half, index]
            decay = np.exp((edges_s[0] - times_s[start:settled]) / settling_s)
            out[start:settled] += self._gap_k[half, index] * decay
        return out.reshape(time_s.shape)

    def read(self) -> dict[str, Floats]:
        """Return the housekeeping of every thermometer."""
        time_s = readings(self._setup, self._plan).time_s
        values_k = np.array([self.excess_k(name, time_s) for name in self._setup.thermal.surfaces])
        self._random.add_normal(values_k, self._setup.thermal.read_noise_k)
        values_k += REFERENCE_K
        names = (f"{name}_k" for name in self._setup.thermal.surfaces)
        return dict(zip(names, values_k, strict=True))

    def _targets_k(self, scan: int) -> Floats:
        thermal = self._setup.thermal
        setpoints_k = thermal.setpoints_k(self._setup.mission, scan)
        return self._random.at(scan).stream().normal(setpoints_k, thermal.control_error_k)
