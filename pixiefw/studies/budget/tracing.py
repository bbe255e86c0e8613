"""The mapper of the budget's runs. It keeps only what the two budgets are made from."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field

from pixiefw.core.design.instrument import Mode
from pixiefw.core.design.setup import Setup
from pixiefw.core.extend.reducer import Mapper
from pixiefw.core.reduce.projection import Projection
from pixiefw.core.reduce.ring import Ring, noise_variance
from pixiefw.core.reduce.sums import Binned, Sums
from pixiefw.studies.budget.coverage import outside_galaxy, place, ring_sets

NOISE = "noise_"
"""With a mode: where a trace has the power of white noise after its corrections."""


class Tracer(Mapper):
    """Sums I outside the Galaxy in each calibrator cycle, and maps the CMB's Q and U.

    Its dataset has `spectra` on (cycle, channel), and `stokes` on (row, fit, Q U), with a
    row for each pixel of each set of rings. Both are sums over strokes. All strokes have the
    same weight, flagged or not, so that the sky cancels between two runs.
    """

    name = "budget_tracer"
    takes_late_fits = True

    nside: int
    cut_deg: float
    map_mode: Mode
    kelvin: Any = Field(exclude=True)
    """(channel, fit) weights that give the CMB's amplitude, from channel 0."""

    def bin(self, ring: Ring) -> dict[str, Binned]:
        """Return the scan's sums."""
        setup, plan, mission = ring.setup, ring.plan, ring.setup.mission
        projection = Projection(setup, plan, self.nside, np.ones(mission.strokes_per_scan))
        kept = outside_galaxy(self.nside, self.cut_deg)[projection.pixels]
        found = {}
        if plan.mode == "distortion":
            weights = ring.detector_weights * ring.intensity_sign[:, None]
            values = {"I": ring.moment(0, weights)[0].real.copy(), **ring.late_templates}
            maps = {name: (kept @ projection.sum_ring(v))[None] for name, v in values.items()}
            maps["strokes"] = (kept @ projection.strokes)[None]
            found[f"I/{plan.index // mission.cycle_scans}"] = Binned(1, np.zeros(1, int), maps)
        if plan.mode == self.map_mode:
            weights = ring.detector_weights * ring.polarization_sign[:, None] / len(plan.sky_ports)
            spectra = ring.moment(2, weights).real[..., : len(self.kelvin)]
            q, u = map(projection.sum_ring, spectra @ self.kelvin)
            projection.turn(2, q, u)
            maps = {"QU": np.stack([q, u], axis=2)[kept], "strokes": projection.strokes[kept]}
            key = f"QU/{_sets(setup)[place(mission, plan.index)]}"
            found[key] = Binned(self.nside, projection.pixels[kept], maps)
        return found

    def finish(self, sums: Mapping[str, Sums], setup: Setup) -> dict[str, xr.Dataset]:
        """Return the sums as one dataset."""
        cycles, sets = (
            {int(key.removeprefix(kind)): s for key, s in sums.items() if key.startswith(kind)}
            for kind in ("I/", "QU/")
        )
        seen = {number: np.flatnonzero(s.read("strokes")) for number, s in sets.items()}
        trace = xr.Dataset()
        if sets:
            trace["pixel"] = "row", np.concatenate(list(seen.values()))
            trace["row_set"] = "row", np.repeat(list(seen), [p.size for p in seen.values()])
            rows = {
                name: np.concatenate([s.read(name)[seen[number]] for number, s in sets.items()])
                for name in ("strokes", "QU")
            }
            trace["row_strokes"] = "row", rows["strokes"]
            trace["stokes"] = ("row", "fit", "part"), rows["QU"]
        if cycles:
            starts = [cycle * setup.mission.cycle_scans for cycle in cycles]
            trace["cycle_set"] = "cycle", [_sets(setup)[place(setup.mission, i)] for i in starts]
            trace["cycle_strokes"] = "cycle", [s.read("strokes")[0] for s in cycles.values()]
            trace["spectra"] = ("cycle", "channel"), [s.read("I")[0] for s in cycles.values()]
        for key in (key for key in sums if key.startswith(NOISE)):
            trace[key] = ("draw", f"{key}_channel"), sums[key].totals["power"]
        return {"": trace}


class NoiseMeter(Mapper):
    """Measures the variance of one spin of I, and of Q or U, in each channel.

    It also gives spin moment 3 as it is, where two runs can be compared draw by draw.
    """

    name = "budget_noise"

    def bin(self, ring: Ring) -> dict[str, Binned]:
        """Return the scan's `variance` and `moment`."""
        variance = np.array([noise_variance(draws).real for draws in ring.stokes().noise_draws])
        moment = ring.moment(3, ring.detector_weights * ring.intensity_sign[:, None])
        return {ring.plan.mode: totals(variance=variance, moment=np.vstack(list(moment)))}

    def finish(self, sums: Mapping[str, Sums], setup: Setup) -> dict[str, xr.Dataset]:
        """Return nothing; the sums are read as they are made."""
        return {}


def totals(**arrays: NDArray[Any]) -> Binned:
    """Return sums that belong to no pixel."""
    return Binned(1, np.zeros(0, int), {}, arrays)


def _sets(setup: Setup) -> dict[int, int]:
    return setup.once("budget_ring_sets", lambda: ring_sets(setup.mission))
