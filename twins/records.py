"""What Python itself does with lists, dataclasses and attributes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any


def compared(pairs: Sequence[tuple[Any, Any]], relation: str) -> Any:
    """Two tuples, given as pairs of items. The relation is "eq", "lt", "le", "gt" or "ge"."""
    for x, y in pairs:
        if not x == y:
            if relation == "eq":
                return False
            if relation == "lt":
                return x < y
            if relation == "le":
                return x <= y
            return x > y if relation == "gt" else x >= y
    return relation in ("eq", "le", "ge")


def attribute_or_default(owner: Any, name: str, default: Any) -> Any:
    try:
        return getattr(owner, name)
    except AttributeError:
        return default


def has_equal(items: Sequence[Any], x: Any) -> Any:
    for item in items:
        if item == x:
            return True
    return False


def derived(holds: Any, first: Any, second: Any, relation: str, root: str) -> Any:
    """What `functools.total_ordering` makes of the result of the root comparison."""
    if relation[0] == root[0]:
        return (holds or first == second) if root[1] == "t" else (holds and first != second)
    if relation[1] != root[1]:
        return not holds
    return (not holds and first != second) if root[1] == "t" else (not holds or first == second)
