"""The points of a box at which we compare with the user's function."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...runtime.errors import Error
from ...runtime.program import Box, Program
from ...runtime.tapes import Floats
from ..boxes import hull

if TYPE_CHECKING:
    from ...operations.evaluator import Evaluator

#: A longer function is not searched for the arms that have been missed.
_LONGEST_SEARCHED = 5000
_MOST_EXTRA_POINTS = 24
#: A check starts no compile for a list that is shorter than this.
_LONGEST_INTERPRETED = 500


def _finite(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The box, with each infinite side moved to where models usually live."""
    low = np.where(np.isfinite(lower), lower, np.minimum(upper, 0.0) - 10.0)
    return low, np.where(np.isfinite(upper), upper, np.maximum(lower, 0.0) + 10.0)


def _at(share: Floats, lower: Floats, upper: Floats, integer: Any) -> Floats:
    low, high = _finite(lower, upper)
    x = np.clip((1.0 - share) * low + share * high, lower, upper)
    if integer is False:
        return x
    return np.where(integer, np.clip(np.round(x), np.ceil(lower), np.floor(upper)), x)


def box_points(box: Box, count: int, seed: int, integer: Any = False) -> list[Floats]:
    """The box's own point, then inner points and corners in turns, so that any few differ."""
    size = len(box.point)
    if not (box.lower < box.upper).any():
        return [box.point.copy()]
    random, inner = np.random.default_rng(seed), (count + 2) // 2
    # Each variable visits each part of its range once.
    parts = random.permuted(np.tile(np.arange(inner), (size, 1)), axis=1).T
    shares = list((parts + random.random((inner, size))) / inner)
    mixed = random.integers(0, 2, size).astype(float)
    mixed[:2] = [0.0, 1.0][:size]
    for k, corner in enumerate(
        [np.ones(size), np.zeros(size), mixed, 1.0 - mixed][: 2 * min(size, 2)]
    ):
        shares.insert(2 * k + 1, corner)
    shares += [random.random(size) for _ in range(count - 1 - len(shares))]
    first = (
        box.point.copy()
        if integer is False
        else np.where(integer, _at(shares[0], *box[1:3], integer), box.point)
    )
    return [first, *(_at(share, box.lower, box.upper, integer) for share in shares[: count - 1])]


def in_other_arms(
    program: Program,
    box: Box,
    constants: list[Any],
    tried: Sequence[Floats],
    integer: Any,
    deadline: float,
) -> Iterator[Floats]:
    """Points at which a condition has a truth value that it had at none of those tried.

    The box is narrowed to where it has that value, which finds arms that samples never would.
    """
    if not program.has_conditions():
        return
    from ...operations.evaluator import Evaluator
    from ...operations.recording import conditions

    try:
        evaluator = Evaluator(
            conditions(program, box.shapes, constants, hull(box), _LONGEST_SEARCHED)
        )
    except Error:
        return
    seen = np.zeros((len(evaluator.graph.outputs), 2), bool)
    for x in tried:
        _note(evaluator, x, seen)
    random, found = np.random.default_rng(0), 0
    for k, holds in np.argwhere(~seen)[::-1].tolist():  # The last are the innermost.
        if time.perf_counter() > deadline or found == _MOST_EXTRA_POINTS:
            return
        targets = np.tile([-np.inf, np.inf], (len(seen), 1))
        targets[k] = holds
        for _ in range(3):
            point = None if seen[k, holds] else _search(evaluator, box, targets, integer, random)
            if point is None:
                break
            if _note(evaluator, point, seen):
                found += 1
                yield point


def _note(evaluator: Evaluator, x: Floats, seen: Any) -> bool:
    """Mark the truth values at a point. Returns whether any is new."""
    try:
        truths = evaluator.jacobian("python", x.copy(), False)[0] > 0.5
    except Error:
        return False
    where = np.arange(len(seen)), truths.astype(int)
    is_new = not seen[where].all()
    seen[where] = True
    return is_new


def _search(
    evaluator: Evaluator, box: Box, targets: Floats, integer: Any, random: Any
) -> Floats | None:
    """Narrow the box to the targets, fixing a part of the variables at a time."""
    backend = "python" if evaluator.size < _LONGEST_INTERPRETED else "auto"
    narrowed = evaluator.narrow(backend, np.stack([box.lower, box.upper], 1), targets)
    if narrowed is None:
        return None
    for group in np.array_split(random.permutation(len(narrowed)), min(len(narrowed), 4)):
        for _ in range(3):
            fixed = narrowed.copy()
            shares = random.uniform(0.02, 0.98, len(fixed))
            fixed[group] = _at(shares, fixed[:, 0], fixed[:, 1], integer)[group, None]
            if (smaller := evaluator.narrow(backend, fixed, targets)) is not None:
                narrowed = smaller
                break
    x = _at(np.full(len(narrowed), 0.5), narrowed[:, 0], narrowed[:, 1], integer)
    # Narrowing leaves room for rounding, where `==` needs the very number that was written.
    thin = narrowed[:, 1] - narrowed[:, 0] < 1e-12 * np.abs(x)
    x[thin] = [float(f"{value:.13g}") for value in x[thin]]
    inside: Floats = np.clip(x, box.lower, box.upper)
    return inside
