"""The functions that are not translated from their source: each emits its own IR."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir

from ...runtime.rules import floats, implicit, piecewise, user
from . import vectors
from .arrays import Array
from .trees import (
    DOUBLE,
    WORD,
    Tree,
    alike,
    any_lane,
    compared,
    converted,
    counting,
    declared,
    lanes_of,
    new_slot,
    selected,
    truth,
    with_lanes,
)

Primitive = Callable[..., Tree]
PRIMITIVES: dict[object, Primitive] = {}
#: These are a few instructions, and cannot fail. Both arms of a choice may run them.
CHEAP = (abs, min, max, len, bool, floats.smaller, floats.larger)


def _intrinsic(name: str) -> Primitive:
    def emit(builder: ir.IRBuilder, *arguments: ir.Value) -> ir.Value:
        given = alike(builder, *arguments, at_least=DOUBLE)
        kind = given[0].type
        suffix = f"v{lanes_of(kind)}f64" if lanes_of(kind) else "f64"
        function = declared(builder.module, f"llvm.{name}.{suffix}", kind, *[kind] * len(given))
        return builder.call(function, given)

    return emit


def _external(name: str) -> Primitive:
    """A C function of doubles. A vector goes through it lane by lane."""

    def emit(builder: ir.IRBuilder, *arguments: ir.Value) -> ir.Value:
        given = alike(builder, *arguments, at_least=DOUBLE)
        function = declared(builder.module, name, DOUBLE, *[DOUBLE] * len(given))
        function.attributes.add("readnone")  # errno is of no interest
        if not (lanes := lanes_of(given[0].type)):
            return builder.call(function, given)
        results = new_slot(builder, given[0].type)

        def one(lane: ir.Value) -> None:
            result = builder.call(function, [builder.extract_element(x, lane) for x in given])
            builder.store(builder.insert_element(builder.load(results), result, lane), results)

        counting(builder, WORD(lanes), one)
        return builder.load(results)

    return emit


def _extreme(symbol: str) -> Primitive:
    """As Python's own min and max, it keeps the first unless a later one beats it."""
    return lambda builder, *items: functools.reduce(
        lambda best, x: selected(builder, compared(builder, symbol, x, best), x, best), items
    )


def _length(builder: ir.IRBuilder, items: Tree) -> ir.Value:
    return items.shape[0] if isinstance(items, Array) else WORD(len(items))


def _integer(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    return builder.fptosi(x, WORD) if x.type == DOUBLE else converted(builder, x, WORD)


for _name in (*floats.LIBRARY_FUNCTIONS, "ceil", "copysign", "nextafter", "rint"):
    _is_instruction = _name in ("ceil", "copysign", "floor", "rint", "sqrt")
    for _home in (math, floats, np):
        if hasattr(_home, _name):
            PRIMITIVES[getattr(_home, _name)] = (_intrinsic if _is_instruction else _external)(
                _name
            )
PRIMITIVES |= {
    abs: _intrinsic("fabs"),
    bool: truth,
    float: lambda builder, x: alike(builder, x, at_least=DOUBLE)[0],
    int: _integer,
    len: _length,
    max: _extreme(">"),
    min: _extreme("<"),
    floats.power: _external("pow"),
    floats.divide: lambda builder, x, y: builder.fdiv(*alike(builder, x, y, at_least=DOUBLE)),
}


def _vector_at(builder: ir.IRBuilder, numbers: Array, start: ir.Value, lanes: int) -> ir.Value:
    pointer = builder.gep(numbers.data, [start], inbounds=True)
    return builder.bitcast(pointer, with_lanes(DOUBLE, lanes * (lanes > 1)).as_pointer())


def _load(builder: ir.IRBuilder, numbers: Array, start: ir.Value, lanes: ir.Constant) -> ir.Value:
    return builder.load(_vector_at(builder, numbers, start, lanes.constant), align=8)


def _store(
    builder: ir.IRBuilder, numbers: Array, start: ir.Value, lanes: ir.Constant, x: ir.Value
) -> tuple[()]:
    pointer = _vector_at(builder, numbers, start, lanes.constant)
    builder.store(converted(builder, x, pointer.type.pointee), pointer, align=8)
    return ()


def _power_of_two(builder: ir.IRBuilder, k: ir.Value) -> ir.Value:
    # Adding 2**52 leaves a whole number in the low bits.
    words = with_lanes(WORD, lanes_of(k.type))
    biased = builder.bitcast(builder.fadd(*alike(builder, k, DOUBLE(2.0**52 + 1023))), words)
    return builder.bitcast(builder.shl(*alike(builder, biased, WORD(52))), k.type)


def _exponent_of(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    bits = builder.bitcast(x, with_lanes(WORD, lanes_of(x.type)))
    biased = builder.lshr(*alike(builder, bits, WORD(52)))
    above = builder.bitcast(builder.or_(*alike(builder, biased, WORD(0x433 << 52))), x.type)
    return builder.fsub(*alike(builder, above, DOUBLE(2.0**52 + 1023)))


_ON_VECTORS: dict[object, Primitive] = {
    vectors.load: _load,
    vectors.store: _store,
    vectors.in_any_lane: any_lane,
    vectors.power_of_two: _power_of_two,
    vectors.exponent_of: _exponent_of,
    vectors.multiply_add: _intrinsic("fmuladd"),
}
PRIMITIVES |= _ON_VECTORS
PRIMITIVES |= {function: _external(name) for name, function in vectors.LANE_BY_LANE.items()}


def _call_back(x: float, index: float, part: int) -> float:
    """One number of a user's elemental: of its jet at x, or after those of its shape."""
    try:
        declaration = user.DECLARED[int(index)]
        return declaration.jet(x)[part] if part < 3 else declaration.shape[part - 3]
    except Exception:
        return floats.NAN  # Rules turn NaN into the loosest bound.


_CALLBACK = ctypes.CFUNCTYPE(*[ctypes.c_double] * 3, ctypes.c_int64)(_call_back)
_SYMBOL = "subtangent_declared_elemental"
binding.add_symbol(_SYMBOL, ctypes.cast(_CALLBACK, ctypes.c_void_p).value)


def _asking(parts: range) -> Primitive:
    def emit(builder: ir.IRBuilder, x: ir.Value, *rest: ir.Value) -> tuple[Any, ...]:
        ask = declared(builder.module, _SYMBOL, DOUBLE, DOUBLE, DOUBLE, WORD)
        return tuple(builder.call(ask, [x, rest[-1], WORD(part)]) for part in parts)

    return emit


PRIMITIVES[user.declared_jet] = _asking(range(3))
PRIMITIVES[user.declared_shape] = _asking(range(3, 10))

_TABLES = "subtangent_tables"
binding.add_symbol(_TABLES, ctypes.addressof(piecewise.DIRECTORY))


def _table_entry(builder: ir.IRBuilder, table: ir.Value, position: ir.Value) -> ir.Value:
    kind = DOUBLE.as_pointer().as_pointer()
    symbol = builder.module.globals.get(_TABLES) or ir.GlobalVariable(builder.module, kind, _TABLES)
    own = builder.load(builder.gep(builder.load(symbol), [builder.fptosi(table, WORD)]))
    return builder.load(builder.gep(own, [position]))


PRIMITIVES[piecewise.entry] = _table_entry


def _consulted(parameter: float, question: int, rows: int, given: int, answer: int) -> None:
    arrays = [
        np.ctypeslib.as_array((ctypes.c_double * 4 * count).from_address(address))
        for address, count in ((given, rows), (answer, rows + 1))
    ]
    with contextlib.suppress(MemoryError):  # The answer starts as the loosest there is.
        implicit.consult(parameter, question, *arrays)


_CONSULTED = ctypes.CFUNCTYPE(None, ctypes.c_double, *[ctypes.c_int64] * 4)(_consulted)
_SOLVES = "subtangent_solves"
binding.add_symbol(_SOLVES, ctypes.cast(_CONSULTED, ctypes.c_void_p).value)


def _consult(
    builder: ir.IRBuilder, parameter: ir.Value, question: ir.Value, *arrays: Array
) -> tuple[()]:
    addresses = [builder.ptrtoint(array.data, WORD) for array in arrays]
    callback = declared(builder.module, _SOLVES, ir.VoidType(), DOUBLE, *[WORD] * 4)
    builder.call(callback, [parameter, question, arrays[0].shape[0], *addresses])
    return ()


PRIMITIVES[implicit.consult] = _consult
