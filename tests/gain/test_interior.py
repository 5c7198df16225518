"""The interior-point method against SciPy's simplex."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

from hdiff_jax._gain.upper.basis import Basis
from hdiff_jax._gain.upper.interior import maximise

solve = jax.jit(maximise)


def programme(seed, local):
    random = np.random.default_rng(seed)
    states, size = 40, 12
    index = np.array([random.permutation(size)[:4] for _ in range(states)])
    weights = random.normal(size=(states, 3, 4))
    dense = np.einsum("snk,skp->snp", weights, np.eye(size)[index])
    rows, limits = random.normal(size=(states, 6, 3)), random.uniform(0.5, 2, (states, 6))
    basis = Basis(weights, index) if local else Basis(dense)
    return random.normal(size=size), rows, limits, basis, (rows @ dense).reshape(-1, size)


@pytest.mark.parametrize("solve", [maximise, solve], ids=["plain", "traced"])
@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_optimum_and_its_duals_are_those_of_the_simplex(seed, local, solve):
    goal, rows, limits, basis, matrix = programme(seed, local)
    exact = linprog(-goal, matrix, limits.ravel(), bounds=(None, None))
    found = solve(goal, rows, limits, basis, 1e-8)
    assert found.converged
    assert goal @ found.x == pytest.approx(-exact.fun, rel=1e-7)
    np.testing.assert_allclose(np.ravel(found.duals), -exact.ineqlin.marginals, atol=1e-5)


def test_the_sparse_factorisation_gives_the_same_optimum(monkeypatch):
    arguments = *programme(0, local=True)[:4], 1e-8
    dense = maximise(*arguments)
    monkeypatch.setattr("hdiff_jax._gain.upper.basis._SPARSE_FROM", 1)
    sparse = maximise(*arguments)
    np.testing.assert_allclose(sparse.x, dense.x, atol=1e-7)
    assert sparse.leverage.sum() == pytest.approx(len(sparse.x), rel=1e-3)


def test_an_infeasible_programme_does_not_count_as_solved():
    goal, rows, limits, basis, _ = programme(0, local=True)
    found = solve(goal, rows, -limits, basis, 1e-3)
    assert not found.converged and np.isfinite(found.x).all()
