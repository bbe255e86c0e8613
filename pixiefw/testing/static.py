"""The checks that simulate nothing: documentation, and round trips of the parameters."""

import json
import pickle
import re
from typing import Any

import cloudpickle
from hypothesis import HealthCheck, Phase, given, settings
from pydantic import ValidationError

from pixiefw.authoring.schema import model_schema
from pixiefw.core.base.model import explain
from pixiefw.core.base.units import unit_of
from pixiefw.core.extend.plugin import Plugin
from pixiefw.testing.example_runs import Fault, Trial
from pixiefw.testing.snapshots import difference, snapshot
from pixiefw.testing.strategies import plugins

_QUANTITY = re.compile(
    r"(^|_)(freq|frequency|knee|rate|period|tau|time|time_constant|duration|decay|delay|lag|length"
    r"|width|radius|diameter|distance|baseline|wavelength|angle|phase|azimuth|latitude|longitude"
    r"|fwhm|temp|temperature|power|energy|voltage|current|nep|flux|intensity|speed|mass|area)$"
)
_STATED = re.compile(
    r"(\bin |[(\[])(([kMGT]?Hz|[mµun]?[KWJVms]|Jy|k?eV|dB|deg|rad|arcsec|arcmin)\b|watts|seconds"
    r"|kelvin|hertz|met(re|er)s|degrees|radians)"
)
_UNDER_ANY_RATIO = 1e-12


def documented(trial: Trial) -> None:
    """Check that the plugin and its parameters are described, and quantities name their unit."""
    if not (trial.type.__doc__ or "").strip():
        raise Fault("the class has no docstring", "add one; it becomes the reference page")
    schemas = model_schema(trial.type)["properties"]
    for key, field in trial.type.model_fields.items():
        if not field.description:
            raise Fault(f"{key} has no description", f'write {key}: ... = Field(description="...")')
        extra = field.json_schema_extra
        stated = unit_of(trial.type, key) or (isinstance(extra, dict) and "units" in extra)
        is_real = '"number"' in json.dumps(schemas.get(key))
        is_tiny = isinstance(field.default, float) and 0 < abs(field.default) < _UNDER_ANY_RATIO
        has_unit = is_tiny or _QUANTITY.search(key) or _STATED.search(field.description)
        if is_real and has_unit and not stated:
            raise Fault(
                f"{key} looks like a physical quantity, but its name has no unit",
                f"end the name in one, as in {key}_hz, _s, _k, _w, _um or _deg; or add "
                'json_schema_extra={"units": "..."} to its Field, with "" for a pure number',
            )


def config(trial: Trial) -> None:
    """Check that the parameters come back the same from the config that a run stores."""
    mend = (
        "give parameters only types that TOML has (numbers, text, lists, tables), and let "
        "validators leave a value that they have already converted as it is"
    )
    for plugin in drawn(trial):
        try:
            table = json.loads(plugin.model_dump_json())
            del table["type"]
            back = trial.type.model_validate(table, context={"registry": trial.registry})
        except ValueError as error:
            cause = "; ".join(explain(error)) if isinstance(error, ValidationError) else error
            raise Fault(f"{plugin!r} cannot be written and read back: {cause}", mend) from error
        if name := difference(snapshot(dict(plugin)), snapshot(dict(back))):
            raise Fault(f"{name} of {plugin!r} is read back as in {back!r}", mend)


def drawn(trial: Trial, count: int = 8) -> list[Plugin]:
    """Return the example, then the plugin with other valid parameters."""
    found = [trial.plugin()]

    @settings(
        max_examples=count,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(plugins(found[0]))
    def collect(plugin: Plugin) -> None:
        found.append(plugin)

    collect()
    return list({repr(plugin): plugin for plugin in found}.values())


def sent(value: Any, what: str) -> Any:
    """Return a value as a worker of a cluster would receive it."""
    try:
        return pickle.loads(cloudpickle.dumps(value))
    except Exception as error:
        raise Fault(
            f"{what} cannot be sent to a cluster: {type(error).__name__}: {error}",
            "keep only plain values in it, and build open files, locks and the like in "
            "setup.once(key, build)",
        ) from error
