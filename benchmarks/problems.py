"""Solve each .nl file of some folders with subtangent and with SCIP, on one thread each.

SCIP's own reader and checker judge each of our points. Our bound is checked against SCIP's best
point, and against the folder's optima.csv (columns `name` and `optimum`) if it has one.

Run: python benchmarks/problems.py FOLDER... [--seconds 10]
"""

import argparse
import csv
import dataclasses
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyscipopt
from timing import duration, print_table, ratio, warm_up

import subtangent


@dataclasses.dataclass
class Run:
    name: str
    ours: float | None
    scip: float | None
    faults: list


def scip_model(path, size, seconds):
    """SCIP's reading of the file, with its variables in the file's order."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(shutil.copy(path, Path(folder, "p.nl")))
        copy.with_suffix(".col").write_text("".join(f"column{k}\n" for k in range(size)))
        model = pyscipopt.Model()
        model.hideOutput()
        model.readProblem(str(copy))
    model.setParams({"limits/time": seconds, "limits/gap": 1e-4, "limits/absgap": 1e-6})
    named = {variable.name: variable for variable in model.getVars()}
    return model, [named[f"column{k}"] for k in range(size)]


def value_by_scip(path, x):
    """The objective with all variables fixed at x, or None if SCIP finds that infeasible."""
    model, variables = scip_model(path, len(x), 20)
    model.setParams({"numerics/feastol": 2e-6, "limits/gap": 0, "limits/absgap": 0})
    for variable, value in zip(variables, x):
        if not variable.getLbOriginal() <= value <= variable.getUbOriginal():
            return None
        if variable.vtype() != "CONTINUOUS" and value != round(value):
            return None
    for variable, value in zip(variables, x):
        model.chgVarLb(variable, value)
        model.chgVarUb(variable, value)
    model.optimize()
    return model.getObjVal() if model.getNSols() else None


def run(path, seconds, optimum):
    started = time.perf_counter()
    problem = subtangent.read_nl(path)
    result = subtangent.minimize(problem, time_limit=seconds, threads=1)
    ours = time.perf_counter() - started
    started = time.perf_counter()
    model, _ = scip_model(path, len(problem.box), seconds)
    model.optimize()
    scip = time.perf_counter() - started
    proved = model.getStatus() in ("optimal", "gaplimit", "infeasible")

    sign, faults = (-1 if model.getObjectiveSense() == "maximize" else 1), []
    if result.x is not None:
        value = value_by_scip(path, result.x)
        if value is None or abs(value - result.fun) > 1e-5 * (1 + abs(value)):
            faults.append(f"at our point, SCIP gets {value} and not {result.fun}")
    for known in [optimum, model.getObjVal() if model.getNSols() else None]:
        # Known points may miss their constraints by 1e-6, which can gain this much.
        if known is not None and sign * (result.bound - known) > 1e-5 + 1e-4 * abs(known):
            faults.append(f"our bound {result.bound} passes the value {known}")
    return Run(
        path.stem,
        ours if result.status in ("optimal", "infeasible") else None,
        scip if proved else None,
        faults,
    )


def summary(folder, seconds):
    table, runs = folder / "optima.csv", []
    rows = csv.DictReader(table.read_text().splitlines()) if table.exists() else ()
    optima = {row["name"]: float(row["optimum"]) for row in rows}
    for path in sorted(folder.glob("*.nl")):
        try:
            runs.append(run(path, seconds, optima.get(path.stem)))
        except subtangent.Error as error:
            print(f"refused: {error}", file=sys.stderr)
            runs.append(Run(path.stem, None, None, []))
        times = [duration(t) if t else "not proved" for t in (runs[-1].ours, runs[-1].scip)]
        print(path.stem, *times, *runs[-1].faults, sep="  |  ", file=sys.stderr)
    ratios = np.array([r.ours / r.scip for r in runs if r.ours and r.scip] or [np.nan])
    counts = [sum(bool(getattr(r, field)) for r in runs) for field in ("ours", "scip", "faults")]
    unproved = ", ".join(f"`{r.name}`" for r in runs if not r.ours)
    times = np.exp(np.log(ratios).mean()), np.median(ratios), ratios.max()
    return f"`{folder.name}`", len(runs), *counts, *map(ratio, times), unproved


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--seconds", type=float, default=10.0)
    options = parser.parse_args()
    warm_up()
    rows = [summary(folder, options.seconds) for folder in options.folders]
    header = [
        "Set",
        "Problems",
        "We prove",
        "SCIP proves",
        "Wrong",
        "Our time / SCIP's: geometric mean",
        "median",
        "worst",
        "We do not prove",
    ]
    print_table(header, rows)
    sys.exit(any(row[4] for row in rows))


if __name__ == "__main__":
    main()
