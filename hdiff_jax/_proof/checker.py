"""Branch and bound: cover every state and every input with boxes on which Arb shows J < 0.

J is even and homogeneous of degree 2, so the states of the arcs stand for all e ≠ 0. At e = 0 the
gradient of V vanishes, and J = −γ²·(|ν|^m + |δ|^n) is negative for every input but zero: that case
needs no more than γ > 0, which a `Certificate` guarantees.
"""

import dataclasses
import math
from collections import deque
from collections.abc import Iterator
from typing import Any, Literal

from flint import arb, ctx

from .._errors import whole
from .._files import PathLike
from .._progress import progress_bar
from . import MAX_BOXES
from .affine import Affine
from .certificate import Certificate
from .families import Arc
from .inequality import Cell, Inequality

# Bits. The slope of a spline between knots 1e-16 apart keeps 20 digits. Too few bits could leave a
# claim undecided, but never decide it wrongly.
PRECISION = 128

_WHOLE_LINE: list[Cell] = [(-math.inf, -1.0), (-1.0, 0.0), (0.0, 1.0), (1.0, math.inf)]


@dataclasses.dataclass(frozen=True)
class Counterexample:
    """A point at which Arb shows V ≤ 0 or J ≥ 0. Its numbers are then rounded to floats.

    Attributes:
        fails: the inequality that does not hold, ``"V > 0"`` or ``"J < 0"``.
        value: V there, or the lower end of the ball for J.
        e1, e2, noise, disturbance: the state, ν and δ.
        innovation: e₁ + ν. Near the cusp at 0, the sum of the two rounded numbers is too coarse.
    """

    fails: Literal["V > 0", "J < 0"]
    value: float
    e1: float
    e2: float
    noise: float
    disturbance: float
    innovation: float


@dataclasses.dataclass(frozen=True)
class Verdict:
    """The outcome of checking a certificate. It is true only if the claim is proved.

    Attributes:
        status: ``"proved"``, ``"refuted"`` or ``"undecided"``. A refutation shows that this
            storage function does not give this γ; another one might.
        certificate: the claim.
        boxes: the number of boxes that were examined.
        counterexample: where a refuted claim fails.
        estimate: the `GainEstimate` of the same storage function, if `certify` searched for one.
    """

    status: Literal["proved", "refuted", "undecided"]
    certificate: Certificate
    boxes: int
    counterexample: Counterexample | None = None
    estimate: Any = dataclasses.field(default=None, repr=False, compare=False)

    def __bool__(self) -> bool:
        return self.status == "proved"

    @property
    def gamma(self) -> float:
        """The proved upper bound on the gain: the claimed γ, or infinity if it is not proved."""
        return self.certificate.gamma if self else math.inf

    @property
    def evidence(self) -> str | None:
        """``"proved"``, or None when there is no bound."""
        return "proved" if self else None


def verify(
    certificate: Certificate | PathLike, *, max_boxes: int = MAX_BOXES, progress: bool = False
) -> Verdict:
    """Prove or refute that V(e) > 0 for e ≠ 0, and J(e, ν, δ) < 0 for (e, ν, δ) ≠ 0, where

    J = ∇V·ė + |y|^(2/r_y) − γ²·(|ν|^(2/r₁) + |δ|^(2/r₃)).

    Args:
        certificate: the claim, or the path of its file.
        max_boxes: the budget. A claim that needs more boxes is undecided.
        progress: show the count of boxes on stderr.

    >>> claim = dict(d=-0.5, alpha=(3, 2.598), L=0.975, storage="lyapunov",
    ...              params={"beta": 1, "a_tilde": 16.72})
    >>> [verify(Certificate(gamma=gamma, **claim)).status for gamma in (3.99, 4.05)]
    ['refuted', 'proved']
    """
    max_boxes = checked_budget(max_boxes)
    if not isinstance(certificate, Certificate):
        certificate = Certificate.load(certificate)
    boxes = 0
    with ctx.workprec(PRECISION), progress_bar("proof", None, progress, " boxes") as bar:
        for finding in _examine(Inequality(certificate)):
            if boxes == max_boxes or finding == "stuck":
                return Verdict("undecided", certificate, boxes)
            boxes += 1
            if isinstance(finding, Counterexample):
                return Verdict("refuted", certificate, boxes, finding)
            bar.update()
    return Verdict("proved", certificate, boxes)


def checked_budget(max_boxes: int) -> int:
    """``max_boxes``, up to a number that would take hours and gigabytes."""
    return whole("max_boxes", max_boxes, 1, 10**9)


def _examine(inequality: Inequality) -> Iterator[Counterexample | Literal["stuck"] | None]:
    """One finding for each box. The claim is proved if they come to an end, and all are None.

    A box is dropped only once it is proved; otherwise both of its halves are queued. Wide boxes go
    first, so that a false claim meets a counterexample before the border J = 0 is resolved.
    """
    line = _WHOLE_LINE if inequality.has_noise else [(0.0, 0.0)]
    strips = deque((arc, -1.0, 1.0, line) for arc in inequality.arcs)
    while strips:
        arc, low, high, inherited = strips.popleft()
        middle = _middle(low, high)
        jet = arc(Affine.between(low, high))
        positive = jet.V.range() > 0
        yield None if positive else _test_storage(arc, middle)

        strip, cells, unproved = inequality.strip(jet), deque(inherited), []
        while cells:
            cell = cells.popleft()
            ball, split_cell, suspect = inequality.bound(strip, cell)
            if ball < 0:
                yield None
                continue
            yield None if suspect is None else _test_value(inequality, arc, middle, *suspect)
            if split_cell and cell[0] < (cut := _middle(*cell)) < cell[1]:
                cells += (cell[0], cut), (cut, cell[1])
            else:
                unproved.append(cell)

        if unproved or not positive:
            if not low < middle < high:
                yield "stuck"
            strips += (arc, low, middle, unproved), (arc, middle, high, unproved)


def _middle(low: float, high: float) -> float:
    """Where to cut an interval. A tail is cut at twice its finite end."""
    if math.isinf(low) or math.isinf(high):
        return 2 * min(low, high, key=abs)
    return (low + high) / 2


def _test_storage(arc: Arc, u: float) -> Counterexample | None:
    e1, e2, V, _, _ = (term.range() for term in arc(Affine(arb(u))))
    if V <= 0:
        return Counterexample("V > 0", float(V), float(e1), float(e2), 0.0, 0.0, float(e1))
    return None


def _test_value(
    inequality: Inequality, arc: Arc, u: float, w: arb, nu: arb
) -> Counterexample | None:
    jet = arc(Affine(arb(u)))
    J, *inputs = inequality.at(jet, w, nu)
    if J >= 0:
        e1, e2 = jet.e1.range(), jet.e2.range()
        return Counterexample("J < 0", *map(float, (J.lower(), e1, e2, *inputs)))
    return None
