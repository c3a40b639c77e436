"""Compiled bodies for the functions that make, convert and copy containers of values."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types

from ....runtime import checkpoints
from ....runtime.cells import conversions, helpers
from ....runtime.markers import portable
from ..jit import Body, Type, compiled_only, intrinsic, overload, unsupported
from ..memory import Typed, emitting
from ..numba_private import Context
from ..registers.kinds import SCALARS, SEQUENCES, is_register
from .tape import Cells


def is_active(kind: Type) -> bool:
    """Whether a value of this Numba type can depend on variables."""
    if isinstance(kind, types.BaseTuple):
        return any(map(is_active, kind))
    if isinstance(kind, types.Array | types.List):
        return is_active(kind.dtype)
    return isinstance(kind, types.Complex)


@intrinsic
def as_value(context: Context, x: Type) -> Typed:
    """A number of any type as a value. Unlike complex(x), it takes literal truth values."""
    return emitting(types.complex128(types.complex128), lambda builder, value: value)


def _stacked(items: Any) -> Any:
    first = conversions.asarray(items[0])
    result = np.empty((len(items), *first.shape), first.dtype)
    for k in range(len(items)):
        if items[k].shape != first.shape:
            raise ValueError("the arrays have different shapes")
        result[k] = items[k]
    return result


@overload(conversions.asarray, inline=False)
def _asarray(items: Type) -> Body:
    if is_register(items):
        return None
    if isinstance(items, types.Array):
        return lambda items: items
    if isinstance(items, types.List | types.UniTuple) and isinstance(items.dtype, types.Array):
        return _stacked
    return lambda items: np.array(items)


@overload(conversions.widen, inline=False)
def _widen(thing: Type) -> Body:
    if isinstance(thing, types.Array) and thing.dtype == types.float64:
        return lambda thing: thing.astype(np.complex128)
    if isinstance(thing, types.List) and isinstance(thing.dtype, types.Float | types.Integer):
        return lambda thing: [complex(item) for item in thing]
    return lambda thing: thing


@overload(helpers.widen_if_new, inline=False)
def _widen_if_new(result: Type, source: Type) -> Body:
    if isinstance(source, types.Array) and getattr(result, "dtype", None) == source.dtype:
        return lambda result, source: result
    return lambda result, source: conversions.widen(result)


@overload(helpers.lift, inline=False)
def _lift(thing: Type) -> Body:
    if isinstance(thing, types.Array) and not is_active(thing):
        return lambda thing: thing.astype(np.complex128)
    return lambda thing: conversions.widen(thing)


@overload(helpers.lift_changed, inline=False)
def _lift_changed(thing: Type) -> Body:
    if isinstance(thing, types.Array) and not isinstance(thing.dtype, types.Float | types.Complex):
        raise unsupported("an array of whole numbers is changed, and its name is given variables")
    return lambda thing: helpers.lift(thing)


@overload(helpers.coefficient)
def _coefficient(constant: Type) -> Body:
    if isinstance(constant, SEQUENCES):
        return lambda constant: conversions.asarray(constant) * 1.0
    return lambda constant: constant * 1.0


@overload(helpers.full_like, inline=False)
def _full_like(model: Type, value: Type) -> Body:
    if getattr(model, "dtype", None) not in (types.float64, types.complex128):
        raise unsupported("np.full_like of something other than an array of floats")
    return lambda model, value: helpers.full(model.shape, value)


@overload(helpers.row_mask, inline=False)
def _row_mask(mask: Type, target: Type, *sources: Type) -> Body:
    missing = (1,) * (target.ndim - getattr(mask, "ndim", target.ndim))
    if not missing:
        return lambda mask, target, *sources: mask
    return lambda mask, target, *sources: mask.copy().reshape(mask.shape + missing)


def real_part(x: object) -> Any:
    return compiled_only()


def imag_part(x: object) -> Any:
    return compiled_only()


@overload(conversions.real)
@overload(real_part)
def _real_part(x: Type) -> Body:
    """A value is complex here only to hold its slot."""
    return (lambda x: x) if is_active(x) or is_register(x) else (lambda x: x.real)


@overload(imag_part)
def _imag_part(x: Type) -> Body:
    if is_active(x):
        raise unsupported("`.imag` is read of what may depend on a variable")
    return lambda x: x.imag


@overload(conversions.array, inline=False)
def _array(items: Type) -> Body:
    if is_register(items):
        return None
    if isinstance(items, types.Array):
        return lambda items: conversions.widen(items.copy())
    return lambda items: conversions.widen(conversions.asarray(items))


@overload(conversions.floats, inline=False)
def _floats(items: Type) -> Body:
    if is_register(items):
        return None
    if isinstance(items, types.Array) and (is_active(items) or items.dtype == types.float64):
        return lambda items: items
    if isinstance(items, SCALARS):
        return lambda items: items * 1.0 if not isinstance(items, complex) else items
    return lambda items: conversions.asarray(items).astype(np.complex128)


@overload(conversions.scalar)
def _scalar(x: Type) -> Body:
    if is_register(x):
        return None
    if isinstance(x, types.Array):
        return lambda x: conversions.scalar(x.item())
    return (lambda x: x) if is_active(x) else (lambda x: float(x))


@overload(conversions.example, inline=False)
def _example(thing: Type) -> Body:
    if is_register(thing):
        return None
    if not is_active(thing):
        return lambda thing: thing
    if isinstance(thing, types.Array):
        return lambda thing: np.ones(thing.shape)
    return (lambda thing: 1.0) if isinstance(thing, types.Complex) else None


@overload(conversions.constant)
def _constant(thing: Type) -> Body:
    if is_active(thing) or is_register(thing):
        raise unsupported("a constant is kept in one container with variables")
    return lambda thing: thing


@overload(helpers.full, inline=False)
def _full(shape: Type, value: Type) -> Body:
    return lambda shape, value: np.full(shape, complex(value))


@overload(helpers.padded, inline=False)
def _padded(items: Type, last: Type) -> Body:
    return lambda items, last: np.append(conversions.asarray(items), last)


@overload(helpers.iterator)
def _iterator(items: Type) -> Body:
    return lambda items: iter(items)


@overload(helpers.listed)
def _listed(items: Type) -> Body:
    return lambda items: list(items)


@overload(checkpoints.frozen, inline=False)
def _frozen(thing: Type) -> Body:
    if isinstance(thing, types.BaseTuple) and len(thing):
        return lambda thing: (checkpoints.frozen(thing[0]), *checkpoints.frozen(thing[1:]))
    if isinstance(thing, types.List):
        return lambda thing: [checkpoints.frozen(item) for item in thing]
    return (lambda thing: thing.copy()) if isinstance(thing, types.Array) else (lambda thing: thing)


def collect(thing: object, leaves: list[complex]) -> Any:
    return compiled_only()


def refill(thing: object, leaves: list[complex], start: int) -> Any:
    """Put leaves back, in place where it can. Returns the object and the next position."""
    return compiled_only()


@portable
def leaves_of(thing: object) -> list[complex]:
    """Every value in a nest of tuples, lists and arrays, in a fixed order."""
    leaves = [0j for _ in range(0)]
    collect(thing, leaves)
    return leaves


@overload(collect, inline=False)
def _collect(thing: Type, leaves: Type) -> Body:
    def of_tuple(thing: tuple[object, ...], leaves: list[complex]) -> None:
        collect(thing[0], leaves)
        collect(thing[1:], leaves)

    def of_array(thing: Cells, leaves: list[complex]) -> None:
        for item in thing.flat:
            leaves.append(item)

    def of_list(thing: list[object], leaves: list[complex]) -> None:
        for item in thing:
            collect(item, leaves)

    if not is_active(thing):
        return lambda thing, leaves: None
    if isinstance(thing, types.Complex):
        return lambda thing, leaves: leaves.append(thing)
    return (
        of_tuple
        if isinstance(thing, types.BaseTuple)
        else of_array
        if isinstance(thing, types.Array)
        else of_list
    )


@overload(refill, inline=False)
def _refill(thing: Type, leaves: Type, start: Type) -> Body:
    def of_tuple(thing: tuple[object, ...], leaves: list[complex], start: int) -> Any:
        first, middle = refill(thing[0], leaves, start)
        rest, end = refill(thing[1:], leaves, middle)
        return (first, *rest), end

    def of_array(thing: Cells, leaves: list[complex], start: int) -> Any:
        for k in range(thing.size):
            thing.flat[k] = leaves[start + k]
        return thing, start + thing.size

    def of_list(thing: list[object], leaves: list[complex], start: int) -> Any:
        for k in range(len(thing)):
            thing[k], start = refill(thing[k], leaves, start)
        return thing, start

    if not is_active(thing):
        return lambda thing, leaves, start: (thing, start + 0)
    if isinstance(thing, types.Complex):
        return lambda thing, leaves, start: (leaves[start], start + 1)
    return (
        of_tuple
        if isinstance(thing, types.BaseTuple)
        else of_array
        if isinstance(thing, types.Array)
        else of_list
    )
