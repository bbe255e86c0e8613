"""What goes in comes back."""

import healpy as hp
import numpy as np
import pytest
import reference as ref
from astropy.io import fits
from helpers import Given, coarse, cube, rms, seen, tiny

import pixiefw
from pixiefw.api import Spectrum

SHAPES = {
    "delta_t_k": (1e-4, lambda ghz: ref.planck(ghz, ref.T0 + 1e-4) - ref.planck(ghz)),
    "y": (1.77e-6, lambda ghz: 1.77e-6 * ref.y_shape(ghz)),
    "mu": (2e-8, lambda ghz: 2e-8 * ref.mu_shape(ghz)),
}


def short(**changes):
    """The paper's instrument, on short scans."""
    return tiny(**changes) | {"instrument": changes.get("instrument", {})}


@pytest.mark.parametrize("key", SHAPES)
def test_distortions_come_back(key):
    value, shape = SHAPES[key]
    results = pixiefw.run(short(source={"components": [{"type": "distortion", key: value}]}))
    found = seen(results["sky/distortion"].to_dataset())
    ghz, expected = found.frequency.values, ref.channels(shape)
    peak = abs(expected).max()
    through = abs(found.I.values - expected[:, None]).max() / peak
    band = (ghz > 150) & (ghz < 1000)
    plain = abs(found.I.values[band] - shape(ghz[band])[:, None]).max() / peak
    print(f"{key}: {through:.1e} of the peak through the response, {plain:.1e} plain")
    assert through < 1e-6
    assert plain < 1e-3
    assert abs(pixiefw.channels(results).response(shape) - expected).max() < 1e-8 * peak
    for name in ("Q", "U", "I_imag", "Q_imag", "U_imag"):
        assert abs(found[name]).max() < 1e-6 * peak


@pytest.mark.parametrize(
    "instrument",
    [
        {"apodization": "none"},
        {"apodization": "hann"},
        {"detectors": ["Rx"]},
        {"detectors": ["Ly", "Ry", "Lx"], "efficiency": {"Lx": 0.5}},
        {"efficiency": {"Lx": 0.5, "Ry": 0.9}, "transmission": {"A": 0.9, "B": 0.7}},
    ],
)
def test_known_instruments_are_calibrated(instrument):
    source = {"components": [{"type": "distortion", "y": 1e-5}]}
    found = seen(cube(short(instrument=instrument, source=source)))
    expected = 1e-5 * ref.channels(ref.y_shape, window=instrument.get("apodization", "quartic"))
    assert abs(found.I.values - expected[:, None]).max() < 1e-6 * expected.max()


def test_stowed_intensity_is_null():
    found = seen(cube(tiny(mission={"mode": "polarization"})))
    assert abs(found.I).max() < 1e-9 * abs(found.Q).max()


def test_a_line_has_its_flux_in_its_channel():
    line = Given(spectrum=Spectrum(lines=((3 * ref.CO_GHZ, 1e6),)))
    found = seen(cube(short(instrument={"apodization": "none"}, source={"components": [line]})))
    expected = np.where(np.arange(512) == 18, 1e6 / ref.WIDTH_GHZ["distortion"], 0)
    np.testing.assert_allclose(found.I.mean("pixel"), expected, atol=1e-3)


def write_sky(path, alm, nside, frame="E", nest=False, convention="COSMO"):
    maps = hp.alm2map(alm, nside) * [[1], [1], [-1 if convention == "IAU" else 1]]
    maps = hp.reorder(maps, r2n=True) if nest else maps
    hp.write_map(path, maps, nest=nest, coord=frame, column_units="K_CMB", dtype=float)
    fits.setval(path, "POLCCONV", value=convention, ext=1)
    return {"components": [{"type": "map", "path": path, "sed": "cmb"}]}


def check_polarized_sky(config, tmp_path, sizes, channel):
    alm = ref.random_alm(8, seed=2, scales=(1e-5, 1e-6, 1e-6))
    found = cube(config | {"source": write_sky(tmp_path / "sky.fits", alm, 16) | {"lmax": 16}})
    mode = found.attrs["mode"]
    assert (found.integration_time > 0).all()
    for name, truth in zip("IQU", ref.smoothed_maps(alm, 64), strict=True):
        if name != "I" or mode == "distortion":
            expected = truth * ref.channels(ref.dplanck, mode, pol=name != "I", **sizes)[channel]
            error = rms(found[name].values[channel] - expected) / rms(expected)
            print(f"{mode} {name}: {error:.2%} rms")
            assert error < 0.005


@pytest.mark.parametrize("mode", ["distortion", "polarization"])
def test_six_months_of_a_polarized_sky(tmp_path, mode):
    config = coarse(mission={"mode": mode})
    check_polarized_sky(config, tmp_path, {"samples": 32, "high_ghz": 300.0}, channel=4)


@pytest.mark.full
@pytest.mark.parametrize("mode", ["distortion", "polarization"])
def test_six_months_of_a_polarized_sky_at_full_size(tmp_path, mode):
    config = {"seed": 1, "mission": {"mode": mode}, "map": {"max_ghz": 400}}
    check_polarized_sky(config, tmp_path, {}, channel=7)


def test_polar_pixels_and_reversed_spin_keep_the_angle():
    alm = ref.random_alm(2, seed=5, scales=(0, 1e-6, 1e-6))
    sky = {"components": [Given(spectrum=Spectrum(ref.dplanck), alm=alm)]}
    mission = {"scans": 128, "orbit_days": 128 * 3072 / 86400, "spins_per_scan": 64}
    config = tiny(mission=mission | {"spin_reversal_orbits": 0.5}, source=sky, map={"nside": 8})
    found = cube(config)
    gain = ref.channels(ref.dplanck, samples=64, high_ghz=580.0, pol=True)[11]
    _, q, u = ref.smoothed_maps(alm, 8) * gain
    # Averaging Q and U on the local meridians would lose a third in the polar pixels.
    assert abs(found.Q[11] + 1j * found.U[11] - q - 1j * u).max() < 0.06 * rms(np.hypot(q, u))


@pytest.mark.parametrize("frame", ["G", "C"])
def test_another_frame_ordering_and_convention_give_the_same_cube(tmp_path, frame):
    alm = ref.random_alm(8, seed=2, scales=(1e-5, 1e-6, 1e-6))
    turned = hp.Rotator(coord=["E", frame]).rotate_alm(alm.copy())
    plain = write_sky(tmp_path / "plain.fits", alm, 16)
    other = write_sky(tmp_path / "other.fits", turned, 16, frame, nest=True, convention="IAU")
    first, second = (seen(cube(coarse(mission={"scans": 4}, source=s))) for s in (plain, other))
    for name in "IQU":
        error = rms(second[name].values - first[name].values) / rms(first[name].values)
        print(f"{frame} {name}: {error:.1e}")
        assert error < 1e-5


@pytest.mark.parametrize("demodulation", ["stroke", "sample"])
def test_temperature_does_not_leak_into_polarization(demodulation):
    config = {
        "seed": 1,
        "mission": {"scans": 4},
        "instrument": {"detectors": ["Lx"]},
        "map": {"max_ghz": 600, "demodulation": demodulation},
        "source": {"components": [{"type": "dipole"}, {"type": "cmb", "polarized": False}]},
    }
    found = seen(cube(config)).isel(frequency=slice(1, None))
    kelvin = found[["I", "Q", "U"]] / ref.dplanck(found.frequency.values)[:, None]
    worst_k = max(rms(kelvin[name].values, axis=1).max() for name in "QU")
    print(f"{demodulation}: {worst_k * 1e9:.1e} nK rms in the worst channel")
    assert rms(kelvin.I.values) > 1e-4
    assert worst_k < 1e-9


def test_sample_demodulation_gives_q_the_channels_of_i():
    alm = ref.random_alm(2, seed=5, scales=(0, 1, 1))
    sky = {"components": [Given(spectrum=Spectrum(lines=((200.0, 1e6),)), alm=alm)]}
    config = tiny(source=sky, instrument={"detectors": ["Lx"]}, map={"demodulation": "sample"})
    found = seen(cube(config)).Q.values[:, 0]
    expected = ref.transform(np.cos(2e9 * np.pi * 200 * ref.delays_m(samples=64) / ref.C)).real
    expected /= ref.rolloff(ref.WIDTH_GHZ["distortion"] * np.arange(32))
    np.testing.assert_allclose(found[:30] / found[10], expected[:30] / expected[10], atol=1e-6)
