"""Prove models with few inputs and long code, beside MAiNGO, on one thread each.

The folder holds `surrogates.py`, whose `CASES` maps names to a function and its bounds, and
`fits.py`, whose `load` gives the same and the certified least value for each file in `nist/`.

Run: python benchmarks/models.py FOLDER [--seconds 10]
"""

import argparse
import importlib
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import duration, in_new_process, print_table, warm_up


def cases(folder):
    sys.path.insert(0, str(folder))
    surrogates, fits = map(importlib.import_module, ("surrogates", "fits"))
    found = {name: (*case, None) for name, case in surrogates.CASES.items()}
    return found | {path.stem: fits.load(path) for path in sorted(folder.glob("nist/*.dat"))}


def run_maingo(folder, name, seconds):
    """It runs the same code, on arrays of its own variables, with its own Matern kernel."""
    import maingopy
    from peers import solved_by_maingo

    function, bounds, _ = cases(folder)[name]
    for method in ("exp", "log", "sqrt", "tanh", "sin", "cos"):  # NumPy calls these on objects.
        setattr(maingopy.FFVar, method, lambda x, name=method: getattr(maingopy, name)(x))
    surrogates = sys.modules["surrogates"]
    surrogates.maximum = np.frompyfunc(maingopy.max, 2, 1)
    surrogates.matern = np.frompyfunc(lambda x: maingopy.covariance_function(x / 5, 3), 1, 1)
    started = time.perf_counter()
    value = solved_by_maingo(lambda x: function(np.array(x, object)), bounds, seconds)
    print("\n" + json.dumps([value, time.perf_counter() - started]))


def by_maingo(folder, name, seconds, ours):
    command = sys.executable, Path(__file__).resolve(), folder, "--seconds", str(seconds)
    try:
        with tempfile.TemporaryDirectory() as scratch:
            printed, _ = in_new_process(*command, "--peer", name, cwd=scratch, timeout=2 * seconds)
    except subprocess.TimeoutExpired:
        return "not proved"
    except subprocess.CalledProcessError:
        return "fails"
    value, taken = json.loads(printed.strip().split("\n")[-1])
    if value is None or taken > seconds:
        return "not proved"
    return duration(taken) if abs(value - ours) < 2e-6 + 3e-4 * abs(ours) else f"claims {value:.6g}"


def row(folder, seconds, name, function, bounds, certified):
    import subtangent

    started = time.perf_counter()
    result = subtangent.minimize(function, bounds, time_limit=seconds, threads=1)
    taken = time.perf_counter() - started
    if certified is not None:  # It is given to eleven digits.
        assert result.bound <= certified * (1 + 1e-10), f"our bound passes {name}'s certified value"
        assert result.fun <= certified * (1 + 1e-4) + 1e-20, f"we miss {name}'s certified value"
    ours = duration(taken) if result.success and taken <= seconds else "not proved"
    theirs = by_maingo(folder, name, seconds, result.fun)
    return f"`{name}`", len(bounds), f"{result.fun:.6g}", f"{result.nodes:,}", ours, theirs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=lambda text: Path(text).resolve())
    parser.add_argument("--seconds", type=float, default=10.0)
    parser.add_argument("--peer", help=argparse.SUPPRESS)
    options = parser.parse_args()
    folder, seconds = options.folder, options.seconds
    if options.peer:
        return run_maingo(folder, options.peer, seconds)
    warm_up()
    rows = [row(folder, seconds, name, *case) for name, case in cases(folder).items()]
    print_table(["Model", "n", "Least value", "Nodes", "subtangent", "MAiNGO"], rows)


if __name__ == "__main__":
    main()
