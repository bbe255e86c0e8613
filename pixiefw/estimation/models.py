"""The foreground models that an estimator of the mean spectrum offers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from pixiefw.estimation.foregrounds import AMPLITUDE, Foreground
from pixiefw.estimation.terms import CAUTION, Prior

ModelName = Literal["pixels", "moments", "greybody", "linear"]
_GREY = ("beta", "temperature_k")
_BRIGHTEST = 3.0
"""The width of a default prior on an amplitude, over the usual amplitude."""


@dataclass(frozen=True)
class ForegroundModel:
    """What a model fits, unless the options say otherwise."""

    foregrounds: tuple[Foreground, ...]
    order: int = 1
    refit: bool = False
    wide_priors: bool = False
    """Whether each parameter gets a wide prior, which keeps a fit of few channels finite."""
    gain_error: float = 0.0

    def completed(self, foreground: Foreground) -> Foreground:
        """Return a foreground with the model's choices where it has none."""
        refit = self.refit if foreground.refit is None else foreground.refit
        return foreground.model_copy(
            update={"order": foreground.order or self.order, "refit": refit}
        )

    def priors(
        self, foreground: Foreground, given: Mapping[str, tuple[float, float]]
    ) -> dict[str, Prior]:
        """Return the priors of a foreground: the given ones, and else the model's."""
        wide = {}
        if self.wide_priors:
            ranges = foreground.family.parameters
            for name in foreground.free:
                wide[name] = Prior(foreground.value(name), ranges[name].spread, CAUTION)
            wide[AMPLITUDE] = Prior(0.0, _BRIGHTEST * abs(foreground.value(AMPLITUDE)), CAUTION)
        return wide | {name: Prior(*pair) for name, pair in given.items()}


def _plain(*kinds: str) -> tuple[Foreground, ...]:
    return tuple(Foreground(kind=kind) for kind in kinds)


_ONE_OF_EACH = (
    Foreground(kind="dust", free=_GREY),
    Foreground(kind="cib", free=_GREY),
    Foreground(kind="synchrotron", free=("index",)),
    *_plain("free_free", "zodiacal", "co", "cii"),
)
_ZODIACAL = Foreground(kind="zodiacal", free=("temperature_k", "break_ghz"), order=1, refit=False)
_CIB = Foreground(kind="cib", free=_GREY, order=1, refit=True)
# The variation can stand for all of the synchrotron, and a fitted index would then follow noise.
_SYNCHROTRON = Foreground(kind="synchrotron", free=("index",), order=2, refit=False)
# The variation does not show what is the same, or nearly, in all directions.
_UNIFORM = (_CIB, _SYNCHROTRON, _ZODIACAL, *_plain("co", "cii", "relativistic_y"))
_GALACTIC = (Foreground(kind="dust", free=_GREY, order=4), *_plain("free_free", "spinning_dust"))
MODELS: dict[ModelName, ForegroundModel] = {
    "pixels": ForegroundModel(_UNIFORM, refit=True, wide_priors=True, gain_error=1e-4),
    "moments": ForegroundModel((*_GALACTIC, *_UNIFORM), order=2, wide_priors=True, gain_error=1e-4),
    "greybody": ForegroundModel(_ONE_OF_EACH, refit=True),
    "linear": ForegroundModel(_ONE_OF_EACH),
}
