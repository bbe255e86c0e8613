"""PySM's dust at 353 GHz and synchrotron at 30 GHz, scaled to its maps at other frequencies."""

import healpy as hp
import numpy as np
import pytest
import reference as ref
from astropy import units as u
from helpers import rms, seen

import pixiefw
from pixiefw.plugins.components.map import Map

MODELS = {"dust": ("check1therm", 353, (30, 100)), "synchrotron": ("check2synch", 30, (100,))}


def component(data, sed, **keys):
    prefix, ghz, _ = MODELS[sed]
    dust = data / "maps" / "pysm_d1_beta_temperature_64.fits"
    index = {"path": data / "maps" / "pysm_s1_index_64.fits", "defined_in": "K_RJ"}
    keys |= {"index": index} if sed == "synchrotron" else {"beta": {"path": dust, "column": "BETA"}}
    keys |= {"temperature_k": {"path": dust, "column": "TEMP"}} if sed == "dust" else {}
    return Map(path=data / "maps" / f"{prefix}_{ghz}p0_64.fits", sed=sed, frequency_ghz=ghz, **keys)


def pysm_alm(data, sed, ghz):
    maps = hp.read_map(data / "maps" / f"{MODELS[sed][0]}_{ghz}p0_64.fits", None, float) * u.uK
    maps = maps.to_value(u.Jy / u.sr, u.brightness_temperature(ghz * u.GHz))
    return hp.Rotator(coord="GE").rotate_alm(hp.map2alm(maps, lmax=128, iter=6))


@pytest.mark.parametrize("sed", MODELS)
def test_the_other_frequencies_before_the_beam(data, sed):
    emissions = list(component(data, sed).emissions(128, None))
    for ghz in MODELS[sed][2]:
        alm = sum(e.spectrum.continuum(np.array([ghz], float)) * e.alm for e in emissions)
        found, expected = hp.alm2map(alm, 64), hp.alm2map(pysm_alm(data, sed, ghz), 64)
        error = rms(found - expected, axis=1) / rms(expected, axis=1)
        print(f"{sed} at {ghz} GHz: I, Q and U differ by {error} rms")
        assert error.max() < 2e-5


@pytest.mark.parametrize("sed", [pytest.param("dust", marks=pytest.mark.full), "synchrotron"])
def test_the_other_frequencies_in_a_cube(data, sed, monkeypatch):
    # Channels of 10 GHz lie at the maps' frequencies, and small pixels add no smoothing.
    instrument = {"distortion_channel_ghz": 10, "samples_per_stroke": 64}
    config = {
        "seed": 1,
        "mission": {"thin": 1200},
        "instrument": instrument | {"passband": {"high_ghz": 160}},
        "map": {"nside": 512, "max_ghz": 101},
        "source": {"components": [component(data, sed, band_ghz=(10, 160))], "lmax": 128},
    }
    cube = seen(pixiefw.run(config, workers=1)["sky/distortion"].to_dataset())
    # A channel is an average over its response, here taken for a typical spectrum.
    monkeypatch.setitem(ref.WIDTH_GHZ, "distortion", 10.0)
    typical = {"dust": lambda g: g**1.54 * ref.planck(g, 21), "synchrotron": lambda g: 1 / g}[sed]
    channels = np.array([ref.channels(typical, samples=64, high_ghz=160, pol=p) for p in (0, 1, 1)])
    for ghz in MODELS[sed][2]:
        gain = channels[:, ghz // 10, None] / typical(ghz)
        alm = [hp.almxfl(part, ref.tophat_window(128)) for part in pysm_alm(data, sed, ghz)]
        expected = gain * hp.alm2map(alm, 512)[:, cube.pixel.values]
        found = np.array([cube[name].sel(frequency=ghz).values for name in "IQU"])
        # Q and U count together, since either alone may be faint along these few rings.
        error = [rms((found - expected)[r]) / rms(expected[r]) for r in (0, slice(1, 3))]
        print(f"{sed} at {ghz} GHz: I and P differ by {error[0]:.2%} and {error[1]:.2%} rms")
        assert max(error) < 0.01
