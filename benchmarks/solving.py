"""The global solver on the papers' functions, and beside MAiNGO and SCIP.

Run: python benchmarks/solving.py
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import duration, in_new_process, print_table, warm_up

import subtangent

PEER_SECONDS, UNSEPARATED_SECONDS = 15, 20
#: Table 1 of the separability paper: function, n, box, and its nodes without and with separation.
TABLE_1 = [
    ("styblinski_tang", 4, (-5, 5), 4609, 285),
    ("styblinski_tang", 8, (-5, 5), 5018817, 569),
    ("exponential", 4, (-1, 1), 18, 17),
    ("exponential", 8, (-1, 1), 258, 33),
    ("recursive_exponential", 4, (-2.1, 2), 273, 252),
    ("recursive_exponential", 8, (-2.1, 2), 4609, 549),
    ("shubert", 4, (-10, 10), 248618257, 5272861),
    ("salomon", 4, (-100, 100), 2322, 2322),
    ("salomon", 8, (-100, 100), 655618, 655618),
]
BESIDE_PEERS = [
    ("g", 90, (-2, 3)),
    ("styblinski_tang", 8, (-5, 5)),
    ("styblinski_tang", 50, (-5, 5)),
    ("recursive_exponential", 8, (-2.1, 2)),
    ("shubert", 4, (-10, 10)),
    ("salomon", 8, (-100, 90)),
]


def solved(name, size, box, **options):
    """The result, and the seconds of the whole call, with the transform."""
    import paper
    import separable

    started = time.perf_counter()
    result = subtangent.minimize(
        paper.g if name == "g" else getattr(separable, name), [box] * size, threads=1, **options
    )
    return result, time.perf_counter() - started


def proved(result, text):
    return text if result.success else f"not proved ({text})"


def by_peer(peer, name, size, box, ours):
    case = json.dumps([peer, name, size, *box, PEER_SECONDS])
    try:
        with tempfile.TemporaryDirectory() as folder:
            printed, _ = in_new_process(
                sys.executable,
                Path(__file__).resolve().with_name("peers.py"),
                case,
                cwd=folder,
                timeout=2 * PEER_SECONDS,
            )
    except subprocess.TimeoutExpired:
        return "not proved"
    except subprocess.CalledProcessError:
        return "fails"
    value, seconds = json.loads(printed.strip().split("\n")[-1])
    if value is None:
        return "not proved"
    return (
        duration(seconds) if abs(value - ours) < 1e-5 + 3e-4 * abs(ours) else f"claims {value:.6g}"
    )


def figure_2():
    for size in (10, 20, 30, 40, 50, 60, 90):
        runs = [
            min((solved("g", size, (-2, 3), mode=mode) for _ in range(3)), key=lambda run: run[1])
            for mode in ("adjoint", "forward")
        ]
        yield (
            size,
            *(proved(result, duration(seconds)) for result, seconds in runs),
            runs[0][0].nodes,
        )


def table_1():
    for name, size, box, *paper in TABLE_1:
        results = [
            solved(name, size, box, separate=flag, time_limit=UNSEPARATED_SECONDS)[0]
            for flag in (False, True)
        ]
        yield (
            f"`{name}`",
            size,
            *(proved(r, f"{r.nodes:,}") for r in results),
            *(f"{nodes:,}" for nodes in paper),
        )


def peers():
    for name, size, box in BESIDE_PEERS:
        result, seconds = solved(name, size, box)
        yield (
            f"`{name}`",
            size,
            proved(result, duration(seconds)),
            *(by_peer(p, name, size, box, result.fun) for p in ("maingo", "scip")),
        )


def main():
    warm_up()
    print_table(["n", "adjoint", "forward", "Nodes"], figure_2())
    print_table(
        [
            "Function",
            "n",
            "Nodes, unseparated",
            "Nodes, separated",
            "Paper, unseparated",
            "Paper, separated",
        ],
        table_1(),
    )
    print_table(["Function", "n", "subtangent", "MAiNGO", "SCIP"], peers())


if __name__ == "__main__":
    main()
