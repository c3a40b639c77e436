"""The gap cc - cv as a ratio to that of MC++, and what the tight rules cost.

Run: python benchmarks/tightness.py
"""

import collections
import sys
from pathlib import Path

import numpy as np
from timing import print_table, ratio

import subtangent

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import expressions  # noqa: E402
from checks import assert_supports  # noqa: E402

#: A ratio below this counts as this, so that exact results cannot swamp the geometric mean.
FLOOR = 0.01
STANDARD = {
    "Styblinski-Tang": ("0.5 * (x[0]**4 - 16*x[0]**2 + 5*x[0] + x[1]**4 - 16*x[1]**2 + 5*x[1])", 5),
    "six-hump camel": (
        "(4 - 2.1*x[0]**2 + x[0]**4/3)*x[0]**2 + x[0]*x[1] + (4*x[1]**2 - 4)*x[1]**2",
        2,
    ),
    "Rosenbrock": ("100*(x[1] - x[0]**2)**2 + (1 - x[0])**2", 2),
    "Himmelblau": ("(x[0]**2 + x[1] - 11)**2 + (x[0] + x[1]**2 - 7)**2", 5),
    "Beale": (
        "(1.5 - x[0] + x[0]*x[1])**2 + (2.25 - x[0] + x[0]*x[1]**2)**2"
        " + (2.625 - x[0] + x[0]*x[1]**3)**2",
        4,
    ),
    "Rastrigin": ("20 + x[0]**2 - 10*m.cos(6.283*x[0]) + x[1]**2 - 10*m.cos(6.283*x[1])", 5),
    "Ackley": (
        "-20*m.exp(-0.2*m.sqrt(0.5*(x[0]**2 + x[1]**2))) "
        "- m.exp(0.5*(m.cos(6.283*x[0]) + m.cos(6.283*x[1])))",
        5,
    ),
    "Goldstein-Price": (
        "(1 + (x[0] + x[1] + 1)**2*(19 - 14*x[0] + 3*x[0]**2 - 14*x[1] + 6*x[0]*x[1] + 3*x[1]**2))"
        "*(30 + (2*x[0] - 3*x[1])**2"
        "*(18 - 32*x[0] + 12*x[0]**2 + 48*x[1] - 36*x[0]*x[1] + 27*x[1]**2))",
        2,
    ),
}


def supports(function, result, *box):
    try:
        assert_supports(function, result, *box)
    except AssertionError:
        return False
    return True


def compare(text, boxes, counts, ratios):
    function = expressions.function_of(text)
    ours = [subtangent.relax(function, rules=r).using("operations") for r in ("classic", "tight")]
    for point, lower, upper in boxes:
        try:
            classic, tight = (f.adjoint(point, lower, upper) for f in ours)
        except subtangent.DomainError:
            counts["outside a domain"] += 1
            return
        for at in (point, lower, upper):
            counts["cuts"] += sum(
                not supports(function, f.adjoint(at, lower, upper), at, lower, upper) for f in ours
            )
        default, multivariate = (
            expressions.mcpp(text, point, lower, upper, flag) for flag in (False, True)
        )
        for name, result, other in (
            ("classic, MC++", classic, default),
            ("tight, classic", tight, classic),
            ("tight, MVCOMP_USE", tight, multivariate),
        ):
            if other and supports(function, other, point, lower, upper):
                slack = 1e-8 * (1 + abs(other.cv) + abs(other.cc))
                if result.cv < other.cv - slack or result.cc > other.cc + slack:
                    counts[f"looser: {name}"] += 1
                    print(f"looser ({name}): {text}", file=sys.stderr)
        if (
            default
            and default.cc - default.cv > 1e-9
            and supports(function, default, point, lower, upper)
        ):
            ratios.append(
                [max(FLOOR, (r.cc - r.cv) / (default.cc - default.cv)) for r in (classic, tight)]
            )


def row(name, cases, counts):
    ratios = []
    for text, boxes in cases:
        compare(text, boxes, counts, ratios)
    means = np.exp(np.log(ratios).mean(axis=0))
    return name, len(ratios), *map(ratio, means)


def random_boxes(radius):
    corners = np.random.default_rng(0).uniform(-radius, radius, (50, 3, 2))
    return [(middle, low, high) for low, middle, high in np.sort(corners, axis=1)]


def main():
    counts = collections.Counter({"cuts": 0})
    random = [
        (text, [(point, low, high)])
        for text, low, high, point in map(expressions.case, range(1000))
    ]
    standard = {name: [(text, random_boxes(radius))] for name, (text, radius) in STANDARD.items()}
    groups = {"1,000 random expressions": random, **standard}
    rows = [row(name, cases, counts) for name, cases in groups.items()]
    means = np.exp(np.log([[float(cell) for cell in line[2:]] for line in rows[1:]]).mean(axis=0))
    rows.append(("the eight functions", sum(line[1] for line in rows[1:]), *map(ratio, means)))
    print_table(["Functions", "Boxes", "classic / MC++", "tight / MC++"], rows)
    print(dict(counts))


if __name__ == "__main__":
    main()
