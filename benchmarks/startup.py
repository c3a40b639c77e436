"""How long a new process takes, from an empty cache and from a full one.

Run: python benchmarks/startup.py
"""

import os
import sys
import tempfile
from pathlib import Path

import pyomo.environ as pyomo
from timing import duration, in_new_process, print_table, ratio

IMPORTS = "import numpy as np, scipy.optimize, highspy"
CASES = {
    "the README's solve": """
def f(z):
    return np.exp(z[0]) * z[0] * z[1]
assert subtangent.minimize(f, [(-1, 1), (-2, 2)]).success
""",
    "a small .nl file with a constraint": """
assert subtangent.minimize(subtangent.read_nl("small.nl")).success
""",
    "a solve of 20,000 nodes": """
def f(x):
    return np.sum(x**4 - 16 * x**2 + 5 * x)
assert subtangent.minimize(f, [(-5, 5)] * 8, separate=False, node_limit=20_000).nodes == 20_000
""",
    "a batch of 10^5 boxes": """
def f(x):
    return np.sum(np.sin(x[1:]) * x[:-1])
assert subtangent.relax(f).batch(np.full((10**5, 10), 0.5), 0, 1).valid.all()
""",
}


def write_problem(file):
    model = pyomo.ConcreteModel()
    model.x = pyomo.Var([0, 1], bounds=(0, 3))
    model.cost = pyomo.Objective(expr=model.x[0] + 4 * model.x[1])
    model.curve = pyomo.Constraint(expr=model.x[0] * model.x[1] >= 1)
    model.write(str(file))


def row(name, folder):
    """The three take turns, and the least time of each counts."""
    (script := folder / "case.py").write_text(f"{IMPORTS}\nimport subtangent\n{CASES[name]}")
    turns = []
    for _ in range(3):
        options = {
            "cwd": folder,
            "env": os.environ | {"SUBTANGENT_CACHE": tempfile.mkdtemp(dir=folder)},
        }
        commands = (["-c", IMPORTS], [script], [script])
        turns.append(
            [in_new_process(sys.executable, *command, **options)[1] for command in commands]
        )
    imports, empty, full = map(min, zip(*turns))
    return name, duration(imports), ratio(empty / imports), ratio(full / imports)


def main():
    with tempfile.TemporaryDirectory() as folder:
        write_problem(Path(folder, "small.nl"))
        rows = (row(name, Path(folder)) for name in CASES)
        print_table(["Process", "T", "Empty cache, in T", "Full cache, in T"], rows)


if __name__ == "__main__":
    main()
