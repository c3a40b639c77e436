"""Time subtangent beside its peers, through the public interface, and check that they agree.

Run: python benchmarks/speed.py [--plot docs/figure1.png]
"""

import argparse
import json
import os
import sys
import tempfile
import time
from pathlib import Path

import derivatives
import formats
import numba
import numpy as np
import pymcpp
from timing import SAMPLES, best_times, duration, in_new_process, print_table, ratio

import subtangent

HERE = Path(__file__).parent


def box(size, count=()):
    random = np.random.default_rng(0)
    lower = random.uniform(1, 2, (*count, size))
    return lower + random.random(lower.shape), lower, lower + 1


def waves(x):
    """Levy's function, without its end terms."""
    total = 0.0
    for i in range(len(x) - 1):
        total += (x[i] - 1) ** 2 * (1 + 10 * np.sin(np.pi * x[i + 1]) ** 2)
    return total


def peer_f(x):
    total = x[0]
    for i in range(len(x) - 1):
        total = total + x[i + 1] / x[i]
    return pymcpp.exp(pymcpp.log(total))


def peer_waves(x):
    return sum((a - 1) ** 2 * (1 + 10 * pymcpp.sin(np.pi * b) ** 2) for a, b in zip(x, x[1:]))


def peer_network(x):
    import network

    for weights, biases in ((network.W1, network.B1), (network.W2, network.B2)):
        x = [
            pymcpp.tanh(sum(map(lambda w, v: w * v, row, x), b))
            for row, b in zip(weights.tolist(), biases.tolist())
        ]
    return sum(w * v for w, v in zip(network.W3.tolist(), x))


def peer_kinetics(k):
    import kinetics

    a, b, total = 1.0, 0.0, 0.0
    for measured in kinetics.MEASURED.tolist():
        for _ in range(kinetics.STEPS_BETWEEN_SAMPLES):
            a, b = kinetics.advance(a, b, k)
        total = total + (b - measured) ** 2
    return total


def peer_exchanger(x):
    """MC++ cannot see a branch, so the surcharge is written with max."""

    def capital(duty, first, second):
        area = duty / (0.8 * pymcpp.lmtd(first, second))
        return 700.0 * pymcpp.pow(area, 0.6) + 15.0 * pymcpp.max(
            area - 40.0, 0.0 * area + 1e-300 * duty
        )

    duty, flow = x
    hot, cold = 450.0 - duty / 20.0, 300.0 + duty / flow
    cooling, heating = 20.0 * (hot - 330.0), flow * (420.0 - cold)
    units = capital(duty, 450.0 - cold, hot - 300.0) + capital(
        cooling, hot - 305.0, 45.0 + 1e-300 * duty
    )
    return (
        units
        + capital(heating, 500.0 - cold, 80.0 + 1e-300 * duty)
        + 2.0 * cooling
        + 8.0 * heating
        - 600.0 * flow
    )


def seeded(point, lower, upper):
    rows = enumerate(zip(point, lower, upper))
    return [
        pymcpp.McCormick(pymcpp.Interval(a, b), at).sub(len(point), k) for k, (at, a, b) in rows
    ]


class Peer:
    """A function in pymcpp, by its three routes."""

    def __init__(self, function, size):
        self.function, self.graph = function, pymcpp.FFGraph()
        self.graph.options.MAXTHREAD = 1
        self.x = [pymcpp.FFVar(self.graph, f"x{k}") for k in range(size)]
        # pymcpp has no lmtd on graphs, which leaves the heat exchanger one route.
        self.y = [] if function is peer_exchanger else [function(self.x)]
        self.part = self.graph.subgraph(self.y)

    def routes(self, given):
        """Each route as a call that sets up the box and reads the results, as ours does."""
        lists = [np.asarray(part).tolist() for part in given]

        def read(y):
            return y.cv, y.cc, y.cvsub, y.ccsub

        return [
            lambda: read(self.function(seeded(*lists))),
            lambda: read(self.graph.eval(self.part, self.y, self.x, seeded(*lists))[0]),
            lambda: read(self.many([seeded(*lists)])[0][0]),
        ][: 3 if self.y else 1]

    def many(self, boxes):
        return self.graph.veval(self.part, self.y, self.x, boxes)


def beside_peer(calls, peer_function, given, exact=True):
    """The times of our calls, and then that of the peer's fastest route."""
    routes = Peer(peer_function, len(given[0])).routes(given)
    cv, cc, below, above = routes[0]()
    for call in calls:
        ours = call()
        slack = 1e-7 * (abs(cv) + abs(cc))
        assert ours.cv >= cv - slack and ours.cc <= cc + slack or not exact, "looser than MC++"
        assert ours.cv <= cc + slack and ours.cc >= cv - slack, "disjoint from MC++"
        if peer_function is peer_f:
            np.testing.assert_allclose(
                [ours.cv_subgradient, ours.cc_subgradient], [below, above], atol=1e-7
            )
    times = best_times(*calls, *routes, rounds=5)
    return *times[: len(calls)], min(times[len(calls) :])


def figure_1(f):
    for size in (50, 100, 200, 250, 500, 1000, 2000):
        given = box(size)
        yield (
            size,
            *beside_peer(
                [lambda g=given: f.adjoint(*g), lambda g=given: f.forward(*g)], peer_f, given
            ),
        )


def plot(series, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel="n", ylabel="seconds per call")
    sizes, *columns = zip(*series)
    for name, column in zip(("subtangent, adjoint", "subtangent, forward", "pymcpp"), columns):
        axes.plot(sizes, column, "o-", label=name)
    axes.legend(frameon=False)
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=100)


def straight_line(folder, terms):
    """Seconds to transform a model of one long sum, and call it 300 times."""
    text = " + ".join(
        f"{1 + k / 7:.3f} * x[{k % 10}] * np.exp({k / terms:.4f} * x[{(k + 3) % 10}])"
        for k in range(terms)
    )
    (folder / f"line{terms}.py").write_text(f"import numpy as np\ndef f(x):\n    return {text}\n")
    sys.path.insert(0, str(folder))
    function, given = __import__(f"line{terms}").f, box(10)
    started = time.perf_counter()
    relaxed = subtangent.relax(function)
    for _ in range(300):
        relaxed.adjoint(*given)
    return time.perf_counter() - started


def measured_apart(case, size):
    """Seconds and peak megabytes of a case in a new process, after one that fills the cache."""
    in_new_process(sys.executable, HERE / "memory.py", case, "100")
    return json.loads(in_new_process(sys.executable, HERE / "memory.py", case, str(size))[0])


def row(case, ours, other, figure, target="", met=None):
    return case, ours, other, figure, target, {True: "yes", False: "**no**", None: ""}[met]


def timed_row(case, ours, other, target=None, at_most=None):
    """With `at_most`, the figure is our time over the other; else the other's over ours."""
    if at_most:
        return row(
            case,
            duration(ours),
            duration(other),
            f"{ratio(ours / other)} times its time",
            f"at most {at_most}",
            bool(ours <= at_most * other),
        )
    met = None if target is None else bool(other >= target * ours)
    return row(
        case,
        duration(ours),
        duration(other),
        f"{ratio(other / ours)} times as fast",
        f"{target}" if target else "",
        met,
    )


def in_process_rows(f, series):
    import heat_exchanger
    import kinetics
    import network

    _, adjoint, forward, peer = series[-1]
    given, plain, by_slices = (
        box(2000),
        numba.njit(f.__wrapped__),
        subtangent.relax(formats.sliced).using("compiled"),
    )
    assert abs(by_slices.adjoint(*given).cv / f.adjoint(*given).cv - 1) < 1e-12
    loop, floor, slices = best_times(
        lambda: f.adjoint(*given),
        lambda: plain(given[0]),
        lambda: by_slices.adjoint(*given),
        rounds=6000,
        seconds=0.0007,
    )
    yield timed_row("adjoint, n = 2000, against `pymcpp`", adjoint, peer, 500)
    yield timed_row("the same, against the plain function in Numba", loop, floor, at_most=14)
    yield timed_row("the same, against our forward mode", adjoint, forward, 36)
    yield timed_row("forward mode, n = 2000, against `pymcpp`", forward, peer, 1)
    yield timed_row("f with NumPy slices, against the loop", slices, loop, at_most=2)
    small = box(2)
    yield timed_row(
        "one call, n = 2, against `pymcpp`",
        *beside_peer([lambda: f.adjoint(*small)], peer_f, small),
        2,
    )

    many, peer = box(10, (4096,)), Peer(peer_f, 10)
    one, two = (f.using("operations", threads) for threads in (1, 2))
    boxes = [seeded(*parts) for parts in zip(*(part.tolist() for part in many))]
    np.testing.assert_allclose(one.batch(*many).cv, [y[0].cv for y in peer.many(boxes)], rtol=1e-10)
    single, double, veval = best_times(
        lambda: one.batch(*many), lambda: two.batch(*many), lambda: peer.many(boxes), rounds=15
    )
    yield timed_row("4,096 boxes, n = 10, against `veval`", single, veval, 30)
    yield timed_row("4,096 boxes on two threads, against one", double, single, 1.6)
    lists = [part.tolist() for part in many]
    with_setup, single = best_times(
        lambda: peer.many([seeded(*parts) for parts in zip(*lists)]),
        lambda: one.batch(*many),
        rounds=5,
    )
    yield timed_row("4,096 boxes, against `veval` with its boxes' set-up", single, with_setup)

    for name, function, peer_function, given in [
        ("trigonometric function, n = 100", waves, peer_waves, box(100)),
        ("kinetics sample", kinetics.misfit, peer_kinetics, ([0.8, 0.4], [0.7, 0.3], [1.0, 0.6])),
        (
            "heat exchanger sample",
            heat_exchanger.cost,
            peer_exchanger,
            ([900, 21], [800, 20], [1100, 24]),
        ),
        ("network sample", network.predict, peer_network, ([0.1] * 3, [-0.5] * 3, [0.5] * 3)),
    ]:
        relaxed, given = subtangent.relax(function), [np.array(part, float) for part in given]
        started = time.perf_counter()
        while time.perf_counter() < started + 4:  # let "auto" choose its backend
            relaxed.adjoint(*given)
        times = beside_peer(
            [lambda r=relaxed, g=given: r.adjoint(*g)],
            peer_function,
            given,
            function is not heat_exchanger.cost,
        )
        yield timed_row(f"{name}, against `pymcpp`", *times)


def growth_row(case, small, large, limit, unit=duration):
    return row(
        case,
        unit(large),
        unit(small),
        f"{ratio(large / small)} times",
        f"at most {limit}",
        bool(large <= limit * small),
    )


def megabytes(size):
    return f"{ratio(size)} MB"


def new_process_rows():
    small, large = (measured_apart("adjoint", size) for size in (10**5, 10**6))
    yield growth_row("n = 10^6 against 10^5, time", small["seconds"], large["seconds"], 13)
    yield growth_row("the same, added memory", small["added"], large["added"], 13, megabytes)
    yield row(
        "functions compiled by a second process",
        large["compilations"],
        "",
        "",
        "0",
        large["compilations"] == 0,
    )
    small, large = (measured_apart("steps", size) for size in (10**5, 10**7))
    yield growth_row(
        "checkpointed loop, 10^7 steps against 10^5, memory",
        small["saved"],
        large["saved"],
        10,
        megabytes,
    )
    ours, plain = (measured_apart(case, 10**4) for case in ("gradient", "function"))
    yield growth_row(
        "Monte Carlo gradient against the function in Numba, time",
        plain["seconds"],
        ours["seconds"],
        4,
    )
    yield growth_row(
        "the same, peak memory of the process", plain["peak"], ours["peak"], 1.25, megabytes
    )
    with tempfile.TemporaryDirectory() as folder:
        straight_line(Path(folder), 199)  # so that neither size pays for loading the kernels
        small, large = (straight_line(Path(folder), terms) for terms in (200, 2000))
        yield growth_row("transform and 300 calls, 2,000 terms against 200", small, large, 12)
        command = [
            Path(sys.executable).with_name("subtangent"),
            "eval",
            f"{SAMPLES / 'paper.py'}:example",
            "--lower",
            "-1,-2",
            "--upper",
            "1,2",
        ]
        empty = os.environ | {"SUBTANGENT_CACHE": str(Path(folder, "cache"))}
        times = best_times(
            lambda: in_new_process(*command, env=empty),
            lambda: in_new_process(sys.executable, "-c", "import libcst, numpy"),
            rounds=5,
        )
        yield timed_row(
            "`subtangent eval`, empty cache, against importing libcst and NumPy", *times, at_most=4
        )


def main():
    import paper

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", help="where to save Figure 1")
    options, f = parser.parse_args(), subtangent.relax(paper.f).using("compiled")
    series = list(figure_1(f))
    if options.plot:
        plot(series, options.plot)
    print_table(
        ["n", "adjoint", "forward", "`pymcpp`"],
        [(size, *map(duration, times)) for size, *times in series],
    )
    rows = (line for part in (in_process_rows(f, series), new_process_rows()) for line in part)
    print_table(["Case", "Measured", "Against", "Ratio", "Target", "Met"], rows)
    derivatives.main()


if __name__ == "__main__":
    main()
