"""All that can be asked of one operation list, as arrays with a leading axis of outputs."""

from __future__ import annotations

import functools
from functools import cached_property
from typing import Any

import numpy as np

from ..runtime.errors import DomainError
from ..runtime.rules.registry import RULES
from . import derivatives
from .graph import Floats, Ints, Operations
from .intervals import ENCLOSE
from .kernels import cores, in_parallel
from .narrowing import EMPTY, PROPAGATE
from .relaxing import BATCHED, FINE, LANES, SINGLE
from .simplifying import collected
from .tight import TIGHT, Tight, tightened

#: Below this much work, in nodes times boxes, a second thread costs more than it saves.
_WORK_PER_THREAD = 20_000
#: A longer list would need a workspace of over 200 MB to run many lanes.
_LONGEST_BATCHED = 50_000


class Evaluator:
    """Each call makes its own workspace, so threads can share an evaluator."""

    def __init__(self, operations: Operations, tight: bool = False) -> None:
        self.operations, self.graph, self.is_tight = operations, operations.graph, tight
        self.size = len(self.graph.code) + len(self.graph.operand) // 4

    @cached_property
    def tight(self) -> Tight:
        return tightened(self.operations)

    @cached_property
    def _funnels(self) -> derivatives.Patterns:
        return derivatives.funnels(self.operations)

    @cached_property
    def _hessian_patterns(self) -> derivatives.Patterns | None:
        return derivatives.hessian_patterns(self.operations)

    @cached_property
    def _collected(self) -> Operations:
        return collected(self.operations)

    def relax(
        self,
        backend: str,
        adjoint: bool,
        boxes: tuple[Floats, Floats, Floats],
        threads: int | None = 1,
    ) -> tuple[Any, Ints, tuple[Floats, Floats]]:
        """A row for each box and output; each box's failure; the last values and slopes."""
        count, size = boxes[0].shape
        rows = np.empty((count, len(self.graph.outputs), 4 + 2 * size))
        failures, work = np.empty(count, np.int64), count * self.size
        fixed: tuple[Any, ...] = (self.graph, adjoint)
        if self.is_tight:
            tight = self.tight
            work += count * 30 * len(tight.univariates.node)
            kernel, fixed = (
                TIGHT,
                (tight.operations.graph, tight.univariates, tight.patterns, adjoint),
            )
        else:
            kernel = (BATCHED if count > 1 and self.size < _LONGEST_BATCHED else SINGLE).kernel
        run = kernel.on(backend, work)
        parts = 1 if count == 1 else max(1, min(threads or cores(), work // _WORK_PER_THREAD))
        if parts == 1 or run == kernel.interpreted:
            return rows, failures, run(*fixed, *boxes, rows, failures)
        share = -(-count // (parts * LANES)) * LANES
        slices = [slice(start, start + share) for start in range(0, count, share)]
        tasks = [
            functools.partial(run, *fixed, *(a[s] for a in (*boxes, rows, failures)))
            for s in slices
        ]
        return rows, failures, in_parallel(tasks)[-1]

    def trace(
        self, point: Floats, lower: Floats, upper: Floats, output: int
    ) -> tuple[Operations, Floats, Floats, Floats, Floats]:
        """The list that was relaxed, one output's row, and all values, slopes and adjoints."""
        rows, failures, (values, slopes) = self.relax(
            "auto", True, (point[None].copy(), lower[None].copy(), upper[None].copy())
        )
        if failures[0] != FINE:
            raise self.relaxation_error(int(failures[0]), values)
        source, bars = (
            (self.tight.operations if self.is_tight else self.operations),
            np.zeros(len(values)),
        )
        with np.errstate(all="ignore"):
            SINGLE.reverse(source.graph, source.outputs[output], 1, slopes, bars)
        return (
            source,
            rows[0, output],
            values.reshape(-1, 4),
            slopes.reshape(-1, 4),
            bars.reshape(-1, 4),
        )

    def values_at(self, x: Floats) -> Floats:
        """The value of every node at a point."""
        run = derivatives.JACOBIAN.on("auto", self.size // 3)
        return self._at_point(run, (self._funnels,), x.copy(), np.empty((0, len(x))))

    def relaxation_error(self, node: int, values: Floats) -> DomainError:
        source = self.tight.operations if self.is_tight else self.operations
        return _domain_error(source, node, values.reshape(-1, 4))

    def enclose(
        self, backend: str, lower: Floats, upper: Floats, columns: int
    ) -> tuple[Floats, Floats]:
        """The outputs' ranges, and their interval adjoints in the first `columns` nodes."""
        bounds = np.empty((len(self.graph.code), 2))
        bounds[: len(lower), 0], bounds[: len(lower), 1] = lower, upper
        gradients = np.empty((len(self.graph.outputs) if columns else 0, columns, 2))
        failure = ENCLOSE.on(backend, self.size * (1 + len(gradients)))(
            self.graph, bounds, gradients
        )
        if failure != FINE:
            raise _domain_error(self.operations, failure, bounds)
        return bounds[self.graph.outputs], gradients

    def narrow(self, backend: str, box: Floats, targets: Floats) -> Floats | None:
        """A part of the box that holds all points whose outputs are within the targets."""
        graph = self._collected.graph
        bounds = np.tile([-np.inf, np.inf], (len(graph.code), 1))
        bounds[: len(box)] = box
        np.maximum.at(bounds[:, 0], graph.outputs, targets[:, 0])
        np.minimum.at(bounds[:, 1], graph.outputs, targets[:, 1])
        is_integer = np.zeros(len(bounds), np.int64)
        outcome = PROPAGATE.on(backend, 10 * self.size)(graph, bounds, is_integer, 30)
        return None if outcome == EMPTY else bounds[: len(box)]

    def _at_point(self, run: Any, leading: tuple[Any, ...], x: Floats, *rest: Floats) -> Floats:
        values = np.empty(len(self.graph.code))
        failure = run(self.graph, *leading, x, values, *rest)
        if failure != FINE:
            raise _domain_error(self.operations, failure, np.stack([values, values], 1))
        return values

    def jacobian(self, backend: str, x: Floats, wanted: bool = True) -> tuple[Floats, Floats]:
        """The outputs' values and, if wanted, their gradients."""
        rows = np.empty((len(self.graph.outputs) * wanted, len(x)))
        run = derivatives.JACOBIAN.on(backend, self.size // 3 + rows.size // 20)
        return self._at_point(run, (self._funnels,), x, rows)[self.graph.outputs], rows

    def hessian_vectors(self, backend: str, x: Floats, vectors: Floats) -> Floats:
        products = np.empty((len(self.graph.outputs), *vectors.shape))
        run = derivatives.HESSIAN_VECTORS.on(backend, self.size * len(products) * len(vectors))
        self._at_point(run, (), x, vectors, products)
        return products

    def hessians(self, backend: str, x: Floats) -> Floats:
        sparsity = self._hessian_patterns
        if sparsity is None:
            return self.hessian_vectors(backend, x, np.eye(len(x)))
        hessians = np.empty((len(self.graph.outputs), len(x), len(x)))
        work = len(hessians) * (self.size + hessians[0].size // 4)
        self._at_point(derivatives.SPARSE_HESSIANS.on(backend, work), (sparsity,), x, hessians)
        return hessians


def _domain_error(source: Operations, k: int, ranges: Floats) -> DomainError:
    node = source.nodes[k]
    shown = [(float(ranges[j, 0]), float(ranges[j, 1])) for j in node.operands]
    return RULES[node.code].domain_error(shown, source.places.get(k))
