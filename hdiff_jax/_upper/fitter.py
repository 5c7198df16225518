"""The best storage function of a linear family, by cutting planes.

Each round solves the linear programme on the cuts so far, searches the sphere with its solution,
and adds cuts where the inequality fails. The family grows while that helps. The programme's value
is never reported: it holds on the cuts only, and γ̂ comes from searching the final V.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from .._errors import ConvergenceError
from .._precision import as_arrays
from .._progress import progress_bar
from .._storage.base import Storage, grows
from .._systems.problem import Problem
from .blocks import both_searches, joined, search_blocks
from .confirm import checked_estimate
from .cuts import Cuts, cuts_at, first_cuts
from .programme import Solution, solve
from .result import GainEstimate
from .search import Points, Search

# Shares of rtol, in γ: what the margin ε may cost, how early the solver stops, how far γ̂ may lie
# above the programme's value, and the least gain for which the family grows again.
_MARGIN, _GAP, _EXCESS, _GROWTH = 0.15, 0.15, 0.15, 0.3
# For each coefficient: the states of the first cuts, the new cuts from the mesh in a round, and
# the old cuts kept. Fewer kept cuts make the rounds oscillate; more make each one slow.
_FIRST, _NEW, _KEPT = 3, 4, 20
# Where the worst orbit pins little of V, they oscillate all the same, and this many are kept.
_MOST_KEPT = 100
# Ascent steps in a round: enough to estimate the programme's value, and to find the last faults.
_ROUGH_STEPS, _QUICK_STEPS = 3, 12
# Most fits need under ten rounds at each stage.
_MAX_ROUNDS = 40
# Full searches of the result; the first nearly always passes.
_MAX_CHECKS = 5
# Light damping can put γ far above its first guess, so each failure raises the guess this much.
_BOLDER = 2.0


class Fitter:
    """The cuts and the family of one fit. They can follow a system that is being tuned."""

    def __init__(
        self, problem: Problem, family: Storage, rtol: float, bar: Any = None, guess: Any = None
    ) -> None:
        self.problem, self.family = as_arrays(problem), family.start(problem.system)
        self.rtol, self.bar = rtol, progress_bar("", None, False) if bar is None else bar
        self.random = np.random.default_rng(0)
        self.gamma, self.margin = guess or _first_guess(problem), _MARGIN * rtol
        self.cuts = self._spread()
        self.polished: Solution | None = None
        self.latest: Solution | None = None
        self.relaxation, self.kept = 1.0, _KEPT

    def _spread(self) -> Cuts:
        system = self.problem.system
        states = self.family.mesh(system, 1)[0].reshape(-1, system.order)
        count = _FIRST * self.family.coefficients.size + 50
        return first_cuts(self.problem, self.random.permutation(states)[:count], self.gamma)

    def _solve(self, relaxation: float = 1.0) -> Solution | None:
        rtol = self.problem.system.p * relaxation * self.rtol
        self.bar.update()
        found = solve(self.problem, self.family, self.cuts, self.gamma, self.margin, _GAP * rtol)
        if found is not None:
            self.bar.set_postfix_str(f"gamma near {found.gamma:.5g}", refresh=False)
            self.latest = found
            self.gamma, self.margin = found.gamma, _MARGIN * rtol * found.cost
        return found

    def _cut(self, solution: Solution, found: list[Search]) -> float:
        """Add the cuts that ``solution`` breaks, and return the γ̂ that the search indicates."""
        size, log_gain = self.family.coefficients.size, math.log(solution.gamma)
        # Slack cuts go first, but by lot: dropping all of them would set V loose there.
        lots = solution.slack * self.random.uniform(0.02, 1, len(solution.slack)) ** 2
        self.cuts = solution.cuts.take(np.argsort(lots)[: self.kept * size + 1000])
        peaks, mesh = joined([x.peaks for x in found]), joined([x.mesh for x in found])
        for points in (peaks, mesh):
            chosen = self._broken(points, log_gain, _NEW * size + 200)
            if chosen.any():
                # Far above γ, a point's own γ would ask for too small a disturbance.
                tamed = points._replace(value=np.minimum(points.value, log_gain + 0.5))
                self.cuts = self.cuts.plus(cuts_at(self.problem, solution.storage, tamed, chosen))
        return peaks.gamma

    def _broken(self, points: Points, log_gain: float, most: int) -> np.ndarray:
        """Up to ``most`` of the (row, column) at which the inequality fails, without repeats."""
        excess = np.hstack([points.log_gain - log_gain, points.conditions])
        rows = np.flatnonzero(excess > 0)
        rows = rows[np.unique(excess.flat[rows].astype(np.float32), return_index=True)[1]]
        chosen = np.zeros(excess.shape, bool)
        chosen.flat[np.r_[rows[-1:], self.random.permutation(rows)[:most]]] = True
        return chosen

    def _round(self, steps: int, relaxation: float = 1.0) -> tuple[Solution | None, float]:
        """Solve and cut once. Returns the solution, and by what share of rtol it fails."""
        if (solution := self._solve(relaxation)) is None:
            return None, math.inf
        floor = math.log(solution.gamma)
        found = search_blocks(self.problem, solution.storage, steps=steps, floor=floor)
        return solution, (self._cut(solution, found) / solution.gamma - 1) / self.rtol

    def settle(self, rtol: float = 1.0) -> Solution | None:
        """Cut until the programme's value stops moving, at this tolerance if it is the tighter one.

        None means that the family holds no V.
        """
        for count in range(_MAX_ROUNDS):
            before = self.gamma
            solution, excess = self._round(_ROUGH_STEPS)
            still = count > 0 and abs(self.gamma / before - 1) < _EXCESS * min(rtol, self.rtol)
            if solution is None or excess < _EXCESS or still:
                break
        return solution

    def _polish(self) -> Solution | None:
        """Cut until the solution passes a quick search. None if it never does."""
        for count in range(_MAX_ROUNDS):
            # Trade tightness for room when the last violations keep moving about.
            self.relaxation = min(1.3 ** max(count - 8, 0), 1 / self.rtol)
            solution, excess = self._round(_QUICK_STEPS, self.relaxation)
            if solution is None or excess < _EXCESS * self.relaxation:
                return solution
            if count > 0 and excess == math.inf:
                self.kept = _MOST_KEPT
        return None

    def _meets(self, solution: Solution, target: float | None) -> bool:
        return target is not None and solution.gamma * (1 + _EXCESS * self.rtol) < target

    def grow(
        self, target: float | None = None, share: float = _GROWTH, settled: float = 1.0
    ) -> tuple[Solution, bool]:
        """Enlarge the family until γ is below ``target``, or falls by under ``share`` of rtol.

        The flag is False if the family reached its largest size first.
        """
        # A target is worth a longer wait, as a plateau can last two refinements.
        # So is a spline in coordinates that were only balanced, and not chosen for it.
        balanced = not self.problem.is_differentiator and self.problem.system.order == 2
        history = [math.inf] * (3 if target else 2 if balanced else 1)
        smaller = None
        while True:
            guess, solution = self.gamma, self.settle(settled)
            if solution is None and smaller is not None:
                # A larger family holds the smaller one, so it is the solver that has failed.
                self.gamma, self.cuts = smaller.gamma, smaller.cuts
                self.family = dataclasses.replace(smaller.storage, fit="convex")
                return smaller, False
            if solution is None:
                # With no duals to go by, refine towards the cusp of the dynamics at e₁ = 0.
                self.gamma, e = _BOLDER * guess, self.cuts.x
                weights = np.linalg.norm(e, axis=1) / (np.abs(e[:, 0]) + 1e-9)
                larger = self.family.grow(self.problem.system, e, weights)
                if larger is None:
                    raise self._failure("was found")
            else:
                if self._meets(solution, target):
                    self.polished = self._polish()
                    if self.polished and self._meets(self.polished, target):
                        return self.polished, True
                    self.polished = None
                history.append((smaller := solution).gamma)
                if history.pop(0) < solution.gamma * (1 + share * self.rtol):
                    return solution, True
                (x, u), system = solution.cuts, self.problem.system
                sizes = self.problem.size(x) + solution.gamma**system.p * self.problem.price(u)
                larger = solution.storage.grow(system, x, solution.weights * sizes)
                if larger is None:
                    return solution, system.order == 1 or not grows(self.family)
            self.family = dataclasses.replace(larger, fit="convex")
            self.cuts = self.cuts.plus(self._spread())

    def finish(self, target: float | None = None) -> GainEstimate:
        """Cut until the solution passes both searches of the whole sphere."""
        solution, passed = self.polished, []
        for _ in range(_MAX_CHECKS):
            if (solution := solution or self._polish()) is None:
                break
            found = both_searches(self.problem, solution.storage)
            if (gamma := self._cut(solution, found)) < math.inf:
                passed.append((gamma, solution.storage, found))
            loose = solution.gamma * (1 + 3 * _EXCESS * self.rtol * self.relaxation)
            enough = target if target and self._meets(solution, target) else loose
            if gamma * (1 + 1e-8) <= enough:
                break
            solution = None
        if not passed:
            raise self._failure("passed the search of the whole sphere")
        result = checked_estimate(self.problem, *min(passed, key=lambda one: one[0])[1:])
        close = solution is not None and self.relaxation * (_MARGIN + _GAP) < 1
        return dataclasses.replace(result, converged=close)

    def _failure(self, what: str) -> ConvergenceError:
        return ConvergenceError(
            f"no storage function {what} in the {self.family.name} family, so there is no bound. "
            "Nothing shows that the gains are unstable: they may be near the edge of stability, or "
            "need a richer family or a larger rtol"
        )

    def move(self, system: Any, family: Storage | None = None) -> None:
        """Go on with other parameters, keeping the cuts where they are in the scaled state."""
        old, new = self.problem, as_arrays(self.problem.of(system))
        u = self.cuts.u * new.input_scales / (old.input_scales + 1e-300)
        self.cuts = Cuts(self.cuts.x * system.scales / old.system.scales, u)
        self.problem, self.family = new, (family or self.family).start(system)


def _first_guess(problem: Problem) -> float:
    """The size of γ: what a typical input would attain if it held a typical state."""
    prices = problem.price(np.diag(problem.input_scales))
    return float(problem.unit / prices[prices > 0].min()) ** (1 / problem.system.p)


def fit_convex(
    problem: Problem, family: Storage, rtol: float, progress: bool, target: float | None = None
) -> GainEstimate:
    """The best γ̂ of a linear family, to ``rtol``, or one below ``target`` if that comes first."""
    with progress_bar("upper bound", None, progress, "round") as bar:
        fitter = Fitter(problem, family, rtol, bar, target)
        _, enough = fitter.grow(target)
        result = fitter.finish(target)
    return dataclasses.replace(result, converged=enough and result.converged)
