"""Measuring the noise that grows with the sky's brightness, from the imaginary part of I.

Each sample of a region's interferogram x(z) has the further variance

    a (dx/dz)² + b (load − median load),

from the mirror's jitter and from photon noise. The samples at z and −z are independent and have
the same variance. So the imaginary part, which holds no sky, has as much of both as the real one.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.polynomial import Legendre

from pixiefw.core.base.arrays import Bools, Complexes, Floats
from pixiefw.core.base.spectrum import REFERENCE_K, blackbody_excess
from pixiefw.core.design.fringes import RAD_PER_GHZ_M
from pixiefw.core.reduce.measured import DRIFT_CHANNELS, Cube
from pixiefw.estimation.noise import Noise
from pixiefw.estimation.regions import Regions

_LEAKS = 4
"""The number of the sky's patterns that an error of the phase may put into the imaginary part."""
_FEWEST = 16
"""The fewest regions, and the fewest channels, in which the noise is measured."""
_SIGNIFICANT = 5.0
_WHITE_DEGREE = 4
_ROUNDS = 12


def measured_noise(cube: Cube, band: slice, kept: Bools, regions: Regions) -> Noise:
    """Return the noise of `regions`, which `Regions.of` made from the other arguments.

    It is the noise that the cube states, unless the imaginary part shows more on bright sky.
    """
    stated = Noise.uniform(regions.time_s, cube.covariance("I", band))
    whole = cube.band()
    clean = slice(whole.start + DRIFT_CHANNELS, whole.stop)
    if "I" not in cube.imaginary or min(clean.stop - clean.start, regions.kept.size) < _FEWEST:
        return stated
    odd = Regions.of(replace(cube, maps=cube.imaginary), clean, kept).spectra
    # All channels make jitter, and a cut through the spectrum would ring in the interferogram.
    sky = Regions.of(cube, slice(0, cube.channels.frequency_ghz.size), kept)
    variance = cube.imaginary_depth["I"][clean] ** 2
    if not np.isfinite(sky.spectra).all() or not (np.isfinite(odd) & (odd * variance != 0)).all():
        return stated
    odd *= np.sqrt(sky.time_s)[:, None]
    waves, causes = cube.channels.transform(np.eye(cube.channels.delay_m.size)), _causes(cube, sky)
    sines = waves.imag[:, clean]
    # Step 1: measure the spectrum of the white noise, on the fainter half of the sky.
    patterns, faint = _patterns(sky), np.argsort(causes[0].sum(axis=1))[: len(odd) // 2]
    leaks = np.linalg.qr(patterns[faint])[0]
    white = _rough_variance(odd[faint] - leaks @ (leaks.T @ odd[faint]), sines)
    # Step 2: fit a and b.
    correlation = cube.channels.correlation("imag")[clean, clean]
    modes = _modes(correlation, sines / np.sqrt(white), causes[0].mean(axis=0))
    modes /= np.sqrt(white)[:, None]
    level, jitter, photons = _amplitudes(odd @ modes, causes @ (sines @ modes) ** 2, patterns)
    if not (jitter or photons):
        return stated
    # Step 3: raise all to the stated noise, which is that of a typical region. The measured level
    # is too low for a mean, since a small region has less noise than its time implies.
    scale = variance / (level * white + jitter * np.median(causes[0], axis=0) @ sines**2)
    scale /= min(np.median(scale), 1)
    if jitter:
        cube = replace(cube, depth={"I": _white_depth(cube, scale * level * white, waves, clean)})
    excess = np.median(scale) * (jitter * causes[0] + photons * causes[1])
    return Noise(sky.time_s, cube.covariance("I", band), waves.real[:, band], excess)


def _rough_variance(spectra: Floats, waves: Floats) -> Floats:
    """Return each channel's variance in (region, channel) noise, without what is smooth.

    The white-light fringe has smooth spectra, so second differences remove its jitter.
    """
    seen = np.mean(np.diff(spectra, 2) ** 2, axis=0) / np.sum(np.diff(waves, 2) ** 2, axis=0)
    place = np.arange(spectra.shape[1])
    curve = Legendre.fit(place[1:-1], np.log(seen), min(_WHITE_DEGREE, seen.size // 32))
    return np.asarray(np.exp(curve(place)) * np.sum(waves**2, axis=0))


def _white_depth(cube: Cube, imaginary: Floats, waves: Complexes, clean: slice) -> Floats:
    """Return the depth of the real part's white noise, given its variance in the imaginary part.

    That part is the better guide: the jitter's cosines add up in the low channels, in which μ is
    measured, and its sines vanish there. Below the `clean` channels, the real part gives the
    rise of 1/f noise.
    """
    unit = np.sum(waves.real**2, axis=0)
    level = np.zeros(unit.size)
    level[clean] = imaginary / np.sum(waves.imag[:, clean] ** 2, axis=0)
    low = slice(cube.band().start, clean.start + 1)
    stated = cube.depth["I"][low] ** 2 / unit[low]
    level[low] = level[clean.start] + (stated - stated[-1]).clip(0)
    return np.asarray(np.sqrt(level * unit))


def _causes(cube: Cube, sky: Regions) -> Floats:
    """Return the (jitter or photons, region, sample) variances, each up to one factor."""
    channels = cube.channels
    ghz, light = channels.frequency_ghz, sky.spectra * channels.passband
    to_slope = ghz[:, None] * np.sin(RAD_PER_GHZ_M * np.outer(ghz, channels.delay_m))
    # The fringes are those of the sky minus the calibrator, at each of its setpoints in turn.
    offsets_k = np.subtract(channels.setup.mission.calibrator_k, REFERENCE_K)
    calibrator = [channels.response(partial(blackbody_excess, delta_t_k=k)) for k in offsets_k]
    slope, other = light @ to_slope, calibrator * channels.passband @ to_slope
    within = slope**2 * (sky.contrast[:, None] - 1).clip(0)
    jitter = (slope - other.mean(axis=0)) ** 2 + other.var(axis=0) + within
    load = light.sum(axis=1, keepdims=True)
    extra = np.broadcast_to((load - np.median(load)).clip(0), slope.shape)
    return np.array([jitter, extra])


def _modes(correlation: Floats, waves: Floats, jitter: Floats) -> Floats:
    """Return (channel, mode) weights that make both white noise and jitter independent."""
    power, modes = np.linalg.eigh(correlation)
    # The others are the ends of the stroke, which the window suppresses.
    strong = power > power.mean() / 2
    whiten = modes[:, strong] / np.sqrt(power[strong])
    seen = waves @ whiten
    return np.asarray(whiten @ np.linalg.eigh(seen.T * jitter @ seen)[1])


def _patterns(sky: Regions) -> Floats:
    """Return the (region, pattern) amplitudes of the sky's strongest spectra, times √time."""
    rows = sky.spectra * np.sqrt(sky.time_s)[:, None]
    return np.asarray(np.linalg.svd(rows, full_matrices=False)[0][:, :_LEAKS])


def _amplitudes(values: Floats, causes: Floats, patterns: Floats) -> Floats:
    """Return the white variance, then the size of each cause, or 0 if it is not significant.

    `values` is (region, mode), and `causes` holds their variances as (cause, region, mode). The
    likelihood is maximised by least squares on the squared values, reweighted in each round.
    """
    terms = np.concatenate([np.ones((1, *values.shape)), causes])
    scale = np.maximum(terms.mean(axis=(1, 2)), 1e-300)
    terms, sizes = terms / scale[:, None, None], np.ones(len(terms))
    for _ in range(_ROUNDS):
        variance = np.tensordot(sizes, terms, 1)
        # In each mode, take out what follows the sky. That also takes a share of the noise.
        sigma = np.sqrt(variance)
        basis = np.linalg.qr(patterns / sigma.T[:, :, None])[0]
        pulls = values / sigma
        pulls -= np.einsum("mrp,mp->rm", basis, np.einsum("mrp,rm->mp", basis, pulls))
        left = 1 - np.sum(basis**2, axis=2).T
        design = (terms / variance).reshape(len(terms), -1)
        inverse = np.linalg.pinv(design * left.ravel() @ design.T)
        best = inverse @ design @ pulls.ravel() ** 2
        sizes = np.maximum(best, sizes / 10)
    # A region's modes also scatter together, since its time gives its noise only roughly.
    scatter = np.sum(np.sum(pulls**2 - left, axis=1) ** 2) / left.sum()
    significant = best > _SIGNIFICANT * np.sqrt(np.diag(inverse) * max(scatter, 2))
    significant[0] = True
    return np.asarray(significant * sizes / scale)
