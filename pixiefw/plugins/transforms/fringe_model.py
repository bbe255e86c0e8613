"""A model of one detector's fringes, learned from one scan of its own samples.

The sky gives interferograms of a few shapes, whose amplitudes fill only some of the modes
along the ring. The shapes are the samples' principal components, and each amplitude is
Wiener filtered. That leaves room to tell a glitch from the sky even on the white-light
fringe, where a fit within one stroke could not.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from pixiefw.api import Floats

Singles = NDArray[np.float32]
_SIGNIFICANT = 2.0
_BLOCK = 128


class FringeModel:
    """Follows `samples`, as (stroke, sample) in time order, while glitches are taken out."""

    _shapes: Floats
    _amplitudes: Singles

    def __init__(self, samples: Singles, rank: int) -> None:
        self._samples = samples
        # Any start will do that is not orthogonal to the sky; a fixed one is repeatable.
        start = np.random.default_rng(0).standard_normal((len(samples), rank), np.float32)
        self._learn_shapes(start)
        self._gain = np.zeros(rank)

    def subtract(self, out: Singles) -> None:
        """Improve the model, and set `out` to the samples less it."""
        self._learn_shapes(self._amplitudes @ _whitener(self._amplitudes))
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
        for direction, shapes in enumerate(self._in_time_order()):
            for start in range(direction, len(out), _BLOCK):
                block = slice(start, start + _BLOCK, 2)
                np.subtract(self._samples[block], smooth[block].copy() @ shapes.T, out=out[block])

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

    def _learn_shapes(self, weights: NDArray[np.floating]) -> None:
        """Take one step of subspace iteration."""
        forward, reverse = (
            weights[direction::2].astype(np.float32).T @ self._samples[direction::2]
            for direction in (0, 1)
        )
        self._shapes = np.linalg.qr((forward + reverse[:, ::-1]).T.astype(float))[0]
        self._amplitudes = np.empty((len(self._samples), self._shapes.shape[1]), np.float32)
        for direction, shapes in enumerate(self._in_time_order()):
            np.matmul(self._samples[direction::2], shapes, out=self._amplitudes[direction::2])


def _whitener(columns: Singles) -> Floats:
    """Return the matrix that makes columns orthonormal."""
    wide = columns.astype(float)
    power, axes = np.linalg.eigh(wide.T @ wide)
    return np.asarray(axes / np.sqrt(np.maximum(power, max(1e-15 * power[-1], 1e-300))))
