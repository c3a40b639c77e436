"""An optimisation problem over an operation list."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .graph import Floats, Operations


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

    def __repr__(self) -> str:
        counts = f"{len(self.box)} variables ({self.integer.sum()} integer)"
        counts += f", {len(self.ranges)} constraints"
        return f"<problem to {'maximize' if self.maximize else 'minimize'}: {counts}>"
