"""Sweeps over operation lists run as plain Python, or compiled once for all models."""

from __future__ import annotations

import concurrent.futures
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from ..backends.compiled import cache
from ..runtime.markers import portable
from . import dispatch

Result = TypeVar("Result")
#: Seconds that Python takes for one node, and that loading or compiling a kernel is worth.
_PYTHON_NODE, _LOADING, _COMPILING = 2e-5, 0.5, 4.0


class Kernel:
    def __init__(self, function: Callable[..., Any], name: str) -> None:
        """`name` is its own in the cache, and starts with that of its layer."""
        self.function, self.name = portable(function), name
        self.dispatcher: Any = None
        self.spent = 0.0

    def compiled(self, *arguments: Any) -> Any:
        if self.dispatcher is not None:
            return self.dispatcher(*arguments)
        import numba

        from ..backends.compiled.jit import cached, compiling, share

        with compiling("the evaluators of operation lists, once for all models"):
            share("operations-rules", dispatch.SWITCHES)
            dispatcher = cached(self.function, self.name, nogil=True)
            dispatcher.compile(tuple(map(numba.typeof, arguments)))
        self.dispatcher = dispatcher
        return dispatcher(*arguments)

    def interpreted(self, *arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return self.function(*arguments)

    def on(self, backend: str, nodes: int) -> Callable[..., Any]:
        """The form for a backend. "auto" compiles once the work done and asked for repays it."""
        if backend == "auto" and self.dispatcher is None:
            self.spent += nodes * _PYTHON_NODE
            if self.spent < _LOADING or (self.spent < _COMPILING and not cache.holds(self.name)):
                return self.interpreted
        return self.interpreted if backend == "python" else self.compiled


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


_pool: tuple[int, concurrent.futures.ThreadPoolExecutor] | None = None


def in_parallel(tasks: Sequence[Callable[[], Result]]) -> list[Result]:
    """Run the tasks on threads, the first on this one."""
    global _pool
    if len(tasks) > 1 and (
        _pool is None or _pool[0] != os.getpid()
    ):  # threads do not survive a fork
        _pool = os.getpid(), concurrent.futures.ThreadPoolExecutor(256, "subtangent")
    others = [_pool[1].submit(task) for task in tasks[1:]] if _pool else []
    return [tasks[0](), *(future.result() for future in others)]
