"""Programs that run as a user's do: without the float64 switch and the XLA flag of conftest.py."""

import json
import textwrap

import numpy as np
import pytest

import hdiff_jax as hd
from tests.support.paths import FIXTURES

_BEFORE = """
import json, os, sys
import jax, jax.numpy as jnp, numpy as np
import hdiff_jax as hd
settings, variables = dict(jax.config.values), dict(os.environ)
assert not jax.config.jax_enable_x64 and "XLA_FLAGS" not in variables
"""
_AFTER = """
assert jax.config.values == settings and jnp.ones(1).dtype == "float32"
assert not any(name.startswith(("JAX_", "XLA_")) for name in os.environ)
print(json.dumps(result, default=lambda x: np.asarray(x).tolist()))
"""


@pytest.fixture
def result_of(as_user, tmp_path):
    """The ``result`` of a program, which must not warn, change a setting or leave a cache."""

    def run(program, *argv):
        out = as_user("-W", "error", "-c", _BEFORE + textwrap.dedent(program) + _AFTER, *argv)
        assert not (tmp_path / "cache" / "hdiff_jax").exists()
        return json.loads(out)

    return run


def test_a_signal_far_from_zero_keeps_its_digits(result_of):
    """In float32, a slope of 3 on a level of 1e9 would be lost."""
    program = """
        design, t = hd.Design.load(sys.argv[1]), np.arange(3000) / 100
        result = hd.differentiate(1e9 + 3 * t, t, design)[1]
    """
    path, t = FIXTURES / "design_v1.json", np.arange(3000) / 100
    slope = result_of(program, path)
    assert slope[-1] == pytest.approx(3, abs=1e-4)
    here = hd.differentiate(1e9 + 3 * t, t, hd.Design.load(path))[1]
    np.testing.assert_allclose(slope, here, atol=1e-4)


@pytest.mark.slow
def test_the_estimate_has_all_its_digits_alone_and_in_a_sweep(result_of):
    program = """
        storage = hd.lyapunov(a_tilde=16.72)
        swept = hd.sweep(hd.Differentiator(), storage, over={"L": [0.3, 2]}).gamma_hat.values
        result = [hd.estimate_gain(hd.Differentiator(L=0.975), storage).gamma_hat, *swept]
    """
    assert result_of(program) == pytest.approx([4.0480241, 30.0174661, 8.2659136], rel=5e-8)


@pytest.mark.slow
def test_a_traced_gain_asks_for_float64_and_takes_it_from_a_context(result_of):
    program = """
        def gain(L):
            return hd.true_gain(hd.Differentiator(d=0.0, L=L), rtol=0.005)

        try:
            jax.grad(gain)(2.0)
        except hd.InputError as error:
            refusal = str(error)
        with jax.enable_x64(True):
            result = [refusal, *map(float, jax.value_and_grad(gain)(2.0))]
    """
    refusal, value, slope = result_of(program)
    assert "jax_enable_x64" in refusal
    below, exact, above = (hd.hinf_norm(hd.Differentiator(d=0, L=L)) for L in (1.99, 2, 2.01))
    assert exact <= value <= 1.005 * exact
    assert slope == pytest.approx((above - below) / 0.02, rel=0.03)
