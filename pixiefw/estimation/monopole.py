"""The fit of the sky's mean spectrum: signals, a change of temperature, and foregrounds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.polynomial.legendre import legvander

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.spectrum import REFERENCE_K, Spectrum, blackbody_excess, blackbody_slope
from pixiefw.core.extend.estimator import CannotEstimate, Estimate
from pixiefw.estimation.linear import LinearFit
from pixiefw.estimation.noise import Noise
from pixiefw.estimation.regions import Regions
from pixiefw.estimation.shapes import plausible_spectra
from pixiefw.estimation.terms import (
    CAUTION,
    Expansion,
    Prior,
    Response,
    Solution,
    Template,
    refitted,
)
from pixiefw.estimation.variation import Variation

TEMPERATURE = "delta_t_k"
_WIDEST_PRIOR = 2.0
"""On the coefficient of a template of the variation. At 1 it brings as much noise as the mean."""
_GAIN_DEGREE = 3
_SPARE_REGIONS = 3
_SIGNIFICANT = 4.0
_LINEAR_K = 1e-5
"""Within this step of temperature, the Planck spectrum is linear to a y of 1e-11."""
_MOST_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class Problem:
    """All that goes into the fit. Spectra are in the channels that are used."""

    ghz: Floats
    response: Response
    regions: Regions
    noise: Noise
    ridge: float
    signals: Mapping[str, Floats]
    expansions: Sequence[Expansion]
    further: Sequence[Floats]
    """Other spectra of free amplitude."""
    uses_variation: bool
    gain_error: float
    """The rms of each term of a smooth error of the gain."""


class MonopoleFit:
    """The solved problem. Its templates are the signals, ΔT, the variation and the rest."""

    def __init__(self, problem: Problem) -> None:
        self._problem, regions = problem, problem.regions
        self._count = len(problem.signals) + 1
        self._data = regions.shares @ regions.spectra
        self._cmb = problem.response(Spectrum(blackbody_slope))
        self._mean_noise = problem.noise.covariance(regions.shares)
        self._whiten = problem.noise.whitening(regions.shares, problem.ridge)
        self._plausible = np.array([problem.response(each) for each in plausible_spectra()])
        self._variation = Variation.of(
            regions, problem.noise, problem.ridge, self._cmb, self._plausible
        )
        self._used = len(self._variation.spectra) if problem.uses_variation else 0
        if problem.uses_variation and self._variation.spare < _SPARE_REGIONS:
            raise CannotEstimate(
                f"{regions.time_s.size} regions of the sky are too few to show how the "
                'foregrounds vary; raise map.nside, or use model = "moments"'
            )
        self._about_k, self._settled = 0.0, False
        self._solve()

    @property
    def weights(self) -> Floats:
        """(parameter, channel) derivatives of the signals, then ΔT, per Jy/sr."""
        return self._solution.fit.weights[: self._count]

    def estimate(self) -> Estimate:
        """Return the parameters, with their errors and the goodness of the fit."""
        problem, regions, solution = self._problem, self._problem.regions, self._solution
        count, weights = self._count, self.weights
        trusting = Solution(
            [Template(t.spectrum, t.prior._replace(caution=1.0)) for t in self._templates],
            self._data - self._planck(self._about_k),
            self._whiten,
        )
        noise = self._noise(trusting)
        covariance = self._covariance(noise, trusting)
        kelvin = weights[-1]
        covariance[-1, -1] += regions.anisotropy_variance(
            self._shares(solution),
            (regions.spectra - self._data) @ kelvin,
            problem.noise.variance(kelvin[None])[:, 0],
        )
        values = solution.values[:count].copy()
        values[-1] += self._about_k
        residual = self._data - self._planck(self._about_k) - solution.model
        spectra = {
            "spectrum": (self._data, "mean of I within the mask"),
            "residual": (residual, "spectrum minus the model"),
            "noise": (np.sqrt(np.diag(noise)), "standard deviation of the residual's noise"),
        }
        details = xr.Dataset(
            {
                k: ("frequency", v, {"units": "Jy/sr", "long_name": n})
                for k, (v, n) in spectra.items()
            },
            {"frequency": ("frequency", problem.ghz, {"units": "GHz"})},
            {"varying_components": len(self._variation.spectra)},
        )
        lost = self._variation.lost(self._filter)
        chi2, dof = solution.fit.goodness(solution.data, noise + lost, solution.widths)
        objection = self._leak() if self._settled else "the fit of the temperature did not converge"
        names = (*problem.signals, TEMPERATURE)
        return Estimate(names, values, covariance, chi2, dof, details, objection)

    def _shares(self, solution: Solution) -> Floats:
        """Return the weight of each region, once the templates made of them are subtracted."""
        coefficients = solution.values[self._count : self._count + self._used]
        shares = self._problem.regions.shares
        return np.asarray(shares - coefficients @ self._variation.patterns[: self._used])

    def _noise(self, trusting: Solution) -> Floats:
        """Return the covariance of the mean spectrum, plus that which the variation brings.

        The second grows with the true coefficients. Those of the cautious fit are noisier than
        the true ones, so it is taken from a fit that trusts the priors.
        """
        added = self._problem.noise.covariance(self._shares(trusting)) - self._mean_noise
        # A shape that was found among the plausible spectra has the noise of all of them.
        smoothing = self._variation.smoothing
        return np.asarray(self._mean_noise + smoothing @ added @ smoothing.T)

    def _covariance(self, noise: Floats, trusting: Solution) -> Floats:
        """Return the covariance of the parameters, from the noise and from the priors.

        Weights w leave c·w·s of a component s of the variation, whose coefficient c has a prior.
        Only ŝ = s + n is known, and (w·ŝ)² holds the variance v of w·n too. If the weights
        cancel a share h of ŝ, then by Stein's lemma ⟨(w·s)²⟩ = ⟨(w·ŝ)²⟩ + (2h − 1) v. Of that,
        `noise` already holds h·v, with the h of the trusting fit.
        """
        solution, count, used = self._solution, self._count, self._used
        varying, weights = slice(count, count + used), self.weights
        widths = solution.widths.copy()
        spreads, widths[varying] = solution.widths[varying], 0
        rest = solution.fit.covariance(noise, widths)[:count, :count]
        left = weights @ self._variation.spectra[:used].T * spreads
        v = self._variation.patterns[:used] ** 2 @ self._problem.noise.variance(weights)
        twice = spreads**2 * (1 + trusting.fit.resolved - 2 * solution.fit.resolved)[varying]
        variance = np.diag(rest) + np.maximum(np.sum(left**2, axis=1) - twice @ v, 0)
        # Scaling keeps the correlations, and so the matrix stays positive.
        whole = rest + left @ left.T
        scale = np.sqrt(variance / np.diag(whole))
        return np.asarray(whole * np.outer(scale, scale))

    def _planck(self, delta_t_k: float) -> Floats:
        return self._problem.response(Spectrum(lambda ghz: blackbody_excess(ghz, delta_t_k)))

    def _solve(self) -> None:
        """Fit, and expand the Planck spectrum about the new temperature until it stays put."""
        problem, slope, noise = self._problem, self._cmb, self._mean_noise
        for _ in range(_MOST_ROUNDS):
            data = self._data - self._planck(self._about_k)
            self._solve_at([*map(Template, [*problem.signals.values(), slope])], data, noise)
            step_k = self._solution.values[self._count - 1]
            sigma_k = np.sqrt(self.weights[-1] @ noise @ self.weights[-1])
            self._settled = abs(step_k) < max(_LINEAR_K, _SIGNIFICANT * sigma_k)
            if self._settled or self._about_k + step_k < -REFERENCE_K / 2:
                return
            self._about_k += step_k
            ends = [self._planck(self._about_k + sign * _LINEAR_K) for sign in (1, -1)]
            slope = (ends[0] - ends[1]) / (2 * _LINEAR_K)

    def _solve_at(self, signals: list[Template], data: Floats, noise: Floats) -> None:
        problem, whiten = self._problem, self._whiten
        # Step 1: move the foregrounds to their best spectral parameters.
        further = list(map(Template, problem.further))
        varying = self._varying(list(map(Template, self._plausible)))[0]
        expansions = refitted(problem.expansions, [*signals, *varying, *further], data, whiten)
        # Step 2: fit their expansions, to learn how large the terms of second order can be.
        each = [expansion.templates() for expansion in expansions]
        others = [*(template for own in each for template in own), *further]
        self._templates = [*signals, *self._varying([*signals, *others])[0], *others]
        self._linear = len(self._templates)
        solution = Solution(self._templates, data, whiten)
        self._require_measured(solution.fit)
        sigma = np.sqrt(np.diag(solution.fit.covariance(noise, solution.widths)))
        # Step 3: fit again with those terms.
        start = self._count + self._used
        others += self._gain_errors(solution.values[start:], others)
        for expansion, own in zip(expansions, each, strict=True):
            part = slice(start, start := start + len(own))
            others += expansion.curvature(solution.values[part], sigma[part])
        varying, self._filter = self._varying([*signals, *others])
        self._templates = [*signals, *varying, *others]
        self._solution = Solution(self._templates, data, whiten)

    def _gain_errors(self, values: Floats, templates: list[Template]) -> list[Template]:
        """Return how a smooth error of the gain changes the foregrounds that come from formulae.

        Those of the variation went through the same instrument as the mean, and need no change.
        """
        problem = self._problem
        if not (problem.gain_error and templates):
            return []
        fitted = values @ [template.spectrum for template in templates]
        shapes = legvander(2 * problem.ghz / problem.ghz[-1] - 1, _GAIN_DEGREE).T[1:]
        return [Template(fitted * each, Prior(0.0, problem.gain_error, CAUTION)) for each in shapes]

    def _varying(self, others: list[Template]) -> tuple[list[Template], Floats]:
        """Return the templates of the variation, and the projection that made them quieter."""
        if not self._used:
            return [], np.eye(self._data.size)
        projection = self._variation.denoising(
            np.array([other.spectrum for other in others]),
            np.array([other.prior.width * other.prior.caution for other in others]),
        )
        spectra, spreads = self._variation.spectra @ projection.T, self._variation.spreads
        cautions = np.clip(_WIDEST_PRIOR / spreads, 1, CAUTION)
        # Emission is never negative and is faint in places, so its mean is about its rms.
        priors = [Prior(0.0, *pair) for pair in zip(spreads, cautions, strict=True)]
        return list(map(Template, spectra, priors)), projection

    def _require_measured(self, fit: LinearFit) -> None:
        names = (*self._problem.signals, TEMPERATURE)
        if lost := [name for name, ok in zip(names, fit.measured, strict=False) if not ok]:
            raise CannotEstimate(
                f"{self._data.size} channels cannot tell {lost[0]} from "
                f"{len(self._templates) - 1} other spectra; widen the band, list fewer "
                "foregrounds, or give them priors"
            )

    def _leak(self) -> str:
        """Return an objection if the foregrounds show through in a signal.

        A model can fit the mean spectrum well and still be biased by many σ, because a signal
        takes up what the foregrounds leave. But then that signal varies over the sky as they do.
        """
        if self._used:
            return ""
        problem, variation = self._problem, self._variation
        # A prior is about the mean alone, so the weights for this test use none. The limits on
        # the second-order terms stay, since they are what makes the model one of single spectra.
        spectra = np.array([template.spectrum for template in self._templates])
        widths = np.where(np.arange(len(spectra)) < self._linear, np.inf, self._solution.widths)
        free = LinearFit(spectra, widths, self._whiten)
        for name, weights, measured in zip(
            problem.signals, free.weights, free.measured, strict=False
        ):
            variance = problem.noise.variance(weights[None])[:, 0]
            doubt = _SIGNIFICANT * np.sqrt(variation.patterns**2 @ variance)
            leaks = np.maximum(abs(variation.spectra @ weights) - doubt, 0) * variation.spreads
            sigmas = np.linalg.norm(leaks) / np.sqrt(problem.regions.shares**2 @ variance)
            if measured and sigmas > 1:
                return (
                    f"{name} varies over the sky with the foregrounds, by {sigmas:.0f} times its "
                    'error, so the model leaves some of them in it; use model = "pixels"'
                )
        return ""
