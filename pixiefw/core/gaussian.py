"""Normal deviates addressed by a counter, in loops that compile to SIMD.

Pair n of a stream is the Box–Muller transform of SplitMix64(key + n), so any stretch
can be drawn without the ones before it. The radius takes 40 bits, which reaches 7.5σ.
The deviates have float32 resolution; they are scaled and summed in float64.
"""

import numpy as np
from numpy.typing import NDArray

from pixiefw.core.arrays import Floats
from pixiefw.core.jit import kernel

BLOCK = 512
_PAIRS = BLOCK // 2
Singles = NDArray[np.float32]
f32, u64, i32 = np.float32, np.uint64, np.int32


@kernel
def fill(out: Singles, key: np.uint64, first_block: int) -> None:
    """Fill `out`, a whole number of blocks, with the stream from block `first_block` on."""
    uniform = np.empty(_PAIRS, np.float32)
    angle = np.empty(_PAIRS, np.int32)
    exponent = np.empty(_PAIRS, np.float32)
    bits = uniform.view(np.int32)
    for block in range(out.size // BLOCK):
        start = u64((first_block + block) * _PAIRS)
        for i in range(_PAIRS):
            z = key + (start + u64(i)) * u64(0x9E3779B97F4A7C15)
            z = (z ^ (z >> u64(30))) * u64(0xBF58476D1CE4E5B9)
            z = (z ^ (z >> u64(27))) * u64(0x94D049BB133111EB)
            z ^= z >> u64(31)
            high, low = i32(z >> u64(44)), i32((z >> u64(24)) & u64(0xFFFFF))
            uniform[i] = f32(high) * f32(2.0**-20) + (f32(low) + f32(0.5)) * f32(2.0**-40)
            angle[i] = i32(z & u64(0xFFFFFF))
        # Split each uniform into a power of two and a mantissa in [√½, √2).
        for i in range(_PAIRS):
            shifted = i32(bits[i] - i32(0x3F3504F3))
            exponent[i] = f32(i32(shifted >> i32(23)))
            bits[i] = i32(shifted & i32(0x7FFFFF)) + i32(0x3F3504F3)
        first = out[block * BLOCK : block * BLOCK + _PAIRS]
        second = out[block * BLOCK + _PAIRS : (block + 1) * BLOCK]
        for i in range(_PAIRS):
            s = (uniform[i] - f32(1)) / (uniform[i] + f32(1))
            t = s * s
            atanh = s * (f32(1) + t * (f32(1 / 3) + t * (f32(1 / 5) + t * f32(1 / 7))))
            radius = np.sqrt(f32(-4) * atanh - exponent[i] * f32(2 * np.log(2)))
            # 23 bits give an angle within ±π/2, and the last one the other half circle.
            x = (f32(i32(angle[i] >> i32(1))) - f32(2**22 - 0.5)) * f32(np.pi / 2**23)
            t = x * x
            sin = f32(1 / 362880) - t * f32(1 / 39916800)
            sin = x * (
                f32(1) - t * (f32(1 / 6) - t * (f32(1 / 120) - t * (f32(1 / 5040) - t * sin)))
            )
            cos = f32(1 / 40320) - t * (f32(1 / 3628800) - t * f32(1 / 479001600))
            cos = f32(1) - t * (f32(1 / 2) - t * (f32(1 / 24) - t * (f32(1 / 720) - t * cos)))
            first[i] = radius * sin
            second[i] = radius * cos * f32(i32(i32(angle[i] & i32(1)) * i32(2) - i32(1)))


@kernel
def add(out: Floats, key: np.uint64, sigma: float) -> None:
    """Add `sigma` times the start of the stream to `out`."""
    deviates = np.empty(8 * BLOCK, np.float32)
    for start in range(0, out.size, deviates.size):
        fill(deviates, key, start // BLOCK)
        part = out[start : start + deviates.size]
        for i in range(part.size):
            part[i] += sigma * deviates[i]
