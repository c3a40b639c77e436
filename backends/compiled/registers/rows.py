"""Loops over arrays of registers and of derivatives. They take `Rows`, whatever the rank."""

from __future__ import annotations

import functools

import numpy as np
from numba import carray

from ....runtime import scalars
from ....runtime.markers import borrowing_inline, portable, portable_inline
from ....runtime.preaccumulation import NEW, Operand, number_of
from ....runtime.rules.arithmetic import plus, scaled
from ....runtime.rules.planes import IDENTITY, ZERO, Block, chain, constant
from ....runtime.tapes import Floats
from ..jit import core
from ..memory import (
    as_int_pointer,
    as_pointer,
    load_float,
    load_int,
    load_quad,
    store_float,
    store_int,
    store_quad,
)
from ..numba_private import Dispatcher
from ..state import ARENA_FILL, ARENA_SIZE, ARENA_START, NEEDS_CELLS, fail, next_identity, rule_of
from . import pairs
from .kinds import Blocks, Ints, Rows, Shape
from .pairs import Pairs

ONE: Shape = (1, 1, 1, 1)
#: Nothing writes to a `row_of`, so small arrays share these, and allocate half as often.
_IN_ORDER, _ALL_FIRST = np.arange(1024), np.zeros(1024, np.int64)


@portable_inline
def _start_of(table: Ints, size: int) -> Ints:
    """A slice would have the type of a read-only array."""
    return carray(as_int_pointer(table.ctypes.data), size)  # type: ignore[no-any-return]


@portable_inline
def size_of(shape: Shape) -> int:
    return shape[0] * shape[1] * shape[2] * shape[3]


@portable_inline
def _common_length(a: int, b: int) -> int:
    if a != b and a != 1 and b != 1:
        raise ValueError("operands could not be broadcast together")
    return b if a == 1 else a


@portable_inline
def common(a: Shape, b: Shape) -> Shape:
    first, second = _common_length(a[0], b[0]), _common_length(a[1], b[1])
    return first, second, _common_length(a[2], b[2]), _common_length(a[3], b[3])


@core
def positions(shape: Shape, broadcast: Shape) -> Ints:
    """For each element of a broadcast, which element of the array it is."""
    if shape == ONE and size_of(broadcast) <= len(_ALL_FIRST):
        return _start_of(_ALL_FIRST, size_of(broadcast))
    found, k = np.empty(size_of(broadcast), np.int64), 0
    last = int(shape[3] > 1)
    third, second = shape[3] * (shape[2] > 1), shape[3] * shape[2] * (shape[1] > 1)
    first = shape[3] * shape[2] * shape[1] * (shape[0] > 1)
    for a in range(broadcast[0]):
        for b in range(broadcast[1]):
            for c in range(broadcast[2]):
                start, row = a * first + b * second + c * third, found[k:]
                for d in range(broadcast[3]):
                    row[d] = start + d * last
                k += broadcast[3]
    return found


@core
def _spread_rows(row_of: Ints, shape: Shape, broadcast: Shape) -> Ints:
    index: Ints = positions(shape, broadcast)
    if len(row_of) == 1 and row_of[0] == 0:
        return index
    found = np.empty(len(index), np.int64)
    for k in range(len(index)):
        found[k] = row_of[index[k]]
    return found


@portable_inline
def spread(x: Rows, shape: Shape) -> Rows:
    if x.shape == shape or not len(x.row_of):
        return x
    return Rows(x.storage, _spread_rows(x.row_of, x.shape, shape), shape, x.header)


@core
def _in_order(size: int) -> Ints:
    return _start_of(_IN_ORDER, size) if size <= len(_IN_ORDER) else np.arange(size)


@core
def _floats(size: int, header: int) -> Floats:
    """From the call's arena while that lasts. A header of 0 stands for an unknown call."""
    start = load_int(header, ARENA_FILL) if header else ARENA_SIZE
    if start + size >= ARENA_SIZE:
        return np.empty(size)
    store_int(header, ARENA_FILL, start + size)
    return carray(as_pointer(header + 8 * (ARENA_START + start)), size)  # type: ignore[no-any-return]


@portable_inline
def new_rows(shape: Shape, width: int, header: int) -> Rows:
    return Rows(_floats(size_of(shape) * width, header), _in_order(size_of(shape)), shape, header)


@portable
def zero_rows(shape: Shape, like: Pairs, header: int) -> Rows:
    rows: Rows = new_rows(shape, pairs.width_of(like), header)
    for k in range(len(rows.storage)):
        rows.storage[k] = 0.0
    return rows


@borrowing_inline
def value_at(x: Rows, k: int) -> Operand:
    address, row = x.storage.ctypes.data, 5 * load_int(x.row_of.ctypes.data, k)
    return load_quad(address, row) + (load_float(address, row + 4),)  # type: ignore[no-any-return]


@borrowing_inline
def set_value(x: Rows, row: int, value: Operand) -> None:
    store_quad(x.storage.ctypes.data, 5 * row, value[:4])
    store_float(x.storage.ctypes.data, 5 * row + 4, value[4])


@borrowing_inline
def pairs_at(x: Rows, k: int, like: Pairs) -> Pairs:
    return pairs.load(like, x.storage.ctypes.data, load_int(x.row_of.ctypes.data, k))


@borrowing_inline
def set_pairs(x: Rows, k: int, value: Pairs) -> None:
    pairs.store(x.storage.ctypes.data, load_int(x.row_of.ctypes.data, k), value)


@borrowing_inline
def add_pairs(x: Rows, k: int, value: Pairs) -> None:
    set_pairs(x, k, pairs.added(pairs_at(x, k, value), value))


@borrowing_inline
def _block_at(blocks: Floats, k: int) -> Block:
    return load_quad(blocks.ctypes.data, 4 * k)  # type: ignore[no-any-return]


@borrowing_inline
def _set_block(blocks: Floats, k: int, block: Block) -> None:
    store_quad(blocks.ctypes.data, 4 * k, block)


# Relaxations


@functools.cache
def mapping(scalar: scalars.Scalar, name: str, real: bool, is_linear: bool) -> Dispatcher:
    """The loop that applies a rule to each element. `name` is the rule's in the cache."""
    rule, arity = rule_of(scalar, real, is_linear), scalars.arity_of(scalar)

    def mapped(
        header: int, x: Rows, y: Rows, z: Rows
    ) -> tuple[Rows, tuple[Floats, Floats, Floats]]:
        shape = common(x.shape, common(y.shape, z.shape))
        a, result = spread(x, shape), new_rows(shape, 5, header)
        b, c = spread(y, shape) if arity > 1 else a, spread(z, shape) if arity > 2 else a
        by_x = result.storage[:0] if is_linear else _floats(4 * size_of(shape), header)
        by_y = _floats(len(by_x), header) if arity > 1 and not is_linear else by_x
        by_z = _floats(len(by_x), header) if arity > 2 else by_x
        for k in range(size_of(shape)):
            value, slopes = rule(header, value_at(a, k), value_at(b, k), value_at(c, k))
            set_value(result, k, value)
            if not is_linear:
                _set_block(by_x, k, slopes[0])
                if arity > 1:
                    _set_block(by_y, k, slopes[1])
                if arity > 2:
                    _set_block(by_z, k, slopes[2])
        return result, (by_x, by_y, by_z)

    return core(mapped, f"-{name}-{real}-{is_linear}")


@functools.cache
def folding(scalar: scalars.Scalar, name: str, real: bool) -> Dispatcher:
    """The loop that joins elements from left to right, into an array of the shape `kept`."""
    rule, is_sum = rule_of(scalar, real), scalar is scalars.add

    def folded(header: int, x: Rows, kept: Shape) -> tuple[Rows, Floats]:
        result, into, count = new_rows(kept, 5, header), positions(kept, x.shape), len(x.row_of)
        blocks = _floats(4 if is_sum else 4 * count, header)
        carried = blocks if is_sum else np.empty(4 * count)
        if not count:
            fail(header, NEEDS_CELLS)
            return zero_values(kept, header), blocks
        started, last, total = 0, -1, value_at(x, 0)
        for k in range(count):
            if into[k] == started:  # The results are first reached in their own order.
                started, total, own, before = started + 1, value_at(x, k), IDENTITY, ZERO
            else:
                total = total if into[k] == last else value_at(result, into[k])
                total, slopes = rule(header, total, value_at(x, k), total)
                before, own = slopes[0], slopes[1]
            last = into[k]
            set_value(result, last, total)
            if not is_sum:
                _set_block(blocks, k, own)
                _set_block(carried, k, before)
        later = blocks if is_sum else np.empty(4 * started)
        for k in range(len(later) // 4):
            _set_block(later, k, IDENTITY)
        for k in range(-1 if is_sum else count - 1, -1, -1):
            after = _block_at(later, into[k])
            _set_block(blocks, k, chain(after, _block_at(blocks, k)))
            _set_block(later, into[k], chain(after, _block_at(carried, k)))
        return result, blocks

    return core(folded, f"-{name}-{real}")


@portable
def zero_values(shape: Shape, header: int) -> Rows:
    rows: Rows = new_rows(shape, 5, header)
    for k in range(len(rows.row_of)):
        set_value(rows, k, (0.0, 0.0, 0.0, 0.0, 0.0))
    return rows


@core
def by_matrix(header: int, matrix: Floats, x: Rows, real: bool) -> Rows:
    """A constant matrix times a vector."""
    if matrix.shape[1] != len(x.row_of):
        raise ValueError("matmul: the shapes do not match")
    result: Rows = new_rows((1, 1, 1, len(matrix)), 5, header)
    check = 0.0
    for row in range(len(matrix)):
        total = constant(0.0)
        for k in range(matrix.shape[1]):
            total = plus(total, scaled(value_at(x, k)[:4], matrix[row, k])[0], 0.0)[0]
            check += 0.0 * matrix[row, k]
        set_value(result, row, total + (NEW if real else next_identity(header),))
    if check != 0.0:  # An entry is not finite.
        fail(header, NEEDS_CELLS)
    return result


# Derivatives


@core
def _summed(x: Rows, shape: Shape, like: Pairs) -> Rows:
    result, into = zero_rows(shape, like, x.header), positions(shape, x.shape)
    for k in range(len(into)):
        add_pairs(result, into[k], pairs_at(x, k, like))
    return result


@portable_inline
def reduced(x: Rows, shape: Shape, like: Pairs) -> Rows:
    """An adjoint, summed over the axes along which its value was broadcast."""
    return x if x.shape == shape or not len(x.row_of) else _summed(x, shape, like)


@portable_inline
def fitted(x: Rows, shape: Shape, like: Pairs) -> Rows:
    """A derivative in the shape of its value."""
    return reduced(x, shape, like) if pairs.is_adjoint(like) else spread(x, shape)


@core
def accumulate(total: Rows, x: Rows, factor: float, like: Pairs) -> None:
    own = fitted(x, total.shape, like) if len(total.row_of) else total
    for k in range(len(own.row_of)):
        add_pairs(total, k, pairs.scaled(pairs_at(own, k, like), factor))


@portable_inline
def _met(a: int, b: int) -> int:
    return a if a == b else 1


@core
def combined(a: Rows, b: Rows, factor: float, lowest: int, like: Pairs) -> Rows:
    """a + factor * b. Adjoints are summed down to the rank `lowest`, at least."""
    first, second = a.shape if len(a.row_of) else b.shape, b.shape if len(b.row_of) else a.shape
    if pairs.is_adjoint(like):
        shape = (
            _met(first[0], second[0]) if lowest > 3 else 1,
            _met(first[1], second[1]) if lowest > 2 else 1,
            _met(first[2], second[2]) if lowest > 1 else 1,
            _met(first[3], second[3]) if lowest > 0 else 1,
        )
    else:
        shape = common(first, second)
    result = zero_rows(
        shape if len(a.row_of) + len(b.row_of) else (0, 0, 0, 0), like, a.header | b.header
    )
    accumulate(result, a, 1.0, like)
    accumulate(result, b, factor, like)
    return result


@core
def multiple(x: Rows, factor: float, like: Pairs) -> Rows:
    """A derivative times one constant."""
    result: Rows = new_rows(x.shape, pairs.width_of(like), x.header)
    for k in range(len(x.row_of)):
        set_pairs(result, k, pairs.scaled(pairs_at(x, k, like), factor))
    return result if len(x.row_of) else x


@core
def rescaled(x: Rows, factors: Rows, divides: bool, like: Pairs) -> Rows:
    """A derivative times constants, or over them."""
    if not len(x.row_of):
        return x
    shape = common(x.shape, factors.shape)
    own, sizes, result = (
        spread(x, shape),
        spread(factors, shape),
        new_rows(shape, pairs.width_of(like), x.header),
    )
    for k in range(len(result.row_of)):
        size = number_of(value_at(sizes, k)[0], value_at(sizes, k)[1])
        set_pairs(result, k, pairs.scaled(pairs_at(own, k, like), 1.0 / size if divides else size))
    return result


@core
def through_blocks(slopes: Blocks, x: Rows, like: Pairs) -> Rows:
    """slopes @ tangent, or slopes.T @ adjoint."""
    if not (len(x.row_of) and len(slopes.blocks)):
        return zero_rows((0, 0, 0, 0), like, 0)
    operand, result = (
        (slopes.operand, slopes.operand_in_pairs),
        (slopes.result, slopes.result_in_pairs),
    )
    source, target = (result, operand) if pairs.is_adjoint(like) else (operand, result)
    own = fitted(x, source[0], like)
    own = spread(Rows(own.storage, own.row_of, source[1], 0), slopes.pairs)
    step = int(len(slopes.blocks) > 4)
    if target[1] == slopes.pairs:
        image: Rows = new_rows(target[0], pairs.width_of(like), slopes.header)
        for k in range(len(image.row_of)):
            set_pairs(
                image, k, pairs.through(_block_at(slopes.blocks, step * k), pairs_at(own, k, like))
            )
        return image
    image, into = zero_rows(target[0], like, slopes.header), positions(target[1], slopes.pairs)
    for k in range(len(into)):
        add_pairs(
            image,
            into[k],
            pairs.through(_block_at(slopes.blocks, step * k), pairs_at(own, k, like)),
        )
    return image


@core
def through_matrix(matrix: Floats, x: Rows, like: Pairs) -> Rows:
    if not (len(x.row_of) and matrix.size):
        return zero_rows((0, 0, 0, 0), like, 0)
    rows, columns = matrix.shape
    flips = pairs.is_adjoint(like)
    own = fitted(x, (1, 1, 1, rows if flips else columns), like)
    image = zero_rows((1, 1, 1, columns if flips else rows), like, x.header)
    for row in range(rows):
        for column in range(columns):
            source, target = (row, column) if flips else (column, row)
            add_pairs(image, target, pairs.scaled(pairs_at(own, source, like), matrix[row, column]))
    return image
