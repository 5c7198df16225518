"""Every kind of claim, with its prover. What is not in this table is neither read nor proved.

To add a kind, derive a frozen dataclass from `Claim`, write a class that makes its `Inequalities`
from such a claim, and add a function that returns the two to `_KINDS`. Each of those functions
imports its own modules, so that ``hdiff verify`` loads only the kind that it is given.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from hdiff_jax._core.arguments import instance, one_of

from .claim import CLASS_GETTERS, Claim
from .subdivision import Inequalities


class _Kind(NamedTuple):
    claim_class: type[Claim]
    prover: Callable[..., Inequalities]  # It takes a claim of that class.


def _gain() -> _Kind:
    from .gain.certificate import Certificate
    from .gain.inequality import DifferentiatorInequality

    return _Kind(Certificate, DifferentiatorInequality)


def _system() -> _Kind:
    from .gain.system_certificate import SystemCertificate
    from .gain.system_inequality import SystemInequality

    return _Kind(SystemCertificate, SystemInequality)


def _peak() -> _Kind:
    from .peak.certificate import PeakCertificate
    from .peak.invariance import Invariance
    from .peak.norm_inequality import NormInequality

    def prover(claim: PeakCertificate) -> Inequalities:
        """A claim without a set is about a linear differentiator."""
        return Invariance(claim) if claim.e1 else NormInequality(claim)

    return _Kind(PeakCertificate, prover)


def _sliced_peak() -> _Kind:
    from .peak.sliced_certificate import SlicedCertificate
    from .peak.sliced_invariance import SlicedInvariance

    return _Kind(SlicedCertificate, SlicedInvariance)


def _header() -> _Kind:
    from .peak.header_certificate import HeaderCertificate
    from .peak.header_invariance import HeaderInvariance

    return _Kind(HeaderCertificate, HeaderInvariance)


def _settling() -> _Kind:
    from .settling.certificate import SettlingCertificate
    from .settling.inequality import SettlingInequality

    return _Kind(SettlingCertificate, SettlingInequality)


# By the ``kind`` of the claim's class, which is also its name in a file.
_KINDS = {
    "gain": _gain,
    "system": _system,
    "peak": _peak,
    "sliced_peak": _sliced_peak,
    "header": _header,
    "settling": _settling,
}


def inequalities_of(claim: Claim) -> Inequalities:
    """The inequalities from which a claim follows. Call it at the `working_precision`."""
    claim_class, prover = _KINDS[one_of("kind", claim.kind, _KINDS)]()
    instance(claim, claim_class, f"a {claim_class.__name__}")
    return prover(claim)


def _class_of(kind: str) -> type[Claim]:
    return _KINDS[kind]().claim_class


# Claims import no prover, and so not this module. It hands them the classes that files may name.
CLASS_GETTERS.update({kind: partial(_class_of, kind) for kind in _KINDS})
