"""Files that hold more than one series: chosen rows, interleaved sensors, and kinds of lines."""

import contextlib
import json
import random

import numpy as np
import pandas as pd
import pytest

from hdiff_jax import InputError, read_recording

K = np.arange(40)
TANK, WELL = 2.0 * K, 100 - 0.5 * K


def lines(*forms, rows=K):
    """The forms in turn, for each k."""
    return "".join(
        form.format(k=k, later=k + 0.5, tank=TANK[k], well=WELL[k]) + "\n"
        for k in rows
        for form in forms
    )


SENSORS = "time,sensor,value\n" + lines("{k},tank,{tank}", "{later},well,{well}")
TAGGED = lines("BARO,{k},{tank}", "ATT,{k},{well},0,0", "ATT,{later},{well},0,0")
FLIGHT = (
    "FMT, 128, 89, FMT, BBnNZ, Type,Length,Name,Format,Columns\n"
    "FMT, 129, 31, PARM, QNf, TimeUS,Name,Value\n"
    "FMT, 130, 75, MSG, QZ, TimeUS,Message\n"
    "FMT, 131, 20, IMU, QBff, TimeUS,I,GyrX,T\n"
    "FMT, 132, 20, GPS, QBf, TimeUS,Status,Alt\n"
    + "".join(f"PARM, 0, GAIN_{i}, {i}\n" for i in range(400))
    + 'MSG, 0, PreArm: "compass, not calibrated\n'
    # A kind is declared just before its first line.
    + "FMT, 133, 19, BARO, Qff, TimeUS,Alt,Press\n"
    + lines(
        "IMU, {k}, 0, {tank}, {later}",
        "IMU, {k}, 1, {well}, {later}",
        "BARO, {k}, {tank}, 9",
        "GPS, {k}, 3, {well}",
    )
)


@pytest.fixture
def read(tmp_path):
    """Read some text, and expect a warning with ``note`` in it, or else none."""

    def run(content, note=None, **options):
        (tmp_path / "log").write_text(content, encoding="utf-8")
        with pytest.warns(UserWarning, match=note) if note else contextlib.nullcontext():
            return read_recording(tmp_path / "log", **options)

    return run


def assert_is_tank(data):
    assert (data.t.tolist(), data.values.tolist()) == (K.tolist(), TANK.tolist())


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (SENSORS, {"where": {"sensor": "tank"}}),
        (SENSORS, {"where": {"Sensor": " tank"}, "column": "value", "dt": 1}),
        (SENSORS.replace(",", " ; "), {"where": {2: "tank"}}),
        (SENSORS[:-3], {"where": {"sensor": "tank"}}),
        ("t,id,x\n" + lines("{k},1.0,{tank}", "{k},10,{well}"), {"where": {"id": 1}}),
        (lines("t={k} id=a x={tank}", "t={k} id=b x={well}"), {"where": {"id": "a"}}),
        (
            "t,site,id,x\n" + lines("{k},N,a,{tank}", "{k},N,b,0", "{k},S,a,0"),
            {"where": {"site": "N", "id": "a"}},
        ),
        (
            "t,kind,x,y\n" + lines("{k},B,{tank}", "{k},A,0,0", "{later},A,0,0"),
            {"where": {"kind": "B"}, "column": "x", "skip_bad_rows": True},
        ),
        (TAGGED, {"where": {1: "BARO"}}),
        (TAGGED.replace(",", " "), {"where": {1: "BARO"}, "time": 2, "column": 3}),
        (lines("{k};B;{tank}", "{k};A;1;2;3"), {"where": {2: "B"}}),
        ("A,t,y\nB,t,x\n" + lines("A,{k},0", "B,{k},{tank}"), {"where": {1: "B"}, "column": "x"}),
        (FLIGHT, {"where": {1: "BARO"}, "column": "Alt"}),
        (FLIGHT, {"where": {1: "BARO"}, "time": 2, "column": 3}),
        (FLIGHT, {"where": {1: "IMU", "I": 0}, "column": "GyrX"}),
    ],
)
def test_the_chosen_rows_are_read(read, content, options):
    assert_is_tank(read(content, **options))


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (SENSORS, {"where": {"sensor": "Tank"}}, "no row has 'Tank'.*'tank', 'well'$"),
        (SENSORS, {"where": {"probe": "tank"}}, "no column 'probe'"),
        (SENSORS, {"where": {"sensor": "tank", "time": 0.5}}, "meets the other conditions"),
        (SENSORS, {"where": "sensor=tank"}, "must map columns to values"),
        (SENSORS, {"where": {"sensor": ["tank"]}}, "one text or number"),
        (SENSORS + "50,tank,x\n", {"where": {"sensor": "tank"}}, "line 82, column 'value'"),
        (TAGGED + "BARO,50,x\n", {"where": {1: "BARO"}}, "line 121, column 'column3'"),
        (FLIGHT, {"where": {1: "MAG"}}, "no row has 'MAG'.*'IMU', 'BARO', 'GPS'"),
        (FLIGHT, {"column": "Alt"}, "'BARO', 'GPS'.*--where 1=BARO"),
        (FLIGHT, {"column": "Roll"}, "no kind of line has"),
        (FLIGHT, {"where": {1: "IMU"}, "column": "GyrX"}, "column 'I' splits.*--where I=0"),
        (
            FLIGHT.replace("Alt,Press", "Alt"),
            {"where": {1: "BARO"}, "column": "Alt"},
            "do not line up",
        ),
        (SENSORS.replace(".5,well", ",well"), {"column": "value"}, "--where sensor=tank"),
        (
            "t,id,x\n" + lines("{k},left arm,0") + lines("{k},right arm,1"),
            {"column": "x", "skip_bad_rows": True},
            "starts again.*--where 'id=left arm'",
        ),
        (
            "t,site,id,x\n" + lines("{k},N,a,0", "{k},N,b,0", "{k},S,a,0", "{k},S,b,0"),
            {"column": "x"},
            "--where site=N --where id=a",
        ),
    ],
)
def test_a_doubt_is_refused_with_its_remedy(read, content, options, cause):
    with pytest.raises(InputError, match=cause):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "options", "note"),
    [
        (SENSORS, {"column": "value"}, "column 'sensor' splits .* 2 interleaved.*sensor=tank"),
        (SENSORS, {"column": "value", "dt": 1}, "--where sensor=tank"),
        ("t,id,x\n" + lines("{k},1,{tank}", "{later},2,{well}"), {"column": "x"}, "--where id=1"),
        (lines("B,{k},{tank}", "A,{later},{well}"), {"time": 2, "column": 3}, "column 1 .*1=B"),
    ],
)
def test_interleaved_series_are_named(read, content, options, note):
    assert len(read(content, note, **options).t) == 80


def test_the_state_of_one_series_is_not_taken_for_a_sensor(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "log.csv"
    for noise in np.geomspace(1e-3, 10, 40):
        t = np.arange(rng.integers(30, 300))
        x = np.sin(t / rng.uniform(3, 30)) + noise * rng.normal(size=len(t))
        states = {"valve": rng.choice(["open", "shut"], len(t)), "bit": t % 2, "count": t % 4}
        pd.DataFrame({"t": t, "x": x, **states}).to_csv(path, index=False)
        assert read_recording(path, column="x").values.tolist() == x.tolist()


@pytest.mark.parametrize("rare", ["Left: 1| Right: 2", "Error: overflow"])
@pytest.mark.parametrize("stamp", ["", "10:00:{k:02d} - "])
@pytest.mark.parametrize("skip", [False, True])
def test_of_labelled_lines_the_commoner_kind_is_the_table(read, rare, stamp, skip):
    rows = [lines(stamp + "A: {well}\tB: {tank}", rows=[k]) for k in K]
    for k in (30, 20, 0):
        rows.insert(k, lines(stamp + rare, rows=[k]))
    options = {"column": "B", "skip_bad_rows": skip}
    for clock in ({"dt": 1}, {})[: 1 + bool(stamp)]:
        assert_is_tank(read("".join(rows), "3 lines of another kind", **options, **clock))


def test_a_label_or_a_name_chooses_the_rarer_kind(read):
    content = lines("t:{k} a:0", "t:{k} b:{tank}", "t:{later} a:0")
    assert_is_tank(read(content, "80 lines of another kind", column="b"))
    assert read(FLIGHT, "the 40 'BARO' lines are read", column="Press").values.tolist() == [9] * 40


def test_of_tagged_lines_the_commoner_kind_is_the_table(read):
    note = "column 1 tells .* the 80 'ATT' lines are read .--where 1=ATT.; there are also: 'BARO'"
    assert read(TAGGED, note, time=2, column=3).values.tolist() == WELL.repeat(2).tolist()
    content = "kind,t,x\n" + lines("D,{k},{tank}", rows=K[:9]) + "EVENT,9,1,2,3\n"
    assert_is_tank(read(content + lines("D,{k},{tank}", rows=K[9:]), "'EVENT'", column="x"))


def test_a_header_for_all_kinds_keeps_their_rows_together(read):
    rows = [f"run,{k},{2 * k}\n" if k % 9 else f"stop,{k},{2 * k},by hand\n" for k in K]
    assert_is_tank(read("state,t,x,why\n" + "".join(rows), column="x"))


def test_any_mixture_of_kinds_gives_the_chosen_one(tmp_path):
    rng, path = random.Random(5), tmp_path / "log"
    for _ in range(150):
        mark, place = rng.choice([",", ", ", ";", "\t", " ", "|"]), rng.randrange(2)
        widths = {tag: rng.randint(1, 4) for tag in rng.sample(["IMU", "$GPS", "b", "T1"], 3)}
        tags = rng.choices([*widths], [rng.randint(1, 9) for _ in widths], k=rng.randint(99, 400))
        rows = []
        for k, tag in enumerate(tags):
            cells = [str(k), *(str(k / 8 + i) for i in range(widths[tag]))]
            rows.append(mark.join([*cells[:place], tag, *cells[place:]]) + "\n")
        path.write_text(rng.choice(["", "Logger v2\n", "# rig 7\n\n"]) + "".join(rows))
        tag = rng.choice([*widths])
        expected = [k / 8 + widths[tag] - 1 for k, one in enumerate(tags) if one == tag]
        if len(expected) > 1:
            options = {"where": {place + 1: tag}, "time": 2 - place, "column": 2 + widths[tag]}
            assert read_recording(path, **options).values.tolist() == expected


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_rows_are_chosen_in_any_format(tmp_path, suffix):
    pytest.importorskip({"xlsx": "openpyxl", "parquet": "pyarrow"}[suffix])
    (tmp_path / "log.csv").write_text(SENSORS)
    table, path = pd.read_csv(tmp_path / "log.csv"), tmp_path / f"log.{suffix}"
    if suffix == "xlsx":
        table.to_excel(path, index=False)
    else:
        table.astype({"sensor": "category"}).assign(raw=[[1, 2]] * 80).to_parquet(path)
    assert_is_tank(read_recording(path, column="value", where={"sensor": "tank"}))
    with pytest.warns(UserWarning, match="--where sensor=tank"):
        read_recording(path, column="value")


def test_the_command_takes_the_advice_that_it_gives(hdiff, tmp_path):
    path, out = tmp_path / "log.csv", tmp_path / "out.csv"
    path.write_text(SENSORS)
    assert "--where sensor=tank" in hdiff("diff", path, "--column", "value", "--offline")[2]
    flags = "--where", "sensor=tank", "--offline", "--out", out, "--json"
    status, printed, _ = hdiff("diff", path, *flags)
    assert (status, json.loads(printed)["rows"]) == (0, 40)
    np.testing.assert_allclose(pd.read_csv(out).value_d1, 2)
    for wrong, cause in (("sensor", "expected COL=VALUE"), ("sensor=well", "two values")):
        status, _, err = hdiff("diff", path, *flags, "--where", wrong)
        assert status == 2 and cause in err


@pytest.mark.parametrize("slip", ["Tank", "tank.", "\uff54ank"])
def test_a_row_that_nearly_meets_the_condition_is_named(read, slip):
    content = SENSORS.replace("\n7,tank,", f"\n7,{slip},")
    data = read(content, "line 16 has .* and not 'tank'", where={"sensor": "tank"})
    assert data.t.tolist() == [k for k in K if k != 7]
