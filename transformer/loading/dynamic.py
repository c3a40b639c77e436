"""Calls whose callee is known only when a sweep runs. It is transformed then."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import functools
import inspect
import operator
import types
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...runtime.cells import primitives
from ...runtime.cells.columns import Column
from ...runtime.cells.conversions import ask, cast, constant, example, widen
from ...runtime.cells.holders import MISSING, AllAttributes
from ...runtime.cells.operands import operand
from ...runtime.cells.overloads import own_method
from ...runtime.cells.typed.declaring import run
from ...runtime.cells.values import (
    FLOATS,
    Undecided,
    Value,
    ValueArray,
    closure_of,
    holds_values,
    parts,
)
from ...runtime.errors import NeedsBox, UnsupportedCode, printable
from ...runtime.libraries import home_of, inner_function, is_installed, is_library
from ...runtime.registers.derivatives import ZERO
from ...runtime.solves import Helper, step_of
from ...runtime.tapes import NEVER, AdjointTape, Form, Tape
from ...twins import is_never_transformed, may_have_twin, records, twin_of
from ...twins.functions import AsWritten
from ...twins.tables import Interpolant
from .modules import LiveModule

_PLAIN = (Value, float, int, bool, str, types.NoneType, list, tuple, dict)
_CONTAINERS = (collections.deque, collections.OrderedDict, collections.defaultdict)
_MODULES: dict[Any, Any] = {}
_KEPT_MODULES = 256


class _ArrayMethod(NamedTuple):
    """A method of a value or an array of them, which needs the steps of NumPy's function."""

    owner: Any
    name: str


def method(owner: Any, name: str) -> Any:
    """`owner.name`, for `call`."""
    return _ArrayMethod(owner, name) if type(owner) is Value else getattr(owner, name)


@contextlib.contextmanager
def unchanged_in_arms(tape: Tape, what: str, *owners: Any) -> Iterator[None]:
    """No arm takes back what an accessor does. The refusal leads to one run for each path."""
    holders = [AllAttributes(own, vars(own)) for own in owners if hasattr(own, "__dict__")]
    yield
    if any(holder.changed() for holder in holders) and not tape.is_on_one_path():
        raise UnsupportedCode(
            f"{what} changes its object in a branch on a variable", "Use it once before the branch."
        )


def _declared(owner: Any, name: str) -> Any:
    """What the object or its classes hold under this name, with none of their code run."""
    if type(owner) is not super:
        return inspect.getattr_static(owner, name, MISSING)
    proxy: Any = owner
    order = proxy.__self_class__.__mro__
    later = order[order.index(proxy.__thisclass__) + 1 :]
    return next((vars(kind)[name] for kind in later if name in vars(kind)), MISSING)


def attribute(tape: Tape, owner: Any, name: str, *default: Any) -> Any:
    """`getattr`, where a property may compute on variables."""
    found, what = _declared(owner, name), f"the property `{printable(name)}`"
    fallback = own_method(owner, "getattr") if found is MISSING else None
    if default and (fallback or isinstance(found, property)) and not is_library(type(owner)):
        return call(tape, records.attribute_or_default, owner, name, *default)
    if type(owner) is super and isinstance(found, property):
        owner = owner.__self__  # type: ignore[attr-defined]
    if fallback:
        with unchanged_in_arms(tape, "`__getattr__`", owner):
            return call(tape, fallback, owner, name)
    if isinstance(found, property) and not (isinstance(owner, type) or is_library(type(owner))):
        with unchanged_in_arms(tape, what, owner):
            return call(tape, found.fget, owner)
    if isinstance(found, functools.cached_property) and not isinstance(owner, type):
        with unchanged_in_arms(tape, what, owner):
            return vars(owner).setdefault(name, call(tape, found.func, owner))
    if type(owner) is Value or isinstance(owner, ValueArray):
        if default and not ask(lambda plain: hasattr(plain, name), owner):
            return default[0]
        if name in ("dtype", "itemsize", "nbytes", "imag"):
            return getattr(example(owner), name)
        default = ()
    value = getattr(owner, name, *default)
    if type(value) is Undecided:
        value.refuse()
    return value


def call(tape: Tape, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
    """Call anything. If it is transformed, the tape gets its pullback."""
    function = inner_function(function)
    if type(function) is functools.partial:
        return call(tape, function.func, *function.args, *arguments, **function.keywords | keywords)
    if (step := step_of(function)) and holds_values((arguments, keywords)):
        return step(tape, *arguments, **keywords)
    if holds_values((arguments, keywords)) and (twin := twin_of(function)):
        return _call_twin(tape, function, twin, arguments, keywords)
    if isinstance(function, types.MethodType):
        is_table = home_of(type(function.__self__)).startswith(("pandas", "scipy.sparse"))
        if is_table and (name := function.__name__) in ("clip", "dot") and holds_values(arguments):
            return call(tape, getattr(np, name), function.__self__, *arguments, **keywords)
        if type(owner := function.__self__) is not Value and not isinstance(owner, np.ndarray):
            return call(tape, function.__func__, owner, *arguments, **keywords)
    if isinstance(function, types.MethodType | types.BuiltinMethodType):
        owner = function.__self__
        if type(owner) is Column and function.__name__ == "to_numpy":
            return _to_numpy(owner, *arguments, **keywords)
        if type(owner) is Value or isinstance(owner, np.ndarray):
            function = _ArrayMethod(owner, function.__name__)
    if type(function) is _ArrayMethod:
        forwarder = _forwarder(function.name, len(arguments) + 1, tuple(keywords))
        return _sweep(tape, forwarder, (function.owner, *arguments), keywords)
    is_builtin_method = isinstance(function, types.BuiltinMethodType) and not is_library(function)
    is_record = isinstance(function, type) and _only_stores(function)
    if function is dataclasses.replace and holds_values((arguments, keywords)):
        (record,) = arguments
        kept = {f.name: getattr(record, f.name) for f in dataclasses.fields(record) if f.init}
        return call(tape, type(record), **kept | keywords)
    moves = is_builtin_method or is_record or _only_moves(function)
    if moves or not holds_values((function, arguments, keywords)):
        return _widened_if_new([function(*arguments, **keywords)])
    if hasattr(type(function), "_declared"):  # an elemental that is not built in
        return _by_rule(tape, primitives.elemental, float(function._declared), *arguments)
    if type(function) is Interpolant:
        return _by_rule(tape, primitives.interpolant, function.table, *arguments)
    if isinstance(function, type) and not is_library(function):
        return _construct(tape, function, arguments, keywords)
    if is_made(function) and function.__name__ == "__init__" and hasattr(arguments[0], "__dict__"):
        return _initialise(tape, function, *arguments, **keywords)
    is_function = isinstance(function, types.FunctionType)
    if is_library(function) or (is_function and is_never_transformed(function)):
        return _library_call(tape, function, arguments, keywords)
    if not isinstance(function, types.FunctionType):
        return call(tape, type(function).__call__, function, *arguments, **keywords)
    return _sweep(tape, function, arguments, keywords)


def _by_rule(tape: Tape, step: Any, parameter: float, x: Any) -> Any:
    return run(tape, step, FLOATS, [operand(x)], [parameter])


def _name_of(function: Any) -> str:
    owner, name = (
        getattr(function, "__self__", None),
        getattr(function, "__name__", type(function).__name__),
    )
    if isinstance(function, types.MethodType):
        name = f"{type(owner).__name__}.{name}"
    elif name.startswith("__"):
        name = getattr(function, "__qualname__", name)
    return printable(name)


def _call_twin(
    tape: Tape, function: Any, twin: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]
) -> Any:
    """A twin may lack some of its original's arguments."""
    given, named = map(_narrowed, arguments), {k: _narrowed(v) for k, v in keywords.items()}
    try:
        return call(tape, twin, *given, **named)
    except _WrongArguments as error:
        reason = f"this call of `{_name_of(function)}` is not supported on variables: {error}"
        raise UnsupportedCode(
            reason, "Write the formula out, or apply that option yourself."
        ) from None


def _narrowed(thing: Any) -> Any:
    """An array that could take variables, and has none, as the constant that it is."""
    is_plain = type(thing) is ValueArray and Value not in map(type, thing.flat)
    return constant(thing) if is_plain else thing


class _WrongArguments(TypeError):
    """A function cannot be called with them."""


def _to_numpy(column: Column, dtype: Any = None, copy: bool = False) -> Any:
    return cast(column.values.copy() if copy else column.values, dtype)


def _only_moves(function: Any) -> bool:
    """Whether it is one of the standard library's means to take records apart, or copy them."""
    if type(function) in (operator.itemgetter, AsWritten, Helper):
        return True
    if getattr(function, "__objclass__", None) is object:  # also as `super()` binds them
        return function.__name__ in ("__init__", "__setattr__")
    names = ("_asdict", "_replace", "_make", "asdict", "astuple")
    is_plain = isinstance(function, types.FunctionType) and function.__name__ in names
    return is_plain and home_of(function) in ("collections", "dataclasses")


def _library_call(
    tape: Tape, function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]
) -> Any:
    from ..reading.live import library_name

    if (dotted := library_name(function)) and not may_have_twin(dotted):
        forwarder = _forwarder(function, len(arguments), tuple(keywords))
        return _sweep(tape, forwarder, arguments, keywords)
    if function in _CONTAINERS:
        return function(*arguments, **keywords)
    plain = functools.partial(
        constant, what=f"`{_name_of(function)}` has no rule, and its argument"
    )
    named = {name: plain(value) for name, value in keywords.items()}
    return _widened_if_new([function(*map(plain, arguments), **named)])


def is_made(function: Any) -> bool:
    """Whether `dataclass` has written it."""
    code = getattr(function, "__code__", None)
    return (
        code is not None and code.co_filename == "<string>" and "__create_fn__" in code.co_qualname
    )


def _initialise(tape: Tape, initialiser: Any, record: Any, /, *fields: Any, **named: Any) -> None:
    """Run a dataclass's own `__init__`, which only stores, and then its `__post_init__`."""
    given: list[tuple[Any, ...]] = []
    vars(record)["__post_init__"] = lambda *extra: given.append(extra)
    try:
        initialiser(record, *fields, **named)
    finally:
        del vars(record)["__post_init__"]
    if given:
        call(tape, record.__post_init__, *given[0])


def _only_stores(kind: type) -> bool:
    """Whether making an instance runs no code of the user's."""
    if dataclasses.is_dataclass(kind):
        return is_made(kind.__init__) and not hasattr(kind, "__post_init__")
    if hasattr(kind, "_fields"):
        home: str = getattr(kind.__new__, "__globals__", {}).get("__name__", "")
        return home.startswith("namedtuple")
    is_constraint = home_of(kind).startswith("scipy.") and kind.__name__ == "NonlinearConstraint"
    return kind is types.SimpleNamespace or is_constraint


def _construct(tape: Tape, kind: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    is_usual = (
        isinstance(kind.__new__, types.BuiltinMethodType) and type(kind).__call__ is type.__call__
    )
    if not is_usual or not isinstance(kind.__init__, types.FunctionType):
        if not (is_usual and issubclass(kind, list | tuple | dict)):
            raise UnsupportedCode(
                f"`{kind.__name__}` makes its instances in a way of its own, and gets a variable",
                "Give it a plain `__init__`, and no `__new__`.",
            )
        return kind(*arguments, **keywords)
    instance = kind.__new__(kind, *arguments * issubclass(kind, tuple))
    call(tape, kind.__init__, instance, *arguments, **keywords)
    return instance


def _widened_if_new(holder: list[Any]) -> Any:
    """An array that nothing else refers to may be replaced by one that takes variables."""
    if not isinstance(holder[0], np.ndarray) or holder[0].base is not None:
        return holder[0]
    widened, original = widen(holder[0]), weakref.ref(holder.pop())
    survivor = original()
    return widened if survivor is None else survivor


@functools.lru_cache(maxsize=_KEPT_MODULES)
def _forwarder(function: Any, count: int, names: tuple[str, ...]) -> Any:
    """A function that calls a library's, or the method of this name on its first argument."""
    from .forwarding import forwarding

    parameters = [
        inspect.Parameter(f"argument_{k}", inspect.Parameter.POSITIONAL_ONLY) for k in range(count)
    ]
    parameters += [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in names]
    return forwarding(function, parameters)


def _level(value: Any) -> int:
    """0 for a constant, 1 for numbers in lists, dicts and arrays, and 2 for other objects."""
    if not holds_values(value):
        return int(type(value) is list and not value)  # It may be about to receive variables.
    pending, seen = [value], set()
    while pending:
        item = pending.pop()
        if type(item) not in _PLAIN and not isinstance(item, np.generic | np.ndarray):
            return 2
        if type(item) in (list, tuple, dict) and id(item) not in seen:
            seen.add(id(item))
            pending += parts(item)
    return 1


def _sweep(tape: Tape, function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    from ..reading.live import passed_captures

    try:
        bound = inspect.signature(function, follow_wrapped=False).bind(*arguments, **keywords)
    except TypeError as error:
        raise _WrongArguments(error) from None
    bound.apply_defaults()
    closure = closure_of(function)
    captured = {name: closure.pop(name) for name in passed_captures(function)}
    values = [*bound.arguments.values(), *captured.values()]
    levels = tuple(map(_level, values))
    code = function.__code__
    key = code, code.co_filename, id(function.__globals__), levels, tuple(closure.items())
    # One transform of a package's function serves the runs with registers and those without.
    is_shared = tape.uses_registers and is_installed(code.co_filename)
    options = Form.CELLS if is_shared else tape.form, bool(tape.handlers)
    module = _MODULES.get((key, options))
    if module is None:
        if NEVER in tape.arms and is_installed(code.co_filename) and not tape.follows_box:
            raise NeedsBox("a package is called in an arm that the box rules out")
        if len(_MODULES) >= _KEPT_MODULES:
            _MODULES.clear()
        module = LiveModule(function, None, levels, *options)
        _MODULES[key, options] = module
    if isinstance(tape, AdjointTape):
        result, pullback = module.sweeps().adjoint(*values)
        tape.edges.append(functools.partial(pullback, ZERO))
    else:
        result = module.sweeps().forward(*values)[0]
    for name, value in closure_of(function).items():
        if captured.get(name, value) is not value:
            raise UnsupportedCode(
                f"`{name}` is assigned while `{function.__name__}`, which has captured it, runs",
                "Pass the value as an argument and return the new one.",
            )
    return result
