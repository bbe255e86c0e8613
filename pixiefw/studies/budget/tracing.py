"""The mapper of the budget's runs. It keeps only what the two budgets are made from."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from pydantic import Field

from pixiefw.core.base.arrays import Floats
from pixiefw.core.design.instrument import Mode
from pixiefw.core.design.mission import Mission
from pixiefw.core.design.setup import Setup
from pixiefw.core.extend.reducer import Mapper
from pixiefw.core.reduce.measured import outside_galaxy
from pixiefw.core.reduce.projection import Projection
from pixiefw.core.reduce.ring import Ring
from pixiefw.core.reduce.sums import Binned, Sums
from pixiefw.studies.budget.coverage import mapped, place, ring_sets

_PROBED_SPINS = 768


class Tracer(Mapper):
    """Sums I outside the Galaxy in each calibrator cycle, and maps the CMB's Q and U.

    Its dataset has `spectra` on (cycle, channel), and `stokes` on (row, fit, Q U), with a
    row for each pixel of each set of rings. Both are sums over strokes. All strokes have the
    same weight, flagged or not, so that the sky cancels between two runs. `draws_i` and
    `draws_qu` hold sky-free values with the noise of one spin, as (draw, channel).
    """

    name = "budget_tracer"
    takes_late_fits = True

    nside: int
    cut_deg: float
    map_mode: Mode
    microkelvin: Any = Field(exclude=True)
    """(channel, fit) weights that give the CMB's amplitude in µK, from channel 0."""

    def bin(self, ring: Ring) -> dict[str, Binned]:
        """Return the scan's sums."""
        setup, plan, mission = ring.setup, ring.plan, ring.setup.mission
        projection = Projection(setup, plan, self.nside, np.ones(mission.strokes_per_scan))
        kept = outside_galaxy(self.nside, self.cut_deg)[projection.pixels]
        probed = plan.index in setup.once("budget_probes", lambda: probes(mission))
        found = {}
        if plan.mode == "distortion":
            weights = ring.detector_weights * ring.intensity_sign[:, None]
            values = {"I": ring.moment(0, weights)[0].real.copy(), **ring.late_templates}
            maps = {name: (kept @ projection.sum_ring(v))[None] for name, v in values.items()}
            maps["strokes"] = (kept @ projection.strokes)[None]
            found[f"I/{plan.index // mission.cycle_scans}"] = Binned(1, np.zeros(1, int), maps)
            if probed:
                found["draws_i"] = _draws(ring, weights)
        if plan.mode == self.map_mode:
            weights = ring.detector_weights * ring.polarization_sign[:, None] / len(plan.sky_ports)
            q, u = map(
                projection.sum_ring,
                ring.moment(2, weights).real[..., : len(self.microkelvin)] @ self.microkelvin,
            )
            projection.turn(2, q, u)
            maps = {"QU": np.stack([q, u], axis=2)[kept], "strokes": projection.strokes[kept]}
            key = f"QU/{_sets(setup)[place(mission, plan.index)]}"
            found[key] = Binned(self.nside, projection.pixels[kept], maps)
            if probed:
                found["draws_qu"] = _draws(ring, np.sqrt(2) * weights)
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
        for name in ("draws_i", "draws_qu"):
            if name in sums and sums[name].records:
                draws = np.vstack([record["draws"] for record in sums[name].records])
                trace[name] = (f"{name}_draw", f"{name}_channel"), draws
        return {"": trace}


def _draws(ring: Ring, weights: Floats) -> Binned:
    draws = ring.noise_draws(weights.mean(axis=1)).real.astype(np.float32)
    return Binned(1, np.zeros(0, int), {}, records={"draws": draws})


def _sets(setup: Setup) -> dict[int, int]:
    return setup.once("budget_ring_sets", lambda: ring_sets(setup.mission))


def probes(mission: Mission) -> list[int]:
    """Return the first scans, whose noise a trace keeps."""
    count = -(-_PROBED_SPINS // mission.spins_per_scan)
    indices = mapped(mission)
    own = ([i for i in indices if mission.plan(i).mode == mode] for mode in mission.modes)
    return sorted(index for scans in own for index in scans[:count])
