"""Optimise translated code, keep its object code on disk, and load that into the process."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import llvmlite
from llvmlite import binding, ir

from ...runtime import cache
from .library import PRIMITIVES
from .translation import export, imported
from .wrapping import builtin_at, kinds_for, wrap

#: A function as Python runs it, the one to translate in its place, and example arguments.
Shared = tuple[Callable[..., Any], Callable[..., Any], tuple[Any, ...]]
_LOCK = threading.RLock()
_shared: set[str] = set()


@functools.cache
def _processor() -> tuple[str, str]:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()


def _machine() -> binding.TargetMachine:
    name, features = _processor()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(name, features, 2, codemodel="jitdefault", jit=True)


@functools.cache
def _engine() -> binding.ExecutionEngine:
    return binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())


def _object_code(fill: Callable[[ir.Module], None]) -> bytes:
    machine, written = _machine(), ir.Module()
    written.triple, written.data_layout = machine.triple, str(machine.target_data)
    fill(written)
    module = binding.parse_assembly(str(written))
    module.verify()
    options = binding.create_pipeline_tuning_options(speed_level=2)
    # Most loops are short, and those that gain from vectors are written with them.
    options.loop_unrolling = options.loop_vectorization = options.loop_interleaving = False
    builder = binding.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    code: bytes = machine.emit_object(module)
    return code


def _load(name: str, variant: object, fill: Callable[[ir.Module], None]) -> None:
    key = cache.digest(variant, _processor(), llvmlite.__version__)
    if not (code := cache.load(name, key)):
        cache.save(name, key, code := _object_code(fill))
    _engine().add_object_file(binding.ObjectFileRef.from_data(code))
    _engine().finalize_object()


def share(name: str, functions: Sequence[Shared]) -> None:
    """Load one copy of some functions, which kernels then call by symbol."""
    symbols = [f"subtangent_{name}_{k}" for k in range(len(functions))]

    def fill(module: ir.Module) -> None:
        for symbol, (_, body, example) in zip(symbols, functions):
            export(module, symbol, body, example)

    with _LOCK:
        if name not in _shared:
            for symbol, (function, _, example) in zip(symbols, functions):
                PRIMITIVES[function] = imported(symbol, function(*example))
            _load(name, None, fill)
            _shared.add(name)


def compiled(
    name: str, function: Callable[..., Any], arguments: Sequence[object], on_objects: bool = False
) -> Callable[..., Any]:
    """Machine code for arguments such as these. `name` is the function's own in the cache."""
    kinds, symbol = kinds_for(function, arguments), f"subtangent_{name}"
    with _LOCK:
        _load(name, kinds, lambda module: wrap(module, symbol, function, kinds, on_objects))
        return builtin_at(_engine().get_function_address(symbol), name)
