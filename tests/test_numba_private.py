"""What we use of Numba beyond its documented interface. A failure names what has changed."""

import ast
import inspect
import pkgutil
import re

import numba
import pytest
from conftest import ROOT
from numba.core.registry import cpu_target

FILE = ROOT / "backends" / "compiled" / "numba_private.py"
_LIBRARY = "core.codegen:JITCodeLibrary."
#: under numba, and for a function the parameters that we pass or take
NAMES = {
    "core.base:BaseContext.refresh": "self",
    "core.base:BaseContext.cast": "self builder val fromty toty",
    "core.base:BaseContext.get_function": "self fn sig",
    "core.base:BaseContext.get_constant_null": "self ty",
    "core.base:BaseContext.get_constant_undef": "self ty",
    "core.base:BaseContext.get_dummy_value": "self",
    "core.base:BaseContext.make_tuple": "self builder typ values",
    "core.caching:NullCache.load_overload": "self sig target_context",
    "core.caching:NullCache.save_overload": "self sig cres",
    _LIBRARY + "_get_module_for_linking": "self",
    _LIBRARY + "_optimize_final_module": "self",
    _LIBRARY + "_optimize_functions": "self ll_module",
    _LIBRARY + "enable_object_caching": "self",
    _LIBRARY + "finalize": "self",
    _LIBRARY + "get_pointer_to_function": "self name",
    _LIBRARY + "serialize_using_object_code": "self",
    "core.codegen:JITCPUCodegen._create_empty_module": "self name",
    "core.codegen:JITCPUCodegen.magic_tuple": "self",
    "core.codegen:JITCPUCodegen.set_env": "self env_name env",
    "core.codegen:JITCPUCodegen.unserialize_library": "self serialized",
    "core.compiler:CompileResult._rebuild": "target_context libdata fndesc",
    "core.compiler:CompileResult._reduce": "self",
    "core.compiler:Compiler.__init__": "self typingctx targetctx library",
    "core.cpu:CPUTargetOptions._nrt": None,
    "core.imputils:lower_constant": "ty",
    "core.serialize:dumps": "obj",
    "core.typeconv:Conversion.safe": None,
    "core.typeconv:Conversion.unsafe": None,
    "core.typing:Signature": None,
    "core.runtime.context:NRTContext.incref": "self builder typ value",
    "cpython.listobj:ListInstance.__init__": "self context builder list_type list_val",
    "cpython.listobj:ListInstance._payload": None,
    "cpython.listobj:ListInstance.getitem": "self idx",
    "cpython.listobj:ListInstance.inititem": "self idx val incref",
    "cpython.listobj:ListInstance.resize": "self new_size",
}
ATTRIBUTES = {
    "dispatcher": ["_cache", "_compiler", "overloads"],
    "generator": ["_data_layout"],
    "library": ["_codegen", "_final_module", "_finalized", "_linking_libraries"],
}


@pytest.mark.parametrize("name", NAMES)
def test_numba_still_has(name):
    found, expected = pkgutil.resolve_name(f"numba.{name}"), (NAMES[name] or "").split()
    assert not expected or list(inspect.signature(found).parameters)[: len(expected)] == expected


@pytest.mark.parametrize(
    ("owner", "name"), [(owner, name) for owner in ATTRIBUTES for name in ATTRIBUTES[owner]]
)
def test_an_object_of_numba_still_has(owner, name):
    generator = cpu_target.target_context.codegen()
    objects = {
        "dispatcher": numba.njit(lambda: 0),
        "generator": generator,
        "library": generator.create_library("empty"),
    }
    assert hasattr(objects[owner], name)


def test_every_private_name_in_use_is_listed():
    tree = ast.parse(FILE.read_text("utf-8"))
    used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    own = {"__init__", "__version__", "_note", "_variant"}
    listed = {name.rpartition(".")[2] for name in NAMES}.union(*ATTRIBUTES.values())
    assert {name for name in used - own if name[0] == "_"} <= listed


def test_no_other_file_reaches_into_numba():
    for layer in ("api", "backends", "cli", "operations", "runtime", "solver", "transformer"):
        for file in set((ROOT / layer).rglob("*.py")) - {FILE}:
            assert not re.search(r"numba\.(core|cpython|np)\b", file.read_text("utf-8")), file
