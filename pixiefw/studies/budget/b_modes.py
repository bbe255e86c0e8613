"""What a line leaves in C_ℓ of the CMB's B modes, in µK², and in the parameters fitted to them.

Arrays are (fit, band). The first fit is the paper's, of ∂B/∂T alone in each pixel. Each of the
others is the map that an estimator makes, with its foregrounds removed. A coherent part has
one more column after the bands, which is the bias that they give that estimator's parameter.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pixiefw.core.base.arrays import Complexes, Floats
from pixiefw.core.reduce.window import map_window
from pixiefw.readers.cmb_spectra import cmb_spectra
from pixiefw.studies.budget import statistics
from pixiefw.studies.budget.band import ROUNDING_JY_SR, Band
from pixiefw.studies.budget.columns import PowerColumn
from pixiefw.studies.budget.coverage import Coverage
from pixiefw.studies.budget.power import Bands, RingSets
from pixiefw.studies.budget.residuals import Residual
from pixiefw.studies.budget.statistics import Parts, Scatter

_UK = 1e6
_ENOUGH_DRAWS = 8


class BModes:
    """The fits in each pixel, and the spectra that their B modes are measured against."""

    def __init__(
        self, band: Band, bands: Bands, columns: Sequence[PowerColumn], coverage: Coverage
    ) -> None:
        self.band, self.bands, self._columns = band, bands, columns
        alone = np.linalg.solve(band.softened, band.cmb)
        alone = band.embed(alone[None] * _UK / (alone @ band.cmb))
        self.weights = np.vstack([alone, *(column.cmb_weights for column in columns)])
        """(fit, channel) in µK for each Jy/sr."""
        window = (_UK * map_window(band.channels.setup, bands.nside, bands.top)) ** 2
        self.lensing, self.tensor = (
            bands.average(cmb_spectra(bands.top, kind)[2] * window)[: bands.shown]
            for kind in ("lensed", "tensor")
        )
        variance, self._shares = band.variance(self.weights)
        strokes, flat = coverage.full_strokes, np.ones(bands.shown)
        per_stroke = 4 * np.pi / strokes.size * np.mean(1 / strokes[strokes > 0])
        self.noise = np.outer(variance * per_stroke, flat)
        """The whole mission's."""
        rounding = np.linalg.norm(self.weights * ROUNDING_JY_SR / band.channels.passband, axis=1)
        self._rounding = np.outer(rounding**2, flat)
        self._slopes = 0 * self.noise
        """The change of each fit's parameter for each µK² in a band."""
        for row, column in zip(self._slopes[1:], columns, strict=True):
            # Within a band, and above the last, the residual is taken to have the shape of tensors.
            slope = column.bb_weights * cmb_spectra(column.bb_weights.size - 1, "tensor")[2]
            row[:] = bands.total(slope) / self.tensor * _UK**2

    def in_bands(self, parts: Parts) -> Parts:
        """Return a line's parts in each band, for the first fit."""
        arrays = {name: v for name, v in vars(parts).items() if isinstance(v, np.ndarray)}
        own: dict[str, Any] = {name: v[0, : self.bands.shown] for name, v in arrays.items()}
        return replace(parts, **own)

    def on_parameters(self, parts: Parts) -> Parts:
        """Return a line's bias and added variance on the parameter of each column."""
        # A band's variance is 2C²/ν, so random power x·C raises it by (1 + x)².
        level = self.noise[1:] + self.lensing
        share = (self._slopes[1:] * level) ** 2 / self.bands.modes[: self.bands.shown]
        share *= np.reshape([c.sigma**2 for c in self._columns], (-1, 1)) / share.sum(1)[:, None]
        x, error = parts.variance[1:] / level, parts.variance_error[1:] / level
        return replace(
            parts,
            coherent=parts.coherent[1:, -1],
            coherent_error=parts.coherent_error[1:, -1],
            coherent_noise=parts.coherent_noise[1:, -1],
            variance=np.sum(share * x * (2 + x), axis=1),
            variance_error=np.linalg.norm(share * error * (2 + 2 * x + error), axis=1),
        )

    def split(self, residual: Residual, coverage: Coverage, rings: RingSets) -> Parts:
        """Return a line's parts."""
        # As (repeat, fit, set, E B, coefficient).
        even, odd, shot = (
            np.array([[rings.transform(fit) for fit in run.swapaxes(0, 1)] for run in part])
            for part in residual.parts("stokes")
        )
        repeats, nothing = len(even), 0 * self._rounding
        fixed, left = self._spectra(even, rings, range(rings.count))
        first_order, shot_noise, rest = (
            self._random(alm, runs, coverage, rings if residual.of_fit else None)
            for alm, runs in (
                (odd, repeats),
                (shot, repeats * residual.exchanged),
                (even - even.mean(axis=0), repeats - 1),
            )
        )
        if (
            abs(fixed) + abs(left) + first_order.variance + shot_noise.variance <= self._rounding
        ).all():
            zero, error = self._with_bias(nothing), self._with_error(self._rounding)
            return Parts(zero, error, zero, nothing, nothing, False, "none")

        reshaping = residual.reshaping("draws_qu", self.band.measured, self._shares)
        share = most = 1.0
        if residual.fitting and residual.of_fit:
            share, most = residual.fitting.shares(coverage)
        if reshaping is not None:
            reshaping = statistics.Reshaping(*(values[:, None] for values in reshaping))
        variance, variance_error = statistics.added_variance(
            Scatter(share * first_order.variance, first_order.freedom), self.noise, reshaping
        )
        variance = np.maximum(variance + share * (rest.variance + shot_noise.variance), 0)
        variance_error = np.hypot(variance_error, share * np.hypot(rest.error, shot_noise.error))
        variance_error += (most / share - 1) * variance

        seen = [repeats == 1 or self._stands_out(fit) for fit in even.swapaxes(0, 1)]
        found = seen[0] and bool((abs(fixed) > self._rounding).any())
        if repeats == 1:  # one pair cannot tell the coherent part from noise that it leaves
            noise = np.maximum(self._with_error(abs(fixed)), abs(self._with_bias(fixed)))
        else:
            # The variance of a cross-spectrum of K maps, each with noise N, over ν modes.
            own, count = abs(left), repeats * self._modes(rings.count)
            alone = 2 * own**2 / ((repeats - 1) * count)
            clear = np.maximum(abs(fixed) - np.sqrt(alone), 0)
            noise = self._with_error(np.sqrt(alone + 4 * clear * own / count))
        # Where the rings show no coherent power, the choice of them adds no error to the noise.
        coherent = self._with_bias(fixed)
        shown = np.c_[seen] | (abs(coherent) > 2 * noise)
        error = np.where(shown, self._error(noise, even, rings, fixed, coverage), noise)
        error += self._with_error(self._rounding)
        weights = self.bands.modes[: self.bands.shown]
        kind = statistics.behaviour(found * abs(fixed[0]) @ weights, variance[0] @ weights)
        if found and repeats == 1 and kind != "integrates down":
            kind = "undecided"
        return Parts(coherent, error, noise, variance, variance_error, found, kind, residual.of_fit)

    def _stands_out(self, alm: Complexes) -> bool:
        """Return whether the repeats of (repeat, set, E B, coefficient) share any B modes."""
        total, repeats, modes = alm.sum(axis=1)[:, 1], len(alm), 2 * alm.shape[1]
        signal = repeats * self._power(total.mean(axis=0))
        scatter = self._power(total - total.mean(axis=0)) / (repeats - 1)
        return statistics.exceeds(signal, modes, scatter, modes * (repeats - 1))

    def _with_bias(self, power: Floats) -> Floats:
        bias = np.sum(power * self._slopes, axis=-1, keepdims=True)
        return np.asarray(np.append(power, bias, axis=-1))

    def _with_error(self, error: Floats) -> Floats:
        of_bias = np.linalg.norm(error * self._slopes, axis=1, keepdims=True)
        return np.asarray(np.append(error, of_bias, axis=1))

    def _modes(self, sets: int) -> Floats:
        """Return the modes of B in each band. A ring has about one at each multipole."""
        shown = self.bands.shown
        return np.asarray(np.minimum(sets * np.diff(self.bands.edges), self.bands.modes)[:shown])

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

    def _error(
        self, noise: Floats, alm: Complexes, rings: RingSets, power: Floats, coverage: Coverage
    ) -> Floats:
        """Return the error from noise, from the rings' scatter, and from the trend with fewer."""
        sets, whole = range(rings.count), self._with_bias(power)
        if not coverage.unseen:
            return noise
        if len(sets) == 1 or coverage.one_strip:
            return np.asarray(np.maximum(noise, abs(whole)))

        def of(choices: Iterable[Sequence[int]]) -> Floats:
            return self._with_bias(np.array([self._spectra(alm, rings, c)[0] for c in choices]))

        without_each = of([s for s in sets if s != out] for out in sets)
        trend = whole - of(sets[start::2] for start in (0, 1)).mean(axis=0)
        trend = np.sqrt(coverage.unseen * np.maximum(trend**2 - noise**2, 0))
        error = statistics.with_sampling(noise, without_each, coverage.unseen, order=2)
        return np.asarray(np.maximum(error, trend))

    def _random(
        self, alm: Complexes, runs: int, coverage: Coverage, shared: RingSets | None
    ) -> Scatter:
        """Return the whole mission's power, from zero-mean maps that are worth `runs` runs.

        Every scan adds its own power. If one fit is behind rings that are `shared`, the power is
        that of the run.
        """
        sets, shown = alm.shape[2], slice(self.bands.shown)
        if not runs:
            return Scatter(0 * self._rounding, 1)
        if shared:
            pseudo = self.bands.pseudo(alm.sum(axis=2)).sum(axis=0) / runs
            power = np.maximum(shared.b_modes(pseudo, range(sets))[..., shown], 0)
            return Scatter(power, runs)
        each = self.bands.pseudo(alm[:, :, :, 1])[..., shown]  # (run, fit, set, band)
        each *= coverage.sky_scans**2 / (coverage.full_scans * coverage.scans)
        each /= runs * coverage.sky_share
        power, freedom = each.sum(axis=(0, 2)), runs * self._modes(sets)
        if (draws := runs * sets) > 1:
            # Bright sky can make the rings unequal. A few rings cannot show that they are not.
            scatter = each.var(axis=(0, 2)) * len(each) ** 2 * sets**2 / (draws - 1)
            most = np.inf if draws >= _ENOUGH_DRAWS else freedom
            freedom = np.clip(2 * power**2 / np.maximum(scatter, 1e-300), 1, most)
        return Scatter(power, freedom)
