"""The global solver never claims what it has not proved."""

import contextlib
import itertools
import math
import os
import signal
import subprocess
import sys

import expressions
import highspy
import numpy as np
import paper
import pytest
import separable
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import subtangent
from subtangent.solver import pool


def hard(x):
    """It does not separate, and takes very many nodes."""
    return np.sum(np.sin(7 * x * np.roll(x, 1)) + np.cos(5 * (x - np.roll(x, 2))))


def assert_proves(result, optimum, sign=1):
    assert result.status == "optimal" and result.success, result.message
    assert result.fun == pytest.approx(optimum, rel=2e-4, abs=3e-6)
    assert sign * result.bound <= sign * optimum + 1e-7 * (1 + abs(optimum))
    assert result.gap == pytest.approx(abs(result.fun - result.bound))


@pytest.mark.parametrize(("size", "mode"), [(10, "forward"), (90, "adjoint")])
def test_figure_2(size, mode):
    assert_proves(subtangent.minimize(paper.g, [(-2, 3)] * size, mode=mode), -1)


@pytest.mark.parametrize(
    ("function", "size", "box", "optimum", "nodes"),
    [
        (separable.styblinski_tang, 8, (-5, 5), -39.16616570377142 * 8, 569),
        (separable.exponential, 4, (-1, 1), -1, 17),
        (separable.recursive_exponential, 8, (-2.1, 2), 1, 549),
        (separable.shubert, 4, (-10, 10), -404.3705, 52728),
        (separable.salomon, 8, (-100, 90), 0, 6556),
    ],
)
def test_separable_functions(function, size, box, optimum, nodes):
    result = subtangent.minimize(function, [box] * size)
    assert_proves(result, optimum)
    assert result.nodes <= nodes and result.fun == function(result.x)


def test_a_separator_that_the_objective_is_not_monotone_in():
    def model(x):
        inner = np.sum(np.sin(3 * x) * x)
        return (inner - 1.234) ** 2 + np.cos(inner) + inner / 9

    result = subtangent.minimize(model, [(-1 - k / 7, 2) for k in range(12)])
    values = np.linspace(-5, 5, 2_000_001)
    assert_proves(result, np.min((values - 1.234) ** 2 + np.cos(values) + values / 9))
    assert result.nodes < 3000


def test_a_separator_with_gaps_in_its_range_is_not_filled_in():
    integers = subtangent.minimize(
        lambda x: (x[0] ** 2 + x[1] ** 2 - 3) ** 2, [(0, 3)] * 2, integrality=1
    )
    steps = subtangent.minimize(lambda x: np.sum((np.floor(x) + 0.5) ** 2), [(-3, 4)] * 3)
    assert_proves(integers, 1)
    assert_proves(steps, 0.75)


@pytest.mark.parametrize("constrained", [False, True])
def test_the_bound_never_passes_a_dense_search(constrained):
    proved = 0
    for seed in range(60):
        text, lower, upper, point = expressions.case(seed)
        function, limit = (
            expressions.function_of(text),
            expressions.function_of("np.sin(3 * x[0]) * x[-1]"),
        )
        grid = np.array(list(itertools.product(*np.linspace(lower, upper, 30).T))).T
        level = limit(point) if constrained else np.inf
        with np.errstate(all="ignore"):
            values = np.where(limit(grid) <= level, function(grid), np.nan)
        constraints = [NonlinearConstraint(limit, -np.inf, level)] * constrained
        result = subtangent.minimize(
            function, Bounds(lower, upper), constraints=constraints, node_limit=3000
        )
        if np.isfinite(values).any():
            best = np.nanmin(values)
            assert result.bound <= best + 1e-9 * (1 + abs(best)), text
        proved += result.success
    assert proved > 55


def test_every_kind_of_constraint():
    """Hock and Schittkowski's problem 71."""
    constraints = [
        {"type": "ineq", "fun": lambda x, least: np.prod(x) - least, "args": (25,)},
        NonlinearConstraint(lambda x: [x @ x], 40, 40),
        LinearConstraint(np.eye(4)[:2], -np.inf, 5),
    ]
    result = subtangent.minimize(
        lambda x, k: x[0] * x[3] * np.sum(x[:k]) + x[2],
        [(1, 5)] * 4,
        args=(3,),
        constraints=constraints,
    )
    assert_proves(result, 17.0140173)


def test_integers():
    def value(x):
        return 3 * x[0] * x[1] - x[2] ** 2 + x[0]

    within = {"type": "ineq", "fun": lambda x: 30.5 - x[0] ** 2 - x[1] * x[2] - x[1] ** 2}
    points = [p for p in itertools.product(range(-4, 7), repeat=3) if within["fun"](p) >= 0]
    result = subtangent.maximize(value, [(-4.5, 6)] * 3, constraints=within, integrality=[1, 1, 1])
    assert_proves(result, max(map(value, points)), -1)
    assert np.array_equal(result.x, result.x.round())


def test_infeasible():
    far = NonlinearConstraint(lambda x: x[0] * x[1] - x[0] - x[1], 0.1, 1)
    result = subtangent.minimize(lambda x: x[0], [(0, 1)] * 2, constraints=far)
    assert (result.status, result.x, result.bound) == ("infeasible", None, math.inf)


def test_undefined_points_are_infeasible():
    assert_proves(subtangent.minimize(lambda x: x[0] * np.log(x[0]), [(-1, 1)]), -1 / math.e)
    assert_proves(
        subtangent.minimize(lambda x: np.sqrt(x[0] - x[1]) + x[1] ** 2 - x[1], [(-1, 1)] * 2), -0.25
    )


def test_an_optimum_where_the_users_code_has_no_value():
    result = subtangent.minimize(lambda x: x[0] - x[0] * math.log(x[0]), [(0, 1)])
    assert_proves(result, 0)
    assert result.x[0] > 0


def test_a_false_report_of_infeasibility_prunes_nothing(monkeypatch):
    monkeypatch.setattr(
        highspy.Highs, "getModelStatus", lambda self: highspy.HighsModelStatus.kInfeasible
    )
    monkeypatch.setattr(
        highspy.Highs, "getDualRay", lambda self: (0, True, np.ones(self.getNumRow()))
    )
    loose = LinearConstraint([[1]], -5, 5)
    result = subtangent.minimize(
        lambda x: x[0] * np.log(x[0]) + np.sin(9 * x[0]) / 9,
        [(-1, 1)],
        constraints=loose,
        node_limit=200,
    )
    x = np.linspace(1e-9, 1, 100_001)
    assert_proves(result, np.min(x * np.log(x) + np.sin(9 * x) / 9))


@pytest.mark.parametrize("constraints", [(), LinearConstraint([[0, 1]], 0, 1)])
def test_an_unbounded_variable_is_named(constraints):
    result = subtangent.minimize(
        lambda x: x[0] + x[1] ** 2, [(None, None), (0, 1)], constraints=constraints
    )
    assert (result.status, result.bound) == ("unresolved", -math.inf) and "x[0]" in result.message


def test_bounds_are_derived():
    assert_proves(
        subtangent.minimize(lambda x: np.sum(x**4 - 3 * x**2) + (x[0] - x[1]) ** 2, x0=[1, 1]), -4.5
    )
    disc = NonlinearConstraint(lambda x: x @ x, 0, 2)
    assert_proves(
        subtangent.minimize(lambda x: x[0] * x[1], [(None, None)] * 2, constraints=disc), -1
    )


def test_a_node_too_thin_to_split_keeps_its_bound():
    result = subtangent.minimize(lambda x: 1 / (x[0] ** 2 - 2), [(0, 2)])
    assert (result.status, result.bound) == ("unresolved", -math.inf)


def test_maximising_in_the_result_the_callback_and_the_log(capsys):
    seen = []
    result = subtangent.maximize(
        lambda x: x[0] * (1 - x[0]), [(0, 1)], callback=seen.append, progress=True
    )
    assert_proves(result, 0.25, -1)
    assert seen and all(state.bound >= state.fun for state in seen)
    assert "best 0.25 " in capsys.readouterr().err


@pytest.mark.parametrize(
    ("limit", "status"),
    [
        ({"node_limit": 50}, "node_limit"),
        ({"time_limit": 0.2}, "time_limit"),
        ({"callback": lambda state: True}, "interrupted"),
    ],
)
def test_limits(limit, status):
    result = subtangent.minimize(hard, [(-3, 3)] * 12, **limit)
    assert result.status == status and -24.001 <= result.bound < result.fun == hard(result.x)
    assert result.nodes <= limit.get("node_limit", math.inf)


def test_threads_and_a_full_pool_give_the_same_optimum(monkeypatch):
    expected = subtangent.minimize(hard, [(-2, 2)] * 3, threads=1).fun
    assert_proves(subtangent.minimize(hard, [(-2, 2)] * 3, threads=4), expected)
    monkeypatch.setattr(pool, "MAX_BYTES", 0)
    assert_proves(subtangent.minimize(hard, [(-2, 2)] * 3), expected)


def test_ctrl_c(folder):
    script = folder.write(
        "script.py",
        """
        import signal, numpy as np, subtangent
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background shell ignores it
        def f(x):
            return np.sum(np.sin(7 * x * np.roll(x, 1)) + np.cos(5 * (x - np.roll(x, 2))))
        result = subtangent.minimize(
            f, [(-3, 3)] * 12, time_limit=30, callback=lambda state: print(flush=True)
        )
        print(result.status, result.bound < result.fun == f(result.x))
    """,
    )
    with subprocess.Popen([sys.executable, script], stdout=subprocess.PIPE, text=True) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert process.stdout.read().split() == ["interrupted", "True"]


@pytest.mark.slow
def test_a_cluster_loses_no_subtree_when_a_worker_is_killed():
    from distributed import Client, LocalCluster

    box, killed = [(-4, 4)] * 3, []
    expected = subtangent.minimize(hard, box, threads=1)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options, silence_logs=50) as cluster, Client(cluster) as client:
        workers = client.run(os.getpid)

        def kill_a_busy_worker(state):
            busy = [worker for worker, tasks in client.processing().items() if tasks]
            if busy and not killed:
                killed.append(busy[0])
                with contextlib.suppress(ProcessLookupError):
                    os.kill(workers[busy[0]], signal.SIGKILL)

        result = subtangent.minimize(hard, box, client=client, callback=kill_a_busy_worker)
    assert killed
    assert_proves(result, expected.fun)


@pytest.mark.slow
def test_a_cluster_changes_to_linear_relaxations_too():
    from distributed import Client, LocalCluster

    matrix, target = np.random.default_rng(0).normal(size=(24, 12)), np.sin(np.arange(24))

    def misfit(x):
        return np.sum(np.abs(matrix @ x - target))

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        result = subtangent.minimize(misfit, [(-5, 5)] * 12, client=client, node_limit=300_000)
    assert_proves(result, subtangent.minimize(misfit, [(-5, 5)] * 12).fun)


def test_ctrl_c_before_the_search():
    def pressed():
        raise KeyboardInterrupt

    result = subtangent.minimize(lambda x: x[0] + pressed(), [(0, 1)])
    assert (result.status, result.x, result.bound) == ("interrupted", None, -math.inf)


def test_wrong_arguments_are_named():
    for options, words in [
        ({}, "give `bounds`"),
        ({"bounds": [(1, 0)]}, r"x\[0\]"),
        ({"bounds": [(0, 1)], "constraints": [{"type": "less"}]}, r"constraints\[0\]"),
        ({"bounds": [(0, 1)], "integrality": [2]}, "integrality"),
        ({"bounds": [(0, 1)], "time_limit": -1}, "time_limit"),
        ({"bounds": [(0, 1)], "args": (1,)}, "cannot be called"),
    ]:
        with pytest.raises(subtangent.Error, match=words):
            subtangent.minimize(lambda x: x[0], **options)
