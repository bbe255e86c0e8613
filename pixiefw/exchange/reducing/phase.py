"""The phase that makes an interferogram symmetric, and the zero path that it implies.

The model is φ(k) = a₀k + a₁ + a₂P₂(k) + …, with Legendre polynomials across the band. With a₀
alone it is a shift, the zero path. The strokes are multiplied by exp(iφ) in Fourier space before
the window is applied, and Gauss–Newton steps bring the imaginary part of the spectrum to zero:

1. Fit with a₁ free. The slope of φ, the group delay, is then the centre of the envelope.
2. φ is known only to a multiple of π. Choose the fringe nearest to that centre.
3. Fit again, keeping only the terms that the data ask for.

The zero path is φ/k at the band's mean wavenumber. The derivatives go through the window too, so
the errors grow as they should when the window is too short to show the envelope.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from pixiefw.core.base.arrays import Complexes, Floats
from pixiefw.core.base.errors import ConfigError
from pixiefw.exchange.reducing.band import Core

_MOST_TERMS = 8
_STEPS = 30
_WORST_RESIDUAL = 0.2
"""The rms of the imaginary part over that of the amplitude, beyond which no phase fits."""


@dataclass(frozen=True, eq=False)
class Basis:
    """The terms of φ. Outside the band the polynomials level off."""

    low_k: float
    high_k: float
    count: int

    def __call__(self, k: Floats | float) -> Floats:
        """Return the terms, as (term, k)."""
        k = np.atleast_1d(k)
        inside = np.clip(k, self.low_k, self.high_k)
        width = (self.high_k - self.low_k) / 4
        terms = legendre.legvander(self._x(inside), self.count).T[2 : self.count]
        terms += self.slopes(inside)[2:] * width * np.tanh((k - inside) / width)
        return np.vstack([k / self.high_k, np.ones(k.size), terms])[: self.count]

    def slopes(self, k: Floats) -> Floats:
        """Return the derivatives of the terms, which are group delays."""
        x = self._x(k)
        terms = legendre.legvander(x, _MOST_TERMS - 2) @ legendre.legder(np.eye(_MOST_TERMS))
        terms = terms.T[2:] * 2 / (self.high_k - self.low_k)
        return np.vstack([np.full(k.size, 1 / self.high_k), np.zeros(k.size), terms])[: self.count]

    def _x(self, k: Floats) -> Floats:
        return (2 * k - self.low_k - self.high_k) / (self.high_k - self.low_k)


@dataclass(frozen=True, eq=False)
class Phase:
    """A fitted phase. Its delays are from the window's centre."""

    kind: Literal["linear", "curved", "none"]
    basis: Basis
    values: Floats
    modes: Floats
    """Independent changes of `values` by one standard error, as (mode, term)."""
    shift_m: float
    error_m: float
    spread_m: float
    """The rms over the band of the group delay, about the zero path."""
    sign_is_known: bool
    bend_rad: float
    """The rms over the band by which φ may differ from a shift."""
    error_rad: float
    """The rms over the band of the error in φ."""
    is_clean: bool
    """True if a shift alone makes the strokes symmetric, within the noise or to 1%."""

    def __call__(self, k: Floats) -> Floats:
        """Return φ."""
        return np.asarray(self.values @ self.basis(k))


class _Solution(NamedTuple):
    values: Floats
    terms: int
    pulls: Complexes
    jacobian: Floats

    @property
    def chi2(self) -> float:
        return float(self.pulls.imag @ self.pulls.imag)


class _Fit:
    """The least-squares problem of one core."""

    def __init__(self, core: Core, waves: Complexes, terms: int) -> None:
        self.core, self.waves = core, waves
        margin = core.window.k[1] / 2
        self.basis = Basis(core.k[0] - margin, core.k[-1] + margin, terms)
        self._fine, self.terms = self.basis(core.window.fine_k), self.basis(core.k)
        self.slopes = self.basis.slopes(core.k)
        self.at_mean = self.basis(core.mean_k)[:, 0]

    def pulls(self, values: Floats) -> Complexes:
        return self.core.pulls(self.waves * np.exp(1j * (values @ self._fine)))

    def angle(self, values: Floats) -> float:
        """Return the constant, between ±π/2, that is left in the phase."""
        return float(np.angle(np.sum(self.pulls(values) ** 2)) / 2)

    def starts(self) -> list[Floats]:
        """Return a flat phase, and one that follows the group delay from channel to channel."""
        flat, bent = np.zeros((2, self.basis.count))
        pulls = self.pulls(flat)
        spacing = self.core.window.k[1]
        pairs = pulls[1:] * pulls[:-1].conj() * (np.diff(self.core.k) < 1.5 * spacing)
        slopes = (self.slopes[:5, 1:] + self.slopes[:5, :-1]) / 2
        weight = np.sqrt(abs(pairs))
        bent[:5] = np.linalg.lstsq((slopes * weight).T, -np.angle(pairs) / spacing * weight)[0]
        for values in (flat, bent):
            values[1] -= self.angle(values)
        return [flat, bent]

    def solve(self, values: Floats, fewest: int) -> _Solution:
        """Step to the nearest minimum, choosing the number of terms at each step."""
        for count in range(_STEPS):
            turned = self.waves * np.exp(1j * (values @ self._fine))
            pulls, jacobian = (
                self.core.pulls(turned),
                self.core.pulls(1j * self._fine * turned).imag,
            )
            target = values @ jacobian - pulls.imag
            if count < _STEPS // 2:  # later it is held, lest it swing between two choices
                terms = self._terms_needed(jacobian, target, fewest)
            best = np.zeros(values.size)
            best[:terms] = np.linalg.lstsq(jacobian[:terms].T, target)[0]
            step = best - values
            if np.sum((step @ jacobian) ** 2) < 1e-3 * max(
                1, float(pulls.imag @ pulls.imag) / self.core.dof
            ):
                return _Solution(best, terms, pulls, jacobian)
            turn_rad = math.sqrt(self.core.power @ (step @ self.terms) ** 2)
            values = values + step * min(1, 0.4 / turn_rad)
        return _Solution(values, terms, pulls, jacobian)

    def _terms_needed(self, jacobian: Floats, target: Floats, fewest: int) -> int:
        """Return how many terms lower χ² by more than noise would, at about 3σ."""
        q = np.linalg.qr(jacobian.T)[0]
        chi2 = target @ target - np.cumsum((target @ q) ** 2)
        scale = max(1, chi2[-1] / max(self.core.dof - chi2.size, self.core.dof / 4))
        counts = np.arange(1, chi2.size + 1)
        cost = chi2 / scale + 3 * counts + 6 * (counts > fewest)
        return int(counts[np.where(counts < fewest, np.inf, cost).argmin()])

    def errors(self, solution: _Solution) -> Floats:
        """Return the errors of the values as modes, allowing for terms too small to be seen.

        The last mode is half of the change that those terms would make.
        """
        terms = min(max(solution.terms + 1, 4), self.basis.count)
        scale = max(1, solution.chi2 / max(self.core.dof - solution.terms, self.core.dof / 2))
        u, size, v = np.linalg.svd(solution.jacobian[:terms].T, full_matrices=False)
        modes = v / np.maximum(size, 1e-12 * size[0])[:, None]
        modes = np.vstack([modes * math.sqrt(scale), -solution.pulls.imag @ u @ modes / 2])
        return np.pad(modes, ((0, 0), (0, self.basis.count - terms)))

    def envelope(self, solution: _Solution) -> tuple[float, float, float]:
        """Return the mean group delay, its error, and its rms over the band."""
        delay_m = solution.values @ self.slopes
        mean_m = float(self.core.power @ delay_m)
        error_m = float(np.linalg.norm(self.errors(solution) @ self.slopes @ self.core.power))
        return mean_m, error_m, math.sqrt(self.core.power @ (delay_m - mean_m) ** 2)


def fit_phase(core: Core, waves: Complexes, has_burst: bool) -> Phase:
    """Fit the phase of the mean stroke. With no burst, only a shift within a fringe is fitted."""
    terms = int(np.clip(core.dof, 3, _MOST_TERMS)) if has_burst else 1
    if terms > core.k.size:
        raise ConfigError("too few channels stand above the noise to fit a zero path")
    fit, k = _Fit(core, waves, terms), core.mean_k
    if has_burst:
        solution, sign_is_known = _choose_fringe(fit)
    else:
        start = np.array([-fit.angle(np.zeros(1)) / fit.at_mean[0]])
        solution, sign_is_known = fit.solve(start, 1), False

    shift_m, modes = float(solution.values @ fit.at_mean / k), fit.errors(solution)
    centre_m, centre_error_m, spread_m = fit.envelope(solution)
    spread_m = math.hypot(spread_m, centre_m - shift_m)
    error_m = math.hypot(np.linalg.norm(modes @ fit.at_mean) / k, spread_m)
    if has_burst and not sign_is_known:
        error_m = math.hypot(error_m, centre_error_m, np.pi / k)
    unexplained = solution.chi2 - 2 * core.dof
    kind: Literal["linear", "curved", "none"] = "linear" if solution.terms == 1 else "curved"
    # A fit can also lower χ² by pushing the fringes out of the window.
    lost = has_burst and math.hypot(centre_m, spread_m) > core.window.half_m / 2
    total = float(np.sum(abs(solution.pulls) ** 2))
    if lost or unexplained > _WORST_RESIDUAL**2 * total:
        kind = "none"
    error_rad = math.sqrt(np.sum((modes @ fit.terms) ** 2 @ core.power))
    bend_rad = math.sqrt(core.power @ (solution.values @ fit.terms - core.k * shift_m) ** 2)
    is_clean = kind == "linear" and unexplained < 10 + 1e-4 * total
    return Phase(
        kind,
        fit.basis,
        solution.values,
        modes,
        shift_m,
        error_m,
        spread_m,
        sign_is_known,
        math.hypot(bend_rad, error_rad),
        error_rad,
        is_clean,
    )


def _choose_fringe(fit: _Fit) -> tuple[_Solution, bool]:
    """Return the phase on the central fringe, and whether the envelope singles that fringe out.

    If it does not, the sign of the spectrum is unknown, and is taken to be positive.
    """
    flat, bent = fit.starts()
    free = fit.solve(flat, 2)
    if free.terms > 2 or free.chi2 > 2 * fit.core.dof:
        free = min(free, fit.solve(bent, 2), key=lambda found: found.chi2 + 3 * found.terms)
    k, values = fit.core.mean_k, free.values.copy()
    centre_m, error_m, spread_m = fit.envelope(free)
    if np.sum(free.pulls.real * abs(free.pulls)) < 0:
        values[1] += np.pi
    turns = float(values @ fit.at_mean - k * centre_m) / np.pi
    known = k * error_m < 0.3 and k * spread_m < 0.6 and abs(turns - round(turns)) < 0.3
    # Dispersion that starts at zero frequency turns the whole band, and can mimic a change of sign.
    turned_rad = spread_m * k**2 / 2 / math.sqrt(fit.core.power @ (fit.core.k - k) ** 2)
    is_negative = round(turns) % 2 == 1
    known &= not (is_negative and turned_rad > 1)
    values[1] -= np.pi * (round(turns) if known else 2 * round(turns / 2))
    return fit.solve(values, 1), bool(known)
