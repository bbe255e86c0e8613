"""Corrections whose parameters are fitted together."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import xarray as xr
from numpy.typing import ArrayLike

from pixiefw.core.design.mission import ScanPlan
from pixiefw.core.design.setup import Setup
from pixiefw.core.extend.correction import Fit, IteratedCorrection, Measurement
from pixiefw.core.reduce.folded_nulls import Symmetry
from pixiefw.core.reduce.observation import Observation


@dataclass(frozen=True)
class Parameter:
    """One variable of a `JointCorrection`'s fit.

    Parameters
    ----------
    scale
        The largest value that is plausible. It is the width of a Gaussian prior around the
        starting value, which matters only where the data say nothing.
    coords
        The labels along each dimension. Default: a single number.
    units
        Stored with the variable.
    start
        The value at which the correction does nothing.
    bounds
        The fit stays between these.

    Examples
    --------
    >>> Parameter(0.1, {"detector": ["Lx", "Ly"]}, units="s").shape
    (2,)
    """

    scale: float
    coords: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    units: str = ""
    start: float = 0.0
    bounds: tuple[float, float] = (-math.inf, math.inf)

    def __post_init__(self) -> None:
        if not 0 < self.scale < math.inf:
            raise ValueError(f"a parameter's scale must be above zero, not {self.scale}")

    @property
    def shape(self) -> tuple[int, ...]:
        """The size along each dimension."""
        return tuple(map(len, self.coords.values()))


class JointCorrection(IteratedCorrection):
    """A correction of the samples, whose parameters are fitted with all others of its kind.

    It declares its `fitted_parameters` and applies them in `correct_samples`. The fit finds the
    values that best restore the instrument's symmetries, and adds an ``_error`` to each. It calls
    `correct_samples` many times on an observation of a few averaged strokes, forward and reverse
    in turn. So that method must take its sizes from ``observation.power_w``, and treat every pair
    of strokes alike, whatever the scan.

    Examples
    --------
    >>> class Crosstalk(JointCorrection):
    ...     name = "crosstalk"
    ...     undoes = Stage.READOUT
    ...
    ...     def fitted_parameters(self, setup):
    ...         return {"share": Parameter(scale=0.1)}
    ...
    ...     def correct_samples(self, observation, fit):
    ...         if fit is not None:
    ...             observation.power_w[0] -= float(fit.share) * observation.power_w[1]
    """

    symmetries: ClassVar[tuple[Symmetry, ...]] = ("zero_path", "direction", "detectors")
    """Those that the effect breaks: between +z and −z, between forward and reverse strokes, and
    between the detectors. The fit uses each one that any correction names."""
    measures_warm_scans = True
    fitted_last: ClassVar[bool] = False
    """True for a small effect that is far from linear in its parameters. They are then guessed and
    fitted only once the others have converged, whose large errors would lead them astray."""

    @abstractmethod
    def fitted_parameters(self, setup: Setup) -> Mapping[str, Parameter]:
        """Return the variables of the fit, by name."""

    @property
    def detector_gain_rms(self) -> float | None:
        """None, unless it fits the detectors' gains: then their rms drift between scans."""
        return None

    def first_guess(self, observation: Observation) -> Mapping[str, ArrayLike]:
        """Return starting values, for parameters that the fit cannot reach from their `start`.

        Parameters
        ----------
        observation
            A few averaged pairs of strokes, as `correct_samples` would get them.
        """
        return {}

    def solve(
        self, scans: Mapping[ScanPlan, Measurement], setup: Setup, fit: Fit | None
    ) -> Fit | None:
        """Return the fit, which already holds the new values of the `fitted_parameters`."""
        return fit

    def with_derived(self, fit: xr.Dataset, setup: Setup) -> xr.Dataset:
        """Return the fit with any variables that follow from it.

        ``fit["_covariance"]`` is the covariance of its parameters, flattened in their order.
        """
        return fit
