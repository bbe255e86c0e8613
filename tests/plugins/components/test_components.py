import healpy as hp
import numpy as np
import pytest
import reference as ref
from astropy import units as u
from astropy.coordinates import SkyCoord
from helpers import tiny
from scipy.special import kve

import pixiefw
from pixiefw.api import Random, to_ecliptic

GHZ = np.array([30.0, 100.0, 353.0, 1500.0])


def component(**keys):
    return pixiefw.load_config(tiny(source={"components": [keys]})).source.components[0]


def emission(lmax=32, **keys):
    (found,) = component(**keys).emissions(lmax, Random(1, "test"))
    return found


def greybody(beta, kelvin):
    x = ref.x_of(GHZ, kelvin)
    return x ** (beta + 3) / np.expm1(x)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("dust", 1.36e6 * greybody(1.53, 21.0)),
        ("cib", 3.46e5 * greybody(0.86, 18.8)),
        ("synchrotron", 288 * (GHZ / 100) ** -0.82),
        ("free_free", 300 * (1 + np.log(1 + (255.33 * 7**1.5 / GHZ) ** (3**0.5 / np.pi)))),
    ],
)
def test_sky_averages_are_the_published_ones(name, expected):
    found = emission(type=name)
    mean = np.atleast_2d(found.alm)[0, 0].real / np.sqrt(4 * np.pi)
    np.testing.assert_allclose(mean * found.spectrum.continuum(GHZ), expected, rtol=1e-9)


def test_a_kelvin_km_s_of_co():
    ghz, flux = emission(type="co").spectrum.lines[0]
    line = ghz * u.GHz
    brightness = (1 * u.K).to(u.Jy / u.sr, u.brightness_temperature(line)).value
    assert flux == pytest.approx(brightness * ghz / 299_792.458)


@pytest.mark.parametrize("name", ["dust", "synchrotron", "free_free", "co", "cii", "zodiacal"])
def test_foregrounds_are_positive_and_lie_in_their_plane(name):
    alm = np.atleast_2d(emission(383, type=name).alm)
    lmax = hp.Alm.getlmax(alm.shape[1])
    sky = hp.alm2map(hp.almxfl(alm[0], ref.tophat_window(lmax)), 32, lmax=lmax)
    theta, phi = hp.pix2ang(32, np.arange(sky.size))
    if name != "zodiacal":
        theta, _ = hp.Rotator(coord="EG")(theta, phi)
    latitude = abs(90 - np.degrees(theta))
    assert sky.min() > 0
    assert sky[latitude < 3].mean() > 2.5 * sky[latitude > 50].mean()


def test_the_dipole_points_where_planck_found_it():
    sky = hp.alm2map(emission(type="dipole").alm, 16, lmax=1)
    _, vector = hp.fit_dipole(sky)
    peak = hp.Rotator(coord="GE")(hp.ang2vec(264.021, 48.253, lonlat=True))
    np.testing.assert_allclose(vector, 3.36208e-3 * peak, atol=1e-8)


def test_the_galactic_frame_is_astropys():
    axes = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg", frame="galactic")
    expected = axes.barycentricmeanecliptic.cartesian.xyz.value
    np.testing.assert_allclose(to_ecliptic("galactic"), expected, atol=5e-7)


def test_distortion_shapes_are_those_of_class(data):
    table = np.loadtxt(data / "spectra" / "PIXIE_distortions_shapes.dat", skiprows=3)
    ghz = table[:, 0]
    for column, keys in ((1, {"delta_t_k": 2.725e-8}), (2, {"y": 1e-8}), (3, {"mu": 1e-8})):
        found = emission(type="distortion", **keys).spectrum.continuum(ghz)
        # CLASS's table is for 2.726 K, which moves the shapes by up to 0.3% of their peak.
        assert abs(found - table[:, column]).max() < 3e-3 * abs(found).max()


def test_the_cmb_has_its_power_spectra():
    expected = component(type="cmb", r=0.1).power_spectra(383)
    found = hp.alm2cl(emission(383, type="cmb", r=0.1).alm)[:4]
    weight = 2 * np.arange(2, 384) + 1
    for row in range(3):
        assert np.average(found[row, 2:] / expected[row, 2:], weights=weight) == pytest.approx(
            1, abs=0.02
        )
    template = weight * expected[3, 2:] / (expected[0, 2:] * expected[1, 2:])
    assert template @ found[3, 2:] / (template @ expected[3, 2:]) == pytest.approx(1, abs=0.04)


def test_built_in_spectra_match_plancks(data):
    (path,) = (data / "spectra").glob("COM_PowerSpect*")
    planck = component(type="cmb", path=path, quantity="Dl", unit="uK2").power_spectra(2000)
    ell, tt, te, ee, bb, _ = np.loadtxt(path, skiprows=1)[:1999].T
    np.testing.assert_allclose(planck[:, 2:] * ell * (ell + 1) / (2e-12 * np.pi), [tt, ee, bb, te])
    built_in = component(type="cmb").power_spectra(2000)
    np.testing.assert_allclose(built_in[0], planck[0], rtol=0.01)
    np.testing.assert_allclose(built_in[1:3], planck[1:3], rtol=0.06)


def test_a_table_without_a_header_needs_its_columns(data):
    keys = {"type": "cmb", "path": data / "spectra" / "camb_lens_r1.dat"}
    keys |= {"quantity": "Dl", "unit": "uK2"}
    with pytest.raises(pixiefw.ConfigError, match="list them all in `columns`"):
        component(**keys).power_spectra(100)
    with pytest.raises(ValueError, match="check the column order"):
        component(**keys, columns=["ell", "TT", "TE", "EE", "BB"]).power_spectra(100)
    found = component(**keys, columns=["ell", "TT", "EE", "BB", "TE"]).power_spectra(100)
    # That table has another cosmology, and a tensor tilt.
    built_in = component(type="cmb", r=1).power_spectra(100)
    np.testing.assert_allclose(built_in[2, 50:], found[2, 50:], rtol=0.3)


def test_the_skys_own_seed_holds_it_fixed():
    def sky(seed, own):
        source = {"components": [{"type": "cmb"}], "seed": own}
        return pixiefw.run(tiny(seed=seed, source=source))["sky/distortion"].I

    assert sky(1, 7).equals(sky(2, 7))
    assert not sky(1, None).equals(sky(2, None))


def hot_y(ghz, kev):
    return emission(type="distortion", y=1e-6, electron_kev=kev).spectrum.continuum(ghz) / 1e-6


def test_the_relativistic_correction_starts_as_the_series_of_itoh_et_al():
    ghz = np.linspace(10, 1200, 120)
    x = ref.x_of(ghz, 2.725)
    c, s = x / np.tanh(x / 2), x / np.sinh(x / 2)
    first = -10 + 47 / 2 * c - 42 / 5 * c**2 + 7 / 10 * c**3 + s**2 * (7 * c - 21) / 5
    expected = 2.725 * ref.dplanck(ghz) * first
    found = (hot_y(ghz, 0.01) - hot_y(ghz, 0)) / (0.01 / 510.99895)
    np.testing.assert_allclose(found, expected, atol=1e-3 * abs(expected).max())


@pytest.mark.parametrize("kev", [1e-5, 1.245, 10, 50])
def test_hot_electrons_keep_the_photons_and_add_the_known_energy(kev):
    ghz = np.geomspace(1e-3, 3e5, 400)
    theta, found = kev / 510.99895, hot_y(ghz, kev)
    assert abs(found.sum()) < 1e-7 * abs(found).sum()
    # The mean gain of energy in a scattering is 4⟨γ²β²⟩/3 = 4θ K₃(1/θ)/K₂(1/θ).
    gain = found @ ghz / (ref.planck(ghz[ghz < 1e4]) @ ghz[ghz < 1e4])
    assert gain == pytest.approx(4 * kve(3, 1 / theta) / kve(2, 1 / theta), rel=1e-6)
