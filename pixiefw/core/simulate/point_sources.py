"""The light of a point source, from the beams' response in 1/sr towards it."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, special

from pixiefw.core.base.arrays import Floats, Ints
from pixiefw.core.base.spectrum import Spectrum
from pixiefw.core.design.beam import Beam, Lobe, stretch, tilt, to_angles, to_vectors
from pixiefw.core.design.light import Light
from pixiefw.core.design.setup import Setup
from pixiefw.core.design.timeline import instrument_components
from pixiefw.core.simulate import kernels, nodes
from pixiefw.core.simulate.telescope import NODE_ERROR, Telescope

_SIGMAS_PER_FWHM = 1 / np.sqrt(8 * np.log(2))
_TAIL_SIGMAS = 6.0
_MAP_PIXELS = 256


class PointSource(NamedTuple):
    """The arguments of `Scan.add_point_source`, with a unit vector and a weight for each stroke."""

    flux: Spectrum
    direction: Floats
    weight: Floats
    lobes: tuple[Lobe, ...]


def source_light(telescope: Telescope, source: PointSource, node_count: int) -> list[Light]:
    """Return the light in the open ports.

    Sidelobes are smooth, so they are read at the nodes. The main lobe has a sharp edge, so it is
    read at the samples, in the few strokes in which it can see the source.
    """
    setup, found = telescope.setup, []
    every = np.arange(setup.shape[1])
    far = cache(lambda: _seen_from(telescope, source.direction, every, node_count))
    in_lobes = cache(lambda lobes: _lobe_gain(lobes, far()))
    for pair, ports in telescope.ports.items():
        families = [family or (beam,) for beam, family in pair]
        beams = {*families[0], *families[1]}
        parts = []
        if source.lobes or any(beam.lobes for beam in beams):
            sets = [[beam.lobes + source.lobes for beam in family] for family in families]
            sets = [own if len(set(own)) > 1 else own[:1] for own in sets]
            peak = max(_lobe_peak(lobe) for own in sets for lobes in own for lobe in lobes)
            parts.append((every, peak, [list(map(in_lobes, own)) for own in sets]))
        strokes = _strokes_within(telescope, source.direction, max(map(_main_reach_rad, beams)))
        if strokes.size:
            near = _seen_from(telescope, source.direction, strokes, setup.shape[2])
            gains = {beam: _main_gain(beam, near) for beam in beams}
            peak = 1 / (np.pi * pair[0][0].radius_rad ** 2)
            parts.append((strokes, peak, [[gains[beam] for beam in family] for family in families]))
        for rows, peak, (x, y) in parts:
            for light in _by_frequency(setup, source, rows, peak, np.array(x), np.array(y)):
                found += [replace(light, port=port) for port in ports]
    return found


def _by_frequency(
    setup: Setup, source: PointSource, strokes: Ints, peak: float, x: Floats, y: Floats
) -> Iterator[Light]:
    """Yield light from the gains of x and y in some strokes, as (anchor or 1, stroke, instant).

    `peak` is about the gain at the centre of the lobe.
    """

    def in_all_strokes(gain: Floats) -> Floats | float:
        if not gain.any():
            return 0.0
        amplitude = np.zeros((setup.shape[1], gain.shape[-1]))
        amplitude[strokes] = gain * source.weight[strokes, None]
        return amplitude

    stokes = np.stack([x + y, x - y], axis=1) / 2
    terms = [(source.flux, stokes[0])]
    if len(stokes) > 1:
        # The far tail of a lobe falls steeply with frequency, but is too faint to matter. So the
        # expansion is judged against one stroke at the peak.
        rows, typical = stokes.reshape(len(stokes), -1), peak * np.sqrt(stokes.shape[-1])
        modes = kernels.separate(rows, setup.instrument.passband, typical)
        terms = [(source.flux.times(curve), row.reshape(stokes[0].shape)) for curve, row in modes]
    for spectrum, (intensity, q) in terms:
        yield Light(
            spectrum, None, in_all_strokes(intensity), in_all_strokes(q), tolerance=NODE_ERROR
        )


def _strokes_within(telescope: Telescope, direction: Floats, reach_rad: float) -> Ints:
    """Return the strokes in which the spin axis may come this near a source."""
    reach_rad += np.pi / telescope.setup.shape[1]
    if telescope.pointing:
        reach_rad += 2 * np.hypot(*telescope.error_rad(nodes.USUAL_COUNT)[:2]).max()
    cosine = telescope.timeline(1).on_instrument_axes(direction)[2, :, 0]
    return np.flatnonzero(cosine >= np.cos(min(reach_rad, np.pi)))


def _seen_from(telescope: Telescope, direction: Floats, strokes: Ints, count: int) -> Any:
    """Return a direction on the instrument's true axes, as (3, stroke, instant)."""
    setup, plan = telescope.setup, telescope.plan
    turns = (strokes[:, None] + (nodes.positions(setup, count) + 1) / 2) / setup.shape[1]
    ring_rad = 2 * np.pi * turns
    spin_rad = plan.spin_direction * setup.mission.spins_per_scan * ring_rad
    seen = instrument_components(plan, ring_rad, spin_rad, direction[strokes])
    if not telescope.pointing:
        return seen
    # The axes turn by the vector (−y, x, roll), so the source turns back, by Rodrigues' formula.
    x, y, roll = telescope.error_rad(count)[:, strokes]
    turn, angle = np.array([y, -x, -roll]), np.sqrt(x**2 + y**2 + roll**2)
    once = np.cross(turn, seen, axis=0)
    twice = np.cross(turn, once, axis=0) * np.sinc(angle / (2 * np.pi)) ** 2 / 2
    return seen + once * np.sinc(angle / np.pi) + twice


def _lobe_gain(lobes: Iterable[Lobe], direction: Floats) -> Floats:
    """Return the response of Gaussian lobes, as those of `Beam.harmonics` are on the sphere."""
    total = np.zeros(direction.shape[1:])
    for lobe in lobes:
        variance = (lobe.fwhm_rad * _SIGMAS_PER_FWHM) ** 2
        centre = to_vectors(np.array(lobe.x_rad), np.array(lobe.y_rad))
        angle = np.arccos(np.clip(np.tensordot(centre, direction, 1), -1, 1))
        # This is the heat kernel, to first order in the curvature. It fails at the antipode.
        curvature = (1 + variance / 6) / np.sqrt(np.maximum(np.sinc(angle / np.pi), variance / 10))
        gaussian = np.exp(-(angle**2) / (2 * variance)) / (2 * np.pi * variance)
        total += lobe.fraction * curvature * gaussian
    return total


def _lobe_peak(lobe: Lobe) -> float:
    return float(lobe.fraction / (2 * np.pi * (lobe.fwhm_rad * _SIGMAS_PER_FWHM) ** 2))


def _main_reach_rad(beam: Beam) -> float:
    """Return the angle from the spin axis beyond which the main lobe has no response."""
    rays = beam.pattern
    radius = beam.radius_rad if rays is None else np.hypot(rays.x_rad, rays.y_rad).max()
    radius += _TAIL_SIGMAS * _blur_rad(beam)
    return float(radius * np.exp(np.hypot(*beam.ellipticity) / 2) + np.hypot(*beam.offset_rad))


def _main_gain(beam: Beam, direction: Floats) -> Floats:
    """Return the response of the main lobe."""
    angles = to_angles(np.tensordot(tilt(beam).T, direction, 1))
    share = 1 - sum(lobe.fraction for lobe in beam.lobes)
    radius, sigma = beam.radius_rad, _blur_rad(beam)
    if beam.pattern is not None or sigma > radius / 20:
        return share * _blurred_gain(beam, sigma, angles)
    shrink = np.linalg.inv(stretch(beam))
    circular = np.tensordot(shrink, angles, 1)
    distance = np.maximum(np.hypot(*circular), 1e-6 * radius)
    inside = 1.0 * (distance < radius)
    if sigma:
        # A narrow blur only softens the edge, and the edge's curvature moves it in a little.
        width = sigma * np.maximum(np.hypot(*np.tensordot(shrink, circular, 1)) / distance, 0.1)
        inside = special.ndtr((radius - distance - width**2 / (2 * radius)) / width)
    return np.asarray(share * inside / (4 * np.pi * np.sin(radius / 2) ** 2))


def _blur_rad(beam: Beam) -> float:
    """Return the rms of the blur. Rays are blurred at least by their spacing, to join them up."""
    sigma = beam.blur_fwhm_rad * _SIGMAS_PER_FWHM
    if (rays := beam.pattern) is not None:
        width = max(np.ptp(rays.x_rad), np.ptp(rays.y_rad), beam.radius_rad)
        sigma = max(sigma, width / min(np.sqrt(rays.weight.size), _MAP_PIXELS / 4))
    return float(sigma)


def _blurred_gain(beam: Beam, sigma: float, angles: Floats) -> Floats:
    """Return the response of a main lobe of unit power, from a map that is blurred by FFT."""
    half = _main_reach_rad(replace(beam, offset_rad=(0.0, 0.0)))
    step = 2 * half / _MAP_PIXELS
    rates = np.fft.fftfreq(_MAP_PIXELS, step), np.fft.rfftfreq(_MAP_PIXELS, step)
    k = 2 * np.pi * np.array(np.meshgrid(*rates, indexing="ij"))
    if (rays := beam.pattern) is None:
        u = np.maximum(beam.radius_rad * np.hypot(*np.tensordot(stretch(beam), k, 1)), 1e-9)
        modes = 2 * special.j1(u) / u
    else:
        x, y = stretch(beam) @ [rays.x_rad, rays.y_rad]
        along_x, along_y = np.outer(k[0, :, 0], x), np.outer(y, k[1, 0])
        modes = (np.exp(-1j * along_x) * rays.weight) @ np.exp(-1j * along_y) / rays.weight.sum()
    density = np.fft.irfft2(modes * np.exp(-(k**2).sum(axis=0) * sigma**2 / 2)) / step**2
    pixels = angles / step + _MAP_PIXELS // 2
    return np.asarray(ndimage.map_coordinates(np.fft.fftshift(density), pixels, order=1))
