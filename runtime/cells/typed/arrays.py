"""Functions of whole arrays that depend on the dtype or the class."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...errors import UnsupportedCode
from ...tapes import Tape
from .. import primitives, routines
from ..columns import Column, refuse_labels
from ..conversions import asarray
from ..operands import operand
from ..values import FLOATS, Value, ValueArray, types_of
from .declaring import declare, note_replaced, run, untyped
from .results import NUMPY_BOOL, ambiguous, as_run


def declare_product(name: str, plain: Callable[..., Any]) -> None:
    """A routine that adds up products. Of conditions, it is an `or` of `and`s."""
    step, typing = routines.ROUTINES[name], as_run(np.multiply if name == "outer" else np.add)

    def typed(tape: Tape, a: Any, b: Any) -> Any:
        tables = [x for x in (a, b) if type(x).__name__ == "DataFrame"]
        operands = [operand(dense(x)) for x in (a, b)]
        if tables and (tables[0] is b or name == "outer"):
            raise refuse_labels("is a whole table")
        if tables and type(operands[1]) is Column:  # pandas would align the two.
            labels = operands[1].labels
            if not np.array_equal(a.columns, np.arange(len(b)) if labels is None else labels):
                raise refuse_labels("meets one with other labels")
        kinds = typing(tape, *map(asarray, operands))
        result = run(tape, step, kinds, operands)
        if np.bool_ in kinds and name != "outer":
            if kinds != NUMPY_BOOL or name not in ("dot", "matmul"):
                raise ambiguous(f"{name} is applied to conditions")
            note_replaced(tape, "a product of matrices of conditions")
            result = run(tape, primitives.minimum, kinds, [result, 1.0])
        if tables and isinstance(result, ValueArray):
            column: Any = result.view(Column)
            column.labels = operand(tables[0].iloc[:, 0]).labels  # those of its rows
            return column
        if type(result) is ValueArray and not result.flags.c_contiguous:
            return result.copy("C")
        return result

    declare(name, step, typed)


def dense(x: Any) -> Any:
    if type(x) is Value:
        return x
    if hasattr(x, "toarray"):
        return x.toarray()
    return np.asarray(x) if type(x).__name__ in ("DataFrame", "poly1d") else x


def diff(tape: Tape, x: Any, order: int, axis: int) -> Any:
    data = asarray(operand(x))
    if order == 0 or data.dtype == bool:  # The second is a constant after all.
        return np.diff(data, order, axis) if order else x
    if np.bool_ not in types_of(data):
        return run(
            tape, routines.diff, as_run(np.subtract)(tape, data, data), [data], (order, axis)
        )
    if types_of(data) != NUMPY_BOOL:
        raise ambiguous("np.diff is applied to conditions")
    note_replaced(tape, "np.diff of conditions")
    for _ in range(order):  # On conditions it is `!=`.
        data = run(
            tape, routines.absolute, NUMPY_BOOL, [routines.diff(tape, untyped(data), 1, axis)]
        )
    return data


def vector_norm(tape: Tape, x: Any, order: Any, axis: Any) -> Any:
    data = asarray(operand(x))
    axes = data.ndim if axis is None else np.size(axis)
    if order is None or (order == "fro" and axes == 2):
        return run(tape, routines.norm, FLOATS, [data], [axis])
    if axes != 1 or order == 0:
        raise UnsupportedCode(
            f"this norm of order {order} cannot be relaxed",
            "Use the Frobenius norm of a matrix, or norms of vectors along one axis.",
        )
    return run(tape, routines.vector_norm, FLOATS, [data], (order, axis))
