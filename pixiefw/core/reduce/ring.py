"""One scan as calibrated spectra around its ring, split into spin moments.

The beam moves by about a pixel in each spin, so the strokes of one spin do not look at
the same place, and fitting them together would leak temperature into polarization.
Instead the scan is Fourier transformed along the ring. Spin moment m is the band of
modes within half the spin frequency of m times it, and is evaluated at common points:

    spectrum(α, γ) = Σ_m [C_m(α) cos mγ + S_m(α) sin mγ]

A detector reads  a·I + b·h·(Q cos 2γ + U sin 2γ),  where a and b are its signs and h is
the number of ports that see the sky. Strokes alternate in direction, so with 12 to a
spin S_6 is forward minus reverse, and the part of moment m that is odd in the stroke
appears in the imaginary part of moment 6 − m.
"""

import copy
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar, cast

import ducc0
import numpy as np
from numpy.typing import NDArray

from pixiefw.core.base.arrays import Complexes, Floats
from pixiefw.core.base.spectrum import REFERENCE_K, blackbody_excess
from pixiefw.core.design.instrument import WIRING
from pixiefw.core.design.light import BLACKBODY
from pixiefw.core.design.power import watts_per_jy_sr_ghz
from pixiefw.core.design.response import Channels
from pixiefw.core.design.setup import Setup
from pixiefw.core.reduce import ring_modes
from pixiefw.core.reduce.observation import Observation

T = TypeVar("T")
_NOISE_MOMENT = 3
_NEARLY_WHOLE = 0.97
"""Equal weights for spins this good add under 0.03% to the variance, and need fewer transforms."""


@dataclass(frozen=True, eq=False)
class Stokes:
    """I, Q and U around one ring. Real and imaginary parts are those of the spectrum."""

    values: Complexes
    """(I Q U, spin, channel) in Jy/sr."""
    noise_draws: tuple[Complexes, Complexes]
    """For I and for Q or U: (draw, channel) sky-free values with the noise of one spin."""
    weight: Floats
    """The good share of each stroke."""
    templates: dict[str, Floats]
    """(spin, template) of each regression that is still to be taken from I."""

    def __sub__(self, other: "Stokes") -> "Stokes":
        (i, p), (other_i, other_p) = self.noise_draws, other.noise_draws
        templates = self.templates | {key: -value for key, value in other.templates.items()}
        return Stokes(
            self.values - other.values, (i - other_i, p - other_p), self.weight, templates
        )


class Ring:
    """The spectra of one scan. They are computed when asked for.

    Parameters
    ----------
    observation
        The scan, with its samples already corrected. Flagged samples are filled in.

    Examples
    --------
    >>> ring = Ring(observe(tiny_config()))
    >>> ring.moment(2, ring.polarization_weights).shape  # (cos or sin, spin, channel)
    (2, 16, 32)
    """

    def __init__(self, observation: Observation) -> None:
        self.observation = observation
        self.setup = setup = observation.setup
        self.plan = plan = observation.plan
        self.channels = Channels(setup, plan.mode, observation.zero_path_m)
        self.good = observation.fill_gaps()
        """The unflagged share of each (detector, stroke)."""
        wiring = np.array([WIRING[name] for name in observation.detectors])
        self.intensity_sign: Floats = wiring[:, 0] * float(plan.sky_sign)
        """The sign a of each detector. Stowed, I is port A minus port B."""
        self.polarization_sign: Floats = 1.0 * wiring[:, 0] * wiring[:, 1]
        """The sign b of each detector."""
        self.gain = np.ones((len(wiring), self.channels.frequency_ghz.size))
        """Each (detector, channel) is divided by this. Corrections may change it."""
        known = [[setup.instrument.transmission[p]] for p in plan.sky_ports]
        self.port_gain: Floats = np.ones_like(self.gain[0]) * known / self._sky_transmission
        """What each of ``plan.sky_ports`` still passes of the sky, as (port, channel). Their mean
        is 1. A correction that measures unequal ports changes it, for those that follow."""
        self.late_templates: dict[str, Floats] = {}
        # Detectors are mixed before the costly transforms; I and Q then need one mix each.
        signs = [wiring[:, 0], wiring[:, 0] * wiring[:, 1], wiring[:, 1], wiring[:, 1] ** 2]
        self.mixes: Floats = np.array(signs) / 2 if len(wiring) == 4 else np.eye(len(wiring))
        """Orthonormal weights, as (mix, detector), that are the cheapest to ask for."""
        self._by_sample = setup.map.demodulation == "sample"
        self._memo: dict[Hashable, Any] = {}
        self._ring_modes: dict[int, Floats] = {}
        self._moments: dict[tuple[int, int, int], Complexes] = {}
        self._subtracted: list[tuple[int, Floats, NDArray[Any]]] = []
        self._resampled: dict[tuple[int, int], NDArray[Any]] = {}

    def subtract(self, m: int, signs: Floats, model: NDArray[Any]) -> None:
        """Subtract a model from one harmonic of the spin.

        Parameters
        ----------
        m
            The harmonic: 0 for I, 2 for Q and U.
        signs
            A factor for each detector, such as `intensity_sign`.
        model
            In Jy/sr. It broadcasts to (cos or sin, spin, channel). A smooth model may have fewer
            points than spins, as `moment` returns them.
        """
        self._subtracted.append((m, signs, np.array(model, ndmin=3)))

    def raw(self) -> "Ring":
        """Return the ring with nothing subtracted and no `gain`. It shares what is computed."""
        other = copy.copy(self)
        other.gain, other.known = np.ones_like(self.gain), np.zeros_like(self.gain)
        other._subtracted, other._resampled, other._memo = [], {}, {}
        return other

    def exact(self) -> "Ring":
        """Return the ring demodulated sample by sample, so that m has no image at 6 − m."""
        other = copy.copy(self)
        other._by_sample, other._moments, other._memo = True, {}, {}
        return other

    def once(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return ``build()``, computed once for all that bin this ring. Do not change it."""
        if key not in self._memo:
            self._memo[key] = build()
        return cast("T", self._memo[key])

    def smooth(self, values: Floats) -> Floats:
        """Return values given as (stroke, column) at each spin, band-limited as moment 0 is."""
        return np.asarray(resample_ring(values[None], self.setup.mission.spins_per_scan)[0].real)

    def moment(self, m: int, weights: Floats, points: int | None = None) -> Complexes:
        """Return C_m and S_m of a weighted sum of detectors, as (2, point, channel) in Jy/sr.

        `weights` is (detector,) or (detector, point). With fewer `points` than spins the
        ring is smoothed to that many, which is faster. Moment 0 has no S_m and is
        (1, point, channel); the known calibrator and blackbody signals are taken from it.
        """
        points = points or self.setup.mission.spins_per_scan
        if not 0 <= 2 * m <= self.setup.mission.strokes_per_spin:
            raise ValueError(f"moment {m} is beyond half the strokes in a spin")
        weights = np.reshape(weights, (len(self.gain), -1, 1))
        shares = self._shares(weights)
        for mix, _ in shares:
            if (mix, m, points) not in self._moments:
                self._moments[mix, m, points] = self._mix_moment(mix, m, points)
        terms = [(share, self._moments[mix, m, points]) for mix, share in shares]
        total = _weighted_sum(terms, (2 if m else 1, points, self.gain.shape[1]))
        if m == 0:
            total.real -= (weights * self.known[:, None]).sum(axis=0)
        for place, (of_moment, signs, model) in enumerate(self._subtracted):
            if of_moment == m and (share := np.tensordot(signs, weights, 1)).any():
                if (place, points) not in self._resampled:
                    self._resampled[place, points] = resample_ring(model[: len(total)], points)
                total -= share * self._resampled[place, points]
        return total

    def noise_draws(self, weights: Floats) -> Complexes:
        """Return (draw, channel) values with the noise of one spin of ``moment(0, weights)``.

        They are ring modes near three times the spin, but not at it, where signals lock.
        The finest scales of Q and U reach the real part just below it and the imaginary
        part just above, so each part is taken from the other side. ``map.noise_moment`` can
        move the real part to five times the spin. The draws run twice around the ring;
        `noise_variance` gives their variance.
        """
        spins = self.setup.mission.spins_per_scan
        offsets = np.arange(spins // 8, spins // 2)
        shares = self._shares(np.reshape(weights, (-1, 1, 1)) * np.sqrt(2 * spins))
        for mix, _ in shares:
            if (mix, -1, 0) not in self._moments:
                modes = (
                    self.setup.map.noise_moment * spins + offsets,
                    _NOISE_MOMENT * spins - offsets,
                )
                bands = (self._band(mix, own) for own in modes)
                around = (ducc0.fft.c2c(b, axes=(0,), forward=False, inorm=1, out=b) for b in bands)
                above, below = (self.channels.transform(_planes(a)) for a in around)
                above.imag[:] = below.imag
                self._moments[mix, -1, 0] = above.reshape(-1, above.shape[2])
        terms = [(share, self._moments[mix, -1, 0]) for mix, share in shares]
        return _weighted_sum(terms, (2 * offsets.size, self.gain.shape[1]))

    @cached_property
    def detector_weights(self) -> Floats:
        """Inverse-variance weights as (detector, spin), which sum to 1 in each spin."""
        instrument = self.setup.instrument
        efficiency = np.array([instrument.efficiency[name] for name in instrument.detectors])
        good = self.good.reshape(len(efficiency), self.setup.mission.spins_per_scan, -1).mean(2)
        if good.min() > _NEARLY_WHOLE:
            good = np.ones_like(good[:, :1])
        elif (good == good[:, :1]).all():
            good = good[:, :1]
        weights = (efficiency[:, None] / efficiency.max()) ** 2 * np.where(good.any(0), good, 1)
        return np.asarray(weights / weights.sum(axis=0))

    @cached_property
    def intensity_weights(self) -> Floats:
        """The weight of each detector in I, over the whole ring."""
        return np.asarray(self.detector_weights.mean(axis=1) * self.intensity_sign)

    @cached_property
    def polarization_weights(self) -> Floats:
        """The weight of each detector in Q and U, over the whole ring."""
        weights = self.detector_weights.mean(axis=1) * self.polarization_sign
        return np.asarray(weights / len(self.plan.sky_ports))

    def stokes(self) -> Stokes:
        """Return I, Q and U from all detectors."""
        for_i = self.detector_weights * self.intensity_sign[:, None]
        for_p = self.detector_weights * self.polarization_sign[:, None] / len(self.plan.sky_ports)
        return Stokes(
            np.concatenate([self.moment(0, for_i), self.moment(2, for_p)]),
            (self.noise_draws(for_i.mean(1)), self.noise_draws(np.sqrt(2) * for_p.mean(1))),
            self.good.mean(axis=0),
            self.late_templates,
        )

    @cached_property
    def _sky_transmission(self) -> float:
        return float(np.mean([self.setup.instrument.transmission[p] for p in self.plan.sky_ports]))

    @cached_property
    def known(self) -> Floats:
        """What each (detector, channel) would read from a 2.725 K sky; moment 0 omits it."""
        transmission = self.setup.instrument.transmission
        known = (transmission["A"] - transmission["B"]) * self.channels.response(BLACKBODY)
        if (port := self.plan.calibrator_port) is not None:
            excess_k = float(np.mean(self.observation.housekeeping["calibrator_k"] - REFERENCE_K))
            excess = self.channels.response(lambda ghz: blackbody_excess(ghz, excess_k))
            known -= self.plan.sky_sign * transmission[port] * excess
        signs = [WIRING[name].fringe for name in self.observation.detectors]
        return np.outer(signs, known / self._sky_transmission)

    def _shares(self, weights: Floats) -> list[tuple[int, Floats]]:
        """Return the mixes that a sum of detectors needs, with their factors."""
        shares = np.tensordot(self.mixes, weights / self.gain[:, None], 1)
        sizes = abs(shares).max(axis=(1, 2))
        return [(int(mix), shares[mix]) for mix in np.flatnonzero(sizes > 1e-15 * sizes.max())]

    def _mix_moment(self, mix: int, m: int, points: int) -> Complexes:
        """Return C_m and S_m of one mix of detectors, as (cos or sin, point, channel).

        At a fixed delay the samples around the ring are x(α) = Σ_n X_n exp(inα). With N spins
        in a scan the spin angle is γ = ±Nα, so a term C_m(α) cos mγ + S_m(α) sin mγ puts

            X_{mN + k} = ½ (C_m ∓ i S_m)_k

        into the modes around mN, where k counts the modes of the slow functions C_m and S_m.

        1. Take the modes mN + k with |k| < points/2. The mode halfway between two moments
           belongs to neither, and is dropped.
        2. Turn mode k by πk/points, so that point j lies at α = 2π(j + ½)/points.
        3. Sum over k by an inverse FFT. This gives ½ (C_m ∓ i S_m) at each point and delay.
        4. Transform its real and its imaginary part from delay to frequency, and multiply by
           2 and by ∓2.

        Moment 0 is real, and needs only k ≥ 0. The last moment lies at the Nyquist frequency
        of the strokes, where the modes mN + k and −mN + k are the same, so it has no factor 2.
        """
        mission = self.setup.mission
        offsets = (
            np.arange(points // 2) if m == 0 else np.fft.ifftshift(np.arange(points) - points // 2)
        )
        band = self._band(mix, m * mission.spins_per_scan + offsets, np.pi * offsets / points)
        if m == 0:
            modes = np.concatenate([band, np.zeros_like(band[:1])])
            planes = ducc0.fft.c2r(modes, axes=(0,), lastsize=points, forward=False)
            return self.channels.transform(planes[None])
        band[abs(offsets) >= points // 2] = 0
        ducc0.fft.c2c(band, axes=(0,), forward=False, out=band)
        scale = 1 if 2 * m == mission.strokes_per_spin else 2
        spectra = self.channels.transform(_planes(band))
        spectra.view(float)[:] *= np.reshape([scale, -scale * self.plan.spin_direction], (2, 1, 1))
        return spectra

    def _band(self, mix: int, modes: NDArray[Any], phase: Floats | float = 0.0) -> Complexes:
        """Return Fourier coefficients in the ring angle, as (mode, rising delay).

        Stroke s of M is centred on α = 2π(s + ½)/M, which turns mode n of the FFT by πn/M.
        A sample at position x in its stroke is taken (−1)ˢ·x/2 strokes from that centre, and
        (−1)ˢ shifts a mode by M/2. So demodulation by sample is

            X_n cos(πnx/M) − i X_{n + M/2} sin(πnx/M)
        """
        if mix not in self._ring_modes:
            self._transform_along_ring(mix)
        packed = self._ring_modes[mix]
        strokes, samples = self.setup.shape[1:]
        factor = np.exp(1j * (phase - np.pi * modes / strokes)) / strokes
        band = ring_modes.pick(packed, modes, factor, samples)
        if self._by_sample:
            # A delay is passed early in one direction and late in the other. Modes over a
            # quarter of the stroke rate are what is left beside those below it.
            slow = np.where(4 * modes > strokes, modes - strokes // 2, modes)
            cos, sin = self.setup.once(("lag", slow.tobytes()), lambda: _lag(self.setup, slow))
            band *= cos
            band += sin * ring_modes.pick(packed, modes + strokes // 2, -1j * factor, samples)
        return band

    def _transform_along_ring(self, mix: int) -> None:
        watts = [watts_per_jy_sr_ghz(self.setup, name) for name in self.observation.detectors]
        # Mixes are needed in pairs, and reading the samples costs more than mixing them.
        first = mix - mix % 2
        weights = self.mixes[first : first + 2] / watts / self._sky_transmission
        packed = ring_modes.transform(self.observation.power_w, weights, self.setup.pool)
        self._ring_modes.update(enumerate(packed, first))


def noise_variance(draws: Complexes) -> Complexes:
    """Return the variance in each channel of the real and of the imaginary part of draws.

    Stretches of the ring that stand out over all channels are left out. They are the
    Galactic plane, seen through some error of the beams or the mirror, and are not noise.

    Parameters
    ----------
    draws
        What `Ring.noise_draws` returned.

    Examples
    --------
    >>> ring = Ring(observe(tiny_config(effects=[{"type": "white_noise"}])))
    >>> noise_variance(ring.noise_draws(ring.intensity_weights)).real.shape
    (32,)
    """
    power = np.square(draws.view(float)).reshape(2, len(draws) // 2, -1).mean(axis=0)
    level = (power @ (1 / np.maximum(power.mean(axis=0), 1e-300))).ravel()
    quiet = level <= np.median(level) * (1 + 8 / np.sqrt(power.shape[1]))
    return np.asarray(power[quiet].mean(axis=0)).view(complex)


def _planes(values: Complexes) -> Floats:
    """Return a view with the real and the imaginary part on a new first axis."""
    return np.moveaxis(values.view(float).reshape(*values.shape, 2), -1, 0)


def _weighted_sum(terms: Sequence[tuple[Floats, Complexes]], shape: tuple[int, ...]) -> Complexes:
    if not terms:
        return np.zeros(shape, complex)
    # As pairs of reals, which takes half the multiplications.
    first, *rest = (np.repeat(share, 2, axis=-1) * values.view(float) for share, values in terms)
    return np.asarray(sum(rest, first)).view(complex)


def _lag(setup: Setup, modes: NDArray[Any]) -> tuple[Floats, Floats]:
    angle = np.outer(modes, setup.stroke_position * np.pi / setup.mission.strokes_per_scan)
    return np.cos(angle), np.sin(angle)


def resample_ring(model: NDArray[Any], points: int) -> NDArray[Any]:
    """Return (plane, point, column) values around the ring, at another number of points."""
    given = model.shape[1]
    if given in (1, points):
        return model
    top = min(points, given) // 2
    offsets = np.arange(1 - top, top)
    shift = np.exp(1j * np.pi * offsets * (1 / points - 1 / given))[:, None]
    modes = np.zeros((len(model), points, model.shape[2]), complex)
    modes[:, offsets] = np.fft.fft(model, axis=1, norm="forward")[:, offsets] * shift
    return np.fft.ifft(modes, axis=1, norm="forward")
