"""An operation list as users see it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .backends.boxes import Layout, plain
from .operations import structure
from .operations.evaluator import Evaluator
from .operations.graph import CONSTANT, Floats
from .operations.simplifying import ONE, collected
from .runtime.tapes import Shape


class Separator(tuple[int, ...]):
    """The indices of variables that affect the function only through one intermediate value."""

    @property
    def variables(self) -> tuple[int, ...]:
        return tuple(self)


class Quadratic(NamedTuple):
    """f(x) = constant + linear @ x + x @ quadratic @ x, with a symmetric `quadratic`."""

    constant: Any
    linear: Floats
    quadratic: Floats


class OperationList:
    """A function frozen at one shape. Variables are numbered in a row, as `ravel` orders them."""

    def __init__(self, evaluator: Evaluator, shape: Shape, labels: list[str]) -> None:
        self._evaluator, self._shape, self._labels = evaluator, shape, labels
        self._source = source = evaluator.operations
        self._rows = [
            k
            for k in range(source.variables, len(source.nodes))
            if source.nodes[k].code != CONSTANT
        ]

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"<{len(self)} operations on {len(self._labels)} variables>"

    def __str__(self) -> str:
        source = self._source
        lines = [f"{source.name(k)} = {label}" for k, label in enumerate(self._labels)]
        lines += [f"{source.name(k)} = {source.describe(k)}" for k in self._rows]
        return "\n".join([*lines, f"return {', '.join(map(source.name, source.outputs))}"])

    def separators(self) -> list[Separator]:
        """The sets of variables, short of all, that act only through one value; nested ones too.

        Terms of a sum or a product that share variables count as one value.
        """
        found = structure.separators(structure.regrouped(self._source)).values()
        everything = (1 << self._source.variables) - 1
        sets = {Separator(structure.bits(mask)) for mask in found if mask != everything}
        return sorted(sets, key=lambda variables: (len(variables), variables))

    def quadratic(self) -> Quadratic | None:
        """The coefficients, with leading axes over the outputs, or None if it is not quadratic."""
        source = collected(self._source)
        polynomials, size = structure.polynomials(source), source.variables
        # The last row and column belong to the number 1.
        forms = np.zeros((len(source.outputs), size + 1, size + 1))
        for form, output in zip(forms, source.outputs):
            if (polynomial := polynomials[output]) is None:
                return None
            for (i, j), coefficient in polynomial.items():
                form[i, j] += 0.5 * coefficient
                form[j, i] += 0.5 * coefficient
        forms = forms.reshape((*self._shape, size + 1, size + 1))
        return Quadratic(
            plain(forms[..., ONE, ONE]), 2.0 * forms[..., ONE, :ONE], forms[..., :ONE, :ONE]
        )

    def interval_adjoints(self, lower: ArrayLike, upper: ArrayLike) -> dict[str, tuple[Any, Any]]:
        """For each name in the printed list, (low, high) of the outputs' derivative in it.

        The bounds are over all the variables in a row.
        """
        source, layout = self._source, Layout(["x"])
        box = layout.centred(layout.spread(lower, "the lower bound", [(source.variables,)]), upper)
        bars = self._evaluator.enclose("auto", box.lower, box.upper, len(source.nodes))[1]
        bars = bars.reshape((*self._shape, -1, 2))
        named = [*range(source.variables), *self._rows]
        return {source.name(k): (plain(bars[..., k, 0]), plain(bars[..., k, 1])) for k in named}
