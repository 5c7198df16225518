"""Every kind of claim, with its prover. What is not in this table is neither read nor proved.

To add a kind, derive a frozen dataclass from `Claim`, write a class that makes its `Inequalities`
from such a claim, and add the two to `_PROVERS`.
"""

from collections.abc import Callable

from hdiff_jax._core.arguments import instance, one_of

from .claim import CLASS_OF_KIND, Claim
from .gain.certificate import Certificate
from .gain.inequality import DifferentiatorInequality
from .gain.system_certificate import SystemCertificate
from .gain.system_inequality import SystemInequality
from .peak.certificate import PeakCertificate
from .peak.header_certificate import HeaderCertificate
from .peak.header_invariance import HeaderInvariance
from .peak.invariance import Invariance
from .peak.norm_inequality import NormInequality
from .peak.sliced_certificate import SlicedCertificate
from .peak.sliced_invariance import SlicedInvariance
from .settling.certificate import SettlingCertificate
from .settling.inequality import SettlingInequality
from .subdivision import Inequalities


def _peak_prover(claim: PeakCertificate) -> Inequalities:
    """A claim without a set is about a linear differentiator."""
    return Invariance(claim) if claim.e1 else NormInequality(claim)


_PROVERS: dict[type[Claim], Callable[..., Inequalities]] = {
    Certificate: DifferentiatorInequality,
    SystemCertificate: SystemInequality,
    PeakCertificate: _peak_prover,
    SlicedCertificate: SlicedInvariance,
    HeaderCertificate: HeaderInvariance,
    SettlingCertificate: SettlingInequality,
}

CLASS_OF_KIND.update({claim_class.kind: claim_class for claim_class in _PROVERS})


def inequalities_of(claim: Claim) -> Inequalities:
    """The inequalities from which a claim follows. Call it at the `working_precision`."""
    claim_class = CLASS_OF_KIND[one_of("kind", claim.kind, CLASS_OF_KIND)]
    instance(claim, claim_class, f"a {claim_class.__name__}")
    return _PROVERS[claim_class](claim)
