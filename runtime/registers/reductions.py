"""Rules of whole arrays: sums, folds along an axis, and products of matrices."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..cells import typed
from ..cells.operands import operand
from ..cells.typed.arrays import dense
from ..cells.values import DOUBLE, Types, types_of
from ..errors import NeedsCells
from ..preaccumulation import NEW
from ..rules.floats import HUGE
from ..rules.planes import IDENTITY, chain
from ..rules.planes import ZERO as NO_BLOCK
from ..tapes import Floats, Shape, current, matrix_image
from .derivatives import ZERO
from .elementwise import apply, with_identities
from .slopes import ArraySlopes, MatrixSlopes, Slopes
from .values import McCormickArray, Number, Register

_UNIT = np.eye(2)


def _lanes(x: Any, axis: Any) -> tuple[Floats, tuple[Shape, Shape], tuple[int, ...]]:
    """The elements that go into each result, that result's two shapes, and the axes."""
    if type(x) is not McCormickArray or not x.size or current().nans:
        raise NeedsCells
    axes = np.lib.array_utils.normalize_axis_tuple(range(x.ndim) if axis is None else axis, x.ndim)
    kept = tuple(1 if k in axes else length for k, length in enumerate(x.shape))
    shape = tuple(length for k, length in enumerate(x.shape) if k not in axes)
    moved = np.moveaxis(x.data, axes, range(len(shape), x.ndim))
    return moved.reshape(math.prod(shape), -1, 5), (shape, kept), axes


def _types(name: str, x: McCormickArray) -> Types:
    """Those that the step on cells gives for one element."""
    if x.types is DOUBLE and name != "logsumexp":
        return DOUBLE
    tape = current()
    tape.preaccumulates = True
    try:
        return types_of(typed.STEPS[name](tape, x.reshape(-1)[:1].as_cells({}), None))
    finally:
        tape.preaccumulates = False


def _result(rows: Floats, shape: Shape, types: Types) -> Any:
    data = with_identities(rows, current()).reshape(1, *shape, 5)
    return McCormickArray(data, types)[0]


def sum_along(x: Any, axis: Any) -> tuple[Any, Any]:
    """The terms are added from left to right, as the step on cells adds them."""
    if isinstance(x, Number) and axis is None and x.types <= {float, np.float64}:
        return type(x)(x.relaxation, x.identity, DOUBLE), Slopes(IDENTITY)
    lanes, result, _ = _lanes(x, axis)
    rows = np.cumsum(lanes, axis=1)[:, -1]
    rows[:, 4] = np.where(lanes[..., 4].any(axis=1), NEW, 0.0)
    if not ((rows[:, :4:2] <= HUGE).all() and (rows[:, 1:4:2] >= -HUGE).all()):
        raise NeedsCells  # It overflowed.
    slopes = ArraySlopes(np.broadcast_to(_UNIT, (*x.shape, 2, 2)), (x.shape, x.shape), result)
    return _result(rows, result[0], _types("sum", x)), slopes


def mean_along(x: Any, axis: Any) -> tuple[Any, Any]:
    total, slopes = sum_along(x, axis)
    if type(slopes) is Slopes:
        return total, slopes
    count = x.size // np.size(total)
    mean = apply("div", typed.STEPS["div"], [total, count], False)[0]
    return mean, replace(slopes, blocks=slopes.blocks / count)


def fold(name: str) -> Callable[[Any, Any], tuple[Any, Any]]:
    """The rule that joins the elements of each lane from left to right."""
    scalar = typed.STEPS[name].on_floats.joins  # type: ignore[attr-defined]

    def along(x: Any, axis: Any) -> tuple[Any, Any]:
        tape, (lanes, result, axes) = current(), _lanes(x, axis)
        rows, blocks = np.empty((len(lanes), 5)), np.empty((*lanes.shape[:2], 4))
        tape.preaccumulates = True
        try:
            for k, lane in enumerate(McCormickArray(lanes, DOUBLE).as_cells({1: IDENTITY})):
                rows[k], blocks[k] = _folded(scalar, tape, list(lane))
        finally:
            tape.preaccumulates = False
        moved = blocks.reshape(*result[0], *(x.shape[k] for k in axes), 2, 2)
        ordered = np.moveaxis(moved, range(len(result[0]), x.ndim), axes)
        slopes = ArraySlopes(ordered, (x.shape, x.shape), result)
        return _result(rows, result[0], _types(name, x)), slopes

    return along


def _folded(scalar: Callable[..., Any], tape: Any, cells: list[Any]) -> tuple[Any, list[Any]]:
    total, links = cells[0], []
    for cell in cells[1:]:
        if hasattr(total, "link"):
            total.link = {0: IDENTITY}
        total = scalar(tape, total, cell)
        links.append(getattr(total, "link", {}))
    later, blocks = IDENTITY, []
    for link in reversed(links):
        blocks.append(chain(later, link.get(1, NO_BLOCK)))
        later = chain(later, link.get(0, NO_BLOCK))
    row = (*total.relaxation, total.identity) if hasattr(total, "link") else (*[total] * 4, 0.0)
    return row, [later, *reversed(blocks)]


def _by_matrix(matrix: Floats, x: McCormickArray, axis: int) -> tuple[Any, MatrixSlopes]:
    matrix, moved = np.array(matrix, float, order="C"), np.moveaxis(x.data, axis - (axis < 0), 0)
    columns = moved.reshape(len(moved), -1, 5)
    rows = np.full((len(matrix), columns.shape[1], 5), NEW)
    for k in range(columns.shape[1]):
        rows[:, k, :4] = matrix_image(matrix, np.ascontiguousarray(columns[:, k, :4]))
    data = np.moveaxis(rows.reshape(len(matrix), *moved.shape[1:]), 0, axis - (axis < 0))
    result = _result(np.ascontiguousarray(data), data.shape[:-1], DOUBLE)
    return result, MatrixSlopes(matrix, axis, x.shape, result.shape)


def matmul(a: Any, b: Any) -> tuple[Any, Any, Any]:
    given = [
        x if isinstance(x, Register) else operand(x if hasattr(x, "index") else dense(x))
        for x in (a, b)
    ]
    a, b = (np.array(x) if type(x) in (list, tuple) else x for x in given)
    for x in (a, b):
        is_numeric = type(x) is np.ndarray and x.dtype.kind in "fib" and np.isfinite(x).all()
        if not (is_numeric or (type(x) is McCormickArray and x.types is DOUBLE)):
            raise NeedsCells
    if not (0 < a.ndim < 3 and 0 < b.ndim < 3 and a.size and b.size) or a.shape[-1] != len(b):
        raise NeedsCells
    if type(a) is np.ndarray and a.ndim == 2:
        result, slopes = _by_matrix(a, b, 0)
        return result, ZERO, slopes
    if type(b) is np.ndarray and b.ndim == 2:
        return *_by_matrix(b.T, a, -1), ZERO
    left = a if b.ndim == 1 else a.reshape(*a.shape, 1)
    products, *by_factors = apply("mul", typed.STEPS["mul"], [left, b])
    result, by_products = sum_along(products, a.ndim - 1)
    return result, *(
        ZERO
        if own is ZERO
        else replace(own, operand=(x.shape, own.operand[1]), result=by_products.result)
        for x, own in zip((a, b), by_factors)
    )


def dot(a: Any, b: Any) -> tuple[Any, ...]:
    if isinstance(a, Number | float | int) or isinstance(b, Number | float | int):
        arrays = [np.array(x) if type(x) in (list, tuple) else x for x in (a, b)]
        return apply("mul", typed.STEPS["mul"], arrays)
    return matmul(a, b)
