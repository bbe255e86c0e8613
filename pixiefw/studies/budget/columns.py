"""The budget's parameters, and how each responds to a residual, as the estimators give them.

A few rings cannot go through an estimator. So each estimator is run once, on a forecast of the
whole mission, and gives the error of its parameters and their first-order response.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.errors import ConfigError
from pixiefw.core.base.randomness import Random
from pixiefw.core.design.instrument import Mode
from pixiefw.core.design.response import Channels
from pixiefw.core.engine.chain import blame
from pixiefw.core.extend.estimator import CannotEstimate, Cubes, Estimate, Estimator
from pixiefw.core.extend.registry import Registry
from pixiefw.core.reduce.window import map_window
from pixiefw.schema.config import Config
from pixiefw.studies.budget.band import Band
from pixiefw.studies.budget.forecast import emissions_of, forecast
from pixiefw.studies.budget.foregrounds import fitted
from pixiefw.studies.budget.planning import plugin_class

STANDARD = ("mu", "y", "r")
"""Every budget has these, as NaN if its mission cannot give them."""
_IMPLIED = {
    "distortions": "μ and y are fitted with the model linear and budget.foregrounds. For the "
    "errors that pixiefw estimate gives, list distortions in estimators.",
    "b_modes": "r is fitted with budget.polarized_foregrounds. For the error that pixiefw estimate "
    "gives, list b_modes in estimators.",
}
_NUISANCE = "delta_t_k"
_COARSE_NSIDE = 8
_LEAST_LMAX = 7
"""With fewer multipoles than this, E cannot be told from B on the cut sky."""


class SpectrumColumn(NamedTuple):
    """A parameter of the mean spectrum."""

    name: str
    sigma: float
    weights: Floats
    """Its change for each Jy/sr in each channel."""


class PowerColumn(NamedTuple):
    """A parameter of the B modes of a cleaned map."""

    name: str
    sigma: float
    cmb_weights: Floats
    """The map's µK for each Jy/sr in each channel."""
    bb_weights: Floats
    """Its change for each µK² of the sky's C_ℓ, from ℓ = 0."""


@dataclass
class Columns:
    """All the parameters of a budget."""

    spectrum: list[SpectrumColumn] = field(default_factory=list)
    power: list[PowerColumn] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """What a reader must know of the estimators, as sentences."""

    @property
    def sigma(self) -> dict[str, float]:
        """The error of each parameter by name, in the order in which lines give them."""
        return {c.name: c.sigma for c in self.spectrum} | {c.name: c.sigma for c in self.power}

    def add(self, estimator: Estimator, cubes: Cubes, map_mode: Mode) -> None:
        """Add an estimator's parameters. Raise `CannotEstimate` if it has none to give."""
        found = estimator.estimate(cubes)
        if found.rejection:
            self.notes.append(
                f"On this sky {estimator.key} is not to be trusted: {found.rejection}."
            )
        # The temperature is fitted only so that it cannot bias the others.
        rows = [i for i, name in enumerate(found.parameters) if name != _NUISANCE] or [0]
        names = [
            f"{estimator.key}.{name}" if name in self.sigma else name for name in found.parameters
        ]
        if {"cmb_weights", "bb_weights"} <= found.details.keys():
            slopes = _slopes(found, cubes, map_mode)
            cleaning = found.details["cmb_weights"].values
            # The error of a power depends on the value that this one draw of noise gave.
            sigma = np.asarray(found.details.get("forecast_sigma", found.sigma))
            self.power += [PowerColumn(names[i], sigma[i], cleaning, slopes[i]) for i in rows]
            return
        if estimator.stokes == "QU" or "distortion" not in cubes:
            raise CannotEstimate("its details hold no cmb_weights and bb_weights")
        if estimator.stokes == "IQU":
            self.notes.append(f"For {estimator.key}, only errors of the mean spectrum count.")
        weights = estimator.spectrum_weights(cubes)
        self.spectrum += [SpectrumColumn(names[i], found.sigma[i], weights[i]) for i in rows]


def columns_of(
    config: Config, registry: Registry, bands: Mapping[Mode, Band], nside: int, lmax: int
) -> Columns:
    """Return the parameters of the config's estimators, and of the built-in ones that it lacks.

    `bands` has the noise of each mode; the last is that of the B modes.
    """
    cubes, columns = _forecasts(config, bands), Columns()
    defaults = _defaults(config, registry, lmax, "distortion" in bands)
    listed = sorted(config.estimators, key=lambda estimator: estimator.name not in defaults)
    implied = [e for name, e in defaults.items() if all(other.name != name for other in listed)]
    packages = registry.packages([*implied, *listed])
    columns.notes += [_IMPLIED[estimator.name] for estimator in implied]
    for estimator in (*implied, *listed):
        resolution = max(nside, _COARSE_NSIDE) if estimator.stokes == "QU" else _COARSE_NSIDE
        try:
            with blame(estimator, packages, "on the budget's forecast"):
                columns.add(estimator, cubes(resolution, estimator.stokes), list(bands)[-1])
            if (cut := getattr(estimator, "cut_deg", None)) not in (None, config.budget.cut_deg):
                columns.notes.append(
                    f"{estimator.key} cuts the sky at {cut:g}°, but the lines are measured at "
                    f"|b| > {config.budget.cut_deg:g}°; set budget.cut_deg."
                )
        except CannotEstimate as error:
            if estimator in implied:
                raise ConfigError(f"budget: {error}") from None
            columns.notes.append(f"{estimator.key} has no column: {error}.")
    return columns


def _defaults(
    config: Config, registry: Registry, lmax: int, calibrator: bool
) -> dict[str, Estimator]:
    """Return the built-in estimators, as the keys of ``[budget]`` set them."""
    shared = config.budget.model_dump(include={"ridge", "min_ghz", "cut_deg"})
    top_ghz = config.instrument.passband.high_ghz
    wanted: list[tuple[str, str, dict[str, Any]]] = [
        ("distortions", "foregrounds", {"model": "linear"}),
        ("b_modes", "polarized_foregrounds", {"lmax": max(lmax, _LEAST_LMAX), "max_ghz": top_ghz}),
    ]
    found = {}
    for name, key, own in wanted[not calibrator :]:
        table, templates = fitted(config, registry, key)
        estimator = plugin_class(registry, name, Estimator.kind)(foregrounds=table, **shared, **own)
        found[name] = estimator.with_templates(templates)
    return found


def _forecasts(config: Config, bands: Mapping[Mode, Band]) -> Callable[[int, str], Cubes]:
    """Return a function that gives the cubes at an NSIDE, with some Stokes parameters."""
    emissions = emissions_of(config, next(iter(bands.values())).channels.setup)
    spins = max(config.mission.spins_per_scan, 2 * (_LEAST_LMAX + 1))
    setup = replace(
        config.setup(), mission=config.mission.model_copy(update={"spins_per_scan": spins})
    )

    @cache
    def cubes(nside: int, stokes: str) -> Cubes:
        found = {}
        for mode, band in bands.items():
            # Q and U each get half of the time, and stowed they come through both ports.
            polarized = np.sqrt(2) / (1 if mode == "distortion" else 2)
            depth = band.depth / (1 if band.stokes == "I" else polarized)
            depths = {name: depth * (1 if name == "I" else polarized) for name in stokes}
            rng = Random(config.seed, "forecast").constant(mode)
            found[mode] = forecast(
                Channels(setup, mode), emissions, nside, config.budget.days, depths, rng
            )
        return found

    return cubes


def _slopes(found: Estimate, cubes: Cubes, mode: Mode) -> Floats:
    """Return the (parameter, ℓ) response to the C_ℓ of the sky, before the beam and the pixels."""
    if found.details.attrs.get("mode") != mode:
        raise CannotEstimate(f"the budget's B modes are those of the {mode} mode")
    slopes, cube = found.details["bb_weights"].values, cubes[mode]
    return np.asarray(
        slopes * map_window(cube.channels.setup, cube.nside, slopes.shape[1] - 1) ** 2
    )
