"""Hypothesis strategies. The first four give tables for `tiny_config`."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from pydantic import ValidationError

from pixiefw.authoring.schema import model_schema
from pixiefw.core.base.errors import PixiefwError
from pixiefw.core.design.instrument import DETECTORS, PORTS
from pixiefw.core.engine.chain import random_of
from pixiefw.core.extend.plugin import Plugin
from pixiefw.core.simulate.scan import Scan, Stage
from pixiefw.readers.config import load_config
from pixiefw.testing.fixtures import tiny_config

try:
    from hypothesis import strategies as st
except ModuleNotFoundError as error:
    raise PixiefwError("testing plugins needs Hypothesis; install pixiefw[testing]") from error

__all__ = ["configs", "instruments", "missions", "plugins", "scans", "skies"]
P = TypeVar("P", bound=Plugin)
_Table = dict[str, Any]


def missions() -> st.SearchStrategy[_Table]:
    """Draw short ``[mission]`` tables.

    They have up to 8 scans, in either mode or in both.

    Examples
    --------
    >>> from hypothesis import given
    >>> @given(strategies.missions())
    ... def test_it(mission):
    ...     observe(tiny_config(mission=mission))
    """
    return st.fixed_dictionaries(
        {
            "scans": st.integers(1, 8),
            "mode": st.sampled_from(["distortion", "polarization", "both"]),
            "spins_per_scan": st.sampled_from([16, 20, 24]),
            "strokes_per_spin": st.sampled_from([12, 16]),
            "spin_reversal_orbits": st.sampled_from([1.0, 0.0, 1 / 32]),
            "calibrator_ports": st.permutations(PORTS),
            "calibrator_k": st.lists(st.floats(2.72, 2.73), min_size=1, max_size=2),
        }
    )


def instruments() -> st.SearchStrategy[_Table]:
    """Draw small ``[instrument]`` tables.

    They have one to four detectors, with unequal efficiencies.

    Examples
    --------
    >>> from hypothesis import given
    >>> @given(strategies.instruments())
    ... def test_it(instrument):
    ...     observe(tiny_config(instrument=instrument))
    """
    share = st.floats(0.5, 1)
    return st.fixed_dictionaries(
        {
            "detectors": st.lists(st.sampled_from(DETECTORS), min_size=1, unique=True),
            "apodization": st.sampled_from(["quartic", "hann", "none"]),
            "samples_per_stroke": st.sampled_from([64, 96, 128]),
            "beam_diameter_deg": st.floats(1, 4),
            "efficiency": st.fixed_dictionaries(dict.fromkeys(DETECTORS, share)),
            "transmission": st.fixed_dictionaries(dict.fromkeys(PORTS, share)),
        }
    )


def skies() -> st.SearchStrategy[_Table]:
    """Draw ``[source]`` tables of smooth skies; the simplest is the blackbody alone.

    Examples
    --------
    >>> from hypothesis import given
    >>> @given(strategies.skies())
    ... def test_it(sky):
    ...     observe(tiny_config(source=sky))
    """
    small = st.floats(-1e-4, 1e-4)
    choices: dict[str, dict[str, st.SearchStrategy[float]]] = {
        "distortion": {"delta_t_k": st.floats(-0.01, 0.01), "y": small, "mu": small},
        "dipole": {"amplitude_k": st.floats(0, 0.01), "galactic_latitude_deg": st.floats(-90, 90)},
        "cmb": {"r": st.floats(0, 1)},
        "dust": {"beta": st.floats(1, 2), "temperature_k": st.floats(10, 30)},
        "synchrotron": {"index": st.floats(-1.5, 0)},
    }
    parts = [st.fixed_dictionaries({"type": st.just(n), **keys}) for n, keys in choices.items()]
    return st.fixed_dictionaries(
        {
            "components": st.lists(st.one_of(parts), max_size=3),
            "lmax": st.integers(2, 6),
            "seed": st.integers(0, 2**32),
        }
    )


def configs() -> st.SearchStrategy[_Table]:
    """Draw whole tiny configs, without effects.

    Examples
    --------
    >>> from hypothesis import given
    >>> @given(strategies.configs())
    ... def test_it(config):
    ...     assert not added_w(config).any()
    """
    tables = {"mission": missions(), "instrument": instruments(), "source": skies()}
    return st.builds(tiny_config, seed=st.integers(0, 2**32), **tables)


def scans(stage: Stage = Stage.READOUT) -> st.SearchStrategy[Scan]:
    """Draw scans as an effect of this stage receives them.

    Parameters
    ----------
    stage
        The signal has been carried up to this stage, with no effects.

    Examples
    --------
    >>> from hypothesis import given
    >>> @given(strategies.scans(Stage.NOISE))
    ... def test_it(scan):
    ...     assert scan.power_w.shape == scan.setup.shape
    """

    def build(table: _Table, index: int) -> Scan:
        config = load_config(table)
        scan = Scan(config.setup(), config.mission.plan(index), config.seed)
        config.source.fill(scan, random_of(config, config.source).at(index))
        scan.advance(stage)
        return scan

    return st.builds(build, configs(), st.integers(0, 200))


def plugins(plugin: type[P] | P, **given: Any) -> st.SearchStrategy[P]:
    """Draw a plugin with valid parameters, from its pydantic fields.

    Real numbers cover their bounds; where there is none, they reach ten times the default.
    Whole numbers reach four times the default. Text and paths are left alone.

    Parameters
    ----------
    plugin
        A class, or an instance that supplies the defaults.
    **given
        Parameters that are fixed, each to a value or to a strategy.

    Examples
    --------
    >>> from pixiefw.plugins.effects.readout import SpinGain
    >>> at_twice_the_spin = strategies.plugins(SpinGain, harmonic=2)
    """
    kind = plugin if isinstance(plugin, type) else type(plugin)
    fields = kind.model_fields
    start = {} if isinstance(plugin, type) else dict(plugin)
    schema = model_schema(kind)
    drawn = {}
    for key in fields.keys() - given.keys():
        default = start.get(key, fields[key].get_default(call_default_factory=True))
        size = max(map(abs, _numbers(default)), default=0) or 1
        drawn[key] = _values(schema["properties"].get(key, {}), size, schema.get("$defs", {}))
    always = {k: v if isinstance(v, st.SearchStrategy) else st.just(v) for k, v in given.items()}
    for key in sorted(drawn):
        if fields[key].is_required() and key not in start:
            if drawn[key].is_empty:
                raise TypeError(f"{key} cannot be drawn; give it, as in plugins(..., {key}=...)")
            always[key] = drawn.pop(key)
    optional = {key: drawn[key] for key in sorted(drawn) if not drawn[key].is_empty}

    def build(values: _Table) -> Any:
        try:
            return kind.model_validate(start | values)
        except ValidationError:
            return None

    return (
        st.fixed_dictionaries(always, optional=optional).map(build).filter(lambda p: p is not None)
    )


def _numbers(value: Any) -> Iterator[float]:
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _numbers(item)
    elif isinstance(value, int | float):
        yield value


def _values(schema: _Table, size: float, known: _Table) -> st.SearchStrategy[Any]:
    """Return values of a JSON Schema, with numbers of about `size`."""

    def of(part: Any) -> st.SearchStrategy[Any]:
        return _values(part, size, known) if isinstance(part, dict) else st.nothing()

    if "$ref" in schema:
        return of(known[schema["$ref"].split("/")[-1]])
    if "anyOf" in schema:
        return st.one_of([of(part) for part in schema["anyOf"] if part.get("type") != "null"])
    if "enum" in schema:
        return st.sampled_from(schema["enum"])
    match schema.get("type"):
        case "boolean":
            return st.booleans()
        case "number":
            return _reals(schema, size)
        case "integer":
            return _integers(schema, size)
        case "array" if "prefixItems" in schema:
            return st.tuples(*map(of, schema["prefixItems"]))
        case "array" if not (items := of(schema.get("items"))).is_empty:
            least = schema.get("minItems", 0)
            return st.lists(items, min_size=least, max_size=schema.get("maxItems", least + 3))
        case "object" if not (keys := of(schema.get("propertyNames"))).is_empty:
            return st.dictionaries(keys, of(schema.get("additionalProperties")))
        case "object" if "properties" in schema and "label" not in schema["properties"]:
            tables = {
                key: _values(part, max(map(abs, _numbers(part.get("default"))), default=1), known)
                for key, part in schema["properties"].items()
            }
            return st.fixed_dictionaries({}, optional=tables)
    return st.nothing()


def _reals(schema: _Table, size: float) -> st.SearchStrategy[float]:
    low = schema.get("minimum", schema.get("exclusiveMinimum"))
    high = schema.get("maximum", schema.get("exclusiveMaximum"))
    if low is None:
        low = min(high or 0, 0) - 10 * size
    if high is None:
        high = max(low, 0) + 10 * size
    # Values such as 1e-300 test the floating point, and not the plugin.
    margin = min(size, high - low) / 100
    low += margin * ("exclusiveMinimum" in schema)
    high -= margin * ("exclusiveMaximum" in schema)
    return st.floats(low, high).map(lambda x: 0.0 if abs(x) < margin and low <= 0 <= high else x)


def _integers(schema: _Table, size: float) -> st.SearchStrategy[int]:
    step, reach = schema.get("multipleOf", 1), max(4 * size, 8)
    low = schema.get("minimum", schema.get("exclusiveMinimum", -reach - 1) + 1)
    high = schema.get("maximum", schema.get("exclusiveMaximum", math.inf) - 1)
    steps = st.integers(math.ceil(low / step), math.floor(min(high, max(low, 0) + reach) / step))
    return steps.map(lambda count: count * step)
