"""The instants in a stroke at which amplitudes are given.

The last axis of an amplitude says where it is given. Length 1 is constant through a stroke.
The length of a stroke is at the samples. Any other length n is at the n Chebyshev nodes, and
stands for the polynomial through those values.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from pixiefw.core.base.arrays import Floats, frozen
from pixiefw.core.design.fringes import grid_ghz
from pixiefw.core.design.light import Light
from pixiefw.core.design.power import blackbody_total
from pixiefw.core.design.setup import Setup

USUAL_COUNT = 9
_ROUNDING = 2.0**-52
_MOST_NODES = 100
"""Beyond this, it is faster to take an amplitude at every sample."""


def chebyshev_nodes(count: int) -> Floats:
    """Return the nodes, between −1 and 1."""
    return np.asarray(chebyshev.chebpts1(count))


@lru_cache(maxsize=32)
def to_chebyshev(count: int) -> Floats:
    """Return the matrix from values at the nodes to Chebyshev coefficients."""
    return frozen(np.linalg.inv(chebyshev.chebvander(chebyshev_nodes(count), count - 1)))


def interpolation(count: int, position: Floats) -> Floats:
    """Return the weight of each node at each position, as (position, node)."""
    return np.asarray(chebyshev.chebvander(position, count - 1) @ to_chebyshev(count))


def positions(setup: Setup, count: int) -> Floats:
    """Return the instants of an amplitude whose last axis has this length."""
    return setup.stroke_position if count == setup.shape[2] else chebyshev_nodes(count)


def usable_count(setup: Setup, count: int) -> int:
    """Return at least `count` nodes, and never as many as would be taken for the samples."""
    return count + (count == setup.shape[2])


def finer_counts(setup: Setup, count: int) -> Iterator[int]:
    """Yield `count`, then ever more nodes, and last the number of samples."""
    if count != setup.shape[2]:
        yield count
    while (count := 2 * count + 1) < min(_MOST_NODES, setup.shape[2]):
        yield count
    yield setup.shape[2]


def count_of(amplitude: Floats | float | None) -> int:
    """Return at how many instants of a stroke an amplitude is given."""
    return int((1, *getattr(amplitude, "shape", ()))[-1])


def counts_of(light: Light) -> set[int]:
    """Return the `count_of` each amplitude of some light."""
    return {count_of(light.intensity), count_of(light.q), count_of(light.u)}


def finest_count(setup: Setup, counts: set[int]) -> int:
    """Return the count that can hold amplitudes of all these counts."""
    return setup.shape[2] if setup.shape[2] in counts else max(counts)


def resampled(setup: Setup, amplitude: Floats | float, count: int) -> Floats | float:
    """Return an amplitude on other nodes, or on the samples."""
    if count_of(amplitude) in (1, count):
        return amplitude
    return amplitude @ interpolation(count_of(amplitude), positions(setup, count)).T


def resampled_light(setup: Setup, light: Light, count: int) -> Light:
    """Return light with all its amplitudes on the same nodes."""
    if counts_of(light) <= {1, count}:
        return light
    intensity, q = (resampled(setup, part, count) for part in (light.intensity, light.q))
    u = None if light.u is None else resampled(setup, light.u, count)
    return replace(light, intensity=intensity, q=q, u=u)


def unresolved(values: Floats, tolerance: float) -> float:
    """Return the error of interpolating along the last axis, or 0 if it is within tolerance.

    The Chebyshev coefficients of a resolved function fall quickly, so the last two, one even
    and one odd, bound the error. What is too fast for the nodes aliases into all of them.
    """
    error = float(abs(values @ to_chebyshev(values.shape[-1])[-2:].T).max())
    return error if error > tolerance * abs(values).max() else 0.0


def is_resolved(setup: Setup, light: Light, count: int) -> bool:
    """Return whether `count` nodes follow those amplitudes of some light that are given on them."""
    if count == setup.shape[2]:
        return True
    parts = (np.asarray(p) for p in (light.intensity, light.q, light.u) if count_of(p) == count)
    error = max((unresolved(part, light.tolerance) for part in parts), default=0.0)
    if not error:
        return True
    # The far tail of a lobe is sharp, but it cannot change a sample.
    continuum, grid = light.spectrum.continuum, grid_ghz(setup)
    total = sum(abs(flux) for _, flux in light.spectrum.lines)
    total += 0.0 if continuum is None else abs(continuum(grid)).sum() * grid[0]
    return bool(error * total < _ROUNDING * blackbody_total(setup))
