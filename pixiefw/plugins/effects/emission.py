"""Light from within the instrument (Kogut et al. 2023, §3.1.2).

What a surface absorbs it replaces with its own glow, so only its departure from 2.725 K
shows. That departure, ΔB(T), is taken to second order, which holds to 1e-4 at 5 mK.
"""

from collections.abc import Mapping
from typing import Annotated

import numpy as np
from pydantic import Field

from pixiefw.api import (
    REFERENCE_K,
    Floats,
    Injector,
    Light,
    Port,
    Random,
    Scan,
    Setup,
    Spectrum,
    Stage,
    blackbody,
    blackbody_excess,
    blackbody_slope,
    reduced_frequency,
)

Share = Annotated[float, Field(ge=0, le=1)]


def _half_curvature(ghz: Floats) -> Floats:
    x = reduced_frequency(ghz)
    return np.asarray(blackbody_slope(ghz) * (x / np.tanh(x / 2) - 2) / (2 * REFERENCE_K))


_BLACK = (Spectrum(blackbody_slope), Spectrum(_half_curvature))


def _glow(
    scan: Scan,
    port: Port | None,
    shares: Mapping[str, float],
    spectra: tuple[Spectrum, Spectrum] = _BLACK,
) -> None:
    """Add Σ share · ΔB(T) over surfaces to a port."""
    first, second = np.zeros((2, *scan.nodes.time_s.shape))
    for surface, share in shares.items():
        excess_k = scan.temperatures.excess_k(surface, scan.nodes.time_s)
        first += share * excess_k
        second += share * excess_k**2
    scan.light.extend([Light(spectra[0], port, first), Light(spectra[1], port, second)])


class OpticsEmission(Injector):
    """Emission of the mirrors in the two beams, which the spectrometer differences.

        δI = κ (ν/100 GHz)^α Σ_pairs [ (1 + δ/2) ΔB(T_A) − (1 − δ/2) ΔB(T_B) ]

    ΔB is a blackbody minus that of 2.725 K, and the temperatures are those of `[thermal]`.
    Only a pair that names one surface twice leaves just the paper's δ·κ·ΔB; mirrors on
    separate setpoints each show their whole κ. The sky's own loss, κ times its departure
    from 2.725 K, belongs to the transmission and is left out here.
    """

    name = "optics_emission"
    stage = Stage.OPTICS
    strength = ("emissivity",)
    linear_in = ("emissivity", "mismatch")
    additive = True

    emissivity: float = Field(0.002, ge=0, le=0.1, description="κ of one mirror at 100 GHz.")
    index: float = Field(0.5, ge=0, le=2, description="α; ½ for clean aluminium.")
    mismatch: float = Field(0.01, ge=-2, le=2, description="δ, the share by which A exceeds B.")
    pairs: tuple[tuple[str, str], ...] = Field(
        tuple(
            (f"{mirror}_a", f"{mirror}_b")
            for mirror in ("primary", "flat", "secondary", "transfer_1", "transfer_2", "transfer_3")
        ),
        description="Surfaces on sides A and B. Default: `primary`, `flat`, `secondary` and "
        "`transfer_1` to `transfer_3`, each with `_a` and `_b`.",
    )

    def check(self, setup: Setup) -> None:
        """Refuse unknown surfaces."""
        for surface in (surface for pair in self.pairs for surface in pair):
            setup.thermal.index(surface)

    def apply(self, scan: Scan, random: Random) -> None:
        """Add each side's glow."""
        first, second = (s.times(lambda ghz: (ghz / 100) ** self.index) for s in _BLACK)
        sides: tuple[tuple[Port, float], ...] = (("A", 0.5), ("B", -0.5))
        for side, (port, half) in enumerate(sides):
            names = [pair[side] for pair in self.pairs]
            kappa = self.emissivity * (1 + half * self.mismatch)
            _glow(scan, port, {name: kappa * names.count(name) for name in names}, (first, second))


class StrayLight(Injector):
    """Rays from the detectors that end on the walls.

        δP/P = Σ share · ∫ΔB(T) / ∫B   (unfringed),      δI = Σ share · ΔB(T)   (fringed)

    Walls between the mirror and the detectors only change the total power. Walls between
    the sky and the mirror act as light in one port.
    """

    name = "stray_light"
    stage = Stage.OPTICS
    strength = ("scale",)
    linear_in = ("scale",)
    additive = True

    scale: float = Field(1.0, ge=0, le=100, description="Multiplies every share.")
    unfringed: dict[str, Share] = Field(
        {"wall_t5": 0.12, "wall_t4": 0.02}, description="Share of the rays, by surface."
    )
    fringed: dict[str, Share] = Field({"wall_t2": 0.003}, description="Share, by surface.")
    port: Port = Field("A", description="The port in which the fringed light appears.")

    def check(self, setup: Setup) -> None:
        """Refuse unknown surfaces, and more than all the rays."""
        for surface in self.unfringed | self.fringed:
            setup.thermal.index(surface)
        if self.scale * (sum(self.unfringed.values()) + sum(self.fringed.values())) > 1:
            raise ValueError("unfringed and fringed, times scale, add up to more than 1")

    def apply(self, scan: Scan, random: Random) -> None:
        """Add the walls' glow."""
        for port, shares in ((None, self.unfringed), (self.port, self.fringed)):
            _glow(scan, port, {name: self.scale * share for name, share in shares.items()})


class CalibratorReflection(Injector):
    """Rays that the calibrator reflects onto another surface.

        δI = R [ B(T_surface) − B(T_calibrator) ]

    in the port that it blocks. Nothing happens while it is stowed.
    """

    name = "calibrator_reflection"
    stage = Stage.OPTICS
    strength = ("reflectance",)
    linear_in = ("reflectance",)
    additive = True

    reflectance: Share = Field(10**-6.5, description="R in power; the default is −65 dB.")
    surface: str = Field("baffle", description="Where the reflected rays end.")

    def check(self, setup: Setup) -> None:
        """Refuse an unknown surface."""
        setup.thermal.index(self.surface)

    def apply(self, scan: Scan, random: Random) -> None:
        """Swap a little of the calibrator for the surface."""
        port, calibrator_k = scan.plan.calibrator_port, scan.calibrator_k
        if port is not None and calibrator_k is not None:
            _glow(scan, port, {self.surface: self.reflectance})
            own = Spectrum(lambda ghz: blackbody_excess(ghz, calibrator_k - REFERENCE_K))
            scan.light.append(Light(own, port, -self.reflectance))


class CalibratorGradient(Injector):
    """A calibrator whose cones are warmer at their tips than at the base, where it is measured.

        δI = ∫ w(s, ν) [B(T + s ΔT) − B(T)] ds,      w ∝ exp(−(1 − s) ν/ν₀),      ∫ w ds = 1

    s runs from 0 at the base to 1 at the tips. Long waves see the whole cone, and short waves only
    its tip. So the error is not that of one temperature: it runs from ΔT/2 to ΔT, and part of it
    looks like μ and y. The paper gives no sizes; the model and the defaults are our choices.
    """

    name = "calibrator_gradient"
    stage = Stage.OPTICS
    strength = ("tip_k",)
    additive = True

    tip_k: float = Field(1e-6, ge=-0.5, le=0.5, description="ΔT, the tips minus the base.")
    opaque_ghz: float = Field(
        100.0, ge=30, le=1e5, description="ν₀, at which a cone is one absorption length deep."
    )

    def apply(self, scan: Scan, random: Random) -> None:
        """Add the tips' excess."""
        port, base_k = scan.plan.calibrator_port, scan.calibrator_k
        if port is None or base_k is None or not self.tip_k:
            return
        roots, weights = np.polynomial.legendre.leggauss(24)
        heights = (roots + 1) / 2

        def excess(ghz: Floats) -> Floats:
            seen = weights[:, None] * np.exp(np.outer(heights - 1, ghz / self.opaque_ghz))
            layers = [blackbody(ghz, base_k + s * self.tip_k) for s in heights]
            return np.asarray(np.average(layers - blackbody(ghz, base_k), axis=0, weights=seen))

        scan.light.append(Light(Spectrum(excess), port))
