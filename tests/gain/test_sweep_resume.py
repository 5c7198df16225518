"""The resume folder: what it keeps, and what it refuses."""

import errno
import json
import os
import shutil
from pathlib import Path

import filelock
import jax
import numpy as np
import pytest

import hdiff_jax as hd
from hdiff_jax._gain.sweep.identity import identity
from hdiff_jax._gain.sweep.planning import make_plan
from tests.support.paths import FIXTURES

FIXTURE = FIXTURES / "sweep_v1.csv.resume"
GRID = "--d=-0.5,-1", "--L", "0.3:2:18", "--a-tilde", "16.72"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "sweep.csv"


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != "lock")
    return {path: path.read_bytes() for path in files}


def chunks(out):
    return sorted(Path(f"{out}.resume").glob("chunk-*"))


def test_a_folder_of_version_1_resumes(hdiff_json, out):
    shutil.copytree(FIXTURE, f"{out}.resume")
    summary = hdiff_json("sweep", *GRID, "--out", out)
    assert (summary["resumed"], summary["computed"]) == (20, 16)
    assert summary["statuses"] == {"ok": 18, "invalid_parameters": 18}
    gamma = np.loadtxt(out, delimiter=",", skiprows=1, usecols=6)
    assert gamma[[0, 17]] == pytest.approx([30.0174661, 8.2659136], rel=1e-6)


@pytest.mark.parametrize("full_at", ["chunk", "table"])
def test_a_full_disk_loses_nothing(hdiff, hdiff_json, out, monkeypatch, full_at):
    expected, fsync = hdiff("sweep", *GRID)[1], os.fsync

    def fill_up(descriptor):
        table_due = any(out.parent.glob(".hdiff-*"))
        if table_due or (full_at == "chunk" and chunks(out)):
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        status, _, err = hdiff("sweep", *GRID, "--out", out)
    assert status == 2
    assert "No space left" in err
    assert "same sweep again" in err
    assert [path.name for path in out.parent.iterdir()] == ["sweep.csv.resume"]
    summary = hdiff_json("sweep", *GRID, "--out", out)
    assert summary["resumed"] > 0
    assert (summary["computed"] > 0) == (full_at == "chunk")
    assert out.read_text() == expected


@pytest.mark.parametrize(
    "damage",
    [lambda x: b"", lambda x: x[:-9], lambda x: x[:40] + bytes([x[40] ^ 1]) + x[41:]],
    ids=["empty", "cut", "flipped"],
)
def test_a_damaged_chunk_is_computed_again(hdiff_json, out, damage):
    hdiff_json("sweep", *GRID, "--out", out)
    expected, chunk = out.read_bytes(), chunks(out)[0]
    chunk.write_bytes(damage(chunk.read_bytes()))
    assert 0 < hdiff_json("sweep", *GRID, "--out", out, "--workers", 1)["computed"] < 36
    assert out.read_bytes() == expected
    assert hdiff_json("sweep", *GRID, "--out", out)["computed"] == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("--L 0.3:2:19", "its L is 18 values from 0.3 to 2.0, not 19 values"),
        ("--L 0.3:2:18:log", "its L has other values"),
        ("--a-tilde 16.720000001", "its a_tilde is 16.72, not 16.720000001"),
        ("--alpha2 2.5", "its alpha2"),
        ("--inputs noise", "its inputs is both, not noise"),
        ("--output 0", "its output is 1, not 0"),
        ("--tune L", "what it tunes"),
    ],
)
def test_a_different_sweep_is_refused(hdiff, out, change, message):
    shutil.copytree(FIXTURE, f"{out}.resume")
    before = contents(out.parent)
    status, _, err = hdiff("sweep", *GRID, *change.split(), "--out", out)
    assert status == 2
    assert message in err
    assert contents(out.parent) == before


def test_a_finished_sweep_gives_way_only_when_told_or_when_its_table_is_gone(hdiff, out):
    first, second = (("sweep", *GRID, "--L", L, "--out", out) for L in ("1:2:9", "3"))
    assert hdiff(*first)[0] == 0
    assert hdiff(*second)[0] == 2
    assert hdiff(*second, "--overwrite")[0] == 0
    assert (len(out.read_text().splitlines()), len(chunks(out))) == (3, 1)
    assert "2 points were already done" in hdiff(*second, "--overwrite")[1]
    out.unlink()
    assert hdiff(*first)[0] == 0
    assert len(out.read_text().splitlines()) == 19


def test_other_files_and_unreadable_folders_are_left_alone(hdiff, out):
    out.write_text("measurements")
    assert "--overwrite" in hdiff("sweep", *GRID, "--out", out)[2]
    assert contents(out.parent) == {out: b"measurements"}
    manifest = shutil.copytree(FIXTURE, Path(f"{out}.resume")) / "sweep.json"
    with filelock.FileLock(manifest.with_name("lock")):
        assert "another sweep is writing" in hdiff("sweep", *GRID, "--out", out)[2]
    manifest.write_text(json.dumps({"format_version": 2}))
    assert "format version 2" in hdiff("sweep", *GRID, "--out", out)[2]
    for damaged in (b"", b"[]", b"\xff", b'{"format_version": 1, "sweep": {}}'):
        manifest.write_bytes(damaged)
        assert "damaged sweep.json" in hdiff("sweep", *GRID, "--out", out)[2]
    assert out.read_text() == "measurements"


def test_a_users_function_is_known_by_what_it_computes():
    def described(weights=(1.0,) * 999, power=2.0, c=1.0, matrix=((1.0, 0.0), (0.0, 1.0))):
        def value(p, diff, e):
            size = hd.signed_power(e @ p["P"] @ e, power / 2)
            return (p["c"] * size * np.array(weights)).sum()

        family = hd.Storage(value, {"c": c, "P": np.array(matrix)})
        return identity(make_plan(hd.Differentiator(), family, {}, None, "both", 0.01, None))

    assert described() == described()
    assert described(weights=(1.0,) * 500 + (1 + 1e-12,) + (1.0,) * 498) != described()
    assert described(power=2 + 1e-12) != described()
    assert described(c=2.0) != described()
    assert described(matrix=((1.0, 0.0), (0.0, 2.0))) != described()


@pytest.mark.parametrize("wrap", [jax.jit, lambda f: lambda e: jax.lax.cond(e[0] > 0, f, f, e)])
@pytest.mark.parametrize("random", [False, True])
def test_constants_count_inside_a_users_helpers(wrap, random):
    def described(seed):
        key, table = jax.random.key(seed), np.arange(99.0) + seed
        helper = wrap(lambda e: (e @ e * (jax.random.uniform(key) if random else table)).sum())
        family = hd.Storage(lambda p, diff, e: helper(e), {})
        return identity(make_plan(hd.Differentiator(), family, {}, None, "both", 0.01, None))

    assert described(0) == described(0) != described(1)
