"""Transform whole functions, once for each pattern of constant and variable arguments."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from ...runtime.errors import Place, UnsupportedCode
from ...runtime.libraries import is_installed, is_ours
from .. import making, syntax
from ..analysis.activity import ACTIVE, OUTSIDE, Fact, Heap, Site
from ..analysis.effects import EffectAnalysis
from ..analysis.flow import JumpRemover, Liveness
from ..ir import Code, Module, Sweep, Unset
from ..references import Definition, Library, Names
from ..syntax import Node
from . import expressions, inertness, library, statements
from .builder import Builder, Change, Function

#: Patterns of arguments for one function. Only a recursion that keeps nesting tuples has more.
MAX_PATTERNS = 200
_CONSTANT_ANNOTATION = re.compile(
    r"""['"]?((\w+\.)*Optional\[)?(\w+\.)*(int|bool|str|Callable|callable|FunctionType)\b"""
    r"""(\[.*\])?\]?(\s*\|\s*None)?['"]?""",
    re.DOTALL,
)
_QUIET = (Library("numpy.errstate"), Library("warnings.catch_warnings"))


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


class Analysis:
    """Transforms functions and all that they call."""

    # The parts of lowering call each other back through these two.
    lower_expression = staticmethod(expressions.lower)
    lower_block = staticmethod(statements.lower_block)

    def __init__(
        self, module: Module, names: Names, reserved: set[str], uses_registers: bool
    ) -> None:
        self.module, self.names, self.reserved = module, names, reserved
        #: False keeps every value in a cell, which assumes nothing about its type or rank.
        self.uses_registers = uses_registers
        self.heap, self.effects = Heap(), EffectAnalysis(only_purity=True)
        #: values that nothing reads, but that turned out to have effects
        self.kept: set[Node] = set()
        self.summaries: dict[object, Summary] = {}
        self.numbers: dict[Definition, dict[object, object]] = {}
        self.sweeps: dict[object, Sweep] = {}
        self.refusals: list[UnsupportedCode] = []
        self.refused: dict[object, list[UnsupportedCode]] = {}
        self.round = 0
        #: the calls that lead to what is being lowered, each with its callee
        self.calls: list[tuple[Node, Definition]] = []
        self.entry: tuple[Definition, list[str]] | None = None

    def refuse(self, error: UnsupportedCode) -> None:
        """One in another's code is reported at the user's own call, with its first cause."""
        file = error._place.file if error._place else ""
        own = [pair for pair in self.calls if not _is_foreign(pair[0].place.file)]
        if _is_foreign(file) and own:
            call, callee = own[-1]
            reason = f"`{callee.name}` cannot be relaxed: {error._reason}"
            advice = error._advice if is_ours(file) else f"That is at {error._place}."
            error = UnsupportedCode(reason, advice, call.place)
            error._is_inside = True
        elif is_ours(file):
            error._place = None  # The line that is running will take its place.
        self.refusals.append(error)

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
            sweep = self.specialise(
                definition, facts, list(captured), definition.node, guarded
            ).sweep
            if self.heap.version == version:
                break
        errors: dict[tuple[Place, str], UnsupportedCode] = {}
        for error in (error for found in self.refused.values() for error in found):
            errors.setdefault(
                (error._place or Place(), error._reason * (not error._is_inside)), error
            )
        if errors:
            first, *others = [errors[key] for key in sorted(errors)]
            first._others = others
            raise first
        return sweep

    def specialise(
        self,
        definition: Definition,
        facts: Sequence[Fact],
        captured: list[str],
        call: Node,
        guarded: bool,
    ) -> Summary:
        patterns = self.numbers.setdefault(definition, {})
        objects = tuple(bool(self.heap.reach(fact) & self.heap.objects) for fact in facts)
        key = patterns.setdefault((*map(_pattern, facts), objects, *captured), len(self.summaries))
        if len(patterns) > MAX_PATTERNS:
            reason = "this recursion keeps changing the structure of its arguments"
            raise UnsupportedCode(reason, "Pass a list in place of a growing tuple.", call.place)
        if key not in self.summaries:
            self.summaries[key] = Summary(self.new_sweep(definition.name, key))
        summary = self.summaries[key]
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
            self._lower(Builder(self, function), summary, own, captured)
            self.calls.pop()
            self.refused[key], self.refusals = self.refusals, outer
            summary.open = False
        return summary

    def _received(self, fact: Fact, site: Site) -> Fact:
        """A parameter's fact, whose own site stands for those of all its arguments."""
        self.heap.alias(site, fact.sites)
        items = fact.items and tuple(self._received(f, (site, k)) for k, f in enumerate(fact.items))
        return replace(fact, sites=frozenset([site]), items=items)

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
        if node.kind == "lambda":
            quoted = replace(syntax.make("return", body, [body]), quote=(body.place.text,))
            body = syntax.block(body, [quoted])
        remover = JumpRemover(names.fresh, lambda statement: _is_quiet(b, statement))
        structured = remover.function(body)
        liveness = Liveness(lambda value: value not in self.kept and _may_be_dropped(b, value))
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
        sweep.temporaries = names.own - names.taken
        changes = list(dict.fromkeys(change._replace(root="") for change in b.changes))
        if summary.recursive:
            self.heap.version += (result, changes) != (summary.result, summary.changes)
        summary.result, summary.changes = result, changes


def _is_foreign(file: str) -> bool:
    return is_ours(file) or is_installed(file)


def _may_be_dropped(b: Builder, value: Node) -> bool:
    calls = [part for part in value.walk() if part.kind == "call"]
    return b.is_inert(value) and not any(inertness.may_raise(b, call) for call in calls)


def _read_later(b: Builder, body: Node) -> list[Node]:
    """The nested scopes that may read the function's names at any later time."""
    calls = [part for part in body.walk() if part.kind == "call"]
    used_up = {part for call in calls if library.uses_up(b.callee(call)) for part in call.children}
    return [
        part
        for part in body.walk()
        if part.kind in ("def", "lambda", "class")
        or (part.kind == "comprehension" and part.label == "generator" and part not in used_up)
    ]


def _is_quiet(b: Builder, statement: Node) -> bool:
    return all(
        part.kind == "call" and b.reference(part.children[0]) in _QUIET
        for part in statement.children[:-1]
    )


def _pattern(fact: Fact) -> object:
    items = None if fact.items is None else tuple(map(_pattern, fact.items))
    return fact.level, fact.reference, fact.boolean, items, fact.sites == {OUTSIDE}, fact.container


def _returned(b: Builder, fact: Fact) -> Fact:
    """A result's fact as the caller sees it. A nested function is out of its reach."""
    if getattr(fact.reference, "owner", None):
        return Fact(b.level(fact), fact.sites)
    items = fact.items and tuple(_returned(b, item) for item in fact.items)
    return replace(fact, items=items, element=None)
