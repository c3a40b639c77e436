"""Compare our results with the user's own function, which is the judge of what its source means.

On a box of zero width a relaxation is the function's value. Anything else is a misreading.
"""

from __future__ import annotations

import contextlib
import itertools
import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ...runtime.errors import DomainError, Error, MismatchError, printable
from ...runtime.program import Box
from ...runtime.tapes import Floats
from ..boxes import per_variable
from .points import box_points, in_other_arms

if TYPE_CHECKING:
    from ..engine import Engine

#: a box of zero width -> for each output a row that starts with lower, upper, cv and cc
Run = Callable[[Box], Floats]

POINTS = 12
#: A check takes no further point after this many seconds.
SECONDS = 0.3
#: Over the life of a function, checks take this share of the time, and may run this far ahead.
SHARE, CREDIT = 0.01, 2.0
_SHORTEST_INTERVAL = 50
#: For so many calls after the first, a box that reaches further than the earlier ones is checked.
WATCHED_CALLS = 16
#: A smaller relative difference is put down to rounding without a second look.
TOLERANCE = 1e-10
#: The relative error that is allowed where a function is too long for its rounding to be followed.
UNKNOWN_ERROR = 1e-7
_LARGEST_NOISE = 1e-3
#: Libraries differ in where they give up on a small number, and return 0.
_UNDERFLOW = 1e-290


@dataclass
class Checked:
    """What has been compared for one backend, mode, shape and set of constants."""

    lower: Floats
    upper: Floats
    #: It keeps the constants alive, so that no others take their ids.
    constants: list[Any]
    time: float
    watched: int = WATCHED_CALLS
    #: calls until the next check, in an array so that machine code can count them
    countdown: NDArray[np.int64] = field(default_factory=lambda: np.zeros(1, np.int64))
    #: how many that was at the last check
    interval: int = 1
    has_width: bool = False


def signature(constant: Any) -> Any:
    """Tells constants apart cheaply. A large one that changes in place waits for the next check."""
    kind = type(constant)
    if constant is None or kind in (float, int, bool, str, np.float64):
        return constant if constant == constant else "nan"
    if kind is np.ndarray and constant.size <= 256:
        return constant.shape, constant.tobytes()
    if kind in (list, tuple) and len(constant) <= 16:
        return tuple(map(signature, constant))
    if kind is dict and len(constant) <= 16:
        return tuple(constant), tuple(map(signature, constant.values()))
    return kind, id(constant)


class Check:
    """Decides when to compare, and compares."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._credit, self._credited = CREDIT, time.perf_counter()
        self._seeds = itertools.count()

    def is_due(self, checked: Checked | None, box: Box) -> bool:
        if checked is None:
            return True
        checked.countdown[0] -= 1
        if checked.countdown[0] <= 0:
            return True
        return not checked.has_width and box.lower.tobytes() != box.upper.tobytes()

    def run(self, checked: Checked | None, run: Run, box: Box, constants: list[Any]) -> Checked:
        """Compare on a new box in full, and on a known one at a single point."""
        started = time.perf_counter()
        is_new = checked is None or bool(
            ((box.lower < checked.lower) | (box.upper > checked.upper)).any()
        )
        has_width = bool((box.lower < box.upper).any())
        is_new |= checked is not None and has_width and not checked.has_width
        if checked and checked.watched > 1 and not is_new:
            checked.watched -= 1
            return checked
        self._credit = min(CREDIT, self._credit + SHARE * (started - self._credited))
        # A box that only drifts, as a solver's does, is not worth a dozen points each time.
        wanted = is_new and (checked is None or checked.watched or has_width > checked.has_width)
        if wanted and self._credit > 0.0:
            own = self.in_full(run, box, constants)
        else:
            own = self.compare(run, box, constants, self._one_point(box))
        now = time.perf_counter()
        self._credit, self._credited = self._credit - (now - started), now
        if checked is None:
            return Checked(box.lower.copy(), box.upper.copy(), constants, now, has_width=has_width)
        checked.lower, checked.upper = (
            np.fmin(checked.lower, box.lower),
            np.fmax(checked.upper, box.upper),
        )
        checked.has_width |= has_width
        checked.watched = max(0, checked.watched - 1)
        if not checked.watched:
            # A call may be far quicker than our own at a point, which takes the general path.
            call = min(own, (started - checked.time) / checked.interval)
            calls = (now - started) / (SHARE * max(call, 1e-6))
            checked.interval = checked.countdown[0] = int(min(max(calls, _SHORTEST_INTERVAL), 1e6))
        checked.time = now
        return checked

    def _one_point(self, box: Box) -> list[Floats]:
        return [box_points(box, 2, next(self._seeds))[-1]]

    def in_full(
        self, run: Run, box: Box, constants: list[Any], integer: Any = False, seed: int = 0
    ) -> float:
        """Compare at points all over the box, and then in the arms that those have missed."""
        deadline, points = time.perf_counter() + SECONDS, box_points(box, POINTS, seed, integer)
        own = self.compare(run, box, constants, points, deadline)
        if len(points) > 1 and time.perf_counter() < deadline:
            program = self.engine.state().program
            others = in_other_arms(program, box, constants, points, integer, deadline + SECONDS)
            self.compare(run, box, constants, others, deadline + SECONDS)
        return own

    def compare(
        self,
        run: Run,
        box: Box,
        constants: list[Any],
        points: Iterable[Floats],
        deadline: float = math.inf,
    ) -> float:
        """Raise MismatchError where the two differ. Returns our least time for a point."""
        least = math.inf
        for x in points:
            at = Box(x, x, x, box.shapes)
            if (theirs := self.original(at, constants)) is not None:
                started = time.perf_counter()
                try:
                    rows = run(at)[:, :4]
                except DomainError:
                    continue  # We claim nothing about this point.
                least = min(least, time.perf_counter() - started)
                if not _agrees(rows, theirs, 0.0):
                    self._look_again(run, rows, theirs, at, box, constants)
            if time.perf_counter() > deadline:
                break
        return least

    def original(self, at: Box, constants: list[Any]) -> Floats | None:
        """The function's own values, or None where it has none."""
        try:
            values = np.array(self.engine.original(at, constants), float)
        except Exception as error:
            # A value that a sweep has left in the user's objects is no mere hole in the domain.
            if isinstance(error, Error) and "depends on a variable" in str(error):
                raise MismatchError(
                    f"`{self.engine.name}` keeps a value from one call for the next",
                    "A relaxation needs a function of its arguments alone.",
                ) from error
            return None
        return values if np.isfinite(values).any() or not len(values) else None

    def _look_again(
        self, run: Run, rows: Floats, theirs: Floats, at: Box, box: Box, constants: list[Any]
    ) -> None:
        from .lines import first_difference
        from .rounding import rounding_error

        engine, name = self.engine, self.engine.name
        self._refuse_two_answers(theirs, at, constants)
        program = engine.state().program
        error, sweep = rounding_error(program, at, constants)
        ours = rows[:, 2]
        if sweep is not None and len(sweep) != len(theirs):
            error = 0.0
        if len(rows) == len(theirs):
            error = self._sensitivity(theirs, at, constants) if error is None else error
            if _agrees(
                rows, theirs, error + self._own_noise(run, theirs - ours, at, box, constants)
            ):
                return
            ours = np.where(ours > theirs, ours, rows[:, 3])
        reason = f"at {self.shown(at)}, `{name}` gives {_numbers(theirs)}, "
        reason += f"but subtangent gets {_numbers(ours)}"
        if sweep is not None and _agrees(sweep, theirs, error):
            raise BackendMismatch(
                reason,
                "The generated code is right in Python, so this backend is not: a constant has "
                "changed where it cannot be watched, as in a file, or compiled code computes a "
                "constant differently. Pass such a constant as an argument.",
            )
        place, differing = first_difference(engine, at, constants)
        advice = f"This is the first line after which `{differing}` differs. " * bool(differing)
        raise MismatchError(reason, advice + engine.advice_on_mismatch(at, constants), place)

    def _refuse_two_answers(self, first: Floats, at: Box, constants: list[Any]) -> None:
        deadline = time.perf_counter() + SECONDS
        for _ in range(POINTS):  # A coin may fall the same way twice.
            again = self.original(at, constants)
            if again is None or not _agrees(np.tile(again[:, None], 4), first, 0.0):
                raise MismatchError(
                    f"`{self.engine.name}` gives two answers at one point: at {self.shown(at)}, "
                    f"first {_numbers(first)} and then "
                    f"{'none' if again is None else _numbers(again)}",
                    "It draws random numbers, or keeps state from call to call. Draw them once, "
                    "outside the function, and start from the same state in each call.",
                )
            if time.perf_counter() > deadline:
                return

    def _sensitivity(self, theirs: Floats, at: Box, constants: list[Any]) -> Floats:
        """The error of a function that is too long to follow, from how its last digits move it."""
        error = np.full(len(theirs), UNKNOWN_ERROR * np.abs(theirs).max())
        for shift in (1e-13, -1e-11, 1e-9):
            x = at.point * (1.0 + shift)
            near = self.original(Box(x, x, x, at.shapes), constants)
            if near is not None and near.shape == theirs.shape:
                error = np.fmax(error, 100.0 * np.abs(near - theirs))
        return error

    def _own_noise(self, run: Run, miss: Floats, at: Box, box: Box, constants: list[Any]) -> Floats:
        """The function's own rounding error, which a rewrite of ours may have spared us.

        At points close by, it puts the function on either side of us. A misreading does not.
        """
        random, noise = np.random.default_rng(0), np.zeros(len(miss))
        deadline = time.perf_counter() + SECONDS
        for size in np.geomspace(1e-3, 1e-9, 24):
            x = at.point * (1.0 + size * random.uniform(-1.0, 1.0, len(at.point)))
            x = np.where(box.lower < box.upper, np.clip(x, box.lower, box.upper), x)
            near = Box(x, x, x, at.shapes)
            theirs = self.original(near, constants)
            with contextlib.suppress(DomainError), np.errstate(invalid="ignore"):
                if theirs is not None and theirs.shape == miss.shape:
                    other = theirs - run(near)[:, 2]
                    is_small = np.abs(other) < _LARGEST_NOISE * np.abs(theirs).clip(min=1.0)
                    noise = np.fmax(noise, -10.0 * other * np.sign(miss) * is_small)
            if (noise >= np.abs(miss)).all() or time.perf_counter() > deadline:
                break
        return noise

    def shown(self, at: Box) -> str:
        names = self.engine.layout.names
        values = per_variable(at.point.copy(), (), at.shapes)
        pairs = zip(names, [values] if len(names) == 1 else values)
        return printable(
            ", ".join(f"{name} = {_numbers(np.asarray(x), True)}" for name, x in pairs)
        )


class BackendMismatch(MismatchError):
    """The generated code is right, but a recording or a compiled form of it is not."""


def _agrees(rows: Floats, values: Floats, noise: Any) -> bool:
    """Whether each finite value lies within the bounds and the relaxations of its row."""
    if len(rows) != len(values):
        return False
    with np.errstate(invalid="ignore", over="ignore"):
        slack = TOLERANCE * np.abs(values) + noise + _UNDERFLOW
        below = (rows[:, 0] <= values + slack) & (rows[:, 2] <= values + slack)
        above = (rows[:, 1] >= values - slack) & (rows[:, 3] >= values - slack)
    return bool(((below & above) | ~np.isfinite(values) | (slack == np.inf)).all())


def _numbers(values: Floats, keep_shape: bool = False) -> str:
    if values.size == 1 and not (keep_shape and values.ndim):
        return repr(float(values.flat[0]))
    formatter: Any = {"float_kind": lambda x: repr(float(x))}
    text = np.array2string(values, separator=", ", threshold=24, formatter=formatter)
    return " ".join(text.split())
