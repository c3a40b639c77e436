"""What a relaxation returns."""

from __future__ import annotations

import html
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .backends.boxes import per_variable, plain
from .runtime.tapes import Shape


@dataclass(slots=True, eq=False)
class Result:
    """Bounds on the box, and both relaxations with their subgradients at the point.

    For a function with several outputs, each field has a leading axis over them. The plane
    `cv + cv_subgradient @ (x - point)` lies under the function on the whole box, and that of
    `cc` lies over it.
    """

    lower: Any
    upper: Any
    cv: Any
    cc: Any
    cv_subgradient: Any
    cc_subgradient: Any

    def _repr_html_(self) -> str:
        with np.printoptions(precision=6, threshold=20):
            cells = [
                (field.name, html.escape(str(getattr(self, field.name)))) for field in fields(self)
            ]
        rows = "".join(
            f"<tr><th>{name}</th><td><pre>{text}</pre></td></tr>" for name, text in cells
        )
        return f"<table>{rows}</table>"


@dataclass(slots=True, eq=False)
class BatchResult(Result):
    """A result with a leading axis of boxes. A box that leaves a domain is not `valid`.

    Such a row has infinite bounds and relaxations, and subgradients of zero.
    """

    valid: NDArray[np.bool_]


def result_fields(
    rows: Any, leading: Shape, shapes: tuple[Shape, ...]
) -> tuple[Any, Any, Any, Any, Any, Any]:
    """From rows of lower, upper, cv, cc and both subgradients."""
    middle = 2 + rows.shape[-1] // 2
    lower, upper, cv, cc = (plain(rows[..., k].reshape(leading)) for k in range(4))
    below, above = rows[..., 4:middle], rows[..., middle:]
    return (
        lower,
        upper,
        cv,
        cc,
        per_variable(below, leading, shapes),
        per_variable(above, leading, shapes),
    )


def result_of(rows: Any, leading: Shape, shapes: tuple[Shape, ...]) -> Result:
    return Result(*result_fields(rows, leading, shapes))


class Source(str):
    """Generated code. A notebook shows it highlighted."""

    def _repr_markdown_(self) -> str:
        fence = "`" * max(
            3, 1 + max(map(len, "".join(c if c == "`" else " " for c in self).split()), default=0)
        )
        return f"{fence}python\n{self}{fence}"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))
