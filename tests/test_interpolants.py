"""Interpolants against SciPy's own values, and their relaxations against a convex hull."""

import numpy as np
import pytest
from checks import assert_relaxes
from scipy import interpolate as ip
from scipy.spatial import ConvexHull

import subtangent

X = np.array([0.0, 0.7, 1.0, 2.2, 3.0, 3.5, 4.4, 5.0])
Y = np.array([1.0, -2.0, 0.5, 0.4, 3.0, -1.0, 0.0, 1.0])
BOTH = np.stack([Y, X**2])
CURVES = {
    "interp": lambda t: np.interp(t, X, Y),
    "interp with a jump": lambda t: np.interp(t, [0, 1, 1, 3], [0, 1, 3, 2]),
    "cubic": ip.CubicSpline(X, Y),
    "periodic": ip.CubicSpline(X, Y, bc_type="periodic"),
    "two columns": ip.CubicSpline(X, BOTH, axis=1),
    "pchip": ip.PchipInterpolator(X, Y),
    "akima": ip.Akima1DInterpolator(X, Y, extrapolate=True),
    "derivative": ip.CubicSpline(X, Y).derivative(2),
    "bernstein": ip.BPoly.from_derivatives(X, BOTH.T),
    "quintic": ip.make_interp_spline(X, Y, k=5),
    "smoothing": ip.UnivariateSpline(X, Y, k=4, s=2, ext="const"),
    "zeros outside": ip.InterpolatedUnivariateSpline(X, Y, ext=1),
    "extrapolated": ip.interp1d(X, BOTH, fill_value="extrapolate"),
    **{
        f"interp1d {kind}": ip.interp1d(X, Y, kind, bounds_error=False, fill_value=(4.0, -4.0))
        for kind in "linear nearest nearest-up previous next zero quadratic cubic".split()
    },
}


def applied(curve):
    return lambda x: curve(x * np.array([1.0, 0.5]))


@pytest.mark.parametrize("name", CURVES)
def test_values_and_planes(name):
    f = applied(CURVES[name])
    relaxed = subtangent.relax(f, check=False)
    for backend in ("python", "operations"):
        assert_relaxes(f, relaxed.using(backend), [-0.5, 1.0], [5.5, 4.0], 2)
    for t in [*X, *(X[1:] + X[:-1]) / 2]:
        x = np.array([t, 2 * t])
        np.testing.assert_allclose(relaxed.bounds(x, x), [f(x)] * 2, 1e-11, 1e-11)


@pytest.mark.parametrize("name", ["interp", "cubic", "quintic", "pchip"])
@pytest.mark.parametrize("low, high", [(-0.3, 5.2), (0.8, 3.2), (2.3, 2.9)])
def test_the_relaxations_are_the_envelopes(name, low, high):
    curve, t = CURVES[name], np.union1d(np.linspace(low, high, 4001), X.clip(low, high))
    y, points = curve(t), np.linspace(low, high, 23)
    planes = ConvexHull(np.c_[t, y], qhull_options="QJ").equations
    planes = planes[np.abs(planes[:, 1]) > 1e-6]
    heights = -(planes[:, :1] * points + planes[:, 2:]) / planes[:, 1:2]
    result = subtangent.relax(lambda x: curve(x)).batch(points, low, high)
    found = [result.cv, result.cc, result.lower, result.upper]
    below, above = heights[planes[:, 1] < 0].max(0), heights[planes[:, 1] > 0].min(0)
    np.testing.assert_allclose(
        found, np.broadcast_arrays(below, above, y.min(), y.max()), atol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["interp", "cubic", "interp1d previous", "periodic"])
def test_the_solver_finds_the_least_value(name):
    curve, t = CURVES[name], np.linspace(0.0, 5.0, 501)

    def f(x):
        return curve(x[0]) * curve(x[1]) + 0.1 * x[0]

    least = (np.outer(curve(t), curve(t)) + 0.1 * t[:, None]).min()
    result = subtangent.minimize(f, [(0, 5)] * 2)
    assert result.success and result.bound <= least and result.fun <= least + 1e-3


def test_a_range_that_raises_is_a_domain():
    curve = ip.interp1d(X, Y)
    relaxed = subtangent.relax(lambda x: curve(x))
    assert relaxed.bounds(0, 5) == pytest.approx((-2, 3))
    with pytest.raises(subtangent.DomainError):
        relaxed.bounds(-1, 5)
    assert subtangent.minimize(lambda x: curve(x[0]) - x[0], [(-9, 9)]).fun == pytest.approx(-4.5)


def test_new_data_gives_a_new_table():
    values = Y.copy()
    relaxed = subtangent.relax(lambda x: np.interp(x, X, values)).using("operations")
    assert relaxed.bounds(0, 5)[1] == 3
    values[4] = 9
    assert relaxed.bounds(0, 5)[1] == 9
