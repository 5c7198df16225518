"""The surface of states on which a homogeneous function is enclosed.

With the weights r, the *dilation* by ρ > 0 takes a state e to (ρ^r₁·e₁, …, ρ^rₙ·eₙ). It multiplies
a homogeneous function by a power of ρ, and so keeps its sign. Every state but 0 is a dilation of a
point of a closed surface around 0, so an inequality needs proving on that surface alone.

The surface comes in *charts*, each the image of a box of parameters. Most are parts of a sphere
whose axes are stretched, with the angles of `unit_vector` as their parameters.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

from flint import arb

from hdiff_jax._proof.affine import Affine, variables
from hdiff_jax._proof.subdivision import Box, centre


class Jet(NamedTuple):
    """Enclosures on a region: of the n entries of the state, of V, and of the n entries of ∇V."""

    e: Sequence[Affine]
    V: Affine
    gradient: Sequence[Affine]


class Chart(NamedTuple):
    """A box of n − 1 parameters, and the function that encloses the jet on any part of it."""

    region: Box
    jet: Callable[[Box], Jet]


class States:
    """The states of one region of a chart.

    Attributes:
        region: the box of parameters.
        jet: the jet on all of it.
        axis: the axis along which it is longest, and across which it is best cut.
    """

    def __init__(self, chart: Chart, region: Box) -> None:
        self._chart = chart
        self.region = region
        self.jet = chart.jet(region)
        self.axis = _longest_axis(region)

    @cached_property
    def middle(self) -> Jet:
        """The jet at the one state in the middle, where a counterexample is looked for."""
        return self._chart.jet(centre(self.region))


def opposite(chart: Chart) -> Chart:
    """The chart of the states −e, for an even V: it has the same values, and the gradient −∇V."""

    def jet(region: Box) -> Jet:
        e, V, gradient = chart.jet(region)
        return Jet([-x for x in e], V, [-slope for slope in gradient])

    return Chart(chart.region, jet)


def unit_vector(region: Box) -> list[Affine]:
    """(cos πs, sin πs) on an arc of s, or (cos πs, sin πs·cos πt, sin πs·sin πt) on a patch."""
    (s,) = variables(region[:1])
    sin_s, cos_s = (s * arb.pi()).sin_cos()
    if len(region) == 1:
        return [cos_s, sin_s]
    (t,) = variables(region[1:], taken=1)
    sin_t, cos_t = (t * arb.pi()).sin_cos()
    return [cos_s, sin_s * cos_t, sin_s * sin_t]


def _longest_axis(region: Box) -> int:
    """By length on the sphere, where the circles of t shrink towards the poles."""
    if len(region) < 2:
        return 0
    (s0, s1), (t0, t1) = region
    radius = math.sin(math.pi * (s0 + s1) / 2)
    return 1 if (t1 - t0) * radius > s1 - s0 else 0
