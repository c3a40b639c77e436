"""Lower expressions: arithmetic on variables becomes steps, and the rest stays as written."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from .. import making, syntax
from ..analysis.activity import ACTIVE, ARRAY, CONSTANT, LIST, MIXED, OUTSIDE, Fact
from ..recursion import recursive
from ..references import Library, Method
from ..syntax import COMPARISONS, Node
from . import branching, calls, comprehensions, masks, rewrites
from .binding import bind
from .builder import Builder, Operand
from .operands import (
    as_written,
    asked,
    function_fact,
    indexed,
    lower_all,
    made_here,
    operate,
    special,
    stand_in,
)


@recursive
def lower(b: Builder, node: Node, share: bool = False) -> Operand:
    if b.assumed and node.key in b.assumed:
        return b.assumed[node.key][1]
    if node.kind in ("chain", "call"):
        node = rewrites.rewritten(b, node)
    return _LOWERERS.get(node.kind, _opaque)(b, node, share)


def _name(b: Builder, node: Node, share: bool) -> Operand:
    fact = replace(b.fact_of(node.label), unbound=False)
    # An operand of arithmetic is checked when the code runs. Any other use may run foreign code.
    is_foreign = not share and bool(b.heap.foreign and b.heap.reach(fact) & b.heap.foreign)
    if is_foreign:
        b.suspect(b.heap.reach(fact))
    name = b.verbatim(node)
    if OUTSIDE in b.heap.escaped and not fact.reference and node.label not in b.names.own:
        # A call may assign it, so it must be read in its turn, as any other expression is.
        name = making.group(name) if b.definition.scope.may_rebind(node.label) else name
    return Operand(name, fact, is_foreign and not b.level(fact))


def _literal(b: Builder, node: Node, share: bool) -> Operand:
    return Operand(node, Fact(boolean=node.label in ("True", "False")))


def _lowered(b: Builder, node: Node, share: bool) -> Operand:
    fact = b.facts.get(node.label, Fact())
    if not share and b.heap.reach(fact) & b.heap.foreign:
        b.suspect(b.heap.reach(fact))
    return Operand(b.name(node.label), fact)


def _opaque(b: Builder, node: Node, share: bool) -> Operand:
    if node.kind == "yield":
        return b.refuse(node, "generators and coroutines are not supported", "Return a list.")
    if not b.is_constant(node):
        return b.refuse(
            node, "this expression cannot depend on a variable", "Use numbers, lists and arrays."
        )
    if not b.is_inert(node):
        b.expose(map(b.fact_of, node.reads))
    return Operand(b.verbatim(node), Fact(sites=b.site(node)), True)


def _wrapped(b: Builder, node: Node, share: bool) -> Operand:
    inner = b.lower(node.children[0], share)
    return as_written(node, [inner], inner.fact)


def _attribute(b: Builder, node: Node, share: bool) -> Operand:
    owner = b.lower(node.children[0])
    level = b.level(owner)
    is_object = bool(level and b.heap.same(owner.fact) & b.heap.objects)
    if node.label in ("shape", "size", "ndim") and not is_object:
        return as_written(node, [owner], Fact())
    if level and node.label in ("dtype", "itemsize", "nbytes") and not is_object:
        return as_written(node, [b.through("example", owner)], Fact())
    if level and node.label == "__class__":
        return asked(b, owner, lambda name: making.attribute(name, "__class__"), False)
    if is_object:
        value = b.step(node, "attribute", [owner, Operand(making.string(node.label))])
        sites = b.heap.part(owner.fact).sites
        return replace(value, fact=Fact(MIXED, sites))
    if level and node.label == "imag":
        return b.through("imaginary", owner, Fact(sites=b.site(node)))
    if level == ACTIVE and node.label in ("base", "data"):
        return b.refuse(node, f"`.{node.label}` of a variable is not supported", "Leave it out.")
    member = getattr(owner.fact.reference, "member", None)
    reference = member(node.label) if member else None
    # A bound method that is not called at once is looked up when it is.
    fact = replace(
        b.heap.part(owner.fact), reference=None if isinstance(reference, Method) else reference
    )
    if node.label not in ("T", "mT", "real", "flat"):
        fact = replace(fact, level=min(fact.level, MIXED), boolean=False)
    return as_written(node, [owner], fact)


def _keeps_an_axis(subscript: Node) -> bool:
    indices = [index.label for index in subscript.children[1:]]
    return ":" in "".join(subscript.pieces) or "None" in indices or "..." in indices


def _subscript(b: Builder, node: Node, share: bool) -> Operand:
    library = b.reference(node.children[0])
    if getattr(library, "dotted", "") in ("numpy.r_", "numpy.c_") and not b.is_constant(node):
        return b.refuse(node, "np.r_ and np.c_ are not supported", "Use np.hstack.")
    parts = indexed(b, node)
    owner, fact = parts[0].fact, b.heap.part(parts[0].fact)
    position = node.children[1].text if node.label == "item" else ""
    if position.lstrip("-").isdecimal() and owner.items is not None:
        if -len(owner.items) <= int(position) < len(owner.items):
            fact = owner.items[int(position)]
    elif node.label == "slice" and _keeps_an_axis(node):
        fact = replace(fact, container=owner.container or ARRAY)
    elif node.children[1].is_text():
        fact = replace(fact, level=min(fact.level, MIXED))
    return as_written(node, parts, fact)


def _display(b: Builder, node: Node, share: bool) -> Operand:
    parts = lower_all(b, node.children)
    levels = {b.level(part) for part in parts}
    level = levels.pop() if len(levels) == 1 else MIXED if levels else CONSTANT
    if level and node.kind == "set":
        return b.refuse(node, "a set cannot hold values that depend on variables", "Use a list.")
    site = b.site(node)
    for part in parts:
        b.heap.hold(site, part.fact)
    known = node.kind == "tuple" and not node.of_kind("starred")
    items = tuple(_shallow(part.fact) for part in parts) if known else None
    container = LIST * (node.kind in ("list", "tuple"))
    value = as_written(node, parts, Fact(level, site, items, container=container))
    is_bare = node.label == "bare"
    return replace(value, node=making.tuple_of(value.node.children)) if is_bare else value


def _shallow(fact: Fact, depth: int = 3) -> Fact:
    """Forget deep structure, or a loop that nests tuples would never reach a fixed point."""
    if fact.items is None:
        return fact
    return replace(fact, items=tuple(_shallow(i, depth - 1) for i in fact.items) if depth else None)


def _chain(b: Builder, node: Node, share: bool) -> Operand:
    """Each operand is joined as soon as it is known, since the next may change the last."""
    if node.operators == ("&",) and [child.label for child in node.children].count("~") == 1:
        b.notes.beside_a_condition.update(node.children)
    constants = [b.lower(node.children[0], True)]
    result = constants[0] if b.level(constants[0]) else None
    for k, child in enumerate(node.children[1:], 1):
        position, changes = len(b.code), len(b.changes)
        operand = b.lower(child, True)
        overtakes = len(b.code) > position and (
            bool(child.binds)
            or len(b.changes) > changes
            or any(part.effect for part in ([result] if result else constants))
        )
        if result is None and not (b.level(operand) or overtakes):
            constants.append(operand)
            continue
        result = result or _joined(b, node, constants)
        if overtakes and (child.binds or not result.is_atom()):
            result = b.copied(result, position)
        operator, last = node.operators[k - 1], k == len(node.children) - 1
        if b.level(result) or b.level(operand):
            at = replace(node, place=child.place) if child.place.line > node.place.line else node
            result = operate(b, at, operator, result, operand, share or not last)
        else:
            joined = making.binary(result.node, operator, operand.node)
            b.heap.hold(b.site(node), b.heap.part(result.fact.join(operand.fact)))
            result = made_here(b, node, Operand(joined, effect=operand.effect or result.effect))
    return result or made_here(b, node, _joined(b, node, constants))


def _joined(b: Builder, node: Node, parts: Sequence[Operand]) -> Operand:
    """The first operands of a chain, which are constants, as they were written."""
    count = len(parts)
    if count == 1:
        return parts[0]
    operators = set(node.operators[: count - 1])
    boolean = all(part.fact.boolean for part in parts) and operators <= {"&", "|", "^", "*"}
    children = tuple(part.node for part in parts)
    chain = replace(node, children=children)
    if count < len(node.children):
        chain = making.chain(children, node.operators[: count - 1])
    for child, part in zip(node.children, parts) if operators <= {"+", "*", "|"} else ():
        if child.kind in ("list", "tuple", "comprehension") or b.holds_objects(part.fact):
            b.heap.hold(b.site(node), b.heap.part(part.fact))
    sites = b.site(node) if count < len(node.children) else frozenset()
    kinds = {part.fact.container for part in parts}
    fact = Fact(sites=sites, boolean=boolean, container=ARRAY if ARRAY in kinds else max(kinds))
    short = making.with_short_chains(chain, b.mc) if count > making.LONGEST_CHAIN else chain
    return Operand(short, fact, any(part.effect for part in parts))


def _unary(b: Builder, node: Node, share: bool) -> Operand:
    if node.label == "not":
        value = branching.condition(b, node.children[0])
    else:
        value = b.lower(node.children[0], True)
    if not b.level(value):
        boolean = node.label == "not"  # ~True is -2
        result = as_written(node, [value], Fact(boolean=boolean))
        return result if node.children[0].kind == "literal" else made_here(b, node, result)
    if node.label == "-":
        return b.step(node, "neg", [value], share=share)
    if node.label != "not" and b.analysis.takes_objects and not value.fact.boolean:
        return special(b, node, node.label, value)
    if node.label == "+":
        return b.step(node, "mul", [Operand.literal("1"), value], share=share)
    if not value.fact.boolean and b.level(value) == MIXED:  # It may be a constant, or an object.
        checked = b.constant(
            node, value, "the operand of `~`", "Compare first, as in ~(x > 0).", True
        )
        return made_here(b, node, as_written(node, [checked], Fact()))
    if not value.fact.boolean:
        return b.refuse(node, "`~` applies to conditions only", "Compare first, as in ~(x > 0).")
    # Beside another condition, Python's ~True and ~False still have the right last bit.
    lenient = node in b.notes.beside_a_condition
    operation = "negation" if node.label == "not" else "logical_not" if lenient else "invert"
    return b.step(node, operation, [value], boolean=True, share=share)


def _is_type_call(b: Builder, node: Node) -> bool:
    is_call = node.kind == "call" and len(node.children) == 2 and not b.is_constant(node)
    return is_call and b.callee(node) == Library("builtins.type")


def _compare_type(b: Builder, node: Node, call: Node) -> Operand:
    """type(v) is ..., as one question: the type alone may be in doubt where the answer is not."""
    subject = b.lower(call.children[1])

    def question(name: Node) -> Node:
        typed = making.call(b.verbatim(call.children[0]), name)
        parts = (typed if part is call else b.verbatim(part) for part in node.children)
        return replace(node, children=tuple(parts))

    return asked(b, subject, question, True)


def _compare_in_turn(b: Builder, node: Node) -> Operand:
    """a < b < c as `a < b and b < c`, which leaves c alone where the first test fails."""
    first, middle, *rest = node.children
    if not b.is_inert(node):
        lowered = lower_all(b, [first, middle])
        if node.binds:  # A later part may assign the name that an earlier one is.
            lowered = list(map(b.copied, lowered))
        first, middle = (stand_in(b, *pair) for pair in zip((first, middle), lowered))
    left = syntax.comparison(node, [first, middle], node.operators[:1])
    right = syntax.comparison(node, [middle, *rest], node.operators[1:])
    both = syntax.make("boolean", node, [left, right], ["", " and ", ""], "and")
    b.notes.rewrites += 1
    return branching.short_circuit(b, both, as_condition=False)


def _membership(b: Builder, node: Node, parts: list[Operand]) -> Operand:
    if node.children[0].is_text():  # a key of a dict
        return as_written(node, parts, Fact(boolean=True))
    found = b.step(node, "contains", parts, boolean=True)
    if node.operators == ("not in",):
        found = b.step(node, "negation", [found], boolean=True)
    return replace(found, fact=replace(found.fact, level=MIXED))


def _compare(b: Builder, node: Node, share: bool) -> Operand:
    varying = [child for child in node.children if not b.is_constant(child)]
    if len(varying) == 1 and _is_type_call(b, varying[0]) and b.is_inert(node):
        return _compare_type(b, node, varying[0])
    may_fail = any(
        part.kind == "call" or part.kind == "chain" or part.kind == "subscript" or part.binds
        for child in node.children[2:]
        for part in child.walk()
    )
    if may_fail and (varying or node.binds):
        return _compare_in_turn(b, node)
    if node.operators in (("in",), ("not in",)) and varying and node.children[1].kind == "set":
        listed = replace(node.children[1], kind="list")  # A set cannot hold a variable.
        pieces = ("[", *[", "] * (len(listed.children) - 1), "]")
        node = replace(node, children=(node.children[0], replace(listed, pieces=pieces)))
    parts = lower_all(b, node.children, set(node.operators) <= set(COMPARISONS))
    is_identity = set(node.operators) <= {"is", "is not"}
    if not any(map(b.level, parts)) or (is_identity and any(x.is_literal("None") for x in parts)):
        may_be_array = not is_identity and any(part.fact.sites for part in parts)
        sites = b.site(node) if may_be_array else frozenset()
        return as_written(node, parts, Fact(sites=sites, boolean=True))
    if is_identity and len(parts) == 2:
        same = b.step(node, "identical", parts, boolean=True)
        if node.operators == ("is not",):
            same = b.step(node, "negation", [same], boolean=True)
        return replace(same, fact=replace(same.fact, level=MIXED))
    if node.operators in (("in",), ("not in",)):
        return _membership(b, node, parts)
    if set(node.operators) - set(COMPARISONS):
        operator = min(set(node.operators) - set(COMPARISONS)).removeprefix("not ")
        reason = f"`{operator}` is chained on a value that depends on a variable"
        return b.refuse(node, reason, "Join the comparisons with `and`.")
    if any(child.is_text() for child in node.children):
        what, advice = "a value that is compared with text", "Compare numbers."
        checked = [
            b.constant(child, part, what, advice) for child, part in zip(node.children, parts)
        ]
        return as_written(node, checked, Fact(boolean=True))
    parts[1:-1] = [b.named(part) for part in parts[1:-1]]
    tests = [
        b.step(node, COMPARISONS[operator], [x, y], boolean=True, share=True)
        for operator, x, y in zip(node.operators, parts, parts[1:])
    ]
    result = tests[0]
    for test in tests[1:]:
        result = b.step(node, "both", [result, test], True)
    return result


def _walrus(b: Builder, node: Node, share: bool) -> Operand:
    b.notes.rewrites += 1
    bind(b, node.children[0], b.lower(node.children[1]))
    return b.lower(node.children[0])


def _lambda(b: Builder, node: Node, share: bool) -> Operand:
    return Operand(b.verbatim(node), function_fact(b, node, "function"))


def _runtime_call(b: Builder, node: Node, share: bool) -> Operand:
    arguments = [part.node for part in lower_all(b, node.children)]
    return Operand(b.mc(node.label, *arguments), effect=True)


_LOWERERS: dict[str, Callable[[Builder, Node, bool], Operand]] = {
    "name": _name,
    "literal": _literal,
    "code": _lowered,
    "runtime_call": _runtime_call,
    "unset": lambda b, node, share: Operand(b.mc["UNSET"], Fact(boolean=True)),
    "row_mask": lambda b, node, share: masks.lower_row_mask(b, node),
    "single": lambda b, node, share: masks.lower_single(b, node),
    "coefficient": lambda b, node, share: b.through("coefficient", b.lower(node.children[0], True)),
    "keyword": _wrapped,
    "starred": _wrapped,
    "attribute": _attribute,
    "subscript": _subscript,
    "tuple": _display,
    "list": _display,
    "set": _display,
    "dict": _display,
    "chain": _chain,
    "unary": _unary,
    "compare": _compare,
    "walrus": _walrus,
    "truth": lambda b, node, share: branching.condition(b, node.children[0]),
    "lambda": _lambda,
    "boolean": lambda b, node, share: branching.short_circuit(b, node, as_condition=False),
    "conditional": lambda b, node, share: branching.conditional(b, node),
    "comprehension": lambda b, node, share: comprehensions.lower(b, node),
    "call": lambda b, node, share: calls.lower(b, node, share),
}
