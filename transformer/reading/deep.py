"""Parse a very deep source in a process of its own.

libcst recurses where we cannot step in. It needs a higher recursion limit and a larger stack, and
those belong to the whole process.
"""

from __future__ import annotations

import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from ...runtime.errors import UnsupportedCode
from ..syntax import Node

_CHILD = f"""
import pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
from {__name__} import _serve
_serve()
"""


def in_own_process(parse: Callable[..., Node], *arguments: object) -> Node:
    request = pickle.dumps(sys.path) + pickle.dumps((parse, arguments))
    try:
        command = [sys.executable, "-P", "-c", _CHILD]
        done = subprocess.run(command, input=request, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        raise RecursionError from error
    tree: Node | UnsupportedCode = pickle.loads(done.stdout)  # Loading does not recurse.
    if isinstance(tree, UnsupportedCode):
        raise tree
    return tree


def _serve() -> None:
    parse, arguments = pickle.load(sys.stdin.buffer)

    def answer() -> bytes:
        try:
            return pickle.dumps(parse(*arguments))
        except UnsupportedCode as error:
            return pickle.dumps(error)

    sys.setrecursionlimit(100_000)
    threading.stack_size(256 << 20)
    sys.stdout.buffer.write(ThreadPoolExecutor(1).submit(answer).result())
