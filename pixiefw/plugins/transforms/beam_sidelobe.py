"""What a far sidelobe leaks into the spin moments, from rings that cover the whole sky.

Power at the angle ρ from the spin axis puts the sky into moment n through the window
dˡₙ₀(ρ). A sidelobe is taken as a sum of smooth circles, each with a free complex factor for every
moment and side. The sky comes from moment 0, and so the fit is linear.
"""

import ducc0
import numpy as np
from scipy import ndimage, special

from pixiefw.api import Complexes, Floats, Ints, Mission, alm_indices
from pixiefw.plugins.transforms.ring_filter import to_modes, to_points

_CIRCLES_RAD = np.radians(np.arange(5, 46, 5))
_SIGMA_RAD = np.radians(10) / np.sqrt(8 * np.log(2))
"""The circles' width, and so that of the narrowest lobe that they describe."""
_LMAX = 40
_WIDEST_GAP_RAD = np.radians(3)


def covers_the_sky(mission: Mission, scans: Ints) -> bool:
    """Return whether these rings leave no gap that a sidelobe could resolve."""
    half = mission.scans_per_orbit // 2
    places = np.unique(scans % half)
    return bool(np.diff(places, append=places[0] + half).max() * np.pi / half <= _WIDEST_GAP_RAD)


class SidelobeFit:
    """The largest scales of the sky, from moment 0 as (scan, shape, cos or sin, k)."""

    def __init__(self, mission: Mission, scans: Ints, intensity: Complexes, modes: int) -> None:
        self._scans, self._modes, self._meridians = scans, modes, mission.scans_per_orbit
        self._lmax = min(_LMAX, modes - 1, self._meridians // 2 - 1)
        rings = to_points(intensity, 2 * intensity.shape[-1]).real
        down, up = np.split(rings, 2, axis=2)
        # Longitudes count from scan 0. Each ring is two meridians, half an orbit apart.
        seen, each = np.unique(self._meridians_of(scans), return_inverse=True)
        means = np.zeros((seen.size, *down.shape[1:]))
        np.add.at(means, each, np.concatenate([down, up[..., ::-1]]))
        means /= np.bincount(each)[:, None, None]
        every = np.arange(self._meridians)
        maps = np.apply_along_axis(
            lambda row: np.interp(every, seen, row, period=every.size), 0, means
        )
        self._alm = [
            ducc0.sht.analysis_2d(map=sky[None].copy(), spin=0, lmax=self._lmax, geometry="F1")[0]
            for sky in np.moveaxis(maps, 0, 2)
        ]

    def predict(self, n: int, left: Complexes, rows: Ints, places: Ints) -> Complexes:
        """Fit what is `left` of moment n in some rows of the scans, and return it at `places`.

        The Galactic plane and the spill of its finest scales are weighted down.
        """
        ell = np.arange(self._lmax + 1)
        circles = special.sph_legendre_p(ell, n, _CIRCLES_RAD[:, None]).reshape(-1, ell.size)
        circles *= np.exp(-ell * (ell + 1) * _SIGMA_RAD**2 / 2) / np.sqrt(2 * ell + 1)
        data = to_points(left[rows], 2 * self._modes)
        templates = np.array([self._moment(n, window, self._scans[rows]) for window in circles])
        residual = data
        for _ in range(3):
            local = ndimage.uniform_filter1d(abs(residual) ** 2, 3, mode="wrap")
            usual = 2 * np.median(local, axis=(0, 2), keepdims=True)
            root = 1 / np.sqrt(np.maximum(local, np.maximum(usual, 1e-2)))
            columns = (templates * root).reshape(len(circles), -1)
            normal, given = columns.conj() @ columns.T, columns.conj() @ (data * root).ravel()
            factors = np.linalg.lstsq(normal, given, rcond=1e-8)[0]
            residual = data - np.tensordot(factors, templates, 1)
        window = factors @ circles
        found = self._moment(n, window.real, places) + 1j * self._moment(n, window.imag, places)
        return to_modes(found, self._modes)

    def _moment(self, n: int, window: Floats, scans: Ints) -> Complexes:
        """Return Cₙ − iSₙ of the sky through a window, as (scan, shape, point)."""
        found = np.zeros((scans.size, len(self._alm), 2 * self._modes), complex)
        for shape, alm in enumerate(self._alm if n <= self._lmax else []):
            cos, sin = ducc0.sht.synthesis_2d(
                alm=np.outer([1, 0], alm * window[alm_indices(self._lmax)[0]]),
                spin=n,
                lmax=self._lmax,
                geometry="F1",
                ntheta=self._modes,
                nphi=self._meridians,
            )[..., self._meridians_of(scans)]
            down, up = np.split((cos - 1j * sin).T, 2)
            found[:, shape] = np.hstack([down, (-1) ** n * up[:, ::-1]])
        return found

    def _meridians_of(self, scans: Ints) -> Ints:
        return np.concatenate([scans, scans + self._meridians // 2]) % self._meridians
