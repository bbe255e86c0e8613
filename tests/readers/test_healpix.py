import bz2
import gzip
import lzma
import zipfile

import healpy as hp
import numpy as np
import pytest
import reference as ref
from astropy.io import fits
from helpers import tiny
from hypothesis import given
from hypothesis import strategies as st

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
        ("Micro-Kelvin (Rayleigh-Jeans)", 1e-6, "K_RJ"),
        ("uK-CMB", 1e-6, "K_CMB"),
        ("MJy per steradian", 1e6, "Jy/sr"),
        ("MJy.sr**-1", 1e6, "Jy/sr"),
        ("mK, antenna temperature", 1e-3, "K_RJ"),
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
        ({}, {"columns": [0, 1]}, "takes TEMPERATURE for Q"),
        ({}, {"sed": "line", "frequency_ghz": 115}, "go only together"),
    ],
)
def test_a_map_is_never_guessed_at(tmp_path, options, keys, message):
    component = {"type": "map", "path": write(tmp_path / "m.fits", **options), "sed": "cmb"} | keys
    with pytest.raises(pixiefw.ConfigError, match=rf"components\[0\]: .*m\.fits: .*{message}"):
        pixiefw.run(tiny(source={"components": [component]}), tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("size", [100, 2880 + 5, 2880 + 900, 6000])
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


CARDS = {"PIXTYPE": "HEALPIX", "NSIDE": 4, "ORDERING": "RING", "COORDSYS": "G", "BUNIT": "K_CMB"}
PARTIAL = {"INDXSCHM": "EXPLICIT", "OBJECT": "PARTIAL"}
I, Q, U = MAPS  # noqa: E741
PIXELS = np.arange(192)


def table(columns, **cards):
    hdu = fits.BinTableHDU(np.rec.fromarrays(list(columns.values()), names=list(columns)))
    hdu.header.update({key: value for key, value in (CARDS | cards).items() if value is not None})
    return hdu


def saved(folder, *tables):
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(folder / "m.fits", overwrite=True)
    return folder / "m.fits"


def beam():
    return table({"BEAM": np.ones(48)}, **dict.fromkeys(CARDS))


def cut_sky(names, **cards):
    rest = {"N_OBS": PIXELS * 0 + 1, "SERROR": I * 0}
    return [
        table({"PIXEL": PIXELS, "SIGNAL": values} | rest, EXTNAME=name, **PARTIAL, **cards)
        for values, name in zip(MAPS, names, strict=True)
    ]


LAYOUTS = {
    "cut sky, named": lambda: cut_sky(["TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"]),
    "cut sky, in another order": lambda: cut_sky(["I", "Q", "U"])[::-1],
    "cut sky, by POLAR alone": lambda: cut_sky([None] * 3, POLAR=".true."),
    "one column in each": lambda: [table({n: v}) for n, v in zip("TQU", MAPS, strict=True)],
    "the convention only in the first": lambda: [
        table({"T": I}, POLCCONV="IAU"),
        table({"Q": Q, "U": -U}, ORDERING=None, COORDSYS=None),
    ],
    "behind a beam": lambda: [beam(), table({"I": I, "Q": Q, "U": U})],
    "C++": lambda: [table({"signal": I, "Q-pol": Q, "U-pol": U})],
    "Planck": lambda: [
        table({"I_Stokes": I, "Q_Stokes": Q, "U_Stokes": U, "QQ_cov": I, "Hits": I})
    ],
    "Commander": lambda: [table({"I_ML": I, "Q_ML": Q, "U_ML": U, "Q_RMS": I, "BETA_ML": I})],
    "WMAP": lambda: [
        table({"TEMPERATURE": I, "Q_POLARISATION": Q, "U_POLARISATION": U, "SPUR_SIGNAL": I}),
        table({"N_OBS": I, "QQ": I, "QU": I, "UU": I}),
    ],
    "POL_CONV": lambda: [table({"I": I, "Q": Q, "U": -U}, POL_CONV="IAU")],
    "TEMPTYPE": lambda: [table({"I": I, "Q": Q, "U": U}, BUNIT="K", TEMPTYPE="THERMO")],
    "SKYCOORD": lambda: [table({"I": I, "Q": Q, "U": U}, COORDSYS=None, SKYCOORD="Galactic")],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_polarized_layouts(tmp_path, layout):
    found = read_map(saved(tmp_path, *LAYOUTS[layout]()))
    np.testing.assert_array_equal(found.values, MAPS)
    assert (found.unit.scale, found.frame) == ("K_CMB", "galactic")


def test_q_and_u_alone_have_no_intensity(tmp_path):
    path = write(tmp_path / "qu.fits", MAPS[1:])
    np.testing.assert_allclose(read_map(path).values, 1e-6 * MAPS * [[0], [1], [1]])
    found = read_map(write(tmp_path / "iqu.fits"), columns=(1, 2))
    np.testing.assert_allclose(found.values, 1e-6 * MAPS * [[0], [1], [1]])


@given(
    st.permutations(range(192)),
    st.integers(1, 192),
    st.sampled_from(["PIXEL", "PIX", "ipix", "cell", "INDEX"]),
    st.sampled_from(["i2", "u2", "i4", "i8", "f4", "f8"]),
    st.sampled_from(["RING", "NESTED"]),
)
def test_explicit_indices_are_read_as_healpy_does(
    tmp_path_factory, order, count, name, kind, ordering
):
    folder, pixels = tmp_path_factory.mktemp("explicit"), np.array(order[:count])
    columns = {name: pixels.astype(kind), "SIGNAL": I[pixels]}
    path = saved(folder, table(columns, ORDERING=ordering, **PARTIAL))
    expected = hp.ma(hp.read_map(path)).filled(np.nan)
    np.testing.assert_array_equal(read_map(path).values[0], expected)
    path = saved(folder, table(dict(reversed(columns.items())), ORDERING=ordering, **PARTIAL))
    np.testing.assert_array_equal(read_map(path).values[0], expected)


def test_a_run_of_pixels_without_indices(tmp_path):
    cards = {"OBJECT": "PARTIAL", "INDXSCHM": "IMPLICIT", "FIRSTPIX": 10, "LASTPIX": 57}
    found = read_map(saved(tmp_path, table({"T": I[10:58]}, **cards))).values[0]
    np.testing.assert_array_equal(found, np.where((PIXELS >= 10) & (PIXELS < 58), I, np.nan))


@pytest.mark.parametrize(
    ("mark", "cards"),
    [
        (-1637500000, {}),
        (-99, {"TNULL1": -99}),
        (-99, {"TNULL1": -99, "TSCAL1": 1e-3, "TZERO1": 5.0}),
        (-1637500000, {"TSCAL1": 1e-6}),
        (-99, {"BAD_DATA": "-99"}),
    ],
)
def test_integers_that_stand_for_no_data(tmp_path, mark, cards):
    path = saved(tmp_path, table({"T": np.where(PIXELS < 5, mark, PIXELS - 103).astype("i4")}))
    # As bytes, so that astropy does not scale the stored values to suit the new cards.
    added = "".join(str(fits.Card(*card)) for card in cards.items()).encode() + b"END".ljust(80)
    head, _, rest = path.read_bytes().rpartition(b"END".ljust(len(added)))
    path.write_bytes(head + added + rest)
    expected = (PIXELS - 103) * cards.get("TSCAL1", 1) + cards.get("TZERO1", 0)
    np.testing.assert_allclose(read_map(path).values[0], np.where(PIXELS < 5, np.nan, expected))


@pytest.mark.parametrize(
    ("columns", "cards", "keys", "message"),
    [
        ({"Q_STOKES": Q}, {}, {}, "holds Q but no U"),
        ({"Q_ML": Q, "N_OBS": I}, {}, {}, "holds Q but no U"),
        ({"SIGNAL": U}, {"EXTNAME": "U_POLARISATION"}, {}, "holds U but no Q"),
        ({"Q": Q, "U": U}, {}, {"columns": (0,)}, "takes Q for I"),
        ({"I": I, "U": U, "Q": Q}, {}, {"columns": (0, 1, 2)}, "takes U for Q"),
        ({"A": I, "Q": Q, "U": U}, {}, {}, "cannot tell which of 0 A, 1 Q, 2 U"),
        ({"T": I}, {}, {"columns": ("X",)}, "by name or number: 0 T"),
        ({"PIX": PIXELS // 2, "T": I}, PARTIAL, {}, "pixel 0 is listed more than once"),
        ({"PIX": PIXELS + 1, "T": I}, PARTIAL, {}, "numbered 1 to 192, do not fit"),
        ({"PIX": PIXELS / 2, "T": I}, PARTIAL, {}, "does not hold a whole number"),
        ({"T": I, "X": I}, PARTIAL, {}, "no column clearly holds them"),
        ({"PIX": PIXELS}, PARTIAL, {}, "no values"),
        ({"T": I[:100]}, {}, {}, "100 pixels do not fit a HEALPix map of NSIDE 4"),
        ({"UNIQ": PIXELS, "T": I}, {"ORDERING": "NUNIQ"}, {}, "multi-order"),
        ({"T": I}, {"COORDSYS": None, "SKYCOORD": "Galactic"}, {"frame": "ecliptic"}, "SKYCOORD"),
        ({"T": I}, {"SKYCOORD": "Ecliptic"}, {}, "has both COORDSYS = 'G' and SKYCOORD"),
        ({"Q": Q, "U": U}, {"POL_CONV": "IAU"}, {"convention": "COSMO"}, "contradicts POL_CONV"),
        ({"Q": Q, "U": U}, {"POLCCONV": "other"}, {}, "'other' is unknown; add convention"),
        ({"T": I}, {"FREQ": "408 MHz"}, {"frequency_ghz": 408}, "contradicts FREQ"),
        ({"T": I}, {"FREQ": (408, "[MHz]")}, {"frequency_ghz": 408}, "contradicts FREQ"),
        ({"T": I}, {"NU_REF": "545.0 GHz"}, {"frequency_ghz": 353}, "contradicts NU_REF"),
        ({"T": I}, {"BUNIT": "K", "TEMPTYPE": "ANTENNA"}, {"unit": "K_CMB"}, "TEMPTYPE"),
        ({"T": I}, {"BUNIT": "Jy/beam"}, {"unit": "Jy/sr"}, "not a surface brightness"),
    ],
)
def test_an_unclear_or_contradicted_file_is_refused(tmp_path, columns, cards, keys, message):
    with pytest.raises(pixiefw.ConfigError, match=message):
        read_map(saved(tmp_path, table(columns, **cards)), **keys)


@pytest.mark.parametrize("card", ["408 MHz", "0.408GHz", 408, 4.08e8, "4.08E+08 Hz", "P-band"])
def test_a_frequency_that_agrees_is_accepted(tmp_path, card):
    path = saved(tmp_path, table({"T": I}, FREQ=card))
    np.testing.assert_array_equal(read_map(path, frequency_ghz=0.408).values[0], I)


def test_what_is_not_read_is_named(tmp_path, caplog):
    path = saved(tmp_path, table({"T": I, "N_OBS": I}), table({"T": Q}), beam())
    np.testing.assert_array_equal(read_map(path).values, [I])
    assert "but not 1 N_OBS (extension 1), 2 T (extension 2)" in caplog.text
    assert "holds no map: extension 3" in caplog.text
    caplog.clear()
    np.testing.assert_array_equal(read_map(path, columns=(2,)).values, [Q])
    assert not caplog.text
    read_map(path, columns=("T",))
    assert "but not 2 T (extension 2)" in caplog.text
    read_map(saved(tmp_path, table({"T": I}, POLAR=True)))
    assert "no Q and U were found" in caplog.text


@given(st.floats(0, 1, exclude_max=True), st.booleans())
def test_a_file_cut_anywhere_is_never_read_in_part(tmp_path_factory, share, zipped):
    path = saved(tmp_path_factory.mktemp("cut"), *cut_sky("IQU"))
    data = gzip.compress(path.read_bytes()) if zipped else path.read_bytes()[:-2880]
    path.write_bytes(data[: 10 + int(share * (len(data) - 10))])
    with pytest.raises(pixiefw.ConfigError, match="gzip file is cut" if zipped else "cut short"):
        read_map(path)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (b"VERSION: TICRA-EM-FIELD-V0.1\nField data in grid\n++++\n1\n1 3 2 1\n", "GRASP"),
        (b"\x89HDF\r\n\x1a\n", "HDF5"),
        (b"1 2 3\n", "is not a FITS file"),
        (gzip.compress(b"SIMPLE" * 99)[:-8] + bytes(8), "gzip file is damaged"),
    ],
    ids=["empty", "GRASP", "HDF5", "text", "checksum"],
)
def test_another_format_is_named(tmp_path, data, message):
    (tmp_path / "m.fits").write_bytes(data)
    with pytest.raises(pixiefw.ConfigError, match=message):
        read_map(tmp_path / "m.fits")


@pytest.mark.parametrize("kind", ["bz2", "xz", "zip"])
def test_other_compressions(tmp_path, kind):
    data, path = write(tmp_path / "m.fits").read_bytes(), tmp_path / f"m.fits.{kind}"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("m.fits", data)
    if kind != "zip":
        path.write_bytes({"bz2": bz2, "xz": lzma}[kind].compress(data))
    np.testing.assert_allclose(read_map(path).values, 1e-6 * MAPS)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(pixiefw.ConfigError, match="cannot be unpacked"):
        read_map(path)


@pytest.mark.parametrize("card", ["GCOUNT  = -3", "TTYPE1  = 7", "NAXIS2  = 'x'", "TFORM1  = 2"])
def test_a_damaged_header_is_reported(tmp_path, card):
    data = (path := write(tmp_path / "m.fits")).read_bytes()
    start = data.index(card[:9].encode())
    path.write_bytes(data[:start] + card.encode().ljust(80) + data[start + 80 :])
    with pytest.raises(pixiefw.ConfigError, match="a header is damaged"):
        read_map(path)


def test_an_image_or_a_spectrum_is_not_a_map(tmp_path):
    with pytest.raises(pixiefw.ConfigError, match="holds an image, but no table"):
        read_map(saved(tmp_path, fits.ImageHDU(MAPS)))
    hp.write_cl(tmp_path / "cl.fits", np.ones((4, 41)))
    with pytest.raises(pixiefw.ConfigError, match=r"has no NSIDE, and 41 values of .*GRADIENT"):
        read_map(tmp_path / "cl.fits")


@pytest.mark.parametrize(("fields", "mmax", "lmax"), [(3, 12, 383), (1, 5, 12), (3, 12, 7)])
def test_coefficients_come_back_exactly(tmp_path, fields, mmax, lmax):
    alm = ref.random_alm(12, seed=1)[:fields]
    hp.write_alm(tmp_path / "alm.fits", list(alm), mmax=mmax)
    keys = {"path": tmp_path / "alm.fits", "sed": "cmb", "unit": "mK_CMB", "frame": "ecliptic"}
    config = pixiefw.load_config(tiny(source={"components": [{"type": "map"} | keys]}))
    (found,) = config.source.components[0].emissions(lmax, None)
    top = hp.Alm.getlmax(found.alm.shape[1])
    kept = alm * (hp.Alm.getlm(12)[1] <= mmax)
    expected = [1e-3 * hp.resize_alm(part, 12, 12, top, top) for part in kept]
    assert top >= min(lmax, 12)
    np.testing.assert_allclose(found.alm, expected, atol=1e-9 * abs(alm).max() * 1e-3)


def test_faulty_coefficients_are_refused(tmp_path):
    path, keys = tmp_path / "alm.fits", {"unit": "K_CMB", "frame": "galactic"}
    hp.write_alm(path, list(ref.random_alm(4, seed=1)[:2]))
    with pytest.raises(pixiefw.ConfigError, match="holds 2 sets"):
        read_map(path, **keys)
    fits.BinTableHDU(fits.getdata(path, 1)[1:]).writeto(path, overwrite=True)
    with pytest.raises(pixiefw.ConfigError, match="must list each"):
        read_map(path, **keys)
