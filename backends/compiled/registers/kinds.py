"""The Numba types of registers, slopes and derivatives. See `runtime.registers` for their meaning.

Where paths meet, a constant gives way to a register, and ZERO to any derivative. Tangents meet at
the higher rank, and adjoints at the lower.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import models
from numpy.typing import NDArray

from ....runtime.cells.values import UNSET
from ....runtime.registers.derivatives import DISCARD, Zero
from ....runtime.tapes import Floats
from ...native.trees import DOUBLE
from ..jit import Type, intrinsic
from ..memory import Typed
from ..numba_private import Context, Conversion, Signature, lower_constant
from ..state import DIRECTIONS, Adjoint, Real, mode_of

SCALARS = (types.Number, types.Boolean)
SEQUENCES = (types.List, types.BaseTuple)
HIGHEST_RANK = 4
#: a shape, with ones in front
Shape = tuple[int, int, int, int]
Ints = NDArray[np.int64]


class Rows(NamedTuple):
    """An array: each element is the row of `storage` that `row_of` names. Views share the storage.

    A derivative with no elements stands for zero.
    """

    storage: Floats
    row_of: Ints
    shape: Shape
    header: int


class Blocks(NamedTuple):
    """As `runtime.registers.slopes.ArraySlopes`. One block in `blocks` may serve for all."""

    blocks: Floats
    pairs: Shape
    operand: Shape
    operand_in_pairs: Shape
    result: Shape
    result_in_pairs: Shape
    header: int


class Number(Protocol):
    """A value of `NumberType`, as a compiled body sees it."""

    inner: tuple[float, ...]


class Array(Protocol):
    """The same for `ArrayType`."""

    inner: Rows
    shape: tuple[int, ...]
    size: int


Operand = Array | Number | Floats | float
_FLOATS, _SHAPE = types.float64[::1], types.UniTuple(types.int64, HIGHEST_RANK)
_ROWS = types.NamedTuple([_FLOATS, types.int64[::1], _SHAPE, types.int64], Rows)
_BLOCKS = types.NamedTuple([_FLOATS, *[_SHAPE] * 5, types.int64], Blocks)


class Own(types.Type):  # type: ignore[misc]
    """One of our types, which is a value of a type of Numba's under another name."""

    inner: Type

    def can_convert_from(self, context: Context, other: Type) -> Conversion | None:
        return Conversion.safe if self.unify(context, other) == self else None


class NumberType(Own):
    """A relaxation, its identity, and the bits of the header's address."""

    inner, rank = types.UniTuple(types.float64, 6), 0

    def __init__(self, real: bool) -> None:
        self.real = real
        super().__init__(f"McCormick({real})")

    def unify(self, context: Context, other: Type) -> Type | None:
        return self if is_plain_number(other) else None


class SlopesType(Own):
    def __init__(self, real: bool) -> None:
        self.inner = types.UniTuple(types.float64, 1 if real else 4)
        super().__init__(f"Slopes({real})")


class ArraySlopesType(Own):
    inner = _BLOCKS

    def __init__(self, operand_rank: int, result_rank: int) -> None:
        self.ranks = operand_rank, result_rank
        super().__init__(f"ArraySlopes{self.ranks}")


class MatrixSlopesType(Own):
    inner = types.float64[:, ::1]

    def __init__(self) -> None:
        super().__init__("MatrixSlopes")


class PairsType(types.Type):  # type: ignore[misc]
    """The derivative of one number, in a vector register."""

    rank = 0

    def __init__(self, width: int, is_adjoint: bool) -> None:
        self.width, self.is_adjoint = width, is_adjoint
        super().__init__(f"Pairs({width}, {is_adjoint})")

    def can_convert_from(self, context: Context, other: Type) -> Conversion | None:
        is_array = isinstance(other, ArrayType) and other.element == self and self.is_adjoint
        return Conversion.safe if is_array else None


class ArrayType(Own):
    """Of relaxations or of derivatives. With `in_place`, it is an adjoint that is updated."""

    inner = _ROWS
    mutable = True  # Numba would compile `+=` as `+`.

    def __init__(self, element: NumberType | PairsType, rank: int, in_place: bool = False) -> None:
        self.element, self.rank, self.in_place = element, rank, in_place
        super().__init__(f"Array({element}, {rank}, {in_place})")

    def unify(self, context: Context, other: Type) -> Type | None:
        if isinstance(self.element, NumberType):
            return self if is_plain_array(other) and other.ndim == self.rank else None
        is_alike = element_of(other) == self.element and not self.in_place
        return sum_type(self, other) if is_alike and not getattr(other, "in_place", False) else None


class Placeholder(types.Type):  # type: ignore[misc]
    """The type of ZERO, DISCARD or UNSET. It gives way to whatever the other path assigns."""

    mutable = True

    def unify(self, context: Context, other: Type) -> Type:
        return types.float64 if self == UNSET_TYPE and is_plain_number(other) else other

    def can_convert_to(self, context: Context, other: Type) -> Conversion | None:
        """Numba's own `2 * ZERO` would be a number."""
        return None if self in ZEROS and isinstance(other, SCALARS) else Conversion.unsafe


ZERO_TYPE, DISCARD_TYPE, UNSET_TYPE = map(Placeholder, ("ZERO", "DISCARD", "UNSET"))
ZEROS = (ZERO_TYPE, DISCARD_TYPE)


def is_plain_number(kind: Type) -> bool:
    return isinstance(kind, SCALARS) and not isinstance(kind, types.Complex)


def is_plain_array(kind: Type) -> bool:
    return isinstance(kind, types.Array) and is_plain_number(kind.dtype)


def element_of(kind: Type) -> Type:
    return kind.element if isinstance(kind, ArrayType) else kind


def is_register(kind: Type) -> bool:
    return isinstance(element_of(kind), NumberType)


def is_derivative(kind: Type) -> bool:
    return isinstance(element_of(kind), PairsType)


def rank_of(kind: Type) -> int | None:
    """Of a register, a derivative or constant numbers. None for anything else."""
    if isinstance(kind, NumberType | PairsType | ArrayType):
        return int(kind.rank)
    if is_plain_number(kind) or is_plain_array(kind) or kind == UNSET_TYPE:
        return int(getattr(kind, "ndim", 0))
    items = [kind.dtype] if isinstance(kind, types.List) else kind
    is_flat = isinstance(kind, SEQUENCES) and all(map(is_plain_number, items))
    return 1 if is_flat else None


def of_rank(element: NumberType | PairsType, rank: int) -> Type:
    return ArrayType(element, rank) if rank else element


def sum_type(a: Type, b: Type) -> Type:
    element = element_of(a)
    return of_rank(element, (min if element.is_adjoint else max)(a.rank, b.rank))


def number_type(tape: Type) -> NumberType:
    return NumberType(mode_of(tape) is Real)


def pairs_type(tape: Type) -> PairsType:
    widths = {Real: 1, Adjoint: 4}
    return PairsType(widths.get(mode_of(tape), 2 * DIRECTIONS), mode_of(tape) in widths)


class _OwnModel(models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: object, kind: Own) -> None:
        super().__init__(manager, kind, [("inner", kind.inner)])


for _kind in (NumberType, SlopesType, ArraySlopesType, MatrixSlopesType, ArrayType):
    extending.register_model(_kind)(_OwnModel)
    extending.make_attribute_wrapper(_kind, "inner", "inner")


@extending.register_model(PairsType)
class _PairsModel(models.PrimitiveModel):  # type: ignore[misc]
    """No list or array of Numba's holds one, so a vector's alignment never matters."""

    def __init__(self, manager: object, kind: PairsType) -> None:
        super().__init__(manager, kind, ir.VectorType(DOUBLE, kind.width))


extending.register_model(Placeholder)(models.OpaqueModel)
extending.typeof_impl.register(type(UNSET))(lambda value, context: UNSET_TYPE)
extending.typeof_impl.register(Zero)(lambda value, context: ZEROS[value is DISCARD])
lower_constant(Placeholder)(lambda context, builder, kind, value: context.get_dummy_value())


def _filled(
    context: Context, builder: ir.IRBuilder, source: Type, target: Type, value: ir.Value
) -> ir.Value:
    """UNSET is NaN as a number. All else is zeros, and an array with no elements."""
    if source == UNSET_TYPE and isinstance(target, types.BaseTuple):
        parts = [_filled(context, builder, source, part, value) for part in target]
        return context.make_tuple(builder, target, parts)
    if source == UNSET_TYPE and (
        target in (types.complex128, types.float64) or target in map(NumberType, (True, False))
    ):
        return context.cast(builder, DOUBLE(np.nan), types.float64, target)
    return context.get_constant_null(target)


# Numba has casts from anything to the last two, so these must be named.
for _target in (types.Any, types.Boolean, types.Optional):
    extending.lower_cast(Placeholder, _target)(_filled)


@functools.cache
def wrapper(kind: Own) -> Callable[..., Any]:
    """The intrinsic that gives a value this type."""

    def emit(
        context: Context, builder: ir.IRBuilder, own: Signature, given: list[ir.Value]
    ) -> ir.Value:
        context.nrt.incref(builder, kind.inner, given[0]) if context.enable_nrt else None
        return builder.insert_value(context.get_constant_undef(kind), given[0], 0)

    def typed(context: Context, inner: Type) -> Typed:
        return kind(kind.inner), emit

    return intrinsic(typed)
