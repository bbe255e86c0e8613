"""Stokes rings to the labelled cubes of the store."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pixiefw.core.base.arrays import Floats
from pixiefw.core.design.instrument import Mode
from pixiefw.core.design.mission import ScanPlan
from pixiefw.core.design.response import Channels
from pixiefw.core.design.setup import Setup
from pixiefw.core.reduce.projection import Projection
from pixiefw.core.reduce.ring import Stokes, noise_variance
from pixiefw.core.reduce.sums import Binned, Sums

_CHUNK = (128, 4096)


def bin_stokes(setup: Setup, plan: ScanPlan, stokes: Stokes, nside: int) -> Binned:
    """Return what one ring adds to a cube.

    Parameters
    ----------
    setup, plan
        Those of the ring.
    stokes
        What ``ring.stokes()`` returned.
    nside
        The HEALPix resolution of the cube.

    Examples
    --------
    >>> def bin(self, ring):
    ...     return {ring.plan.mode: bin_stokes(ring.setup, ring.plan, ring.stokes(), nside=16)}
    """
    projection = Projection(setup, plan, nside, stokes.weight)
    maps = dict(zip("IQU", map(projection.sum_ring, stokes.values), strict=True))
    projection.turn(2, maps["Q"], maps["U"])
    maps |= {key: projection.sum_ring(values) for key, values in stokes.templates.items()}
    maps["strokes"] = projection.strokes
    maps["variance"] = projection.variance(stokes.values.shape[1])
    share = stokes.weight.mean()
    variance = np.array([noise_variance(draws) for draws in stokes.noise_draws])
    totals = {"spin_variance": share * variance, "scans": np.array(share)}
    return Binned(nside, projection.pixels, maps, totals)


def pixel_coords(nside: int) -> dict[str, Any]:
    """Return the `pixel` and `crs` coordinates of a HEALPix map, in CF 1.13 form.

    Parameters
    ----------
    nside
        The resolution of the map, which is in RING order and the ecliptic frame.

    Examples
    --------
    >>> xr.Dataset(coords=pixel_coords(2)).sizes["pixel"]
    48
    """
    crs = {
        "grid_mapping_name": "healpix",
        "indexing_scheme": "ring",
        "refinement_level": nside.bit_length() - 1,
    }
    # CF has no celestial frames, and its readers refuse unknown attributes of `crs`.
    attrs = {"standard_name": "healpix_index", "frame": "ecliptic"}
    return {
        "pixel": ("pixel", np.arange(12 * nside**2), attrs),
        "crs": ((), np.int32(0), crs),
    }


def frequency_coords(channels: Channels) -> dict[str, Any]:
    """Return the `frequency` coordinate, and what belongs to each channel.

    Parameters
    ----------
    channels
        The channels of one mode.

    Examples
    --------
    >>> list(frequency_coords(Channels(Setup(), "distortion")))
    ['frequency', 'passband', 'has_sky']
    """
    ghz = channels.frequency_ghz
    has_sky = (ghz > 0) & (ghz <= channels.setup.instrument.passband.high_ghz)
    return {
        "frequency": ("frequency", ghz, {"units": "GHz", "long_name": "channel centre"}),
        "passband": ("frequency", channels.passband, {"long_name": "factor divided out"}),
        "has_sky": ("frequency", has_sky, {"long_name": "channel lies below the upper edge"}),
    }


def on_map(dims: tuple[str, ...], values: Any, units: str, long_name: str) -> xr.Variable:
    """Return a variable that CF readers tie to the HEALPix grid.

    Parameters
    ----------
    dims
        The names of its dimensions, one of which is ``"pixel"``.
    values
        An array with those dimensions.
    units, long_name
        The attributes that plots and reports show.

    Examples
    --------
    >>> hits = on_map(("pixel",), np.ones(48), "1", "scans that crossed the pixel")
    >>> product = xr.Dataset({"hits": hits}, pixel_coords(2))
    """
    attrs = {"units": units, "long_name": long_name, "grid_mapping": "crs"}
    return xr.Variable(dims, values, attrs)


def cube_dataset(setup: Setup, mode: Mode, sums: Sums) -> xr.Dataset:
    """Return the cube of summed `bin_stokes`. Its arrays are lazy, to keep one copy in memory.

    Parameters
    ----------
    setup
        That of the run.
    mode
        The mode of the scans that were summed.
    sums
        Their sums.

    Examples
    --------
    >>> def finish(self, sums, setup):
    ...     return {mode: cube_dataset(setup, mode, total) for mode, total in sums.items()}
    """
    channels = Channels(setup, mode)
    strokes = sums.read("strokes")
    scale = 1 / np.where(strokes > 0, strokes, np.nan)
    pixel_noise = (np.sqrt(sums.read("variance")) * scale).astype(np.float32)
    spin_variance = sums.totals["spin_variance"] / max(float(sums.totals["scans"]), 1e-300)
    shape = (channels.frequency_ghz.size, sums.pixel_count)

    def signal(name: str, part: str, band: slice, pixels: slice) -> Floats:
        values = getattr(sums.read(name, pixels, band), part)
        return np.asarray(np.multiply(values.T, scale[pixels], order="C"))

    def noise(name: str, part: str, band: slice, pixels: slice) -> NDArray[np.float32]:
        sigma = np.sqrt(getattr(spin_variance[int(name != "I"), band], part))
        return np.outer(sigma.astype(np.float32), pixel_noise[pixels])

    variables = {}
    dims = ("frequency", "pixel")
    for part, suffix in (("real", ""), ("imag", "_imag")):
        for name in "IQU":
            title = f"Stokes {name}" + (", imaginary part" if suffix else "")
            values = _lazy(partial(signal, name, part), shape, np.float64)
            variables[name + suffix] = on_map(dims, values, "Jy/sr", title)
            sigma = _lazy(partial(noise, name, part), shape, np.float32)
            variables[f"{name}{suffix}_noise"] = on_map(dims, sigma, "Jy/sr", f"noise of {title}")
    time_s = strokes * setup.mission.stroke_s
    variables["integration_time"] = on_map(("pixel",), time_s, "s", "time of each detector")
    meaning = "sky minus a 2.725 K blackbody" if mode == "distortion" else "port A minus port B"
    attrs = {
        "mode": mode,
        "intensity": meaning,
        "frame": "ecliptic",
        "polarization_convention": "COSMO",
        "nside": sums.nside,
    }
    return xr.Dataset(variables, frequency_coords(channels) | pixel_coords(sums.nside), attrs)


class _Blocks:
    """An array that dask can slice, made block by block."""

    def __init__(
        self, block: Callable[[slice, slice], NDArray[Any]], shape: tuple[int, int], dtype: type
    ) -> None:
        self._block, self.shape, self.ndim, self.dtype = block, shape, 2, np.dtype(dtype)

    def __getitem__(self, key: tuple[slice, slice]) -> NDArray[Any]:
        return self._block(*key)


def _lazy(
    block: Callable[[slice, slice], NDArray[Any]], shape: tuple[int, int], dtype: type
) -> Any:
    meta: NDArray[Any] = np.empty((0, 0), dtype)
    blocks = _Blocks(block, shape, dtype)
    return da.from_array(blocks, _CHUNK, name=False, fancy=False, meta=meta, getitem=_get)


def _get(blocks: _Blocks, key: tuple[slice, slice], *_: Any, **__: Any) -> NDArray[Any]:
    return blocks[key]
