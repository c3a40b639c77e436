"""From text to nodes. The disk cache may spare the import of libcst, which is slow."""

from __future__ import annotations

import functools
import itertools
import pickle
import sys

from ...runtime import cache
from ..recursion import on_new_stack
from ..syntax import Node
from .deep import in_own_process
from .text import parser_input

#: Both libcst and the conversion recurse, by up to this many frames for each level of the tree.
_FRAMES_FOR_A_LEVEL = 6
#: A process keeps its first few trees on disk. One with more has time to import libcst.
_MOST_KEPT, _parses = 30, itertools.count()
_CACHE = "transformer-trees"


@functools.lru_cache(maxsize=32)
def parse(text: str, file: str, first_line: int = 1) -> Node:
    """The block of a module's statements. `text` starts at `first_line` of its file."""
    prepared, depth = parser_input(text, file)
    if depth * _FRAMES_FOR_A_LEVEL > min(sys.getrecursionlimit(), 1000):
        return in_own_process(_converted, prepared, text, file, first_line)
    work = _kept if next(_parses) < _MOST_KEPT else _converted
    return on_new_stack(lambda: work(prepared, text, file, first_line))


def _converted(prepared: str, text: str, file: str, first_line: int) -> Node:
    from .converting import converted

    return converted(prepared, text, file, first_line)


def _kept(prepared: str, text: str, file: str, first_line: int) -> Node:
    key = cache.digest(text, file, first_line)
    if data := cache.load(_CACHE, key):
        kept: Node = pickle.loads(data)
        return kept
    tree = _converted(prepared, text, file, first_line)
    cache.save(_CACHE, key, pickle.dumps(tree))
    return tree
