"""Print a sweep three ways: the tangent, the forward sweep and the reverse sweep."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import PurePath

from ..runtime.errors import printable
from .ir import (
    Branch,
    Call,
    Checkpointed,
    Code,
    Group,
    Loop,
    Module,
    Plain,
    Step,
    Sweep,
    flattened,
    nested,
    records,
)
from .syntax import STRING_BREAK, Node

WORD = re.compile(r"(?<![\w.])[^\W\d]\w*")
_INDENT = "    "


def reachable(entries: Iterable[Sweep]) -> list[Sweep]:
    """These sweeps and all that they call, callees first."""
    ordered: list[Sweep] = []
    seen: set[Sweep] = set()

    def visit(sweep: Sweep) -> None:
        if sweep not in seen:
            seen.add(sweep)
            for callee in sweep.callees():
                visit(callee)
            ordered.append(sweep)

    for entry in entries:
        visit(entry)
    return ordered


def _indented(lines: list[str]) -> list[str]:
    runs = any(not line.lstrip().startswith("#") for line in lines)
    return [_INDENT + line if line else "" for line in (lines if runs else [*lines, "pass"])]


def _where(statement: Node) -> str:
    return printable(f"{PurePath(statement.place.file).name}:{statement.place.line}")


def _quote(statement: Node) -> list[str]:
    first, *rest = statement.quote
    margin = len(first) - len(first.lstrip())
    later = [line[min(margin, len(line) - len(line.lstrip())) :] for line in rest]
    lines = [f"# {_where(statement)}: {first.strip()}", *(f"#     {line}" for line in later)]
    return [printable(line).rstrip() for line in lines]


def _tuple(texts: list[str]) -> str:
    return f"({', '.join(texts)}{',' * (len(texts) == 1)})"


def without_unused(codes: list[Code]) -> None:
    """Drop nested functions and imports that the sweeps do not name."""
    while True:
        every = flattened(codes)
        texts = {id(code): set(WORD.findall(_own_text(code))) for code in every}
        unused = [
            code
            for code in every
            if isinstance(code, Plain) and code.defines
            if not any(code.defines in texts[id(other)] for other in every if other is not code)
        ]
        if not unused:
            return
        for block in [codes, *(inner for code in every for inner in nested(code))]:
            block[:] = [code for code in block if not any(code is dead for dead in unused)]


def _own_text(code: Code) -> str:
    if isinstance(code, Step | Call):
        return " ".join(code.arguments)
    if isinstance(code, Checkpointed):
        return " ".join([code.items, *code.state, *code.captured])
    if isinstance(code, Plain):
        return code.text
    return code.header if isinstance(code, Loop) else getattr(code, "condition", "")


class Printer:
    def __init__(self, module: Module) -> None:
        self.mc, self.tape = module.mc, module.tape

    def forward(self, codes: list[Code], adjoint: bool) -> list[str]:
        """The tangent, or with `adjoint` the forward sweep, which also saves the path taken."""
        return [line for code in codes for line in self._forward(code, adjoint)]

    def _forward(self, code: Code, adjoint: bool) -> list[str]:
        if isinstance(code, Plain):
            first, *rest = code.text.split("\n")
            return [first, *(line.removeprefix(code.indent) for line in rest)]
        if isinstance(code, Group):
            return self._group(code, adjoint)
        saves = adjoint and records([code])
        if isinstance(code, Loop):
            body = self.forward(code.body, adjoint)
            if not saves:
                return [code.header, *_indented(body)]
            loop = [code.header, *_indented([f"{code.trips} += 1", *body])]
            return [f"{code.trips} = 0", *loop, f"{self.mc}.push({self.tape}, {code.trips})"]
        if isinstance(code, Branch):
            then, otherwise = (
                self.forward(code.then, adjoint),
                self.forward(code.otherwise, adjoint),
            )
            if saves:
                then.append(f"{self.mc}.push({self.tape}, True)")
                otherwise.append(f"{self.mc}.push({self.tape}, False)")
            lines = [f"if {code.condition}:", *_indented(then)]
            return lines + (["else:", *_indented(otherwise)] if otherwise else [])
        if isinstance(code, Checkpointed):
            body = (
                [code.body.forward, code.body.reverse] if adjoint else [code.body.tangent, "None"]
            )
            callee, target = f"{self.mc}.checkpointed", _tuple(code.state) if code.state else ""
            arguments = [code.items, *body, _tuple(code.state), _tuple(code.captured)]
        elif isinstance(code, Call):
            callee = code.sweep.forward if adjoint else code.sweep.tangent
            target, arguments = code.target, code.arguments
        else:
            callee, target, arguments = f"{self.mc}.{code.operation}", code.target, code.arguments
        line = f"{target} = " * bool(target) + f"{callee}({', '.join([self.tape, *arguments])})"
        lines = line.split("\n")
        if isinstance(code, Step) and code.line and len(lines) == 1:
            lines[0] += f"  # line {code.line}"
        return lines

    def _group(self, group: Group, adjoint: bool) -> list[str]:
        statement = group.statement
        lines = self.forward(group.body, adjoint)
        comments = [printable(comment) for comment in statement.comments]
        if lines == [statement.quote[0].strip()]:
            return [*comments, f"{lines[0]}  # {_where(statement)}"]
        if not lines:
            trailing = re.findall(r"  (#.*)", statement.quote[-1])
            return comments + [printable(comment) for comment in trailing]
        return [*comments, *_quote(statement), *lines]

    def reverse(self, codes: list[Code]) -> list[str]:
        return [line for code in reversed(codes) if records([code]) for line in self._reverse(code)]

    def _reverse(self, code: Code) -> list[str]:
        mc, tape = self.mc, self.tape
        if isinstance(code, Group):
            return [*_quote(code.statement), *self.reverse(code.body)]
        if isinstance(code, Loop):
            return [f"for _ in {mc}.backwards({tape}):", *_indented(self.reverse(code.body))]
        if isinstance(code, Branch):
            then, otherwise = self.reverse(code.then), self.reverse(code.otherwise)
            if not then:
                return [f"if not {mc}.pop({tape}):", *_indented(otherwise)]
            lines = [f"if {mc}.pop({tape}):", *_indented(then)]
            return lines + (["else:", *_indented(otherwise)] if otherwise else [])
        if isinstance(code, Call):
            return [f"{code.sweep.reverse}({tape})"]
        if isinstance(code, Checkpointed):
            return [f"{mc}.pull_back_call({tape})  # recomputes, and runs {code.body.reverse}"]
        assert isinstance(code, Step)
        shown = printable(" ".join(", ".join(code.arguments).split()))
        shown = shown if len(shown) < 60 else shown[:56] + " ..."
        note = "  # " + f"{code.target} = " * bool(code.target) + f"{code.operation}({shown})"
        if code.form in ("routine", "call"):
            return [f"{mc}.pull_back{'_call' * (code.form == 'call')}({tape}){note}"]
        result = _bar(code.target or "checked")
        names: list[str] = []
        for text, active in zip(code.arguments[: 1 + (code.form == "binary")], code.active):
            name = _bar(text) if active else "_"
            name = name.replace("_bar", "_old_bar") if name == result else name
            names.append(name.replace("_bar", "_2_bar") if name in names else name)
        if code.form == "unary":
            pop = f"{result}, {names[0]}, slopes = {mc}.pop_unary({tape}){note}"
            return [pop, f"{names[0]} += slopes.T @ {result}"]
        pop = f"{result}, ({', '.join(names)}), slopes = {mc}.pop_binary({tape}){note}"
        sums = [
            f"{name} += slopes[{k}].T @ {result}" for k, name in enumerate(names) if name != "_"
        ]
        return [pop, *sums]


def _bar(text: str) -> str:
    """A name for the adjoint of an operand, such as x_i_plus_1_bar for x[i + 1]."""
    if text.isidentifier():
        return f"{text}_bar"
    words = re.findall(
        r"\w+", text.replace("+", " plus ").replace("-", " minus ").replace(":", " to ")
    )
    name = "_".join(words)
    return f"{name}_bar" if name.isidentifier() and len(name) <= 24 else "operand_bar"


def body_text(lines: list[str]) -> str:
    return "\n".join(_indented(lines)).replace(STRING_BREAK, "\n")
