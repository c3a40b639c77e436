"""`while` on a variable. Each trip is an arm, until no point of the box is left in the loop."""

from __future__ import annotations

from typing import Any

from ..errors import NeedsBox
from ..tapes import Tape
from .branches import scalar_of
from .values import UNSET, Value

#: Limits on the trips that some points of the box may have left, and on their operations.
MOST_TRIPS, MOST_OPERATIONS = 1000, 50_000
#: A limit on the trips that every point makes. The function itself may never leave the loop.
MOST_SURE_TRIPS = 5000


class Endless(NeedsBox):
    def __init__(self, limit: str) -> None:
        super().__init__(
            f"whether this `while` loop ends depends on a variable, and the box does not end it "
            f"in {limit}",
            "If it solves an equation, use subtangent.root. Otherwise limit it by a counter.",
        )


class Trips:
    """Counts those of one loop: the undecided ones, and those that all points make."""

    def __init__(self) -> None:
        self.count, self.first_operation, self.sure = 0, 0, 0


def goes_on(tape: Tape, trips: Trips, running: Any, stopped: Any) -> bool:
    """`running` is unset once every path through a trip has left the loop."""
    if running is UNSET:
        return False
    stopped = tape.decided(scalar_of(stopped))
    if type(stopped) is not Value:
        trips.sure += 1
        if trips.sure > MOST_SURE_TRIPS and not stopped:
            raise Endless(f"{MOST_SURE_TRIPS:,} trips")
        return not stopped
    trips.count += 1
    trips.first_operation = trips.first_operation or tape.operations
    if trips.count > MOST_TRIPS or tape.operations - trips.first_operation > MOST_OPERATIONS:
        raise Endless(f"{MOST_TRIPS:,} undecided trips or {MOST_OPERATIONS:,} operations")
    return True
