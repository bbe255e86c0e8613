"""Linear least squares across channels, with Gaussian priors.

The data are d = Aᵀc + n. Each coefficient c_k is free, or has a prior of mean 0 and width σ_k.
With W the whitening matrix of the noise, the fit minimises

    |W (d − Aᵀc)|² + Σ (c_k / σ_k)²,

by one singular value decomposition. Dust is 1e7 times the noise and the templates are nearly
degenerate, so the normal equations, which square both numbers, cannot be used.
"""

from collections.abc import Sequence

import numpy as np

from pixiefw.core.base.arrays import Floats

_LEAST_POWER = 1e-9
"""Combinations of channels with less than this share of the largest variance are not used."""
_ROUNDING = 1e-13
"""Combinations of templates that are this small are exactly degenerate."""
_MOST_INFLATION = 1e7
"""A coefficient whose error the other templates raise by more than this is not measured."""


def whitening(covariance: Floats) -> Floats:
    """Return W, with W C Wᵀ = 1, where C is the covariance."""
    sigma = np.sqrt(np.diag(covariance))
    power, modes = np.linalg.eigh(covariance / np.outer(sigma, sigma))
    kept = power > _LEAST_POWER * power[-1]
    return np.asarray((modes[:, kept] / np.sqrt(power[kept])).T / sigma)


class LinearFit:
    """The solution for given templates and noise, ready for any data.

    Parameters
    ----------
    templates
        (template, channel).
    widths
        (template,) widths of the priors; infinite for a free coefficient.
    whiten
        (row, channel), from `whitening`.
    """

    def __init__(self, templates: Floats, widths: Floats, whiten: Floats) -> None:
        self._templates, self._widths, self._whiten = templates, widths, whiten
        # One row for each prior follows the rows of the data. A free coefficient's is zero.
        design = np.vstack([whiten @ templates.T, np.diag(1 / widths)])
        norms = np.linalg.norm(design, axis=0)
        scale = np.where(norms > 0, norms, 1.0)
        left, size, right = np.linalg.svd(design / scale, full_matrices=False)
        kept = size > _ROUNDING * size[0]
        self._left = left[:, kept]
        self._inverse = right[kept].T / size[kept]
        inflation = np.linalg.norm(self._inverse, axis=1)
        degenerate = np.linalg.norm(right[~kept], axis=0) > 1 / np.sqrt(_MOST_INFLATION)
        self.measured = ~degenerate & (inflation < _MOST_INFLATION)
        """For each coefficient: False if the other templates can mimic its own."""
        self._inverse /= scale[:, None]
        self.weights: Floats = self._inverse @ (self._left[: len(whiten)].T @ whiten)
        """(template, channel); the coefficients are these times the data."""

    @property
    def resolved(self) -> Floats:
        """For each coefficient, the share that comes from the data and not from its prior."""
        return np.asarray(np.sum(self.weights * self._templates, axis=1))

    def residual(self, data: Floats) -> Floats:
        """Return the whitened residual, then each prior's pull. Its square is what is minimised."""
        whole = np.concatenate([self._whiten @ data, np.zeros(self._widths.size)])
        for _ in range(2):  # the second round restores the digits that the first one loses
            whole = whole - self._left @ (self._left.T @ whole)
        return whole

    def covariance(self, noise: Floats, spreads: Floats) -> Floats:
        """Return the covariance of the coefficients' errors.

        `noise` is the true covariance of the data, and `spreads` the true rms of each coefficient
        that has a prior. They may differ from those by which the fit was weighted.
        """
        from_priors = self._inverse @ self._left[len(self._whiten) :].T * self._pulls(spreads)
        return np.asarray(self.weights @ noise @ self.weights.T + from_priors @ from_priors.T)

    def goodness(self, data: Floats, noise: Floats, spreads: Floats) -> tuple[float, float]:
        """Return χ² and its degrees of freedom. The other arguments are those of `covariance`.

        The weights are not exactly the inverse covariance, so the squared residual is a weighted
        sum of squares. It is scaled to the χ² of the same mean and variance (Satterthwaite).
        """
        rows = len(self._whiten)
        spread = np.diag(np.concatenate([np.zeros(rows), self._pulls(spreads) ** 2]))
        spread[:rows, :rows] = self._whiten @ noise @ self._whiten.T
        outside = np.eye(len(spread)) - self._left @ self._left.T
        left_over = outside @ spread @ outside
        mean, half_variance = np.trace(left_over), np.sum(left_over**2)
        if mean < _LEAST_POWER:
            return 0.0, 0.0
        square = np.sum(self.residual(data) ** 2)
        return float(square * mean / half_variance), float(mean**2 / half_variance)

    def _pulls(self, spreads: Floats) -> Floats:
        return np.where(np.isfinite(self._widths), spreads, 0.0) / self._widths


def least_variance_weights(
    target: Floats, nuisances: Sequence[Floats], covariance: Floats
) -> Floats:
    """Return the weights of least variance that give 1 for a spectrum and 0 for some others.

    Parameters
    ----------
    target
        (channel,) the spectrum to keep.
    nuisances
        Each (channel,): the spectra to cancel. They may be degenerate with one another.
    covariance
        (channel, channel) covariance of the noise, up to a factor.

    Returns
    -------
    ndarray
        (channel,) weights.

    Raises
    ------
    ValueError
        If the nuisances can mimic the target.

    Examples
    --------
    >>> least_variance_weights(np.array([1.0, 0.0]), [np.ones(2)], np.eye(2)).round(9)
    array([ 1., -1.])
    """
    templates = np.array([target, *nuisances], float)
    fit = LinearFit(templates, np.full(len(templates), np.inf), whitening(covariance))
    if not fit.measured[0]:
        raise ValueError("the other templates can mimic it")
    return np.asarray(fit.weights[0])
