"""Imports point down the layers of CONTRIBUTING.md, and never in a circle."""

import ast
import graphlib
import importlib.util
from collections import defaultdict

import pytest

from tests.support.paths import ROOT

# From the top. Those that share a layer do not import each other.
LAYERS = [
    {"__init__", "__main__"},
    {"_cli"},
    {"_plots", "_tables", "pysindy"},
    {"_signals"},
    {"_gain"},
    {"_proof"},
    {"_core"},
    {"_pickles"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def imports(package):
    """Pairs of dotted names, split: every module of a folder with each name that it imports.

    Imports inside functions and under TYPE_CHECKING count too.
    """
    for path in (ROOT / package).rglob("*.py"):
        module = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((module, tuple(alias.name.split("."))) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                relative = "." * node.level + (node.module or "")
                source = importlib.util.resolve_name(relative, ".".join(module[:-1]))
                yield from ((module, (*source.split("."), alias.name)) for alias in node.names)


@pytest.fixture(scope="module")
def private_imports():
    pairs = imports("hdiff_jax")
    return [(a, b) for a, b in pairs if b[0] == "hdiff_jax" and b[1:] and b[1] in DEPTH]


def test_every_part_of_the_package_has_a_layer():
    parts = {
        path.relative_to(ROOT / "hdiff_jax").parts[0] for path in ROOT.glob("hdiff_jax/**/*.py")
    }
    assert {part.removesuffix(".py") for part in parts} == set(DEPTH)


def test_imports_point_down(private_imports):
    across = [(a, b) for a, b in private_imports if a[1] != b[1]]
    assert across
    assert [(a, b) for a, b in across if DEPTH[a[1]] >= DEPTH[b[1]]] == []


def test_no_modules_or_folders_import_each_other_in_a_circle(private_imports):
    needs = defaultdict(set)
    for module, imported in private_imports:
        # Below their last common folder, one entry of that folder needs another.
        shared = next(i for i, (a, b) in enumerate(zip(module, imported, strict=False)) if a != b)
        needs[module[: shared + 1]].add(imported[: shared + 1])
    order = list(graphlib.TopologicalSorter(needs).static_order())
    assert order.index(("hdiff_jax", "_core")) < order.index(("hdiff_jax", "_cli"))


def test_tests_share_code_only_through_their_support():
    for module, imported in imports("tests"):
        assert imported[0] != "experiments", module
        assert imported[0] != "tests" or imported[1] == "support", module
