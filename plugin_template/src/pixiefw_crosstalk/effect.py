"""The effect."""

from pixiefw.api import Injector, Random, Scan, Setup, Stage
from pydantic import Field


class Crosstalk(Injector):
    """Electrical cross-talk in the left concentrator's readout: Ly → Ly + fraction · Lx."""

    name = "crosstalk"
    stage = Stage.READOUT
    strength = linear_in = ("fraction",)
    vanishes_without = "power"

    fraction: float = Field(1e-3, ge=-0.1, le=0.1, description="Share of Lx's output.")

    def check(self, setup: Setup) -> None:
        if not {"Lx", "Ly"} <= set(setup.instrument.detectors):
            raise ValueError("it needs Lx and Ly in instrument.detectors")

    def apply(self, scan: Scan, random: Random) -> None:
        lx, ly = scan.detectors.index("Lx"), scan.detectors.index("Ly")
        scan.power_w[ly] += self.fraction * scan.power_w[lx]
