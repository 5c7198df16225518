"""A linear programme whose rows come in groups, solved by an interior-point method in JAX.

    maximise goal·x   subject to   rows[s] @ y[s] ≤ limits[s],   y[s] = basis[s] @ x,   for all s.

A group s is a state on the sphere. Its rows see the coefficients x only through a few numbers y[s],
such as ∇V there. So the rows of a state collapse into one small block before the basis is touched,
and a step costs little more for many inputs than for one.

The method is Mehrotra's predictor-corrector. All shapes are fixed, so it can be traced. It stops
on the central path, at a given gap. That leaves x in the middle of what the rows allow, where a
vertex would break the inequality between all the states, and it makes the value and the duals
smooth functions of the data.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

# Most programmes need 10 to 30 steps.
_MAX_STEPS = 80
# A step goes this share of the way to the boundary.
_STEP_SHARE = 0.97
# The first slacks exceed the limits by this much. Rows should be scaled to a size of about 1.
_FIRST_SLACK = 0.3
# The duals start with this sum.
_FIRST_DUALS = 3.0
# Rows count as met when they fail by less than this share of the gap.
_FEASIBLE = 1e-3
# Added to a unit diagonal before it is factorised, so that redundant coefficients do no harm.
_RIDGE = 1e-13
# A value below this cannot be told from 0, and its gap is measured against this instead.
LEAST_VALUE = 1e-5


class Basis(NamedTuple):
    """The map from the coefficients x to the numbers y of each state.

    ``weights`` is shaped (states, numbers, terms). Without an ``index`` there is a term for each
    coefficient. A local basis has few terms, and ``index`` (states, terms) names their
    coefficients.
    """

    weights: Array
    index: Array | None = None

    def times(self, x: Array) -> Array:
        """y, shaped (states, numbers)."""
        if self.index is None:
            return self.weights @ x
        return (self.weights * x[self.index][:, None]).sum(axis=2)

    def transposed_times(self, y: Array, size: int) -> Array:
        """Σ basis[s]ᵀ @ y[s], for ``size`` coefficients."""
        if self.index is None:
            return y.ravel() @ self.weights.reshape(-1, size)
        return jnp.zeros(size).at[self.index].add((self.weights * y[..., None]).sum(axis=1))

    def congruence(self, blocks: Array, size: int) -> Array:
        """Σ basis[s]ᵀ @ blocks[s] @ basis[s], for blocks shaped (states, numbers, numbers)."""
        numbers = range(self.weights.shape[1])
        right = sum(blocks[:, :, i, None] * self.weights[:, None, i] for i in numbers)
        if self.index is None:
            return self.weights.reshape(-1, size).T @ jnp.reshape(right, (-1, size))
        local = sum(self.weights[:, i, :, None] * jnp.asarray(right)[:, i, None] for i in numbers)
        return jnp.zeros((size, size)).at[self.index[:, :, None], self.index[:, None]].add(local)


class Optimum(NamedTuple):
    """The last good iterate. Slacks and duals are shaped (states, rows)."""

    x: Array
    slacks: Array
    duals: Array
    steps: Array
    converged: Array


class _Iterate(NamedTuple):
    """Slacks and duals are shaped (rows, states), so that sums over the rows are vectorised."""

    x: Array
    slacks: Array
    duals: Array


def maximise(goal: Array, rows: Array, limits: Array, basis: Basis, gap: Array | float) -> Optimum:
    """Solve the programme until the duality gap is the share ``gap`` of the value.

    ``rows`` is shaped (states, rows, numbers) and ``limits`` (states, rows). The value should be
    positive and of the order of 1. This cannot be differentiated; the duals give the derivatives.
    """
    if basis.index is not None:
        return _follow_path(goal, rows, limits, basis, gap)
    # A dense basis may be nearly dependent, as monomials are. Make it orthonormal on the states.
    flat = basis.weights.reshape(-1, len(goal))
    scale, factor = _factorised(flat.T @ flat / len(rows))
    change = scale[:, None] * solve_triangular(factor, jnp.eye(len(goal)), lower=True).T
    found = _follow_path(goal @ change, rows, limits, Basis(basis.weights @ change), gap)
    return found._replace(x=change @ found.x)


def _factorised(matrix: Array) -> tuple[Array, Array]:
    """The scale that gives a symmetric matrix a unit diagonal, and then its Cholesky factor."""
    diagonal = jnp.diag(matrix)
    scale = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 0.0)
    unit = matrix * scale[:, None] * scale[None]
    ridged = jnp.where(jnp.eye(len(scale), dtype=bool), 1 + _RIDGE * len(scale), unit)
    return scale, lax.linalg.cholesky(ridged, symmetrize_input=False)


def _follow_path(
    goal: Array, rows: Array, limits: Array, basis: Basis, gap: Array | float
) -> Optimum:
    size, limits = len(goal), limits.T
    columns = list(rows.transpose(2, 1, 0))  # for each of the numbers, (rows, states)

    def row_values(x: Array) -> Array:
        y = basis.times(x)
        return jnp.asarray(sum(column * y[None, :, i] for i, column in enumerate(columns)))

    def normal_matrix(weights: Array) -> Array:
        numbers = range(len(columns))
        sums = {
            (i, j): (weights * columns[i] * columns[j]).sum(axis=0)
            for i in numbers
            for j in range(i + 1)
        }
        entries = [sums[max(i, j), min(i, j)] for i in numbers for j in numbers]
        blocks = jnp.stack(entries, axis=1).reshape(-1, len(columns), len(columns))
        return basis.congruence(blocks, size)

    def wanted_gap(at: _Iterate) -> Array:
        return gap * jnp.maximum(goal @ at.x, LEAST_VALUE)

    def improved(at: _Iterate) -> tuple[_Iterate, Array]:
        """The next iterate, and whether it is close enough to the optimum."""
        residual = limits - row_values(at.x) - at.slacks
        weights = at.duals / at.slacks
        scale, factor = _factorised(normal_matrix(weights))

        def direction(products: Array | float) -> _Iterate:
            """Newton's step towards feasibility, with these products of slacks and duals."""
            centring = products / at.slacks
            pulls = weights * residual - centring
            y = jnp.stack([(column * pulls).sum(axis=0) for column in columns], axis=1)
            right_side = goal + basis.transposed_times(y, size)
            x = scale * cho_solve((factor, True), scale * right_side)
            slacks = residual - row_values(x)
            return _Iterate(x, slacks, centring - at.duals - weights * slacks)

        # The predictor shows how far the gap could fall, and the corrector aims there.
        predictor = direction(0.0)
        now, predicted = _gap(at), _gap(_moved(at, predictor, 1.0)[0])
        aim = jnp.maximum(predicted**2 / now, wanted_gap(at) / 2) / limits.size
        corrector = direction(aim - predictor.slacks * predictor.duals / 2)
        new, length = _moved(at, corrector, _STEP_SHARE)
        feasible = (1 - length) * jnp.abs(residual).max() < _FEASIBLE * gap
        return new, feasible & (_gap(new) < wanted_gap(new))

    def advance(
        carry: tuple[_Iterate, Array, Array, Array],
    ) -> tuple[_Iterate, Array, Array, Array]:
        old, steps, _, _ = carry
        new, converged = improved(old)
        broken = ~jnp.isfinite(_gap(new))
        kept = _Iterate(*(jnp.where(broken, a, b) for a, b in zip(old, new, strict=True)))
        return kept, steps + 1, converged & ~broken, broken

    def unfinished(carry: tuple[_Iterate, Array, Array, Array]) -> Array:
        _, steps, converged, broken = carry
        return (steps < _MAX_STEPS) & ~converged & ~broken

    duals = jnp.full(limits.shape, _FIRST_DUALS / limits.size)
    first = _Iterate(jnp.zeros(size), jnp.abs(limits) + _FIRST_SLACK, duals)
    start = first, jnp.asarray(0), jnp.asarray(False), jnp.asarray(False)
    last, steps, converged, _ = lax.while_loop(unfinished, advance, start)
    return Optimum(last.x, last.slacks.T, last.duals.T, steps, converged)


def _gap(at: _Iterate) -> Array:
    return jnp.vdot(at.slacks, at.duals)


def _moved(at: _Iterate, step: _Iterate, share: float) -> tuple[_Iterate, Array]:
    """Take a step, but at most this share of the way to the boundary. Also its primal length."""

    def length(values: Array, changes: Array) -> Array:
        return share / jnp.maximum((-changes / values).max(axis=0).max(), share)

    primal, dual = length(at.slacks, step.slacks), length(at.duals, step.duals)
    slacks = at.slacks + primal * step.slacks
    return _Iterate(at.x + primal * step.x, slacks, at.duals + dual * step.duals), primal
