"""Finding and replacing glitches, and filling short gaps.

With Q the matrix of the linear prediction,

    t = Qx / √diag(Q)

is how far each sample stands from what the others predict. The values of a set U of unknown
samples that cost least are found by subtracting Q[U, U]⁻¹ (Qx)[U]. The prediction and the unknown
samples are fitted in turn.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from pixiefw.core.base.arrays import Bools, Floats, Ints
from pixiefw.exchange.reducing.prediction import ORDER, PRECISION, Predictor

_ROUNDS = 12
_THRESHOLD = 6.0
"""In units of the noise. Gaussian noise passes it once in 500 million samples."""
_NEAR = 16
"""How many samples to each side of its peak a glitch may have."""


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
    missing = np.isnan(signal)
    start = np.interp(np.arange(signal.size), np.flatnonzero(~missing), signal[~missing])
    levels = np.unique(signal[~missing])
    if levels.size < 2 or signal.size < 32:
        return start, np.zeros(signal.size), []
    offset, last_bit = np.median(start), float(np.diff(levels).min())
    start -= offset
    spared = np.full(signal.size, not deglitch)
    for _ in range(3):
        x, unknown = start.copy(), missing.copy()
        model, variance, noise = _search(x, unknown, spared, last_bit)
        wrong = _mistaken(x, start, unknown & ~missing, noise * np.sqrt(variance))
        if not wrong.any():
            break
        spared |= wrong
    t = model.times(x) / model.norm
    # Where neighbours err together, t shows only a part of the error; hence the factor 4.
    outlying = 4 * np.maximum(uniform_filter1d(t**2, 9) - 4 * noise**2, 0) / model.norm.max() ** 2
    # The prediction is poorest at the zero path, so its error is measured near each sample.
    local = uniform_filter1d(np.pad(model.errors(x) ** 2, (model.order, 0), "edge"), 2 * _NEAR + 1)
    excess = np.sqrt(outlying * deglitch + variance * np.maximum(local, noise**2))
    glitches = []
    for run in _runs(unknown & ~missing, 3):
        change, span = abs(x - start)[run], slice(run[0], run[-1] + 1)
        glitches.append(int(run[change.argmax()]))
        if not unknown[span].all():
            # The samples in between may be the glitch, which the others now only smooth over.
            excess[span] = np.maximum(excess[span], min(2 * change.min(), np.ptp(x)))
    return np.where(unknown, x + offset, signal), excess, glitches


def _search(
    x: Floats, unknown: Bools, spared: Bools, last_bit: float
) -> tuple[Predictor, Floats, float]:
    """Flag and fill in place. Return the last model, the result of `_fill`, and the rms of t."""
    # A sharp filter would learn to predict a large glitch, so a blunt one looks first.
    for blunt in (0.5, 0.0):
        for count in range(_ROUNDS):
            floor = max(PRECISION * np.ptp(x), last_bit / 3)  # a digitizer's step is no glitch
            model, before = Predictor(x, floor, blunt), x.copy()
            variance = _fill(x, unknown, model)
            t = model.times(x) / model.norm
            noise = max(1.4826 * np.median(abs(t[~unknown])), floor * model.norm.max())
            found = count < _ROUNDS - 1 and _flag(t / noise, unknown, spared, model)
            if not found and (blunt or abs(x - before).max() <= noise / model.norm.max()):
                break
    return model, variance, float(noise)


def _mistaken(x: Floats, measured: Floats, flagged: Bools, error: Floats) -> Bools:
    """Return the flagged samples that are not glitches after all."""
    change = measured - x
    wrong = abs(change) < 3 * error
    # Fringes that are cut by an end cannot be predicted, so there a glitch must outdo them.
    for end in (slice(_NEAR), slice(-_NEAR, None)):
        wrong[end] |= abs(change[end]) < np.ptp(x[end]) / 2
    wrong &= flagged
    # A glitch goes one way. What swings both ways is the burst of a wide, coarsely sampled band.
    for run in _runs(flagged, 2):
        if run.size > 2 and abs(change[run].sum()) < abs(change[run]).sum() / 2:
            wrong[max(0, run[0] - 2) : run[-1] + 3] = True
    return wrong


def _runs(chosen: Bools, apart: int) -> list[Ints]:
    index = np.flatnonzero(chosen)
    return np.split(index, 1 + np.flatnonzero(np.diff(index) > apart)) if index.size else []


def _fill(x: Floats, unknown: Bools, model: Predictor) -> Floats:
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


def _flag(t: Floats, unknown: Bools, spared: Bools, model: Predictor) -> bool:
    """Add the samples of each glitch to `unknown`, and return whether there were any."""
    size = abs(t)
    found = False
    # A large glitch rings in t for as long as the filter, so its neighbours wait a round.
    peaks = (size == maximum_filter1d(size, 2 * _NEAR)) & (size > _THRESHOLD) & ~spared
    for peak in np.flatnonzero(peaks & (size > maximum_filter1d(size, 3 * ORDER) / 2)):
        near = np.arange(max(0, int(peak) - _NEAR), min(t.size, int(peak) + _NEAR + 1))
        chosen = _glitch(
            t[near] * model.norm[near], model.entries(near[:, None], near), unknown[near]
        )
        new = near[chosen][~spared[near[chosen]]]
        unknown[new] = True
        found |= bool(new.size)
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
            if abs(change).max() >= 8 * height / norm.min():
                return []
            # A large glitch spoils the filter, so much smaller changes wait for the next one.
            size = abs(change[len(known) :])
            return [best[len(known) + int(i)] for i in np.flatnonzero(size > size.max() / 4)]
        del best[len(known) + need.argmin()]
    return []
