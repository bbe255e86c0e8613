import gzip

import numpy as np
import pytest
from helpers import tiny
from hypothesis import given
from hypothesis import strategies as st

import pixiefw
from pixiefw.api import read_table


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


def test_files_past_the_limits_are_refused(tmp_path):
    (tmp_path / "a.toml").write_bytes(gzip.compress(b"#" * (10**7 + 1)))
    with pytest.raises(pixiefw.ConfigError, match="over the limit of 10 MB"):
        pixiefw.load_config(tmp_path / "a.toml")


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
