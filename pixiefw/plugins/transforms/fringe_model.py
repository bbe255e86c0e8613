"""A model of one detector's fringes, learned from one scan of its own samples.

The sky gives interferograms of a few shapes, whose amplitudes fill only some of the modes
along the ring. The shapes are the samples' principal components, and each amplitude is
Wiener filtered. That leaves room to tell a glitch from the sky even on the white-light
fringe, where a fit within one stroke could not.
"""

from itertools import pairwise, starmap

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from pixiefw.api import Floats, kernel

Singles = NDArray[np.float32]
_SIGNIFICANT = 2.0
_FEW_PAIRS = 400
"""So many pairs of strokes, spread around the ring, give the first shapes."""
_ARC_PAIRS, _CLIPPED = 96, 5.0
"""Fringes too faint for a shape are averaged over so many pairs, with hits cut to this size."""


class FringeModel:
    """Follows `samples`, as (stroke, sample) in time order, while glitches are taken out."""

    _shapes: Floats

    def __init__(self, samples: Singles, rank: int, first: int) -> None:
        """Ignore the samples before the `first`. They are replaced by what the shapes predict."""
        self._samples, self._first = samples, first
        # Any start will do that is not orthogonal to the sky; a fixed one is repeatable.
        step = max(1, len(samples) // 2 // _FEW_PAIRS)
        while step > 1 and (step % 2 == 0 or step % 3 == 0):  # so that it meets every spin angle
            step -= 1
        few = samples.reshape(-1, 2, samples.shape[1])[1::step].reshape(-1, samples.shape[1])
        start = np.random.default_rng(0).standard_normal((len(few), rank), np.float32)
        self._learn_shapes(few, start)
        self._learn_shapes(few, _orthonormal(self._project(few)))
        self._update_amplitudes()
        self._gain = np.zeros(rank)

    def subtract(self, out: Singles) -> None:
        """Improve the model, and set `out` to the samples minus it."""
        self._learn_shapes(self._samples[2:], _orthonormal(self._amplitudes[2:]))
        self._update_amplitudes()
        # Principal axes, so that each amplitude has its own spectrum along the ring.
        amplitudes = self._amplitudes.astype(float)
        axes = np.linalg.eigh(amplitudes.T @ amplitudes)[1]
        self._shapes = self._shapes @ axes
        modes = fft.rfft(axes.T @ amplitudes.T)
        width = max(5, modes.shape[1] // 64)
        power = ndimage.convolve1d(abs(modes) ** 2, np.full(width, 1 / width), mode="mirror")
        noise = np.quantile(power, 0.2, axis=1, keepdims=True) * (1 + 1.5 / np.sqrt(width))
        gain = np.where(power > _SIGNIFICANT * noise, 1 - noise / np.maximum(power, 1e-300), 0)
        self._gain = gain.mean(axis=1)
        smooth = fft.irfft(modes * gain, len(amplitudes)).T.astype(np.float32)
        shapes = np.ascontiguousarray(np.swapaxes(self._in_time_order(), 1, 2))
        smooth, pairs = np.ascontiguousarray(smooth), len(out) // 2
        ends = 2 * np.linspace(0, pairs, max(1, pairs // _ARC_PAIRS) + 1).astype(int)
        for arc in starmap(slice, pairwise(ends)):
            _subtract_model(self._samples[arc], smooth[arc], shapes, out[arc])
            _subtract_steady(out[arc])

    def kept(self, template: Floats) -> Floats:
        """Return the share of a pulse that the model does not absorb, by start in a stroke pair."""
        shapes = np.concatenate(self._in_time_order(), dtype=float)
        length = len(shapes)
        spectrum = fft.rfft(template, length).conj()[:, None]
        overlap = fft.irfft(fft.rfft(shapes, axis=0) * spectrum, length, axis=0)
        return np.asarray(np.maximum(1 - overlap**2 @ self._gain, 0.1))

    def _in_time_order(self) -> tuple[Singles, Singles]:
        shapes = self._shapes.astype(np.float32)
        return shapes, shapes[::-1].copy()

    def _learn_shapes(self, samples: Singles, weights: Singles) -> None:
        """Take one step of subspace iteration."""
        forward, reverse = (weights[way::2].T @ samples[way::2] for way in (0, 1))
        self._shapes = np.linalg.qr((forward + reverse[:, ::-1]).T.astype(float))[0]

    def _update_amplitudes(self) -> None:
        first, stroke = self._first, self._samples[0]
        fitted = np.linalg.lstsq(self._shapes[first:], stroke[first:], rcond=1e-2)[0]
        stroke[:first] = self._shapes[:first] @ fitted
        self._amplitudes = self._project(self._samples)

    def _project(self, samples: Singles) -> Singles:
        amplitudes = np.empty((len(samples), self._shapes.shape[1]), np.float32)
        for direction, shapes in enumerate(self._in_time_order()):
            np.matmul(samples[direction::2], shapes, out=amplitudes[direction::2])
        return amplitudes


@kernel
def _subtract_model(samples: Singles, amplitudes: Singles, shapes: Singles, out: Singles) -> None:
    """Subtract (stroke, shape) amplitudes times (direction, shape, sample), four at a time."""
    rank = amplitudes.shape[1]
    for stroke in range(len(out)):
        row, given, own = out[stroke], samples[stroke], shapes[stroke % 2]
        for i in range(row.size):
            row[i] = given[i]
        for k in range(rank - 4, -1, -4):
            a, b, c, d = amplitudes[stroke, k : k + 4]
            p, q, r, s = own[k], own[k + 1], own[k + 2], own[k + 3]
            for i in range(row.size):
                row[i] -= a * p[i] + b * q[i] + c * r[i] + d * s[i]
        for k in range(rank % 4):
            a, p = amplitudes[stroke, k], own[k]
            for i in range(row.size):
                row[i] -= a * p[i]


@kernel
def _subtract_steady(residual: Singles) -> None:
    """Subtract the mean fringes of each direction. Left in, they would bias the hits' sizes."""
    strokes, samples = residual.shape
    limit = np.float32(_CLIPPED)
    for direction in range(2):
        mean = np.zeros(samples, np.float32)
        for stroke in range(direction, strokes, 2):
            row = residual[stroke]
            for i in range(samples):
                mean[i] += max(min(row[i], limit), -limit)
        mean = (mean - mean.mean()) * np.float32(2 / strokes)
        for stroke in range(direction, strokes, 2):
            row = residual[stroke]
            for i in range(samples):
                row[i] -= mean[i]


def _orthonormal(columns: Singles) -> Singles:
    """Return orthonormal columns with the same span."""
    wide = columns.astype(float)
    power, axes = np.linalg.eigh(wide.T @ wide)
    root = np.sqrt(np.maximum(power, max(1e-15 * power[-1], 1e-300)))
    return np.asarray(wide @ (axes / root), np.float32)
