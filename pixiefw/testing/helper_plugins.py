"""Plugins that the conformance suite puts around the one that it tests."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from pydantic import Field

from pixiefw.core.base.harmonics import gaussian_alm
from pixiefw.core.base.randomness import Random
from pixiefw.core.base.spectrum import Spectrum, blackbody_slope
from pixiefw.core.design.setup import Setup
from pixiefw.core.extend.injector import Injector
from pixiefw.core.extend.reducer import Mapper
from pixiefw.core.extend.sources import Source
from pixiefw.core.reduce.ring import Ring
from pixiefw.core.reduce.sums import Binned, Sums
from pixiefw.core.simulate.scan import Scan, Stage
from pixiefw.core.simulate.sky import Emission, Sky


class PlainSky(Source):
    """The 2.725 K blackbody, made warmer or rough."""

    name = "plain_sky"

    excess_k: float = 0.0
    rough_k: float = 0.0

    def fill(self, scan: Scan, random: Random) -> None:
        """Set the sky."""

        def build() -> Sky:
            alm = np.array([gaussian_alm(3, random.constant(field)) for field in "TEB"])
            warm = Emission(Spectrum(lambda ghz: self.excess_k * blackbody_slope(ghz)))
            return Sky([warm, Emission(Spectrum(blackbody_slope), self.rough_k * alm)])

        scan.sky = scan.setup.once(self.name, build)


class Dark(Injector):
    """Takes away all light, before any other effect on the optics."""

    name = "0_dark"
    stage = Stage.OPTICS

    def apply(self, scan: Scan, random: Random) -> None:
        """Empty both ports."""
        scan.light.clear()


class Hiss(Injector):
    """Adds noise of a tenth of the load, before any other effect on the samples."""

    name = "0_hiss"
    stage = Stage.ABSORBER

    def apply(self, scan: Scan, random: Random) -> None:
        """Add the noise."""
        random.add_normal(scan.power_w, 1e-11)


class Replay(Source):
    """Observations that were simulated once, for testing the pipeline on many times."""

    name = "replay"
    recorded = True

    observations: Any = Field(exclude=True)

    def fill(self, scan: Scan, random: Random) -> None:
        """Copy one."""
        kept = self.observations[scan.plan.index]
        rows = [kept.detectors.index(name) for name in scan.detectors]
        scan.load(kept.power_w[rows])
        scan.housekeeping |= {key: values.copy() for key, values in kept.housekeeping.items()}
        for name in ("flags", "missing_readings", "delay_reading_m"):
            setattr(scan, name, copy.copy(getattr(kept, name)))
        if scan.flags is not None:
            scan.flags = scan.flags[rows]


class Spectra(Mapper):
    """Keeps each scan's corrected spectra, at the spin moments that the sky reaches."""

    name = "corrected_spectra"

    def bin(self, ring: Ring) -> dict[str, Binned]:
        """Return moments 0 to 2 of the sums for I and for Q, as (term, spin, channel)."""
        signs = (ring.intensity_sign, ring.polarization_sign)
        terms = [ring.moment(m, sign / len(sign)) for sign in signs for m in range(3)]
        spectra = np.concatenate(terms) * ring.channels.passband
        return {str(ring.plan.index): Binned(1, np.zeros(0, np.int64), {}, {"spectra": spectra})}

    def finish(self, sums: Mapping[str, Sums], setup: Setup) -> dict[str, xr.Dataset]:
        """Return a dataset for each scan."""
        dims = ("term", "spin", "channel")
        return {
            key: xr.Dataset({"spectra": (dims, s.totals["spectra"])}) for key, s in sums.items()
        }
