"""The B-mode budget: what a term leaves in C_ℓ of the CMB's B modes, in µK², and in r.

Arrays are (fit, band). The first fit is the paper's, of ∂B/∂T alone; the second has
foregrounds too, and gives r.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import j1

from pixiefw.core.base.arrays import Complexes, Floats, frozen
from pixiefw.core.extend.registry import Registry
from pixiefw.studies.budget import statistics
from pixiefw.studies.budget.coverage import Coverage
from pixiefw.studies.budget.distortions import ROUNDING_JY_SR
from pixiefw.studies.budget.fitting import Band, built_in
from pixiefw.studies.budget.power import Bands, RingSets
from pixiefw.studies.budget.residuals import Residual
from pixiefw.studies.budget.statistics import Parts

_UK = 1e6


@lru_cache(maxsize=8)
def _bb(cmb: Any, lmax: int) -> Floats:
    return frozen(cmb.power_spectra(lmax)[2])


class BModes:
    """The fits in each pixel, and the spectra that r is measured against."""

    def __init__(
        self, band: Band, foregrounds: list[Floats], registry: Registry, bands: Bands
    ) -> None:
        self.band, self.bands, self._covariance = band, bands, band.covariance
        self._weights = _UK * np.array(
            [band.weights("the CMB", band.cmb, others) for others in ([], foregrounds)]
        )
        self.kelvin = np.pad(self._weights.T / _UK, ((band.used.start, 0), (0, 0)))
        """(channel, fit) weights, from channel 0."""
        ell = np.arange(bands.top + 1) + 0.5
        beam_rad = np.radians(band.channels.setup.instrument.beam_diameter_deg / 2)
        pixel_rad = 1 / (np.sqrt(3) * bands.nside)  # of a disc with a pixel's area
        window = np.prod([2 * j1(ell * rad) / (ell * rad) for rad in (beam_rad, pixel_rad)], axis=0)
        lensing, both = (
            _bb(built_in(registry, "cmb", "component", r=r), bands.top) for r in (0, 1)
        )
        self.lensing, self.tensor = (
            bands.average(spectrum * (_UK * window) ** 2)[: bands.shown]
            for spectrum in (lensing, both - lensing)
        )
        rounding = ROUNDING_JY_SR * np.linalg.norm(self._weights, axis=1)
        self._rounding = np.outer(rounding**2, np.ones(bands.shown))

    def noise(self, stroke_variance: Floats, coverage: Coverage) -> Floats:
        """Return the whole mission's noise, given the variance in each channel of one stroke."""
        level = np.mean(stroke_variance / np.diag(self._covariance))
        strokes = coverage.full_strokes
        per_stroke = 4 * np.pi / strokes.size * np.mean(1 / strokes[strokes > 0])
        return np.outer(level * per_stroke * self._variance(1.0), np.ones(self.bands.shown))

    def with_more_noise(self, parts: Parts, growth: Floats, noise: Floats) -> Parts:
        """Return parts that also hold a growth of the noise's variance, given with its error."""
        added, most = (
            noise * (self._variance(g) / self._variance(1.0))[:, None]
            for g in (growth[0], growth.sum(axis=0))
        )
        random, error = parts.random + added, np.hypot(parts.random_error, most - added)
        kind = self._behaviour(parts.coherent, random)
        return Parts(parts.coherent, parts.coherent_error, random, error, kind)

    def r_weights(self, noise: Floats, coverage: Coverage) -> tuple[Floats, float]:
        """Return the weights of the bands in r, and its error, for r = 0 and no delensing."""
        modes = coverage.sky_share * self.bands.modes[: self.bands.shown]
        weights = self.tensor * modes / (2 * (noise + self.lensing) ** 2)
        information = weights @ self.tensor
        return weights / information, float(information**-0.5)

    def split(self, residual: Residual, coverage: Coverage, rings: RingSets) -> Parts:
        """Return a term's parts."""
        sums = _UK * residual.sums("stokes")
        # As (repeat, fit, set, E B, coefficient).
        alm = np.array([[rings.transform(fit) for fit in run.swapaxes(0, 1)] for run in sums])
        repeats, everything = len(alm), range(rings.count)
        fixed, shared = whole = self._spectra(alm, rings, everything)
        fixed_error, shared_error = self._errors(alm, rings, whole)
        nothing = 0 * fixed
        if coverage.one_strip:
            fixed_error = np.maximum(fixed_error, abs(fixed))
        if (abs(whole) <= self._rounding).all():
            return Parts(nothing, self._rounding, nothing, self._rounding, "none")
        if repeats == 1:
            error = fixed_error * np.sqrt(coverage.unseen) + self._rounding
            return Parts(fixed, error, nothing, nothing, "coherent")

        total = alm[:, 0].sum(axis=1)[:, 1]
        signal = repeats * self._power(total.mean(axis=0))
        noise = self._power(total - total.mean(axis=0)) / (repeats - 1)
        # Each set of rings holds a few modes of its own, unless one fit is behind them all.
        modes = 1 if residual.of_fit else 2 * rings.count
        found = statistics.exceeds(signal, modes, noise, modes * (repeats - 1))
        if residual.of_fit:
            share = coverage.scans / coverage.full_scans
            random = share * np.maximum(shared if found else shared + fixed, 0)
            reach = statistics.variance_reach(repeats - found)
            random_error = np.hypot(share * shared_error, random * (reach - 1))
        else:
            random, random_error = self._independent(alm, coverage)
        if not found or (residual.fitted and coverage.unseen):
            fixed_error = np.maximum(fixed_error, abs(fixed))
        fixed = fixed if found else nothing
        errors = fixed_error + self._rounding, random_error + self._rounding
        return Parts(fixed, errors[0], random, errors[1], self._behaviour(fixed, random))

    def _behaviour(self, fixed: Floats, random: Floats) -> str:
        modes = self.bands.modes[: self.bands.shown]
        return statistics.behaviour(abs(fixed[0]) @ modes, random[0] @ modes)

    def _variance(self, factor: Floats | float) -> Floats:
        """Return that of each fit, for white noise whose variance has a factor by channel."""
        weights = self._weights * np.sqrt(factor)
        return np.diag(weights @ self._covariance @ weights.T)

    def _power(self, alm: Complexes) -> float:
        shown = slice(self.bands.shown)
        return float(np.sum(self.bands.pseudo(alm)[..., shown] @ self.bands.modes[shown]))

    def _spectra(self, alm: Complexes, rings: RingSets, chosen: Sequence[int]) -> Floats:
        """Return the power that all repeats share, and what is left in each."""
        total = alm[:, :, list(chosen)].sum(axis=2)
        mean, repeats = total.mean(axis=0), len(total)
        left = self.bands.pseudo(total - mean).sum(axis=0) / max(repeats - 1, 1)
        pseudo = np.array([self.bands.pseudo(mean) - left / repeats, left])
        return rings.b_modes(pseudo, chosen)[..., : self.bands.shown]

    def _errors(self, alm: Complexes, rings: RingSets, whole: Floats) -> Floats:
        """Return the errors of `_spectra`, from the scatter and the trend with fewer rings."""
        sets = range(rings.count)
        if len(sets) == 1:
            return abs(whole)
        without_each = [self._spectra(alm, rings, [s for s in sets if s != out]) for out in sets]
        halves = np.mean([self._spectra(alm, rings, sets[start::2]) for start in (0, 1)], axis=0)
        return np.asarray(np.hypot(statistics.jackknife(np.array(without_each)), whole - halves))

    def _independent(self, alm: Complexes, coverage: Coverage) -> tuple[Floats, Floats]:
        """Return the whole mission's power, if every scan adds its own, and the error."""
        repeats, _, sets = alm.shape[:3]
        shown = slice(self.bands.shown)
        each = self.bands.pseudo((alm - alm.mean(axis=0))[:, :, :, 1])[..., shown].sum(axis=0)
        each *= coverage.sky_scans**2 / (coverage.full_scans * coverage.scans)
        each /= (repeats - 1) * coverage.sky_share
        power = each.sum(axis=1)
        # A ring has about one mode of B at each multipole.
        freedom = (repeats - 1) * sets * np.diff(self.bands.edges)[shown]
        error = power * (statistics.variance_reach(freedom) - 1)
        if sets > 1:
            scatter = each.std(axis=1, ddof=1) * np.sqrt(sets)
            error = np.maximum(error, statistics.widened(scatter, sets - 1))
        return power, error
