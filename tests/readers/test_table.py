import gzip
import lzma
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pixiefw
from pixiefw.api import read_table
from pixiefw.readers.header import unit_symbol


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
        ("l\ttt\n2\tabout 1.5\n3\t2.5\n4\t3.5\n", "line 2: 'about 1.5' is not a number"),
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
        "l,tt\uff08uK^2\uff09\n2,\uff11\uff0e\uff15\n3,2.5\n",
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


@pytest.mark.parametrize(
    ("header", "name", "symbol"),
    [
        ("delay (microns),v", "delay", "um"),
        ("Position [millimeters],Signal (V)", "position", "mm"),
        ("OPD (Millimetres),v (volts)", "opd", "mm"),
        ("z (in µm),v", "z", "um"),
        ("z [$\\mu$m],v", "z", "um"),
        ("z (mm optical),v", "z", "mm"),
        ("z(inches),v", "z", "inch"),
        ("z,v\nmicrometers,volts", "z", "um"),
        ("z,v\n(picoseconds),(a.u.)", "z", "ps"),
        ("delay_mm,v", "delay_mm", "mm"),
        ("delay / cm,v", "delay_/_cm", "cm"),
        ("Delay in nanometres,v", "delay_in_nanometres", "nm"),
        ("x (mm),x (inches)", "x_(mm)", "mm"),
        ("signal (forward),v", "signal_(forward)", None),
        ("signal_in,v", "signal_in", None),
    ],
)
def test_units_in_their_usual_spellings(tmp_path, header, name, symbol):
    (tmp_path / "t.csv").write_text(f"{header}\n0.5,7\n1.5,8\n", encoding="utf-8")
    table = read_table(tmp_path / "t.csv")
    assert next(iter(table)) == name == table.find(header.split(",")[0])
    assert unit_symbol(table.units.get(name, "")) == symbol


def test_an_empty_column_is_called_empty(tmp_path):
    (tmp_path / "t.csv").write_text("l,tt,ee [uK^2]\n2,1.5,\n3,2.5,\n")
    with pytest.raises(pixiefw.ConfigError, match="the column 'EE' is empty"):
        read_table(tmp_path / "t.csv").find("EE")


def test_names_that_are_also_units_do_not_make_a_title_the_header(tmp_path):
    (tmp_path / "t.csv").write_text("Run,seven\nsteps,volts\n0.5,7\n1.5,8\n")
    table = read_table(tmp_path / "t.csv")
    assert list(table[table.find("volts")]) == [7, 8]


def test_a_name_with_its_unit_left_in_still_finds_the_column(tmp_path):
    (tmp_path / "t.csv").write_text("delay (microns),v\n0.5,7\n1.5,8\n")
    assert list(read_table(tmp_path / "t.csv")["delay_(microns)"]) == [0.5, 1.5]


ROWS = "".join(f"{n} {n * n}.5\n" for n in range(300)).encode()
FIELD = b" 0.1E+01 -0.2E-03  0.3E-02  0.4E-05\n" * 9


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(ROWS)[:200], "gzip file is cut short"),
        (gzip.compress(ROWS)[:-8] + bytes(8), "gzip file is damaged"),
        (lzma.compress(ROWS), "compressed, but not with gzip"),
        (
            b"Field data in grid\n++++\n1\n 1 3 2 1\n 0 0\n -1 -1 1 1\n 3 3 0\n" + FIELD,
            "GRASP grid",
        ),
        (b"Field data in cuts\n -0.4E+01 0.1E+01 9 0.0E+00 3 1 2\n" + FIELD, "GRASP cut"),
        (b"##TITLE=x\n##XYDATA=(X++(Y..Y))\n1 2 3\n3 4 5\n", "JCAMP-DX"),
        (b"SIMPLE  =                    T" + b" " * 2850, "a FITS file"),
        (pickle.dumps([1.0]), "a Python pickle"),
        (np.arange(1.0, 9).tobytes(), "a binary file"),
        ("2 1\xa0016.5\n3 2\xa0500.5\n".encode(), "thousands mark.*line 1.*no-break space"),
        ("1;5,5\n2;1\u202f016,5\n3;4,5\n".encode(), "line 2.*no-break space"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_is_not_a_table_is_named_for_what_it_is(tmp_path, content, message):
    (tmp_path / "t.dat").write_bytes(content)
    with pytest.raises(pixiefw.ConfigError, match=message):
        dict(read_table(tmp_path / "t.dat", ["a", "b"]))
