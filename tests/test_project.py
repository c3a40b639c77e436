"""The layers, the public surface, and the examples in the docs."""

import ast
import doctest
import graphlib
import re
import shlex
import shutil

import pytest
from conftest import ROOT

import subtangent

#: A folder belongs to the last of these that it starts with.
MAY_IMPORT = {
    "api": {"runtime", "operations", "transformer", "solver", "backends", "backends/compiled"},
    "runtime": set(),
    "templates": set(),
    "backends": {"runtime", "backends/compiled", "backends/native", "operations"},
    "backends/native": {"runtime"},
    "backends/compiled": {"runtime", "backends/native"},
    "operations": {"runtime", "backends/native"},
    "twins": {"runtime"},
    "transformer": {"runtime", "templates", "twins"},
    "solver": {"runtime", "operations"},
    "cli": {"api", "runtime", "operations", "backends"},
}
DOCS = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def layer_of(path):
    return [layer for layer in MAY_IMPORT if layer == "api" or f"{path}/".startswith(f"{layer}/")][
        -1
    ]


def imports_of(file):
    """The package's own modules that a file imports, as paths within the package."""
    folders = list(file.relative_to(ROOT).parts[:-1])
    package = folders[folders[0] == "api" :]
    tree = ast.parse(file.read_text("utf-8"))
    only_types = [
        node for node in tree.body if "TYPE_CHECKING" in ast.dump(getattr(node, "test", ast.Pass()))
    ]
    skipped = {inner for node in only_types for inner in ast.walk(node)}
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.level and node not in skipped:
            base = package[: len(package) + 1 - node.level] + (node.module or "").split(".")
            for alias in node.names:
                path = "/".join(filter(None, [*base, alias.name]))
                yield path if (ROOT / f"{path}.py").exists() else "/".join(filter(None, base))


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_run_one_way(layer):
    for file in (ROOT / layer).rglob("*.py"):
        if layer_of(file.parent.relative_to(ROOT).as_posix()) == layer:
            assert set(map(layer_of, imports_of(file))) <= MAY_IMPORT[layer] | {layer}, file


def test_lowering_has_one_way_in_and_no_circle():
    imports = {
        file.relative_to(ROOT).with_suffix("").as_posix(): set(imports_of(file))
        for file in (ROOT / "transformer").rglob("*.py")
    }
    inside = {name: used for name, used in imports.items() if "/lowering/" in name}
    assert len(list(graphlib.TopologicalSorter(inside).static_order())) >= len(inside)
    for name in imports.keys() - inside.keys():
        assert not [used for used in imports[name] if "/lowering/" in used], name


def test_public_names_are_documented():
    assert [name for name in dir(subtangent) if name[0] != "_"] == sorted(subtangent.__all__)
    manual = "".join(page.read_text("utf-8") for page in DOCS)
    methods = [name for name in vars(subtangent.Relaxed) if name[0] != "_"]
    for owner, names in ((subtangent, subtangent.__all__), (subtangent.Relaxed, methods)):
        for name in names:
            assert getattr(owner, name).__doc__ and re.search(rf"[`.]{name}\b", manual), name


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
