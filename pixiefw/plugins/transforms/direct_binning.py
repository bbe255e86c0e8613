"""Maps made without the Fourier transform."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from pixiefw.api import (
    Binned,
    Mapper,
    Projection,
    Ring,
    Setup,
    Sums,
    Timeline,
    on_map,
    pixel_coords,
)

_MIN_SPREAD = 1e-3


class DirectBinning(Mapper):
    """The paper's comparison (§3.1.1): samples binned by pixel and spin angle, with no FTS.

    In each pixel, each detector's samples are fitted with

        P = I + Q cos 2γ + U sin 2γ

    A stroke goes to the pixel under its centre, and each sample has its own γ.
    `direct_binning/<mode>` holds I, Q and U in watts on (detector, pixel), with NaN where the
    angles cannot separate them. A flagged sample counts with its interpolated value.
    """

    name = "direct_binning"
    takes_late_fits = True

    def bin(self, ring: Ring) -> dict[str, Binned]:
        """Sum the normal equations of each pixel."""
        setup, power_w = ring.setup, ring.observation.power_w
        detectors, strokes, _ = power_w.shape
        angle = 2 * Timeline(setup, ring.plan, setup.stroke_position).one_spin_rad
        design = np.stack([np.ones_like(angle), np.cos(angle), np.sin(angle)], axis=-1)
        projection = Projection(setup, ring.plan, setup.map.nside, ring.good.mean(axis=0))
        normal = np.tile(design.transpose(0, 2, 1) @ design, (setup.mission.spins_per_scan, 1, 1))
        normal = projection.sum_strokes(normal.reshape(strokes, 9)).reshape(-1, 3, 3)
        data = np.empty((projection.pixels.size, 3, detectors))
        for detector, samples in enumerate(power_w):
            # The total power is taken out of the sums, where it would cost digits.
            level_w = samples[0, 0]
            by_phase = (samples - level_w).reshape(-1, *angle.shape).transpose(1, 0, 2)
            by_stroke = (by_phase @ design).transpose(1, 0, 2).reshape(strokes, 3)
            data[..., detector] = projection.sum_strokes(by_stroke) + level_w * normal[:, 0]
        # Turn the equations to each pixel's own axes.
        for array in (data, normal, normal.transpose(0, 2, 1)):
            projection.turn(2, array[:, 1], array[:, 2])
        maps = {"normal": normal, "data": data}
        return {ring.plan.mode: Binned(setup.map.nside, projection.pixels, maps)}

    def finish(self, sums: Mapping[str, Sums], setup: Setup) -> dict[str, xr.Dataset]:
        """Solve each pixel."""
        datasets = {}
        for mode, total in sums.items():
            normal, data = total.read("normal"), total.read("data")
            solvable = np.linalg.eigvalsh(normal)[:, 0] > _MIN_SPREAD * normal[:, 0, 0]
            maps = np.full(data.shape, np.nan)
            maps[solvable] = np.linalg.solve(normal[solvable], data[solvable])
            variables = {
                name: on_map(("detector", "pixel"), maps[:, row].T, "W", f"Stokes {name}")
                for row, name in enumerate("IQU")
            }
            time_s = normal[:, 0, 0] / setup.sample_rate_hz
            variables["integration_time"] = on_map(("pixel",), time_s, "s", "time of each detector")
            detectors = {"detector": list(setup.instrument.detectors)}
            datasets[mode] = xr.Dataset(variables, detectors | pixel_coords(total.nside))
        return datasets
