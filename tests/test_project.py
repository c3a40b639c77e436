"""The layers, the public surface, stored modules, and the examples in the docs."""

import ast
import doctest
import importlib.util
import re
import shlex
import shutil

import pytest
from checks import assert_relaxes
from conftest import ROOT

import subtangent

MAY_IMPORT = {
    "runtime": set(),
    "templates": set(),
    "operations": {"runtime"},
    "transformer": {"runtime", "templates"},
    "solver": {"runtime", "operations"},
    "api": {"runtime", "operations", "templates", "transformer", "solver"},
    "cli": {"api", "runtime", "operations"},
}
DOCS = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_run_one_way(layer):
    for file in (ROOT / layer).rglob("*.py"):
        package = ["subtangent", *file.relative_to(ROOT).parts[layer == "api" : -1]]
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = package[: len(package) + 1 - node.level] + (node.module or "").split(".")
                target = next(part for part in [*base[1:], node.names[0].name] if part)
                assert (target if target in MAY_IMPORT else "api") in MAY_IMPORT[layer] | {layer}, (
                    file
                )


def test_public_names_are_documented():
    assert [name for name in dir(subtangent) if name[0] != "_"] == sorted(subtangent.__all__)
    manual = "".join(page.read_text("utf-8") for page in DOCS)
    methods = [name for name in vars(subtangent.Relaxed) if name[0] != "_"]
    for owner, names in ((subtangent, subtangent.__all__), (subtangent.Relaxed, methods)):
        for name in names:
            assert getattr(owner, name).__doc__ and re.search(rf"[`.]{name}\b", manual), name


def test_a_stored_module_of_format_1_still_runs():
    """The fixture is never generated again. It uses every kind of construct that the format has."""
    spec = importlib.util.spec_from_file_location(
        "stored", ROOT / "tests" / "stored" / "format1_mc.py"
    )
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    relaxed = [value for value in vars(module).values() if isinstance(value, subtangent.Relaxed)]
    assert len(relaxed) == 4
    for function in relaxed:
        for backend in ("python", "operations"):
            assert_relaxes(function, function.using(backend), [0.5] * 3, [2.0] * 3, points=1)
    assert_relaxes(module.loops, module.loops.using("compiled"), [0.5] * 3, [2.0] * 3, points=1)


def test_format_1_keeps_all_its_names():
    from subtangent import format1

    names = (ROOT / "tests" / "stored" / "format1_names.txt").read_text().split()
    assert [name for name in names if not hasattr(format1, name)] == []


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", DOCS, ids=lambda page: page.name)
def test_examples_in_the_docs(page, folder):
    """Files are written, commands run and sessions checked. Quoted generated code must be real."""
    shutil.copytree(ROOT / "samples", folder.path / "samples")
    sample = (ROOT / "samples" / "paper_mc.py").read_text()
    for code in blocks(page, "python"):
        if name := re.match(r"# (\w+\.py)\n", code):
            folder.write(name[1], code)
        else:
            assert code in sample or code in "".join(
                p.read_text() for p in (ROOT / "runtime").rglob("*.py")
            )
    for session in blocks(page, "console"):
        for command, expected in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", session, re.M):
            printed = folder.run(*shlex.split(command, comments=True)).stdout
            assert doctest.OutputChecker().check_output(
                expected, printed, doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
            ), printed
    if sessions := blocks(page, "pycon"):
        folder.write("sessions.txt", "\n".join(sessions))
        folder.python(
            "from doctest import ELLIPSIS, testfile\n"
            "raise SystemExit(testfile('sessions.txt', False, optionflags=ELLIPSIS).failed)"
        )
    for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / link).exists(), link
