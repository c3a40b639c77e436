"""The solver at domains, jumps, rounding and extreme scales. The optima are worked out by hand."""

import math
import types

import highspy
import numpy as np
import pytest
import random_problems
import scipy.optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint
from test_solver import assert_proves

import subtangent
from subtangent.solver import control

FREE = [(None, None)]


@pytest.mark.parametrize(
    "first", [0, *(pytest.param(first, marks=pytest.mark.slow) for first in range(100, 700, 100))]
)
def test_random_problems(first):
    results = [
        random_problems.solved(random_problems.case(seed), node_limit=400)
        for seed in range(first, first + 100)
    ]
    assert sum(result.status in ("optimal", "infeasible") for result in results) >= 85


def test_the_check_takes_a_point_where_squares_underflow():
    result = subtangent.minimize(
        lambda x: 3.0 if math.hypot(x[0], x[0]) == 0 else x[0], [(0, 1)], x0=[5e-324]
    )
    assert_proves(result, 0)


def test_an_equality_at_a_level_that_rounding_blurs():
    def tower(x):
        return math.pow(x[0] ** 4, x[0] + 1.7 * x[0])

    level = NonlinearConstraint(tower, tower([7.0]), tower([7.0]))
    result = subtangent.minimize(lambda x: x[0], [(1, 7)], constraints=level, integrality=1)
    assert result.bound <= 7


def computed_first(x):
    logarithm = np.log(x[0])
    return logarithm if x[0] > 1 else x[0]


def raises_first(x):
    root = math.sqrt(x[0])
    return root if x[0] > 1 else x[0]


def ratio_first(x):
    ratio = 1 / x[0]
    return ratio if x[0] != 0 else -7.0


def asks_for_nan(x):
    root = np.sqrt(x[0])
    return x[0] - 1 if np.isnan(root) else root


def nan_as_a_guard(x):
    if x[0] + x[1] > 1:
        return np.nan
    return (x[0] - 1) ** 2 + (x[1] - 1) ** 2


def asks_if_finite(x):
    logarithm = np.log(x[0])
    return logarithm**2 if np.isfinite(logarithm) else -5.0


def asks_for_zero_over_zero(x):
    ratio = x[1] / x[0]
    return -5.0 if np.isnan(ratio) else x[0] + x[1]


def infinity_as_a_guard(x):
    if x[0] < 1:
        return -np.inf
    return np.inf if x[0] > 3 else x[0]


def unused_root(x):
    np.sqrt(x[0])
    return x[0]


#: a function, its box, which variables are integers, and its minimum
DOMAINS = {
    "undecided arm": (
        lambda x: math.sqrt(x[0]) - 5 if x[1] > 0.9 else x[1], [(-2, 1), (0, 1)], 0, -5
    ),
    "pole in an arm": (lambda x: 1 / x[0] if x[0] != 0 else -5, [(-3, 0)], 1, -5),
    "whole exponent": (lambda x: x[0] ** x[1], [(-2, 2), (1, 3)], [0, 1], -8),
    "alternating sign": (lambda x: (-1) ** x[0] * x[0], [(0, 4)], 1, -3),
    "fixed exponent": (lambda x: x[0] ** x[1], [(-2, 2), (3, 3)], 0, -8),
    "exponent that can be whole": (lambda x: x[0] ** x[1], [(-2, -1), (0.5, 3.5)], 0, -8),
    "power of a negative power": (
        lambda x: math.pow(math.pow(x[0], 3 * x[1]), x[1]), [(-2, -1), (1, 1)], 1, -8
    ),
    "zero to the zero": (lambda x: -(x[0] ** x[1]), [(0, 0), (0, 2)], 1, -1),
    "own power": (lambda x: x[0] ** x[0], [(0, 3)], 0, math.exp(-1 / math.e)),
    "NaN dropped by a branch": (computed_first, [(-2, 3)], 0, -2),
    "math raises all the same": (raises_first, [(-2, 3)], 0, 0),
    "infinity dropped by a branch": (ratio_first, [(-3, 3)], 1, -7),
    "NaN compared": (lambda x: 1.0 if np.log(x[0]) < 5 else x[0], [(-2, 3)], 0, -2),
    "NaN is unequal": (lambda x: x[0] if np.sqrt(x[0]) != 9 else 5.0, [(-2, 3)], 0, -2),
    "NaN tested": (asks_for_nan, [(-2, 3)], 0, -3),
    "NaN unused": (unused_root, [(-2, 3)], 0, -2),
    "NaN second in max": (lambda x: max(0.5, np.sqrt(x[0])) + x[0], [(-2, 3)], 0, -1.5),
    "NaN first in max": (lambda x: max(np.sqrt(x[0]), 0.5) + x[0], [(-2, 3)], 0, 0.5),
    "NaN in a list": (lambda x: max([0.5, np.sqrt(x[0])]) + x[0], [(-2, 3)], 0, -1.5),
    "NaN in np.maximum": (lambda x: np.maximum(0.5, np.sqrt(x[0])) + x[0], [(-2, 3)], 0, 0.5),
    "NaN in np.fmax": (lambda x: np.fmax(np.sqrt(x[0]), 0.5) + x[0], [(-2, 3)], 0, -1.5),
    "NaN sorted last": (lambda x: np.sort(np.sqrt(x - 1))[0] + x[0] + x[1], [(0, 4)] * 2, 0, 1),
    "NaN to the zero": (lambda x: np.sqrt(x[0] - 1) ** x[1] + 2 * x[0], [(0, 4)] * 2, 0, 1),
    "one to the NaN": (lambda x: 1.0 ** np.log(x[0]) + x[0], [(-2, 2)], 0, -1),
    "NaN of x log x": (lambda x: np.fmax(x[0] * np.log(x[0]), -9) + x[0], [(0, 4)], 0, -9),
    "log of 0 in max": (lambda x: max(0, np.log(x[0])) + x[0], [(0, 4)], 1, 0),
    "log of 0 in exp": (lambda x: np.exp(2 * np.log(x[0])), [(0, 4)], 1, 0),
    "log of 0 tested": (asks_if_finite, [(0, 4)], 0, -5),
    "0/0 tested": (asks_for_zero_over_zero, [(0, 4)] * 2, 0, -5),
    "a limit at a pole": (lambda x: np.exp(-1 / x[0]) + np.tanh(-2 / x[0]), [(0, 4)], 0, -1),
    "log of 0 and NaN in np.maximum": (
        lambda x: np.maximum(0, np.log(x[0])) + x[0], [(-2, 3)], 1, 0
    ),
    "inf - inf tested": (
        lambda x: -5.0 if np.isnan(1 / x[0] - 1 / x[1]) else x[0] ** 2, [(-3, 4), (-2, 5)], 1, -5
    ),
    "sin(inf) tested": (
        lambda x: -5.0 if np.isnan(np.sin(1 / (x[0] - 7))) else x[0] ** 2, [(-30, 40)], 1, -5
    ),
    "overflow dropped by max": (
        lambda x: max(-5.0, np.exp(x[0]) / (1 + np.exp(x[0]))), [(-1000, 1000)], 0, -5
    ),
    "infinity as a guard": (infinity_as_a_guard, [(0, 4)], 0, 1),
    "NaN as a guard": (nan_as_a_guard, [(-1, 3)] * 2, 0, 0.5),
    "pole at an integer": (lambda x: 1 / (x[0] / 10 - 0.3) + x[1], [(0, 6), (0, 1)], [1, 1], -10),
    "fixed charge": (lambda x: (5 if x[0] > 0 else 0) + abs(x[0] - 1), [(0, 10)], 0, 1),
    "floor at a bound": (lambda x: math.floor(x[0] / 10), [(10, 80)], 0, 1),
    "bound short of a whole number": (lambda x: -x[0], [(0, 0.3 / 0.1)], 1, -2),
    "two jumps at one place": (
        lambda x: math.floor(x[0] + x[1]) + (x[0] + x[1] < 1), [(0, 0.9)] * 2, 0, 1
    ),
    "pole of a fixed variable": (
        lambda x: x[1] if x[1] < 0.5 else -1 / (x[0] / 1000 - 0.5), [(500, 500), (0, 1)], 0, 0
    ),
    "sine above 1": (lambda x: -5.0 if math.sin(x[0]) > 1 else x[0], [(0, 3)], 0, 0),
    "one point of its own": (lambda x: -1.0 if x[0] == 0.3 else x[0], [(0, 1)], 0, -1),
}  # fmt: skip


@pytest.mark.parametrize("is_linear", [False, True], ids=["boxes", "linear"])
@pytest.mark.parametrize("name", DOMAINS)
def test_domains_and_jumps(name, is_linear):
    function, box, integrality, optimum = DOMAINS[name]
    loose = [LinearConstraint(np.ones(len(box)), -999, 999)] * is_linear
    result = subtangent.minimize(
        function, box, integrality=integrality, constraints=loose, node_limit=50_000, check=False
    )
    assert_proves(result, optimum)
    with np.errstate(all="ignore"):
        assert result.fun == function(result.x)


@pytest.mark.parametrize(
    ("function", "at_pole"),
    [
        (lambda x: min(x[1] / x[0], 2) + 3 * x[0], [0.0, 1.0]),
        (lambda x: 1 / (1 / x[0] + 1 / x[1]), [0.0, 1.0]),
        (lambda x: max(0.0, x[0] / x[0]) + x[1], [0.0, 1.0]),
        (lambda x: max(-5.0, x[0] * (1 / x[0])) + x[1], [0.0, 1.0]),
        (lambda x: np.arctan(1 / np.ceil(x[0] - 0.5)) + x[1], [0.0, 1.0]),
        (lambda x: np.arctan(1 / (x[0] * (x[1] - 5))), [0.0, 1.0]),
    ],
)
def test_a_division_by_zero_is_covered_but_is_no_answer(function, at_pole):
    result = subtangent.minimize(function, [(0, 4), (1, 4)], integrality=1)
    with np.errstate(all="ignore"):
        assert result.bound == pytest.approx(function(np.array(at_pole)))
    assert result.status == "unresolved" and "divide by zero" in result.message
    assert result.fun == function(result.x.tolist())


def test_sorted_has_no_order_for_nan():
    def least(x):
        return sorted([x[0], np.sqrt(x[0])])[0]

    assert_proves(subtangent.minimize(least, [(0.25, 2)]), 0.25)
    with pytest.raises(subtangent.UnsupportedCode, match="`sorted` may meet a NaN"):
        subtangent.minimize(least, [(-2, 2)])


def test_a_range_with_no_whole_number():
    result = subtangent.minimize(lambda x: x[0], [(1 + 1e-8, 1.8)], integrality=1, x0=[1.5])
    assert (result.status, result.x) == ("infeasible", None)


@pytest.mark.parametrize("function", [lambda x: 1e9 / x[0], lambda x: -1e9 * np.sum(x**-2)])
def test_an_overflow_beside_a_pole_closes_nothing(function):
    result = subtangent.minimize(
        function, [(-2, 6), (1, 8)], integrality=[0, 1], check=False, node_limit=9000
    )
    assert result.bound == -math.inf


def test_the_users_constraints_hold_at_the_answer():
    def entropy(x):
        with np.errstate(all="ignore"):
            return x[0] * np.log(x[0])

    def solved(objective, constraint):
        limit = NonlinearConstraint(constraint, -1, 1)
        return subtangent.minimize(objective, [(0, 1)], constraints=limit)

    result = solved(lambda x: x[0], lambda x: x[0] * np.log(x[0]))
    assert result.success and -1 <= entropy(result.x) <= 1
    result = solved(lambda x: x[0] * np.log(x[0]), lambda x: 5.0 if x[0] > 0 else 0.0)
    assert (result.status, result.x) == ("infeasible", None)


def test_a_point_where_only_the_users_code_overflows_is_no_answer():
    def falling(x):
        return 1 / (1 + math.exp(x[0])) - x[0]

    result = subtangent.minimize(falling, [(600, 800)])
    assert result.status == "unresolved" and "your functions" in result.message
    assert result.bound <= -709 and result.fun == falling(result.x)


@pytest.mark.parametrize(
    ("function", "box", "optimum"),
    [
        (lambda x: x[0] ** 4 + x[1] ** 4 - 4 * x[0] * x[1], FREE * 2, -2),
        (
            lambda x: (
                (4 - 2.1 * x[0] ** 2 + x[0] ** 4 / 3) * x[0] ** 2
                + x[0] * x[1]
                + (4 * x[1] ** 2 - 4) * x[1] ** 2
            ),
            FREE * 2,
            -1.0316284535,
        ),
        (lambda x: np.sum((x - 1) ** 2) - np.sum(x[1:] * x[:-1]), FREE * 4, -16),
        (lambda x: x[0] ** 3 + x[1] ** 3 - 3 * x[0] * x[1], [(0, None)] * 2, -1),
        (lambda x: (x[0] - x[1]) ** 4 + x[1] ** 4 - 8 * x[0], FREE * 2, -12 * 2 ** (1 / 3)),
        (lambda x: x[0] ** 4 + x[1] ** 2 - 2 * x[0] * x[1] * np.cos(x[2]), FREE * 3, -0.25),
    ],
    ids=["quartic", "camel", "trid", "half-bounded", "mixed leading terms", "with a wave"],
)
def test_coercive_polynomials(function, box, optimum):
    assert_proves(subtangent.minimize(function, box, node_limit=50_000), optimum)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[0] ** 4 + x[1] ** 4 - 2.001 * x[0] ** 2 * x[1] ** 2 + x[0] ** 2 + x[1] ** 2,
        lambda x: x[0] ** 2 + x[1] ** 2 - 1e-4 * x[0] ** 2 * x[1],
        lambda x: x[0] ** 2 + x[1] ** 2 - 1e-6 * np.exp(x[0]),
    ],
)
def test_a_local_bowl_is_not_taken_for_growth(function):
    assert subtangent.minimize(function, FREE * 2, node_limit=3000).bound == -math.inf


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (types.SimpleNamespace(y=np.array([1.0, np.nan])), r"`data.y\[1\]` is NaN"),
        (types.SimpleNamespace(y=[np.inf, 2.0]), r"`data.y\[0\]` is inf"),
    ],
)
def test_missing_data_is_named(data, words):
    def loss(p, data):
        return np.sum((p[0] - np.array(data.y)) ** 2)

    with pytest.raises(subtangent.DomainError, match=f"the objective, `loss`.*{words}"):
        subtangent.minimize(loss, [(0, 5)], args=(data,))
    with pytest.raises(subtangent.DomainError, match=rf"constraints\[0\].*{words}"):
        row = {"type": "eq", "fun": loss, "args": (data,)}
        subtangent.minimize(lambda p: p[0], [(0, 5)], constraints=row)


def test_a_tiny_objective_is_named():
    def wavy(x, size):
        return size * (np.sin(5 * x[0]) + x[0] * np.cos(3 * x[0] * x[1]))

    tiny, usual = (subtangent.minimize(wavy, [(-3, 3)] * 2, args=(size,)) for size in (1e-9, 1))
    assert tiny.success and "abs_tol" in tiny.message and "abs_tol" not in usual.message
    assert "abs_tol" not in subtangent.minimize(lambda x: (x[0] ** 2 - 2) ** 2, [(0, 3)]).message


@pytest.mark.parametrize("height", [1e-8, 1.0, 1e8])
def test_the_local_search_fits_at_any_scale(height):
    times = np.linspace(0, 600, 15)

    def cooling(p):
        return p[0] + height * (p[1] + (p[3] - 1) * times / p[2]) ** (1 / (1 - p[3]))

    exact = [295 * height, 0.155, 6000, 1.38]
    data, box = cooling(exact), [(280 * height, 310 * height), (0.05, 0.5), (1e3, 1e4), (1.1, 2)]
    result = subtangent.minimize(lambda p: np.sum((cooling(p) - data) ** 2), box, node_limit=1)
    assert result.x == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("size", [1e-12, 1e15, 1e25])
def test_rows_beyond_the_limits_of_highs(size):
    matrix, costs = [[1, 1, 1, 0], [1, -1, 2, 1], [0, 1, 1, 3]], np.array([1.0, 2, 3, 1])
    rows = LinearConstraint(matrix, [3, 1, 4], 9)
    result = subtangent.minimize(
        lambda x: size * (costs @ x), [(0, 2)] * 4, constraints=rows, abs_tol=0, node_limit=20
    )
    expected = scipy.optimize.milp(costs, constraints=rows, bounds=(0, 2)).fun
    assert result.success and result.fun / size == pytest.approx(expected, rel=1e-4)


def test_large_exponentials():
    result = subtangent.maximize(
        lambda x: np.sum(np.exp(x)), [(50, 60)] * 2, constraints=LinearConstraint([1, 1], 0, 112)
    )
    assert_proves(result, math.exp(60) + math.exp(52), -1)


@pytest.mark.parametrize("method", ["passModel", "addRows", "run"])
def test_an_error_in_highs_proves_nothing(monkeypatch, method):
    real, calls = getattr(highspy.Highs, method), []

    def every_other(*arguments):  # The model and the answer that it holds are then stale.
        calls.append(None)
        return real(*arguments) if len(calls) % 2 else highspy.HighsStatus.kError

    monkeypatch.setattr(highspy.Highs, method, every_other)
    result = subtangent.minimize(
        lambda x: np.sum(x * np.sin(9 * x)),
        [(-2, 2)] * 2,
        constraints=LinearConstraint([1, 1], 1, 1),
    )
    x = np.linspace(-1, 2, 400_001)
    assert_proves(result, np.min(x * np.sin(9 * x) + (1 - x) * np.sin(9 * (1 - x))))
    assert len(calls) > 1


@pytest.mark.parametrize("ticks", [0, 3, 10, 30])
def test_the_time_limit_holds_in_every_phase(monkeypatch, ticks):
    """The clock moves by one each time that it is read, so every phase must keep reading it."""
    clock = iter(range(10**9))
    monkeypatch.setattr(control, "time", types.SimpleNamespace(perf_counter=lambda: next(clock)))
    rates = np.linspace(1, 5, 400)
    result = subtangent.minimize(
        lambda x: np.sum(np.sin(rates * x) * x), [(-3, 3)] * 400, time_limit=ticks, check=False
    )
    assert result.status == "time_limit" and result.seconds < ticks + 20
    assert result.bound <= -400


@pytest.mark.parametrize("small", [1e-160, 1e-200])
def test_a_product_that_underflows_rules_nothing_out(small):
    result = subtangent.minimize(
        lambda x: x[0] * x[1] + x[2], [(small, small * 1.001)] * 2 + [(1, 2)]
    )
    assert result.success and result.fun == 1.0
    assert random_problems.solved(random_problems.case(7612)).success


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_norm_that_is_zero_at_one_point_is_not_lost_to_underflow():
    def f(x):
        return -1 if math.hypot(float(np.arcsin(x[1])), x[0]) == 0 else math.exp(-(x[1] ** 2))

    assert subtangent.minimize(f, [(-2, 0), (-3, 7)], check=False, node_limit=500).bound <= -1
