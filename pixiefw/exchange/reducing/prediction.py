"""Linear prediction of evenly spaced samples.

Fringes fill only a part of the sampled band, so each sample can be predicted from its neighbours.
With A the filter that gives the error of the best prediction, forwards and backwards, the samples
x cost χ² = xᵀQx, where Q = AᵀA.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pixiefw.core.base.arrays import Floats, Ints

ORDER = 32
FADE = 64
PRECISION = 1e-5
"""Of the signal's range: the least noise that is assumed."""


class Predictor:
    """The matrix Q of one series."""

    def __init__(self, x: Floats, floor: float, blunt: float) -> None:
        """Fit the filter as if white noise were added: `floor`, plus `blunt` times its error."""
        self.size, self.order = x.size, min(ORDER, x.size // 8)
        rows = sliding_window_view(x, self.order + 1)
        blocks = (rows[start : start + 8192].copy() for start in range(0, len(rows), 8192))
        gram = sum(block.T @ block for block in blocks) / len(rows)
        gram = (gram + np.flip(gram)) / 2 + floor**2 * np.eye(self.order + 1)
        gram += blunt**2 / np.linalg.inv(gram)[0, 0] * np.eye(self.order + 1)
        self.taps = np.r_[1, -np.linalg.solve(gram[1:, 1:], gram[1:, 0])]
        shifted = sliding_window_view(np.pad(self.taps, (0, self.order + 1)), self.order + 1)
        self._sums = np.pad((self.taps * shifted).cumsum(axis=1), ((0, 0), (1, 0)))
        self.norm = np.sqrt(self.entries(*[np.arange(x.size)] * 2))

    def entries(self, rows: Ints, columns: Ints) -> Floats:
        """Return elements of Q. Near the ends of the series, fewer predictions use a sample."""
        apart = np.minimum(abs(rows - columns), self.order + 1)
        total = np.zeros(apart.shape)
        for last in (np.maximum(rows, columns), self.size - 1 - np.minimum(rows, columns)):
            total += self._sums[apart, np.minimum(self.size - last, self.order + 1)]
            total -= self._sums[apart, np.maximum(self.order - last, 0)]
        return np.asarray(total / 2)

    def errors(self, x: Floats) -> Floats:
        """Return the error of the forward prediction of each sample that has one."""
        return np.asarray(np.convolve(x, self.taps, "valid"))

    def times(self, x: Floats) -> Floats:
        """Return Qx."""
        forward, backward = (np.convolve(self.errors(y), self.taps[::-1]) for y in (x, x[::-1]))
        return np.asarray((forward + backward[::-1]) / 2)


def continued(x: Floats) -> Floats:
    """Return a series that fades out over `FADE` predicted samples beyond each end.

    An abrupt end would ring through the series when that is filtered.
    """
    fade = np.cos(np.pi / 2 * np.linspace(0, 1, FADE) ** 2) ** 2
    return np.concatenate([(_next(x[::-1]) * fade)[::-1], x, _next(x) * fade])


def _next(x: Floats) -> Floats:
    """Return the samples that would come next, or zeros if the prediction diverges."""
    from scipy.signal import lfilter, lfiltic

    x = x[-8 * ORDER :]
    taps = Predictor(x, PRECISION * abs(x).max() + 1e-150, 0.0).taps
    found = lfilter([1.0], taps, np.zeros(FADE), zi=lfiltic([1.0], taps, x[::-1]))[0]
    return np.asarray(found if abs(found).max() <= 2 * abs(x).max() else np.zeros(FADE))
