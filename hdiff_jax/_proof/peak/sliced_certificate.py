"""A claim about the peak error of the implicit step at order 3.

``sliced_invariance`` proves it. The errors that can be reached are far from convex, but their
slices at each e₁ nearly are. So its sets are given slice by slice.
"""

import dataclasses
import itertools
import reprlib
from collections.abc import Mapping
from fractions import Fraction
from typing import ClassVar, NamedTuple, TypeAlias

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.files import Json
from hdiff_jax._proof.claim import Claim
from hdiff_jax._proof.entries import (
    checked_output,
    increases,
    number,
    numbers,
    positive_number,
    positive_numbers,
    with_keys,
)

# The finest sets that `peak_error` makes have half as many knots and normals. At these three limits
# a proof takes some minutes.
MAX_KNOTS = 400
MAX_NORMALS = 512
MAX_INNOVATIONS = 2000

_SETS = ("invariant", "coasted", "lens", "predicted")

_Matrix: TypeAlias = tuple[tuple[float, ...], ...]


class SlicedSet(NamedTuple):
    """A set that is its own mirror image, by its slices at e₁ = ``knots``, which run from 0 up.

    The slice at knot i is the polygon normal_k · (e₂, e₃) ≤ ``heights[i][k]`` for all k. The
    heights are linear in e₁ between two knots, and the set ends at the last one.
    """

    knots: tuple[float, ...]
    heights: _Matrix


@dataclasses.dataclass(frozen=True, kw_only=True)
class SlicedCertificate(Claim):
    """The claim that an error at order 3 never exceeds ``peak``, from rest, at every sample.

    Attributes:
        peak: the bound.
        d, gains: the differentiator, in the signal's units.
        noise, jerk: N, and the bound D on the third derivative.
        dt: the time between samples of the implicit step.
        output: the derivative whose error is bounded, 0, 1 or 2.
        normals: of the sides of every slice, anticlockwise. The second half is minus the first.
        innovations: where the curve of all corrections is cut into nearly straight pieces.
        invariant: the set that no admissible input leaves.
        coasted: holds that set after it has coasted for dt.
        lens: holds all that the third derivative can add during dt.
        predicted: holds the sum of those two. Every correction takes it back into ``invariant``.
    """

    peak: float
    d: float
    gains: tuple[float, ...]
    noise: float
    jerk: float
    dt: float
    output: int
    normals: _Matrix = dataclasses.field(repr=False)
    innovations: tuple[float, ...] = dataclasses.field(repr=False)
    invariant: SlicedSet = dataclasses.field(repr=False)
    coasted: SlicedSet = dataclasses.field(repr=False)
    lens: SlicedSet = dataclasses.field(repr=False)
    predicted: SlicedSet = dataclasses.field(repr=False)

    kind: ClassVar[str] = "sliced_peak"
    bound_name: ClassVar[str] = "peak"
    meaning: ClassVar[str] = "no admissible signal and noise make a larger error"

    def __post_init__(self) -> None:
        d = number("d", self.d)
        gains = positive_numbers("gains", self.gains)
        if not -1 <= d < 0.5 or len(gains) != 3:
            raise InputError("a sliced set is proved for three gains and -1 <= d < 0.5")
        self._store(
            d=d,
            gains=gains,
            output=checked_output(self.output, order=3),
            peak=positive_number("peak", self.peak),
            noise=positive_number("noise", self.noise),
            jerk=positive_number("jerk", self.jerk),
            dt=positive_number("dt", self.dt),
            normals=_checked_normals(self.normals),
            innovations=_from_zero("innovations", self.innovations, MAX_INNOVATIONS),
        )
        sides = len(self.normals)
        self._store(**{name: _checked_set(name, getattr(self, name), sides) for name in _SETS})

    @property
    def format_version(self) -> int:
        return 3

    @property
    def bound(self) -> float:
        return self.peak

    def fields(self) -> dict[str, Json]:
        about = self._pick("d", "gains", "noise", "dt", "output")
        vertices = len(self.invariant.knots) * len(self.normals)
        return {"order": 3, **about, "bound": self.jerk, "vertices": vertices}

    def rows(self) -> dict[str, str]:
        step = f"implicit step, dt = {self.dt}"
        return {
            "differentiator": f"order 3, d = {self.d}, gains = {self.gains}, {step}",
            "inputs": f"|noise| <= {self.noise}, |jerk| <= {self.jerk}",
            "claim": f"from rest, the error of derivative {self.output} is at most {self.peak}",
        }

    def _document(self) -> dict[str, Json]:
        return vars(self) | {name: getattr(self, name)._asdict() for name in _SETS}

    @classmethod
    def _arguments(cls, document: Mapping[str, object]) -> dict[str, object]:
        return with_keys("the file", document, [field.name for field in dataclasses.fields(cls)])


def _from_zero(name: str, given: object, most: int) -> tuple[float, ...]:
    """Numbers that increase from 0."""
    values = numbers(name, given)
    if not (2 <= len(values) <= most and values[0] == 0 and increases(values)):
        raise InputError(f"{name} must be 2 to {most} numbers that increase strictly from 0")
    return values


def _checked_matrix(name: str, given: object, width: int) -> _Matrix:
    if not isinstance(given, list | tuple):
        raise InputError(f"{name} must be a list of lists, got {reprlib.repr(given)}")
    rows = tuple(numbers(f"{name}[{i}]", row) for i, row in enumerate(given))
    if any(len(row) != width for row in rows):
        raise InputError(f"each row of {name} must have {width} numbers")
    return rows


def _checked_normals(given: object) -> _Matrix:
    """Directions that go round once, so that each two neighbours meet in a vertex."""
    normals = _checked_matrix("normals", given, width=2)
    half = len(normals) // 2
    opposites = tuple((-a, -b) for a, b in normals[:half])
    if not 4 <= len(normals) <= MAX_NORMALS or normals[half:] != opposites:
        raise InputError(f"there must be 4 to {MAX_NORMALS} normals, and then their opposites last")
    # Each is to the left of the one before it, and less than half a turn from the first.
    neighbours = itertools.pairwise(normals[:half])
    from_first = ((normals[0], normal) for normal in normals[1:half])
    for (a, b), (c, d) in (*neighbours, *from_first):
        if not Fraction(a) * Fraction(d) > Fraction(b) * Fraction(c):
            raise InputError("the normals must go round once, anticlockwise")
    return normals


def _checked_set(name: str, given: object, sides: int) -> SlicedSet:
    """From a `SlicedSet`, or from its entry in a file."""
    mapping = given._asdict() if isinstance(given, SlicedSet) else given
    parts = with_keys(name, mapping, SlicedSet._fields)
    knots = _from_zero(f"{name}.knots", parts["knots"], MAX_KNOTS)
    heights = _checked_matrix(f"{name}.heights", parts["heights"], width=sides)
    if len(heights) != len(knots):
        raise InputError(f"{name} must have a row of heights for each knot")
    if heights[0][: sides // 2] != heights[0][sides // 2 :]:
        raise InputError(f"the first slice of {name} must be its own mirror image")
    return SlicedSet(knots, heights)
