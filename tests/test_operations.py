"""Operation lists: batches, derivatives, intervals and structure."""

import casadi
import chebyquad
import expressions
import heat_exchanger
import kinetics
import network
import numpy as np
import paper
import pytest
import scipy.optimize
import separable
from checks import FIELDS, assert_relaxes, assert_same, samples

import subtangent
from subtangent.operations import recording

SAMPLES = [
    (paper.example, [-1, -2], [1, 2]),
    (paper.g, [-2] * 3, [3] * 3),
    (kinetics.misfit, [0.1, 0.1], [2, 2]),
    (heat_exchanger.cost, [200, 18], [2000, 30]),
    (network.predict, [-1] * 3, [1] * 3),
    (chebyquad.residuals, [0] * 4, [1] * 4),
]


@pytest.mark.parametrize(
    ("function", "lower", "upper"), SAMPLES, ids=lambda x: getattr(x, "__name__", "")
)
def test_backends_agree_on_the_samples(backend, function, lower, upper):
    relaxed, points = subtangent.relax(function), np.array(samples(lower, upper, 20))
    assert_relaxes(function, relaxed.using("python"), lower, upper)
    batch = relaxed.using("operations").batch(points, lower, upper)
    assert batch.valid.all()
    for k in range(-21, 0, 4):
        row = subtangent.Result(*(getattr(batch, field)[k] for field in FIELDS))
        assert_same(row, relaxed.using(backend).adjoint(points[k], lower, upper))


def test_a_row_outside_the_domain_spoils_no_other():
    relaxed = subtangent.relax(lambda a, b: np.log(a) / b).using("operations")
    lowers = np.tile([1.0, 1.0], (40, 1))
    lowers[[3, 17], [0, 1]] = -1
    batch = relaxed.batch(np.full((40, 2), 1.5), lowers, 2)
    assert np.flatnonzero(~batch.valid).tolist() == [3, 17] and batch.cv[3] == -np.inf
    assert batch.cv[batch.valid] == pytest.approx(relaxed.adjoint([1.5, 1.5], 1, 2).cv)
    with pytest.raises(subtangent.BoxError, match="box 3, a: the point"):
        relaxed.batch(lowers, 1, 2)


def test_threads_and_a_fork_give_the_same_batch(folder):
    printed = folder.python("""
        import os, numpy as np, subtangent
        f = subtangent.relax(lambda x: np.sum(np.sin(x[1:] * x[:-1]))).using("operations", 4)
        points = np.random.default_rng(0).uniform(1, 2, (5000, 10))
        one, four = f.using("operations", 1).batch(points, 1, 2).cv, f.batch(points, 1, 2).cv
        if os.fork() == 0:
            os._exit(0 if np.array_equal(f.batch(points, 1, 2).cv, one) else 1)
        print(np.array_equal(one, four), os.wait()[1])
    """)
    assert printed.split() == ["True", "0"]


def _casadi_derivatives(text, point):
    names = {
        "sqrt",
        "exp",
        "log",
        "sin",
        "cos",
        "tan",
        "asin",
        "acos",
        "atan",
        "sinh",
        "cosh",
        "tanh",
        "erf",
    }
    library = {name: getattr(casadi, name) for name in names} | {
        "abs": casadi.fabs,
        "max": casadi.fmax,
        "min": casadi.fmin,
    }
    library |= {"erfc": lambda x: 1 - casadi.erf(x), "xlog": lambda x: x * casadi.log(x)}
    library["lmtd"] = lambda a, b: (a - b) / casadi.log(a / b)
    x = casadi.SX.sym("x", len(point))
    hessian, gradient = casadi.hessian(eval(text.replace("m.", ""), library | {"x": x}), x)
    return [np.array(part) for part in casadi.Function("f", [x], [gradient, hessian])(point)]


def test_derivatives_match_casadi_and_lie_in_their_intervals():
    checked = 0
    for seed in range(150):
        text, lower, upper, point = expressions.case(seed)
        relaxed = subtangent.relax(expressions.function_of(text)).using("operations")
        try:
            low, high = relaxed.interval_gradient(lower, upper)
        except subtangent.DomainError:
            continue
        gradient, hessian = _casadi_derivatives(text, point)
        close = {"rtol": 1e-7, "atol": 1e-9, "err_msg": text}
        np.testing.assert_allclose(relaxed.gradient(point), gradient.ravel(), **close)
        np.testing.assert_allclose(relaxed.hessian(point), hessian, **close)
        np.testing.assert_allclose(relaxed.hessian_vector(point, lower), hessian @ lower, **close)
        for at in samples(lower, upper, 10)[-18:-8]:
            slope = relaxed.gradient(at)
            slack = 1e-9 * (1 + abs(slope))
            assert np.all((low <= slope + slack) & (slope <= high + slack)), text
        checked += 1
    assert checked > 130


def test_chebyquad_matches_casadi():
    from derivatives import casadi_chebyquad

    start = np.arange(1, 51) / 51
    gradient, jacobian, hessian = (np.array(f(start)) for f in casadi_chebyquad(50))
    objective, residuals = (
        subtangent.relax(f).using("operations") for f in (chebyquad.chebyquad, chebyquad.residuals)
    )
    np.testing.assert_allclose(objective.gradient(start), gradient.ravel(), atol=1e-10)
    np.testing.assert_allclose(residuals.gradient(start), jacobian, atol=1e-10)
    np.testing.assert_allclose(objective.hessian(start), hessian, atol=1e-8)


@pytest.mark.parametrize("second", ["hess", "hessp"])
def test_derivatives_serve_scipy(second):
    f = subtangent.relax(lambda x: np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))
    option = {second: f.hessian if second == "hess" else f.hessian_vector}
    found = scipy.optimize.minimize(f, np.zeros(3), jac=f.gradient, method="trust-ncg", **option)
    assert found.x == pytest.approx(np.ones(3), abs=1e-3)


def test_narrowing_keeps_every_point_that_fits():
    circle = subtangent.relax(lambda x: x[0] ** 2 + np.exp(x[1])).using("operations")
    lower, upper = circle.narrow([-9, 0], [9, 9], 0, 5)
    assert [*lower, *upper] == pytest.approx([-2, 0, 2, np.log(5)], abs=1e-3)
    assert circle.narrow([-9, 0], [9, 9], -1, 0.5) is None
    for seed in range(150):
        text, lower, upper, point = expressions.case(seed)
        function = expressions.function_of(text)
        with np.errstate(all="ignore"):
            value = function(point)
        if np.isfinite(value):
            box = (
                subtangent.relax(function)
                .using("operations")
                .narrow(lower, upper, value - 1e-12, value + 1e-12)
            )
            assert np.all((box[0] <= point) & (point <= box[1])), text


@pytest.mark.parametrize(
    ("function", "nested"),
    [
        (separable.styblinski_tang, []),
        (separable.exponential, []),
        (separable.recursive_exponential, [(0, 1), (0, 1, 2)]),
        (separable.shubert, [(0, 1), (0, 1, 2)]),
        (separable.salomon, []),
    ],
)
def test_separators_of_the_paper(function, nested):
    found = subtangent.relax(function).operations(np.ones(4)).separators()
    assert found == [(0,), (1,), (2,), (3,), *nested]


def test_separators_group_terms_and_factors():
    def model(x):
        return x[0] * x[1] + np.exp(x[2]) * x[4] * np.sin(x[2] + x[3]) + np.cos(x[0]) + x[1] ** 2

    assert subtangent.relax(model).operations(np.ones(5)).separators() == [
        (0, 1),
        (2, 3),
        (2, 3, 4),
    ]
    chain = subtangent.relax(lambda x: np.sum(x[1:] * x[:-1]))
    assert chain.operations(np.ones(4)).separators() == []


def test_quadratic():
    form = (
        subtangent.relax(lambda x: (x[0] - 2 * x[1] + 1) ** 2 / 2 + x[1])
        .operations([0, 0])
        .quadratic()
    )
    assert (form.constant, form.linear.tolist()) == (0.5, [1, -1])
    assert form.quadratic.tolist() == [[0.5, -1], [-1, 2]]
    assert subtangent.relax(lambda x: x[0] ** 2 * x[1]).operations([0, 0]).quadratic() is None


def test_a_list_shares_operations_and_keeps_sums_long():
    def model(x):
        first, second, total = np.exp(x[0]), np.exp(x[0]), 0.0
        for value in x:
            total += 2 * value
        return total + first * second

    listed = subtangent.relax(model).operations(np.ones(30))
    assert len(listed) == 3 and "v31 = exp(x0)".split("= ")[1] in str(listed)
    assert listed.interval_adjoints(0, 1)["v30"] == pytest.approx((2, 2 * np.e))


def test_too_large_to_record():
    relaxed = subtangent.relax(paper.f)
    with pytest.raises(
        subtangent.Error, match=f'{recording.MAX_OPERATIONS:,} operations. The "compiled"'
    ):
        relaxed.operations(np.ones(recording.MAX_OPERATIONS + 1))


def test_tight_rules_evaluate_each_node_of_a_chain_once():
    def decay(k):
        amount, total = 1.0, 0.0
        for _ in range(60):
            amount = amount - 0.02 * k[0] * amount
            total = total + k[1] * amount
        return total

    engine = subtangent.relax(decay, rules="tight")._engine
    tight = engine.evaluator(engine.layout.point([1.0, 1.0]), [None])[0].tight
    assert 60 < len(tight.univariates.node) < len(tight.operations.nodes)
