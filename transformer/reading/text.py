"""Source text as it was saved, and the limits that are checked before it is parsed."""

from __future__ import annotations

import contextlib
import io
import keyword
import tokenize
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ...runtime.errors import Place, UnsupportedCode

MAX_CHARACTERS = 2_000_000
MAX_BRACKETS = 60
MAX_INDENTS = 40
#: Operators in one expression, other than the + and - of a sum.
MAX_OPERATORS = 1000
_ADVICE = "Split it into smaller statements or functions, and load data from a data file."
_BITWISE = {"&", "|", "^", "<<", ">>"}


def read_source(path: Path) -> str:
    """Decode a file as Python does, by its byte-order mark or coding line."""
    with path.open("rb") as file:
        data = file.read(4 * MAX_CHARACTERS + 1)
    try:
        if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
            encoding = "utf-16"
        else:
            encoding = tokenize.detect_encoding(io.BytesIO(data).readline)[0]
        text = data.decode(encoding, "replace" if len(data) > 4 * MAX_CHARACTERS else "strict")
    except (SyntaxError, UnicodeError, LookupError) as error:
        line = data.count(b"\n", 0, error.start) + 1 if isinstance(error, UnicodeDecodeError) else 1
        raise UnsupportedCode(
            f"the file cannot be decoded: {error}",
            "Save it as UTF-8, or name its encoding in a first line such as `# coding: cp1252`.",
            Place(str(path), line),
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


@dataclass
class _Level:
    """What has been seen since a bracket opened or a statement began."""

    signs: list[tuple[int, int]] = field(default_factory=list)
    operators: int = 0
    bitwise: bool = False


class Prepared(NamedTuple):
    text: str
    #: about how deep its syntax tree is
    depth: int


def parser_input(text: str, file: str) -> Prepared:
    """Check the limits, and return text of the same layout that libcst parses quickly.

    libcst takes quadratic time on a long sum. Every so many terms, the sign is replaced by an
    operator that binds less tightly, which balances the tree. The parser's client reads
    operators from the true text and flattens the sum again.
    """
    if len(text) > MAX_CHARACTERS:
        reason = f"the source is longer than the limit of {MAX_CHARACTERS:,} characters"
        raise UnsupportedCode(reason, _ADVICE, Place(file, 1))
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise UnsupportedCode("the source has a null byte", "Save it as UTF-8.", Place(file, line))
    lines = text.split("\n")
    edited: dict[int, list[str]] = {}
    depth = 0
    levels, indents, after_operand, branches = [_Level()], 0, False, [0]

    def close(level: _Level) -> None:
        if len(level.signs) > 4 * MAX_OPERATORS and level.bitwise:
            level.operators = len(level.signs)
        elif len(level.signs) > 24 and not level.bitwise:
            for count, (row, column) in list(enumerate(level.signs, 1))[11::12]:
                mark = "|" if count % 1728 == 0 else "^" if count % 144 == 0 else "&"
                if row not in edited:
                    edited[row] = list(lines[row - 1])
                edited[row][column] = mark

    with contextlib.suppress(tokenize.TokenError, SyntaxError):  # the parser will report it
        for token in tokenize.generate_tokens(io.StringIO(text).readline):
            word, level, excess = token.string, levels[-1], ""
            if token.type in (tokenize.COMMENT, tokenize.NL):
                continue
            is_operator = token.type == tokenize.OP or keyword.iskeyword(word)
            if token.type == tokenize.INDENT:
                indents += 1
                branches.append(0)
            elif token.type == tokenize.DEDENT:
                indents -= 1
                branches.pop()
            elif token.type == tokenize.NEWLINE:
                close(level)
                levels = [_Level()]
            elif is_operator and word in "([{":
                level.operators += 1
                levels.append(_Level())
            elif is_operator and word in ")]}" and len(levels) > 1:
                close(levels.pop())
            elif is_operator and word in "+-" and after_operand:
                level.signs.append(token.start)
                level.operators = level.operators if level.bitwise else 0
            elif is_operator:
                level.operators = 0 if word in (",", ";") else level.operators + 1
                level.bitwise |= word in _BITWISE
                if len(levels) == 1 and word in ("if", "elif"):
                    branches[-1] = branches[-1] + 1 if word == "elif" else 0
            after_operand = not is_operator or word in (")", "]", "}", "True", "False")
            after_operand &= token.type not in (tokenize.NEWLINE, tokenize.INDENT, tokenize.DEDENT)
            if is_operator:
                chained = sum(own.operators + min(len(own.signs), 48) + 3 for own in levels)
                depth = max(depth, chained + 2 * indents + sum(branches))
            if len(levels) > MAX_BRACKETS + 1:
                excess = f"brackets are nested more than {MAX_BRACKETS} deep"
            elif indents > MAX_INDENTS:
                excess = f"blocks are nested more than {MAX_INDENTS} deep"
            elif level.operators > MAX_OPERATORS or branches[-1] > MAX_OPERATORS:
                excess = f"more than {MAX_OPERATORS} operators or branches follow one another"
            if excess:
                place = Place(file, token.start[0], token.start[1] + 1, lines[token.start[0] - 1])
                raise UnsupportedCode(f"{excess}, which is past the limit", _ADVICE, place)
    marked = ("".join(edited[k]) if k in edited else line for k, line in enumerate(lines, 1))
    return Prepared("\n".join(marked), depth)
