"""`try`, `while`, ruled-out arms and objects, against the functions themselves."""

import itertools
import math
from pathlib import Path

import flows
import numpy as np
import objects
import pytest
from checks import assert_relaxes, assert_same, assert_supports
from expressions import module_from
from test_constructs import public_functions

import subtangent
from subtangent.runtime import program
from subtangent.runtime.tapes import Form


@pytest.mark.parametrize("name", flows.CASES)
def test_valid_and_exact(name):
    function, boxes = flows.CASES[name]
    relaxed = subtangent.relax(function, check=False)
    for (lower, upper), backend in itertools.product(boxes, ("python", "operations")):
        assert_relaxes(function, relaxed.using(backend), lower, upper, 1)
    assert subtangent.verify(subtangent.relax(function), *boxes[0]).ok


@pytest.mark.slow
@pytest.mark.parametrize("name", flows.CASES)
def test_the_solver_misses_no_point(name):
    function, ((lower, upper), *_) = flows.CASES[name]
    grid = itertools.product(*np.linspace(lower, upper, 41).T)
    values = [function(np.array(x)) for x in grid]
    for sign, solve in ((1, subtangent.minimize), (-1, subtangent.maximize)):
        result = solve(function, list(zip(lower, upper)), node_limit=50_000)
        best = min(sign * value for value in values)
        assert sign * result.bound <= best + 1e-9 and sign * result.fun <= best + 2e-3


@pytest.mark.slow
def test_a_generated_module_runs_them(folder):
    lines = Path(flows.__file__).read_text().splitlines(True)
    folder.write("model.py", "".join(line for line in lines if not line.startswith("@on")))
    chosen = [word for name in flows.CASES for word in ("-f", name)]
    assert "`ruled_out` is refused if" in folder.subtangent("generate", "model.py", *chosen).stderr
    module = module_from((folder.path / "model_mc.py").read_text())
    for name, (function, ((lower, upper), *_)) in flows.CASES.items():
        result = getattr(module, name).adjoint(upper, lower, upper)
        assert_supports(function, result, upper, lower, upper)


@pytest.mark.parametrize("function", public_functions(objects), ids=lambda f: f.__name__)
def test_objects(function):
    relaxed = subtangent.relax(function, check=False)
    for backend in ("python", "operations"):
        assert_relaxes(function, relaxed.using(backend), [-1, -1], [2, 2], 1)


@pytest.mark.slow
def test_every_construct_runs_as_if_on_objects(monkeypatch):
    import constructs

    def attempt(self, kind, run):
        return run(program.Way(self._remade(Form.OBJECTS)))

    monkeypatch.setattr(program.Program, "attempt", attempt)
    lower = np.array([0.6, 0.9, 1.2, 1.45])
    for function in public_functions(constructs):
        relaxed = subtangent.relax(function, check=False).using("python")
        assert_relaxes(function, relaxed, lower, lower + 0.2, 0)


@pytest.mark.slow
@pytest.mark.parametrize("by_paths", [False, True])
def test_every_construct_can_follow_the_box(monkeypatch, by_paths):
    import constructs

    def attempt(self, kind, run):
        return run(program.Way(self.on_cells(), True, by_paths))

    monkeypatch.setattr(program.Program, "attempt", attempt)
    branching = [
        f
        for f in public_functions(constructs)
        if subtangent.relax(f)._engine._program.has_conditions()
    ]
    for function in branching:
        relaxed, lower = (
            subtangent.relax(function, check=False).using("python"),
            np.array([0.6, 0.9, 1.2, 1.45]),
        )
        assert_relaxes(function, relaxed, lower, lower + 0.2, 0)
    assert len(branching) > 8


def test_a_body_that_cannot_raise_is_just_the_body():
    def plain(x):
        return x[0] * math.log(x[0]) + math.exp(-2 / x[1])

    def guarded(x):
        try:
            return x[0] * math.log(x[0]) + math.exp(-2 / x[1])
        except (ValueError, ArithmeticError):
            return 1e6

    box = [1.0, 2.0], [0.5, 1.0], [2.0, 3.0]
    for backend in ("python", "operations"):
        relaxed = subtangent.relax(guarded).using(backend)
        assert_same(relaxed.adjoint(*box), subtangent.relax(plain).adjoint(*box), 1e-14)
        assert not relaxed._engine._program.needing_cells


def test_the_handler_may_hold_the_optimum():
    result = subtangent.minimize(flows.logarithm_or_penalty, [(-1, 2), (0.5, 2)])
    assert result.success and result.fun == pytest.approx(-2.75) and result.x[0] < 0


def test_a_scalar_is_taken_to_raise_and_an_element_of_an_array_is_not():
    def f(x):
        try:
            return 1 / (1 + 1 / x)
        except ZeroDivisionError:
            return 7.0

    assert subtangent.relax(f).bounds(0, 0) == (7, 7)
    with pytest.raises(subtangent.DomainError):
        subtangent.relax(f).bounds([0.0], [0.0])


def test_a_negative_base_has_whole_powers():
    def f(x):
        try:
            return math.pow(x[0], x[1])
        except ValueError:
            return 0.0

    assert subtangent.relax(f).bounds([-2, 1], [2, 3])[0] <= -8


def test_none_is_a_domain():
    def f(x):
        if x[0] < 0.25:
            return None
        return (x[0] + 1) ** 2

    assert subtangent.relax(f).bounds([1], [2]) == (4, 9)
    with pytest.raises(subtangent.DomainError):
        subtangent.relax(f).bounds([0], [2])
    assert subtangent.minimize(f, [(-2, 2)]).fun == pytest.approx(1.25**2, abs=1e-3)


def test_a_list_for_one_box_serves_no_other():
    relaxed = subtangent.relax(flows.ended_by_the_box, check=False).using("operations")
    for top in (1.5, 3.0, 1.2, 100.0):
        x = np.array([top, 1.0])
        assert relaxed.adjoint(x, [1, 1], x).upper >= flows.ended_by_the_box(x)
        assert relaxed.batch([x], [x], [x]).cv == pytest.approx(flows.ended_by_the_box(x))


def test_a_ruled_out_arm_is_refused_where_the_box_takes_it():
    relaxed = subtangent.relax(flows.ruled_out)
    for lower, upper, constants in [(0, 11, {}), (0, 1, {"method": "median"})]:
        with pytest.raises(subtangent.UnsupportedCode, match=r"flows.py:\d+: `numpy.median`"):
            relaxed.bounds([lower] * 2, upper, **constants)
    with pytest.raises(subtangent.UnsupportedCode, match="numpy.median"):
        subtangent.minimize(flows.ruled_out, [(0, 11)] * 2)


REFUSED = {
    "subtangent.root": "y = x[0]\nwhile abs(y * y - x[1]) > 1e-9: y = (y + x[1] / y) / 2",
    "around the one statement": "y = 0\ntry:\n for v in list(x) * 9: "
    "y += math.sqrt(v - 1.5)\nexcept: pass",
    "Only print it": "try: y = math.log(x[0] - 1.5)\nexcept ValueError as e: y = len(e.args)",
    "may be complex": "try: y = math.sin(float(x[0] - 1.5) ** 0.5)\nexcept TypeError: y = 0",
    "outlives the call": "global K\ny = 1\nif x[0] > 1.5: K = 2",
    "the global `K` depends": "global K\nK = y = x[0]",
    "lambertw may be complex": "y = lambertw(x[0] - 1.5).real",
}


@pytest.mark.parametrize("words", REFUSED)
def test_refused(words):
    body = "".join(f"    {line}\n" for line in REFUSED[words].split("\n"))
    header = "import math\nfrom scipy.special import lambertw\nK = 1\ndef f(x):\n"
    function = module_from(f"{header}{body}    return y").f
    with pytest.raises(subtangent.UnsupportedCode, match=words):
        subtangent.minimize(function, [(1, 2)] * 2)


def positive_part(x):
    return x[0] ** 2 if x[0] > 0 else None


def halved_until_small(x):
    y = x[0]
    while y < -1:
        y /= 2
    return y if x[0] > 0 else None


@pytest.mark.parametrize(
    "function", [positive_part, lambda x: positive_part(x) + 1, halved_until_small]
)
def test_a_box_where_there_is_only_none(function):
    assert not subtangent.relax(function).batch([[-2.0]], [-3.0], [-1.0]).valid.any()
    assert subtangent.minimize(function, [(-3, -1)]).status == "infeasible"
    with pytest.raises(subtangent.DomainError, match=r"^test_flows.py:\d+"):
        subtangent.relax(function).bounds([-3.0], [-1.0])
