"""Real processes: a kill, Ctrl-C, two devices and jax.distributed on 127.0.0.1."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import textwrap
import time

import numpy as np
import pandas as pd
import pytest

import hdiff_jax as hd
from hdiff_jax._gain.sweep.launch import cluster_options

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

SMALL = "--d=-1,-0.9,-0.5,0.25", "--L", "0.3:2:30", "--a-tilde", "16.72"
_SCHEDULING = "SLURM", "OMPI", "JAX_COORD", "JAX_LOCAL", "CUDA_VIS", "ROCR_VIS", "HIP_VIS"
SLURM = {
    "SLURM_STEP_NUM_TASKS": "4",
    "SLURM_PROCID": "3",
    "SLURM_LOCALID": "1",
    "SLURM_STEP_NODELIST": "127.0.0.1",
}
OPEN_MPI = {
    "OMPI_COMM_WORLD_SIZE": "4",
    "OMPI_COMM_WORLD_RANK": "3",
    "OMPI_COMM_WORLD_LOCAL_RANK": "1",
}


@pytest.fixture(autouse=True)
def no_scheduler(monkeypatch):
    for name in [name for name in os.environ if name.startswith(_SCHEDULING)]:
        monkeypatch.delenv(name)


@pytest.fixture
def start(tmp_path):
    """Start ``hdiff sweep`` in a process group of its own, and leave none of it running."""
    children = []

    def run(*argv, program=("-m", "hdiff_jax"), cwd=tmp_path, **env):
        command = [sys.executable, *program, "sweep", *map(str, argv)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        options = {"cwd": cwd, "env": os.environ | env, "start_new_session": True}
        children.append(subprocess.Popen(command, **pipes, **options))
        return children[-1]

    yield run
    for child in children:
        if not child.stdout.closed:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)
            child.communicate()


def ended(child):
    out, err = child.communicate(timeout=400)
    return child.returncode, out, err


def wait_for_chunks(child, folder, count):
    deadline = time.monotonic() + 400
    while len([*folder.glob("chunk-*")]) < count:
        assert child.poll() is None, child.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def pair():
    """The flags of two processes that meet on a free port of 127.0.0.1."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    return [("--coordinator", address, "--processes", 2, "--process-id", i) for i in (0, 1)]


def assert_single_evaluations(path):
    rows = pd.read_csv(path)
    assert rows.status.tolist() == ["invalid_parameters"] * 30 + ["ok"] * 90
    assert rows.L.tolist() == pytest.approx([*np.linspace(0.3, 2, 30)] * 4)
    for row in rows[30:].itertuples():
        single = hd.estimate_gain(hd.Differentiator(row.d, L=row.L), hd.lyapunov(a_tilde=16.72))
        assert row.gamma_hat == pytest.approx(single.gamma_hat, rel=1e-6)


@pytest.mark.slow
def test_a_sweep_that_is_killed_and_interrupted_ends_with_the_same_table(
    start, hdiff, hdiff_json, tmp_path
):
    grid = "--d=-0.9:0:10", "--L", "0.3:2:400", "--a-tilde", "16.72"
    out, folder = tmp_path / "t.csv", tmp_path / "t.csv.resume"
    child = start(*grid, "--out", out, "--workers", 1)
    wait_for_chunks(child, folder, 1)
    child.kill()
    assert ended(child)[0] == -signal.SIGKILL

    child = start(*grid, "--out", out, "--workers", 1)
    wait_for_chunks(child, folder, len([*folder.glob("chunk-*")]) + 1)
    child.send_signal(signal.SIGINT)
    status, _, err = ended(child)
    assert (status, out.exists()) == (130, False)
    assert "the same command resumes" in err
    assert "Traceback" not in err

    summary = hdiff_json("sweep", *grid, "--out", out)
    assert 0 < summary["resumed"] == 4000 - summary["computed"] < 4000
    assert out.read_text() == hdiff("sweep", *grid)[1]
    assert len(pd.read_csv(out).drop_duplicates(["d", "L"])) == 4000


@pytest.mark.slow
def test_workers_end_with_a_parent_that_is_killed(start, tmp_path):
    # Points that are refused need no compilation, so the workers start quickly.
    child = start("--d=-9:-2:90000", "--storage", "spline", "--out", "t.csv", "--workers", 2)
    wait_for_chunks(child, tmp_path / "t.csv.resume", 2)
    child.kill()
    # The pipes close only when the workers, which share them, have ended.
    child.communicate(timeout=60)
    assert child.returncode == -signal.SIGKILL


@pytest.mark.slow
def test_ctrl_c_does_not_wait_for_a_compilation(start, tmp_path):
    endless = textwrap.dedent("""
        import sys, threading
        from hdiff_jax._cli import main
        from hdiff_jax._gain.sweep import searches
        searches.search_chunk = lambda *arguments: threading.Event().wait()
        sys.exit(main(sys.argv[1:]))
    """)
    # The refused points go to the workers, while the others wait for their program.
    grid = "--d=-1,0", "--L", "1:2:400", "--storage", "spline", "--workers", 2
    child = start(*grid, "--out", "t.csv", program=("-c", endless))
    wait_for_chunks(child, tmp_path / "t.csv.resume", 25)
    os.killpg(child.pid, signal.SIGINT)
    status, _, err = ended(child)
    assert (status, err.splitlines()[-1]) == (130, "hdiff: interrupted"), err


@pytest.mark.slow
def test_two_devices(start, tmp_path):
    spy = textwrap.dedent("""
        import sys
        from hdiff_jax._cli import main
        from hdiff_jax._gain.sweep import searches
        search, devices = searches.search_chunk, set()
        def spy(*arguments):
            results = search(*arguments)
            if not results.is_fully_replicated:
                devices.update(results.devices())
            return results
        searches.search_chunk = spy
        main(sys.argv[1:])
        print(len(devices), search._cache_size())
    """)
    child = start(*SMALL, "--out", "t.csv", program=("-c", spy), JAX_NUM_CPU_DEVICES="2")
    _, out, err = ended(child)
    assert out.endswith("\n2 1\n"), err  # two devices, one compilation
    assert_single_evaluations(tmp_path / "t.csv")


@pytest.mark.slow
def test_two_processes_resume_a_sweep_without_a_shared_disk(start, hdiff_json, tmp_path):
    hdiff_json("sweep", *SMALL, "--out", tmp_path / "t.csv", "--workers", 1)
    (tmp_path / "t.csv").unlink()
    (tmp_path / "t.csv.resume" / "chunk-00000000.json.gz").unlink()
    elsewhere = tmp_path / "elsewhere"
    elsewhere.mkdir()
    children = [
        start(*SMALL, "--out", "t.csv", "--json", "--workers", 1, *flags, cwd=cwd)
        for flags, cwd in zip(pair(), (tmp_path, elsewhere), strict=True)
    ]
    first, second = map(ended, children)
    assert (first[0], second[:2]) == (0, (0, "")), first[2] + second[2]
    summary = json.loads(first[1])
    rest = 120 - summary["resumed"] - summary["computed"]
    assert min(summary["resumed"], summary["computed"], rest) > 0
    assert f"process 1 computed {rest} points" in second[2]
    assert not [*elsewhere.iterdir()]
    assert_single_evaluations(tmp_path / "t.csv")


def test_processes_with_different_sweeps_both_stop(start, tmp_path):
    children = [start("--L", L, "--out", "t.csv", *x) for L, x in zip((1, 2), pair(), strict=True)]
    for status, _, err in map(ended, children):
        assert status == 2
        assert "its L is 1.0, not 2.0" in err
    assert not [*tmp_path.iterdir()]


@pytest.mark.parametrize(
    ("env", "coordinator", "method"),
    [
        (SLURM, None, "slurm"),
        (SLURM, "127.0.0.1:7700", "deactivate"),
        (OPEN_MPI | {"OMPI_MCA_orte_hnp_uri": "4096.0;tcp://127.0.0.1:7700"}, None, "ompi"),
        (OPEN_MPI, "127.0.0.1:7700", "deactivate"),
    ],
)
def test_a_scheduler_starts_the_processes(env, coordinator, method, hdiff, monkeypatch):
    calls = []

    def initialize(**options):
        calls.append(options)
        raise RuntimeError("a mock")

    for name, value in env.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr("jax.distributed.initialize", initialize)
    monkeypatch.setattr("jax.config.update", lambda name, value: None)
    status, _, err = hdiff("sweep", *(["--coordinator", coordinator] if coordinator else []))
    assert status == 2
    assert "cannot join the other processes: a mock" in err
    (options,) = calls
    assert (options["num_processes"], options["process_id"]) == (4, 3)
    assert options["local_device_ids"] == [1]
    assert options["cluster_detection_method"] == method
    assert options.get("coordinator_bind_address") == coordinator
    assert cluster_options(None, 1, None) is None


@pytest.mark.parametrize(
    ("env", "devices"),
    [
        ({"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, [1]),
        ({"CUDA_VISIBLE_DEVICES": "3"}, [0]),
        ({"SLURM_GPUS_PER_TASK": "1"}, [0]),
        ({"SLURM_GPUS_PER_TASK": "2", "ROCR_VISIBLE_DEVICES": "2,3"}, [0, 1]),
        ({"JAX_LOCAL_DEVICE_IDS": "2,3"}, None),
    ],
)
def test_a_process_takes_only_devices_that_it_sees(env, devices, monkeypatch):
    for name, value in (SLURM | env).items():
        monkeypatch.setenv(name, value)
    assert cluster_options(None, None, None).get("local_device_ids") == devices


@pytest.mark.parametrize(
    ("host", "addresses", "listens", "note"),
    [
        ("node1", ["127.0.1.1"], "0.0.0.0", "node1 is 127.0.1.1 here.*every interface"),
        ("Own.lab", ["::1", "127.0.0.1"], "0.0.0.0", "every interface"),
        ("tunnel", ["127.0.0.1"], "tunnel", "cannot reach; if any take part"),
        ("node1", ["192.0.2.7"], "node1", None),
        ("node1", ["127.0.1.1", "192.0.2.7"], "node1", None),
        ("unknown", [], "unknown", None),
        ("localhost", ["127.0.0.1"], "localhost", None),
        ("127.0.1.1", ["127.0.1.1"], "127.0.1.1", None),
        ("[::1]", ["::1"], "[::1]", None),
    ],
)
def test_process_0_listens_where_its_peers_will_look(host, addresses, listens, note, monkeypatch):
    """Names are resolved by a mock, and no socket is opened."""

    def resolve(*_, **__):
        if not addresses:
            raise socket.gaierror
        return [(0, 0, 0, "", (address, 0)) for address in addresses]

    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    monkeypatch.setattr(socket, "gethostname", lambda: "own")
    with pytest.warns(UserWarning, match=note) if note else contextlib.nullcontext():
        first = cluster_options(f"{host}:7700", 2, 0)
    assert first["coordinator_bind_address"] == f"{listens}:7700"
    second = cluster_options(f"{host}:7700", 2, 1)
    assert first["coordinator_address"] == second["coordinator_address"] == f"{host}:7700"
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", "127.0.0.1:7700")
    assert cluster_options(f"{host}:7700", 2, 0)["coordinator_bind_address"] == "127.0.0.1:7700"


def test_a_peer_that_never_arrives_gives_a_message(start):
    impatient = "import hdiff_jax._gain.sweep.launch as l, hdiff_jax._cli as c; l._JOIN_TIMEOUT = 1"
    child = start(*pair()[0], program=("-c", f"{impatient}; raise SystemExit(c.main())"))
    status, _, err = ended(child)
    assert status == 2 and "not all 2 had arrived" in err


def test_bad_cluster_flags_are_refused_before_connecting(hdiff, monkeypatch):
    monkeypatch.setattr("jax.distributed.initialize", lambda **_: pytest.fail("it connected"))
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        for argv, message in {
            f"--coordinator {address}": "--processes and --process-id",
            "--processes 2 --process-id 0": "--coordinator HOST:PORT",
            "--coordinator 127.0.0.1 --processes 2 --process-id 0": "takes HOST:PORT",
            f"--coordinator {address} --processes 2 --process-id 2": "from 0 to 1",
            f"--coordinator {address} --processes 2 --process-id 0": "cannot listen",
        }.items():
            status, _, err = hdiff("sweep", *argv.split())
            assert status == 2
            assert message in err
