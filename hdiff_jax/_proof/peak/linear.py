"""The peak at d = 0: N and D times the L1 norms of the two impulse responses."""

from typing import Any

from flint import arb, arb_mat

from hdiff_jax._proof.subdivision import HOLDS, STUCK, Box, Strip

from .certificate import Breach, PeakCertificate

# Some seconds. The sum ends sooner, once its tail is below `_TAIL` of it.
MAX_TERMS = 100_000
_TAIL = 1e-8


class Norms:
    """A problem of one box."""

    def __init__(self, claim: PeakCertificate) -> None:
        self.claim = claim

    def domain(self) -> list[Strip]:
        return [Strip(None, (), [()])]

    def enclose(self, chart: Any, region: Box) -> arb:
        claim = self.claim
        given = [arb(x) for x in (*claim.gains, claim.noise, claim.acceleration)]
        peaks = _continuous(*given) if claim.dt is None else _sampled(arb(claim.dt), *given)
        return peaks[claim.output]

    def judge(self, peak: arb, cell: Box) -> Any:
        if peak > self.claim.peak:
            return Breach("L1 norms <= peak")
        return HOLDS if peak <= self.claim.peak else STUCK


def _continuous(k1: arb, k2: arb, noise: arb, acceleration: arb) -> list[arb]:
    """The total variations of the step responses, whose swings shrink by the factor q.

    The impulse response of 1/(s² + k₁s + k₂) has its first maximum at ``crest``/√k₂.
    """
    damping, excess, q = k1 / (2 * k2.sqrt()), k1 * k1 - 4 * k2, arb(0)
    root = (abs(excess) / (4 * k2)).sqrt()
    if excess == 0:
        crest = arb(-1).exp()
    elif excess > 0:
        crest = (-damping * root.asinh() / root).exp()
    else:
        crest = (-damping * arb.atan2(root, damping) / root).exp()
        q = (-damping * arb.pi() / root).exp()
    swings = 2 / (1 - q)
    return [
        noise * (1 + swings * crest**2) + acceleration * (swings - 1) / k2,
        noise * swings * crest * k2.sqrt()
        + acceleration * (k1 / k2 + swings * q / (crest * k2.sqrt())),
    ]


def _sampled(h: arb, k1: arb, k2: arb, noise: arb, acceleration: arb) -> list[arb]:
    """The sums for e⁺ = C·(A·e + ∫(h − s, 1)·δ ds) − G·ν, where C = I − G·(1, 0)."""
    total = 1 + h * k1 + h * h * k2
    g1, g2 = 1 - 1 / total, h * k2 / total
    step = arb_mat([[1 - g1, h * (1 - g1)], [-g2, 1 - h * g2]])
    # The effects of ν, and of δ at the end and at the start of the interval.
    inputs = arb_mat([[g1, 0, step[0, 1]], [g2, 1, step[1, 1]]])
    sums = [arb(0), arb(0)]
    for k in range(MAX_TERMS):
        # Repeated squaring keeps the balls small, and repeated multiplication would not.
        power = step**k
        if k % 16 == 1:
            # All later terms repeat the first k, scaled by powers of this matrix.
            rows = ((abs(power[i, 0]) * sums[0] + abs(power[i, 1]) * sums[1]) for i in (0, 1))
            if all(row < _TAIL * part for row, part in zip(rows, sums, strict=True)):
                return [part.union(part / (1 - arb(_TAIL))) for part in sums]
        for i, (from_noise, a, b) in enumerate((power * inputs).tolist()):
            # The mean of |x| along the line from a to b.
            mean = (abs(a) + abs(b)) / 2
            if a * b < 0:
                mean = (a * a + b * b) / (4 * mean)
            elif not a * b >= 0:
                mean = mean.union(abs(a + b) / 2)
            sums[i] += noise * abs(from_noise) + acceleration * h * mean
    return [arb("nan")] * 2
