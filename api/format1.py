"""What a generated module of format 1 calls `mc`.

Such a module holds its original functions. They are transformed again at their first use, so its
own sweeps never run, and only what its top level calls is here.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from ._generated import relaxed
from ._relaxed import Relaxed
from .runtime.cells.helpers import default, left_to_right, namespace, shared_namespace

__all__ = ["default", "left_to_right", "namespace", "relaxation", "shared_namespace"]


def relaxation(
    function: Callable[..., Any],
    *,
    variables: Sequence[str],
    tangent: Callable[..., Any],
    forward_sweep: Callable[..., Any],
    reverse_sweep: Callable[..., Any],
    rules: str,
) -> Relaxed:
    """The object that users call."""
    return relaxed(function, variables, rules, tangent, None)
