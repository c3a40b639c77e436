"""Numba, set up for this package: the portable functions, the disk cache, and a notice."""

from __future__ import annotations

import contextlib
import gc
import itertools
import os
import pickle
import secrets
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numba
from numba.core import bytecode, codegen, compiler, serialize
from numba.core.caching import NullCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import intrinsic as _intrinsic
from numba.extending import overload as _overload

from ...runtime.rules.floats import PORTABLE
from . import cache, rule_calls
from .translation import PRIMITIVES, TRANSLATED, export, imported

Function = TypeVar("Function", bound=Callable[..., Any])
OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
#: How many functions this process has compiled rather than loaded.
compilations = 0


def _randomise_symbols() -> None:
    # Numba tells closures apart by a counter. Cached code from two processes is linked
    # together here, so equal counts must not occur, or one rule would stand in for another.
    bytecode.FunctionIdentity._unique_ids = itertools.count(secrets.randbits(56))


_randomise_symbols()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_randomise_symbols)


class _LinkOnlyLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Holds unoptimised IR. Numba would optimise and assemble it anew at every level of calls."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        return self  # Numba asks it only to `set_env`

    def set_env(self, name: str, environment: Any) -> None:
        """Only object mode needs an environment."""

    def _get_module_for_linking(self) -> Any:
        # A mergeable function is linked only if it is already called, so callers go first.
        ordered: dict[Any, None] = {}

        def visit(library: Any) -> None:
            for callee in (
                library._linking_libraries if isinstance(library, _LinkOnlyLibrary) else ()
            ):
                if callee not in ordered:
                    visit(callee)
            ordered[library] = None

        visit(self)
        module = self._final_module.clone()
        for library in list(ordered)[-2::-1]:
            if isinstance(library, _LinkOnlyLibrary):
                module.link_in(_mergeable(library._final_module.clone()))
            else:
                module.link_in(library._get_module_for_linking(), preserve=True)
        return _mergeable(module)


def _mergeable(module: Any) -> Any:
    for function in module.functions:
        if not function.is_declaration and function.linkage == function.linkage.external:
            function.linkage = "linkonce_odr"
    return module


class _LinkOnly(compiler.Compiler):  # type: ignore[misc]
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _LinkOnlyLibrary(self.state.targetctx.codegen(), "inner")


_INNER = {**OPTIONS, "no_cpython_wrapper": True, "pipeline_class": _LinkOnly}


def overload(function: Any, inline: bool = True, **options: Any) -> Callable[[Function], Function]:
    """Give a Python function a compiled body, chosen from its arguments' types."""
    options = {**_INNER, "forceinline": inline, **options}

    def declare(chooser: Function) -> Function:
        _overload(function, jit_options=options, strict=False)(chooser)
        return chooser

    return declare


def intrinsic(function: Callable[..., Any]) -> Callable[..., Any]:
    declared: Callable[..., Any] = _intrinsic(function)
    return declared


def inner(function: Callable[..., Any], **options: Any) -> Any:
    """A function that only other compiled code calls."""
    return numba.njit(function, **{**_INNER, **options})


def _constantly(body: Any) -> Callable[..., Any]:
    return lambda *arguments: body


def register_portable() -> None:
    """Tell Numba of the functions that were marked since the last call."""
    while PORTABLE:
        function, inline = PORTABLE.pop()
        if ".rules." in function.__module__ or function.__module__.endswith(".dispatch"):
            TRANSLATED[function] = inline
            rule_calls.declare(function)
        elif function.__module__.endswith(".relaxing"):
            # These sweeps only borrow arrays, and counting references would cost them a third.
            overload(function, inline, _nrt=False)(_constantly(function))
        else:
            overload(function, inline)(_constantly(function))


class _DiskCache(NullCache):  # type: ignore[misc]
    """Replaces Numba's cache, which misses edits to callees and races on its index."""

    def __init__(self, name: str) -> None:
        self.name = name

    def _variant(self, signature: Any, codegen: Any) -> str:
        return cache.digest(str(signature), codegen.magic_tuple(), numba.__version__)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        data = cache.load(self.name, self._variant(signature, context.codegen()))
        return compiler.CompileResult._rebuild(context, *pickle.loads(data)) if data else None

    def save_overload(self, signature: Any, result: Any) -> None:
        global compilations
        compilations += 1
        if not result.library.has_dynamic_globals:
            with contextlib.suppress(pickle.PicklingError):
                data = serialize.dumps(result._reduce())
                cache.save(self.name, self._variant(signature, result.codegen), data)


def cached(function: Callable[..., Any], name: str, **options: Any) -> Any:
    """A compiled function that is kept on disk. `name` must identify all that it depends on."""
    register_portable()
    dispatcher = numba.njit(function, **{**OPTIONS, **options})
    dispatcher._cache = _DiskCache(name)
    return dispatcher


_shared: dict[str, Any] = {}


def share(name: str, functions: Sequence[tuple[Any, Any, tuple[Any, ...]]]) -> None:
    """Load one copy of some translated functions, which compiled code then calls by symbol.

    Each is given as its Python form, the form to translate, and example arguments.
    """
    with global_compiler_lock:
        if name in _shared:
            return
        register_portable()
        generator = cpu_target.target_context.codegen()
        symbols = [f"subtangent_{name}_{k}" for k in range(len(functions))]
        for symbol, (function, _, example) in zip(symbols, functions):
            PRIMITIVES[function] = imported(symbol, function(*example))
            rule_calls.declare(function)
        variant = cache.digest(generator.magic_tuple(), numba.__version__)
        if data := cache.load(name, variant):
            _shared[name] = generator.unserialize_library(pickle.loads(data))
            return
        library = generator.create_library(name)
        library.enable_object_caching()
        module = library.create_ir_module(name)
        for symbol, (_, body, example) in zip(symbols, functions):
            export(module, symbol, body, example)
        library.add_ir_module(module)
        library.finalize()
        cache.save(name, variant, pickle.dumps(library.serialize_using_object_code()))
        _shared[name] = library


@contextlib.contextmanager
def compiling(what: str) -> Iterator[None]:
    """Say so on a terminal if this takes more than a second."""
    timer = None
    if sys.stderr is not None and sys.stderr.isatty():
        message = f"subtangent: compiling {what}; the result is cached"
        timer = threading.Timer(1.0, print, [message], {"file": sys.stderr})
        timer.start()
    collecting = gc.isenabled()
    gc.disable()  # Numba makes many small objects, and collections take a fifth of its time.
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", numba.NumbaWarning)
            yield
    finally:
        if collecting:
            gc.enable()
        if timer:
            timer.cancel()
