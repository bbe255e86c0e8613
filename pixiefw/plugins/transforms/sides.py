"""The two sides' transmission, from the calibrator's states (Kogut et al. 2023, §3.2.1, §4.5).

Side A transmits exp(m + d) and side B exp(m − d) of what the pipeline knows, where m and d are
polynomials in frequency. Let B be the 2.725 K blackbody, and K what the calibrator's port gives.
Once the samples are divided by the transmission of the sky's side, a ring's mean is

    R = sky + (B + sky − K) δm + σ (B + sky + K) δd

to first order in the errors δm and δd, with σ = +1 when the sky is in port A. The sky is the
same in every state of the calibrator, so the differences between the states give both errors.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyvander

from pixiefw.api import (
    PORTS,
    REFERENCE_K,
    Channels,
    Floats,
    Port,
    ScanPlan,
    Setup,
    blackbody,
    blackbody_excess,
    fit_with_sky,
)

PRIOR = 0.1
"""The plausible size of each term of a logarithm of the gain, at the top of the passband."""
_BANDS = 20
_FIRST_CHANNEL = 3
_SIGNIFICANT = 4.0
_STEPS = 12


def powers(setup: Setup, ghz: Floats, degree: int) -> Floats:
    """Return the (frequency, power) terms of the polynomials. No light lies where they stop."""
    return np.asarray(polyvander(np.minimum(ghz / setup.instrument.passband.high_ghz, 1), degree))


def bands(channels: Channels, top_ghz: float) -> Floats:
    """Return the (channel, band) weights of the bands that are fitted."""
    limit_ghz = min(top_ghz, channels.setup.instrument.passband.high_ghz)
    top = max(int(np.count_nonzero(channels.frequency_ghz <= limit_ghz)), _FIRST_CHANNEL)
    edges = np.unique(np.round(np.geomspace(_FIRST_CHANNEL, top, _BANDS + 1)))
    channel = np.arange(channels.frequency_ghz.size)[:, None]
    inside = (channel >= edges[:-1]) & (channel < edges[1:])
    return np.asarray(inside / inside.sum(axis=0))


@dataclass(frozen=True, eq=False)
class Sides:
    """The transmission of both sides, relative to ``[instrument]``."""

    setup: Setup
    terms: Floats
    """The coefficients of m and of d."""

    def of_port(self, port: Port, ghz: Floats) -> Floats:
        """Return one side's transmission."""
        own = self.terms[0] + (1 if port == "A" else -1) * self.terms[1]
        return np.asarray(np.exp(powers(self.setup, ghz, own.size - 1) @ own))

    def of_sky(self, plan: ScanPlan, ghz: Floats) -> Floats:
        """Return the mean transmission of the ports that see the sky."""
        known = [self.setup.instrument.transmission[port] for port in plan.sky_ports]
        each = [self.of_port(port, ghz) for port in plan.sky_ports]
        return np.asarray(np.average(each, axis=0, weights=known))

    def unbalanced(self, channels: Channels, plan: ScanPlan, calibrator_k: float) -> Floats:
        """Return what the blackbodies add to I, once it is divided by `of_sky`, in Jy/sr."""
        known = self.setup.instrument.transmission

        def spectrum(ghz: Floats) -> Floats:
            total, sky = np.zeros(ghz.size), self.of_sky(plan, ghz)
            for port, sign in zip(PORTS, (1, -1), strict=True):
                kelvin = calibrator_k if port == plan.calibrator_port else REFERENCE_K
                light = blackbody(ghz) + blackbody_excess(ghz, kelvin - REFERENCE_K)
                total += sign * known[port] * (self.of_port(port, ghz) / sky - 1) * light
            return total

        return channels.response(spectrum) * plan.sky_sign / sky_transmission(self.setup, plan)


def sky_transmission(setup: Setup, plan: ScanPlan) -> float:
    """Return the known transmission that a scan's spectra are divided by."""
    return float(np.mean([setup.instrument.transmission[port] for port in plan.sky_ports]))


class MeanSpectra(NamedTuple):
    """The scans with the calibrator in. Spectra are in Jy/sr, with the sign of I."""

    setup: Setup
    plans: list[ScanPlan]
    spectra: Floats
    """(scan, detector, channel), corrected for all but the sides."""
    known: Floats
    """(scan, channel): what the blackbodies give through the known transmissions."""
    calibrator_k: Floats
    band_covariance: Floats
    """(scan, band, band): the noise of the detectors' mean."""

    @property
    def states(self) -> Floats:
        """(scan, state): 1 where a scan has the state."""
        keys = [(plan.calibrator_port, plan.calibrator_setpoint_k) for plan in self.plans]
        return np.array([[key == state for state in dict.fromkeys(keys)] for key in keys], float)

    @property
    def angle_rad(self) -> Floats:
        """The angle in which the sky repeats: a ring is the same half an orbit on."""
        return np.array([2 * plan.longitude_rad for plan in self.plans])

    def corrected(self, sides: Sides) -> tuple[Floats, Floats]:
        """Return the sky that each (scan, detector) shows, and the blackbodies in each scan."""
        channels = Channels(self.setup, "distortion")
        spectra, blackbodies = self.spectra.copy(), self.known.copy()
        for rows in self.states.T > 0:
            plan = self.plans[rows.argmax()]
            spectra[rows] /= sides.of_sky(plan, channels.frequency_ghz)
            blackbodies[rows] += sides.unbalanced(channels, plan, self.calibrator_k[rows].mean())
        return spectra - blackbodies[:, None], blackbodies


def fit_sides(
    data: MeanSpectra, start: Sides, weights: Floats, gain_rms: float, thermometer_k: float
) -> tuple[Sides, Floats, Floats]:
    """Return the sides to apply, the best values of all the terms, and their flat covariance.

    Terms beyond the constants are applied only if they stand out. Noise in them would be carried
    from where the calibrator is bright to where only the dust is.
    """
    sides, shape = start, start.terms.shape
    for _ in range(_STEPS):
        normal, gradient = _normal_equations(data, sides, weights, gain_rms, thermometer_k)
        normal_and_prior = normal + np.eye(len(normal)) / PRIOR**2
        target = gradient + normal @ sides.terms.ravel()
        kept = np.ones(shape, bool)
        while True:
            terms, error = np.zeros((2, *shape))
            covariance = np.linalg.inv(normal_and_prior[np.ix_(kept.ravel(), kept.ravel())])
            terms[kept], error[kept] = covariance @ target[kept.ravel()], np.diag(covariance) ** 0.5
            highest = [(row, own.sum() - 1) for row, own in enumerate(kept) if own.sum() > 1]
            weakest = min(highest, key=lambda at: abs(terms[at]) / error[at], default=None)
            if weakest is None or abs(terms[weakest]) > _SIGNIFICANT * error[weakest]:
                break
            kept[weakest] = False
        change, sides = (terms - sides.terms).ravel(), Sides(data.setup, terms)
        if change @ normal @ change < 1:
            break
    covariance = np.asarray(np.linalg.inv(normal_and_prior), float)
    return sides, np.reshape(covariance @ target, shape), covariance


def _normal_equations(
    data: MeanSpectra, sides: Sides, weights: Floats, gain_rms: float, thermometer_k: float
) -> tuple[Floats, Floats]:
    """Return the normal matrix and the gradient for a change of the terms."""
    channels, states = Channels(data.setup, "distortion"), data.states
    mean_of = (states / states.sum(axis=0)).T
    each, blackbodies = data.corrected(sides)
    sky = each.mean(axis=1)
    means, covariance = _state_means(data, sky @ weights)

    blackbody_sky = channels.response(blackbody) + np.median(sky, axis=0)
    calibrator = channels.response(blackbody) - mean_of @ blackbodies
    side = mean_of @ [[plan.sky_sign] for plan in data.plans]
    signal = blackbody_sky - calibrator
    terms = powers(data.setup, channels.frequency_ghz, sides.terms.shape[1] - 1).T[:, None]
    columns = (
        np.concatenate([terms * signal, terms * side * (blackbody_sky + calibrator)]) @ weights
    )

    # Each state has its own error of the gain, and all share that of the thermometer.
    drifts = [np.outer(one, row) for one, row in zip(np.eye(len(signal)), signal, strict=True)]
    warmer = [channels.response(partial(_slope, kelvin)) for kelvin in mean_of @ data.calibrator_k]
    patterns = (
        np.array([*(gain_rms * np.array(drifts)), thermometer_k * np.array(warmer)]) @ weights
    )

    # Differences from the quietest state hold no sky.
    quietest = np.diag(covariance).reshape(means.shape).sum(axis=1).argmin()
    identity = np.eye(len(means))
    differ = np.kron(np.delete(identity - identity[quietest], quietest, 0), np.eye(means.shape[1]))
    # The sky's mean cancels in them, but its variance leaves rounding errors.
    covariance += 1e-14 * np.diag(np.diag(covariance))
    root = np.linalg.cholesky(differ @ covariance @ differ.T)
    rows = np.concatenate([columns, means[None], patterns]).reshape(-1, means.size)
    white = np.linalg.solve(root, differ @ rows.T)
    fitted, nuisance = np.split(white, [len(columns) + 1], axis=1)
    axes, sizes, _ = np.linalg.svd(nuisance, full_matrices=False)
    fitted = fitted - axes * (1 - 1 / np.hypot(1, sizes)) @ (axes.T @ fitted)
    products = fitted.T @ fitted
    return products[:-1, :-1], products[:-1, -1]


def _slope(kelvin: float, ghz: Floats) -> Floats:
    return (blackbody(ghz, kelvin + 1e-4) - blackbody(ghz, kelvin - 1e-4)) / 2e-4


def _state_means(data: MeanSpectra, values: Floats) -> tuple[Floats, Floats]:
    """Return the (state, band) means of (scan, band) values, and their flat covariance.

    The sky changes from scan to scan in only a few spectra. So the bands are whitened and turned
    to the principal axes of their scatter, where each can be fitted with a sky of its own.
    """
    states = data.states
    counts = states.sum(axis=0)
    noise = np.tensordot(states.T / counts[:, None], data.band_covariance, 1)
    level = np.trace(noise, axis1=1, axis2=2)
    quiet = level <= 2 * level.min()
    usual = np.average(noise[quiet], axis=0, weights=counts[quiet])
    # A covariance from few draws is too rough to invert as it is.
    usual += np.diag(0.02 * np.diag(usual) + 1e-4)
    root = np.linalg.cholesky(usual)
    white = np.linalg.solve(root, values.T).T
    scatter = white - states / counts @ (states.T @ white)
    axes = np.linalg.svd(scatter)[2].T
    # The fit takes a quarter of the given variance as the least, and here the noise is known.
    found = fit_with_sky(data.angle_rad, states, white @ axes, np.full(len(axes), 4.0))
    back = root @ axes
    covariance = np.einsum("jst,aj,bj->satb", found.covariance, back, back, optimize=True)
    for state in np.flatnonzero(~quiet):
        covariance[state, :, state] += (
            noise[state] + 0.02 * np.diag(np.diag(noise[state]))
        ) / counts[state]
    return found.value @ back.T, covariance.reshape(found.value.size, -1)
