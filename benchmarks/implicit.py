"""A circuit with three equations inside, beside MAiNGO on its form with six variables."""

import json
import sys
import time

import numpy as np
from timing import duration, in_new_process, print_table, ratio, warm_up

PARAMETERS = [(0.602, 0.7358), (1.211, 1.4801), (3.6, 4.4)]
STATES = [(0.518, 0.5847), (-3.9748, -3.0464), (0.3296, 0.5827)]


def balances(z, p, exp=np.exp):
    """From Stuber, Scott and Barton (2015)."""
    return [
        1e-9 * (exp(38 * z[0]) - 1) + p[0] * z[0] - 1.6722 * z[1] + 0.6689 * z[2] - 8.0267,
        1.98e-9 * (exp(38 * z[1]) - 1) + 0.6622 * (z[0] + z[2]) + p[1] * z[1] + 4.0535,
        1e-9 * (exp(38 * z[2]) - 1) + z[0] - z[1] + p[2] * z[2] - 6,
    ]


def misfit(z, p):
    d = [37.3692 * (p[0] - 0.602), 18.5805 * (p[1] - 1.211), 6.25 * (p[2] - 3.6)]
    links = [j * (j - 1) * (z[1] - z[0]) + z[0] - z[1] + z[2] for j in range(3)]
    return sum((d[j] ** 2 + sum(d) - d[j] - 5 * links[j]) ** 2 for j in range(3))


def by_maingo():
    import maingopy
    from peers import solved_by_maingo

    started = time.perf_counter()
    value = solved_by_maingo(
        lambda x: misfit(x[3:], x[:3]),
        PARAMETERS + STATES,
        60,
        lambda x: balances(x[3:], x[:3], maingopy.exp),
    )
    return value, time.perf_counter() - started


def by_subtangent(check=True):
    import subtangent

    lower, upper = np.transpose(STATES)

    def circuit(p):
        return misfit(subtangent.root(balances, lower, upper, args=(p,)), p)

    started = time.perf_counter()
    result = subtangent.minimize(circuit, PARAMETERS, check=check)
    return result.fun if result.status == "optimal" else None, time.perf_counter() - started


if __name__ == "__main__" and sys.argv[1:] == ["maingo"]:
    print("\n" + json.dumps(by_maingo()))
elif __name__ == "__main__":
    peer = json.loads(in_new_process(sys.executable, __file__, "maingo")[0].splitlines()[-1])
    warm_up()
    runs = {
        "MAiNGO": peer,
        "subtangent, first": by_subtangent(),
        "subtangent, again": by_subtangent(),
        "subtangent, again, `check=False`": by_subtangent(False),
    }
    print_table(
        ("Solver", "Proved", "Time", "Times MAiNGO's"),
        (
            (name, value and round(value, 3), duration(t), ratio(t / peer[1]))
            for name, (value, t) in runs.items()
        ),
    )
