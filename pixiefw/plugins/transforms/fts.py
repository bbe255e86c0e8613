"""The spectrometer's cubes."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from pydantic import Field, NonNegativeInt

from pixiefw.api import (
    Binned,
    Channels,
    Mapper,
    Nside,
    Projection,
    Ring,
    Setup,
    Sums,
    bin_stokes,
    cube_dataset,
    frequency_coords,
    on_map,
    pixel_coords,
)


class Fts(Mapper):
    """Calibrated I, Q and U spectra in each pixel, stored as `sky/<mode>`. It always runs.

    Its options are in the `[instrument]` and `[map]` tables, which corrections and
    jackknives share.
    """

    name = "fts"
    takes_late_fits = True

    @property
    def group(self) -> str:
        """``sky``."""
        return "sky"

    def bin(self, ring: Ring) -> dict[str, Binned]:
        """Put the ring's I, Q and U into pixels."""
        setup = ring.setup
        return {ring.plan.mode: bin_stokes(setup, ring.plan, ring.stokes(), setup.map.nside)}

    def finish(self, sums: Mapping[str, Sums], setup: Setup) -> dict[str, xr.Dataset]:
        """Return a cube for each mode."""
        return {m: cube_dataset(setup, m, sums[m]) for m in setup.mission.modes if m in sums}


class SpinMoments(Mapper):
    """The spectra in each pixel, split into harmonics of the spin (Kogut et al. 2023, §4.4).

        spectrum(γ) = Σ_m [ C_m cos mγ + S_m sin mγ ]

    γ is measured from the pixel's θ̂ towards its φ̂. `spin_moments/<mode>` holds `real` and
    `imag` on (signs, moment, phase, frequency, pixel). `signs` says how the detectors were
    summed: as for I, or as for Q and U. So C_0 of the first is I, and C_2 and S_2 of the
    second are Q and U. Twelve strokes a spin sample only one phase of m = 6.
    """

    name = "spin_moments"

    moments: tuple[NonNegativeInt, ...] = Field(
        tuple(range(7)), min_length=1, description="The harmonics m to keep."
    )
    nside: Nside = Field(8, description="Resolution; each moment takes 4/3 of a cube.")

    def check(self, setup: Setup) -> None:
        """Refuse moments that the strokes do not sample."""
        if 2 * max(self.moments) > setup.mission.strokes_per_spin:
            raise ValueError(f"moments must be at most {setup.mission.strokes_per_spin // 2}")

    def bin(self, ring: Ring) -> dict[str, Binned]:
        """Put each moment into pixels."""
        projection = Projection(ring.setup, ring.plan, self.nside, ring.good.mean(axis=0))
        signs = (ring.intensity_sign, ring.polarization_sign / len(ring.plan.sky_ports))
        shape = (projection.pixels.size, 2, len(self.moments), 2, ring.gain.shape[1])
        values = np.zeros(shape, complex)
        for row, sign in enumerate(signs):
            for column, m in enumerate(self.moments):
                planes = ring.moment(m, ring.detector_weights * sign[:, None])
                cell = values[:, row, column]
                for phase, plane in enumerate(planes):
                    cell[:, phase] = projection.sum_ring(plane)
                projection.turn(m, cell[:, 0], cell[:, 1])
        maps = {"values": values, "strokes": projection.strokes}
        return {ring.plan.mode: Binned(self.nside, projection.pixels, maps)}

    def finish(self, sums: Mapping[str, Sums], setup: Setup) -> dict[str, xr.Dataset]:
        """Return the moments of each mode."""
        dims = ("signs", "moment", "phase", "frequency", "pixel")
        labels = {"signs": ["I", "QU"], "moment": list(self.moments), "phase": ["cos", "sin"]}
        datasets = {}
        for mode in (mode for mode in setup.mission.modes if mode in sums):
            strokes = sums[mode].read("strokes")
            values = np.moveaxis(sums[mode].read("values"), 0, -1)
            scale = 1 / np.where(strokes > 0, strokes, np.nan)
            datasets[str(mode)] = xr.Dataset(
                {
                    "real": on_map(dims, values.real * scale, "Jy/sr", "real part"),
                    "imag": on_map(dims, values.imag * scale, "Jy/sr", "imaginary part"),
                },
                labels | frequency_coords(Channels(setup, mode)) | pixel_coords(self.nside),
            )
        return datasets
