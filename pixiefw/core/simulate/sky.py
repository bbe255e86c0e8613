"""The sky, and its convolution with a spinning beam along a scan.

Through any beam a sky reads Σ_k [c_k cos kγ + s_k sin kγ], where c_k and s_k are a
spin-k field. Along a great circle each is a finite Fourier series in the ring angle,
and the spin is locked to that angle, so the signal is summed exactly at any instant.
Interpolating a map instead would leak temperature into polarization.
"""

import math
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple, Protocol

import ducc0
import numpy as np
from numpy.typing import NDArray

from pixiefw.core.base.arrays import Complexes, Floats, Ints, frozen
from pixiefw.core.base.harmonics import alm_indices, alm_lmax, truncate_alm
from pixiefw.core.base.jit import kernel
from pixiefw.core.base.spectrum import Spectrum
from pixiefw.core.design.mission import Mission, ScanPlan
from pixiefw.core.design.timeline import Timeline

_INTERPOLATION_ERROR = 1e-8
_CACHED_BEAMS, _CACHED_VIEWS = 128, 16


@dataclass(frozen=True, eq=False)
class Emission:
    """A spectrum times a pattern on the sky.

    Parameters
    ----------
    spectrum
        In Jy/sr against GHz.
    alm
        The pattern, as ecliptic T or (T, E, B) coefficients in healpy's layout. None is a
        uniform 1.

    Examples
    --------
    >>> one_microkelvin = Emission(Spectrum(lambda ghz: 1e-6 * blackbody_slope(ghz)))
    """

    spectrum: Spectrum
    alm: Complexes | None = None


class View(NamedTuple):
    """An emission's pattern as a beam sees it. `Sky.view` returns these.

    Parameters
    ----------
    intensity, q
        Stokes I, and Q on the instrument's axes: read-only arrays of (stroke, instant), or
        numbers if they are constant. Times the emission's spectrum, they are in Jy/sr.

    Examples
    --------
    >>> intensity, q = View(1.0, 0.0)
    """

    intensity: Floats | float
    q: Floats | float


class Kernel(Protocol):
    """What a sky can be convolved with, such as a `Beam`. Equal kernels share a convolution."""

    @property
    def total(self) -> float:
        """The response to a uniform, unpolarized sky."""

    @property
    def tolerance(self) -> float:
        """Harmonics and multipoles under this share of the result's rms are left out."""

    def harmonics(self, lmax: int) -> Complexes:
        """Return b_ℓk as (T, E, B) × k × ℓ."""

    def __hash__(self) -> int: ...


class _Harmonic(NamedTuple):
    k: int
    share: float
    orders: int
    """The number of m, which is one fewer than the number of colatitudes."""
    legendre: NDArray[Any]
    """(c_k and s_k, colatitude, m), on equal steps from pole to pole; or see `_packed`."""
    skips: Ints | None = None


_Fields = tuple[list[_Harmonic], list[_Harmonic]]
_Convolver = Callable[[Kernel], list[_Fields]]


class Sky:
    """Emissions on top of the 2.725 K blackbody.

    Build a sky once, with `Setup.once`: it keeps its convolution with each beam.

    Parameters
    ----------
    emissions
        The spectra and their patterns.

    Examples
    --------
    >>> dipole = Emission(Spectrum(blackbody_slope), np.array([0, 1e-3, 0j]))
    >>> Sky([dipole]).lmax
    1
    """

    def __init__(self, emissions: Iterable[Emission]) -> None:
        self.emissions = tuple(emissions)
        self.lmax = max((alm_lmax(e.alm) for e in self.emissions if e.alm is not None), default=0)
        # The caches do not refer to the sky, so their memory goes as soon as it does.
        self._fields = _convolver(self.emissions, self.lmax)
        # Both ports, and the runs that leave out one effect, ask for the same views.
        self._views = lru_cache(_CACHED_VIEWS)(partial(_view, self.emissions, self._fields))
        self._nodes_needed = lru_cache(_CACHED_BEAMS)(partial(_nodes_needed, self._fields))

    def nodes_needed(self, beam: Kernel, mission: Mission) -> int:
        """Return how many Chebyshev nodes follow the signal through one stroke."""
        return self._nodes_needed(beam, mission)

    def view(self, beam: Kernel, timeline: Timeline) -> list[View]:
        """Return each emission's pattern as a beam sees it, at the nominal pointing.

        Parameters
        ----------
        beam
            A `Beam`, whose `chromatic` changes are not applied, or a `Weighting`.
        timeline
            The instants, such as ``scan.nodes``.

        Returns
        -------
        list of View
            In the order of `emissions`.
        """
        instants = tuple(timeline.position)
        return self._views(beam, timeline.setup.mission, timeline.plan, instants)


def highest_harmonic(sky: Sky, beam: Kernel) -> int:
    """Return the highest multiple of the spin angle at which a beam's signal changes."""
    return max((h.k for fields in sky._fields(beam) for h in fields[0] + fields[1]), default=0)


def _convolver(emissions: tuple[Emission, ...], lmax: int) -> _Convolver:
    """Return a function that convolves the emissions once with each beam."""
    lock = threading.Lock()

    @lru_cache(_CACHED_BEAMS)
    def convolve(beam: Kernel) -> list[_Fields]:
        blk = beam.harmonics(lmax)
        fields: list[_Fields] = []
        for emission in emissions:
            if emission.alm is None:
                fields.append(([], []))
            else:
                alm = np.atleast_2d(emission.alm)
                intensity = _harmonics(alm[:1], blk[:1], beam.tolerance)
                fields.append((intensity, _harmonics(alm[1:], blk[1:], beam.tolerance)))
        return fields

    def in_turn(beam: Kernel) -> list[_Fields]:
        with lock:
            return convolve(beam)

    return in_turn


def _nodes_needed(convolve: _Convolver, beam: Kernel, mission: Mission) -> int:
    count = 1
    for fields in convolve(beam):
        for k, share, orders, *_ in fields[0] + fields[1]:
            turns = k / mission.strokes_per_spin + orders / mission.strokes_per_scan
            limit = math.log(max(_INTERPOLATION_ERROR, beam.tolerance) / (2 * share))
            count = max(count, int(turns * np.pi))
            while count * math.log(turns * np.pi / 2) - math.lgamma(count + 1) > limit:
                count += 1
    return count


def _view(
    emissions: tuple[Emission, ...],
    convolve: _Convolver,
    beam: Kernel,
    mission: Mission,
    plan: ScanPlan,
    instants: tuple[float, ...],
) -> list[View]:
    return [
        View(beam.total, 0.0)
        if emission.alm is None
        else View(*(_along_ring(field, mission, plan, instants) for field in fields))
        for emission, fields in zip(emissions, convolve(beam), strict=True)
    ]


def _harmonics(alm: Complexes, blk: Complexes, tolerance: float) -> list[_Harmonic]:
    if not (alm.any() and blk.any()):
        return []
    lmax = alm_lmax(alm)
    ell = alm_indices(lmax)[0]
    blk = blk[:, :, : lmax + 1] * np.sqrt(4 * np.pi / (2 * np.arange(lmax + 1) + 1))
    sky_power = np.array([np.bincount(ell, abs(part) ** 2) for part in alm])
    power = np.einsum("xl,xkl->kl", sky_power, abs(blk) ** 2)
    if not power.any():
        return []
    tails = np.sqrt(np.cumsum(power[:, ::-1], axis=1)[:, ::-1] / power.sum())
    found = []
    for k in np.flatnonzero(tails[:, 0] > tolerance):
        top = int(np.flatnonzero(tails[k] > tolerance)[-1])
        kept, beam = truncate_alm(alm, top), blk[:, k, alm_indices(top)[0]]
        planes = np.array([(kept * beam.real).sum(0), (kept * beam.imag).sum(0)])
        legendre = ducc0.sht.alm2leg(
            alm=-2 * planes if k else planes[:1],
            lmax=top,
            theta=np.linspace(0, np.pi, top + 2),
            spin=int(k),
        )
        # For a small harmonic, single precision errs by less than is dropped anyway.
        share = float(tails[k, 0])
        if share < tolerance / np.finfo(np.float32).eps:
            found.append(_Harmonic(int(k), share, top + 1, *_packed(legendre, tolerance / share)))
        else:
            found.append(_Harmonic(int(k), share, top + 1, np.ascontiguousarray(legendre)))
    return found


def _packed(legendre: Complexes, tolerance: float) -> tuple[NDArray[np.float32], Ints]:
    """Return a table in single precision, and how many colatitudes it skips at each pole, by m.

    Reading the tables is most of the cost of a view. Legendre functions vanish where
    m > ℓ sin θ, which is a third of a table. What is left runs over (m, plane, real and
    imaginary part, colatitude).
    """
    size = abs(legendre).max(axis=0).T
    matters = np.maximum(size, size[:, ::-1]) >= 1e-3 * tolerance * size.max()
    count = size.shape[1]
    skips = np.where(matters.any(axis=1), matters.argmax(axis=1), count // 2)
    kept = np.minimum(np.arange(count), np.arange(count)[::-1]) >= skips[:, None]
    parts = np.array([legendre.real, legendre.imag], np.float32).transpose(3, 1, 0, 2)
    return parts[np.broadcast_to(kept[:, None, None], parts.shape)], skips


def _circle(harmonic: _Harmonic, phases: Complexes) -> Floats:
    """Return c_k and s_k around the great circle, as (plane, point), from exp(imλ)."""
    k, _, orders, legendre, skips = harmonic
    # Past the south pole the ring is at λ + π, and its axes are turned half round.
    if skips is None:
        both = np.array([phases, phases * (-1) ** (np.arange(orders) + k)]).conj()
        # Real parts alone, for both halves in one reading of the table.
        halves = legendre.view(float) @ both.view(float).T
        near, far = halves[..., 0], halves[..., 1]
    else:
        even, odd = _sum_by_parity(legendre, skips, phases, 2 if k else 1).astype(float)
        near, far = even + odd, (even - odd) * (-1) ** k
    return np.concatenate([near, far[:, -2:0:-1]], axis=1)


@kernel
def _sum_by_parity(
    table: NDArray[Any], skips: Ints, phases: Complexes, planes: int
) -> NDArray[Any]:
    """Return Re Σₘ table · phase of a packed table, as (even and odd m, plane, colatitude)."""
    sums = np.zeros((2, planes, skips.size + 1), np.float32)
    start = 0
    for m, skip in enumerate(skips):
        cos, sin = np.float32(phases[m].real), np.float32(phases[m].imag)
        count = skips.size + 1 - 2 * skip
        for plane in range(planes):
            out, real, imaginary = sums[m % 2, plane, skip:], table[start:], table[start + count :]
            for i in range(count):
                out[i] += real[i] * cos - imaginary[i] * sin
            start += 2 * count
    return sums


def _along_ring(
    field: list[_Harmonic], mission: Mission, plan: ScanPlan, instants: tuple[float, ...]
) -> Floats | float:
    if not field:
        return 0.0
    strokes = mission.strokes_per_scan
    reach = max(h.k * mission.spins_per_scan + h.orders for h in field)
    folds = reach // strokes + 1
    series = np.zeros(2 * folds * strokes, complex)
    m = np.arange(max(harmonic.orders for harmonic in field))
    phases = np.where(m, 2, 1) * np.exp(1j * m * plan.longitude_rad)
    for harmonic in field:
        k, circle = harmonic.k, _circle(harmonic, phases[: harmonic.orders])
        modes = np.fft.fft(circle[0] - 1j * circle[1] if k else circle[0], norm="forward")
        order = np.arange(1 - harmonic.orders, harmonic.orders)
        series[order + plan.spin_direction * k * mission.spins_per_scan] += modes[order]
    folded = _fold(series, np.flatnonzero(series), _shifts(strokes, folds, instants))
    return frozen(ducc0.fft.c2r(folded, axes=(0,), lastsize=strokes, forward=False))


@kernel
def _fold(series: Complexes, filled: Ints, shifts: Complexes) -> Complexes:
    """Return the half spectrum over strokes, as (mode, instant), of the series' real part."""
    _, strokes, instants = shifts.shape
    folded = np.zeros((strokes // 2 + 1, instants), np.complex128)
    for index in filled:
        fold, mode = divmod(index, strokes)
        for instant in range(instants):
            value = series[index] * shifts[fold, mode, instant] / 2
            if mode < len(folded):
                folded[mode, instant] += value
            if -mode % strokes < len(folded):
                folded[-mode % strokes, instant] += value.conjugate()
    return folded


@lru_cache(maxsize=8)
def _shifts(strokes: int, folds: int, instants: tuple[float, ...]) -> Complexes:
    """Return the phase of every mode at each instant of the first stroke."""
    modes = np.fft.ifftshift(np.arange(-folds * strokes, folds * strokes))
    angles = np.pi * (1 + np.array(instants)) / strokes
    return frozen(np.exp(1j * modes.reshape(-1, strokes, 1) * angles))
