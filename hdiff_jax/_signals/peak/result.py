"""The peak error as it is returned, and its two halves: an upper bound and a witness."""

import dataclasses
from typing import NamedTuple

import numpy as np

from hdiff_jax._core.bounds import Bounds, rounded_down
from hdiff_jax._core.files import PathLike, write_numbers
from hdiff_jax._proof.peak.certificate import PeakCertificate
from hdiff_jax._proof.peak.sliced_certificate import SlicedCertificate
from hdiff_jax._signals.design.design import Design


class UpperBound(NamedTuple):
    """An error that no admissible signal exceeds, and how that is known.

    Attributes:
        upper: the bound, in the signal's units.
        evidence: "proved", "exact" or "searched".
        edge: (m, n), points on the edge of a set that holds every error, for N = D = 1.
        certificate: the claim that `verify` has proved, if there is one.
    """

    upper: float
    evidence: str
    edge: np.ndarray
    certificate: PeakCertificate | SlicedCertificate | None = None


class PeakWitness(NamedTuple):
    """An admissible signal and its measurement, from rest, and the errors that they cause.

    It ends at its largest error.

    Attributes:
        t, signal, measured: (m,) each.
        derivative: (m,), the one whose error is bounded.
        errors: (m, n), estimate less truth, for the signal and for each derivative.
    """

    t: np.ndarray
    signal: np.ndarray
    derivative: np.ndarray
    measured: np.ndarray
    errors: np.ndarray

    def __repr__(self) -> str:
        return f"PeakWitness({len(self.t)} samples over {self.t[-1]:.6g})"

    def final_error(self, output: int) -> float:
        """The size of the error of this derivative at the last sample."""
        return float(abs(self.errors[-1, output]))

    def save(self, path: PathLike) -> None:
        """Write a CSV file with the columns t, signal, derivative and measured."""
        names = ("t", "signal", "derivative", "measured")
        rows = np.column_stack([self.t, self.signal, self.derivative, self.measured])
        write_numbers(path, names, rows.tolist())


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Peak(Bounds):
    """The largest error that a differentiator can make, between two bounds, in the signal's units.

    Attributes:
        lower: an error that ``witness`` attains.
        upper: an error that no admissible signal exceeds.
        evidence: how ``upper`` is known: "proved", "exact" (d = 0 above order 2) or "searched".
        floor: the least that any causal differentiator could promise; None above order 4.
        exact_floor: at order 2 and d = −1, the least that a differentiator which is exact without
            noise could promise for the speed in continuous time, 2√(2ND). Otherwise None.
        rtol: the gap that was asked for.
        design: what the bounds hold for. Its ``dt`` is None for continuous time.
        noise, bound: N and D.
        output: the derivative whose error is meant.
        witness: the signal, as arrays ``t``, ``signal``, ``derivative``, ``measured``, ``errors``.
            Its ``save`` writes the first four as CSV.
        certificate: the claim that `verify` has proved, if ``upper`` is proved.
        outline: the edge of the invariant set; above order 2, of its shadow. Its two columns are
            the error of the signal and that of the output, or of the last derivative for output 0.
    """

    lower: float
    upper: float
    evidence: str
    floor: float | None
    exact_floor: float | None = None
    rtol: float
    design: Design
    noise: float
    bound: float
    output: int
    witness: PeakWitness
    certificate: PeakCertificate | SlicedCertificate | None
    outline: np.ndarray

    def __repr__(self) -> str:
        floor = self.floor and rounded_down(self.floor, 6)
        bounds = super().__repr__().removesuffix(")")
        return f"{bounds}, evidence={self.evidence!r}, floor={floor})"
