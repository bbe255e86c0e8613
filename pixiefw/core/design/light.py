"""Light on its way from the ports to the detectors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.spectrum import Curve, Spectrum, blackbody
from pixiefw.core.design.instrument import DETECTORS, PORTS, Detector, Port

BLACKBODY = Spectrum(blackbody)
"""The 2.725 K blackbody that fills both ports. All other light is a difference from it."""
_MOST_PASSES = 4
"""The grid of frequencies holds interferograms out to this many times the stroke."""


@dataclass(frozen=True, eq=False)
class Light:
    """A spectrum that enters one port, times amplitudes that may change with time.

    An amplitude is a number, or an array that broadcasts to ``scan.nodes.time_s`` or to
    ``scan.samples.time_s``. If the nodes are too few to follow it, the effect is run again with
    more nodes, and at last with the samples as its nodes.

    Parameters
    ----------
    spectrum
        In Jy/sr against GHz.
    port
        "A" or "B". None is for light that misses the mirror: it adds the power that it would add
        in both ports, and makes no fringes.
    intensity, q, u
        The amplitudes of Stokes I, Q and U, on the instrument's axes. Only a detector whose
        `Polarizer` is turned sees U. In the sky's light `u` is None unless there is one.
    detectors
        The detectors that the light reaches.
    fringes_only
        True to add the fringes without their mean power.
    tolerance
        The nodes must follow each amplitude to this share of its peak.

    Examples
    --------
    >>> from pixiefw.api import Spectrum, blackbody_slope
    >>> one_microkelvin = Light(Spectrum(blackbody_slope), "A", 1e-6, detectors=("Lx",))
    """

    spectrum: Spectrum
    port: Port | None
    intensity: Floats | float = 1.0
    q: Floats | float = 0.0
    u: Floats | float | None = 0.0
    detectors: tuple[Detector, ...] = DETECTORS
    fringes_only: bool = False
    tolerance: float = 1e-6

    def __post_init__(self) -> None:
        _require_names(self.detectors, DETECTORS)


@dataclass(frozen=True, eq=False)
class Throughput:
    """A factor on ε·f that the pipeline does not know. It scales the fringes and the mean power.

    Parameters
    ----------
    factor
        A number, or a function of the frequency in GHz.
    detectors, ports
        Where it applies.

    Examples
    --------
    >>> slow_loss = Throughput(lambda ghz: 1 - ghz / 1e5, ports=("A",))
    """

    factor: Curve | float
    detectors: tuple[Detector, ...] = DETECTORS
    ports: tuple[Port, ...] = PORTS


@dataclass(frozen=True, eq=False)
class Contrast:
    """A factor on the fringes alone: cos(2πνz/c) becomes Re[factor(ν, z) exp(2πiνz/c)].

    Parameters
    ----------
    factor
        A number, or a function of the frequency in GHz and the true delay in metres, which come
        as arrays that broadcast together. It may be complex, and must be smooth in the delay.
    detectors, ports
        Where it applies.

    Examples
    --------
    >>> import numpy as np
    >>> shear = Contrast(lambda ghz, delay_m: np.exp(-((ghz * delay_m / 50) ** 2)))
    """

    factor: Callable[[Floats, Floats], NDArray[Any]] | float
    detectors: tuple[Detector, ...] = DETECTORS
    ports: tuple[Port, ...] = PORTS

    def __post_init__(self) -> None:
        _require_names(self.detectors, DETECTORS)
        _require_names(self.ports, PORTS)


@dataclass(frozen=True, eq=False)
class GhostPath:
    """More fringes, from light that takes the delay several times: share · cos(2πν · passes · z/c).

    Parameters
    ----------
    share
        Their size relative to the ordinary fringes: a number, or a function of GHz.
    passes
        The multiple of the delay, from 0 to 4. It need not be a whole number.
    detectors, ports
        Where it applies.

    Examples
    --------
    >>> double_pass = GhostPath(1e-3, passes=2)
    """

    share: Curve | float
    passes: float = 2
    detectors: tuple[Detector, ...] = DETECTORS
    ports: tuple[Port, ...] = PORTS

    def __post_init__(self) -> None:
        _require_names(self.detectors, DETECTORS)
        _require_names(self.ports, PORTS)
        if not 0 <= self.passes <= _MOST_PASSES:
            raise ValueError(f"passes must be from 0 to {_MOST_PASSES}, not {self.passes}")


def _require_names(given: tuple[str, ...], known: tuple[str, ...]) -> None:
    if not set(given) <= set(known):
        raise ValueError(f"{given!r} must be a tuple of names from {', '.join(known)}")
