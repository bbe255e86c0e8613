"""All that a plugin may import. The built-in plugins import nothing else from pixiefw."""

from pixiefw.core.base.arrays import Bools, Complexes, Floats, Ints
from pixiefw.core.base.colored import add_power_law
from pixiefw.core.base.errors import ConfigError
from pixiefw.core.base.harmonics import (
    Frame,
    alm_indices,
    gaussian_alm,
    rotate_to_ecliptic,
    to_ecliptic,
    truncate_alm,
)
from pixiefw.core.base.jit import kernel
from pixiefw.core.base.model import InputFile, InputFolder, Model
from pixiefw.core.base.randomness import Random
from pixiefw.core.base.spectrum import (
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
from pixiefw.core.design.beam import Beam, Lobe, Polarizer, Rays, Weighting
from pixiefw.core.design.ephemeris import Body, Ephemeris
from pixiefw.core.design.fringes import Fringes
from pixiefw.core.design.instrument import DETECTORS, PORTS, Detector, Mode, Port
from pixiefw.core.design.light import Contrast, GhostPath, Light, Throughput
from pixiefw.core.design.mission import Mission, ScanPlan
from pixiefw.core.design.power import nominal_load_w
from pixiefw.core.design.response import Channels
from pixiefw.core.design.setup import Nside, Setup
from pixiefw.core.design.timeline import Timeline
from pixiefw.core.extend.config import Components
from pixiefw.core.extend.correction import (
    Correction,
    Fit,
    IteratedCorrection,
    Measurement,
    Regression,
)
from pixiefw.core.extend.estimator import CannotEstimate, Cubes, Estimate, Estimator
from pixiefw.core.extend.injector import Injector
from pixiefw.core.extend.joint import JointCorrection, Parameter
from pixiefw.core.extend.plugin import INTERFACE_VERSION, require_interface
from pixiefw.core.extend.reducer import Jackknife, Mapper
from pixiefw.core.extend.sources import Component, Source
from pixiefw.core.reduce.cube import (
    bin_stokes,
    cube_dataset,
    frequency_coords,
    on_map,
    pixel_coords,
)
from pixiefw.core.reduce.fit_tools import (
    calibrator_scans,
    channel_weights,
    mean_variance,
    ring_mean,
)
from pixiefw.core.reduce.measured import Cube
from pixiefw.core.reduce.observation import Observation
from pixiefw.core.reduce.projection import Projection
from pixiefw.core.reduce.ring import Ring, noise_variance
from pixiefw.core.reduce.sky_fit import SkyFit, fit_with_sky
from pixiefw.core.reduce.sums import Binned, Sums
from pixiefw.core.reduce.window import map_window
from pixiefw.core.simulate.scan import Scan, Stage
from pixiefw.core.simulate.sky import Emission, Sky, View
from pixiefw.estimation.foregrounds import Foreground, Foregrounds
from pixiefw.estimation.linear import least_variance_weights
from pixiefw.estimation.plugin import SpectrumEstimator
from pixiefw.hooks import hookimpl
from pixiefw.nulls.null import Null
from pixiefw.nulls.plugin import NullTest, Split
from pixiefw.readers.cmb_spectra import cmb_spectra
from pixiefw.readers.healpix import read_map
from pixiefw.readers.power_spectra import read_power_spectra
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
    "Body",
    "Bools",
    "CannotEstimate",
    "Channels",
    "Complexes",
    "Component",
    "Components",
    "ConfigError",
    "Contrast",
    "Correction",
    "Cube",
    "Cubes",
    "Detector",
    "Emission",
    "Ephemeris",
    "Estimate",
    "Estimator",
    "Fit",
    "Floats",
    "Foreground",
    "Foregrounds",
    "Frame",
    "Fringes",
    "GhostPath",
    "Injector",
    "InputFile",
    "InputFolder",
    "Ints",
    "IteratedCorrection",
    "Jackknife",
    "JointCorrection",
    "Light",
    "Lobe",
    "Mapper",
    "Measurement",
    "Mission",
    "Mode",
    "Model",
    "Nside",
    "Null",
    "NullTest",
    "Observation",
    "Parameter",
    "Polarizer",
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
    "SkyFit",
    "Source",
    "Spectrum",
    "SpectrumEstimator",
    "Split",
    "Stage",
    "Sums",
    "Table",
    "Throughput",
    "Timeline",
    "View",
    "Weighting",
    "add_power_law",
    "alm_indices",
    "bin_stokes",
    "blackbody",
    "blackbody_excess",
    "blackbody_slope",
    "calibrator_scans",
    "channel_weights",
    "cmb_spectra",
    "cube_dataset",
    "fit_with_sky",
    "frequency_coords",
    "gaussian_alm",
    "hookimpl",
    "kernel",
    "least_variance_weights",
    "map_window",
    "mean_variance",
    "noise_variance",
    "nominal_load_w",
    "on_map",
    "pixel_coords",
    "rayleigh_jeans",
    "read_map",
    "read_power_spectra",
    "read_table",
    "reduced_frequency",
    "require_interface",
    "ring_mean",
    "rotate_to_ecliptic",
    "to_ecliptic",
    "truncate_alm",
]
