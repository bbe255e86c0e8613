"""The `sky` source."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import Field

from pixiefw.api import Components, ConfigError, Random, Scan, Setup, Sky, Source

_BUILT_IN: Any = (
    {"type": "distortion", "y": 1.77e-6, "mu": 2e-8},
    *(
        {"type": name}
        for name in "dipole cmb dust synchrotron free_free cib zodiacal co cii".split()  # noqa: SIM905
    ),
)


class SkySource(Source):
    """A 2.725 K blackbody plus components, seen through the moving, spinning beams.

    The built-in sky is synthetic: `distortion` with y = 1.77e-6 and μ = 2e-8, `dipole`, `cmb`,
    `dust`, `synchrotron`, `free_free`, `cib`, `zodiacal`, `co` and `cii`, each at its defaults.
    """

    name = "sky"

    components: Components = Field(
        _BUILT_IN,
        description="Left out: the built-in sky. `[]`: the blackbody alone.",
    )
    lmax: int = Field(383, ge=2, le=3000, description="Highest multipole of any component.")
    seed: int | None = Field(
        None, ge=0, description="Seed of the components, to hold the sky fixed. Default: the run's."
    )

    @classmethod
    def example(cls, folder: Path) -> dict[str, Any]:
        """Return a small sky."""
        return {"parameters": {"lmax": 6, "components": [{"type": "dipole"}, {"type": "dust"}]}}

    def prepare(self, setup: Setup, random: Random) -> None:
        """Build the sky, which reads its maps and tables."""
        self._sky(setup, random)

    def fill(self, scan: Scan, random: Random) -> None:
        """Put the sky in front of the beams."""
        scan.sky = self._sky(scan.setup, random)

    def _sky(self, setup: Setup, random: Random) -> Sky:
        def build() -> Sky:
            emissions = []
            for index, part in enumerate(self.components):
                own = Random(random.seed, f"component/{part.key}")
                if self.seed is not None:
                    own = replace(own, seed=self.seed)
                try:
                    emissions += part.checked_emissions(self.lmax, own)
                except ValueError as error:
                    raise ConfigError(f"source.components[{index}]: {error}") from error
            return Sky(emissions)

        return setup.once(("sky", self.key), build)
