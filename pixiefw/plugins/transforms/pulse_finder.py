"""Learning a pulse's shape, and finding and fitting pulses, in noise of unit variance."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pixiefw.api import Floats, Ints, kernel

Singles = NDArray[np.float32]
_MOST_IN_A_PILE = 12
_BLOCK = 2048


class Pulses(NamedTuple):
    """Where pulses start, in rising order, and their amplitudes on a template of unit norm."""

    start: Ints
    amplitude: Floats


NO_PULSES = Pulses(np.zeros(0, np.int64), np.zeros(0))


@kernel
def sudden_rises(residual: Singles, threshold: float) -> Ints:
    """Return where the samples jump up from the baseline; this needs no template."""
    found = []
    step = np.float32(threshold * np.sqrt(2))
    for i in range(1, residual.size):
        if residual[i] - residual[i - 1] > step and residual[i] > threshold:
            found.append(i)
    return np.array(found, np.int64)


def isolated(start: Ints, length: int, size: int) -> NDArray[np.bool_]:
    """Return which pulses have a clear baseline before them and nothing on their tail."""
    gaps = np.diff(start, prepend=0, append=size)
    return np.asarray((gaps[:-1] > 2 * length) & (gaps[1:] > length))


@kernel
def co_add(residual: Singles, start: Ints, weight: Floats, length: int) -> Floats:
    """Return the weighted sum of the samples after each start, minus the baseline before."""
    total = np.zeros(length)
    for pulse in range(start.size):
        at = start[pulse]
        baseline = residual[at - length : at - 1].mean()
        for k in range(length):
            total[k] += weight[pulse] * (residual[at + k] - baseline)
    return total


@kernel
def add_pulses(out: NDArray[np.floating], pulses: Pulses, template: Floats) -> None:
    """Add pulses to samples."""
    for pulse in range(pulses.start.size):
        at = pulses.start[pulse]
        amplitude = pulses.amplitude[pulse]
        for k in range(min(template.size, out.size - at)):
            out[np.uint64(at + k)] += amplitude * template[k]


@kernel
def misfit(residual: Singles, start: Ints, length: int) -> Floats:
    """Return χ² of the samples after each start."""
    total = np.zeros(start.size)
    for pulse in range(start.size):
        for value in residual[start[pulse] : start[pulse] + length]:
            total[pulse] += value * value
    return total


@kernel
def scores(residual: Singles, start: Ints, template: Floats) -> Floats:
    """Return the matched filter's output at each start."""
    total = np.zeros(start.size)
    for pulse in range(start.size):
        at = start[pulse]
        for k in range(min(template.size, residual.size - at)):
            total[pulse] += template[k] * residual[np.uint64(at + k)]
    return total


@kernel
def find(
    residual: Singles, template: Floats, kept: Floats, threshold: float, score: Singles
) -> Pulses:
    """Return the pulses that a matched filter finds, each pile of them fitted jointly.

    `kept` is the share of a pulse that is in `residual`, by start, and repeats. The
    amplitudes are those in `residual`. `score` is work space of its size.
    """
    length = template.size
    overlap = np.correlate(template, template, "full")[length - 1 :]
    limit = (threshold * np.sqrt(kept)).astype(np.float32)
    taps, lowest = template.astype(np.float32), limit.min()
    above, count = np.empty(score.size + 1, np.int32), 0
    for offset in range(0, residual.size, _BLOCK):
        block = score[offset : offset + _BLOCK]
        _filter(residual[offset:], taps, block)
        count = _list_above(block, lowest, offset, above, count)
    starts, amplitudes = (
        np.empty(count + _MOST_IN_A_PILE, np.int64),
        np.empty(count + _MOST_IN_A_PILE),
    )
    found = first = 0
    while first < count:
        last = first
        while last + 1 < count and above[last + 1] < above[last] + length:
            last += 1
        low, high = above[first], above[last]
        best = low
        for i in range(low + 1, high + 1):
            best = i if score[i] > score[best] else best
        # Most piles are one pulse, which leaves nothing above the lowest limit.
        alone, size = True, score[best]
        for i in range(low, high + 1):
            apart = abs(i - best)
            alone &= score[i] - (size * overlap[apart] if apart < length else 0.0) <= lowest
        if not alone:
            room = slice(found, found + min(_MOST_IN_A_PILE, last + 1 - first))
            pile = score[low : high + 1]
            found += _fit_pile(pile, low, overlap, limit, starts[room], amplitudes[room])
        elif size > limit[best % limit.size]:
            starts[found], amplitudes[found], found = best, size, found + 1
        first = last + 1
    real = amplitudes[:found] > 0
    return Pulses(starts[:found][real], amplitudes[:found][real])


def filtered(samples: Singles, template: Floats) -> Singles:
    """Return the matched filter's output, wherever the whole template fits."""
    out = np.empty(samples.size - template.size + 1, np.float32)
    _filter(samples, template.astype(np.float32), out)
    return out


@kernel
def _list_above(
    score: Singles, level: float, offset: int, out: NDArray[np.int32], count: int
) -> int:
    """Append the places of scores above a level to the first `count` of `out`; return the count."""
    end, run = np.uint64(count), np.uint64(16)
    for first in range(0, score.size, 16):
        start, any_above = np.uint64(first), first + 16 > score.size
        if not any_above:
            for i in range(run):
                any_above |= score[start + np.uint64(i)] > level
        if any_above:
            for i in range(first, min(first + 16, score.size)):
                out[end] = offset + i  # without a branch, which would often be mispredicted
                end += np.uint64(score[i] > level)
    return int(np.int64(end))


@kernel
def _filter(samples: Singles, taps: Singles, out: Singles) -> None:
    """Correlate samples with taps, five taps to each pass over `out`."""
    for i in range(out.size):
        out[i] = 0
    whole = taps.size // 5 * 5 if samples.size >= out.size + taps.size - 1 else 0
    for k in range(0, whole, 5):
        a, b, c, d, e = taps[k], taps[k + 1], taps[k + 2], taps[k + 3], taps[k + 4]
        x = samples[k:]
        for i in range(out.size):
            out[i] += a * x[i] + b * x[i + 1] + c * x[i + 2] + d * x[i + 3] + e * x[i + 4]
    for k in range(whole, taps.size):
        a, x = taps[k], samples[k : k + out.size]
        for i in range(x.size):
            out[i] += a * x[i]


@kernel
def _fit_pile(
    score: Singles, low: int, overlap: Floats, limit: Singles, starts: Ints, sizes: Floats
) -> int:
    """Add pulses one at a time where most is left, refitting all of them after each.

    Fills `starts` and `sizes`, and returns how many there are.
    """
    count = 0
    while count < starts.size:
        best = 0
        for i in range(score.size):
            best = i if score[i] > score[best] else best
        if score[best] <= limit[(low + best) % limit.size]:
            break
        place = count
        while place and starts[place - 1] > low + best:
            starts[place], sizes[place] = starts[place - 1], sizes[place - 1]
            place -= 1
        starts[place], sizes[place], count = low + best, 0.0, count + 1
        for _ in range(200):
            largest = 0.0
            for pulse in range(count):
                at = starts[pulse] - low
                change = max(score[at], -sizes[pulse])
                sizes[pulse] += change
                largest = max(largest, abs(change))
                for i in range(max(0, at - overlap.size + 1), min(score.size, at + overlap.size)):
                    score[i] -= change * overlap[abs(i - at)]
            if largest < 1e-3 or count == 1:
                break
    return count
