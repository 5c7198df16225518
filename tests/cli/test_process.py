"""Files, streams and signals: nothing is lost, and the exit status tells the truth."""

import gc
import io
import os
import shlex
import signal
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import pytest

from hdiff_jax._cli import _COMMANDS, _parser, verify
from hdiff_jax._core import progress
from hdiff_jax._core.files import write_text
from hdiff_jax._tables.recording import read_recording
from tests.support.paths import FIXTURES

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files and signals")
CERTIFICATE = FIXTURES / "certificate_lyapunov_v1.json"
COMMANDS = [name for names in _COMMANDS.values() for name in names]


@pytest.fixture
def instead(hdiff, monkeypatch):
    """Run a function in place of a command's own work."""

    def run(work, *flags):
        monkeypatch.setattr(verify, "run", lambda _: work())
        return hdiff("verify", CERTIFICATE, *flags)

    return run


@posix
@pytest.mark.parametrize(
    "line",
    [
        "certify --storage mine.py:V --out mine.py",
        "certify --storage mine:V --out ./mine.py",
        "bracket --storage mine.py:V --witness link.csv",
        "bracket --storage mine.py:V --witness helper.py",
        "gain --storage ~/mine.py:V --plot link.png",
        "sweep --storage mine:V --out mine.py --overwrite",
        "diff data.csv --design design.json --save-design design.json",
        "diff ~/data.csv --out data.csv",
        "export design.json --out ~/design.json",
    ],
)
def test_no_command_overwrites_an_input(hdiff, line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    for name in ("mine.py", "helper.py", "data.csv", "design.json"):
        Path(name).write_text("kept")
    for name in ("link.csv", "link.png"):
        Path(name).symlink_to("mine.py")
    status, _, err = hdiff(*line.split())
    assert status == 2 and "would overwrite" in err
    assert {file.read_text() for file in tmp_path.iterdir()} == {"kept"}


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o755])
def test_a_rewritten_file_keeps_its_permissions(tmp_path, monkeypatch, mode):
    monkeypatch.setenv("HOME", str(tmp_path))
    write_text("~/file", "old")
    (tmp_path / "plain").touch()
    assert (tmp_path / "file").stat().st_mode == (tmp_path / "plain").stat().st_mode
    (tmp_path / "file").chmod(mode)
    write_text("~/file", "new")
    assert (tmp_path / "file").stat().st_mode & 0o777 == mode
    assert (tmp_path / "file").read_text() == "new"


@posix
def test_sigterm_leaves_the_old_file_and_no_other(tmp_path):
    program = textwrap.dedent("""
        import signal, sys
        from hdiff_jax._core.files import atomic_path
        with atomic_path(sys.argv[1]) as path:
            path.write_text("half")
            signal.raise_signal(signal.SIGTERM)
    """)
    (tmp_path / "file").write_text("old")
    done = subprocess.run([sys.executable, "-c", program, tmp_path / "file"])
    assert done.returncode == -signal.SIGTERM
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
@pytest.mark.parametrize(
    ("rest", "status", "message"),
    [
        ("--version >/dev/full", 4, "No space left"),
        ("--version >&-", 4, "output is closed"),
        ("verify absent.json 2>/dev/full", 2, ""),
        ("verify absent.json 2>&-", 2, ""),
        (f"certify --out {'n' * 300}", 2, "too long"),
    ],
)
def test_a_failing_machine_never_means_refuted(rest, status, message):
    command = f"PYTHONUNBUFFERED= {shlex.quote(sys.executable)} -m hdiff_jax {rest}"
    done = subprocess.run(command, shell=True, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (status, "")
    assert message in done.stderr and done.stderr.count("\n") <= 1


def test_no_error_means_refuted(instead):
    status, _, err = instead(lambda: 1 / 0)
    assert status == 4 and "ZeroDivisionError" in err and "Traceback" not in err
    assert instead(lambda: sys.exit(1))[0] == 2


@pytest.mark.parametrize("encoding", ["cp1252", "cp932"])
def test_a_character_that_the_console_lacks_is_escaped(instead, monkeypatch, encoding):
    console = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", console)
    assert instead(lambda: print("kᵢ") or 0)[0] == 0
    assert console.buffer.getvalue().strip() == rb"k\u1d62"


def test_the_library_needs_no_stderr(tmp_path, monkeypatch):
    (tmp_path / "log").write_text("t,x\n0,1\n1,2\n")
    monkeypatch.setattr(sys, "stderr", None)
    assert read_recording(tmp_path / "log", progress=True).values.tolist() == [1, 2]


def test_bars_stay_out_of_a_log_unless_asked_for(instead):
    def shown():
        with progress.progress_bar("work", 1, True) as bar:
            return 0 if bar.disable else 7

    assert (instead(shown)[0], instead(shown, "--progress")[0], shown()) == (0, 7, 7)


@pytest.fixture
def ctrl_c():
    # A shell starts its background jobs with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda *_: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_is_not_lost_in_the_garbage_collector(instead, ctrl_c):
    def work():
        gc.callbacks.append(lambda *_: (gc.callbacks.pop(), ctrl_c()))
        gc.collect(0)
        for _ in range(2000):
            time.sleep(0.01)
        return 0

    assert instead(work) == (130, "", "hdiff: interrupted\n")


def test_one_ctrl_c_lets_the_cleaning_up_finish(instead, ctrl_c):
    def work():
        try:
            ctrl_c()
        finally:
            time.sleep(0.3)
            print("clean")

    assert instead(work)[:2] == (130, "clean\n")


@pytest.mark.parametrize("command", COMMANDS)
def test_each_help_ends_with_an_example_that_parses(hdiff, command):
    assert f"\n  {command} " in hdiff("--help")[1]
    example = hdiff(command, "--help")[1].partition("\nexample:\n")[2]
    words = shlex.split(example.splitlines()[0])
    assert words[0] == "hdiff" and _parser().parse_args(words[1:]).command == command


def test_a_simulation_of_too_many_gains_is_refused(hdiff):
    status, _, err = hdiff("simulate", "--alpha", ",".join("1" * 100))
    assert status == 2 and "at most 40 gains" in err
