"""The beams' errors and their templates, from the measured sky."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pixiefw.api import PORTS, Complexes, Floats, Measurement, ScanPlan, Setup
from pixiefw.plugins.transforms.beam_regression import patches, regress
from pixiefw.plugins.transforms.beam_sidelobe import SidelobeFit, covers_the_sky
from pixiefw.plugins.transforms.beam_sky import MeasuredSky, power_spectrum
from pixiefw.plugins.transforms.beam_spill import fine_gradient
from pixiefw.plugins.transforms.beam_terms import (
    OFFSET,
    POLARIZED,
    SHAPE,
    SIDELOBE_MOMENTS,
    Term,
    Windows,
)
from pixiefw.plugins.transforms.ring_filter import Moment, RingFilter, RingSky, to_points

_MOST_MODES = 192
_NARROW, _WIDE = (8, 6), (16, 12)
"""Core and margin of the windows, in rings. A zero of the tophat's window needs the wide one."""
_BRIGHTEST_MEAN_NOISE = 1e3
"""The calibrator's errors hardly reach the brightest shape, so its filter trusts the rings' means
more. Near the poles their curvature from ring to ring is a large part of moment 2."""
_MOST_ELLIPTICITY = 0.3
_SERIES_ERROR = 1e-3
"""The share of a fitted value that the terms which are left out can change."""
_FITTED_MODES = 64
"""Along a ring, in the fit of the offsets."""

Templates = dict[str, Complexes]
"""Each term as (place, shape, cos or sin, k)."""
Estimate = tuple[Complexes, Floats]
"""The value and the error on each side."""


class BeamModel:
    """Fits the offsets when it is made, and the ellipticities and sidelobes if asked."""

    def __init__(self, scans: Mapping[ScanPlan, Measurement], setup: Setup) -> None:
        self._scans, self._setup, self._mission = scans, setup, setup.mission
        self._sky = sky = MeasuredSky(scans, setup, "I")
        self._spins = setup.mission.spins_per_scan
        self._indices = np.array([plan.index for plan in sky.plans])
        self._radius_rad = np.radians(setup.instrument.beam_diameter_deg / 2)
        self._side = np.array([PORTS.index(plan.sky_ports[0]) for plan in sky.plans])
        self._noise = sky.noise / (2 * self._spins)
        """Of one mode of moment 0. Each part of another moment has twice as much."""
        count = min(self._spins // 2, _MOST_MODES)
        self._intensity, self._first = sky.modes(0, count), sky.modes(1, count)
        self._power = self._power_spectrum(sky, self._intensity, self._noise)
        self._windows = Windows(self._radius_rad, self._power.size - 1)
        self._filter = RingFilter(
            RingSky(self._power, count),
            self._mission,
            self._indices,
            [Moment(0, self._windows.i(0), real=True)],
            self._noise[None],
            *_NARROW,
        )
        self.shapes = {"I": sky.shapes}
        """The spectral shapes of the templates, as (shape, channel) in Jy/sr."""
        self.places = self._filter.places
        self._solved = self._filter.solve([self._intensity])
        self.offset_terms = _predict(self._filter, self._solved, OFFSET, self._windows)
        self.offset_rad = self._fit_offset(self._first, _FITTED_MODES)
        self.ellipticity: Estimate = np.zeros(2, complex), np.zeros(2)
        self.shape_terms: Templates = {}
        self.polarized_terms: Templates = {}
        self.lobes: NDArray[np.complex64] | None = None
        """What the sidelobes leak, as (side, moment, place, shape, cos or sin, k)."""

    def fine_gradient(self) -> NDArray[np.complex64]:
        """Return the gradient on scales finer than a spin, which `beam_spill` describes."""
        first = self._sky.modes(1, self._spins // 2)
        leaks = [self._leak(OFFSET, self.offset_terms, "ζ")]
        if self.shape_terms:
            leaks.append(self._leak(SHAPE, self.shape_terms, "ζ*ε"))
        if self.lobes is not None:
            a, b = (self._filter.at_scans(side[0], 1) for side in self.lobes)
            leaks.append(np.where(_each(self._side), b, a))
        for leak in leaks:
            first[..., : leak.shape[-1]] -= leak
        cold = self._sky.cold
        found = fine_gradient(self._mission, self._indices[cold], self.places, first[cold])
        return found.astype(np.complex64)

    def fit_ellipticity(self, count: int) -> None:
        """Fit the ellipticities, and predict the terms in `SHAPE` and in `POLARIZED`.

        Moment 0 does not show the multipoles at which the tophat's window vanishes, and they leak
        most of all. So the filter also reads the leak itself, divided by ε. Each spectral shape
        has its own filter, which reads the leak only as far as that stands above the noise.
        """
        intensity = self._intensity - self._leak(OFFSET, self.offset_terms, "ζζ*")
        second = self._sky.modes(2, polar_modes(count, self._spins))
        second -= self._leak(OFFSET, self.offset_terms, "ζζ")[..., : second.shape[-1]]
        terms = self._fit_brightest(intensity[:, :1], second[:, :1], count)
        inverse = _inverse(self.ellipticity[0])[self._side]
        for name, bright in terms.items():
            terms[name] = np.zeros((len(bright), second.shape[1], *bright.shape[2:]), complex)
            terms[name][:, :1] = bright
        for shape in (np.s_[:, i : i + 1] for i in range(1, second.shape[1])):
            joint, windows = self._joint(self._sky, intensity[shape], inverse, count, _NARROW)
            solved = joint.solve([intensity[shape], second[shape] * _each(inverse)])
            terms["ε"][shape] = joint.predict(solved, Moment(2, SHAPE["ε"].window(windows)))
        first = self._first.copy()
        first[..., :count] -= self._leak(SHAPE, terms, "ζ*ε")
        self.offset_rad = self._fit_offset(first, count)
        self.shape_terms, self.polarized_terms = terms, self._polarized_terms(count)

    def fit_sidelobes(self, count: int) -> None:
        """Fit `lobes`, if the rings cover the whole sky. A lobe sees far from its ring."""
        if not covers_the_sky(self._mission, self._indices):
            return
        fit = SidelobeFit(self._mission, self._indices, self._intensity, count)
        sides = [np.flatnonzero(self._sky.cold & (self._side == side)) for side in (0, 1)]
        found = []
        for n in SIDELOBE_MOMENTS:
            left = self._sky.modes(n, count)
            for terms, templates in ((OFFSET, self.offset_terms), (SHAPE, self.shape_terms)):
                for name in (name for name in templates if terms[name].n == n):
                    left -= self._leak(terms, templates, name)[..., :count]
            found.append([fit.predict(n, left, rows, self.places) for rows in sides])
        self.lobes = np.array(found, np.complex64).swapaxes(0, 1)

    def _fit_brightest(self, intensity: Complexes, second: Complexes, count: int) -> Templates:
        """Fit the ellipticities on one spectral shape, and return its terms.

        The filter is linear in 1/ε, so one solution serves for any ε: five columns hold moment 0,
        and each side's moment 2 times 1 and i. The fit compares what the filter leaves of moment 2
        with what it predicts from moment 0, so that what it absorbs does not count as agreement.
        """
        coarse, window = second[..., :count], SHAPE["ε"].window(self._windows)
        solved = [x[..., :1] for x in self._solved]
        guess, lever = (
            self._filter.at_scans(self._filter.predict(solved, Moment(2, w)), 2)[..., :count]
            for w in (window, window * self._windows.i(0) ** 2)
        )
        value, _ = self._regress([coarse, guess, lever], 2 * count)
        inverse = _inverse(value)[self._side]
        joint, windows = self._joint(self._sky, intensity, inverse, count, _WIDE)
        a, b = (second * _each(self._side == side) for side in (0, 1))
        columns = [intensity, *[0 * intensity] * 4], [0 * a, a, 1j * a, b, 1j * b]
        solved = joint.solve([np.hstack(parts) for parts in columns])
        leak = joint.predict(solved, Moment(2, SHAPE["ε"].window(windows)))
        alone, *absorbed = np.split(joint.at_scans(leak, 2), 5, axis=1)

        def refit(trial: Complexes) -> Estimate:
            taken = np.tensordot(_inverse(trial).view(float), absorbed, 1)
            left = coarse - taken * _each(trial[self._side])
            return self._regress([left, alone, lever], 2 * count)

        value, error = _fixed_point(refit, value)
        if (abs(value) - 3 * error).max() > _MOST_ELLIPTICITY:
            raise ValueError(f"an ellipticity is over {_MOST_ELLIPTICITY}, too large to expand in")
        self.ellipticity = value, error
        shares = np.r_[1, _inverse(value).view(float)][:, None]
        return _predict(joint, [x @ shares for x in solved], SHAPE, windows)

    def _polarized_terms(self, count: int) -> Templates:
        sky = MeasuredSky(self._scans, self._setup, "Q")
        self.shapes["Q"] = sky.shapes
        is_open = np.array([[port in plan.sky_ports for port in PORTS] for plan in sky.plans])
        inverse = _inverse(is_open @ self.ellipticity[0] / is_open.sum(axis=1))
        top = polar_modes(count, self._spins)
        second, fourth = sky.modes(2, top), sky.modes(4, top) * _each(inverse)
        found = []
        for i in range(len(sky.shapes)):
            data = [second[:, i : i + 1], fourth[:, i : i + 1]]
            size = _NARROW if i else _WIDE
            joint, windows = self._joint(sky, data[0], inverse, count, size, polarized=True)
            found.append(_predict(joint, joint.solve(data), POLARIZED, windows))
        return {name: np.hstack([terms[name] for terms in found]) for name in POLARIZED}

    def _joint(
        self,
        measured: MeasuredSky,
        modes: Complexes,
        inverse: Complexes,
        count: int,
        size: tuple[int, int],
        *,
        polarized: bool = False,
    ) -> tuple[RingFilter, Windows]:
        """Return the filter that reads the sky's own moment, and its leak times `inverse`."""
        parts = 2 if polarized else 1
        noise = parts * measured.noise / (2 * self._spins)
        power = self._power_spectrum(measured, modes, parts * noise) / parts
        scale = np.clip(abs(inverse), 1 / _MOST_ELLIPTICITY, 1e6)
        windows = Windows(self._radius_rad, power.size - 1, float(np.mean(1 / scale)))
        if polarized:
            moments = [Moment(n, windows.p(n)) for n in (2, 4)]
        else:
            moments = [Moment(0, windows.i(0), real=True), Moment(2, SHAPE["ε"].window(windows))]
            if size == _WIDE:
                moments[0] = moments[0]._replace(mean_noise=_BRIGHTEST_MEAN_NOISE)
        top = polar_modes(count, self._spins)
        moments = [moment._replace(polar_modes=top) for moment in moments]
        noise = np.array([noise, noise * scale**2 * 2 / parts])
        sky = RingSky(power, count, polarized=polarized, polar_modes=top)
        scans = np.array([plan.index for plan in measured.plans])
        return RingFilter(sky, self._mission, scans, moments, noise, *size), windows

    def _power_spectrum(self, measured: MeasuredSky, modes: Complexes, noise: Floats) -> Floats:
        cold = measured.cold
        x = np.arange(min(self._spins, 2 * _MOST_MODES)) * self._radius_rad
        # About the square of the tophat's window 2 J₁(x)/x, averaged over its zeros.
        envelope = 1 / (1 + x**2 / 4 + np.pi * x**4 / (4 * x + 16))
        return power_spectrum(modes[cold], noise[cold].mean(), envelope)

    def _fit_offset(self, first: Complexes, top: int) -> Estimate:
        gradient = self._filter.at_scans(self.offset_terms["ζ"], 1)
        # The gradient along the ring is far better measured than the one across it.
        value, error = self._regress([first, gradient, gradient.real], min(top, self._spins / 3))
        if (abs(value) - 3 * error).max() > self._radius_rad / 5:
            raise ValueError("an offset is over a tenth of the beam, too large to expand in")
        return value, error

    def _leak(self, terms: Mapping[str, Term], templates: Templates, name: str) -> Complexes:
        """Return one term in the measured scans, with the errors that are fitted so far."""
        size = terms[name].size(self.offset_rad[0], self.ellipticity[0])[self._side]
        return np.asarray(_each(size) * self._filter.at_scans(templates[name], terms[name].n))

    def _regress(self, series: Sequence[NDArray[Any]], top: float) -> Estimate:
        """Return each side's factor, from the first spectral shape."""
        points = 2 * series[0].shape[-1]
        patch = patches(np.array([plan.longitude_rad for plan in self._sky.plans]), points)
        sides = [self._sky.cold & (self._side == side) for side in (0, 1)]
        values = to_points(np.array([modes[:, 0] for modes in series]), points)
        value, error = np.transpose([regress(values[:, rows], patch[rows], top) for rows in sides])
        if not np.isfinite(error).all():
            raise ValueError("the sky has no gradient to fit the beams against")
        return value.copy(), np.hypot(error.real, _SERIES_ERROR * abs(value))


def polar_modes(count: int, spins: int) -> int:
    """Return how many modes are read near the poles, to predict `count` of them."""
    return min(3 * count, spins // 2, _MOST_MODES)


def _predict(
    source: RingFilter, solved: Sequence[Floats], terms: Mapping[str, Term], windows: Windows
) -> Templates:
    return {
        name: source.predict(solved, Moment(term.n, term.window(windows)))
        for name, term in terms.items()
    }


def _fixed_point(refit: Callable[[Complexes], Estimate], start: Complexes) -> Estimate:
    """Return the values that a fit gives back when it assumes them, and their errors.

    Repeating the fit converges unless the rings are so few that the filter absorbs most of the
    signal. Newton's method then takes over, and its Jacobian widens the errors.
    """
    value = start
    for _ in range(4):
        last, (value, error) = value, refit(value)
    if (abs(value - last) <= error / 10).all():
        return value, error
    value, nudges = start, 1e-3 * abs(start).max() * np.eye(4)
    for _ in range(6):
        found, error = refit(value)
        slopes = [(refit(value + nudge.view(complex))[0] - found).view(float) for nudge in nudges]
        gain = np.linalg.pinv(np.eye(4) - np.transpose(slopes) / nudges[0, 0])
        step = (gain @ (found - value).view(float)).view(complex)
        value, error = value + step, error * max(1.0, float(np.linalg.norm(gain, 2)))
        if (abs(step) <= error / 10).all():
            break
    return value, np.hypot(error, abs(step))


def _each(values: NDArray[Any]) -> NDArray[Any]:
    """Return a value for each scan, shaped to multiply its modes."""
    return values[:, None, None, None]


def _inverse(values: Complexes) -> Complexes:
    return np.asarray(values.conj() / np.maximum(abs(values) ** 2, 1e-30))
