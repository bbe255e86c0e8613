"""The base of estimators that fit the sky's mean spectrum."""

from collections.abc import Iterable
from typing import Self

import ducc0
import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PrivateAttr, model_validator

from pixiefw.core.base.arrays import Bools, Floats
from pixiefw.core.base.errors import ConfigError, suggest
from pixiefw.core.base.harmonics import Frame, to_ecliptic
from pixiefw.core.base.model import InputFile
from pixiefw.core.base.spectrum import Spectrum
from pixiefw.core.extend.estimator import CannotEstimate, Cubes, Estimate, Estimator
from pixiefw.core.reduce.measured import Cube
from pixiefw.estimation import shapes
from pixiefw.estimation.brightness import measured_noise
from pixiefw.estimation.foregrounds import AMPLITUDE, Foreground, Foregrounds
from pixiefw.estimation.models import MODELS, ModelName
from pixiefw.estimation.monopole import MonopoleFit, Problem
from pixiefw.estimation.regions import Regions
from pixiefw.estimation.terms import Expansion
from pixiefw.readers.healpix import read_map


class SpectrumEstimator(Estimator):
    """Fits signals, the CMB's temperature and foregrounds to the sky's mean spectrum.

    A subclass names its signals. It inherits the foreground models, priors, mask and goodness
    of fit of `distortions`. The parameters are the signals' amplitudes, then `delta_t_k`.

    Examples
    --------
    ::

        class RadioExcess(SpectrumEstimator):
            name = "radio_excess"

            def signals(self):
                excess = Spectrum(lambda ghz: (ghz / 100) ** -0.6)
                return {**super().signals(), "excess_jy_sr": excess}
    """

    stokes = "I"

    model: ModelName = Field("pixels", description="How the foregrounds are modelled.")
    foregrounds: Foregrounds | None = Field(
        None,
        description="Replaces the model's foregrounds. By name: a list of the free spectral "
        "parameters, or a table of `kind`, `free`, `values`, `order` and `refit`.",
    )
    priors: dict[str, dict[str, tuple[float, PositiveFloat]]] = Field(
        {}, description="By foreground, then by `amplitude` or parameter: a Gaussian's [mean, σ]."
    )
    cut_deg: float = Field(20.0, ge=0, lt=90, description="The mean is taken at |b| above this.")
    mask: InputFile | None = Field(
        None, description="A HEALPix map. Pixels where it is under 0.5 are left out of the mean."
    )
    mask_column: int | str = Field(0, description="Its column, by name or counted from 0.")
    mask_frame: Frame | None = Field(None, description="Its frame, if the header has none.")
    min_ghz: NonNegativeFloat = Field(0.0, description="Only channels from here up are used.")
    max_ghz: PositiveFloat | None = Field(None, description="Only channels up to here are used.")
    ridge: NonNegativeFloat = Field(
        0.1,
        description="Share of each channel's variance added to the covariance that weights the "
        "fit. At 0 it undoes the apodization, and so picks up errors at the ends of the stroke.",
    )
    gain_error: float | None = Field(
        None,
        ge=0,
        le=0.1,
        description="Rms of each term of a cubic error of the gain across the band, which is "
        "fitted too. Default: 1e-4 for `pixels` and `moments`, and 0 for the other models.",
    )
    _further: tuple[Spectrum, ...] = PrivateAttr(())

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        table = self._foregrounds()
        for label, priors in self.priors.items():
            if label not in table:
                raise ValueError(
                    f"priors: there is no foreground {label!r}. {suggest(label, table)}"
                )
            free = (AMPLITUDE, *table[label].free)
            for name in priors.keys() - set(free):
                raise ValueError(f"priors.{label}: {name!r} is not free. {suggest(name, free)}")
        if self.max_ghz is not None and self.max_ghz <= self.min_ghz:
            raise ValueError("max_ghz must be above min_ghz")
        return self

    def signals(self) -> dict[str, Spectrum]:
        """Return the spectrum in Jy/sr of one unit of each parameter. Here they are μ and y.

        Returns
        -------
        dict
            A `Spectrum` for each parameter's name.
        """
        return {"mu": shapes.MU, "y": shapes.Y}

    def with_templates(self, spectra: Iterable[Spectrum]) -> Self:
        """Return a copy that also fits these spectra, as foregrounds of free amplitude.

        Parameters
        ----------
        spectra
            In Jy/sr, of any size.
        """
        other = self.model_copy()
        other._further = (*self._further, *spectra)
        return other

    def estimate(self, cubes: Cubes) -> Estimate:
        """Return the signals and ΔT."""
        return self._fit(cubes).estimate()

    def spectrum_weights(self, cubes: Cubes) -> Floats:
        """Return the (parameter, channel) weights of the fit, per Jy/sr."""
        used = self._fit(cubes).weights
        cube = cubes["distortion"]
        weights = np.zeros((len(used), cube.channels.frequency_ghz.size))
        weights[:, cube.band(self.min_ghz, self.max_ghz)] = used
        return weights

    def _foregrounds(self) -> dict[str, Foreground]:
        model, table = MODELS[self.model], self.foregrounds
        if table is None:
            table = {foreground.kind: foreground for foreground in model.foregrounds}
        return {label: model.completed(foreground) for label, foreground in table.items()}

    def _fit(self, cubes: Cubes) -> MonopoleFit:
        if "distortion" not in cubes:
            raise CannotEstimate(
                "the calibrator was never in. Without it the instrument compares the sky with "
                'itself, and a uniform spectrum cancels; run with mission.mode = "distortion" '
                'or "both"'
            )
        cube = cubes["distortion"]
        band = cube.band(self.min_ghz, self.max_ghz)
        ghz = cube.channels.frequency_ghz[band]
        if not ghz.size:
            raise CannotEstimate("no channel of the cube lies between min_ghz and max_ghz")
        if not (cube.depth["I"][band] > 0).all():
            raise CannotEstimate("the cube states no noise, by which the fit could be weighted")
        kept = self._kept(cube)
        if not cube.time_s[kept].any():
            raise CannotEstimate(
                f"no pixel that was seen lies outside the mask and at |b| ≥ {self.cut_deg:g}°; "
                "lower cut_deg, or observe more of the sky"
            )
        regions = Regions.of(cube, band, kept)
        if not np.isfinite(regions.spectra).all():
            raise CannotEstimate("I is not finite in some pixels that were seen")

        def response(spectrum: Spectrum) -> Floats:
            return cube.channels.response(spectrum)[band]

        model, expansions = MODELS[self.model], []
        for label, foreground in self._foregrounds().items():
            priors = model.priors(foreground, self.priors.get(label, {}))
            expansions.append(Expansion(foreground, priors, response, foreground.value(AMPLITUDE)))
        problem = Problem(
            ghz=ghz,
            response=response,
            regions=regions,
            noise=measured_noise(cube, band, kept, regions),
            ridge=self.ridge,
            signals={name: response(spectrum) for name, spectrum in self.signals().items()},
            expansions=expansions,
            further=[response(spectrum) for spectrum in self._further],
            uses_variation=self.model == "pixels",
            gain_error=model.gain_error if self.gain_error is None else self.gain_error,
        )
        return MonopoleFit(problem)

    def _kept(self, cube: Cube) -> Bools:
        """Return the pixels that the Galactic cut and the mask keep."""
        kept: Bools = cube.outside_galaxy(self.cut_deg)
        if self.mask is None:
            return kept
        try:
            mask = read_map(
                self.mask, frame=self.mask_frame, columns=(self.mask_column,), unitless=True
            )
        except ConfigError as error:
            raise ConfigError(f"mask: {error}. The keys are mask_frame and mask_column") from None
        values = mask.values[0]
        own = ducc0.healpix.Healpix_Base(round(np.sqrt(values.size / 12)), "RING")
        grid = ducc0.healpix.Healpix_Base(cube.nside, "RING")
        turn = to_ecliptic(mask.frame)
        # A pixel goes if its centre is masked, or if it holds the centre of a masked pixel.
        kept = kept & (values[own.vec2pix(grid.pix2vec(np.arange(grid.npix())) @ turn)] >= 0.5)
        if (masked := np.flatnonzero(~(values >= 0.5))).size:
            kept[grid.vec2pix(own.pix2vec(masked) @ turn.T)] = False
        return np.asarray(kept)
