"""A linear programme whose rows come in groups, solved by an interior-point method.

    maximise goal·x   subject to   rows[s] @ y[s] ≤ limits[s],   y[s] = basis[s] @ x,   for all s.

A group s is a state on the sphere. Its rows see the *coefficients* x only through a few *numbers*
y[s], such as ∇V there. So the rows of a state collapse into one small block before the basis is
touched, and a step costs little more for many inputs than for one.

Write all the rows as A·x + slacks = limits, and give each a dual. At the optimum Aᵀ·duals = goal,
neither slacks nor duals are negative, and their products are 0. The sum of those products is the
*gap*, which bounds how far the value is from the optimum. The *central path* is where all the
products are equal.

The method is Mehrotra's predictor-corrector: Newton's method on these equations, along the central
path. All shapes are fixed, so JAX can trace it; plain arrays stay in NumPy. It stops on the path,
at a given gap. That leaves x in the middle of what the rows allow, where a vertex would break the
inequality between all the states, and it makes the value and the duals smooth in the data.
"""

from typing import NamedTuple

from hdiff_jax._core.tracing.staging import array_module, chosen, repeat
from hdiff_jax._core.types import Numbers, Real

from .basis import Basis

# Most programmes need 10 to 30 steps.
_MAX_STEPS = 80
# A step goes at most this share of the way to where a slack or a dual would be 0.
_STEP_SHARE = 0.97
# The first slacks exceed the limits by this much. Rows should be scaled to a size of about 1.
_FIRST_SLACK = 0.3
# The duals start with this sum. One far below the final sum, about 10, makes the steps tiny.
_FIRST_DUALS = 30.0
# Rows count as met when they fail by less than this share of the relative gap.
_FEASIBLE = 1e-3
# A value below this cannot be told from 0, and its gap is measured against this instead.
LEAST_VALUE = 1e-5


class Optimum(NamedTuple):
    """The last iterate that holds no NaN.

    A state's ``leverage`` says how much x would move without it (Vaidya, 1996). It is near 0 if the
    state is slack, and also if others do its work. The sum is the number of coefficients.
    """

    x: Numbers  # (coefficients,)
    slacks: Numbers  # (states, rows)
    duals: Numbers  # (states, rows)
    steps: Numbers
    converged: Numbers
    leverage: Numbers  # (states,)


def maximise(goal: Numbers, rows: Numbers, limits: Numbers, basis: Basis, gap: Real) -> Optimum:
    """Solve the programme until the duality gap is the share ``gap`` of the value.

    ``goal`` is shaped (coefficients,), ``rows`` (states, rows, numbers) and ``limits``
    (states, rows). The value should be positive and of the order of 1. This cannot be
    differentiated; the duals give the derivatives.
    """
    if basis.places is not None:
        return _PathFollower(goal, rows, limits, basis, gap).solve()
    # A dense basis may be nearly dependent, as monomials are.
    orthonormal, change = basis.orthonormal()
    found = _PathFollower(goal @ change, rows, limits, orthonormal, gap).solve()
    return found._replace(x=change @ found.x)


class _Iterate(NamedTuple):
    """A point, or a step from one. The states come last, so that sums over rows are vectorised."""

    x: Numbers  # (coefficients,)
    slacks: Numbers  # (rows, states)
    duals: Numbers  # (rows, states)

    @property
    def gap(self) -> Numbers:
        return self.slacks.ravel() @ self.duals.ravel()


class _Progress(NamedTuple):
    """What the loop carries from step to step."""

    at: _Iterate
    blocks: Numbers  # of the normal matrix of the last step, (states, numbers, numbers)
    steps: Numbers
    converged: Numbers
    broken: Numbers  # the last step gave a NaN, and was not taken


class _PathFollower:
    """The steps for one programme. The arguments are those of `maximise`."""

    def __init__(
        self, goal: Numbers, rows: Numbers, limits: Numbers, basis: Basis, gap: Real
    ) -> None:
        self.xp = array_module((goal, rows, limits, basis))
        self.goal = goal
        self.size = len(goal)
        self.basis = basis
        self.relative_gap = gap
        self.limits = limits.T.copy()  # (rows, states)
        self.columns = list(rows.transpose(2, 1, 0).copy())  # for each number, (rows, states)

    def solve(self) -> Optimum:
        def unfinished(progress: _Progress) -> Numbers:
            return (progress.steps < _MAX_STEPS) & ~progress.converged & ~progress.broken

        end = repeat(unfinished, self._advanced, self._start())
        return Optimum(
            x=end.at.x,
            slacks=end.at.slacks.T,
            duals=end.at.duals.T,
            steps=end.steps,
            converged=end.converged,
            leverage=self._leverage(end.blocks),
        )

    def _start(self) -> _Progress:
        """Positive slacks and duals. They need not meet any of the equations."""
        xp = self.xp
        first = _Iterate(
            x=xp.zeros(self.size),
            slacks=xp.abs(self.limits) + _FIRST_SLACK,
            duals=xp.full(self.limits.shape, _FIRST_DUALS / self.limits.size),
        )
        numbers = len(self.columns)
        blocks = xp.zeros((self.limits.shape[1], numbers, numbers))
        no = xp.asarray(False)
        return _Progress(first, blocks, steps=xp.asarray(0), converged=no, broken=no)

    def _advanced(self, progress: _Progress) -> _Progress:
        """One step of the predictor-corrector method."""
        at = progress.at
        residual = self.limits - self._row_values(at.x) - at.slacks
        weights = at.duals / at.slacks
        blocks = self._blocks(weights)
        solver = self.basis.normal_solver(blocks, self.size)

        def newton_step(products: Real) -> _Iterate:
            """The step that meets the equations to first order, with slacks·duals = ``products``.

            Eliminating the steps of the slacks and the duals leaves the *normal equations*
            Aᵀ·diag(weights)·A·Δx = goal + Aᵀ·(weights·residual − products/slacks).
            """
            centring = products / at.slacks
            right_side = self.goal + self._transposed_times(weights * residual - centring)
            x = solver(right_side[:, None])[:, 0]
            slacks = residual - self._row_values(x)
            return _Iterate(x, slacks, duals=centring - at.duals - weights * slacks)

        # The predictor aims at a gap of 0. The nearer it gets, the lower the corrector may aim,
        # but no lower than half the wanted gap, so that the last iterate is still central.
        predictor = newton_step(0.0)
        predicted, _ = _moved(at, predictor, 1.0)
        next_gap = self.xp.maximum(predicted.gap**2 / at.gap, self._wanted_gap(at) / 2)
        # The corrector also makes up for the term of second order that the predictor has left out.
        corrector = newton_step(next_gap / self.limits.size - predictor.slacks * predictor.duals)
        new, length = _moved(at, corrector, _STEP_SHARE)

        # The rows are linear, so a step removes the share ``length`` of their residual.
        converged = self._is_optimal(new, infeasibility=(1 - length) * abs(residual).max())
        broken = ~self.xp.isfinite(new.gap)
        new, blocks = chosen(broken, (at, progress.blocks), (new, blocks))
        return _Progress(new, blocks, progress.steps + 1, converged & ~broken, broken)

    def _wanted_gap(self, at: _Iterate) -> Numbers:
        return self.relative_gap * self.xp.maximum(self.goal @ at.x, LEAST_VALUE)

    def _is_optimal(self, at: _Iterate, infeasibility: Numbers) -> Numbers:
        """Whether the gap is as small as wanted, where rows fail by at most ``infeasibility``."""
        feasible = infeasibility < _FEASIBLE * self.relative_gap
        # This equals the gap if the duals are feasible, which rounding may have spoilt.
        between_values = self.xp.abs((self.limits * at.duals).sum() - self.goal @ at.x)
        return feasible & (self.xp.maximum(at.gap, between_values) < self._wanted_gap(at))

    def _row_values(self, x: Numbers) -> Numbers:
        """A·x, shaped (rows, states)."""
        y = self.basis.times(x)
        return self.xp.asarray(sum(column * y[None, :, i] for i, column in enumerate(self.columns)))

    def _transposed_times(self, values: Numbers) -> Numbers:
        """Aᵀ·values, for values shaped (rows, states)."""
        y = self.xp.stack([(column * values).sum(axis=0) for column in self.columns], axis=1)
        return self.basis.transposed_times(y, self.size)

    def _blocks(self, weights: Numbers) -> Numbers:
        """Σ weight·row·rowᵀ over the rows of each state, shaped (states, numbers, numbers)."""
        numbers = len(self.columns)
        sums = {}
        for i in range(numbers):
            for j in range(i + 1):
                sums[i, j] = sums[j, i] = (weights * self.columns[i] * self.columns[j]).sum(axis=0)
        entries = [sums[i, j] for i in range(numbers) for j in range(numbers)]
        return self.xp.stack(entries, axis=1).reshape(-1, numbers, numbers)

    def _leverage(self, blocks: Numbers) -> Numbers:
        """Each state's share in the normal matrix N: the trace of N⁻¹·(what it adds to N)."""
        solver = self.basis.normal_solver(blocks, self.size)
        inverse = solver(self.xp.eye(self.size))
        return (self.basis.projected(inverse) * blocks).sum(axis=(1, 2))


def _moved(at: _Iterate, step: _Iterate, share: float) -> tuple[_Iterate, Numbers]:
    """The iterate after a step, and the part of that step that x and the slacks have taken.

    They, and apart from them the duals, go at most this ``share`` of the way to their first zero.
    """

    def length(values: Numbers, changes: Numbers) -> Numbers:
        fastest_fall = (-changes / values).max(axis=0).max()
        return share / array_module(values).maximum(fastest_fall, share)

    primal = length(at.slacks, step.slacks)
    dual = length(at.duals, step.duals)
    moved = _Iterate(
        x=at.x + primal * step.x,
        slacks=at.slacks + primal * step.slacks,
        duals=at.duals + dual * step.duals,
    )
    return moved, primal
