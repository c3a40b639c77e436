"""Control flow that a reverse sweep can retrace: no jumps, and no assignment that nothing reads.

`return`, `break` and `continue` become assignments to a result and to flags. The code after
them moves into the other arm of their `if`, or under a test of the flag. The same form serves
conditions on constants and on variables, where the flags are selected like any other value.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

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
        if statement.kind == "finally" and always_leaves(statement.children[0].children, kinds):
            return True
    return False


@dataclass
class _Level:
    """A function or a loop, with the flags that say it has been left."""

    #: the rest of this trip, or of the function, is skipped
    skip: str
    #: there are no more trips
    stop: str = ""
    #: Of a `while` on a variable: the name that has a value on the paths that stay in the loop.
    running: str = ""
    #: for each name that such a loop assigns, the one that keeps its value at the exit
    finals: dict[str, str] = field(default_factory=dict)
    continues: bool = False
    is_in_try: bool = False


class JumpRemover:
    def __init__(
        self, fresh: Callable[[str], str], is_on_variables: Callable[[Node], bool]
    ) -> None:
        self.fresh, self.is_on_variables = fresh, is_on_variables
        self.result = ""

    def function(self, body: Node) -> list[Node]:
        """The statements of a function. Its value is then in the name `result`, if it has one."""
        statements = list(body.children)
        if any(part.kind == "return" and part.children for part in body.walk(False)):
            self.result = self.fresh("result")
            if not always_leaves(statements) and not _is_endless(statements[-1]):
                statements.append(syntax.make("return", statements[-1]))
        level = _Level(self.fresh("returned"))
        return [self._set(body, level.skip, "False"), *self._block(statements, [level])]

    def _set(self, origin: Node, flag: str, value: str) -> Node:
        return syntax.assign(origin, syntax.name(origin, flag), syntax.literal(origin, value))

    def _unless(self, origin: Node, flag: str, statements: list[Node]) -> list[Node]:
        test = syntax.unary(origin, "not", syntax.name(origin, flag))
        return [syntax.branch(origin, test, statements)] if statements else []

    @recursive
    def _block(self, statements: Sequence[Node], levels: list[_Level]) -> list[Node]:
        done: list[Node] = []
        for position, statement in enumerate(statements):
            jumps = jumps_in(statement)
            rest = list(statements[position + 1 :]) if jumps else []
            if statement.kind in _JUMPS:
                return done + self._jump(statement, levels)
            if statement.kind == "if":
                then, otherwise = arms(statement)
                is_attempt = statement.children[0].kind == "attempt"
                if jumps and always_leaves(then):
                    otherwise, rest = otherwise + rest, []
                elif jumps and always_leaves(otherwise) and not is_attempt:
                    then, rest = then + rest, []
                # A `raise` in the body of a `try` need not leave a loop.
                inner = [replace(own, is_in_try=True) for own in levels] if is_attempt else levels
                blocks = self._block(then, inner), self._block(otherwise, levels)
                parts = [syntax.block(statement, block) for block in blocks]
                done.append(rebuilt(statement, [statement.children[0], *parts]))
            elif statement.kind == "finally":
                done += [
                    s for part in statement.children for s in self._block(part.children, levels)
                ]
            elif statement.kind == "while" and self.is_on_variables(statement):
                done += self._while_on_variables(statement, levels)
            elif statement.kind in ("for", "while"):
                done += self._loop(statement, levels)
            else:
                gone = [level.running for level in levels if not level.is_in_try]
                done += [*_unset(statement, gone * (statement.kind == "raise")), statement]
            if jumps:
                return done + self._rest(statement, self._block(rest, levels), levels[-1])
        return done

    def _rest(self, origin: Node, statements: list[Node], level: _Level) -> list[Node]:
        """The code after a statement that may have jumped."""
        test = syntax.unary(origin, "not", syntax.name(origin, level.skip))
        left = []
        if level.running and not level.continues:
            left = [
                *_unset(origin, [level.running, *level.finals]),
                self._set(origin, level.skip, "True"),
            ]
        return [syntax.branch(origin, test, statements, left)] if statements else []

    def _jump(self, statement: Node, levels: list[_Level]) -> list[Node]:
        left = levels if statement.kind == "return" else levels[-1:]
        ended = left if statement.kind != "continue" else []
        flags = [level.skip for level in left] + [level.stop for level in ended if level.stop]
        first = syntax.make("pass", statement)
        if statement.kind == "return" and self.result:
            value = (
                statement.children[0] if statement.children else syntax.literal(statement, "None")
            )
            first = syntax.assign(statement, syntax.name(statement, self.result), value)
        first = replace(first, quote=statement.quote, comments=statement.comments)
        kept = _copies(statement, levels[-1].finals, statement.kind == "break")
        gone = [name for level in ended for name in (level.running, *level.finals)]
        flagged = [self._set(statement, flag, "True") for flag in flags]
        return [first, *kept, *_unset(statement, gone), *flagged]

    def _while_on_variables(self, loop: Node, levels: list[_Level]) -> list[Node]:
        """A path that leaves the loop keeps its values under other names, and unsets the loop's.

        These then merge to the values of the paths that go on, so a counter stays a constant.
        """
        (body, otherwise), test = arms(loop), loop.children[0]
        names = sorted(test.binds.union(*(statement.binds for statement in body)))
        finals = {name: self.fresh(f"{name}_final") for name in names}
        jumps = jumps_in(syntax.block(loop, body))
        running, trips, ended = map(self.fresh, ("running", "trips", "ended"))
        stop = self.fresh("stopped")
        level = _Level(self.fresh("skipped"), stop, running, finals, "continue" in jumps)
        leave = [self._set(loop, ended, "True"), syntax.make("break", loop)]
        trip = body if _is_endless(loop, False) else [syntax.branch(loop, test, body, leave)]
        starts = _unset(loop, [*finals.values(), self.result * ("return" in jumps)])
        starts += [self._set(loop, flag, "False") for flag in (level.skip, stop)]
        guarded = syntax.branch(
            loop,
            syntax.name(loop, stop),
            [*_unset(loop, [running, *names]), self._set(loop, stop, "True")],
            [*starts, *self._block(trip, [*levels, level])],
        )
        asked = [syntax.name(loop, name) for name in (trips, running, stop)]
        header = syntax.runtime(loop, "goes_on", *asked)
        after = self._block(otherwise, levels)
        return [
            syntax.make("declare", loop, operators=names),
            *_unset(loop, finals.values()),
            syntax.assign(loop, asked[0], syntax.runtime(loop, "Trips")),
            *(self._set(loop, flag, str(flag == running)) for flag in (running, stop, ended)),
            replace(rebuilt(loop, [header, syntax.block(loop, [guarded])]), operators=("",)),
            *_copies(loop, {final: name for name, final in finals.items()}),
            *[syntax.branch(loop, syntax.name(loop, ended), after)] * bool(after),
        ]

    def _loop(self, loop: Node, levels: list[_Level]) -> list[Node]:
        body, otherwise = arms(loop)
        jumps = jumps_in(syntax.block(loop, body))
        stop = self.fresh("stopped") if jumps - {"continue"} else ""
        level = _Level(self.fresh("skipped") if jumps else "", stop)
        inner = self._block(body, [*levels, level])
        inner = [self._set(loop, level.skip, "False"), *inner] if jumps else inner
        header = loop.children[: 2 if loop.kind == "for" else 1]
        changed = replace(rebuilt(loop, [*header, syntax.block(loop, inner)]), operators=(stop,))
        after = self._block(otherwise, levels)
        if not stop:
            return [changed, *after]
        return [self._set(loop, stop, "False"), changed, *self._unless(loop, stop, after)]


def _is_endless(loop: Node, only_by_return: bool = True) -> bool:
    """Whether it is `while True`, and then with no `break` if that is asked."""
    if loop.kind != "while" or loop.children[0].text not in ("True", "1"):
        return False
    return not (only_by_return and "break" in jumps_in(loop.children[1]))


def _unset(origin: Node, names: Iterable[str]) -> list[Node]:
    nothing = syntax.make("unset", origin)
    return [syntax.assign(origin, syntax.name(origin, name), nothing) for name in names if name]


def _copies(origin: Node, targets: dict[str, str], wanted: bool = True) -> list[Node]:
    pairs = [[syntax.name(origin, name) for name in pair] for pair in targets.items() if wanted]
    return [syntax.assign(origin, target, source) for source, target in pairs]


def rebuilt(statement: Node, children: list[Node]) -> Node:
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
                statement = rebuilt(statement, [statement.children[0], *blocks])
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
        loop = rebuilt(loop, [*header, syntax.block(loop, statements)])
        self.around[loop] = head
        return loop, head | (entry - targets) | header[-1].reads


def read_first(statements: Sequence[Node]) -> frozenset[str]:
    """At least the names that this code reads before it assigns them, as in a later trip."""
    read = frozenset[str]()
    for statement in reversed(statements):
        own = statement.binds if statement.kind == "assign" else ()
        targets = target_names(statement.children[0]) if statement.kind == "for" else ()
        read = read.difference(own) | statement.reads.difference(targets)
    return read
