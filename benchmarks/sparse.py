"""Sparse Jacobians and Hessians of a chain at 5,000 and 50,000 variables, beside CasADi."""

import time
import tracemalloc

import casadi
import numpy as np
from timing import best_times, duration, print_table, ratio

import subtangent


def links(x):
    return 10 * (x[1:] - x[:-1] ** 2) + np.sin(x[1:] * x[:-1])


def total(x):
    return np.sum(links(x) ** 2)


def ours(name):
    relaxed = subtangent.relax(links if name == "Jacobian" else total).using("operations")
    return relaxed.sparse_jacobian if name == "Jacobian" else relaxed.sparse_hessian


def casadis(name, size):
    x = casadi.SX.sym("x", size)
    rows = 10 * (x[1:] - x[:-1] ** 2) + casadi.sin(x[1:] * x[:-1])
    matrix = (
        casadi.jacobian(rows, x)
        if name == "Jacobian"
        else casadi.hessian(casadi.sumsqr(rows), x)[0]
    )
    function = casadi.Function("f", [x], [matrix])
    return lambda point: function(point).sparse()


def first_call(make, x):
    started = time.perf_counter()
    function = make()
    return function, function(x), time.perf_counter() - started


def row(name, size):
    x = np.linspace(0.5, 1.5, size)
    own, found, own_start = first_call(lambda: ours(name), x)
    peer, expected, peer_start = first_call(lambda: casadis(name, size), x)
    assert abs(found - expected).max() < 1e-8
    times = best_times(lambda: own(x), lambda: peer(x), rounds=3)
    tracemalloc.start()
    own(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (
        name, f"{size:,}", *map(duration, times), ratio(times[1] / times[0]),
        duration(own_start), duration(peer_start), round(peak / found.nnz),
    )  # fmt: skip


if __name__ == "__main__":
    for name in ("Jacobian", "Hessian"):
        ours(name)(np.ones(5))  # It loads the kernels.
    print_table(
        (
            "",
            "Variables",
            "A call",
            "CasADi's",
            "Speed-up",
            "Set-up",
            "CasADi's",
            "Bytes a nonzero",
        ),
        (row(name, size) for name in ("Jacobian", "Hessian") for size in (5000, 50_000)),
    )
