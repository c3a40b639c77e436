"""The things that can change, each with a copy of what it held when it was looked at."""

from __future__ import annotations

import collections
import contextlib
import gc
import io
import operator
import pickle
import types
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ..errors import UnsupportedCode
from .values import ValueArray

#: Stands for an entry or an attribute that is not there.
MISSING: Any = type("Missing", (), {"__repr__": lambda self: "MISSING"})()
_COMPARED_BY_VALUE = (int, str, bytes, range, np.integer)


def is_same(x: Any, y: Any) -> bool:
    """Whether no code could tell the two apart, short of asking `is` of a number."""
    if x is y or type(x) is not type(y):
        return x is y
    if issubclass(type(x), float):
        return bool(x.hex() == y.hex())
    if type(x) is tuple:
        return _same_items(x, y)
    return issubclass(type(x), _COMPARED_BY_VALUE) and bool(x == y)


def _same_items(x: Any, y: Any) -> bool:
    return len(x) == len(y) and (all(map(operator.is_, x, y)) or all(map(is_same, x, y)))


class Holder:
    """One object that can change. `contents` is a shallow copy, taken when this was made."""

    #: whether `write` can put contents back
    writable = True

    def __init__(self, thing: Any) -> None:
        self.thing = thing
        self.contents = self.read()

    def read(self) -> Any:
        raise NotImplementedError

    def write(self, contents: Any) -> None:
        raise NotImplementedError

    def equal(self, first: Any, second: Any) -> bool:
        return _same_items(first, second)

    def changed(self) -> bool:
        return not self.equal(self.contents, self.read())


class Items(Holder):
    """A list, a deque or a set. A subclass's own methods are never run."""

    def __init__(self, thing: Any, base: type) -> None:
        self.base: Any = base
        super().__init__(thing)

    def read(self) -> list[Any]:
        return list(self.base.__iter__(self.thing))

    def write(self, contents: list[Any]) -> None:
        self.base.clear(self.thing)
        (set.update if self.base is set else self.base.extend)(self.thing, contents)


class Entries(Holder):
    """A dict."""

    def __init__(self, thing: Any) -> None:
        ordered = isinstance(thing, collections.OrderedDict)
        self.base: Any = collections.OrderedDict if ordered else dict
        super().__init__(thing)

    def read(self) -> dict[Any, Any]:
        return dict(self.base.items(self.thing))

    def write(self, contents: dict[Any, Any]) -> None:
        self.base.clear(self.thing)
        for key, value in contents.items():
            self.base.__setitem__(self.thing, key, value)

    def equal(self, first: Any, second: Any) -> bool:
        return _same_items(first, second) and _same_items(first.values(), second.values())


class Attributes(Holder):
    """Some names of an object, a class, a module or a function. Absent ones are MISSING."""

    def __init__(self, thing: Any, table: Mapping[str, Any], names: Iterable[str]) -> None:
        self.table, self.names = table, list(names)
        super().__init__(thing)

    def read(self) -> dict[str, Any]:
        return {name: self.table.get(name, MISSING) for name in self.names}

    def write(self, contents: dict[str, Any]) -> None:
        for name, value in self.read().items():
            if (wanted := contents.get(name, MISSING)) is not value:
                self.put(name, wanted)

    def put(self, name: str, value: Any) -> None:
        table: Any = self.table
        if isinstance(self.thing, type) and value is MISSING:
            type.__delattr__(self.thing, name)
        elif isinstance(self.thing, type):
            type.__setattr__(self.thing, name, value)
        elif value is MISSING:
            del table[name]
        else:
            table[name] = value

    def equal(self, first: Any, second: Any) -> bool:
        names = first.keys() | second.keys()
        return all(is_same(first.get(name, MISSING), second.get(name, MISSING)) for name in names)


class AllAttributes(Attributes):
    """Every name that a namespace has, now or later."""

    def __init__(self, thing: Any, table: Mapping[str, Any]) -> None:
        super().__init__(thing, table, ())

    def read(self) -> dict[str, Any]:
        return dict(self.table)

    def write(self, contents: dict[str, Any]) -> None:
        super().write(contents)
        for name in contents.keys() - self.table.keys():
            if contents[name] is not MISSING:
                self.put(name, contents[name])


class Slots(Attributes):
    """What descriptors keep: the `__slots__` of an object, or the cells of a closure."""

    def __init__(self, thing: Any, slots: dict[str, tuple[Any, Any]]) -> None:
        """`slots` has, for each name, a descriptor and the object that it applies to."""
        super().__init__(thing, slots, slots)

    def read(self) -> dict[str, Any]:
        contents = dict.fromkeys(self.names, MISSING)
        for name, (descriptor, owner) in self.table.items():
            try:
                contents[name] = descriptor.__get__(owner)
            except (AttributeError, ValueError):
                continue
        return contents

    def put(self, name: str, value: Any) -> None:
        descriptor, owner = self.table[name]
        if value is MISSING:
            descriptor.__delete__(owner)
        else:
            descriptor.__set__(owner, value)


class Elements(Holder):
    """An array. Its bytes say whether it has changed, also where they are addresses."""

    def read(self) -> Any:
        return np.ndarray.copy(self.thing if isinstance(self.thing, ValueArray) else self._plain())

    def _plain(self) -> Any:
        return np.ndarray.view(self.thing, np.ndarray)

    def write(self, contents: Any) -> None:
        if self.thing.shape != contents.shape:
            raise UnsupportedCode(
                "an arm of a branch on a variable changes the shape of an array in place",
                "Use .reshape, and give the result another name.",
            )
        self._plain()[...] = contents

    def equal(self, first: Any, second: Any) -> bool:
        if first.shape != second.shape or first.dtype != second.dtype:
            return False
        if np.ndarray.tobytes(first) == np.ndarray.tobytes(second):
            return True
        return bool(first.dtype == object) and _same_items(list(first.flat), list(second.flat))

    def changed(self) -> bool:
        return not self.equal(self.contents, self.thing)


class Opaque(Holder):
    """An object of a library, such as an iterator, a data frame or a random generator.

    Its contents are its pickle, which leaves out caches, and the parts that are not pickled with
    it because they are looked at on their own. They are None if it cannot be seen into.
    """

    writable = False

    def __init__(self, thing: Any, is_separate: Callable[[Any], bool]) -> None:
        self.is_separate = is_separate
        super().__init__(thing)

    def read(self) -> tuple[bytes, list[Any]] | None:
        thing, is_separate = self.thing, self.is_separate
        if isinstance(thing, types.GeneratorType):
            frame = thing.gi_frame
            inner = [part for part in gc.get_referents(thing) if part is not frame]
            return str(frame and frame.f_lasti).encode(), inner
        parts: list[Any] = []

        class Pickler(pickle.Pickler):
            def persistent_id(self, part: Any) -> int | None:
                if part is thing or not is_separate(part):
                    return None
                parts.append(part)
                return len(parts)

        file = io.BytesIO()
        # Any object's own code may run here, and it may fail in any way.
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            Pickler(file, pickle.HIGHEST_PROTOCOL).dump(thing)
            return file.getvalue(), parts
        return None

    def equal(self, first: Any, second: Any) -> bool:
        if first is None or second is None:
            return False  # What cannot be seen has changed.
        return bool(first[0] == second[0]) and _same_items(first[1], second[1])
