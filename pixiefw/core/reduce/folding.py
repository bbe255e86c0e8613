"""A scan folded into a few mean strokes, which are all that the joint fit needs of it.

With the calibrator in, pairs of strokes are sorted into classes by their load, so that a
correction that is not linear acts on a class's mean nearly as it does on its members. With the
calibrator stowed the mean has no fringes, and the two classes are the cosine and the sine of
twice the spin angle, which hold Q and U.

Every array that a scan gives is a sum, so scans in the same state of the calibrator are added.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space

from pixiefw.core.base.arrays import Floats, Ints
from pixiefw.core.base.jit import kernel
from pixiefw.core.design.instrument import WIRING
from pixiefw.core.design.mission import ScanPlan
from pixiefw.core.design.setup import Setup
from pixiefw.core.design.timeline import Timeline
from pixiefw.core.reduce.observation import Observation
from pixiefw.core.reduce.ring import Ring

_CLASSES = 14
_FINEST = 2.5e-4
"""The width of the faintest class, relative to the load. Each further one is twice as wide."""
_DRAWS = 48


def state_of(plan: ScanPlan) -> ScanPlan:
    """Return the plan that stands for all scans with this state of the calibrator."""
    return replace(plan, index=0, longitude_rad=0.0, spin_direction=1)


def detector_mixes(setup: Setup, plan: ScanPlan) -> tuple[Floats, int]:
    """Return orthonormal (mix, detector) weights, and how many of them have fringes.

    The first holds the sky of the folded strokes. The other with fringes holds the Stokes
    parameter that folding removes. The rest have no fringes at any time.
    """
    fringe, axis = np.array([WIRING[name] for name in setup.instrument.detectors], float).T
    signs = [fringe, fringe * axis] if plan.mode == "distortion" else [fringe * axis, fringe]
    count = int(np.linalg.matrix_rank(signs))
    fringed = np.linalg.qr(np.transpose(signs))[0].T[:count]
    return np.vstack([fringed, null_space(fringed).T]), count


class Folder:
    """Folds one scan twice in the same way: as it was read out, and as it was corrected."""

    def __init__(self, observation: Observation) -> None:
        observation.fill_gaps()
        self._setup, self._plan = observation.setup, observation.plan
        self._classes = _load_classes(observation.power_w)
        self._raw_w = self._fold(observation.power_w)

    def measure(self, ring: Ring) -> dict[str, NDArray[Any]]:
        """Return the sums of the corrected scan, with draws of the noise in its mean."""
        mixes, _ = detector_mixes(self._setup, self._plan)
        draws = np.array([ring.noise_draws(mix) for mix in mixes]).view(float)
        draws /= np.sqrt(self._setup.mission.spins_per_scan)
        count = np.bincount(self._classes, minlength=_CLASSES)
        if self._plan.mode != "distortion":
            count, draws = np.full(2, self._classes.size), draws * np.sqrt(2)
        # Sums with random signs keep the noise's correlation between channels in fewer draws.
        signs = np.random.default_rng(self._plan.index).choice([-1, 1], (_DRAWS, draws.shape[1]))
        return {
            "scans": np.array(1),
            "pairs": count,
            "raw_w": self._raw_w,
            "corrected_w": self._fold(ring.observation.power_w),
            "zero_path_m": np.array(ring.observation.zero_path_m),
            "zero_path_variance": np.array(ring.observation.zero_path_error_m**2),
            "gain": ring.gain,
            "variance": np.mean(draws**2, axis=1),
            "draws": signs / np.sqrt(draws.shape[1]) @ draws,
        }

    def _fold(self, power_w: Floats) -> Floats:
        """Return the sums as (detector, class, direction, sample), in time order."""
        detectors, _, samples = power_w.shape
        if self._plan.mode == "distortion":
            sums_w = np.zeros((detectors, _CLASSES, 2 * samples))
            pairs_w = power_w.reshape(detectors, -1, 2 * samples)
            _add_by_class(pairs_w, self._classes, sums_w)
            return sums_w.reshape(detectors, _CLASSES, 2, samples)
        angle = 2 * Timeline(self._setup, self._plan, self._setup.stroke_position).one_spin_rad
        one_spin_w = power_w.reshape(detectors, -1, *angle.shape).sum(axis=1)
        waves_w = 2 * one_spin_w[:, None] * [np.cos(angle), np.sin(angle)]
        return np.asarray(waves_w.reshape(detectors, 2, -1, 2, samples).sum(axis=2))


def _load_classes(power_w: Floats) -> Ints:
    """Return the class of each pair of strokes."""
    pairs_w = power_w.reshape(len(power_w), -1, 2 * power_w.shape[2])
    load_w = (pairs_w @ np.full(pairs_w.shape[2], 1 / pairs_w.shape[2])).mean(axis=0)
    load_w[0] = pairs_w[:, 0, power_w.shape[2] :].mean()  # once the detectors have settled
    excess = (load_w - load_w.min()) / max(abs(load_w.min()), 1e-300)
    return np.asarray(np.minimum(np.log2(1 + excess / _FINEST), _CLASSES - 1), np.int64)


@kernel
def _add_by_class(pairs_w: Floats, classes: Ints, sums_w: Floats) -> None:
    for detector, pair in np.ndindex(pairs_w.shape[:2]):
        source, target = pairs_w[detector, pair], sums_w[detector, classes[pair]]
        for i in range(source.size):
            target[i] += source[i]
