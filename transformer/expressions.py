"""Lower expressions: arithmetic on variables becomes steps, and the rest stays as written."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

from . import branching, calls, comprehensions, rewrites, statements, syntax
from .activity import ACTIVE, CONSTANT, MIXED, Fact
from .builder import Builder, Operand, enclosed
from .code import Plain
from .references import Definition, Method
from .syntax import COMPARISONS, Node

_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "div", "**": "power"}
_LOGICAL = {"&": "minimum", "|": "maximum"}
_OPERATOR_ADVICE = {
    "%": "Write x - c * np.floor(x / c).",
    "//": "Write np.floor(x / c).",
}
_INDEX_ADVICE = "Choose between the candidates with `if` or np.where."


def lower(b: Builder, node: Node, share: bool = False) -> Operand:
    """`share` says that the result is only read, so it may be one that was computed before."""
    if b.assumed and node.key in b.assumed:
        return b.assumed[node.key][1]
    if node.kind in ("chain", "call"):
        node = rewrites.rewritten(b, node)
    return _LOWERERS.get(node.kind, _opaque)(b, node, share)


def lower_all(b: Builder, nodes: Sequence[Node], share: bool = False) -> list[Operand]:
    """Lower operands from left to right. One that later code could disturb gets a name first."""
    operands, marks = [], []
    for node in nodes:
        operands.append(lower(b, node, share))
        marks.append((len(b.code), len(b.changes)))
    for k in range(len(nodes) - 2, -1, -1):
        operand, (position, changes) = operands[k], marks[k]
        inner = nodes[k].children[0] if nodes[k].kind in ("keyword", "starred") else nodes[k]
        later = nodes[k + 1 :] if len(b.code) > position else ()
        rebound = any(node.binds & inner.reads for node in later[:8])
        fixed = inner.kind == "literal" or (operand.text.isidentifier() and not rebound)
        disturbed = operand.effect or rebound or len(b.changes) > changes
        if later and disturbed and not fixed and not operand.fact.reference:
            name = b.temporary()
            prefix = nodes[k].pieces[0].rstrip("( ") if inner is not nodes[k] else ""
            b.code.insert(position, Plain(f"{name} = {enclosed(operand.text[len(prefix) :])}"))
            operands[k] = Operand(prefix + name, operand.fact)
    return operands


def as_written(b: Builder, node: Node, parts: Sequence[Operand], fact: Fact) -> Operand:
    text = node.filled([part.text for part in parts])
    return Operand(text, fact, any(part.effect for part in parts))


def made_here(b: Builder, node: Node, value: Operand) -> Operand:
    """Give a new object its site. If variables get stored in it, let it take them."""
    site = b.site(node)
    value = replace(value, fact=replace(value.fact, sites=value.fact.sites | site))
    if b.heap.levels.keys() & site:
        b.rewrites += 1
        return replace(value, text=f"{b.mc}.widen({value.text})")
    return value


def _name(b: Builder, node: Node, share: bool) -> Operand:
    return Operand(b.verbatim(node), replace(b.fact_of(node.label), unbound=False))


def _literal(b: Builder, node: Node, share: bool) -> Operand:
    return Operand(node.text, Fact(boolean=node.label in ("True", "False")))


def _lowered(b: Builder, node: Node, share: bool) -> Operand:
    return Operand(node.text, b.facts.get(node.text, Fact()))


def _opaque(b: Builder, node: Node, share: bool) -> Operand:
    if node.kind == "yield":
        return b.refuse(node, "generators and coroutines are not supported", "Return a list.")
    if not b.is_constant(node):
        return b.refuse(
            node, "this expression cannot depend on a variable", "Use numbers, lists and arrays."
        )
    return Operand(b.verbatim(node), effect=True)


def _wrapped(b: Builder, node: Node, share: bool) -> Operand:
    inner = lower(b, node.children[0], share)
    return as_written(b, node, [inner], inner.fact)


def _attribute(b: Builder, node: Node, share: bool) -> Operand:
    owner = lower(b, node.children[0])
    level = b.level(owner)
    if node.label in ("shape", "size", "ndim"):
        return as_written(b, node, [owner], Fact())
    if level and node.label in ("dtype", "itemsize", "nbytes"):
        return Operand(f"{b.mc}.example({owner.text}).{node.label}")
    if level == ACTIVE and node.label in ("imag", "base", "data"):
        return b.refuse(node, f"`.{node.label}` of a variable is not supported", "Leave it out.")
    member = getattr(owner.fact.reference, "member", None)
    reference = member(node.label) if member else None
    # A bound method that is not called at once is looked up when it is.
    fact = replace(
        b.heap.part(owner.fact), reference=None if isinstance(reference, Method) else reference
    )
    if node.label not in ("T", "mT", "real", "flat"):
        fact = replace(fact, level=min(fact.level, MIXED))
    return as_written(b, node, [owner], fact)


def indexed(b: Builder, node: Node) -> list[Operand]:
    """The object and the indices of a subscript."""
    owner, *indices = lower_all(b, node.children)
    checked = [
        b.constant(part, index, "a mask" if index.fact.boolean else "an index", _INDEX_ADVICE)
        for part, index in zip(node.children[1:], indices)
    ]
    return [owner, *checked]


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
    elif position[:1] in ("'", '"'):
        fact = replace(fact, level=min(fact.level, MIXED))
    return as_written(b, node, parts, fact)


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
    value = as_written(b, node, parts, Fact(level, site, items))
    return replace(value, text=f"({value.text})") if node.label == "bare" else value


def _shallow(fact: Fact, depth: int = 3) -> Fact:
    """Forget deep structure, or a loop that nests tuples would never reach a fixed point."""
    if fact.items is None:
        return fact
    return replace(fact, items=tuple(_shallow(i, depth - 1) for i in fact.items) if depth else None)


def _is_power_of_two(text: str) -> bool:
    return bool(re.fullmatch(r"\d+\.?\d*", text)) and math.frexp(float(text))[0] == 0.5


def operate(b: Builder, node: Node, operator: str, x: Operand, y: Operand, share: bool) -> Operand:
    """A binary operator with an operand that depends on a variable."""
    truths = x.fact.boolean and y.fact.boolean
    if operator in ("+", "-") and truths:
        return b.refuse(
            node,
            "conditions are added, which Python counts and NumPy takes as `or`",
            "Write `|` for `or`, or multiply one condition by 1.0 to count.",
        )
    if operator in _ARITHMETIC:
        boolean = truths and operator == "*"
        result = b.step(node, _ARITHMETIC[operator], [x, y], "binary", boolean, share)
        if operator in ("+", "*"):  # joining and repeating lists keeps what they hold
            held = [b.heap.contents.get(s, ()) for v in (x, y) for s in b.heap.same(v.fact)]
            if any(held):
                b.heap.hold(result.fact.sites, Fact(sites=frozenset().union(*held)))
        return result
    if operator in ("%", "//") and _is_power_of_two(y.text):
        if operator == "%":
            return b.step(node, "remainder", [x, y], share=share)
        return b.step(node, "floor", [b.step(node, "div", [x, y], "binary")], "unary", share=share)
    if operator == "@":
        return b.step(node, "matmul", [x, y], share=share)
    if operator in _LOGICAL and (x.fact.boolean or y.fact.boolean):
        return b.step(node, _LOGICAL[operator], [x, y], "binary", True, share)
    if operator == "^" and truths:
        return b.step(node, "not_equal", [x, y], boolean=True, share=share)
    advice = _OPERATOR_ADVICE.get(operator, "It applies to constants and to conditions only.")
    reason = f"`{operator}` is not supported on a value that depends on a variable"
    return b.refuse(node, reason, advice + b.data_hint(node))


def _chain(b: Builder, node: Node, share: bool) -> Operand:
    if len(node.children) > 2 and all(map(b.is_inert, node.children)):
        # Nothing has effects, so each term is joined as soon as it is known, as one reads it.
        parts = []
        for child in node.children:
            parts.append(lower(b, child, True))
            if len(parts) > 1 and any(map(b.level, parts[-2:])):
                break
    else:
        parts = lower_all(b, node.children, True)
    constants = next((k for k, part in enumerate(parts) if b.level(part)), len(parts))
    if constants == len(node.children):
        value = as_written(b, node, parts, Fact(boolean=all(part.fact.boolean for part in parts)))
        if len(node.operators) > rewrites.LONGEST_CHAIN:
            value = replace(value, text=_grouped(b, node, parts))
        for child, part in zip(node.children, parts):
            if child.kind in ("list", "tuple", "comprehension"):
                b.heap.hold(b.site(node), b.heap.part(part.fact))
        return made_here(b, node, value)
    result = parts[0]
    if constants > 1:
        inner = [node.pieces[0], *node.pieces[1:constants]]
        text = "".join(piece + part.text for piece, part in zip(inner, parts))
        text += ")" * node.pieces[constants].split(node.operators[constants - 1])[0].count(")")
        result = Operand(text, effect=any(part.effect for part in parts[:constants]))
    for k in range(max(constants, 1), len(node.children)):
        operand = parts[k] if k < len(parts) else lower(b, node.children[k], True)
        last = k == len(node.children) - 1
        at = (
            replace(node, place=node.children[k].place)
            if node.children[k].place.line > node.place.line
            else node
        )
        result = operate(b, at, node.operators[k - 1], result, operand, share or not last)
    return result


def _grouped(b: Builder, node: Node, parts: Sequence[Operand]) -> str:
    rest = "".join(f', "{op}", {part.text}' for op, part in zip(node.operators, parts[1:]))
    return f"{b.mc}.left_to_right({parts[0].text}{rest})"


def _unary(b: Builder, node: Node, share: bool) -> Operand:
    if node.label == "not":
        value = branching.condition(b, node.children[0])
    else:
        value = lower(b, node.children[0], True)
    if not b.level(value):
        boolean = node.label == "not" or (node.label == "~" and value.fact.boolean)
        result = as_written(b, node, [value], Fact(boolean=boolean))
        return result if node.children[0].kind == "literal" else made_here(b, node, result)
    if node.label == "-":
        return b.step(node, "neg", [value], "unary", share=share)
    if node.label == "+":
        return b.step(node, "mul", [Operand("1"), value], "binary", share=share)
    if not value.fact.boolean:
        return b.refuse(node, "`~` applies to conditions only", "Compare first, as in ~(x > 0).")
    return b.step(node, "sub", [Operand("1"), value], "binary", True, share)


def _compare(b: Builder, node: Node, share: bool) -> Operand:
    parts = lower_all(b, node.children, True)
    if not any(map(b.level, parts)) or set(node.operators) <= {"is", "is not"}:
        return as_written(b, node, parts, Fact(boolean=True))
    if node.operators in (("in",), ("not in",)) and node.children[0].text[0] in "'\"":
        return as_written(b, node, parts, Fact(boolean=True))  # a key of a dict
    if set(node.operators) - set(COMPARISONS):
        reason = "`in` is not supported on a value that depends on a variable"
        return b.refuse(node, reason, "Compare with == and join with `or`." + b.data_hint(node))
    if any(child.kind == "literal" and child.text[-1] in "'\"" for child in node.children):
        what, advice = "a value that is compared with text", "Compare numbers."
        checked = [
            b.constant(child, part, what, advice) for child, part in zip(node.children, parts)
        ]
        return as_written(b, node, checked, Fact(boolean=True))
    parts[1:-1] = [b.named(part) for part in parts[1:-1]]
    tests = [
        b.step(node, COMPARISONS[operator], [x, y], boolean=True, share=True)
        for operator, x, y in zip(node.operators, parts, parts[1:])
    ]
    result = tests[0]
    for test in tests[1:]:
        result = b.step(node, "minimum", [result, test], "binary", True)
    return result


def _walrus(b: Builder, node: Node, share: bool) -> Operand:
    b.rewrites += 1
    statements.bind(b, node.children[0], lower(b, node.children[1]))
    return lower(b, node.children[0])


def function_fact(b: Builder, node: Node, name: str) -> Fact:
    """The fact of a nested `def` or a lambda."""
    sites = b.site(node)
    for captured in node.reads & b.locals:
        b.heap.hold(sites, b.fact_of(captured))
    defaults = [default for p in node.of_kind("parameter") for default in p.children[1:]]
    if (
        node.of_kind("decorator")
        or node.reads & b.renamed.keys()
        or not all(
            part.kind in ("literal", "unary") for default in defaults for part in default.walk()
        )
    ):
        # Its defaults or decorators ran when it was defined, so it is transformed when called.
        return Fact(MIXED if node.reads & b.locals else CONSTANT, sites)
    definition = Definition(node, b.definition.scope, name, b.definition.node)
    return Fact(sites=sites, reference=definition)


def _lambda(b: Builder, node: Node, share: bool) -> Operand:
    return Operand(b.verbatim(node), function_fact(b, node, "function"))


def stand_in(b: Builder, origin: Node, value: Operand) -> Node:
    """A node for a value that is already lowered, for use in a rewrite."""
    value = b.named(value)
    b.facts[value.text] = value.fact
    return syntax.make("code", origin, pieces=[value.text])


_LOWERERS: dict[str, Callable[[Builder, Node, bool], Operand]] = {
    "name": _name,
    "literal": _literal,
    "code": _lowered,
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
