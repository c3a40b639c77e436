"""Control flow that a reverse sweep can retrace: no jumps, and no assignment that nothing reads.

`return`, `break` and `continue` become assignments to a result and to flags. The code after
them moves into the other arm of their `if`, or under a test of the flag. The same form serves
conditions on constants and on variables, where the flags are selected like any other value.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from .. import syntax
from ..recursion import recursive
from ..syntax import Node, target_names

_JUMPS = ("return", "break", "continue")


@recursive
def jumps_in(statement: Node) -> set[str]:
    """The kinds of jump that can leave a statement."""
    if statement.kind in _JUMPS:
        return {statement.kind}
    if statement.kind in syntax.SCOPES or (
        not statement.quote and statement.kind != "block" and statement.kind != "if"
    ):
        return set()
    found: set[str] = set()
    for position, child in enumerate(statement.children):
        inner = jumps_in(child)
        is_body = statement.kind in ("for", "while") and position == 1 + (statement.kind == "for")
        found |= inner & {"return"} if is_body else inner
    return found


def arms(statement: Node) -> tuple[list[Node], list[Node]]:
    """The two arms of an `if`, or the body and the `else` of a loop."""
    blocks = statement.children[2 if statement.kind == "for" else 1 :]
    lists = [list(part.children) if part.kind == "block" else [part] for part in blocks]
    return lists[0], (lists[1] if len(lists) > 1 else [])


@recursive
def always_leaves(statements: Sequence[Node], kinds: Sequence[str] = (*_JUMPS, "raise")) -> bool:
    for statement in statements:
        if statement.kind in kinds:
            return True
        if statement.kind == "if" and all(always_leaves(arm, kinds) for arm in arms(statement)):
            return True
    return False


@dataclass
class _Level:
    """A function or a loop, with the flags that say it has been left."""

    #: the rest of this trip, or of the function, is skipped
    skip: str
    #: there are no more trips
    stop: str = ""


class JumpRemover:
    def __init__(self, fresh: Callable[[str], str], inline: Callable[[Node], bool]) -> None:
        self.fresh, self.inline = fresh, inline
        self.result = ""

    def function(self, body: Node) -> list[Node]:
        """The statements of a function. Its value is then in the name `result`, if it has one."""
        statements = self._opened(body.children)
        if any(part.kind == "return" and part.children for part in body.walk(False)):
            self.result = self.fresh("result")
            if not always_leaves(statements) and statements[-1].kind != "while":
                statements.append(syntax.make("return", statements[-1]))
        level = _Level(self.fresh("returned"))
        return [self._set(body, level.skip, "False"), *self._block(statements, [level])]

    @recursive
    def _opened(self, statements: Sequence[Node]) -> list[Node]:
        """Replace each `with` that only sets warnings by its body."""
        opened = []
        for statement in statements:
            inline = statement.kind == "with" and self.inline(statement)
            opened += self._opened(statement.children[-1].children) if inline else [statement]
        return opened

    def _set(self, origin: Node, flag: str, value: str) -> Node:
        return syntax.assign(origin, syntax.name(origin, flag), syntax.literal(origin, value))

    def _unless(self, origin: Node, flag: str, statements: list[Node]) -> list[Node]:
        test = syntax.unary(origin, "not", syntax.name(origin, flag))
        return [syntax.branch(origin, test, statements)] if statements else []

    @recursive
    def _block(self, statements: Sequence[Node], levels: list[_Level]) -> list[Node]:
        done: list[Node] = []
        statements = self._opened(statements)
        for position, statement in enumerate(statements):
            jumps = jumps_in(statement)
            rest = statements[position + 1 :] if jumps else []
            if statement.kind in _JUMPS:
                return done + self._jump(statement, levels)
            if statement.kind == "if":
                then, otherwise = arms(statement)
                if jumps and always_leaves(then):
                    otherwise, rest = otherwise + rest, []
                elif jumps and always_leaves(otherwise):
                    then, rest = then + rest, []
                blocks = [
                    syntax.block(statement, self._block(a, levels)) for a in (then, otherwise)
                ]
                done.append(_rebuilt(statement, [statement.children[0], *blocks]))
            elif statement.kind in ("for", "while"):
                done += self._loop(statement, levels)
            else:
                done.append(statement)
            if jumps:
                return done + self._unless(statement, levels[-1].skip, self._block(rest, levels))
        return done

    def _jump(self, statement: Node, levels: list[_Level]) -> list[Node]:
        left = levels if statement.kind == "return" else levels[-1:]
        flags = [level.skip for level in left]
        flags += [level.stop for level in left if level.stop and statement.kind != "continue"]
        first = syntax.make("pass", statement)
        if statement.kind == "return" and self.result:
            value = (
                statement.children[0] if statement.children else syntax.literal(statement, "None")
            )
            first = syntax.assign(statement, syntax.name(statement, self.result), value)
        first = replace(first, quote=statement.quote, comments=statement.comments)
        return [first, *(self._set(statement, flag, "True") for flag in flags)]

    def _loop(self, loop: Node, levels: list[_Level]) -> list[Node]:
        body, otherwise = arms(loop)
        jumps = jumps_in(syntax.block(loop, body))
        stop = self.fresh("stopped") if jumps - {"continue"} else ""
        level = _Level(self.fresh("skipped") if jumps else "", stop)
        inner = self._block(body, [*levels, level])
        inner = [self._set(loop, level.skip, "False"), *inner] if jumps else inner
        header = loop.children[: 2 if loop.kind == "for" else 1]
        rebuilt = replace(_rebuilt(loop, [*header, syntax.block(loop, inner)]), operators=(stop,))
        after = self._block(otherwise, levels)
        if not stop:
            return [rebuilt, *after]
        return [self._set(loop, stop, "False"), rebuilt, *self._unless(loop, stop, after)]


def _rebuilt(statement: Node, children: list[Node]) -> Node:
    return replace(statement, children=tuple(children), pieces=("",) * (len(children) + 1))


def _assigned_for_sure(statement: Node) -> set[str]:
    if statement.kind == "assign":
        return {name for target in statement.children[:-1] for name in target_names(target)}
    return set()


def read_before_assigned(statements: Sequence[Node]) -> set[str]:
    """The names whose values on entry these statements may read."""
    return Liveness(lambda node: False).prune(statements, set(), once=True)[1]


class Liveness:
    """Finds the names that are read after each branch and loop, and drops dead assignments."""

    def __init__(self, is_pure: Callable[[Node], bool]) -> None:
        self.is_pure = is_pure
        self.after: dict[Node, set[str]] = {}
        #: of each loop: the names that are live when a trip ends
        self.around: dict[Node, set[str]] = {}
        #: names that a nested function may read at any time
        self.pinned: set[str] = set()
        #: for each node that stands where an assignment was dropped, that one's value
        self.dropped: dict[Node, Node] = {}

    @recursive
    def prune(
        self, statements: Sequence[Node], live: set[str], once: bool = False
    ) -> tuple[list[Node], set[str]]:
        """The statements that matter, and the names live before them, from those live after."""
        kept = []
        live = live | self.pinned
        for statement in reversed(statements):
            after = live
            if statement.kind == "if":
                pruned = [self.prune(arm, live, once) for arm in arms(statement)]
                blocks = [syntax.block(statement, arm) for arm, _ in pruned]
                statement = _rebuilt(statement, [statement.children[0], *blocks])
                live = pruned[0][1] | pruned[1][1] | statement.children[0].reads
            elif statement.kind in ("for", "while"):
                statement, live = self._loop(statement, live, once)
            else:
                assigned = _assigned_for_sure(statement)
                plain = assigned and all(t.kind == "name" for t in statement.children[:-1])
                if plain and not assigned & live and self.is_pure(statement.children[-1]):
                    kept.append(syntax.make("dropped", statement))
                    self.dropped[kept[-1]] = statement.children[-1]
                    continue
                live = (live - assigned) | statement.reads | self.pinned
            self.after[statement] = after
            kept.append(statement)
        return kept[::-1], live

    def _loop(self, loop: Node, after: set[str], once: bool) -> tuple[Node, set[str]]:
        *header, body = loop.children
        targets = set(target_names(header[0])) if loop.kind == "for" else set()
        head = after | set(loop.operators) | (header[0].reads - targets)
        if not once:
            head |= read_before_assigned(body.children) - targets
        statements, entry = self.prune(body.children, head, once)
        loop = _rebuilt(loop, [*header, syntax.block(loop, statements)])
        self.around[loop] = head
        return loop, head | (entry - targets) | header[-1].reads
