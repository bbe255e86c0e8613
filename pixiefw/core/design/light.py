"""Light on its way from the ports to the detectors."""

from dataclasses import dataclass

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.spectrum import Curve, Spectrum, blackbody
from pixiefw.core.design.instrument import DETECTORS, PORTS, Detector, Port

BLACKBODY = Spectrum(blackbody)
"""The 2.725 K blackbody that fills both ports. All other light is a difference from it."""


@dataclass(frozen=True, eq=False)
class Light:
    """A spectrum that enters one port, times amplitudes that change smoothly in a stroke.

    Amplitudes are numbers, or arrays that broadcast to the shape of ``scan.nodes.time_s``.
    """

    spectrum: Spectrum
    port: Port | None
    """None for light that misses the mirror: as if it filled both ports, but with no fringes."""
    intensity: Floats | float = 1.0
    q: Floats | float = 0.0
    """Stokes Q in the instrument's frame."""


@dataclass(frozen=True, eq=False)
class Throughput:
    """A factor on ε·f, unknown to the pipeline, for some detectors and ports."""

    factor: Curve | float
    detectors: tuple[Detector, ...] = DETECTORS
    ports: tuple[Port, ...] = PORTS
