"""The Fourier transform of a scan's samples along its ring, at each delay.

For each weighted sum of detectors, and each delay z_j, it is

    X_n(z_j) = Σ_s x_s(z_j) exp(−2πi n s / M),      s = 0 … M − 1 strokes

1. `_mix` sums the detectors, and reverses the odd strokes so that column j is always the same
   delay. It writes (mix, tile, stroke, delay in the tile): the transform runs over strokes, and
   in a plain (stroke, delay) array each of its steps would miss the cache.
2. `transform` makes one real FFT over the strokes, in place.
3. `pick` unpacks only the modes that are asked for. The samples are real, so modes above M/2
   come from X_n = X*_{M − n}. Modes 0 and M/2 have no imaginary part.
"""

import ducc0
import numpy as np

from pixiefw.core.base.arrays import ArrayPool, Complexes, Floats, Ints
from pixiefw.core.base.jit import kernel

_TILE = 8
"""Delays that are stored together. All their strokes fit in the cache, which halves the time."""
_STROKES = 16
"""Mixed at a time, so that a tile is written in runs."""


def transform(power_w: Floats, weights: Floats, pool: ArrayPool) -> Floats:
    """Return the modes of each weighted sum of detectors, packed for `pick`."""
    _, strokes, samples = power_w.shape
    packed = pool.empty((len(weights), -(-samples // _TILE), strokes, _TILE))
    _mix(power_w, weights, packed)
    ducc0.fft.r2r_fftpack(packed, axes=(2,), real2hermitian=True, forward=True, out=packed)
    return packed


@kernel
def pick(packed: Floats, modes: Ints, factor: Complexes, samples: int) -> Complexes:
    """Return any modes of one sum, each times its factor, as (mode, rising delay)."""
    tiles, strokes, _ = packed.shape
    out = np.empty((modes.size, samples), np.complex128)
    # FFTPACK's layout has the real and the imaginary part of mode k in rows 2k − 1 and 2k.
    real, imag, sign = np.empty_like(modes), np.empty_like(modes), np.empty(modes.size)
    for row in range(modes.size):
        wrapped = modes[row] % strokes
        mode = min(wrapped, strokes - wrapped)
        real[row], imag[row] = max(2 * mode - 1, 0), min(2 * mode, strokes - 1)
        sign[row] = np.sign(strokes - 2 * wrapped) if mode else 0
    for first in range(0, modes.size, _STROKES):
        for tile in range(tiles):
            low = min(tile * _TILE, samples - _TILE)
            for row in range(first, min(first + _STROKES, modes.size)):
                cosine, sine = packed[tile, real[row]], packed[tile, imag[row]]
                scale, flip = factor[row], sign[row]
                for i in range(_TILE):
                    out[row, np.uint64(low + i)] = scale * complex(cosine[i], flip * sine[i])
    return out


@kernel
def _mix(power_w: Floats, weights: Floats, out: Floats) -> None:
    """Sum detectors in order of rising delay, minus the constant that would cost digits."""
    detectors, strokes, samples = power_w.shape
    mixes, tiles = out.shape[:2]
    rows = np.empty((mixes, _STROKES, samples + _TILE))
    # One loop over four detectors is much the fastest; any that are missing get no weight.
    index = [min(detector, detectors - 1) for detector in range(4)]
    a_w, b_w, c_w, d_w = [power_w[detector, 0, 0] for detector in index]
    padded = np.zeros((mixes, 4))
    for mix, detector in np.ndindex(mixes, detectors):
        padded[mix, detector] = weights[mix, detector]
    for first in range(0, strokes, _STROKES):
        count = min(_STROKES, strokes - first)
        for stroke in range(count):
            a, b = power_w[index[0], first + stroke], power_w[index[1], first + stroke]
            c, d = power_w[index[2], first + stroke], power_w[index[3], first + stroke]
            for mix in range(mixes):
                p, q, r, s = padded[mix]
                row = rows[mix, stroke]
                for i in range(samples):
                    row[i] = (
                        p * (a[i] - a_w) + q * (b[i] - b_w) + r * (c[i] - c_w) + s * (d[i] - d_w)
                    )
        for mix, tile in np.ndindex(mixes, tiles):
            # The last tile ends with the stroke, and so may repeat delays of the one before.
            low, target = min(tile * _TILE, samples - _TILE), out[mix, tile, first:]
            for stroke in range(0, count, 2):
                for i in range(_TILE):
                    target[stroke, i] = rows[mix, stroke, np.uint64(low + i)]
                for i in range(_TILE):
                    target[stroke + 1, i] = rows[mix, stroke + 1, np.uint64(samples - 1 - low - i)]
