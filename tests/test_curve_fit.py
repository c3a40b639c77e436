"""`curve_fit` against SciPy's, which is started at the truth."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import subtangent

X = np.linspace(0.0, 6.0, 25)
NOISE = np.random.default_rng(0).normal(size=len(X))
BOUNDS = [0.1, 0.0, 0.1], [5.0, 2.0, 9.0]


def ringing(t, amplitude, phase, frequency):
    return amplitude * np.sin(frequency * t + phase)


Y = ringing(X, 2.0, 0.3, 7.5) + 0.05 * NOISE


def assert_as_scipy(f, x, y, truth, bounds, reference_x=None, **options):
    popt, pcov, result = subtangent.curve_fit(f, x, y, bounds=bounds, full_output=True, **options)
    x = x if reference_x is None else reference_x
    expected = scipy.optimize.curve_fit(f, x, y, truth, ftol=1e-14, xtol=1e-14, **options)
    assert result.success and result.bound <= result.fun
    np.testing.assert_allclose(popt, expected[0], rtol=1e-6)
    errors = np.sqrt(np.diag(expected[1]))
    np.testing.assert_allclose(*np.array([pcov, expected[1]]) / np.outer(errors, errors), atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sigma": 0.1 + 0.02 * X},
        {"sigma": list(0.1 + 0.02 * X), "absolute_sigma": True},
        {"sigma": 0.01 * 0.5 ** np.abs(X - X[:, None])},
    ],
)
def test_it_finds_the_valley_that_scipy_misses(options):
    assert abs(scipy.optimize.curve_fit(ringing, X, Y, maxfev=10**4)[0][2]) < 4
    assert_as_scipy(ringing, X, Y, [2, 0.3, 7.5], BOUNDS, **options)


@pytest.mark.parametrize("height, length", [(1e-12, 1e9), (1e13, 1e-11)])
def test_the_scale_of_the_data_does_not_matter(height, length):
    units = np.array([height, 1, 1 / length])
    popt, pcov = subtangent.curve_fit(ringing, X * length, Y * height, bounds=BOUNDS * units)
    expected = scipy.optimize.curve_fit(ringing, X, Y, [2, 0.3, 7.5], ftol=1e-14, xtol=1e-14)
    np.testing.assert_allclose(popt / units, expected[0], rtol=1e-6)
    np.testing.assert_allclose(pcov / np.outer(units, units), expected[1], rtol=1e-3)


def test_exact_data_are_proved_too():
    popt, pcov = subtangent.curve_fit(ringing, X, ringing(X, 2.0, 0.3, 7.5), bounds=BOUNDS)
    np.testing.assert_allclose(popt, [2, 0.3, 7.5], rtol=1e-10)
    assert np.abs(pcov).max() < 1e-20


def rate(x, most, half):
    substrate, inhibitor = x
    return most * substrate / (half * (1 + inhibitor) + substrate)


def by_name(table, *p):
    return p[0] * table["s"] / (p[1] * (1 + table.i) + table["s"])


def test_lists_columns_and_several_predictors():
    table = pd.DataFrame({"s": X + 1, "i": np.arange(25) % 3, "label": "a"}, index=range(50, 75))
    plain = np.array([table.s, table.i])
    table["v"] = rate(plain, 3.0, 1.5) + 0.05 * NOISE
    for x in (table.s, table.i), plain.tolist():
        assert_as_scipy(rate, x, table.v, [3, 1.5], (0.1, 10), plain)
    assert_as_scipy(by_name, table, list(table.v), [3, 1.5], scipy.optimize.Bounds([1, 1], 9))


def test_missing_data_are_named_or_omitted():
    holed = np.where(np.arange(len(X)) == 3, np.nan, Y)
    with pytest.raises(subtangent.DomainError, match=r"ydata\[3\] is NaN"):
        subtangent.curve_fit(ringing, X, pd.Series(holed, dtype="Float64"), bounds=BOUNDS)
    assert_as_scipy(ringing, X, holed, [2, 0.3, 7.5], BOUNDS, nan_policy="omit")


@pytest.mark.parametrize(
    "options, message",
    [
        ({}, "needs the range of each parameter"),
        ({"bounds": (0, [5, np.inf, 9])}, "`phase` has the bounds"),
        ({"bounds": [(0, 5), (0, 2), (0, 9)]}, r"bounds=\(lower, upper\)"),
        ({"bounds": ([0, 0], [1, 1])}, "2 parameters are given.*amplitude, phase, frequency"),
        ({"bounds": BOUNDS, "sigma": np.zeros(25)}, "sigma must be positive"),
        ({"bounds": BOUNDS, "sigma": [1, 2]}, "does not fit"),
        ({"bounds": BOUNDS, "timelimit": 1}, "'timelimit' is not an option"),
        ({"bounds": (5, 1)}, "lower bound 5.0 is above 1.0"),
        ({"bounds": (1, 1)}, "fix every parameter"),
        ({"bounds": BOUNDS, "x0": [1, 1, 1]}, "a first guess is p0"),
        ({"bounds": BOUNDS, "loss": "huber"}, "only the loss"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(subtangent.Error, match=message):
        subtangent.curve_fit(ringing, X, Y, **options)


def test_an_unproved_fit_warns_and_returns_its_best():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="not proved.*a gap of"):
        popt, _, result = subtangent.curve_fit(
            ringing, X, Y, [2, 0.3, 7.4], bounds=BOUNDS, node_limit=2, full_output=True
        )
    assert result.status == "node_limit" and popt[2] == pytest.approx(7.5, abs=0.05)
    assert result.fun == pytest.approx(np.sum((ringing(X, *popt) - Y) ** 2))


def test_parameters_that_the_data_cannot_tell_apart_have_no_covariance():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="could not be estimated"):
        popt, pcov = subtangent.curve_fit(lambda x, a, b: (a + b) * x, X, 3 * X, bounds=(0, 5))
    assert popt.sum() == pytest.approx(3) and np.isinf(pcov).all()


def dose_response(dose, top, half, steepness, floor):
    return floor + top / (1 + (dose / half) ** steepness)


def test_an_observation_at_zero_under_a_power():
    y = dose_response(X, 3, 2, 2.5, 1) + 0.01 * NOISE
    bounds = [0, 0.01, 0.1, -5], [10, 20, 6, 5]
    assert_as_scipy(dose_response, X, y, [3, 2, 2.5, 1], bounds)


def test_with_no_time_a_local_fit_is_returned():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="not proved"):
        popt, _ = subtangent.curve_fit(ringing, X, Y, bounds=([1, 0, 7], [3, 1, 8]), time_limit=0)
    np.testing.assert_allclose(popt, [2, 0.3, 7.5], atol=0.05)
