"""How the fringes depart from a pure cosine of the delay."""

import numpy as np
from pydantic import Field

from pixiefw.api import (
    DETECTORS,
    LIGHT_M_S,
    Contrast,
    Detector,
    Floats,
    GhostPath,
    Injector,
    Random,
    Scan,
    Stage,
)


class Ghost(Injector):
    """Light that is reflected back and passes through the spectrometer twice, as in FIRAS.

        cos(2πνz/c) → cos(2πνz/c) + share · cos(4πνz/c)

    It meets twice the delay, so a spectrum S(ν) gains a copy ½ · share · S(ν/2), and a line gains
    its second harmonic. The mean power does not change. The paper gives no size; the default is
    our choice.
    """

    name = "ghost"
    stage = Stage.OPTICS
    strength = ("share",)
    linear_in = ("share",)
    vanishes_without = "fringes"

    share: float = Field(1e-4, ge=-1, le=1, description="Relative to the ordinary fringes.")
    detectors: tuple[Detector, ...] = Field(DETECTORS, description="The detectors that see it.")

    def apply(self, scan: Scan, random: Random) -> None:
        """Add the second pass."""
        if self.share:
            scan.ghost_paths.append(GhostPath(self.share, 2, self.detectors))


class SelfApodization(Injector):
    """Fringes that fade with the delay, because rays cross the spectrometer at different angles.

        cos(2πνz/c) → cos(2πνz/c) · sin(u)/u,      u = (2πνz/c) tan²(δ/4)

    A ray at an angle a to the axis has a delay in proportion to cos a (Kogut et al. 2023, §2). The
    rays fill a cone of full angle δ evenly, and z is their mean delay. So a line at ν is spread
    evenly over ν [1 ± tan²(δ/4)]. The paper gives no δ; the default is our choice.
    """

    name = "self_apodization"
    stage = Stage.OPTICS
    strength = ("dispersion_deg",)
    vanishes_without = "fringes"

    dispersion_deg: float = Field(6.5, ge=0, le=40, description="δ, the full angle of the cone.")

    def apply(self, scan: Scan, random: Random) -> None:
        """Fade the fringes."""
        spread = np.tan(np.radians(self.dispersion_deg) / 4) ** 2

        def fading(ghz: Floats, delay_m: Floats) -> Floats:
            return np.asarray(np.sinc(2e9 * ghz * delay_m * spread / LIGHT_M_S))

        if spread:
            scan.contrast.append(Contrast(fading))
