"""From the numbers of a claim to those of a proof: Arb's balls, and FLINT's exact fractions.

A float stands for its exact binary value, which is also what ``arb(x)`` takes. A number that people
read off the file and quote, such as γ, is taken `as_written`, so that its decimal is covered too.
"""

from fractions import Fraction

from flint import arb, fmpq


def as_written(x: float) -> arb:
    """A ball around both a binary64 number and the decimal that is printed for it."""
    return arb(x).union(arb(repr(x)))


def ball(x: Fraction) -> arb:
    """A ball around a fraction."""
    return arb(x.numerator) / x.denominator


def exact(x: float) -> fmpq:
    """A float as the fraction that it is."""
    return fmpq(*x.as_integer_ratio())
