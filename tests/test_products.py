"""jvp, vjp, weighted adjoints, sparse derivatives and Taylor coefficients."""

import constructs
import mpmath as mp
import numpy as np
import pytest
from scipy import interpolate, optimize, special
from test_constructs import POINT, public_functions

import subtangent
from subtangent.operations import taylor
from subtangent.runtime.rules.registry import RULES

X, WEIGHTS = np.linspace(0.3, 1.4, 12), np.array([1.5, -2.0, 0.5, -0.25])


def mixed(x):
    total = np.sum(x[1:] * np.sin(x[:-1]))
    guarded = np.sqrt(x[0] - 1.0) if x[0] > 1 else x[1] ** 3
    root = subtangent.root(lambda z: z**3 + z - x[2] * x[3], 0, 2)
    return np.array([total**2, guarded / x[4], root + total, x[5]])


def differences(function, x, step=1e-5):
    return np.stack(
        [(function(x + h) - function(x - h)) / (2 * step) for h in step * np.eye(len(x))], -1
    )


def test_products_and_sparse_derivatives_match_differences():
    relaxed, jacobian = subtangent.relax(mixed), differences(mixed, X)
    np.testing.assert_allclose(relaxed.jvp(X, X[::-1]), jacobian @ X[::-1], atol=1e-6)
    np.testing.assert_allclose(relaxed.vjp(X, WEIGHTS), WEIGHTS @ jacobian, atol=1e-6)
    np.testing.assert_allclose(relaxed.sparse_jacobian(X).toarray(), jacobian, atol=1e-6)
    hessian = differences(lambda x: relaxed.vjp(x, WEIGHTS), X)
    np.testing.assert_allclose(relaxed.sparse_hessian(X, WEIGHTS).toarray(), hessian, atol=1e-5)


def test_rows_that_share_long_code():
    def recurrence(x):
        y, rows = np.sum(x), []
        for k in range(150):
            y = np.sin(y) + x[k % 12]
            rows.append(y)
        return np.array(rows)

    found = subtangent.relax(recurrence).sparse_jacobian(X).toarray()
    np.testing.assert_allclose(found, differences(recurrence, X), atol=1e-6)


@pytest.mark.slow
def test_every_construct_agrees_with_its_dense_derivatives():
    for function in public_functions(constructs)[::3]:
        relaxed, x = subtangent.relax(function, check=False), POINT
        gradient, hessian = relaxed.gradient(x), relaxed.hessian(x).reshape(-1, 4, 4)
        weights, gradient = np.arange(1.0, len(hessian) + 1), gradient.reshape(-1, 4)
        series = relaxed.taylor(x, x, 2).reshape(-1, 3)
        for found, expected in [
            (relaxed.sparse_jacobian(x).toarray(), gradient),
            (relaxed.sparse_hessian(x, weights).toarray(), np.tensordot(weights, hessian, 1)),
            (series[:, 1:].T, [gradient @ x, hessian @ x @ x / 2]),
        ]:
            np.testing.assert_allclose(found, expected, 1e-8, 1e-9, err_msg=function.__name__)


@pytest.mark.parametrize("rules", ["classic", "tight"])
@pytest.mark.parametrize("weights", [WEIGHTS, [0, -1, 0, 0], [0, 0, 0, 0]])
def test_a_negative_weight_swaps_the_relaxations(rules, weights):
    def outputs(x):
        return np.array([np.exp(x[0]) * x[1], x[0] / x[2], np.log(x[1]), x[2]])

    relaxed, given, w = subtangent.relax(outputs, rules=rules), (X[:3], 0.1, 2), np.array(weights)
    each, total = relaxed.adjoint(*given), relaxed.weighted_adjoint(*given, weights)
    up, down = np.maximum(w, 0), np.minimum(w, 0)
    assert up @ each.cv + down @ each.cc - 1e-12 <= total.cv <= w @ outputs(X[:3]) + 1e-12
    assert up @ each.cc + down @ each.cv + 1e-12 >= total.cc >= w @ outputs(X[:3]) - 1e-12
    if rules == "classic":
        expected = up @ each.cv_subgradient + down @ each.cc_subgradient
        np.testing.assert_allclose(total.cv_subgradient, expected, atol=1e-12)
    with pytest.raises(subtangent.DomainError):
        relaxed.weighted_adjoint(X[:3], -1, 2, weights)


@pytest.mark.slow
def test_the_nonzeros_follow_the_structure_and_fit_trust_constr():
    def chain(x):
        return np.sum((x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    objective, rows = subtangent.relax(chain), subtangent.relax(lambda x: x[1:] * x[:-1])
    assert objective.sparse_hessian(np.full(2000, 0.7)).nnz == 3 * 2000 - 2
    assert rows.sparse_jacobian(np.zeros(2000)).nnz == 2 * 1999
    limit = optimize.NonlinearConstraint(rows, -1, 4, rows.sparse_jacobian, rows.sparse_hessian)
    result = optimize.minimize(
        chain, np.full(10, 0.5), method="trust-constr", constraints=[limit],
        jac=objective.gradient, hess=objective.sparse_hessian,
    )  # fmt: skip
    np.testing.assert_allclose(result.x, 1.0, atol=1e-2)


def test_a_problem_from_a_file(tmp_path):
    import pyomo.environ as pyo

    model = pyo.ConcreteModel()
    model.x = pyo.Var([0, 1], bounds=(0.1, 2))
    model.cost = pyo.Objective(expr=model.x[0] ** 2 * model.x[1] ** 2)
    model.limit = pyo.Constraint(expr=pyo.exp(model.x[0] + model.x[1]) <= 9)
    model.write(str(tmp_path / "model.nl"))
    problem, e = subtangent.read_nl(tmp_path / "model.nl"), np.exp(2.0)
    np.testing.assert_allclose(problem.sparse_jacobian([1, 1]).toarray(), [[2, 2], [e, e]])
    np.testing.assert_allclose(problem.sparse_hessian([1, 1]).toarray(), [[2, 4], [4, 2]])
    np.testing.assert_allclose(
        problem.sparse_hessian([1, 1], [0, 2]).toarray(), np.full((2, 2), 2 * e)
    )


#: A list has no node for the first three, and the others have no series of their own.
WITHOUT_SERIES = ("add", "sub", "scale", "meet", "select", "root", "a declared function")


@pytest.mark.parametrize(
    "rule", [r for r in RULES if r.name not in WITHOUT_SERIES], ids=lambda r: r.name
)
def test_each_rule_has_the_series_of_mpmath(rule):
    from test_rules import REFERENCES

    reference, parameters = REFERENCES[rule.name]
    checked = 0
    for p in parameters:
        for at in [(0.3, 1.9), (1.7, 1.71), (-0.6, 0.2)]:
            lines = [[a, b, 0.1] + [0.0] * 6 for a, b in zip(at, (0.5, -0.3))][: rule.arity]
            if rule.inside and not rule.inside(*((line[0],) * 4 for line in lines), p):
                continue

            def along(t, lines=lines, p=p):
                return reference(*(line[0] + line[1] * t + line[2] * t * t for line in lines), p)

            with mp.workdps(50):
                expected = [float(c) for c in mp.taylor(along, 0, 8)]
            found = taylor._applied(rule, [taylor.Series(np.array(line)) for line in lines], p)
            np.testing.assert_allclose(found.terms, expected, rtol=1e-8, atol=1e-11)
            checked += 1
    assert checked


def test_a_series_through_a_root_and_a_spline():
    spline = interpolate.CubicSpline([0, 1, 2, 3], [0, 1, 8, 27])

    def function(x):
        return [subtangent.root(lambda z: z * np.exp(z) - x, 0, 2), spline(x), (x - 1.5) ** 5]

    expected = [
        [float(c) for c in mp.taylor(exact, 0, 12)]
        for exact in (
            lambda t: mp.lambertw(1.5 + 2 * t),
            lambda t: (1.5 + 2 * t) ** 3,
            lambda t: 32 * t**5,
        )
    ]
    np.testing.assert_allclose(subtangent.relax(function).taylor(1.5, 2.0, 12), expected, atol=1e-9)


def test_bad_arguments():
    relaxed = subtangent.relax(mixed)
    for call, error, words in [
        (lambda: relaxed.vjp(X, [1, 2]), subtangent.BoxError, r"shape \(4,\)"),
        (lambda: relaxed.vjp(X, [1, 2, np.nan, 4]), subtangent.BoxError, "entry 2"),
        (lambda: relaxed.sparse_hessian(X), subtangent.UsageError, "need weights"),
        (lambda: relaxed.taylor(X, X, -1), subtangent.UsageError, "order"),
    ]:
        with pytest.raises(error, match=words):
            call()


@pytest.mark.parametrize(
    ("function", "reference", "at"),
    [
        (lambda x: special.i0(x), lambda x: mp.besseli(0, x), 0.0),
        (lambda x: special.i1(x), lambda x: mp.besseli(1, x), 1e-3),
        (lambda x: special.k0(x), lambda x: mp.besselk(0, x), 1.5),
        (lambda x: special.k1(x), lambda x: mp.besselk(1, x), 4.0),
        (lambda x: special.gammaln(x), lambda x: mp.log(abs(mp.gamma(x))), -1.4),
        (lambda x: special.lambertw(x).real, mp.lambertw, 0.0),
        (lambda x: special.lambertw(x, -1).real, lambda x: mp.lambertw(x, -1), -0.2),
    ],
)
def test_the_series_of_a_special_function(function, reference, at):
    expected = [float(c) for c in mp.taylor(lambda t: reference(at + t / 2), 0, 6)]
    found = subtangent.relax(function).taylor(at, 0.5, 6)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-14)


def test_the_series_of_an_elemental_comes_from_what_can_be_read():
    declared = {"curvature": "convex", "domain": (1.0, 9.0)}
    integral = subtangent.elemental(derivative=lambda x: np.exp(x) / x, **declared)(special.expi)
    expected = [float(c) for c in mp.taylor(lambda t: mp.ei((1.2 + t) ** 2), 0, 7)]
    found = subtangent.relax(lambda x: integral(x * x)).taylor(1.2, 1.0, 7)
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    opaque = subtangent.elemental(derivative=lambda x: special.ivp(2, x), **declared)(
        lambda x: special.iv(2, x)
    )
    relaxed = subtangent.relax(lambda x: opaque(x))
    assert relaxed.taylor(2.0, 1.0, 2)[2] == pytest.approx(special.ivp(2, 2.0, 2) / 2)
    with pytest.raises(subtangent.UnsupportedCode, match="at most 2"):
        relaxed.taylor(2.0, 1.0, 3)


@pytest.mark.parametrize(
    ("function", "hessian"),
    [
        (lambda x: np.hypot(x[0], 1 + x[1]), [[1, 0], [0, 0]]),
        (lambda x: np.linalg.norm([x[0], x[1], 2.0]), [[0.5, 0], [0, 0.5]]),
        (lambda x: np.linalg.norm(x) ** 2 + abs(x[0]) ** 2, [[4, 0], [0, 2]]),
        (lambda x: np.hypot(x[0], 2 * x[1]) ** 2, [[2, 0], [0, 8]]),
    ],
)
def test_a_kink_that_cancels_hides_no_curvature(function, hessian):
    relaxed = subtangent.relax(function)
    np.testing.assert_allclose(relaxed.hessian([0, 0]), hessian)
    np.testing.assert_allclose(relaxed.sparse_hessian([0, 0]).toarray(), hessian)
    assert relaxed.taylor([0, 0], [1, 0], 2)[2] == pytest.approx(hessian[0][0] / 2)


@pytest.mark.parametrize(
    ("function", "series"),
    [
        (lambda x: abs(x * x - x), [0, 1, -1, 0]),
        (lambda x: max(x**3, x * x) + min(x, -x), [0, -1, 1, 0]),
        (lambda x: np.linalg.norm([3 * x, 4 * x]) * np.exp(x), [0, 5, 5, 2.5]),
    ],
)
def test_the_series_at_a_kink_is_that_for_positive_steps(function, series):
    np.testing.assert_allclose(subtangent.relax(function).taylor(0.0, 1.0, 3), series, atol=1e-14)


def test_a_matern_kernel_has_its_curvature_at_its_centre():
    def kernel(x):
        r = np.sqrt(5 * np.sum((x - 1) ** 2))
        return (1 + r + r * r / 3) * np.exp(-r)

    relaxed, expected = subtangent.relax(kernel), -5 / 3 * np.eye(2)
    np.testing.assert_allclose(relaxed.hessian([1, 1]), expected, atol=1e-6)
    np.testing.assert_allclose(relaxed.sparse_hessian([1, 1]).toarray(), expected, atol=1e-6)
    np.testing.assert_allclose(relaxed.taylor([1, 1], [1, 0], 3), [1, 0, -5 / 6, 0], atol=1e-12)
    assert subtangent.relax(lambda x: x * abs(x)).hessian(0.0) == 0.0  # This kink is a true one.
