"""Find all that code can read or change through some objects.

Code leads to the globals that it names. An object, a class or a module leads to the attributes
that any code within reach names, so a method that is never called leads nowhere.
"""

from __future__ import annotations

import collections
import enum
import functools
import gc
import numbers
import operator
import os
import pathlib
import random
import re
import sys
import threading
import types
import weakref
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ..libraries import home_of, inner_function, is_library, is_library_module
from .columns import Column
from .holders import (
    MISSING,
    AllAttributes,
    Attributes,
    Elements,
    Entries,
    Holder,
    Items,
    Opaque,
    Slots,
)
from .mentions import mentions
from .values import Value, ValueArray

#: Values that never change, and that are equal only if they are alike.
ATOMS = (
    int, float, complex, str, bytes, range, slice, types.NoneType, types.EllipsisType, np.number,
    np.bool_, np.dtype, numbers.Rational, pathlib.PurePath, re.Pattern, types.CodeType,
)  # fmt: skip
_SIMPLE = frozenset(
    [int, float, bool, str, bytes, types.NoneType, np.float64, Value, type(MISSING)]
)
_DESCRIPTORS = (
    types.MemberDescriptorType, types.GetSetDescriptorType, types.WrapperDescriptorType,
    types.MethodDescriptorType, types.ClassMethodDescriptorType,
)  # fmt: skip
#: Packages whose code reads none of the user's settings. Their objects are seen as pickles.
_SEALED = frozenset("matplotlib mpl_toolkits pandas sklearn subtangent".split())
#: Packages whose objects only report or synchronise.
_HARMLESS = frozenset(
    "_abc _pytest _thread abc ipykernel logging matplotlib rich threading tqdm typing".split()
)
#: With these, code can read an attribute that it does not name; or likewise a global.
_REFLECTION = frozenset(
    "getattr vars dir __dict__ __getattribute__ attrgetter methodcaller asdict astuple".split()
)
_GLOBAL_REFLECTION = frozenset(["globals", "eval", "exec", "modules"])
_BOOKKEEPING = frozenset(
    "__annotations__ __builtins__ __cached__ __dataclass_fields__ __dataclass_params__ __dict__ "
    "__doc__ __loader__ __module__ __orig_bases__ __parameters__ __slotnames__ __spec__ "
    "__warningregistry__ __weakref__ __wrapped__".split()
)
#: A module may compute its attributes, and a member of an enum has its value under this name.
_ALWAYS_FOLLOWED = ("__getattr__", "_value_")
_PLAIN_NAMESPACES = (types.ModuleType, types.FunctionType)
_CELL = types.CellType.__dict__["cell_contents"]
_FUNCTION_PARTS = {
    name: types.FunctionType.__dict__[name]
    for name in ("__code__", "__defaults__", "__kwdefaults__")
}


def _is_sealed(thing: Any) -> bool:
    """Whether a module, class or Python function is a library's."""
    home = home_of(thing)
    return is_library_module(home) or home.partition(".")[0] in _SEALED


def _is_inert(thing: Any) -> bool:
    """Whether it is known by its identity alone."""
    kind = type(thing)
    if issubclass(kind, types.ModuleType | type):
        return _is_sealed(thing)
    if issubclass(kind, _DESCRIPTORS) or kind is object or "_declared" in vars(kind):
        return True
    if kind.__name__ in ("cython_function_or_method", "fused_cython_function", "_tuplegetter"):
        return True
    if kind.__name__ in ("TextIOWrapper", "EncodedFile"):
        return bool(thing.closed or not thing.readable() or kind.__name__ == "EncodedFile")
    if kind is types.FunctionType or issubclass(kind, threading.local):
        return False
    if kind is np.ufunc:
        return not _wrapped_by(thing)
    if home_of(kind).startswith(("matplotlib.colors", "matplotlib.path", "matplotlib.tri")):
        return False  # These compute, and draw nothing.
    return home_of(kind).partition(".")[0] in _HARMLESS or is_library(thing)


def _wrapped_by(ufunc: Any) -> list[Any]:
    """The Python function that np.frompyfunc was given."""
    return [part for part in gc.get_referents(ufunc) if isinstance(part, types.FunctionType)]


def own_attributes(thing: Any) -> dict[str, Any] | None:
    """An object's `__dict__`, without running any of its code."""
    try:
        table = object.__getattribute__(thing, "__dict__")
    except (AttributeError, TypeError):
        table = vars(thing) if isinstance(thing, threading.local) else None
    return table if isinstance(table, dict) else None


@functools.lru_cache(maxsize=1024)
def _is_record(kind: Any) -> bool:
    """Whether its instances keep all their state in attributes, or in a built-in container."""
    if issubclass(kind, threading.local):
        return True
    if _is_sealed(kind):
        return kind is types.SimpleNamespace or kind.__name__ == "Namespace"
    # A class written in Python inherits `__new__`, or has a Python function for it.
    native = next(
        base
        for base in kind.__mro__
        if isinstance(vars(base).get("__new__"), types.BuiltinFunctionType)
    )
    containers = (list, tuple, dict, set, frozenset, collections.deque, np.ndarray)
    return native in (object, types.SimpleNamespace) or issubclass(native, (*containers, *ATOMS))


@functools.lru_cache(maxsize=1024)
def _slots_of(kind: Any) -> dict[str, Any]:
    return {
        name: member
        for base in kind.__mro__
        if "__slots__" in vars(base)
        for name, member in vars(base).items()
        if isinstance(member, types.MemberDescriptorType)
    }


def _is_separate(part: Any) -> bool:
    """Whether a part of a library's object is looked at on its own, and not as a pickle."""
    kind: Any = type(part)
    if kind in _SIMPLE:
        return kind is Value
    if issubclass(kind, types.FunctionType | types.ModuleType | type | weakref.ref):
        return True
    return issubclass(kind, ValueArray) or _is_inert(part) or _is_users_object(part)


def _is_users_object(thing: Any) -> bool:
    kind: Any = type(thing)
    return _is_record(kind) and not _is_sealed(kind)


def _fixed_parts(thing: Any) -> list[Any] | None:
    """What an object holds that cannot be changed itself, or None if it is not of that sort."""
    if _is_users_object(thing):
        return None  # `isinstance` would ask it for its `__class__`.
    if type(thing) in (tuple, frozenset):
        return list(thing)
    if isinstance(thing, types.MethodType):
        return [thing.__self__, thing.__func__]
    if isinstance(thing, types.BuiltinMethodType | types.MethodWrapperType):
        return [thing.__self__, thing.__name__]
    if isinstance(thing, functools.partial | functools.partialmethod):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, staticmethod | classmethod):
        return [thing.__func__]
    if isinstance(thing, property):
        return [thing.fget, thing.fset, thing.fdel]
    if isinstance(thing, functools.cached_property):
        return [thing.func]
    if isinstance(thing, np.vectorize):
        return [thing.pyfunc]
    if isinstance(thing, np.ufunc):
        return _wrapped_by(thing)
    if isinstance(thing, weakref.ref):
        return [thing()]
    if isinstance(thing, types.MappingProxyType | type({}.keys()) | type({}.values())):
        return gc.get_referents(thing)
    return None


class Reach:
    """The holders that can be reached from some roots, and what each object leads to."""

    def __init__(
        self, roots: Iterable[Any], attributes: Iterable[str] = (), for_writing: bool = False
    ) -> None:
        """`attributes` are named by code that is not among the roots.

        With `for_writing`, the holders cover what code may change. Otherwise they cover what it
        may read.
        """
        self.roots, self.for_writing = list(roots), for_writing
        self.holders: list[Holder] = []
        #: by its id, each object and its parts, in the order in which they were met
        self.objects: dict[int, tuple[Any, list[Any]]] = {}
        self.attributes = set(attributes)
        self._reflects = not _REFLECTION.isdisjoint(self.attributes)
        self._pending = self.roots[::-1]
        #: each namespace, the parts of its owner, and the names that have been followed
        self._namespaces: list[tuple[Any, Mapping[str, Any], list[Any], set[str]]] = []
        while self._pending:
            while self._pending:
                self._visit(self._pending.pop())
            for namespace in self._namespaces:
                self._follow(*namespace)
        for owner, table, _, followed in self._namespaces:
            if for_writing or self._reflects:
                self.holders.append(AllAttributes(owner, table))
            else:
                self.holders.append(Attributes(owner, table, followed))

    def __contains__(self, thing: Any) -> bool:
        return id(thing) in self.objects

    def _visit(self, thing: Any) -> None:
        if type(thing) in _SIMPLE or id(thing) in self.objects:
            return
        parts: list[Any] = []
        self.objects[id(thing)] = thing, parts
        parts += self._parts(thing, parts)
        self._pending += [part for part in reversed(parts) if type(part) not in _SIMPLE]

    def _held(self, holder: Holder) -> Any:
        self.holders.append(holder)
        return holder.contents

    def _parts(self, thing: Any, parts: list[Any]) -> Iterator[Any]:
        kind: Any = type(thing)
        if kind not in (list, dict, np.ndarray, ValueArray, Column):
            if (inner := inner_function(thing)) is not thing:
                yield inner
                own = [name for name in getattr(thing, "__dict__", ()) if name[0] != "_"]
                if own and "numba" not in home_of(kind):  # attributes that the user has set
                    self._namespaces.append((thing, vars(thing), parts, set()))
                return
            if _is_inert(thing):
                self._library_state(thing, parts)
                if home_of(kind).partition(".")[0] in ("logging", "matplotlib"):
                    self._named_attributes(thing, parts)  # as of `slider.val`
                return
            if kind in (operator.attrgetter, operator.methodcaller):
                self._reflects = True
            if (fixed := _fixed_parts(thing)) is not None:
                yield from fixed
                return
            if kind is types.FunctionType:
                yield from self._function(thing, parts)
                return
            if isinstance(thing, types.ModuleType) and "_spellings" in vars(kind):
                space, spellings = vars(kind)["_spellings"]  # see `helpers.shared_namespace`
                yield from self._held(Attributes(thing, space, spellings.values())).values()
                return
            if isinstance(thing, types.ModuleType | type):
                self._namespaces.append((thing, vars(thing), parts, set()))
                yield from (kind, *thing.__bases__) if isinstance(thing, type) else [kind]
                return
            if _is_record(kind):
                yield kind
                if (table := own_attributes(thing)) is not None:
                    self._namespaces.append((thing, table, parts, set()))
                if slots := _slots_of(kind):
                    held = Slots(thing, {name: (slot, thing) for name, slot in slots.items()})
                    yield from self._held(held).values()
                if issubclass(kind, tuple | frozenset):
                    base: Any = tuple if issubclass(kind, tuple) else frozenset
                    yield from base.__iter__(thing)
            elif isinstance(thing, (*ATOMS, enum.Enum)):
                return
            elif thing is os.environ:
                thing = vars(thing)["_data"]
            elif kind is collections.defaultdict:
                yield thing.default_factory
            elif kind not in (set, collections.deque, collections.OrderedDict, collections.Counter):
                contents = self._held(Opaque(thing, _is_separate))
                if home_of(kind).partition(".")[0] == "pandas":  # Its pickle has no attributes.
                    self._named_attributes(thing, parts)
                # The library's code may use any part of a user's object that it holds.
                self._reflects |= any(map(_is_users_object, contents[1] if contents else ()))
                yield from (kind, contents[0], *contents[1]) if contents else [object()]
                return
        yield from self._container(thing)

    def _container(self, thing: Any) -> Iterator[Any]:
        if isinstance(thing, np.ndarray):
            copy = self._held(Elements(thing))
            yield str(copy.dtype) if copy.dtype.names else copy.dtype.str
            yield from copy.shape
            if copy.dtype != object:
                yield b"" if self.for_writing else copy.tobytes()
            elif not isinstance(thing, ValueArray) or not self.for_writing:
                yield from copy.flat
        elif isinstance(thing, dict):
            for entry in self._held(Entries(thing)).items():
                yield from entry
        for base in (list, set, collections.deque):
            if isinstance(thing, base):
                yield from self._held(Items(thing, base))

    def _named_attributes(self, thing: Any, parts: list[Any]) -> None:
        """Of a library's object, what the user's code reads by name."""
        if not self.for_writing and (table := own_attributes(thing)):
            self._namespaces.append((thing, table, parts, set()))

    def _library_state(self, thing: Any, parts: list[Any]) -> None:
        """The state that libraries keep in their modules: the environment, and random numbers."""
        state: dict[str, Any] = {}
        if thing is os:
            state = dict.fromkeys(["environ", "getenv"], os.environ)
        elif self.for_writing and (thing is np or thing is np.random or thing is random):
            module: Any = random if thing is random else np.random
            names = ["random"] if thing is np else module.__all__
            state = dict.fromkeys(names, module.random.__self__)
        elif isinstance(thing, types.ModuleType) and thing.__name__ == "scipy.constants":
            state = vars(thing)  # Users do set a constant of their own there.
        if state:
            self._namespaces.append((thing, state, parts, set()))

    def _function(self, function: types.FunctionType, parts: list[Any]) -> Iterator[Any]:
        code, cells = function.__code__, function.__closure__ or ()
        names, sealed = mentions(code), _is_sealed(function)
        closure = {name: (_CELL, cell) for name, cell in zip(code.co_freevars, cells)}
        captured = Slots(function, closure)
        yield from captured.contents.values()
        if sealed:  # It may still wrap a function of the user's.
            yield code
            return
        if self.for_writing:
            assigned = names.assigned_cells & closure.keys()
            captured = Slots(function, {name: closure[name] for name in assigned})
        if captured.names:
            self.holders.append(captured)
        own = Slots(function, {name: (slot, function) for name, slot in _FUNCTION_PARTS.items()})
        yield from self._held(own).values()
        space = function.__globals__
        used = names.attributes.union(names.globals)
        # Installed packages reflect on their own objects, and would lead far.
        is_own = "-packages" not in code.co_filename
        self._reflects |= is_own and not _REFLECTION.isdisjoint(used)
        self.attributes |= names.attributes - _REFLECTION | (
            used & _REFLECTION if is_own else set()
        )
        read: Iterable[str] = names.globals
        only_added_to = set(read) - names.looked_at
        if is_own and not _GLOBAL_REFLECTION.isdisjoint(used):
            only_added_to = set()
            read = [name for name in space if name[0] != "_" or name in used]
        for name, value in self._held(Attributes(function, space, read)).items():
            is_log = name in only_added_to and type(value) in (list, set, collections.deque)
            yield None if is_log and not self.for_writing else value
        if vars(function) or self.for_writing:
            self._namespaces.append((function, vars(function), parts, set()))
        for module in names.imports:  # One that is not loaded yet may be so by the next call.
            spellings = [module, f"{space.get('__package__')}.{module}"]
            loaded = Attributes(function, sys.modules, spellings)
            yield from loaded.contents.values()
            self.holders += [loaded] * (not self.for_writing)

    def _follow(
        self, owner: Any, table: Mapping[str, Any], parts: list[Any], done: set[str]
    ) -> None:
        """Go on to the members of a namespace that code is now known to name."""
        is_wrapper = inner_function(owner) is not owner
        is_package = isinstance(owner, types.ModuleType) and "-packages" in str(
            table.get("__file__")
        )
        kind: Any = type(owner)
        is_plain = isinstance(owner, type) or kind in _PLAIN_NAMESPACES or _is_record(kind)
        is_foreign = _is_sealed(kind) and not is_plain
        takes_all = self._reflects and not (is_package or is_foreign)
        for name, member in list(table.items()):
            if name in done or name in _BOOKKEEPING or (name[0] == "_" and is_wrapper):
                continue
            is_special = isinstance(owner, type) and name.startswith("__") and name.endswith("__")
            if is_special or takes_all or name in self.attributes or name in _ALWAYS_FOLLOWED:
                done.add(name)
                parts += name, member
                self._pending.append(member)

    def fingerprint(self) -> list[Any]:
        """Equal for two reaches only if code reads the same through both, whatever their ids."""
        numbering = {key: k for k, key in enumerate(self.objects)}

        def label(part: Any) -> Any:
            if id(part) in numbering:
                return numbering[id(part)]
            if type(part) is Value:
                return _Identity(part)
            return type(part), (part.hex() if isinstance(part, float) else part)

        rows: list[Any] = [list(map(label, self.roots))]
        for thing, parts in self.objects.values():
            own: Any = None
            if isinstance(thing, ATOMS):
                own = repr(thing) if isinstance(thing, np.number | complex | slice) else thing
            elif isinstance(thing, type | types.ModuleType | enum.Enum) or _is_inert(thing):
                own = _Identity(thing)
            rows.append((type(thing), own, list(map(label, parts))))
        return rows


class _Identity:
    """Compares by identity, and keeps its object alive so that no other takes its id."""

    def __init__(self, thing: Any) -> None:
        self.thing = thing

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.thing is self.thing
