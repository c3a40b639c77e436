"""Tell a user who waits at a terminal what for."""

from __future__ import annotations

import contextlib
import sys
import threading
from collections.abc import Iterator

from ...runtime.collection import without_collection


@contextlib.contextmanager
def compiling(what: str) -> Iterator[None]:
    """Say so on a terminal if this takes more than a second."""
    timer = None
    if sys.stderr is not None and sys.stderr.isatty():
        message = f"subtangent: compiling {what}; the result is cached"
        timer = threading.Timer(1.0, print, [message], {"file": sys.stderr})
        timer.start()
    try:
        with without_collection():
            yield
    finally:
        if timer:
            timer.cancel()
