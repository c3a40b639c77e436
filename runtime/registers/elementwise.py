"""An elementwise step on registers.

Large arrays of floats run its rule on lanes. All else goes through the typed steps of the cells,
so that it means the same here as there.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..cells import typed
from ..cells.operands import operand
from ..cells.values import (
    DOUBLE,
    Value,
    ValueArray,
    types_of,
)
from ..errors import NeedsCells
from ..preaccumulation import NEW, kernel_of
from ..rules.floats import HUGE
from ..rules.planes import IDENTITY
from ..rules.planes import ZERO as NO_BLOCK
from ..rules.registry import failure_error
from ..tapes import Floats, Shape, Tape, current
from .derivatives import ZERO, as_blocks
from .lanes import on_lanes
from .slopes import ArraySlopes, Slopes
from .values import (
    McCormick,
    McCormickArray,
    Number,
    Register,
    as_cells,
    from_cells,
    is_finite,
    laid_out,
    traced,
)

Step = Callable[..., Any]
#: From this size on, an array runs faster on lanes than element by element.
_FEWEST_LANES = 12
_ON_CONDITIONS = frozenset(
    "both either equal greater greater_equal invert less less_equal logical_not not_equal".split()
)
_CONSTANT_ROW: Floats = np.array([1.0, 1.0, 1.0, 1.0, 0.0])


def linear(name: str, operands: Sequence[Any]) -> Any:
    """A sum or a scaling, whose slopes generated code has taken for granted."""
    if (tape := current()).records:
        return traced(typed.STEPS[name](tape, *map(as_cells, operands)))
    if name in ("mul", "div"):
        sizes = np.abs(np.asarray(operand(operands[isinstance(operands[0], Register)]), float))
        if not ((sizes <= HUGE) & (sizes > 1e-300 if name == "div" else True)).all():
            raise NeedsCells
    elif name == "sub" and all(isinstance(x, Register) for x in operands):
        # x - x is 0 here, and the slopes of a difference fit that only where cv equals cc.
        x, y = map(rows_of, operands)
        if ((x[..., 4] == y[..., 4]) & (x[..., 2] != x[..., 3])).any():
            raise NeedsCells
    result = _linear_in_floats(name, operands, tape)
    if result is None:
        result = apply(name, typed.STEPS[name], operands, False)[0]
    if not isinstance(result, Register) or (name == "add" and np.bool_ in result.types):
        raise NeedsCells
    return result


def _linear_in_floats(name: str, operands: Sequence[Any], tape: Tape) -> McCormickArray | None:
    """The short way for arrays of variables: where all stays finite, each side is on its own."""
    arrays = [x for x in operands if not is_finite(x)]
    is_usual = all(
        type(x) is McCormickArray and x.types is DOUBLE and x.element is McCormick
        and x.shape == arrays[0].shape and x.data.flags.c_contiguous and x.data[..., 4].all()
        for x in arrays
    )  # fmt: skip
    if not is_usual or tape.nans or tape.extremes:
        return None
    rows = arrays[0].data
    if name in ("add", "sub"):
        if name == "sub" and len(arrays) == 2 and (rows[..., 4] == arrays[1].data[..., 4]).any():
            return None
        first, second = (float(z) if is_finite(z) else z.data for z in operands)
        data: Any = first + second if name == "add" else first - _swapped(second)
    else:
        factor = float(next(filter(is_finite, operands), -1.0))
        ordered = rows if factor > 0.0 else _swapped(rows)
        data = ordered / factor if name == "div" else ordered * factor
    data[..., 4] = NEW
    return McCormickArray(with_identities(data, tape), DOUBLE) if np.isfinite(data).all() else None


def _swapped(rows: Any) -> Any:
    return rows if type(rows) is float else rows.take((1, 0, 3, 2, 4), -1)


def rows_of(x: Any) -> Floats:
    """Five floats for each element of a register or of a finite constant."""
    if isinstance(x, Number):
        return np.array((*x.relaxation, x.identity))
    if type(x) is McCormickArray:
        return x.data
    return np.asarray(x, np.float64)[..., None] * _CONSTANT_ROW


def with_identities(data: Floats, tape: Tape) -> Floats:
    """Number the new values among these rows."""
    identities, first = data[..., 4], tape.operations + 1
    tape.count(identities.size)
    numbers = np.arange(first, first + identities.size).reshape(identities.shape)
    data[..., 4] = np.where(identities == NEW, numbers, identities)
    return data


def apply(
    name: str, step: Step, operands: Sequence[Any], with_slopes: bool = True
) -> tuple[Any, ...]:
    """The result of an elementwise step, and its slopes in each operand."""
    tape, arrays = current(), [x for x in operands if type(x) is McCormickArray]
    if any(x.size >= _FEWEST_LANES for x in arrays or filter(_is_plain, operands)):
        if result := _on_lanes(name, step, operands, tape, with_slopes):
            return result
    result, links = _by_elements(step, operands, tape)
    if not isinstance(result, Register) or not with_slopes:
        return result, *[ZERO] * len(operands)
    slopes: list[Any] = []
    for k, x in enumerate(operands):
        if not isinstance(x, Register):
            slopes.append(ZERO)
        elif isinstance(result, Number) and not x.shape:
            slopes.append(Slopes(links[0].get(k, NO_BLOCK)))
        else:
            blocks = np.array([link.get(k, NO_BLOCK) for link in links]).reshape(
                *result.shape, 2, 2
            )
            slopes.append(_array_slopes(blocks, x.shape, result.shape))
    return result, *slopes


def _array_slopes(blocks: Floats, operand: Shape, result: Shape) -> ArraySlopes:
    common = np.broadcast_shapes(operand, result)  # An array of one element can be a condition.
    return ArraySlopes(
        blocks, (operand, (1,) * (len(common) - len(operand)) + operand), (result, common)
    )


def _by_elements(step: Step, operands: Sequence[Any], tape: Tape) -> tuple[Any, list[Any]]:
    """Run a typed step on cells that last for this step. Their links hold its slopes."""
    cells: dict[int, Any] = {}
    for k, x in enumerate(operands):
        if id(x) not in cells:
            cells[id(x)] = x.as_cells({k: IDENTITY}) if isinstance(x, Register) else x
    tape.preaccumulates = True
    try:
        result = step(tape, *[cells[id(x)] for x in operands])
    finally:
        tape.preaccumulates = False
    items = np.asarray(result).ravel().tolist() if type(result) is ValueArray else [result]
    links: list[Any] = [x.link if type(x) is Value else {} for x in items]
    if not all(type(link) is dict for link in links):
        raise NeedsCells
    return from_cells(result, tape), links


def _is_plain(x: Any) -> bool:
    return type(x) is np.ndarray and x.dtype.kind in "fib" and bool(np.isfinite(x).all())


def _on_lanes(
    name: str, step: Step, operands: Sequence[Any], tape: Tape, with_slopes: bool
) -> tuple[Any, ...] | None:
    """None where types, shapes or NaN may give the step another meaning than its rule has."""
    scalar = getattr(getattr(step, "on_floats", None), "scalar", None)
    registers = [x for x in operands if isinstance(x, Register)]
    is_plain = [_is_plain(x) or is_finite(x) or isinstance(x, Register) for x in operands]
    if not (scalar and registers and all(is_plain)) or tape.nans or tape.extremes:
        return None
    shapes = [np.shape(x) for x in operands]
    shape = np.broadcast_shapes(*shapes)
    if (name.startswith("known") and shapes[1] not in ((), shapes[0])) or not math.prod(shape):
        return None
    firsts = [x.reshape(-1)[:1] if own else x for x, own in zip(operands, shapes)]
    sample = _by_elements(step, firsts, tape)[0]
    types = types_of(sample) if isinstance(sample, np.ndarray) else sample.types
    is_logic = name in _ON_CONDITIONS and (name not in ("both", "either") or len(registers) == 2)
    if types != DOUBLE and not is_logic:
        return None
    given = [_lanes_of(x, shape) for x in operands]
    mode = tape.real, bool(tape.arms)
    value, blocks, failure = on_lanes(kernel_of(scalar), mode, *(given * 3)[:3])
    if np.any(failure[0]):
        if not any(tape.arms):
            failures = _stacked(failure, shape).reshape(-1, 5)
            raise failure_error(failures[np.flatnonzero(failures[:, 0])[0]].tolist())
        tape.hides_nan = True
    data = with_identities(_stacked(value, shape), tape)
    if not np.all(value[4]) and not np.isfinite(data[data[..., 4] == 0.0]).all():
        raise NeedsCells
    models = [x.data[..., 0] if type(x) is McCormickArray else x for x in operands if np.ndim(x)]
    is_ordered = all(
        (x.data if type(x) is McCormickArray else x).flags.c_contiguous
        for x in operands
        if np.ndim(x)
    )
    return McCormickArray(data if is_ordered else laid_out(data, models), types), *(
        _array_slopes(as_blocks(block, shape), x.shape, shape)
        if with_slopes and isinstance(x, Register)
        else ZERO
        for x, block in zip(operands, blocks)
    )


def _lanes_of(x: Any, shape: Shape) -> tuple[Any, ...]:
    if type(x) is np.ndarray and x.ndim:
        return *[np.broadcast_to(x, shape).astype(float).ravel()] * 4, 0.0
    rows = rows_of(x)
    if rows.ndim == 1:
        return tuple(rows)
    return tuple(np.broadcast_to(rows[..., k], shape).flatten() for k in range(5))


def _stacked(lanes: Sequence[Any], shape: Shape) -> Floats:
    data = np.empty((math.prod(shape), len(lanes)))
    for k, part in enumerate(lanes):
        data[:, k] = part
    return data.reshape(*shape, -1)
