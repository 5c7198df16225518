"""What was released keeps working: names, parameters, attributes, flags and JSON keys.

To record a new release, run this file as a script on it. It adds the next record to the fixtures.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import shlex
import shutil
import tempfile
from pathlib import Path

import pytest

import hdiff_jax as hd
from hdiff_jax._cli import _parser, main
from tests.support.paths import DOCS, FIXTURES

RECORDS = sorted(FIXTURES.glob("surface*.json"))
SAMPLE = DOCS / "sample.csv"
RUNS = (
    "gain",
    "tune --free L --method bisection",
    "bracket --d 0",
    "certify --a-tilde 16.72 --L 0.975 --out bound.json",
    "verify bound.json",
    "simulate --duration 1",
    "sweep --L 1,2 --workers 1 --out sweep.csv",
    "design --noise 1 --bound 1 --d 0 --dt 0.1 --out design.json",
    "diff sample.csv --design design.json",
    "diff sample.csv",
    "diff sample.csv --offline",
    "peak --design design.json --out peak.json",
    "verify peak.json",
    "verify system.json",
)
# These defaults became None, which stands for the old value unless a design or an argument that
# the release did not have calls for another.
NOW_INFERRED = {
    "Stream": {"method"},
    "certify": {"storage", "max_boxes"},
    "differentiate": {"method"},
    "export_c": {"precision", "method"},
    "fit": {"d"},
    "stepper": {"method"},
    "verify": {"max_boxes"},
}


def parameters(function):
    """[name, kind, default] of each parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def attributes(cls):
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    own = [name for c in cls.__mro__ if c.__module__.startswith("hdiff_jax") for name in vars(c)]
    return sorted({name for name in fields + own if not name.startswith("_")})


def callables():
    """The parameters of each public function, class and method."""
    found = {}
    for name in hd.__all__:
        thing = getattr(hd, name)
        if inspect.isclass(thing) and issubclass(thing, (Exception, int)):
            continue
        found[name] = parameters(thing)
        for member in attributes(thing) if inspect.isclass(thing) else ():
            if inspect.isroutine(method := getattr(thing, member, None)):
                found[f"{name}.{member}"] = parameters(method)
    return found


def flags():
    """The choices of each flag of each command."""
    (commands,) = _parser()._subparsers._group_actions
    return {
        name: {flag: list(a.choices or ()) for a in command._actions for flag in a.option_strings}
        for name, command in commands.choices.items()
    }


def keys(value, prefix=""):
    """The paths of all keys of a JSON object."""
    items = value.items() if isinstance(value, dict) else ()
    return [path for key, x in items for path in (prefix + key, *keys(x, f"{prefix}{key}."))]


def json_keys(folder):
    found = {}
    shutil.copy(SAMPLE, folder)
    shutil.copy(FIXTURES / "certificate_system_v2.json", Path(folder, "system.json"))
    for run in RUNS:
        with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as out:
            assert main([*shlex.split(run), "--json"]) == 0, run
        found[run] = keys(json.loads(out.getvalue()))
    return found


@pytest.fixture(scope="module", params=RECORDS, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text(encoding="utf-8"))


def test_names_and_attributes(released):
    assert set(released["names"]) <= set(hd.__all__)
    for name, members in released["attributes"].items():
        assert set(members) <= set(attributes(getattr(hd, name))), name


def test_parameters(released):
    """A call that was valid is still valid, and means the same."""
    today, broken = callables(), []
    for name, before in released["callables"].items():
        now = {p[0]: (i, *p[1:]) for i, p in enumerate(today[name])}
        for i, (parameter, kind, default) in enumerate(before):
            place, new_kind, new_default = now.pop(parameter, (None, None, None))
            if kind == "KEYWORD_ONLY":
                fits = new_kind in (kind, "POSITIONAL_OR_KEYWORD")
            else:
                fits = new_kind == kind and (place == i or kind == "VAR_KEYWORD")
            inferred = new_default == "None" and parameter in NOW_INFERRED.get(name, ())
            if not fits or not (inferred or default in (None, new_default)):
                broken.append(f"{name}({parameter}={default}) is now {new_kind}, {new_default}")
        broken += [
            f"{name} now requires {parameter}"
            for parameter, (_, kind, default) in now.items()
            if default is None and not kind.startswith("VAR_")
        ]
    assert not broken, "\n".join(broken)


def test_flags(released):
    today = flags()
    for command, before in released["flags"].items():
        for flag, choices in before.items():
            assert flag in today[command], (command, flag)
            now = today[command][flag]
            assert not now or (choices and set(choices) <= set(now)), (command, flag)


@pytest.mark.filterwarnings("default::UserWarning")
def test_json_keys(tmp_path):
    today = json_keys(tmp_path)
    for record in RECORDS:
        for run, before in json.loads(record.read_text(encoding="utf-8"))["json"].items():
            assert set(before) <= set(today[run]), (record.name, run)


if __name__ == "__main__":
    classes = [name for name in hd.__all__ if inspect.isclass(getattr(hd, name))]
    with tempfile.TemporaryDirectory() as scratch:
        surface = {
            "attributes": {name: attributes(getattr(hd, name)) for name in classes},
            "callables": callables(),
            "flags": flags(),
            "json": json_keys(scratch),
        }
    # One entry a line keeps the changes of a release readable.
    sections = [f'"names": {json.dumps(hd.__all__)}']
    for title, entries in surface.items():
        lines = (f"  {json.dumps(key)}: {json.dumps(x)}" for key, x in entries.items())
        sections.append(f'"{title}": {{\n' + ",\n".join(lines) + "\n}")
    record = FIXTURES / f"surface_{len(RECORDS) + 1}.json"
    record.write_text("{\n" + ",\n".join(sections) + "\n}\n", encoding="utf-8")
