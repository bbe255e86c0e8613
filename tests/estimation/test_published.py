"""The estimator `distortions`, given the channels and the noise of published analyses."""

from types import SimpleNamespace

import numpy as np
import pytest

from pixiefw.api import Cube, Spectrum, blackbody
from pixiefw.plugins.components.relativistic import y_distortion
from pixiefw.plugins.estimators.distortions import Distortions

GREY = ["beta", "temperature_k"]
# Abitbol et al. 2017 use Planck's table of spinning dust, with its peak at 19 GHz.
ABITBOL = {
    "dust": GREY,
    "cib": GREY,
    "synchrotron": {"free": ["index", "curvature"], "values": {"curvature": 0.2}},
    "free_free": [],
    "spinning_dust": {"values": {"peak_ghz": 19.0}},
}


def co_of_all_galaxies(ghz):
    """The CO ladder, redshifted along the star formation history of Madau & Dickinson 2014."""
    total = 0.0
    for level, k_km_s in enumerate((1.0, 0.6, 0.28, 0.1, 0.04, 0.015, 0.006), 1):
        stretch = level * 115.27 / ghz  # 1 + z
        rate = (stretch >= 1) * stretch**2.7 / (1 + (stretch / 2.9) ** 5.6)
        total += k_km_s * level**2 * rate / np.sqrt(0.69 + 0.31 * stretch**3)
    return total


class TopHats:
    """Independent channels that average a spectrum over their width. Channel 0 is not used."""

    def __init__(self, ghz, width_ghz):
        self.frequency_ghz, self.width_ghz = np.r_[ghz[0], ghz], width_ghz
        self.setup = SimpleNamespace(instrument=SimpleNamespace(passband=SimpleNamespace()))
        self.setup.instrument.passband.high_ghz = np.inf

    def correlation(self):
        return np.eye(self.frequency_ghz.size)

    def response(self, spectrum):
        ghz, width = self.frequency_ghz, self.width_ghz
        found = np.zeros(ghz.size)
        if spectrum.continuum:
            points = ghz + width * np.arange(-7, 8)[:, None] / 15
            found += spectrum.continuum(points.ravel()).reshape(15, -1).mean(axis=0)
        for line_ghz, flux in spectrum.lines:
            found[abs(ghz - line_ghz) < width / 2] += flux / max(width, 1)
        return found


def uniform(channels, spectrum, sigma):
    """Return cubes whose mean over the sky has this spectrum and noise."""
    maps = {"I": np.outer(np.r_[0, spectrum], np.ones(12))}
    return {"distortion": Cube(channels, maps, np.full(12, 1 / 12), {"I": np.r_[0, sigma]})}


@pytest.mark.parametrize(
    ("name", "value", "error"), [("mu", -1.1e-5, 3.4e-5), ("y", -1e-7, 3.6e-6)]
)
def test_firas(data, name, value, error):
    per_cm, mjy, _, sigma_kjy, galaxy = np.loadtxt(data / "spectra/firas_monopole_spec_v1.txt").T
    ghz = 29.9792458 * per_cm

    class OneSignal(Distortions):
        def signals(self):
            return {name: super().signals()[name]}

    estimator = OneSignal(model="linear", foregrounds={}, cut_deg=0, ridge=0)
    estimator = estimator.with_templates([Spectrum(lambda at: np.interp(at, ghz, galaxy))])
    found = estimator.estimate(
        uniform(TopHats(ghz, 0), 1e6 * mjy - blackbody(ghz), 1e3 * sigma_kjy)
    )
    assert found.value[0] == pytest.approx(value, abs=error / 60)
    assert found.sigma[0] == pytest.approx(error, rel=0.015)
    assert (found.chi2, found.dof) == pytest.approx((45, 40), abs=0.5)
    assert not found.rejection
    if name == "y":  # T depends on which μ shape is used, but not on this
        assert 2.725 + found.value[1] == pytest.approx(2.72502, abs=1e-5)


@pytest.mark.parametrize(
    ("priors", "published"),
    [({}, 5.8e-7), ({"synchrotron": {"amplitude": (288, 28.8), "index": (-0.82, 0.082)}}, 1.9e-7)],
)
def test_the_forecast_of_abitbol_et_al(data, priors, published):
    channels = TopHats(ghz := 15.0 * np.arange(1, 201), 15.0)
    table_ghz, per_deg2 = np.loadtxt(data / "spectra/Sensitivities.dat").T
    # The table is for one square degree and 15 months; the forecast for 70% and 86.4 months.
    sigma = 1e26 * np.interp(ghz, table_ghz, per_deg2) * np.sqrt(15 / 86.4 / (0.7 * 41253))
    assert sigma[5] == pytest.approx(1.83, abs=0.005)

    class Relativistic(Distortions):
        def signals(self):
            return super().signals() | {"y": Spectrum(lambda ghz: y_distortion(ghz, 1.245))}

    estimator = Relativistic(model="linear", foregrounds=ABITBOL, priors=priors, cut_deg=0, ridge=0)
    # Their y has a free electron temperature, near 1.245 keV.
    hotter = Spectrum(lambda ghz: y_distortion(ghz, 1.255) - y_distortion(ghz, 1.235))
    estimator = estimator.with_templates([hotter, Spectrum(co_of_all_galaxies)])
    sky = sum(
        part.value("amplitude") * channels.response(part.spectrum())
        for part in estimator.foregrounds.values()
    )
    found = estimator.estimate(uniform(channels, sky[1:], sigma))
    print(f"σ(μ) = {found.sigma[0]:.3g}")
    assert found.sigma[0] == pytest.approx(published, rel=0.1)
