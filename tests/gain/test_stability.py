import numpy as np
import pytest
from scipy.integrate import solve_ivp

from hdiff_jax import Differentiator
from hdiff_jax._gain.systems.stability import instability, is_hurwitz


def test_routh_agrees_with_the_roots():
    rng = np.random.default_rng(0)
    verdicts = []
    for _ in range(400):
        gains = np.exp(rng.normal(1, 1, rng.integers(2, 7)))
        verdicts.append(is_hurwitz(gains))
        assert verdicts[-1] == (np.roots([1, *gains]).real.max() < 0)
    assert 50 < sum(verdicts) < 350


@pytest.mark.parametrize("alpha", [(1, 1, 5), (1, 1, 1), (3, 0.1, 0.3), (2, 2, 2, 1)])
def test_linear_unstable_and_marginal_gains(alpha):
    assert "poles" in instability(Differentiator(0, alpha, 1.3))


@pytest.mark.parametrize(
    "diff",
    [
        Differentiator(-0.9, (1e-3, 50)),
        Differentiator(0, (1, 1, 0.999999)),
        Differentiator(-0.5, (100, 100, 0.01)),
        *(Differentiator(d, order=3) for d in (-1, -0.9, -0.5, 0.2)),
        *(Differentiator(d, order=4) for d in (-0.45, -0.2, 0.05)),
    ],
)
def test_stable_gains_are_not_accused(diff):
    assert instability(diff) is None


@pytest.mark.parametrize("d", [-1e-4, 1e-4])
def test_the_boundary_is_continuous_at_the_linear_case(d):
    assert instability(Differentiator(d, (1, 1, 0.99))) is None
    assert "grows" in instability(Differentiator(d, (1, 1, 1.01)))


@pytest.mark.parametrize(
    ("d", "alpha"),
    [(-0.5, (1, 1, 5)), (0.2, (1, 1, 5)), (-0.2, (1, 1, 1, 1)), (-0.5, (3, 2.6, 9))],
)
def test_accused_gains_do_diverge(d, alpha):
    diff = Differentiator(d, alpha)
    assert "grows" in instability(diff)
    r = diff.weights

    def field(_, e):
        return np.append(e[1:], 0) - diff.gains * np.sign(e[0]) * abs(e[0]) ** (r[1:] / r[0])

    def escaped(_, e):
        return np.max(np.abs(e) ** (1 / r[:-1])) - 100

    escaped.terminal = True
    assert solve_ivp(field, (0, 1e4), np.ones(diff.order), events=escaped, rtol=1e-7).status == 1
