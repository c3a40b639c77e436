"""Lower calls of library functions: those that compute, move values, or only ask about them."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace

from ...twins import may_have_twin
from .. import making, syntax
from ..analysis import purity
from ..analysis.activity import ACTIVE, ARRAY, CONSTANT, LIST, MIXED, OUTSIDE, Fact
from ..references import Library, Reference
from ..syntax import Node
from . import branching, comprehensions, handlers, inertness, rewrites
from .builder import Builder, Operand
from .operands import as_written, asked, bare, lower_all, made_here, rewrapped
from .unknown import call_at_run_time, on_constants

#: Methods of random generators, whose results are new arrays.
DRAWS = ("normal", "uniform", "random", "standard_normal", "rand", "randn")


def _names(text: str) -> frozenset[str]:
    return frozenset(text.replace("np.", "numpy.").split())


#: Functions that only move values. Each has this many leading arguments that may be variables.
_MOVING = {
    **dict.fromkeys(_names(
        "np.reshape np.ravel np.transpose np.squeeze np.expand_dims np.atleast_1d np.atleast_2d "
        "np.swapaxes np.moveaxis np.flip np.flipud np.fliplr np.broadcast_to np.split np.diag "
        "np.array_split np.hsplit np.vsplit np.diagonal np.concatenate np.concat np.stack "
        "np.hstack np.vstack np.dstack np.column_stack np.roll np.repeat np.tile np.take np.delete "
        "np.triu np.tril np.ascontiguousarray builtins.list builtins.tuple builtins.reversed "
        "builtins.iter builtins.next builtins.enumerate copy.copy copy.deepcopy itertools.pairwise "
        "itertools.combinations itertools.permutations itertools.islice np.block "
        "itertools.combinations_with_replacement subtangent.checkpoint"
    ), 1),
    **dict.fromkeys(_names(
        "builtins.zip builtins.dict functools.partial np.meshgrid np.broadcast_arrays "
        "itertools.product itertools.chain"
    ), 1000),
    "numpy.append": 2,
}  # fmt: skip
#: Those of them that always return a new array.
_COPYING = _names(
    "np.concatenate np.concat np.stack np.hstack np.vstack np.dstack np.column_stack np.roll "
    "np.block np.repeat np.tile np.take np.delete np.triu np.tril np.append copy.deepcopy"
)
#: Those that make a new container of the same items.
_SHALLOW = _names("builtins.list builtins.tuple builtins.dict copy.copy")
#: Functions that ask only about shapes; about types; or, through an example, about dtypes.
_SHAPE_QUERIES = _names("builtins.len np.shape np.ndim np.size")
_TYPE_QUERIES = _names(
    "builtins.isinstance builtins.type builtins.hasattr builtins.callable np.isscalar np.iterable "
    "np.iscomplexobj np.isrealobj"
)
_LIKE = _names("np.zeros_like np.ones_like np.empty_like")
#: Functions that take all the items of an iterable before any other code runs.
_USING_UP = _names(
    "builtins.list builtins.tuple builtins.dict builtins.set builtins.frozenset builtins.sum "
    "builtins.min builtins.max builtins.sorted math.fsum math.prod np.fromiter"
)
#: With this many arguments, these use the names of their caller.
_REFLECTING = {
    **dict.fromkeys(_names("builtins.globals builtins.locals builtins.vars builtins.dir"), 0),
    **dict.fromkeys(_names("builtins.eval builtins.exec"), 1),
}
_QUANTIFIERS = {"builtins.any": "or", "builtins.all": "and"}
_SPECIAL = _names("builtins.min builtins.max builtins.map functools.reduce np.where math.hypot")


@functools.cache
def known_names() -> dict[str, list[str]]:
    """The dotted names above, under each `__name__` that their function may have."""
    known: dict[str, list[str]] = {}
    every = sorted(
        {*handlers.HANDLERS, *_MOVING, *_SHAPE_QUERIES, *_TYPE_QUERIES, *_LIKE, *_SPECIAL}
    )
    for dotted in [*every, "subtangent.relax"]:
        known.setdefault(dotted.rpartition(".")[2], []).append(dotted)
    return known


def uses_up(callee: Reference | None) -> bool:
    return isinstance(callee, Library) and callee.dotted in _USING_UP | _QUANTIFIERS.keys()


def constant_argument(b: Builder, argument: Node, value: Operand, name: str) -> Operand:
    if not b.level(value):
        return value
    what = f"this argument of `{name.removeprefix('builtins.')}`"
    return rewrapped(value, b.constant(argument, bare(value), what, "It must be a constant."))


def refuse_reflection(b: Builder, call: Node) -> Operand:
    reason = f"`{call.children[0].label}` finds names as the code runs, and the sweeps have others"
    return b.refuse(call, reason, "Write the names out, or do this in a helper on constants.")


def lower(b: Builder, node: Node, dotted: str, share: bool) -> Operand:
    """Lower a call of a library function."""
    arguments = list(node.children[1:])
    plain = not node.of_kind("keyword", "starred")
    if dotted.startswith("subtangent.") and dotted.endswith(".left_to_right"):
        # The copy of a function in a generated module has this in place of a very long sum.
        operators = [symbol.label.strip('"') for symbol in arguments[1::2]]
        return b.lower(syntax.chain(node, arguments[::2], operators), share)
    if len(arguments) == _REFLECTING.get(dotted):
        return refuse_reflection(b, node)
    for argument in arguments if uses_up(Library(dotted)) else ():
        comprehensions.consume(b, argument, node if dotted in _QUANTIFIERS else None)
    if dotted == "builtins.super" and not arguments:  # The sweep is no method, so it must say more.
        owner = [
            syntax.name(node, name) for name in ("__class__", b.definition.parameters[0].label)
        ]
        call = b.verbatim(syntax.call(node, node.children[0], owner))
        return Operand(call, b.fact_of(owner[1].label).join(Fact()))
    if (
        dotted == "numpy.select"
        and not b.is_constant(node)
        and (nested := rewrites.selection(node))
    ):
        return b.lower(nested)
    if plain and not b.is_constant(node):
        if dotted == "numpy.where" and len(arguments) == 3:
            return branching.lower_where(b, node, *arguments)
        if dotted == "builtins.map" and len(arguments) > 1:
            zipped = rewrites.library_call(node, "builtins.zip", arguments[1:])
            return comprehensions.mapped(b, node, zipped)
        if dotted == "functools.reduce" and len(arguments) in (2, 3):
            return comprehensions.reduced(b, node)
        is_generator = len(arguments) == 1 and arguments[0].label == "generator"
        if dotted in _QUANTIFIERS and is_generator and arguments[0].kind == "comprehension":
            return comprehensions.quantified(b, arguments[0], _QUANTIFIERS[dotted])
        if (
            dotted == "builtins.sum"
            and len(arguments) == 2
            and arguments[1].kind in ("list", "tuple")
        ):
            return comprehensions.concatenated(b, node, *arguments)
        is_total = dotted in ("builtins.sum", "math.fsum", "math.prod") and len(arguments) in (1, 2)
        if is_total and arguments[0].label in ("generator", "list") and arguments[0].children:
            if arguments[0].kind == "comprehension" and _varies(b, arguments[0]):
                operator, neutral = ("*", "1") if dotted == "math.prod" else ("+", "0")
                start = arguments[1] if arguments[1:] else syntax.literal(node, neutral)
                return comprehensions.accumulated(b, arguments[0], operator, start)
    values = lower_all(b, arguments, dotted in handlers.ELEMENTWISE)
    if purity.may_iterate(dotted):  # An iterator gives its items only once.
        values = [
            replace(value, effect=True) if inertness.may_be_foreign(b, part) else value
            for part, value in zip(arguments, values)
        ]
    if dotted in _QUANTIFIERS and any(map(b.level, values)):
        comprehensions.refuse_iterators(b, _read_again(b, node))
    if dotted in _MOVING:
        return _moved(b, node, dotted, values)
    if dotted in _TYPE_QUERIES and plain and values and b.level(values[0]):
        rest = [constant_argument(b, *pair, dotted) for pair in zip(arguments[1:], values[1:])]

        def question(name: Node) -> Node:
            return making.call(_callee(b, node).node, name, *(value.node for value in rest))

        return asked(b, values[0], question, dotted != "builtins.type")
    if (
        dotted == "builtins.getattr"
        and plain
        and len(values) in (2, 3)
        and any(map(b.level, values))
    ):
        values[1] = constant_argument(b, arguments[1], values[1], dotted)
        sites = frozenset().union(*(b.heap.part(value.fact).sites for value in values))
        return replace(b.step(node, "attribute", values), fact=Fact(MIXED, sites))
    if dotted in _LIKE and values and b.level(values[0]) and arguments[0].kind != "keyword":
        values[0] = b.through("example", values[0], Fact())
    if dotted in _SHAPE_QUERIES or not any(map(b.level, values)):
        return _on_constants(b, node, dotted, values)
    if dotted in ("builtins.min", "builtins.max", "math.hypot"):
        return _of_many(b, node, dotted, values)
    if dotted in handlers.HANDLERS:
        return apply(b, node, dotted, values, arguments, share)
    if may_have_twin(dotted) or dotted.endswith((".NonlinearConstraint", ".object.__setattr__")):
        return call_at_run_time(b, node, _callee(b, node), values)
    if max(map(b.level, values)) == ACTIVE:
        return handlers.refuse_function(b, node, dotted)
    checked = [constant_argument(b, *pair, dotted) for pair in zip(arguments, values)]
    return _on_constants(b, node, dotted, checked)


def _read_again(b: Builder, call: Node) -> set[str]:
    """The names that are arguments of a call, and whose objects other code may use after it."""
    uses = [part for part in b.definition.node.walk() if part.kind == "name"]
    return {
        name
        for name in (part.label for part in call.children[1:] if part.kind == "name")
        if b.scope.loops
        or b.is_shared(b.names[name], b.fact_of(name), set(b.facts))
        or any(use.label == name and use.span[0] > call.span[1] for use in uses)
    }


def _varies(b: Builder, comprehension: Node) -> bool:
    """Whether the items depend on variables, rather than only their number on a shape."""
    sized = {
        part.children[-1]
        for part in comprehension.walk()
        if (part.kind == "attribute" and part.label in ("size", "shape"))
        or (part.kind == "call" and part.children[0].label == "len")
    }
    names = [part for part in comprehension.walk() if part.kind == "name" and part not in sized]
    return any(name.label in comprehension.reads and not b.is_constant(name) for name in names)


def _callee(b: Builder, node: Node) -> Operand:
    callee = node.children[0]
    if callee.kind == "library":
        return Operand(b.mc[callee.label.rpartition(".")[2]])
    return Operand(b.verbatim(callee))


def _on_constants(b: Builder, node: Node, dotted: str, values: list[Operand]) -> Operand:
    if node.children[0].kind == "library":  # a rewrite met what only looked like a variable
        return apply(b, node, dotted, values, node.children[1:])
    label = dotted if purity.is_pure(dotted, node) else ""
    value = as_written(node, [_callee(b, node), *values], Fact(), label)
    by_node = dict(zip(node.children[1:], values))
    if not (purity.is_trusted(dotted) and inertness.calls_only_pure(b, node, dotted)):
        return on_constants(b, node, _callee(b, node), values)
    for argument in purity.changed_arguments(dotted, node):
        b.change(b.heap.part(by_node[argument].fact), CONSTANT)
        for stored in values:
            b.heap.hold(b.heap.same(by_node[argument].fact), stored.fact)
    if purity.state_changed(dotted):
        b.expose([])
    value = replace(value, effect=value.effect or not purity.is_pure(dotted, node))
    if dotted in _SHAPE_QUERIES or dotted.startswith("math.") or dotted == "builtins.range":
        return value
    if not purity.may_share(dotted, node):
        boolean = dotted in _TYPE_QUERIES and dotted != "builtins.type"
        container = ARRAY * (
            purity.makes_an_array(dotted, node) and dotted not in handlers.HANDLERS
        )
        return made_here(b, node, replace(value, fact=Fact(boolean=boolean, container=container)))
    sites = frozenset().union(b.site(node), *(b.heap.reach(v.fact) for v in values))
    if purity.is_lazy(dotted) and node not in b.notes.consumed:
        b.heap.grow(b.heap.foreign, b.site(node))
    value = replace(value, fact=Fact(sites=sites))
    if not (b.heap.levels.keys() & b.site(node) and dotted.startswith(("numpy.", "scipy."))):
        return value
    if OUTSIDE not in sites or dotted.startswith("scipy."):
        return b.through("widen", value)
    # A copy would part it from the object that outlives the call, if it is that object.
    if not b.is_inert(node) and not purity.changed_arguments(dotted, node):
        return value
    b.notes.rewrites += 1
    return replace(value, node=b.mc("widen_if_new", value.node, bare(values[0]).node))


def _moved(b: Builder, node: Node, dotted: str, values: list[Operand]) -> Operand:
    count = _MOVING[dotted]
    data = values[:count]
    rest = zip(node.children[1 + count :], values[count:])
    values = data + [constant_argument(b, part, value, dotted) for part, value in rest]
    levels = {b.level(value) for value in data} or {CONSTANT}
    level = max(levels) if len(levels) == 1 or dotted == "numpy.append" else MIXED
    sites = frozenset().union(*(b.heap.part(value.fact).sites for value in data))
    elements = tuple(b.heap.element(value.fact) for value in data)
    fact = Fact(level, frozenset() if dotted in _COPYING else sites)
    if dotted == "builtins.enumerate" and data:
        fact = replace(fact, element=Fact(min(level, MIXED), sites, (Fact(), elements[0])))
    elif dotted == "builtins.zip" and not node.of_kind("starred", "keyword"):
        fact = replace(fact, element=Fact(level, sites, elements))
    elif dotted in ("builtins.reversed", "subtangent.checkpoint") and data:
        fact = replace(fact, element=elements[0])
    elif dotted in _SHALLOW:
        b.heap.hold(b.site(node), fact)
        fact = Fact(level, b.site(node))
    is_list = dotted in ("builtins.list", "builtins.tuple")
    fact = replace(fact, container=ARRAY if dotted.startswith("numpy.") else LIST * is_list)
    value = as_written(node, [_callee(b, node), *values], fact, dotted)
    if purity.is_lazy(dotted) and node not in b.notes.consumed:
        b.heap.grow(b.heap.foreign, b.site(node))
        value = replace(value, fact=replace(fact, sites=fact.sites | b.site(node)))
    if dotted in ("copy.copy", "copy.deepcopy") and data:  # The copy is of the same sort.
        for sort in (b.heap.foreign, b.heap.objects):
            known = sort | {OUTSIDE} if sort is b.heap.foreign else sort
            b.heap.grow(sort, b.site(node) if b.heap.reach(data[0].fact) & known else ())
    if dotted == "builtins.next":
        b.change(data[0].fact if data else Fact(), CONSTANT)
        return replace(value, effect=True)
    if dotted == "copy.deepcopy" and data and b.holds_objects(data[0].fact):
        b.heap.hold(b.site(node), Fact(sites=b.site(node)))  # its parts are new objects too
    if dotted in _COPYING or dotted == "copy.copy":
        return made_here(b, node, value)
    if dotted.startswith("numpy.") and data and OUTSIDE not in b.heap.same(data[0].fact):
        return made_here(b, node, value)
    return value


def _of_many(b: Builder, node: Node, dotted: str, values: list[Operand]) -> Operand:
    """min, max and math.hypot, of several arguments or of one iterable."""
    if keywords := node.of_kind("keyword"):
        reason = f"`{keywords[0].label}=` is not supported where the values depend on variables"
        return b.refuse(keywords[0], reason, "Take the min or max of the values themselves.")
    name = dotted.rpartition(".")[2]
    if name != "hypot" and len(values) > 1 and not node.of_kind("starred"):
        return functools.reduce(lambda x, y: b.step(node, name, [x, y]), values)
    listed = values[0]
    if name == "hypot" or node.of_kind("starred"):
        fact = Fact(max(map(b.level, values)))
        listed = Operand(making.list_of([value.node for value in values]), fact)
    operation = "math_hypot" if name == "hypot" else f"{name}_of"
    return b.step(node, operation, [b.through("items", listed), Operand.literal("0")])


def apply(
    b: Builder,
    node: Node,
    dotted: str,
    values: Sequence[Operand],
    arguments: Sequence[Node],
    share: bool = False,
) -> Operand:
    """Match lowered arguments to a function's parameters and run its handler."""
    declared, handler = handlers.HANDLERS[dotted]
    names = [name.rstrip("?") for name in declared]
    given = {
        (part.label if part.kind == "keyword" else "".join(names[k : k + 1])): (part, value)
        for k, (part, value) in enumerate(zip(arguments, values))
    }
    shown = dotted.removeprefix("builtins.")
    for name, (part, _) in given.items():
        inner = part.children[0] if part.kind == "keyword" else part
        if part.kind == "starred":
            return b.refuse(part, f"a starred argument of {shown}", "Write the arguments out.")
        if name == "copy" and dotted in ("numpy.array", "numpy.astype") and inner.text == "True":
            continue
        if name not in names or (name == "out" and inner.text != "None"):
            reason = f"this argument of {shown} is not supported on variables"
            return b.refuse(part, reason, "Leave it out, and assign or select the result instead.")
    if missing := [name for name in declared if name[-1] != "?" and name not in given]:
        return b.refuse(node, f"{shown} lacks its argument `{missing[0]}`", "Pass it by position.")
    ordered = [name for name in names if name in given]
    lowered = {name: bare(given[name][1]) for name in ordered}
    return handler(
        handlers.Arguments(b, node, dotted, lowered, {n: given[n][0] for n in ordered}, share)
    )
