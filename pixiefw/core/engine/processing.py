"""What one task does: simulate a few scans, correct them, and measure or bin them."""

import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any, cast

import numpy as np
import xarray as xr

from pixiefw.core.base.errors import ConfigError, PluginError
from pixiefw.core.design.mission import ScanPlan
from pixiefw.core.design.setup import Setup
from pixiefw.core.engine.chain import Chain, Packages, blame, random_of, require_finite
from pixiefw.core.engine.joint_fit import JOINT, JointFit
from pixiefw.core.engine.schedule import Schedule, correction_order
from pixiefw.core.extend.config import RunConfig
from pixiefw.core.extend.correction import Correction, Fit, Measurement
from pixiefw.core.extend.joint import JointCorrection
from pixiefw.core.extend.reducer import Reducer
from pixiefw.core.reduce.cube import bin_stokes, cube_dataset
from pixiefw.core.reduce.folding import Folder, state_of
from pixiefw.core.reduce.gaps import Gaps, count_gaps
from pixiefw.core.reduce.observation import Observation
from pixiefw.core.reduce.ring import Ring, Stokes
from pixiefw.core.reduce.sums import Binned, Sums
from pixiefw.core.simulate.scan import Stage

Variant = str | None
"""The label of the effect that is left out, or None for the run itself."""
Fits = Mapping[tuple[Variant, str], Fit | None]
Measurements = dict[tuple[Variant, str], dict[ScanPlan, Measurement]]
Totals = Mapping[str, Mapping[str, Sums]]
_EFFECTS, _FITS, GAPS = "effects", "fits", "gaps"


@dataclass
class Partial:
    """What some scans add to a pass."""

    binned: list[tuple[str, str, Binned]] = field(default_factory=list)
    """Group, key within it, and the sums."""
    measured: Measurements = field(default_factory=dict)
    gaps: dict[int, Gaps] = field(default_factory=dict)


def add_measurements(total: Measurements, more: Measurements) -> None:
    """Add scans to those measured before. The joint fit's are summed by the calibrator's state."""
    for key, scans in more.items():
        own = total.setdefault(key, {})
        for plan, found in scans.items():
            own[plan] = {k: own[plan][k] + v for k, v in found.items()} if plan in own else found


Fold = Callable[[Sequence[int], Partial], None]
"""Takes a batch of scans and its result."""


class Job:
    """A config, ready to run. It is shared by threads, and pickled for a cluster."""

    def __init__(self, config: RunConfig, packages: Packages, setup: Setup | None = None) -> None:
        """Jobs that are given one `setup` share what it keeps, such as the sky."""
        self.config, self.packages = config, packages
        self.setup = setup or config.setup()
        self.corrections = correction_order(
            s for s in config.transforms if isinstance(s, Correction)
        )
        steps = (*config.transforms, *config.jackknives)
        self.reducers = [step for step in steps if isinstance(step, Reducer)]
        self._joint = [step for step in self.corrections if isinstance(step, JointCorrection)]
        self.schedule = Schedule(config.mission, self.corrections, self.reducers)
        self.late = self.schedule.late
        """Regressions that are measured in the final pass, and taken from the finished sums."""
        self.fitting_passes = len(self.schedule.passes) - 1

    def prepare(self, reserved: Sequence[str] = ()) -> None:
        """Refuse what cannot work, such as a product in a `reserved` group, and read the inputs."""
        config = self.config
        for effect in config.effects:
            if config.source.recorded and effect.stage < Stage.ABSORBER:
                raise ConfigError(
                    f"effect {effect.key!r} acts on light, at Stage.{effect.stage.name}, but "
                    f"source {config.source.key!r} gives samples; remove the effect"
                )
        groups = [_EFFECTS, _FITS, GAPS, *(reducer.group for reducer in self.reducers)]
        groups += reserved
        if taken := {group for group in groups if groups.count(group) > 1}:
            raise ConfigError(f"transforms: the group {min(taken)!r} is taken; change a label")
        if any(step.key == JOINT for step in self.corrections) and self._joint:
            raise ConfigError(f"transforms: the label {JOINT!r} is taken; change it")
        if all(map(self.schedule.is_warm, map(config.mission.plan, self.schedule.passes[-1]))):
            raise ConfigError("every scan has a warm calibrator, and none is left for the maps")
        for plugin in config.all_plugins():
            with blame(plugin, self.packages, "before the run"):
                try:
                    plugin.check(self.setup)
                except ValueError as error:
                    raise ConfigError(f"{plugin.kind} {plugin.key!r}: {error}") from None
        with blame(config.source, self.packages, "before the run"):
            config.source.prepare(self.setup, random_of(config, config.source))

    def run(self, indices: Sequence[int], fits: Fits, final: bool) -> Partial:
        """Process scans for a fitting pass, or for the `final` one that makes the products."""
        partial = Partial()
        # With no step between the samples and the sums, the check of the sums covers both.
        checked = bool(self.corrections or self.config.output.effect_cubes)
        chain = Chain(self.config, self.setup, self.packages, checked=checked)
        for index in indices:
            try:
                self._run_scan(chain, index, fits, final, partial)
            except PluginError:
                # If the samples are at fault, this names who spoiled them.
                observation = Chain(self.config, self.setup, self.packages).observe(index)
                self._correct_samples(observation, None, fits, check_each=True)
                raise
        # Pickling sets the layout of arrays, and so the order of sums, as a cluster would.
        partial.measured = pickle.loads(pickle.dumps(partial.measured))
        return partial

    def solve(self, measured: Measurements, fits: Fits) -> Fits:
        """Return the fits, renewed from a fitting pass's measurements."""
        renewed = dict(fits)
        for variant in (variant for variant, label in measured if label == JOINT):
            found = self._joint_fit(measured, fits, variant).improve()
            renewed |= {(variant, label): fit for label, fit in found.items()}
        if self._is_opening(fits) and renewed:
            return renewed
        steps = {step.key: step for step in self.corrections}
        for key in (key for key in measured if key[1] != JOINT):
            with blame(steps[key[1]], self.packages, "in its fit"):
                renewed[key] = steps[key[1]].solve(measured[key], self.setup, renewed.get(key))
        for key, fit in renewed.items():
            if isinstance(step := steps.get(key[1]), JointCorrection):
                with blame(step, self.packages, "in its fit"):
                    renewed[key] = step.with_derived(cast("xr.Dataset", fit), self.setup)
        return renewed

    def conclude(self, measured: Measurements, fits: Fits) -> Fits:
        """Return the fits after the final pass: checked, and with the late ones renewed."""
        renewed, late = dict(fits), {step.key: step for step in self.late}
        if (None, JOINT) in measured:
            found = self._joint_fit(measured, fits, None).verify()
            renewed |= {(None, label): fit for label, fit in found.items()}
        for key in (key for key in measured if key[1] in late):
            with blame(step := late[key[1]], self.packages, "in its fit"):
                renewed[key] = step.solve_couplings(measured[key], self.setup, renewed.get(key))
        reports = {key: scans for key, scans in measured.items() if key[1] not in (JOINT, *late)}
        return self.solve(reports, renewed)

    def subtract_late(self, sums: Totals, applied: Fits, fits: Fits) -> None:
        """Take from the sums what the late fits add to those that were `applied`."""
        for step, key, mode in product(self.late, fits, self.setup.mission.modes):
            if key[1] == step.key:
                new, old = (
                    None if fit is None else step._all_couplings(fit, self.setup, mode)
                    for fit in (fits[key], applied.get(key))
                )
                for total in (total for group in sums.values() for total in group.values()):
                    if new is not None:
                        change = new if old is None else new - old
                        total.subtract_templates("I", _template_key(*key, mode), change)

    def finish(self, sums: Totals, fits: Fits) -> dict[str, xr.Dataset]:
        """Return every product by its path in the store."""
        products: dict[str, xr.Dataset] = {}
        for reducer in self.reducers:
            with blame(reducer, self.packages, "after the last scan"):
                datasets = reducer.finish(sums.get(reducer.group, {}), self.setup)
            products |= {f"{reducer.group}/{p}".rstrip("/"): d for p, d in datasets.items()}
        for path, cube in sums.get(_EFFECTS, {}).items():
            mode = next(mode for mode in self.setup.mission.modes if mode == path.split("/")[1])
            dataset = cube_dataset(self.setup, mode, cube)
            meaning = "the run with the effect minus the run without"
            products[f"{_EFFECTS}/{path}"] = dataset.assign_attrs(intensity=meaning)
        for (variant, label), fit in fits.items():
            if variant is None and fit is not None:
                for node in (fit if isinstance(fit, xr.DataTree) else xr.DataTree(fit)).subtree:
                    public = [name for name in node.data_vars if str(name)[0] != "_"]
                    products[f"{_FITS}/{label}{node.path}".rstrip("/")] = node.to_dataset()[public]
        return products

    def _is_opening(self, fits: Fits) -> bool:
        return self.schedule.opens and not fits

    def _joint_fit(self, measured: Measurements, fits: Fits, variant: Variant) -> JointFit:
        applied = {step.key: cast("Any", fits.get((variant, step.key))) for step in self._joint}
        return JointFit(self._joint, self.setup, self.packages, measured[variant, JOINT], applied)

    def _run_scan(self, chain: Chain, index: int, fits: Fits, final: bool, out: Partial) -> None:
        plan = self.setup.mission.plan(index)
        maps = final and not self.schedule.is_warm(plan)
        each = self.config.output.effect_cubes and (maps or not final)
        stokes: dict[str, dict[Variant, Stokes]] = {"": {}, "/uncorrected": {}}
        scans = chain.observe_each(index) if each else iter([(None, chain.observe(index))])
        for variant, observation in scans:
            if gaps := count_gaps(observation):
                if variant is None or gaps.whole_scan:
                    out.gaps[index] = gaps
                if gaps.whole_scan:
                    return
            if maps and each and self.corrections:
                stokes["/uncorrected"][variant] = Ring(observation).stokes()
            ring = self._correct_and_measure(observation, variant, fits, final, out)
            if maps and each:
                stokes[""][variant] = ring.stokes()
            for reducer in self.reducers if maps and variant is None else ():
                with blame(reducer, self.packages, f"in scan {index}"):
                    for key, binned in reducer.bin(ring).items():
                        require_finite("its sums", *binned.maps.values(), *binned.totals.values())
                        out.binned.append((reducer.group, key, binned))
            del ring, observation  # lets the next variant reuse their memory
        nside = self.config.output.effect_nside or self.config.map.nside
        for suffix, by_variant in stokes.items():
            for label in filter(None, by_variant):
                binned = bin_stokes(self.setup, plan, by_variant[None] - by_variant[label], nside)
                out.binned.append((_EFFECTS, f"{label}/{plan.mode}{suffix}", binned))

    def _correct_and_measure(
        self, observation: Observation, variant: Variant, fits: Fits, final: bool, out: Partial
    ) -> Ring:
        plan, own = observation.plan, variant is None
        folds = self._joint and self.schedule.is_folded(plan) and (own or not final)
        folder = Folder(observation) if folds else None
        ring = self._correct(observation, variant, fits, final)
        if folder:
            add_measurements(
                out.measured, {(variant, JOINT): {state_of(plan): folder.measure(ring)}}
            )
        if not final and self._is_opening(fits):
            return ring
        warm = self.schedule.is_warm(plan)
        for step in self.corrections:
            if warm and not step.measures_warm_scans:
                continue
            if (step in self.late or (own and not step.passes)) if final else step.passes:
                with blame(step, self.packages, f"in scan {plan.index}"):
                    found = step.measure(ring, fits.get((variant, step.key)))
                    require_finite("its measurement", *found.values())
                out.measured.setdefault((variant, step.key), {})[plan] = found
        return ring

    def _correct_samples(
        self, observation: Observation, variant: Variant, fits: Fits, *, check_each: bool = False
    ) -> None:
        """Apply the corrections. A check for NaN reads every sample, so only the last has one."""
        idle = Correction.correct_samples
        steps = [step for step in self.corrections if type(step).correct_samples is not idle]
        for step in steps:
            with blame(step, self.packages, f"in scan {observation.plan.index}"):
                step.correct_samples(observation, fits.get((variant, step.key)))
                if check_each or step is steps[-1]:
                    arrays = observation.power_w, *observation.housekeeping.values()
                    require_finite("the observation", observation.zero_path_m, *arrays)

    def _correct(self, observation: Observation, variant: Variant, fits: Fits, final: bool) -> Ring:
        when = f"in scan {observation.plan.index}"
        self._correct_samples(observation, variant, fits)
        ring = Ring(observation)
        for step in self.corrections:
            with blame(step, self.packages, when):
                step.correct_ring(ring, fits.get((variant, step.key)))
                require_finite("the ring", ring.gain, *(model for *_, model in ring._subtracted))
        for step in self.late if final else ():
            with blame(step, self.packages, when):
                key = _template_key(variant, step.key, ring.plan.mode)
                ring.late_templates[key] = np.ascontiguousarray(step._all_templates(ring))
        return ring


def _template_key(variant: Variant, label: str, mode: str) -> str:
    return f"{variant or ''}/{label}/{mode}"
