"""The Python backend beside that of format 1, which is taken from this repository's history.

Run: python benchmarks/formats.py
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
from timing import SAMPLES, duration, in_new_process, print_table, ratio

import subtangent

FORMAT_1 = "4f42552"


def sliced(x):
    return np.exp(np.log(x[0] + np.sum(x[1:] / x[:-1])))


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def waves(x):
    return np.sum(np.exp(-x) * np.sin(3 * x) + np.tanh(x - 2))


def measure():
    """For each case, the seconds of an adjoint call and its result."""
    import paper

    cases = {
        "the paper's f, n = 2000": (paper.f, 2000),
        "f with slices, n = 10^4": (sliced, 10**4),
        "the paper's g, n = 10^4": (paper.g, 10**4),
        "Rosenbrock with slices, n = 10^4": (rosenbrock, 10**4),
        "`exp`, `sin` and `tanh` of an array, n = 10^4": (waves, 10**4),
    }
    for name, (function, size) in cases.items():
        lower = np.random.default_rng(0).uniform(1, 2, size)
        relaxed, box = subtangent.relax(function).using("python"), (lower + 0.4, lower, lower + 1)
        result, times, end = relaxed.adjoint(*box), [], time.perf_counter() + 1.0
        while time.perf_counter() < end:
            times.append(timeit.timeit(lambda f=relaxed, box=box: f.adjoint(*box), number=1))
        numbers = [result.cv, result.cc, *result.cv_subgradient, *result.cc_subgradient]
        yield name, min(times), numbers


def install_format_1(folder):
    command = ["git", "-C", SAMPLES.parent, "archive", FORMAT_1]
    archive = subprocess.run(command, capture_output=True, check=True).stdout
    tarfile.open(fileobj=io.BytesIO(archive)).extractall(folder / "tree", filter="data")
    package = (folder / "tree" / "api").rename(folder / "subtangent")
    for layer in ("cli", "operations", "runtime", "solver", "templates", "transformer"):
        (folder / "tree" / layer).rename(package / layer)


def rows():
    with tempfile.TemporaryDirectory() as folder:
        install_format_1(Path(folder))
        turns = [
            json.loads(
                in_new_process(sys.executable, __file__, "measure", env=os.environ | path)[0]
            )
            for path in ({}, {"PYTHONPATH": folder}) * 6
        ]
    for case in zip(*turns):
        names, times, results = zip(*case)
        np.testing.assert_allclose(results[0], results[1], rtol=1e-8, atol=1e-8)
        ours, theirs = min(times[::2]), min(times[1::2])
        yield names[0], duration(ours), duration(theirs), ratio(theirs / ours)


def main():
    print_table(["Adjoint on the `python` backend", "Format 2", "Format 1", "Ratio"], rows())


if __name__ == "__main__":
    print(json.dumps(list(measure()))) if sys.argv[1:] == ["measure"] else main()
