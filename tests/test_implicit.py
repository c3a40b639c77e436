"""Solves inside a model, against closed forms, SciPy and the published examples."""

import math
from pathlib import Path

import numpy as np
import pytest
from checks import assert_relaxes, assert_supports
from expressions import module_from
from scipy import optimize

import subtangent
from subtangent.operations.derivatives import values_at
from subtangent.operations.implicit.cramer import by_cramers_rule
from subtangent.operations.roots import ROOT


def quadratic(z, p):
    return z * z + p * z + 4


def upper_root(x):
    return subtangent.root(quadratic, -0.78, -0.4, args=(x[0] + x[1],))


def pair(z, p):
    return [z[0] ** 2 + z[1] ** 2 + p[0] * z[0] + 4, z[0] + p[1] * z[1]]


def system(x):
    return subtangent.root(pair, [-1.5, 0], [0, 0.5], args=(x + 2.5,))


def closure(x):
    return x[1] * subtangent.root(lambda z: z**3 + z - x[0], 0, 3)


def bracketed(x):
    return optimize.brentq(lambda z, a: z * math.exp(z) - a, 0, 5, args=(x[0] * x[1],), xtol=1e-15)


def by_root_scalar(x):
    return optimize.root_scalar(lambda z: z**3 - x[0] / x[1], bracket=[0, 2], xtol=1e-15).root


def nested(x):
    return subtangent.root(
        lambda z: z - x[1] * subtangent.root(quadratic, -0.8, -0.3, 2 * x[0]), -9, 0
    )


def in_an_arm(x):
    return subtangent.root(lambda z: z * z - x[0] + 3.5, 0.0, 2.0) if x[0] > 3.6 else x[1]


def truss(x):
    stiffness = np.array([[x[0] + x[1], -x[1]], [-x[1], x[1] + 4.0]])
    return np.linalg.solve(stiffness, [1.0, x[0]])[1] + np.linalg.inv(stiffness)[0, 1]


def clipped_minimiser(x):
    return subtangent.argmin(lambda z: (z - x[0]) ** 2 + 0.1 * x[1] * z, 3.0, 4.0)


def constrained_minimiser(x):
    limit = {"type": "ineq", "fun": lambda z: x[1] - z[0] - z[1]}
    return subtangent.argmin(lambda z: np.sum((z - x[0]) ** 2), [0, 0], [5, 5], (), limit)[0]


ROOTS = [upper_root, system, closure, bracketed, by_root_scalar, nested, in_an_arm, truss]
MINIMISERS = [clipped_minimiser, constrained_minimiser]
LOWER, UPPER = [3.0, 3.0], [4.5, 4.5]


@pytest.mark.slow
@pytest.mark.parametrize("function", ROOTS + MINIMISERS, ids=lambda f: f.__name__)
def test_relaxations_hold_the_plain_function(function):
    points = np.random.default_rng(0).uniform(LOWER, UPPER, (8, 2))
    values = np.array([np.ravel(function(x)) for x in points])
    for backend, mode in [("python", "forward"), ("python", "adjoint"), ("operations", "adjoint")]:
        relaxed = getattr(subtangent.relax(function).using(backend), mode)
        for at in points[:3]:
            found = relaxed(at, LOWER, UPPER)
            slopes = [
                np.reshape(s, (-1, 2)).T for s in (found.cv_subgradient, found.cc_subgradient)
            ]
            assert (found.lower <= values + 1e-7).all() and (values <= found.upper + 1e-7).all()
            assert (found.cv + (points - at) @ slopes[0] <= values + 1e-7).all()
            assert (found.cc + (points - at) @ slopes[1] >= values - 1e-7).all()


@pytest.mark.slow
@pytest.mark.parametrize("function", ROOTS + MINIMISERS, ids=lambda f: f.__name__)
def test_bounds_close_in_on_a_point(function):
    x = np.array([3.8, 3.4])
    low, high = subtangent.relax(function).bounds(x - 1e-4, x + 1e-4)
    assert np.max(np.subtract(high, low)) < 1e-2


@pytest.mark.parametrize("function", ROOTS + MINIMISERS, ids=lambda f: f.__name__)
def test_derivatives_match_differences(function):
    relaxed, x, steps = subtangent.relax(function), np.array([3.8, 3.4]), 1e-3 * np.eye(2)
    for derivative, of in ((relaxed.gradient, function), (relaxed.hessian, relaxed.gradient)):
        expected = np.stack([(of(x + h) - of(x - h)) / 2e-3 for h in steps], -1)
        np.testing.assert_allclose(derivative(x), expected, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_random_implicit_functions(seed):
    a, b, c, d = np.random.default_rng(seed).uniform(0.1, 1.0, 4)

    def function(x):
        def rising(z):
            return (
                z + a * z**3 + b * x[0] ** 2 * np.tanh(z) - c * np.sin(3 * x[1]) - d * x[0] * x[1]
            )

        return subtangent.root(rising, -4, 4)

    assert_relaxes(function, subtangent.relax(function), [-1, -0.5], [1, 1.5], 1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_systems(seed):
    random = np.random.default_rng(seed)
    size = 2 + seed % 2
    matrix = 2 * np.eye(size) + random.uniform(-0.5, 0.5, (size, size))
    mixing, growth = random.uniform(-1, 1, (size, 2)), random.uniform(0.1, 1, size)

    def function(x):
        def balances(z):
            return matrix @ z + growth * z**3 * (1 + x[0] ** 2) - np.sin(mixing @ x)

        z = subtangent.root(balances, np.full(size, -3.0), np.full(size, 3.0))
        return z + np.linalg.solve(matrix + np.diag(growth) * x[1] ** 2, mixing @ x)

    assert subtangent.verify(subtangent.relax(function), [-1, -0.5], [1, 1.5]).ok
    assert_relaxes(function, subtangent.relax(function), [-0.2, 0.3], [0.4, 0.9], 0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_random_minimisers(seed):
    a, b, c, d = np.random.default_rng(seed).uniform(0.2, 1.0, 4)

    def function(x):
        def objective(z):
            return a * z * z + b * np.exp(z * x[0]) - 3 * c * z * x[1] + (seed % 2) * d * abs(z)

        return subtangent.argmin(objective, -1.0, 0.8)

    relaxed, lower, upper = subtangent.relax(function), np.array([-1, -0.5]), np.array([1, 1.5])
    for width in (1.0, 0.1):
        ends = 0.2 + width * (lower - 0.2), 0.2 + width * (upper - 0.2)
        assert_supports(function, relaxed.adjoint(ends[0], *ends), ends[0], *ends, 1e-6)


@pytest.mark.slow
def test_a_tolerance_that_holds_the_gap_open_is_named():
    def cost(x):
        z = optimize.bisect(lambda z: z**3 + z - x[0], -3, 3, xtol=1e-2)
        return (z - 0.5) ** 2 + 0.3 * x[0]

    result = subtangent.minimize(cost, [(-2, 2)])
    assert result.status == "unresolved" and "xtol" in result.message
    assert result.bound <= min(cost([x]) for x in np.linspace(0.3, 0.4, 2001))


@pytest.mark.slow
def test_where_there_is_no_root():
    with pytest.raises(subtangent.DomainError):
        upper_root([1.0, 1.0])
    with pytest.raises(subtangent.DomainError, match=r"test_implicit.py:\d+"):
        subtangent.relax(upper_root).bounds([0, 0], [1, 1])
    result = subtangent.minimize(lambda x: x[0] + 0 * upper_root(x), [(0, 5), (3, 3)])
    assert result.bound <= 0.78 + 4 / 0.78 - 3 <= result.fun + 1e-6 < result.bound + 1e-2


@pytest.mark.slow
def test_several_roots_are_covered_and_not_proved():
    def function(x):
        return subtangent.root(lambda z: z * z - x[0], -3, 3)

    low, high = subtangent.relax(function).bounds([1], [4])
    assert low <= -2 and high >= 2
    sign = np.sign(function([4.0]))
    result = (subtangent.maximize if sign < 0 else subtangent.minimize)(function, [(3, 4)])
    assert result.status == "unresolved" and "several answers" in result.message
    assert result.fun == pytest.approx(function(result.x))


def test_a_solver_with_no_bracket_is_refused_with_the_rewrite():
    with pytest.raises(subtangent.UnsupportedCode, match="subtangent.root"):
        subtangent.relax(lambda x: optimize.fsolve(quadratic, -0.5, args=(x,))[0]).bounds(6, 9)


def diodes(z, p):
    currents = np.array([1e-9, 1.98e-9, 1e-9]) * (np.exp(38 * z) - 1)
    return currents + np.array([
        p[0] * z[0] - 1.6722 * z[1] + 0.6689 * z[2] - 8.0267,
        0.6622 * z[0] + p[1] * z[1] + 0.6622 * z[2] + 4.0535,
        z[0] - z[1] + p[2] * z[2] - 6,
    ])  # fmt: skip


def circuit(p):
    z = subtangent.root(diodes, [0.518, -3.9748, 0.3296], [0.5847, -3.0464, 0.5827], args=(p,))
    d = np.array([37.3692, 18.5805, 6.25]) * (p - np.array([0.602, 1.211, 3.6]))
    links = [j * (j - 1) * (z[1] - z[0]) + z[0] - z[1] + z[2] for j in range(3)]
    return sum((d[j] ** 2 + d.sum() - d[j] - 5 * links[j]) ** 2 for j in range(3))


def test_the_published_optimum():
    result = subtangent.minimize(circuit, [(0.602, 0.7358), (1.211, 1.4801), (3.6, 4.4)])
    assert result.status == "optimal" and result.fun == pytest.approx(626.565, abs=1e-3)


@pytest.mark.slow
def test_a_root_in_a_constraint():
    limit = optimize.NonlinearConstraint(closure, -np.inf, 4.0)
    result = subtangent.maximize(
        lambda x: x[0] + x[1], list(zip(LOWER, UPPER)), constraints=[limit]
    )
    grid = np.linspace(3, 4.5, 301)
    best = max(a + b for a in grid if (b := 4.0 / closure([a, 1.0])) >= 3)
    assert result.status == "optimal" and best - 1e-6 <= result.bound <= best + 1e-2


def test_the_published_enclosures_and_planes():
    found = subtangent.relax(lambda p: subtangent.root(quadratic, -0.78, -0.4, p)).adjoint(
        7.5, 6, 9
    )
    assert -0.6307841 <= found.cv <= (math.sqrt(7.5**2 - 16) - 7.5) / 2 <= found.cc <= -0.5209112
    low, _ = subtangent.relax(lambda p: subtangent.root(quadratic, -10, -5, p)).bounds(6, 9)
    assert -8.54 < low <= -8.531128
    low, high = subtangent.relax(system).bounds([2.5, 2.5], [4.5, 4.5])
    assert (low >= [-1.04244, 0.047378]).all() and (high <= [-0.492758, 0.208487]).all()


@pytest.mark.slow
def test_a_generated_module_shows_the_residual_as_a_helper(folder):
    folder.write("pipe.py", (Path(__file__).parents[1] / "samples" / "pipe.py").read_text())
    folder.subtangent("generate", "pipe.py", "-f", "yearly_cost")
    text = (folder.path / "pipe_mc.py").read_text()
    cost = module_from(text).yearly_cost
    assert "def colebrook_adjoint(" in text and subtangent.verify(cost, [0.2], [0.4]).ok
    rows = cost.batch([[0.2], [0.3], [0.35], [0.4]], [0.2], [0.4])
    assert rows.cv[1] == pytest.approx(cost.adjoint([0.3], [0.2], [0.4]).cv)
    assert (
        "root"
        in folder.subtangent(
            "explain", "pipe.py:yearly_cost", "--lower", "0.2", "--upper", "0.4", "--size", "1"
        ).stdout
    )


def lasso(x):
    return subtangent.argmin(lambda z: 0.5 * (z - x[0]) ** 2 + abs(z - x[1] ** 2), -2, 2)


def corner(x):
    return subtangent.argmin(lambda z: max(z - x[0], 2 * (x[1] - z)), -2, 2)


def jump(x):
    return optimize.brentq(lambda z: z - x[0] + (1 if z > x[1] else -1), -5, 5)


def fused(x):
    def objective(z):
        return (z[0] - x[0]) ** 2 + 3 * (z[1] - x[1]) ** 2 + 50 * abs(z[0] - z[1])

    return subtangent.argmin(objective, [-2, -2], [2, 2])[0]


def on_a_circle(x):
    """The point of the unit circle that is nearest to (1, 2 x[0]), by an exact penalty."""

    def objective(z):
        return (z[0] - 1) ** 2 + (z[1] - 2 * x[0]) ** 2 + 3 * max(z[0] ** 2 + z[1] ** 2 - 1, 0)

    return subtangent.argmin(objective, [0, 0], [2, 2])[0]


@pytest.mark.parametrize(
    ("function", "gradient", "series"),
    [
        (fused, [0.25, 0.75], [0.4375, 1, 0]),
        (on_a_circle, [-(1.25**-1.5), 0], [1.25**-0.5, -(1.25**-1.5), -(1.25**-2.5)]),
        (lasso, [0, 1], [0.25, 1, 1]),
        (corner, [1 / 3, 2 / 3], [1.25 / 3, 1, 0]),
        (jump, [0, 1], [0.5, 1, 0]),
    ],
)
def test_an_answer_on_a_kink_follows_it(function, gradient, series):
    relaxed = subtangent.relax(function)
    np.testing.assert_allclose(relaxed.gradient([0.25, 0.5]), gradient, atol=1e-7)
    np.testing.assert_allclose(relaxed.taylor([0.25, 0.5], [1, 1], 2), series, atol=1e-7)


def test_bounds_hold_a_root_that_is_below_the_tolerance():
    def acidity(x):
        return -math.log10(optimize.brentq(lambda h: h * h + x * h - 1e-14, 1e-14, 1.0))

    low, high = subtangent.relax(acidity, check=False).bounds(0.09, 0.1)
    assert low <= acidity(0.095) <= high + 1e-12


@pytest.mark.slow
def test_verify_passes_over_points_with_no_root():
    assert subtangent.verify(subtangent.relax(upper_root), [2.0, 2.0], [4.0, 4.0]).ok


@pytest.mark.slow
def test_the_solver_gives_up_beside_a_singular_matrix():
    def function(x):
        return np.linalg.solve(np.array([[x[0], 0.0], [0.0, 1.0]]), np.array([x[1], 1.0]))[0]

    result = subtangent.minimize(function, [(-1, 1), (0, 1)], node_limit=600)
    assert result.status != "optimal" and result.bound < -1e6


@pytest.mark.parametrize(
    ("objective", "lower", "upper", "expected"),
    [
        (lambda z: 0.5 / z + z, 1e-3, 1e8, math.sqrt(0.5)),
        (lambda z: (z - 1e-7) ** 2, 0, 1, 1e-7),
        (lambda z: math.exp(z) - 0.5 * z, -500, 500, math.log(0.5)),
        (lambda z: (z - 1.5) ** 4, -5, 5, 1.5),
        (lambda z: np.sum([0.25, 9e4] / z + z), [1e-3, 1e-3], [1e8, 1e8], [0.5, 300]),
    ],
)
def test_the_plain_minimiser_of_a_box_that_is_far_wider_than_its_valley(
    objective, lower, upper, expected
):
    np.testing.assert_allclose(subtangent.argmin(objective, lower, upper), expected, rtol=1e-6)


def steep(x):
    return subtangent.argmin(lambda z: np.exp(z) - x[0] * z, -10, 100)


def on_a_disc(x):
    disc = optimize.NonlinearConstraint(lambda z: z @ z, 0, 1)
    return subtangent.argmin(lambda z: -z @ x, [-2, -2], [2, 2], (), disc)[0]


def refracted(x):
    return subtangent.argmin(lambda z: np.hypot(z, 1) + (z - x[0] + 2) ** 2, -3, 3)


def by_a_norm(x):
    return subtangent.argmin(lambda z: np.linalg.norm([z, x[1]]) + (z - x[0]) ** 2, -3, 3)


def with_its_slope(x):
    return optimize.root_scalar(
        lambda z: (z**3 - x[0], 3 * z * z), bracket=[0, 3], fprime=True
    ).root


@pytest.mark.slow
@pytest.mark.parametrize("function", [steep, on_a_disc, refracted, by_a_norm, with_its_slope])
def test_a_lone_answer_is_enclosed_closely_and_has_its_gradient(function):
    relaxed, x = subtangent.relax(function), np.array([2.0, 1.0])
    np.testing.assert_allclose(relaxed.bounds(x, x), function(x), atol=1e-8)
    differences = [(function(x + h) - function(x - h)) / 2e-3 for h in 1e-3 * np.eye(2)]
    np.testing.assert_allclose(relaxed.gradient(x), differences, atol=1e-5)


def test_a_multiple_root_has_no_second_derivative():
    relaxed = subtangent.relax(lambda x: subtangent.root(lambda z: (z - x) ** 3, 0, 4))
    assert math.isnan(relaxed.hessian(1.53425))


@pytest.mark.slow
def test_reactors_in_series_are_proved():
    def closed_form(x, left=1.0):
        for time in x:
            left = 2 * left / (1 + np.sqrt(1 + 4 * time * left))
        return left + 0.1 * np.sum(x)

    def cost(x):
        left = 1.0
        for time in x:
            left = subtangent.root(lambda z, c, t: c - z - t * z**2, 0, 1, (left, time))
        return left + 0.1 * np.sum(x)

    result = subtangent.minimize(cost, [(0.1, 5)] * 3, node_limit=5000, threads=1)
    least = optimize.minimize(closed_form, [1, 1, 1]).fun
    assert result.status == "optimal" and result.bound <= least <= result.fun + 1e-6


@pytest.mark.slow
def test_springs_in_series_are_proved():
    def cost(k):
        matrix = np.array([[k[0] + k[1], -k[1], 0], [-k[1], k[1] + k[2], -k[2]], [0, -k[2], k[2]]])
        return np.linalg.solve(matrix, [0, 0, 1.0])[2] + 0.3 * sum(k)

    result = subtangent.minimize(cost, [(0.5, 5)] * 3, node_limit=50_000)
    assert result.status == "optimal" and result.bound <= 6 * math.sqrt(0.3) <= result.fun + 1e-9


def rewritten_for_the_solver(function, size):
    source = subtangent.relax(function).operations(np.ones(size))._source
    return source, by_cramers_rule(source, np.tile([0.5, 2.0], (size, 1)))


@pytest.mark.parametrize("size", range(1, 6))
def test_cramers_rule_gives_numpys_solution(size):
    random = np.random.default_rng(size)
    base = 4 * np.eye(size) + random.uniform(-1, 1, (size, size)).round()
    varies = (random.random((size, size)) < 0.5) | np.eye(size, dtype=bool)

    def function(x):
        matrix = np.where(varies, base + np.outer(x, x[::-1]) / 5, base)
        return np.linalg.solve(matrix, np.append(x[1:], 1.0)) + np.linalg.inv(matrix)[0]

    rewritten, x = rewritten_for_the_solver(function, size)[1], random.uniform(0.5, 2, size)
    assert ROOT not in rewritten.graph.code
    np.testing.assert_allclose(values_at(rewritten.graph, x)[rewritten.graph.outputs], function(x))


def test_cramers_rule_is_not_used_where_it_loses_digits():
    def function(x):
        return np.linalg.solve(np.outer([1, 2, 3], [3, 5, 7]) / 7 + 1e-5 * np.diag(x), [1, 0, 1])

    source, rewritten = rewritten_for_the_solver(function, 3)
    assert rewritten is source


@pytest.mark.parametrize("size", [3, 5])
def test_an_ill_conditioned_system_keeps_its_solution(size):
    times = np.linspace(1, 2, 8) + 9 * (size == 3)
    powers = np.vander(times, size)
    matrix, right = powers.T @ powers, powers.T @ np.sin(3 * times)

    def ridge(x):
        return np.linalg.solve(matrix + x * np.eye(size), right)[0]

    relaxed = subtangent.relax(ridge, check=False)
    for x in np.geomspace(1e-8, 1, 25):
        low, high = relaxed.bounds(x, x)
        assert low <= ridge(x) <= high and high - low < 1e-2 * abs(ridge(x))
