"""Certificates whose least true bound is known."""

import math

import numpy as np
from scipy.linalg import eigvalsh, solve_continuous_lyapunov

import hdiff_jax as hd
from hdiff_jax._gain.certify.claims import claim_of
from tests.support.paths import FIXTURES

LYAPUNOV_FILE = FIXTURES / "certificate_lyapunov_v1.json"
SPLINE_FILE = FIXTURES / "certificate_spline_v1.json"
POLYNOMIAL_FILE = FIXTURES / "certificate_polynomial_v2.json"
SYSTEM_FILE = FIXTURES / "certificate_system_v2.json"


def paper(d, L, beta, a_tilde, gamma, **channels):
    """A claim with the paper's α and its family of storage functions."""
    alpha, params = (3, 1.5 * math.sqrt(3)), {"beta": beta, "a_tilde": a_tilde}
    return hd.Certificate(
        gamma=gamma, d=d, alpha=alpha, L=L, storage="lyapunov", params=params, **channels
    )


def lag_claim(a, factor, p=2, k=2.0):
    """ẋ = −k⌈x⌋^a + u with y = x has the gain k^(−1/a), which this V shows for a < p."""
    system = hd.System(
        dynamics=lambda k, x, u: -k * hd.signed_power(x, a) + u,
        output=lambda k, x, u: x,
        params=k,
        state_weights=[1],
        input_weights=[a],
        output_weights=[1],
        degree=a - 1,
        p=p,
    )
    V = hd.Storage(lambda _, system, x: p / (a * k * (p + 1 - a)) * abs(x[0]) ** (p + 1 - a))
    return claim_of(system, V, k ** (-1 / a) * factor)


def two_input_claim(factor):
    """A linear system with feedthrough, and the least γ that a quadratic V shows."""
    A, B = np.array([[-1, 2], [-0.5, -1.5]]), np.array([[1, 0.3], [0, -1]])
    C, D = np.array([[1, 0.5]]), np.array([[0.4, -0.2]])
    P = solve_continuous_lyapunov(A.T, -2 * np.eye(2))
    N = P @ B + C.T @ D
    gamma = math.sqrt(eigvalsh(D.T @ D + N.T @ np.linalg.solve(2 * np.eye(2) - C.T @ C, N)).max())
    system = hd.System(
        dynamics=lambda _, x, u: A @ x + B @ u,
        output=lambda _, x, u: C @ x + D @ u,
        params=None,
        state_weights=[1, 1],
        input_weights=[1, 1],
        output_weights=[1],
        degree=0,
        p=2,
    )
    return claim_of(system, hd.Storage(lambda _, system, x: x @ P @ x), gamma * factor)
