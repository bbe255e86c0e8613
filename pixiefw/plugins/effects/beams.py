"""Errors of the beams (Kogut et al. 2023, §3.2.3, §4.4).

Each is a true convolution of the sky with the spinning beam, with no expansion in the
error. The instrument's midline is x = y, and side B is side A's mirror image in it.
"""

import math
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from pixiefw.api import (
    PORTS,
    Beam,
    Injector,
    InputFile,
    Lobe,
    Port,
    Random,
    Rays,
    Scan,
    Setup,
    Stage,
    read_table,
)

ARCSEC_RAD = np.pi / 648_000
Arcsec = Annotated[float, Field(ge=-7200, le=7200)]
_WIDEST_MAP_DEG = 10.0


def _plus(pair: tuple[float, float], x: float, y: float) -> tuple[float, float]:
    return float(pair[0] + x), float(pair[1] + y)


class BeamOffset(Injector):
    """Beams that point away from the spin axis, and so circle it.

        δI ≈ offset · ∇I,      at spin moment m = 1

    The default puts the beams 100″ apart, as in the paper.
    """

    name = "beam_offset"
    stage = Stage.BEAM
    strength = ("a_arcsec", "b_arcsec")
    vanishes_without = "anisotropy"

    a_arcsec: tuple[Arcsec, Arcsec] = Field((100.0, 0.0), description="Side A's x and y.")
    b_arcsec: tuple[Arcsec, Arcsec] = Field((0.0, 0.0), description="Side B's x and y.")

    def apply(self, scan: Scan, random: Random) -> None:
        """Move the beams."""
        for (port, axis), beam in scan.beams.items():
            x, y = self.a_arcsec if port == "A" else self.b_arcsec
            moved = _plus(beam.offset_rad, x * ARCSEC_RAD, y * ARCSEC_RAD)
            scan.beams[port, axis] = replace(beam, offset_rad=moved)


class BeamShape(Injector):
    """Elliptical beams, with random tolerances, or ray-traced ones.

        δI ≈ (e R²/8)(∂²/∂u² − ∂²/∂v²) I,      at spin moment m = 2

    e is the logarithm of the axis ratio, u the long axis and R the tophat's radius. An
    ellipse along the midline is its own mirror image, so it is common to A and B. One along
    x on side A lies along y on side B, so it is differential.

    A ray-traced map is a table with the columns x_deg, y_deg and weight (the power in each
    pixel or ray), within 10° of the axis. It replaces that beam's tophat and its common and
    differential ellipticity. Without `a_y`, `a_x` serves both polarizations. Without `b_x`
    or `b_y`, that beam is the mirror image of `a_y` or `a_x`.
    """

    name = "beam_shape"
    stage = Stage.BEAM
    strength = ("ellipticity", "differential", "tolerance", "tolerance_arcsec")
    vanishes_without = "anisotropy"

    ellipticity: float = Field(0.07, ge=-0.25, le=0.25, description="Common e, on the midline.")
    differential: float = Field(3e-3, ge=-0.25, le=0.25, description="A's e minus B's, along x.")
    tolerance: float = Field(
        0.0, ge=0, le=0.02, description="Rms of random e, drawn once for each of the four beams."
    )
    tolerance_arcsec: float = Field(
        0.0, ge=0, le=1000, description="Rms of random x and y offsets, drawn once for each side."
    )
    a_x: InputFile | None = Field(None, description="Map of side A's x polarization.")
    a_y: InputFile | None = Field(None, description="Map of side A's y polarization.")
    b_x: InputFile | None = Field(None, description="Map of side B's x polarization.")
    b_y: InputFile | None = Field(None, description="Map of side B's y polarization.")

    def check(self, setup: Setup) -> None:
        """Read the maps."""
        self._patterns(setup)

    def apply(self, scan: Scan, random: Random) -> None:
        """Reshape the beams."""
        patterns = self._patterns(scan.setup)
        for (port, axis), beam in scan.beams.items():
            pattern = patterns.get((port, axis))
            shape = random.constant("shape", port, axis).normal(0, self.tolerance, 2)
            if pattern is None:
                shape += [self.differential / (2 if port == "A" else -2), self.ellipticity]
            shift = random.constant("offset", port).normal(0, self.tolerance_arcsec * ARCSEC_RAD, 2)
            scan.beams[port, axis] = replace(
                beam,
                pattern=pattern or beam.pattern,
                ellipticity=_plus(beam.ellipticity, *shape),
                offset_rad=_plus(beam.offset_rad, *shift),
            )

    def _patterns(self, setup: Setup) -> dict[tuple[Port, str], Rays]:
        def build() -> dict[tuple[Port, str], Rays]:
            paths = {self.a_x, self.a_y, self.b_x, self.b_y}
            rays = {path: _read_rays(path) for path in paths if path}
            mirrored = {path: Rays(r.y_rad, r.x_rad, r.weight) for path, r in rays.items()}
            found: dict[tuple[Port, str], Rays] = {}
            for axis, other, own, partner in (
                ("x", "y", self.a_x, self.b_y),
                ("y", "x", self.a_y or self.a_x, self.b_x),
            ):
                if own:
                    found["A", axis], found["B", other] = rays[own], mirrored[own]
                if partner:
                    found["B", other] = rays[partner]
            return found

        return setup.once(("beam_maps", self.key), build)


def _read_rays(path: Path) -> Rays:
    table = read_table(path)
    if not table.keys() >= {"x_deg", "y_deg", "weight"}:
        raise ValueError(
            f"{path}: needs the columns x_deg, y_deg and weight, but has {list(table)}"
        )
    if table["weight"].min() < 0 or not table["weight"].any():
        raise ValueError(f"{path}: weights must be powers, none negative and not all zero")
    x_deg, y_deg, weight = (table[key][table["weight"] > 0] for key in ("x_deg", "y_deg", "weight"))
    if np.hypot(x_deg, y_deg).max() > _WIDEST_MAP_DEG:
        raise ValueError(f"{path}: reaches over {_WIDEST_MAP_DEG:g}° out; use far_sidelobe there")
    return Rays(np.radians(x_deg), np.radians(y_deg), weight)


class FarSidelobe(Injector):
    """A Gaussian lobe far from the axis, which takes its power from the main beam.

        I → (1 − fraction) I(main beam) + fraction · I(lobe)

    Side B's lobe is the mirror image of side A's. `solar_system` puts the Sun, the Earth and the
    Moon into it. The paper gives no sizes; these are our choices.
    """

    name = "far_sidelobe"
    stage = Stage.BEAM
    strength = ("fraction",)
    linear_in = ("fraction",)
    vanishes_without = "anisotropy"

    fraction: float = Field(1e-4, ge=0, le=0.5, description="Of the beam's power.")
    angle_deg: float = Field(20.0, ge=0, le=170, description="From the spin axis.")
    azimuth_deg: float = Field(0.0, description="Of side A's lobe, from x towards y.")
    fwhm_deg: float = Field(15.0, ge=3, le=90, description="Width. Narrow, far lobes are slow.")
    ports: tuple[Port, ...] = Field(PORTS, description="The sides that have it.")

    def apply(self, scan: Scan, random: Random) -> None:
        """Add the lobes."""
        where = np.radians(self.angle_deg) * np.exp(1j * np.radians(self.azimuth_deg))
        for (port, axis), beam in scan.beams.items():
            if self.fraction and port in self.ports:
                x, y = (where.real, where.imag) if port == "A" else (where.imag, where.real)
                lobe = Lobe(x, y, np.radians(self.fwhm_deg), self.fraction)
                scan.beams[port, axis] = replace(beam, lobes=tuple(sorted((*beam.lobes, lobe))))


class ChromaticBeam(Injector):
    """Beams whose edge diffraction blurs, most at low frequencies.

        beam(ν) = main lobe ⊗ Gaussian,      FWHM = blur · (100 GHz/ν)^index

    Each channel then sees a differently smoothed sky, so structure on the sky looks like structure
    in the spectrum. For a mirror of diameter D the blur is about λ/D, which is 19′ at 100 GHz for
    0.55 m. The paper gives no sizes; the defaults are our choices.
    """

    name = "chromatic_beam"
    stage = Stage.BEAM
    strength = ("blur_arcmin",)
    vanishes_without = "anisotropy"

    blur_arcmin: float = Field(19.0, ge=0, le=600, description="FWHM at 100 GHz.")
    index: float = Field(1.0, ge=0, le=1.5, description="1 for diffraction.")
    ports: tuple[Port, ...] = Field(PORTS, description="The sides that have it.")

    def apply(self, scan: Scan, random: Random) -> None:
        """Make the beams depend on the frequency."""
        for (port, axis), beam in scan.beams.items():
            if port in self.ports:
                scan.beams[port, axis] = replace(beam, chromatic=(*beam.chromatic, self._blurred))

    def _blurred(self, beam: Beam, ghz: float) -> Beam:
        fwhm_rad = 60 * ARCSEC_RAD * self.blur_arcmin * (100 / ghz) ** self.index
        return replace(beam, blur_fwhm_rad=math.hypot(beam.blur_fwhm_rad, fwhm_rad))
