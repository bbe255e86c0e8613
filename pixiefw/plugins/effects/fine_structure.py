"""What structure within the beam adds (Kogut et al. 2023, §3.2.5, §4.8)."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.special import eval_chebyu, jv

from pixiefw.api import (
    LIGHT_M_S,
    Beam,
    Complexes,
    Emission,
    Floats,
    Injector,
    Light,
    Random,
    Rays,
    Scan,
    Setup,
    Sky,
    Spectrum,
    Stage,
    Weighting,
    alm_indices,
    blackbody_slope,
    cmb_spectra,
    gaussian_alm,
)

_LONGEST_LAG_M = 0.05
_TOLERANCE = 1e-3
_NODE_TOLERANCE = 1e-2
"""This bounds the last terms that the nodes hold; those that they miss are ten times smaller."""


def _tophat(setup: Setup) -> Beam:
    return Beam(np.radians(setup.instrument.beam_diameter_deg / 2))


class SpatialInterferometry(Injector):
    """Fringes between the two primary mirrors, when both see the sky.

        δP_Lx = ½ ∫ ⟨V cos ωτ − U sin ωτ⟩ sin(ωz/c) dω,      τ = b·θ/c

    ⟨⟩ is the mean over the nominal tophat, and U is on the instrument's axes. The sky
    along the baseline is expanded in polynomials whose means against the fringes are Bessel
    functions, so no fringe is ever sampled. The expansion follows the sky's highest
    multipole, to about 1e-3. A gradient g gives gR · 2J₂(x)/x, with x = 2πbR/λ. The effect
    is all in the imaginary part.
    """

    name = "spatial_interferometry"
    stage = Stage.OPTICS
    linear_in = ("circular_fraction",)
    vanishes_without = "fringes"

    baseline_m: float = Field(0.6, ge=0, description="b, between the mirrors' centres.")
    azimuth_deg: float = Field(-45.0, description="Of b, from x towards y; across the midline.")
    circular_fraction: float = Field(
        0.0, ge=-1, le=1, description="V over I of every sky component, without the blackbody."
    )

    @classmethod
    def example(cls, folder: Path) -> dict[str, Any]:
        """Return a sky with both terms."""
        return {"parameters": {"circular_fraction": 1e-3}}

    def check(self, setup: Setup) -> None:
        """Refuse fringes finer than spectra are integrated on."""
        if self.baseline_m * _tophat(setup).radius_rad > _LONGEST_LAG_M:
            longest_m = _LONGEST_LAG_M / _tophat(setup).radius_rad
            raise ValueError(f"baseline_m must be at most {longest_m:.3g} with this beam")

    def apply(self, scan: Scan, random: Random) -> None:
        """Add the two terms."""
        sky = scan.sky
        if sky is None or scan.plan.calibrator_port is not None:
            return
        terms = scan.setup.once(("fringes", self.key), lambda: list(self._terms(scan.setup, sky)))
        for weighting, spectra in terms:
            for spectrum, view in zip(spectra, sky.view(weighting, scan.nodes), strict=True):
                v = self.circular_fraction * view.intensity
                if np.any(v) or np.any(view.q):
                    light = Light(spectrum, "A", v, view.q, tolerance=_NODE_TOLERANCE)
                    scan.light.extend([light, replace(light, port="B", intensity=-v)])

    def _terms(self, setup: Setup, sky: Sky) -> Iterator[tuple[Weighting, list[Spectrum]]]:
        beam = _tophat(setup)
        reach = sky.lmax * beam.radius_rad
        rays = beam.main_lobe(2 * sky.lmax)
        azimuth = np.radians(self.azimuth_deg)
        along = (rays.x_rad * np.cos(azimuth) + rays.y_rad * np.sin(azimuth)) / beam.radius_rad
        for order in range(int(reach + 2 * reach ** (1 / 3)) + 2):
            if self.baseline_m if order % 2 else self.circular_fraction:
                shaped = Rays(rays.x_rad, rays.y_rad, rays.weight * eval_chebyu(order, along))
                factor = partial(_fringe_mean, order, self.baseline_m * beam.radius_rad)
                spectra = [emission.spectrum.times(factor) for emission in sky.emissions]
                yield Weighting(shaped, "U" if order % 2 else "I", _TOLERANCE), spectra


def _fringe_mean(order: int, lag_m: float, ghz: Floats) -> Complexes:
    """Return what makes sine fringes of a disc's mean of Uₙ(u) sin xu, or of −Uₙ(u) cos xu."""
    x = np.maximum(2e9 * np.pi * ghz * lag_m / LIGHT_M_S, 1e-30)
    sign = (-1) ** (order // 2) * (1 if order % 2 else -1)
    return np.asarray(2j * sign * (order + 1) * jv(order + 1, x) / x)


class SmallScaleAnisotropy(Injector):
    """CMB temperature on scales finer than the sky holds, crossing the tophat's edge.

        δI(t) = ∂B/∂T · Σ a_ℓm b_ℓ Y_ℓm(boresight(t)),      lmin ≤ ℓ ≤ lmax

    It is one Gaussian draw on the whole sphere, so a retraced ring meets it in reverse. The
    part near twice the spin rate looks like polarization. Both ports see it through the
    nominal tophat, so with the calibrator stowed it only changes the total power.
    """

    name = "small_scale_anisotropy"
    stage = Stage.OPTICS
    strength = ("scale",)
    linear_in = ("scale",)
    additive = True

    scale: float = Field(1.0, ge=0, description="Amplitude, relative to ΛCDM's.")
    lmin: int = Field(384, ge=2, description="Lowest multipole; one above the sky's highest.")
    lmax: int = Field(1500, le=3000, description="Highest multipole.")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.lmin > self.lmax:
            raise ValueError("lmin must not be above lmax")
        return self

    @classmethod
    def example(cls, folder: Path) -> dict[str, Any]:
        """Return scales that a short scan can follow."""
        return {"parameters": {"lmin": 7, "lmax": 40}}

    def check(self, setup: Setup) -> None:
        """Refuse scales that change too fast within a stroke to be followed to 1e-4."""
        if self.lmax > (most := int(0.8 * setup.mission.strokes_per_scan)):
            raise ValueError(f"lmax must be at most {most} with this many strokes in a scan")

    def apply(self, scan: Scan, random: Random) -> None:
        """Add the light."""

        def draw() -> Sky:
            ell = alm_indices(self.lmax)[0]
            rms_k = np.sqrt(cmb_spectra(self.lmax, "lensed")[0])[ell] * (ell >= self.lmin)
            alm = gaussian_alm(self.lmax, random.constant()) * rms_k
            return Sky([Emission(Spectrum(blackbody_slope), alm)])

        sky = scan.setup.once(("small_scales", self.key), draw)
        (view,) = sky.view(_tophat(scan.setup), scan.nodes)
        spectrum, amplitude = sky.emissions[0].spectrum, self.scale * view.intensity
        for port in scan.plan.sky_ports:
            scan.light.append(Light(spectrum, port, amplitude, tolerance=_TOLERANCE))
