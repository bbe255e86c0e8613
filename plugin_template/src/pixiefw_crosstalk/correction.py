"""The correction. It sees samples and housekeeping, and never the effect's parameters."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from pixiefw.api import Correction, Fit, Measurement, Observation, Ring, ScanPlan, Setup, Stage
from pydantic import Field


class CrosstalkFit(Correction):
    """Fits the share of Lx's output that reaches Ly, and subtracts it.

        Ly + Rx = fraction · Lx

    Ly and Rx see the same fringes with opposite signs, so their sum holds only the leak.
    With the calibrator in, an error of Ly's gain looks the same. The fit holds `fraction`,
    and `fraction_error` from the scatter between scans.
    """

    name = "crosstalk_fit"
    undoes = Stage.READOUT
    removes = ("crosstalk",)

    top_ghz: float = Field(500.0, ge=100, description="The highest frequency that is fitted.")

    @property
    def passes(self) -> int:
        return 1

    def check(self, setup: Setup) -> None:
        if not {"Lx", "Ly", "Rx"} <= set(setup.instrument.detectors):
            raise ValueError("it needs Lx, Ly and Rx in instrument.detectors")
        mission = setup.mission
        if sum(mission.plan(i).mode == "distortion" for i in mission.scan_indices()) < 2:
            raise ValueError("it needs two scans with the calibrator in")

    def correct_samples(self, observation: Observation, fit: Fit | None) -> None:
        if fit is not None:
            lx, ly = observation.detectors.index("Lx"), observation.detectors.index("Ly")
            observation.power_w[ly] -= float(fit.fraction) * observation.power_w[lx]

    def measure(self, ring: Ring, fit: Fit | None) -> Measurement:
        if ring.plan.mode != "distortion":
            return {}
        names = ring.observation.detectors
        alone = dict(zip(names, np.eye(len(names)), strict=True))
        ghz, efficiency = ring.channels.frequency_ghz, ring.setup.instrument.efficiency
        band = (ghz > 50) & (ghz <= self.top_ghz)
        # Moment 0 is calibrated by each detector's efficiency, and lacks the known calibrator.
        leak = ring.moment(0, alone["Ly"] + alone["Rx"])[0].real.mean(axis=0)
        lx = ring.moment(0, alone["Lx"])[0].real.mean(axis=0) + alone["Lx"] @ ring.known
        lx *= efficiency["Lx"] / efficiency["Ly"]
        return {"sums": np.array([leak[band] @ lx[band], lx[band] @ lx[band]])}

    def solve(self, scans: Mapping[ScanPlan, Measurement], setup: Setup, fit: Fit | None) -> Fit:
        cross, power = np.array([scan["sums"] for scan in scans.values() if scan]).T
        left = cross.sum() / power.sum()
        error = np.sqrt(power.size) * np.std(cross - left * power, ddof=1) / power.sum()
        # The scans were measured with the last fit applied.
        applied = 0.0 if fit is None else float(fit.fraction)
        return xr.Dataset({"fraction": applied + left, "fraction_error": error})
