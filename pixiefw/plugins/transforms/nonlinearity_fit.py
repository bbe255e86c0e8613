"""Fitting and undoing the detectors' nonlinearity."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from pixiefw.api import (
    Detector,
    Fit,
    Floats,
    Measurement,
    Observation,
    Ring,
    ScanPlan,
    Setup,
    Stage,
    kernel,
    nominal_load_w,
)
from pixiefw.plugins.transforms.fitting import Iterated, calibrator_scans

_PAIRS: tuple[tuple[Detector, Detector], ...] = (("Lx", "Ry"), ("Ly", "Rx"))
_CENTRE_SAMPLES = 48


class NonlinearityFit(Iterated):
    """Fits each detector's a in P → P + a (P − P₀)²/P₀, and inverts it (§4.1, §4.6).

    Lx and Ry see the same load L and opposite fringes F, and so do Ly and Rx. In units of
    P₀, the mean of a pair therefore has no fringes but

        ½ (a₁ + a₂) F² + (a₁ − a₂) (L − 1) F

    This is fitted around the white-light fringe, as the calibrator and the sky change L and
    F. Terms in F and its first two derivatives take up differences of gain, time constant
    and bandpass. `fits/nonlinearity_fit` holds `coefficient` and `coefficient_error`. They
    refer to the power as it is read out, so an error of the gain scales them.
    """

    name = "nonlinearity_fit"
    undoes = Stage.ABSORBER
    removes = ("nonlinearity",)

    def check(self, setup: Setup) -> None:
        """Refuse detectors without their partners, and a load that never changes."""
        calibrator_scans(setup, setup.mission.cycle_scans // len(setup.mission.modes))
        for pair in _PAIRS:
            if len(set(pair) & set(setup.instrument.detectors)) == 1:
                raise ValueError(f"it needs both {pair[0]} and {pair[1]} in instrument.detectors")

    def correct_samples(self, observation: Observation, fit: Fit | None) -> None:
        """Straighten the response."""
        if fit is not None:
            for name, power_w in zip(observation.detectors, observation.power_w, strict=True):
                load_w = nominal_load_w(observation.setup, name)
                coefficient = float(fit.coefficient.sel(detector=name))
                _straighten(power_w.reshape(-1), load_w, coefficient / load_w)

    def measure(self, ring: Ring, fit: Fit | None) -> Measurement:
        """Return each pair's normal equations."""
        names = ring.observation.detectors
        found: Measurement = {}
        samples = ring.setup.shape[2]
        reach = min(_CENTRE_SAMPLES, samples - 2) // 2
        centre = slice(samples // 2 - reach - 1, samples // 2 + reach + 1)
        # The load's own change within a stroke is smooth, and is projected out.
        smooth = np.linalg.qr(
            np.polynomial.polynomial.polyvander(np.linspace(-1, 1, 2 * reach), 4)
        )[0]
        for pair in (pair for pair in _PAIRS if pair[0] in names):
            rows = [names.index(name) for name in pair]
            loads_w = [nominal_load_w(ring.setup, name) for name in pair]
            first, second = (ring.observation.power_w[r] for r in rows)
            load = (first.mean(axis=1) / loads_w[0] + second.mean(axis=1) / loads_w[1]) / 2 - 1
            one, two = first[:, centre] / loads_w[0] - 1, second[:, centre] / loads_w[1] - 1
            fringe = (one - two) / 2
            inner = fringe[:, 1:-1]
            columns = np.array(
                [
                    inner**2,
                    2 * load[:, None] * inner,
                    inner,
                    fringe[:, 2:] - fringe[:, :-2],
                    np.diff(fringe, 2),
                    (one + two)[:, 1:-1] / 2,
                ]
            )[:, (ring.good[rows] == 1).all(axis=0)]
            columns -= columns @ smooth @ smooth.T
            flat = columns.reshape(len(columns), -1)
            normal = flat @ flat.T
            left = columns[-1] - np.tensordot(
                _inverse(normal[:-1, :-1]) @ normal[:-1, -1], columns[:-1], 1
            )
            # Summing each stroke's score first allows for noise that is not white.
            scores = np.einsum("csi,si->cs", columns[:-1], left)
            found[pair[0]] = np.vstack([normal[:-1].T, scores @ scores.T])
        return found

    def solve(self, scans: Mapping[ScanPlan, Measurement], setup: Setup, fit: Fit | None) -> Fit:
        """Return the coefficients."""
        names = list(setup.instrument.detectors)
        value = np.zeros(len(names)) if fit is None else fit.coefficient.values.copy()
        error = np.zeros(len(names))
        for pair in (pair for pair in _PAIRS if pair[0] in names):
            normal, (data,), spread = np.split(sum(s[pair[0]] for s in scans.values()), [5, 6])
            to_each = np.array([[1, 1], [1, -1]]) @ _inverse(normal)[:2]
            rows = [names.index(name) for name in pair]
            value[rows] += to_each @ data
            error[rows] = np.sqrt(np.diag(to_each @ spread @ to_each.T))
        return xr.Dataset(
            {"coefficient": ("detector", value), "coefficient_error": ("detector", error)},
            {"detector": names},
        )


def _inverse(normal: Floats) -> Floats:
    size = np.sqrt(np.maximum(np.diag(normal), 1e-300))
    scale = np.outer(size, size)
    return np.asarray(np.linalg.pinv(normal / scale, rtol=1e-12, hermitian=True) / scale)


@kernel
def _straighten(power_w: Floats, load_w: float, curvature: float) -> None:
    for i in range(power_w.size):
        excess_w = power_w[i] - load_w
        power_w[i] = load_w + 2 * excess_w / (1 + np.sqrt(max(1 + 4 * curvature * excess_w, 0.0)))
