import atexit
import json
import os
import shutil
import subprocess
import sys
import tempfile

import pytest

from hdiff_jax._cli import main
from hdiff_jax._core.cache import compile_quickly

# The environment before the settings below, for tests that run as a user's program does.
USERS_ENVIRONMENT = {
    name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))
}

# Most of the suite's time is compilation. Workers and subprocesses share one cache for the run.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="hdiff-tests-")
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)
os.environ["XDG_CACHE_HOME"] = os.environ["JAX_COMPILATION_CACHE_DIR"]
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"
compile_quickly()

import jax  # noqa: E402 (it reads the variables above)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_configure(config):
    # A worker may read a cache entry that another is still writing; JAX then compiles it itself.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")


@pytest.fixture
def hdiff(capsys):
    """Run the command in this process, and return (exit status, stdout, stderr)."""

    def run(*argv):
        try:
            status = main([str(word) for word in argv])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def hdiff_json(hdiff):
    """Run the command with --json, expect success, and return the object."""

    def run(*argv):
        status, out, err = hdiff(*argv, "--json")
        assert status == 0, err
        return json.loads(out)

    return run


@pytest.fixture
def as_user(tmp_path):
    """Run Python in a new process without this file's settings, expect success, and return stdout.

    It runs in ``tmp_path``, where it has an empty cache. Keywords are further variables.
    """

    def run(*argv, **variables):
        own = {"XDG_CACHE_HOME": tmp_path / "cache", "PYTHONPATH": os.pathsep.join(sys.path)}
        env = USERS_ENVIRONMENT | {name: str(value) for name, value in (own | variables).items()}
        command = [sys.executable, *map(str, argv)]
        done = subprocess.run(command, env=env, cwd=tmp_path, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    return run
