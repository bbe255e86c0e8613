"""The checks that an estimator gets. They run on its example's cubes, with noise drawn here."""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from pixiefw.core.base.errors import ConfigError
from pixiefw.core.extend.estimator import CannotEstimate, Cubes, Estimate, Estimator
from pixiefw.core.reduce.measured import Cube
from pixiefw.core.storage import store
from pixiefw.studies.estimates.estimating import as_dataset
from pixiefw.testing.example_runs import Fault, Trial
from pixiefw.testing.snapshots import difference, snapshot
from pixiefw.testing.static import drawn, sent

_DRAWS = 16
_MOST_SCATTER = 1.7
"""With true errors, the pulls of 16 draws have a larger scatter once in 7,000 times."""
_NEGLIGIBLE = 0.05
"""Of a parameter's error."""


def with_noise(cubes: Cubes, seed: int) -> Cubes:
    """Return the cubes plus a draw of the white noise that they state."""
    rng, noisy = np.random.default_rng(seed), {}
    for mode, cube in cubes.items():
        power, modes = np.linalg.eigh(cube.channels.correlation())
        root = modes * np.sqrt(np.maximum(power, 0))
        scale = 1 / np.sqrt(np.where(cube.time_s > 0, cube.time_s, np.inf))
        shape = (power.size, scale.size)
        noisy[mode] = cube.plus(
            {s: cube.depth[s][:, None] * root @ rng.normal(size=shape) * scale for s in cube.maps}
        )
    return noisy


def estimates(trial: Trial) -> None:
    """Check that it accepts its example, and that its result is whole and can be stored."""
    try:
        found = trial.plugin().estimate(with_noise(trial.cubes, 0))
    except CannotEstimate as reason:
        raise Fault(
            f"the example cannot support it: {reason}",
            "return the mission that it needs from the classmethod example",
        ) from reason
    if not isinstance(found, Estimate):
        raise Fault(f"estimate returned a {type(found).__name__}", "return an Estimate")
    if found.rejection:
        raise Fault(
            f"it rejects its own example: {found.rejection}",
            "check the model and its χ², or return a sky that it fits from the classmethod example",
        )
    correlation = found.covariance / np.outer(found.sigma, found.sigma)
    if not np.allclose(correlation, correlation.T) or np.linalg.eigvalsh(correlation)[0] < -1e-8:
        raise Fault(
            "the covariance is not symmetric and positive",
            "build it as weights @ noise @ weights.T, or invert the Fisher matrix",
        )
    try:
        store.write(store.as_tree({"estimate": as_dataset(found)}, {}), trial.folder, 1)
    except (TypeError, ValueError) as error:
        raise Fault(
            f"the details cannot be stored: {error}",
            "keep only arrays of numbers or text in them, under names such as residual",
        ) from error


def repeatable(trial: Trial) -> None:
    """Check that it keeps no state, leaves the cubes alone, and can be pickled."""
    estimator, cubes = trial.plugin(), with_noise(trial.cubes, 0)
    before = snapshot({"cubes": cubes})
    first = snapshot({"estimate": estimator.estimate(cubes)})
    if name := difference(before, snapshot({"cubes": cubes}), growth=True):
        raise Fault(f"it changes {name}", "work on the new array that cube.read returns")
    if name := difference(first, snapshot({"estimate": sent(estimator, "it").estimate(cubes)})):
        raise Fault(
            f"{name} differs between two calls with the same cubes",
            "keep nothing between calls, and give any random generator a fixed seed",
        )


def reads(trial: Trial) -> None:
    """Check that it reads only the maps that `stokes` names."""
    estimator, cubes = trial.plugin(), with_noise(trial.cubes, 0)
    others = {m: _with_maps(cubes[m], c, estimator.stokes) for m, c in trial.cubes.items()}
    if not np.array_equal(estimator.estimate(cubes).value, estimator.estimate(others).value):
        raise Fault(
            f'it declares stokes = "{estimator.stokes}", but the other maps change its values',
            'set stokes = "IQU", or read only those that it names',
        )


def errors(trial: Trial) -> None:
    """Check that noise does not scatter the values by more than their errors."""
    found = [trial.plugin().estimate(with_noise(trial.cubes, seed)) for seed in range(_DRAWS)]
    sigma = np.sqrt(np.mean([each.sigma**2 for each in found], axis=0))
    ratios = np.std([each.value for each in found], axis=0, ddof=1) / sigma
    if ratios.max() > _MOST_SCATTER:
        name = found[0].parameters[ratios.argmax()]
        raise Fault(
            f"{name} scatters by {ratios.max():.1f} times its error",
            "use cube.covariance, since neighbouring channels have correlated noise, and divide "
            "it by the time of the pixels that are used",
        )


def refuses(trial: Trial) -> None:
    """Check that cubes which lack a mode, or most of the sky, give a reason and not a crash."""
    for lack, cubes in _poor(with_noise(trial.cubes, 0)):
        try:
            trial.plugin().estimate(cubes)
        except CannotEstimate:
            continue
        except Exception as error:
            raise Fault(
                f"with {lack} it raises {type(error).__name__}: {error}",
                'test for that first, and raise CannotEstimate("...") with the reason',
            ) from error


def shifts(trial: Trial) -> None:
    """Check that `shift` and `spectrum_weights`, which a budget uses, agree with `estimate`."""
    estimator, cubes = trial.plugin(), with_noise(trial.cubes, 0)
    here, residuals = estimator.estimate(cubes), {}
    for mode, cube in cubes.items():
        # A smooth spectrum at the level of the mean's noise.
        wave = np.cos(cube.channels.frequency_ghz / 100) / np.sqrt(cube.time_s.sum())
        residuals[mode] = {"I": (cube.depth["I"] * wave * (mode == "distortion"))[:, None]}
    moved = estimator.estimate({m: cube.plus(residuals[m]) for m, cube in cubes.items()})
    claimed = {"shift": estimator.shift(cubes, residuals)}
    if "I" in estimator.stokes and "distortion" in cubes:
        spectrum = residuals["distortion"]["I"][:, 0]
        claimed["spectrum_weights"] = estimator.spectrum_weights(cubes) @ spectrum
    change = moved.value - here.value
    for method, shift in claimed.items():
        if (abs(shift - change) > _NEGLIGIBLE * here.sigma + 0.2 * abs(change)).any():
            raise Fault(
                f"{method} predicts a change of {shift}, but estimate changes by {change}",
                f"correct {method}, or delete it so that the base class computes it",
            )


def options(trial: Trial) -> None:
    """Check that other valid parameters give an estimate, or a reason why not."""
    for estimator in drawn(trial)[1:][-3:]:
        try:
            cast("Estimator", estimator).estimate(with_noise(trial.cubes, 0))
        except (CannotEstimate, ConfigError):
            continue
        except Exception as error:
            raise Fault(
                f"with {estimator!r} it raises {type(error).__name__}: {error}",
                "bound the parameter, as in Field(gt=0), or raise CannotEstimate",
            ) from error


def _with_maps(cube: Cube, other: Cube, kept: str) -> Cube:
    return replace(cube, maps={s: (cube if s in kept else other).maps[s] for s in cube.maps})


def _poor(cubes: Cubes) -> Iterator[tuple[str, Cubes]]:
    for absent in cubes if len(cubes) > 1 else ():
        yield f"no {absent} mode", {mode: cube for mode, cube in cubes.items() if mode != absent}
    one = {
        mode: replace(cube, time_s=cube.time_s * (np.cumsum(cube.time_s > 0) == 1))
        for mode, cube in cubes.items()
    }
    yield "one pixel", one
