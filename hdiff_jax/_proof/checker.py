"""The verdict on a claim of any kind."""

import dataclasses
import math
from typing import Any, Literal, Protocol

from hdiff_jax._core.arguments import whole
from hdiff_jax._core.bounds import rounded_up
from hdiff_jax._core.files import PathLike
from hdiff_jax._core.progress import progress_bar
from hdiff_jax._pickles import find_moved

from .claim import Claim, checked_path
from .subdivision import STUCK
from .workers import prove

# A larger budget would take days and many gigabytes.
_MAX_BUDGET = 10**9
# Each worker is a Python process, so a mistyped number could use up the memory.
_MAX_WORKERS = 256


class HasCertificate(Protocol):
    """A result that may hold a claim, such as a `Verdict` or a `Peak`."""

    @property
    def certificate(self) -> Claim | None: ...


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
    # The classes of the claim and of its counterexample depend on the file that was read, and that
    # of the estimate lies outside this package.
    certificate: Any
    boxes: int
    counterexample: Any = None
    estimate: Any = dataclasses.field(default=None, compare=False)

    def __bool__(self) -> bool:
        return self.status == "proved"

    def __repr__(self) -> str:
        bound = self.certificate.bound
        shortest = min(repr(bound), rounded_up(bound), key=len)
        claim = f"{self.certificate.bound_name} <= {shortest}"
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
    certificate: Claim | PathLike | HasCertificate,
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
    claim = _claim_of(certificate)
    budget = int(max_boxes or claim.max_boxes)
    with progress_bar("proof", None, progress, " boxes") as bar:

        def show(boxes: int, waiting: int) -> None:
            bar.set_postfix_str(f"{waiting} strips to go", refresh=False)
            bar.update(boxes)

        outcome = prove(claim, budget, workers, show)
    if outcome.failure is None:
        return Verdict("proved", claim, outcome.boxes)
    if outcome.failure is STUCK:
        return Verdict("undecided", claim, outcome.boxes)
    return Verdict("refuted", claim, outcome.boxes, outcome.failure)


def _claim_of(given: Claim | PathLike | HasCertificate) -> Claim:
    """The claim itself. What holds none is taken for a path, which `Claim.load` checks."""
    held = getattr(given, "certificate", None) or given
    return held if isinstance(held, Claim) else Claim.load(checked_path(held))


def check_budget(max_boxes: int | None, workers: int | None) -> None:
    """Refuse a number of boxes or of processes that no machine could serve."""
    if max_boxes is not None:
        whole("max_boxes", max_boxes, 1, _MAX_BUDGET)
    if workers is not None:
        whole("workers", workers, 1, _MAX_WORKERS)


def __getattr__(name: str) -> object:
    """For old pickles."""
    return find_moved(__name__, name)
