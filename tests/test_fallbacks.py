"""Functions that go on to another value where a part of them gives NaN or raises."""

import itertools
import logging
import math

import numpy as np
import pandas as pd
import pytest
from checks import assert_supports
from scipy import optimize, stats
from sklearn import linear_model, tree

import subtangent

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
LOWER, UPPER = np.array([-1.0, -1.0]), np.array([1.0, 1.0])
GRID = np.array(list(itertools.product(np.linspace(-1, 1, 9), repeat=2)))
RIDGE = linear_model.Ridge().fit(GRID, GRID @ [1, 2])
SHARES = pd.Series([0.0, 1.0, 2.0])


def asked_in_an_arm(x):
    if x[1] > 0:
        y = np.sqrt(x[0])
        return -5.0 if np.isnan(y) else y
    return 0.0


def skipped_in_an_arm(x):
    return np.fmax(np.sqrt(x[0]), -3.0) if x[1] > 0 else 0.0


def compared_in_an_arm(x):
    return (1.0 if np.log(x[0] + 0.5) < 9 else -4.0) if x[1] > 0 else 0.0


def compared_in_a_long_array(x):
    y = np.where(x[1] > 0, np.sqrt(np.linspace(1, 2, 20) * x[0]), 1.0)
    return np.mean(np.where(y >= 0, y, -2.0))


def zero_over_zero(x):
    return max(-1.0, abs(x[0]) / abs(x[0] * x[1])) if x[1] > 0 else 0.0


def entropy_that_skips(x):
    p = abs(x)
    return np.nansum(p * np.log(p) + 1)


def mean_entropy_of_a_column(x):
    p = SHARES * (x[0] + 1.1)
    return (p * np.log(p)).mean()


def entropy_with_a_handler(x):
    p = abs(x[0])
    try:
        return p * math.log(p)
    except ValueError:
        return -3.0


def mean_of_no_items(x):
    kept = [value for value in x if value > 0]
    try:
        return sum(kept) / len(kept)
    except ZeroDivisionError:
        return -3.0


def weights_that_cancel(x):
    try:
        return max(-2, min(np.average([1, 2.0], weights=[x[0], 0.5]), 3))
    except ZeroDivisionError:
        return -4.0


def negative_tolerance(x):
    try:
        return 1.0 if math.isclose(1, 1.2, abs_tol=x[0]) else 0.0
    except ValueError:
        return -4.0


def raised_in_a_log_line(x):
    try:
        logging.debug(f"{math.log(x[0]):.2f}")
        return x[1]
    except ValueError:
        return -4.0


class _Gauge:
    def __init__(self, level):
        self.level = level

    @property
    def reading(self):
        if self.level < 0:
            raise AttributeError("the tank is dry")
        return self.level


def property_with_a_default(x):
    return getattr(_Gauge(x[0]), "reading", -5.0)


def whole_part_of_nan(x):
    try:
        return math.floor(np.sqrt(x[0]))
    except ValueError:
        return -3.0


def prediction_at_nan(x):
    try:
        return RIDGE.predict([[np.sqrt(x[0]), x[1]]])[0]
    except ValueError:
        return -9.0


def negative_scale(x):
    share = stats.norm.cdf(1, 0, x[0])
    return -1.0 if np.isnan(share) else share


def infinite_in_an_arm(x):
    y = np.log(abs(x[0])) if x[1] < 0.5 else 1.0
    return -5.0 if np.isinf(y) else 1.0


def two_infinities(x):
    first, second = x[0] if x[0] > 0 else math.inf, x[1] if x[1] > 0 else math.inf
    return -5.0 if math.isnan(first - second) else 1.0


def residual_that_raises_at_an_end(x):
    try:
        return optimize.brentq(lambda z: math.log(z + x[0]) - 0.3, 0, 3)
    except ValueError:
        return -7.0


class _Tank:
    def __init__(self, level):
        self.level = level

    def drain(self, amount):
        self.level -= amount
        if self.level < 0:
            raise RuntimeError("the tank is dry")


def raised_after_a_change(x):
    tank = _Tank(x[0])
    try:
        tank.drain(x[1])
    except RuntimeError:
        return 10 * tank.level
    return tank.level


def none_in_an_array(x):
    values = np.array([x[0] if x[0] > 0 else None, 1.0], dtype=float)
    values[1] = x[1] if x[1] > 0 else None
    return np.nansum(values - 2)


def whole_part_of_infinity(x):
    try:
        return float(math.floor(np.log10(abs(x[0]))) < 5)
    except OverflowError:
        return -5.0


IN_ARMS = [asked_in_an_arm, skipped_in_an_arm, compared_in_an_arm, compared_in_a_long_array]
RELAXED = [
    *IN_ARMS,
    zero_over_zero,
    entropy_that_skips,
    mean_entropy_of_a_column,
    entropy_with_a_handler,
    mean_of_no_items,
    weights_that_cancel,
    negative_tolerance,
    raised_in_a_log_line,
    property_with_a_default,
    infinite_in_an_arm,
    two_infinities,
    residual_that_raises_at_an_end,
    raised_after_a_change,
    none_in_an_array,
]
#: The box leaves a domain outside any arm, so only the solver takes them.
ONLY_SOLVED = [whole_part_of_nan, whole_part_of_infinity, prediction_at_nan, negative_scale]


def values_of(function):
    return np.array([function(x) for x in GRID])


def assert_covers(function, relaxed):
    result, values = relaxed.adjoint([0.3, 0.4], LOWER, UPPER), values_of(function)
    assert result.lower <= values.min() + 1e-9 and values.max() <= result.upper + 1e-9
    assert_supports(function, result, np.array([0.3, 0.4]), LOWER, UPPER)


@pytest.mark.parametrize("function", RELAXED, ids=lambda f: f.__name__)
def test_the_bounds_cover_the_fallback(function):
    for backend in ("python", "operations"):
        assert_covers(function, subtangent.relax(function, check=False).using(backend))


@pytest.mark.slow
def test_compiled_code_covers_it_after_a_box_that_has_no_nan():
    relaxed = subtangent.relax(skipped_in_an_arm, check=False).using("compiled")
    for _ in range(3):
        assert relaxed.adjoint([0.5, 0.5], [0.25, -1], UPPER).lower == 0.0
    assert_covers(skipped_in_an_arm, relaxed)


@pytest.mark.slow
@pytest.mark.parametrize("function", RELAXED + ONLY_SOLVED, ids=lambda f: f.__name__)
def test_the_solver_covers_it(function):
    result = subtangent.minimize(function, [(-1, 1)] * 2, check=False, node_limit=2000)
    assert result.bound <= values_of(function).min() + 1e-9


@pytest.mark.parametrize("function", ONLY_SOLVED + IN_ARMS, ids=lambda f: f.__name__)
def test_a_sure_nan_is_a_domain_error(function):
    with pytest.raises(subtangent.DomainError):
        subtangent.relax(function, check=False).bounds([-1, 0.5], UPPER)


def test_a_tree_that_may_get_a_missing_value_is_refused():
    model = tree.DecisionTreeRegressor().fit([[0], [1], [2], [np.nan]], [1, 2, 3, -9])

    def predicted(x):
        return model.predict([np.sqrt(x)])[0]

    assert subtangent.minimize(predicted, [(0.5, 4)]).fun == 2
    with pytest.raises(subtangent.UnsupportedCode, match="missing value"):
        subtangent.minimize(predicted, [(-1, 4)])
