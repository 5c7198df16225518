"""Logs as instruments write them: the right column and time, or a refusal with its cause."""

import contextlib
import datetime
import os
import random
import sys
import threading
import warnings

import numpy as np
import pandas as pd
import pytest

from hdiff_jax import InputError
from hdiff_jax._tables import formats
from hdiff_jax._tables.recording import read_recording, read_recordings, save_estimates

K = np.arange(30)
T, A, B = K / 4, 100 + 1.5 * K, 900 - 2.5 * K


def body(form, rows=K):
    return "".join(form.format(k=k, t=T[k], a=A[k], b=B[k]) + "\n" for k in rows)


CSV = body("{t},{a},{b}")


@pytest.fixture
def read(tmp_path):
    """Read some text, and expect a warning with ``note`` in it, or else none."""

    def run(content, column="a", note=None, **options):
        (tmp_path / "log").write_text(content, encoding="utf-8")
        with pytest.warns(UserWarning, match=note) if note else contextlib.nullcontext():
            return read_recording(tmp_path / "log", column=column, **options)

    return run


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("t\t\ta\t\tb\n------\n" + body("{t}\t{a}\t{b}"), "a"),
        ("t\ta\tb\n" + body("{t}\t\t{a}\t{b}"), "a"),
        ("\tt\tb\ta\n" + body("{t}\t{b}\t{a}"), "a"),
        ("t\t\ta\tb\n" + body("{t}\t\t{a}\t{b}", K[:25]) + body("{t}\t{a}\t{b}", K[25:]), "a"),
        ("#\tt\ta\tb\n" + body("{t}\t{a}\t{b}"), "a"),
        ("t,,a,,b\n" + CSV, "a"),
        ("t,b (N, raw),a\n" + body("{t},{b},{a}"), "a"),
        ("t,a,b,Comment\n" + CSV, "a"),
        ("t,a,b,flag\n" + body("{t},{a},{b}", K[:-1]) + body("{t},{a},{b},1", K[-1:]), "a"),
        ("# t, a, b\n" + body("{t} {a} {b}"), "a"),
        ("# Columns: t a b\n" + CSV, "a"),
        ("time  left arm  right arm\n" + body("{t} {a} {b}"), "left arm"),
        ("Trigger,a,rising\nt,b (V),a (V)\n" + body("{t},{b},{a}"), "a"),
        ("Time,Hip,,Knee,\n,X,Y,X,Y\n" + body("{t},0,{b},{a},0"), "Knee X"),
        ("Time,Hip,,Knee\n,X1,Y1,X2,Y2\n" + body("{t},0,{b},{a},0"), "X2"),
        (",,Hip,,Knee,\nFrame,Time,X,Y,X,Y\n,s,mm,mm,mm,mm\n" + body("{k},{t},0,{a},0,0"), "hip y"),
        ("part,nose,nose,tail\nt,x,y,x\n" + body("{t},{b},0,{a}"), "tail x"),
        ("Rate,Channels,Bits\n4,2,16\nt,a,b\n" + CSV, "2"),
        ("t,400,500\n" + CSV, "400"),
        ("t,1,2\ns,V,V\n" + CSV, "name:1"),
        ("t,1,2\n" + CSV, "number:2"),
        ("t,2,3\n" + CSV, "2"),
        (body("t:{t},a:{a},b:{b}"), "a"),
        ("booting v2\n" + body("b = {b} V  t = {t} s  left arm = {a} mm"), "left arm"),
        (body("t: {t}s\ta: {a}mm\n"), "a"),
        (body("t: {t}\nb: {b}\na: {a}"), "a"),
        (body("12:00:{t:06.3f} -> b:{b} a:{a}"), "a"),
        (body('{{"t": {t}, "a": {a}}}'), "a"),
        (body("[{t}] [INFO] imu: b={b} a={a}"), "a"),
        ("t,a,note\n" + body("{t},{a},gain=5"), "a"),
        ("t,gyro[0] (deg/s),gyro[1] (deg/s)\n" + CSV, "gyro[0]"),
        ("t,u(2) [V],u(1) [V]\n" + body("{t},{b},{a}"), "u(1)"),
        ("t gyro[0] (deg/s) gyro[1] (deg/s)\n" + body("{t} {a} {b}"), "gyro[0]"),
        (body("t: {t}, gyro[0] (rpm): {a}, gyro[1] (rpm): {b}"), "gyro[0]"),
        ("TimeUS,a,T\n" + body("{t},{a},{k}"), "a"),
    ],
)
def test_the_named_column_is_the_one_read(read, content, column):
    data = read(content, column)
    assert (data.t.tolist(), data.values.tolist()) == (T.tolist(), A.tolist())


@pytest.mark.parametrize(
    ("content", "column", "cause"),
    [
        ("t,1,2\ns,V,V\n" + CSV, "2", "name of column 3 .* name:2 or number:2"),
        ("t,force, raw,a,b\n" + body("{t},0,{a},{b}"), "a", "line 1, whose names do not line up"),
        ("t a b\n" + body("{k} {t} {a} {b}"), "a", "do not line up"),
        ("time left arm a\n" + body("{t} {b} {a}"), "left arm", "do not line up"),
        ("t\t\ta\tb\n" + body("{t}\t{a}\t\t{b}"), "a", "do not line up"),
        ("Time,Hip,,Knee,\n,X,Y,X,Y\n" + body("{t},0,0,0,0"), "X", "2 or 4.*'Hip X', 'Knee X'"),
        ("%time,b,c\ns,V,V\n" + CSV, "a", "there are: '%time', 'b', 'c'$"),
        ("t,a,b\n#DIV/0!,1,2\n" + CSV, "a", "line 2, column 't'"),
        ("dt: 0.1\ndt: 0.2\na,b,c\n" + CSV, "a", "steps 0.1 .line 1. and 0.2"),
        (body("t:{t} a:{a}mV", K[:9]) + body("t:{t} a:{a}V", K[9:]), "a", "line 10.*not a number"),
    ],
)
def test_a_doubt_is_refused_with_its_cause(read, content, column, cause):
    with pytest.raises(InputError, match=cause):
        read(content, column)


def generated_layout(rng):
    """A table's text, its names, its columns, and whether it leaves no room for doubt."""
    delimiter, count = rng.choice([",", ", ", ";", "\t", "\t", "|", " ", "   "]), rng.randint(2, 5)
    pool = ["Left", "right", "pos_x", "CH1", "Höhe", "left arm", "F (N)", "v [m/s]", "1", "2", "V"]
    names = [rng.choice(["t", "Time", "time (s)", "Zeit"]), *rng.sample(pool, count)]
    columns = [T] + [rng.randint(1, 99) + 100 * i + K / 8 for i in range(count)]
    form, plain = rng.choice(["{}", "{:.3f}", "{:+.6e}"]), True
    header, gaps = delimiter, [delimiter] * count
    match rng.randrange(8):
        case 0:
            header = rng.choice([",", ", ", "\t", "  "]) if delimiter.isspace() else delimiter
        case 1 | 2 if delimiter == "\t":
            header = "\t\t"
        case 3 if delimiter == "\t":
            gaps = ["\t" * rng.randint(1, 2) for _ in gaps]
    plain &= header != " " or "left arm" not in names
    shown = list(names)
    # A name too many or too few can cancel another irregularity, and no reader could tell.
    regular = {header, *gaps} == {delimiter} and not (" " in header and "left arm" in names)
    if regular and not rng.randrange(6):
        shown.insert(rng.randint(0, count), "spare") if rng.randrange(2) else shown.pop(0)
        plain = False
    titles = ["Bench run", "2031-05-06", "", "# by a logger", f"Gain{delimiter}20", "Rig: 7"]
    lines = rng.sample(titles, rng.randint(0, 3))
    lines.append(rng.choice(["", "", "# ", "%"]) + header.join(shown))
    if not rng.randrange(3):
        units = ["s", *rng.choices(["mm", "N", "Volt", "deg"], k=count)]
        lines.append(header.join(map(rng.choice(["{}", "[{}]"]).format, units)))
    lines += rng.sample(["", "-" * 30], rng.randint(0, 1))
    # After a last delimiter, a spare name would be that of an empty column.
    end = rng.choice(["", "", delimiter]) if plain else ""
    for row in zip(*columns, strict=True):
        cells = [form.format(x).replace(".", "," if delimiter == ";" else ".") for x in row]
        lines.append("".join(map(str.__add__, cells, [*gaps, end])))
    return rng.choice(["\n", "\r\n"]).join([*lines, ""]), names, columns, plain


def test_in_any_layout_the_named_column_is_read_or_the_file_is_refused(tmp_path):
    rng, path, refused = random.Random(12), tmp_path / "log", 0
    for _ in range(600):
        content, names, columns, plain = generated_layout(rng)
        path.write_bytes(content.encode())
        i = rng.randrange(1, len(names))
        word = f"name:{names[i]}" if names[i].isdigit() else names[i]
        try:
            data = read_recording(
                path, column=word, **rng.choice([{"time": names[0]}, {"dt": 0.25}])
            )
        except InputError as error:
            assert not plain, (content[:200], word)
            assert "do not line up" in str(error) or "there is no column" in str(error)
            refused += 1
        else:
            assert data.values.tolist() == columns[i].tolist(), (content[:200], word)
            assert data.t.tolist() == T.tolist()
    assert 0 < refused < 120


def test_an_error_stays_short_for_thousands_of_columns(read):
    rows = [",".join(["t", *(f"sensor{i}" for i in range(5000))]), *[",".join("1" * 5001)] * 3]
    with pytest.raises(InputError, match=r"'sensor4321'.* more$") as caught:
        read("\n".join(rows), "sensor_4321")
    assert len(str(caught.value).partition(": ")[2]) < 300


@pytest.mark.parametrize("cell", ["1" * 10**5 + "x", "1." * 50_000 + "x", "abc " * 25_000])
def test_a_huge_cell_is_refused(read, cell):
    """A pattern that is quadratic in the length would take minutes."""
    with pytest.raises(InputError, match="line 2"):
        read(f"t,a,b\n0,{cell},1\n" + body("{t},{a},{b}", K[1:]))


@pytest.mark.parametrize(
    ("content", "unit"),
    [
        (
            "Samples\t30\t30\nDelta_X\t0,25\t0,25\n***\nX_Value\ta\tb\tComment\n"
            + body("\t{a}\t{b}"),
            None,
        ),
        ("X,a,Start,Increment,\nSequence,Volt,-1e0,2.5e-1\n" + body("{k},{a},"), None),
        ("# Sample rate: 0.004 kHz\nb,a\n" + body("{b},{a}"), "s"),
        ("Sampling interval (ms);250\nb;a\n" + body("{t}e3;{a}").replace("e3", "e2"), "s"),
        ("dt_ms: 250\na,b\n" + body("{a},{b}"), "s"),
        ("Rate: 4 Hz\na,b\n" + body("{a},{b}"), "s"),
        ("b,a,t0 = -1,tInc = 2.5e-01\n" + body("{b},{a}"), None),
        ("dt = 250 ms\na\n" + body("{a}"), "s"),
        ("Sampling Frequency,4,Hz\na,b,c\n" + body("{a},{b},0"), "s"),
    ],
)
def test_a_step_in_the_preamble_is_used(read, content, unit):
    data = read(content, note="the step 0.25 .*from line")
    assert (data.dt, data.time_unit, data.t[-1]) == (0.25, unit, T[-1])
    assert data.values.tolist() == A.tolist()
    assert read(content, dt=2).t[1] == 2


@pytest.mark.parametrize("name", ["t", "x"])
def test_a_time_column_beats_the_preamble(read, name):
    data = read(f"Sample rate,4\n{name},a\n" + body("{t},{a}"))
    assert (data.dt, data.time_name) == (None, name)


@pytest.mark.parametrize(
    ("name", "first", "unit"),
    [("time (ms)", 0, "ms"), ("TimeUS", 0, "us"), ("t/µs", 0, "us"), ("t", 17 * 10**17, "ns")],
)
def test_the_time_unit_is_named_and_converted_only_on_request(read, name, first, unit):
    content = f"{name},a\n" + "".join(f"{first + 20 * k},{k}\n" for k in range(9))
    assert (read(content).time_unit, read(content).t[1]) == (unit, 20)
    data = read(content, time_unit=unit)
    assert (data.time_unit, data.t[1]) == ("s", pytest.approx(pd.Timedelta(20, unit).value / 1e9))
    read(content, time_unit="h", note=f"suggests {unit}")
    assert read(content, dt=5, time_unit="ms").dt == 0.005


@pytest.mark.parametrize(
    ("period", "low", "step"), [(2**32, 0, 20_000), (2**32, -(2**31), 7), (2**16, 0, 9000)]
)
def test_a_clock_that_rolls_over_is_unwrapped(read, period, low, step):
    clock = (period - 3 * step + step * K) % period + low
    data = read("t,a\n" + "".join(f"{t},1\n" for t in clock), note=f"rolls over at {period}")
    assert data.t.tolist() == (step * K).tolist()


def test_midnight_is_unwrapped_but_a_restart_is_not(read):
    data = read("t,a\n23:59:58,1\n23:59:59,2\n00:00:00,3\n", note="rolls over")
    assert data.t.tolist() == [0, 1, 2]
    with pytest.raises(InputError, match=r"line 32.*backward.*--skip-bad-rows"):
        read("t,a,b\n" + 2 * CSV)
    with pytest.raises(InputError, match=r"line 32.*starts again"):
        read("t,a,b\n" + 2 * CSV, skip_bad_rows=True)


@pytest.mark.parametrize(
    "form",
    [
        "{t:.2f},{a},{b}",
        "{t:.2f},{b},{a}",
        "{t:.2f} {a} {b}",
        "t:{t:.2f},b:{b},a:{a}",
        '"{t:.2f}","{b}","{a}"',
    ],
)
def test_a_file_cut_at_any_byte_gives_no_false_sample(tmp_path, form):
    header = "" if ":{t" in form else form.replace(":.2f", "").format(t="t", a="a", b="b") + "\n"
    content, path = header + body(form), tmp_path / "log"
    for cut in range(1, len(body(form, K[-1:]))):
        path.write_text(content[:-cut])
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always")
            data = read_recording(path, column="a")
        count = len(data.t) - np.isnan(data.values[-1])
        assert (data.values[:count] == A[:count]).all() and (data.t[:count] == T[:count]).all()
        assert len(data.t) == 30 - len(notes) and (cut > 1 or count == 30)


@pytest.mark.parametrize(
    "row",
    [
        "2.25,0,0",
        "1,0,0",
        "999,0,0",
        ",0,0",
        "2.3,ovf,0",
        "2.3,inf,0",
        "2.3,1,2,3",
        "t,a,b",
        "reset",
    ],
)
def test_bad_rows_are_refused_or_skipped_and_counted(read, row):
    content = "t,a,b\n" + body("{t},{a},{b}", K[:10]) + row + "\n" + body("{t},{a},{b}", K[10:])
    with pytest.raises(InputError, match=r"line 1[23].*--skip-bad-rows"):
        read(content)
    data = read(content, skip_bad_rows=True, note="skipped 1 bad row, from line 12")
    assert (data.t.tolist(), data.values.tolist(), data.skipped) == (T.tolist(), A.tolist(), 1)


def test_without_times_a_skipped_sample_keeps_its_place(read):
    data = read(
        "a,b\n1,0\n2,0\novf,0\n4\nready\n5,0\n6,0\n7,0\n8,0\n",
        dt=1,
        skip_bad_rows=True,
        note="3 bad",
    )
    np.testing.assert_array_equal(data.values, [1, 2, np.nan, np.nan, 5, 6, 7, 8])


def test_an_unlikely_guess_draws_a_warning(read):
    read("a,y\n" + body("{a},{t}"), note="column 'y' is taken for the time")
    read("t,a,b\nGain,1,1\n" + CSV, note="line 2 is taken for settings")
    read("0,1,2\n" + CSV, "2", dt=1, note="line 1 is read as a sample")
    assert read("0,1,2\n" + CSV, "name:1", dt=1).values.tolist() == A.tolist()


def test_several_columns_share_one_file(tmp_path):
    path, out = tmp_path / "log", tmp_path / "out.csv"
    path.write_text("t,a,b,u\n" + body("{t},{a},{b},{k}"))
    found = read_recordings(path, ["b", "a", "t"], known=["u"] * 3)
    assert [r.values.tolist() for r in found] == [B.tolist(), A.tolist(), T.tolist()]
    assert found[1].known.tolist() == K.tolist()
    save_estimates(out, found[:2], [[B, -K], [A, K]])
    table = pd.read_csv(out)
    assert list(table) == ["t", "b_estimate", "b_d1", "a_estimate", "a_d1"]
    np.testing.assert_array_equal(table.T, [T, B, -K, A, K])
    with pytest.raises(InputError, match="for each signal"):
        read_recordings(path, ["a", "b"], references=["u"])


def test_workbooks(tmp_path):
    book, path = pytest.importorskip("openpyxl").Workbook(), tmp_path / "log.xlsx"
    book.active.append(["Notes on the run"])
    sheet, start = book.create_sheet("Run 2"), datetime.datetime(2031, 5, 6)
    rows = [[start + datetime.timedelta(seconds=t), a, 0] for t, a in zip(T, A, strict=True)]
    for row in [["A title"], [], ["time", "a", "b"], *rows]:
        sheet.append(row)
    sheet["C9"] = "#DIV/0!"
    book.save(path)
    for name in ("run 2", 2):
        data = read_recording(path, column="a", sheet=name)
        assert (data.t.tolist(), data.values.tolist()) == (T.tolist(), A.tolist())
    assert read_recording(path, column="a").values.tolist() == A.tolist()
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.warns(UserWarning, match="sheet 'Run 2' is read"):
        read_recording(path, column="a")
    with pytest.raises(InputError, match="line 9, column 'b'"):
        read_recording(path, column="b", sheet=2)
    with pytest.raises(InputError, match="no sheet 'x'; there are: 'Sheet', 'Run 2'"):
        read_recording(path, sheet="x")


@pytest.mark.parametrize(
    ("form", "start", "step", "second"),
    [
        ("hh:mm:ss.000", 0.5, 0.0025, "12:00:00.002500"),
        ("hh:mm:ss.000", 0.5, 22_676e-9, "12:00:00.000022676"),
        ("hh:mm:ss", 1 - 1 / 86400, 0.25, "23:59:59.250000"),
        ("[h]:mm:ss.000", 1.5, 0.000125, "36:00:00.000125"),
        ("yyyy-mm-dd hh:mm:ss", 45000.75, 0.00025, "2023-03-15 18:00:00.000250"),
        ("yyyy-mm-dd hh:mm:ss", 45000.75, 0.1, "2023-03-15 18:00:00.100000"),
        ("yyyy-mm-dd", 45000, 86400, "2023-03-16 00:00:00"),
    ],
)
def test_times_in_a_workbook_keep_every_digit(tmp_path, form, start, step, second):
    book, path = pytest.importorskip("openpyxl").Workbook(), tmp_path / "log.xlsx"
    book.active.append(["when", "a"])
    for k in K.tolist():
        book.active.append([start + k * step / 86400, k])
        book.active.cell(k + 2, 1).number_format = form
    book.save(path)
    data = read_recording(path)
    np.testing.assert_allclose(data.t, K * step, rtol=1e-14)
    data.save(tmp_path / "out.csv", [A])
    assert pd.read_csv(tmp_path / "out.csv").when[1] == second


def test_parquet(tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    path, a = tmp_path / "log.parquet", np.where(K == 3, np.nan, np.pi * K)
    index = pd.to_datetime(17 * 10**17 + 7 * K, utc=True)
    pd.DataFrame({"a": a, "3": K, "n": K}, index).to_parquet(path)
    data = read_recording(path, column="a")
    np.testing.assert_array_equal([data.values, data.t], [a, 7 * K / 1e9])
    with pytest.raises(InputError, match="name:3 or number:3"):
        read_recording(path, column="3")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(InputError, match=r"hdiff-jax\[tables\]"):
        read_recording(path)


@pytest.mark.skipif(os.name != "posix", reason="needs a named pipe")
def test_a_pipe_has_the_limit_of_a_file(tmp_path, monkeypatch):
    os.mkfifo(pipe := tmp_path / "pipe")
    monkeypatch.setattr(formats, "MAX_BYTES", 100)
    writer = threading.Thread(target=pipe.write_text, args=[CSV])
    writer.start()
    with pytest.raises(InputError, match="larger than"):
        read_recording(pipe)
    writer.join()
