"""Polynomial models against the function itself, and the solver's use of them."""

import math

import expressions
import numpy as np
import pytest
import random_problems
import scipy.optimize
from checks import samples
from test_properties import relaxed_cases

import subtangent
from subtangent.solver import boxes, solving


def assert_encloses(function, polynomial, lower, upper):
    for x in samples(lower, upper):
        assert np.all(np.abs(function(x) - polynomial(x)) <= polynomial.remainder), x


@pytest.mark.parametrize("first", [0, pytest.param(100, marks=pytest.mark.slow)])
def test_random_expressions_stay_within_the_remainder(first):
    for k, (_, function, relaxed, lower, upper, _) in enumerate(
        relaxed_cases(range(first, first + 100))
    ):
        for order in (k % 3, 3, 4 + k % 5):
            polynomial = relaxed.using("operations").polynomial(lower, upper, order)
            assert math.isfinite(polynomial.remainder)
            assert_encloses(function, polynomial, lower, upper)


def test_python_and_machine_code_agree():
    for _, _, relaxed, lower, upper, point in relaxed_cases(range(500, 515)):
        ours, other = (relaxed.using(b).polynomial(lower, upper) for b in ("python", "operations"))
        assert ours(point) == pytest.approx(other(point), abs=1e-9)
        assert ours.remainder == pytest.approx(other.remainder, rel=1e-3, abs=1e-9)


@pytest.mark.parametrize("order", [1, 2, 3, 5])
def test_the_remainder_shrinks_with_the_next_power(order):
    text = "m.exp(x[0] * x[1]) / (2 + m.tanh(x[0] - x[1])) + (x[0] + 2) ** x[1] + m.erf(x[1])"
    relaxed = subtangent.relax(expressions.function_of(text)).using("operations")
    wide, narrow = (
        relaxed.polynomial([0.5, 0.2], np.add([0.5, 0.2], h), order) for h in (0.1, 0.05)
    )
    assert wide.remainder / narrow.remainder > 0.8 * 2 ** (order + 1)


def matern(squared):
    r = np.sqrt(squared)
    return (1 + r + squared / 3) * np.exp(-r)


def test_a_kernel_is_expanded_as_a_whole():
    """Its square root has no slope at 0, but the kernel has."""
    polynomial = subtangent.relax(matern).polynomial(0.0, 1.0, 2)
    errors = [abs(matern(x) - polynomial(x)) for x in np.linspace(0, 1, 200)]
    assert max(errors) <= polynomial.remainder < 0.005


def cubic(a, b):
    return np.array([2 - a * b**2, 0.5 * a])


def test_a_polynomial_comes_back_and_prints():
    polynomial = subtangent.relax(cubic).polynomial([-1, -3], [3, 3])
    assert polynomial.remainder.shape == (2,) and (polynomial.remainder < 1e-11).all()
    np.testing.assert_allclose([polynomial(0.3, 2), polynomial([0.3, 2])], [cubic(0.3, 2)] * 2)
    assert [line.split(" +/- ")[0] for line in str(polynomial).split("\n")] == [
        "2 - b**2 - (a - 1)*b**2",
        "0.5 + 0.5*(a - 1)",
    ]


def rough(x):
    kinks = abs(x[0] - 0.2) + max(x[0], x[1]) + math.floor(3 * x[1]) + math.sqrt(x[1])
    return kinks + (math.log(x[0]) if x[0] > 0.1 else 1.0)


def test_kinks_jumps_and_edges_fall_back():
    relaxed = subtangent.relax(rough)
    for lower, upper in ([-1, 0], [1, 1]), ([0.5, 0.35], [0.6, 0.4]), ([0.2, 0], [0.2, 0]):
        assert_encloses(rough, relaxed.polynomial(lower, upper), lower, upper)
    assert relaxed.polynomial([0.5, 0.35], [0.6, 0.4]).remainder < 1e-5
    assert relaxed.polynomial([0, 0], [1, np.inf]).remainder == np.inf
    with pytest.raises(subtangent.DomainError, match="sqrt"):
        relaxed.polynomial([0, -1], [1, 1])
    with pytest.raises(subtangent.UsageError, match="order"):
        relaxed.polynomial([0, 0], [1, 1], 2.5)


@pytest.mark.parametrize(
    "text", ["m.max(x[0], 0.0)", "m.min(x[0], 0.5)", "1e70 / (x[0] * 9e69 + 1e70)"]
)
@pytest.mark.parametrize("order", [1, 3, 5])
def test_no_derivative_hides_at_a_knot_or_underflows(text, order):
    function = expressions.function_of(text)
    polynomial = subtangent.relax(function).polynomial([-1.0], [1.0], order)
    assert (
        max(abs(function([x]) - polynomial([x])) for x in np.linspace(-1, 1, 41))
        <= polynomial.remainder
    )


def crowded(x):
    return np.sum(np.sin(x)) + np.exp(np.mean(x * x[::-1]))


def test_many_variables_get_a_lower_order_only_where_they_meet():
    lower, upper = np.zeros(400), np.full(400, 0.1)
    polynomial = subtangent.relax(crowded).polynomial(lower, upper)
    assert_encloses(crowded, polynomial, lower, upper)
    assert polynomial.remainder < 0.005  # Lines for the sines would leave 0.012.


def orbit(rates):
    prey, hunters = 1.2, 1.1
    for _ in range(80):
        prey = prey * (1 + 0.05 * rates[0] * (1 - hunters))
        hunters = hunters * (1 + 0.05 * rates[1] * (prey - 1))
    return prey


def test_errors_cancel_over_many_steps():
    polynomial = subtangent.relax(orbit).polynomial([3, 1], [3.2, 1.1])
    assert_encloses(orbit, polynomial, [3, 1], [3.2, 1.1])
    assert polynomial.remainder < 1e-3


@pytest.fixture
def polynomials_alone(monkeypatch):
    """From the first node on, with and without constraints."""
    monkeypatch.setattr(boxes, "_PATIENCE", -np.inf)
    monkeypatch.setattr(boxes, "_FIRST_COMPARED", 0)
    monkeypatch.setattr(boxes.BoxBounder, "_paying", lambda self, polynomials: (False, True))
    monkeypatch.setattr(solving, "_LONG", -np.inf)


@pytest.mark.slow
@pytest.mark.parametrize("first", [1000, 1060, 1120, 1180])
def test_random_problems_by_polynomials(first, polynomials_alone):
    cases = map(random_problems.case, range(first, first + 60))
    results = [random_problems.solved(case, node_limit=400) for case in cases]
    assert sum(result.status in ("optimal", "infeasible") for result in results) >= 40


RANDOM = np.random.default_rng(1)
CENTRES, HEIGHTS = RANDOM.uniform(-1, 1, (40, 2)), RANDOM.normal(size=40)
LAYERS = [RANDOM.normal(size=shape) / 2 for shape in ((12, 2), (12, 12), 12)]
TIMES = np.linspace(0.5, 8, 20)
MEASURED = (1 + 2 * TIMES) / (1 - 0.3 * TIMES + 0.1 * TIMES**2) + 0.1 * RANDOM.normal(size=20)


def process(x):
    return HEIGHTS @ matern(20 * np.sum((CENTRES - x) ** 2, axis=1))


def network(x):
    return LAYERS[2] @ np.tanh(LAYERS[1] @ np.maximum(LAYERS[0] @ (3 * x) + 0.3, 0.0))


def rational(p):
    return np.sum(((1 + 2 * TIMES) / (1 + p[0] * TIMES + p[1] * TIMES**2) - MEASURED) ** 2)


def regularised(p):
    return np.sum((np.sin(p[0] * TIMES + 3 * p[1]) - MEASURED / 9) ** 2) + np.cos(5 * p[1])


@pytest.mark.parametrize("function", [process, network, rational, regularised])
@pytest.mark.parametrize("limit", [None, 0.3])
def test_every_box_is_bounded_below_a_grid(function, limit, polynomials_alone):
    """On parts of the square, so that most bounds are far from the optimum."""
    rows = [scipy.optimize.NonlinearConstraint(network, -np.inf, limit)] if limit else []
    for corner in np.random.default_rng(2).uniform(-1, 0.5, (3, 2)):
        box = np.stack([corner, corner + 0.5], axis=1)
        grid = np.stack(np.meshgrid(*np.linspace(*box.T, 25).T), axis=-1).reshape(-1, 2)
        least = min((function(x) for x in grid if not limit or network(x) <= limit), default=np.inf)
        result = subtangent.minimize(function, box, constraints=rows, node_limit=3000, threads=1)
        assert result.status in ("optimal", "infeasible") and result.bound <= least + 1e-9


def simulated(p):
    a, b, seen = 1.0, 0.0, []
    for _ in range(40):
        a, b = a - 0.02 * (p[0] + p[2]) * a**2, b + 0.02 * (p[0] * a**2 - p[1] * b)
        seen += [a, b]
    return np.array(seen)


OBSERVED = simulated([12, 8, 1]) + 0.01 * np.sin(np.arange(80))


def test_the_solver_turns_to_them_by_itself():
    def misfit(p):
        return np.sum((simulated(p) - OBSERVED) ** 2)

    result = subtangent.minimize(misfit, [(0, 20)] * 3, node_limit=1500, threads=1)
    local = scipy.optimize.least_squares(lambda p: simulated(p) - OBSERVED, [12, 8, 1])
    assert result.success and result.bound <= 2 * local.cost == pytest.approx(result.fun, rel=1e-4)


@pytest.mark.parametrize(
    "text, offset",
    [
        ("{u} / ({u} + {v})", 150),
        ("{u} / ({u} + {v})", 400),
        ("1 / {u}", 70),
        ("1 / {u}", 650),
        ("{u} ** -2", 250),
        ("{u} ** -0.5", -400),
        ("m.log(1 + {u} ** 2)", 130),
        ("m.sqrt({u})", 400),
    ],
)
def test_vast_and_tiny_values_cut_nothing(text, offset):
    """Slopes and high derivatives underflow here, though the values do not."""
    u, v = (f"m.exp(x[{k}] + {offset})" for k in (0, 1))
    function = expressions.function_of(text.format(u=u, v=v))
    lower, upper, point = np.zeros(2), np.full(2, 0.5), np.array([0.2, 0.3])
    points = np.array(samples(lower, upper))
    values = np.array([function(x) for x in points])
    slack = 1e-11 * abs(values).max()
    for rules in ("classic", "tight"):
        relaxed = subtangent.relax(function, rules=rules).using("operations")
        found = relaxed.adjoint(point, lower, upper)
        assert (found.cv + (points - point) @ found.cv_subgradient <= values + slack).all()
        assert (found.cc + (points - point) @ found.cc_subgradient >= values - slack).all()
    for order in (1, 4, 10):
        assert_encloses(function, relaxed.polynomial(lower, upper, order), lower, upper)
