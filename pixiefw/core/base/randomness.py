"""Random streams keyed by name, so that no result depends on order or on workers."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pixiefw.core.base import gaussian
from pixiefw.core.base.arrays import Floats


class _Negated(np.random.Generator):
    """A generator whose normal deviates have the opposite sign."""

    def standard_normal(self, *args: Any, **kwargs: Any) -> Any:
        draws: Any = super().standard_normal(*args, **kwargs)
        return np.negative(draws, out=draws) if np.ndim(draws) else -draws

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return -super().normal(np.negative(loc), scale, size)


@dataclass(frozen=True)
class Random:
    """The random streams of one plugin. Keys, such as a detector's name, tell them apart.

    Parameters
    ----------
    seed, label, scan
        The run's seed, the plugin's kind and label, and the index of the scan.
    repeat
        Another value redraws every stream but `constant`.
    sign
        −1 negates the normal deviates of `stream` and `add_normal`, for the second run of an
        antithetic pair. Multiply deviates that you draw with `counter_key` by it.
    aliases
        Pairs of keys. The first of a pair gets the streams of the second, except `constant`.

    Examples
    --------
    >>> random = Random(1, "effect/mine")
    >>> random.constant("Lx").normal() == random.at(7).constant("Lx").normal()
    True
    """

    seed: int
    label: str
    scan: int = 0
    repeat: int = 0
    sign: int = 1
    aliases: tuple[tuple[str, str], ...] = ()

    def stream(self, *keys: str | int) -> np.random.Generator:
        """Return a generator that is different in every scan."""
        bits = np.random.PCG64(self._entropy("scan", self.scan, *keys))
        return _Negated(bits) if self.sign < 0 else np.random.Generator(bits)

    def constant(self, *keys: str | int) -> np.random.Generator:
        """Return a generator that is the same in every scan, for fixed properties."""
        return np.random.default_rng(self._entropy("constant", *keys))

    def at(self, scan: int) -> "Random":
        """Return the streams of another scan, to redraw what reaches into this one."""
        return replace(self, scan=scan)

    def add_normal(self, out: Floats, sigma: float, *keys: str | int, shot: bool = False) -> None:
        """Add independent normal deviates to a C-contiguous array, different in every scan.

        Several times faster than a numpy generator. With `shot`, each deviate is also multiplied
        by the root of the value that it is added to, or by zero if that is negative.
        """
        key = self.counter_key("normal", self.scan, *keys)
        gaussian.add(flat(out), key, self.sign * sigma, shot)

    def counter_key(self, *keys: str | int) -> np.uint64:
        """Return the key of a counter-based stream, the same in every scan."""
        return np.uint64(self._entropy("counter", *keys) % 2**64)

    def _entropy(self, *keys: str | int) -> int:
        if self.aliases and keys[0] != "constant":
            renamed: dict[str | int, str] = dict(self.aliases)
            keys = tuple(renamed.get(key, key) for key in keys)
        if self.repeat and keys[0] != "constant":
            keys = (*keys, "repeat", self.repeat)
        text = repr([str(part) for part in (self.seed, self.label, *keys)])
        return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=16).digest())


def flat(array: Floats) -> Floats:
    """Return a one-dimensional view, refusing an array that would have to be copied."""
    if not array.flags.c_contiguous or array.dtype != np.float64:
        raise ValueError("noise can only be added to a C-contiguous float64 array")
    return array.reshape(-1)
