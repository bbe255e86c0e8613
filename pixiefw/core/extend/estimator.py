"""Plugins that turn finished cubes into parameters."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Literal

import numpy as np
import xarray as xr
from scipy import special

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.errors import PixiefwError
from pixiefw.core.design.instrument import Mode
from pixiefw.core.extend.plugin import Plugin
from pixiefw.core.reduce.measured import Cube

Cubes = Mapping[Mode, Cube]
"""The cube of each mode that a run has."""
REJECTED_BELOW = 1e-4
"""A fit is rejected if noise alone gives so large a χ² less often than this."""


class CannotEstimate(PixiefwError):
    """The cubes cannot support an estimator's parameters. The message says why.

    Examples
    --------
    >>> raise CannotEstimate("μ needs the calibrator, and it was never in")  # doctest: +SKIP
    """


@dataclass(frozen=True, eq=False)
class Estimate:
    """What an estimator found.

    Parameters
    ----------
    parameters
        Their names, with the unit where there is one, as in ``delta_t_k``.
    value
        (parameter,) best values.
    covariance
        (parameter, parameter) covariance, with all nuisance parameters marginalised.
    chi2, dof
        The goodness of fit. A χ² that is too large rejects the fit.
    details
        Stored beside the values. It should hold `residual`, the data minus the model.
    objection
        Any other reason, as a sentence, why the values must not be used.

    Examples
    --------
    >>> found = Estimate(("mu",), np.array([2e-8]), np.array([[1e-16]]), chi2=900.0, dof=100)
    >>> found.rejection
    'the model does not fit the data: χ² is 900 for 100 degrees of freedom'
    """

    parameters: tuple[str, ...]
    value: Floats
    covariance: Floats
    chi2: float
    dof: float
    details: xr.Dataset = field(default_factory=xr.Dataset)
    objection: str = ""

    def __post_init__(self) -> None:
        count = len(self.parameters)
        if isinstance(self.parameters, str) or len(set(self.parameters)) < count:
            raise ValueError(f"parameters must be a tuple of distinct names: {self.parameters!r}")
        for name, shape in (("value", (count,)), ("covariance", (count, count))):
            array = np.asarray(getattr(self, name), float)
            if array.shape != shape:
                raise ValueError(f"{name} has the shape {array.shape}, and must have {shape}")
            object.__setattr__(self, name, array)

    @property
    def sigma(self) -> Floats:
        """The standard error of each parameter."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def p_value(self) -> float:
        """The chance that noise alone gives a larger χ²; NaN with no degree of freedom."""
        return float(special.chdtrc(self.dof, self.chi2)) if self.dof > 0 else np.nan

    @property
    def rejection(self) -> str:
        """Why the values must not be used; empty if the fit is good."""
        reasons = [self.objection] if self.objection else []
        if self.p_value < REJECTED_BELOW:
            fit = f"χ² is {self.chi2:.6g} for {self.dof:.0f} degrees of freedom"
            reasons.insert(0, f"the model does not fit the data: {fit}")
        if not np.isfinite([*self.value, *self.sigma, self.chi2]).all():
            reasons.append("the fit gave a number that is not finite")
        return "; ".join(reasons)


class Estimator(Plugin):
    """Turns cubes into parameters. It sees no config, and so never the simulated sky.

    Only `estimate` must be written. The error budget uses `shift` and `spectrum_weights`,
    which an estimator may replace with faster forms.

    Examples
    --------
    ::

        class Brightness(Estimator):
            name = "brightness"
            stokes = "I"

            def estimate(self, cubes):
                cube = cubes["distortion"]
                total_s = cube.time_s.sum()
                mean = cube.read("I", slice(10, 11)) @ cube.time_s / total_s
                covariance = cube.covariance("I", slice(10, 11)) / total_s
                return Estimate(("i_jy_sr",), mean, covariance, chi2=0.0, dof=0)
    """

    kind = "estimator"
    stokes: ClassVar[Literal["I", "QU", "IQU"]] = "IQU"
    """The maps that it reads."""

    @abstractmethod
    def estimate(self, cubes: Cubes) -> Estimate:
        """Return the parameters, or raise `CannotEstimate` if the cubes cannot support them."""

    def shift(self, cubes: Cubes, residuals: Mapping[Mode, Mapping[str, Floats]]) -> Floats:
        """Return the change of each parameter when residuals are added to the cubes.

        Parameters
        ----------
        cubes
            The sky without the residuals.
        residuals
            By mode and Stokes parameter: arrays in Jy/sr that broadcast to (channel, pixel).
        """
        moved = {mode: cube.plus(residuals.get(mode, {})) for mode, cube in cubes.items()}
        return self.estimate(moved).value - self.estimate(cubes).value

    def spectrum_weights(self, cubes: Cubes) -> Floats:
        """Return how the parameters respond to a spectrum that is added to I in every pixel.

        Returns
        -------
        ndarray
            (parameter, channel) derivatives per Jy/sr, for all channels of the distortion mode.
        """
        cube, here = cubes["distortion"], self.estimate(cubes).value
        # A step of the mean spectrum's own noise is linear, and far above rounding.
        steps = cube.depth["I"] / np.sqrt(cube.time_s.sum())
        weights = np.zeros((here.size, steps.size))
        for channel in np.flatnonzero(steps):
            spectrum = np.where(np.arange(steps.size) == channel, steps, 0)[:, None]
            moved = self.estimate({**cubes, "distortion": cube.plus({"I": spectrum})}).value
            weights[:, channel] = (moved - here) / steps[channel]
        return weights
