"""Our results are compared with the user's own function, and a difference is an error."""

import json
import math
import time

import numpy as np
import pytest
import scipy.linalg
import scipy.special
from conftest import on_every_backend
from expressions import module_from

import subtangent
from subtangent.runtime.cells import helpers

BOX = np.zeros(2), np.full(2, -1.0), np.ones(2)


@pytest.fixture
def misread(monkeypatch):
    """Makes functions in which `np.full(1, v)[0]` is read as 1, as if by a fault of ours."""
    from subtangent import format2

    monkeypatch.setattr(format2, "full", lambda shape, value: helpers.full(shape, 1.0))

    def make(condition):
        return module_from(
            f"import numpy as np\ndef f(x):\n    y = x[0] * x[1]\n    if {condition}:\n"
            "        y = np.full(1, x[1] - 5)[0]\n    z = 2 * y\n    return z\n"
        ).f

    return make


METHODS = {
    "adjoint": lambda f: f.adjoint(*BOX),
    "forward": lambda f: f.forward(*BOX),
    "bounds": lambda f: f.bounds(*BOX[1:]),
    "batch": lambda f: f.batch([BOX[0]], *BOX[1:]),
    "interval_gradient": lambda f: f.interval_gradient(*BOX[1:]),
    "narrow": lambda f: f.narrow(*BOX[1:], -9, 9),
    "gradient": lambda f: f.gradient([0.9, 0.0]),
    "hessian": lambda f: f.hessian([0.9, 0.0]),
}


@pytest.mark.parametrize("backend", ["auto", "python", "operations"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_is_checked(method, backend, misread):
    relaxed = subtangent.relax(misread("x[0] > 0.5")).using(backend)
    for _ in range(2):
        with pytest.raises(subtangent.MismatchError):
            METHODS[method](relaxed)
    METHODS[method](relaxed.using(backend, check=False))


def test_the_message_has_the_point_both_values_and_the_line(misread):
    with pytest.raises(subtangent.UnsupportedCode) as caught:
        subtangent.relax(misread("x[0] > 0.5")).bounds([0.75, 0.25], [0.75, 0.25])
    message = str(caught.value)
    assert ":5: at x = [0.75, 0.25], `f` gives -9.5, but subtangent gets 2.0" in message
    assert "y = np.full(1, x[1] - 5)[0]" in message and "`y` differs" in message


@pytest.mark.parametrize(
    "condition",
    [
        "0.3 < x[0] < 0.3001",
        "x[0] == 0.123",
        "(x[0] - 0.4)**2 + (x[1] + 0.2)**2 < 1e-6",
        "abs(x[0] - x[1] - 0.7) < 1e-5 and x[1] > 0.2",
    ],
)
def test_a_narrow_arm_is_reached(condition, misread):
    with pytest.raises(subtangent.MismatchError):
        subtangent.relax(misread(condition)).bounds(*BOX[1:])


def test_the_narrow_side_of_a_maximum_is_reached(misread):
    def f(x):
        return max(0.0, 1e-4 - abs(x[0] - 0.3)) * np.full(1, x[1] - 5)[0]

    with pytest.raises(subtangent.MismatchError):
        subtangent.relax(f).bounds(*BOX[1:])


def test_a_wider_box_is_checked_again(misread):
    relaxed = subtangent.relax(misread("x[0] > 0.5"))
    for _ in range(100):
        relaxed.bounds([0, 0], [0, 0])
    with pytest.raises(subtangent.MismatchError):
        relaxed.bounds(*BOX[1:])


def test_new_constants_are_checked_again(misread):
    inner = misread("x[0] > -2")
    relaxed = subtangent.relax(lambda x, on=False: inner(x) if on else x[0])
    relaxed.bounds(*BOX[1:])
    with pytest.raises(subtangent.MismatchError):
        relaxed.bounds(*BOX[1:], on=True)


def test_the_solver_checks_objective_and_constraints(misread):
    wrong, bounds = misread("0.5 < x[0] < 0.501"), [(-1, 1)] * 2
    limit = {"type": "ineq", "fun": wrong}
    with pytest.raises(subtangent.MismatchError):
        subtangent.minimize(wrong, bounds)
    with pytest.raises(subtangent.MismatchError):
        subtangent.maximize(lambda x: x[0], bounds, constraints=limit)
    assert subtangent.minimize(wrong, bounds, check=False).fun == pytest.approx(-2)


def test_the_solver_checks_again_before_it_claims_a_proof(tmp_path):
    (file := tmp_path / "k").write_text("1")

    def cost(x):
        return (x[0] - float(file.read_text())) ** 2

    def change(state):
        file.write_text("2")

    with pytest.raises(subtangent.MismatchError, match="in a file"):
        subtangent.minimize(lambda x: cost(x) + np.sin(9 * x[0]), [(0, 3)], callback=change)


def test_a_point_that_was_ruled_out_has_a_better_value():
    def cost(x):
        return abs(float(x[0]) ** 0.5) + x[0]  # Below 0 it goes through a complex number.

    with pytest.raises(subtangent.MismatchError, match="nothing is better"):
        subtangent.minimize(cost, [(-2, 2)])


def test_two_answers_at_one_point():
    random = np.random.default_rng(0)
    with pytest.raises(subtangent.MismatchError, match="two answers at one point"):
        subtangent.relax(lambda x: x + 1e-3 * random.normal()).bounds(0, 1)


def test_a_constant_that_cannot_be_watched_does_not_stay_stale(tmp_path):
    (file := tmp_path / "k").write_text("1")
    relaxed = subtangent.relax(lambda x: x * float(file.read_text())).using("operations")
    for _ in range(100):
        assert relaxed.bounds(1, 2) == (1, 2)
    file.write_text("3")
    with pytest.raises(subtangent.MismatchError):
        for _ in range(100_000):
            relaxed.bounds(1, 2)
    assert relaxed.bounds(1, 2) == (3, 6)


@on_every_backend
def test_a_steady_call_seldom_calls_the_function(backend):
    relaxed, calls = subtangent.relax(lambda x: x[0] * np.exp(x[1])).using(backend), []
    judge = relaxed._engine.judge
    relaxed._engine.judge = lambda x: calls.append(x) or judge(x)
    relaxed.adjoint(*BOX)
    assert len({x.tobytes() for x in calls}) == 12
    assert all((BOX[1] <= x).all() and (x <= BOX[2]).all() for x in calls)
    for _ in range(2000):
        relaxed.adjoint(*BOX)
    assert 12 < len(calls) < 12 + 2000 // 40
    calls.clear()
    relaxed.using(backend, check=False).adjoint(BOX[0], 2 * BOX[1], BOX[2])
    assert not calls


def test_a_slow_function_gets_fewer_points():
    relaxed, calls = subtangent.relax(lambda x: x * x), []
    relaxed._engine.judge = lambda x: calls.append(time.sleep(0.2)) or x * x
    relaxed.bounds(0, 1)
    assert len(calls) <= 2


def _chaos(x):
    for _ in range(200):
        x = 3.9 * x - 3.9 * x * x
    return x


def _penalty(x):
    return math.sqrt(x[0]) if x[0] > 0 else math.log(-x[1] * x[0])


HARMLESS = {
    "cancellation": (lambda x: (x + 1e9) - 1e9 + (1 - np.cos(1e-6 * x)) * 1e12, 0, 1),
    "collected terms": (lambda x: (x[0] + 1e9 * x[1]) - 1e9 * x[1], [0, 0], [1, 1]),
    "order of a sum": (lambda x: np.sum(x * np.geomspace(1e-8, 1e8, 40)) - 1e8, [-1] * 40, 1),
    "jump": (lambda x: np.floor(0.3 * x - 0.2 * x) + (0.3 * x - 0.2 * x >= 1), 0, 10),
    "chaos": (_chaos, 0.1, 0.9),
    "short floats": (lambda x: float(x) * np.float32(0.1) + 1.0, 0, 1),
    "overflow": (lambda x: np.exp(x) / (1 + np.exp(x)), -800, 800),
    "ill-conditioned": (
        lambda x: np.linalg.solve(np.array([[1, 1], [1, 1 + 1e-10]]), x[0] * np.ones(2))[1],
        [0.1], [1],
    ),
    "Hilbert matrix": (lambda x: np.linalg.solve(scipy.linalg.hilbert(10), x)[3], [0.0] * 10, 1),
    "underflow": (lambda x: scipy.special.expit(x), -740, -730),
    "terms that cancel": (lambda x: np.sqrt(abs(x**3 - x * x * x)), 0.1, 1),
    "raises at some points": (_penalty, [-1, -1], [1, 1]),
    "no bounds": (lambda x: np.arctan(x), -np.inf, np.inf),
}  # fmt: skip


@pytest.mark.parametrize("backend", ["python", "operations"])
@pytest.mark.parametrize("name", HARMLESS)
def test_no_false_alarm(name, backend):
    function, lower, upper = HARMLESS[name]
    relaxed = subtangent.relax(function).using(backend)
    assert relaxed.bounds(lower, upper) == relaxed.using(backend, check=False).bounds(lower, upper)


SURPRISE = """
    import sys
    GAIN = [1.0]
    sys._getframe().f_globals["GAIN"][0] = 3.0
    def f(x):
        return GAIN[0] * x
"""


@pytest.mark.parametrize("command", ["eval", "verify", "explain", "solve"])
def test_the_commands_judge_by_the_whole_file(command, folder):
    folder.write("model.py", SURPRISE)
    done = folder.subtangent(command, "model.py", "--lower", "1", "--upper", "2", status=1)
    assert "failed" in done.stdout if command == "verify" else "whole file" in done.stderr


def test_a_command_names_a_file_that_differs_from_run_to_run(folder):
    folder.write("m.py", "import random\nK = random.random()\ndef f(x):\n    return K * x\n")
    box = "m.py", "--lower", "1", "--upper", "2"
    assert "Seed what is random" in folder.subtangent("eval", *box, status=1).stderr
    assert json.loads(folder.subtangent("eval", *box, "--no-check", "--json").stdout)["upper"] < 2
