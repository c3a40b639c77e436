"""`while` on a variable. Each trip is an arm, until no point of the box is left in the loop."""

from __future__ import annotations

from typing import Any

from ..errors import NeedsBox
from ..tapes import Tape
from .branches import scalar_of
from .values import UNSET, Value

#: Limits on the trips that some points of the box may have left, and on their operations.
MOST_TRIPS, MOST_OPERATIONS = 1000, 50_000


class Endless(NeedsBox):
    def __init__(self) -> None:
        super().__init__(
            "whether this `while` loop ends depends on a variable, and the box does not decide it "
            f"in {MOST_TRIPS:,} trips or {MOST_OPERATIONS:,} operations",
            "If it solves an equation, use subtangent.root. Otherwise limit it by a counter.",
        )


class Trips:
    """Counts those of one loop that not all points of the box may make."""

    def __init__(self) -> None:
        self.count, self.first_operation = 0, 0


def goes_on(tape: Tape, trips: Trips, running: Any, stopped: Any) -> bool:
    """`running` is unset once every path through a trip has left the loop."""
    if running is UNSET:
        return False
    stopped = tape.decided(scalar_of(stopped))
    if type(stopped) is not Value:
        return not stopped
    trips.count += 1
    trips.first_operation = trips.first_operation or tape.operations
    if trips.count > MOST_TRIPS or tape.operations - trips.first_operation > MOST_OPERATIONS:
        raise Endless
    return True
