"""Show a solve's progress on standard error."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

_LOG_SECONDS = 2.0


def _line(state: Any) -> str:
    numbers = f"best {state.fun:<14.8g} bound {state.bound:<14.8g} gap {state.gap:<9.2g}"
    return f"{numbers} nodes {state.nodes:<9} {state.seconds:.1f} s"


@contextlib.contextmanager
def display() -> Iterator[Callable[[Any], None]]:
    """One line that updates on a terminal. Elsewhere, a log with a line every two seconds."""
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    console = Console(stderr=True, highlight=False, soft_wrap=True)
    if console.is_terminal:
        with Live(console=console, auto_refresh=False, redirect_stdout=False) as live:
            yield lambda state: live.update(Text(_line(state)), refresh=True)
        return
    last = -math.inf

    def log(state: Any) -> None:
        nonlocal last
        if "status" in state or state.seconds > last + _LOG_SECONDS:
            last = state.seconds
            console.print(Text(_line(state)))

    yield log
