"""Opening what users have pickled with a release whose modules had other names.

A pickle holds the name of the module of each class and function in it. So every module that has
moved leaves a stand-in under its old name, which finds those names at their present place.
"""

import functools
import importlib
import sys
from types import ModuleType

# Within the package: what a release's pickles may name, and the module that has it today.
_MOVED = {
    "_bracket.Bracket": "_gain.bracket",
    "_differentiator.Differentiator": "_core.differentiator",
    "_errors.ConvergenceError": "_core.exceptions",
    "_errors.InputError": "_core.exceptions",
    "_gain.result.GainEstimate": "_gain.upper.result",
    "_gain.result.Status": "_gain.upper.result",
    "_gain.result.WorstPoint": "_gain.systems.problem",
    "_gain.witness.Witness": "_gain.lower.witness",
    "_homogeneous.algebra.signed_power": "_core.homogeneous.algebra",
    "_lower.witness.Witness": "_gain.lower.witness",
    "_peak.result.Peak": "_signals.peak.result",
    "_peak.result.Run": "_signals.peak.result",
    "_proof.certificate.Certificate": "_proof.gain.certificate",
    "_proof.checker.Counterexample": "_proof.gain.inequality",
    "_proof.inequality.Counterexample": "_proof.gain.inequality",
    "_proof.peak.Breach": "_proof.peak.certificate",
    "_proof.peak.PeakCertificate": "_proof.peak.certificate",
    "_proof.system.SystemCertificate": "_proof.gain.system_certificate",
    "_proof.system_inequality.SystemCounterexample": "_proof.gain.system_inequality",
    "_signals.design_file._from_fields": "_signals.design.design",
    "_simulation.Simulation": "_gain.simulation",
    "_storage.base.Storage": "_gain.storage.base",
    "_storage.lyapunov._Lyapunov": "_gain.storage.lyapunov",
    "_storage.lyapunov._value": "_gain.storage.lyapunov",
    "_storage.network._Network": "_gain.storage.network",
    "_storage.network._value": "_gain.storage.network",
    "_storage.polynomial._Growing": "_gain.storage.polynomial",
    "_storage.polynomial._Polynomial": "_gain.storage.polynomial",
    "_storage.polynomial._value": "_gain.storage.polynomial",
    "_storage.spline._Spline": "_gain.storage.spline",
    "_storage.spline._value": "_gain.storage.spline",
    "_systems.errors.WorstPoint": "_gain.systems.problem",
    "_systems.general.Point": "_gain.systems.problem",
    "_systems.system.System": "_gain.systems.system",
    "_tuning.tune.Tuning": "_gain.tuning.tune",
    "_upper.result.GainEstimate": "_gain.upper.result",
    "_upper.result.Status": "_gain.upper.result",
}
_RENAMED = {
    "Run": "PeakWitness",
    "_Growing": "_GrowingPolynomial",
    "_Polynomial": "Polynomial",
    "_Spline": "Spline",
}
# These are still there, and get no stand-in. Those that have lost a name call `find_moved`.
_KEPT = {"_gain", "_proof", "_proof.checker", "_proof.peak", "_signals"}


def register_old_modules() -> None:
    """Put the stand-ins where `import` looks first. They load nothing until they are asked."""
    modules = {path.rpartition(".")[0] for path in _MOVED}
    packages = {module.partition(".")[0] for module in modules}
    for name in (modules | packages) - _KEPT:
        stand_in = ModuleType(f"{__package__}.{name}")
        vars(stand_in)["__getattr__"] = functools.partial(find_moved, stand_in.__name__)
        sys.modules[stand_in.__name__] = stand_in


def find_moved(old_module: str, name: str) -> object:
    """What had this ``name`` in the module with the full name ``old_module``."""
    module = _MOVED.get(f"{old_module.partition('.')[2]}.{name}")
    if module is None:
        raise AttributeError(f"module {old_module!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{module}", __package__), _RENAMED.get(name, name))
