"""From what is kept of each scan to rows of independent, sky-free values.

Each half of a scan visits one meridian. A null with no sides has a row for each visit.
One with sides has a row for each contrast between visits.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyvander
from numpy.typing import NDArray
from scipy import sparse

from pixiefw.core.base.arrays import Floats, Ints
from pixiefw.core.design.mission import Mission
from pixiefw.core.reduce.ring import Ring
from pixiefw.nulls.null import Null
from pixiefw.nulls.summary import Summary

Arrays = dict[str, NDArray[Any]]
_BLOCKS = ((8, 3), (4, 2))
"""Neighbours in a contrast, and the degree of the polynomial in longitude that it cancels."""


def pack(ring: Ring, summary: Summary, nulls: Mapping[str, Null]) -> tuple[Arrays, Arrays]:
    """Return what to keep of a scan, and what to sum."""
    records: Arrays = {"scan": np.array(ring.plan.index), "sky": summary.sky, "good": summary.good}
    totals: Arrays = {}
    for name, null in nulls.items():
        records[f"values/{name}"] = summary.values(null)
        response = float(null.weights @ ring.intensity_sign)
        if summary.late_templates and (null.m, null.part) == (0, "real") and abs(response) > 1e-12:
            records[f"late/{name}"] = np.array(response)
            records |= {f"templates/{key}": t for key, t in summary.late_templates.items()}
        if null.side is not None:
            sides = tuple(null.side) if isinstance(null.side, Iterable) else (null.side,) * 2
            if len(sides) != 2 or not {*sides} <= {-1, 0, 1}:
                raise ValueError(f"the side of null {name!r} must be 1, -1 or 0, not {null.side}")
            records[f"sides/{name}"] = np.array(sides, np.int8)
        totals[f"noise/{name}"], draws = summary.noise(ring, null)
        options = [null.m % 2, null.part == "imag", null.leaky, null.mean_only, null.knee_hz or 0]
        totals[f"options/{name}"] = np.array([draws, 1, *options], float)
    return records, totals


def final_values(record: Arrays, name: str, couplings: Mapping[str, Floats]) -> NDArray[Any]:
    """Return one scan's null, minus the late templates times their (template, band) couplings."""
    values = record[f"values/{name}"]
    for key, coupling in couplings.items() if f"late/{name}" in record else ():
        values = values - record[f"late/{name}"] * record[f"templates/{key}"] @ coupling
    return values


def by_visit(values: NDArray[Any]) -> NDArray[Any]:
    """Return (scan, point, ...) as (visit, point, ...), with every visit from north to south."""
    down, up = np.split(values, 2, axis=1)
    return np.concatenate([down, up[:, ::-1]])


@dataclass(frozen=True, eq=False)
class Visits:
    """The descending halves of some scans, then the ascending ones."""

    meridian: Ints
    """The longitude, in scan steps."""
    calibrator: Floats
    """(visit, 2): the sign of the calibrator's port, and its setpoint minus the mean one."""

    @classmethod
    def of(cls, mission: Mission, scans: Ints) -> "Visits":
        """Return the visits of these scans."""
        plans = [mission.plan(int(scan)) for scan in scans]
        port = np.array([plan.sky_sign for plan in plans], float)
        middle_k = float(np.mean(mission.calibrator_k))
        excess_k = [(plan.calibrator_setpoint_k or middle_k) - middle_k for plan in plans]
        per_orbit = mission.scans_per_orbit
        rings = np.array([plan.longitude_rad * per_orbit // (2 * np.pi) for plan in plans], int)
        meridian = np.concatenate([rings, rings + per_orbit // 2]) % per_orbit
        return cls(meridian, np.tile(np.transpose([port, excess_k]), (2, 1)))


def contrasts(
    visits: Visits, sides: Ints, step: int
) -> tuple[sparse.csr_array, sparse.csr_array | None]:
    """Return orthonormal (row, visit) weights that cancel the sky, and those of a monitor.

    They cancel it exactly where a meridian is seen from both sides, and need no monitor.
    Failing that, neighbours `step` apart are weighted so that a polynomial in longitude
    cancels. The monitor is then the even order just below the one that leaks, and shows
    where and in which spectra that does.
    """
    seen = defaultdict(list)
    for visit in np.flatnonzero(sides):
        seen[int(visits.meridian[visit])].append(visit)
    groups = [np.array(seen[meridian]) for meridian in sorted(seen)]
    rows = [(group, sides[group] - sides[group].mean()) for group in groups]
    rows = [(group, weights) for group, weights in rows if weights.any()]
    if rows:
        return _matrix(rows, sides.size), None
    monitor = []
    for block, degree in _blocks(visits, groups, step):
        place = (visits.meridian[block] - visits.meridian[block[0]]) / step
        nuisance = polyvander(place, degree)
        weights = _without(sides[block].astype(float), nuisance)
        # The calibrator's own two patterns are cancelled too, unless that costs the signal.
        for column in visits.calibrator[block].T:
            wider = np.column_stack([nuisance, column / max(abs(column).max(), 1e-300)])
            if (rest := _without(weights, wider)) @ rest > 0.2 * weights @ weights:
                nuisance, weights = wider, rest
        if weights @ weights > 0.02 * block.size:
            rows.append((block, weights))
            even = degree + degree % 2
            monitor.append((block, _without(place**even, polyvander(place, even - 1))))
    return _matrix(rows, sides.size), _matrix(monitor, sides.size)


def _matrix(rows: list[tuple[Ints, Floats]], visits: int) -> sparse.csr_array:
    starts = np.cumsum([0, *(group.size for group, _ in rows)])
    columns = np.concatenate([np.zeros(0, int), *(group for group, _ in rows)])
    values = np.concatenate([np.zeros(0), *(w / np.linalg.norm(w) for _, w in rows)])
    return sparse.csr_array((values, columns, starts), (len(rows), visits))


def _blocks(visits: Visits, groups: list[Ints], step: int) -> Iterator[tuple[Ints, int]]:
    meridians = np.array([visits.meridian[group[0]] for group in groups])
    for run in np.split(np.arange(len(groups)), np.flatnonzero(np.diff(meridians) != step) + 1):
        for size, degree in _BLOCKS:
            while run.size >= size:
                yield np.concatenate([groups[i] for i in run[:size]]), degree
                run = run[size:]


def _without(values: Floats, columns: Floats) -> Floats:
    return np.asarray(values - columns @ np.linalg.lstsq(columns, values)[0])
