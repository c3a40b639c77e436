"""The twins of functions of math, NumPy and SciPy. Helpers on constants may be any Python."""

from __future__ import annotations

import functools
import itertools
import math
import types
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..runtime.cells.conversions import asarray
from ..runtime.cells.values import Value, types_of
from ..runtime.errors import UnsupportedCode


class AsWritten:
    """Marks a helper that is never transformed."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._function(*arguments, **keywords)


def require(option: str, given: object, *known: object) -> None:
    if not any(given is own or (isinstance(given, str) and given == own) for own in known):
        raise UnsupportedCode(
            f"{option}={given!r:.60} is not supported on what depends on a variable",
            f"It may be {' or '.join(map(repr, known))}.",
        )


def _angle(y: Any, x: Any) -> Any:
    if x > 0:
        return np.arctan(y / x)
    if y > 0:
        return 0.5 * np.pi - np.arctan(x / y)
    if y < 0:
        return -0.5 * np.pi - np.arctan(x / y)
    return np.pi if x < 0 else 0.0


def _results(
    function: Callable[..., Any], arguments: Any, keywords: dict[str, Any]
) -> tuple[list[Any], Any]:
    arrays, count = np.broadcast_arrays(*arguments, *keywords.values()), len(arguments)
    rows = [np.ravel(array) for array in arrays]
    results = [
        function(*items[:count], **dict(zip(keywords.keys(), items[count:])))
        for items in zip(*rows)
    ]
    return results, np.shape(arrays[0])


def vectorized(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    results, shape = _results(function, arguments, keywords)
    return np.reshape(np.array(results), shape)[()]


def vectorized_floats(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    return 1.0 * vectorized(function, *arguments, **keywords)


@AsWritten
def _require_room(first: Any, later: Sequence[Any], what: str, advice: str) -> None:
    """NumPy cuts the later values to the dtype of the first."""
    pairs = itertools.product(types_of(first), {kind for x in later for kind in types_of(x)})
    if not all(np.can_cast(kind, room) for room, kind in pairs):
        raise UnsupportedCode(f"{what} may be whole, and NumPy then cuts the results", advice)


def typed_by_first(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    results, shape = _results(function, arguments, keywords)
    _require_room(results[0], results[1:], "the first result", "Give np.vectorize otypes=[float].")
    return np.reshape(np.array(results), shape)[()]


def arctan2(y: Any, x: Any) -> Any:
    return vectorized(_angle, y, x)


def atan2(y: Any, x: Any) -> Any:
    return float(_angle(y, x))


@AsWritten
def _has_infinity(*operands: Any) -> bool:
    items = (item for operand in operands for item in asarray(operand).flat)
    return any(type(item) is not Value and math.isinf(item) for item in items)


def isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    if _has_infinity(a, b):
        return vectorized(functools.partial(_is_close, rtol=rtol, atol=atol), a, b)
    return np.abs(np.subtract(a, b)) <= atol + rtol * np.abs(b)


def _is_close(a: Any, b: Any, rtol: float, atol: float) -> Any:
    if _has_infinity(a, b):
        return a == b
    return abs(a - b) <= atol + rtol * abs(b)


def math_isclose(a: Any, b: Any, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Any:
    if rel_tol < 0 or abs_tol < 0:
        raise ValueError("a tolerance is negative")
    if _has_infinity(a, b):
        return a == b
    return abs(a - b) <= max(rel_tol * max(abs(a), abs(b)), abs_tol)


def linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    shares = np.linspace(0.0, 1.0, num, endpoint)
    shares = np.reshape(shares, (num,) + (1,) * max(np.ndim(start), np.ndim(stop)))
    return (1.0 - shares) * np.asarray(start) + shares * np.asarray(stop)


def nansum(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return np.sum(np.where(np.isnan(a), 0.0, a), axis=axis, keepdims=keepdims)


def nanmean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return nansum(a, axis, keepdims=keepdims) / np.sum(
        np.where(np.isnan(a), 0.0, 1.0), axis=axis, keepdims=keepdims
    )


def vdot(a: Any, b: Any) -> Any:
    return np.ravel(a) @ np.ravel(b)


def _padded_positions(shape: tuple[int, ...], width: Any, mode: Any) -> Any:
    """Of the array's elements in a row. One past them stands for the constant."""
    require("mode", mode, "constant", "edge", "reflect", "symmetric", "wrap")
    size = math.prod(shape)
    options: dict[str, Any] = {"constant_values": size} if mode == "constant" else {}
    return np.pad(np.arange(size).reshape(shape), width, mode, **options)


def pad(array: Any, pad_width: Any, mode: str = "constant", *, constant_values: Any = 0.0) -> Any:
    require("np.ndim(constant_values)", np.ndim(constant_values), 0)
    items = np.append(np.ravel(array), constant_values)
    return items[_padded_positions(np.shape(array), pad_width, mode)]


def _piece(x: Any, conditions: Any, pieces: Sequence[Any]) -> Any:
    """The last condition that holds wins."""
    if len(conditions) and not conditions[-1]:
        return _piece(
            x, conditions[:-1], [*pieces[: len(conditions) - 1], *pieces[len(conditions) :]]
        )
    if not len(pieces):
        return 0.0
    chosen = pieces[max(len(conditions) - 1, 0)]
    return np.ravel(chosen(np.array([x])))[0] if callable(chosen) else chosen


def piecewise(x: Any, condlist: Any, funclist: Sequence[Any]) -> Any:
    """A function is given one element at a time, so it must not mix them."""
    items = np.ravel(x)
    conditions = np.reshape(np.array(condlist), (-1, len(items)))
    results = [_piece(items[k], conditions[:, k], funclist) for k in range(len(items))]
    _require_room(items[0], results, "the argument of np.piecewise", "Make it an array of floats.")
    return np.reshape(np.array(results), np.shape(x))[()]


def _gathers(subscripts: str, shapes: list[tuple[int, ...]]) -> tuple[list[Any], tuple[int, ...]]:
    """For each operand, its positions on a grid of the output's axes and one of all the others."""
    if not isinstance(subscripts, str) or "." in subscripts:
        raise UnsupportedCode(
            "this form of np.einsum is not supported", "Name each axis by a letter."
        )
    shape = np.einsum(subscripts, *(np.zeros(own) for own in shapes)).shape
    given, arrow, kept = subscripts.replace(" ", "").partition("->")
    terms, letters = given.split(","), sorted(set(given) - {","})
    kept = kept if arrow else "".join(letter for letter in letters if given.count(letter) == 1)
    order = [*kept, *(letter for letter in letters if letter not in kept)]
    axes = [pair for term, own in zip(terms, shapes) for pair in zip(term, own)]
    grid = np.indices([max(length for name, length in axes if name == own) for own in order])
    gathers = []
    for term, own in zip(terms, shapes):
        index = tuple(grid[order.index(letter)] * (length > 1) for letter, length in zip(term, own))
        positions = np.broadcast_to(np.arange(math.prod(own)).reshape(own)[index], grid.shape[1:])
        gathers.append(positions.reshape(*shape, -1))
    return gathers, shape


def _sums_nothing(subscripts: str, shape: tuple[int, ...]) -> bool:
    """NumPy then gives a view."""
    zeros = np.zeros(shape)
    return np.shares_memory(np.einsum(subscripts, zeros), zeros)


@AsWritten
def _einsum_view(subscripts: str, array: Any) -> Any:
    view = np.einsum(subscripts, np.asarray(array))
    return np.lib.stride_tricks.as_strided(array, view.shape, view.strides, subok=True)


def einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    gathers = _gathers(subscripts, [np.shape(operand) for operand in operands])[0]
    if len(operands) == 1 and _sums_nothing(subscripts, np.shape(operands[0])):
        return _einsum_view(str(subscripts), np.asarray(operands[0]))
    product = np.ravel(operands[0])[gathers[0]]
    for k in range(1, len(operands)):
        product = product * np.ravel(operands[k])[gathers[k]]
    return np.sum(product, axis=-1)


def rosen(x: Any) -> Any:
    x = np.asarray(x)
    return np.sum(100.0 * (x[1:] - x[:-1] ** 2) ** 2 + (1.0 - x[:-1]) ** 2, axis=0)


def cdist(XA: Any, XB: Any, metric: str = "euclidean") -> Any:
    require("metric", metric, "euclidean", "sqeuclidean", "cityblock", "chebyshev")
    differences = np.asarray(XA)[:, None, :] - np.asarray(XB)[None, :, :]
    if metric == "cityblock":
        return np.sum(np.abs(differences), axis=2)
    if metric == "chebyshev":
        return np.max(np.abs(differences), axis=2)
    squares = np.sum(differences**2, axis=2)
    return np.sqrt(squares) if metric == "euclidean" else squares


def ndtr(x: Any) -> Any:
    from scipy.special import erfc

    return 0.5 * erfc(np.asarray(x)[()] * -math.sqrt(0.5))


def _standardised(x: Any, loc: Any, scale: Any) -> Any:
    # The logarithm gives NaN where SciPy does.
    return (np.asarray(x) - np.asarray(loc)) / np.asarray(scale) + 0.0 * np.log(scale)


def normal_logpdf(x: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    return -0.5 * _standardised(x, loc, scale) ** 2 - 0.5 * math.log(2.0 * math.pi) - np.log(scale)


def normal_pdf(x: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    height = np.exp(-0.5 * _standardised(x, loc, scale) ** 2) / math.sqrt(2.0 * math.pi)
    return height / np.asarray(scale)


def normal_cdf(x: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    return ndtr(_standardised(x, loc, scale))


def normal_sf(x: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    return ndtr(-_standardised(x, loc, scale))


#: the methods of `scipy.stats.norm`
NORMAL = {"pdf": normal_pdf, "logpdf": normal_logpdf, "cdf": normal_cdf, "sf": normal_sf}


@AsWritten
def _refuse_method(name: str, *arguments: Any, **keywords: Any) -> None:
    advice = f"Its methods on variables are {', '.join(NORMAL)}."
    raise UnsupportedCode(f"`{name}` of a normal distribution has no rule", advice)


@AsWritten
def frozen_normal(loc: Any = 0.0, scale: Any = 1.0) -> Any:
    from scipy.stats import norm

    others = {name: functools.partial(_refuse_method, name) for name in dir(norm) if name[0] != "_"}
    own = {name: functools.partial(twin, loc=loc, scale=scale) for name, twin in NORMAL.items()}
    return types.SimpleNamespace(**others | own)
