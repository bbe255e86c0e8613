"""A cube as an estimator sees it: spectra, their noise and the channel response."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from math import isqrt
from typing import Any

import ducc0
import numpy as np
import xarray as xr
from numpy.polynomial import Legendre

from pixiefw.core.base.arrays import Bools, Floats, frozen
from pixiefw.core.base.harmonics import to_ecliptic
from pixiefw.core.design.mission import DAY_S
from pixiefw.core.design.response import Channels
from pixiefw.core.reduce.projection import Projection

_EDGE = 0.97
"""The share of the passband's upper limit at which its edge begins."""
DRIFT_CHANNELS = 4
"""A drift within the stroke is odd, and fills this many of the lowest imaginary channels."""
_RINGS = 8
_NOISE_DEGREE = 8


@dataclass(frozen=True, eq=False)
class Cube:
    """The spectra of one mode in each pixel, with their noise and the channel response.

    Maps are HEALPix RING, ecliptic and COSMO, as in the store. The noise is white on the
    sky: the mean of a region, weighted by time, has the error ``depth / sqrt(its time)``.

    Parameters
    ----------
    channels
        The response of the channels to any spectrum.
    maps
        For "I", "Q" and "U": (channel, pixel) in Jy/sr. They may be lazy; use `read`.
    time_s
        (pixel,) integration time, 0 where unseen.
    depth
        For "I", "Q" and "U": (channel,) noise in Jy/sr·√s. It is 0 for a run without noise.
    imaginary, imaginary_depth
        The same as `maps` and `depth` for the imaginary part of "I", if it is known. It holds no
        sky, and so shows the noise that grows with the sky's brightness. Where there is such
        noise, both depths are those of a region of median brightness.

    Examples
    --------
    The mean spectrum away from the Galactic plane, and its covariance::

        band, time_s = cube.band(), cube.time_s * cube.outside_galaxy(20)
        mean = cube.read("I", band) @ time_s / time_s.sum()
        covariance = cube.covariance("I", band) / time_s.sum()
    """

    channels: Channels
    maps: Mapping[str, Any]
    time_s: Floats
    depth: Mapping[str, Floats]
    imaginary: Mapping[str, Any] = field(default_factory=dict)
    imaginary_depth: Mapping[str, Floats] = field(default_factory=dict)

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset, channels: Channels) -> "Cube":
        """Return the cube of a group ``sky/<mode>`` of a store. Its maps are read when used."""
        time_s = np.asarray(dataset["integration_time"], float)
        seen = np.flatnonzero(time_s > 0)
        odd = {"I": "I_imag"} if {"I_imag", "I_imag_noise"} <= dataset.keys() else {}
        depth = {name: np.zeros(channels.frequency_ghz.size) for name in (*"IQU", *odd.values())}
        if seen.size:
            share = _independent_share(channels, isqrt(time_s.size // 12))
            for name in depth:
                # The stored noise is a factor by channel times a factor by pixel.
                noise = dataset[f"{name}_noise"]
                by_channel = np.asarray(noise[:, seen[0]], float)
                if by_channel.any():
                    loudest = int(by_channel.argmax())
                    by_pixel = np.asarray(noise[loudest], float)[seen] / by_channel[loudest]
                    level = np.sum((by_pixel * time_s[seen]) ** 2) / time_s.sum() / share
                    part = "imag" if name in odd.values() else "real"
                    depth[name] = _smoothed(by_channel, channels, part) * np.sqrt(level)
        maps = {name: dataset[name].variable for name in "IQU"}
        imaginary = {name: dataset[stored].variable for name, stored in odd.items()}
        imaginary_depth = {name: depth.pop(stored) for name, stored in odd.items()}
        return cls(channels, maps, time_s, depth, imaginary, imaginary_depth)

    @property
    def nside(self) -> int:
        """The HEALPix resolution."""
        return isqrt(self.time_s.size // 12)

    def band(self, min_ghz: float = 0.0, max_ghz: float | None = None) -> slice:
        """Return the channels between two frequencies that lie below the passband's edge."""
        return _band(self.channels, min_ghz, max_ghz)

    def read(self, stokes: str, band: slice = slice(None)) -> Floats:
        """Return a new (channel, pixel) array of "I", "Q" or "U" in Jy/sr, 0 where unseen."""
        return np.where(self.time_s > 0, np.asarray(self.maps[stokes][band], float), 0.0)

    def covariance(self, stokes: str, band: slice = slice(None)) -> Floats:
        """Return the (channel, channel) noise covariance of one second, in (Jy/sr)²·s."""
        depth = self.depth[stokes][band]
        return np.asarray(self.channels.correlation()[band, band] * np.outer(depth, depth))

    def outside_galaxy(self, cut_deg: float) -> Bools:
        """Return which pixels have their centre at a Galactic latitude |b| ≥ `cut_deg`."""
        return outside_galaxy(self.nside, cut_deg)

    def lasting(self, days: float) -> "Cube":
        """Return the same maps, with the times of a mission that spends `days` in this mode."""
        # The imaginary part has the noise of the old times.
        return replace(self, time_s=self.time_s * (days * DAY_S / self.time_s.sum()), imaginary={})

    def plus(self, maps: Mapping[str, Any]) -> "Cube":
        """Return the cube with maps added. They broadcast to (channel, pixel), in Jy/sr."""
        added = {name: self.read(name) + np.asarray(extra) for name, extra in maps.items()}
        return replace(self, maps={**self.maps, **added})


@lru_cache(maxsize=4)
def outside_galaxy(nside: int, cut_deg: float) -> Bools:
    """Return which RING pixels have their centre at |b| ≥ `cut_deg`."""
    vectors = ducc0.healpix.Healpix_Base(nside, "RING").pix2vec(np.arange(12 * nside**2))
    return frozen(abs(vectors @ to_ecliptic("galactic")[:, 2]) >= np.sin(np.radians(cut_deg)))


def _band(channels: Channels, min_ghz: float = 0.0, max_ghz: float | None = None) -> slice:
    ghz = channels.frequency_ghz
    top_ghz = min(_EDGE * channels.setup.instrument.passband.high_ghz, max_ghz or np.inf)
    return slice(max(1, int(np.sum(ghz < min_ghz))), int(np.sum(ghz <= top_ghz)))


def _independent_share(channels: Channels, nside: int) -> float:
    """Return the sum of the pixels' variances over the variance of their sum.

    A ring holds one independent value in each spin. Pixels along it share those values, so
    their errors, added in quadrature, would understate the error of a large region.
    """
    setup = channels.setup
    mission = setup.mission
    plans = [p for p in map(mission.plan, mission.scan_indices()) if p.mode == channels.mode]
    weight, spins = np.ones(mission.strokes_per_scan), mission.spins_per_scan
    # The golden ratio spreads the choice of rings without locking to the pixel grid.
    chosen = {int(step * 0.618034 % 1 * len(plans)) for step in range(_RINGS)}
    sums = [Projection(setup, plans[i], nside, weight).variance(spins).sum() for i in chosen]
    return float(np.mean(sums) * spins / weight.size**2)


def _smoothed(sigma: Floats, channels: Channels, part: str) -> Floats:
    """Return the measured noise of the channels without the scatter of that measurement.

    Neighbouring channels are strongly correlated, so a fit rests on small differences between
    them. A covariance with ragged variances would get the errors of those differences wrong.
    """
    weights = getattr(channels.transform(np.eye(channels.delay_m.size)), part)
    white = np.linalg.norm(weights, axis=0)
    band = _band(channels)
    if part == "imag":
        band = slice(band.start + DRIFT_CHANNELS, band.stop)
    ghz, ratio = channels.frequency_ghz[band], sigma[band] / white[band]
    if ghz.size < 2 or not ratio.all():
        return sigma
    # In √ν a polynomial also follows the rise of 1/f noise in the lowest channels.
    curve = Legendre.fit(np.sqrt(ghz), np.log(ratio), min(_NOISE_DEGREE, ghz.size // 6))
    smooth = sigma.copy()
    smooth[band] = white[band] * np.exp(curve(np.sqrt(ghz)))
    return smooth
