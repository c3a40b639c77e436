"""The front end: libcst's tree becomes the IR, and goes no further."""

from __future__ import annotations

import ast
import dataclasses
import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import libcst as cst
from libcst.metadata import MetadataWrapper, PositionProvider

from ...runtime.errors import Place, UnsupportedCode
from ..syntax import STRING_BREAK, Node

#: libcst's node types that need nothing but a kind. Their children are found generically.
_KINDS = {
    "Tuple": "tuple", "List": "list", "Set": "set", "Dict": "dict", "Call": "call",
    "IfExp": "conditional", "NamedExpr": "walrus", "Lambda": "lambda", "Decorator": "decorator",
    "IndentedBlock": "block", "SimpleStatementSuite": "block", "Assign": "assign",
    "Expr": "expression", "Return": "return", "For": "for", "While": "while", "Break": "break",
    "Continue": "continue", "Pass": "pass", "Assert": "assert", "Raise": "raise",
    "Global": "global", "Nonlocal": "nonlocal", "Del": "del", "With": "with",
    "Match": "match", "FunctionDef": "def", "ClassDef": "class", "If": "if",
    "AsName": "binding", "CompIf": "clause_if", "Yield": "yield", "Await": "yield",
    "TypeAlias": "match", "Module": "block",
}  # fmt: skip
_COMPREHENSIONS = {
    "ListComp": "list", "GeneratorExp": "generator", "SetComp": "set", "DictComp": "dict"
}  # fmt: skip
_LITERALS = ("Integer", "Float", "Imaginary", "SimpleString", "Ellipsis")
_LAYOUT = (cst.BaseParenthesizableWhitespace, cst.EmptyLine, cst.TrailingWhitespace, cst.Comma)
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "@": 2, "//": 2, "%": 2}
_ANNOTATION_MARK = re.compile(r"\s*(:|->)[\s(]*$")


def converted(prepared: str, text: str, file: str, first_line: int) -> Node:
    """`prepared` is the text as `text.parser_input` gives it."""
    try:
        module = cst.parse_module(prepared)
    except (cst.ParserSyntaxError, cst.CSTValidationError) as error:
        raise _syntax_error(text, file, first_line, error) from None
    return _Converter(module, text, file, first_line).convert(module)[0]


def _syntax_error(text: str, file: str, first_line: int, error: Exception) -> UnsupportedCode:
    reason, line, column = str(error).split("\n")[0], getattr(error, "raw_line", 1), 0
    try:
        ast.parse(text)  # Python's own messages are the ones that users know
    except SyntaxError as precise:
        reason, line, column = precise.msg, precise.lineno or 1, precise.offset or 0
    source = (text.split("\n") + [""])[min(line - 1, text.count("\n") + 1)]
    place = Place(file, line + first_line - 1, column, source)
    return UnsupportedCode(f"syntax error: {reason}", "Make it valid Python.", place)


class _Converter:
    def __init__(self, module: cst.Module, text: str, file: str, first_line: int) -> None:
        self.ranges = MetadataWrapper(module, unsafe_skip_copy=True).resolve(PositionProvider)
        self.module, self.text, self.file, self.first_line = module, text, file, first_line
        self.lines = text.split("\n")
        self.offsets = [0, *itertools.accumulate(len(line) + 1 for line in self.lines)]

    def span(self, node: cst.CSTNode) -> tuple[int, int]:
        start, end = self.ranges[node].start, self.ranges[node].end
        last = min(end.line, len(self.offsets))
        return self.offsets[start.line - 1] + start.column, self.offsets[last - 1] + end.column

    def source(self, node: cst.CSTNode) -> str:
        return self.text[slice(*self.span(node))]

    def build(
        self, node: cst.CSTNode, kind: str, children: Iterable[Node] = (), **details: Any
    ) -> Node:
        parts = tuple(children)
        start, end = details.pop("span", None) or self.span(node)
        if parts:
            start, end = min(start, parts[0].span[0]), max(end, parts[-1].span[1])
        edges = [start, *(edge for part in parts for edge in part.span), end]
        pieces = [self.text[a:b] for a, b in zip(edges[::2], edges[1::2])]
        if kind in ("literal", "string"):
            pieces = [piece.replace("\n", STRING_BREAK) for piece in pieces]
        at = self.ranges[node].start
        line = self.lines[min(at.line, len(self.lines)) - 1]
        place = Place(self.file, at.line + self.first_line - 1, at.column + 1, line)
        return Node(kind, parts, tuple(pieces), place, (start, end), **details)

    def all(self, nodes: Sequence[cst.CSTNode | None]) -> list[Node]:
        return [part for node in nodes if node is not None for part in self.convert(node)]

    def convert(self, node: cst.CSTNode) -> list[Node]:
        """The IR nodes for a libcst node. Those that only group others have none of their own."""
        name = type(node).__name__
        if isinstance(node, _LAYOUT):
            return []
        if special := getattr(self, f"on_{name}", None):
            parts: list[Node] = special(node)
        elif name in _LITERALS:
            parts = [self.build(node, "literal", label=self.source(node))]
        elif name in _COMPREHENSIONS:
            children = self.all(node.children)
            bracketed = {"span": self.bracketed(node)} if name == "GeneratorExp" else {}
            label = _COMPREHENSIONS[name]
            parts = [self.build(node, "comprehension", children, label=label, **bracketed)]
        elif name in _KINDS:
            label = "async" if getattr(node, "asynchronous", None) else ""
            parts = [self.build(node, _KINDS[name], self.all(node.children), label=label)]
        elif isinstance(node, cst.BaseExpression):
            kind = "string" if name.endswith("edString") and name[0] in "FT" else "other"
            parts = [self.build(node, kind, self.all(node.children))]
        else:
            parts = self.all(node.children)
        if name == "FunctionDef":
            parts = [_without_annotations(parts[0])]
        if isinstance(node, cst.BaseStatement | cst.SimpleStatementSuite | cst.BaseSmallStatement):
            parts = self.quoted(node, parts)
        return parts

    def bracketed(self, node: Any) -> tuple[int, int]:
        if not node.lpar:
            return self.span(node)
        return self.span(node.lpar[-1])[0], self.span(node.rpar[0])[1]

    def quoted(self, node: Any, parts: list[Node]) -> list[Node]:
        above = list(getattr(node, "leading_lines", ()))
        comments = tuple(line.comment.value for line in above if line.comment)
        first, last = self.ranges[node].start.line, self.ranges[node].end.line
        if isinstance(node, cst.BaseCompoundStatement):
            header = getattr(node, "test", None) or getattr(node, "iter", None)
            last = self.ranges[header].end.line if header else first
        quote = tuple(self.lines[first - 1 : last])
        if isinstance(node, cst.SimpleStatementLine):
            return [dataclasses.replace(parts[0], comments=comments), *parts[1:]]
        return [dataclasses.replace(parts[0], comments=comments, quote=quote)]

    def on_Name(self, node: cst.Name) -> list[Node]:
        kind = "literal" if node.value in ("True", "False", "None") else "name"
        return [self.build(node, kind, label=unicodedata.normalize("NFKC", node.value))]

    def on_Tuple(self, node: cst.Tuple) -> list[Node]:
        label = "" if node.lpar else "bare"
        children = self.all(node.children)
        return [self.build(node, "tuple", children, label=label, span=self.bracketed(node))]

    def on_Attribute(self, node: cst.Attribute) -> list[Node]:
        return [self.build(node, "attribute", self.convert(node.value), label=node.attr.value)]

    def on_Subscript(self, node: cst.Subscript) -> list[Node]:
        single = len(node.slice) == 1 and isinstance(node.slice[0].slice, cst.Index)
        label = "item" if single else "slice"
        return [self.build(node, "subscript", self.all(node.children), label=label)]

    def on_Arg(self, node: cst.Arg) -> list[Node]:
        value = self.convert(node.value)
        if not node.keyword and not node.star:
            return value
        kind, label = ("keyword", node.keyword.value) if node.keyword else ("starred", node.star)
        span = self.span(node)[0], self.outer_end(node.value)
        return [self.build(node, kind, value, label=label, span=span)]

    def outer_end(self, node: cst.BaseExpression) -> int:
        return self.span(node.rpar[-1] if node.rpar else node)[1]

    def on_StarredElement(self, node: Any, label: str = "*") -> list[Node]:
        value = self.convert(node.value)
        span = self.text.rindex(label, 0, value[0].span[0]), self.outer_end(node.value)
        return [self.build(node.value, "starred", value, label=label, span=span)]

    def on_StarredDictElement(self, node: cst.StarredDictElement) -> list[Node]:
        return self.on_StarredElement(node, "**")

    def on_CompFor(self, node: cst.CompFor) -> list[Node]:
        parts = self.all([node.target, node.iter])
        span = parts[0].span[0], parts[1].span[1]
        clause = self.build(node.target, "clause_for", parts, span=span)
        return [clause, *self.all([*node.ifs, node.inner_for_in])]

    def on_CompIf(self, node: cst.CompIf) -> list[Node]:
        return [self.build(node.test, "clause_if", self.convert(node.test))]

    def symbol(self, operator: cst.CSTNode) -> str:
        text = re.sub(r"#.*|\\\n", " ", self.source(operator))
        return " ".join(text.split())

    def on_UnaryOperation(self, node: cst.UnaryOperation) -> list[Node]:
        label = "not" if isinstance(node.operator, cst.Not) else self.source(node)[0]
        return [self.build(node, "unary", self.convert(node.expression), label=label)]

    def on_BinaryOperation(self, node: cst.BinaryOperation) -> list[Node]:
        level = _PRECEDENCE.get(self.symbol(node.operator))
        operands: list[Node] = []
        operators: list[str] = []
        pending: list[cst.BaseExpression | str] = [
            node.right,
            self.symbol(node.operator),
            node.left,
        ]
        while pending:
            item = pending.pop()
            if isinstance(item, str):
                operators.append(item)
            elif (
                level
                and isinstance(item, cst.BinaryOperation)
                and not item.lpar
                and _PRECEDENCE.get(symbol := self.symbol(item.operator)) == level
            ):
                pending += [item.right, symbol, item.left]
            else:
                operands += self.convert(item)
        return [self.build(node, "chain", operands, operators=tuple(operators))]

    def on_BooleanOperation(self, node: cst.BooleanOperation) -> list[Node]:
        operator = "and" if isinstance(node.operator, cst.And) else "or"
        return [self.build(node, "boolean", self.all([node.left, node.right]), label=operator)]

    def on_Comparison(self, node: cst.Comparison) -> list[Node]:
        operands = self.all([node.left, *(c.comparator for c in node.comparisons)])
        operators = tuple(self.symbol(c.operator) for c in node.comparisons)
        return [self.build(node, "compare", operands, operators=operators)]

    def on_AugAssign(self, node: cst.AugAssign) -> list[Node]:
        label = self.symbol(node.operator)[:-1]
        return [self.build(node, "update", self.all([node.target, node.value]), label=label)]

    def on_AnnAssign(self, node: cst.AnnAssign) -> list[Node]:
        # The annotation stays text. Inside a function, Python never evaluates it.
        parts = self.all([node.target, node.value])
        return [self.build(node, "assign", parts) if node.value else self.build(node, "pass")]

    def on_Annotation(self, node: cst.Annotation) -> list[Node]:
        span = self.span(node.annotation)[0], self.outer_end(node.annotation)
        return [self.build(node.annotation, "annotation", span=span)]

    def on_Parameters(self, node: cst.Parameters) -> list[Node]:
        groups: list[tuple[str, Sequence[Any]]] = [
            ("positional", node.posonly_params),
            ("any", node.params),
            ("*", [node.star_arg]),
            ("keyword", node.kwonly_params),
            ("**", [node.star_kwarg]),
        ]
        parameters = []
        for sort, group in groups:
            for param in (p for p in group if isinstance(p, cst.Param)):
                parts = self.all([param.name, param.annotation, param.default])
                annotation = self.source(param.annotation.annotation) if param.annotation else ""
                end = self.outer_end(param.default) if param.default else parts[-1].span[1]
                parameter = self.build(
                    param.name, "parameter", parts, label=parts[0].label,
                    operators=(sort, annotation), span=(parts[0].span[0], end),
                )  # fmt: skip
                parameters.append(_without_annotations(parameter))
        return parameters

    def on_Decorator(self, node: cst.Decorator) -> list[Node]:
        value = self.convert(node.decorator)
        span = self.text.rindex("@", 0, value[0].span[0]), self.outer_end(node.decorator)
        return [self.build(node.decorator, "decorator", value, span=span)]

    def on_Try(self, node: Any) -> list[Node]:
        roles = ["try", *["except"] * len(node.handlers)]
        roles += ["else"] * bool(node.orelse) + ["finally"] * bool(node.finalbody)
        label = "" if isinstance(node, cst.Try) else "star"
        children = self.all(node.children)
        return [self.build(node, "try", children, label=label, operators=tuple(roles))]

    on_TryStar = on_Try

    def on_MatchAs(self, node: Any) -> list[Node]:
        bound = [self.build(node.name, "binding", self.convert(node.name))] if node.name else []
        return [*self.all([getattr(node, "pattern", None)]), *bound]

    on_MatchStar = on_MatchAs

    def on_Import(self, node: cst.Import) -> list[Node]:
        names = [(alias.evaluated_alias, alias.evaluated_name) for alias in node.names]
        # `import a.b` binds a; the attribute "." records that it imports more than it binds.
        imports = tuple(
            (alias, module, "") if alias else (module.split(".")[0], module, "." * ("." in module))
            for alias, module in names
        )
        return [self.build(node, "import", imports=imports)]

    def on_ImportFrom(self, node: cst.ImportFrom) -> list[Node]:
        module = "." * len(node.relative) + (self.source(node.module) if node.module else "")
        if isinstance(node.names, cst.ImportStar):
            return [self.build(node, "import", imports=(("*", module, "*"),))]
        imports = tuple(
            (alias.evaluated_alias or alias.evaluated_name, module, alias.evaluated_name)
            for alias in node.names
        )
        return [self.build(node, "import", imports=imports)]


def _without_annotations(node: Node) -> Node:
    """Drop annotations, so that generated modules need not import what they name."""
    children: list[Node] = []
    pieces = [node.pieces[0]]
    for child, piece in zip(node.children, node.pieces[1:]):
        if child.kind == "annotation":
            tight = re.sub(r"^ = $", "=", piece)
            pieces[-1] = _ANNOTATION_MARK.sub("", pieces[-1]) + tight
        else:
            children.append(child)
            pieces.append(piece)
    return dataclasses.replace(node, children=tuple(children), pieces=tuple(pieces))
