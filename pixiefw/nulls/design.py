"""Where the rows of a null lie on the sky, and the patterns that are fitted to them."""

from dataclasses import dataclass

import ducc0
import numpy as np
from scipy import sparse
from scipy.special import sph_legendre_p

from pixiefw.core.base.arrays import Bools, Floats, Ints
from pixiefw.nulls.mask import Mask
from pixiefw.nulls.rows import Visits

MULTIPOLES = {"ℓ 1–2": (1, 2), "ℓ 3–5": (3, 5), "ℓ 6–10": (6, 10)}
_PATCH_NSIDE = 4
_SUBPOINTS = 4


@dataclass(frozen=True, eq=False)
class Design:
    """The unmasked samples of a null, each a point of a row."""

    kept: Bools
    """(row, point)."""
    response: Floats
    """What each sample reads of a null of 1."""
    templates: dict[str, Floats]
    """By scale, orthonormal (sample, template) columns, each orthogonal to the scales before."""
    brightness: Floats
    """Ranks the samples by the sky's foregrounds."""
    patch: Ints
    pixels: sparse.csr_array
    """The share of each sample, as (pixel, sample)."""


def make_design(
    visits: Visits,
    weights: sparse.csr_array,
    response: Floats,
    parity: Floats,
    sky: Floats,
    good: Floats,
    mask: Mask,
    per_orbit: int,
    nside: int,
) -> Design:
    """Return the design of (row, visit) `weights`; `sky` and `good` are by visit and point."""
    support = abs(weights).sign()
    mean = sparse.diags_array(1 / support.sum(axis=1)) @ support
    points = sky.shape[1]
    longitude = 2 * np.pi * (mean @ visits.meridian + 0.5) / per_orbit
    theta = np.pi * (np.arange(points * _SUBPOINTS) + 0.5) / (points * _SUBPOINTS)
    x, y = np.outer(np.cos(longitude), np.sin(theta)), np.outer(np.sin(longitude), np.sin(theta))
    directions = np.stack([x, y, np.broadcast_to(np.cos(theta), x.shape)], axis=-1)
    directions = directions.reshape(len(x), points, _SUBPOINTS, 3)
    kept = (mask.kept(directions).mean(axis=2) > 0.5) & (support @ (1.0 * (good < 0.5)) == 0)
    row, point = np.nonzero(kept)

    sky = (mean @ sky.reshape(len(sky), -1)).reshape(len(x), points, -1)[kept]
    port, excess_k = (mean @ visits.calibrator)[row].T
    sky = np.column_stack([sky - sky.sum(axis=0) / max(len(sky), 1), excess_k])
    raw = {
        "mean": np.column_stack([np.ones(row.size), port]),
        "sky": np.hstack([sky, sky * port[:, None]]),
    }
    centres = theta.reshape(points, -1).mean(axis=1)
    for scale, (low, high) in MULTIPOLES.items():
        if 2 * ((high + 1) ** 2 + raw["sky"].shape[1]) <= row.size:
            raw[scale] = np.array(
                [
                    sph_legendre_p(ell, abs(m), centres).ravel()[point]
                    * (parity * np.cos(m * longitude + np.pi / 2 * (m < 0)))[row]
                    for ell in range(low, high + 1)
                    for m in range(-ell, ell + 1)
                ]
            ).T
    templates, known = {}, np.zeros((row.size, 0))
    for scale, columns in raw.items():
        templates[scale] = orthonormal(columns * response[row, None], known)
        known = np.hstack([known, templates[scale]])

    def pixel(resolution: int, vectors: Floats) -> Ints:
        return np.asarray(ducc0.healpix.Healpix_Base(resolution, "RING").vec2pix(vectors))

    places = pixel(nside, directions[kept]).ravel(), np.arange(row.size).repeat(_SUBPOINTS)
    shares = np.full(places[0].size, 1 / _SUBPOINTS)
    return Design(
        kept=kept,
        response=response[row],
        templates=templates,
        brightness=sky[:, -2],
        patch=pixel(_PATCH_NSIDE, directions[kept][:, _SUBPOINTS // 2]),
        pixels=sparse.csr_array((shares, places), (12 * nside**2, row.size)),
    )


def orthonormal(columns: Floats, known: Floats) -> Floats:
    """Return an orthonormal basis of what `columns` add to the orthonormal `known`."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    columns = columns - known @ (known.T @ columns)
    power, vectors = np.linalg.eigh(columns.T @ columns)
    new = np.flatnonzero(power > 1e-6)[::-1]
    return np.asarray(columns @ (vectors[:, new] / np.sqrt(power[new])))
