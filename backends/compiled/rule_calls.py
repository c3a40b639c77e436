"""Let code that Numba compiles call the translated rules."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, type_callable

from ..native import translation
from ..native.trees import BIT, DOUBLE, WORD, Tree
from .numba_private import Context, Signature


def _plain(kind: types.Type) -> Any:
    """The type that translated code takes for a Numba type, or None."""
    if isinstance(kind, types.BaseTuple):
        parts = [_plain(part) for part in kind]
        return None if None in parts else types.Tuple(parts)
    for family, plain in (
        (types.Float, types.float64),
        (types.Integer, types.int64),
        (types.Boolean, types.boolean),
    ):
        if isinstance(kind, family):
            return plain
    return None


def _tree(kind: types.Type) -> Tree:
    if isinstance(kind, types.BaseTuple):
        return tuple(map(_tree, kind))
    return ir.Constant({types.float64: DOUBLE, types.int64: WORD, types.boolean: BIT}[kind], None)


def _kind(tree: Tree) -> Any:
    if isinstance(tree, tuple):
        return types.Tuple([_kind(part) for part in tree])
    return (
        types.float64 if tree.type == DOUBLE else types.boolean if tree.type == BIT else types.int64
    )


@functools.cache
def _scratch() -> Any:
    """Result types are found by translating into a module that is never used."""
    function = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), []), "scratch")
    return ir.IRBuilder(function.append_basic_block())


@functools.cache
def _signature(function: Callable[..., Any], kinds: tuple[Any, ...]) -> Any:
    return _kind(translation.call(_scratch(), function, tuple(map(_tree, kinds))))(*kinds)


def _unpacked(builder: ir.IRBuilder, kind: types.Type, value: ir.Value) -> Tree:
    if not isinstance(kind, types.BaseTuple):
        return value
    return tuple(
        _unpacked(builder, part, builder.extract_value(value, k)) for k, part in enumerate(kind)
    )


def _packed(context: Context, builder: ir.IRBuilder, kind: types.Type, tree: Tree) -> Any:
    if not isinstance(tree, tuple):
        return tree
    return context.make_tuple(
        builder, kind, [_packed(context, builder, *p) for p in zip(kind, tree)]
    )


def declare(function: Callable[..., Any]) -> None:
    def typer(*arguments: types.Type) -> Signature | None:
        kinds = tuple(map(_plain, arguments))
        return None if None in kinds else _signature(function, kinds)

    # With a starred parameter, Numba would pass the arguments as one tuple.
    typer.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]

    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> Any:
        trees = tuple(_unpacked(builder, *pair) for pair in zip(signature.args, arguments))
        return _packed(
            context, builder, signature.return_type, translation.call(builder, function, trees)
        )

    type_callable(function)(lambda context: typer)
    lower_builtin(function, types.VarArg(types.Any))(emit)
