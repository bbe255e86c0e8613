"""The linear fit against the normal equations, and the expansions against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pixiefw.api import Foreground, least_variance_weights
from pixiefw.estimation.linear import LinearFit, whitening


def problem(seed, count):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(12, 30))
    return rng, root, rng.normal(size=(count, 12))


@given(st.integers(0, 10**6), st.integers(1, 6))
def test_a_fit_with_priors_solves_the_normal_equations(seed, count):
    rng, root, templates = problem(seed, count)
    noise, widths = root @ root.T, np.where(rng.random(count) < 0.5, np.inf, rng.random(count) + 1)
    weighted = templates @ np.linalg.inv(noise)
    expected = np.linalg.inv(weighted @ templates.T + np.diag(widths**-2))
    fit = LinearFit(templates, widths, whitening(noise))
    np.testing.assert_allclose(fit.weights, expected @ weighted, atol=1e-9)
    np.testing.assert_allclose(fit.covariance(noise, widths), expected, atol=1e-9)
    np.testing.assert_allclose(fit.resolved, 1 - np.diag(expected) / widths**2, atol=1e-9)


@given(st.integers(0, 10**6), st.integers(2, 6))
def test_the_weights_ignore_the_scale_of_nuisances_and_their_repeats(seed, count):
    _, root, (target, *others) = problem(seed, count)
    expected = least_variance_weights(target, others, root @ root.T)
    changed = [*(1e9 * other for other in others), others[0], np.zeros(12)]
    found = least_variance_weights(target, changed, root @ root.T)
    np.testing.assert_allclose(found, expected, atol=1e-8)
    with pytest.raises(ValueError, match="mimic"):
        least_variance_weights(target, [*others, target + others[0]], root @ root.T)


def test_errors_and_chi2_hold_when_the_weights_are_not_the_best():
    rng, root, templates = problem(1, 3)
    noise, spreads = root @ root.T, np.array([np.inf, 2.0, 1.0])
    fit = LinearFit(templates, 3 * spreads, whitening(noise + np.diag(np.diag(noise)) / 2))
    true = rng.normal(size=(3000, 3)) * [5, 2, 1]
    data = true @ templates + rng.normal(size=(3000, 30)) @ root.T
    scatter = np.var(data @ fit.weights.T - true, axis=0)
    assert scatter == pytest.approx(np.diag(fit.covariance(noise, spreads)), rel=0.1)
    chi2, dof = np.transpose([fit.goodness(row, noise, spreads) for row in data])
    assert (chi2.mean(), chi2.var()) == pytest.approx((dof[0], 2 * dof[0]), rel=0.1)


def test_the_terms_of_a_power_law_are_its_taylor_series():
    ghz = np.array([20.0, 60.0, 400.0])
    terms = Foreground(kind="synchrotron", free=("index",), values={"index": -1}, order=3).spectra()
    for order, (term, factorial) in enumerate(zip(terms, (1, 1, 2, 6), strict=True)):
        expected = 100 / ghz * np.log(ghz / 100) ** order / factorial
        assert term.continuum(ghz) == pytest.approx(expected, rel=1e-3)
