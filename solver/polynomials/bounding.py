"""The kernel: bound a box by one polynomial, narrow it, and say which variable to split.

The objective is a *rest* plus weighted squares of residuals. With any multiplier y, such a square
is w r**2 = y r - y**2/(4 w) + w (r - y/(2 w))**2. The first two terms join the rest and the
constraints' Lagrangian terms in one polynomial, where the residuals' curvatures cancel. The last
cannot exceed the gap that is left, which narrows the box as a Gauss-Newton step would.

It assumes nothing: the models continue each operation beyond its domain, as the ranges do.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...operations.graph import LINEAR, Floats, Ints
from ...operations.intervals import at
from ...operations.kernels import Kernel
from ...operations.narrowing import restrict
from ...operations.polynomials.approximation import middle_and_radius
from ...operations.polynomials.plan import Plan
from ...operations.polynomials.sweeps import (
    HIGH,
    LOCAL,
    LOW,
    MIDDLE,
    RADIUS,
    REMAINDER,
    Models,
    combine,
    fill_tables,
    forward,
    terms_of,
)
from ...operations.relaxing import MUL
from ...operations.roots import ROOT
from ...runtime.markers import outlined, portable, portable_inline
from ...runtime.rules.floats import EPS, INF, larger, smaller
from ..splitting import NO_SPLIT, can_split, centre, split_point
from .lines import Lines, add_outer, find_multipliers, narrow
from .quadratics import Quadratic, dot, factorise, least_value, solve

_EFFORT, _PASSES = 6, 4
#: A constraint's cost, against the objective's spread, when it is missed by its own spread.
_PENALTY = 1e4
_LARGEST = 1e100
#: A residual's model is rough if its remainder squared is this share of a usual residual's square.
_ROUGH = 0.01


class Terms(NamedTuple):
    """The *rows* are the rest, the residuals, the constraints, and some residuals' numerators.

    They are the plan's outputs, and those residuals' denominators follow.
    """

    #: On this box: each row's weight as a square, or 0; and the range where it costs nothing.
    weights: Floats
    ranges: Floats
    #: the residuals' own weights, and the rows of those that are fractions
    squares: Floats
    fractions: Ints
    #: whether the rest is a constant, and there are no constraints
    is_fit: bool


class Work(NamedTuple):
    lines: Lines
    quadratic: Quadratic
    #: in the scaled variables: the box that is left, and the best guess at a good point
    limits: Floats
    guess: Floats
    #: how much of the bound's slack each node accounts for, and each edge's part in that
    blame: Floats
    shares: Floats
    #: the weights of the outputs in a combination, and what it is aimed at
    mixture: Floats
    targets: Floats

    @classmethod
    def of(cls, plan: Plan, rows: int) -> Work:
        size = plan.graph.variables
        return cls(
            Lines.of_size(rows, size),
            Quadratic.of_size(size),
            np.zeros((size, 2)),
            np.zeros(size),
            np.zeros(len(plan.graph.code)),
            np.zeros(len(plan.graph.operand)),
            *np.zeros((2, rows)),
        )


@outlined
def _linear_part(plan: Plan, k: int, terms: Floats, slopes: Floats) -> float:
    """Returns the sum of its sizes."""
    slopes[:], size = 0.0, 0.0
    for j in range(1, plan.ends[k, 1]):
        slope = terms[plan.offset[k] + j]
        slopes[plan.factors[plan.first_monomial[k] + j, 0]], size = slope, size + abs(slope)
    return size


@portable_inline
def _least_square(terms: Terms, j: int, facts: Floats) -> float:
    nearest = larger(larger(facts[LOW], -facts[HIGH]), 0.0)
    return float(terms.weights[j] * nearest * nearest)


@outlined
def _choose_forms(plan: Plan, terms: Terms, best: float, models: Models, blame: Floats) -> None:
    """Where a fraction's model is rough, its numerator over the largest denominator stands in."""
    outputs, count, rows = plan.graph.outputs, len(terms.fractions), len(terms.weights)
    usual = smaller(abs(best), _LARGEST) / max(len(terms.squares), 1)
    for i in range(count):
        j, other, bottom = terms.fractions[i], rows - count + i, outputs[rows + i]
        (low, high), weight = at(models.facts, bottom), terms.squares[terms.fractions[i] - 1]
        error, most = models.facts[outputs[j], REMAINDER], larger(-low, high)
        is_rough = not weight * error * error < _ROUGH * usual and 1e-100 < most < _LARGEST
        is_rough &= models.facts[outputs[other], REMAINDER] < error * most
        used, unused = (other, j) if is_rough else (j, other)
        terms.weights[used] = weight / (most * most) * (1.0 - 4.0 * EPS) if is_rough else weight
        terms.weights[unused], terms.ranges[used] = 0.0, 0.0
        terms.ranges[unused, 0], terms.ranges[unused, 1] = -INF, INF
        if is_rough:
            blame[bottom] += usual * (1.0 - larger(larger(low, -high), 0.0) / most)


@outlined
def _read_lines(plan: Plan, terms: Terms, best: float, models: Models, work: Work) -> float:
    """Returns the bound that the ranges give, and narrows the box by each row alone."""
    lines, outputs = work.lines, plan.graph.outputs[: len(terms.weights)]
    bound, spread = float(models.facts[outputs[0], LOW]), 0.0
    for j in range(len(outputs)):
        facts = models.facts[outputs[j]]
        size = _linear_part(plan, outputs[j], models.terms, lines.slopes[j])
        lines.value[j], lines.remainder[j] = facts[MIDDLE], facts[REMAINDER]
        lines.curved[j] = larger(facts[RADIUS] - size, 0.0) + 4.0 * EPS * facts[RADIUS]
        is_sharp = facts[REMAINDER] < smaller(0.5 * (facts[HIGH] - facts[LOW]), _LARGEST) or not j
        is_sharp &= size + abs(facts[MIDDLE]) < _LARGEST
        if j == 0 or terms.weights[j]:
            bound += _least_square(terms, j, facts) if j else 0.0
            spread += size * (2.0 * terms.weights[j] * (abs(facts[MIDDLE]) + size) if j else 1.0)
            lines.weight[j] = terms.weights[j] if is_sharp else 0.0
        elif facts[LOW] > terms.ranges[j, 1] or facts[HIGH] < terms.ranges[j, 0]:
            return INF
        else:
            is_sharp &= size > 1.0 / _LARGEST
            lines.weight[j] = _PENALTY * (spread or 1.0) / (size * size) if is_sharp else 0.0
    for j in range(1, len(outputs)):
        low, high = at(terms.ranges, j)
        if terms.weights[j]:
            room = best - bound + _least_square(terms, j, models.facts[outputs[j]])
            high = math.sqrt(larger(room + 1e-12 * abs(best), 0.0) / terms.weights[j])
            low = -high
        error = lines.remainder[j] + lines.curved[j] + 8.0 * EPS * abs(lines.value[j])
        if low > -INF or high < INF:
            narrow(
                lines.slopes[j],
                low - lines.value[j] - error,
                high - lines.value[j] + error,
                work.limits,
            )
    return bound


@outlined
def _dual_bound(plan: Plan, terms: Terms, best: float, models: Models, work: Work) -> float:
    """The bound for the multipliers at hand. `targets` gets each residual's y/(2 w)."""
    y, outputs, last = work.lines.multipliers, plan.graph.outputs, len(plan.graph.code) - 1
    y[0], cost, constant = 0.0 if terms.is_fit else 1.0, 0.0, 0.0
    size = constant = models.facts[outputs[0], LOW] if terms.is_fit else 0.0
    for j in range(1, len(y)):
        part = 0.0
        if not terms.weights[j]:
            part = -y[j] * terms.ranges[j, int(y[j] > 0.0)] if y[j] else 0.0
        elif y[j]:
            cost += 0.25 * y[j] * y[j] / terms.weights[j]
        else:
            part = _least_square(terms, j, models.facts[outputs[j]])
        constant, size = constant + part, abs(size) + abs(part)
    constant, cost = constant - EPS * len(y) * size, cost * (1.0 + EPS * len(y))
    remainder, level = combine(plan, y, models), best - constant + cost
    if terms.is_fit:  # All multipliers may be scaled alike, and the best scale is known.
        level = 2.0 * math.sqrt(cost * larger(best - constant, 0.0)) * (1.0 + 8.0 * EPS)
    factors = plan.factors[plan.first_monomial[last] :][: plan.ends[last, len(plan.ends[0]) - 1]]
    own = terms_of(plan, last, models.terms)
    least = least_value(factors, own, level + remainder, work.quadratic, work.limits, work.blame)
    least, scale = least - remainder, 1.0
    if terms.is_fit:
        scale = 0.5 * least / cost if least > 0.0 < cost else 0.0
    for j in range(1, len(y)):
        work.targets[j] = 0.5 * scale * y[j] / terms.weights[j] if terms.weights[j] else 0.0
    bound = constant + (scale * (least - scale * cost) if scale else 0.0)
    return bound if bound < INF else -INF


@outlined
def _narrow_by_residuals(plan: Plan, terms: Terms, gap: float, models: Models, work: Work) -> None:
    """Combine the residuals so that one variable is left, as a row of the pseudo-inverse does."""
    lines, q, last = work.lines, work.quadratic, len(plan.graph.code) - 1
    rows, size, trust = len(lines.value), len(q.point), lines.now
    q.matrix[:], q.is_held[:], trust[:] = 0.0, 0, 0.0
    for j in range(1, rows):
        facts = models.facts[plan.graph.outputs[j]]
        is_counted = lines.multipliers[j] == 0.0 and _least_square(terms, j, facts) > 0.0
        if terms.weights[j] and lines.weight[j] and not is_counted:
            trust[j] = 1.0 / (gap / terms.weights[j] + rows * lines.remainder[j] ** 2 + 1e-300)
            add_outer(q.matrix, trust[j], lines.slopes[j])
    for k in range(size):
        q.matrix[k, k] += 1.0 + 1e-13 * q.matrix[k, k]
    for k in range(size if factorise(q.matrix, q.is_held, q.factor) else 0):
        q.step[:], q.step[k] = 0.0, 1.0
        solve(q.factor, q.step)
        if not q.step[k] < 0.6:  # The data say little about it on this box.
            continue
        norm, target, rounding = 0.0, 0.0, 0.0
        for j in range(rows):
            work.mixture[j] = share = trust[j] * dot(lines.slopes[j], q.step) if trust[j] else 0.0
            norm += share * share / terms.weights[j] if share else 0.0
            target += share * work.targets[j]
            rounding += abs(share * work.targets[j])
        error = combine(plan, work.mixture, models) + math.sqrt(norm * gap) * (1.0 + 1e-9)
        own = terms_of(plan, last, models.terms)
        _linear_part(plan, last, models.terms, q.gradient)
        for j in range(plan.ends[last, 1], plan.ends[last, len(plan.ends[0]) - 1]):
            evenness = plan.evenness[plan.first_monomial[last] + j]
            target, error = target - evenness * own[j], error + (1.0 - evenness) * abs(own[j])
        error += EPS * rows * (rounding + abs(own[0]) + error)
        narrow(q.gradient, target - own[0] - error, target - own[0] + error, work.limits)


@outlined
def _pass_blame(plan: Plan, models: Models, work: Work) -> None:
    """A node's blame flows to its operands, by how much each widens its range."""
    graph, facts, blame, shares, widths = (
        plan.graph,
        models.facts,
        work.blame,
        work.shares,
        models.bars,
    )
    for k in range(len(widths)):
        widths[k] = smaller(facts[k, HIGH] - facts[k, LOW], _LARGEST)
    for k in range(len(graph.code) - 2, graph.variables - 1, -1):
        first, end, total = graph.start[k], graph.start[k + 1], 0.0
        for edge in range(first, end if blame[k] > 0.0 else first):
            share = widths[graph.operand[edge]] * abs(graph.weight[edge])
            if graph.code[k] == MUL:
                other = facts[graph.operand[first + end - 1 - edge]]
                share *= smaller(abs(other[LOW]) + abs(other[HIGH]), _LARGEST)
            elif graph.code[k] != LINEAR:
                # An equal share would go on splitting an operand that is all but fixed.
                own = facts[graph.operand[edge]]
                reach = 1e-3 if graph.code[k] != ROOT else 1.0
                reach *= smaller(abs(own[LOW]) + abs(own[HIGH]), _LARGEST)
                share = 1.0 if share > reach else share / reach if share > 0.0 else 0.0
            shares[edge], total = share, total + share
        each = blame[k] / total if total > 1e-200 else 0.0
        for edge in range(first, end if each else first):
            blame[graph.operand[edge]] += each * shares[edge]


@portable
def _bound_once(
    plan: Plan, terms: Terms, box: Floats, best: float, cutoff: float, models: Models, work: Work
) -> float:
    lines, blame, rows = work.lines, work.blame, len(work.lines.value)
    forward(plan, box, _EFFORT, models)
    work.limits[:], blame[:], work.quadratic.point[:] = 1.0, 0.0, 0.0
    for k in range(len(box)):
        work.limits[k, 0] = -1.0
    _choose_forms(plan, terms, best, models, blame)
    bound, dual = _read_lines(plan, terms, best, models, work), -INF
    # Curved terms may cancel in the combination, or they may not. So both are tried.
    for trial in range(1 + (rows > 1)):
        if bound >= cutoff:
            return bound
        for j in range(1, rows):
            error = lines.remainder[j] + trial * lines.curved[j]
            lines.zones[j, 0], lines.zones[j, 1] = (
                terms.ranges[j, 0] - error,
                terms.ranges[j, 1] + error,
            )
        if rows > 1:
            find_multipliers(lines, work.quadratic)
        for k in range(len(box) if trial == 0 else 0):
            work.guess[k] = work.quadratic.point[k]
        dual = _dual_bound(plan, terms, best, models, work)
        for k in range(len(box) if rows == 1 else 0):
            work.guess[k] = work.quadratic.point[k]
        for k in range(len(blame) if trial == 0 else 0):
            if models.bars[k]:
                blame[k] += smaller(abs(models.bars[k]) * models.facts[k, LOCAL], _LARGEST)
        if (
            rows > 1
            and len(terms.squares)
            and bound - 0.5 * (best - bound) <= dual < cutoff < INF
            and trial == 0
        ):
            _narrow_by_residuals(plan, terms, best - dual + 1e-12 * abs(best), models, work)
        bound = larger(dual, bound)
    for j in range(1, rows):  # A row with a large error has no multiplier, and so no blame yet.
        error, k = lines.remainder[j], plan.graph.outputs[j]
        low, high = at(models.facts, k)
        if terms.weights[j]:
            blame[k] += smaller(
                terms.weights[j] * error * error, smaller(abs(best), _LARGEST) / rows
            )
        elif low < terms.ranges[j, 0] or high > terms.ranges[j, 1]:
            share = (error + lines.curved[j]) / (high - low + 1e-300)
            blame[k] += smaller(share, 1.0) * 0.1 * smaller(best - bound, _LARGEST) / rows
    if bound < cutoff:
        _pass_blame(plan, models, work)
    return bound


def _bound_by_models(
    plan: Plan,
    terms: Terms,
    is_integer: Ints,
    best: float,
    cutoff: float,
    models: Models,
    work: Work,
    nodes: Floats,
    verdicts: Floats,
    guesses: Floats,
) -> int:
    """Narrow the nodes and fill their verdicts. Returns how many sweeps that took.

    A guess is a point that may be good, and then an estimate of its value.
    """
    size, sweeps = plan.graph.variables, 0
    fill_tables(plan, models)
    for j in range(len(nodes)):
        box, verdict = nodes[j, :size], verdicts[j]
        verdict[1], guesses[j, size] = NO_SPLIT, INF
        for _ in range(_PASSES):
            bound = _bound_once(plan, terms, box, best, cutoff, models, work)
            verdict[0], sweeps = larger(bound, verdict[0]), sweeps + 1
            if verdict[0] >= cutoff:
                break
            before, after, most, chosen = 0.0, 0.0, 0.0, NO_SPLIT
            for k in range(size):
                (middle, radius), (low, high) = middle_and_radius(at(box, k)), at(work.limits, k)
                guesses[j, k] = (
                    middle + radius * work.guess[k] if radius < INF else centre(*at(box, k))
                )
                slack = 1e-9 * radius + 4.0 * EPS * abs(middle)
                ends = middle + radius * low - slack, middle + radius * high + slack
                if radius < INF and restrict(box, is_integer, k, ends) > 1.0:
                    verdict[0] = larger(best, verdict[0])
                left = work.blame[k] * 0.25 * (high - low) * (high - low)
                before, after = before + work.blame[k], after + left
                if left > most and can_split(box[k, 0], box[k, 1]):
                    most, chosen = left, k
            verdict[1], guesses[j, size] = chosen, bound + before
            if verdict[0] >= cutoff or not after < 0.4 * before:
                break
        k = int(verdict[1])
        if k != NO_SPLIT:
            verdict[2] = split_point(box[k, 0], box[k, 1], centre(*at(box, k)), is_integer[k] > 0)
    return sweeps


BOUND_BY_MODELS = Kernel(_bound_by_models, "solver-bound_by_models")
