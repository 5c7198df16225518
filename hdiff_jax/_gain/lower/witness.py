"""The gain from below, as users see it: a periodic input, and the ratio that it attains."""

import dataclasses
from typing import ClassVar

import numpy as np

from hdiff_jax._core.arguments import instance, positive, whole, within
from hdiff_jax._core.bounds import rounded_down
from hdiff_jax._core.exceptions import ConvergenceError, InputError
from hdiff_jax._core.files import PathLike, write_numbers
from hdiff_jax._core.precision import as_arrays, in_float64
from hdiff_jax._gain.systems.differentiator_problem import DifferentiatorProblem
from hdiff_jax._gain.systems.kinds import DifferentiatorLike
from hdiff_jax._gain.systems.notation import notation_of
from hdiff_jax._gain.systems.problem import Problem
from hdiff_jax._gain.systems.scope import problem_of

from .attained import AttainedGain
from .worst_orbit import worst_orbit

# From about the square root of the rounding error, to a tolerance that no longer means much.
_RTOL_RANGE = (1e-8, 1)
# Seeds are whole numbers of 32 bits.
_LARGEST_SEED = 2**32 - 1


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Witness:
    """One period of an input, and of the state's periodic response to it.

    Read it as ``t``, `inputs` and `states`. The inputs are linear between rows, and a jump is two
    rows with the same time.

    Attributes:
        lower: the ratio of the output's homogeneous norm to the input's, less the quadrature
            error. The true gain is at least this.
        output: the column of `states` that is a differentiator's output. A `System` has None.
        t: the times (rows,), from 0 to `period`.
        noise: the first column of `inputs`.
        disturbance: its second column, or None if there is only one.
        errors: another name for `states`.
    """

    lower: float
    output: int | None
    t: np.ndarray
    noise: np.ndarray
    disturbance: np.ndarray | None
    errors: np.ndarray
    evidence: ClassVar[str] = "attained"

    def __repr__(self) -> str:
        shown = f"lower={rounded_down(self.lower, 6)}, output={self.output}"
        return f"Witness({shown}, period={self.period:.6g})"

    @property
    def period(self) -> float:
        """The length of one period."""
        return float(self.t[-1])

    @property
    def inputs(self) -> np.ndarray:
        """The inputs (rows, 1 or 2). A differentiator has the noise ν and the disturbance δ."""
        return np.column_stack([u for u in (self.noise, self.disturbance) if u is not None])

    @property
    def states(self) -> np.ndarray:
        """The states (rows, n). A differentiator has the errors e₁ … eₙ."""
        return self.errors

    def save(self, path: PathLike) -> None:
        """Write a CSV file with the columns t, noise, disturbance, e1, e2 and so on.

        A `System` has t, u1, u2, x1, x2 and so on.
        """
        notation = notation_of(self)
        inputs = notation.input_columns[: self.inputs.shape[1]]
        states = [f"{notation.state_letter}{i + 1}" for i in range(self.states.shape[1])]
        rows = np.column_stack([self.t, self.inputs, self.states]).tolist()
        write_numbers(path, ["t", *inputs, *states], rows)


@in_float64
def worst_case_input(
    differentiator: DifferentiatorLike,
    *,
    output: int | None = None,
    rtol: float = 0.01,
    target: float | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Witness:
    """A lower bound on the homogeneous L2 gain γ, with the periodic input that attains it.

    Every periodic solution of the error dynamics has, over one period::

        γ² ≥ ∫ |e_(I+1)|^(2/r_(I+1)) dt / ∫ |ν|^(2/r₁) + |δ|^(2/rₙ₊₁) dt.

    That ratio is maximised by gradient from many starts. The bound holds wherever the search
    ends; only an upper bound can tell how close it is.

    Args:
        differentiator: a stable differentiator of order 2 to 4.
        output: I, the derivative whose error is the output. The default is the last.
        rtol: the input is refined until finer cells promise to raise the bound by only a
            fraction of this.
        target: stop as soon as the bound reaches this value.
        seed: picks the random starts; another may end at a better input.
        progress: show a progress bar on stderr.

    >>> from hdiff_jax import Differentiator
    >>> witness = worst_case_input(Differentiator(d=-0.5, L=0.975), target=1.8)
    >>> round(witness.lower, 1), witness.evidence
    (1.9, 'attained')
    """
    problem = problem_of(differentiator, output)
    if not isinstance(problem, DifferentiatorProblem):
        raise InputError(
            "a System's input comes from its storage function: bracket(system).witness"
        )
    rtol = within("rtol", rtol, *_RTOL_RANGE)
    seed = whole("seed", seed, 0, _LARGEST_SEED)
    goal = np.inf if target is None else positive("target", target)
    problem.check()
    return as_witness(problem, worst_orbit(as_arrays(problem), rtol, goal, seed, progress))


def witness_of(result: object) -> Witness:
    """A witness, or the one that a bracket holds."""
    held = getattr(result, "witness", None)
    if isinstance(held, Witness):
        return held
    return instance(result, Witness, "a Witness or a Bracket (plot_peak draws a Peak)")


def as_witness(problem: Problem, found: AttainedGain) -> Witness:
    """The witness for what a search found, unless that overflowed. Its rows become read-only."""
    lower, rows = found
    if not (0 < lower < np.inf and np.isfinite(rows).all() and rows[-1, 0] > 0):
        raise ConvergenceError(
            "the gain or its input overflows for these parameters; "
            "bring the gains nearer to 1, or d nearer to 0"
        )
    rows.flags.writeable = False
    count = len(problem.system.input_weights)
    return Witness(
        lower,
        problem.output,
        t=rows[:, 0],
        noise=rows[:, 1],
        disturbance=rows[:, 2] if count == 2 else None,
        errors=rows[:, 1 + count :],
    )
