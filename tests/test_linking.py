"""A generated module has all the top-level code that matters, and little else."""

import importlib
import sys

import numpy as np
import pytest

import subtangent
from subtangent import _files

LIBRARY = """
    K, REGISTRY = 1.0, {}
    def rate(v):
        return K * v
    def set_gain(value):
        global K
        K = value
    def normalise(w):
        w /= w.sum()
    def register(function):
        REGISTRY[function.__name__] = function
        return function
"""
HEAD = "import numpy as np\nimport lib\nW = np.array([1.0, 3.0])\n"
#: Top-level code, and what f returns.
CASES = {
    "imported mutator": ("from lib import normalise\nnormalise(W)", "W @ x"),
    "mutator through a module": ("lib.normalise(W)", "W @ x"),
    "local alias": (
        "ROWS = [[1.0], [2.0]]\ndef double(rows):\n    for r in rows: r[0] *= 2\ndouble(ROWS)",
        "ROWS[1][0] * x[0]",
    ),
    "alias from a helper": ("def get():\n    return W\nget()[0] = 5.0", "W @ x"),
    "alias in an object": (
        "class Box:\n    def put(self, w): self.w = w\n    def halve(self): self.w *= 0.5\n"
        "box = Box()\nbox.put(W)\nbox.halve()",
        "W @ x",
    ),
    "alias in a list": ("held = []\nheld.append(W)\nfor w in held: w += 1", "W @ x"),
    "default as state": ("def add(w=W): w += 1\nadd()", "W @ x"),
    "callback": ("def bump(k): W[k] += 1\nlist(map(bump, [0]))", "W @ x"),
    "lambda": ("bump = lambda: W.fill(2.0)\nbump()", "W @ x"),
    "out by position": ("np.sqrt(W, W)", "W @ x"),
    "iterator": ("it = iter([1.0, 2.0])\nfor _ in zip([0], it): pass\nK = next(it)", "K * x[0]"),
    "generator of numbers": ("rng = np.random.default_rng(0)\nrng.shuffle(W)\nrng.random()\n"
                             "V = rng.random(2)", "(V + W) @ x"),
    "seed": ("np.random.seed(0)\ndef draw(): return np.random.rand(2)\nV = draw()", "V @ x"),
    "a draw that is passed on": (
        "np.random.seed(0)\ndef apply(g, n): return g(n)\nV = apply(np.random.rand, 2)", "V @ x"
    ),
    "draws from a table": (
        "DRAW = {'u': np.random.rand}\nnp.random.seed(0)\nDRAW['u'](5)\nV = DRAW['u'](2)", "V @ x"
    ),
    "a generator module that is passed on": (
        "def draw(g): return g.normal(size=2)\nnp.random.seed(0)\nV = draw(np.random)", "V @ x"
    ),
    "a seed that is passed on": (
        "import random\nlist(map(random.seed, [4]))\nK = [g() for g in [random.random]][0]",
        "K * x[0]",
    ),
    "a partial draw": (
        "from functools import partial\ng = partial(np.random.uniform, 0, 1)\n"
        "np.random.seed(1)\nV = g(2)",
        "V @ x",
    ),
    "else of the main guard": (
        "K = 1.0\nif __name__ == '__main__':\n    K = 3.0\nelse:\n    K = 2.0", "K * x[0]"
    ),
    "own name": ("K = len(__name__)", "K * x[0]"),
    "setting of a module": ("lib.K = 5.0", "lib.rate(x[0]) + lib.K"),
    "setter of a module": ("from lib import K, rate\nlib.set_gain(4.0)", "rate(x[0]) + K * lib.K"),
    "replaced function": ("lib.rate = lambda v: v * v", "lib.rate(x[1])"),
    "module as an argument": ("def read(m): return m.K\nlib.K = 2.0", "read(lib) * x[0]"),
    "import for its effect": ("import patch", "lib.rate(x[0])"),
    "decorator that registers": (
        "@lib.register\ndef law(v): return 3 * v", "lib.REGISTRY['law'](x[0])"
    ),
    "global in a helper": (
        "def law(v): return v\ndef choose():\n    global law\n    law = np.exp\nchoose()",
        "law(x[0])",
    ),
    "instance overrides": (
        "class A:\n    def __init__(self, law): self.law = law\n    def law(self, v): return v\n"
        "M = A(lambda v: v * v)",
        "M.law(x[1])",
    ),
    "class counts its instances": (
        "class A:\n    n = 0\n    def __init__(self): A.n += 1\nA()\nA()", "A.n * x[0]"
    ),
    "attribute of a function": ("def g(v): return g.k * v\ng.k = 3.0", "g(x[0])"),
    "environment": (
        "import os\nos.environ['LINKED'] = '3'\nK = float(os.getenv('LINKED'))", "K * x[0]"
    ),
    "file": ("np.savetxt('w.txt', 2 * W)\nV = np.loadtxt('w.txt')", "V @ x"),
    "cached object": (
        "import functools\n@functools.cache\ndef settings(): return {'k': 1.0}\n"
        "settings()['k'] = 3.0",
        "settings()['k'] * x[0]",
    ),
    "generator with effects": (
        "def steps():\n    W[0] += 1\n    yield 0\nit = steps()\n(a,) = it", "W @ x"
    ),
    "helper uses up an iterator": (
        "it = iter([1.0, 2.0])\ndef skip(items): return 1.0 in items\nskip(it)\nK = next(it)",
        "K * x[0]",
    ),
    "operator with effects": (
        "class Unit:\n    def __rshift__(self, other): W[0] += 1\nunit = Unit()\nunit >> unit",
        "W @ x",
    ),
    "SciPy draws": (
        "from scipy.cluster.vq import kmeans2\nnp.random.seed(0)\n"
        "K = kmeans2(np.arange(99.0), 9, minit='points')[0][0]",
        "K * x[0]",
    ),
    "method writes a file": ("(3 * W).tofile('v.txt', ' ')\nV = np.loadtxt('v.txt')", "V @ x"),
    "names like ours": (
        "def f_tangent(v): return 2 * v\ndef g_tangent(v): return 3 * v\ndef g(v): return v\n"
        "mc = tape = f_forward_sweep = 2.0",
        "f_tangent(x[0]) + g_tangent(g(x[1])) * mc * tape * f_forward_sweep",
    ),
}  # fmt: skip


@pytest.fixture
def project(folder, monkeypatch):
    """Generates and imports a model, with its own modules and folder."""
    monkeypatch.chdir(folder.path)
    monkeypatch.syspath_prepend(folder.path)
    monkeypatch.setenv("LINKED", "1")
    folder.write("lib.py", LIBRARY)
    folder.write("patch.py", "import lib\nlib.K = 7.0\n")

    def generate(top, result):
        model = folder.write("model.py", f"{HEAD}{top}\ndef f(x):\n    return {result}\n")
        generated = _files.generate(model, ["f"], None, None)
        for error in generated.refused.values():
            raise error
        folder.write("model_mc.py", generated.source)
        importlib.invalidate_caches()
        return importlib.import_module("model_mc"), generated.source

    yield generate
    for name in ("lib", "patch", "model", "model_mc"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize("name", CASES)
def test_the_copy_does_what_the_file_does(name, project):
    relaxed, x = project(*CASES[name])[0].f, np.array([0.5, 2.0])
    expected = importlib.import_module("model").f(x)
    for backend in ("python", "operations"):
        assert relaxed.using(backend, check=False).bounds(x, x) == pytest.approx([expected] * 2)


def test_a_script_around_the_model_is_left_out(project):
    script = """
import matplotlib.pyplot as plt
from scipy.optimize import minimize
def cost(x):
    y = np.zeros(2)
    for i in range(2):
        y[i] += W[i] * x[i]
    return y.sum()
print("cost", cost(W), W.max())
best = minimize(cost, W, args=())
grid = [cost(W * t) for t in np.linspace(0, 1, 5)]
figure, axes = plt.subplots()
axes.plot(grid, W)
plt.show()"""
    source = project(script, "cost(x)")[1]
    assert [word for word in ("print", "minimize", "grid", "plt") if word in source] == []


def test_results_that_a_script_saves_are_left_out(project, folder):
    folder.write("data.txt", "1 2")
    source = project("V = np.loadtxt('data.txt')\nnp.savetxt('results.txt', V)", "V @ x")[1]
    assert "data.txt" in source and "results.txt" not in source


@pytest.mark.parametrize(
    ("top", "reason"),
    [
        ("def tune():\n    import lib\n    lib.K = 3.0\ntune()", "would not find its copy"),
        ("np.exp = np.sin", "is replaced"),
    ],
)
def test_what_a_copy_cannot_do(top, reason, project):
    with pytest.raises(subtangent.UnsupportedCode, match=reason):
        project(top, "np.exp(x[0]) * lib.K")


@pytest.mark.parametrize(
    "top",
    ["globals()['W'] = 2 * W", "exec('W = 2 * W')", "def load(): globals().update(W=2)\nload()"],
)
def test_names_that_are_not_spelled_out(top, project):
    with pytest.raises(subtangent.UnsupportedCode, match=r"model.py:4:.*subtangent.relax|any name"):
        project(top, "W @ x")
