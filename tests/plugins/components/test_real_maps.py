"""Public maps go in, and come back beam-smoothed at their own frequencies."""

import healpy as hp
import numpy as np
import pytest
import reference as ref
from astropy import units as u
from helpers import rms, seen

import pixiefw

WMAP = "wmap_band_iqumap_r9_7yr_W_v4_udgraded32"


def rj(ghz):
    return (1 * u.K).to(u.Jy / u.sr, u.brightness_temperature(ghz * u.GHz)).value


def dust(at_ghz):
    return lambda ghz: (ghz / at_ghz) ** 1.53 * ref.planck(ghz, 21.0) / ref.planck(at_ghz, 21.0)


GALACTIC = {"frame": "galactic"}
CASES = {
    "WMAP W": (
        WMAP,
        {"sed": "cmb", "unit": "mK_CMB"} | GALACTIC,
        94,
        lambda g: 1e-3 * ref.dplanck(g),
    ),
    "PySM dust": (
        "check1therm_353p0_64",
        {"sed": "dust", "frequency_ghz": 353},
        353,
        lambda ghz: 1e-6 * rj(353) * dust(353)(ghz),
    ),
    "PySM synchrotron": (
        "check2synch_30p0_64",
        {"sed": "synchrotron", "frequency_ghz": 30},
        30,
        lambda ghz: 1e-6 * rj(30) * (ghz / 30) ** -0.82,
    ),
    "Planck 857": (
        "p857_dgsm_128_1deg",
        {"sed": "dust", "frequency_ghz": 857, "unit": "MJy/sr"} | GALACTIC,
        857,
        lambda ghz: 1e6 * dust(857)(ghz),
    ),
    "Planck CO": (
        "pCO_dgsm_128_1deg",
        {"sed": "line", "frequency_ghz": ref.CO_GHZ, "unit": "K km/s"} | GALACTIC,
        ref.CO_GHZ,
        None,
    ),
}


def ecliptic_alm(path):
    maps = np.atleast_2d(hp.read_map(path, field=None, dtype=float))
    lmax = 3 * hp.get_nside(maps[0]) - 1
    maps = np.pad(maps, ((0, 3 - len(maps)), (0, 0)))
    return hp.Rotator(coord="GE").rotate_alm(hp.map2alm(maps, lmax=lmax)), lmax


def gain(spectrum, channel, sizes, pol):
    if spectrum:
        return ref.channels(spectrum, pol=pol, **sizes)[channel]
    # A line at a channel's centre, times the mean of the window.
    return rj(ref.CO_GHZ) * 6 / 299_792.458 * 32 / 45


def run_case(data, case, changes, sizes):
    name, keys, ghz, spectrum = CASES[case]
    path = data / "maps" / f"{name}.fits"
    source = {"components": [{"type": "map", "path": path} | keys]}
    config = {"seed": 1, "source": source, "map": {"max_ghz": 900}} | changes
    found = seen(pixiefw.run(config)["sky/distortion"].to_dataset())
    channel = round(ghz / ref.WIDTH_GHZ["distortion"])
    alm, lmax = ecliptic_alm(path)
    alm = np.array([hp.almxfl(part, ref.tophat_window(lmax)) for part in alm])
    stokes = "IQU" if alm[1].any() else "I"
    gains = [gain(spectrum, channel, sizes, name != "I") for name in stokes]
    return found, alm, {n: found[n].values[channel] / g for n, g in zip(stokes, gains, strict=True)}


@pytest.mark.parametrize("case", list(CASES)[:2])
def test_maps_come_back_along_a_few_rings(data, case):
    changes = {"mission": {"thin": 100}, "instrument": {"detectors": ["Lx", "Ly", "Rx", "Ry"]}}
    changes["instrument"] |= {"samples_per_stroke": 128, "passband": {"high_ghz": 1200.0}}
    changes["map"] = {"nside": 256, "max_ghz": 900}
    found, alm, maps = run_case(data, case, changes, {"samples": 128, "high_ghz": 1200.0})
    truth = hp.alm2map(alm, 256)[:, found.pixel.values]
    for (name, values), expected in zip(maps.items(), truth, strict=False):
        assert rms(values - expected) < 0.1 * rms(expected), name
        assert values @ expected / (expected @ expected) == pytest.approx(1, abs=0.02), name


@pytest.mark.full
@pytest.mark.parametrize("case", CASES)
def test_maps_come_back_over_the_whole_sky(data, case):
    _, alm, maps = run_case(data, case, {}, {})
    truth = hp.ud_grade(hp.alm2map(alm, 512), 64)
    # At the poles, averaging Q and U over subpixels would mix their axes.
    kept = abs(hp.pix2ang(64, np.arange(49152), lonlat=True)[1]) < 85
    for (name, values), expected in zip(maps.items(), truth, strict=False):
        error = rms((values - expected)[kept]) / rms(expected[kept])
        slope = values @ expected / (expected @ expected)
        print(f"{case} {name}: residual {error:.2%} rms, slope {slope:.4f}")
        assert error < 0.06


def sky_map(data, name, **keys):
    component = {"type": "map", "path": data / "maps" / f"{name}.fits", "sed": "cmb"} | keys
    config = pixiefw.load_config({"seed": 1, "source": {"components": [component]}})
    (emission,) = config.source.components[0].emissions(16, None)
    return emission.alm


def test_the_nested_quadrupole_peaks_along_the_dipole(data):
    name = "kinquad_ns128_sm1degatns512_mk"
    with pytest.raises(pixiefw.ConfigError, match='unit = "mK_CMB" or "mK_RJ"'):
        sky_map(data, name, **GALACTIC)
    (alm,) = sky_map(data, name, unit="mK_CMB", **GALACTIC)
    peak = hp.Rotator(coord="EG")(hp.pix2vec(128, hp.alm2map(alm, 128).argmax()))
    assert abs(peak @ hp.ang2vec(264, 48, lonlat=True)) > np.cos(np.radians(1))


def test_a_masked_map_needs_to_be_told_what_is_missing(data):
    keys = {"unit": "mK_CMB"} | GALACTIC
    with pytest.raises(ValueError, match='4686 pixels hold no data; add missing = "zero"'):
        sky_map(data, f"{WMAP}_masked", **keys)
    values = hp.read_map(data / "maps" / f"{WMAP}_masked.fits", dtype=float)
    good = values[values > -1e30] * 1e-3
    for missing, mean in (("mean", good.mean()), ("zero", good.sum() / values.size)):
        alm = sky_map(data, f"{WMAP}_masked", missing=missing, **keys)
        assert alm[0, 0].real / np.sqrt(4 * np.pi) == pytest.approx(mean, rel=0.01)
