"""Fitting the beams' offsets against the measured sky, and removing what they cause.

With ζ = x + iy the offset, and 1 and 2 the directions along and across the ring, a beam
reads  I + Re[ζ e^{iγ}(I₁ − iI₂)] + ¼|ζ|²(I₁₁ + I₂₂) + ¼Re[ζ² e^{2iγ}(I₁₁ − I₂₂ − 2iI₁₂)].
"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.polynomial.polynomial import polyvander
from pydantic import Field
from scipy import ndimage

from pixiefw.api import (
    PORTS,
    Channels,
    Complexes,
    Fit,
    Floats,
    Ints,
    IteratedCorrection,
    Measurement,
    Mission,
    Ring,
    ScanPlan,
    Setup,
    Stage,
    blackbody,
    blackbody_slope,
    calibrator_scans,
    channel_weights,
    mean_variance,
)

ARCSEC_RAD = np.pi / 648_000
_RANK = 6
"""Spectral shapes that are kept of each ring's sky."""
_POLAR_CAP = 0.15
"""Within about this sine of a pole, rings crowd too closely to give a gradient across them."""
_PATCH_RAD, _ARCS = np.radians(5), 24


class BeamOffsetFit(IteratedCorrection):
    """Fits both beams' offsets from spin moment 1 and the measured sky's gradient (§3.2.3).

        C₁ + iS₁ = (x − iy)(∂I/∂along + i ∂I/∂across)

    The fit is in the channels of the CMB or of the dust, whichever gives the smaller error. It
    uses the scans with the calibrator in, which show each beam alone. The gradient along a ring
    is that of its own I, and the one across comes from its neighbours. The terms of first and
    second order in the offset are then taken from moments 0, 1 and 2 of all scans, with the sky
    compressed to six spectral shapes a ring.

    That holds while the offset is small against the beam, so offsets over a tenth of its
    diameter are refused. Scales finer than a spin, and the sky's polarization, are not
    corrected.

    `fits/beam_offset_fit` holds `offset_arcsec` and `offset_arcsec_error` on (side, axis).
    """

    name = "beam_offset_fit"
    undoes = Stage.BEAM
    removes = ("beam_offset",)

    iterations: int = Field(
        3, ge=1, le=10, description="Fitting passes. The sky of the last must be well calibrated."
    )

    @classmethod
    def example(cls, folder: Path) -> dict[str, Any]:
        """Return neighbouring rings on a sky that they resolve."""
        return {"mission": {"mode": "distortion"}, "source": {"lmax": 3}}

    def check(self, setup: Setup) -> None:
        """Refuse a schedule that does not show each beam alone."""
        if len(set(setup.mission.calibrator_ports)) < 2:
            raise ValueError("it needs both sides in mission.calibrator_ports")
        calibrator_scans(setup, 4)

    def correct_ring(self, ring: Ring, fit: Fit | None) -> None:
        """Subtract what the offsets make of the measured sky."""
        for m, model in self._models(ring, fit):
            ring.subtract(m, ring.intensity_sign, model)

    def measure(self, ring: Ring, fit: Fit | None) -> Measurement:
        """Return the ring's sky and its first moment, without this correction."""
        if ring.plan.mode != "distortion":
            return {}
        weights = ring.detector_weights * ring.intensity_sign[:, None]
        moments = [ring.moment(m, weights).real for m in (0, 1)]
        for m, model in self._models(ring, fit):
            if m < 2:
                moments[m] = moments[m] + model
        sky = moments[0][0]
        spectra = np.array([ring.channels.response(s) for s in (blackbody_slope, _dust)])
        bands = spectra * ring.channels.passband**2 * (np.arange(sky.shape[1]) > 2)
        bands /= np.sum(bands * spectra, axis=1, keepdims=True)
        root = np.sqrt(channel_weights(mean_variance(ring, weights.mean(1)), np.ones(sky.shape[1])))
        weighted = sky * root
        amplitudes = np.linalg.eigh(weighted @ weighted.T)[1][:, -_RANK:]
        return {
            "bands": np.moveaxis(np.concatenate(moments) @ bands.T, 2, 0),
            "amplitudes": amplitudes,
            "shapes": amplitudes.T @ sky,
        }

    def solve(self, scans: Mapping[ScanPlan, Measurement], setup: Setup, fit: Fit | None) -> Fit:
        """Return the offsets, and the sky that the correction needs."""
        own = {plan: scan for plan, scan in scans.items() if scan}
        indices = np.array([plan.index for plan in own])
        bands, amplitudes, shapes = (
            np.array([scan[key] for scan in own.values()])
            for key in ("bands", "amplitudes", "shapes")
        )
        each = [_fit_sides(setup.mission, list(own), band) for band in bands.swapaxes(0, 1)]
        value, error = min(each, key=lambda found: found[1].sum()) / ARCSEC_RAD
        if not np.isfinite(error).all():
            raise ValueError("the sky has no gradient to fit the offsets against")
        if (np.hypot(*value.T) - 3 * error[:, 0]).max() > 360 * setup.instrument.beam_diameter_deg:
            raise ValueError("an offset is over a tenth of the beam, too large to expand in")
        dims, units = ("side", "axis"), {"units": "arcsec"}
        return xr.Dataset(
            {
                "offset_arcsec": (dims, value, units),
                "offset_arcsec_error": (dims, error, units),
                "_passes": 1 if fit is None else int(fit["_passes"]) + 1,
                "_amplitudes": (("scan", "spin", "shape"), amplitudes),
                "_shapes": (("scan", "shape", "channel"), shapes),
            },
            {"side": list(PORTS), "axis": ["x", "y"], "scan": indices},
        )

    def _models(self, ring: Ring, fit: Fit | None) -> Iterator[tuple[int, Floats]]:
        """Yield each moment's (cos sin, spin, channel) model, with the sign of I."""
        # Until the other fits have settled, the rings differ by more than their sky does.
        if fit is None or int(fit["_passes"]) < self.iterations:
            return
        near, orders, stencil = _stencil(ring.setup.mission, fit.scan.values, ring.plan.index)
        if not near.size:
            return
        shapes = np.concatenate(np.asarray(fit["_shapes"])[near])
        shapes = ring.channels.resample(shapes, Channels(ring.setup, "distortion"))
        rings = zip(np.asarray(fit["_amplitudes"])[near], orders, strict=True)
        patterns = np.array([amplitudes[::order] for amplitudes, order in rings])
        sky, slope, bend = (np.hstack(row[:, None, None] * patterns) for row in stencil)
        offsets = fit.offset_arcsec.values @ [1, 1j] * ARCSEC_RAD
        # Where rings lie closer than the offset, the correction would add more noise than a scan's.
        cap = abs(offsets).max() * ring.setup.mission.scans_per_orbit / (2 * np.pi)
        cosecant = _cosecant(len(sky), min(cap, _POLAR_CAP))[:, None]
        cosine = np.cos(_ring_rad(len(sky)))[:, None]
        i1, i2 = _along(sky), slope * cosecant
        i11, i12, i22 = _along(i1), _along(i2), (bend * cosecant + cosine * i1) * cosecant
        signs = np.array(
            [1, -1]
            if ring.plan.calibrator_port is None
            else [p in ring.plan.sky_ports for p in PORTS]
        )
        yield 0, (signs @ abs(offsets) ** 2 / 4 * (i11 + i22) @ shapes)[None]
        for m, term in (
            (1, signs @ offsets * (i1 - 1j * i2)),
            (2, signs @ offsets**2 / 4 * (i11 - i22 - 2j * i12)),
        ):
            yield m, np.array([term.real, -term.imag]) @ shapes


def _dust(ghz: Floats) -> Floats:
    return np.asarray(ghz**1.5 * blackbody(ghz, 20.0))


def _fit_sides(mission: Mission, plans: list[ScanPlan], band: Floats) -> Floats:
    """Return (value or error, side, axis) in radians, from (scan, I or C₁ or S₁, spin)."""
    indices, gradients = np.array([plan.index for plan in plans]), []
    for index, sky in zip(indices, band[:, 0], strict=True):
        near, orders, (_, across, _) = _stencil(mission, indices, index)
        beside = [ring[::order] for ring, order in zip(band[near, 0], orders, strict=True)]
        gradients.append(_along(sky) + 1j * (across @ beside) / np.sin(_ring_rad(sky.size)))
    patch = _patches(np.array([plan.longitude_rad for plan in plans]), band.shape[2])
    found = []
    for port in PORTS:
        rows = [plan.sky_ports == (port,) for plan in plans]
        moment = band[rows, 1] + 1j * band[rows, 2]
        found.append(_fit_at_all_scales(moment, np.array(gradients)[rows], patch[rows]))
    return np.swapaxes(found, 0, 1)


def _stencil(mission: Mission, indices: Ints, index: int) -> tuple[Ints, Ints, Floats]:
    """Return the nearest rings, and their weights in I and its two derivatives in longitude.

    A ring from another half orbit serves too. Between them comes the order in which each is to be
    read: 1, or −1 if it was scanned the other way.
    """
    half = mission.scans_per_orbit // 2
    halves, apart = np.divmod(indices - index + half // 2, half)
    apart -= half // 2
    near = np.lexsort((abs(halves), apart, abs(apart)))
    near = near[np.r_[True, np.diff(apart[near]) != 0]][:4]
    near = near[abs(apart[near]) < mission.cycle_scans]
    weights = np.zeros((3, near.size))
    if near.size:
        weights[: near.size] = np.linalg.inv(polyvander(1.0 * apart[near], near.size - 1))[:3]
    per_scan = mission.scans_per_orbit / (2 * np.pi)
    return near, 1 - 2 * (halves[near] % 2), weights * [[1], [per_scan], [2 * per_scan**2]]


def _along(values: Floats) -> Floats:
    """Return the derivative in the ring angle, which is the first axis."""
    modes = np.fft.rfft(values, axis=0)
    return np.fft.irfft((modes.T * 1j * np.arange(len(modes))).T, len(values), axis=0)


def _ring_rad(spins: int) -> Floats:
    return np.linspace(0, 2 * np.pi, 2 * spins + 1)[1::2]


def _cosecant(spins: int, cap: float) -> Floats:
    sine = np.sin(_ring_rad(spins))
    return np.asarray(sine**3 / (sine**4 + cap**4))


def _patches(longitude_rad: Floats, spins: int) -> Ints:
    """Return the patch of sky of each (scan, spin)."""
    angle = _ring_rad(spins)
    meridian = (longitude_rad[:, None] + np.pi * (angle > np.pi)) % (2 * np.pi) // _PATCH_RAD
    # The fit smooths over three spins, so shorter arcs would not be independent.
    arcs = min(_ARCS, max(1, spins // 16))
    arc = np.arccos(np.cos(angle)) // (np.pi / arcs)
    return np.asarray(meridian * arcs + arc, np.int64)


def _fit_at_all_scales(moment: Complexes, gradient: Complexes, patch: Ints) -> Floats:
    """Return (x, y) and their errors, widened if the sky's large and small scales disagree.

    A far sidelobe moves the beam's centroid, which the dipole sees and small scales do not.
    """
    found = _fit_offset(moment, gradient, patch)
    modes = abs(np.fft.fftfreq(moment.shape[1]))
    power = np.sum(abs(np.fft.fft(gradient.real)) ** 2, axis=0) * (modes < 1 / 6)
    small = modes > modes @ power / max(power.sum(), 1e-300)
    parts = (np.fft.ifft(np.fft.fft([moment, gradient]) * part) for part in (~small, small))
    large, fine = (_fit_offset(part[0], part[1], patch) for part in parts)
    # Two errors of room, so that noise alone seldom widens them.
    excess = np.mean((large[0] - fine[0]) ** 2 - 4 * (large[1] ** 2 + fine[1] ** 2))
    found[1] = np.sqrt(found[1] ** 2 + max(excess, 0))
    return found


def _fit_offset(moment: Complexes, gradient: Complexes, patch: Ints) -> Floats:
    """Return (x, y) and their errors from (scan, spin) arrays.

    Only the gradient along the ring weights the data. The one across is far noisier, and
    least squares would let that noise shrink the answer. The sky's finest scales spill into
    moment 1, alike in neighbouring rings. So its outer modes are dropped, the Galactic plane
    is weighted down, and the errors come from the scatter between patches of sky.
    """
    spins = moment.shape[1]
    taper = 1 / (1 + (2 * _POLAR_CAP / np.sin(_ring_rad(spins))) ** 2)
    passed = np.cos(np.pi / 2 * np.minimum(abs(np.fft.fftfreq(spins)) * 3, 1)) ** 2
    lever, moment, gradient = (
        np.fft.ifft(np.fft.fft(values) * passed)
        for values in (gradient.real, moment * taper, gradient * taper)
    )
    weight = np.ones(moment.shape)
    for _ in range(3):
        share = weight * lever.real
        if not abs(total := np.sum(share * gradient)):
            return np.array([[0.0, 0.0], [np.inf, np.inf]])
        conjugate = np.sum(share * moment) / total
        left = moment - conjugate * gradient
        local = ndimage.uniform_filter1d(abs(left) ** 2, max(3, spins // 32), mode="wrap")
        weight = 1 / np.maximum(local, max(2 * np.median(local), 1e-300))
        weight /= weight.max()
    pull, held = (np.zeros(patch.max() + 1, complex) for _ in range(2))
    np.add.at(pull, patch, share * left / total)
    np.add.at(held, patch, share * gradient / total)
    error = np.sqrt(np.sum(abs(pull) ** 2 / np.maximum(abs(1 - held), 1e-6) ** 2) / 2)
    return np.array([[conjugate.real, -conjugate.imag], [error, error]])
