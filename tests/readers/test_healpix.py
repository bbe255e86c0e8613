import healpy as hp
import numpy as np
import pytest
import reference as ref
from helpers import tiny

import pixiefw
from pixiefw.api import read_map
from pixiefw.readers.units import parse_unit

MAPS = np.random.default_rng(0).normal(size=(3, 192))


def write(path, maps=MAPS, **options):
    hp.write_map(path, maps, dtype=float, **{"coord": "G", "column_units": "uK_CMB"} | options)
    return path


@pytest.mark.parametrize(
    ("text", "factor", "scale"),
    [
        ("K_CMB", 1, "K_CMB"),
        ("Kcmb", 1, "K_CMB"),
        ("mK, thermodynamic", 1e-3, "K_CMB"),
        ("µK_RJ", 1e-6, "K_RJ"),
        ("μK_{CMB}", 1e-6, "K_CMB"),
        ("muK_RJ", 1e-6, "K_RJ"),
        ("MJy sr^-1", 1e6, "Jy/sr"),
        ("mJy/sr", 1e-3, "Jy/sr"),
        ("K_RJ km/s", 1, "K_RJ km/s"),
        ("mK", 1e-3, "K"),
    ],
)
def test_unit_spellings(text, factor, scale):
    assert parse_unit(text) == (factor, scale)


@pytest.mark.parametrize("text", ["MK_CMB", "MJy", "counts", "", "Jy/beam"])
def test_what_is_not_a_unit(text):
    assert parse_unit(text) is None


def test_layouts_give_the_same_map(tmp_path):
    iau = hp.reorder(MAPS * [[1], [1], [-1]], r2n=True)
    paths = [
        write(tmp_path / "plain.fits"),
        write(tmp_path / "zipped.fits.gz"),
        write(tmp_path / "iau.fits", iau, nest=True, extra_header=[("POLCCONV", "IAU")]),
        write(
            tmp_path / "turned.fits", MAPS[::-1], column_names=["U_STOKES", "Q_STOKES", "I_STOKES"]
        ),
        write(tmp_path / "milli.fits", MAPS / 1e3, column_units="mK_CMB"),
    ]
    for path in paths:
        np.testing.assert_allclose(read_map(path).values, 1e-6 * MAPS)


def test_a_partial_map_is_nan_where_it_has_no_data(tmp_path):
    partial = np.where(np.arange(192) < 10, hp.UNSEEN, MAPS)
    found = read_map(write(tmp_path / "part.fits", partial, partial=True)).values
    np.testing.assert_allclose(found, np.where(np.arange(192) < 10, np.nan, 1e-6 * MAPS))


@pytest.mark.parametrize(
    ("options", "keys", "message"),
    [
        ({"column_units": None}, {}, 'gives no unit; add unit = "'),
        ({"coord": None}, {}, 'no COORDSYS; add frame = "galactic"'),
        ({}, {"unit": "mK_CMB"}, "contradicts the header's 'uK_CMB'"),
        ({}, {"frame": "ecliptic"}, "contradicts COORDSYS"),
        ({}, {"ordering": "nested"}, "contradicts ORDERING"),
        ({}, {"unit": "furlongs"}, "'furlongs' is unknown"),
        ({"column_units": "uK_RJ"}, {}, "add frequency_ghz"),
        ({"column_names": ["A", "B", "C"]}, {}, r"add columns = \["),
        ({}, {"columns": [0, 1]}, "one or three"),
        ({}, {"sed": "line", "frequency_ghz": 115}, "go only together"),
    ],
)
def test_a_map_is_never_guessed_at(tmp_path, options, keys, message):
    component = {"type": "map", "path": write(tmp_path / "m.fits", **options), "sed": "cmb"} | keys
    with pytest.raises(pixiefw.ConfigError, match=rf"components\[0\]: .*m\.fits: .*{message}"):
        pixiefw.run(tiny(source={"components": [component]}), tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("size", [0, 100, 6000])
def test_a_cut_file_is_reported(tmp_path, size):
    path = write(tmp_path / "m.fits")
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(pixiefw.ConfigError, match="not a whole FITS file"):
        read_map(path)


def test_a_maps_own_smoothing_is_undone(tmp_path):
    alm = ref.random_alm(12, seed=1)
    smooth = hp.alm2map(alm.copy(), 16, fwhm=np.radians(8))
    path = write(tmp_path / "m.fits", smooth, coord="E", column_units="K_CMB")
    component = {"type": "map", "path": path, "sed": "cmb", "fwhm_deg": 8}
    (part,) = pixiefw.load_config(tiny(source={"components": [component]})).source.components
    np.testing.assert_allclose(next(part.emissions(12, None)).alm, alm, atol=1e-8)


def test_a_map_past_the_limit_is_refused(tmp_path):
    path = write(tmp_path / "m.fits", partial=True)
    card = b"NSIDE   = " + b"4".rjust(20)
    path.write_bytes(path.read_bytes().replace(card, card[:-5] + b"16384"))
    with pytest.raises(pixiefw.ConfigError, match="NSIDE 16384 is over the limit of 8192"):
        read_map(path)


def test_a_mask_needs_no_unit(tmp_path):
    path = write(tmp_path / "m.fits")
    np.testing.assert_array_equal(read_map(path, columns=(0,), unitless=True).values, MAPS[:1])
