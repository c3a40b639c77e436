"""Shapes, constants, backends and errors of the relaxed object."""

import concurrent.futures
import dataclasses
import functools
import math
import pickle
import types

import numpy as np
import paper_mc
import pytest
from checks import assert_same
from conftest import on_every_backend
from expressions import module_from

import subtangent


def fit(p, q, data=(1.0, 2.0), scale: int = 1):
    return scale * np.sum(p * data) * q


def test_shapes_of_several_variables(backend):
    relaxed = subtangent.relax(fit).using(backend)
    result = relaxed.adjoint(
        ([1, 2], 3), ([1, 2], 3), ([1, 2], 3), scale=2, data=np.array([1.0, 4.0])
    )
    assert result.cv == 54 and type(result.cv) is float
    assert result.cv_subgradient[0].tolist() == [6, 24] and result.cv_subgradient[1] == 18


def test_shapes_of_outputs():
    scalars = subtangent.relax(lambda a, b: (a * b, a, 1)).adjoint([1, 2], 0, 3)
    assert scalars.cv.shape == (3,) and scalars.cc_subgradient.shape == (3, 2)
    matrix = subtangent.relax(lambda m: m.sum(axis=0)).forward(np.ones((2, 3)), 0, [1, 2, 3])
    assert matrix.upper.tolist() == [2, 4, 6] and matrix.cv_subgradient.shape == (3, 2, 3)
    assert type(subtangent.relax(np.exp).adjoint(0, -1, 1).cv_subgradient) is float


def test_arguments_and_earlier_results_never_change(backend):
    def model(x):
        x[0] = x[1] * x[0]
        return x[0]

    relaxed, point = subtangent.relax(model).using(backend), np.array([1.0, 2.0])
    first = relaxed.adjoint(point, point, point)
    relaxed.adjoint(point * 2, point, point * 3)
    assert point.tolist() == [1, 2] and first.cv_subgradient.tolist() == [2, 1]


@pytest.mark.parametrize(
    ("box", "message"),
    [
        (([0, math.nan], -1, 1), r"z\[1\]: the point is NaN"),
        (([0, 0], [-1, math.nan], 1), r"z\[1\]: the lower bound is NaN"),
        (([0, 0], [2, 0], [1, 1]), r"z\[0\]: the lower bound 2.0 is above"),
        (([0.0, 3.0], [-1.0, -1.0], [1.0, 1.0]), r"z\[1\]: the point 3.0 is outside"),
        (([0, 0], [0, 0, 0], 1), r"has shape \(3,\), but `z` has \(2,\)"),
        ((["a", "b"], 0, 1), "not a real number"),
        (([1j, 0], -1, 1), "not a real number"),
    ],
)
def test_box_errors(backend, box, message):
    relaxed = paper_mc.example.using(backend)
    relaxed.adjoint([0, 0], [-1, -1], [1, 1])
    with pytest.raises(subtangent.BoxError, match=message):
        relaxed.adjoint(*box)


def test_wrong_usage_is_named():
    relaxed = subtangent.relax(fit)
    for call, word in [
        (lambda: relaxed.bounds(0, 1, typo=1), "typo"),
        (lambda: relaxed.using("gpu"), "gpu"),
        (lambda: subtangent.relax(fit, wrt="r"), "no argument `r`"),
        (lambda: subtangent.relax(fit, wrt="p").bounds(0, 1), "`q` needs a value"),
        (lambda: subtangent.relax(fit, rules="best"), "best"),
    ]:
        with pytest.raises(subtangent.Error, match=word):
            call()


@dataclasses.dataclass
class Line:
    slope: float

    def __call__(self, x, shift=0.0):
        return self.slope * x + shift


def test_any_callable_can_be_relaxed():
    line = Line(2.0)
    for function in (line, line.__call__, functools.partial(Line.__call__, line, shift=0.0)):
        assert subtangent.relax(function).bounds(0, 1) == (0, 2)

    @subtangent.relax(wrt=("x",), rules="tight")
    def applied(x, function):
        return function(x)

    assert applied.bounds(0, 1, function=line) == (0, 2)
    assert applied.bounds(0, 1, function=math.sqrt) == (0, 1)
    assert applied(3.0, line) == 6.0


def test_changed_constants_give_new_results(backend):
    source = "import numpy as np\nK, W = 2.0, np.ones(2)\ndef gain():\n    return K\n"
    module = module_from(source + "def f(x, d=None):\n    return gain() * W[0] * d[0] * x\n")
    relaxed, data = subtangent.relax(module.f).using(backend), np.ones(1)
    seen = [relaxed.bounds(0, 1, d=data)[1]]
    for change in (
        lambda: data.fill(3),
        lambda: module.W.fill(5),
        lambda: setattr(module, "K", 7.0),
    ):
        change()
        seen.append(relaxed.bounds(0, 1, d=data)[1])
    assert seen == [2, 6, 30, 105]


def test_changed_objects_and_helpers_give_new_results():
    line, helpers = Line(2.0), types.SimpleNamespace(twice=lambda t: 2 * t)

    def model(x):
        return helpers.twice(line(x)) + outer(x)

    def outer(t):
        return t

    relaxed = subtangent.relax(model).using("operations")
    seen = [relaxed.bounds(0, 1)[1]]
    line.slope = 3.0
    seen.append(relaxed.bounds(0, 1)[1])
    helpers.twice = lambda t: 4 * t
    seen.append(relaxed.bounds(0, 1)[1])

    def outer(t):  # noqa: F811
        return 10 * t

    assert [*seen, relaxed.bounds(0, 1)[1]] == [5, 7, 13, 22]


def test_a_named_backend_says_why_it_cannot_run():
    settings = {"k": 2.0}
    relaxed = subtangent.relax(lambda x: np.sum(settings["k"] * x))
    with pytest.raises(subtangent.BackendError, match="`settings` is a dict"):
        relaxed.using("compiled").bounds([0], 1)
    # "auto" finds this too long for Python, cannot compile it, and records it.
    assert relaxed.bounds(np.zeros(120_000), 1) == (0, 240_000)
    assert [plan.backends[0] for plan in relaxed._engine.state().plans.values()] == ["operations"]


def test_integers_that_overflow_are_not_compiled_wrongly():
    def model(x, n=70):
        return x * (1.0 / 2**n)

    with pytest.raises(subtangent.BackendError, match="64-bit"):
        subtangent.relax(model).using("compiled").bounds(0, 1)


@pytest.mark.slow
def test_auto_compiles_a_long_loop():
    relaxed, ones = subtangent.relax(paper_mc.f.__wrapped__), np.ones(300_000)
    assert relaxed.adjoint(ones, ones, ones).cv == pytest.approx(len(ones))
    assert [plan.backends[0] for plan in relaxed._engine.state().plans.values()] == ["compiled"]


@on_every_backend
def test_eight_threads_share_one_function(backend):
    relaxed, random = paper_mc.f.using(backend), np.random.default_rng(0)
    boxes = [(x + 0.5, x, x + 1) for x in random.uniform(1, 2, (64, 300))]
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        results = list(pool.map(lambda box: relaxed.adjoint(*box), boxes))
    for box, result in zip(boxes, results):
        assert_same(result, relaxed.adjoint(*box), 0.0)


def test_pickling():
    for relaxed in (paper_mc.example.using("python"), subtangent.relax(Line(2.0))):
        assert np.array_equal(
            pickle.loads(pickle.dumps(relaxed)).bounds([0, 0], 1), relaxed.bounds([0, 0], 1)
        )


def test_notebook_display():
    assert "<th>cv_subgradient</th>" in paper_mc.example.adjoint([0, 0], -1, 1)._repr_html_()
    assert paper_mc.example.source._repr_markdown_().startswith("```python\n# Generated")


@subtangent.elemental(
    derivative=lambda x: 1 / (1 + abs(x)) ** 2, curvature="convex-concave", inflection=0
)
def softsign(x):
    return x / (1 + abs(x))


def test_own_elemental(backend):
    relaxed = subtangent.relax(lambda x: np.sum(softsign(x * x[0]))).using(backend)
    assert relaxed.bounds([1, -3], [1, 1]) == (0.5 - 0.75, 1.0)
    assert subtangent.verify(relaxed, [-2, -3], [1, 4]).ok


def test_an_elemental_that_overflows_gets_loose_bounds(backend):
    hump = subtangent.elemental(
        derivative=lambda x: (1 - x) * math.exp(-x), curvature="concave-convex", inflection=2
    )(lambda x: x * math.exp(-x))
    relaxed = subtangent.relax(lambda x: hump(x)).using(backend)
    assert relaxed.bounds(-1e5, 3)[0] == -math.inf
    assert relaxed.interval_gradient(-1e5, 3)[1] == math.inf
    assert relaxed.narrow(-1e5, 3, -5, 0)[0] <= -1.3


def test_a_wrong_declaration_is_refused():
    with pytest.raises(subtangent.Error, match="not concave"):
        subtangent.elemental(derivative=math.exp, curvature="concave")(math.exp)
    with pytest.raises(subtangent.Error, match="derivative is wrong"):
        subtangent.elemental(derivative=lambda x: 3 * x, curvature="convex")(lambda x: x * x)


def test_an_extremum_is_found():
    bowl = subtangent.elemental(derivative=lambda x: 2 * x - 2, curvature="convex")(
        lambda x: x * x - 2 * x
    )
    assert subtangent.relax(lambda x: bowl(x)).bounds(-1, 2) == pytest.approx((-1, 3))


def test_verify_finds_a_broken_promise():
    report = subtangent.verify(lambda x: subtangent.within(x, 0, 1), 0, 2)
    assert not report.ok and report.counterexample.at > 1
    assert report.counterexample.check == "the upper bound cuts the function"
