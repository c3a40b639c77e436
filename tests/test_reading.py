"""A construct keeps its meaning or is refused, with the check off."""

import functools
import inspect
import itertools
import types

import misreadings
import numpy as np
import pandas as pd
import pytest
from checks import assert_same, assert_supports
from conftest import on_every_backend
from expressions import compile_with_source, module_from
from sklearn.linear_model import LinearRegression
from test_constructs import public_functions

import subtangent
from subtangent import _files

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
POINTS = [np.array(point) for point in itertools.product((-0.7, 0.4, 1.6), repeat=3)][::2]
CASES = public_functions(misreadings)


@functools.cache
def generated():
    result = _files.generate(_files.Path(misreadings.__file__), [], None, None)
    return module_from(result.source), result.refused


def from_the_file(function):
    module, refused = generated()
    if function.__name__ in refused:
        raise refused[function.__name__]
    return getattr(module, function.__name__)


def assert_exact(function, relaxed, points=POINTS):
    for x in points:
        np.testing.assert_allclose(relaxed.bounds(x, x), [function(x.copy())] * 2, 1e-12, 1e-12)


@pytest.mark.parametrize("way", [subtangent.relax, from_the_file], ids=["live", "generated"])
@pytest.mark.parametrize("function", CASES, ids=lambda f: f.__name__)
def test_right_or_refused(function, way):
    if function.__doc__:
        with pytest.raises(subtangent.UnsupportedCode, match=function.__doc__) as caught:
            way(function).using("python", check=False).bounds(POINTS[0], POINTS[-1])
        assert "misreadings.py:" in str(caught.value)
        return
    relaxed = way(function)
    for backend in ("python", "operations"):
        assert_exact(function, relaxed.using(backend, check=False))
    box = POINTS[5], np.full(3, -1.0), np.full(3, 2.0)
    result = relaxed.using("python").adjoint(*box)
    assert_supports(function, result, *box)
    assert_same(result, relaxed.using("python").forward(*box))


def test_an_arm_leaves_no_trace_in_what_outlives_the_call():
    relaxed = subtangent.relax(misreadings.cache_and_tally_in_arm, check=False)
    relaxed.bounds(POINTS[0], POINTS[-1])
    assert type(misreadings.CALLS[0]) is int and misreadings.CACHE == {4: 24}


@pytest.mark.slow
@on_every_backend
def test_an_arm_that_is_not_taken_leaves_the_gradient_alone(backend):
    def volume(t):
        tau = 1.0 - t if t < 1.0 else 0.0
        return t + tau**0.35 + np.sqrt(max(1.0 - t, 0.0))

    assert subtangent.relax(volume).using(backend).gradient(2.0) == 1.0


#: Code on constants that Numba computes differently, and whether we mend it or refuse it.
UNDER_NUMBA = {
    "overlap": ("w = np.ones(3)\nw[1:] += w[:-1]\nreturn w @ x", True),
    "grids": (
        "s = 0.0\nfor v in np.linspace(0.0, 1.0, 11):\n    s += x[0] * (v <= 0.3)\n"
        "for v in np.arange(1.0, 2.0, 0.1):\n    s += x[1] * (v <= 1.2)\nreturn s",
        True,
    ),
    "real part": ("return (x[0] * x[1]).real + x[2]", True),
    "list as an index": ("return np.sum(np.outer(x, x)[ROWS])", True),
    "row mask": ("p = np.outer(x, x)\np[x > 0.5] = 0.0\nreturn np.sum(p * x)", True),
    "checkpoint in an arm": (inspect.getsource(misreadings.checkpoint_in_arm), True),
    "long sum": ("a, b = 0, 1\nfor _ in range(100):\n    a, b = b, a + b\nreturn x[0] + a", False),
    "sum of truths": ("m = W > 0\nreturn (m[0] + m[2]) * x[0]", False),
    "inverted truth": ("return ~(len(x) > 0) * x[0]", False),
    "digits": ("return max(x[0], round(2.675 + len(x) - 3, 2) * x[2])", False),
    "large whole part": ("return x[0] * int(1e19 * W[0]) / 1e19", False),
    "hidden type": ("return x[0] * (2 + isinstance(N[0], int)) if x[0] > 0 else x[1]", False),
    "whole numbers": (
        "w, s = np.array([1, 2]), 0.0\nfor k in range(2):\n    w[0] = 2.5\n    s += w[0] * x[0]\n"
        "    w = x * 1.0\nreturn s",
        False,
    ),
    "conditions": ("return np.sum(np.diff(x > 0))", False),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", UNDER_NUMBA)
def test_constants_under_numba(name):
    body, is_mended = UNDER_NUMBA[name]
    lines = (
        body.split("\n")[1:] if body.startswith("def") else [f"    {s}" for s in body.split("\n")]
    )
    head = "import numpy as np, subtangent\nW, ROWS = np.array([1.0, -2.0, 3.0]), [0, 1]\n"
    head += "N = np.array([1, 2])\n"
    function = module_from(head + "def f(x):\n" + "\n".join(lines) + "\n").f
    relaxed = subtangent.relax(function).using("compiled", check=False)
    if not is_mended:
        with pytest.raises(subtangent.BackendError):
            relaxed.bounds(POINTS[1], POINTS[1])
        return
    assert_exact(function, relaxed)
    box = POINTS[-1], np.full(3, -1.0), np.full(3, 2.0)
    assert_same(relaxed.adjoint(*box), relaxed.using("python").forward(*box))


STALE = """
import enum, os, threading, types
import numpy as np
K, aggregate, xp = 1.0, max, np
settings = types.ModuleType("settings")
settings.gain = 1.0
class Base:
    __slots__ = ("inherited",)
    shared = 1.0
class Pipe(Base):
    def __init__(self):
        self.k, self.inherited = K, 1.0
    def __iter__(self):
        return iter([HIDDEN["value"]])
    def law(self, v):
        return v
PIPE, HIDDEN = Pipe(), {"value": 1.0}
class Alloy(enum.Enum):
    STEEL = {"modulus": 1.0}
class Duct(Pipe):
    def law(self, v):
        return 2 * v
LOCAL = threading.local()
LOCAL.k = 1.0
def g(v, by=1.0):
    v = v * Alloy.STEEL.value["modulus"] * LOCAL.k
    return g.k * by * v
g.k = 1.0
def tripled(v, by=1.0):
    return 3 * v
def read(module, name):
    return getattr(module, name)
def f(x, power=1):
    own = Pipe().k * PIPE.inherited * Base.shared * sum(PIPE) * float(os.environ.get("GAIN", 1))
    return own * read(settings, "gain") * PIPE.law(g(aggregate(x[0], x[1]))) ** power + abs(x[2])
"""
CHANGES = [
    "K = 3.0", "aggregate = min", "settings.gain = 2.0", "PIPE.inherited = 2.0",
    "Base.shared = 2.0",
    "HIDDEN['value'] = 2.0", "g.k = 2.0", "g.__code__ = tripled.__code__", "PIPE.law = tripled",
    "g.__defaults__ = (2.0,)", "f.__defaults__ = (2,)", "abs = np.exp", "os.environ['GAIN'] = '2'",
    "Pipe.law = lambda self, v: -v", "PIPE.__class__ = Duct", "Alloy.STEEL.value['modulus'] = 2.0",
    "LOCAL.k = 2.0",
]  # fmt: skip


@pytest.mark.parametrize("backend", ["python", "operations"])
@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_constant_gives_the_new_result(change, backend, monkeypatch):
    monkeypatch.setenv("GAIN", "1")
    module, x = module_from(STALE), np.array([1.0, 3.0, 0.5])
    relaxed, before = subtangent.relax(module.f).using(backend, check=False), module.f(x)
    assert_exact(module.f, relaxed, [x])
    exec(compile_with_source(change), vars(module))
    assert module.f(x) != before
    assert_exact(module.f, relaxed, [x])


def test_a_callback_may_read_more_of_a_global():
    settings = types.SimpleNamespace(gain=1.0)
    relaxed = subtangent.relax(lambda x, rule=None: rule(settings) * x, check=False)
    relaxed = relaxed.using("operations")

    def rule(given):
        return given.gain

    assert relaxed.bounds(0, 1, rule=rule) == (0, 1)
    settings.gain = 2.0
    assert relaxed.bounds(0, 1, rule=rule) == (0, 2)


def test_objects_of_libraries_as_constants():
    model = LinearRegression().fit([[0.0], [1.0]], [1.0, 3.0])
    table = pd.DataFrame({"t": [1.0, 2.0], "y": [3.0, 5.0]})

    def misfit(x):
        residuals = x[0] * table["t"] + model.intercept_ - table.y
        return np.sum(residuals**2) + model.coef_[0] * x[1] * table.iloc[1, 0]

    relaxed = subtangent.relax(misfit).using("operations", check=False)
    assert_exact(misfit, relaxed)
    (recording,) = relaxed._engine.state().recordings
    assert_exact(misfit, relaxed)
    assert relaxed._engine.state().recordings[0] is recording
    for change in (lambda: model.fit([[0.0], [1.0]], [0.0, 7.0]), lambda: table.update(table * 2)):
        change()
        assert_exact(misfit, relaxed)


@pytest.mark.parametrize(
    "text",
    ["(x * s).std()", "np.sum((x * s)[1:] - (x * s)[:-1])", "np.sum(x * s + s.sort_values())"],
)
def test_where_a_column_is_no_array(text):
    source = f"import numpy as np, pandas\ns = pandas.Series([3.0, 1, 2])\nf = lambda x: {text}"
    with pytest.raises(subtangent.UnsupportedCode, match="to_numpy"):
        subtangent.relax(module_from(source).f, check=False).bounds([0, 0, 0], 1)


def test_a_filtered_column():
    table = pd.DataFrame({"t": [1.0, 2.0, 4.0], "y": [3.0, 5.0, 6.0]})
    late = table[table.t > 1]

    def misfit(x):
        residuals = x[0] * late.t + x[1] - late.y
        return np.sum(residuals**2) + residuals.to_numpy()[0] * residuals.values[1]

    assert_exact(misfit, subtangent.relax(misfit, check=False))


def test_looking_at_a_constant_runs_none_of_its_code():
    class Touchy(type):
        def __getattr__(cls, name):
            raise RuntimeError(name)

    class Settings(metaclass=Touchy):
        gain = 2.0

        def __getattr__(self, name):
            raise RuntimeError(name)

    settings = Settings()
    relaxed = subtangent.relax(lambda x: settings.gain * x, check=False)
    assert relaxed.using("operations").bounds(0, 1) == (0, 2)


def test_a_helper_assigns_a_captured_name():
    gain = 1.0

    def set_gain(value):
        nonlocal gain
        gain = value

    def f(x):
        set_gain(2.0)
        first = gain * x[0]
        set_gain(3.0)
        return first + gain * x[1]

    assert_exact(f, subtangent.relax(f, check=False))


def test_a_method_that_is_never_called_is_not_watched():
    class Problem:
        def evaluate(self, x):
            return x * x

        def report(self):
            return notes

    notes = [0]
    relaxed = subtangent.relax(Problem().evaluate)
    state = relaxed._engine.state()
    notes[0] = 1
    assert relaxed._engine.state() is state
