"""Cells: values that depend on variables, and lie in memory.

Arrays of values are NumPy object arrays, so indexing, views and aliasing are NumPy's own. Each
value and array also knows which types it may have in the user's function, because a condition or
a count does not behave as a float does.
"""

from __future__ import annotations

import functools
import gc
import itertools
import numbers
import sys
import threading
import types
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

import numpy as np

from ..errors import UnsupportedCode, printable
from ..libraries import is_library_module
from ..places import running_place
from ..rules.planes import Relaxation
from .overloads import MeetsOperators, has_operators, unsupported_on

#: The scalar types that a value may have when the user's function runs. There may be too many in
#: the set, but never too few, so a question is answered only if all of them agree.
Types = frozenset[type]
DOUBLE: Types = frozenset([np.float64])
PYTHON_FLOAT: Types = frozenset([float])
FLOATS = DOUBLE | PYTHON_FLOAT
_UNNUMBERED = itertools.count(-1, -1)


class PythonNumbers(list[Any]):
    """Constants that a built-in goes through. Its result is Python's too, and raises in `/`."""


class InArray(frozenset[type]):
    """The types of a number that the user's function has as an array of rank 0."""


class Overwritten(frozenset[type]):
    """Those of such a number once `+=` has changed its array, which its other names cannot see."""

    def __init__(self, kinds: Iterable[type]) -> None:
        self.place = running_place()


#: `refusal` is the last one that the user's own code was given, and may have caught.
raised = threading.local()


def _is_users(frame: types.FrameType) -> bool:
    return not is_library_module(frame.f_globals.get("__name__") or "")


def _refusal(reason: str, advice: str) -> Callable[..., NoReturn]:
    def refuse(*arguments: object, **options: object) -> NoReturn:
        error, frame = UnsupportedCode(reason, advice), sys._getframe(1)
        if _is_users(frame):
            if (name := frame.f_code.co_qualname).endswith("__"):
                error = MeetsOperators(
                    f"Python itself calls `{printable(name)}` here, which computes on a variable",
                    "Give the method an ordinary name, and call it by that.",
                )
            error._place, raised.refusal = running_place(), error
        raise error

    return refuse


_refuse_arithmetic = _refusal(
    "a value that depends on a variable reached code that was taken for constant",
    "Pass it to a function as an argument or return it, and do not keep it in an outer object.",
)


class Value:
    """A relaxation, and the link by which its tape finds its tangents or its node.

    It has no arithmetic: generated code names every operation. Code that the transformer took
    for constant therefore cannot misread a value. It is refused.
    """

    __slots__ = ("identity", "link", "relaxation", "types")
    shape, ndim, size = (), 0, 1

    def __init__(self, relaxation: Relaxation, link: Any, identity: int = 0) -> None:
        self.relaxation = relaxation
        self.link = link
        #: None until the step that made it has ended
        self.types: Any = None
        #: equal for the cells and registers that hold one value, whatever their types
        self.identity = identity or next(_UNNUMBERED)

    def __repr__(self) -> str:
        return "Value(lower={}, upper={}, cv={}, cc={})".format(*self.relaxation)

    def __format__(self, specification: str) -> str:
        return repr(self)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """What `isinstance` sees. Code that runs as written must not be told "no float"."""
        frame = sys._getframe(1)
        if not _is_users(frame) and frame.f_code.co_name != "isscalar":
            return Value
        if self.types == DOUBLE:
            return np.ndarray if type(self.types) is InArray else np.float64
        raised.refusal = UnsupportedCode(
            "code that is not transformed asks for the type of a value that depends on a variable",
            "Ask in a plain function or method.",
            running_place(),
        )
        raise raised.refusal

    def retyped(self, wanted: Types) -> Value:
        """The same number, as another type."""
        if self.types is None:
            self.types = wanted
        if self.types == wanted and type(self.types) is type(wanted):
            return self
        return self._twin(wanted)

    def _twin(self, wanted: Types) -> Value:
        twin = Value(self.relaxation, self.link, self.identity)
        twin.types = wanted
        return twin

    def copy(self) -> Value:
        return self._twin(self.types) if type(self.types) is InArray else self

    def __deepcopy__(self, memo: object) -> Value:
        return self.copy()

    def item(self) -> Value:
        return self.retyped(frozenset(type(kind(1).item()) for kind in as_dtypes(self.types)))

    __copy__, tolist = copy, item
    T = real = property(copy)
    __index__ = __int__ = _refusal(
        "an index or a whole number is computed from a variable",
        "Choose between the candidates with `if` or np.where, and keep arrays of dtype float.",
    )
    __float__ = __complex__ = _refusal(
        "a value that depends on a variable is put where only a constant can go",
        "Write it into an array of dtype float that the function makes itself, "
        "with np.zeros(n) or constant.copy().",
    )
    __bool__ = __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = __hash__ = _refusal(
        "a value that depends on a variable is tested where no branch can be relaxed",
        "Use `if`, a conditional expression or np.where, and loop a constant number of times.",
    )
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __neg__ = _refuse_arithmetic
    __truediv__ = __rtruediv__ = __pow__ = __rpow__ = __abs__ = __pos__ = _refuse_arithmetic
    __floordiv__ = __rfloordiv__ = __mod__ = __rmod__ = __round__ = _refuse_arithmetic
    __and__ = __rand__ = __or__ = __ror__ = __invert__ = __array_ufunc__ = _refuse_arithmetic


class ValueArray(np.ndarray[Any, Any]):
    """Stands for an array of numbers. A store converts to its dtype, as in the user's function."""

    types: Types = DOUBLE

    def __array_finalize__(self, source: Any) -> None:
        self.types = getattr(source, "types", DOUBLE)

    def __setitem__(self, index: Any, value: Any) -> None:
        if type(value) is not Value and isinstance(value, np.ndarray | list | tuple):
            if not isinstance(value, ValueArray) or value.types != self.types:
                value = converted(with_none_as_nan(np.array(value, object)), self.types)
            value = value.flat[0] if value.size == 1 else value
        else:
            value = _stored(np.nan if value is None else value, self.types)
        np.ndarray.__setitem__(self, index, value)

    def __array_function__(self, function: Any, kinds: Any, arguments: Any, keywords: Any) -> Any:
        """NumPy's functions that move values keep the dtype, or find one that holds all."""
        result = function(*_untyped(arguments), **{k: _untyped(v) for k, v in keywords.items()})
        alone = bool(arguments) and arguments[0] is self and function is not np.append

        def typed(part: Any) -> Any:
            if type(part) in (list, tuple):
                return type(part)(map(typed, part))
            if type(part) is not np.ndarray or part.dtype != object:
                return part
            if not np.may_share_memory(part, _untyped(self)):
                return converted(part, self.types if alone else None, type(self))
            view = part.view(type(self))
            view.types = self.types
            return view

        return typed(result)

    def fill(self, value: Any) -> None:
        self[...] = value

    def item(self, *index: Any) -> Any:
        return _as_python(super().item(*index))

    def tolist(self) -> Any:
        return np.vectorize(_as_python, otypes=[object])(np.asarray(self)).tolist()


def _untyped(thing: Any) -> Any:
    if type(thing) in (list, tuple):
        return type(thing)(map(_untyped, thing))
    return thing.view(np.ndarray) if isinstance(thing, ValueArray) else thing


def _as_python(x: Any) -> Any:
    return x.item() if type(x) is Value or isinstance(x, np.generic) else x


@functools.cache
def as_dtypes(kinds: Types) -> Types:
    return frozenset(np.dtype(kind).type for kind in kinds)


def types_of(x: Any) -> Types:
    """The types of a number, or those of the elements of an array or a list."""
    if type(x) is Value or isinstance(x, ValueArray):
        if type(x.types) is Overwritten:
            raise UnsupportedCode(
                "this result of np.where is an array, and was changed through another name",
                "Write `y = y * c` for `y *= c`, or take float() of the result.",
                x.types.place,
            )
        return x.types or FLOATS
    if isinstance(x, np.ndarray) and x.dtype != object:
        return frozenset([x.dtype.type])
    if isinstance(x, np.ndarray | list | tuple):
        return promoted(map(types_of, x.flat if isinstance(x, np.ndarray) else x))
    if isinstance(x, np.generic | bool):
        return frozenset([type(x)])
    return frozenset([int if isinstance(x, int) else float])


def promoted(parts: Iterable[Types]) -> Types:
    """The dtypes that an array of such parts may have."""
    first, *others = set(map(as_dtypes, set(parts))) or [DOUBLE]
    for kinds in others:
        first = frozenset(np.promote_types(a, b).type for a in first for b in kinds)
    return first


def with_none_as_nan(items: Any) -> Any:
    """As an array of floats takes them."""
    is_none = [item is None for item in items.flat]
    return np.where(np.reshape(is_none, items.shape), np.nan, items) if any(is_none) else items


def _stored(item: Any, kinds: Types) -> Any:
    """An item as it is once it lies in an array of one of these dtypes."""
    if type(item) is not Value:
        if kinds == DOUBLE:
            return item if type(item) is float else number(item)
        first, *others = (kind(item) for kind in sorted(kinds, key=str))
        if all(other == first for other in others):
            return first
    elif kinds == DOUBLE:
        return item if item.types == FLOATS else item.retyped(DOUBLE)
    elif all(np.can_cast(own, kind) for own in types_of(item) for kind in kinds):
        return item.retyped(kinds)
    raise UnsupportedCode(
        "a number would be cut by a store into an array that may be of integers or conditions",
        "Give the array the dtype float: write 1.0 for 1, or use .astype(float).",
    )


def converted(items: Any, kinds: Types | None = None, sort: type = ValueArray) -> Any:
    """A new array of values from an object array. By default its items decide the dtype."""
    plain = np.asarray(items)
    kinds = kinds or types_of(plain)
    kinds = DOUBLE if all(np.dtype(kind).kind == "f" for kind in kinds) else as_dtypes(kinds)
    result = np.empty(plain.size, object)
    result[:] = [
        item.retyped(kinds) if type(item) is Value and kinds != DOUBLE else _stored(item, kinds)
        for item in plain.flat
    ]
    typed: Any = result.reshape(plain.shape).view(sort)
    typed.types = kinds
    return laid_out_like([plain], typed)


def _broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(target))
    return len(shape) <= len(target) and all(own in (1, other) for own, other in pairs)


def laid_out_like(operands: list[Any], result: Any) -> Any:
    """The result in the memory order that NumPy gives it. That decides when `ravel` is a view."""
    arrays = [x for x in operands if type(x) is not Value and isinstance(x, np.ndarray)]
    if result.ndim < 2 or all(x.flags.c_contiguous for x in arrays):
        return result
    if not all(_broadcasts_to(x.shape, result.shape) for x in arrays):  # It is not elementwise.
        return result
    flags: Any = ["refs_ok", "zerosize_ok"]
    dtypes = [*(x.dtype for x in arrays), object]
    ordered = np.nditer([*map(np.asarray, arrays), None], flags, op_dtypes=dtypes).operands[-1]
    if ordered.shape != result.shape:
        return result
    ordered[...] = result
    typed: Any = ordered.view(type(result))
    typed.types = result.types
    return typed


class _Unset:
    def __repr__(self) -> str:
        return "UNSET"


#: Stands for a name on a path that did not assign it.
UNSET: Any = _Unset()


class Undecided:
    """Stands for what the arms of a branch left differently, where no rule can select.

    It may be counted on, as a tally of calls is. Any other use is refused.
    """

    def _count(self, other: object) -> Undecided:
        return self

    __add__ = __radd__ = __sub__ = __rsub__ = _count
    refuse = _refusal(
        "this is read after a branch on a variable changed it, and cannot be relaxed",
        "Return what the arm finds, or keep it in an object that the function makes itself.",
    )
    __bool__ = __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = __hash__ = refuse
    __float__ = __index__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = __neg__ = refuse
    __pow__ = __rpow__ = __len__ = __iter__ = __getitem__ = __call__ = __format__ = refuse
    __str__ = __array_ufunc__ = refuse


def parts(thing: Any) -> list[Any]:
    """What a container, a record or a closure holds directly."""
    if isinstance(thing, np.ndarray):
        return list(thing.flat) if thing.dtype == object else []
    if type(thing) in (list, tuple):
        return list(thing)
    if type(thing) is dict:
        return list(thing.values())
    if isinstance(thing, functools.partial):
        return [thing.func, *thing.args, *thing.keywords.values()]
    if isinstance(thing, types.MethodType):
        return [thing.__self__, thing.__func__]
    if isinstance(thing, types.FunctionType):
        return [*closure_of(thing).values(), thing.__defaults__, thing.__kwdefaults__]
    if isinstance(thing, type | types.ModuleType | types.CodeType | types.FrameType):
        return []
    # The collector sees slots, and the insides of deques, iterators and the like.
    return [part for part in gc.get_referents(thing) if not isinstance(part, type)]


def closure_of(function: Any) -> dict[str, Any]:
    """The variables that a function has captured, leaving out those not yet assigned."""
    captured = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        try:
            captured[name] = cell.cell_contents
        except ValueError:
            continue
    return captured


def holds_values(thing: Any) -> bool:
    """Whether anything in `thing` depends on a variable, or is an array that may come to."""
    pending, seen = [thing], {}
    while pending:
        item = pending.pop()
        kind: Any = type(item)
        if kind in (Value, Undecided) or (issubclass(kind, np.ndarray) and item.dtype == object):
            return True
        if kind not in (float, int, str) and id(item) not in seen:
            seen[id(item)] = item
            pending += () if _is_far_from_values(kind) else parts(item)
    return False


@functools.lru_cache(maxsize=1024)
def _is_far_from_values(kind: Any) -> bool:
    """Large webs of objects that values are never put into."""
    return str(kind.__module__).partition(".")[0] in (
        "logging",
        "matplotlib",
        "numba",
        "subtangent",
    )


class NoValue(UnsupportedCode):
    """There is None where a number should be. If an arm has given it, that arm is a domain."""


def number(x: Any) -> float:
    """A constant operand as a float."""
    if type(x) is float:
        return x
    if isinstance(x, numbers.Real | np.bool_) or (
        isinstance(x, np.ndarray) and x.size == 1 and x.dtype.kind in "fiub"
    ):
        return float(x.item() if isinstance(x, np.ndarray) else x)
    if type(x) is Undecided:
        x.refuse()
    if x is None:
        raise NoValue("None is used as a number", "Give it a value.")
    if has_operators(x):
        raise unsupported_on(x)
    raise UnsupportedCode(
        f"a variable is combined with a {type(x).__name__}, which is not a real number",
        "Use real numbers, and lists or arrays of them.",
    )


def is_constant(x: Any) -> bool:
    return type(x) is not Value


def same(x: Any, y: Any) -> bool:
    return x is y or (type(x) is type(y) is Value and x.identity == y.identity)


def outputs_of(result: Any) -> tuple[list[Any], tuple[int, ...]]:
    """What a function returned, as a flat list of values and numbers, and its shape."""
    if type(result) is Value:
        types_of(result)  # It may refuse.
        return [result], ()
    if isinstance(result, list | tuple):
        pieces = [outputs_of(item) for item in result]
        flat = [value for values, _ in pieces for value in values]
        shapes = {shape for _, shape in pieces}
        return flat, ((len(pieces), *shapes.pop()) if len(shapes) == 1 else (len(flat),))
    if isinstance(result, np.ndarray):
        return [outputs_of(item)[0][0] for item in result.flat], result.shape
    if isinstance(result, numbers.Real | np.bool_):
        return [float(result)], ()
    if type(result) is Undecided:
        result.refuse()
    what = "nothing" if result is None or result is UNSET else f"a {type(result).__name__}"
    raise (NoValue if result is None else UnsupportedCode)(
        f"the function returns {what}", "Return a number, or a tuple, list or array of numbers."
    )
