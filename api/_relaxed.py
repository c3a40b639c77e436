"""The object that a generated module and `relax` give to users."""

from __future__ import annotations

import functools
import importlib
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ._results import BatchResult, Result, Source, result_fields, result_of
from .backends.boxes import everywhere, per_variable, plain
from .backends.engine import Engine
from .backends.shortcuts import Shortcuts
from .runtime.errors import BoxError, UsageError
from .runtime.program import Box
from .runtime.tapes import Shape
from .runtime.weights import checked_weights

if TYPE_CHECKING:
    from ._lists import OperationList
    from ._polynomial import Polynomial
    from .operations.evaluator import Evaluator

Backend = Literal["auto", "python", "compiled", "operations"]
#: The value of one variable, or a sequence with an entry for each of several.
Point = Any
_BACKENDS = ("auto", "python", "compiled", "operations")
_HIGHEST_ORDER = 1000


class Relaxed:
    """A function with its relaxations and derivatives. Calling it calls the original.

    With one variable, a point is that variable. With several, it has one entry for each.
    Bounds broadcast to the point, and constants are passed by keyword.
    """

    __wrapped__: Callable[..., Any]
    __name__: str

    def __init__(
        self, function: Callable[..., Any], engine: Engine, source: Callable[[], str]
    ) -> None:
        functools.update_wrapper(self, function, updated=())
        self._engine, self._source = engine, source
        self._choose("auto", None, True)

    def _choose(self, backend: str, threads: int | None, check: bool) -> None:
        self._backend, self._threads, self._check = backend, threads, check
        fresh = Shortcuts(Result, result_of)
        self._shortcuts: Shortcuts = self._engine.callers.setdefault((backend, check), fresh)

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Any:
        return self.__wrapped__(*arguments, **keywords)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """Code may keep its settings as attributes of the function, whose name this has."""
            if name.startswith("_"):
                raise AttributeError(name)
            try:
                return vars(self.__wrapped__)[name]
            except (KeyError, TypeError):
                raise AttributeError(f"a relaxed function has no attribute {name!r}") from None

    def __repr__(self) -> str:
        name, variables = (
            getattr(self, "__name__", "function"),
            ", ".join(self._engine.layout.names),
        )
        return f"<relaxed {name} in {variables}, on the {self._backend} backend>"

    def __reduce__(self) -> tuple[Any, ...]:
        module, name = getattr(self, "__module__", ""), getattr(self, "__name__", "")
        home = getattr(sys.modules.get(module), name, None)
        if getattr(home, "_engine", None) is self._engine:
            return _found, (module, name, self._backend, self._threads, self._check)
        rules = "tight" if self._engine.tight else "classic"
        return _remade, (
            self.__wrapped__,
            self._engine.layout.names,
            rules,
            self._backend,
            self._threads,
            self._check,
        )

    @property
    def source(self) -> str:
        """The generated code."""
        self._engine.state()
        return Source(self._source())

    def using(
        self, backend: Backend = "auto", threads: int | None = None, check: bool | None = None
    ) -> Relaxed:
        """The same function on a chosen backend. `threads` limits those that `batch` uses.

        `check=False` stops the comparison with the original function. If it is not given, the
        setting stays as it is.
        """
        if backend not in _BACKENDS:
            raise UsageError(f"backend must be one of {', '.join(_BACKENDS)}, not {backend!r}")
        if threads is not None and not (isinstance(threads, int | np.integer) and threads > 0):
            raise UsageError(f"threads must be a positive integer or None, not {threads!r}")
        twin = object.__new__(Relaxed)
        twin.__dict__.update(self.__dict__)
        twin._choose(backend, threads, self._check if check is None else bool(check))
        return twin

    def adjoint(self, point: Point, lower: Point, upper: Point, /, **constants: Any) -> Result:
        """Both relaxations and their subgradients, by one reverse sweep for each output."""
        if constants or (result := self._shortcuts.adjoint(point, lower, upper)) is NotImplemented:
            return self._relax("adjoint", point, lower, upper, constants)
        return result  # type: ignore[no-any-return]

    def forward(self, point: Point, lower: Point, upper: Point, /, **constants: Any) -> Result:
        """The same result as `adjoint`, by forward mode. Its cost grows with the variables."""
        if constants or (result := self._shortcuts.forward(point, lower, upper)) is NotImplemented:
            return self._relax("forward", point, lower, upper, constants)
        return result  # type: ignore[no-any-return]

    def _relax(
        self, mode: str, point: Point, lower: Point, upper: Point, constants: dict[str, Any]
    ) -> Result:
        engine, backend, given = self._engine, self._backend, (point, lower, upper)
        if not constants:
            if (result := self._shortcuts.converting(mode, *given)) is not NotImplemented:
                return result  # type: ignore[no-any-return]
        box = engine.layout.box(*given)
        rows, shape = engine.evaluate(backend, mode, box, engine.constants(constants), self._check)
        if not constants:
            self._shortcuts.update(engine, backend, mode, self._check)
        return result_of(rows, shape, box.shapes)

    def bounds(self, lower: Point, upper: Point, /, **constants: Any) -> tuple[Any, Any]:
        """(low, high), which enclose the function on the box."""
        engine = self._engine
        box = engine.layout.centred(lower, upper)
        rows, shape = engine.evaluate(
            self._backend, "adjoint", box, engine.constants(constants), self._check
        )
        return plain(rows[:, 0].reshape(shape)), plain(rows[:, 1].reshape(shape))

    def batch(
        self, points: ArrayLike, lowers: ArrayLike, uppers: ArrayLike, /, **constants: Any
    ) -> BatchResult:
        """The result for many boxes at once, with a leading axis. One box may serve all points."""
        engine = self._engine
        boxes = engine.layout.boxes(points, lowers, uppers)
        fixed = engine.constants(constants)
        evaluator, shape = engine.evaluator(boxes, fixed)
        adjoint = 2 * len(evaluator.graph.outputs) <= boxes.point.shape[1] + 1
        rows, failures = evaluator.relax(self._backend, adjoint, boxes[:3], self._threads)
        valid = np.ones(len(rows), bool) if failures is None else failures == -1
        for k in () if failures is None else np.flatnonzero(failures < -1)[:1]:
            engine.layout.checked(
                Box(boxes[0][k], boxes[1][k], boxes[2][k], boxes.shapes), f"box {k}, "
            )
        if self._check and len(rows):
            engine.confirm_list(evaluator, boxes, fixed)
        if failures is not None:
            rows[~valid] = 0.0
            rows[~valid, :, :4] = -np.inf, np.inf, -np.inf, np.inf
        return BatchResult(*result_fields(rows, (len(rows), *shape), boxes.shapes), valid)

    def interval_gradient(self, lower: Point, upper: Point, /, **constants: Any) -> tuple[Any, Any]:
        """(low, high), which enclose the gradient on the box. A jump has an infinite slope."""
        box = self._engine.layout.centred(lower, upper)
        evaluator, shape = self._listed(box, constants)
        gradients = evaluator.enclose(self._backend, box.lower, box.upper, len(box.point))[1]
        low, high = (
            per_variable(gradients[..., side].copy(), shape, box.shapes) for side in (0, 1)
        )
        return low, high

    def polynomial(
        self, lower: Point, upper: Point, order: int = 3, /, **constants: Any
    ) -> Polynomial:
        """A polynomial p with `abs(f(x) - p(x)) <= p.remainder` on the box."""
        from ._polynomial import polynomial_of

        box = self._engine.layout.centred(lower, upper)
        evaluator, shape = self._listed(box, constants)
        return polynomial_of(evaluator, self._backend, self._engine.layout, box, shape, order)

    def narrow(
        self, lower: Point, upper: Point, low: ArrayLike, high: ArrayLike, /, **constants: Any
    ) -> tuple[Any, Any] | None:
        """A smaller box that holds every point where `low <= f <= high`; None if none does."""
        box = self._engine.layout.centred(lower, upper)
        evaluator, shape = self._listed(box, constants)
        try:
            targets = np.stack(
                [np.broadcast_to(np.asarray(t, float), shape).ravel() for t in (low, high)], 1
            )
        except ValueError:
            raise BoxError(f"the bounds on the outputs do not fit their shape {shape}") from None
        if np.isnan(targets).any():
            raise BoxError("a bound on the outputs is NaN")
        found = evaluator.narrow(self._backend, np.stack([box.lower, box.upper], 1), targets)
        if found is None:
            return None
        return per_variable(found[:, 0].copy(), (), box.shapes), per_variable(
            found[:, 1].copy(), (), box.shapes
        )

    def gradient(self, point: Point, /, **constants: Any) -> Any:
        """The ordinary gradient, or for several outputs the Jacobian."""
        engine = self._engine
        box = engine.layout.point(point)
        rows, shape = engine.evaluate(
            self._backend, "gradient", box, engine.constants(constants), self._check
        )
        return per_variable(
            np.ascontiguousarray(rows[:, 4 : 4 + len(box.point)]), shape, box.shapes
        )

    def hessian(self, point: Point, /, **constants: Any) -> Any:
        """The second derivatives. With several variables, over all their entries in a row."""
        box = self._engine.layout.point(point)
        evaluator, shape = self._listed(box, constants)
        own = box.shapes[0] if len(box.shapes) == 1 else box.point.shape
        hessians = evaluator.differentiator.hessians(self._backend, box.point.copy())
        return plain(hessians.reshape(shape + own + own))

    def hessian_vector(self, point: Point, vector: Point, /, **constants: Any) -> Any:
        """The Hessian times a vector that is shaped like the point."""
        box = self._engine.layout.point(point)
        direction = np.array([self._engine.layout.spread(vector, "the vector", box.shapes)])
        evaluator, shape = self._listed(box, constants)
        products = evaluator.differentiator.hessian_vectors(
            self._backend, box.point.copy(), direction
        )
        return per_variable(products[:, 0], shape, box.shapes)

    def jvp(self, point: Point, direction: Point, /, **constants: Any) -> Any:
        """The Jacobian times a direction that is shaped like the point, by one forward sweep."""
        box = self._engine.layout.point(point)
        along = self._engine.layout.spread(direction, "the direction", box.shapes)
        evaluator, shape = self._listed(box, constants)
        product = evaluator.differentiator.jvp(self._backend, box.point.copy(), along)
        return plain(product.reshape(shape))

    def vjp(self, point: Point, weights: ArrayLike, /, **constants: Any) -> Any:
        """The gradient of the weighted sum of the outputs, by one reverse sweep."""
        box = self._engine.layout.point(point)
        evaluator, shape = self._listed(box, constants)
        own = checked_weights(weights, shape)
        product = evaluator.differentiator.vjp(self._backend, box.point.copy(), own)
        return per_variable(product, (), box.shapes)

    def weighted_adjoint(
        self, point: Point, lower: Point, upper: Point, weights: ArrayLike, /, **constants: Any
    ) -> Result:
        """`adjoint` for the weighted sum of the outputs. A negative weight swaps cv and cc."""
        box = self._engine.layout.checked(self._engine.layout.box(point, lower, upper))
        evaluator, shape = self._listed(box, constants)
        given = box.point.copy(), box.lower.copy(), box.upper.copy()
        rows = evaluator.relax_sum(self._backend, checked_weights(weights, shape), *given)
        return result_of(rows, (), box.shapes)

    def sparse_jacobian(self, point: Point, /, **constants: Any) -> Any:
        """A SciPy sparse array, with a row for each output and the variables' entries in a row."""
        box = self._engine.layout.point(point)
        evaluator = self._listed(box, constants)[0]
        return evaluator.differentiator.sparse_jacobian(self._backend, box.point.copy())

    def sparse_hessian(
        self, point: Point, weights: ArrayLike | None = None, /, **constants: Any
    ) -> Any:
        """The Hessian of the weighted sum of the outputs, as a SciPy sparse array."""
        box = self._engine.layout.point(point)
        evaluator, shape = self._listed(box, constants)
        if weights is None and len(evaluator.graph.outputs) != 1:
            raise UsageError(f"outputs of shape {shape} need weights, to have one Hessian")
        own = checked_weights(1.0 if weights is None else weights, shape)
        return evaluator.differentiator.sparse_hessian(self._backend, box.point.copy(), own)

    def taylor(self, point: Point, direction: Point, order: int, /, **constants: Any) -> Any:
        """The Taylor coefficients 0 to `order` of t -> f(point + t direction), on the last axis."""
        if not (isinstance(order, int | np.integer) and 0 <= order <= _HIGHEST_ORDER):
            raise UsageError(
                f"the order must be an integer from 0 to {_HIGHEST_ORDER:,}, not {order!r}"
            )
        box = self._engine.layout.point(point)
        along = self._engine.layout.spread(direction, "the direction", box.shapes)
        evaluator, shape = self._listed(box, constants)
        found = evaluator.differentiator.taylor(self._backend, box.point.copy(), along, int(order))
        return found.reshape(*shape, order + 1)

    def operations(self, point: Point, /, **constants: Any) -> OperationList:
        """The function at this point's shape, as a flat list of operations."""
        from ._lists import OperationList

        box = self._engine.layout.box(point, 0.0, 0.0)
        at = np.nan_to_num(box.point)  # Only its shape has to be right.
        fixed = self._engine.constants(constants)
        evaluator, shape = self._engine.evaluator(everywhere(box.shapes), fixed)
        if self._check:
            self._engine.confirm_list(evaluator, Box(at, at, at, box.shapes), fixed)
        return OperationList(evaluator, shape, self._engine.layout.labels(box.shapes))

    def _listed(self, box: Box, constants: dict[str, Any]) -> tuple[Evaluator, Shape]:
        fixed = self._engine.constants(constants)
        evaluator, shape = self._engine.evaluator(box, fixed)
        if self._check:
            self._engine.confirm_list(evaluator, box, fixed)
        return evaluator, shape


def _found(
    module: str, name: str, backend: Backend, threads: int | None, check: bool = True
) -> Relaxed:
    relaxed: Relaxed = getattr(importlib.import_module(module), name)
    return relaxed.using(backend, threads, check)


def _remade(
    function: Any,
    wrt: list[str],
    rules: Any,
    backend: Backend,
    threads: int | None,
    check: bool = True,
) -> Relaxed:
    from ._live import relax

    relaxed: Relaxed = relax(function, wrt, rules)
    return relaxed.using(backend, threads, check)
