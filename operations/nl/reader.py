"""Read an .nl file into a problem: its header, and then its segments in any order."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime.cells import primitives
from ...runtime.cells.values import Value
from ...runtime.rules.planes import EVERYTHING
from ...runtime.tapes import OverBudget
from ..domains import never_finite
from ..problem import Problem
from ..recording import MAX_OPERATIONS, Recorder
from ..simplifying import with_long_sums
from .expressions import read_expression
from .tokens import Binary, Text

_FEWEST_FIELDS = (3, 2, 2, 2, 2, 5, 2, 2, 5)


@dataclass
class _Header:
    options: list[str]
    variables: int
    constraints: int
    objectives: int
    defined: int
    #: nonzeros of the Jacobian and of the objectives' gradients
    entries: tuple[int, int]
    integer: Any
    binary: slice
    #: the byte order of a binary file, or nothing for text
    order: str
    has_short_opcodes: bool


def _header(tokens: Text) -> _Header:
    form = tokens.kind().lower()
    if form == "h":
        raise tokens.error("the binary form `h`, with 64-bit integers, cannot be read")
    if form not in "gbz":
        raise tokens.error("this is no .nl file: it must start with `g`, `b` or `z`")
    options, rows, is_old = tokens.fields[::-1], list[list[int]](), False
    for fewest in _FEWEST_FIELDS:
        tokens.row()
        # Before 1993, no variable was counted as nonlinear in both places, or as that and whole.
        is_old = len(tokens.fields) == 2 if len(rows) == 3 else is_old
        count = 2 if is_old and len(rows) == 5 else max(fewest, len(tokens.fields))
        rows.append([tokens.integer() for _ in range(count)] + [0] * 4)
        if min(rows[-1]) < 0:
            raise tokens.error("a count is negative")
        if len(rows) == 1 and sum(rows[0][:3]) > len(tokens.data):
            raise tokens.error("the file is too short for this many variables and constraints")
        if len(rows) == 1 and rows[0][5]:
            raise tokens.error("logical constraints cannot be relaxed")
        if len(rows) == 2 and rows[1][2] + rows[1][3]:
            raise tokens.error("complementarity constraints cannot be relaxed")
    size, (in_constraints, in_objectives, in_both) = rows[0][0], rows[3][:3]
    binaries, integers, *nonlinear_integers = rows[5][:5]
    # Nonlinear variables come first, in three groups, and each group ends with its integers.
    # The linear variables end with the binary ones and then the other integers.
    ends = [0, in_both, in_constraints, max(in_constraints, in_objectives), size]
    integer = np.zeros(size, bool)
    for start, end, count in zip(ends, ends[1:], [*nonlinear_integers, binaries + integers]):
        if not start + count <= end <= size:
            tokens.line = 7
            raise tokens.error("the counts of nonlinear and integer variables do not fit together")
        integer[end - count : end] = True
    order = "" if form == "g" else ">" if rows[4][2] == 2 else "<"
    binary = slice(size - integers - binaries, size - integers)
    _, constraints, objectives, *_ = rows[0]
    entries = rows[6][0], rows[6][1]
    return _Header(
        options,
        size,
        constraints,
        objectives,
        sum(rows[8]),
        entries,
        integer,
        binary,
        order,
        form == "z",
    )


class _Reader:
    def __init__(self, tokens: Text, header: _Header) -> None:
        self.tokens, self.header = tokens, header
        self.tape = Recorder(header.variables, every_place=False)
        self.defined: dict[int, Any] = {}
        #: by segment letter and index: a nonlinear part, or the terms of a linear one
        self.parts: dict[tuple[str, int], Any] = {}
        self.bounds: dict[str, Any] = {}
        self.start: dict[int, float] = {}
        self.maximize = False

    def variable(self) -> Any:
        index = self.tokens.index(self.header.variables + self.header.defined, "variable")
        if index >= self.header.variables and index not in self.defined:
            raise self.tokens.error(f"the defined variable {index} is used before it is defined")
        if index not in self.defined:
            self.defined[index] = Value(EVERYTHING, index)
        return self.defined[index]

    def expression(self) -> Any:
        return read_expression(self.tokens, self.tape, self.variable)

    def terms(self, count: int) -> list[Any]:
        terms = []
        for _ in range(count):
            self.tokens.row()
            x, weight = self.variable(), self.tokens.real()
            terms.append(primitives.mul(self.tape, weight, x) if weight else None)
        return terms

    def sum(self, parts: list[Any]) -> Any:
        terms = [part for part in parts if type(part) is Value or part]
        return terms[0] if len(terms) == 1 else primitives.sum_along(self.tape, terms, None)

    def pairs(
        self, count: int, limit: int, what: str, number: Callable[[], float]
    ) -> dict[int, float]:
        values = {}
        for _ in range(count):
            self.tokens.row()
            index = self.tokens.index(limit, what)
            values[index] = number()
        return values

    def range(self) -> tuple[float, float]:
        tokens = self.tokens
        kind = tokens.kind()
        if kind == "5":
            raise tokens.error("complementarity constraints cannot be relaxed")
        if kind not in "01234":
            raise tokens.error(f"`{kind}` is not a kind of bound")
        low = tokens.real(finite=False) if kind in "024" else -math.inf
        return low, (
            tokens.real(finite=False) if kind in "01" else low if kind == "4" else math.inf
        )

    def segment(self) -> None:
        tokens, header = self.tokens, self.header
        kind = tokens.kind()
        if kind in "CJOG":
            is_row = kind in "CJ"
            limit = header.constraints if is_row else header.objectives
            index = tokens.index(limit, "constraint" if is_row else "objective")
            if (kind, index) in self.parts:
                raise tokens.error(f"the segment {kind}{index} occurs twice")
            if kind == "O":
                self.maximize |= bool(tokens.index(2, "sense")) and index == 0
            linear = kind in "JG"
            self.parts[kind, index] = (
                self.terms(tokens.count("terms")) if linear else self.expression()
            )
        elif kind == "V":
            index = tokens.index(header.variables + header.defined, "defined variable")
            if index < header.variables or index in self.defined:
                raise tokens.error(f"the variable {index} cannot be defined here")
            count, _ = tokens.count("terms"), tokens.integer()
            self.defined[index] = self.sum([*self.terms(count), self.expression()])
        elif kind in "rb":
            if kind in self.bounds:
                raise tokens.error(f"the segment {kind} occurs twice")
            count = header.constraints if kind == "r" else header.variables
            self.bounds[kind] = [self.range() for _ in range(count)]
        elif kind == "x":
            self.start = self.pairs(
                tokens.count("values"), header.variables, "variable", tokens.real
            )
        elif kind == "d":
            self.pairs(tokens.count("values"), header.constraints, "constraint", tokens.unused_real)
        elif kind == "k":
            for _ in range(tokens.count("columns")):
                tokens.row()
                tokens.integer()
        elif kind == "S":
            self.suffix()
        elif kind == "F":
            name = [tokens.integer(), tokens.integer(), tokens.integer(), tokens.word()][-1]
            raise tokens.error(f"the external function `{name}` cannot be relaxed")
        else:
            raise tokens.error(f"`{kind}` does not start a segment that can be read")

    def suffix(self) -> None:
        tokens, header = self.tokens, self.header
        kind, count, name = tokens.index(8, "kind of suffix"), tokens.count("values"), tokens.word()
        limit = (header.variables, header.constraints, header.objectives, 1)[kind % 4]
        values = self.pairs(
            count, limit, "entry", tokens.unused_real if kind >= 4 else tokens.integer
        )
        if name in ("sos", "sosno") and any(values.values()):  # To ignore it changes the problem.
            raise tokens.error(f"special ordered sets (the suffix {name}) cannot be relaxed")

    def check_complete(self) -> None:
        header, tokens = self.header, self.tokens
        for kind, count in (("C", header.constraints), ("O", header.objectives)):
            for index in range(count):
                if (kind, index) not in self.parts:
                    raise tokens.error(f"the file ends without the segment {kind}{index}")
        for kind, count in (("r", header.constraints), ("b", header.variables)):
            if count and kind not in self.bounds:
                raise tokens.error(f"the file ends without the segment {kind}")
        for kind, claimed in zip("JG", header.entries):
            found = sum(len(terms) for key, terms in self.parts.items() if key[0] == kind)
            if found != claimed:
                raise tokens.error(
                    f"the {kind} segments have {found} terms, but the header says {claimed}"
                )


def _names(path: Path, count: int, stem: str) -> list[str]:
    lines = path.read_text("utf-8-sig", "replace").splitlines() if path.is_file() else []
    return (
        [line.strip() for line in lines[:count]]
        if len(lines) >= count
        else [f"{stem}[{k}]" for k in range(count)]
    )


def read(path: Path) -> Problem:
    """The problem in a file, with its first objective, or none."""
    data = path.read_bytes()
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        data = data.decode("utf-16", "replace").encode()
    data = data.removeprefix(b"\xef\xbb\xbf")
    tokens = Text(
        data if data[:1] in b"bBzZ" or b"\n" in data else data.replace(b"\r", b"\n"), str(path)
    )
    header = _header(tokens)
    tokens = Binary(tokens, header.order, header.has_short_opcodes) if header.order else tokens
    try:
        with np.errstate(all="ignore"):
            reader = _Reader(tokens, header)
            while not tokens.at_end():
                reader.segment()
            reader.check_complete()
            rows = [("O", "G", 0), *(("C", "J", k) for k in range(header.constraints))]
            parts = reader.parts
            bodies = [reader.sum([parts.get((a, k)), *parts.get((b, k), ())]) for a, b, k in rows]
    except OverBudget:
        raise tokens.error(
            f"the problem is past the limit of {MAX_OPERATIONS:,} operations"
        ) from None
    tape = reader.tape
    operations = tape.builder.finish([tape.node(body) for body in bodies], keep_domains=False)
    if np.isnan(operations.graph.parameter).any() and never_finite(operations):
        raise tokens.error("an expression of constants is undefined")
    box, ranges = (np.array(reader.bounds.get(kind, ()), float).reshape(-1, 2) for kind in "br")
    box[header.binary, 0] = np.maximum(box[header.binary, 0], 0.0)
    box[header.binary, 1] = np.minimum(box[header.binary, 1], 1.0)
    start = np.array([reader.start.get(k, 0.0) for k in range(len(box))]) if reader.start else None
    return Problem(
        with_long_sums(operations),
        box,
        ranges,
        header.integer,
        _names(path.with_suffix(".col"), len(box), "x"),
        reader.maximize,
        start,
        _names(path.with_suffix(".row"), len(ranges), "c"),
        header.options,
    )
