"""What the text of some code assigns, and stores into."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from ..references import Library, Scope, resolve
from ..syntax import Node, root_name, target_names, target_stores
from . import purity
from .purity import MUTATING_METHODS


def bindings_in(parts: Iterable[Node]) -> list[tuple[Node, Node, bool]]:
    """Each target with its source, and whether it gets an item of that."""
    found = []
    for part in parts:
        if part.kind == "assign":
            found += [(target, part.children[-1], False) for target in part.children[:-1]]
        elif part.kind in ("walrus", "for", "clause_for"):
            found.append((part.children[0], part.children[1], part.kind != "walrus"))
        elif part.kind in ("with", "match", "try"):
            sources = [child for child in part.children if child.kind not in ("block", "binding")]
            names = [inner.children[0] for inner in part.walk(False) if inner.kind == "binding"]
            found += [(name, source, True) for name in names for source in sources]
    return found


def only_report(bindings: Sequence[tuple[Node, Node, bool]], scope: Scope) -> set[str]:
    """The names that only ever hold a figure, a logger or the like."""
    reporting: set[str] = set()
    for _ in range(3):  # as in fig = plt.figure(); ax = fig.add_subplot(); line = ax.plot()
        verdicts: dict[str, bool] = {}
        for target, source, _ in bindings:
            callee = source.children[0] if source.kind == "call" else source
            found = resolve(callee, scope) if source.kind == "call" else None
            made = (
                isinstance(found, Library) and purity.package_of(found.dotted) in purity.REPORTING
            )
            for name in target_names(target):
                verdicts[name] = verdicts.get(name, True) and (
                    made or root_name(callee) in reporting
                )
        reporting = {name for name, verdict in verdicts.items() if verdict}
    return reporting


def changed_directly(node: Node) -> set[str]:
    """The names through which a store, a method or an `out=` here changes an object."""
    changed: list[Node] = []
    for part in node.walk():
        if part.kind in ("assign", "del"):
            targets = part.children[:-1] if part.kind == "assign" else part.children
            changed += [store for target in targets for store in target_stores(target)]
        elif part.kind == "update" or (part.kind == "keyword" and part.label == "out"):
            changed.append(part.children[0])
        elif part.kind == "call" and part.children[0].label in MUTATING_METHODS:
            changed.append(part.children[0])
    return {root_name(part) for part in changed} - {""}
