"""Print generated functions."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath

from ..runtime.errors import printable
from . import making
from .ir import Arm, Assign, Attempt, Branch, Code, Group, Loop, Plain, Unset
from .making import Runtime
from .recursion import recursive
from .sweeps.primal import Function
from .syntax import STRING_BREAK, Node

_INDENT = "    "
#: These are whole statements of the user's, whose later lines keep their layout.
_VERBATIM = ("class", "def", "import", "match", "raise", "try", "with")


def _indented(lines: Sequence[str]) -> list[str]:
    runs = any(line and not line.lstrip().startswith("#") for line in lines)
    return [_INDENT + line if line else "" for line in (lines if runs else [*lines, "pass"])]


def _where(statement: Node) -> str:
    return printable(f"{PurePath(statement.place.file).name}:{statement.place.line}")


def _margin(line: str) -> int:
    return len(line) - len(line.lstrip())


def _quote(statement: Node) -> list[str]:
    first, *rest = statement.quote
    later = [line[min(_margin(first), _margin(line)) :] for line in rest]
    lines = [f"# {_where(statement)}: {first.strip()}", *(f"#     {line}" for line in later)]
    return [printable(line).rstrip() for line in lines]


def _enclosed(node: Node) -> Node:
    """The node in a form that may stand anywhere, although it spans lines."""
    is_bracketed = node.kind in ("list", "dict", "set", "group", "tuple") and node.label != "bare"
    is_bracketed |= (
        node.kind == "call" and "\n" not in node.children[0].text + node.pieces[1].partition("(")[0]
    )
    return making.group(node) if "\n" in node.text and not is_bracketed else node


def _lines(text: str, line: int = 0) -> list[str]:
    lines = text.split("\n")
    return [f"{text}  # line {line}"] if line and len(lines) == 1 else lines


class Printer:
    def __init__(self, mc: Runtime, is_reverse: bool = False) -> None:
        #: The user's comments go with the forward code alone.
        self.mc, self.is_reverse = mc, is_reverse

    def body(self, function: Function) -> str:
        return "\n".join(_indented(self._function(function))).replace(STRING_BREAK, "\n")

    def _function(self, function: Function) -> list[str]:
        lines = self.block(function.body)
        if pullback := function.pullback:
            header = f"def {pullback.name}({', '.join(pullback.parameters)}):"
            lines += ["", header, *_indented(Printer(self.mc, True)._function(pullback)), ""]
        return lines + (
            _lines(f"return {_enclosed(function.result).text}") if function.result else []
        )

    def block(self, codes: Sequence[Code]) -> list[str]:
        return [line for code in codes for line in self._statement(code)]

    def _compound(self, header: str, body: Sequence[Code]) -> list[str]:
        return [*_lines(f"{header}:"), *_indented(self.block(body))]

    @recursive
    def _statement(self, code: Code) -> list[str]:
        match code:
            case Group():
                return self._group(code)
            case Plain():
                return self._plain(code)
            case Unset():
                return [f"{code.target.text} = {self.mc['UNSET'].text}"]
            case Assign(target, value):
                if target.kind == value.kind == "tuple" and len(value.children) > 1:
                    value = making.tuple_of(value.children, bare=True)
                target = _enclosed(target) if target.kind != "name" else target
                return _lines(f"{target.text} = {_enclosed(value).text}", code.line)
            case Attempt():
                return self._compound(f"with {self.mc('try_', *code.kinds).text}", code.body)
            case Arm():
                test = self.mc("if_" if code.holds else "else_", code.condition).text
                return self._compound(f"if {test}", code.body) if code.body else [test]
            case Branch():
                return self._branch(code)
            case Loop():
                source, exits = (
                    _enclosed(code.source).text,
                    [_break_if(test) for test in code.exits],
                )
                header = f"for {code.target.text} in {source}" if code.target else f"while {source}"
                return self._compound(header, [*code.body, *exits])
        raise AssertionError(f"{code} has not been differentiated")

    def _plain(self, code: Plain) -> list[str]:
        node = code.node
        if node.kind in _VERBATIM:
            first, *rest = node.text.split("\n")
            indent = node.place.text[: _margin(node.place.text)]
            lines = [first, *(line.removeprefix(indent) for line in rest)]
        elif node.kind in ("update", "assert", "del"):
            lines = _lines(replace(node, children=tuple(map(_enclosed, node.children))).text)
        else:
            lines = _lines(_enclosed(node).text, code.line)
        return (
            [f"with {self.mc('rejecting').text}:", *_indented(lines)] if code.may_raise else lines
        )

    def _branch(self, code: Branch) -> list[str]:
        if code.otherwise and not code.then:
            code = Branch(making.unary("not", code.test), code.otherwise, [])
        lines, rest = self._compound(f"if {_enclosed(code.test).text}", code.then), code.otherwise
        if not _is_one_branch(rest):
            return lines + (self._compound("else", rest) if rest else [])
        # Python allows only so many levels of indentation.
        later = self.block(rest)
        start = next(k for k, line in enumerate(later) if not line.startswith("#"))
        return [*lines, *later[:start], f"el{later[start]}", *later[start + 1 :]]

    def _group(self, group: Group) -> list[str]:
        statement, lines = group.quoted, self.block(group.body)
        comments = [] if self.is_reverse else [printable(c) for c in statement.comments]
        if lines == [statement.quote[0].strip()]:
            return [*comments, f"{lines[0]}  # {_where(statement)}"]
        if not lines:
            trailing = re.findall(r"  (#.*)", statement.quote[-1])
            return comments + [printable(comment) for comment in trailing]
        return [*comments, *_quote(statement), *lines]


def _break_if(test: Node) -> Code:
    return Branch(test, [Plain(making.literal("break"))], [])


def _is_one_branch(codes: Sequence[Code]) -> bool:
    while len(codes) == 1 and isinstance(codes[0], Group):
        codes = codes[0].body
    return len(codes) == 1 and isinstance(codes[0], Branch)
