"""A polynomial model of a function on a box."""

from __future__ import annotations

import itertools
import numbers
from typing import Any

import numpy as np

from .backends.boxes import Layout, plain
from .operations.evaluator import Evaluator
from .operations.graph import Floats, Ints
from .runtime.errors import UsageError
from .runtime.program import Box
from .runtime.tapes import Shape

HIGHEST_ORDER = 12
_MOST_SHOWN = 60


class Polynomial:
    """Call it at a point of its box, where it is within `remainder` of the function.

    For a function with several outputs, both have their shape.
    """

    def __init__(
        self, layout: Layout, box: Box, monomials: Ints, terms: Floats, remainder: Floats
    ) -> None:
        self.remainder: Any = plain(remainder)
        self._layout, self._shapes, self._shape = layout, box.shapes, remainder.shape
        is_used = terms.any(axis=0) | (monomials[:, 0] < 0)
        self._monomials, self._terms = monomials[is_used], terms[:, is_used]
        with np.errstate(invalid="ignore", over="ignore"):
            middle = 0.5 * box.lower + 0.5 * box.upper
            radius = np.maximum(box.upper - middle, middle - box.lower)
        is_scaled = (radius > 0.0) & (radius < np.inf)  # The others are in no term.
        self._middle, self._radius = np.where(is_scaled, middle, 0), np.where(is_scaled, radius, 1)

    def __call__(self, point: Any, /, *more: Any) -> Any:
        """Several variables come as one sequence, or one by one."""
        x = self._layout.spread((point, *more) if more else point, "the point", self._shapes)
        return plain(self._at(x).reshape(self._shape))

    def _at(self, x: Floats) -> Floats:
        scaled = np.append((x - self._middle) / self._radius, 1.0)
        return self._terms @ scaled[self._monomials].prod(axis=1)  # type: ignore[no-any-return]

    def _term(self, coefficient: float, monomial: list[int], names: list[str]) -> str:
        factors = []
        for k, repeats in itertools.groupby(k for k in monomial if k >= 0):
            power, middle = len(list(repeats)), self._middle[k]
            shifted = f"({names[k]} {'-' if middle > 0 else '+'} {abs(middle):.12g})"
            factors.append((shifted if middle else names[k]) + f"**{power}" * (power > 1))
            with np.errstate(all="ignore"):
                coefficient /= self._radius[k] ** power
        number = f"{abs(coefficient):.6g}"
        return ("- " if coefficient < 0 else "+ ") + "*".join(
            [number][number == "1" and bool(factors) :] + factors
        )

    def __repr__(self) -> str:
        names, lines = self._layout.labels(self._shapes), []
        for terms, remainder in zip(self._terms[:_MOST_SHOWN], np.ravel(self.remainder)):
            used = np.flatnonzero(np.abs(terms) > 1e-14 * np.abs(terms).max()).tolist()
            parts = [
                self._term(terms[j], self._monomials[j].tolist(), names) for j in used[:_MOST_SHOWN]
            ]
            parts += [f"+ ... ({len(used) - _MOST_SHOWN} more terms)"] * (len(used) > _MOST_SHOWN)
            text = " ".join(parts).removeprefix("+ ") or "0"
            lines.append(f"{'-' + text[2:] if text[0] == '-' else text} +/- {remainder:.3g}")
        return "\n".join(lines + ["..."] * (len(self._terms) > _MOST_SHOWN))


def polynomial_of(
    evaluator: Evaluator, backend: str, layout: Layout, box: Box, shape: Shape, order: object
) -> Polynomial:
    if not (isinstance(order, numbers.Integral) and 0 <= int(order) <= HIGHEST_ORDER):
        raise UsageError(f"the order must be an integer from 0 to {HIGHEST_ORDER}, not {order!r}")
    boxes = np.stack([box.lower, box.upper], axis=1)[None]
    evaluator.enclose(backend, box.lower, box.upper, 0)  # It raises if the box leaves a domain.
    monomials, terms, remainders = evaluator.polynomials(backend, boxes, int(order))
    return Polynomial(layout, box, monomials, terms[0], remainders[0].reshape(shape))
