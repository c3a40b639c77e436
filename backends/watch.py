"""Notice when a constant has changed, so that no recording or compiled code goes stale."""

from __future__ import annotations

import types
from collections.abc import Iterable
from typing import Any

from ..runtime.cells.holders import MISSING as _MISSING
from ..runtime.cells.holders import AllAttributes, Attributes, Holder, Slots
from ..runtime.cells.reach import Reach, own_attributes


class Watch:
    """All that some functions can read. Looking at plain constants again costs almost nothing."""

    def __init__(self, roots: Iterable[Any]) -> None:
        reach = Reach(roots)
        self.fingerprint = reach.fingerprint()
        #: the attributes that the functions name, which they may read of an argument too
        self.attributes = reach.attributes
        self._functions: list[tuple[Any, ...]] = []
        self._sizes: list[tuple[Any, int, Any, type]] = []
        self._others: list[Holder] = []
        #: objects, whose whole `__dict__` may be replaced
        self._owners: list[tuple[Any, Any]] = []
        bindings = {}
        for holder in reach.holders:
            if type(holder) is Slots and "__code__" in holder.contents:
                self._functions.append((holder.thing, *holder.contents.values()))
            elif type(holder) in (Attributes, AllAttributes):
                assert isinstance(holder, Attributes)
                # A name that an object lacks can only come by making its table longer.
                is_global = type(holder.thing) is types.FunctionType and (
                    holder.table is not holder.thing.__dict__
                )
                if not is_global:
                    self._sizes.append(
                        (holder.table, len(holder.table), holder.thing, type(holder.thing))
                    )
                if own_attributes(holder.thing) is holder.table:
                    self._owners.append((holder.thing, holder.table))
                for name, value in holder.contents.items():
                    if is_global or value is not _MISSING:
                        bindings[id(holder.table), name] = holder.table, name, value
            else:
                self._others.append(holder)
        self._bindings = list(bindings.values())

    def plain(self) -> tuple[list[tuple[Any, ...]], list[tuple[Any, ...]]] | None:
        """If they are all: the entries of dicts, short of a missing value, and the functions."""
        kinds = {type(own[0]) for own in (*self._bindings, *self._functions)}
        if self._sizes or self._others or not kinds <= {dict, types.FunctionType}:
            return None
        return [own[:2] if own[2] is _MISSING else own for own in self._bindings], self._functions

    def moved(self) -> bool:
        """Whether anything may have changed. The fingerprint of a new watch says if it has."""
        for table, name, value in self._bindings:
            if table.get(name, _MISSING) is not value:
                return True
        for function, code, defaults, keywords in self._functions:
            if function.__code__ is not code or function.__defaults__ is not defaults:
                return True
            if function.__kwdefaults__ is not keywords:
                return True
        for table, size, owner, kind in self._sizes:
            if len(table) != size or type(owner) is not kind:
                return True
        for owner, table in self._owners:
            if own_attributes(owner) is not table:
                return True
        for holder in self._others:
            if holder.changed():
                return True
        return False
