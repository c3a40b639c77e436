"""Corners of Python where a handler, a NaN or a side effect is easily lost."""

import dataclasses
import functools
import math

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import UnivariateSpline
from scipy.special import lambertw

import subtangent

COLUMN = pd.Series([1.0, 2.0, 3.0])
SPLINE = UnivariateSpline([0, 1, 1.5, 2, 2.5], [1, 3, 2, 0, 1], ext=3, s=0)


def both_arguments_of_where(x):
    try:
        return np.where(x[0] > 1, math.sqrt(abs(x[0] - 0.25) - 0.01), 3.0) + 0
    except ValueError:
        return -4.0


def floats_of_math(x):
    try:
        return min(1 / math.pow(x[0], 2), 1 / math.fabs(x[0] - 1), 4.0)
    except ZeroDivisionError:
        return -10.0 - x[0]


def floats_of_numpy(x):
    try:
        return min(1 / np.abs(float(x[0])), np.divide(1.0, float(x[0]) ** 2), 4.0)
    except ZeroDivisionError:
        return -5.0


def poles_of_lgamma(x):
    try:
        return min(math.lgamma(x[0]), 5.0)
    except ValueError:
        return -4.0


def overflow_is_ignored(x):
    try:
        with np.errstate(over="ignore", invalid="raise"):
            return np.minimum(np.exp(400 * x[0]), 4.0)
    except FloatingPointError:
        return -1.0


def only_the_pole_raises(x):
    try:
        with np.errstate(divide="raise", invalid="ignore"):
            return np.fmax(np.log(x[0]), -2.0)
    except FloatingPointError:
        return -7.0


def underflow_raises(x):
    try:
        with np.errstate(all="raise"):
            return np.exp(-400 * x[0] ** 2)
    except FloatingPointError:
        return -1.0


def errstate_has_ended(x):
    with np.errstate(all="raise"):
        y = x[0] ** 2
    try:
        return min(1 / y, 4.0)
    except ArithmeticError:
        return -5.0


def pandas_skips_nan(x):
    return np.sqrt(COLUMN - x[0]).sum() + np.sqrt(COLUMN + 0.5 - x[0]).mean()


def close_to_infinity(x):
    return -5.0 if math.isclose(x[0], math.inf) or np.isclose(x[0], np.inf) else x[0]


class Lazy:
    def __init__(self, size):
        self.size, self.reads = size, 0

    @property
    def counted(self):
        self.reads += 1
        return self.reads

    @functools.cached_property
    def twice(self):
        return 2 * self.size


def unused_property(x):
    thing = Lazy(x[0])
    _ = thing.counted
    return thing.reads * x[0]


def cached_in_an_arm(x):
    thing = Lazy(x[0])
    if x[0] > 1:
        _ = thing.twice
    thing.size = 0.5
    return -thing.twice


@dataclasses.dataclass(frozen=True)
class Frozen:
    side: float
    area: float = dataclasses.field(init=False)

    def __post_init__(self):
        object.__setattr__(self, "area", self.side**2)
        if self.side > 1:
            object.__setattr__(self, "area", 4 - self.area)


def set_after_freezing(x):
    return Frozen(x[0]).area + Frozen(0.5).area


def imaginary_part(x):
    return lambertw(x[0] + 3).imag + x[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "function",
    [
        both_arguments_of_where, floats_of_math, floats_of_numpy, poles_of_lgamma,
        overflow_is_ignored, only_the_pole_raises, underflow_raises, errstate_has_ended,
        pandas_skips_nan, close_to_infinity, unused_property, cached_in_an_arm, imaginary_part,
        set_after_freezing,
    ],
    ids=lambda function: function.__name__,
)  # fmt: skip
def test_the_solver_bounds_what_python_gives(function):
    least = min(function(np.array([x])) for x in np.linspace(-2, 3, 201).round(6))
    result = subtangent.minimize(function, [(-2, 3)], check=False, node_limit=3000)
    assert least - 0.05 <= result.bound <= least + 1e-9


def left_unbound(x):
    if x[0] > 0:
        y = x[0]
    try:
        return 2 * y
    except Exception:
        return -9.0


def used_in_a_try(x):
    roots = map(math.sqrt, [x[0]])
    try:
        return sum(roots)
    except ValueError:
        return -9.0


def floor_of_infinity(x):
    y = x[0] if x[0] > 0 else math.inf
    try:
        return math.floor(y)
    except OverflowError:
        return -9.0


def never_ends(x):
    y = x[0] - 4
    while y < 10:
        y = y * 2
    return y


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (left_unbound, "whether `y` has a value"),
        (used_in_a_try, "raise when they are used"),
        (floor_of_infinity, "infinity, inside a `try`"),
        pytest.param(never_ends, "5,000 trips", marks=pytest.mark.slow),
        (lambda x: np.vectorize(lambda t: max(0, t))(np.array([x[0] - 2, x[0]])), "otypes"),
        (lambda x: np.piecewise(np.arange(2), [[True, False]], [x[0], 0]), "array of floats"),
        (lambda x: SPLINE(x[0], nu=1), "ext=3"),
        (lambda x: 1.0 * (2 in COLUMN * x[0]), "searched with `in`"),
    ],
)
def test_refused(function, words):
    with pytest.raises(subtangent.UnsupportedCode, match=words):
        subtangent.relax(function, check=False).bounds([-2], [3])


def test_narrowing_keeps_points_whose_nan_is_dropped():
    relaxed = subtangent.relax(lambda x: -3.0 if np.isnan(np.sqrt(x[0])) else x[0])
    lower, upper = relaxed.narrow([-2], [3], -4, -2)
    assert lower[0] == -2 and upper[0] >= -1e-9


def test_a_box_inside_an_arm_that_gives_none():
    relaxed = subtangent.relax(lambda x: (x[0] if x[0] > 1 else None) + 1, check=False)
    with pytest.raises(subtangent.DomainError, match="None is used as a number"):
        relaxed.bounds([-1], [0])
