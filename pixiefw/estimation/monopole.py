"""The fit of the sky's mean spectrum: signals, a change of temperature, and foregrounds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.spectrum import REFERENCE_K, Spectrum, blackbody_excess, blackbody_slope
from pixiefw.core.extend.estimator import CannotEstimate, Estimate
from pixiefw.estimation.linear import LinearFit, whitening
from pixiefw.estimation.regions import Regions, Variation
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

TEMPERATURE = "delta_t_k"
_NOISY_COEFFICIENT = 0.5
"""With a larger coefficient, the noise in a template of the variation rivals that of the mean."""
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
    covariance: Floats
    """Of the noise in one second."""
    ridge: float
    signals: Mapping[str, Floats]
    expansions: Sequence[Expansion]
    further: Sequence[Floats]
    """Other spectra of free amplitude."""
    uses_variation: bool


class MonopoleFit:
    """The solved problem. Its templates are the signals, ΔT, the variation and the rest."""

    def __init__(self, problem: Problem) -> None:
        self._problem, regions = problem, problem.regions
        self._count = len(problem.signals) + 1
        self._data = regions.shares @ regions.spectra
        self._cmb = problem.response(Spectrum(blackbody_slope))
        per_second = whitening(problem.covariance, problem.ridge)
        self._mean_s = regions.effective_s(regions.shares)
        self._whiten = per_second * np.sqrt(self._mean_s)
        plausible = np.array([problem.response(spectrum) for spectrum in plausible_spectra()])
        self._variation = variation = Variation.of(regions, per_second, self._cmb, plausible)
        self._varying: list[Template] = []
        if problem.uses_variation:
            if variation.spare < _SPARE_REGIONS:
                raise CannotEstimate(
                    f"{regions.time_s.size} regions of the sky are too few to show how the "
                    'foregrounds vary; raise map.nside, or use model = "moments"'
                )
            # Emission is never negative and is faint in places, so its mean is like its rms.
            for spectrum, rms in zip(variation.spectra, variation.spreads, strict=True):
                caution = np.clip(_NOISY_COEFFICIENT / rms, 1, CAUTION)
                self._varying.append(Template(spectrum, Prior(0.0, rms, caution)))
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
        # A template of the variation is a sum of regions. Subtracting it changes their shares,
        # and so adds its noise.
        used = len(self._varying)
        shares = regions.shares
        shares = shares - solution.values[count : count + used] @ self._variation.patterns[:used]
        filtered = self._variation.filter @ problem.covariance @ self._variation.filter.T
        added_per_s = 1 / regions.effective_s(shares) - 1 / self._mean_s
        noise = problem.covariance / self._mean_s + added_per_s * filtered
        covariance = solution.fit.covariance(noise, solution.widths)[:count, :count]
        kelvin = weights[-1]
        covariance[-1, -1] += regions.anisotropy_variance(
            shares, (regions.spectra - self._data) @ kelvin, kelvin @ problem.covariance @ kelvin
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
        chi2, dof = solution.fit.goodness(solution.data, noise, solution.widths)
        objection = self._leak() if self._settled else "the fit of the temperature did not converge"
        names = (*problem.signals, TEMPERATURE)
        return Estimate(names, values, covariance, chi2, dof, details, objection)

    def _planck(self, delta_t_k: float) -> Floats:
        return self._problem.response(Spectrum(lambda ghz: blackbody_excess(ghz, delta_t_k)))

    def _solve(self) -> None:
        """Fit, and expand the Planck spectrum about the new temperature until it stays put."""
        problem, slope = self._problem, self._cmb
        noise = problem.covariance / self._mean_s
        for _ in range(_MOST_ROUNDS):
            data = self._data - self._planck(self._about_k)
            first = [*map(Template, [*problem.signals.values(), slope]), *self._varying]
            self._solve_at([*first, *map(Template, problem.further)], data, noise)
            step_k = self._solution.values[self._count - 1]
            sigma_k = np.sqrt(self.weights[-1] @ noise @ self.weights[-1])
            self._settled = abs(step_k) < max(_LINEAR_K, _SIGNIFICANT * sigma_k)
            if self._settled or self._about_k + step_k < -REFERENCE_K / 2:
                return
            self._about_k += step_k
            ends = [self._planck(self._about_k + sign * _LINEAR_K) for sign in (1, -1)]
            slope = (ends[0] - ends[1]) / (2 * _LINEAR_K)

    def _solve_at(self, first: list[Template], data: Floats, noise: Floats) -> None:
        expansions = refitted(self._problem.expansions, first, data, self._whiten)
        each = [expansion.templates() for expansion in expansions]
        self._templates = [*first, *(template for own in each for template in own)]
        solution = Solution(self._templates, data, self._whiten)
        self._require_measured(solution.fit)
        sigma = np.sqrt(np.diag(solution.fit.covariance(noise, solution.widths)))
        start = len(first)
        for expansion, own in zip(expansions, each, strict=True):
            part = slice(start, start := start + len(own))
            self._templates += expansion.curvature(solution.values[part], sigma[part])
        self._solution = Solution(self._templates, data, self._whiten)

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
        if self._varying:
            return ""
        problem, variation = self._problem, self._variation
        # A prior is about the mean alone, so the weights for this test use none.
        spectra = np.array([template.spectrum for template in self._templates])
        free = LinearFit(spectra, np.full(len(spectra), np.inf), self._whiten)
        for name, weights, measured in zip(
            problem.signals, free.weights, free.measured, strict=False
        ):
            per_second = np.sqrt(weights @ problem.covariance @ weights)
            doubt = _SIGNIFICANT * per_second / np.sqrt(problem.regions.time_s.sum())
            leaks = np.maximum(abs(variation.spectra @ weights) - doubt, 0) * variation.spreads
            sigmas = np.linalg.norm(leaks) * np.sqrt(self._mean_s) / per_second
            if measured and sigmas > 1:
                return (
                    f"{name} varies over the sky with the foregrounds, by {sigmas:.0f} times its "
                    'error, so the model leaves some of them in it; use model = "pixels"'
                )
        return ""
