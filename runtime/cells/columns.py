"""pandas columns that have met a variable."""

from __future__ import annotations

import builtins
import functools
import sys
from typing import Any

import numpy as np

from ..errors import UnsupportedCode
from .values import ValueArray


class Column(ValueArray):
    """Stands for a pandas column, as far as its labels change nothing."""

    #: None for 0, 1, 2...
    labels: Any = None

    def __array_finalize__(self, source: Any) -> None:
        super().__array_finalize__(source)
        self.labels = getattr(source, "labels", None)

    def __array_function__(self, *arguments: Any) -> Any:
        result = super().__array_function__(*arguments)
        for part in result if type(result) in (list, tuple) else [result]:
            if type(part) is Column:  # Some functions move the labels too, and some drop them.
                part.labels = np.array([object()])
        return result

    def _position(self, index: Any) -> Any:
        if self.labels is not None or not isinstance(index, int | np.integer):
            raise refuse_labels("is indexed by its labels, or sliced")
        return index

    def __getitem__(self, index: Any) -> Any:
        return super().__getitem__(self._position(index))

    def __setitem__(self, index: Any, value: Any) -> None:
        super().__setitem__(index if index is ... else self._position(index), value)

    def __iter__(self) -> Any:
        return iter(self.values)

    def to_numpy(self) -> Any:
        return self.view(ValueArray)

    values = property(to_numpy)

    @property
    def iloc(self) -> Column:
        """A column with the labels 0, 1, 2... It refuses slices, whose labels would matter."""
        counted = self.view()
        counted.labels = None
        return counted

    def __getattr__(self, name: str) -> Any:
        if name in ("abs", "pow"):
            return functools.partial(getattr(builtins, name), self)
        if name[0] != "_" and hasattr(sys.modules["pandas"].Series, name):
            raise refuse_labels(f"is asked for `.{name}`")
        raise AttributeError(name)


def shared_labels(columns: list[Column]) -> Any:
    """The labels of columns that are combined. pandas would align ones that differ."""
    first, *others = columns
    if any(x.shape != first.shape or not np.array_equal(x.labels, first.labels) for x in others):
        raise refuse_labels("meets one with other labels")
    return first.labels


def refuse_labels(what: str) -> UnsupportedCode:
    return UnsupportedCode(
        f"a pandas object {what}, and pandas treats that otherwise than NumPy",
        "Convert it with .to_numpy() before it meets a variable.",
    )
