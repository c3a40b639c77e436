"""The names that a function's bytecode uses."""

from __future__ import annotations

import collections
import dis
import functools
import re
import types
from typing import Any, NamedTuple

_ADDING = ("add", "append", "extend")


class Mentions(NamedTuple):
    """The names in a function's code, and in that of the functions nested in it."""

    globals: tuple[str, ...]
    #: those of them that it uses in some way other than adding to them, as one does to a log
    looked_at: frozenset[str]
    #: the attributes that it reads, and its strings, which may name some
    attributes: frozenset[str]
    #: the variables of enclosing functions that it assigns
    assigned_cells: frozenset[str]
    imports: tuple[str, ...]


@functools.lru_cache(maxsize=4096)
def mentions(code: types.CodeType) -> Mentions:
    found: dict[str, dict[Any, None]] = collections.defaultdict(dict)
    steps = list(dis.get_instructions(code))
    for step, following in zip(steps, [*steps[1:], steps[0]]):
        name, value = step.opname, step.argval
        if name.endswith(("_GLOBAL", "LOAD_NAME")):
            found["globals"][value] = None
            if (
                following.opname not in ("LOAD_ATTR", "LOAD_METHOD")
                or following.argval not in _ADDING
            ):
                found["looked_at"][value] = None
        elif name.startswith(("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER", "IMPORT_FROM")):
            found["attributes"][value] = None
        elif name in ("STORE_DEREF", "DELETE_DEREF", "IMPORT_NAME"):
            found["imports" if name == "IMPORT_NAME" else "assigned_cells"][value] = None
        elif name == "MATCH_CLASS":
            found["attributes"]["__dict__"] = None
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            for field, names in mentions(constant)._asdict().items():
                found[field].update(dict.fromkeys(names))
        elif isinstance(constant, str) and constant.isidentifier():
            found["attributes"][constant] = None
        elif isinstance(constant, str):  # as in "{0.rate}".format(settings)
            found["attributes"].update(
                dict.fromkeys(re.findall(r"\.(\w+)(?=[^{]*})", constant[:200]))
            )
    return Mentions(
        tuple(found["globals"]),
        frozenset(found["looked_at"]),
        frozenset(found["attributes"]),
        frozenset(found["assigned_cells"]),
        tuple(found["imports"]),
    )
