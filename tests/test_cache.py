"""What the command keeps between runs."""

import json
import os
import subprocess
import sys
import zlib

import pytest

from hdiff_jax import _cache


def gain(folder, *flags):
    env = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder)}
    command = [sys.executable, "-m", "hdiff_jax", "gain", "--json", *flags]
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)["gamma_hat"]


def test_entries_serve_other_numbers_and_cut_ones_are_made_again(tmp_path):
    assert gain(tmp_path, "--L", "1.05") == pytest.approx(3.9898481, rel=5e-8)
    entries = {x: x.stat().st_size for x in tmp_path.iterdir() if x.name.endswith(_cache._ENDINGS)}
    cut = [
        min((x for x in entries if x.name.endswith(end)), key=entries.get)
        for end in _cache._ENDINGS
    ]
    for entry in cut:
        entry.write_bytes(entry.read_bytes()[:100])
    assert gain(tmp_path, "--L", "0.975", "--a-tilde", "16.72") == pytest.approx(
        4.0480241, rel=5e-8
    )
    assert all(entry.stat().st_size > 100 for entry in cut)
    assert len(list(tmp_path.glob("*-traced"))) == sum(x.name.endswith("-traced") for x in entries)


def test_the_oldest_entries_go_past_the_limit_and_other_files_stay(tmp_path, monkeypatch):
    content = zlib.compress(os.urandom(1000))
    for age, name in enumerate(["c-cache", "b-traced", "a-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(content)
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    monkeypatch.setattr(_cache, "MAX_BYTES", 2500)
    _cache.tidy(tmp_path, limit=True)
    assert {x.name for x in tmp_path.iterdir()} == {
        "c-cache",
        "b-traced",
        "notes.txt",
        "hdiff-checked",
    }


def test_a_users_function_is_never_kept(tmp_path, monkeypatch):
    import hdiff_jax as hd

    monkeypatch.setattr(_cache, "traces", tmp_path)
    doubled = _cache.cached_jit(lambda storage: 2 * storage.params)
    assert doubled(hd.Storage(lambda *_: 0.0, 3.0)) == 6
    assert not list(tmp_path.iterdir())
    assert doubled(hd.Storage(hd.spline().function, 3.0)) == 6
    assert len(list(tmp_path.iterdir())) == 1
