"""The tensor-to-scalar ratio r."""

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from typing import Any, Self

import ducc0
import numpy as np
import xarray as xr
from pydantic import Field, NonNegativeFloat, PositiveFloat, PrivateAttr
from scipy import special

from pixiefw.api import (
    CannotEstimate,
    Cube,
    Cubes,
    Estimate,
    Estimator,
    Floats,
    Foregrounds,
    Spectrum,
    cmb_spectra,
    map_window,
    to_ecliptic,
)
from pixiefw.plugins.estimators.b_mode_cleaning import Cleaned, clean
from pixiefw.plugins.estimators.b_mode_likelihood import Likelihood, Solution, quantiles
from pixiefw.plugins.estimators.b_mode_power import CutSky, Theory

_FOREGROUNDS: Any = {"dust": ["beta", "temperature_k"], "synchrotron": ["index"]}
_DEFAULT_LMAX = 127
_TAPER_DEG = 10.0
_LEAST_SKY, _LEAST_MODES = 0.05, 4
_LOW_ELL = 10
_NOISE_FACTORS = (0.5, 2.0)
_REJECTED_BELOW = 1e-4


class BModes(Estimator):
    """The tensor-to-scalar ratio r, from the B modes of the cut sky.

    The CMB and the foregrounds are fitted to Q and U in each pixel. The B modes of the CMB's map
    are then measured in combinations that E does not enter, and fitted with

        C_ℓ = r·tensor + lensing + a·noise

    where the noise factor a is free. The default band ends at 660 GHz, because above it a real
    Galaxy's dust needs more than a first-order expansion in β and T.
    """

    name = "b_modes"
    stokes = "QU"

    foregrounds: Foregrounds = Field(
        _FOREGROUNDS,
        description="The foregrounds that are fitted in each pixel, with their free parameters.",
    )
    min_ghz: NonNegativeFloat = Field(0.0, description="Only channels from here up are used.")
    max_ghz: PositiveFloat = Field(660.0, description="Only channels up to here are used.")
    ridge: NonNegativeFloat = Field(
        0.1, description="Share of each channel's variance that is added when weighting them."
    )
    cut_deg: float = Field(20.0, ge=0, le=60, description="Only |b| above this is used.")
    lmax: int | None = Field(
        None,
        ge=3,
        le=383,
        description="Highest multipole. Default: 127, or what the pixels and the spin resolve.",
    )

    _templates: tuple[Spectrum, ...] = PrivateAttr(())

    def with_templates(self, spectra: Iterable[Spectrum]) -> Self:
        """Return a copy that also fits these spectra freely in each pixel."""
        other = self.model_copy()
        other._templates = (*self._templates, *spectra)
        return other

    def estimate(self, cubes: Cubes) -> Estimate:
        """Return r, from the scans with the calibrator stowed if there are any."""
        cube = cubes["polarization" if "polarization" in cubes else "distortion"]
        weight, lmax = self._weight(cube), self._lmax(cube)
        band = cube.band(self.min_ghz, self.max_ghz)
        if not cube.depth["Q"][band].all():
            raise CannotEstimate("the cube has no noise to weight r with; add detector noise")
        spectra = [s for part in self.foregrounds.values() for s in part.spectra()]
        templates = [
            cube.channels.response(spectrum, "Q")[band] for spectrum in (*spectra, *self._templates)
        ]
        cleaned = clean(cube, band, templates, self.ridge, weight)

        theory = _theory(cube, lmax)
        seen_s = np.where(cube.time_s > 0, cube.time_s, np.inf)
        noise = cleaned.variance * 4 * np.pi / seen_s.size / seen_s
        sky = _cut_sky(weight.tobytes(), noise.tobytes(), np.array(theory).tobytes(), lmax)
        if sky.modes.sum() < _LEAST_MODES:
            raise CannotEstimate(
                f"only {sky.modes.sum():.0f} B modes can be told from E in the pixels that were "
                "seen; cover more of the sky, or raise map.nside"
            )
        likelihood = _likelihood(sky, cleaned, theory)
        best = likelihood.solve()
        details = _details(sky, likelihood, best, theory)
        details["cmb_weights"] = "frequency", cleaned.weights, {"units": "µK/(Jy/sr)"}
        details["frequency"] = "frequency", cube.channels.frequency_ghz, {"units": "GHz"}
        details.attrs["mode"] = cube.channels.mode
        value, covariance = np.array([best.r]), np.array([[best.sigma**2]])
        return Estimate(
            ("r",), value, covariance, cleaned.chi2, cleaned.dof, details, _objection(details)
        )

    def _weight(self, cube: Cube) -> Floats:
        """Return 0 in the cut and in unseen pixels, rising smoothly from the cut's edge to 1."""
        vectors = ducc0.healpix.Healpix_Base(cube.nside, "RING").pix2vec(
            np.arange(cube.time_s.size)
        )
        latitude_deg = np.degrees(np.arcsin(abs(vectors @ to_ecliptic("galactic")[:, 2])))
        rise = np.clip((latitude_deg - self.cut_deg) / _TAPER_DEG, 0, 1) if self.cut_deg else 1
        weight = np.sin(np.pi / 2 * rise) ** 2 * (cube.time_s > 0)
        if (share := np.mean(weight > 0)) < _LEAST_SKY:
            raise CannotEstimate(
                f"r needs {_LEAST_SKY:.0%} of the sky, and {share:.1%} was seen outside the "
                f"Galactic cut of {self.cut_deg:g}°; simulate more scans"
            )
        return np.asarray(weight)

    def _lmax(self, cube: Cube) -> int:
        spins = cube.channels.setup.mission.spins_per_scan
        most = min(2 * cube.nside, spins // 2) - 1
        if (lmax := self.lmax or max(3, min(most, _DEFAULT_LMAX))) > most:
            raise CannotEstimate(
                f"NSIDE {cube.nside} and {spins} spins in a scan reach only ℓ = {most}, not "
                f"{lmax}; raise map.nside or mission.spins_per_scan"
            )
        return lmax


@lru_cache(maxsize=2)
def _cut_sky(weight: bytes, noise: bytes, theory: bytes, lmax: int) -> CutSky:
    """Return the costly part, which cubes that differ only in their maps share."""
    spectra = Theory(*np.frombuffer(theory).reshape(3, -1))
    return CutSky(np.frombuffer(weight), np.frombuffer(noise), spectra, lmax)


def _theory(cube: Cube, lmax: int) -> Theory:
    top = min(3 * cube.nside - 1, max(lmax, _DEFAULT_LMAX))
    window = (1e6 * map_window(cube.channels.setup, cube.nside, top)) ** 2
    _, ee, lensing, _ = window * cmb_spectra(top, "lensed")
    return Theory(ee, lensing, window * cmb_spectra(top, "tensor")[2])


def _likelihood(sky: CutSky, cleaned: Cleaned, theory: Theory) -> Likelihood:
    fixed, tensor = sky.leak + sky.bb_window @ theory.lensing, sky.bb_window @ theory.tensor
    found = Likelihood(sky.measure(cleaned.maps), sky.modes, fixed, tensor, sky.noise)
    if not (draws := len(cleaned.noise_maps)) or not sky.is_band.any():
        return found
    # A ring holds one value in each spin, so on small scales the noise falls below white. The
    # noise maps measure by how much, and their own scatter is counted as a loss of modes.
    measured = np.mean([sky.measure(maps) for maps in cleaned.noise_maps], axis=0)
    single = ~sky.is_band
    level = np.mean(measured[single] / sky.noise[single]) if single.any() else 1.0
    noise = np.where(sky.is_band, measured / level, sky.noise)
    modes = sky.modes / (1 + sky.is_band * (noise / (noise + fixed)) ** 2 / draws)
    return replace(found, noise=noise, modes=modes)


def _details(sky: CutSky, likelihood: Likelihood, best: Solution, theory: Theory) -> xr.Dataset:
    """Return the likelihood of r, the residuals in octaves of ℓ, and where r comes from."""
    octave = np.log2(sky.ell + 0.5).astype(int)
    parts = [likelihood.only(octave == number) for number in np.unique(octave)]
    response = sky.bb_window.sum(axis=1)
    power, error, residual = [], [], []
    for number, part in zip(np.unique(octave), parts, strict=True):
        # The best estimate of a C_ℓ that is flat across the octave.
        own, expected = response[octave == number], part.expected(best.r, best.noise_factor)
        weights = part.modes * own / (2 * expected**2)
        signal = part.power - part.noise * best.noise_factor - sky.leak[octave == number]
        power.append(weights @ signal / (weights @ own))
        residual.append(weights @ (part.power - expected) / (weights @ own))
        error.append((weights @ own) ** -0.5)
    r, curve = likelihood.curve(best)
    high = likelihood.only(sky.ell >= _LOW_ELL)
    without_low = high.forecast(best.r, best.noise_factor) if high.tensor.any() else np.inf
    uk2 = {"units": "µK²"}
    return xr.Dataset(
        {
            "bb": ("band", power, uk2),
            "bb_error": ("band", error, uk2),
            "residual": ("band", residual, uk2),
            "deviation": ("band", [part.deviation(best) for part in parts]),
            "noise_factor": best.noise_factor,
            "likelihood": ("r", curve),
            "upper_limit_95": quantiles(r, curve, [0.95])[0],
            "sigma_from_ell_10": without_low,
            "low_ell_share": 1 - (best.sigma / without_low) ** 2,
            "forecast_sigma": ("parameter", [likelihood.forecast(0)]),
            "bb_weights": (("parameter", "ell"), [best.weights @ sky.bb_window]),
        },
        {"r": r, "ell": np.arange(theory.ee.size), "ell_min": ("band", 2 ** np.unique(octave))},
    )


def _objection(details: xr.Dataset) -> str:
    factor, (low, high) = float(details["noise_factor"]), _NOISE_FACTORS
    if not low < factor < high:
        return (
            f"the B modes have {factor:.3g} times the power of the noise that the cube states; "
            "E modes may be aliased by pixels that are too large or are seen only in part"
        )
    chi2, bands = float((details["deviation"] ** 2).sum()), details.sizes["band"]
    if special.chdtrc(bands, chi2) < _REJECTED_BELOW:
        return (
            "the B modes do not have the spectrum of tensors, lensing and noise: "
            f"χ² is {chi2:.3g} for {bands} bands"
        )
    return ""
