"""Relaxations over a list, for one box or for several at once.

A workspace holds, for each node or edge, four rows of `lanes` numbers: one number for each box.
The loops over lanes apply the runtime's own rules, and LLVM turns them into vector instructions.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..runtime.rules import arithmetic
from ..runtime.rules.arithmetic import (
    are_positive,
    plus,
    positive_quotient,
    product,
    scaled,
    signed_quotient,
)
from ..runtime.rules.floats import INF, inlined, portable
from ..runtime.rules.planes import Binary, Relaxation, chain, constant
from . import dispatch
from .graph import CONSTANT, LINEAR, NO_GUARD, Floats, Graph, Ints
from .kernels import Kernel

LANES = 16
MUL, DIV = arithmetic.mul.code, arithmetic.div.code
SQUARE, _square = arithmetic.square.code, arithmetic.square.relax
_any_rule, _inside = dispatch.relax, dispatch.inside
#: In `failures`: the box is fine, or is no box. Otherwise, the first node that left its domain.
FINE, BAD_BOX = -1, -2


class Sweeps:
    """The sweeps for one number of lanes."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes

        @inlined
        def get(rows: Floats, k: int, lane: int) -> Relaxation:
            at = np.uint64(4 * lanes * k + lane)  # unsigned, so that no wrap-around is checked
            step = np.uint64(lanes)
            return rows[at], rows[at + step], rows[at + step + step], rows[at + step + step + step]

        @inlined
        def put(rows: Floats, k: int, lane: int, value: Relaxation) -> None:
            at, step = np.uint64(4 * lanes * k + lane), np.uint64(lanes)
            rows[at], rows[at + step] = value[0], value[1]
            rows[at + step + step], rows[at + step + step + step] = value[2], value[3]

        @inlined
        def add(rows: Floats, k: int, lane: int, share: Relaxation) -> None:
            old = get(rows, k, lane)
            put(
                rows,
                k,
                lane,
                (old[0] + share[0], old[1] + share[1], old[2] + share[2], old[3] + share[3]),
            )

        @inlined
        def save(
            values: Floats, slopes: Floats, k: int, edge: int, lane: int, result: Binary
        ) -> None:
            put(values, k, lane, result[0])
            put(slopes, edge, lane, result[1])
            put(slopes, edge + 1, lane, result[2])

        @portable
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
                        a, w = operand[term], weight[term]
                        for lane in range(count):
                            put(
                                values,
                                k,
                                lane,
                                plus(get(values, k, lane), scaled(get(values, a, lane), w)[0], 0.0)[
                                    0
                                ],
                            )
                    continue
                arity = start[k + 1] - edge
                a, b, c = (
                    operand[edge],
                    operand[edge + min(1, arity - 1)],
                    operand[edge + arity - 1],
                )
                if code == MUL:
                    for lane in range(count):
                        save(
                            values,
                            slopes,
                            k,
                            edge,
                            lane,
                            product(get(values, a, lane), get(values, b, lane), p),
                        )
                    continue
                if code == SQUARE:
                    for lane in range(count):
                        value, by_a = _square(get(values, a, lane), p)
                        put(values, k, lane, value)
                        put(slopes, edge, lane, by_a)
                    continue
                if code == DIV:
                    positive = 0
                    for lane in range(count):
                        positive += are_positive(get(values, a, lane), get(values, b, lane))
                    if positive == count:
                        for lane in range(count):
                            save(
                                values,
                                slopes,
                                k,
                                edge,
                                lane,
                                positive_quotient(get(values, a, lane), get(values, b, lane), p),
                            )
                        continue
                    for lane in range(count):
                        save(
                            values,
                            slopes,
                            k,
                            edge,
                            lane,
                            signed_quotient(get(values, a, lane), get(values, b, lane), p),
                        )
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
                    if code == DIV and (y[0] > 0.0 or y[1] < 0.0):
                        continue
                    if failures[lane] == FINE and not _inside(code, x, y, p):
                        if guard[k] == NO_GUARD or get(values, guard[k], lane)[0] > 0.0:
                            failures[lane] = k

        @portable
        def reverse(graph: Graph, output: int, count: int, slopes: Floats, bars: Floats) -> None:
            """The four adjoints of every node, for one output."""
            codes, start, operand, weight, _, _, _, variables = graph
            count = 1 if lanes == 1 else count
            bars[: 4 * lanes * max(output + 1, variables)] = 0.0
            for lane in range(count):
                put(bars, output, lane, (1.0, 0.0, 0.0, 1.0))
            for k in range(output, variables - 1, -1):
                for edge in range(start[k], start[k + 1]):
                    a = operand[edge]
                    if codes[k] == LINEAR:
                        fixed = scaled((0.0, 0.0, 0.0, 0.0), weight[edge])[1]
                        for lane in range(count):
                            add(bars, a, lane, chain(get(bars, k, lane), fixed))
                    else:
                        for lane in range(count):
                            add(bars, a, lane, chain(get(bars, k, lane), get(slopes, edge, lane)))

        @portable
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

        @portable
        def load(
            points: Floats, lowers: Floats, uppers: Floats, values: Floats, failures: Ints
        ) -> None:
            for lane in range(len(points)):
                valid = True
                for k in range(points.shape[1]):
                    at, low, high = points[lane, k], lowers[lane, k], uppers[lane, k]
                    valid &= (low <= at) & (at <= high) & (abs(at) < INF)
                    put(values, k, lane, (low, high, at, at))
                failures[lane] = FINE if valid else BAD_BOX

        @portable
        def harvest(
            graph: Graph, adjoint: bool, values: Floats, slopes: Floats, bars: Floats, rows: Any
        ) -> None:
            """For each box and output, a row: lower, upper, cv, cc, and both subgradients."""
            count, size, outputs = len(rows), graph.variables, graph.outputs
            for j in range(len(outputs) if adjoint else 0):
                reverse(graph, outputs[j], count, slopes, bars)
                for lane in range(count):
                    for k in range(size):
                        bar = get(bars, k, lane)
                        rows[lane, j, 4 + k] = bar[0] + bar[1]
                        rows[lane, j, 4 + size + k] = bar[2] + bar[3]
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
                    for side in range(2):
                        total = 0.0
                        for k in range(4 + side * size, 4 + (side + 1) * size):
                            total += rows[lane, j, k]
                        rows[lane, j, side], rows[lane, j, 2 + side] = value[side], value[2 + side]
                        if not abs(total) < INF:  # The subgradient overflowed.
                            rows[lane, j, 2 + side] = value[side]
                            for k in range(4 + side * size, 4 + (side + 1) * size):
                                rows[lane, j, k] = 0.0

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
        self.kernel = Kernel(relax_boxes, str(lanes))


SINGLE, BATCHED = Sweeps(1), Sweeps(LANES)
