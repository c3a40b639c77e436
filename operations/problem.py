"""An optimisation problem over an operation list."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..runtime.weights import checked_weights
from .graph import Floats, Operations

if TYPE_CHECKING:
    from .evaluator import Evaluator


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """The list's first output is the objective, and the others are the constraints' bodies."""

    operations: Operations
    #: a row (lower, upper) for each variable, and one for each constraint
    box: Floats
    ranges: Floats
    integer: NDArray[np.bool_]
    names: Sequence[str]
    maximize: bool = False
    start: Floats | None = None
    constraint_names: Sequence[str] = ()
    #: from the first line of an .nl file; the .sol file repeats them
    options: Sequence[str] = ()
    #: whether an operation outside its domain may give a NaN that is then dropped, as in NumPy
    drops_nan: bool = False

    @cached_property
    def _evaluator(self) -> Evaluator:
        from .evaluator import Evaluator

        return Evaluator(self.operations)

    def sparse_jacobian(self, point: ArrayLike, /) -> Any:
        """A SciPy sparse array. Row 0 is the objective's, and the constraints' follow."""
        x = checked_weights(point, (len(self.box),), "the point")
        return self._evaluator.differentiator.sparse_jacobian("auto", x)

    def sparse_hessian(self, point: ArrayLike, weights: ArrayLike | None = None, /) -> Any:
        """That of the objective, or with a weight for each row that of the Lagrangian."""
        x, rows = checked_weights(point, (len(self.box),), "the point"), len(self.ranges) + 1
        own = checked_weights(np.eye(1, rows)[0] if weights is None else weights, (rows,))
        return self._evaluator.differentiator.sparse_hessian("auto", x, own)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_evaluator"}

    def __repr__(self) -> str:
        counts = f"{len(self.box)} variables ({self.integer.sum()} integer)"
        counts += f", {len(self.ranges)} constraints"
        return f"<problem to {'maximize' if self.maximize else 'minimize'}: {counts}>"
