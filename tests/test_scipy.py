"""What works in `scipy.optimize.minimize` means the same here."""

import numpy as np
import pytest
import scipy.optimize

import subtangent

BOX = [(-3, 3)] * 2


def bowl(x, shift=0.0):
    return (x[0] - 1) ** 2 + (x[1] - 2 - shift) ** 2


def plane(x, a=1.0, b=1.0):
    return a - x[0] - b * x[1]


ROW = {"type": "ineq", "fun": plane}


@pytest.mark.parametrize(
    "constraints",
    [
        lambda: {**ROW, "args": np.array([1.0, 2.0])},
        lambda: {**ROW, "args": range(2, 4)},
        lambda: (row for row in [ROW]),
        lambda: np.array([ROW]),
        lambda: {"only": ROW}.values(),
    ],
)
def test_constraints(constraints):
    expected = scipy.optimize.minimize(bowl, [0, 0], bounds=BOX, constraints=constraints()).fun
    assert subtangent.minimize(bowl, BOX, constraints=constraints()).fun == pytest.approx(
        expected, abs=1e-3
    )


def test_an_array_that_cannot_be_unpacked_is_one_argument():
    row = {"type": "ineq", "fun": lambda x, c: 1 - c @ x, "args": np.array([1.0, 1.0])}
    assert subtangent.minimize(bowl, BOX, constraints=row).fun == pytest.approx(2, abs=1e-3)


def test_callbacks():
    results, points = [], []

    def told(*, intermediate_result):
        results.append(intermediate_result)

    subtangent.minimize(bowl, BOX, callback=told)
    assert results and results[-1].fun == pytest.approx(0, abs=1e-6)
    scipy.optimize.minimize(bowl, [0, 0], method=subtangent.minimize, callback=points.append)
    assert points[-1] == pytest.approx([1, 2], abs=1e-3)


def test_as_a_method_of_scipy():
    def with_gradient(x, shift):
        return bowl(x, shift), 2 * (x - [1, 2 + shift])

    options = {"args": (0.5,), "bounds": BOX, "constraints": ROW, "tol": 1e-7}
    for function, jac in ((bowl, None), (with_gradient, True)):
        ours, theirs = (
            scipy.optimize.minimize(function, [0, 0], jac=jac, method=method, **options)
            for method in (subtangent.minimize, "SLSQP")
        )
        assert ours.status == "optimal" and ours.x == pytest.approx(theirs.x, abs=1e-3)
        assert ours.gap <= 1e-7 * ours.fun


def test_options_through_scipy():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="maxiter"):
        result = scipy.optimize.minimize(
            lambda x: (x[0] - 1.4) ** 2,
            [0],
            method=subtangent.minimize,
            options={"integrality": [1], "maxiter": 5, "disp": False},
        )
    assert result.success and result.x == [1]
