"""Finding and replacing glitches, and filling short gaps, by linear prediction.

Fringes fill only a part of the sampled band, so each sample can be predicted from its neighbours.
With A the filter that gives the error of the best prediction, forwards and backwards, the samples
x cost χ² = xᵀQx, where Q = AᵀA. Then

    t = Qx / √diag(Q)

is how far each sample stands from what the others predict, and the values of a set U of unknown
samples that cost least are found by subtracting Q[U, U]⁻¹ (Qx)[U]. The filter and the unknown
samples are fitted in turn.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from pixiefw.core.base.arrays import Bools, Floats, Ints

_ORDER = 32
_ROUNDS = 12
_THRESHOLD = 6.0
"""In units of the noise. Gaussian noise passes it once in 500 million samples."""
_NEAR = 16
"""How many samples to each side of its peak a glitch may have."""
_PRECISION = 1e-5
"""Of the signal's range: the least noise that is assumed."""


class _Predictor:
    """The matrix Q of one series."""

    def __init__(self, x: Floats, floor: float, blunt: float) -> None:
        """Fit the filter as if white noise were added: `floor`, plus `blunt` times its error."""
        self.size, self.order = x.size, min(_ORDER, x.size // 8)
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
        return np.convolve(x, self.taps, "valid")

    def times(self, x: Floats) -> Floats:
        """Return Qx."""
        forward, backward = (np.convolve(self.errors(y), self.taps[::-1]) for y in (x, x[::-1]))
        return np.asarray(forward + backward[::-1]) / 2


def mend(signal: Floats, deglitch: bool) -> tuple[Floats, Floats, list[int]]:
    """Replace NaN, and glitches if asked, in evenly spaced samples.

    Returns
    -------
    signal
        The mended samples.
    excess
        The rms error of each one beyond the steady noise. It is large where a gap was hard to
        fill, where jitter of the delay meets steep fringes, and at a glitch that was left in.
    glitches
        The index of the largest sample of each glitch.
    """
    unknown = np.isnan(signal)
    start = np.interp(np.arange(signal.size), np.flatnonzero(~unknown), signal[~unknown])
    levels = np.unique(signal[~unknown])
    if levels.size < 2 or signal.size < 32:
        return start, np.zeros(signal.size), []
    x, missing, offset = start - np.median(start), unknown.copy(), np.median(start)
    # A sharp filter would learn to predict a large glitch, so a blunt one looks first.
    for blunt in (0.5, 0.0):
        for _ in range(_ROUNDS):
            # A digitizer's last bit is no glitch.
            floor = max(_PRECISION * np.ptp(x), np.diff(levels).min() / 3)
            model, before = _Predictor(x, floor, blunt), x.copy()
            variance = _fill(x, unknown, model)
            t = model.times(x) / model.norm
            noise = max(1.4826 * np.median(abs(t[~unknown])), floor * model.norm.max())
            found = deglitch and _flag(t / noise, unknown, model)
            if not found and (blunt or abs(x - before).max() <= noise / model.norm.max()):
                break
    # A sample that ends up close to its measured value was flagged by mistake.
    unknown &= missing | ((x + offset - start) ** 2 > 9 * noise**2 * variance)
    x = np.where(unknown, x, start - offset)
    variance = _fill(x, unknown, model)
    t = model.times(x) / model.norm
    # The prediction is poorest at the zero path, so its error is measured near each sample.
    local = uniform_filter1d(np.pad(model.errors(x) ** 2, (model.order, 0), "edge"), 2 * _NEAR + 1)
    outlying = np.maximum(uniform_filter1d(t**2, 9) - 4 * noise**2, 0) / model.norm.max() ** 2
    # Where neighbours err together, t shows only a part of the error.
    excess = np.sqrt(4 * outlying + variance * np.maximum(local, noise**2))
    change = abs(x + offset - start)
    glitches = [int(run[change[run].argmax()]) for run in _runs(unknown & ~missing, 3)]
    return np.where(unknown, x + offset, signal), excess, glitches


def continuation(x: Floats, count: int) -> Floats:
    """Return the samples that would come next, or zeros if the prediction diverges."""
    from scipy.signal import lfilter, lfiltic

    x = x[-8 * _ORDER :]
    taps = _Predictor(x, _PRECISION * abs(x).max() + 1e-150, 0.0).taps
    found = lfilter([1.0], taps, np.zeros(count), zi=lfiltic([1.0], taps, x[::-1]))[0]
    return np.asarray(found if abs(found).max() <= 2 * abs(x).max() else np.zeros(count))


def _runs(chosen: Bools, apart: int) -> list[Ints]:
    index = np.flatnonzero(chosen)
    return np.split(index, 1 + np.flatnonzero(np.diff(index) > apart)) if index.size else []


def _fill(x: Floats, unknown: Bools, model: _Predictor) -> Floats:
    """Set the unknown samples. Return their variance, over that of the prediction's error."""
    variance = np.zeros(x.size)
    for run in _runs(unknown, model.order):
        for index in np.array_split(run, 1 + run.size // 200):
            low = max(0, index[0] - 2 * model.order)
            pull = model.times(x[low : index[-1] + 2 * model.order + 1])[index - low]
            covariance = np.linalg.inv(model.entries(index[:, None], index))
            x[index] -= covariance @ pull
            variance[index] = abs(covariance).sum(axis=1)  # neighbours err together
    return variance


def _flag(t: Floats, unknown: Bools, model: _Predictor) -> bool:
    """Add the samples of each glitch to `unknown`, and return whether there were any."""
    size = abs(t)
    found = False
    # A large glitch rings in t for as long as the filter, so its neighbours wait a round.
    peaks = (size == maximum_filter1d(size, 2 * _NEAR)) & (size > _THRESHOLD)
    for peak in np.flatnonzero(peaks & (size > maximum_filter1d(size, 3 * _ORDER) / 2)):
        near = np.arange(max(0, int(peak) - _NEAR), min(t.size, int(peak) + _NEAR + 1))
        chosen = _glitch(
            t[near] * model.norm[near], model.entries(near[:, None], near), unknown[near]
        )
        unknown[near[chosen]] = True
        found |= bool(chosen)
    return found


def _glitch(pull: Floats, q: Floats, unknown: Bools) -> list[int]:
    """Return the few samples that explain a peak in t, or none if it is not a glitch.

    The sample that lowers χ² most is freed, again and again. The central fringe also makes a
    peak, but freeing a few samples hardly lowers that one, or else changes them by much more than
    their residuals.
    """
    norm = np.sqrt(np.diag(q))
    height = abs(pull / norm).max()
    known = np.flatnonzero(unknown).tolist()
    freed: list[int] = []
    best: list[int] = []
    best_gain, rest, left = 1.6, q.copy(), pull.copy()
    for count in range(min(len(known) + 3 * _NEAR // 2, pull.size - 4)):
        score = left**2 / np.maximum(np.diag(rest), 1e-12 * norm**2)
        score[freed] = -1
        pick = known[count] if count < len(known) else int(score.argmax())
        column = rest[pick] / rest[pick, pick]
        left, rest = left - column * left[pick], rest - np.outer(column, rest[pick])
        freed.append(pick)
        peak = max(abs(left / norm).max(), _THRESHOLD / 2)
        # Each sample that is freed must lower the peak by a further quarter.
        if (gain := height / peak / 1.25 ** (count + 1 - len(known))) > best_gain:
            best, best_gain = freed.copy(), gain
        if peak == _THRESHOLD / 2:
            break
    while len(best) > len(known):
        covariance = np.linalg.inv(q[np.ix_(best, best)])
        change = covariance @ pull[best]
        need = (abs(change) / np.sqrt(np.diag(covariance)))[len(known) :]
        if need.min() > _THRESHOLD / 2:
            return best[len(known) :] if abs(change).max() < 8 * height / norm.min() else []
        del best[len(known) + need.argmin()]
    return []
