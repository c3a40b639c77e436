"""The generated text is the derivative, and it is what runs."""

import importlib
import inspect
import re
import sys
import threading

import numpy as np
import pytest
from checks import assert_same, assert_supports
from conftest import ROOT
from deep_sources import SOURCES
from expressions import module_from

import subtangent
from subtangent import _files

PAPER = (ROOT / "samples" / "paper_mc.py").read_text("utf-8")
BOX = [1.2, 1.7, 1.4], [1.0] * 3, [2.0] * 3
NOISE = {"noise": np.random.default_rng(0).normal(size=(6, 3))}
#: for each sample, its function, a box and its constants
SAMPLES = {
    "oscillation": ("wave", ([0.5, 1.5, 5.0, 0.3], [0.0, 1.0, 4.0, 0.0], [1.0, 2.0, 6.0, 1.0]), {}),
    "chebyquad": ("chebyquad", BOX, {}),
    "heat_exchanger": ("cost", ([900, 21], [800, 20], [1100, 24]), {}),
    "kinetics": ("misfit", ([0.8, 0.4], [0.7, 0.3], [1.0, 0.6]), {}),
    "monte_carlo": ("expectation", BOX, NOISE),
    "network": ("predict", BOX, {}),
    "paper": ("g", BOX, {}),
    "separable": ("salomon", BOX, {}),
}


@pytest.mark.parametrize("backend", ["python", "compiled"])
@pytest.mark.parametrize(
    ("mode", "text"),
    [
        ("adjoint", "            x_bar[i] += v1_by_x2.T @ total_bar\n"),
        ("forward", " + v1_by_x2 @ x_dot[i]"),
    ],
)
def test_deleting_a_derivative_changes_the_subgradient(backend, mode, text):
    assert PAPER.count(text) == 1
    intact, edited = (
        getattr(module_from(source).f.using(backend), mode)(*BOX)
        for source in (PAPER, PAPER.replace(text, ""))
    )
    assert edited.cv == intact.cv
    # The last variable is never a divisor.
    assert list(edited.cv_subgradient != intact.cv_subgradient) == [True, True, False]


@pytest.mark.parametrize("backend", ["python", pytest.param("compiled", marks=pytest.mark.slow)])
def test_a_misspelt_edit_is_not_passed_over(backend):
    edited = module_from(PAPER.replace("x_bar[0] += total_bar", "x_bar[0] += totl_bar"))
    with pytest.raises(NameError, match="totl_bar"):
        edited.f.using(backend).adjoint(*BOX)


def halves(x, i):
    first, second = x[: len(x) // 2], x[len(x) // 2 :]
    return first[i] * second[i]


def stepped(y):
    return y - 0.1 * y[0] * y


def test_no_trip_makes_an_adjoint_that_is_larger_than_its_work():
    def sliced(x):
        return sum(halves(x, i) for i in range(len(x) // 2))

    def marched(x):
        for _ in range(3):
            x = stepped(x)
        return x[0]

    box = [1.2, 1.7, 1.4, 1.1], [1.0] * 4, [2.0] * 4
    for function in (sliced, marched):
        assert_supports(function, subtangent.relax(function).adjoint(*box), *map(np.array, box))
    assert "zeros_like" not in subtangent.relax(sliced).source
    assert "mc.load" not in subtangent.relax(marched).source


def test_every_sample_is_listed():
    """`pipe` has a solve, which needs cells. `test_implicit` runs it."""
    assert {file.stem for file in (ROOT / "samples").glob("*.py")} == {*SAMPLES, "paper_mc", "pipe"}


@pytest.mark.parametrize("name", SAMPLES)
def test_only_a_stored_element_needs_cells(name):
    source = _files.generate(ROOT / "samples" / f"{name}.py", [], None, None).source
    transfers = set(re.findall(r"mc\.(?:cells\.\w+|(?:load|store|share)\(.*)", source))
    # Chebyquad fills an array by elements, and returns it.
    assert transfers == (
        {"mc.share(v2 / n - integral)", "mc.load(v1)"} if name == "chebyquad" else set()
    )


@pytest.mark.parametrize("name", SAMPLES)
def test_the_samples_run_as_they_are_written(name, backend):
    function, box, constants = SAMPLES[name]
    relaxed = subtangent.relax(getattr(importlib.import_module(name), function))
    expected = relaxed.using("operations").adjoint(*box, **constants)
    for mode in ("adjoint", "forward"):
        assert_same(getattr(relaxed.using(backend), mode)(*box, **constants), expected)
    assert not relaxed._engine.state().program.needing_cells


def test_only_slopes_that_vary_are_saved():
    def straight(x):
        return np.exp(x[0]) * x[1]

    def linear(x):
        total = 0.0
        for i in range(len(x)):
            total = 0.5 * total - x[i] / (i + 1)
        return total

    def curved(x):
        total = 0.0
        for i in range(len(x)):
            j = len(x) - 1 - i
            total += 3 * np.exp(x[j])
        return total

    saved = [
        re.findall(r"append\((.*)\)", subtangent.relax(f).source)
        for f in (straight, linear, curved)
    ]
    assert saved == [[], [], ["v1_by_x"]]


def test_a_conditional_expression_reads_as_an_if():
    source = subtangent.relax(lambda x: x[1] if x[0] > x[2] else -x[1]).source
    forward = source.partition("_adjoint(x):")[2].partition("def pullback")[0]
    code = [line for line in forward.splitlines() if re.match(r' +[^ #"]', line)]
    assert len(code) <= 8 and sum(line.startswith("    if ") for line in code) == 2


def updates_a_row(x):
    row = x[0]
    row += x[1] ** 2
    return np.sum(x * x)


@pytest.mark.parametrize("shape", [(2,), (2, 3)])
def test_an_update_that_was_taken_for_a_number_may_act_on_a_view(folder, shape):
    model = folder.write("model.py", "import numpy as np\n" + inspect.getsource(updates_a_row))
    relaxed = module_from(_files.generate(model, [], None, None).source).updates_a_row
    box = np.full(shape, 1.3), np.full(shape, 1.0), np.full(shape, 2.0)
    for mode in (relaxed.adjoint, relaxed.forward):
        assert_supports(updates_a_row, mode(*box), *box)
    assert bool(relaxed._engine.state().program.needing_cells) == (len(shape) == 2)


ON_ARRAYS = [
    "np.exp(x) * np.sin(3 * y) - np.cos(x * y)",
    "np.tanh(x) / (5 + y) + np.arctan(x - y) + np.cbrt(y)",
    "np.sqrt(x + 4) * np.log(y + 4) + (x + 4) ** y + 2.0**x",
    "x**2 + y**3 - np.abs(x) ** 1.5 + 1 / (y - 5)",
    "np.maximum(x, y) * np.minimum(x, 0.3) + np.hypot(x, y) + np.logaddexp(x, y)",
    "np.floor(2 * x) + np.sign(y) * np.round(x) + np.clip(x, -1, 1)",
    "np.where((x > 0) & (y < 1), np.sqrt(x), x * x) + (x < y) * y",
    "x * x + x / (x + 5) + (x.reshape(5, 8)[:, :1] * y[:8]).ravel()",
]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # np.where evaluates both sides
@pytest.mark.parametrize("expression", ON_ARRAYS)
def test_rules_on_whole_arrays_agree_with_those_on_numbers(expression):
    text = f"import numpy as np\ndef f(z):\n    x, y = z[:40], z[40:]\n    return {expression}\n"
    function, random = module_from(text).f, np.random.default_rng(0)
    relaxed = subtangent.relax(function)
    for _ in range(4):
        lower = random.uniform(-3, 1, 80).round(random.integers(4))
        upper = lower + random.choice([0.0, 1e-9, 0.5, 2.0], 80)
        box = lower + random.uniform(0.05, 0.95, 80) * (upper - lower), lower, upper
        result = relaxed.using("python").adjoint(*box)
        assert_supports(function, result, *box)
        assert_same(result, relaxed.using("python").forward(*box))
        listed = relaxed.using("operations").adjoint(*box)
        for field in ("lower", "upper", "cv", "cc"):
            np.testing.assert_allclose(getattr(result, field), getattr(listed, field), 1e-9, 1e-9)
    assert not relaxed._engine.state().program.needing_cells


@pytest.mark.parametrize(
    "name",
    [name if name == "powers" else pytest.param(name, marks=pytest.mark.slow) for name in SOURCES],
)
def test_deep_sources_leave_the_limits_of_the_process_alone(name, folder, monkeypatch):
    monkeypatch.setattr(sys, "setrecursionlimit", pytest.fail)
    monkeypatch.setattr(threading, "stack_size", pytest.fail)
    source = _files.generate(folder.write("deep.py", SOURCES[name]), ["f"], None, None).source
    relaxed, function = module_from(source).f, module_from(SOURCES[name]).f
    assert_supports(function, relaxed.using("python").adjoint(1.0, 0.5, 2.0), 1.0, 0.5, 2.0)


def test_a_transform_needs_few_of_its_callers_frames():
    def at_depth(depth):
        return at_depth(depth - 1) if depth else subtangent.relax(lambda x: x * x).bounds(-1, 2)

    assert at_depth(sys.getrecursionlimit() - len(inspect.stack(0)) - 150) == (0.0, 4.0)
