"""Fitting the beams' errors against the measured sky, and removing what they cause.

`beam_terms` lists what the errors leak into each spin moment, and `ring_filter` predicts each term
on every ring. docs/beams.md describes the method.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from pydantic import Field
from scipy import constants, ndimage

from pixiefw.api import (
    PORTS,
    Channels,
    Complexes,
    Fit,
    Floats,
    IteratedCorrection,
    Measurement,
    Port,
    Ring,
    ScanPlan,
    Setup,
    Stage,
    calibrator_scans,
)
from pixiefw.plugins.transforms.beam_model import BeamModel, polar_modes
from pixiefw.plugins.transforms.beam_sky import compress
from pixiefw.plugins.transforms.beam_spill import folded, folded_up
from pixiefw.plugins.transforms.beam_terms import OFFSET, POLARIZED, SHAPE, SIDELOBE_MOMENTS
from pixiefw.plugins.transforms.ring_filter import to_points, turn_signs

_GROUPS = {"_offset": ("I", OFFSET), "_shape": ("I", SHAPE), "_polarized": ("Q", POLARIZED)}
"""The templates' names in the fit, with the sum of detectors that they are in and their terms."""


class BeamOffsetFit(IteratedCorrection):
    """Fits both beams' offsets, and if asked their ellipticities, on the measured sky (§3.2.3).

        C₁ − iS₁ = (x + iy)(∂I/∂along − i ∂I/∂across)

    It uses the scans with the calibrator in, which show each beam alone. A Wiener filter predicts
    the sky's derivatives on every ring from the rings near it, in up to six spectral shapes. The
    terms of first and second order in the offset are then taken from moments 0, 1 and 2 of all
    scans. That holds while the offset is small against the beam, so offsets over a tenth of its
    diameter are refused. What the offset brings into moments 0 and 2 from scales finer than a
    spin is removed too.

    With `ellipticity`, moment 2 gives each side's ellipticity too. What the two errors make of I,
    Q and U is then taken from moments 0 to 4, on the scales that the null tests see. With
    `sidelobes`, so is what smooth lobes within 45° of the axis make of I in moments 1 to 5. That
    needs rings over the whole sky, and `sidelobes_removed` says whether the fit had them.

    `fits/beam_offset_fit` holds `offset_arcsec` and `offset_arcsec_error` on (side, axis), and
    `ellipticity` and `ellipticity_error` on (side, direction).
    """

    name = "beam_offset_fit"
    undoes = Stage.BEAM
    removes = ("beam_offset",)
    measures_warm_scans = True

    iterations: int = Field(
        3, ge=1, le=10, description="Fitting passes. The sky of the last must be well calibrated."
    )
    ellipticity: bool = Field(False, description="Also fit and remove the beams' ellipticities.")
    sidelobes: bool = Field(
        False, description="Also remove the far sidelobes' leak, if the rings cover the whole sky."
    )
    ring_modes: int = Field(
        48,
        ge=4,
        le=96,
        description="Fourier modes along a ring that `ellipticity` and `sidelobes` correct. "
        "A null test sees 4 × its `nside`. The cost grows as the cube.",
    )

    @classmethod
    def example(cls, folder: Path) -> dict[str, Any]:
        """Return neighbouring rings on a sky that they resolve."""
        return {"mission": {"mode": "distortion"}, "source": {"lmax": 3}}

    @property
    def needs_stowed_scans(self) -> bool:
        """With `ellipticity`, since they measure Q and U twice as well."""
        return self.ellipticity

    def check(self, setup: Setup) -> None:
        """Refuse a schedule that does not show each beam alone."""
        if len(set(setup.mission.calibrator_ports)) < 2:
            raise ValueError("it needs both sides in mission.calibrator_ports")
        if (self.ellipticity or self.sidelobes) and len(setup.instrument.detectors) < 4:
            raise ValueError(
                "ellipticity and sidelobes need all four detectors, to tell them from polarization"
            )
        calibrator_scans(setup, 4)

    def correct_ring(self, ring: Ring, fit: Fit | None) -> None:
        """Subtract what the beams' errors make of the measured sky."""
        for stokes, m, model in _models(ring, fit):
            ring.subtract(m, _signs(ring, stokes), model)

    def measure(self, ring: Ring, fit: Fit | None) -> Measurement:
        """Return the ring's first moments, without this correction."""
        # Until the other fits have settled, the rings differ by more than their sky does.
        stowed = ring.plan.mode != "distortion"
        if _passes(fit) + 1 < self.iterations or (stowed and not self.needs_stowed_scans):
            return {}
        # Only this demodulation gives the moments the same spectral shapes, lines included.
        exact, moments = ring.exact(), {}
        wanted = {("Q", 2), ("Q", 4)} if self.ellipticity else set()
        if not stowed:
            weights = ring.detector_weights * ring.intensity_sign[:, None]
            moments = {"I0": ring.moment(0, weights).real, "I1": exact.moment(1, weights).real}
            wanted |= {("I", m) for m in SIDELOBE_MOMENTS[1:] if self.sidelobes}
            wanted |= {("I", 2)} if self.ellipticity else set()
        count = self._modes(ring.setup)
        top = polar_modes(count, ring.setup.mission.spins_per_scan)
        for stokes, m in sorted(wanted):
            # Unequal weights would mix I and Q.
            equal = _signs(ring, stokes) / 4
            modes = top if stokes == "Q" or m == 2 else count
            moments[f"{stokes}{m}"] = exact.moment(m, equal, 2 * modes).real
        for stokes, m, model in _models(ring, fit, {k: v.shape[1] for k, v in moments.items()}):
            moments[f"{stokes}{m}"] = moments[f"{stokes}{m}"] + model
        return compress(ring, moments)

    def solve(self, scans: Mapping[ScanPlan, Measurement], setup: Setup, fit: Fit | None) -> Fit:
        """Return the beams' errors, and each ring's templates."""
        found = xr.Dataset({"_passes": _passes(fit) + 1})
        if _passes(fit) + 1 < self.iterations:
            return found
        model = BeamModel({plan: scan for plan, scan in scans.items() if scan}, setup)
        if self.ellipticity:
            model.fit_ellipticity(self._modes(setup))
            found.update(_stored("ellipticity", "direction", *model.ellipticity, "1"))
            found.coords["direction"] = ["x", "midline"]
        value, error = model.offset_rad
        in_arcsec = value / constants.arcsec, error / constants.arcsec
        found.update(_stored("offset_arcsec", "axis", *in_arcsec, "arcsec"))
        groups = model.offset_terms, model.shape_terms, model.polarized_terms
        for (name, (stokes, _)), terms in zip(_GROUPS.items(), groups, strict=True):
            if terms:
                dims = (f"{name}_term", "_place", f"_{stokes}", "_wave", f"{name}_mode")
                found[name] = dims, np.array(list(terms.values()), np.complex64)
        if self.sidelobes:
            model.fit_sidelobes(self._modes(setup))
            found["sidelobes_removed"] = model.lobes is not None
            if model.lobes is not None:
                found["_lobes"] = ("side", "_n", "_place", "_I", "_wave", "_mode"), model.lobes
        found["_fine"] = ("_place", "_I", "_wave", "_fine_mode"), model.fine_gradient()
        found["_places"] = "_place", model.places
        for stokes, shapes in model.shapes.items():
            found[f"_{stokes}_shapes"] = (f"_{stokes}", "_channel"), shapes
        return found.assign_coords(side=list(PORTS), axis=["x", "y"])

    def _modes(self, setup: Setup) -> int:
        return min(self.ring_modes, setup.mission.spins_per_scan // 2)


def _signs(ring: Ring, stokes: str) -> Floats:
    return ring.intensity_sign if stokes == "I" else ring.polarization_sign


def _passes(fit: Fit | None) -> int:
    return 0 if fit is None else int(fit["_passes"])


def _stored(name: str, dim: str, value: Complexes, error: Floats, units: str) -> dict[str, Any]:
    parts = {name: [value.real, value.imag], f"{name}_error": [error, error]}
    return {key: (("side", dim), np.transpose(v), {"units": units}) for key, v in parts.items()}


def _models(
    ring: Ring, fit: Fit | None, only: Mapping[str, int] | None = None
) -> Iterator[tuple[str, int, Floats]]:
    """Yield "I" or "Q", a moment, and its (cos sin, point, channel) model in that sum.

    `only` chooses some, such as "I1", and gives their numbers of points.
    """
    if fit is None or "_offset" not in fit:
        return
    given = [np.asarray(fit[f"_{stokes}_shapes"]) for stokes in "IQ" if f"_{stokes}_shapes" in fit]
    resampled = ring.channels.resample(np.concatenate(given), Channels(ring.setup, "distortion"))
    shapes = dict(zip("IQ", np.split(resampled, [len(given[0])]), strict=True))
    # Stowed, the two sides' leaks of I nearly cancel, so a small imbalance between them matters.
    sides = [_leaks(ring.plan, ring.setup, fit, port) for port in ring.plan.sky_ports]
    for stokes, m in sides[0]:
        modes = np.concatenate([side[stokes, m] for side in sides])
        if points := 2 * modes.shape[-1] if only is None else only.get(f"{stokes}{m}"):
            values = to_points(modes[..., : points // 2], points).T
            planes = np.array([values.real, -values.imag][: 2 if m else 1])
            spectra = _widened(shapes[stokes], ring.setup, m)
            yield stokes, m, planes @ np.concatenate(ring.port_gain[:, None] * spectra)


def _leaks(plan: ScanPlan, setup: Setup, fit: Fit, port: Port) -> dict[tuple[str, int], Complexes]:
    """Return what one side leaks into each moment of "I" and "Q", as (shape, cos or sin, k)."""
    side = PORTS.index(port)
    turns, place = divmod(plan.index, setup.mission.scans_per_orbit // 2)
    row = np.searchsorted(np.asarray(fit["_places"]), place)
    offset_rad = np.asarray(fit["offset_arcsec"])[side] @ [1, 1j] * constants.arcsec
    ellipticity = np.asarray(fit["ellipticity"])[side] @ [1, 1j] if "_shape" in fit else 0j
    signs = {"I": plan.sky_sign * (-1) ** side, "Q": 1}
    # This term is of first order in the map, so an offset that may be noise would spoil that.
    clear = abs(offset_rad) > 3 * np.asarray(fit["offset_arcsec_error"])[side, 0] * constants.arcsec
    fine = turn_signs(1, turns)[:, None] * np.asarray(fit["_fine"])[row]
    fine = signs["I"] * clear * offset_rad * fine
    sums = {
        ("I", 0): folded(fine, plan.spin_direction),
        ("I", 2): folded_up(fine, plan.spin_direction),
    }
    parts: list[tuple[str, int, Complexes]] = []
    for name in (name for name in _GROUPS if name in fit):
        stokes, terms = _GROUPS[name]
        for term, modes in zip(terms.values(), np.asarray(fit[name])[:, row], strict=True):
            size = signs[stokes] * term.size(offset_rad, np.asarray(ellipticity))
            parts.append((stokes, term.n, size * modes))
    if "_lobes" in fit:
        lobes = signs["I"] * np.asarray(fit["_lobes"])[side, :, row]
        parts += [("I", n, modes) for n, modes in zip(SIDELOBE_MOMENTS, lobes, strict=True)]
    for stokes, m, modes in parts:
        total = sums.setdefault((stokes, m), np.zeros(modes.shape, complex))
        total[..., : modes.shape[-1]] += turn_signs(m, turns)[:, None] * modes
    return sums


def _widened(shapes: Floats, setup: Setup, m: int) -> Floats:
    """Return (shape, channel) spectra as moment m has them, if each stroke has one spin angle.

    The spin turns within a stroke, which multiplies the interferogram by cos(mπx/strokes) and so
    widens the lines. That factor is fitted with 1 + Σ cⱼ (cos jπx − 1), which mixes five channels.
    """
    if setup.map.demodulation == "sample" or not m:
        return shapes
    x = setup.stroke_position
    window = setup.instrument.window(x)
    waves = (np.cos(np.pi * np.outer(x, [1, 2])) - 1) * window[:, None]
    loss = (np.cos(m * np.pi * x / setup.mission.strokes_per_spin) - 1) * window
    near, far = np.linalg.lstsq(waves, loss)[0] / 2
    taps = [far, near, 1 - 2 * (near + far), near, far]
    return np.asarray(ndimage.correlate1d(shapes, taps, mode="nearest"))
