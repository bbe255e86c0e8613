"""The parts of folded strokes that a perfect instrument leaves with noise alone.

Each detector's mean spectrum is split into (forward ± reverse)/2, and the detectors into the
mixes of `detector_mixes`. The sky is only in the real part of the first mix's sum. The rest is

    zero_path   the imaginary part of every sum
    direction   every difference
    detectors   the real part of the other mixes' sums

Mixes with fringes are used only in the mean of whole rings, where the beam's motion leaves no
phase. Those without are used in each class of load, which shows the nonlinearity.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray
from scipy import ndimage

from pixiefw.core.base.arrays import Complexes, Floats
from pixiefw.core.design.mission import ScanPlan
from pixiefw.core.design.power import watts_per_jy_sr_ghz
from pixiefw.core.design.response import Channels
from pixiefw.core.design.setup import Setup
from pixiefw.core.reduce.folding import detector_mixes

Symmetry = Literal["zero_path", "direction", "detectors"]
_FIRST_CHANNEL = 3
"""Lower ones hold drifts of the total power."""
_LOAD_DEGREE = 6
"""Within a stroke, the load is a polynomial of this degree in time."""
_LEAST_NOISE_JY_SR, _LEAST_NOISE_SHARE = 1e-2, 1e-8
"""Data with no noise are weighted as if they had this much, and this share of their peak."""
_UNKNOWN_GAIN = (0.1, 0.1, 0.1)
_DRIFT_SHARE = 0.1
"""A drift is taken to be the same throughout this share of a scan."""
_FAINT_LOAD = 1.08
"""Above this multiple of the least load, the jitter hides cosmic rays in the white-light fringe.
Their mean is the same in all detectors, and would look like a nonlinearity."""


class FoldedNulls:
    """The whitened nulls of one state of the calibrator, as a flat vector.

    They are made of blocks, each one mix in one class or ring, as (block, sum or difference,
    channel and part).
    """

    def __init__(
        self,
        setup: Setup,
        plan: ScanPlan,
        sums: Mapping[str, NDArray[Any]],
        symmetries: Collection[Symmetry],
        faint_only: bool,
    ) -> None:
        """With `faint_only`, the mixes without fringes leave out the Galactic plane."""
        scans, used = float(sums["scans"]), sums["pairs"] > 0
        pairs, self._scans = sums["pairs"][used], scans
        self.raw_w, self.corrected_w = (
            sums[name][:, used] / pairs[:, None, None] for name in ("raw_w", "corrected_w")
        )
        """Mean strokes, as (detector, class, direction, sample)."""
        self.channels = Channels(setup, plan.mode, float(sums["zero_path_m"]) / scans)
        self._zero_path_error_m = float(np.sqrt(sums["zero_path_variance"])) / scans
        self._mixes, self._fringed = detector_mixes(setup, plan)
        by_load = plan.mode == "distortion"
        self.rings = (pairs / pairs.sum())[None] if by_load else np.eye(pairs.size)
        """The weights, as (ring, class), that give the means of whole rings."""
        instrument = setup.instrument
        transmission = np.mean([instrument.transmission[port] for port in plan.sky_ports])
        watts = [watts_per_jy_sr_ghz(setup, name) * transmission for name in instrument.detectors]
        self._per_w = scans / sums["gain"] / np.array(watts)[:, None]
        degree = min(_LOAD_DEGREE, setup.shape[2] // 8)
        # Fitted through the window, or the ends of a stroke, which no correction gets quite
        # right, would spread over all of it.
        self._smooth = legvander(setup.stroke_position, degree)
        window = instrument.window(setup.stroke_position)[:, None]
        self._fit_smooth = window * np.linalg.pinv(self._smooth * window).T

        mixes = np.arange(len(self._mixes))
        fringed, unfringed = mixes[: self._fringed], mixes[self._fringed :]
        self._mix = np.r_[fringed.repeat(len(self.rings)), unfringed.repeat(pairs.size)]
        share = np.r_[
            np.ones(fringed.size * len(self.rings)), np.tile(self.rings.sum(axis=0), unfringed.size)
        ]
        self._noise_scale = 1 / (scans * np.sqrt(share))
        self._draws = sums["draws"]
        self._weigh(sums["variance"], symmetries)
        if faint_only and by_load:
            load_w = self.raw_w.mean(axis=(0, 2, 3))
            bright = np.tile(load_w > _FAINT_LOAD * load_w.min(), unfringed.size)
            self._kept[fringed.size + np.flatnonzero(bright)] = False

    def _weigh(self, variance: Floats, symmetries: Collection[Symmetry]) -> None:
        setup, ghz = self.channels.setup, self.channels.frequency_ghz
        # Near the Nyquist frequency a channel holds its mirror image, of the opposite phase.
        nyquist_ghz = self.channels.width_ghz * setup.shape[2] / 2
        top_ghz = min(setup.instrument.passband.high_ghz, 0.75 * nyquist_ghz)
        band = (np.arange(ghz.size) >= _FIRST_CHANNEL) & (ghz < top_ghz)
        variance = variance.reshape(len(variance), -1, 2).copy()
        if band.any():
            variance[:, band] = ndimage.uniform_filter1d(variance[:, band], 5, axis=1)
        peak = abs(self._spectra(self.corrected_w, self.channels)).max()
        self._floor = max(_LEAST_NOISE_JY_SR, _LEAST_NOISE_SHARE * peak) ** 2
        noise = abs(variance[self._mix]) * self._noise_scale[:, None, None] ** 2 + self._floor
        # Without detector noise, the mixes that have no fringes hold next to nothing.
        quietest = np.median(noise[:, band], axis=(1, 2)).min() if band.any() else 0.0
        self.noiseless = bool(quietest < 2 * self._floor)
        wanted = np.zeros((self._mix.size, 2, ghz.size, 2), bool)
        wanted[:, 0, :, 1] = "zero_path" in symmetries
        wanted[:, 1] = "direction" in symmetries
        wanted[self._mix > 0, 0, :, 0] = "detectors" in symmetries
        self._kept = (wanted & band[:, None]).reshape(self._mix.size, 2, -1)
        self._root = np.broadcast_to(noise.reshape(len(noise), 1, -1) ** -0.5, self._kept.shape)

    def residual(self, strokes_w: Floats, channels: Channels) -> Floats:
        """Return the nulls of strokes, which have the shape of `raw_w`, over their noise."""
        return self._flat(self._spectra(strokes_w, channels), self._mixes)

    def unknown_gains(self, strokes_w: Floats, channels: Channels) -> Floats:
        """Return, as (null, pattern), what gains that are smooth in frequency could add."""
        # Only the sky is kept. A pattern that held the nulls too could scale them away.
        fringed = self._mixes[: self._fringed]
        mixed = np.tensordot(fringed, self._spectra(strokes_w, channels), 1)
        rings = mixed[:, : len(self.rings)]
        rings[1:] = rings[:, :, 1] = rings.imag[:] = 0
        spectra, patterns = np.tensordot(fringed.T, mixed, 1), []
        x = channels.frequency_ghz / channels.setup.instrument.passband.high_ghz
        for power, size in enumerate(_UNKNOWN_GAIN):
            for alone in np.eye(len(spectra)):
                patterns.append(self._flat(spectra * (size * x**power), self._mixes * alone))
        return np.reshape(patterns, (len(patterns), np.count_nonzero(self._kept))).T

    def by_class(self, drifts: Floats) -> Floats:
        """Return (null, pattern) drifts of a whole scan's gains as those of each class of load.

        A class is seen at its own times, and so with its own gains. That shows in a warm scan.
        """
        first, count = self._fringed * len(self.rings), self.rings.shape[1]
        block = np.nonzero(self._kept)[0] - first
        classes = np.unique(block[block >= 0] % count) if len(self.rings) == 1 else np.zeros(0, int)
        sizes = (self._scans * np.maximum(self.rings[0, classes], _DRIFT_SHARE)) ** -0.5
        own = (block[:, None] >= 0) & (block[:, None] % count == classes)
        each = (own * sizes)[:, :, None] * drifts[:, None]
        return np.asarray(each.reshape(len(drifts), classes.size * drifts.shape[1]))

    def covariance(self, columns: Floats) -> Floats:
        """Return the covariance that the real noise gives ``columns.T @ residual``.

        The weights ignore that the window and the mirror's jitter correlate the channels.
        The measured draws do not.
        """
        spread = np.zeros((columns.shape[1], *self._kept.shape))
        spread[:, self._kept] = columns.T * self._root[self._kept]
        total = self._floor * np.tensordot(spread, spread, ((1, 2, 3), (1, 2, 3)))
        for block, mix in enumerate(self._mix):
            scores = spread[:, block] @ self._draws[mix].T * self._noise_scale[block]
            total += np.tensordot(scores, scores, ((1, 2), (1, 2))) / scores.shape[2]
        # An error of a whole scan's zero path is not in the draws.
        moved_m = self.channels.zero_path_m + self._zero_path_error_m
        there, here = (
            self.residual(self.corrected_w, channels) @ columns
            for channels in (replace(self.channels, zero_path_m=moved_m), self.channels)
        )
        return np.asarray(total + np.outer(there - here, there - here))

    def _spectra(self, strokes_w: Floats, channels: Channels) -> Complexes:
        """Return (detector, ring then class, sum or difference, channel) in Jy/sr."""
        forward, reverse = strokes_w[:, :, 0], strokes_w[:, :, 1, ::-1]
        classes_w = np.stack([forward + reverse, forward - reverse], axis=2) / 2
        rings_w = np.einsum("rc,dcks->drks", self.rings, classes_w)
        classes_w -= classes_w @ self._fit_smooth @ self._smooth.T
        rows_w = np.concatenate([rings_w, classes_w], axis=1)
        spectra = channels.transform(rows_w.reshape(-1, rows_w.shape[3]))
        return np.asarray(spectra.reshape(*rows_w.shape[:3], -1) * self._per_w[:, None, None])

    def _flat(self, spectra: Complexes, mixes: Floats) -> Floats:
        mixed, rings = np.tensordot(mixes, spectra.view(float), 1), len(self.rings)
        parts = mixed[: self._fringed, :rings], mixed[self._fringed :, rings:]
        blocks = np.concatenate([part.reshape(-1, *self._kept.shape[1:]) for part in parts])
        return np.asarray((blocks * self._root)[self._kept])
