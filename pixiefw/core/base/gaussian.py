"""Normal deviates addressed by a counter, in loops that compile to SIMD.

Pair n of a stream is the Box–Muller transform of SplitMix64(key + n), so any stretch
can be drawn without the ones before it. The radius takes 40 bits, which reaches 7.5σ.
The deviates have float32 resolution; they are scaled and summed in float64.
"""

import numpy as np
from numpy.typing import NDArray

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.jit import kernel

BLOCK = 512
_PAIRS = BLOCK // 2
Singles = NDArray[np.float32]
f32, u64, u32, i32 = np.float32, np.uint64, np.uint32, np.int32
_GOLDEN = u64(0x9E3779B97F4A7C15)
_STEPS = np.arange(_PAIRS, dtype=u64) * _GOLDEN
# Chebyshev interpolants in x², up to x = π/2, of sin(x)/x and cos(x). They err by under 1e-7.
_SINC = tuple(map(f32, [1.0, -0.16666658, 0.00833305, -0.00019809017, 2.6051077e-06]))
_COS = tuple(map(f32, [0.99999994, -0.49999905, 0.041663572, -0.0013853629, 2.3152417e-05]))


@kernel
def fill(out: Singles, key: np.uint64, first_block: int) -> None:
    """Fill `out`, a whole number of blocks, with the stream from block `first_block` on."""
    words, square, angle = np.empty(_PAIRS, u64), np.empty(_PAIRS, f32), np.empty(_PAIRS, i32)
    for block in range(out.size // BLOCK):
        _polar(key, first_block + block, words, square, angle)
        first, second = out[block * BLOCK :], out[block * BLOCK + _PAIRS :]
        for i in range(_PAIRS):
            first[i], second[i] = _pair(square[i], angle[i])


@kernel
def add(out: Floats, key: np.uint64, sigma: float, shot: bool = False) -> None:
    """Add `sigma` times the start of the stream to `out`, and with `shot` times its root too."""
    words, square, angle = np.empty(_PAIRS, u64), np.empty(_PAIRS, f32), np.empty(_PAIRS, i32)
    blocks = out.size // BLOCK
    for block in range(blocks):
        _polar(key, block, words, square, angle)
        first, second = out[block * BLOCK :], out[block * BLOCK + _PAIRS :]
        # In one loop, the arithmetic hides the wait for memory.
        if shot:
            for i in range(_PAIRS):
                one, other = _pair(square[i], angle[i])
                first[i] += sigma * one * _root(first[i])
                second[i] += sigma * other * _root(second[i])
        else:
            for i in range(_PAIRS):
                one, other = _pair(square[i], angle[i])
                first[i] += sigma * one
                second[i] += sigma * other
    rest = np.empty(BLOCK, f32)
    fill(rest, key, blocks)
    last = out[blocks * BLOCK :]
    for i in range(last.size):
        last[i] += sigma * rest[i] * (_root(last[i]) if shot else 1)


@kernel
def _root(value: float) -> np.float32:
    return f32(np.sqrt(f32(max(value, 0.0))))


@kernel
def _polar(
    key: np.uint64, block: int, words: NDArray[np.uint64], square: Singles, angle: NDArray[np.int32]
) -> None:
    """Find the squared radius and the angle's 24 bits for each pair of a block."""
    # Three short loops keep their constants in registers; one long one does not.
    start = key + u64(block * _PAIRS) * _GOLDEN
    for i in range(_PAIRS):
        z = start + _STEPS[i]
        z = (z ^ (z >> u64(30))) * u64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> u64(27))) * u64(0x94D049BB133111EB)
        words[i] = z ^ (z >> u64(31))
    halves = words.view(u32)
    for i in range(_PAIRS):
        lower, upper = halves[2 * i], halves[2 * i + 1]
        high = i32(upper >> u32(12))
        low = i32(u32(u32(upper & u32(0xFFF)) << u32(8)) | u32(lower >> u32(24)))
        square[i] = f32(high) * f32(2.0**-20) + (f32(low) + f32(0.5)) * f32(2.0**-40)
        angle[i] = i32(lower & u32(0xFFFFFF))
    for i in range(_PAIRS):
        # Split the uniform deviate into a power of two and a mantissa in [√½, √2).
        shifted = i32(f32(square[i]).view(i32) - i32(0x3F3504F3))
        mantissa = i32(i32(shifted & i32(0x7FFFFF)) + i32(0x3F3504F3)).view(f32)
        s = (mantissa - f32(1)) / (mantissa + f32(1))
        t = s * s
        log = s * (f32(4) + t * (f32(4 / 3) + t * (f32(4 / 5) + t * f32(4 / 7))))
        square[i] = f32(i32(shifted >> i32(23))) * f32(-2 * np.log(2)) - log


@kernel
def _pair(square: np.float32, angle: np.int32) -> tuple[np.float32, np.float32]:
    # 23 bits give an angle within ±π/2, and the last one the other half circle.
    x = f32(i32(angle >> i32(1))) * f32(np.pi / 2**23) - f32((2**22 - 0.5) * np.pi / 2**23)
    radius = np.sqrt(square)
    signed = i32(f32(radius).view(i32) | i32(i32(~angle) << i32(31))).view(f32)
    return radius * x * _quartic(x * x, _SINC), signed * _quartic(x * x, _COS)


@kernel
def _quartic(t: np.float32, c: tuple[np.float32, ...]) -> np.float32:
    # Estrin's order: the speed is set by the longest chain of operations.
    square = t * t
    return c[0] + t * c[1] + square * (c[2] + t * c[3] + square * c[4])
