"""Running estimators on the results of a run, and storing what they find."""

import json
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pixiefw.core.base.errors import ConfigError, PluginError
from pixiefw.core.extend.estimator import CannotEstimate, Cubes, Estimate, Estimator
from pixiefw.core.extend.registry import Registry
from pixiefw.core.storage import store, study
from pixiefw.core.storage.provenance import checksum, input_paths
from pixiefw.core.storage.scratch import claim
from pixiefw.readers.config import ConfigLike, load_config
from pixiefw.readers.overrides import name_of
from pixiefw.schema.config import Config
from pixiefw.schema.groups import ESTIMATES, added
from pixiefw.studies.estimates.cubes import DESIGN_NEP_W_RTHZ, cubes_of

Choice = str | Mapping[str, Any] | Estimator
_BUILT_IN = ("distortions", "b_modes")
_NO_NOISE = (
    f"the run has no noise, so the errors and χ² are for white noise of {DESIGN_NEP_W_RTHZ:g} W/√Hz"
)


def estimate(
    results: str | Path | xr.DataTree,
    estimators: Choice | Sequence[Choice] = (),
    *,
    config: ConfigLike | None = None,
    overrides: Mapping[str, Any] | None = None,
    files: Iterable[str | Path] = (),
) -> xr.DataTree:
    """Estimate μ, y, r and other parameters from the cubes of a run.

    Parameters
    ----------
    results
        The folder of a run, whose store gains or replaces ``estimates/<label>``. Or results
        that are already open, which are left as they are.
    estimators
        Labels, types, tables or objects. Default: the ``[[estimators]]`` of the config, or if
        it lists none, `distortions` and `b_modes`.
    config
        Gives ``[[estimators]]`` and ``plugins``; it needs no other key. Default: the run's own
        ``[[estimators]]``. A plugin file is never imported because a store names it.
    overrides
        New options by dotted key, such as ``"distortions.cut_deg"``.
    files
        Python files that define estimators.

    Returns
    -------
    xarray.DataTree
        A group for each estimator, with `value` and `sigma` on `parameter`, `covariance`,
        `chi2`, `dof`, `p_value` and the residuals. If the fit is rejected, `value` and `sigma`
        are NaN. If the cubes cannot support it, the group is empty. In both cases the attribute
        `reason` says why.

    Examples
    --------
    >>> results = pixiefw.run(tiny_config(effects=[{"type": "white_noise"}]))
    >>> found = pixiefw.estimate(results, "distortions")["distortions"]
    >>> found.parameter.values.tolist()
    ['mu', 'y', 'delta_t_k']
    """
    if isinstance(results, xr.DataTree):
        return _estimates(results, _chosen(results, estimators, config, overrides or {}, files))
    path = Path(results)
    target = path / store.STORE_NAME if (path / store.STORE_NAME).exists() else path.resolve()
    store.open_results(path)  # refuses what is not a store before anything is written beside it
    folder, product = target.parent, f"{ESTIMATES}.zarr"
    # While the folder is held, no run can replace the cubes that the estimates belong to.
    with claim(folder, {}, overwrite=True, product=product) as scratch:
        tree = store.open_results(target)
        if ESTIMATES in tree.children and ESTIMATES not in added(tree):
            raise ConfigError(
                f"the group {ESTIMATES} of {target} is a map maker's product. Give that another "
                "label, or call pixiefw.estimate on the open results, which stores nothing"
            )
        found = estimate(tree, estimators, config=config, overrides=overrides, files=files)
        older = tree.children[ESTIMATES].children if ESTIMATES in tree.children else {}
        groups = {
            f"{ESTIMATES}/{label}": node.to_dataset().load().drop_encoding()
            for label, node in {**older, **found.children}.items()
        }
        scratch.require_held()
        store.write(store.as_tree(groups, {}), folder, 1, product)
        study.join(folder / product, ESTIMATES, target)
    return found


def as_dataset(found: Estimate) -> xr.Dataset:
    """Return an estimate as it is stored. The values of a rejected fit are set aside."""
    shown = np.nan if found.rejection else 1.0
    variables: dict[str, Any] = {
        "value": ("parameter", shown * found.value),
        "sigma": ("parameter", shown * found.sigma),
        "covariance": (("parameter", "other_parameter"), shown * found.covariance),
        "chi2": float(found.chi2),
        "dof": float(found.dof),
        "p_value": found.p_value,
    }
    attrs = dict(found.details.attrs)
    if found.rejection:
        variables["rejected_value"] = ("parameter", found.value)
        variables["rejected_sigma"] = ("parameter", found.sigma)
        attrs["reason"] = found.rejection
    names = {key: list(found.parameters) for key in ("parameter", "other_parameter")}
    return xr.Dataset(variables, names).merge(found.details, compat="equals").assign_attrs(attrs)


def _chosen(
    results: xr.DataTree,
    choices: Choice | Sequence[Choice],
    config: ConfigLike | None,
    overrides: Mapping[str, Any],
    files: Iterable[str | Path],
) -> Config:
    """Return a config that holds only the estimators to run, and the files that define them."""
    plugins = list(files)
    if config is None:
        listed = json.loads(results.attrs.get("config", "{}")).get("estimators", ())
    else:
        loaded = load_config(config, {"seed": 0})
        listed, plugins = loaded.estimators, [*loaded.plugins, *plugins]
    by_label = {name_of(entry, "label") or name_of(entry, "type"): entry for entry in listed}
    choices = [choices] if isinstance(choices, Mapping | Estimator | str) else list(choices)
    tables = [
        by_label.get(choice, {"type": choice}) if isinstance(choice, str) else choice
        for choice in choices or by_label or _BUILT_IN
    ]
    keys = {f"estimators.{key.removeprefix('estimators.')}": v for key, v in overrides.items()}
    try:
        return load_config({"seed": 0, "plugins": plugins, "estimators": tables}, keys)
    except ConfigError as error:
        message = str(error).replace("config: ", "")
        if "there is no estimator" in message:
            message += " Name a local plugin file with --file or --config."
        raise ConfigError(message) from None


def _estimates(results: xr.DataTree, config: Config) -> xr.DataTree:
    cubes, noiseless = cubes_of(results)
    registry, groups = Registry(config.plugins), {}
    for estimator in config.estimators:
        package, package_version = registry.origin(estimator)
        attrs = {
            "estimator": estimator.model_dump_json(),
            "package": f"{package} {package_version}",
            "pixiefw_version": version("pixiefw"),
            "inputs": json.dumps({str(path): checksum(path) for path in input_paths(estimator)}),
        }
        if noiseless:
            attrs["note"] = _NO_NOISE
        groups[estimator.key] = _one(estimator, cubes, package).assign_attrs(attrs)
    return xr.DataTree.from_dict(groups)


def _one(estimator: Estimator, cubes: Cubes, package: str) -> xr.Dataset:
    try:
        return as_dataset(estimator.estimate(cubes))
    except CannotEstimate as reason:
        return xr.Dataset(attrs={"reason": str(reason)})
    except ConfigError as error:
        raise ConfigError(f"{estimator.key}: {error}") from None
    except Exception as error:
        raise PluginError(
            f"the estimator {estimator.key!r} from {package} failed: "
            f"{type(error).__name__}: {error}"
        ) from error
