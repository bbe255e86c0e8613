"""Lines of a budget in closed form, from its config and with no scan simulated.

Those of the mean spectrum are over its noise, as the rms over a band, once T₀ is fitted.
"""

import json
from typing import Any

import ducc0
import numpy as np
import xarray as xr

from pixiefw.api import (
    LIGHT_M_S,
    REFERENCE_K,
    Channels,
    Floats,
    Ints,
    blackbody_excess,
    blackbody_slope,
    to_ecliptic,
)
from pixiefw.core.base.harmonics import alm_indices, alm_lmax
from pixiefw.readers.config import load_config
from pixiefw.studies.budget.forecast import emissions_of
from pixiefw.studies.paper import missions
from pixiefw.studies.paper.claims.sky_power import tophat
from pixiefw.studies.paper.missions import Table, rms

_NSIDE = 16


def _config(budget: xr.Dataset) -> Table:
    return dict(json.loads(budget.attrs["config"]))


def _effect(budget: xr.Dataset, label: str) -> Any:
    return next(e for e in _config(budget)["effects"] if (e["label"] or e["type"]) == label)


def _nep_w_rthz(budget: xr.Dataset) -> float:
    noises = [e for e in _config(budget)["effects"] if e["type"] in ("white_noise", "photon_noise")]
    return float(np.linalg.norm([e["nep_w_rthz"] for e in noises] or [missions.NEP_W_RTHZ]))


def _channels(budget: xr.Dataset) -> tuple[Channels, Ints]:
    """Return the channels with the calibrator in, and the indices of the budget's among them."""
    tables = {key: _config(budget)[key] for key in ("instrument", "mission")}
    channels = missions.channels(missions.whole(**tables), "distortion")
    return channels, np.rint(budget.frequency.values / channels.width_ghz).astype(int)


def _in_band(budget: xr.Dataset, band_ghz: slice, errors: Floats) -> float:
    """Return the size of independent errors, each over the noise, once ∂B/∂T is fitted to them."""
    channels, index = _channels(budget)
    slope = channels.response(blackbody_slope)[index] / budget.spectrum_noise.values
    left = errors - np.outer(errors @ slope, slope) / (slope @ slope)
    size = budget.spectrum_noise.copy(data=np.linalg.norm(left, axis=0))
    return rms(size.sel(frequency=band_ghz))


def thermometry(budget: xr.Dataset, band_ghz: slice) -> float:
    """Return the mean of B(T + offset) − B(T) over the calibrator's temperatures."""
    channels, index = _channels(budget)
    offset_k = _effect(budget, "thermometry")["offset_k"]
    steps_k = np.subtract(channels.setup.mission.calibrator_k, REFERENCE_K)

    def mean_error(ghz: Floats) -> Floats:
        each = [blackbody_excess(ghz, k + offset_k) - blackbody_excess(ghz, k) for k in steps_k]
        return np.asarray(np.mean(each, axis=0))

    error = channels.response(mean_error)[index] / budget.spectrum_noise.values
    return _in_band(budget, band_ghz, error[None])


def jitter(budget: xr.Dataset, band_ghz: slice) -> float:
    """Return the noise δz·∂P/∂z of white jitter, which no detector averages down."""
    channels, index = _channels(budget)
    setup = channels.setup
    spectra, time = _spectra_outside_cut(budget, channels)
    # The channels hold the window already, so these slopes are those of the windowed fringes.
    rad_m = 2e9 * np.pi * channels.frequency_ghz / LIGHT_M_S
    waves = (missions.fringe_w(channels) * rad_m)[:, None] * np.sin(
        np.outer(rad_m, channels.delay_m)
    )
    warm_k = np.subtract(setup.mission.calibrator_k, REFERENCE_K)
    calibrator = np.outer(warm_k, channels.response(blackbody_slope)) @ waves
    sky = spectra @ waves
    slope_squared = time @ sky**2 - 2 * (time @ sky) * calibrator.mean(axis=0)
    slope_squared += np.mean(calibrator**2, axis=0)

    jitter_w2 = (1e-9 * _effect(budget, "mirror_jitter")["rms_nm"]) ** 2 * slope_squared
    white_w2 = _nep_w_rthz(budget) ** 2 * setup.sample_rate_hz / 2 / len(setup.instrument.detectors)
    cosines = np.cos(np.outer(channels.delay_m, rad_m[index]))
    white_w = np.sqrt(white_w2 * setup.instrument.window(setup.stroke_position) ** 2 @ cosines**2)
    # The errors of the samples are independent, and each reaches all the channels.
    return _in_band(budget, band_ghz, np.sqrt(jitter_w2)[:, None] * cosines / white_w)


def _spectra_outside_cut(budget: xr.Dataset, channels: Channels) -> tuple[Floats, Floats]:
    """Return the sky as (pixel, channel), and each pixel's share of the time outside the cut."""
    grid = ducc0.healpix.Healpix_Base(_NSIDE, "RING")
    vectors = grid.pix2vec(np.arange(grid.npix()))
    spectra = np.zeros((grid.npix(), channels.frequency_ghz.size))
    config = load_config({key: _config(budget)[key] for key in ("seed", "source", "plugins")})
    for emission in emissions_of(config, channels.setup):
        pattern = np.ones(grid.npix())
        if emission.alm is not None:
            alm = np.atleast_2d(emission.alm)[:1]
            lmax = alm_lmax(alm)
            smoothed = alm * tophat(alm_indices(lmax)[0])
            pattern = ducc0.sht.synthesis(alm=smoothed, lmax=lmax, spin=0, **grid.sht_info())[0]
        spectra += np.outer(pattern, channels.response(emission.spectrum))
    pole = to_ecliptic("galactic")[:, 2]
    outside = abs(vectors @ pole) >= np.sin(np.radians(budget.attrs["cut_deg"]))
    # Every scan passes through the ecliptic poles, so the time in a pixel goes as 1/sin θ.
    time = outside / np.hypot(vectors[:, 0], vectors[:, 1])
    return spectra, time / time.sum()


def uniform_redness(budget: xr.Dataset, below_ell: int) -> float:
    """Return the C_ℓ on large scales over that on all, for a U that is the same everywhere.

    Its only modes have m = 0 and even ℓ, with |a|² ∝ (2ℓ + 1)/[(ℓ − 1)ℓ(ℓ + 1)(ℓ + 2)].
    """
    ell = np.arange(2.0, int(budget.ell_max.max()) + 1)
    modes, large = 2 * ell + 1, ell < below_ell
    power = (ell % 2 == 0) * modes / ((ell - 1) * ell * (ell + 1) * (ell + 2))
    return float(power[large].sum() / modes[large].sum() / (power.sum() / modes.sum()))
