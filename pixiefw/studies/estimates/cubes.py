"""The cubes of a run, as estimators see them."""

from dataclasses import replace
from typing import cast, get_args

import numpy as np
import xarray as xr

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.errors import ConfigError
from pixiefw.core.design.instrument import Mode
from pixiefw.core.design.power import watts_per_jy_sr_ghz
from pixiefw.core.design.response import Channels
from pixiefw.core.reduce.measured import Cube
from pixiefw.running import channels

DESIGN_NEP_W_RTHZ = 2e-16
_NOISELESS = 1e-3
"""A cube with less than this share of the design's noise was simulated without any."""


def cubes_of(results: xr.DataTree) -> tuple[dict[Mode, Cube], bool]:
    """Return the cube of each mode, and whether the run had no noise.

    A fit needs noise to weight it, so the cubes of such a run state that of the design.
    """
    if "sky" not in results.children:
        raise ConfigError("these results hold no cube; give the folder of a `pixiefw run`")
    cubes, noiseless = {}, False
    for mode in get_args(Mode):
        if mode not in results["sky"].children:
            continue
        dataset = cast("xr.DataTree", results["sky"][mode]).to_dataset()
        cube = Cube.from_dataset(dataset, channels(results, mode))
        design, band = design_depth(cube.channels), cube.band()
        for name in "IQU":
            ratio = cube.depth[name][band] / design[name][band]
            if ratio.size and np.median(ratio) < _NOISELESS:
                imaginary = {key: part for key, part in cube.imaginary.items() if key != name}
                cube = replace(cube, depth={**cube.depth, name: design[name]}, imaginary=imaginary)
                noiseless = True
        cubes[mode] = cube
    return cubes, noiseless


def design_depth(response: Channels) -> dict[str, Floats]:
    """Return the `Cube.depth` of white noise at the design's NEP."""
    setup, instrument = response.setup, response.setup.instrument
    transmission = np.mean(list(instrument.transmission.values()))
    watts = np.linalg.norm([watts_per_jy_sr_ghz(setup, name) for name in instrument.detectors])
    # In one second there are f_s samples, each of variance NEP² f_s / 2.
    fringes = DESIGN_NEP_W_RTHZ * np.sqrt(instrument.samples_per_stroke / 2) / watts / transmission
    depth = fringes * np.linalg.norm(response.transform(np.eye(response.delay_m.size)).real, axis=0)
    # Q and U share the spin between them. Stowed, both ports see them.
    polarized = depth * np.sqrt(2) / (1 if response.mode == "distortion" else 2)
    return {"I": depth, "Q": polarized, "U": polarized}
