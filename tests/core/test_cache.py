"""What the command keeps between runs."""

import json
import os
import pickle
import shutil
import zlib
from pathlib import Path

import jax
import numpy as np
import pytest

import hdiff_jax as hd
from hdiff_jax._core.cache import cached_jit, folder, programs, structure
from hdiff_jax._gain.upper.result import Status
from tests.support.paths import FIXTURES

CERTIFICATE = FIXTURES / "certificate_lyapunov_v1.json"
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")


@pytest.fixture
def zstd():
    for name in ("compression.zstd", "zstandard"):
        try:
            return __import__(name, fromlist=["compress"])
        except ImportError:
            continue
    pytest.skip("needs Zstandard")


@pytest.fixture
def ours(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return folder.own_folder()


@pytest.fixture
def kept(tmp_path, monkeypatch):
    """``kept(*args)`` calls a function of the package as a new command would. It counts traces."""
    monkeypatch.setattr(programs, "folder", tmp_path)

    def call(*args, **static):
        def scaled(storage, *, factor=2):
            call.traces += 1
            return {"storage": storage.with_params(factor * storage.params), "none": None}

        scaled.__module__, scaled.__qualname__ = "hdiff_jax._core.cache", "scaled"
        return cached_jit(scaled, static_argnames="factor")(*args, **static)["storage"]

    call.traces = 0
    return call


def family(params=3.0):
    return hd.Storage(hd.spline().function, params)


@pytest.mark.slow
def test_entries_serve_other_numbers_and_cut_ones_are_made_again(as_user, tmp_path):
    def gain(*flags):
        return json.loads(as_user("-m", "hdiff_jax", "gain", "--json", *flags))["gamma_hat"]

    assert gain("--L", "1.05") == pytest.approx(3.9898481, rel=5e-8)
    traced, compiled = (sorted(tmp_path.rglob(f"*{end}")) for end in ("-traced", "-cache"))
    cut = [min(entries, key=os.path.getsize) for entries in (traced, compiled)]
    for entry in cut:
        entry.write_bytes(entry.read_bytes()[:100])
    assert gain("--L", "0.975", "--a-tilde", "16.72") == pytest.approx(4.0480241, rel=5e-8)
    assert all(entry.stat().st_size > 100 for entry in cut)
    assert sorted(tmp_path.rglob("*-traced")) == traced


def test_the_oldest_entries_go_past_the_limit_and_other_files_stay(ours, monkeypatch):
    content = zlib.compress(os.urandom(1000))
    for age, name in enumerate(["c-cache", "b-traced", "../a-cache", "notes.txt"]):
        (ours / name).write_bytes(content)
        os.utime(ours / name, (1000 - age, 1000 - age))
    monkeypatch.setattr(folder, "MAX_BYTES", 2500)
    folder.own_folder()
    left = {path.name for path in ours.parent.rglob("*") if path.is_file()}
    assert left == {"c-cache", "b-traced", "notes.txt", "checked"}


def test_a_folder_that_the_user_gave_to_jax_is_not_touched(as_user, tmp_path):
    shared = tmp_path / "shared"
    shared.mkdir()
    theirs = {"a-cache": b"\x28\xb5\x2f\xfd unknown", "b-cache": b"", "c-traced": b"other"}
    for name, content in theirs.items():
        (shared / name).write_bytes(content)
    as_user("-m", "hdiff_jax", "verify", CERTIFICATE, JAX_COMPILATION_CACHE_DIR=shared)
    assert {path.name: path.read_bytes() for path in shared.iterdir()} == theirs


def test_zstandard_entries_are_checked_without_loading_jax(as_user, ours, zstd):
    whole = zstd.compress(os.urandom(1000))
    (ours / "whole-cache").write_bytes(whole)
    (ours / "cut-cache").write_bytes(whole[:-1])
    program = (
        "import os, sys; from hdiff_jax._cli import main; main(['verify', sys.argv[1]]);"
        "print('jax' in sys.modules, os.environ['JAX_COMPILATION_CACHE_DIR'])"
    )
    assert as_user("-c", program, CERTIFICATE).endswith(f"False {ours}\n")
    assert [path.name for path in ours.glob("*-cache")] == ["whole-cache"]


def test_an_entry_that_cannot_be_judged_stays(ours, zstd, monkeypatch):
    (ours / "whole-cache").write_bytes(zstd.compress(b"code"))
    monkeypatch.setattr(folder, "_ZSTANDARD_MODULES", ("absent_module",))
    assert (folder.own_folder() / "whole-cache").exists()


@posix
def test_a_folder_that_others_can_write_is_not_used(ours, monkeypatch):
    ours.parent.chmod(0o777)
    assert folder.own_folder() is None
    ours.parent.chmod(0o700)
    monkeypatch.setattr(os, "getuid", lambda: ours.stat().st_uid + 1)
    assert folder.own_folder() is None


def test_a_trace_serves_until_something_that_it_depends_on_changes(kept):
    assert (kept(family()).params, kept(family(4.0)).params, kept.traces) == (6, 8, 1)
    assert kept(family()).function is hd.spline().function
    assert (kept(family(), factor=3).params, kept.traces) == (9, 2)
    assert (kept(family(np.ones(2))).params.tolist(), kept.traces) == ([2, 2], 3)
    with jax.enable_x64(False):
        assert (kept(family()).params.dtype, kept.traces) == ("float32", 4)


def test_a_users_function_is_never_kept(kept, tmp_path):
    class Mine(hd.Storage):
        pass

    assert kept(hd.Storage(lambda *_: 0.0, 3.0)).params == 6
    assert kept(Mine(hd.spline().function, 3.0)).params == 6
    assert cached_jit(lambda x: 2 * x)(3.0) == 6
    assert not list(tmp_path.iterdir())


def test_an_edit_that_keeps_a_files_size_and_time_changes_the_key(as_user, tmp_path):
    copy = shutil.copytree(Path(hd.__file__).parent, tmp_path / "hdiff_jax")
    program = "from hdiff_jax._core.cache.programs import _installation; print(_installation())"
    before, source = as_user("-c", program), copy / "_core" / "differentiator.py"
    status = source.stat()
    source.write_bytes(source.read_bytes().replace(b" + ", b" - ", 1))
    os.utime(source, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert as_user("-c", program) != before


@pytest.mark.parametrize(
    "content",
    [
        b"",
        pickle.dumps([1]),
        b'["name", "os", "getcwd"]\n',
        b'["name", "hdiff_jax._core.files", "os"]\n',
    ],
)
def test_a_file_that_is_not_a_program_of_ours_is_replaced(kept, tmp_path, content):
    kept(family())
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(zlib.compress(content))
    assert (kept(family()).params, kept(family()).params, kept.traces) == (6, 6, 2)


def test_structures_survive_their_description():
    tree = jax.tree.structure([hd.Differentiator(), hd.spline(), {"a": (1, None)}])
    for value in (tree, Status.NOT_POSITIVE, (1, 1.0, True, "x", [None])):
        again = structure.rebuilt(json.loads(json.dumps(structure.described(value))))
        assert again == value and repr(again) == repr(value)


def test_a_call_on_the_cpu_of_a_gpu_machine_is_exported_for_the_cpu(kept, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax.export, "default_export_platform", lambda: "cuda")
    cpu = jax.devices("cpu")[0]
    assert programs._platform([3.0]) == "cuda"
    assert kept(family(jax.device_put(3.0, cpu))).params == 6
    for device in (cpu, "cpu"):
        with jax.default_device(device):
            assert kept(family()).params == 6
    assert kept.traces == 1
