"""Mutation trials: do the tests notice when the checker is made unsound?

Run as ``python -m experiments.check_proof [WORD …]``, for the trials that mention all the words.
Each changes one line in a copy of the package, and runs the tests that should object. The exit
status is 1 if a change goes unnoticed.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parent.parent
# A changed checker can run until its budget is used up. No trial that ends by itself takes as long.
MAX_SECONDS = 600

# For each file tests/proof/test_NAME.py and choice of its tests, as for pytest's -k: for each
# module of hdiff_jax/_proof/, pieces of its source and what takes their place.
CHANGES = {
    ("coverage", "spline or lyapunov or cut or decimals or shared"): {
        "storage/families": [("itertools.pairwise(points)", "itertools.pairwise(points[1:])")],
        "conversions": [
            ("arb(x).union(arb(repr(x)))", "arb(x)"),
            ("arb(x).union(arb(repr(x)))", "arb(repr(x))"),
        ],
        "subdivision": [
            ("((1.0, math.inf),)", "((1.0, 1e3),)"),
            ("            yield STUCK\n", "            return\n"),
            ("cells += halves", "cells += halves[:1]"),
            ("(part, half, unproved)", "(part, half, unproved[:3])"),
            ("Outcome(boxes, list(queue))", "Outcome(boxes, list(queue)[1:])"),
            ("queue.append(Strip(", "(Strip("),
        ],
        "gain/dissipation": [("[_POSITIVE, *self.cells]", "[*self.cells]")],
        "workers": [
            ("(queue or running)", "queue"),
            ("failure or outcome.failure", "failure"),
        ],
    },
    ("coverage", "tile and not spline and not lyapunov"): {
        "storage/families": [
            ("((0.0, 0.5), (0.0, 2.0))", "((0.0, 0.5), (0.0, 1.0))"),
            ("{2: ((0.0, 2.0),)", "{2: ((0.0, 1.0),)"),
            ("((0.0, 1.0), (0.0, 2.0))", "((0.0, 0.5), (0.0, 2.0))"),
        ],
    },
    ("coverage", "state or controller"): {
        "storage/families": [('claim.storage == "program"', "True")],
        "gain/system_inequality": [("for end in (-1.0, 1.0)", "for end in (1.0,)")],
    },
    ("coverage", "peak"): {
        "subdivision": [("((-math.inf, -1.0),)", "((-1e3, -1.0),)")],
        "peak/invariance": [
            ("range(len(self.sources))", "range(len(self.sources) - 1)"),
            ("[Strip(SHAPE), *edge]", "edge"),
        ],
        "peak/polygon": [("yield plus(a, last), plus(after, last)", "pass")],
    },
    ("slices", "inclusion and coasting"): {
        "peak/sliced_geometry": [
            ("bisect_right(knots, low) :", "bisect_right(knots, low) + 1 :"),
            ("row[half:] + row[:half]", "row"),
            ("if all(map(", "if any(map("),
            ('yield Breach(f"{name}, beyond the last knot,")', "pass"),
        ],
        "peak/sliced_invariance": [
            ("len(self._invariant.knots) - 1", "len(self._invariant.knots) - 2"),
            ("rungs + around(left)", "around(left)"),
            ("rungs + around(left)", "rungs"),
            ("edges += around(right)", "pass"),
            ("h * h * e3 / 2", "h * h * e3"),
        ],
    },
    ("slices", "inclusion and (lens or sum)"): {
        "peak/sliced_invariance": [
            ('"lens": len(self._normals)', '"lens": len(self._normals) // 2'),
            ("key=lambda v: -v[1] / v[0]", "key=lambda v: v[1] / v[0]"),
            ("upright - sum(", "-sum("),
            ("len(self._lens.knots) - 1", "len(self._lens.knots) - 2"),
        ],
        "peak/sliced_step": [("range(_SPANS + 2)", "range(_SPANS + 1)")],
    },
    ("slices", "inclusion and correction"): {
        "peak/sliced_invariance": [
            ("for sign in (1, -1)", "for sign in (1,)"),
            ("self._noise + slack.w", "self._noise"),
            ("room - self._heights_of(g2, g3)", "-self._heights_of(g2, g3)"),
            ("len(self._claim.innovations) - 1", "len(self._claim.innovations) - 2"),
        ],
        "peak/sliced_geometry": [
            ("right < min(first.low, last.low)", "right < max(first.low, last.low)"),
            ("kept.append(_along(a, b, here / (here - there)))", "pass"),
        ],
    },
    ("slices", "not inclusion"): {
        "peak/sliced_step": [
            ("3 * h * a3 / 2", "h * a3"),
            ("left.max(right) + off_chord", "left.max(right)"),
            ("abs(offset) + _dot(", "abs(offset) + 0 * _dot("),
        ],
        "peak/sliced_invariance": [
            ("self._predicted.reach + self._noise", "self._predicted.reach"),
            ("vertex[claim.output]", "vertex[2]"),
            ("((_ZERO,), (self._noise,))", "((_ZERO,), (_ZERO,))"),
        ],
        "peak/sliced_certificate": [("(*neighbours, *from_first)", "neighbours")],
    },
    ("spheres", "expansions or pull or arithmetic or cusps"): {
        "affine": [
            ("squares + mixed * SYMMETRIC", "squares"),
            (" + abs(self.slope3)", ""),
            ("    __rmul__ = __mul__\n", ""),
            ("second=top", "second=value"),
        ],
        "storage/polynomial": [
            ("about(t.range())", "about(t.centre)"),
            ("SYMMETRIC if a % 2 or b % 2", "SYMMETRIC if a % 2"),
        ],
        "storage/families": [("c * k[i] * r[j]", "c * k[i] * r[i]")],
        "gain/noise_price": [
            ("corners.insert(1, ZERO)", "pass"),
            ("heights[0].max(heights[1]).max(heights[-1])", "heights[0].max(heights[-1])"),
        ],
        "gain/value_function": [
            ("+ in_sigma + in_both\n", "+ in_sigma\n"),
            ("abs_upper() for part in parts)", "abs_upper() for part in parts[:3])"),
        ],
    },
    ("programs", "operation or pole or jump or side"): {
        "evaluation": [
            ("x.reciprocal() * ZERO", "Affine(ZERO)"),
            ("[x.sign()]", "[Affine(x.centre.mid()).sign()]"),
            ("slopes[i] + term if i in slopes else term", "term"),
            ("as_written(c)", "arb(c)"),
        ],
        "affine": [("SYMMETRIC + x * ZERO", "SYMMETRIC")],
    },
    ("systems", "bad"): {
        "program": [
            ("read[0] if read[0] == read[1] else None", "read[0]"),
            ("None if any(read) else Fraction(0)", "Fraction(0)"),
        ],
        "equations": [("found != wanted:", "found[:1] != wanted[:1]:")],
        "gain/system_certificate": [("p - degree <= max(", "p - degree < max(")],
    },
    ("systems", "enclosed"): {
        "storage/charts": [("V, [-slope for slope in gradient]", "V, gradient")],
        "gain/system_inequality": [
            ("** ball(p)", "** 2"),
            ("variables(cell, taken=1)", "variables(cell)"),
        ],
    },
    ("systems", "side or turns"): {
        "gain/system_inequality": [("if J.range() < 0:", "if J.centre < 0:")],
    },
    ("settling", "not tile"): {
        "settling/certificate": [("-min(weights) <= degree < 0", "-min(weights) <= degree <= 0")],
        "settling/inequality": [
            ("if states.jet.V.range() > 0:", "if True:"),
            ("power(self._degree / 2)", "power(self._degree)"),
            ("(entry - start_entry).range()", "(entry - start_entry).centre.mid()"),
            (" * start.size).range()", ").range()"),
        ],
        "settling/rate": [
            ("if motion.rate.range() < -1:", "if motion.rate.range() < 0:"),
            ("if motion.rate.range() < -1:", "if motion.rate.centre < -1:"),
            ("share * self._input_bound", "share"),
            ("[_BETWEEN if k in curved else _ENDS for", "[_ENDS for"),
            ("[_ENDS + _BETWEEN if k in curved else _ENDS for", "[_ENDS for"),
            ("(argument > 0 and low < 1)", "(not argument < 0 and low < 1)"),
            ("(argument < 0 and high > -1)", "(argument < 0)"),
        ],
        "storage/families": [('claim.storage == "program"', "True")],
        "program": [("curved |= read[0] & read[1]", "pass")],
        "evaluation": [("signs[k] + undefined", "signs[k]")],
    },
}


class Trial(NamedTuple):
    """One change of the checker, and the tests that should object to it."""

    test_file: str
    tests: str
    module: str
    old: str
    new: str

    @property
    def path(self) -> Path:
        """The module's file, from the root of the project."""
        return Path("hdiff_jax", "_proof", f"{self.module}.py")

    def changed_source(self) -> str:
        """The module with the change, whose piece must occur in it exactly once."""
        source = (ROOT / self.path).read_text(encoding="utf-8")
        if source.count(self.old) != 1:
            sys.exit(f"{self.path} holds {self.old!r} {source.count(self.old)} times")
        return source.replace(self.old, self.new)


def all_trials() -> Iterator[Trial]:
    for (test_file, tests), modules in CHANGES.items():
        for module, changes in modules.items():
            for old, new in changes:
                yield Trial(test_file, tests, module, old, new)


def is_noticed(trial: Trial) -> bool:
    """Whether a test fails on a copy of the project with the change."""
    with tempfile.TemporaryDirectory() as folder:
        for part in ("hdiff_jax", "tests"):
            shutil.copytree(ROOT / part, Path(folder, part))
        Path(folder, trial.path).write_text(trial.changed_source(), encoding="utf-8")
        test_path = f"tests/proof/test_{trial.test_file}.py"
        run = subprocess.run(
            [sys.executable, "-m", "pytest", "-qx", test_path, "-k", trial.tests],
            cwd=folder,
            env={**os.environ, "PYTHONPATH": folder},
            capture_output=True,
            timeout=MAX_SECONDS,
        )
    # Any other status means that the tests did not run.
    assert run.returncode in (0, 1), run.stdout.decode()
    return run.returncode == 1


def main() -> None:
    words = sys.argv[1:]
    trials = [trial for trial in all_trials() if all(word in " ".join(trial) for word in words)]
    for trial in trials:
        trial.changed_source()  # A piece that is out of date shows before any trial is run.
    missed = 0
    for trial in trials:
        noticed = is_noticed(trial)
        missed += not noticed
        change = map(repr, (trial.module, trial.old, trial.new))
        print("noticed" if noticed else "MISSED ", *change, flush=True)
    sys.exit(bool(missed))


if __name__ == "__main__":
    main()
