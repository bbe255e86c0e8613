"""What all terms of a budget share: the channels, the fits, the bands and the noise."""

from typing import Literal, NamedTuple

import numpy as np

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.errors import ConfigError
from pixiefw.core.design.instrument import Mode
from pixiefw.core.design.response import Channels
from pixiefw.core.design.setup import Setup
from pixiefw.core.extend.registry import Registry
from pixiefw.schema.config import Config
from pixiefw.studies.budget.b_modes import BModes
from pixiefw.studies.budget.coverage import Coverage
from pixiefw.studies.budget.distortions import Distortions
from pixiefw.studies.budget.fitting import Band, usable
from pixiefw.studies.budget.paired_runs import Bench
from pixiefw.studies.budget.power import Bands, RingSets
from pixiefw.studies.budget.residuals import Residual
from pixiefw.studies.budget.statistics import Parts
from pixiefw.studies.budget.tracing import Tracer

_MOST_NSIDE = 128
_SAME_RESPONSE = 1e-2


class Outcome(NamedTuple):
    """A term in the two budgets."""

    spectrum: Parts | None
    """None if the calibrator is never in."""
    bb: Parts


class Reference(NamedTuple):
    """The whole mission, with white noise alone."""

    spectrum: Floats | None
    bb: Floats
    coverage: Coverage
    """Of the B modes."""


class Analysis:
    """The fits of a config's own instrument."""

    def __init__(self, config: Config, registry: Registry) -> None:
        self.options, self._setup = config.budget, config.setup()
        self.modes = _modes(config)
        self.map_mode = self.modes[-1]
        """B modes come from the stowed scans, if there are any."""
        self.nside = min(max(config.map.nside, 2), _MOST_NSIDE)
        self.lmax = (
            config.budget.lmax or min(2 * self.nside, config.mission.spins_per_scan // 2) - 1
        )
        if self.lmax >= 2 * self.nside:
            raise ConfigError(
                f"budget.lmax must be under {2 * self.nside}, twice the NSIDE of the budget's maps"
            )
        self.distortions = None
        if "distortion" in self.modes:
            band = self.band(self._setup, "distortion", "I")
            self.distortions = Distortions(band, band.foregrounds(config, registry), registry)
        band, bands = self.band(self._setup, self.map_mode, "Q"), Bands(self.nside, self.lmax)
        self.b_modes = BModes(band, band.foregrounds(config, registry), registry, bands)
        self.tracer = Tracer(
            nside=self.nside,
            cut_deg=self.options.cut_deg,
            map_mode=self.map_mode,
            kelvin=self.b_modes.kelvin,
        )

    def band(self, setup: Setup, mode: Mode, stokes: Literal["I", "Q"]) -> Band:
        """Return the channels of a setup that can be fitted."""
        channels = Channels(setup, mode)
        band = Band(channels, usable(channels, self.options.min_ghz), stokes, self.options.ridge)
        if not band.ghz.size:
            raise ConfigError("no channel lies between budget.min_ghz and the top of the band")
        return band

    def coverage(self, setup: Setup, mode: Mode) -> Coverage:
        """Return what a setup sees in one mode."""
        return Coverage(setup, mode, self.nside, self.options.cut_deg, self.options.days)

    def reference(self, bench: Bench) -> Reference:
        """Measure the noise."""
        variance = {mode: bench.stroke_variance(mode) for mode in self.modes}
        covered = {mode: self.coverage(self._setup, mode) for mode in self.modes}
        spectrum = None
        if fits := self.distortions:
            spectrum = fits.noise(variance["distortion"][0, fits.band.used], covered["distortion"])
        mode, maps = self.map_mode, self.b_modes
        bb = maps.noise(variance[mode][1, maps.band.used], covered[mode])
        return Reference(spectrum, bb, covered[mode])


class Splitter:
    """Splits the residuals of one simulated mission into their coherent and random parts."""

    def __init__(self, analysis: Analysis, config: Config) -> None:
        self._analysis, setup = analysis, config.setup()
        if _modes(config) != analysis.modes:
            raise ConfigError("budget.groups: every group must have the config's modes")
        if 2 * analysis.lmax >= config.mission.spins_per_scan:
            raise ConfigError(
                f"a scan of {config.mission.spins_per_scan} spins cannot reach ℓ = {analysis.lmax}"
                "; lower budget.lmax"
            )
        _require_same_channels(analysis.b_modes.band, analysis, setup)
        if analysis.distortions:
            _require_same_channels(analysis.distortions.band, analysis, setup)
        self._coverage = {mode: analysis.coverage(setup, mode) for mode in analysis.modes}
        self._rings: RingSets | None = None
        self.scans = sum(coverage.scans for coverage in self._coverage.values())
        self.scaled = any(c.scans != c.full_scans for c in self._coverage.values())

    def split(self, residual: Residual, noise: Reference) -> Outcome:
        """Return a term's parts in both budgets."""
        analysis, layout = self._analysis, residual.layout
        coverage = self._coverage[analysis.map_mode]
        if not layout.sizes.get("row") or not layout.get("cycle_strokes", np.ones(1)).any():
            raise ConfigError("no scan leaves the Galactic cut; lower budget.cut_deg")
        if self._rings is None:
            sets, pixels, strokes = (layout[k].values for k in ("row_set", "pixel", "row_strokes"))
            bands = analysis.b_modes.bands
            self._rings = RingSets(bands, sets, pixels, strokes, coverage.sky_strokes)
        spectrum, maps = None, analysis.b_modes
        if (fits := analysis.distortions) and noise.spectrum is not None:
            spectrum = fits.split(residual, self._coverage["distortion"])
            if (growth := residual.added_noise("distortion", fits.band.used)) is not None:
                spectrum = fits.with_more_noise(spectrum, growth, noise.spectrum)
        bb = maps.split(residual, coverage, self._rings)
        if (growth := residual.added_noise(analysis.map_mode, maps.band.used)) is not None:
            bb = maps.with_more_noise(bb, growth, noise.bb)
        return Outcome(spectrum, bb)


def _modes(config: Config) -> list[Mode]:
    mission = config.mission
    present = {mission.plan(index).mode for index in mission.scan_indices()}
    return [mode for mode in mission.modes if mode in present]


def _require_same_channels(band: Band, analysis: Analysis, setup: Setup) -> None:
    other = analysis.band(setup, band.channels.mode, band.stokes)
    count = band.ghz.size
    if not np.array_equal(other.ghz[:count], band.ghz):
        raise ConfigError(
            f"budget.groups: every group must have the config's channels, up to {band.ghz[-1]:.0f} "
            "GHz; lower map.max_ghz, or raise the group's samples_per_stroke and passband"
        )
    window = setup.instrument.apodization == band.channels.setup.instrument.apodization
    if not window or abs(other.cmb[:count] - band.cmb).max() > _SAME_RESPONSE * band.cmb.max():
        raise ConfigError("budget.groups: a group must not change how the channels see the CMB")
