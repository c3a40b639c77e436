"""The records of an .nl file, in its text or its binary form."""

from __future__ import annotations

import math
import re
import struct
from typing import Any

from ...runtime.errors import Error, printable

_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")


class FormatError(Error, ValueError):
    """An .nl file is damaged, or uses something that cannot be relaxed."""


class Text:
    """Each record is a line: a letter or digit that says what it is, then numbers."""

    def __init__(self, data: bytes, file: str) -> None:
        self.data, self.file = data, file
        self.position, self.line = 0, 0
        self.fields: list[str] = []

    def where(self) -> str:
        return f"{self.file}:{self.line}"

    def error(self, reason: str) -> FormatError:
        return FormatError(printable(f"{self.where()}: {reason}"))

    def at_end(self) -> bool:
        return re.compile(rb"(?:\s|\x1a|#[^\n]*)*+\Z").match(self.data, self.position) is not None

    def next_line(self) -> str:
        text = ""
        while not text:
            if self.position >= len(self.data):
                raise self.error("the file ends too early")
            end = self.data.find(b"\n", self.position)
            end = len(self.data) if end < 0 else end
            text = self.data[self.position : end].partition(b"#")[0].decode("latin-1").strip()
            self.position, self.line = end + 1, self.line + 1
        return text

    def row(self) -> None:
        """Start a record that has only numbers."""
        self.fields = self.next_line().split()[::-1]

    def kind(self) -> str:
        """Start a record, and return the character that says what it is."""
        text = self.next_line()
        self.fields = text[1:].split()[::-1]
        return text[0]

    def word(self) -> str:
        if not self.fields:
            raise self.error("a number is missing")
        return self.fields.pop()

    def integer(self) -> int:
        if not _INTEGER.fullmatch(word := self.word()):
            raise self.error(f"expected a whole number, not `{word[:40]}`")
        return int(word)

    def opcode(self) -> int:
        return self.integer()

    def _real(self) -> float:
        word = self.word()
        try:
            return float(word.replace("_", "?").replace("D", "e").replace("d", "e"))
        except ValueError:
            raise self.error(f"expected a number, not `{word[:40]}`") from None

    def unused_real(self) -> float:
        """A number that has no bearing on the problem, and so may be anything."""
        return self._real()

    def real(self, finite: bool = True) -> float:
        value = self._real()
        if math.isnan(value) or (finite and math.isinf(value)):
            raise self.error(f"expected a finite number, not {value}")
        return value

    def number(self, kind: str) -> float:
        """A constant in an expression: `n` is a double, `s` a short and `l` a long."""
        return self.real(finite=False)

    def index(self, limit: int, what: str) -> int:
        if not 0 <= (value := self.integer()) < limit:
            raise self.error(f"there is no {what} {value}")
        return value

    def count(self, what: str) -> int:
        """How many records follow. Each takes a byte at least, so no claim is taken on trust."""
        if not 0 <= (value := self.integer()) <= len(self.data) - self.position + 1:
            raise self.error(f"the file is too short to hold {value} {what}")
        return value


class Binary(Text):
    """After the header, the same records as characters, 4-byte integers and doubles."""

    def __init__(self, header: Text, order: str, has_short_opcodes: bool) -> None:
        super().__init__(header.data, header.file)
        self.position, self.order = header.position, order
        self._opcode = "h" if has_short_opcodes else "i"

    def where(self) -> str:
        return f"{self.file}: byte {self.position}"

    def at_end(self) -> bool:
        return self.position >= len(self.data)

    def _take(self, form: str) -> Any:
        form = self.order + form
        if self.position + struct.calcsize(form) > len(self.data):
            raise self.error("the file ends too early")
        (value,) = struct.unpack_from(form, self.data, self.position)
        self.position += struct.calcsize(form)
        return value

    def row(self) -> None:
        pass

    def kind(self) -> str:
        return chr(self._take("B"))

    def word(self) -> str:
        return str(self._take(f"{self.count('characters')}s").decode("latin-1"))

    def integer(self) -> int:
        return int(self._take("i"))

    def opcode(self) -> int:
        return int(self._take(self._opcode))

    def _real(self) -> float:
        return float(self._take("d"))

    def number(self, kind: str) -> float:
        return (
            self.real(finite=False)
            if kind == "n"
            else float(self._take("h" if kind == "s" else "i"))
        )
