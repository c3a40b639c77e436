"""Transform whole functions, once for each pattern of constant and variable arguments."""

from __future__ import annotations

import contextlib
import functools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from ...runtime.errors import Place, UnsupportedCode
from ...runtime.libraries import is_installed, is_ours
from ...runtime.tapes import Form
from .. import making, syntax
from ..analysis.activity import ACTIVE, OUTSIDE, Fact, Facts, Heap, Site
from ..analysis.effects import EffectAnalysis
from ..analysis.flow import JumpRemover, Liveness
from ..ir import Code, Module, Sweep, Unset
from ..references import Definition, Names
from ..syntax import Node
from . import expressions, inertness, library, statements
from .branching import refusing
from .builder import Builder, Change, Function, LowerAgain
from .expanding import expanded

#: Patterns of arguments for one function. Only a recursion that keeps nesting tuples has more.
MAX_PATTERNS = 200
#: Past so many nodes of source, the functions of installed packages in arms are left for later.
_EAGER_NODES = 600
#: In a package's loops. Only general solvers have more: they take many seconds, and bound nothing.
_MOST_BRANCHES = 20
_CONSTANT_ANNOTATION = re.compile(
    r"""['"]?((\w+\.)*Optional\[)?(\w+\.)*(int|bool|str|Callable|callable|FunctionType)\b"""
    r"""(\[.*\])?\]?(\s*\|\s*None)?['"]?""",
    re.DOTALL,
)


def default_variables(definition: Definition) -> list[str]:
    """Each parameter with no default that is not annotated int, bool, str or as a callable."""
    names = [
        parameter.label
        for parameter in definition.parameters
        if len(parameter.children) == 1
        and parameter.operators[0] not in ("*", "**")
        and not _CONSTANT_ANNOTATION.fullmatch(parameter.operators[1])
    ]
    return names or [p.label for p in definition.parameters if p.operators[0] == "*"]


@dataclass
class Summary:
    """What a caller needs to know about a transformed function."""

    sweep: Sweep
    result: Fact = Fact(ACTIVE)
    changes: list[Change] = field(default_factory=list)
    #: whether it may be called inside an arm of a branch on a variable
    guarded: bool = False
    round: int = 0
    #: whether it is being transformed now, and whether it was ever called in that time
    open: bool = False
    recursive: bool = False
    #: the refusals that any call meets
    blocking: list[UnsupportedCode] = field(default_factory=list)


class Analysis:
    """Transforms functions and all that they call."""

    # The parts of lowering call each other back through these two.
    lower_expression = staticmethod(expressions.lower)
    lower_block = staticmethod(statements.lower_block)

    def __init__(self, module: Module, names: Names, reserved: set[str], form: Form) -> None:
        self.module, self.names, self.reserved = module, names, reserved
        self.uses_registers, self.takes_objects = form is Form.REGISTERS, form is Form.OBJECTS
        self.heap, self.effects = Heap(), EffectAnalysis(only_purity=True)
        #: values that nothing reads, but that turned out to have effects
        self.kept: set[tuple[Place, str]] = set()
        self.summaries: dict[object, Summary] = {}
        self.numbers: dict[Definition, dict[object, object]] = {}
        self.sweeps: dict[object, Sweep] = {}
        self.refusals: list[UnsupportedCode] = []
        self.refused: dict[object, list[UnsupportedCode]] = {}
        #: those of the last entry point, if they all lie in arms and so wait until one is taken
        self.deferred: UnsupportedCode | None = None
        #: each `try` and `while` that depends on variables, by its function and its span
        self.on_variables: set[tuple[Node, tuple[int, int]]] = set()
        #: the facts at the head of each loop when it was last visited
        self.loop_facts: dict[Site, Facts] = {}
        #: whether code may run inside a `try` on variables, so that what it raises matters
        self.catches = False
        #: whether the functions exist in this process; and how many branches of any kind are open
        self.is_live, self._branches = False, 0
        self._postponed: dict[object, bool] = {}
        self._size = 0
        self.round = 0
        #: the calls that lead to what is being lowered, each with its callee
        self.calls: list[tuple[Node, Definition]] = []
        self.entry: tuple[Definition, list[str]] | None = None

    def refuse(self, error: UnsupportedCode) -> UnsupportedCode:
        """One in another's code is reported at the user's own call, with its first cause."""
        file = error._place.file if error._place else ""
        own = [pair for pair in self.calls if not _is_foreign(pair[0].place.file)]
        if _is_foreign(file) and own:
            call, callee = own[-1]
            error = error._at_call(callee.name, call.place, is_ours(file))
        elif is_ours(file):
            error._place = None  # The line that is running will take its place.
        self.refusals.append(error)
        return error

    @contextlib.contextmanager
    def in_branch(self) -> Iterator[None]:
        self._branches += 1
        try:
            yield
        finally:
            self._branches -= 1

    def postpones(self, callee: Definition, call: object) -> bool:
        """Whether a callee is transformed only if this call of it runs.

        A package may offer dozens of methods behind one function, of which a call takes one.
        """
        if call not in self._postponed:
            is_optional = self.is_live and self._branches > 0 and not callee.owner
            is_optional &= is_installed(callee.node.place.file)
            size = self._size + _effort(callee.node)
            self._postponed[call] = is_optional and size > _EAGER_NODES
            self._size = self._size if self._postponed[call] else size
        return self._postponed[call]

    def note_try(self) -> None:
        self.heap.version += not self.catches
        self.catches = True

    def data_hint(self, b: Builder, node: Node) -> str:
        if self.entry is None or len(self.entry[1]) < 2:
            return ""
        definition, variables = self.entry
        own = b.definition is definition
        suspects = [name for name in variables if own and name in node.reads]
        kept = [name for name in variables if name not in suspects] if suspects else []
        kept = kept or variables[:1]
        data = " or ".join(f"`{name}`" for name in variables if name not in kept)
        return f" If {data} is data, name the variables: --wrt {','.join(kept)}, or wrt= in relax."

    def new_sweep(self, name: str, key: object) -> Sweep:
        if key not in self.sweeps:
            sweep, count = Sweep(f"`{name}`", stem := name.replace(".", "_")), 1
            while not self.names.taken.isdisjoint([sweep.forward, sweep.adjoint]):
                count += 1
                sweep.stem = f"{stem}_{count}"
            for taken in (self.names.taken, self.reserved):
                taken.update([sweep.forward, sweep.adjoint])
            self.sweeps[key] = sweep
        return self.sweeps[key]

    def transform(
        self,
        definition: Definition,
        facts: Sequence[Fact],
        captured: Sequence[str] = (),
        guarded: bool = False,
    ) -> Sweep:
        """The sweep of an entry point. Raises one error that lists every refusal."""
        parameters = [parameter.label for parameter in definition.parameters]
        self.entry = definition, [name for name, fact in zip(parameters, facts) if fact.level]
        while True:
            self.round += 1
            self.refused, version = {}, self.heap.version
            summary = self.specialise(definition, facts, list(captured), definition.node, guarded)
            if self.heap.version == version:
                break
        errors: dict[tuple[Place, str], UnsupportedCode] = {}
        for error in (error for found in self.refused.values() for error in found):
            errors.setdefault(
                (error._place or Place(), error._reason * (not error._first_cause)), error
            )
        self.deferred = None
        if errors:
            sure = {error._place for error in summary.blocking}
            ordered = sorted(errors, key=lambda key: (errors[key]._place not in sure, key))
            self.deferred, *others = map(errors.__getitem__, ordered)
            self.deferred._others = others
            if summary.blocking:
                raise self.deferred
        return summary.sweep

    def specialise(
        self,
        definition: Definition,
        facts: Sequence[Fact],
        captured: list[str],
        call: Node,
        guarded: bool,
        with_cells: bool = False,
    ) -> Summary:
        """`with_cells` is for a sweep that the runtime calls."""
        patterns = self.numbers.setdefault(definition, {})
        objects = tuple(bool(self.heap.reach(fact) & self.heap.objects) for fact in facts)
        key = patterns.setdefault(
            (*map(_pattern, facts), objects, with_cells, *captured), len(self.summaries)
        )
        if len(patterns) > MAX_PATTERNS:
            reason = "this recursion keeps changing the structure of its arguments"
            raise UnsupportedCode(reason, "Pass a list in place of a growing tuple.", call.place)
        if key not in self.summaries:
            self.summaries[key] = Summary(self.new_sweep(definition.name, key))
        summary = self.summaries[key]
        summary.sweep.is_called_with_cells |= with_cells
        own = [self._received(fact, (key, k)) for k, fact in enumerate(facts)]
        summary.recursive |= summary.open
        self.heap.version += guarded and not summary.guarded and summary.round == self.round
        summary.guarded |= guarded
        if summary.round < self.round:
            summary.round, summary.open = self.round, True
            outer, self.refusals = self.refusals, []
            visible = frozenset().union(*map(self.heap.reach, own))
            function = Function(definition, key, summary.guarded, visible)
            self.calls.append((call, definition))
            while not self._lowers(Builder(self, function), summary, own, captured):
                self.refusals = []
            self.calls.pop()
            self.refused[key], self.refusals = self.refusals, outer
            summary.open = False
        return summary

    def _received(self, fact: Fact, site: Site) -> Fact:
        """A parameter's fact, whose own site stands for those of all its arguments."""
        self.heap.alias(site, fact.sites)
        items = fact.items and tuple(self._received(f, (site, k)) for k, f in enumerate(fact.items))
        return replace(fact, sites=frozenset([site]), items=items)

    def _lowers(self, b: Builder, summary: Summary, facts: list[Fact], captured: list[str]) -> bool:
        try:
            self._lower(b, summary, facts, captured)
        except LowerAgain:
            return False
        return True

    def _lower(self, b: Builder, summary: Summary, facts: list[Fact], captured: list[str]) -> None:
        node, sweep = b.definition.node, summary.sweep
        names = b.names
        names.captured = set(captured)
        names.own |= names.captured
        names.taken |= names.captured
        names.renamed = {
            name: names.fresh(f"{name}_") for name in sorted(names.own & self.reserved)
        }
        parameters = [parameter.label for parameter in b.definition.parameters] + captured
        for name, fact in zip(parameters, facts):
            b.assign(name, fact)
        sweep.parameters = [b.name(names[name]) for name in parameters]
        if node.label == "async":
            b.refuse(node, "coroutines are not supported", "Use a plain `def`.")

        body = node.children[-1]
        is_costly = self.catches or any(own is node for own, _ in self.on_variables)
        if (
            is_costly
            and is_installed(node.place.file)
            and _branches_in_loops(node) > _MOST_BRANCHES
        ):
            reason = f"its loops have over {_MOST_BRANCHES} branches, beside a `try` or a `while`"
            b.refuse(node, reason, "If it solves equations, use subtangent.root.")
            body = syntax.block(body, [])
        if node.kind == "lambda":
            quoted = replace(syntax.make("return", body, [body]), quote=(body.place.text,))
            body = syntax.block(body, [quoted])
        remover = JumpRemover(names.fresh, b.is_on_variables)
        structured = remover.function(syntax.block(body, expanded(b, body.children)))
        liveness = Liveness(
            lambda value: (value.place, value.text) not in self.kept and _may_be_dropped(b, value)
        )
        liveness.pinned = {name for part in _read_later(b, body) for name in part.reads}
        b.notes.liveness = liveness
        b.lower_block(liveness.prune(structured, {remover.result})[0])
        result, sweep.results = Fact(), []
        if remover.result:
            value = b.lower(syntax.name(node, remover.result))
            if b.fact_of(remover.result).unbound:
                b.notes.unset.add(remover.result)
            result, sweep.results = _returned(b, value.fact), [value.node]
        starts: list[Code] = [Unset(making.name(name)) for name in sorted(b.notes.unset)]
        sweep.body, sweep.taken = starts + b.code, names.taken | names.own
        sweep.temporaries, summary.blocking = names.own - names.taken, b.blocking
        sweep.helpers = b.notes.helpers
        if b.blocking:  # Only a recursive call can lead here.
            sweep.body, sweep.results = [refusing(b, b.blocking[0])], []
        changes = list(dict.fromkeys(change._replace(root="") for change in b.changes))
        if summary.recursive:
            self.heap.version += (result, changes) != (summary.result, summary.changes)
        summary.result, summary.changes = result, changes


@functools.lru_cache(maxsize=1024)
def _effort(function: Node) -> int:
    """Its nodes. A loop is lowered several times."""
    parts = list(function.walk())
    return len(parts) + 3 * sum(len([*p.walk()]) for p in parts if p.kind in ("for", "while"))


def _branches_in_loops(function: Node) -> int:
    loops = [part for part in function.walk() if part.kind in ("for", "while")]
    return len({part for loop in loops for part in loop.walk() if part.kind in ("if", "try")})


def _is_foreign(file: str) -> bool:
    return is_ours(file) or is_installed(file)


def _may_be_dropped(b: Builder, value: Node) -> bool:
    if b.notes.has_try or (b.analysis.catches and b.function.guarded):  # It may raise, and matter.
        return value.kind in ("name", "literal", "unset")
    calls = [part for part in value.walk() if part.kind == "call"]
    return b.is_inert(value) and not any(inertness.may_raise(b, call) for call in calls)


def _read_later(b: Builder, body: Node) -> list[Node]:
    """The nested scopes that may read the function's names at any later time."""
    calls = [part for part in body.walk() if part.kind == "call" and part.of_kind("comprehension")]
    used_up = {part for call in calls if library.uses_up(b.callee(call)) for part in call.children}
    return [
        part
        for part in body.walk()
        if part.kind in ("def", "lambda", "class")
        or (part.kind == "comprehension" and part.label == "generator" and part not in used_up)
    ]


def _pattern(fact: Fact) -> object:
    items = None if fact.items is None else tuple(map(_pattern, fact.items))
    return fact.level, fact.reference, fact.boolean, items, fact.sites == {OUTSIDE}, fact.container


def _returned(b: Builder, fact: Fact) -> Fact:
    """A result's fact as the caller sees it. A nested function is out of its reach."""
    if getattr(fact.reference, "owner", None):
        return Fact(b.level(fact), fact.sites)
    items = fact.items and tuple(_returned(b, item) for item in fact.items)
    return replace(fact, items=items, element=None)
