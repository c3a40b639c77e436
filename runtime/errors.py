"""The errors that users see."""

from __future__ import annotations

from typing import NamedTuple

#: After the first refusal, so many are shown in full, and so many at all, to fit a screen.
_IN_FULL, _LISTED = 3, 10


def printable(text: str) -> str:
    """Escape control characters, so that a user's text stays text in a comment or a terminal."""
    return "".join(c if c.isprintable() or c == "\t" else repr(c)[1:-1] for c in text)


class Place(NamedTuple):
    """A position in a user's source. Lines and columns count from 1; 0 means unknown."""

    file: str = ""
    line: int = 0
    column: int = 0
    text: str = ""

    def __str__(self) -> str:
        numbers = [str(number) for number in (self.line, self.column) if number]
        return printable(":".join([self.file, *numbers]))

    def excerpt(self) -> str:
        """The source line, cut to a readable length, with a caret under the column."""
        if not self.text.strip():
            return ""
        text = self.text.replace("\t", " ")
        start = max(len(text) - len(text.lstrip()), self.column - 80)
        shown = "\n    " + printable(text[start : start + 160].rstrip())
        if self.column:
            shown += "\n    " + " " * len(printable(text[start : self.column - 1])) + "^"
        return shown


class Error(Exception):
    """The base of every error that subtangent raises on purpose."""


class UnsupportedCode(Error):
    """The source cannot be transformed. The message gives the place and a way to rewrite it."""

    def __init__(self, reason: str, advice: str = "", place: Place | None = None) -> None:
        super().__init__(reason)
        self._reason, self._advice, self._place = reason, advice, place
        self._others: list[UnsupportedCode] = []
        #: the refusal inside the library function that is called at its place, if that is the cause
        self._first_cause: UnsupportedCode | None = None

    def _at_call(self, callee: str, place: Place, is_ours: bool = False) -> UnsupportedCode:
        """The same, at the user's call of the function that it lies in."""
        advice = self._advice if is_ours else f"That is at {self._place}. {self._advice}"
        error = UnsupportedCode(f"`{callee}` cannot be relaxed: {self._reason}", advice, place)
        error._first_cause = self
        return error

    def __str__(self) -> str:
        text = self._reason
        if self._place:
            text = f"{self._place}: {text}{self._place.excerpt()}"
        if self._advice:
            text += f"\n  {self._advice}"
        brief = [f"{other._place}: {other._reason}" for other in self._others[_IN_FULL:_LISTED]]
        brief += [f"and {len(self._others) - _LISTED} more"] * (len(self._others) > _LISTED)
        return "\n".join([text, *map(str, self._others[:_IN_FULL]), *brief])


class MismatchError(UnsupportedCode):
    """Our reading of a function differs from the function. The message gives a point and values."""


class NeedsBox(UnsupportedCode):
    """Private: cells would not mend this, but it may help to skip what the box rules out."""


class DomainError(Error, ValueError):
    """The range of an operation's argument leaves its domain on this box."""

    def __init__(self, reason: str, place: Place | None = None) -> None:
        super().__init__(reason)
        self._reason, self._place = reason, place

    def _at_call(self, callee: str, place: Place) -> DomainError:
        """The same, at the user's call of the function that it lies in."""
        where = f", at {self._place}" if self._place != place else ""
        return DomainError(f"in `{callee}`{where}: {self._reason}", place)

    def __str__(self) -> str:
        if self._place is None:
            return self._reason
        return f"{self._place}: {self._reason}{self._place.excerpt()}"


class NeedsCells(BaseException):
    """Private: a sweep has met what registers cannot hold. No `except` of the user's takes it."""


class Unfaithful(Exception):
    """Private: compiled code would not compute what Python does. A subclass says why."""


class BoxError(Error, ValueError):
    """The point or the bounds are not a box: NaN, crossed bounds, or shapes that disagree."""


class BackendError(Error):
    """The chosen backend cannot run this function."""


class UsageError(Error, TypeError, ValueError):
    """A function of subtangent was called with an argument that it cannot use."""
