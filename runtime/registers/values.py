"""What a register holds: a relaxation, an array of them, or any constant.

Sums and scalings are their operators.
"""

from __future__ import annotations

import math
import struct
import sys
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import numpy as np

from ..cells.values import (
    DOUBLE,
    FLOATS,
    PYTHON_FLOAT,
    Types,
    Value,
    ValueArray,
    holds_values,
    types_of,
)
from ..errors import NeedsCells
from ..places import SWEEP_CODE
from ..rules.arithmetic import divided, scaled
from ..rules.floats import HUGE
from ..rules.planes import Relaxation, negated
from ..tapes import Floats, OverBudget, Shape, Tape, current
from .derivatives import Elements, Operand

NUMBERS = (float, int, np.float64)
_FLOAT_TYPES = {kinds: kinds for kinds in (DOUBLE, FLOATS, PYTHON_FLOAT)}
_read_row = struct.Struct("5d").unpack_from
_caller, _allocate = sys._getframe, object.__new__


def _needs_cells(*arguments: object, **options: object) -> NoReturn:
    raise NeedsCells


class Register(Operand):
    """Only generated code may compute with it, since only that has the derivative beside it."""

    __slots__ = ()
    __array__ = __bool__ = __float__ = __index__ = __eq__ = __lt__ = __gt__ = _needs_cells
    __hash__ = __pow__ = __rpow__ = __rtruediv__ = __matmul__ = __rmatmul__ = _needs_cells
    shape: Shape

    def as_cells(self, link: Any = None) -> Any:
        """The value as a cell or a new array of them. Each gets this link."""
        raise NotImplementedError

    def __add__(self, other: Any) -> Any:
        return _linear("add", self, other)

    def __radd__(self, other: Any) -> Any:
        return _linear("add", other, self)

    def __sub__(self, other: Any) -> Any:
        return _linear("sub", self, other)

    def __rsub__(self, other: Any) -> Any:
        return _linear("sub", other, self)

    def __mul__(self, other: Any) -> Any:
        return _linear("mul", self, other)

    def __rmul__(self, other: Any) -> Any:
        return _linear("mul", other, self)

    def __truediv__(self, other: Any) -> Any:
        return _linear("div", self, other)

    def __neg__(self) -> Any:
        return _linear("neg", self)

    def copy(self) -> Any:
        return self

    def __format__(self, specification: str) -> str:
        return repr(self)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Number(Register):
    """A relaxation. Its identity tells whether two registers hold one and the same value."""

    __slots__ = ("identity", "relaxation", "types")
    shape = ()

    def __init__(self, relaxation: Relaxation, identity: int, types: Types) -> None:
        self.relaxation, self.identity, self.types = relaxation, identity, types

    def as_cells(self, link: Any = None) -> Value:
        cell = Value(self.relaxation, link, self.identity)
        cell.types = self.types
        return cell

    def __repr__(self) -> str:
        return "McCormick(lower={}, upper={}, cv={}, cc={})".format(*self.relaxation)


def made(relaxation: Relaxation, types: Types) -> McCormick:
    tape = current()
    identity = tape.operations = tape.operations + 1
    if identity > tape.budget:
        raise OverBudget
    new = _allocate(McCormick)  # `__init__` would take a third longer.
    new.relaxation, new.identity, new.types = relaxation, identity, types
    return new


def is_finite(x: Any) -> bool:
    return type(x) in NUMBERS and -HUGE <= x <= HUGE


class McCormick(Number):
    """The usual number: a float that is never NaN, and is being relaxed."""

    __slots__ = ()

    def __add__(self, other: Any) -> Any:
        a, b, c, d = self.relaxation
        if type(other) is McCormick:
            e, f, g, h = other.relaxation
            types = DOUBLE if DOUBLE is self.types or DOUBLE is other.types else FLOATS
        elif is_finite(other):
            e = f = g = h = float(other)
            types = DOUBLE if DOUBLE is self.types else FLOATS
        else:
            return _linear("add", self, other)
        low, high = a + e, b + f
        if low <= HUGE and high >= -HUGE and id(_caller(1).f_code) in SWEEP_CODE:
            if (cv := c + g) <= HUGE and (cc := d + h) >= -HUGE:
                return made((low, high, cv, cc), types)
        return _linear("add", self, other)

    __radd__ = __add__

    def _scaled(self, relaxation: Relaxation) -> McCormick:
        if id(_caller(2).f_code) not in SWEEP_CODE:
            raise NeedsCells
        return made(relaxation, DOUBLE if DOUBLE is self.types else FLOATS)

    def __mul__(self, other: Any) -> Any:
        if is_finite(other):
            return self._scaled(scaled(self.relaxation, float(other))[0])
        return _linear("mul", self, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Any:
        if is_finite(other) and abs(other) > 1e-300:
            return self._scaled(divided(self.relaxation, float(other))[0])
        return _linear("div", self, other)

    def __neg__(self) -> Any:
        return self._scaled(negated(self.relaxation))

    def _difference(self, x: Any, y: Any) -> Any:
        (a, b, c, d), (e, f, g, h) = (
            z.relaxation if type(z) is McCormick else (float(z),) * 4 for z in (x, y)
        )
        if id(_caller(2).f_code) not in SWEEP_CODE:
            raise NeedsCells
        relaxation = min(a - f, HUGE), max(b - e, -HUGE), min(c - h, HUGE), max(d - g, -HUGE)
        kinds = getattr(x, "types", FLOATS), getattr(y, "types", FLOATS)
        return made(relaxation, DOUBLE if DOUBLE in kinds else FLOATS)

    def __sub__(self, other: Any) -> Any:
        is_usual = other.identity != self.identity if type(other) is McCormick else is_finite(other)
        return self._difference(self, other) if is_usual else _linear("sub", self, other)

    def __rsub__(self, other: Any) -> Any:
        return self._difference(other, self) if is_finite(other) else _linear("sub", other, self)


def number_class(types: Types, tape: Tape) -> type[Number]:
    is_float = type(types) is frozenset and types in _FLOAT_TYPES
    return McCormick if is_float and not (tape.real or tape.nans) else Number


class McCormickArray(Register, Elements):
    """Each element is five floats: a relaxation and its identity, which is 0 for a constant."""

    __slots__ = ("_numbers", "_vector", "data", "element", "types")
    _own = (slice(None),)
    shape: Shape = Elements.shape  # type: ignore[assignment]

    def __init__(self, data: Floats, types: Types) -> None:
        self.data, self.types = data, _FLOAT_TYPES.get(types, types)
        self.element = number_class(types, current())
        self._numbers: dict[int, Number] = {}
        self._vector = data.data if data.ndim == 2 and data.flags.c_contiguous else None

    def _number(self, row: Sequence[float]) -> Any:
        if row[4]:
            return self.element(tuple(row[:4]), int(row[4]), self.types)  # type: ignore[arg-type]
        return row[0] if self.types is DOUBLE else min(self.types, key=str)(row[0])

    def _like(self, data: Floats) -> Any:
        return McCormickArray(data, self.types) if data.ndim > 1 else self._number(data.tolist())

    def __getitem__(self, index: Any) -> Any:
        if type(index) is int and index in self._numbers:
            return self._numbers[index]
        if type(index) is not int or (vector := self._vector) is None:
            result = Elements.__getitem__(self, index)
            if any(part is ... for part in np.index_exp[index]) and not np.shape(result):
                raise NeedsCells  # NumPy gives an array of rank 0.
            return result
        low, high, cv, cc, identity = row = _read_row(vector, 40 * index)
        if not identity:
            return self._number(row)
        number = self._numbers[index] = _allocate(self.element)
        number.relaxation, number.identity = (low, high, cv, cc), int(identity)
        number.types = self.types
        return number

    def __len__(self) -> int:
        return len(self.data)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self.data)))

    def copy(self) -> McCormickArray:
        return McCormickArray(np.ascontiguousarray(self.data), self.types)

    def as_cells(self, link: Any = None) -> Any:
        items = map(self._number, self.data.reshape(-1, 5).tolist())
        flat = np.empty(self.size, object)
        flat[:] = [item.as_cells(link) if isinstance(item, Number) else item for item in items]
        cells: Any = np.empty_like(self.data[..., 0], object).view(ValueArray)
        np.asarray(cells)[...], cells.types = flat.reshape(self.shape), self.types
        return cells

    def __repr__(self) -> str:
        return f"McCormickArray({self.data[..., :4]})"


class Traced(Register):
    """On a tape that records every operation, a register is a name for cells."""

    __slots__ = ("cells",)

    def __init__(self, cells: Any) -> None:
        self.cells = cells

    @property
    def shape(self) -> Shape:  # type: ignore[override]
        return self.cells.shape  # type: ignore[no-any-return]

    def as_cells(self, link: Any = None) -> Any:
        return self.cells

    def __getitem__(self, index: Any) -> Any:
        return traced(self.cells[index])

    def __len__(self) -> int:
        return len(self.cells)

    def __iter__(self) -> Iterator[Any]:
        return map(traced, self.cells)

    def __getattr__(self, name: str) -> Any:
        if name not in ("T", "flatten", "ravel", "reshape", "transpose"):
            raise AttributeError(name)
        found = getattr(self.cells, name)
        return traced(found) if name == "T" else lambda *arguments: traced(found(*arguments))

    def copy(self) -> Any:
        return traced(self.cells.copy())


def traced(thing: Any) -> Any:
    if type(thing) in NUMBERS or not (isinstance(thing, Value | ValueArray) or holds_values(thing)):
        return thing
    return Traced(thing)


def as_cells(thing: Any) -> Any:
    return thing.as_cells() if isinstance(thing, Register) else thing


def from_cells(thing: Any, tape: Tape) -> Any:
    """What a register gets for a cell, an array of them, or a constant."""
    if type(thing) is Value:
        types = types_of(thing)
        kind = number_class(types, tape)
        return kind(
            thing.relaxation, thing.identity, _FLOAT_TYPES[types] if kind is McCormick else types
        )
    if type(thing) is not ValueArray or not thing.ndim:
        if isinstance(thing, Register) or holds_values(thing):  # An operator may have kept one.
            raise NeedsCells
        return thing
    items = np.asarray(thing).ravel().tolist()
    if Value not in map(type, items):
        return np.array(items, min(thing.types, key=str)).reshape(thing.shape)
    if not all(type(x) is Value or math.isfinite(x) for x in items):
        raise NeedsCells
    rows = [(*x.relaxation, x.identity) if type(x) is Value else (x, x, x, x, 0.0) for x in items]
    data = laid_out(np.array(rows, float).reshape(*thing.shape, 5), [thing])
    return McCormickArray(data, thing.types)


def laid_out(data: Floats, models: Sequence[Any]) -> Floats:
    """In the memory order that NumPy gives a result. That decides when `ravel` is a view."""
    if data.ndim < 3 or all(model.flags.c_contiguous for model in models):
        return data
    like = sum(np.zeros_like(np.asarray(model), np.int8) for model in models)
    order = [
        *np.argsort(np.negative(np.broadcast_to(like, data.shape[:-1]).strides), kind="stable"),
        -1,
    ]
    return np.ascontiguousarray(data.transpose(order)).transpose([*np.argsort(order[:-1]), -1])


def _linear(name: str, *operands: Any) -> Any:
    from .elementwise import linear  # That module builds on this one.

    if id(_caller(2).f_code) not in SWEEP_CODE:
        raise NeedsCells
    return linear(name, operands)
