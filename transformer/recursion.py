"""Recursion deeper than Python's limit, which is the user's setting and so is left alone.

The limit counts the frames of one thread. A call that would come near it runs on a new thread.
"""

from __future__ import annotations

import functools
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Generic, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
#: A thread takes this many frames at most, which any platform's stack holds.
_MOST_FRAMES = 500
_MOST_THREADS = 100
_own = threading.local()


def on_new_stack(work: Callable[[], Result]) -> Result:
    """Run with none of the caller's frames counting. The caller waits."""
    outcome, depth = Future[Result](), getattr(_own, "depth", 0) + 1
    if depth > _MOST_THREADS:
        raise RecursionError

    def run() -> None:
        _own.depth = depth
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome.result()


def _is_deep() -> bool:
    try:
        sys._getframe(min(_MOST_FRAMES, sys.getrecursionlimit() // 3))
    except ValueError:
        return False
    return True


def recursive(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark one function of each cycle whose depth follows the user's source."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if _is_deep():
            return on_new_stack(lambda: function(*arguments, **keywords))
        return function(*arguments, **keywords)

    return call


class recursive_property(Generic[Result]):
    """A cached property. That of functools holds a lock, which a new thread would wait for."""

    def __init__(self, function: Callable[[Any], Result]) -> None:
        self.function, self.name = recursive(function), function.__name__

    def __get__(self, instance: object, owner: type) -> Result:
        value = vars(instance)[self.name] = self.function(instance)
        return value
