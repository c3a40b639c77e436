"""Relaxations over a list, for one box or for several at once.

A workspace holds, for each node or edge, four rows of `lanes` numbers: one number for each box.
Compiled code reads a row as one vector, and runs the runtime's own rules on such vectors.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..backends.native import vectors
from ..backends.native.vectors import in_any_lane
from ..runtime.markers import inlined, outlined, portable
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
from ..runtime.rules.envelopes import wave
from ..runtime.rules.floats import INF
from ..runtime.rules.implicit import RELAXATION
from ..runtime.rules.planes import CV, LOWER, UPPER, Binary, Relaxation, Unary, chain, constant
from ..runtime.rules.registry import Rule
from . import dispatch
from .graph import CONSTANT, LINEAR, NO_GUARD, Flat, Floats, Graph, Ints
from .kernels import Kernel
from .roots import ROOT, ask

#: Two of the widest vectors, so that one runs while the other waits for a result.
LANES = 16
MUL, DIV, SQUARE = arithmetic.mul.code, arithmetic.div.code, arithmetic.square.code
EXP, LOG, SQRT, TANH = (rule.code for rule in (curves.exp, curves.log, curves.sqrt, curves.tanh))
SIN, COS, DIVIDE_BY = curves.sin.code, curves.cos.code, arithmetic.divide_by.code
#: The rules that run on vectors. All others go lane by lane.
_CURVES = (EXP, LOG, SQRT, TANH, SIN, COS, DIVIDE_BY)
_any_rule, _inside, _square = dispatch.relax, dispatch.inside, arithmetic.square.relax
#: In `failures`: the box is fine, or is no box. Otherwise, the first node that left its domain.
FINE, BAD_BOX = -1, -2


def _on_its_own(rule: Rule) -> Callable[[Relaxation, float], Unary]:
    relax = rule.relax
    return outlined(lambda x, p: relax(x, p))


_exp, _log, _sqrt, _tanh = map(_on_its_own, (curves.exp, curves.log, curves.sqrt, curves.tanh))


@inlined
def _curve(code: int, x: Relaxation, p: float) -> Unary:
    if code == EXP:
        return _exp(x, p)
    if code == LOG:
        return _log(x, p)
    if code == SQRT:
        return _sqrt(x, p)
    if code == TANH:
        return _tanh(x, p)
    if code == DIVIDE_BY:
        return arithmetic.divided(x, p)
    return wave(x, curves.SINE_TROUGH if code == SIN else curves.COSINE_TROUGH)


@inlined
def _times(weight: float, x: Relaxation) -> Relaxation:
    return weight * x[0], weight * x[1], weight * x[2], weight * x[3]


@inlined
def _sum(x: Relaxation, y: Relaxation) -> Relaxation:
    return x[0] + y[0], x[1] + y[1], x[2] + y[2], x[3] + y[3]


@inlined
def _is_no_box(x: Relaxation) -> bool:
    return not (x[LOWER] <= x[CV]) & (x[CV] <= x[UPPER]) & (abs(x[CV]) < INF)


class Sweeps:
    """The sweeps for one number of lanes."""

    def __init__(self, lanes: int) -> None:
        @inlined
        def read(rows: Floats, row: int) -> float:
            return vectors.load(rows, lanes * row, lanes)

        @inlined
        def get(rows: Floats, k: int) -> Relaxation:
            row = 4 * k
            return read(rows, row), read(rows, row + 1), read(rows, row + 2), read(rows, row + 3)

        @inlined
        def put(rows: Floats, k: int, value: Relaxation) -> None:
            for side in (0, 1, 2, 3):
                vectors.store(rows, lanes * (4 * k + side), lanes, value[side])

        @inlined
        def get_lane(rows: Floats, k: int, lane: int) -> Relaxation:
            at = 4 * lanes * k + lane
            return rows[at], rows[at + lanes], rows[at + 2 * lanes], rows[at + 3 * lanes]

        @inlined
        def put_lane(rows: Floats, k: int, lane: int, value: Relaxation) -> None:
            for side in (0, 1, 2, 3):
                rows[lanes * (4 * k + side) + lane] = value[side]

        @inlined
        def weighted(rows: Floats, k: int, weight: float) -> Relaxation:
            """A negative weight swaps the sides, in a relaxation and in its adjoints alike."""
            row, swap = 4 * k, int(weight < 0.0)
            low, high = read(rows, row + swap), read(rows, row + 1 - swap)
            return _times(
                weight, (low, high, read(rows, row + 2 + swap), read(rows, row + 3 - swap))
            )

        @portable
        def careful_sum(graph: Graph, k: int, values: Floats) -> None:
            """Where something is infinite."""
            for lane in range(lanes):
                total = constant(graph.parameter[k])
                for edge in range(graph.start[k], graph.start[k + 1]):
                    term = scaled(get_lane(values, graph.operand[edge], lane), graph.weight[edge])
                    total = plus(total, term[0], 0.0)[0]
                put_lane(values, k, lane, total)

        @inlined
        def linear(graph: Graph, k: int, values: Floats) -> None:
            put(values, k, constant(graph.parameter[k]))
            total = get(values, k)
            for edge in range(graph.start[k], graph.start[k + 1]):
                total = _sum(total, weighted(values, graph.operand[edge], graph.weight[edge]))
            put(values, k, total)
            if in_any_lane(not abs((total[0] + total[1]) + (total[2] + total[3])) < INF):
                careful_sum(graph, k, values)

        @portable
        def lane_by_lane(graph: Graph, k: int, values: Floats, slopes: Floats) -> None:
            edge, last, operand = graph.start[k], graph.start[k + 1] - 1, graph.operand
            for lane in range(lanes):
                x, z = get_lane(values, operand[edge], lane), get_lane(values, operand[last], lane)
                y = get_lane(values, operand[min(edge + 1, last)], lane)
                result = _any_rule(graph.code[k], x, y, z, graph.parameter[k])
                put_lane(values, k, lane, result[0])
                for position in (0, 1, 2):
                    if edge + position <= last:
                        put_lane(slopes, edge + position, lane, result[1:][position])

        @portable
        def solve_by_lane(graph: Graph, k: int, values: Floats, slopes: Floats, used: int) -> None:
            edge, count = graph.start[k], graph.start[k + 1] - graph.start[k]
            given, answer = np.empty((count, 4)), np.empty((count + 1, 4))
            for lane in range(lanes):
                for j in range(count if lane < used else 0):
                    row = given[j]
                    row[0], row[1], row[2], row[3] = get_lane(values, graph.operand[edge + j], lane)
                if lane < used:
                    ask(graph, k, RELAXATION, given, answer)
                for j in range(count + 1):
                    found = answer[j, 0], answer[j, 1], answer[j, 2], answer[j, 3]
                    if j < count:
                        put_lane(slopes, edge + j, lane, found)
                    else:
                        put_lane(values, k, lane, found)

        @portable
        def check_domain(graph: Graph, k: int, values: Floats, failures: Ints) -> None:
            edge, last, guard = graph.start[k], graph.start[k + 1] - 1, graph.guard[k]
            for lane in range(len(failures)):
                x = get_lane(values, graph.operand[edge], lane)
                y = get_lane(values, graph.operand[min(edge + 1, last)], lane)
                if failures[lane] == FINE and not _inside(graph.code[k], x, y, graph.parameter[k]):
                    if guard == NO_GUARD or get_lane(values, guard, lane)[LOWER] > 0.0:
                        failures[lane] = k

        @inlined
        def put_binary(values: Floats, slopes: Floats, k: int, edge: int, result: Binary) -> None:
            put(values, k, result[0])
            put(slopes, edge, result[1])
            put(slopes, edge + 1, result[2])

        @portable
        def forward(
            graph: Graph, first: int, end: int, values: Floats, slopes: Floats, failures: Ints
        ) -> None:
            """Relax the nodes from `first` to `end`, and save the local slopes."""
            for k in range(first, end):
                code, edge = graph.code[k], graph.start[k]
                if code in (CONSTANT, LINEAR):
                    linear(graph, k, values)
                    continue
                x = get(values, graph.operand[edge])
                if code == MUL:
                    y = get(values, graph.operand[edge + 1])
                    put_binary(values, slopes, k, edge, product(x, y, 0.0))
                elif code == DIV:
                    y = get(values, graph.operand[edge + 1])
                    if in_any_lane(not are_positive(x, y)):
                        put_binary(values, slopes, k, edge, signed_quotient(x, y, 0.0))
                        check_domain(graph, k, values, failures)
                    else:
                        put_binary(values, slopes, k, edge, positive_quotient(x, y, 0.0))
                elif code == SQUARE:
                    value, block = _square(x, 0.0)
                    put(values, k, value)
                    put(slopes, edge, block)
                elif lanes > 1 and code in _CURVES:
                    may_fail = code in (LOG, SQRT) and in_any_lane(not x[LOWER] > 0.0)
                    value, block = _curve(code, x, graph.parameter[k])
                    put(values, k, value)
                    put(slopes, edge, block)
                    if may_fail:
                        check_domain(graph, k, values, failures)
                elif code == ROOT:
                    solve_by_lane(graph, k, values, slopes, len(failures))
                else:
                    lane_by_lane(graph, k, values, slopes)
                    check_domain(graph, k, values, failures)

        @portable
        def sweep_back(graph: Graph, last: int, slopes: Floats, bars: Floats) -> None:
            """Pass on the adjoints that the nodes up to the last have been given."""
            for k in range(last, graph.variables - 1, -1):
                is_linear = graph.code[k] == LINEAR
                for edge in range(graph.start[k], graph.start[k + 1]):
                    if is_linear:
                        share = weighted(bars, k, graph.weight[edge])
                    else:
                        share = chain(get(bars, k), get(slopes, edge))
                    put(bars, graph.operand[edge], _sum(get(bars, graph.operand[edge]), share))

        @portable
        def reverse(graph: Graph, output: int, slopes: Floats, bars: Floats) -> None:
            """The four adjoints of every node, for one output."""
            bars[: 4 * lanes * max(output + 1, graph.variables)] = 0.0
            put(bars, output, (1.0, 0.0, 0.0, 1.0))
            sweep_back(graph, output, slopes, bars)

        @portable
        def tangent(graph: Graph, variable: int, slopes: Floats, dots: Floats) -> None:
            """Forward mode in two variables: rows (d cv, d cc), with a column for each."""
            dots[: 4 * lanes * graph.variables] = 0.0
            put(dots, variable, (1.0, 0.0, 1.0, 0.0))
            if variable + 1 < graph.variables:
                put(dots, variable + 1, (0.0, 1.0, 0.0, 1.0))
            for k in range(graph.variables, len(graph.code)):
                put(dots, k, (0.0, 0.0, 0.0, 0.0))
                total, is_linear = get(dots, k), graph.code[k] == LINEAR
                for edge in range(graph.start[k], graph.start[k + 1]):
                    dot, weight = get(dots, graph.operand[edge]), graph.weight[edge]
                    if is_linear:
                        share = _times(weight, dot if weight >= 0.0 else dot[2:] + dot[:2])
                    else:
                        share = chain(get(slopes, edge), dot)
                    total = _sum(total, share)
                put(dots, k, total)

        @portable
        def load(
            size: int, points: Flat, lowers: Flat, uppers: Flat, values: Floats, failures: Ints
        ) -> None:
            """One box for each of `failures`. The last fills the lanes that are left."""
            failures[:] = FINE
            for k in range(size):
                for lane in range(lanes):
                    at = size * min(lane, len(failures) - 1) + k
                    put_lane(values, k, lane, (lowers[at], uppers[at], points[at], points[at]))
            for k in range(size):
                for lane in range(len(failures) if in_any_lane(_is_no_box(get(values, k))) else 0):
                    if _is_no_box(get_lane(values, k, lane)):
                        failures[lane] = BAD_BOX

        @portable
        def harvest(
            graph: Graph, adjoint: bool, values: Floats, slopes: Floats, bars: Floats, rows: Floats
        ) -> None:
            """For each box and output, a row: lower, upper, cv, cc, and both subgradients."""
            count, size, outputs = len(rows), graph.variables, graph.outputs
            overflows = False
            for j in range(len(outputs) if adjoint else 0):
                reverse(graph, outputs[j], slopes, bars)
                for k in range(size):
                    bar = get(bars, k)
                    below, above = bar[0] + bar[1], bar[2] + bar[3]
                    overflows |= in_any_lane(not abs(below) + abs(above) < INF)
                    put(bars, k, (below, above, below, above))
                    for lane in range(count):
                        sides = get_lane(bars, k, lane)
                        rows[lane, j, 4 + k], rows[lane, j, 4 + size + k] = sides[0], sides[1]
            for k in range(0, 0 if adjoint else size, 2):
                tangent(graph, k, slopes, bars)
                for j in range(len(outputs)):
                    bar = get(bars, outputs[j])
                    overflows |= in_any_lane(not abs((bar[0] + bar[1]) + (bar[2] + bar[3])) < INF)
                    for lane in range(count):
                        dot = get_lane(bars, outputs[j], lane)
                        rows[lane, j, 4 + k], rows[lane, j, 4 + size + k] = dot[0], dot[2]
                        if k + 1 < size:
                            rows[lane, j, 5 + k], rows[lane, j, 5 + size + k] = dot[1], dot[3]
            for j in range(len(outputs)):
                for lane in range(count):
                    row = rows[lane, j]
                    row[0], row[1], row[2], row[3] = get_lane(values, outputs[j], lane)
                    if overflows:
                        give_way(row)

        def relax_boxes(
            graph: Graph,
            adjoint: bool,
            points: Flat,
            lowers: Flat,
            uppers: Flat,
            rows: Floats,
            failures: Ints,
            values: Floats,
            slopes: Floats,
            bars: Floats,
        ) -> int:
            """Fill `rows` and `failures` for each box, and return how many have failed."""
            nodes, size, failed = len(graph.code), graph.variables, 0
            for first in range(0, len(failures), lanes):
                own, at = failures[first : first + lanes], size * first
                load(size, points[at:], lowers[at:], uppers[at:], values, own)
                forward(graph, size, nodes, values, slopes, own)
                harvest(graph, adjoint, values, slopes, bars, rows[first : first + lanes])
                for failure in own:
                    failed += failure != FINE
            return failed

        self.get, self.put, self.load, self.harvest = get, put, load, harvest
        self.forward: Callable[..., None] = forward
        self.reverse: Callable[..., None] = reverse
        self.sweep_back: Callable[..., None] = sweep_back
        self.kernel = Kernel(relax_boxes, f"operations-relax_boxes{lanes}")


def workspace(graph: Graph, lanes: int) -> list[Floats]:
    """Room for values, slopes and adjoints. No vector in it lies across two cache lines."""
    parts = []
    for count in (len(graph.code), len(graph.operand), len(graph.code)):
        room = np.empty(4 * lanes * count + 7)
        parts.append(room[-room.ctypes.data % 64 // 8 :][: 4 * lanes * count])
    return parts


SINGLE, BATCHED = Sweeps(1), Sweeps(LANES)
