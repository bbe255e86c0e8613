"""Plugins that remove an effect."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pixiefw.core.base.arrays import Floats
from pixiefw.core.design.mission import ScanPlan
from pixiefw.core.design.setup import Setup
from pixiefw.core.extend.plugin import Transform
from pixiefw.core.reduce.observation import Observation
from pixiefw.core.reduce.ring import Ring
from pixiefw.core.simulate.scan import Stage

Measurement = dict[str, NDArray[Any]]
Fit = xr.Dataset | xr.DataTree
"""Fitted values with their errors; a tree, if they differ between the modes.

Variables whose names start with an underscore are not stored.
"""


class Correction(Transform):
    """Removes an effect, from samples and housekeeping alone.

    In each fitting pass over the mission, all corrections are applied with their last fit
    (None at first), each one measures what is left, and each solves for a better fit.
    The last fit is applied in the pass that makes the maps, and stored under ``fits``.
    """

    undoes: ClassVar[Stage]
    """Corrections run from the last stage back to the first."""
    removes: ClassVar[tuple[str, ...]] = ()
    """The names of the effects that it takes most of from the spectra."""

    @property
    def passes(self) -> int:
        """Fitting passes needed. With none, `measure` and `solve` report on the last pass."""
        return 0

    def correct_samples(self, observation: Observation, fit: Fit | None) -> None:
        """Change samples, flags, housekeeping or the zero path, in place."""

    def correct_ring(self, ring: Ring, fit: Fit | None) -> None:
        """Change ``ring.gain``, or call ``ring.subtract``."""

    def measure(self, ring: Ring, fit: Fit | None) -> Measurement:
        """Return the few numbers that `solve` needs from this scan."""
        return {}

    def solve(
        self, scans: Mapping[ScanPlan, Measurement], setup: Setup, fit: Fit | None
    ) -> Fit | None:
        """Return fitted values with their errors, given what was measured with `fit` applied."""
        return None


class Regression(Correction):
    """A correction that takes Σ template(t) · coupling(ν) from I.

    Its fit is a tree with ``<mode>/coupling`` on (template, channel). Because it is linear,
    the templates can be mapped beside the data and taken from the finished cubes, which
    saves the fitting pass if nothing else needs one.
    """

    @property
    def passes(self) -> int:
        """One."""
        return 1

    @abstractmethod
    def templates(self, ring: Ring) -> Floats:
        """Return the templates, as (spin, template)."""

    def correct_ring(self, ring: Ring, fit: Fit | None) -> None:
        """Subtract the fitted templates."""
        if fit is not None:
            coupling = np.asarray(fit[f"{ring.plan.mode}/coupling"])
            ring.subtract(0, ring.intensity_sign, self.templates(ring) @ coupling)
