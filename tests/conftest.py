import json

import jax
import pytest

from hdiff_jax._cli import main

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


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
