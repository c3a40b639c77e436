"""What cannot be relaxed is refused at its line, and never misread."""

import numpy as np
import pytest
from expressions import module_from

import subtangent

HEADER = "import math\nimport numpy as np\nSCRATCH, LOG, count = np.zeros(2), [], 0\ndef f(x):\n"
#: The body, whose last line but one is at fault, and a word of the advice.
CASES = {
    "while": ("t = x[0]\nwhile t < 1: t = t * 2", "subtangent.root"),
    "index": ("t = 0\nt = x[int(x[0])]", "np.where"),
    "mask": ("t = 0\nt = x[x > 0]", "np.where"),
    "range": ("t = 0\nfor i in range(int(x[0])): t += i", "constants"),
    "median": ("t = 0\nt = np.median(x)", "min and max"),
    "argmax": ("t = 0\nt = x.argmax()", "index"),
    "unknown function": ("t = 0\nt = math.gamma(x[0])", "subtangent.elemental"),
    "modulo": ("t = 0\nt = x[0] % 3", "np.floor"),
    "out": ("t = np.zeros(2)\nnp.exp(x, out=t)", "Leave it out"),
    "dtype": ("t = 0\nt = np.array(x, dtype=int)", "dtype=float"),
    "key": ("t = 0\nt = max(x, key=abs)", "min or max"),
    "global": ("t = x[0]\nglobal count; count += t", "argument"),
    "module array": ("t = 0\nSCRATCH[0] = x[0]", "inside the function"),
    "module list": ("t = 0\nLOG.append(x[0])", "inside the function"),
    "added conditions": ("t = 0\nt = (x > 0) + (x > 1)", "`|`"),
    "yield": ("t = 0\nyield x", "list"),
    "integer array": ("t = np.zeros(2, dtype=int)\nt[0] = x[0]", "dtype float"),
    "short floats": ("t = np.zeros(2, dtype=np.float32)\nt[0] = x[0]", "dtype float"),
    "updated constant": ("t = SCRATCH\nt += x", "copy()"),
    "complex": ("t = 0\nt = x[0] * 1j", "real numbers"),
    "hidden index": ("d = {'k': x[0], 'n': 1}\nt = x[d['k']]", "np.where"),
    "sizes": ("t = 0\nt = [x[0]] if x[0] > 0 else [x[0], 1]", "same shape"),
}


@pytest.mark.parametrize("name", CASES)
def test_refused_at_its_line(name):
    body, advice = CASES[name]
    source = HEADER + "".join(f"    {line}\n" for line in [*body.split("\n"), "return t"])
    with pytest.raises(subtangent.UnsupportedCode) as caught:
        subtangent.relax(module_from(source).f).adjoint([0.5, 0.5], -1, 1)
    message = str(caught.value)
    assert ":6:" in message and body.split("\n")[-1] in message and advice in message, message


def test_one_run_reports_every_refusal_with_a_caret():
    source = "def g(v):\n    return v % 3\n"
    source += "def f(x):\n    a = 1 + divmod(x, 3)\n    return g(x) + a + x // 3\n"
    with pytest.raises(subtangent.UnsupportedCode) as caught:
        subtangent.relax(module_from(source).f)
    message = str(caught.value)
    assert [place in message for place in (":2:12:", ":4:13:", ":5:23:")] == [True] * 3
    assert "    a = 1 + divmod(x, 3)\n            ^" in message


def test_data_taken_for_a_variable_suggests_wrt():
    def model(x, n):
        return sum(x[i] for i in range(n))

    with pytest.raises(subtangent.UnsupportedCode, match="--wrt x"):
        subtangent.relax(model)
    assert subtangent.relax(model, wrt="x").bounds([0, 0, 0], 1, n=2) == (0, 2)


def test_recursion_that_a_variable_ends():
    def halve(x):
        return x if x < 1 else halve(x / 2)

    with pytest.raises(subtangent.UnsupportedCode, match="constant depth"):
        subtangent.relax(halve).bounds(0, np.inf)


def test_changing_an_array_that_a_branch_chose_by_name():
    def model(x):
        u, v = np.zeros(1), np.ones(1)
        for item in x:
            chosen = u if item > 0 else v
            chosen += item
        return u[0]

    assert subtangent.relax(model).bounds([-1, -1], 1)[1] == 2  # Each path has a run of its own.
    with pytest.raises(subtangent.UnsupportedCode, match="copy"):
        subtangent.relax(model).bounds([-1] * 9, 1)


@pytest.mark.parametrize(
    "body",
    [
        "(" * 5000 + "x" + ")" * 5000,
        "-" * 100_000 + "x",
        "x" + " * x" * 50_000,
        "x  # " + "y" * 3_000_000,
    ],
    ids=["brackets", "signs", "factors", "size"],
)
def test_past_a_limit(folder, body):
    folder.write("model.py", f"def f(x):\n    return {body}\n")
    assert "limit" in folder.subtangent("generate", "model.py", status=1).stderr
