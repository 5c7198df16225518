"""The prover of a peak at order 2 and d = 0, where the error is a linear function of the inputs.

From rest, the most that |ν| ≤ N and |δ| ≤ D can make of an error is N and D times the L1 norms of
its two impulse responses. Arb encloses that sum, and the proof is one comparison with the claim.
"""

from flint import arb, arb_mat

from hdiff_jax._proof.subdivision import HOLDS, STUCK, Box, Finding, Judge, Part, Strip

from .certificate import Breach, PeakCertificate

# So many terms of a sampled response take some seconds. A slower decay leaves the claim undecided.
MAX_TERMS = 100_000
# The sum ends once its tail is below this share of it. The enclosure is wider by as much.
_TAIL = 1e-8
# The tail is bounded only once in so many terms, to save time.
_TERMS_PER_CHECK = 16


class NormInequality:
    """The one inequality of a `PeakCertificate` without a set."""

    def __init__(self, claim: PeakCertificate) -> None:
        self._claim = claim

    def domain(self) -> list[Strip]:
        return [Strip(Part("L1 norms <= peak"))]

    def judge_of(self, part: Part, region: Box) -> Judge:
        return self._judge

    def _judge(self, cell: Box) -> Finding:
        claim = self._claim
        k1, k2 = map(arb, claim.gains)
        N, D = arb(claim.noise), arb(claim.acceleration)
        if claim.dt is None:
            peaks = _continuous_peaks(k1, k2, N, D)
        else:
            peaks = _sampled_peaks(arb(claim.dt), k1, k2, N, D)
        peak = peaks[claim.output]
        if peak > claim.peak:
            return Breach("L1 norms <= peak")
        return HOLDS if peak <= claim.peak else STUCK


def _continuous_peaks(k1: arb, k2: arb, N: arb, D: arb) -> list[arb]:
    """The peaks of e₁ and e₂, in closed form.

    The L1 norm of an impulse response is the total variation of the step response. That goes to its
    final value, and then overshoots it by turns, each time by q times as much as before. So the
    variation is the size of the final value, plus 2/(1 − q) times the first overshoot. With
    Δ = s² + k₁s + k₂, whose inverse has an impulse response with the first maximum crest/√k₂:

        from   to   transfer function   final value   first overshoot
        ν      e₁   (k₁s + k₂)/Δ        1             crest²
        δ      e₁   1/Δ                 1/k₂          q/k₂
        ν      e₂   k₂s/Δ               0             crest·√k₂
        δ      e₂   (s + k₁)/Δ          k₁/k₂         q/(crest·√k₂)
    """
    damping = k1 / (2 * k2.sqrt())
    discriminant = k1 * k1 - 4 * k2
    root = (abs(discriminant) / (4 * k2)).sqrt()  # √|damping² − 1|
    q = arb(0)  # unless the roots of Δ are complex
    if discriminant == 0:
        crest = arb(-1).exp()
    elif discriminant > 0:
        crest = (-damping * root.asinh() / root).exp()
    else:
        crest = (-damping * arb.atan2(root, damping) / root).exp()
        q = (-damping * arb.pi() / root).exp()
    swings = 2 / (1 - q)
    position = N * (1 + swings * crest**2) + D * (swings - 1) / k2  # 1 + swings·q = swings − 1
    speed = N * swings * crest * k2.sqrt() + D * (k1 / k2 + swings * q / (crest * k2.sqrt()))
    return [position, speed]


def _sampled_peaks(h: arb, k1: arb, k2: arb, N: arb, D: arb) -> list[arb]:
    """The peaks of e₁ and e₂ as sums over the past steps; NaN if those converge too slowly.

    With the shear A = [[1, h], [0, 1]], the gains G of the implicit step and C = I − G·(1, 0),

        e⁺ = C·(A·e + ∫(h − s, 1)·δ ds) − G·ν.
    """
    total = 1 + h * k1 + h * h * k2
    G1 = 1 - 1 / total
    G2 = h * k2 / total
    step = arb_mat([[1 - G1, h * (1 - G1)], [-G2, 1 - h * G2]])  # C·A
    # The columns are the effects of ν, of δ at the end of the interval, and of δ at its start.
    inputs = arb_mat([[G1, 0, step[0, 1]], [G2, 1, step[1, 1]]])
    sums = [arb(0), arb(0)]
    for k in range(MAX_TERMS):
        # Repeated squaring keeps the balls small, and repeated multiplication would not.
        power = step**k
        if k % _TERMS_PER_CHECK == 1 and _tail_is_small(power, sums):
            return [part.union(part / (1 - arb(_TAIL))) for part in sums]
        for i, (from_noise, at_end, at_start) in enumerate((power * inputs).tolist()):
            sums[i] += N * abs(from_noise) + D * h * _mean_size(at_end, at_start)
    return [arb("nan")] * 2


def _tail_is_small(power: arb_mat, sums: list[arb]) -> bool:
    """Whether the next k terms are under `_TAIL` of the first k, whose ``sums`` are given.

    They are the first k, times the kth ``power`` of the step. Each further k are then smaller by
    that factor again, so the whole is under sums/(1 − `_TAIL`).
    """
    return all(
        abs(power[i, 0]) * sums[0] + abs(power[i, 1]) * sums[1] < _TAIL * sums[i] for i in (0, 1)
    )


def _mean_size(a: arb, b: arb) -> arb:
    """The mean of |x| along the line from a to b."""
    mean = (abs(a) + abs(b)) / 2
    if a * b >= 0:
        return mean
    if a * b < 0:
        return (a * a + b * b) / (4 * mean)
    return mean.union(abs(a + b) / 2)  # It lies between these two, whatever the signs.
