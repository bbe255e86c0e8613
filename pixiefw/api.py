"""All that a plugin may import. The built-in plugins import nothing else from pixiefw."""

from pixiefw.core.arrays import Bools, Complexes, Floats, Ints
from pixiefw.core.beam import Beam, Lobe, Rays, Weighting
from pixiefw.core.colored import add_power_law
from pixiefw.core.config import Components
from pixiefw.core.cube import bin_stokes, cube_dataset, frequency_coords, on_map, pixel_coords
from pixiefw.core.errors import ConfigError
from pixiefw.core.fringes import Fringes
from pixiefw.core.harmonics import (
    Frame,
    alm_indices,
    gaussian_alm,
    rotate_to_ecliptic,
    to_ecliptic,
    truncate_alm,
)
from pixiefw.core.instrument import DETECTORS, PORTS, Detector, Mode, Port
from pixiefw.core.jit import kernel
from pixiefw.core.light import Light, Throughput
from pixiefw.core.mission import Mission, ScanPlan
from pixiefw.core.model import InputFile, InputFolder
from pixiefw.core.observation import Observation
from pixiefw.core.plugin import (
    INTERFACE_VERSION,
    Component,
    Correction,
    Fit,
    Injector,
    Jackknife,
    Mapper,
    Measurement,
    Regression,
    Source,
    require_interface,
)
from pixiefw.core.projection import Projection
from pixiefw.core.randomness import Random
from pixiefw.core.render import nominal_load_w
from pixiefw.core.response import Channels
from pixiefw.core.ring import Ring, noise_variance
from pixiefw.core.scan import Scan, Stage
from pixiefw.core.setup import Nside, Setup
from pixiefw.core.sky import Emission, Sky
from pixiefw.core.spectrum import (
    CO_GHZ,
    LIGHT_M_S,
    REFERENCE_K,
    Spectrum,
    blackbody,
    blackbody_excess,
    blackbody_slope,
    rayleigh_jeans,
    reduced_frequency,
)
from pixiefw.core.sums import Binned, Sums
from pixiefw.core.timeline import Timeline
from pixiefw.hooks import hookimpl
from pixiefw.nulls.null import Null
from pixiefw.nulls.plugin import NullTest, Split
from pixiefw.readers.healpix import read_map
from pixiefw.readers.table import Table, read_table

__all__ = [
    "CO_GHZ",
    "DETECTORS",
    "INTERFACE_VERSION",
    "LIGHT_M_S",
    "PORTS",
    "REFERENCE_K",
    "Beam",
    "Binned",
    "Bools",
    "Channels",
    "Complexes",
    "Component",
    "Components",
    "ConfigError",
    "Correction",
    "Detector",
    "Emission",
    "Fit",
    "Floats",
    "Frame",
    "Fringes",
    "Injector",
    "InputFile",
    "InputFolder",
    "Ints",
    "Jackknife",
    "Light",
    "Lobe",
    "Mapper",
    "Measurement",
    "Mission",
    "Mode",
    "Nside",
    "Null",
    "NullTest",
    "Observation",
    "Port",
    "Projection",
    "Random",
    "Rays",
    "Regression",
    "Ring",
    "Scan",
    "ScanPlan",
    "Setup",
    "Sky",
    "Source",
    "Spectrum",
    "Split",
    "Stage",
    "Sums",
    "Table",
    "Throughput",
    "Timeline",
    "Weighting",
    "add_power_law",
    "alm_indices",
    "bin_stokes",
    "blackbody",
    "blackbody_excess",
    "blackbody_slope",
    "cube_dataset",
    "frequency_coords",
    "gaussian_alm",
    "hookimpl",
    "kernel",
    "noise_variance",
    "nominal_load_w",
    "on_map",
    "pixel_coords",
    "rayleigh_jeans",
    "read_map",
    "read_table",
    "reduced_frequency",
    "require_interface",
    "rotate_to_ecliptic",
    "to_ecliptic",
    "truncate_alm",
]
