"""The syntax trees of the rules, for the two translations of them: to NumPy, and to LLVM."""

from __future__ import annotations

import ast
import builtins
import functools
import inspect
import linecache
from collections.abc import Callable
from typing import Any, NamedTuple

from .envelopes import Shape


class Source(NamedTuple):
    parameters: list[str]
    body: list[ast.stmt]
    #: the names around it
    outer: dict[str, Any]
    assigned: set[str]


@functools.cache
def _definitions(file: str) -> dict[tuple[str, int], list[ast.FunctionDef | ast.Lambda]]:
    found: dict[tuple[str, int], list[ast.FunctionDef | ast.Lambda]] = {}
    for node in ast.walk(ast.parse("".join(linecache.getlines(file)))):
        if isinstance(node, ast.FunctionDef | ast.Lambda):
            line = min(part.lineno for part in [node, *getattr(node, "decorator_list", [])])
            found.setdefault((getattr(node, "name", "<lambda>"), line), []).append(node)
    return found


@functools.cache
def source_of(function: Callable[..., Any]) -> Source:
    code = function.__code__
    node, *others = _definitions(code.co_filename)[code.co_name, code.co_firstlineno]
    if others:
        raise SyntaxError(f"two lambdas on line {code.co_firstlineno} of {code.co_filename}")
    cells = (cell.cell_contents for cell in function.__closure__ or ())
    outer = vars(builtins) | function.__globals__ | dict(zip(code.co_freevars, cells))
    body: list[ast.stmt] = [ast.Return(node.body)] if isinstance(node, ast.Lambda) else node.body
    names = [part for part in ast.walk(node) if isinstance(part, ast.Name)]
    assigned = {name.id for name in names if isinstance(name.ctx, ast.Store)}
    return Source(inspect.getargs(code).args, body, outer, assigned)


def member(owner: object, name: str) -> Any:
    """Of a module or a named tuple. A shape may have become a plain tuple."""
    return owner[Shape._fields.index(name)] if type(owner) is tuple else getattr(owner, name)
