"""One map of the CMB's Q and U from all channels, with the foregrounds removed by frequency."""

from collections.abc import Sequence
from dataclasses import dataclass

import ducc0
import numpy as np
from scipy import linalg, special

from pixiefw.api import CannotEstimate, Cube, Floats, blackbody_slope, least_variance_weights

_REGION_NSIDE = 4
_MOST_NOISE_MAPS = 16
_RANK_TOLERANCE = 1e-9
_LEAST_SHARE, _NOISELESS = 0.25, 0.01


@dataclass(frozen=True, eq=False)
class Cleaned:
    """The CMB's map, and what the model of the spectra leaves over."""

    weights: Floats
    """(channel,) µK for each Jy/sr, over all channels of the cube."""
    variance: float
    """The variance of one second of the map, in µK²·s."""
    maps: Floats
    """(Q U, pixel) in µK."""
    noise_maps: Floats
    """(draw, Q U, pixel) maps with the same noise, and neither CMB nor modelled foregrounds."""
    chi2: float
    """Of the spectra, averaged in regions of 15°, which are the scales that give r."""
    dof: int


def clean(
    cube: Cube, band: slice, templates: Sequence[Floats], ridge: float, used: Floats
) -> Cleaned:
    """Fit the CMB and every template freely in each pixel.

    The weights depend on the noise and the templates, and never on the maps. Weights that
    minimise the map's own variance would cancel some CMB with foregrounds that match it by chance.
    """
    covariance = cube.covariance("Q", band)
    cmb = 1e-6 * cube.channels.response(blackbody_slope, "Q")[band]
    try:
        if cmb.size <= len(templates):
            raise ValueError("too few channels")
        softened = covariance * (1 + ridge * np.eye(cmb.size))
        weights = least_variance_weights(cmb, templates, softened)
    except ValueError:
        raise CannotEstimate(
            f"{cmb.size} channels cannot tell the CMB from {len(templates)} foreground spectra; "
            "widen the band, or fit fewer foregrounds"
        ) from None
    variance = float(weights @ covariance @ weights)
    filters = np.vstack([weights, _blind_filters([cmb, *templates], covariance)])
    maps = np.stack([filters @ cube.read(name, band) for name in "QU"], axis=1)
    chi2, regions = _chi2(maps[1:], cube.time_s * (used > 0), cube.nside)
    # A ring holds one value in each spin, so with few spins a region has less than white noise.
    # Most filters see only noise, and their median measures by how much.
    share = np.median(chi2) / special.chdtri(2 * regions, 0.5) if chi2.size else 1.0
    if share < _NOISELESS:
        raise CannotEstimate(
            "Q and U hold no noise, and r is fitted together with the power of the noise; "
            "run with the effect white_noise"
        )
    chi2 /= np.clip(share, _LEAST_SHARE, 1)
    quietest = 1 + np.argsort(chi2)[:_MOST_NOISE_MAPS]
    return Cleaned(
        np.pad(weights, (band.start, cube.channels.frequency_ghz.size - band.stop)),
        variance,
        maps[0].copy(),
        maps[quietest] * np.sqrt(variance),
        float(chi2.sum()),
        2 * regions * chi2.size,
    )


def _blind_filters(spectra: Sequence[Floats], covariance: Floats) -> Floats:
    """Return the (filter, channel) weights that see none of the spectra, and have unit noise."""
    sigma = np.sqrt(np.diag(covariance))
    rows = [row / np.linalg.norm(row) for spectrum in spectra if (row := spectrum / sigma).any()]
    blind = linalg.null_space(np.array(rows), _RANK_TOLERANCE).T / sigma
    power, modes = np.linalg.eigh(blind @ covariance @ blind.T)
    kept = power > _RANK_TOLERANCE
    return np.asarray((modes[:, kept] / np.sqrt(power[kept])).T @ blind)


def _chi2(maps: Floats, time_s: Floats, nside: int) -> tuple[Floats, int]:
    """Return the χ² of each of (map, Q U, pixel) maps of unit noise, and the number of regions."""
    fine, coarse = (ducc0.healpix.Healpix_Base(n, "RING") for n in (nside, _REGION_NSIDE))
    region = coarse.ang2pix(fine.pix2ang(np.arange(time_s.size)))
    total_s = np.bincount(region, time_s)
    seen = total_s > 0
    chi2 = [
        sum(np.sum(np.bincount(region, one * time_s)[seen] ** 2 / total_s[seen]) for one in pair)
        for pair in maps
    ]
    return np.array(chi2, float), int(seen.sum())
