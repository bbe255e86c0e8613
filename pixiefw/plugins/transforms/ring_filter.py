"""A Wiener filter that predicts spin moments on any ring from those measured on the rings near it.

Through a beam with the window w_ℓ, spin moment n of the ring at longitude λ is

    M(α) = Cₙ − iSₙ = Σ_ℓm w_ℓ a_ℓm exp(imλ) dˡ_mn(α),
    dˡ_mn(α) = iⁿ⁻ᵐ Σ_k Δˡ_km Δˡ_kn exp(ikα),      Δˡ = dˡ(π/2).

So the covariance of two rings' Fourier modes k follows exactly from the sky's power spectrum, and
depends only on how far apart the rings are. With S that covariance, N the noise and d the data,

    prediction = S(target, data) x,      x = (S + N)⁻¹ d.

The signal is up to 10⁶ times the noise, and a short run covers only a strip, so conjugate
gradients would not converge. Two things make a direct solution cheap.

1. A few neighbouring rings are predicted together, from a window of the rings around them. Most
   windows have the same matrix.
2. The modes fall into four independent classes (p, q). A class has the sky's m ≡ p (mod 2), which
   gives cos kα if p + n is even and sin kα if it is odd. Of those it has the real part for k ≡ q
   and the imaginary part for the other k. Intensity then has only ℓ ≡ q. Polarization is the
   complex field E + iB, and has every ℓ.

All rings cross the same sky at the poles, so there the error of a prediction does not average down
as the noise does. Finer modes lower it. Only the few sums of them that lie near the poles are
read (Slepian functions), so the matrix hardly grows.
"""

from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special

from pixiefw.api import Complexes, Floats, Ints, Mission

_CLASSES = tuple(product((0, 1), (0, 1)))
_SPILL = 3e-4
"""The noise of mode k of moment 0, over the sky's variance at ℓ = spins − k. A beam's offset puts
a little of that multipole into moment 1, which reaches this far."""
_FLOOR = 1e-12
"""The least noise, as a share of the sky's variance. It keeps the matrix positive definite."""
_CAP_RAD, _LEAST_IN_CAP = np.radians(9), 0.05
"""A sum of the finer modes is read if it has this share of its power so near to the poles."""


class Moment(NamedTuple):
    """A spin moment of the sky, seen through a real window in ℓ."""

    n: int
    window: Floats
    real: bool = False
    """Whether only the real part exists, as in moment 0 of the intensity."""
    polar_modes: int = 0
    """Up to this mode, it is read near the poles too."""
    mean_noise: float = 1e7
    """If it is real, the variance of a ring's mean over that of its other modes. The mean holds
    the calibrator's errors, and is hardly needed, since all rings must agree at the poles."""


def ring_rad(points: int) -> Floats:
    """Return the angle α of equally spaced points around a ring."""
    return np.linspace(0, 2 * np.pi, 2 * points + 1)[1::2]


def _waves(modes: int, points: int) -> Floats:
    angle = np.outer(np.arange(modes), ring_rad(points))
    return np.array([np.cos(angle), np.sin(angle)])


def to_modes(values: NDArray[np.inexact], modes: int) -> Complexes:
    """Return the means of (..., point) values times cos kα and sin kα, as (..., cos or sin, k)."""
    points = values.shape[-1]
    return np.asarray(np.tensordot(values, _waves(modes, points) / points, (-1, -1)), complex)


def to_points(modes: NDArray[np.inexact], points: int) -> Complexes:
    """Undo `to_modes`."""
    k = np.arange(modes.shape[-1])
    cos, sin = np.moveaxis(modes, -2, 0)
    series = np.zeros((*cos.shape[:-1], points), complex)
    series[..., -k] = (cos + 1j * sin) * np.exp(-1j * np.pi * k / points)
    series[..., k] = (cos - 1j * sin) * np.exp(1j * np.pi * k / points)
    return np.fft.ifft(series, norm="forward")


@cache
def _polar_sums(modes: int, top: int, wave: int, parity: int) -> Floats:
    """Return orthonormal (k, sum) weights for every other cos or sin mode from `modes` to `top`."""
    k = np.arange(parity, top, 2)
    k = k[k >= modes]
    apart, together = (np.sinc(op.outer(k, k) * _CAP_RAD / np.pi) for op in (np.subtract, np.add))
    shares, sums = np.linalg.eigh((apart + (-1) ** wave * together) * 2 * _CAP_RAD / np.pi)
    return sums[:, shares > _LEAST_IN_CAP]


class RingSky:
    """An isotropic Gaussian sky, as the rings see it.

    `power` is the variance that each multipole adds to the sky, (2ℓ + 1) C_ℓ/4π. `polar_modes` is
    the most that any moment has.
    """

    def __init__(
        self, power: Floats, modes: int, *, polarized: bool = False, polar_modes: int = 0
    ) -> None:
        self.power, self.modes, self.polarized = power, modes, polarized
        self._top = max(modes, polar_modes)

    @cached_property
    def _delta(self) -> NDArray[np.float32]:
        """Δˡ_km as (ℓ, m, k), by the three-term recurrence upwards from ℓ = max(k, m)."""
        orders = max(self.power.size, self._top, 5)
        table = np.zeros((self.power.size, orders, self._top), np.float32)
        before, now = np.zeros((2, orders, self._top))
        for ell in range(self.power.size):
            m, k = np.arange(ell + 1), np.arange(min(ell + 1, self._top))
            if ell > 1:
                inner = np.s_[:ell, : min(ell, self._top)]
                i, j = m[:ell, None], k[:ell]
                step = now[inner] * (i * (1 - 2 * ell) / (ell - 1)) * j
                step -= before[inner] * (ell / (ell - 1) * _leg(ell - 1, i)) * _leg(ell - 1, j)
                before[inner] = step / _leg(ell, i) / _leg(ell, j)
            before, now = now, before
            edge = np.sqrt(special.binom(2 * ell, ell + m)) * 0.5**ell
            now[ell, k] = edge[k]
            if ell < self._top:
                now[m, ell] = edge * (-1.0) ** (ell - m)
            table[ell] = now
        return table

    def parts(self, moment: Moment, q: int) -> list[slice]:
        """Return the k whose real part is in a class, and then those whose imaginary part is."""
        top = max(self.modes, moment.polar_modes)
        return [slice(q, top, 2), slice(1 - q, top, 2)][: 1 if moment.real else 2]

    def read(self, values: Floats, moment: Moment, p: int, k: slice) -> Floats:
        """Return one part's (..., k) modes, with the finer ones replaced by their polar sums."""
        if moment.polar_modes <= self.modes:
            return values
        sums = _polar_sums(self.modes, moment.polar_modes, (p + moment.n) % 2, k.start)
        low, fine = np.split(values, [values.shape[-1] - len(sums)], axis=-1)
        return np.concatenate([low, fine @ sums], axis=-1)

    def covariance(
        self, rows: Sequence[Moment], columns: Sequence[Moment], lag_rad: Floats, p: int, q: int
    ) -> Floats:
        """Return one class's covariance as (row, lag, column). A row's ring is ahead by the lag."""
        ells = slice(None) if self.polarized else slice(q, None, 2)
        m = np.arange(p, self.power.size, 2)
        waves = np.where(m, 2, 1) * np.exp(1j * np.outer(lag_rad, m))

        def bases(moments: Sequence[Moment]) -> Iterator[tuple[complex, Floats]]:
            for moment in moments:
                size = (moment.window * np.sqrt(self.power))[ells, None]
                size = size * (-1) ** ((moment.n - p + 1) // 2)
                for phase, k in zip((1, -1j), self.parts(moment, q), strict=False):
                    basis = self._delta[ells, p : self.power.size : 2, k].swapaxes(0, 1)
                    basis = np.multiply(basis, size * self._delta[ells, moment.n, k], order="C")
                    yield phase, self.read(basis, moment, p, k)

        right = list(bases(columns))
        blocks = [
            [np.tensordot((a * np.conj(b) * waves).real, y.swapaxes(1, 2) @ z, 1) for b, z in right]
            for a, y in bases(rows)
        ]
        return np.ascontiguousarray(np.block(blocks).swapaxes(0, 1))


def _leg(ell: int, order: Ints) -> Floats:
    return np.sqrt(ell**2 - order**2)


class RingFilter:
    """The Wiener filter from some moments of the measured rings to any moment of every ring.

    Rings half an orbit apart are the same circle, so each scan has a place within the half orbit.
    A window spans `core` measured rings, whose places it predicts, and `margin` more on each side.
    `noise` is the variance of one mode, as (moment, scan).
    """

    def __init__(
        self,
        sky: RingSky,
        mission: Mission,
        scans: Ints,
        moments: Sequence[Moment],
        noise: Floats,
        core: int,
        margin: int,
    ) -> None:
        self._sky, self._moments, self._spins = sky, moments, mission.spins_per_scan
        self._step_rad, half = 2 * np.pi / mission.scans_per_orbit, mission.scans_per_orbit // 2
        self._core = min(core * len(mission.modes), half)
        self._margin = min(margin * len(mission.modes), (half - self._core + 1) // 2)
        self._turns, self._places = np.divmod(scans, half)
        self.places = places_of(mission)
        """Those that are predicted."""
        weights = np.zeros((half, len(moments)))
        np.add.at(weights, self._places, 1 / noise.T)
        self._shares = 1 / (noise.T * weights[self._places])
        # Noise is rounded to a power of four of the usual one, so that windows share a matrix.
        usual, seen = np.median(weights[self._places], axis=0), weights[:, 0] > 0
        self._noise = np.zeros_like(weights)
        self._noise[seen] = 4 ** np.round(np.log2(usual / weights[seen]) / 2) / usual
        cores, self._window = np.unique(self.places // self._core, return_inverse=True)
        span = np.arange(-self._margin, self._core + self._margin)
        self._span_turns, self._spans = np.divmod(cores[:, None] * self._core + span, half)
        self._patterns = self._noise[self._spans]
        self._patterns[:, half:] = 0

    def solve(self, data: Sequence[Complexes]) -> list[Floats]:
        """Return x of each class, as (window, place, row, column).

        The data are each moment's (scan, column, cos or sin, k). Columns are filtered alike.
        """
        span, solved = self._spans.shape[1], []
        patterns, kinds = np.unique(self._patterns, axis=0, return_inverse=True)
        for p, q in _CLASSES:
            blocks = self._sky.covariance(
                self._moments, self._moments, np.arange(1 - span, span) * self._step_rad, p, q
            )
            rows, of = self._pack(data, p, q)
            rows *= (self._shares[:, of] * (-1) ** (p * self._turns[:, None]))[..., None]
            by_place = np.zeros((len(self._noise), *rows.shape[1:]))
            np.add.at(by_place, self._places, rows)
            x = by_place[self._spans] * (-1.0) ** (p * self._span_turns[..., None, None])
            for kind, pattern in enumerate(patterns):
                same, held = np.flatnonzero(kinds == kind), np.flatnonzero(pattern[:, 0])
                x[np.ix_(same, pattern[:, 0] == 0)] = 0
                if held.size:
                    factor = self._factor(blocks, held, pattern[held][:, of], p, q)
                    given = np.moveaxis(x[np.ix_(same, held)], 0, 2)
                    found = linalg.cho_solve(
                        factor, given.reshape(len(factor[0]), -1), check_finite=False
                    )
                    x[np.ix_(same, held)] = np.moveaxis(found.reshape(given.shape), 2, 0)
            solved.append(x)
        return solved

    def predict(self, solved: Sequence[Floats], moment: Moment) -> Complexes:
        """Return a moment at each of `places`, as (place, column, cos or sin, k)."""
        windows, span, _, columns = solved[0].shape
        found = np.zeros((windows, self._core, columns, 2, self._sky.modes), complex)
        lags = np.arange(self._core + self._margin - 1, self._margin - span, -1)
        for (p, q), x in zip(_CLASSES, solved, strict=True):
            blocks = self._sky.covariance([moment], self._moments, lags * self._step_rad, p, q)
            flat = np.moveaxis(x, 0, 2).reshape(-1, windows * columns)
            for place in range(self._core):
                first = self._core - 1 - place
                rows = blocks[:, first : first + span].reshape(len(blocks), -1) @ flat
                rows = rows.T.reshape(windows, columns, -1)
                self._unpack(rows, found[:, place], moment, p, q)
        return found[self._window, self.places % self._core]

    def at_scans(self, predicted: Complexes, n: int) -> Complexes:
        """Return a prediction of moment n as the measured scans see it."""
        own = predicted[np.searchsorted(self.places, self._places)]
        return own * turn_signs(n, self._turns)[:, None, :, None]

    def _pack(self, data: Sequence[Complexes], p: int, q: int) -> tuple[Floats, Ints]:
        """Return one class of the data as (scan, row, column), and the moment of each row."""
        parts, of = [], []
        for index, (moment, modes) in enumerate(zip(self._moments, data, strict=True)):
            waves = modes[:, :, (p + moment.n) % 2]
            for part, k in zip((waves.real, waves.imag), self._sky.parts(moment, q), strict=False):
                parts.append(self._sky.read(part[..., k], moment, p, k))
                of += [index] * parts[-1].shape[2]
        return np.concatenate(parts, axis=2).swapaxes(1, 2), np.array(of)

    def _unpack(self, rows: Floats, out: Complexes, moment: Moment, p: int, q: int) -> None:
        waves = out[..., (p + moment.n) % 2, :]
        for part, k in zip((waves.real, waves.imag), self._sky.parts(moment, q), strict=False):
            count = part[..., k].shape[-1]
            part[..., k], rows = rows[..., :count], rows[..., count:]

    def _factor(
        self, blocks: Floats, held: Ints, noise: Floats, p: int, q: int
    ) -> tuple[Floats, bool]:
        """Return the Cholesky factor of S + N for the rings at the places `held`."""
        size, middle = len(blocks), blocks.shape[1] // 2
        matrix = np.zeros((held.size, size, held.size, size))
        for row, place in enumerate(held):
            matrix[row, :, row:] = blocks[:, middle + place - held[row:]]
        noise = np.maximum(noise, _FLOOR * self._sky.power.sum())
        if (first := self._moments[0]).real:
            seen = np.maximum.accumulate((self._sky.power * first.window**2)[::-1])[::-1]
            (k,) = self._sky.parts(first, q)
            ell = self._spins - np.arange(k.stop)[k]
            spill = _SPILL * np.interp(ell, np.arange(seen.size), seen, right=0)
            spill = spill @ self._sky.read(np.eye(ell.size), first, p, k) ** 2
            noise[:, 0] *= first.mean_noise if (p, q) == (0, 0) else 1
            noise[:, : spill.size] += spill
        square = matrix.reshape(noise.size, -1)
        square.flat[:: noise.size + 1] += noise.ravel()
        return linalg.cholesky(square.T, lower=True, overwrite_a=True, check_finite=False), True


def places_of(mission: Mission) -> Ints:
    """Return the places within a half orbit that the mission's scans have."""
    return np.unique(np.array(mission.scan_indices()) % (mission.scans_per_orbit // 2))


def turn_signs(n: int, turns: Ints | int) -> Floats:
    """Return the factor of moment n's (cos, sin) modes after so many half orbits.

    Each half orbit reverses the direction of the scan, and turns the ring's axes half round.
    """
    return np.asarray((-1.0) ** np.multiply.outer(turns, [n, n + 1]))
