"""Sweeps over operation lists run as plain Python, or compiled once for all models."""

from __future__ import annotations

import concurrent.futures
import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from ..backends.native.notice import compiling
from ..runtime import cache
from ..runtime.markers import portable
from . import dispatch
from .graph import Graph

Result = TypeVar("Result")
#: Seconds that Python takes for one node, and that loading or compiling kernels is worth.
_PYTHON_NODE, _LOADING, _COMPILING = 2e-5, 0.03, 0.3
#: A call of the solver's visits each node about this often.
_VISITS = 20
_RULES, _RANGES = "operations-rules", "operations-ranges"
_LOCK = threading.RLock()


class _WarmUp:
    """The time that this process has lost for want of machine code."""

    def __init__(self) -> None:
        self.seconds, self._open, self._since = 0.0, 0, 0.0
        self._lock = threading.Lock()

    @contextlib.contextmanager
    def counting(self) -> Iterator[None]:
        """Threads that wait side by side count once."""
        with self._lock:
            self._since = self._since if self._open else time.perf_counter()
            self._open += 1
        try:
            yield
        finally:
            with self._lock:
                self._open -= 1
                self.seconds += 0.0 if self._open else time.perf_counter() - self._since


WARM_UP = _WarmUp()


def _as_declared(annotation: str, argument: Any) -> Any:
    return argument.ravel() if annotation == "Flat" else argument


class Kernel:
    """To call it is to run it on the backend "auto"."""

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        """`name` is its own in the cache, and starts with that of its layer."""
        self.function, self.name = portable(function), name
        self.machine_code: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        if self.machine_code is None:
            nodes = len(arguments[0].code) if isinstance(arguments[0], Graph) else 0
            return self.on("auto", _VISITS * nodes)(*arguments)
        result = self.machine_code(*arguments)
        return self._on_copies(arguments) if result is NotImplemented else result

    def compiled(self, *arguments: Any) -> Any:
        if self.machine_code is None:
            with WARM_UP.counting(), _LOCK, compiling("an evaluator, once for all models"):
                from ..backends.native import machine
                from .intervals import SHARED

                machine.share(_RULES, dispatch.SWITCHES)
                machine.share(_RANGES, SHARED)
                self.machine_code = self.machine_code or machine.compiled(
                    self.name, self.function, arguments
                )
        return self(*arguments)

    def _on_copies(self, arguments: Sequence[Any]) -> Any:
        """Machine code takes only contiguous arrays."""
        assert self.machine_code is not None
        copies = [np.array(x, order="C") if isinstance(x, np.ndarray) else x for x in arguments]
        if (result := self.machine_code(*copies)) is NotImplemented:
            raise TypeError(f"{self.name} is given an array of another type or rank than before")
        for given, copy in zip(arguments, copies):
            if given is not copy and given.flags.writeable:
                given[...] = copy
        return result

    def interpreted(self, *arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return self.function(
                *map(_as_declared, self.function.__annotations__.values(), arguments)
            )

    def _for_now(self, *arguments: Any) -> Any:
        with WARM_UP.counting():
            return self.interpreted(*arguments)

    def is_compiled_on(self, backend: str, nodes: float) -> bool:
        """ "auto" compiles once the time that is lost, and that this work would take, repays it."""
        if backend != "auto" or self.machine_code is not None:
            return backend != "python"
        seconds = WARM_UP.seconds + nodes * _PYTHON_NODE
        return seconds > _COMPILING or (seconds > _LOADING and cache.holds(self.name))

    def on(self, backend: str, nodes: float) -> Callable[..., Any]:
        if self.is_compiled_on(backend, nodes):
            return self.compiled
        return self._for_now if backend == "auto" else self.interpreted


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
