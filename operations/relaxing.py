"""Relaxations over a list, for one box or for several at once.

A workspace holds, for each node or edge, four rows of `lanes` numbers: one number for each box.
The loops over lanes apply the runtime's own rules, and LLVM turns them into vector instructions.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..runtime.markers import borrowing, borrowing_inline
from ..runtime.overflow import give_way
from ..runtime.rules import arithmetic, curves
from ..runtime.rules.arithmetic import (
    are_positive,
    plus,
    positive_quotient,
    product,
    scaled,
    signed_quotient,
)
from ..runtime.rules.floats import INF
from ..runtime.rules.planes import Binary, Relaxation, Unary, chain, constant
from . import dispatch
from .graph import CONSTANT, LINEAR, NO_GUARD, Floats, Graph, Ints
from .kernels import Kernel

LANES = 32
MUL, DIV = arithmetic.mul.code, arithmetic.div.code
SQUARE, EXP, LOG = arithmetic.square.code, curves.exp.code, curves.log.code
_any_rule, _inside = dispatch.relax, dispatch.inside
#: In `failures`: the box is fine, or is no box. Otherwise, the first node that left its domain.
FINE, BAD_BOX = -1, -2
#: two operands, their result, and its first edge
_Places = tuple[int, int, int, int]


@borrowing_inline
def _is_no_box(variable: Relaxation) -> bool:
    low, high, at, _ = variable
    return not (low <= at) & (at <= high) & (abs(at) < INF)


class Sweeps:
    """The sweeps for one number of lanes."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes

        @borrowing_inline
        def get(rows: Floats, k: int, lane: int) -> Relaxation:
            at = np.uint64(4 * lanes * k + lane)  # unsigned, so that no wrap-around is checked
            step = np.uint64(lanes)
            return rows[at], rows[at + step], rows[at + step + step], rows[at + step + step + step]

        @borrowing_inline
        def put(rows: Floats, k: int, lane: int, value: Relaxation) -> None:
            at, step = np.uint64(4 * lanes * k + lane), np.uint64(lanes)
            rows[at], rows[at + step] = value[0], value[1]
            rows[at + step + step], rows[at + step + step + step] = value[2], value[3]

        @borrowing_inline
        def add(rows: Floats, k: int, lane: int, share: Relaxation) -> None:
            old = get(rows, k, lane)
            put(
                rows,
                k,
                lane,
                (old[0] + share[0], old[1] + share[1], old[2] + share[2], old[3] + share[3]),
            )

        # LLVM vectorises a loop only if it can cheaply prove that its loads and stores do not
        # overlap. So each loop is a function of its own, which reads and writes the same
        # workspace through two different arguments.
        apart = borrowing_inline if lanes == 1 else borrowing

        def binary_across_lanes(rule: Callable[[Relaxation, Relaxation, float], Binary]) -> Any:
            @apart
            def apply(
                operands: Floats, values: Floats, slopes: Floats, at: _Places, count: int
            ) -> None:
                a, b, k, edge = at
                for lane in range(count):
                    result = rule(get(operands, a, lane), get(operands, b, lane), 0.0)
                    put(values, k, lane, result[0])
                    put(slopes, edge, lane, result[1])
                    put(slopes, edge + 1, lane, result[2])

            return apply

        multiply, divide_positive, divide_signed = map(
            binary_across_lanes, (product, positive_quotient, signed_quotient)
        )

        def unary_across_lanes(rule: Callable[[Relaxation, float], Unary]) -> Any:
            @apart
            def apply(
                operands: Floats, values: Floats, slopes: Floats, at: _Places, count: int
            ) -> None:
                a, _, k, edge = at
                for lane in range(count):
                    value, by_a = rule(get(operands, a, lane), 0.0)
                    put(values, k, lane, value)
                    put(slopes, edge, lane, by_a)

            return apply

        square, exp, log = (
            unary_across_lanes(rule.relax) for rule in (arithmetic.square, curves.exp, curves.log)
        )

        @apart
        def add_term(
            operands: Floats, values: Floats, a: int, k: int, weight: float, count: int
        ) -> None:
            for lane in range(count):
                term = scaled(get(operands, a, lane), weight)[0]
                put(values, k, lane, plus(get(values, k, lane), term, 0.0)[0])

        @apart
        def pull(
            later: Floats, bars: Floats, slopes: Floats, a: int, k: int, edge: int, count: int
        ) -> None:
            for lane in range(count):
                add(bars, a, lane, chain(get(later, k, lane), get(slopes, edge, lane)))

        @apart
        def pull_term(
            later: Floats, bars: Floats, a: int, k: int, weight: float, count: int
        ) -> None:
            fixed = scaled((0.0, 0.0, 0.0, 0.0), weight)[1]
            for lane in range(count):
                add(bars, a, lane, chain(get(later, k, lane), fixed))

        @borrowing
        def forward(
            graph: Graph,
            first: int,
            end: int,
            count: int,
            values: Floats,
            slopes: Floats,
            failures: Ints,
        ) -> None:
            """Relax the nodes from `first` to `end`, and save the local slopes."""
            codes, start, operand, weight, parameter, guard, _, _ = graph
            count = 1 if lanes == 1 else count
            for k in range(first, end):
                code, edge, p = codes[k], start[k], parameter[k]
                if code in (CONSTANT, LINEAR):
                    for lane in range(count):
                        put(values, k, lane, constant(p))
                    for term in range(edge, start[k + 1]):
                        add_term(values, values, operand[term], k, weight[term], count)
                    continue
                arity = start[k + 1] - edge
                a, b, c = (
                    operand[edge],
                    operand[edge + min(1, arity - 1)],
                    operand[edge + arity - 1],
                )
                if code == MUL:
                    multiply(values, values, slopes, (a, b, k, edge), count)
                    continue
                if code == SQUARE:
                    square(values, values, slopes, (a, b, k, edge), count)
                    continue
                if lanes > 1 and code == EXP:
                    exp(values, values, slopes, (a, b, k, edge), count)
                    continue
                if lanes > 1 and code == LOG:
                    log(values, values, slopes, (a, b, k, edge), count)
                elif code == DIV:
                    positive = 0
                    for lane in range(count):
                        positive += are_positive(get(values, a, lane), get(values, b, lane))
                    if positive == count:
                        divide_positive(values, values, slopes, (a, b, k, edge), count)
                        continue
                    divide_signed(values, values, slopes, (a, b, k, edge), count)
                else:
                    for lane in range(count):
                        result = _any_rule(
                            code,
                            get(values, a, lane),
                            get(values, b, lane),
                            get(values, c, lane),
                            p,
                        )
                        put(values, k, lane, result[0])
                        put(slopes, edge, lane, result[1])
                        if arity > 1:
                            put(slopes, edge + 1, lane, result[2])
                        if arity > 2:
                            put(slopes, edge + 2, lane, result[3])
                for lane in range(count):
                    x, y = get(values, a, lane), get(values, b, lane)
                    if (code == DIV or code == LOG) and y[0] > 0.0:
                        continue
                    if failures[lane] == FINE and not _inside(code, x, y, p):
                        if guard[k] == NO_GUARD or get(values, guard[k], lane)[0] > 0.0:
                            failures[lane] = k

        @borrowing
        def reverse(graph: Graph, output: int, count: int, slopes: Floats, bars: Floats) -> None:
            """The four adjoints of every node, for one output."""
            codes, start, operand, weight, _, _, _, variables = graph
            count = 1 if lanes == 1 else count
            bars[: 4 * lanes * max(output + 1, variables)] = 0.0
            for lane in range(count):
                put(bars, output, lane, (1.0, 0.0, 0.0, 1.0))
            for k in range(output, variables - 1, -1):
                for edge in range(start[k], start[k + 1]):
                    if codes[k] == LINEAR:
                        pull_term(bars, bars, operand[edge], k, weight[edge], count)
                    else:
                        pull(bars, bars, slopes, operand[edge], k, edge, count)

        @borrowing
        def tangent(graph: Graph, variable: int, count: int, slopes: Floats, dots: Floats) -> None:
            """Forward mode in two variables: rows (d cv, d cc), with a column for each."""
            codes, start, operand, weight, _, _, _, variables = graph
            count = 1 if lanes == 1 else count
            dots[:] = 0.0
            for lane in range(count):
                put(dots, variable, lane, (1.0, 0.0, 1.0, 0.0))
                if variable + 1 < variables:
                    put(dots, variable + 1, lane, (0.0, 1.0, 0.0, 1.0))
            for k in range(variables, len(codes)):
                for edge in range(start[k], start[k + 1]):
                    fixed = scaled((0.0, 0.0, 0.0, 0.0), weight[edge])[1]
                    for lane in range(count):
                        local = fixed if codes[k] == LINEAR else get(slopes, edge, lane)
                        add(dots, k, lane, chain(local, get(dots, operand[edge], lane)))

        @borrowing
        def load(
            points: Floats, lowers: Floats, uppers: Floats, values: Floats, failures: Ints
        ) -> None:
            for k in range(points.shape[1]):
                for lane in range(len(points)):
                    at = points[lane, k]
                    put(values, k, lane, (lowers[lane, k], uppers[lane, k], at, at))
            failures[:] = FINE
            for k in range(points.shape[1]):
                wrong = 0
                for lane in range(len(points)):
                    wrong += _is_no_box(get(values, k, lane))
                for lane in range(len(points) if wrong else 0):
                    if _is_no_box(get(values, k, lane)):
                        failures[lane] = BAD_BOX

        @borrowing
        def harvest(
            graph: Graph, adjoint: bool, values: Floats, slopes: Floats, bars: Floats, rows: Any
        ) -> None:
            """For each box and output, a row: lower, upper, cv, cc, and both subgradients."""
            count, size, outputs = len(rows), graph.variables, graph.outputs
            overflows = 0 if adjoint else 1  # Forward mode does not count them as it goes.
            for j in range(len(outputs) if adjoint else 0):
                reverse(graph, outputs[j], count, slopes, bars)
                for k in range(size):
                    for lane in range(count):
                        bar = get(bars, k, lane)
                        overflows += not abs(bar[0] + bar[1]) + abs(bar[2] + bar[3]) < INF
                    for lane in range(count):
                        bar = get(bars, k, lane)
                        rows[lane, j, np.uint64(4 + k)] = bar[0] + bar[1]
                        rows[lane, j, np.uint64(4 + size + k)] = bar[2] + bar[3]
            for k in range(0, 0 if adjoint else size, 2):
                tangent(graph, k, count, slopes, bars)
                for lane in range(count):
                    for j in range(len(outputs)):
                        dot = get(bars, outputs[j], lane)
                        for column in range(min(2, size - k)):
                            rows[lane, j, 4 + k + column] = dot[column]
                            rows[lane, j, 4 + size + k + column] = dot[2 + column]
            for lane in range(count):
                for j in range(len(outputs)):
                    value = get(values, outputs[j], lane)
                    for field in range(4):
                        rows[lane, j, field] = value[field]
                    if overflows:
                        give_way(rows[lane, j])

        def relax_boxes(
            graph: Graph,
            adjoint: bool,
            points: Floats,
            lowers: Floats,
            uppers: Floats,
            rows: Any,
            failures: Ints,
        ) -> tuple[Floats, Floats]:
            """Fill `rows` and `failures` for each box. Returns the last values and slopes."""
            nodes = len(graph.code)
            values, bars = np.empty(4 * lanes * nodes), np.empty(4 * lanes * nodes)
            slopes = np.empty(4 * lanes * len(graph.operand))
            for first in range(0, len(points), lanes):
                end = min(first + lanes, len(points))
                load(
                    points[first:end],
                    lowers[first:end],
                    uppers[first:end],
                    values,
                    failures[first:end],
                )
                forward(
                    graph, graph.variables, nodes, end - first, values, slopes, failures[first:end]
                )
                harvest(graph, adjoint, values, slopes, bars, rows[first:end])
            return values, slopes

        self.get, self.put, self.load, self.harvest = get, put, load, harvest
        self.forward: Callable[..., None] = forward
        self.reverse: Callable[..., None] = reverse
        self.kernel = Kernel(relax_boxes, f"operations-relax_boxes{lanes}")


SINGLE, BATCHED = Sweeps(1), Sweeps(LANES)
