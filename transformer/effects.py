"""What a piece of code may change, judged from its text."""

from __future__ import annotations

from .references import Definition, Library, resolve
from .syntax import Node, root_name, target_stores

#: Methods that change the list, dict, set or array they are called on.
MUTATING_METHODS = frozenset(
    "add append appendleft clear discard extend fill insert partition pop popitem popleft put "
    "remove resize reverse setdefault sort update".split()
)
#: Library functions that change their first argument.
MUTATING_FUNCTIONS = frozenset(
    "at copyto fill_diagonal heapify heappop heappush insort next place put put_along_axis "
    "putmask setattr setitem shuffle".split()
)
#: Methods that change nothing and return something new.
FRESH_METHODS = frozenset(
    "all any argmax argmin argsort astype clip copy count cumprod cumsum dot flatten format index "
    "item join max mean min nonzero prod repeat round std sum tolist trace var".split()
)
#: Methods that change nothing, but whose result may share memory with their object.
VIEW_METHODS = frozenset(
    "diagonal get items keys ravel reshape squeeze swapaxes take transpose values".split()
)


def changed_directly(node: Node) -> set[str]:
    """The names through which a store, a method or a library call here changes an object."""
    changed: list[Node] = []
    for part in node.walk():
        if part.kind in ("assign", "del"):
            targets = part.children[:-1] if part.kind == "assign" else part.children
            changed += [store for target in targets for store in target_stores(target)]
        elif part.kind == "update":
            changed.append(part.children[0])
        elif part.kind == "keyword" and part.label == "out":
            changed.append(part.children[0])
        elif part.kind == "call":
            callee = part.children[0]
            if callee.label in MUTATING_FUNCTIONS:
                changed += part.children[1:2]
            elif callee.kind == "attribute" and callee.label in MUTATING_METHODS:
                changed.append(callee)
    return {root_name(part) for part in changed} - {""}


def is_pure(dotted: str) -> bool:
    """Whether a library function changes nothing, and gives equal results for equal arguments."""
    parts = dotted.split(".")
    return (
        parts[0] in ("numpy", "math", "builtins", "subtangent", "scipy", "operator")
        and parts[-1] not in MUTATING_FUNCTIONS | {"input", "open", "exec", "eval"}
        and "random" not in parts
    )


def is_pure_function(function: Definition, seen: frozenset[Node] = frozenset()) -> bool:
    """Whether a user's function, and all that it calls, surely changes nothing."""
    node = function.node
    numbers = {  # `total += ...` after `total = 0` changes nothing that was there before
        part.children[0].label
        for part in node.walk()
        if part.kind == "assign" and part.children[-1].kind == "literal"
    }
    aliases = {
        name
        for part in node.walk()
        if part.kind == "assign" and part.children[-1].kind not in ("literal", "chain")
        for name in part.binds
    }
    given = {parameter.label for parameter in function.parameters}
    if changed_directly(node) - (numbers - aliases - given):
        return False
    for part in node.walk():
        if part.kind in ("global", "nonlocal", "yield", "assert", "raise"):
            return False
        if part.kind != "call":
            continue
        callee = part.children[0]
        own = node.locals | (function.owner.locals if function.owner else frozenset())
        found = None if root_name(callee) in own else resolve(callee, function.scope)
        if isinstance(found, Library):
            pure = is_pure(found.dotted)
        elif isinstance(found, Definition):
            pure = found.node in seen or is_pure_function(found, seen | {found.node})
        else:
            pure = callee.kind == "attribute" and callee.label in FRESH_METHODS | VIEW_METHODS
        if not pure:
            return False
    return True
