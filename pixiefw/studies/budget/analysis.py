"""What all lines of a budget share: the channels, the noise, the bands and the parameters."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.errors import ConfigError
from pixiefw.core.design.instrument import Mode
from pixiefw.core.design.mission import Mission
from pixiefw.core.design.response import Channels
from pixiefw.core.design.setup import Setup
from pixiefw.core.extend.registry import Registry
from pixiefw.schema.config import Config
from pixiefw.studies.budget.b_modes import BModes
from pixiefw.studies.budget.band import Band
from pixiefw.studies.budget.columns import Columns, columns_of
from pixiefw.studies.budget.coverage import Coverage, place, ring_sets
from pixiefw.studies.budget.distortions import Distortions
from pixiefw.studies.budget.foregrounds import fitted
from pixiefw.studies.budget.paired_runs import PLAIN_DRAW, PairedRuns
from pixiefw.studies.budget.power import Bands, RingSets
from pixiefw.studies.budget.residuals import Residual
from pixiefw.studies.budget.sampling import Sampling
from pixiefw.studies.budget.statistics import Parts
from pixiefw.studies.budget.tracing import Tracer

_MOST_NSIDE = 128
_SAME_RESPONSE = 1e-2
_NOT_IN_COLUMNS: Any = {"effects": True, "transforms": True, "budget": {"minutes", "together"}}


@dataclass(frozen=True, eq=False)
class Outcome:
    """A line in the two budgets."""

    spectrum: Parts | None
    """None if the calibrator is never in."""
    bb: Parts

    def doubting(self, others: list["Outcome"]) -> "Outcome":
        """Return the outcome with `Parts.doubting` applied to both."""
        spectra = [other.spectrum for other in others if other.spectrum]
        spectrum = self.spectrum and self.spectrum.doubting(spectra)
        return Outcome(spectrum, self.bb.doubting([other.bb for other in others]))


class Analysis:
    """The fits of a config's own instrument, for the whole mission."""

    def __init__(self, config: Config, registry: Registry, runs: PairedRuns) -> None:
        self.options, mission = config.budget, config.mission
        self.modes = _modes(mission)
        self.map_mode = self.modes[-1]
        """B modes come from the stowed scans, if there are any."""
        self.nside = min(max(config.map.nside, 2), _MOST_NSIDE)
        self.lmax = self.options.lmax or min(2 * self.nside, mission.spins_per_scan // 2) - 1
        if self.lmax >= 2 * self.nside:
            raise ConfigError(
                f"budget.lmax must be under {2 * self.nside}, twice the NSIDE of the budget's maps"
            )
        self._require_spins(mission)
        setup = config.setup()
        spectral = self._band(setup, "distortion", "I") if "distortion" in self.modes else None
        polarized = self._band(setup, self.map_mode, "Q")

        self._samplings: dict[Mission, Sampling] = {}
        sampling = self.sampling(config)
        (trace,) = runs.traces(
            [config.model_copy(update=PLAIN_DRAW)],
            sampling.only([sampling.probes]),
            self.tracer(sampling, np.ones((1, 1))),
        )
        spectral = spectral and spectral.with_noise(trace["draws_i"].values)
        polarized = polarized.with_noise(trace["draws_qu"].values)
        bands: dict[Mode, Band] = {b.channels.mode: b for b in (polarized, spectral) if b}
        bands = {mode: bands[mode] for mode in self.modes}
        # The trials of a tolerance differ only in their effects, and share this.
        name = config.model_dump_json(exclude=_NOT_IN_COLUMNS) + repr(polarized.level)
        self.columns: Columns = runs.shared(
            name, lambda _: columns_of(config, registry, bands, self.nside, self.lmax)
        )

        self.distortions = None
        if spectral:
            spectra = fitted(config, registry, "foregrounds").spectra()
            weights = [column.weights for column in self.columns.spectrum]
            self.distortions = Distortions(
                spectral,
                [spectral.response(spectrum) for spectrum in spectra],
                np.reshape(weights, (-1, spectral.channels.frequency_ghz.size)),
                self.coverage(mission, "distortion"),
            )
        whole = self.coverage(mission, self.map_mode)
        self.b_modes = BModes(polarized, Bands(self.nside, self.lmax), self.columns.power, whole)
        self._rings: dict[Mission, RingSets] = {}

    def sampling(self, config: Config) -> Sampling:
        """Return the order in which lines take the scans of a config."""
        if config.mission not in self._samplings:
            self._samplings[config.mission] = Sampling(config)
        return self._samplings[config.mission]

    def tracer(self, sampling: Sampling, microkelvin: Floats | None = None) -> Tracer:
        """Return the mapper of the runs. By default it keeps the maps of `b_modes`."""
        return Tracer(
            nside=self.nside,
            cut_deg=self.options.cut_deg,
            map_mode=self.map_mode,
            probes=sampling.probes,
            microkelvin=self.b_modes.weights.T if microkelvin is None else microkelvin,
        )

    def coverage(self, mission: Mission, mode: Mode) -> Coverage:
        """Return what a mission sees in one mode."""
        return Coverage(mission, mode, self.nside, self.options.cut_deg, self.options.days)

    def require_alike(self, config: Config) -> None:
        """Refuse a group whose runs cannot be compared with the config's own."""
        if _modes(config.mission) != self.modes:
            raise ConfigError("budget.groups: every group must have the config's modes")
        self._require_spins(config.mission)
        setup = config.setup()
        for band in (fits.band for fits in (self.distortions, self.b_modes) if fits):
            other, count = self._band(setup, band.channels.mode, band.stokes), band.ghz.size
            if not np.array_equal(other.ghz[:count], band.ghz):
                raise ConfigError(
                    "budget.groups: every group must have the config's channels, up to "
                    f"{band.ghz[-1]:.0f} GHz; lower map.max_ghz, or raise the group's "
                    "samples_per_stroke and passband"
                )
            window = setup.instrument.apodization == band.channels.setup.instrument.apodization
            if (
                not window
                or abs(other.cmb[:count] - band.cmb).max() > _SAME_RESPONSE * band.cmb.max()
            ):
                raise ConfigError(
                    "budget.groups: a group must not change how the channels see the CMB"
                )

    def split(self, residual: Residual, mission: Mission, before: Outcome | None = None) -> Outcome:
        """Return a line's parts in both budgets, given those before its correction."""
        layout, coverage = residual.layout, self.coverage(mission, self.map_mode)
        if not layout.sizes.get("row") or not layout.get("strokes", np.ones(1)).any():
            raise ConfigError("no scan leaves the Galactic cut; lower budget.cut_deg")
        set_of = np.vectorize(ring_sets(mission).__getitem__)
        if mission not in self._rings:
            sets = set_of(layout["row_place"].values)
            pixels, strokes = layout["pixel"].values, layout["row_strokes"].values
            bands = self.b_modes.bands
            self._rings[mission] = RingSets(bands, sets, pixels, strokes, coverage.sky_strokes)
        spectrum = None
        if self.distortions:
            drifts = bool(before and before.spectrum and before.spectrum.behaviour == "drifts")
            starts = layout["cycle"].values * mission.cycle_scans
            sets = set_of([place(mission, start) for start in starts])
            spectrum = self.distortions.split(
                residual, self.coverage(mission, "distortion"), sets, drifts
            )
        return Outcome(spectrum, self.b_modes.split(residual, coverage, self._rings[mission]))

    def on_parameters(self, outcome: Outcome) -> Parts:
        """Return a line's bias and added variance on each parameter of `columns.sigma`."""
        found = self.b_modes.on_parameters(outcome.bb)
        if not (self.distortions and outcome.spectrum):
            return found
        own = self.distortions.parameters
        joined = {
            name: np.r_[getattr(outcome.spectrum, name)[own], values]
            for name, values in vars(found).items()
            if isinstance(values, np.ndarray)
        }
        return replace(found, per_run=outcome.spectrum.per_run or outcome.bb.per_run, **joined)

    def _band(self, setup: Setup, mode: Mode, stokes: Literal["I", "Q"]) -> Band:
        band = Band(Channels(setup, mode), stokes, self.options.min_ghz, self.options.ridge)
        if not band.ghz.size:
            raise ConfigError("no channel lies between budget.min_ghz and the top of the band")
        return band

    def _require_spins(self, mission: Mission) -> None:
        if 2 * self.lmax >= mission.spins_per_scan:
            raise ConfigError(
                f"a scan of {mission.spins_per_scan} spins cannot reach ℓ = {self.lmax}; "
                "lower budget.lmax"
            )


def _modes(mission: Mission) -> list[Mode]:
    present = {mission.plan(index).mode for index in mission.scan_indices()}
    return [mode for mode in mission.modes if mode in present]
