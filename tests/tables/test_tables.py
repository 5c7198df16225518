"""Tables as people save them, through the reader and through `hdiff diff`."""

import csv

import numpy as np
import pandas as pd
import pytest

from hdiff_jax import InputError
from hdiff_jax._signals.design.design import Design
from hdiff_jax._signals.differentiate import differentiate
from hdiff_jax._tables import cells
from hdiff_jax._tables.recording import read_recording
from tests.support.logs import sample_text
from tests.support.paths import FIXTURES, SAMPLE

DESIGN = FIXTURES / "design_v1.json"
ROWS = "0.0,1.5\n0.25,-2.25\n0.5,1234.5\n1.0,4\n"
CLEAN = "time,Höhe\n" + ROWS
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def table(tmp_path):
    def write(content):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


FORMS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "aligned": "  " + CLEAN.replace(",", "   ").replace("\n", " \n  "),
    "comma and space": CLEAN.replace(",", ", "),
    "decimal commas": GERMAN,
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "grouped": GERMAN.replace("1234", "1.234"),
    "grouped in quotes": CLEAN.replace("1234.5", '"1,234.5"'),
    "typeset minus": CLEAN.replace("-", "−"),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "title": "Test rig 7\n2024-03-01\n\n" + CLEAN,
    "settings": "Device,Laser\nRate,100\n" + CLEAN,
    "separator hint": "sep=;\n" + GERMAN,
    "units": "time,Höhe\ns,m\n" + ROWS,
    "bracketed units": "Run 1,\ntime,Höhe\n[s],[mm]\n" + ROWS,
    "no units": "time,Höhe\n-,-\n" + ROWS,
    "comments": "# made by a logger\n# time Höhe\n" + ROWS.replace(",", " ") + "# end\n",
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n") + ",\n",
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "capitals": CLEAN.upper(),
    "decomposed": CLEAN.replace("ö", "o\u0308"),
    "time second": "Höhe,time\n1.5,0\n-2.25,0.25\n1234.5,0.5\n4,1\n",
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("names", [{}, {"time": "Time", "column": "höhe"}], ids=["bare", "named"])
def test_every_form_reads_like_the_clean_file(table, form, names):
    data = read_recording(table(FORMS[form]), **names)
    assert data.t.tolist() == [0, 0.25, 0.5, 1]
    assert data.values.tolist() == [1.5, -2.25, 1234.5, 4]
    assert cells.key(data.name) == "höhe"


def test_legacy_code_pages(table):
    with pytest.warns(UserWarning, match="cp1252"):
        assert read_recording(table(CLEAN.encode("cp1252"))).name == "Höhe"
    russian = table(CLEAN.replace("Höhe", "угол").encode("cp1251"))
    assert read_recording(russian, encoding="cp1251").name == "угол"


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ("0,5\n1,6\n", {}, [5, 6]),
        ("0,5,7\n1,6,8\n", {"time": "1", "column": "3"}, [7, 8]),
        (",t,x\n0,0,5\n1,1,6\n", {"column": "x"}, [5, 6]),
        ("t, x, note\n0, 5, run 1\n1, 6, run 2\n", {"column": "x"}, [5, 6]),
        ('t,x,note\n0,5,"a,\nb"\n1,6,c\n', {"column": "x"}, [5, 6]),
        ("t (s) x (m)\n0 5\n1 6\n", {"column": "x (m)"}, [5, 6]),
        ("t,x\n0,\n1,NA\n2,6\n3,#N/A\n4,7\n5", {}, [np.nan, np.nan, 6, np.nan, 7, np.nan]),
        ("t,x\n0,5\n1,6\n", {"dt": 1}, [5, 6]),
        ("x\n1,5\n2,25\n", {"dt": 1}, [1.5, 2.25]),
        ('x\nNaN\n1\n""\n#N/A\n3\n', {"dt": 1}, [np.nan, 1, np.nan, np.nan, 3]),
        ("x,y\n1,2\n,\n3,4\n,\n", {"dt": 1, "column": "y"}, [2, np.nan, 4]),
        ("t;x\n0;1,234\n1;2,345\n", {}, [1.234, 2.345]),
        ("t\tx\n0\t1,234\n1\t2,345\n", {"decimal": "."}, [1234, 2345]),
    ],
)
def test_other_layouts(table, content, options, values):
    np.testing.assert_array_equal(read_recording(table(content), **options).values, values)


def test_blank_lines_in_one_column_draw_a_warning(table):
    with pytest.warns(UserWarning, match="1 blank"):
        assert len(read_recording(table("x\n1\n\n2\n"), dt=1).t) == 2


@pytest.mark.parametrize(
    ("first", "second", "seconds"),
    [
        ("1700000000.000000001", "1700000000.000000003", 2e-9),
        ("1700000000000000001", "1700000000000000003", 2),
        ("1.700000000001e9", "1.700000000003e9", 0.002),
        ("2024-03-01T12:00:00.000000001Z", "2024-03-01T12:00:00.000000003Z", 2e-9),
        ("2024-03-01 12:00:00", "2024-03-01 12:00:00.25", 0.25),
        ("2024-03-01 12:00:00,5", "2024-03-01 12:00:01,25", 0.75),
        ("2024-10-27T02:59:59+02:00", "2024-10-27T02:00:00+01:00", 1),
        ("2024-02-28", "2024-03-01", 2 * 86400),
        ("01.02.2024 23:59:59", "02.02.2024 00:00:00.5", 1.5),
        ("01/02/2024 11:59:59 AM", "01/02/2024 12:00:01 PM", 2),
        ("12/01/2024", "13/01/2024", 86400),
        ("10 Mar 2024 12:00:00", "10 Mar 2024 12:00:02", 2),
        ("9:59:59.5", "10:00:00", 0.5),
        ("00:59.5", "01:00.0", 0.5),
    ],
)
def test_times_lose_no_digit(table, first, second, seconds):
    assert read_recording(table(f"t;x\n{first};1\n{second};2\n")).t.tolist() == [0, seconds]


def test_an_ambiguous_date_needs_its_format(table):
    path = table("t,x\n01/02/2024,1\n02/02/2024,2\n")
    with pytest.raises(InputError, match=r"line 2.*two ways.*--time-format"):
        read_recording(path)
    assert read_recording(path, time_format="%d/%m/%Y").t[1] == 86400


@pytest.mark.parametrize(
    ("content", "flags", "cause"),
    [
        ("t,x\n0,1\n\n1,2\n1,3\n", [], "line 5, column 't' ('1'): the time is repeated"),
        ("t,x\n0,1\n2,2\n1,3\n", [], "line 4, column 't' ('1'): the time goes backward"),
        ("t,x\n0,1\n,2\n2,3\n", [], "line 3, column 't' ('nan'): the time is missing"),
        ("t,x\n0,1\n1,-inf\n", [], "line 3, column 'x' ('-inf'): the value is infinite"),
        ("t,x\n0,1\n1,1e999\n", [], "the value is infinite"),
        ("t,x\n0,oops\n1,2\n2,3\n", [], "line 2, column 'x' ('oops'): this is not a number"),
        ("t,x\n0,1\n1,2\n2,1_0\n3,1\n", [], "line 4"),
        ("x\n1\n#DIV/0!\n2\n3\n", ["--dt", 1], "line 3"),
        ("t,x\n2024-01-01,1\n2024-13-01,2\n", [], "line 3, column 't' ('2024-13-01'): cannot"),
        ("t,x\n0,1\n1,2,5\n2,3\n3,4\n", [], "line 3 has 3 cells"),
        ("t x y\n0 1 2\n1 2\n2 3 4\n3 4 5\n", ["--column", "x"], "line 3 has 2 cells"),
        ('t,x,n\n0,1,a\n1,2,"b\n2,3,c\n', ["--column", "x"], "line 3: unexpected end"),
        ("t\tx\n0\t1,234\n1\t2,345\n", [], "decimals or thousands"),
        ("t;x\n0;1,5\n1;2.5\n", [], "line 3"),
        ("t,x\n0,1\n", [], "too few samples"),
        ("t,x\n0,1\n1,2\n", [], "too few samples to fit"),
        ("t,x\n0,\n1,\n", [], "column 'x' is empty"),
        ("t,x\n", [], "no rows"),
        ("", [], "no rows"),
        (CLEAN, ["--column", "speed"], "no column 'speed'; there are: 'time', 'Höhe'"),
        ("t,x,x\n0,1,2\n1,2,3\n", ["--column", "x"], "give its number, 2 or 3"),
        ("t,x,y\n0,1,2\n1,2,3\n", [], "--column"),
        ("x\n1\n2\n", [], "--dt"),
        (CLEAN, ["--time", "time", "--column", "time"], "different columns"),
        (CLEAN, ["--time", "time", "--dt", 1], "not both"),
        (CLEAN, ["--encoding", "klingon"], "unknown encoding"),
        (CLEAN, ["--design", DESIGN, "--order", 3], "leave out"),
        (CLEAN, ["--plot", "picture.txt"], "must end in"),
        (b"PK\x03\x04...", [], "spreadsheet"),
        (bytes(range(256)), [], "not text"),
    ],
)
def test_unusable_tables_name_the_line_and_cause(table, hdiff, tmp_path, content, flags, cause):
    status, out, err = hdiff("diff", table(content), "--out", tmp_path / "out.csv", *flags)
    assert (status, out) == (2, "") and cause in err
    assert not (tmp_path / "out.csv").exists()


def test_inputs_are_never_overwritten(table, hdiff, tmp_path):
    path, link = table(CLEAN), tmp_path / "link.csv"
    link.symlink_to(path)
    for flags in (["--out", path], ["--out", link], ["--save-design", path]):
        status, _, err = hdiff("diff", path, "--design", DESIGN, *flags)
        assert status == 2 and "would overwrite" in err
    data = read_recording(path)
    with pytest.raises(InputError, match="would overwrite"):
        data.save(link, [data.values])
    assert path.read_bytes() == CLEAN.encode()


def test_output_keeps_the_times_counts_the_gaps_and_defuses_formulas(table, hdiff, tmp_path):
    times = ["1700000000.0000", "1700000000.0010", "1700000000.0025"]
    path = table('t,"=a,b"\n{},1\n{},\n{},1.5\n'.format(*times))
    status, _, err = hdiff("diff", path, "--design", DESIGN, "--out", tmp_path / "out.csv")
    assert status == 0 and "1 of 3 samples are missing" in err
    header, *rows = csv.reader((tmp_path / "out.csv").read_text().splitlines())
    assert header == ["t", "'=a,b_estimate", "'=a,b_d1"]
    assert [row[0] for row in rows] == times
    expected = differentiate([1, 1.5], 0.0025, Design.load(DESIGN))
    np.testing.assert_allclose(np.array(rows, float)[[0, 2], 1:].T, expected, rtol=1e-13)


def test_a_table_of_several_chunks_keeps_every_row(table, hdiff, tmp_path):
    count = 2 * cells.CHUNK
    path = table("x\n" + "".join(f"{k % 360}\n" for k in range(count)))
    flags = ["--dt", 0.1, "--period", 360, "--design", DESIGN, "--out", tmp_path / "out.csv"]
    status, _, err = hdiff("diff", path, *flags)
    assert status == 0 and "too coarse" in err
    out = pd.read_csv(tmp_path / "out.csv")
    np.testing.assert_allclose(out["time"], np.arange(count) / 10)
    np.testing.assert_allclose(out["x_d1"][100:], 10)


def test_the_sample_is_fitted_drawn_and_run_again_from_its_design(hdiff, hdiff_json, tmp_path):
    assert SAMPLE.read_text() == sample_text()
    first, again, design, plot = (tmp_path / name for name in ("a.csv", "b.csv", "d.json", "p.png"))
    status, out, _ = hdiff("diff", SAMPLE, "--out", first, "--save-design", design, "--plot", plot)
    assert status == 0 and "gains = (" in out and "smoothing spline" in out
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert hdiff_json("diff", SAMPLE, "--out", again, "--design", design)["rows"] == 600
    assert first.read_bytes() == again.read_bytes()
    t, _, speed = pd.read_csv(first).to_numpy()[50:].T
    assert np.std(speed - 0.6 * np.cos(1.5 * t) - 0.4 * np.cos(4 * t)) < 0.07


def test_a_reference_column_is_fitted_to_or_compared_with(table, hdiff_json):
    path = table("t,x,v\n" + "".join(f"{k},{2 * k},2\n" for k in range(100)))
    assert hdiff_json("diff", path, "--reference", "v")["origin"]["target"] == "reference"
    # The first row, at rest, is all of the error.
    found = hdiff_json("diff", path, "--reference", "v", "--design", DESIGN)["rms_error"]
    assert found == pytest.approx(0.2, rel=0.02)
