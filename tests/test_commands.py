"""The commands, run as a user runs them, and the modules that they generate."""

import ast
import json
import re
import shlex
import shutil
import sys

import pytest
from conftest import ROOT, Folder

MODEL = """
    import numpy as np

    print("a side effect")
    GAIN = 2.0


    def _scaled(v):
        return GAIN * v


    def f(z):
        # a comment of the user's
        total = 0.0
        unused = np.exp(z[0])
        for i in range(len(z)):
            total += _scaled(z[i]) ** 2
        return total * z[0]
"""
BOX = ["--lower", "-1,-2", "--upper", "1,2"]
PAPER = str(ROOT / "samples" / "paper.py")


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_generated_code_is_readable_and_stands_alone(folder):
    model = folder.write("model.py", MODEL)
    assert "side effect" not in folder.subtangent("generate", "model.py").stdout
    source = (folder.path / "model_mc.py").read_text()
    assert re.match(
        r"# Generated.*\n# source:  model.py \(sha256 \w{64}\)\n"
        r"# command: subtangent generate model.py\n# format:  2\n",
        source,
    )
    functions = {
        n.name: ast.get_source_segment(source, n)
        for n in ast.parse(source).body
        if isinstance(n, ast.FunctionDef)
    }
    forward, reverse = functions["f_adjoint"].split("def pullback")
    for sweep in (functions["f_forward"], forward, reverse):
        assert "# model.py:16: total += _scaled(z[i]) ** 2" in sweep and "    for " in sweep
    assert "a comment of the user's" in forward and "unused" not in forward
    assert "scaled_pullback(" in reverse and "z_bar[i] += " in reverse
    model.unlink()
    printed = folder.python("""
        import sys
        from model_mc import f
        print(f([1, 2]), f.adjoint([1, 2], [1, 2], [1, 2]).cv_subgradient, f.source[:11])
        print({"libcst", "jinja2", "numba"} & set(sys.modules))
    """)
    assert printed == "20.0 [28. 16.] # Generated\nset()\n"


def test_a_debugger_steps_through_the_reverse_sweep(folder):
    shutil.copy(ROOT / "samples" / "paper_mc.py", folder.path)
    printed = folder.python("""
        import io, pdb, sys, paper_mc
        lines = [line.strip() for line in paper_mc.example.source.splitlines()]
        stop = f"break paper_mc.py:{lines.index('v2_bar = result_by_v2.T @ result_bar') + 1}"
        keys = io.StringIO("\\n".join([stop, "c", "n", "p result_bar", "c"]))
        pdb.Pdb(stdin=keys, stdout=sys.stdout).runcall(paper_mc.example.adjoint, [0, 0], -1, 1)
    """)
    assert "-> z_bar[1] += " in printed and "(1.0, 0.0, 0.0, 1.0)" in printed


def test_the_sample_module_is_current(folder):
    assert "current" in folder.subtangent("generate", PAPER, "--check", PYTHONHASHSEED="5").stdout


@pytest.mark.parametrize("output", ["model_mc.py", "other.py", "../made/a b.py"])
def test_the_command_in_the_header_gives_the_same_file(folder, output):
    home = Folder(folder.write("models/model.py", MODEL).parent)
    folder.subtangent("generate", "models/model.py", "-f", "f", "-o", f"models/{output}")
    first = (file := home.path / output).read_text()
    file.unlink()
    home.run(*shlex.split(re.search(r"# command: (.*)", first)[1]))
    assert file.read_text() == first


def test_check_and_never_overwriting(folder):
    folder.write("model.py", MODEL)
    folder.subtangent("generate", "model.py", "--check", status=1)
    assert not (folder.path / "model_mc.py").exists()
    mine = folder.write("model_mc.py", "mine = 1\n")
    assert "not generated" in folder.subtangent("generate", "model.py", status=1).stderr
    assert mine.read_text() == "mine = 1\n"


def test_functions_that_cannot_be_relaxed_are_listed(folder):
    folder.write("model.py", "def good(x):\n    return x * x\ndef bad(x):\n    return x % 3\n")
    assert "model.py:4:12" in folder.subtangent("generate", "model.py", status=1).stderr
    assert (
        folder.python(
            "import model_mc\nprint(model_mc.good.bounds(-1, 1), hasattr(model_mc, 'bad'))"
        )
        == "(0.0, 1.0) False\n"
    )


def test_only_the_top_level_code_that_is_needed_runs(folder):
    folder.write("physics/__init__.py", "")
    folder.write(
        "physics/laws.py",
        """
        from math import exp
        K = 3.0
        open("laws ran", "w")
        def rate(t, k=K):
            return exp(-k / t) * K
    """,
    )
    folder.write(
        "my model-2.py",
        """
        from dataclasses import dataclass
        from numpy import *
        from physics import laws
        from physics.laws import rate as speed
        K = 1.0
        random.seed(1)
        first = random.rand()
        A = zeros((2, 2))
        row = A[1]
        row[0] = random.rand()
        for i in range(2):
            A[i, i] = i + K
        fill_diagonal(A, diag(A) * 2)
        result = open("model ran", "w")
        print(A)
        @dataclass
        class Cost:
            weight: float
            def of(self, x: ndarray):
                return self.weight * sum(exp(A @ x))
        COST = Cost(2.0)
        def coût(x):
            return COST.of(x) + speed(x[0]) + laws.rate(x[1], laws.K) + K
        if __name__ == "__main__":
            A[0, 0] = 100
    """,
    )
    found = strict(
        folder.subtangent(
            "eval", "my model-2.py", "--lower", "1,2", "--upper", "1,2", "--json", "--no-check"
        ).stdout
    )
    folder.subtangent("generate", "my model-2.py")
    assert not list(folder.path.glob("* ran"))
    expected = folder.python(
        "import runpy\nprint(runpy.run_path('my model-2.py')['coût']([1.0, 2.0]))"
    ).split()[-1]
    assert found["cv"] == pytest.approx(float(expected))
    shutil.rmtree(folder.path / "physics")
    assert (
        folder.python("from my_model_2_mc import coût\nprint(coût([1.0, 2.0]))").strip() == expected
    )


@pytest.mark.parametrize(
    "data",
    [
        "\ufeffdef f(x):\r\n\tif True:\r\n\t\treturn (2 *\r\n x)  # é\r\n".encode(),
        "# coding: cp1252\ndef f(é):\n    return 2 * é".encode("cp1252"),
        "def f(x): s = '''a\n# b'''; return len(s)*x*0.4 \\\n + 0 #\x1b[2J\x0c\u2028 x\n".encode(),
    ],
    ids=["bom, crlf and tabs", "coding line", "awkward text"],
)
def test_sources_as_saved(folder, data):
    (folder.path / "m.py").write_bytes(data)
    assert (
        strict(folder.subtangent("eval", "m.py", "--lower", "0", "--upper", "1", "--json").stdout)[
            "upper"
        ]
        == 2
    )


def test_eval(folder):
    found = strict(
        folder.subtangent(
            "eval", f"{PAPER}:example", *BOX, "--at", "-0.5,1.3", "--mode", "forward", "--json"
        ).stdout
    )
    assert found["cv"] == pytest.approx(-3.4458779147365757) and len(found) == 6
    assert (
        "7.987330766"
        in folder.subtangent("eval", f"{PAPER}:listing", "--lower", "2,1", "--upper", "7,5").stdout
    )
    folder.write("m.py", "import math\ndef f(x, k=1):\n    return math.exp(k * x[0])\n")
    found = strict(
        folder.subtangent(
            "eval", "m.py", "--lower", "0", "--upper", "1", "--set", "k=1000", "--json"
        ).stdout
    )
    assert float(found["upper"]) == float("inf") and found["cc_subgradient"] == [0]


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["eval", "gone.py", *BOX], 2, "gone.py: no such file"),
        (["eval", f"{PAPER}:h", *BOX], 2, "no function `h`; it has: example"),
        (["eval", PAPER, *BOX], 2, "choose one"),
        (
            ["eval", f"{PAPER}:example", "--lower", "0,0,0", "--upper", "1,1"],
            2,
            "--lower has 3, --upper has 2",
        ),
        (["eval", f"{PAPER}:example", "--lower", "0", "--upper", "1"], 2, "number of bounds"),
        (
            ["eval", f"{PAPER}:listing", "--lower", "0,0,0", "--upper", "1"],
            2,
            "has 2 variables: x1, x2",
        ),
        (["eval", f"{PAPER}:example", *BOX, "--at", "5,0"], 2, "z[0]: the point 5.0 is outside"),
        (["eval", f"{PAPER}:example", *BOX, "--set", "k=os.sep"], 2, "Python literal"),
        (
            ["eval", f"{PAPER}:f", "--lower", "-1", "--upper", "1", "--size", "3"],
            1,
            "paper.py:24: division",
        ),
        (["generate", "broken.py"], 1, "broken.py:1:9: syntax error"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_ordinary_mistakes(folder, arguments, status, words):
    folder.write("broken.py", "def f(x)\n    return x\n")
    done = folder.subtangent(*arguments, status=status)
    assert words in done.stderr and not done.stdout


def test_verify(folder):
    assert strict(
        folder.subtangent("verify", f"{PAPER}:example", *BOX, "--rules", "tight", "--json").stdout
    )["ok"]
    folder.write("m.py", "from subtangent import within\ndef f(x):\n    return within(x, 0, 1)\n")
    assert (
        "failed"
        in folder.subtangent("verify", "m.py", "--lower", "0", "--upper", "2", status=1).stdout
    )


@pytest.mark.parametrize("rules", ["classic", "tight"])
def test_explain_accounts_for_the_whole_gap(folder, rules):
    folder.write(
        "m.py",
        """
        import numpy as np
        def f(x):
            small = 0.01 * x[0] * x[1]
            large = np.exp(2 * x[1]) - x[0]**2
            return small + np.tanh(0.01 * large)
    """,
    )
    found = strict(
        folder.subtangent(
            "explain", "m.py", *BOX, "--at", "0.3,1", "--rules", rules, "--json"
        ).stdout
    )
    assert sum(line["gap"] for line in found["lines"]) == pytest.approx(found["cc"] - found["cv"])
    assert [line["line"] for line in found["lines"]] == [4, 5, 3]
    assert found["operations"][-1]["adjoints"] == [1, 0, 0, 1]


def test_explain_shows_a_short_tape_and_summarises_a_long_one(folder):
    assert "v2 = exp(x0)" in folder.subtangent("explain", f"{PAPER}:example", *BOX).stdout
    printed = folder.subtangent(
        "explain", f"{PAPER}:f", "--lower", "1", "--upper", "2", "--size", "99"
    ).stdout
    assert "summarised" in printed and len(printed.splitlines()) < 12


@pytest.mark.parametrize("extra", [["--size", "1"], ["--size", "3", "--along", "x[2],0"]])
def test_plot(folder, extra):
    folder.subtangent("plot", f"{PAPER}:g", "--lower", "0", "--upper", "3", *extra, "-o", "g.png")
    assert (folder.path / "g.png").read_bytes().startswith(b"\x89PNG")


def test_a_missing_extra_says_how_to_install_it(folder):
    folder.write("matplotlib.py", "raise ImportError")
    done = folder.subtangent(
        "plot", f"{PAPER}:g", *BOX, "-o", "g.png", status=2, PYTHONPATH=str(folder.path)
    )
    assert 'pip install ".[plot]"' in done.stderr


def test_every_help_has_an_example():
    from typer.testing import CliRunner

    from subtangent.cli.commands import app

    for command in ["", "generate", "eval", "verify", "explain", "plot", "solve"]:
        printed = CliRunner().invoke(app, [*command.split(), "--help"]).output
        assert f"  subtangent {command}" in printed.partition("Example")[2]


def test_solve(folder):
    folder.write("m.py", "def f(a, b):\n    return a * (1 - a) - (b - 2)**2\n")
    found = strict(
        folder.subtangent(
            "solve", "m.py", "--lower", "0,0", "--upper", "1,3", "--maximize", "--json"
        ).stdout
    )
    assert found["status"] == "optimal" and found["x"] == pytest.approx([0.5, 2], abs=1e-3)
    assert found["fun"] == pytest.approx(0.25) and found["bound"] >= found["fun"]


@pytest.mark.slow
def test_generated_code_has_nothing_unused(folder):
    for sample in ("kinetics", "heat_exchanger", "network", "chebyquad", "monte_carlo"):
        folder.subtangent("generate", ROOT / "samples" / f"{sample}.py", "-o", f"{sample}_mc.py")
        tree = ast.parse((folder.path / f"{sample}_mc.py").read_text())
        for scope in (node for node in tree.body if isinstance(node, ast.FunctionDef)):
            names = [node for node in ast.walk(scope) if isinstance(node, ast.Name)]
            updated = {
                node.target.id
                for node in ast.walk(scope)
                if isinstance(node, ast.AugAssign) and isinstance(node.target, ast.Name)
            }
            read = {name.id for name in names if isinstance(name.ctx, ast.Load)} | updated | {"_"}
            assert {name.id for name in names} <= read, scope.name
    folder.run(
        sys.executable, "-c", "import kinetics_mc, heat_exchanger_mc, network_mc, monte_carlo_mc"
    )
