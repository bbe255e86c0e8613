"""The JSON Schema of a config, with every installed plugin in it."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue, models_json_schema

from pixiefw.catalogue import registry_with
from pixiefw.core.design.instrument import Instrument
from pixiefw.core.extend.reducer import Jackknife
from pixiefw.core.extend.registry import HOOKS
from pixiefw.core.extend.sources import Source
from pixiefw.schema.config import Config


class _Lenient(GenerateJsonSchema):
    """One plugin's odd parameter must not cost the others their schema."""

    ignored_warning_kinds = {"skipped-choice", "non-serializable-default"}  # noqa: RUF012

    def handle_invalid_for_json_schema(self, schema: Any, error_info: str) -> JsonSchemaValue:
        return {}

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def model_schema(model: type[BaseModel]) -> dict[str, Any]:
    """Return the schema of one table."""
    return model.model_json_schema(schema_generator=_Lenient)


def config_schema(files: Iterable[str | Path] = ()) -> dict[str, Any]:
    """Return a JSON Schema of a config, which covers the installed plugins.

    It knows keys, types and ranges. Rules that join several keys are left to `pixiefw.check`.

    Parameters
    ----------
    files
        Python files whose plugins it covers too.

    Examples
    --------
    >>> "mission" in pixiefw.config_schema()["properties"]
    True
    """
    plugins = [entry.plugin for entry in registry_with(files).entries if entry.plugin]
    models: list[type[BaseModel]] = [Config, Instrument, *HOOKS.values(), *plugins]
    references, schema = models_json_schema(
        [(model, "validation") for model in models], schema_generator=_Lenient
    )
    known = schema["$defs"]
    names = {model: references[model, "validation"]["$ref"].split("/")[-1] for model in models}
    for kind in HOOKS.values():
        members = {plugin.name: names[plugin] for plugin in plugins if issubclass(plugin, kind)}
        for name, key in members.items():
            known[key]["properties"]["type"] = {"const": name}
        known[names[kind]] = _one_of(members, default="sky" if kind is Source else None)
    # What follows is filled in before validation, where pydantic does not see it.
    instrument = known[names[Instrument]]["properties"]
    for key in ("efficiency", "transmission"):
        instrument[key] = _or(instrument[key], instrument[key]["additionalProperties"])
    config = known.pop(names[Config])
    config["required"].remove("source")
    tests = config["properties"]["jackknives"]
    known[names[Jackknife]]["properties"]["type"]["enum"].append("all")
    config["properties"]["jackknives"] = _or(tests, {"const": "all"})
    title = {"title": "pixiefw config", "description": "A run of pixiefw."}
    return {"$schema": _Lenient.schema_dialect, **config, **title, "$defs": known}


def _one_of(members: dict[str, str], default: str | None) -> dict[str, Any]:
    """Choose by `type`, so that an editor reports the wrong key and not a failed union."""
    return {
        "type": "object",
        "properties": {"type": {"enum": sorted(members), "description": "The plugin's name."}},
        "required": [] if default else ["type"],
        "allOf": [
            {
                "if": {
                    "properties": {"type": {"const": name}},
                    "required": [] if name == default else ["type"],
                },
                "then": {"$ref": f"#/$defs/{key}"},
            }
            for name, key in members.items()
        ]
        or [True],
    }


def _or(schema: dict[str, Any], other: dict[str, Any]) -> dict[str, Any]:
    return {"description": schema.get("description", ""), "anyOf": [schema, other]}
