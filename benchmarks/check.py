"""What the check adds to a steady call. It runs now and then, so this takes means, not minima."""

import statistics
import time

import numpy as np
from timing import duration, print_table, ratio

import subtangent

TARGET, TURN, ROUNDS = 1.05, 0.05, 40


def seconds(call, count):
    started = time.perf_counter()
    for _ in range(count):
        call()
    return time.perf_counter() - started


def steady(function, backend, size):
    """The mean time of a call with the check, and without. The two take turns."""
    lower = np.linspace(1.0, 2.0, size)
    given = lower + 0.4, lower, lower + 1.0
    both = [subtangent.relax(function, check=check).using(backend) for check in (True, False)]
    calls = [lambda relaxed=relaxed: relaxed.adjoint(*given) for relaxed in both]
    for call in calls:
        seconds(call, 100)  # past the first checks
    count = max(1, int(TURN * 20 / seconds(calls[1], 20)))
    turns = [[seconds(call, count) / count for call in calls] for _ in range(ROUNDS)]
    return [statistics.fmean(column) for column in zip(*turns)]


def main():
    import paper

    rows = []
    for backend, size in (("compiled", 2), ("compiled", 2000), ("operations", 50), ("python", 50)):
        on, off = steady(paper.f, backend, size)
        met = "yes" if on < TARGET * off else "**no**"
        rows.append([f"`{backend}`, n = {size}", duration(on), duration(off), ratio(on / off), met])
    print_table(["Adjoint call", "With the check", "Without", "Ratio", f"Under {TARGET}"], rows)


if __name__ == "__main__":
    main()
