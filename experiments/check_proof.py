"""Mutation trials: do the tests notice when the checker is made unsound?

Run as ``python -m experiments.check_proof [WORD]``. Each trial changes one line in a copy of the
package, and runs the tests that should object. The exit status is 1 if a change goes unnoticed.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent

# For each selection of tests: the module, a piece of it, and what takes its place. A selection is
# "NAME -k WORDS", for the file tests/test_proof_NAME.py.
TRIALS = {
    "coverage -k 'spline or lyapunov or cut or decimals or shared'": [
        ("families", "range(len(knots) - 1)", "range(len(knots) - 2)"),
        ("inequality", "(1.0, math.inf)]", "(1.0, 1e3)]"),
        ("subdivision", "            yield STUCK\n", "            return\n"),
        ("affine", "arb(x).union(arb(repr(x)))", "arb(x)"),
        ("affine", "arb(x).union(arb(repr(x)))", "arb(repr(x))"),
        ("subdivision", "cells += parts", "cells += parts[:1]"),
        ("subdivision", "(chart, part, unproved)", "(chart, part, unproved[:3])"),
        ("subdivision", "Outcome(boxes, list(queue))", "Outcome(boxes, list(queue)[1:])"),
        ("dissipation", "[POSITIVE, *self.cells]", "[*self.cells]"),
        ("workers", "(queue or running)", "queue"),
        ("workers", "failure or outcome.failure or", "failure or"),
        ("subdivision", "queue.append(Strip(", "(Strip("),
    ],
    "coverage -k 'tile and not spline and not lyapunov'": [
        ("families", "((0.0, 0.5), (0.0, 2.0))", "((0.0, 0.5), (0.0, 1.0))"),
        ("families", "((0.0, 2.0),) if", "((0.0, 1.0),) if"),
        ("families", "((0.0, 1.0), (0.0, 2.0))", "((0.0, 0.5), (0.0, 2.0))"),
        ("system_inequality", "if end != 0", "if end > 0"),
        ("system_inequality", 'claim.storage != "program"', "False"),
    ],
    "coverage -k peak": [
        ("peak_set", "range(len(self.sources))", "range(len(self.sources) - 1)"),
        ("peak_set", "((1.0, math.inf),)]", "((1.0, 1e3),)]"),
        ("peak_set", "[Strip(None, (), [()]), *strips]", "strips"),
        ("peak_set", "yield plus(a, last), plus(b, last)", "pass"),
    ],
    "slices -k 'inclusion and coasting'": [
        ("peak_inclusion", "self.upper_knots[first:last]", "self.upper_knots[first : last - 1]"),
        ("peak_inclusion", "row[half:] + row[:half]", "row"),
        ("peak_inclusion", "len(self.invariant.knots) - 1", "len(self.invariant.knots) - 2"),
        ("peak_inclusion", "[*zip(left, right, strict=True), *_around(left)]", "_around(left)"),
        ("peak_inclusion", "strict=True), *_around(left)]", "strict=True)]"),
        ("peak_inclusion", "edges += _around(right)", "pass"),
        ("peak_inclusion", "h * h * z / 2", "h * h * z"),
        ("peak_inclusion", "if not all(map(", "if not any(map("),
        ("peak_inclusion", 'yield Breach(f"{name}, beyond the last knot,")', "pass"),
    ],
    "slices -k 'inclusion and (lens or sum)'": [
        ("peak_inclusion", '"lens": len(self.normals)', '"lens": len(self.normals) // 2'),
        ("peak_inclusion", "key=lambda s: -s[1] / s[0]", "key=lambda s: s[1] / s[0]"),
        ("peak_inclusion", "upright - rise", "-rise"),
        ("peak_step", "range(_SPANS + 2)", "range(_SPANS + 1)"),
        ("peak_inclusion", "len(self.lens.knots) - 1", "len(self.lens.knots) - 2"),
    ],
    "slices -k 'inclusion and correction'": [
        ("peak_inclusion", "for sign in (1, -1)", "for sign in (1,)"),
        ("peak_inclusion", "self.noise + piece.slack[0]", "self.noise"),
        ("peak_inclusion", "slack - self._heights_of(g2, g3)", "-self._heights_of(g2, g3)"),
        ("peak_inclusion", "right < min(first.low, last.low)", "right < max(first.low, last.low)"),
        ("peak_inclusion", "kept.append(_along(a, b, here / (here - there)))", "pass"),
        ("peak_inclusion", "len(self.claim.innovations) - 1", "len(self.claim.innovations) - 2"),
    ],
    "slices -k 'not inclusion'": [
        ("peak_step", "3 * h * a3 / 2", "h * a3"),
        ("peak_step", " + curvature * (b - a) ** 2 / 8", ""),
        ("peak_step", "abs(offset) + _dot(", "abs(offset) + 0 * _dot("),
        ("peak_inclusion", "self.predicted.reach + self.noise", "self.predicted.reach"),
        ("peak_inclusion", "vertex[claim.output]", "vertex[2]"),
        ("peak_inclusion", "((_ZERO,), (self.noise,))", "((_ZERO,), (_ZERO,))"),
        ("peak_slices", ", *((normals[0], n) for n in normals[1:half])]", "]"),
    ],
    "spheres -k 'expansions or pull or arithmetic or cusps'": [
        ("affine", "squares + mixed * SYMMETRIC", "squares"),
        ("affine", " + abs(self.slope3)", ""),
        ("affine", "__radd__, __rmul__ = __add__, __mul__", "__radd__ = __add__"),
        ("affine", "x0.exp(), x0.exp(), top,", "x0.exp(), x0.exp(), x0.exp(),"),
        ("polynomial", "(t.centre, t.range())", "(t.centre, t.centre)"),
        ("polynomial", "SYMMETRIC if j % 2 or k % 2", "SYMMETRIC if j % 2"),
        ("families", "c * k[i] * r[j]", "c * k[i] * r[i]"),
        ("inequality", "[] if nus > 0 or nus < 0 else [ZERO]", "[]"),
        (
            "inequality",
            "heights[0].max(heights[1]).max(heights[-1])",
            "heights[0].max(heights[-1])",
        ),
        ("inequality", "+ in_sigma + in_both\n", "+ in_sigma\n"),
        ("inequality", "for part in parts)", "for part in parts[:3])"),
    ],
    "programs -k 'operation or pole or jump or side'": [
        ("program", "[x.reciprocal() * ZERO]", "[ZERO]"),
        ("program", "[x.sign()]", "[Affine(x.centre.mid()).sign()]"),
        ("program", "slopes[i] + term if i in slopes else term", "term"),
        ("program", "as_written(c)", "arb(c)"),
        ("affine", "SYMMETRIC + x * ZERO", "SYMMETRIC"),
    ],
    "systems -k 'bad or enclosed or side or turns'": [
        ("program", " and x[0] == x[-1]", ""),
        ("program", "not any(x)", "len(x) < 2"),
        ("system", "found != wanted:", "found[:1] != wanted[:1]:"),
        ("system", "p - degree <= max(states)", "p - degree < max(states)"),
        ("families", "V, [-slope for slope in gradient]", "V, gradient"),
        ("system_inequality", "** ball(p)", "** 2"),
        ("system_inequality", "if J.range() < 0:", "if J.centre < 0:"),
    ],
    # With this change, a whole proof would use up its budget before its test fails.
    "systems -k enclosed": [("system_inequality", "variables(cell, first=1)", "variables(cell)")],
    "settling -k 'not tile'": [
        ("settling", "-min(weights) <= degree < 0", "-min(weights) <= degree <= 0"),
        ("settling_inequality", "if states.jet.V.range() > 0:", "if True:"),
        ("settling_inequality", "if motion.rate.range() < -1:", "if motion.rate.range() < 0:"),
        ("settling_inequality", "if motion.rate.range() < -1:", "if motion.rate.centre < -1:"),
        ("settling_inequality", "share * self._input_bound", "share"),
        ("settling_inequality", 'claim.storage != "program"', "False"),
        ("settling_inequality", "[_BETWEEN if i in curved else _ENDS for", "[_ENDS for"),
        ("settling_inequality", "[_ENDS + _BETWEEN if i in curved else _ENDS for", "[_ENDS for"),
        ("settling_inequality", "(argument > 0 and low < 1)", "(not argument < 0 and low < 1)"),
        ("settling_inequality", "(argument < 0 and high > -1)", "(argument < 0)"),
        ("settling_inequality", "power(self._degree / 2)", "power(self._degree)"),
        (
            "settling_inequality",
            "abs((mine - theirs).range())",
            "abs((mine - theirs).centre.mid())",
        ),
        ("settling_inequality", " * self._start_size).range()", ").range()"),
        ("program", "curved |= read[0] & read[1]", "pass"),
        ("program", "signs[len(values)] + undefined", "signs[len(values)]"),
    ],
}


def noticed(tests: str, module: str, old: str, new: str) -> bool:
    """Whether a test fails once ``old`` is replaced by ``new``."""
    with tempfile.TemporaryDirectory() as folder:
        for part in ("hdiff_jax", "tests", "experiments"):
            shutil.copytree(ROOT / part, Path(folder, part))
        path = Path(folder, "hdiff_jax", "_proof", f"{module}.py")
        source = path.read_text(encoding="utf-8")
        assert source.count(old) == 1, f"{module} holds {old!r} {source.count(old)} times"
        path.write_text(source.replace(old, new), encoding="utf-8")
        name, _, chosen = tests.partition(" -k ")
        command = ["pytest", "-qx", f"tests/test_proof_{name}.py", "-k", chosen.strip("'")]
        environment = {**os.environ, "PYTHONPATH": folder}
        run = subprocess.run(
            [sys.executable, "-m", *command],
            cwd=folder,
            env=environment,
            capture_output=True,
            timeout=600,
        )
        assert run.returncode in (0, 1), run.stdout.decode()
        return run.returncode == 1


def main() -> None:
    missed = 0
    for tests, changes in TRIALS.items():
        for change in changes:
            if all(word in " ".join((tests, *change)) for word in sys.argv[1:]):
                missed += not (caught := noticed(tests, *change))
                print("noticed" if caught else "MISSED ", *map(repr, change), flush=True)
    sys.exit(bool(missed))


if __name__ == "__main__":
    main()
