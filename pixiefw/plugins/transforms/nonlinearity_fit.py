"""Fitting and undoing the detectors' nonlinearity."""

import numpy as np

from pixiefw.api import (
    Detector,
    Fit,
    Floats,
    JointCorrection,
    Observation,
    Parameter,
    Setup,
    Stage,
    calibrator_scans,
    kernel,
    nominal_load_w,
)

_PAIRS: tuple[tuple[Detector, Detector], ...] = (("Lx", "Ry"), ("Ly", "Rx"))


class NonlinearityFit(JointCorrection):
    """Fits each detector's a in P → P + a (P − P₀)²/P₀, and inverts it (§4.1, §4.6).

    Lx and Ry see the same load L and opposite fringes F, and so do Ly and Rx. In units of
    P₀, the mean of a pair therefore has no fringes but

        ½ (a₁ + a₂) F² + (a₁ − a₂) (L − 1) F

    The joint fit sees this as the calibrator and the sky change L and F.
    `fits/nonlinearity_fit` holds `coefficient` and `coefficient_error`. They refer to the power
    as it is read out, so an error of the readout's gain scales them.
    """

    name = "nonlinearity_fit"
    undoes = Stage.ABSORBER
    removes = ("nonlinearity",)
    symmetries = ("detectors",)

    def check(self, setup: Setup) -> None:
        """Refuse detectors without their partners, and a load that never changes."""
        calibrator_scans(setup, setup.mission.cycle_scans // len(setup.mission.modes))
        for pair in _PAIRS:
            if len(set(pair) & set(setup.instrument.detectors)) == 1:
                raise ValueError(f"it needs both {pair[0]} and {pair[1]} in instrument.detectors")

    def fitted_parameters(self, setup: Setup) -> dict[str, Parameter]:
        """Return each detector's coefficient."""
        return {"coefficient": Parameter(0.1, {"detector": setup.instrument.detectors})}

    def correct_samples(self, observation: Observation, fit: Fit | None) -> None:
        """Straighten the response."""
        if fit is not None:
            each = observation.detectors, observation.power_w, fit.coefficient.values
            for name, power_w, coefficient in zip(*each, strict=True):
                load_w = nominal_load_w(observation.setup, name)
                _straighten(power_w.reshape(-1), load_w, coefficient / load_w)


@kernel
def _straighten(power_w: Floats, load_w: float, curvature: float) -> None:
    for i in range(power_w.size):
        excess_w = power_w[i] - load_w
        power_w[i] = load_w + 2 * excess_w / (1 + np.sqrt(max(1 + 4 * curvature * excess_w, 0.0)))
