"""The largest value of a parameter that the science can bear."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from pixiefw.core.base.errors import ConfigError, PixiefwError, suggest
from pixiefw.core.extend.plugin import Plugin
from pixiefw.core.storage.scratch import Scratch
from pixiefw.core.storage.study import produce
from pixiefw.readers.config import ConfigLike, load_config, naming
from pixiefw.schema.config import Config
from pixiefw.studies.budget.budgets import labels, resources
from pixiefw.studies.budget.search import Allowance, Search
from pixiefw.studies.budget.sweeps import refuse_overridden


def tolerance(
    config: ConfigLike,
    key: str,
    out: str | Path | None = None,
    *,
    on: str = "mu",
    share: float = 0.1,
    state: str = "corrected",
    effects: Sequence[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Find the largest value that keeps both bias and added error under a share of the error.

    Parameters
    ----------
    config
        A preset's name, a file, a mapping or a `Config`.
    key
        A number in the config, such as ``"effects.periodic.amplitude_w"``, or an effect's
        label, for a factor on its strength.
    out
        A folder. The dataset also becomes the group ``tolerance`` of its ``results.zarr``.
    on
        A parameter of the budget: ``"mu"``, ``"y"``, ``"r"`` or one of a listed estimator.
    share
        The allowed bias and added error, in units of that parameter's σ.
    state
        ``"corrected"`` or ``"uncorrected"``.
    effects
        The effects that count. Default: the one that `key` names, or else all.
    workers, scheduler, overrides, overwrite, progress
        As for `run`.

    Returns
    -------
    xarray.Dataset
        `value`, the budget that was run at that value, and every trial. The attribute `doubts`
        says if the trials are not monotonic or are lost in noise.

    Examples
    --------
    >>> found = pixiefw.tolerance("quick", "periodic", on="r")  # doctest: +SKIP
    >>> float(found["value"]), found.doubts  # doctest: +SKIP
    """
    allowance, loaded = Allowance(share, share, (on,), state), load_config(config, overrides)
    with naming(config):
        start, at_value, owner = knob(loaded, key)
        only = labels(effects) or owner
        refuse_overridden(loaded, [key], only)

    def make(scratch: Scratch) -> xr.Dataset:
        at = resources(scratch, workers, scheduler)
        search = Search(key, at_value, only, allowance, at, progress)
        try:
            with naming(config):
                value = search.run(start)
        except ArithmeticError as error:
            raise PixiefwError(f"no tolerance on {key} for {share:g} of σ({on}): {error}") from None
        last, trials = search.trials[value], search.trials.values()
        return last.budget.assign(
            value=value,
            reached=share * last.worst.used,
            reached_error=last.worst.figure.error,
            trial_value=("trial", list(search.trials)),
            trial_bias=("trial", [abs(trial.costs[0].figure.value) for trial in trials]),
            trial_added_error=("trial", [trial.costs[1].figure.value for trial in trials]),
        ).assign_attrs(
            key=key,
            on=on,
            share=share,
            state=state,
            limit=last.worst.kind,
            doubts=search.doubts(value),
        )

    request = {"key": key, "on": on, "share": share, "state": state, "effects": only}
    return produce("tolerance", loaded, request, out, overwrite, make)


def knob(config: Config, key: str) -> tuple[float, Callable[[float], Config], list[str] | None]:
    """Return a key's present value, the config at any other, and the effect that it is of."""
    effects = {effect.key: effect for effect in config.effects}
    if effect := effects.get(key):
        if not effect.strength:
            raise ConfigError(f"{key!r} declares no strength; name one of its parameters")
        return 1.0, lambda x: load_config(config, {f"effects.{key}": effect.scaled(x)}), [key]
    node: Any = config
    owner = None
    for part in key.split("."):
        if isinstance(node, tuple):
            named = {item.key: item for item in node if isinstance(item, Plugin)}
            choices = named or {str(place): item for place, item in enumerate(node)}
        else:
            choices = dict(node) if isinstance(node, Iterable) and not isinstance(node, str) else {}
        if part not in choices:
            hint = suggest(part, [*choices, *(effects if node is config else ())])
            raise ConfigError(f"{key}: there is no {part!r}. {hint}")
        owner = [part] if node is config.effects else owner
        node = choices[part]
    if not isinstance(node, float) or not node:
        raise ConfigError(
            f"{key} must be a real number other than zero to search from, but is {node!r}"
        )
    return node, lambda value: load_config(config, {key: value}), owner
