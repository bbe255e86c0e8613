"""The strict pydantic base of every config table, and its error messages."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)
from pydantic_core import PydanticCustomError

from pixiefw.core.base.errors import suggest

_PATTERNS_IN_WORDS = {
    "^[A-Za-z][A-Za-z0-9_-]*$": "the letters A to Z in either case, digits, _ and -",
    "^[a-z][a-z0-9_]*$": "the letters a to z in lower case, digits and _",
}


class Model(BaseModel):
    """An immutable table that refuses unknown keys, NaN, and true or false for a number.

    Derive from it for a table inside a plugin's parameters.

    Examples
    --------
    >>> class Line(Model):
    ...     frequency_hz: float
    >>> Line(frequency_hz=50)
    Line(frequency_hz=50.0)
    """

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, validate_default=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _name_near_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                context = {"key": str(key), "hint": suggest(str(key), cls.model_fields)}
                raise PydanticCustomError("unknown_key", "unknown key. {hint}", context)
        return data

    @field_validator("*", mode="wrap")
    @classmethod
    def _refuse_booleans(cls, value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        result = handler(value)
        if _booleans(value) > _booleans(result):
            raise ValueError("must be a number, not true or false")
        return result


def _booleans(value: Any) -> int:
    if isinstance(value, BaseModel):
        return _booleans(vars(value))
    if isinstance(value, dict):
        return _booleans(list(value.values()))
    if isinstance(value, list | tuple):
        return sum(map(_booleans, value))
    return isinstance(value, bool)


def _existing(kind: Literal["file", "folder"]) -> AfterValidator:
    def resolve(path: Path, info: ValidationInfo) -> Path:
        folder = (info.context or {}).get("folder", Path.cwd())
        path = Path(folder, path.expanduser()).resolve()
        if not (path.is_file() if kind == "file" else path.is_dir()):
            raise ValueError(f"there is no {kind} {path}. Paths are relative to the config file")
        return path

    return AfterValidator(resolve)


InputFile = Annotated[Path, _existing("file")]
"""A file that a plugin reads: relative to the config, and checksummed in the store."""
InputFolder = Annotated[Path, _existing("folder")]
"""As `InputFile`, for a folder such as a zarr store."""


def explain(error: ValidationError, where: str = "") -> list[str]:
    """Return one ``key: problem`` line for each fault. Each key starts with `where`."""
    lines = []
    for fault in error.errors():
        location = fault["loc"]
        message = fault["msg"].removeprefix("Value error, ")
        if allowed := _PATTERNS_IN_WORDS.get(fault.get("ctx", {}).get("pattern", "")):
            message = f"must start with a letter, and hold only {allowed}"
        if fault["type"] == "unknown_key":
            unknown = fault["ctx"]["key"]
            location += (unknown if unknown.isprintable() else repr(unknown),)
        elif fault["type"] == "missing":
            message = "this key is required; add it"
        elif fault["type"] == "tuple_type":
            message = "must be a list; in TOML write [a, b], or [[name]] above each table"
        elif not isinstance(fault["input"], dict | list | tuple | BaseModel | None):
            message += f" (got {fault['input']!r})"
        key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)
        key = (where + key).lstrip(".")
        lines.append(f"{key}: {message}" if key else message)
    return lines
