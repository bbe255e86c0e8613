"""The schema of a run's config."""

from collections.abc import Sequence
from typing import Annotated, Any, Self, TypeVar

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    SerializeAsAny,
    ValidationInfo,
    model_validator,
)

from pixiefw.core.base.errors import PluginError
from pixiefw.core.base.model import InputFile, Model
from pixiefw.core.design.instrument import Instrument
from pixiefw.core.design.mission import Mission
from pixiefw.core.design.setup import MapOptions, Nside, Setup
from pixiefw.core.design.thermal import Thermal
from pixiefw.core.extend.estimator import Estimator
from pixiefw.core.extend.injector import Injector
from pixiefw.core.extend.plugin import Plugin, Transform, nested
from pixiefw.core.extend.reducer import Jackknife
from pixiefw.core.extend.registry import Registry, check_class
from pixiefw.core.extend.sources import Component, Source

P = TypeVar("P", bound=Plugin)
MAX_SAMPLES_PER_SCAN = 2**28
MAX_SAMPLE_RATE_HZ = 1e6


def _by_type(kind: type[Plugin]) -> BeforeValidator:
    def build(value: Any, info: ValidationInfo) -> Plugin:
        try:
            if isinstance(value, kind):
                check_class(type(value))
                return value
            if not isinstance(value, dict) or not isinstance(value.get("type"), str):
                raise ValueError(f'must be a table with a line type = "<name of the {kind.kind}>"')
            registry = (info.context or {}).get("registry") or Registry()
            plugin = registry.find(value["type"], kind.kind).plugin
        except (PluginError, TypeError) as error:
            raise ValueError(str(error)) from None
        assert plugin is not None
        fields = {key: item for key, item in value.items() if key != "type"}
        return plugin.model_validate(fields, context=info.context)

    return BeforeValidator(build)


def _label_repeats(plugins: Sequence[P]) -> tuple[P, ...]:
    """Label the second `periodic` as `periodic_2`, so that each has its own results."""
    taken = [plugin.label for plugin in plugins if plugin.label]
    if repeated := {label for label in taken if taken.count(label) > 1}:
        raise ValueError(f"the label {min(repeated)!r} is used twice; change one")
    labelled = []
    for plugin in plugins:
        label, count = plugin.key, 1
        while not plugin.label and label in taken:
            count += 1
            label = f"{plugin.name}_{count}"
        taken.append(label)
        labelled.append(plugin.model_copy(update={"label": label}) if count > 1 else plugin)
    return tuple(labelled)


_LABELLED = AfterValidator(_label_repeats)
Components = Annotated[
    tuple[Annotated[SerializeAsAny[Component], _by_type(Component)], ...], _LABELLED
]
"""The type of a field that lists sky components."""
Estimators = Annotated[
    tuple[Annotated[SerializeAsAny[Estimator], _by_type(Estimator)], ...], _LABELLED
]
"""The type of a field that lists estimators."""


class Output(Model):
    """The ``[output]`` table."""

    effect_cubes: bool = Field(
        False,
        description="Also store each effect's own cube: the run with it minus the run without.",
    )
    effect_nside: Nside | None = Field(
        None, description="Resolution of those cubes. Default: that of the map."
    )


class RunConfig(Model):
    """The tables that a run reads. `pixiefw.Config` adds those of the studies."""

    seed: int = Field(ge=0, lt=2**63, description="Seed of all random streams.")
    repeat: int = Field(
        0,
        ge=0,
        lt=2**31,
        description="Another value redraws all noise, and keeps the sky and the hardware.",
    )
    plugins: tuple[InputFile, ...] = Field((), description="Python files that define plugins.")
    mission: Mission = Mission()
    instrument: Instrument = Instrument()
    map: MapOptions = MapOptions()
    thermal: Thermal = Thermal()
    output: Output = Output()
    source: Annotated[SerializeAsAny[Source], _by_type(Source)]
    effects: Annotated[
        tuple[Annotated[SerializeAsAny[Injector], _by_type(Injector)], ...], _LABELLED
    ] = ()
    transforms: Annotated[
        tuple[Annotated[SerializeAsAny[Transform], _by_type(Transform)], ...], _LABELLED
    ] = ()
    jackknives: Annotated[
        tuple[Annotated[SerializeAsAny[Jackknife], _by_type(Jackknife)], ...], _LABELLED
    ] = ()
    antithetic: bool = Field(
        False,
        description="Negate the Gaussian noise of this repeat. The mean of the two runs has no "
        "noise to first order.",
    )
    exchange_detectors: bool = Field(
        False,
        description="Give each detector the noise of the one with opposite fringes. The mean of "
        "the two runs has none of the detectors' own noise, whether it is Gaussian or not.",
    )

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        if (samples := self.setup().samples_per_scan) > MAX_SAMPLES_PER_SCAN:
            raise ValueError(
                f"a scan has {samples} samples, over the limit of {MAX_SAMPLES_PER_SCAN}; lower "
                "mission.spins_per_scan or instrument.samples_per_stroke"
            )
        if (rate_hz := self.setup().sample_rate_hz) > MAX_SAMPLE_RATE_HZ:
            raise ValueError(
                f"the sample rate is {rate_hz:.3g} Hz, over the limit of {MAX_SAMPLE_RATE_HZ:g}; "
                "raise mission.stroke_s or lower instrument.samples_per_stroke"
            )
        if self.thermal.settling_s > self.mission.scan_s:
            raise ValueError("thermal.settling_s must be shorter than a scan")
        return self

    def setup(self) -> Setup:
        """Return the nominal mission, instrument and map."""
        return Setup(self.mission, self.instrument, self.map, self.thermal)

    def all_plugins(self) -> list[Plugin]:
        """Return every plugin that the run uses."""
        return nested([self.source, *self.effects, *self.transforms, *self.jackknives])
