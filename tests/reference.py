"""Closed forms and brute force. Nothing here imports pixiefw."""

import ducc0
import healpy as hp
import numpy as np
from scipy import constants, special

C = constants.c
T0 = 2.725
CO_GHZ = 115.2712018
WIDTH_GHZ = {"distortion": CO_GHZ / 6, "polarization": CO_GHZ / 3}
BEAM_RADIUS_RAD = np.radians(2.65 / 2)
WINDOWS = {
    "none": np.ones_like,
    "hann": lambda x: (1 + np.cos(np.pi * x)) / 2,
    "quartic": lambda x: (1 - x**4) ** 2,
}
# ½ · ε f · AΩ, per Jy/sr and GHz of one polarization.
WATTS = 0.5 * 0.8 * 4e-4 * 1e-26 * 1e9


def x_of(ghz, kelvin=T0):
    return constants.h * np.asarray(ghz) * 1e9 / (constants.k * kelvin)


def planck(ghz, kelvin=T0):
    return 2e26 * constants.h * (np.asarray(ghz) * 1e9) ** 3 / C**2 / np.expm1(x_of(ghz, kelvin))


def dplanck(ghz):
    x = x_of(ghz)
    return planck(ghz) * x / (1 - np.exp(-x)) / T0


def y_shape(ghz):
    x = x_of(ghz)
    return T0 * dplanck(ghz) * (x * (np.exp(x) + 1) / (np.exp(x) - 1) - 4)


def mu_shape(ghz):
    return T0 * dplanck(ghz) * (np.pi**2 / (18 * special.zeta(3)) - 1 / x_of(ghz))


def rolloff(ghz):
    return (1 + (np.asarray(ghz) / 4900) ** 2) ** -4.22


def passband(ghz, high_ghz=6000.0):
    """The documented shape: a roll-off between error-function edges."""
    lower = (1 + special.erf((ghz - 15) / 2.5)) / 2
    upper = (1 - special.erf((ghz - 0.99 * high_ghz) / (high_ghz / 400))) / 2
    return rolloff(ghz) * lower * upper


def quadrature(high_ghz):
    """Gauss-Legendre panels over the passband, 5 GHz wide or less."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    edges = np.linspace(0, high_ghz, max(int(high_ghz / 5), 400) + 1)
    half = edges[1] / 2
    return (edges[:-1, None] + half * (nodes + 1)).ravel(), np.tile(half * weights, edges.size - 1)


def interferogram(spectrum, delay_m, high_ghz=6000.0):
    """∫ T(ν) S(ν) cos(2πνz/c) dν in Jy/sr·GHz."""
    ghz, weight = quadrature(high_ghz)
    values = spectrum(ghz) * passband(ghz, high_ghz) * weight
    return np.cos(2e9 * np.pi / C * np.multiply.outer(delay_m, ghz)) @ values


def delays_m(mode="distortion", samples=1024):
    return (np.arange(samples) - (samples - 1) / 2) * C / (samples * WIDTH_GHZ[mode] * 1e9)


def transform(fringes, mode="distortion", window="quartic"):
    """The channels of one forward interferogram, by a plain sum."""
    samples = fringes.shape[-1]
    z, width_ghz = delays_m(mode, samples), WIDTH_GHZ[mode]
    weight = WINDOWS[window](2e9 * z * width_ghz / C)
    ghz = width_ghz * np.arange(samples // (2 if mode == "distortion" else 4))
    centred = (fringes - (fringes @ weight / weight.sum())[..., None]) * weight
    return centred @ np.exp(-2e9j * np.pi * np.outer(z, ghz) / C) * 2 / (samples * width_ghz)


def channels(spectrum, mode="distortion", window="quartic", samples=1024, high_ghz=6000.0, pol=0):
    """What a cube holds for a spectrum; with `pol`, the spin turns 30° in the stroke."""
    z = delays_m(mode, samples)
    spin = np.cos(2 * np.radians(30) * np.linspace(-0.5, 0.5, 2 * samples + 1)[1::2])
    raw = transform(interferogram(spectrum, z, high_ghz) * (spin if pol else 1), mode, window).real
    ghz = WIDTH_GHZ[mode] * np.arange(raw.size)
    return raw / np.where(ghz <= high_ghz, rolloff(ghz), 1)


def tophat_window(lmax, radius_rad=BEAM_RADIUS_RAD):
    ell, mu = np.arange(1, lmax + 1), np.cos(radius_rad)
    difference = special.eval_legendre(ell - 1, mu) - special.eval_legendre(ell + 1, mu)
    return np.r_[1.0, difference / ((2 * ell + 1) * (1 - mu))]


def random_alm(lmax, seed, scales=(1.0, 1.0, 1.0)):
    rng = np.random.default_rng(seed)
    ell, m = hp.Alm.getlm(lmax)
    alm = rng.normal(size=(3, ell.size)) + 1j * rng.normal(size=(3, ell.size)) * (m > 0)
    alm[1:, ell < 2] = 0
    return alm * np.array(scales)[:, None]


def smoothed_maps(alm, nside):
    lmax = hp.Alm.getlmax(alm.shape[-1])
    return hp.alm2map([hp.almxfl(part, tophat_window(lmax)) for part in alm], nside, lmax=lmax)


def axes_at(longitude, ring_angle, spin_angle):
    """The instrument's x, y and boresight, from three rotations."""

    def turn(axis, angle):
        i, j = [(1, 2), (2, 0), (0, 1)][axis]
        matrix = np.eye(3)
        matrix[[i, i, j, j], [i, j, i, j]] = (
            np.cos(angle),
            -np.sin(angle),
            np.sin(angle),
            np.cos(angle),
        )
        return matrix

    return (turn(2, longitude) @ turn(1, ring_angle) @ turn(2, spin_angle)).T


def disc(radius_rad=BEAM_RADIUS_RAD, count=24):
    """Points (x, y) and weights that cover a tophat."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    angle = radius_rad * (nodes + 1) / 2
    points = np.outer(angle, np.exp(2j * np.pi * (np.arange(2 * count) + 0.3) / (2 * count)))
    weight = np.repeat(weights * np.sin(angle), 2 * count)
    return points.real.ravel(), points.imag.ravel(), weight / weight.sum()


def stokes_in_beam(alm, axes, x, y):
    """I, and Q and U on the instrument's axes, at angles (x, y) from the boresight."""
    ex, ey, ez = axes
    angle = np.hypot(x, y)[:, None]
    ray = np.cos(angle) * ez + np.sinc(angle / np.pi) * (np.outer(x, ex) + np.outer(y, ey))
    theta, phi = np.arccos(ray[:, 2]), np.arctan2(ray[:, 1], ray[:, 0]) % (2 * np.pi)
    where = {"loc": np.c_[theta, phi], "lmax": hp.Alm.getlmax(alm.shape[-1]), "epsilon": 1e-12}
    (i,) = ducc0.sht.synthesis_general(alm=alm[:1], spin=0, **where)
    q, u = ducc0.sht.synthesis_general(alm=alm[1:], spin=2, **where)
    carried = ex - ((ray @ ex) / (1 + ray @ ez))[:, None] * (ez + ray)
    south = np.c_[np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), -np.sin(theta)]
    east = np.c_[-np.sin(phi), np.cos(phi), 0 * phi]
    turned = (q + 1j * u) * np.exp(
        -2j * np.arctan2((carried * east).sum(1), (carried * south).sum(1))
    )
    return i, turned.real, turned.imag
