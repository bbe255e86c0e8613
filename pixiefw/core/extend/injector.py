"""The plugin that is a systematic effect."""

from abc import abstractmethod
from typing import Any, ClassVar, Literal, Self

from pixiefw.core.base.randomness import Random
from pixiefw.core.extend.plugin import Plugin
from pixiefw.core.simulate.scan import Scan, Stage


class Injector(Plugin):
    """A systematic effect. Injectors run by `stage`, then by `place_in_stage`, then by label.

    Examples
    --------
    >>> class Offset(Injector):
    ...     name = "offset"
    ...     stage = Stage.NOISE
    ...     power_w: float = 1e-15
    ...     def apply(self, scan, random):
    ...         scan.power_w += self.power_w
    >>> print(f"{added_w(tiny_config(effects=[Offset()])).mean():.1e}")
    1.0e-15
    """

    kind = "effect"
    stage: ClassVar[Stage]
    place_in_stage: ClassVar[int] = 0
    """Effects with a lower number run earlier in their stage. It may be negative."""
    strength: ClassVar[tuple[str, ...]] = ()
    """The parameters that set the effect's size. With all of them at zero it does nothing."""
    linear_in: ClassVar[tuple[str, ...]] = ()
    """The parameters in each of which the samples are linear."""
    additive: ClassVar[bool] = False
    """True if what it adds depends neither on the sky nor on other additive effects."""
    vanishes_without: ClassVar[Literal["anisotropy", "fringes", "power"] | None] = None
    """It does nothing to a uniform sky, to ports that are both at 2.725 K, or in the dark."""
    detector_noise: ClassVar[bool] = False
    """True for the detectors' own irreducible noise, which budgets compare other effects with."""

    def scaled(self, factor: float) -> Self:
        """Return the effect with its `strength` multiplied. Raise ValueError if it cannot be."""
        if not self.strength:
            raise ValueError(f"effect {self.key!r} declares no strength")
        changed = {name: times(getattr(self, name), factor) for name in self.strength}
        return self.model_validate(dict(self) | changed)

    @property
    def lead_in_s(self) -> float:
        """How much of the scan before, as it reached this injector, `apply` needs.

        It arrives as ``scan.lead_in_w``, which is None in the mission's first scan.
        """
        return 0.0

    @abstractmethod
    def apply(self, scan: Scan, random: Random) -> None:
        """Change the scan in place."""


def times(value: Any, factor: float) -> Any:
    """Return a number, or a table or tuple of numbers, multiplied."""
    if isinstance(value, dict):
        return {key: times(item, factor) for key, item in value.items()}
    return tuple(times(v, factor) for v in value) if isinstance(value, tuple) else value * factor
