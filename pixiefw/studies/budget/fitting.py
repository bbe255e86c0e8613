"""The linear fits across channels: T₀, μ and y in the sky's mean, and the CMB in each pixel.

With templates A and channel covariance C, the estimates are  (AᵀC⁻¹A)⁻¹AᵀC⁻¹ d.
Foregrounds are linearised about their configured values, with no priors.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, cast

import numpy as np
from pydantic import ValidationError

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.errors import ConfigError, PluginError, suggest
from pixiefw.core.base.randomness import Random
from pixiefw.core.base.spectrum import Spectrum, blackbody_slope
from pixiefw.core.design.response import Channels
from pixiefw.core.extend.plugin import nested
from pixiefw.core.extend.registry import Registry
from pixiefw.core.extend.sources import Component
from pixiefw.schema.budget import Foregrounds
from pixiefw.schema.config import Config

FOREGROUNDS: Foregrounds = {
    "dust": ("beta", "temperature_k"),
    "cib": ("beta", "temperature_k"),
    "synchrotron": ("index",),
    **dict.fromkeys(("free_free", "zodiacal", "co", "cii"), ()),
}
POLARIZED_FOREGROUNDS: Foregrounds = {"dust": ("beta",), "synchrotron": ()}
_STEP = 1e-4
_RANK_TOLERANCE = 1e-9
_EDGE = 0.97
"""Of the passband's upper limit, where its edge begins."""


def estimator(target: Floats, nuisances: Sequence[Floats], covariance: Floats) -> Floats:
    """Return the weights of least variance that give 1 for `target` and 0 for each nuisance.

    Nuisances may be degenerate. Raise ValueError if they can mimic the target.
    """
    sigma = np.sqrt(np.diag(covariance))
    power, modes = np.linalg.eigh(covariance / np.outer(sigma, sigma))
    kept = power > _RANK_TOLERANCE * power[-1]
    whiten = (modes[:, kept] / np.sqrt(power[kept])).T / sigma
    own = whole = whiten @ target
    if columns := [c / np.linalg.norm(c) for n in nuisances if (c := whiten @ n).any()]:
        basis, size, _ = np.linalg.svd(np.transpose(columns), full_matrices=False)
        basis = basis[:, size > _RANK_TOLERANCE * size[0]]
        for _ in range(2):  # the second round restores the digits that the first one loses
            own = own - basis @ (basis.T @ own)
    if np.linalg.norm(own) <= 100 * _RANK_TOLERANCE * np.linalg.norm(whole):
        raise ValueError("the other templates can mimic it")
    return np.asarray(own @ whiten / (own @ own))


def distortion_shape(registry: Registry, parameter: Literal["mu", "y"]) -> Spectrum:
    """Return the spectrum of unit μ or y."""
    (spectrum,) = _spectra(built_in(registry, "distortion", "component", **{parameter: 0.1}))
    return spectrum.times(lambda ghz: np.full(ghz.shape, 10.0))


def built_in(registry: Registry, name: str, kind: str, **parameters: Any) -> Any:
    """Return a plugin by its type. They are found as a config's are, never imported."""
    plugin = registry.find(name, kind).plugin
    assert plugin is not None
    return plugin(**parameters)


def usable(channels: Channels, min_ghz: float) -> slice:
    """Return the channels that the budget fits."""
    ghz = channels.frequency_ghz
    top_ghz = _EDGE * channels.setup.instrument.passband.high_ghz
    return slice(max(1, int(np.sum(ghz < min_ghz))), int(np.sum(ghz <= top_ghz)))


@dataclass(frozen=True, eq=False)
class Band:
    """The channels of one mode that are fitted."""

    channels: Channels
    used: slice
    stokes: Literal["I", "Q"]
    ridge: float

    @property
    def ghz(self) -> Floats:
        """Their centres."""
        return self.channels.frequency_ghz[self.used]

    @property
    def covariance(self) -> Floats:
        """That of white noise in the samples, up to a factor."""
        weights = self.channels.transform(np.eye(self.channels.delay_m.size)).real[:, self.used]
        return np.asarray(weights.T @ weights)

    @property
    def cmb(self) -> Floats:
        """The response to one kelvin of ∂B/∂T."""
        return self.response(Spectrum(blackbody_slope))

    def response(self, spectrum: Spectrum) -> Floats:
        """Return what they read of a spectrum."""
        return self.channels.response(spectrum, self.stokes)[self.used]

    def weights(self, name: str, target: Floats, nuisances: Sequence[Floats]) -> Floats:
        """Return the `estimator` of a target."""
        if self.ghz.size > len(nuisances):
            # Errors are still those of the true covariance.
            softened = self.covariance * (1 + self.ridge * np.eye(self.ghz.size))
            try:
                return estimator(target, nuisances, softened)
            except ValueError:
                pass
        raise ConfigError(
            f"{self.ghz.size} channels cannot tell {name} from {len(nuisances)} other spectra; "
            "widen the band, or list fewer budget.foregrounds and budget.polarized_foregrounds"
        )

    def foregrounds(self, config: Config, registry: Registry) -> list[Floats]:
        """Return each foreground's spectrum, and its slope in each free parameter."""
        key = "foregrounds" if self.stokes == "I" else "polarized_foregrounds"
        table = getattr(config.budget, key)
        if table is None:
            table = FOREGROUNDS if self.stokes == "I" else POLARIZED_FOREGROUNDS
        try:
            return [
                template
                for label, free in table.items()
                for template in self._templates(_component(config, registry, label), free)
            ]
        except (PluginError, ValueError) as error:
            raise ConfigError(f"budget.{key}: {error}") from None

    def _templates(self, component: Component, free: Sequence[str]) -> Iterator[Floats]:
        here = np.array([self.response(spectrum) for spectrum in _spectra(component)])
        yield from here
        numbers = {name: value for name, value in component if isinstance(value, float)}
        for name in free:
            if name not in numbers:
                raise ValueError(
                    f"{component.key!r} has no number {name!r}. {suggest(name, numbers)}"
                )
            step = _STEP * (abs(numbers[name]) or 1)
            moved = component.model_copy(update={name: numbers[name] + step})
            yield from np.array([self.response(spectrum) for spectrum in _spectra(moved)]) - here


def _component(config: Config, registry: Registry, label: str) -> Component:
    """Return the sky's component with this label, or else that type at its defaults."""
    for plugin in nested([config.source]):
        if isinstance(plugin, Component) and plugin.key == label:
            return plugin
    registry.find(label, Component.kind)
    try:
        return cast("Component", built_in(registry, label, "component"))
    except ValidationError:
        raise ValueError(f"{label!r} needs parameters; list it in source.components") from None


def _spectra(component: Component) -> list[Spectrum]:
    return [emission.spectrum for emission in component.emissions(2, Random(0, "budget"))]
