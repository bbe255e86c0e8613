"""Fringes between the two primary mirrors (§3.2.5)."""

from functools import cache
from typing import NamedTuple

import numpy as np

from pixiefw import observing
from pixiefw.api import LIGHT_M_S, Complexes, Spectrum
from pixiefw.studies.paper import missions
from pixiefw.studies.paper.claims.sky_power import DIRECTION_RAD, ELL, tophat, variance
from pixiefw.studies.paper.missions import Given, rms, sky, whole
from pixiefw.studies.paper.verdicts import NONE, Finding, Why, claim, roughly

BASELINE_M = 0.6
_SCANS = (0, 300, 600)


class Fringes(NamedTuple):
    """What the fringes leave of a sky's U."""

    suppression: float
    """The rms of U over that of its error."""
    real_share: float
    """The rms of the error's real part over that of its imaginary part."""


@cache
def _pattern(name: str) -> Complexes:
    """Return the E and B modes of a built-in component, with no intensity."""
    alm = np.array(missions.emissions(sky(name))[0].alm, complex)
    alm[0] = 0
    return alm


def simulated(name: str, ghz: float) -> Fringes:
    """Return what three scans give, for a spectral line with a component's polarization."""
    alm = _pattern(name)
    config = whole(
        mission={"mode": "polarization", "scans": 1},
        instrument={"samples_per_stroke": 128},
        source=sky(Given(spectrum=Spectrum(lines=((ghz, 1e9 / abs(alm).max()),)), alm=alm)),
    )
    plain_w = observing.samples_w(config, *_SCANS)
    fringed = config | {"effects": [{"type": "spatial_interferometry"}]}
    error_w = observing.samples_w(fringed, *_SCANS)[0] - plain_w[0]
    spectra = missions.channels(config).transform(error_w[::2])
    return Fringes(
        rms((plain_w[0] - plain_w[3]) / 2) / rms(error_w), rms(spectra.real) / rms(spectra.imag)
    )


def predicted(name: str, ghz: float) -> Fringes:
    """Return what the component's E and B power spectra lead to.

    A wave ℓ at the angle φ to the baseline gives the error U(φ)·[b(ℓ − k) − b(ℓ + k)]/2, where b
    is the beam's response and k = 2π·baseline/λ. The spin turns φ, so the error's harmonic m in φ
    varies as exp(imθx) in a stroke from x = −1 to 1, where 2θ is the turn in a stroke. The part
    that is odd in x makes the sine fringes even, which puts it in the real part of the spectrum.
    """
    e_power, b_power = map(variance, _pattern(name)[1:])
    wave, k = ELL * np.exp(1j * DIRECTION_RAD), 2e9 * np.pi * ghz * BASELINE_M / LIGHT_M_S
    odd = (tophat(abs(wave - k)) - tophat(abs(wave + k))) / 2
    # The baseline lies at 45° to the axes, so an E mode along it is all in U.
    by_harmonic = sum(
        np.sum(power * abs(np.fft.fft(odd * share, norm="forward")) ** 2, axis=0)
        for power, share in (
            (e_power, np.cos(2 * DIRECTION_RAD)),
            (b_power, np.sin(2 * DIRECTION_RAD)),
        )
    )
    setup = missions.channels().setup
    x, m = setup.stroke_position, np.fft.fftfreq(DIRECTION_RAD.size) * DIRECTION_RAD.size
    turn = np.outer(m, x) * np.pi / setup.mission.strokes_per_spin
    real, imaginary = (
        by_harmonic @ part(turn) ** 2 @ setup.instrument.window(x) ** 2 for part in (np.sin, np.cos)
    )
    u_power = np.sum((e_power + b_power) / 2 * tophat(ELL) ** 2)
    return Fringes(float(np.sqrt(u_power / np.sum(by_harmonic))), float(np.sqrt(real / imaginary)))


@claim(19, "3.2.5", "Fringes between the two mirrors")
def two_beam_fringes() -> list[Finding]:
    """Values are the rms over three rings.

    The sky is the CMB's polarization at 270 GHz, and the dust's at 1.5 THz.
    """
    cmb, dust = simulated("cmb", 270), simulated("dust", 1500)
    for_cmb, for_dust = predicted("cmb", 270), predicted("dust", 1500)
    patch = "the paper has one patch, but the rms follows the sky's power spectrum"
    turning = Why("the spin changes the signal within a stroke", for_cmb.real_share)
    return [
        Finding(
            "Suppression of U at 270 GHz",
            cmb.suppression,
            roughly(40),
            Why(patch, for_cmb.suppression),
        ),
        Finding(
            "Suppression of U at 1500 GHz",
            dust.suppression,
            roughly(2e5),
            Why(patch, for_dust.suppression),
        ),
        Finding("Real part over imaginary, at 270 GHz", cmb.real_share, NONE, turning),
    ]
