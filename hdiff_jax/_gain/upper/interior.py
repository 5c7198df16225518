"""A linear programme whose rows come in groups, solved by an interior-point method.

    maximise goal·x   subject to   rows[s] @ y[s] ≤ limits[s],   y[s] = basis[s] @ x,   for all s.

A group s is a state on the sphere. Its rows see the coefficients x only through a few numbers y[s],
such as ∇V there. So the rows of a state collapse into one small block before the basis is touched,
and a step costs little more for many inputs than for one.

The method is Mehrotra's predictor-corrector. All shapes are fixed, so JAX can trace it; plain
arrays stay in NumPy. It stops on the central path, at a given gap. That leaves x in the middle of
what the rows allow, where a vertex would break the inequality between all the states, and it makes
the value and the duals smooth functions of the data.
"""

from typing import NamedTuple

from hdiff_jax._core.tracing.staging import array_module, chosen, repeat
from hdiff_jax._core.types import Numbers

from .basis import Basis

# Most programmes need 10 to 30 steps.
_MAX_STEPS = 80
# A step goes this share of the way to the boundary.
_STEP_SHARE = 0.97
# The first slacks exceed the limits by this much. Rows should be scaled to a size of about 1.
_FIRST_SLACK = 0.3
# The duals start with this sum. One far below the final sum, about 10, makes the steps tiny.
_FIRST_DUALS = 30.0
# Rows count as met when they fail by less than this share of the gap.
_FEASIBLE = 1e-3
# A value below this cannot be told from 0, and its gap is measured against this instead.
LEAST_VALUE = 1e-5


class Optimum(NamedTuple):
    """The last good iterate. Slacks and duals are shaped (states, rows).

    A state's ``leverage`` says how much x would move without it (Vaidya, 1996). It is near 0 if the
    state is slack, and also if others do its work. The sum is the number of coefficients.
    """

    x: Numbers
    slacks: Numbers
    duals: Numbers
    steps: Numbers
    converged: Numbers
    leverage: Numbers


class _Iterate(NamedTuple):
    """Slacks and duals are shaped (rows, states), so that sums over the rows are vectorised."""

    x: Numbers
    slacks: Numbers
    duals: Numbers


class _Path(NamedTuple):
    at: _Iterate
    blocks: Numbers  # of the normal matrix of the last step, (states, numbers, numbers)
    steps: Numbers
    converged: Numbers
    broken: Numbers  # the last step gave a NaN, and was not taken


def maximise(
    goal: Numbers, rows: Numbers, limits: Numbers, basis: Basis, gap: Numbers | float
) -> Optimum:
    """Solve the programme until the duality gap is the share ``gap`` of the value.

    ``rows`` is shaped (states, rows, numbers) and ``limits`` (states, rows). The value should be
    positive and of the order of 1. This cannot be differentiated; the duals give the derivatives.
    """
    if basis.places is not None:
        return _follow_path(goal, rows, limits, basis, gap)
    # A dense basis may be nearly dependent, as monomials are.
    orthonormal, change = basis.orthonormal()
    found = _follow_path(goal @ change, rows, limits, orthonormal, gap)
    return found._replace(x=change @ found.x)


def _follow_path(
    goal: Numbers, rows: Numbers, limits: Numbers, basis: Basis, gap: Numbers | float
) -> Optimum:
    xp = array_module((goal, rows, limits, basis))
    size, limits = len(goal), limits.T.copy()
    columns = list(rows.transpose(2, 1, 0).copy())  # for each of the numbers, (rows, states)

    def row_values(x: Numbers) -> Numbers:
        y = basis.times(x)
        return xp.asarray(sum(column * y[None, :, i] for i, column in enumerate(columns)))

    def blocks(weights: Numbers) -> Numbers:
        """Σ weight·row·rowᵀ for each state."""
        numbers = range(len(columns))
        sums = {
            (i, j): (weights * columns[i] * columns[j]).sum(axis=0)
            for i in numbers
            for j in range(i + 1)
        }
        entries = [sums[max(i, j), min(i, j)] for i in numbers for j in numbers]
        return xp.stack(entries, axis=1).reshape(-1, len(columns), len(columns))

    def wanted_gap(at: _Iterate) -> Numbers:
        return gap * xp.maximum(goal @ at.x, LEAST_VALUE)

    def improved(at: _Iterate) -> tuple[_Iterate, Numbers, Numbers]:
        """The next iterate, whether it is close enough to the optimum, and the step's blocks."""
        residual = limits - row_values(at.x) - at.slacks
        weights = at.duals / at.slacks
        by_state = blocks(weights)
        solver = basis.normal_solver(by_state, size)

        def direction(products: Numbers | float) -> _Iterate:
            """Newton's step towards feasibility, with these products of slacks and duals."""
            centring = products / at.slacks
            pulls = weights * residual - centring
            y = xp.stack([(column * pulls).sum(axis=0) for column in columns], axis=1)
            x = solver((goal + basis.transposed_times(y, size))[:, None])[:, 0]
            slacks = residual - row_values(x)
            return _Iterate(x, slacks, centring - at.duals - weights * slacks)

        # The predictor shows how far the gap could fall, and the corrector aims there.
        predictor = direction(0.0)
        now, predicted = _gap(at), _gap(_moved(at, predictor, 1.0)[0])
        aim = xp.maximum(predicted**2 / now, wanted_gap(at) / 2) / limits.size
        corrector = direction(aim - predictor.slacks * predictor.duals)
        new, length = _moved(at, corrector, _STEP_SHARE)
        feasible = (1 - length) * abs(residual).max() < _FEASIBLE * gap
        # The two differ if the duals are not feasible, as after steps that rounding has spoilt.
        gaps = _gap(new), xp.abs((limits * new.duals).sum() - goal @ new.x)
        return new, feasible & (xp.maximum(*gaps) < wanted_gap(new)), by_state

    def advance(path: _Path) -> _Path:
        new, converged, by_state = improved(path.at)
        broken = ~xp.isfinite(_gap(new))
        at, kept = chosen(broken, (path.at, path.blocks), (new, by_state))
        return _Path(at, kept, path.steps + 1, converged & ~broken, broken)

    def unfinished(path: _Path) -> Numbers:
        return (path.steps < _MAX_STEPS) & ~path.converged & ~path.broken

    duals = xp.full(limits.shape, _FIRST_DUALS / limits.size)
    first = _Iterate(xp.zeros(size), xp.abs(limits) + _FIRST_SLACK, duals)
    no_blocks = xp.zeros((limits.shape[1], len(columns), len(columns)))
    no = xp.asarray(False)
    end = repeat(unfinished, advance, _Path(first, no_blocks, xp.asarray(0), no, no))
    x, slacks, duals = end.at
    leverage = _leverage(basis, end.blocks, size)
    return Optimum(x, slacks.T, duals.T, end.steps, end.converged, leverage)


def _leverage(basis: Basis, blocks: Numbers, size: int) -> Numbers:
    """Each state's share in the normal matrix N: the trace of N⁻¹·(what the state adds to N)."""
    inverse = basis.normal_solver(blocks, size)(array_module(blocks).eye(size))
    return (basis.projected(inverse) * blocks).sum(axis=(1, 2))


def _gap(at: _Iterate) -> Numbers:
    return at.slacks.ravel() @ at.duals.ravel()


def _moved(at: _Iterate, step: _Iterate, share: float) -> tuple[_Iterate, Numbers]:
    """Take a step, but at most this share of the way to the boundary. Also its primal length."""

    def length(values: Numbers, changes: Numbers) -> Numbers:
        return share / array_module(values).maximum((-changes / values).max(axis=0).max(), share)

    primal, dual = length(at.slacks, step.slacks), length(at.duals, step.duals)
    slacks = at.slacks + primal * step.slacks
    return _Iterate(at.x + primal * step.x, slacks, at.duals + dual * step.duals), primal
