"""Filling a file of `templates` with a design.

A template is C or MATLAB code with two additions:

- ``${key}`` stands for a *constant*.
- A line ``//if a !b`` keeps the lines after it only with the *feature* a and without b, up to the
  next such line. ``//always`` keeps them in any case. These lines themselves are dropped.

So the exported code holds only what its design needs.
"""

import zlib
from collections.abc import Collection
from importlib import resources
from string import Template
from typing import NamedTuple, SupportsFloat, TypeAlias

import numpy as np

from hdiff_jax._core.bounds import rounded_up
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._proof.peak.header_certificate import HeaderCertificate
from hdiff_jax._signals.design.design import Design, input_limits
from hdiff_jax._signals.step.tracking import MAX_SKIPPED

# The text, or the whole number, for each ``${key}``.
Constants: TypeAlias = dict[str, str | int]

# C's types, and NumPy's for them.
PRECISIONS: dict[str, type[np.floating]] = {"double": np.float64, "float": np.float32}

# It holds the place of the checksum while that is computed. No name can contain it.
_FINGERPRINT = "FINGERPRINT?"


class Literals(NamedTuple):
    """Writes numbers with the fewest digits that give them back in a C type.

    >>> Literals("float", suffix="f")(1 / 3, 2)
    '0.33333334f, 2.0f'
    """

    precision: str  # a key of `PRECISIONS`
    suffix: str = ""

    @property
    def limits(self) -> np.finfo:
        """The range and the digits of the type."""
        return np.finfo(PRECISIONS[self.precision])

    def __call__(self, *values: SupportsFloat) -> str:
        """The ``values``, with commas between them. Each must be 0 or a normal number."""
        limits = self.limits
        texts = []
        for value in map(float, values):
            if value and not float(limits.tiny) <= abs(value) <= float(limits.max):
                raise InputError(
                    f"the constant {value:g} does not fit a C {self.precision}; use other units"
                )
            texts.append(str(limits.dtype.type(value)) + self.suffix)
        return ", ".join(texts)


def source(template: str) -> str:
    """The text of the file of this name in `templates`."""
    return resources.files(__package__).joinpath("templates", template).read_text(encoding="ascii")


def filled(
    template: str,
    design: Design,
    name: str,
    constants: Constants,
    features: Collection[str] = (),
    claim: HeaderCertificate | None = None,
) -> str:
    """The code of ``template``. The constants and features that all templates have are added here.

    ``claim`` is the bound that has been proved for this very code, if there is one.
    """
    code = _selected(source(template), {*features, *_features_of(design)})
    comment_mark = "%" if template.endswith(".m") else " *"
    description = [_summary(design), *_guarantee(design, claim)]
    text = Template(code).substitute(
        constants,
        description=f"\n{comment_mark} ".join(description),
        name=name,
        order=design.order,
        m=design.filter_order,
        max_skipped=MAX_SKIPPED,
        known_argument=", known" if design.known_input else "",
        fingerprint=_FINGERPRINT,
    )
    # The include guard's value tells a second copy of this header from another of the same name.
    # It is never 0, which is what the header reads from a guard that has no value.
    checksum = zlib.crc32(text.encode()) | 1
    return text.replace(_FINGERPRINT, f"0x{checksum:08x}")


def _features_of(design: Design) -> set[str]:
    present = {
        design.method: True,
        "dt": design.dt is not None,
        "period": design.period is not None,
        "filter": design.filter_order > 0,
        "negative": design.differentiator.d < 0,
        "known": design.known_input,
        "tracking": design.tracking is not None,
        "moving": design.moving_start is not None,
        "uneven": design.uneven is not None,
    }
    return {feature for feature, is_present in present.items() if is_present}


def _selected(text: str, features: set[str]) -> str:
    """The lines of a template that are wanted with these ``features``."""
    kept = []
    wanted = True
    for line in text.splitlines(keepends=True):
        if line.startswith("//"):
            words = line.split()[1:]
            needed = {word for word in words if not word.startswith("!")}
            barred = {word[1:] for word in words if word.startswith("!")}
            wanted = needed <= features and barred.isdisjoint(features)
        elif wanted:
            kept.append(line)
    return "".join(kept)


def _summary(design: Design) -> str:
    """The line of the opening comment that says which design this is."""
    order = f"Order {design.order}"
    if design.filter_order:
        order += f", filtering order {design.filter_order}"
    gains = ", ".join(f"{gain:.9g}" for gain in design.gains)
    line = f"{order}, d = {design.differentiator.d:.9g}, {design.method} Euler, gains {gains}."
    return f"{line} Time is in {design.time_unit}." if design.time_unit else line


def _guarantee(design: Design, claim: HeaderCertificate | None) -> list[str]:
    """The lines that state the peak bound of a design, or of a header with its ``claim``."""
    limits = input_limits(design)
    if not design.peak_bound or limits.keys() != {"noise", "bound"}:
        return []
    if claim is None:
        peak = rounded_up(design.peak_bound, 6)
        evidence = "proved" if design.peak_evidence == "proved" else "searched"
        basis = f"{evidence}, for exact gains and arithmetic"
    else:
        peak = str(claim.peak)
        basis = f"proved, for these tables and {claim.precision} arithmetic"
    n = design.order
    time = f"at dt = {design.dt:.9g}" if design.dt else "in continuous time"
    inputs = f"|noise| <= {limits['noise']} and |derivative {n}| <= {limits['bound']}"
    lines = [
        f"From rest, {time}, with {inputs},",
        f"derivative {n - 1} is off by at most {peak} ({basis}).",
    ]
    if design.moving_start:
        span = f"{design.moving_start.span:.9g}"
        lines.append(f"On a signal that is already moving, that holds after a start-up of {span}.")
    if claim is not None:
        ranges = " and ".join(f"|{key}| <= {most:.9g}" for key, most in claim.ranges.items())
        lines.append(f"It needs {ranges}.")
    return lines
