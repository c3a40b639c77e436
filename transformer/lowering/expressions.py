"""Lower expressions: arithmetic on variables becomes steps, and the rest stays as written."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

from .. import syntax
from ..analysis.activity import ACTIVE, CONSTANT, MIXED, OUTSIDE, Fact
from ..ir import Plain
from ..references import Definition, Library, Method
from ..syntax import COMPARISONS, Node
from . import branching, calls, comprehensions, masks, rewrites, statements
from .builder import Builder, Operand, enclosed

_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "div", "**": "power"}
_LOGICAL = {"&": "both", "|": "either"}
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
    # Text that goes into a step may be moved, repeated or dropped, so its effects happen now.
    settles = any(operand.effect for operand in operands) and any(map(b.level, operands))
    rebound, pinned = set[str](), False
    for k in range(len(nodes) - 1, -1, -1):
        node, operand, (position, changes) = nodes[k], operands[k], marks[k]
        inner = node.children[0] if node.kind in ("keyword", "starred") else node
        disturbed = operand.effect or len(b.changes) > changes
        waits = pinned or len(b.code) > position or (settles and operand.effect)
        is_rebound = bool(rebound & (inner.reads | inner.binds))  # `(a := ...)` is read as `a`
        if is_rebound or (waits and disturbed and not _is_fixed(inner, operand)):
            prefix = node.pieces[0].rstrip("( ") if inner is not node else ""
            text = _named_at(b, position, replace(operand, text=operand.text[len(prefix) :])).text
            operands[k], pinned = Operand(prefix + text, operand.fact), True
        rebound |= node.binds
    return operands


def _is_fixed(node: Node, operand: Operand) -> bool:
    name = re.sub(r"^(\w+\s*=(?!=)|\*+)\s*", "", operand.text)
    return node.kind == "literal" or name.isidentifier() or bool(operand.fact.reference)


def _named_at(b: Builder, position: int, value: Operand) -> Operand:
    """Evaluate the text at an earlier place in the code."""
    name = b.temporary()
    b.code.insert(position, Plain(f"{name} = {enclosed(value.text)}"))
    b.facts[name] = value.fact
    return Operand(name, value.fact)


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
    fact = replace(b.fact_of(node.label), unbound=False)
    # An operand of arithmetic is checked when the code runs. Any other use may run foreign code.
    is_foreign = not share and bool(b.heap.foreign and b.heap.reach(fact) & b.heap.foreign)
    if is_foreign:
        b.suspect(b.heap.reach(fact))
    text = b.verbatim(node)
    if OUTSIDE in b.heap.escaped and not fact.reference and node.label not in b.locals:
        # A call may assign it, so it must be read in its turn, as any other expression is.
        text = f"({text})" if b.definition.scope.may_rebind(node.label) else text
    return Operand(text, fact, is_foreign and not b.level(fact))


def _literal(b: Builder, node: Node, share: bool) -> Operand:
    return Operand(node.text, Fact(boolean=node.label in ("True", "False")))


def _lowered(b: Builder, node: Node, share: bool) -> Operand:
    fact = b.facts.get(node.text, Fact())
    if not share and b.heap.reach(fact) & b.heap.foreign:
        b.suspect(b.heap.reach(fact))
    return Operand(node.text, fact)


def _opaque(b: Builder, node: Node, share: bool) -> Operand:
    if node.kind == "yield":
        return b.refuse(node, "generators and coroutines are not supported", "Return a list.")
    if not b.is_constant(node):
        return b.refuse(
            node, "this expression cannot depend on a variable", "Use numbers, lists and arrays."
        )
    if not b.is_inert(node):
        b.expose(map(b.fact_of, node.reads))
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
        return as_written(b, node, [b.through("example", owner)], Fact())
    if level and node.label == "__class__":
        return asked(b, owner, lambda name: f"{name}.__class__", False)
    if level and b.heap.same(owner.fact) & b.heap.objects:
        value = b.step(node, "attribute", [owner, Operand(f'"{node.label}"')], "call")
        sites = b.heap.part(owner.fact).sites
        return replace(value, fact=Fact(MIXED, sites))
    if level == ACTIVE and node.label in ("imag", "base", "data"):
        return b.refuse(node, f"`.{node.label}` of a variable is not supported", "Leave it out.")
    member = getattr(owner.fact.reference, "member", None)
    reference = member(node.label) if member else None
    # A bound method that is not called at once is looked up when it is.
    fact = replace(
        b.heap.part(owner.fact), reference=None if isinstance(reference, Method) else reference
    )
    if node.label not in ("T", "mT", "real", "flat"):
        fact = replace(fact, level=min(fact.level, MIXED), boolean=False)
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
    """Each operand is joined as soon as it is known, since the next may change the last."""
    if node.operators == ("&",) and [child.label for child in node.children].count("~") == 1:
        b.beside_a_condition.update(node.children)
    constants = [lower(b, node.children[0], True)]
    result = constants[0] if b.level(constants[0]) else None
    for k, child in enumerate(node.children[1:], 1):
        position, changes = len(b.code), len(b.changes)
        operand = lower(b, child, True)
        overtakes = len(b.code) > position and (
            bool(child.binds)
            or len(b.changes) > changes
            or any(part.effect for part in ([result] if result else constants))
        )
        if result is None and not (b.level(operand) or overtakes):
            constants.append(operand)
            continue
        result = result or _joined(b, node, constants)
        if overtakes and (child.binds or not result.text.isidentifier()):
            result = _named_at(b, position, result)
        operator, last = node.operators[k - 1], k == len(node.children) - 1
        if b.level(result) or b.level(operand):
            at = replace(node, place=child.place) if child.place.line > node.place.line else node
            result = operate(b, at, operator, result, operand, share or not last)
        else:
            text = f"(({result.text}) {operator} ({operand.text}))"
            b.heap.hold(b.site(node), b.heap.part(result.fact.join(operand.fact)))
            result = made_here(b, node, Operand(text, effect=operand.effect or result.effect))
    return result or made_here(b, node, _joined(b, node, constants))


def _joined(b: Builder, node: Node, parts: Sequence[Operand]) -> Operand:
    """The first operands of a chain, which are constants, as they were written."""
    count = len(parts)
    if count == 1:
        return parts[0]
    operators = set(node.operators[: count - 1])
    boolean = all(part.fact.boolean for part in parts) and operators <= {"&", "|", "^", "*"}
    text = "".join(piece + part.text for piece, part in zip(node.pieces, parts))
    if count < len(node.children):
        text += ")" * node.pieces[count].split(node.operators[count - 1])[0].count(")")
    else:
        text += node.pieces[-1]
    if count > rewrites.LONGEST_CHAIN:
        text = _grouped(b, node, parts)
    for child, part in zip(node.children, parts) if operators <= {"+", "*", "|"} else ():
        if child.kind in ("list", "tuple", "comprehension") or b.holds_objects(part.fact):
            b.heap.hold(b.site(node), b.heap.part(part.fact))
    fact = Fact(sites=b.site(node) if count < len(node.children) else frozenset(), boolean=boolean)
    return Operand(text, fact, any(part.effect for part in parts))


def _grouped(b: Builder, node: Node, parts: Sequence[Operand]) -> str:
    rest = "".join(f', "{op}", {part.text}' for op, part in zip(node.operators, parts[1:]))
    return f"{b.mc}.left_to_right({parts[0].text}{rest})"


def _unary(b: Builder, node: Node, share: bool) -> Operand:
    if node.label == "not":
        value = branching.condition(b, node.children[0])
    else:
        value = lower(b, node.children[0], True)
    if not b.level(value):
        boolean = node.label == "not"  # ~True is -2
        result = as_written(b, node, [value], Fact(boolean=boolean))
        return result if node.children[0].kind == "literal" else made_here(b, node, result)
    if node.label == "-":
        return b.step(node, "neg", [value], "unary", share=share)
    if node.label == "+":
        return b.step(node, "mul", [Operand("1"), value], "binary", share=share)
    if not value.fact.boolean:
        return b.refuse(node, "`~` applies to conditions only", "Compare first, as in ~(x > 0).")
    # Beside another condition, Python's ~True and ~False still have the right last bit.
    lenient = node in b.beside_a_condition
    operation = "negation" if node.label == "not" else "logical_not" if lenient else "invert"
    return b.step(node, operation, [value], boolean=True, share=share)


def _is_type_call(b: Builder, node: Node) -> bool:
    is_call = node.kind == "call" and len(node.children) == 2 and not b.is_constant(node)
    return is_call and b.callee(node) == Library("builtins.type")


def asked(b: Builder, subject: Operand, question: Callable[[str], str], boolean: bool) -> Operand:
    """The answer to a question about a value's type. `question` writes it for a name."""
    b.rewrites += 1
    name = b.temporary("item")
    text = f"{b.mc}.ask(lambda {name}: {question(name)}, {subject.text})"
    return Operand(text, Fact(boolean=boolean), subject.effect)


def _compare_type(b: Builder, node: Node, call: Node) -> Operand:
    """type(v) is ..., as one question: the type alone may be in doubt where the answer is not."""
    subject = lower(b, call.children[1])

    def question(name: str) -> str:
        typed = f"{b.verbatim(call.children[0])}({name})"
        return node.filled([typed if part is call else b.verbatim(part) for part in node.children])

    return asked(b, subject, question, True)


def _compare_in_turn(b: Builder, node: Node) -> Operand:
    """a < b < c as `a < b and b < c`, which leaves c alone where the first test fails."""
    first, middle, *rest = node.children
    if not b.is_inert(node):
        lowered = lower_all(b, [first, middle])
        if node.binds:  # A later part may assign the name that an earlier one is.
            lowered = [replace(part, text=f"({part.text})") for part in lowered]
        first, middle = (stand_in(b, *pair) for pair in zip((first, middle), lowered))
    left = syntax.comparison(node, [first, middle], node.operators[:1])
    right = syntax.comparison(node, [middle, *rest], node.operators[1:])
    both = syntax.make("boolean", node, [left, right], ["", " and ", ""], "and")
    b.rewrites += 1
    return branching.short_circuit(b, both, as_condition=False)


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
    parts = lower_all(b, node.children, set(node.operators) <= set(COMPARISONS))
    is_identity = set(node.operators) <= {"is", "is not"}
    if not any(map(b.level, parts)) or (is_identity and "None" in [part.text for part in parts]):
        return as_written(b, node, parts, Fact(boolean=True))
    if is_identity and len(parts) == 2:
        same = b.step(node, "identical", parts, boolean=True)
        if node.operators == ("is not",):
            same = b.step(node, "negation", [same], boolean=True)
        return replace(same, fact=replace(same.fact, level=MIXED))
    if node.operators in (("in",), ("not in",)) and node.children[0].text[0] in "'\"":
        return as_written(b, node, parts, Fact(boolean=True))  # a key of a dict
    if set(node.operators) - set(COMPARISONS):
        operator = min(set(node.operators) - set(COMPARISONS)).removeprefix("not ")
        reason = f"`{operator}` is not supported on a value that depends on a variable"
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
        result = b.step(node, "both", [result, test], "binary", True)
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
    "row_mask": lambda b, node, share: masks.lower_row_mask(b, node),
    "coefficient": lambda b, node, share: b.through(
        "coefficient", lower(b, node.children[0], True)
    ),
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
