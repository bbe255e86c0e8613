"""Plugins that remove an effect."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field

from pixiefw.core.base.arrays import Floats
from pixiefw.core.design.instrument import Mode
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

    Examples
    --------
    >>> class KnownGain(Correction):
    ...     name = "known_gain"
    ...     undoes = Stage.READOUT
    ...
    ...     def correct_samples(self, observation, fit):
    ...         observation.power_w /= 1.01
    """

    undoes: ClassVar[Stage]
    """Corrections run from the last stage back to the first."""
    follows: ClassVar[tuple[str, ...]] = ()
    """The names of corrections that it waits for, where `undoes` would put it before them."""
    removes: ClassVar[tuple[str, ...]] = ()
    """The names of the effects that it takes most of from the spectra."""
    measures_warm_scans: ClassVar[bool] = False
    """Whether `measure` also gets the scans with a warm calibrator, which stay out of the maps."""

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


class IteratedCorrection(Correction):
    """A correction whose fit is repeated, with all corrections applied.

    It gives the config the keys `iterations` and `fit_scans`.

    Examples
    --------
    >>> class Offset(IteratedCorrection):
    ...     name = "offset"
    ...     undoes = Stage.NOISE
    >>> Offset(iterations=3).passes
    3
    """

    iterations: int = Field(2, ge=1, le=10, description="Fitting passes over the mission.")
    fit_scans: int | None = Field(
        None,
        ge=1,
        description="Fit on the mission's first scans only, if all fits allow it. Default: all.",
    )

    @property
    def passes(self) -> int:
        """The `iterations`."""
        return self.iterations

    @property
    def needs_stowed_scans(self) -> bool:
        """Whether the last fitting pass must have all the stowed scans among `fit_scans` too."""
        return False


class Regression(Correction):
    """A correction that takes Σ template(t) · coupling(ν) from I.

    Its fit is a tree with ``<mode>/coupling`` on (template, channel). Because it is linear,
    the templates can be mapped beside the data and taken from the finished cubes and null
    tests. So it needs no fitting pass of its own, and always uses the whole mission.

    Examples
    --------
    >>> class BaffleGlow(Regression):
    ...     name = "baffle_glow"
    ...     undoes = Stage.OPTICS
    ...
    ...     def templates(self, ring):
    ...         excess_k = ring.observation.housekeeping["baffle_k"] - REFERENCE_K
    ...         return ring.smooth(excess_k.mean(axis=1, keepdims=True))
    """

    @property
    def passes(self) -> int:
        """One."""
        return 1

    @abstractmethod
    def templates(self, ring: Ring) -> Floats:
        """Return the templates, as (spin, template)."""

    def fitted_coupling(self, fit: Fit, setup: Setup, mode: Mode) -> Floats | None:
        """Return a mode's couplings as (template, channel) in Jy/sr, or None if it has none."""
        node = fit.children.get(mode) if isinstance(fit, xr.DataTree) else None
        return None if node is None else np.asarray(node["coupling"])

    def solve_couplings(
        self, scans: Mapping[ScanPlan, Measurement], setup: Setup, fit: Fit | None
    ) -> Fit | None:
        """Return the fit after the maps are made, when only the couplings can still change."""
        return self.solve(scans, setup, fit)

    def correct_ring(self, ring: Ring, fit: Fit | None) -> None:
        """Subtract the fitted templates."""
        if fit is not None:
            coupling = self._all_couplings(fit, ring.setup, ring.plan.mode)
            if coupling is not None:
                ring.subtract(0, ring.intensity_sign, self._all_templates(ring) @ coupling)

    def _all_templates(self, ring: Ring) -> Floats:
        """Return the templates, and any further ones whose couplings follow from theirs."""
        return self.templates(ring)

    def _all_couplings(self, fit: Fit, setup: Setup, mode: Mode) -> Floats | None:
        return self.fitted_coupling(fit, setup, mode)
