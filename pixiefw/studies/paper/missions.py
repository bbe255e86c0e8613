"""The smallest missions that show each effect, and ways to look inside them.

Measurements are cached and return little, so claims, figures and tests share one simulation.
"""

from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pydantic import Field

from pixiefw import plot, running
from pixiefw.api import (
    Channels,
    Complexes,
    Component,
    Emission,
    Floats,
    Mission,
    Mode,
    Random,
)
from pixiefw.readers.config import load_config

Table = dict[str, Any]

WORKERS: ContextVar[int | None] = ContextVar("workers", default=None)
NOISE: Table = {"type": "white_noise"}
UNEVEN: Table = {"type": "efficiency", "detectors": {"Lx": 0.01}, "sides": {}}
"""Breaks the symmetry of the detectors. The paper asks a few percent of each cancellation."""
UNEVEN_CASE = "with one detector 1% off"
NEP_W_RTHZ = 2e-16
PIXEL_S = 944.0
"""The median pixel's time in two years."""
TWO_YEARS = Mission(days=730.5)
TWO_YEARS_S = TWO_YEARS.scan_count * TWO_YEARS.scan_s
_TOP_GHZ = {32: 300.0, 64: 580.0, 128: 1150.0}


class Given(Component):
    """A spectrum and a pattern, given as objects."""

    name = "given"

    spectrum: Any = Field(exclude=True)
    alm: Any = Field(None, exclude=True)

    def emissions(self, lmax: int, random: Random) -> Iterator[Emission]:
        """Yield them."""
        yield Emission(self.spectrum, self.alm)


def whole(**tables: Any) -> Table:
    """Return the paper's scans and instrument, under a bare blackbody sky."""
    return {"seed": 1, "source": {"components": []}} | tables


def short(mission: Mapping[str, Any] | None = None, **tables: Any) -> Table:
    """Return four scans of 16 spins, for what does not depend on the scan's length."""
    scans = {"spins_per_scan": 16, "scans": 4, "orbit_days": 64 * 768 / 86400}
    return whole(mission=scans | dict(mission or {}), map={"nside": 2}) | tables


def narrow(samples: int, **keys: Any) -> Table:
    """Return an instrument with fewer samples in a stroke, and a passband that they hold."""
    return {"samples_per_stroke": samples, "passband": {"high_ghz": _TOP_GHZ[samples]}} | keys


def sky(*components: Any, lmax: int = 383) -> Table:
    """Return a source with these components, given as tables, objects or names."""
    parts = [{"type": part} if isinstance(part, str) else part for part in components]
    return {"components": parts, "lmax": lmax}


def emissions(source: Table) -> list[Emission]:
    """Return what a source's components put on the sky."""
    built: Any = load_config(whole(source=source)).source
    return [
        emission
        for part in built.components
        for emission in part.emissions(built.lmax, Random(1, f"component/{part.key}"))
    ]


def channels(config: Table | None = None, mode: Mode | None = None) -> Channels:
    """Return the channels of a config; by default, the paper's with the calibrator in."""
    setup = load_config(config or whole()).setup()
    return Channels(setup, mode or setup.mission.modes[0])


def run(config: Table) -> xr.DataTree:
    """Return a run's results."""
    return running.run(config, workers=WORKERS.get())


def seen(node: xr.DataTree | xr.DataArray) -> xr.Dataset:
    """Return a cube's pixels that were observed."""
    dataset = node.to_dataset()
    if isinstance(node, xr.DataTree) and "nside" in dataset.attrs:
        dataset = dataset.assign_attrs(correlation=plot.pixel_correlation(node.root, dataset))
    return dataset.isel(pixel=dataset.integration_time.values > 0)


def cube(config: Table) -> xr.Dataset:
    """Return the observed pixels of a run in one mode."""
    (node,) = run(config)["sky"].children.values()
    return seen(node)


def sky_mean(dataset: xr.Dataset) -> Complexes:
    """Return the mean spectrum of I, with its imaginary part."""
    spectra = dataset.I + 1j * dataset.I_imag
    return np.asarray(spectra.weighted(dataset.integration_time).mean("pixel"))


def noise_in(dataset: xr.Dataset, time_s: float, name: str = "I") -> Floats:
    """Return the noise in each channel of a mean over `time_s`, from the cube of `seen`."""
    time = dataset.integration_time
    density = ((dataset[f"{name}_noise"] * time) ** 2).sum("pixel") / time.sum()
    return np.asarray(np.sqrt(density * dataset.correlation / time_s))


def fringe_w(response: Channels) -> Floats:
    """Return the amplitude of Lx's fringes for 1 Jy/sr of I across each channel."""
    instrument = response.setup.instrument
    watts = instrument.efficiency["Lx"] * instrument.etendue_cm2_sr * 1e-4 * 1e-26 * 1e9 / 4
    return watts * response.width_ghz * response.passband


def spectra_of(power_w: Floats, response: Channels) -> Complexes:
    """Return the Stokes I, in Jy/sr, that would give Lx these forward interferograms."""
    watts = fringe_w(response) / (response.width_ghz * response.passband)
    return response.transform(power_w) / watts


def rms(values: ArrayLike) -> float:
    """Return the root mean square."""
    return float(np.sqrt(np.mean(np.square(np.abs(values)))))


def log_slope(values: Floats, first: int, end: int) -> float:
    """Return the index of a power law through channels."""
    return float(np.polyfit(np.log(np.arange(first, end)), np.log(values[first:end]), 1)[0])
