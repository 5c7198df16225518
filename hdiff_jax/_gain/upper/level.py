"""The best member of a linear family of one size: a *level* of the fit.

The dissipation inequality is linear in V, but has to hold at infinitely many points. So a *pass*
solves the linear programme on a finite set of them, the *cuts*, and surveys the sphere with its
solution. The next pass has cuts where the inequality failed.

Surveys are dear, so they begin quick. A solution that looks good is not solved again, but gets a
closer survey in the next pass. The passes end when a solution stands a thorough one (`accuracy`),
or when the programme's value shows that another size is better (`growth`). That value is never
reported: it holds on the cuts only, and γ̂ comes from the search.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from hdiff_jax._core.tracing.staging import array_module, repeat, when
from hdiff_jax._core.types import Numbers
from hdiff_jax._gain.storage.base import Storage, adapts
from hdiff_jax._gain.systems.problem import Problem

from .accuracy import HARMLESS_EXCESS, Accuracy, Aim, Pass
from .cuts import Cuts, moved_cuts
from .exchange import exchanged, first_states
from .growth import Growth, Smaller
from .programme import Solution, solve
from .survey import Effort, blank_survey, survey

# The programme's margin ε may raise γ by this share of the tolerance.
_MARGIN = 0.12
# The solver's gap in γ as a share of the tolerance, by order. Most of a gap is owed to slack rows
# and costs no accuracy, and a wide one keeps V smooth between the states. But it blurs the duals,
# so it is kept narrower on the circle, where there are states enough.
_GAP = {1: 0.1, 2: 1.0, 3: 3.0, 4: 3.0}
# It is at most this share of γ, so that the value of a rough solve still means something.
_WIDEST_GAP = 0.1
# From so many coefficients on, a solve takes longer than a quick survey.
_DEAR_SOLVE = 150
# Light damping can put γ far above its first guess, so each failure raises the guess this much.
_BOLDER = 3.0


@dataclasses.dataclass(frozen=True)
class Level:
    """The passes for one size of the family.

    Attributes:
        smaller: what the size before has reached.
        rough: the tolerances of the first solves, whose cuts are still too poor to be worth an
            accurate one. A family that adapts does so after each of them.
        can_grow: whether the passes should end as soon as a larger family is clearly needed.
        on_solve: called with each solution, to show progress.
    """

    problem: Problem
    aim: Aim
    smaller: Smaller
    rough: tuple[float, ...]
    can_grow: bool
    on_solve: Callable[[Solution], None]

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy(self.aim, rough_solves=len(self.rough))

    @property
    def growth(self) -> Growth:
        return Growth(self.problem, self.accuracy, self.smaller)

    def run(self, start: Solution, needed: Numbers) -> Pass:
        """The last pass. Under ``vmap``, a member for which it is not ``needed`` takes none."""
        xp = array_module(self.problem)
        # A glance saves time only where a survey costs more than a solve.
        glancing = self.problem.system.order > 2 and start.storage.coefficients.size < _DEAR_SOLVE
        before_any = Pass(
            solution=start,
            survey=blank_survey(self.problem, start.storage, start.cuts.x),
            solves=xp.asarray(0),
            change=xp.asarray(np.inf),
            effort=xp.asarray(int(Effort.GLANCE if glancing else Effort.QUICK)),
        )

        def unfinished(last: Pass) -> Numbers:
            done = self.accuracy.passed(last) | self.accuracy.hopeless(last)
            too_small = self.growth.clearly_outgrown(last) & self.can_grow
            return needed & ~done & ~too_small & ~self.growth.needless(last)

        return repeat(unfinished, self._next_pass, before_any)

    def _next_pass(self, last: Pass) -> Pass:
        """A closer survey if the last solution deserves it, and otherwise a new solution."""
        xp = array_module(last)
        closer = self.accuracy.deserves_closer_survey(last)
        # A new solution gets a quick survey, or a glance if none has yet deserved more.
        effort = xp.where(closer, last.effort + 1, xp.minimum(last.effort, int(Effort.QUICK)))
        now = when(~closer, self._solved_again, last)
        solution = now.solution
        found = survey(self.problem, solution.storage, solution.cuts.x, effort, xp.log(now.value))
        return now._replace(survey=found, effort=effort)

    def _solved_again(self, last: Pass) -> Pass:
        """The pass with a new solution, which has not been surveyed yet."""
        xp = array_module(last)
        old = last.solution
        family, cuts = self._next_cuts(last)

        rough = xp.asarray([*self.rough, 0.0])[xp.minimum(last.solves, len(self.rough))]
        tolerance = xp.maximum(self.aim.tolerance(last.solves), rough)
        # ε is a factor on the size of the state, of which the cost is the share `old.cost`.
        margin = _MARGIN * tolerance * old.cost
        gap = xp.minimum(_GAP[self.problem.system.order] * tolerance, _WIDEST_GAP)
        # These are shares of γ, and the programme works with γᵖ.
        p = self.problem.system.p
        new = solve(self.problem, family, cuts, guess=old.gamma, margin=p * margin, gap=p * gap)

        # A programme without solution leaves guesses for the next one.
        new = new._replace(
            gamma=xp.where(new.feasible, new.gamma, _BOLDER * old.gamma),
            cost=xp.where(new.feasible, new.cost, old.cost),
        )
        self.on_solve(new)
        change = xp.abs(new.gamma / old.gamma - 1)
        return last._replace(solution=new, solves=last.solves + 1, change=change)

    def _next_cuts(self, last: Pass) -> tuple[Storage, Cuts]:
        """The family, adapted if that is due, and cuts where the last solution has failed."""
        problem = self.problem
        old = last.solution
        allowed = old.gamma * (1 + HARMLESS_EXCESS * self.aim.rtol)
        cuts = when(old.feasible, lambda _: exchanged(problem, old, last.survey, allowed), old.cuts)
        if not (adapts(old.storage) and self.rough):
            return old.storage, cuts

        def adapted(_: tuple[Storage, Cuts]) -> tuple[Storage, Cuts]:
            family = old.storage.adapt(problem.system, old.cuts.x, old.mass)
            x = first_states(problem, family, inherited=cuts.x)
            return old.storage.with_params(family.params), moved_cuts(problem, cuts, x, old.gamma)

        after_rough_solve = (last.solves > 0) & (last.solves <= len(self.rough))
        return when(after_rough_solve, adapted, (old.storage, cuts))
