"""One case of `speed.py` that needs a process of its own. Prints its time and memory as JSON."""

import json
import math
import re
import sys
import tracemalloc
import types
from pathlib import Path

import numba
import numpy as np
from timing import best_times

import subtangent
from subtangent.backends.compiled import numba_private


def stepping(p, steps=1):
    y = p[0]
    for _ in subtangent.checkpoint(range(steps)):
        y += (p[1] - y * y) / steps
    return y


def peak_megabytes():
    """From Linux's own count. `getrusage` would start at the parent's peak."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def prepared(case, size):
    """The call to measure, and the relaxed function if there is one.

    The check is off, since at these sizes the function takes seconds in plain Python.
    """
    import monte_carlo
    import paper

    if case == "adjoint":
        f = subtangent.relax(paper.f, check=False).using("compiled")
        f.adjoint([1.0], [1.0], [1.0])
        lower = np.random.default_rng(0).uniform(1, 2, size)
        given = lower + 0.4, lower, lower + 1
        return lambda: f.adjoint(*given), f
    if case == "steps":
        f = subtangent.relax(stepping, check=False).using("compiled")
        return lambda: f.adjoint([0.5, 1.0], [0.4, 0.9], [0.6, 1.1], steps=size), f
    noise, p = np.random.default_rng(0).standard_normal((size, 1000)), np.ones(1000)
    if case == "gradient":
        f = subtangent.relax(monte_carlo.expectation, check=False).using("compiled")
        return lambda: f.gradient(p, noise=noise), f
    marks = types.ModuleType("marks")
    marks.checkpoint = numba.njit(lambda items: items)
    space = {"math": math, "subtangent": marks}
    plain = numba.njit(types.FunctionType(monte_carlo.expectation.__code__, space))
    return lambda: plain(p, noise, 1.0), None


def main():
    call, relaxed = prepared(sys.argv[1], int(sys.argv[2]))
    before = peak_megabytes()
    (seconds,) = best_times(call, rounds=4)
    peak = peak_megabytes()
    compiled = relaxed._engine.state().compiled.values() if relaxed else ()
    kept = sum(workspace.bytes for entry in compiled for workspace in entry.idle)
    tracemalloc.start()  # It sees what compiled code allocates too.
    call()
    saved = (kept + tracemalloc.get_traced_memory()[1]) / 2**20
    memory = {"peak": peak, "added": peak - before, "saved": saved}
    print(json.dumps({"seconds": seconds, "compilations": numba_private.compilations, **memory}))


if __name__ == "__main__":
    main()
