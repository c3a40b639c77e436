"""The values of translated code: LLVM's numbers, vectors of them, and tuples of those."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir

DOUBLE, WORD, BIT = ir.DoubleType(), ir.IntType(64), ir.IntType(1)
#: An IR value, a tuple of trees, or a Python function or module that is known beforehand.
Tree = Any
#: Each converts to those after it.
_NUMBERS = [BIT, WORD, DOUBLE]


def mapped(function: Callable[..., Any], *trees: Tree) -> Tree:
    """A named tuple stays one."""
    if not isinstance(trees[0], tuple):
        return function(*trees)
    parts = (mapped(function, *own) for own in zip(*trees, strict=True))
    return getattr(trees[0], "_make", tuple)(parts)


def leaves(tree: Tree) -> list[Any]:
    return [leaf for part in tree for leaf in leaves(part)] if isinstance(tree, tuple) else [tree]


def kinds_of(tree: Tree) -> Tree:
    return mapped(lambda value: value.type, tree)


def constant(value: object) -> Tree:
    if isinstance(value, tuple):
        return mapped(constant, value)
    for own, kind in zip((bool, int, float), _NUMBERS):
        if isinstance(value, own):
            return kind(own(value))
    return value


def known(value: ir.Value) -> bool | int | None:
    """A truth value or a whole number, if it is known while the function is translated."""
    is_known = isinstance(value, ir.Constant) and value.type in (BIT, WORD)
    return value.constant if is_known else None


def lanes_of(kind: ir.Type) -> int:
    """0 for what is no vector."""
    return kind.count if isinstance(kind, ir.VectorType) else 0


def number_kind(kind: ir.Type) -> ir.Type:
    return kind.element if lanes_of(kind) else kind


def with_lanes(kind: ir.Type, lanes: int) -> ir.Type:
    return ir.VectorType(number_kind(kind), lanes) if lanes else kind


def converted(builder: ir.IRBuilder, value: ir.Value, kind: ir.Type) -> ir.Value:
    """To a wider kind of number, or to a vector."""
    own, wanted, lanes = number_kind(value.type), number_kind(kind), lanes_of(value.type)
    if value.type == kind:
        return value
    if _NUMBERS.index(own) > _NUMBERS.index(wanted) or lanes > lanes_of(kind):
        raise SyntaxError(f"a value of {value.type} is used where the first had {kind}")
    if own != wanted:
        widen = builder.zext if wanted == WORD else builder.uitofp if own == BIT else builder.sitofp
        value = widen(value, with_lanes(wanted, lanes))
    if lanes == lanes_of(kind):
        return value
    first = builder.insert_element(ir.Constant(kind, ir.Undefined), value, WORD(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), kind.count)(None))


def common_kind(*kinds: ir.Type) -> ir.Type:
    if all(kind == kinds[0] for kind in kinds):
        return kinds[0]
    return with_lanes(max(map(number_kind, kinds), key=_NUMBERS.index), max(map(lanes_of, kinds)))


def alike(builder: ir.IRBuilder, *values: ir.Value, at_least: ir.Type = BIT) -> list[ir.Value]:
    kind = common_kind(at_least, *(value.type for value in values))
    return [converted(builder, value, kind) for value in values]


def compared(builder: ir.IRBuilder, symbol: str, x: ir.Value, y: ir.Value) -> ir.Value:
    x, y = alike(builder, x, y, at_least=WORD)
    if number_kind(x.type) != DOUBLE:
        return builder.icmp_signed(symbol, x, y)
    return (builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered)(symbol, x, y)


def truth(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    return x if number_kind(x.type) == BIT else compared(builder, "!=", x, WORD(0))


def selected(builder: ir.IRBuilder, test: ir.Value, then: Tree, otherwise: Tree) -> Tree:
    def select(x: ir.Value, y: ir.Value) -> ir.Value:
        kind = with_lanes(common_kind(x.type, y.type), lanes_of(test.type))
        return builder.select(test, converted(builder, x, kind), converted(builder, y, kind))

    return mapped(select, then, otherwise)


def any_lane(builder: ir.IRBuilder, mask: ir.Value) -> ir.Value:
    bits = ir.IntType(lanes_of(mask.type) or 1)
    return builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0))


def new_slot(builder: ir.IRBuilder, kind: ir.Type, count: int | None = None) -> ir.Value:
    with builder.goto_entry_block():
        slot = builder.alloca(kind, count)
        if count is None:
            builder.store(kind(None), slot)
        return slot


def declared(module: ir.Module, name: str, result: ir.Type, *kinds: ir.Type) -> ir.Function:
    return module.globals.get(name) or ir.Function(module, ir.FunctionType(result, kinds), name)


def counting(builder: ir.IRBuilder, count: ir.Value, emit: Callable[[ir.Value], object]) -> None:
    """Emit `for k in range(count): emit(k)`."""
    before = builder.block
    head, trip, end = (builder.append_basic_block() for _ in range(3))
    builder.branch(head)
    builder.position_at_end(head)
    k = builder.phi(WORD)
    k.add_incoming(WORD(0), before)
    builder.cbranch(builder.icmp_signed("<", k, count), trip, end)
    builder.position_at_end(trip)
    emit(k)
    k.add_incoming(builder.add(k, WORD(1)), builder.block)
    builder.branch(head)
    builder.position_at_end(end)
