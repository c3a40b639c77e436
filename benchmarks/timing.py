"""What all benchmarks share: a timer that resists noise, and Markdown tables."""

import subprocess
import sys
import time
import timeit
from pathlib import Path

SAMPLES = Path(__file__).parent.parent / "samples"
sys.path.insert(0, str(SAMPLES))


def best_times(*calls, rounds=9, seconds=0.05):
    """The least time of each call. They take turns, so that a noisy moment hits all alike."""
    timers, counts = [timeit.Timer(call) for call in calls], []
    for timer in timers:
        least = min(timer.repeat(2, 1))
        if least < seconds:  # The first calls of a relaxed function are checked, and so slower.
            least = min(timer.repeat(30, 1))
        counts.append(max(1, int(seconds / max(least, 1e-7))))
    times = [[timer.timeit(n) / n for timer, n in zip(timers, counts)] for _ in range(rounds)]
    return [min(column) for column in zip(*times)]


def warm_up():
    """Load all of the solver's kernels, so that no problem is charged for that."""
    import separable

    import subtangent

    function, box = separable.shubert, [(-10, 10)] * 4
    for rows in ((), {"type": "ineq", "fun": separable.styblinski_tang}):
        subtangent.minimize(function, box, constraints=rows, separate=False, time_limit=1)


def in_new_process(*command, **options):
    """The output of a command, and the seconds that it took."""
    started = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, check=True, **options)
    return done.stdout, time.perf_counter() - started


def duration(seconds):
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size or unit == "µs":
            return f"{float(f'{seconds / size:.3g}'):g} {unit}"


def ratio(value):
    return f"{float(f'{value:.3g}'):g}"


def print_table(header, rows):
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
