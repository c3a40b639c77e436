"""Chebyquad at n = 50: gradient, Jacobian and Hessian beside CasADi."""

import casadi
import numpy as np
from timing import best_times, duration, print_table, ratio

import subtangent


def casadi_chebyquad(n):
    """CasADi's functions for the gradient, the residuals' Jacobian and the Hessian."""
    x = casadi.SX.sym("x", n)
    previous, current, rows = casadi.SX.ones(n), 2 * x - 1, []
    for degree in range(1, n + 1):
        rows.append(casadi.sum1(current) / n - (0 if degree % 2 else 1 / (1 - degree**2)))
        previous, current = current, 2 * (2 * x - 1) * current - previous
    residuals = casadi.vertcat(*rows)
    hessian, gradient = casadi.hessian(casadi.sumsqr(residuals), x)
    return [
        casadi.Function("f", [x], [y]) for y in (gradient, casadi.jacobian(residuals, x), hessian)
    ]


def rows():
    import chebyquad

    x = np.arange(1, 51) / 51
    objective, residuals = (
        subtangent.relax(f).using("operations") for f in (chebyquad.chebyquad, chebyquad.residuals)
    )
    ours = {
        "gradient": objective.gradient,
        "Jacobian": residuals.gradient,
        "Hessian": objective.hessian,
    }
    for (name, own), peer in zip(ours.items(), casadi_chebyquad(50)):
        np.testing.assert_allclose(own(x), peer(x).full().squeeze(), atol=1e-8)
        times = best_times(lambda own=own: own(x), lambda peer=peer: peer(x).full())
        yield name, *map(duration, times), ratio(times[1] / times[0])


def main():
    print_table(["Chebyquad, n = 50", "subtangent", "CasADi", "CasADi / subtangent"], rows())


if __name__ == "__main__":
    main()
