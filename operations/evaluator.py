"""All that can be asked of one operation list, as arrays with a leading axis of outputs."""

from __future__ import annotations

import functools
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..runtime.errors import DomainError
from ..runtime.rules.discontinuous import heaviside
from ..runtime.rules.registry import RULES
from ..runtime.tapes import OnNan
from . import derivatives
from .graph import Floats, Ints, Operations, with_sum
from .intervals import ENCLOSE
from .kernels import Kernel, cores, in_parallel
from .narrowing import EMPTY, PROPAGATE
from .problem import Problem
from .relaxing import BATCHED, FINE, LANES, SINGLE, workspace
from .simplifying import collected
from .tight import TIGHT, Tight, tightened

if TYPE_CHECKING:
    from ..backends.native.shortcut import Prepared
    from .differentiator import Differentiator
    from .polynomials.plan import Plan

#: Below this much work, in nodes times boxes, a second thread costs more than it saves.
_WORK_PER_THREAD = 100_000
#: A longer list would need a workspace of over 200 MB to run many lanes.
_LONGEST_BATCHED, _FEWEST_BATCHED = 100_000, 4
#: in nodes times lanes: some 50 MB
_LARGEST_KEPT = 400_000
#: The limits of a polynomial model: see `planned` and `approximate`.
_MOST_TERMS, _PLANNING, _EFFORT = 5000, 1_500_000, 400
_SPREADING = (OnNan.SPREADS, OnNan.RAISES)


class Evaluator:
    """Each call has a workspace of its own, so threads can share an evaluator."""

    def __init__(
        self,
        operations: Operations,
        tight: bool = False,
        box: Floats | None = None,
        recorded: Operations | None = None,
    ) -> None:
        #: the list before its hidden NaNs were covered, for those who write out all its domains
        self.recorded = recorded or operations
        #: the box that the list holds on, unless it holds on all
        self.box = box
        self.operations, self.graph, self.is_tight = operations, operations.graph, tight
        self.size = len(self.graph.code) + len(self.graph.operand) // 4
        #: By their lanes, workspaces that no call is using. New pages cost more than a sweep.
        self._idle: dict[int, list[list[Floats]]] = {1: [], LANES: []}
        self._plans: dict[int, Plan] = {}

    @cached_property
    def tight(self) -> Tight:
        return tightened(self.operations)

    @cached_property
    def _funnels(self) -> derivatives.Patterns:
        return derivatives.funnels(self.operations)

    @cached_property
    def differentiator(self) -> Differentiator:
        from .differentiator import Differentiator
        from .smoothing import smoothed

        smooth = smoothed(self.operations)
        return Differentiator(self if smooth is self.operations else Evaluator(smooth))

    @cached_property
    def _collected(self) -> Operations:
        return collected(self.operations)

    @cached_property
    def _may_drop_nan(self) -> bool:
        """Whether the function may have a value where one of its operations has none."""
        nodes = self.recorded.nodes
        is_tested = any(n.code == heaviside.code or n.on_nan not in _SPREADING for n in nodes)
        return is_tested and any(node.gives_nan for node in nodes)

    @property
    def _relaxed(self) -> Operations:
        return self.tight.operations if self.is_tight else self.operations

    def _kernel(self, lanes: int) -> tuple[Kernel, tuple[Any, ...]]:
        """It, and its first arguments."""
        if self.is_tight:
            return TIGHT, (self._relaxed.graph, self.tight.univariates, self.tight.patterns)
        return (BATCHED if lanes > 1 else SINGLE).kernel, (self.graph,)

    def _in_workspace(self, lanes: int, run: Callable[..., int], *arguments: Any) -> int:
        try:
            room = self._idle[lanes].pop()
        except IndexError:
            room = workspace(self._relaxed.graph, lanes)
        failed = run(*arguments, *room)
        if lanes * self.size < _LARGEST_KEPT:
            self._idle[lanes].append(room)
        return failed

    def relax(
        self,
        backend: str,
        adjoint: bool,
        boxes: tuple[Floats, Floats, Floats],
        threads: int | None = 1,
    ) -> tuple[Floats, Ints | None]:
        """A row for each box and output; and each box's failure, if any has one."""
        count, size = boxes[0].shape
        rows = np.empty((count, len(self.graph.outputs), 4 + 2 * size))
        failures = np.empty(count, np.int64)
        work = count * (self.size + (30 * len(self.tight.univariates.node) if self.is_tight else 0))
        is_batched = count >= _FEWEST_BATCHED and self.size < _LONGEST_BATCHED and not self.is_tight
        # Python has no vectors.
        lanes = LANES if is_batched and BATCHED.kernel.is_compiled_on(backend, work) else 1
        kernel, fixed = self._kernel(lanes)
        run = functools.partial(
            self._in_workspace, lanes, kernel.on(backend, work), *fixed, adjoint
        )
        parts = min(work // _WORK_PER_THREAD, count // lanes)
        if parts < 2 or threads == 1 or not kernel.is_compiled_on(backend, work):
            failed = run(*boxes, rows, failures)
        else:
            share = -(-count // (min(parts, threads or cores()) * lanes)) * lanes
            arrays = *boxes, rows, failures
            own = [[part[k : k + share] for part in arrays] for k in range(0, count, share)]
            failed = sum(in_parallel([functools.partial(run, *given) for given in own]))
        return rows, failures if failed else None

    def relax_sum(
        self, backend: str, weights: Floats, point: Floats, lower: Floats, upper: Floats
    ) -> Floats:
        """The row for a weighted sum of the outputs. It may raise a DomainError."""
        kernel, (graph, *tables) = self._kernel(1)
        graph = with_sum(graph, weights)
        tables = [own._replace(start=np.append(own.start, own.start[-1])) for own in tables]
        rows, failures = np.empty((1, 1, 4 + 2 * len(point))), np.empty(1, np.int64)
        room = workspace(graph, 1)
        kernel.on(backend, self.size)(
            graph, *tables, True, point, lower, upper, rows, failures, *room
        )
        if failures[0] != FINE:
            raise _domain_error(self._relaxed, int(failures[0]), room[0].reshape(-1, 4))
        return rows.reshape(1, -1)

    @property
    def is_compiled(self) -> bool:
        """Whether the kernel for one box is."""
        return self._kernel(1)[0].machine_code is not None

    def prepared(self, adjoint: bool) -> Prepared | None:
        """`relax` for one box, once it is compiled."""
        from ..backends.native.shortcut import Prepared

        (kernel, fixed), size = self._kernel(1), self.graph.variables
        box, rows = np.empty((3, size)), np.empty((1, len(self.graph.outputs), 4 + 2 * size))
        if (
            kernel.machine_code is None
            or not 0 < rows.size
            or self.size + rows.size > _LARGEST_KEPT
        ):
            return None
        room = np.empty(1, np.int64), *workspace(self._relaxed.graph, 1)
        return Prepared(kernel.machine_code, (*fixed, adjoint, *box, rows, *room), 0, box, rows[0])

    def trace(
        self, point: Floats, lower: Floats, upper: Floats, output: int, backend: str = "auto"
    ) -> tuple[Operations, Floats, Floats, Floats, Floats]:
        """The list that was relaxed, one output's row, and all values, slopes and adjoints.

        Raises the DomainError of a box that has one.
        """
        source, (kernel, fixed) = self._relaxed, self._kernel(1)
        graph = source.graph
        rows, failures = (
            np.empty((1, len(graph.outputs), 4 + 2 * len(point))),
            np.empty(1, np.int64),
        )
        values, slopes, bars = room = [np.zeros_like(part) for part in workspace(graph, 1)]
        kernel.on(backend, self.size)(*fixed, True, point, lower, upper, rows, failures, *room)
        bars[:] = 0.0  # `reverse` leaves alone the nodes after its output.
        if failures[0] != FINE:
            raise _domain_error(source, int(failures[0]), values.reshape(-1, 4))
        with np.errstate(all="ignore"):
            SINGLE.reverse(graph, source.outputs[output], slopes, bars)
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
        return self.at_point(run, (self._funnels,), x.copy(), np.empty((0, len(x))))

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
        if self._may_drop_nan:
            from .domains import with_true_domains

            reals = np.zeros(len(box), bool)
            problem = Problem(self.recorded, box, targets[1:], reals, (), drops_nan=True)
            graph = collected(with_true_domains(problem)[0]).graph
        else:
            graph = self._collected.graph
        bounds = np.tile([-np.inf, np.inf], (len(graph.code), 1))
        bounds[: len(box)] = box
        np.maximum.at(bounds[:, 0], graph.outputs, targets[:, 0])
        np.minimum.at(bounds[:, 1], graph.outputs, targets[:, 1])
        is_integer = np.zeros(len(bounds), np.int64)
        outcome = PROPAGATE.on(backend, 10 * self.size)(graph, bounds, is_integer, 30)
        return None if outcome == EMPTY else bounds[: len(box)]

    def polynomials(self, backend: str, boxes: Floats, order: int) -> tuple[Ints, Floats, Floats]:
        """Some monomials; and for each box and output, their coefficients and the remainder.

        A monomial is a row of variables, padded with -1. Each is scaled to [-1, 1] on its box.
        """
        from .polynomials import plan as plans
        from .polynomials import sweeps

        if order not in self._plans:
            self._plans[order] = plans.planned(
                self.operations, order, lambda _: _MOST_TERMS, _PLANNING
            )
        plan, outputs = self._plans[order], len(self.graph.outputs)
        monomials = plan.factors[plan.first_monomial[-1] :][: plan.ends[-1, -1]]
        terms = np.empty((len(boxes), outputs, len(monomials)))
        remainders, work = np.empty((len(boxes), outputs)), len(boxes) * plans.cost_of(plan)
        run = sweeps.MODEL_BOXES.on(backend, work // 10 + terms.size // 20)
        run(plan, boxes, _EFFORT, sweeps.workspace(plan), terms, remainders)
        return monomials, terms, remainders

    def at_point(self, run: Any, leading: tuple[Any, ...], x: Floats, *rest: Floats) -> Floats:
        """Run a kernel of derivatives, and return the value of every node."""
        values = np.empty(len(self.graph.code))
        failure = run(self.graph, *leading, x, values, *rest)
        if failure != FINE:
            raise _domain_error(self.operations, failure, np.stack([values, values], 1))
        return values

    def jacobian(self, backend: str, x: Floats, wanted: bool = True) -> tuple[Floats, Floats]:
        """The outputs' values and, if wanted, their gradients."""
        rows = np.empty((len(self.graph.outputs) * wanted, len(x)))
        run = derivatives.JACOBIAN.on(backend, self.size // 3 + rows.size // 20)
        return self.at_point(run, (self._funnels,), x, rows)[self.graph.outputs], rows


def of_function(recorded: Operations, tight: bool, box: Floats | None = None) -> Evaluator:
    """For the list of a user's function, which treats NaN as Python does."""
    if np.isfinite(recorded.graph.parameter).all() and not any(n.gives_nan for n in recorded.nodes):
        return Evaluator(recorded, tight, box)
    from .hidden_nans import covering_hidden_nans

    return Evaluator(covering_hidden_nans(recorded), tight, box, recorded)


def _domain_error(source: Operations, k: int, ranges: Floats) -> DomainError:
    node = source.nodes[k]
    shown = [(float(ranges[j, 0]), float(ranges[j, 1])) for j in node.operands]
    return RULES[node.code].domain_error(shown, source.places.get(k))
