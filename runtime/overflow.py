"""What every backend does with a subgradient that has overflowed."""

from __future__ import annotations

from .markers import borrowing
from .tapes import Floats


@borrowing
def give_way(row: Floats) -> None:
    """Such a plane gives way to the interval bound. `row` is lower, upper, cv, cc and planes."""
    size = len(row) // 2 - 2
    for side in range(2):
        start, check = 4 + side * size, 0.0
        for k in range(start, start + size):
            check += 0.0 * row[k]
        if check != 0.0:
            row[2 + side] = row[side]
            for k in range(start, start + size):
                row[k] = 0.0
