"""Limits, interruption and progress, shared by all the searches of one solve."""

from __future__ import annotations

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator

from ..operations.graph import WHILE_BUILDING, Floats
from ..operations.kernels import WARM_UP

#: (best point, its value, the bound) -> whether to stop
Observer = Callable[[Floats | None, float, float], bool]
_REPORT_SECONDS = 0.1


def _clock() -> float:
    """It stands still while a process waits for its kernels, which it does only once."""
    return time.perf_counter() - WARM_UP.seconds


class _OutOfTime(Exception):
    """The time was up, or the solve interrupted, while a list was being built."""


class Control:
    def __init__(
        self,
        seconds: float = math.inf,
        node_limit: float = math.inf,
        observer: Observer | None = None,
    ) -> None:
        self.started, self.seconds = _clock(), seconds
        self.node_limit, self.observer = node_limit, observer
        self.nodes = 0
        self.interrupted = False
        #: reports on the whole problem while a subproblem is searched
        self.heartbeat: Callable[[], None] = lambda: None
        self._reported = -math.inf, math.inf

    def restart_clock(self) -> None:
        self.started = _clock()

    def elapsed(self) -> float:
        return _clock() - self.started

    def seconds_left(self) -> float:
        return 0.0 if self.interrupted else self.seconds - self.elapsed()

    def out_of_time(self) -> bool:
        return self.seconds_left() <= 0.0

    def stopped(self) -> str:
        """The status that a limit gives, or nothing."""
        if self.interrupted:
            return "interrupted"
        return (
            "time_limit"
            if self.out_of_time()
            else "node_limit"
            if self.nodes >= self.node_limit
            else ""
        )

    def report(self, x: Floats | None, value: float, bound: Callable[[], float]) -> None:
        """Tell the observer of each better point, and otherwise ten times a second."""
        if self.observer and (
            value < self._reported[1] or self.elapsed() > self._reported[0] + _REPORT_SECONDS
        ):
            self._reported = self.elapsed(), value
            if self.observer(x, value, bound()):  # `|=` would undo a Ctrl-C during the call
                self.interrupted = True

    @contextlib.contextmanager
    def limiting_builds(self) -> Iterator[None]:
        """Rewriting a long list takes seconds. This leaves the block once the time is up."""

        def check() -> None:
            if self.out_of_time():
                raise _OutOfTime

        token = WHILE_BUILDING.set(check)
        try:
            with contextlib.suppress(_OutOfTime):
                yield
        except KeyboardInterrupt:  # where it has not become a flag
            self.interrupted = True
        finally:
            WHILE_BUILDING.reset(token)

    @contextlib.contextmanager
    def catching_ctrl_c(self) -> Iterator[None]:
        """Turn Ctrl-C into a flag, so that it cannot lose the nodes being worked on.

        Raised as an exception inside the compiler, it would also be printed and then ignored.
        """
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, lambda number, frame: setattr(self, "interrupted", True))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
