"""The verdict on a claim of any kind."""

import dataclasses
import math
from typing import Any, Literal

from hdiff_jax._core.arguments import whole
from hdiff_jax._core.bounds import rounded_up
from hdiff_jax._core.progress import progress_bar

from .claim import Claim
from .subdivision import STUCK
from .workers import prove


@dataclasses.dataclass(frozen=True, repr=False)
class Verdict:
    """The outcome of checking a certificate. It is true only if the claim is proved.

    Attributes:
        status: ``"proved"``, ``"refuted"`` or ``"undecided"``. A refutation shows that this
            storage function does not give this γ; another one might.
        certificate: the claim.
        boxes: the number of boxes that were examined.
        counterexample: where a refuted claim fails.
        estimate: the `GainEstimate` of the same storage function, if `certify` had one.
    """

    status: Literal["proved", "refuted", "undecided"]
    certificate: Any
    boxes: int
    counterexample: Any = None
    estimate: Any = dataclasses.field(default=None, compare=False)

    def __bool__(self) -> bool:
        return self.status == "proved"

    def __repr__(self) -> str:
        bound = min(repr(self.certificate.bound), rounded_up(self.certificate.bound), key=len)
        claim = f"{self.certificate.bound_name} <= {bound}"
        return f"Verdict({claim} is {self.status}, after {self.boxes} boxes)"

    @property
    def bound(self) -> float:
        """The proved upper bound: the claimed number, or infinity if it is not proved."""
        return self.certificate.bound if self else math.inf

    @property
    def gamma(self) -> float:
        """The proved upper bound on the gain, or infinity if there is none."""
        return self.bound if self.certificate.bound_name == "gamma" else math.inf

    @property
    def evidence(self) -> str | None:
        """``"proved"``, or None when there is no bound."""
        return "proved" if self else None


def verify(
    certificate: Any,
    *,
    max_boxes: int | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Verdict:
    """Prove or refute a claim. For a gain it is that V > 0 and J < 0 but at the origin, where

    J = ∇V·ė + |y|^(2/r_y) − γ²·(|ν|^(2/r₁) + |δ|^(2/rₙ₊₁)).

    Args:
        certificate: the claim, the path of its file, or a result that holds one.
        max_boxes: the budget. A claim that needs more boxes is undecided. The default is a
            million, or ten million at order 3 and for a function of your own.
        workers: the processes that share a proof of more than two seconds; by default one for
            each core.
        progress: show the count of boxes on stderr.

    >>> from hdiff_jax import Certificate
    >>> claim = dict(d=-0.5, alpha=(3, 2.598), L=0.975, storage="lyapunov",
    ...              params={"beta": 1, "a_tilde": 16.72})
    >>> [verify(Certificate(gamma=gamma, **claim)).status for gamma in (3.99, 4.05)]
    ['refuted', 'proved']
    """
    check_budget(max_boxes, workers)
    given: Any = getattr(certificate, "certificate", None) or certificate
    claim = given if isinstance(given, Claim) else Claim.load(given)
    with progress_bar("proof", None, progress, " boxes") as bar:

        def show(boxes: int, waiting: int) -> None:
            bar.set_postfix_str(f"{waiting} strips to go", refresh=False)
            bar.update(boxes)

        boxes, _, failure = prove(claim, int(max_boxes or claim.max_boxes), workers, show)
    if failure is None:
        return Verdict("proved", claim, boxes)
    if failure == STUCK:
        return Verdict("undecided", claim, boxes)
    return Verdict("refuted", claim, boxes, failure)


def check_budget(max_boxes: int | None, workers: int | None) -> None:
    """Refuse a budget that would take days and many gigabytes."""
    if max_boxes is not None:
        whole("max_boxes", max_boxes, 1, 10**9)
    if workers is not None:
        whole("workers", workers, 1, 256)
