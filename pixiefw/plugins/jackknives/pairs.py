"""The twelve sums and differences of two detectors (Appendix A)."""

from itertools import combinations
from typing import ClassVar

from pixiefw.api import DETECTORS, Null, NullTest, Ring, Setup, hookimpl
from pixiefw.plugins.jackknives.detectors import Pair, missing, pair_weights, planes

_ABOUT = """({0} {2} {1})/2, minus the sky that all the detectors together predict for it."""


class _DetectorPair(NullTest):
    pair: ClassVar[Pair]
    sign: ClassVar[int]

    def why_not(self, setup: Setup) -> str | None:
        return missing(setup, [self.pair])

    def nulls(self, ring: Ring) -> dict[str, Null]:
        weights = pair_weights(ring, self.pair, self.sign)
        ports = len(ring.plan.sky_ports)
        for_0 = weights - weights @ ring.intensity_sign * ring.intensity_weights
        for_2 = weights - weights @ ring.polarization_sign * ports * ring.polarization_weights
        # With two detectors, a pair can be all that measures the sky.
        return {k: n for k, n in planes("pair", for_0, for_2) if abs(n.weights).max() > 1e-12}


def _define(pair: Pair, sign: int) -> type[NullTest]:
    word, symbol = ("plus", "+") if sign > 0 else ("minus", "−")
    title = f"{pair[0]}{word.title()}{pair[1]}"
    body = {
        "__module__": __name__,
        "__qualname__": title,
        "__doc__": _ABOUT.format(*pair, symbol),
        "name": f"{pair[0]}_{word}_{pair[1]}".lower(),
        "pair": pair,
        "sign": sign,
    }
    return type(title, (_DetectorPair,), body)


_PAIRS = [_define(pair, sign) for pair in combinations(DETECTORS, 2) for sign in (1, -1)]
globals().update({plugin.__name__: plugin for plugin in _PAIRS})  # so that pickle finds them


@hookimpl
def pixiefw_jackknives() -> list[type[NullTest]]:
    """Return the twelve tests."""
    return _PAIRS
