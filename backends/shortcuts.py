"""The shortcuts that repeated calls of `adjoint` and `forward` take."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from .engine import Engine, State

#: a point and its bounds -> a result, or NotImplemented if the full path must look at them
Call = Callable[[Any, Any, Any], Any]
_NEVER = np.iinfo(np.int64).max


def _full_path(point: Any, lower: Any, upper: Any) -> Any:
    return NotImplemented


class Shortcuts(threading.local):
    """Those for one choice of backend and check. Each thread has its own, with their buffers."""

    def __init__(self, of_fields: Callable[..., Any], of_rows: Callable[..., Any]) -> None:
        """A result is made of one output's six fields, or of the rows and both kinds of shape."""
        self._of_fields, self._of_rows = of_fields, of_rows
        self.adjoint: Call = _full_path
        self.forward: Call = _full_path
        #: by mode, what each was made from
        self._sources: dict[str, tuple[Any, ...]] = {}

    def converting(self, mode: str, point: Any, lower: Any, upper: Any) -> Any:
        """For a box that is not three contiguous vectors of floats."""
        if mode not in self._sources:
            return NotImplemented
        try:
            point, *bounds = (
                np.asarray(part).astype(float, "C", "safe", copy=False)
                for part in (point, lower, upper)
            )
        except (TypeError, ValueError):
            return NotImplemented
        bounds = [bound if bound.ndim else np.full(point.shape, bound) for bound in bounds]
        return getattr(self, mode)(point, *bounds)

    def update(self, engine: Engine, backend: str, mode: str, check: bool) -> None:
        """Follow a call that has taken the full path."""
        state = engine._state
        if (shortcut := state.shortcuts.get((backend, mode))) is None:
            return
        checked = state.checked.get(shortcut.check_key) if check else None
        may_have_width = checked.has_width if checked else True
        sources = shortcut, state.watch, checked, may_have_width
        known = self._sources.get(mode)
        if (checked or not check) and not (known and all(x is y for x, y in zip(known, sources))):
            countdown = checked.countdown if checked else np.array([_NEVER])
            setattr(self, mode, self._call(state, (backend, mode), countdown, may_have_width))
            self._sources[mode] = sources

    def _call(self, state: State, key: tuple[str, str], countdown: Any, has_width: bool) -> Call:
        from .native import shortcut as native

        shortcut, watch, of_rows = state.shortcuts[key], state.watch, self._of_rows
        if (prepared := shortcut.prepare(*shortcut.arguments)) is None:
            return _full_path
        rows, shapes = prepared.rows, (prepared.box.shape[1:],)

        def of_all_outputs(*of_first: Any) -> Any:
            return of_rows(rows.copy(), shortcut.shape, shapes)

        bindings, functions = plain = watch.plain() or ([], [])
        own = [(state.shortcuts, key, shortcut), *bindings]
        conditions = native.Conditions(own, functions, countdown, has_width)
        make = of_all_outputs if shortcut.shape else self._of_fields
        call = native.shortcut(prepared, conditions, make)
        return call if any(plain) else lambda *box: NotImplemented if watch.moved() else call(*box)
