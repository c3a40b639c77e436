"""All that we use of Numba beyond its documented interface.

`tests/test_numba_private.py` names each of these, and fails by that name when Numba changes it.
"""

from __future__ import annotations

import contextlib
import pickle
from collections.abc import Callable
from typing import Any, TypeAlias

import numba
from llvmlite import binding, ir
from numba.core import codegen, compiler, serialize
from numba.core.base import BaseContext as Context
from numba.core.caching import NullCache
from numba.core.imputils import lower_constant
from numba.core.typeconv import Conversion
from numba.core.typing import Signature
from numba.cpython.listobj import ListInstance

from ...runtime import cache
from ..native.arrays import BYTES
from ..native.trees import WORD, declared

__all__ = ["Context", "Conversion", "Signature", "lower_constant"]

#: What `numba.njit` gives.
Dispatcher: TypeAlias = Any
#: The option that turns off the counting of references.
BORROWING = {"_nrt": False}
#: The start of the symbols of Python functions.
_MANGLED = "_ZN"
#: The functions that count references, and what each adds.
_COUNTING = {"NRT_incref": 1, "NRT_decref": -1}
#: How many functions this process has compiled rather than loaded.
compilations = 0


class _LinkOnlyLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Holds unoptimised IR. Numba would optimise and assemble it anew at every level of calls."""

    def _optimize_functions(self, module: binding.ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> _LinkOnlyLibrary:
        return self  # Numba asks it only to `set_env`

    def set_env(self, name: str, environment: object) -> None:
        """Only object mode needs an environment."""

    def _get_module_for_linking(self) -> binding.ModuleRef:
        # A mergeable function is linked only if it is already called, so callers go first.
        ordered: dict[codegen.CodeLibrary, None] = {}

        def visit(library: codegen.CodeLibrary) -> None:
            is_ours = isinstance(library, _LinkOnlyLibrary)
            for callee in library._linking_libraries if is_ours else ():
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


def _mergeable(module: binding.ModuleRef) -> binding.ModuleRef:
    for function in module.functions:
        if not function.is_declaration and function.linkage == function.linkage.external:
            function.linkage = "linkonce_odr"
    return module


def _count_without_locks(module: ir.Module) -> None:
    """Numba's atomic counts take a third of a call on small arrays, and no thread shares ours.

    The count is the first word of what it counts.
    """
    destroy = declared(module, "NRT_MemInfo_call_dtor", ir.VoidType(), BYTES)
    for name, step in _COUNTING.items():
        function = declared(module, name, ir.VoidType(), BYTES)
        function.attributes.add("noinline")  # Numba cancels pairs of these calls.
        builder, owner = ir.IRBuilder(function.append_basic_block()), function.args[0]
        with builder.if_then(builder.icmp_unsigned("!=", owner, BYTES(None))):
            word = builder.bitcast(owner, WORD.as_pointer())
            builder.store(count := builder.add(builder.load(word), WORD(step)), word)
            with builder.if_then(builder.icmp_unsigned("==", count, WORD(0)), likely=False):
                builder.call(destroy, [owner])
        builder.ret_void()


class _SealedLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Keeps the functions that it calls to itself.

    Numba tells closures apart by a count that starts anew in each process. Code from the cache
    meets code from other processes, where one rule could then stand in for another.
    """

    def _optimize_final_module(self) -> None:
        counting = self._codegen._create_empty_module("counting")
        _count_without_locks(counting)
        self._final_module.link_in(binding.parse_assembly(str(counting)))
        for function in self._final_module.functions:
            is_linked = function.linkage == function.linkage.linkonce_odr
            is_ours = function.name in _COUNTING or is_linked and function.name.startswith(_MANGLED)
            if is_ours and not function.is_declaration:
                function.linkage = "internal"
        super()._optimize_final_module()


class _CoreLibrary(_SealedLibrary):
    """Its callers call it by its symbol. Numba would copy it into each, and optimise it again."""

    def _get_module_for_linking(self) -> binding.ModuleRef:
        return binding.parse_assembly(str(self._codegen._create_empty_module(self.name)))


class LinkOnly(compiler.Compiler):  # type: ignore[misc]
    """The pipeline of a function that only other compiled code calls."""

    def __init__(self, *arguments: object) -> None:
        super().__init__(*arguments)
        self.state.library = _LinkOnlyLibrary(self.state.targetctx.codegen(), "inner")


class Sealed(compiler.Compiler):  # type: ignore[misc]
    """The pipeline of a function that is kept on disk."""

    library: type[_SealedLibrary] = _SealedLibrary

    def __init__(self, *arguments: object) -> None:
        super().__init__(*arguments)
        self.state.library = self.library(self.state.targetctx.codegen(), "cached")
        self.state.library.enable_object_caching()


class Core(Sealed):
    """The same for one that only other compiled code calls."""

    library = _CoreLibrary


#: By symbol, the object code of some cores. Each comes after those that it calls.
Cores = dict[str, object]
#: for each core's library, itself and all that it calls; and by symbol, the cores in this process
_cores_of: dict[codegen.CodeLibrary, Cores] = {}
_loaded: dict[str, codegen.CodeLibrary] = {}


def _called_cores(library: codegen.CodeLibrary) -> Cores:
    found: Cores = {}
    callees = dict.fromkeys(library._linking_libraries)
    waiting = list(callees)
    for callee in waiting:
        found |= _cores_of.get(callee, {})
        if isinstance(callee, _LinkOnlyLibrary):
            waiting += [inner for inner in set(callee._linking_libraries) if inner not in callees]
            callees |= dict.fromkeys(callee._linking_libraries)
    return found


class _DiskCache(NullCache):  # type: ignore[misc]
    """Replaces Numba's cache, which misses edits to callees and races on its index.

    An entry holds the cores that it calls, since another process may give them other symbols.
    """

    def __init__(self, name: str, is_core: bool) -> None:
        self.name, self.is_core = name, is_core

    def _variant(self, signature: Signature, generator: codegen.Codegen) -> str:
        return cache.digest(str(signature), generator.magic_tuple(), numba.__version__)

    def _note(self, result: compiler.CompileResult, cores: Cores, code: object) -> None:
        if self.is_core:
            _loaded.setdefault(result.fndesc.mangled_name, result.library)
            _cores_of[result.library] = {**cores, result.fndesc.mangled_name: code}

    def load_overload(
        self, signature: Signature, context: Context
    ) -> compiler.CompileResult | None:
        context.refresh()
        data = cache.load(self.name, self._variant(signature, context.codegen()))
        if not data:
            return None
        cores, parts = pickle.loads(data)
        for symbol, code in cores.items():
            if symbol not in _loaded:
                _loaded[symbol] = context.codegen().unserialize_library(code)
        result = compiler.CompileResult._rebuild(context, *parts)
        self._note(result, cores, parts[0])
        return result

    def save_overload(self, signature: Signature, result: compiler.CompileResult) -> None:
        global compilations
        compilations += 1
        cores, parts = _called_cores(result.library), result._reduce()
        self._note(result, cores, parts[0])
        if not result.library.has_dynamic_globals:
            with contextlib.suppress(pickle.PicklingError):
                data = serialize.dumps((cores, parts))
                cache.save(self.name, self._variant(signature, result.codegen), data)


def keep_on_disk(dispatcher: Dispatcher, name: str) -> None:
    dispatcher._cache = _DiskCache(name, dispatcher._compiler.pipeline_class is Core)


def machine_code(
    dispatcher: Dispatcher, signature: tuple[object, ...]
) -> Callable[..., object] | None:
    """What has been compiled for these types. To call it skips Numba's dispatch."""
    known = dispatcher.overloads.get(signature)
    return known.entry_point if known else None


def list_item(
    context: Context, builder: ir.IRBuilder, signature: Signature, given: list[ir.Value]
) -> ir.Value:
    """Emit `items[k]`, for an index that is known to be in range."""
    item = ListInstance(context, builder, signature.args[0], given[0]).getitem(given[1])
    context.nrt.incref(builder, signature.return_type, item)
    return item


def list_append(
    context: Context, builder: ir.IRBuilder, signature: Signature, given: list[ir.Value]
) -> ir.Value:
    """Emit `items.append(item)`, for a list that will get `count` items in all."""
    items, item, count = ListInstance(context, builder, signature.args[0], given[0]), *given[1:]
    size = items.size
    longer = builder.add(size, size.type(1))
    with builder.if_then(builder.icmp_signed(">", longer, items._payload.allocated), likely=False):
        items.resize(builder.select(builder.icmp_signed(">", longer, count), longer, count))
    items.inititem(size, item, incref=True)
    items.size = longer
    return context.get_dummy_value()
