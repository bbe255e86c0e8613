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
from pixiefw.core.model import InputFile
from pixiefw.core.observation import Observation
from pixiefw.core.plugin import (
    Component,
    Correction,
    Fit,
    Injector,
    Jackknife,
    Mapper,
    Measurement,
    Regression,
    Source,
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
from pixiefw.readers.healpix import read_map
from pixiefw.readers.table import read_table

__all__ = [
    "Bools",
    "Complexes",
    "Floats",
    "Ints",
    "Beam",
    "Lobe",
    "Rays",
    "Weighting",
    "add_power_law",
    "Components",
    "bin_stokes",
    "cube_dataset",
    "frequency_coords",
    "on_map",
    "pixel_coords",
    "ConfigError",
    "Fringes",
    "Frame",
    "alm_indices",
    "gaussian_alm",
    "rotate_to_ecliptic",
    "to_ecliptic",
    "truncate_alm",
    "DETECTORS",
    "PORTS",
    "Detector",
    "Mode",
    "Port",
    "kernel",
    "Light",
    "Throughput",
    "Mission",
    "ScanPlan",
    "InputFile",
    "Observation",
    "Component",
    "Correction",
    "Fit",
    "Injector",
    "Jackknife",
    "Mapper",
    "Measurement",
    "Regression",
    "Source",
    "Projection",
    "Random",
    "nominal_load_w",
    "Channels",
    "Ring",
    "noise_variance",
    "Scan",
    "Stage",
    "Nside",
    "Setup",
    "Emission",
    "Sky",
    "CO_GHZ",
    "LIGHT_M_S",
    "REFERENCE_K",
    "Spectrum",
    "blackbody",
    "blackbody_excess",
    "blackbody_slope",
    "rayleigh_jeans",
    "reduced_frequency",
    "Binned",
    "Sums",
    "Timeline",
    "hookimpl",
    "read_map",
    "read_table",
]
