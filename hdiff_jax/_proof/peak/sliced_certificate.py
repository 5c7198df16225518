"""A claim about the peak error of the implicit step at order 3. ``peak_inclusion`` proves it."""

import dataclasses
import itertools
import reprlib
from fractions import Fraction
from typing import ClassVar, NamedTuple, Self

from hdiff_jax._core.arguments import positive
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._proof.claim import Claim, entries, is_integer, number, numbers
from hdiff_jax._proof.subdivision import Inequalities

# The finest sets that `peak_error` makes have half as many knots and normals. At these limits a
# proof takes some minutes.
MAX_KNOTS, MAX_NORMALS, MAX_INNOVATIONS = 400, 512, 2000

Rows = tuple[tuple[float, ...], ...]


class Table(NamedTuple):
    """A set that is its own mirror image, by its slices at e₁ = ``knots``, which run from 0 up.

    The slice at knot i is the polygon normal_k · (e₂, e₃) ≤ ``heights[i][k]`` for all k. The
    heights are linear in e₁ between two knots, and the set ends at the last one.
    """

    knots: tuple[float, ...]
    heights: Rows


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
    normals: Rows = dataclasses.field(repr=False)
    innovations: tuple[float, ...] = dataclasses.field(repr=False)
    invariant: Table = dataclasses.field(repr=False)
    coasted: Table = dataclasses.field(repr=False)
    lens: Table = dataclasses.field(repr=False)
    predicted: Table = dataclasses.field(repr=False)

    kind: ClassVar[str] = "sliced_peak"
    bound_name: ClassVar[str] = "peak"
    meaning: ClassVar[str] = "no admissible signal and noise make a larger error"
    tables: ClassVar[tuple[str, ...]] = ("invariant", "coasted", "lens", "predicted")

    def __post_init__(self) -> None:
        d = number("d", self.d)
        gains = tuple(positive("gains", gain) for gain in numbers("gains", self.gains))
        if not -1 <= d < 0.5 or len(gains) != 3:
            raise InputError("a sliced set is proved for three gains and -1 <= d < 0.5")
        if not is_integer(self.output) or self.output not in (0, 1, 2):
            raise InputError(f"output must be 0, 1 or 2, got {reprlib.repr(self.output)}")
        for key in ("peak", "noise", "jerk", "dt"):
            self.__dict__[key] = positive(key, number(key, getattr(self, key)))
        normals = _normals(self.normals)
        innovations = _from_zero("innovations", self.innovations, MAX_INNOVATIONS)
        for key in self.tables:
            self.__dict__[key] = _table(key, getattr(self, key), len(normals))
        self.__dict__.update(
            d=d, gains=gains, output=int(self.output), normals=normals, innovations=innovations
        )

    @property
    def bound(self) -> float:
        return self.peak

    def _problem(self) -> Inequalities:
        from .inclusion import Inclusions

        return Inclusions(self)

    def fields(self) -> dict[str, object]:
        fields = {key: getattr(self, key) for key in ("d", "gains", "noise", "dt", "output")}
        vertices = len(self.invariant.knots) * len(self.normals)
        return {"order": 3, **fields, "bound": self.jerk, "vertices": vertices}

    def rows(self) -> dict[str, str]:
        step = f"implicit step, dt = {self.dt}"
        return {
            "differentiator": f"order 3, d = {self.d}, gains = {self.gains}, {step}",
            "inputs": f"|noise| <= {self.noise}, |jerk| <= {self.jerk}",
            "claim": f"from rest, the error of derivative {self.output} is at most {self.peak}",
        }

    def _document(self) -> dict[str, object]:
        return vars(self) | {key: getattr(self, key)._asdict() for key in self.tables}

    @classmethod
    def _from_document(cls, document: dict[str, object]) -> Self:
        keys = [field.name for field in dataclasses.fields(cls)]
        return cls(**dict(zip(keys, entries("the file", document, keys), strict=True)))


def _from_zero(name: str, values: object, most: int) -> tuple[float, ...]:
    """Numbers that increase from 0."""
    found = numbers(name, values)
    increasing = all(a < b for a, b in itertools.pairwise(found))
    if not (2 <= len(found) <= most and found[0] == 0 and increasing):
        raise InputError(f"{name} must be 2 to {most} numbers that increase strictly from 0")
    return found


def _rows(name: str, values: object, width: int) -> Rows:
    if not isinstance(values, list | tuple):
        raise InputError(f"{name} must be a list of lists, got {reprlib.repr(values)}")
    rows = tuple(numbers(f"{name}[{i}]", row) for i, row in enumerate(values))
    if any(len(row) != width for row in rows):
        raise InputError(f"each row of {name} must have {width} numbers")
    return rows


def _normals(values: object) -> Rows:
    """Directions that go round once, so that each two neighbours meet in a vertex."""
    normals = _rows("normals", values, 2)
    half = len(normals) // 2
    opposites = tuple((-a, -b) for a, b in normals[:half])
    if not 4 <= len(normals) <= MAX_NORMALS or normals[half:] != opposites:
        raise InputError(f"there must be 4 to {MAX_NORMALS} normals, and then their opposites last")
    # Each is to the left of the one before it, and less than half a turn from the first.
    pairs = [*itertools.pairwise(normals[:half]), *((normals[0], n) for n in normals[1:half])]
    for (a, b), (c, d) in pairs:
        if not Fraction(a) * Fraction(d) > Fraction(b) * Fraction(c):
            raise InputError("the normals must go round once, anticlockwise")
    return normals


def _table(name: str, given: object, sides: int) -> Table:
    knots, heights = given if isinstance(given, Table) else entries(name, given, Table._fields)
    table = Table(
        _from_zero(f"{name}.knots", knots, MAX_KNOTS), _rows(f"{name}.heights", heights, sides)
    )
    if len(table.heights) != len(table.knots):
        raise InputError(f"{name} must have a row of heights for each knot")
    if table.heights[0][: sides // 2] != table.heights[0][sides // 2 :]:
        raise InputError(f"the first slice of {name} must be its own mirror image")
    return table
