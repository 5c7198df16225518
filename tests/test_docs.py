"""The manual's examples run, and it names all that is public."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from matplotlib import pyplot

import hdiff_jax as hd
from hdiff_jax._cli import _parser
from tests.support.paths import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Their examples run optimisation loops.
SLOW_PAGES = {"storage.md", "systems.md"}
BLOCK = re.compile(r"(<!-- not run.*-->\n)?```(python|console)\n((?:.*\n)*?)```")


def commands(block):
    """The arguments of each `hdiff` line, and the exit status that its comment promises."""
    for line in re.findall(r"^\$ hdiff (.*)", block.replace("\\\n", " "), re.MULTILINE):
        promised = re.search(r"#.*exit status (\d)", line)
        yield shlex.split(line, comments=True), int(promised[1]) if promised else 0


def page_case(page):
    marks = [pytest.mark.slow] if page.name in SLOW_PAGES else []
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize("page", [page_case(page) for page in PAGES])
def test_page(page, hdiff, tmp_path, monkeypatch):
    """Blocks run in order. Those marked "not run" are only parsed."""
    text, names = page.read_text(encoding="utf-8"), {"__name__": "example"}
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    (tmp_path / "docs").mkdir()
    shutil.copy(ROOT / "docs" / "sample.csv", tmp_path / "docs")
    monkeypatch.chdir(tmp_path)
    for skipped, language, block in BLOCK.findall(text):
        if language == "python":
            if saved := re.match(r"# (\w+\.py)\n", block):
                Path(saved[1]).write_text(block, encoding="utf-8")
            code = compile(block, page.name, "exec")
            if not skipped:
                exec(code, names)
        for argv, expected in commands(block) if language == "console" else ():
            _parser().parse_args(argv)
            if not skipped:
                status, _, err = hdiff(*argv)
                assert status == expected, (argv, err)
    pyplot.close("all")


def test_the_api_page_lists_the_exports():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    rows = (line.split("|")[1] for line in text.splitlines() if line.startswith("| `"))
    listed = {name for row in rows for name in re.findall(r"`(\w+)[(`]", row)}
    assert listed == set(hd.__all__)
    assert all(getattr(hd, name).__doc__ for name in hd.__all__)


def test_the_api_page_lists_the_flags():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    parser = _parser()
    parsers = [parser, *parser._subparsers._group_actions[0].choices.values()]
    flags = {flag for one in parsers for action in one._actions for flag in action.option_strings}
    # The page gives --alpha1 to --alpha4 as a range.
    assert set(re.findall(r"--\w[\w-]*", text)) == flags - {"-h", "--alpha2", "--alpha3"}


def test_the_sites_navigation_lists_every_page():
    listed = re.findall(r"[\w-]+\.md", (ROOT / "docs" / "mkdocs.yml").read_text(encoding="utf-8"))
    assert set(listed) == {page.name for page in (ROOT / "docs").glob("*.md")}
