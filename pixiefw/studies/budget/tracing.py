"""The mapper of the budget's runs. It keeps only what the two budgets are made from."""

from collections.abc import Mapping, Sequence
from typing import Any

import ducc0
import numpy as np
import xarray as xr
from pydantic import Field

from pixiefw.core.base.arrays import Floats, Ints
from pixiefw.core.design.instrument import Mode
from pixiefw.core.design.setup import Setup
from pixiefw.core.extend.reducer import Mapper
from pixiefw.core.reduce.measured import outside_galaxy
from pixiefw.core.reduce.projection import Projection
from pixiefw.core.reduce.ring import Ring
from pixiefw.core.reduce.sums import Binned, Sums
from pixiefw.studies.budget.coverage import place

_MOST_ARCS, _SPINS_PER_ARC = 8, 16
_ORDER = {
    "cycle": "cycle",
    "row": "row_place",
    "draws_i_draw": "draws_i_scan",
    "draws_qu_draw": "draws_qu_scan",
}
"""What sorts each dimension of a trace."""


class Tracer(Mapper):
    """Sums I outside the Galaxy in each calibrator cycle, and maps the CMB's Q and U.

    Its dataset has `spectra` on (cycle, arc, channel), where an arc is a band of ecliptic
    latitude. It has `stokes` on (row, fit, Q U), with a row for each pixel of each place. Both are
    sums over strokes. All strokes have the same weight, flagged or not, so that the sky cancels
    between two runs. `draws_i` and `draws_qu` hold sky-free values with the noise of one spin, as
    (draw, channel).
    """

    name = "budget_tracer"
    takes_late_fits = True

    nside: int
    cut_deg: float
    map_mode: Mode
    probes: tuple[int, ...]
    """The scans whose draws are kept."""
    microkelvin: Any = Field(exclude=True)
    """(channel, fit) weights that give the CMB's amplitude in µK, from channel 0."""

    def bin(self, ring: Ring) -> dict[str, Binned]:
        """Return the scan's sums."""
        setup, plan, mission = ring.setup, ring.plan, ring.setup.mission
        projection = Projection(setup, plan, self.nside, np.ones(mission.strokes_per_scan))
        kept = outside_galaxy(self.nside, self.cut_deg)[projection.pixels]
        probed = plan.index in self.probes
        found = {}
        if plan.mode == "distortion":
            weights = ring.detector_weights * ring.intensity_sign[:, None]
            values = {"I": ring.moment(0, weights)[0].real.copy(), **ring.late_templates}
            arcs = np.arange(_arcs(setup))
            inside = kept * (self._arc_of(projection.pixels, arcs.size) == arcs[:, None])
            maps = {name: inside @ projection.sum_ring(v) for name, v in values.items()}
            maps["strokes"] = inside @ projection.strokes
            found[f"I/{plan.index // mission.cycle_scans}"] = Binned(1, arcs, maps)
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
            key = f"QU/{place(mission, plan.index)}"
            found[key] = Binned(self.nside, projection.pixels[kept], maps)
            if probed:
                found["draws_qu"] = _draws(ring, np.sqrt(2) * weights)
        return found

    def finish(self, sums: Mapping[str, Sums], setup: Setup) -> dict[str, xr.Dataset]:
        """Return the sums as one dataset."""
        cycles, places = (
            {int(key.removeprefix(kind)): s for key, s in sums.items() if key.startswith(kind)}
            for kind in ("I/", "QU/")
        )
        seen = {number: np.flatnonzero(s.read("strokes")) for number, s in places.items()}
        trace: dict[str, Any] = {}
        if places:
            trace["pixel"] = "row", np.concatenate(list(seen.values()))
            trace["row_place"] = "row", np.repeat(list(seen), [p.size for p in seen.values()])
            rows = {
                name: np.concatenate([s.read(name)[seen[number]] for number, s in places.items()])
                for name in ("strokes", "QU")
            }
            trace["row_strokes"] = "row", rows["strokes"]
            trace["stokes"] = ("row", "fit", "part"), rows["QU"]
        if cycles:
            arcs, dims = slice(_arcs(setup)), ("cycle", "arc", "channel")
            trace["cycle"] = "cycle", list(cycles)
            trace["strokes"] = dims[:2], [s.read("strokes", arcs) for s in cycles.values()]
            trace["spectra"] = dims, [s.read("I", arcs) for s in cycles.values()]
        for name in ("draws_i", "draws_qu"):
            if name in sums and sums[name].records:
                for key, suffix in (("draws", ""), ("scan", "_scan")):
                    values = np.concatenate([record[key] for record in sums[name].records])
                    trace[name + suffix] = (
                        (f"{name}_draw", f"{name}_channel")[: values.ndim],
                        values,
                    )
        return {"": xr.Dataset(trace)}

    def _arc_of(self, pixels: Ints, arcs: int) -> Ints:
        theta = ducc0.healpix.Healpix_Base(self.nside, "RING").pix2ang(pixels)[:, 0]
        return np.asarray(theta / np.pi * arcs, np.int64)


def joined(traces: Sequence[xr.Dataset]) -> xr.Dataset:
    """Return the trace of all the scans of some runs. Their order makes no difference."""
    variables = {}
    for dim, key in _ORDER.items():
        if own := [trace.variables for trace in traces if dim in trace.dims]:
            order = np.argsort(np.concatenate([one[key].values for one in own]), kind="stable")
            for name in (name for name, values in own[0].items() if dim in values.dims):
                values = np.concatenate([one[name].values for one in own])[order]
                variables[name] = own[0][name].dims, values
    return xr.Dataset(variables, attrs=max(traces, key=lambda t: t.attrs["warning"]).attrs)


def _arcs(setup: Setup) -> int:
    return int(np.clip(setup.mission.spins_per_scan // _SPINS_PER_ARC, 1, _MOST_ARCS))


def _draws(ring: Ring, weights: Floats) -> Binned:
    draws = ring.noise_draws(weights.mean(axis=1)).real.astype(np.float32)
    records = {"draws": draws, "scan": np.full(len(draws), ring.plan.index)}
    return Binned(1, np.zeros(0, int), {}, records=records)
