"""Foregrounds as an estimator models them: a spectrum, and its expansion in its parameters."""

from collections.abc import Mapping
from itertools import combinations_with_replacement
from math import factorial, prod
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from pixiefw.core.base.errors import suggest
from pixiefw.core.base.model import Model
from pixiefw.core.base.spectrum import Spectrum
from pixiefw.estimation.shapes import FAMILIES, Family

Term = tuple[str, ...]
"""The parameters of one term of the expansion: () is the spectrum, ("beta",) its slope in β."""
AMPLITUDE = "amplitude"


class Foreground(Model):
    """One foreground of an estimator's model. Its amplitude is always fitted.

    Examples
    --------
    >>> dust = Foreground(kind="dust", free=("beta",), values={"temperature_k": 19.6}, order=2)
    >>> len(dust.spectra())
    3
    """

    kind: str = Field(description=f"One of {', '.join(FAMILIES)}. Default: its name in the table.")
    free: tuple[str, ...] = Field((), description="The spectral parameters that are free.")
    values: dict[str, float | tuple[float, ...]] = Field(
        {}, description="The values about which the spectrum is expanded, or where a fit starts."
    )
    order: int | None = Field(
        None, ge=1, le=4, description="Highest moment in the free parameters. Default: the model's."
    )
    refit: bool | None = Field(
        None,
        description="Move `values` to the best fit, instead of expanding about them. "
        "Default: the model's.",
    )

    @model_validator(mode="after")
    def _known(self) -> Self:
        if self.kind not in FAMILIES:
            raise ValueError(
                f"there is no foreground {self.kind!r}. {suggest(self.kind, FAMILIES)}"
            )
        numbers = self.family.parameters
        if len(set(self.free)) < len(self.free):
            raise ValueError("list each free parameter once")
        for name in self.free:
            if name not in numbers:
                raise ValueError(f"{self.kind!r} has no number {name!r}. {suggest(name, numbers)}")
        known = [AMPLITUDE, *numbers, *["ratios"] * (self.kind == "co")]
        for name, value in self.values.items():
            if name not in known:
                raise ValueError(f"{self.kind!r} has no value {name!r}. {suggest(name, known)}")
            if isinstance(value, tuple) != (name == "ratios"):
                raise ValueError(f"{name} must be {'a list' if name == 'ratios' else 'a number'}")
            if name in numbers and not numbers[name].low <= self.value(name) <= numbers[name].high:
                limits = f"{numbers[name].low:g} and {numbers[name].high:g}"
                raise ValueError(f"{name} must be between {limits}")
        return self

    @property
    def family(self) -> Family:
        """The spectra of its kind."""
        return FAMILIES[self.kind]

    def value(self, name: str) -> float:
        """Return the amplitude or a spectral parameter: the given one, or else the usual one."""
        given = self.values.get(name)
        if isinstance(given, float):
            return given
        return self.family.amplitude if name == AMPLITUDE else self.family.parameters[name].usual

    def at(self, values: Mapping[str, float]) -> "Foreground":
        """Return a copy with other values."""
        return self.model_copy(update={"values": {**self.values, **values}})

    def terms(self, order: int | None = None) -> list[Term]:
        """Return the terms of the expansion up to an order, by default its own."""
        orders = range((order or self.order or 1) + 1)
        return [term for n in orders for term in combinations_with_replacement(self.free, n)]

    def spectra(self) -> list[Spectrum]:
        """Return the spectrum of unit amplitude in Jy/sr, then the other terms of its expansion."""
        return [self.spectrum(term) for term in self.terms()]

    def spectrum(self, term: Term = ()) -> Spectrum:
        """Return one term of the Taylor series: a derivative over its factorials."""
        # Central differences. High orders need long steps, to stay clear of rounding.
        share = 1e-3 if len(term) == 1 else 0.05
        points = [(1 / prod(factorial(term.count(name)) for name in set(term)), self)]
        for name in term:
            step = share * self.family.parameters[name].spread
            points = [
                (sign * weight / (2 * step), point.at({name: point.value(name) + sign * step}))
                for weight, point in points
                for sign in (1, -1)
            ]
        if not term:
            numbers = {name: self.value(name) for name in self.family.parameters}
            lists = {k: v for k, v in self.values.items() if isinstance(v, tuple)}
            return self.family.shape(**numbers, **lists)
        curves = [(weight, point.spectrum().continuum) for weight, point in points]
        return Spectrum(lambda ghz: sum(w * curve(ghz) for w, curve in curves if curve))  # type: ignore[arg-type,return-value]


def _spelled_out(table: Any) -> Any:
    """Let a list stand for the free parameters, and the name for the kind."""
    if not isinstance(table, Mapping):
        return table
    entries = {k: {"free": v} if isinstance(v, list | tuple) else v for k, v in table.items()}
    return {k: {"kind": k, **v} if isinstance(v, Mapping) else v for k, v in entries.items()}


Foregrounds = Annotated[
    dict[str, Foreground],
    BeforeValidator(
        _spelled_out, json_schema_input_type=dict[str, tuple[str, ...] | dict[str, Any]]
    ),
]
"""The type of a field that holds foregrounds by name, as in ``{dust = ["beta"], co = []}``."""
