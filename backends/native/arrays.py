"""Arrays in translated code. They are C-contiguous, and their indices are not checked."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

from llvmlite import ir

from .trees import WORD, Tree, compared, converted, counting, declared, known

BYTES = ir.IntType(8).as_pointer()
#: That of the widest vector, so that none lies across two cache lines.
_ALIGNMENT = 64


class Array(NamedTuple):
    data: ir.Value
    shape: tuple[ir.Value, ...]


class Slice(NamedTuple):
    """It may only be an index's last part, and does not count from the end."""

    start: ir.Value | None
    stop: ir.Value | None


def size_of(builder: ir.IRBuilder, shape: Sequence[ir.Value]) -> ir.Value:
    return functools.reduce(builder.mul, shape) if shape else WORD(1)


def part_of(builder: ir.IRBuilder, array: Array, indices: Sequence[Tree]) -> Array:
    """A view. That of one element has no axes."""
    data, shape = array
    for index in indices:
        length, shape = shape[0], shape[1:]
        stride = size_of(builder, shape)
        if isinstance(index, Slice):
            stop, index = index.stop or length, index.start or WORD(0)
            stop = builder.select(compared(builder, "<", stop, length), stop, length)
            shape = (builder.sub(stop, index), *shape)
        elif (known(index) or 0) < 0:  # Only a literal counts from the end.
            index = builder.add(index, length)
        offset = builder.mul(converted(builder, index, WORD), stride)
        data = builder.gep(data, [offset], inbounds=True)
    return Array(data, shape)


def fill(builder: ir.IRBuilder, array: Array, value: ir.Value) -> None:
    value = converted(builder, value, array.data.type.pointee)
    if not array.shape:
        builder.store(value, array.data)
        return
    size = size_of(builder, array.shape)
    counting(builder, size, lambda k: builder.store(value, builder.gep(array.data, [k], True)))


def allocated(
    builder: ir.IRBuilder, shape: tuple[ir.Value, ...], kind: ir.Type
) -> tuple[Array, ir.Value]:
    """A new array, and what must be freed. That is null if there is no room."""
    size = builder.add(builder.mul(size_of(builder, shape), WORD(8)), WORD(_ALIGNMENT))
    memory = builder.call(declared(builder.module, "malloc", BYTES, WORD), [size])
    gap = builder.and_(builder.neg(builder.ptrtoint(memory, WORD)), WORD(_ALIGNMENT - 1))
    return Array(builder.bitcast(builder.gep(memory, [gap]), kind.as_pointer()), shape), memory


def free(builder: ir.IRBuilder, memory: ir.Value) -> None:
    builder.call(declared(builder.module, "free", ir.VoidType(), BYTES), [memory])
