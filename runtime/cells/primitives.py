"""The steps on cells. Each takes scalars or arrays, with NumPy's broadcasting."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import scalars
from ..errors import UnsupportedCode
from ..tapes import Tape
from .conversions import asarray, widen
from .values import PythonNumbers, Value, holds_values

Step = Callable[..., Any]
_SEQUENCES = (list, tuple)

#: The steps below, with what the compiled backend needs to give each its own body.
ELEMENTWISE: list[tuple[Step, scalars.Scalar, Any]] = []
IN_PLACE: list[tuple[Step, Step, Any]] = []
FOLDS: list[tuple[Step, scalars.Scalar, float | None, bool]] = []


def _map(tape: Tape, scalar: scalars.Scalar, operands: tuple[Any, ...]) -> Any:
    arrays = [np.asarray(asarray(x)) for x in operands]
    together = np.broadcast(*arrays)
    result = np.empty(together.size, object)
    for k, elements in enumerate(together):
        result[k] = scalar(tape, *elements)
    return result.reshape(together.shape) if together.ndim else result[0]


def elementwise(scalar: scalars.Scalar, plain: Any = None) -> Step:
    """The step that applies `scalar` to each element. `plain` is Python's own operation.

    It serves where the operands turn out to be constant, so that integers stay integers and
    `+` still joins lists.
    """

    def step(tape: Tape, *operands: Any) -> Any:
        for x in operands:
            if type(x) is not Value and type(x) is not float:
                break
        else:
            return scalar(tape, *operands)
        if plain and not any(map(_is_numeric_and_active, operands)):
            if plain in (operator.add, operator.mul) and not any(map(_is_array, operands)):
                return plain(*operands)
            if not holds_values(operands):
                return widen(plain(*operands))
        if not any(isinstance(x, (np.ndarray, *_SEQUENCES)) for x in operands):
            return scalar(tape, *operands)
        return _map(tape, scalar, operands)

    step.scalar = scalar  # type: ignore[attr-defined]
    ELEMENTWISE.append((step, scalar, plain))
    return step


def _is_array(x: Any) -> bool:
    return isinstance(x, np.ndarray)


def _is_numeric_and_active(x: Any) -> bool:
    return type(x) is Value or (isinstance(x, np.ndarray) and x.dtype == object)


def _in_place(step: Step, plain: Any) -> Step:
    def update(tape: Tape, target: Any, x: Any) -> Any:
        if isinstance(target, list) and not _is_array(x):
            return plain(target, x)
        result = step(tape, target, x)
        if not isinstance(target, np.ndarray):
            return result
        target[...] = result
        return target

    IN_PLACE.append((update, step, plain))
    return update


def _along(x: Any, axis: Any, reduce: Callable[[list[Any]], Any], keep: bool = False) -> Any:
    """Apply `reduce` to each lane of x along the axes. With `keep`, it returns a whole lane."""
    if isinstance(x, _SEQUENCES) and axis == 0 and any(map(_is_array, x)):
        x = np.broadcast_arrays(*map(asarray, x))  # as the built-in sum does
    data = asarray(x if isinstance(x, (Value, np.ndarray, *_SEQUENCES)) or np.isscalar(x) else [*x])
    data = np.asarray(data)
    if axis is None:
        data, axis = data.ravel(), 0
    axes = axis if isinstance(axis, tuple) else (axis,)
    data = np.moveaxis(data, axes, range(-len(axes), 0))
    outer = data.shape[: data.ndim - len(axes)]
    result = np.empty(data.shape if keep else outer, object)
    for index in np.ndindex(outer):
        result[index] = reduce(data[index].ravel().tolist())
    return np.moveaxis(result, -1, axis) if keep else result[()]


def _fold(scalar: scalars.Scalar, empty: float | None, plain: Any, keep: bool = False) -> Step:
    """The step that joins the elements along an axis, from left to right."""

    def step(tape: Tape, x: Any, axis: Any) -> Any:
        if type(x) is PythonNumbers and not keep:
            return np.asarray(plain(x or np.zeros(0, int), axis=axis)).item()
        if isinstance(x, (np.ndarray, *_SEQUENCES)) and not holds_values(x):
            return widen(plain(x, axis=axis))

        def reduce(lane: list[Any]) -> Any:
            if keep:
                for k in range(1, len(lane)):
                    lane[k] = scalar(tape, lane[k - 1], lane[k])
                return lane
            if scalar is scalars.add:
                return tape.sum(lane) if Value in map(type, lane) else sum(lane)
            if not lane and empty is None:
                raise ValueError("cannot reduce an empty array")
            return functools.reduce(functools.partial(scalar, tape), lane or [empty])

        return _along(x, axis, reduce, keep)

    step.joins = scalar  # type: ignore[attr-defined]
    FOLDS.append((step, scalar, empty, keep))
    return step


def _by_constant_matrix(tape: Tape, matrix: Any, x: Any) -> Any:
    columns = x.reshape(len(x), -1).T
    result = np.empty((len(matrix), len(columns)), object)
    for k, column in enumerate(columns):
        result[:, k] = tape.linear(np.ascontiguousarray(matrix, float), column.tolist())
    return result.reshape(len(matrix), *x.shape[1:])


def _is_constant_matrix(x: Any) -> bool:
    return bool(x.ndim == 2 and x.size and x.dtype.kind in "fiub" and np.isfinite(x).all())


def _dense(x: Any) -> Any:
    return np.asarray(asarray(x))


def product_of_matrices(tape: Tape, a: Any, b: Any) -> Any:
    """a @ b. It is several steps, so `routines.matmul` joins them."""
    a, b = _dense(a), _dense(b)
    if a.dtype != object and b.dtype != object:
        return widen(a @ b)
    if not a.ndim or not b.ndim or a.shape[-1] != b.shape[max(-2, -b.ndim)]:
        raise ValueError(f"matmul: the shapes {a.shape} and {b.shape} do not match")
    if _is_constant_matrix(a) and b.ndim <= 2:
        return _by_constant_matrix(tape, a, b)
    if _is_constant_matrix(b) and a.ndim <= 2:
        return _by_constant_matrix(tape, b.T, a.T).T
    if b.ndim == 1:
        return sum_along(tape, mul(tape, a, b), -1)
    rows = a[..., None] if a.ndim == 1 else a[..., :, :, None]
    return sum_along(tape, mul(tape, rows, b if a.ndim == 1 else b[..., None, :, :]), -2)


def dot_product(tape: Tape, a: Any, b: Any) -> Any:
    a, b = _dense(a), _dense(b)
    ranks = a.ndim, b.ndim
    if 0 in ranks:
        return mul(tape, a, b)
    if ranks[1] > 2:
        raise UnsupportedCode("np.dot with a second operand of rank 3 or more", "Use `@`.")
    return product_of_matrices(tape, a, b)


add = elementwise(scalars.add, operator.add)
sub = elementwise(scalars.sub, operator.sub)
mul = elementwise(scalars.mul, operator.mul)
div = elementwise(scalars.div, operator.truediv)
power = elementwise(scalars.power, operator.pow)
neg = elementwise(scalars.neg, operator.neg)
maximum, minimum = (
    elementwise(scalars.maximum, np.maximum),
    elementwise(scalars.minimum, np.minimum),
)
where = elementwise(scalars.select)
arrhenius = elementwise(scalars.arrhenius)
ceil = elementwise(scalars.ceil)
elemental = elementwise(scalars.elemental)
equal = elementwise(scalars.equal)
exp2 = elementwise(scalars.exp2)
floor = elementwise(scalars.floor)
greater = elementwise(scalars.greater)
greater_equal = elementwise(scalars.greater_equal)
hypot = elementwise(scalars.hypot)
interpolant = elementwise(scalars.interpolant)
isfinite = elementwise(scalars.isfinite)
isinf = elementwise(scalars.isinf)
isnan = elementwise(scalars.isnan)
less = elementwise(scalars.less)
less_equal = elementwise(scalars.less_equal)
lmtd = elementwise(scalars.lmtd)
log_base = elementwise(scalars.log_base)
logaddexp = elementwise(scalars.logaddexp)
meet = elementwise(scalars.meet)
negation = elementwise(scalars.negation)
not_equal = elementwise(scalars.not_equal)
remainder = elementwise(scalars.remainder)
require = elementwise(scalars.require)
rint = elementwise(scalars.rint)
sign = elementwise(scalars.sign)
trunc = elementwise(scalars.trunc)
unit_step = elementwise(scalars.unit_step)
within = elementwise(scalars.within)

iadd, isub = _in_place(add, operator.iadd), _in_place(sub, operator.isub)
imul, idiv = _in_place(mul, operator.imul), _in_place(div, operator.itruediv)
ipower = _in_place(power, operator.ipow)

sum_along = _fold(scalars.add, 0.0, np.sum)
prod = _fold(scalars.mul, 1.0, np.prod)
amax = _fold(scalars.maximum, None, np.max)
amin = _fold(scalars.minimum, None, np.min)
logsumexp = _fold(scalars.logaddexp, None, np.logaddexp.reduce)
norm_of_magnitudes = _fold(scalars.hypot_of_magnitudes, 0.0, np.hypot.reduce)
cumsum = _fold(scalars.add, None, np.cumsum, keep=True)
cumprod = _fold(scalars.mul, None, np.cumprod, keep=True)

ELEMENTALS: dict[str, Step] = {
    name: elementwise(scalar, abs if name == "absolute" else None)
    for name, scalar in scalars.ELEMENTALS.items()
}
#: The steps that give NaN in NumPy, and raise in `math`. Generated code says which is meant.
RAISING_IN_MATH = "acos acosh asin atanh log log10 log1p log2 log_base power sqrt xlogx".split()
#: Those that raise in `math` where NumPy gives infinity. That matters only inside a `try`.
OVERFLOWING_IN_MATH = "arrhenius cosh exp exp2 expm1 sinh".split()
