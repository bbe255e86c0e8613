import gzip

import healpy as hp
import numpy as np
import pytest
import reference as ref
from helpers import tiny
from hypothesis import given
from hypothesis import strategies as st

import pixiefw
from pixiefw.api import read_map, read_table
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


@given(
    st.sampled_from([(" ", "."), ("\t", "."), (",", "."), (";", ","), ("\t", ","), (" ", ",")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    st.sampled_from(["", "# ", "Spectra in µK, 2018\n"]),
    st.booleans(),
)
def test_tables_as_people_save_them(tmp_path_factory, marks, encoding, newline, lead, zipped):
    gap, point = marks
    rows = [["L", "TT"], ["2", f"1016{point}73"], ["3", f"-9{point}5E-01"]]
    data = (lead + newline.join(gap.join(row) for row in rows) + newline).encode(encoding)
    path = tmp_path_factory.mktemp("table") / "t.txt"
    path.write_bytes(gzip.compress(data) if zipped else data)
    assert {k: list(v) for k, v in read_table(path).items()} == {
        "l": [2, 3],
        "tt": [1016.73, -0.95],
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("l tt\n2 1\n3 n/a\n", "line 3: 'n/a' is not a number"),
        ("l tt\n2 n/a\n3 1\n", "line 2: 'n/a' is not a number"),
        ("l tt ee\n2 1 1\n3 1\n", "line 3 has 2 values"),
        ("l;tt\n2;1,016\n3;2,500\n", "decimals or thousands"),
        ("2 1\n3 1\n", "no header line"),
        ("# nothing\n", "no rows"),
    ],
)
def test_an_unclear_table_is_refused(tmp_path, text, message):
    (tmp_path / "t.txt").write_text(text)
    with pytest.raises(pixiefw.ConfigError, match=message):
        dict(read_table(tmp_path / "t.txt"))


@pytest.mark.parametrize(
    "text",
    [
        "note,l,,tt,\nlow,2,,1.5,\nnear 3 or 4,3,,2.5,\n",
        'l,tt,note\n2,1.5,"two,\nlines"\n3,2.5,"x"\n',
        ",l,tt\n0,2,1.5\n1,3,2.5\n",
        "sep=;\n2018 best fit;\nL;TT\n-;µK²\n2;1,5\n3;2,5\nSource: a paper;\n",
        "l\ttt\n\tuK^2\n2\t1.5\n3\t2.5\n",
        "# l  TT [uK^2]\n2 1.5\n3 2.5  # the last\n",
        "l tt\n(1) (uK^2)\n2\t\t1.5\n3\t2.5\n",
        "# 1:l 2:TT\n2, 1.5\n3, 2.5\n",
        "# l tt ee bb\n2 4\n2 1.5 0 0\n3 2.5 0 0\n",
    ],
)
def test_text_columns_empty_ones_and_units_rows(tmp_path, text):
    (tmp_path / "t.txt").write_text(text, encoding="utf-8")
    table = read_table(tmp_path / "t.txt")
    assert (table["l"].tolist(), table["tt"].tolist()) == ([2, 3], [1.5, 2.5])
    assert ("tt" in table.units) == ("K" in text)


@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A", "####", "", "NaN", "1e999", "about 2"])
@pytest.mark.parametrize("row", [0, 1, 2])
def test_a_bad_cell_never_costs_its_row_in_silence(tmp_path, cell, row):
    rows = [f"{cell if n == row else n},0.5,1" for n in range(3)]
    (tmp_path / "t.csv").write_text("\n".join(["x,y,z", *rows]))
    with pytest.raises(pixiefw.ConfigError, match=f"line {row + 2}: .* column 'x'"):
        read_table(tmp_path / "t.csv")["x"]


def spectra(path, header, **keys):
    path.write_text(f"{header}\n2,6,0\n3,12,0\n", encoding="utf-8")
    config = tiny(source={"components": [{"type": "cmb", "path": path} | keys]})
    return pixiefw.load_config(config).source.components[0].power_spectra(3)[0, 2:]


def test_a_header_says_what_its_spectra_are_and_is_not_contradicted(tmp_path):
    path = tmp_path / "t.csv"
    for header, keys in [
        ("ℓ,D_ℓ^TT (µK²),D_ℓ^EE (µK²)", {}),
        ("L,TT,EE", {"quantity": "Dℓ", "unit": "μK^2"}),
    ]:
        np.testing.assert_allclose(spectra(path, header, **keys), 2e-12 * np.pi)
    np.testing.assert_allclose(spectra(path, "ell,Cl TT,x", unit="K2"), [6, 12])
    for header, keys, message in [
        ("l,Dl_TT,x", {"quantity": "Cl", "unit": "K2"}, "'Cl' contradicts the header's 'Dl'"),
        ("l,TT [K^2],x", {"quantity": "Cl", "unit": "uK2"}, "contradicts the header's 'K2'"),
        ("l,TT,x", {"unit": "K2"}, 'add quantity = "Dl" or "Cl"'),
        ("l,Dl_TT,Cl_EE", {"unit": "K2"}, "mix Cl and Dl"),
    ]:
        with pytest.raises(ValueError, match=message):
            spectra(path, header, **keys)


def test_files_past_the_limits_are_refused(tmp_path):
    (tmp_path / "a.toml").write_bytes(gzip.compress(b"#" * (10**7 + 1)))
    with pytest.raises(pixiefw.ConfigError, match="over the limit of 10 MB"):
        pixiefw.load_config(tmp_path / "a.toml")
    path = write(tmp_path / "m.fits", partial=True)
    card = b"NSIDE   = " + b"4".rjust(20)
    path.write_bytes(path.read_bytes().replace(card, card[:-5] + b"16384"))
    with pytest.raises(pixiefw.ConfigError, match="NSIDE 16384 is over the limit of 8192"):
        read_map(path)


def test_a_mask_needs_no_unit(tmp_path):
    path = write(tmp_path / "m.fits")
    np.testing.assert_array_equal(read_map(path, columns=(0,), unitless=True).values, MAPS[:1])


def test_configs_in_any_letter_case(tmp_path):
    (tmp_path / "a.toml").write_text(
        'Seed = 1\n[Mission]\nMode = "Both"\nScans = 4\n[INSTRUMENT]\ndetectors = ["LX", "ry"]\n'
        'Efficiency = {lx = 0.5}\n[Source]\nComponents = [{Type = "CMB", R = 0.1}]\n'
        '[[Effects]]\nTYPE = "One_Over_F"\nLabel = "Pink"\nKnee_Hz = 2\n'
    )
    changes = {"MISSION.Days": 3, "effects.pink.SLOPE": 2, "Map.Nside": 4}
    assert pixiefw.load_config(tmp_path / "a.toml", changes) == pixiefw.load_config(
        {
            "seed": 1,
            "mission": {"mode": "both", "days": 3},
            "instrument": {"detectors": ["Lx", "Ry"], "efficiency": {"Lx": 0.5}},
            "map": {"nside": 4},
            "source": {"components": [{"type": "cmb", "r": 0.1}]},
            "effects": [{"type": "one_over_f", "label": "Pink", "knee_hz": 2, "slope": 2}],
        }
    )
    with pytest.raises(pixiefw.ConfigError, match="'seed' and 'Seed' are the same key"):
        pixiefw.load_config({"seed": 1, "Seed": 2})


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("days = 1,5", "decimal point"),
        ("mode = “both”", "straight quotes"),
        ("mode = both", "in quotes"),
        (r'path = "C:\Users"', "forward slashes"),
    ],
)
def test_a_slip_in_a_config_is_explained(tmp_path, line, hint):
    (tmp_path / "a.toml").write_text(f"seed = 1\n{line}\n", encoding="utf-8")
    with pytest.raises(pixiefw.ConfigError, match=f"line 2.*{hint}"):
        pixiefw.load_config(tmp_path / "a.toml")


def test_all_jackknives_share_the_keys_that_they_have(tmp_path):
    body = "    def bin(self, ring): ...\n    def finish(self, sums, setup): ...\n"
    (tmp_path / "own.py").write_text(
        "from pixiefw.api import Jackknife\n"
        + "".join(
            f"class {name}(Jackknife):\n    name = '{name}'\n    {field}: int = 0\n{body}"
            for name, field in (("a", "cut"), ("b", "other"), ("c", "cut"))
        )
    )

    def own(jackknives):
        config = pixiefw.load_config(tiny(plugins=[tmp_path / "own.py"], jackknives=jackknives))
        return {j.key: getattr(j, "cut", None) for j in config.jackknives if len(j.name) == 1}

    assert own("all") == {"a": 0, "b": None, "c": 0}
    assert own([{"type": "All", "cut": 5}, {"type": "c", "cut": 1}]) == {"a": 5, "b": None, "c": 1}
    with pytest.raises(pixiefw.ConfigError, match="Did you mean 'cut'"):
        own([{"type": "all", "cutt": 5}])


@pytest.mark.parametrize("header", ["delay,signal\n", ""])
@pytest.mark.parametrize("first", ["NaN,5", ",5", "n/a,5", "nan,nan", "NaN,5\n,6"])
def test_a_gap_in_the_first_row_does_not_make_it_the_header(tmp_path, header, first):
    (tmp_path / "t.csv").write_text(f"{header}{first}\n0.5,7\n1.5,8\n2.5,9\n")
    table = read_table(tmp_path / "t.csv", None if header else ["delay", "signal"])
    expected = [np.nan] * len(first.splitlines()) + [0.5, 1.5, 2.5]
    np.testing.assert_array_equal(table.column("delay", gaps=True), expected)


@pytest.mark.parametrize("row", ["inf,5", "#DIV/0!,5", "about -1.5,5", "(1.5),(0.2)", "2-,5"])
def test_a_bad_first_value_is_named_with_its_line(tmp_path, row):
    (tmp_path / "t.csv").write_text(f"delay,signal\n{row}\n0.5,7\n1.5,8\n2.5,9\n")
    with pytest.raises(pixiefw.ConfigError, match=r"line 2: .* is not a number, in column 'delay'"):
        read_table(tmp_path / "t.csv")["delay"]


@pytest.mark.parametrize(
    "top", ["100GHz,353", "Run,2\nghz,353", "ghz,353\n[GHz],1", "ghz,353\n-,1"]
)
def test_a_header_may_hold_a_number(tmp_path, top):
    (tmp_path / "t.csv").write_text(f"{top}\n0.5,7\n1.5,8\n2.5,9\n")
    assert list(read_table(tmp_path / "t.csv")["353"]) == [7, 8, 9]
