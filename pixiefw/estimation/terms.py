"""A foreground model as templates with priors, and the fit of its spectral parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import NamedTuple

import numpy as np

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.spectrum import Spectrum
from pixiefw.estimation.foregrounds import AMPLITUDE, Foreground, Term
from pixiefw.estimation.linear import LinearFit
from pixiefw.estimation.search import minimum

Response = Callable[[Spectrum], Floats]
CAUTION = 20.0
"""That of a `Prior` which the user did not give."""


class Prior(NamedTuple):
    """A Gaussian prior; by default none."""

    mean: float = 0.0
    width: float = np.inf
    caution: float = 1.0
    """The weights of a fit take it to be this many times wider than the errors do.

    The fit then leans less on a prior that is only a guess, at the price of more noise.
    """


class Template(NamedTuple):
    """One column of a linear fit, with the prior on its coefficient."""

    spectrum: Floats
    prior: Prior = Prior()


class Solution:
    """The linear fit of templates to one spectrum."""

    def __init__(self, templates: Sequence[Template], data: Floats, whiten: Floats) -> None:
        spectra = np.array([template.spectrum for template in templates])
        means, self.widths, caution = np.transpose([template.prior for template in templates])
        self.fit = LinearFit(spectra, self.widths * caution, whiten)
        self.data: Floats = data - means @ spectra
        """With the priors' means taken out."""
        self.values: Floats = means + self.fit.weights @ self.data
        self.model: Floats = self.values @ spectra


@dataclass(frozen=True, eq=False)
class Expansion:
    """A foreground with its priors, as the channels see it."""

    foreground: Foreground
    priors: Mapping[str, Prior]
    response: Response
    amplitude: float
    """The best value so far. It turns a prior on a parameter into one on its term."""

    def templates(self) -> list[Template]:
        """Return a template for each term."""
        return [self._template(term) for term in self.foreground.terms()]

    def shape(self) -> Template:
        """Return the template of the amplitude."""
        return self._template(())

    def curvature(self, values: Floats, sigma: Floats) -> list[Template]:
        """Return the second-order terms that a linear fit omits, with the size that they may have.

        `values` and `sigma` are the result for `templates`. Where the data hardly fix the
        spectral parameters, these terms carry that doubt into the errors.
        """
        foreground = self.foreground
        if not foreground.refit or foreground.order != 1:
            return []
        amplitude = np.hypot(values[0], sigma[0])
        errors = {
            name: min(error / amplitude, foreground.family.parameters[name].spread)
            for name, error in zip(foreground.free, np.hypot(values, sigma)[1:], strict=True)
        }
        return [
            Template(self._response(term), Prior(0.0, amplitude * prod(errors[n] for n in term)))
            for term in foreground.terms(2)
            if len(term) == 2
        ]

    def _response(self, term: Term) -> Floats:
        return self.response(self.foreground.spectrum(term))

    def _template(self, term: Term) -> Template:
        priors = [self.priors.get(name, Prior()) for name in term or [AMPLITUDE]]
        means, widths, cautions = np.transpose(priors)
        if not term or np.isinf(widths).any():
            return Template(self._response(term), Prior() if term else priors[0])
        # The coefficient of a term is the amplitude times the mean product of the offsets.
        offsets = means - [self.foreground.value(name) for name in term]
        size = max(abs(self.amplitude), abs(self.foreground.value(AMPLITUDE)))
        prior = Prior(self.amplitude * offsets.prod(), size * widths.prod(), cautions.min())
        return Template(self._response(term), prior)


def refitted(
    expansions: Sequence[Expansion], others: Sequence[Template], data: Floats, whiten: Floats
) -> list[Expansion]:
    """Return the expansions, each that asks for it moved to its best spectral parameters.

    For each trial of those parameters all amplitudes are solved exactly (variable projection).
    """
    moving = [i for i, e in enumerate(expansions) if e.foreground.refit and e.foreground.free]
    if not moving:
        return list(expansions)
    fixed = [t for i, e in enumerate(expansions) if i not in moving for t in e.templates()]
    unknowns = [(expansions[i], name) for i in moving for name in expansions[i].foreground.free]
    ranges = [e.foreground.family.parameters[name] for e, name in unknowns]
    means, widths, _ = np.transpose([e.priors.get(name, Prior()) for e, name in unknowns])

    def trial(point: Floats) -> tuple[list[Expansion], Solution]:
        numbers, moved = iter(point.tolist()), []
        for old in (expansions[i] for i in moving):
            values = {name: next(numbers) for name in old.foreground.free}
            moved.append(replace(old, foreground=old.foreground.at(values)))
        return moved, Solution([*(e.shape() for e in moved), *fixed, *others], data, whiten)

    def residual(point: Floats) -> Floats:
        solution = trial(point)[1]
        return np.concatenate([solution.fit.residual(solution.data), (point - means) / widths])

    start = np.array([e.foreground.value(name) for e, name in unknowns])
    low, high, spread = np.transpose([(r.low, r.high, r.spread) for r in ranges])
    best = minimum(residual, start, low, high, spread)
    if len(moving) > 1:
        # Two greybodies have a second minimum, in which the other one is the warmer.
        mirrored = np.clip(start - np.clip(best - start, -spread, spread), low, high)
        other = minimum(residual, mirrored, low, high, spread)
        best = min(best, other, key=lambda point: float(np.sum(residual(point) ** 2)))
    moved, solution = trial(best)
    result = list(expansions)
    for i, expansion, amplitude in zip(moving, moved, solution.values, strict=False):
        result[i] = replace(expansion, amplitude=float(amplitude))
    return result
