"""Settle a node that cannot be split, by trying each of its points."""

from __future__ import annotations

import itertools
import math

import numpy as np

from ..operations.graph import Floats
from ..operations.intervals import STAIRS
from .model import Best

#: The most floats in one box, and in all the thin boxes of a search.
_MOST_POINTS, _ALL_POINTS = 512, 4096


def _floats(low: float, high: float) -> list[float]:
    """The floats of a range, as far as they could all be tried."""
    found = [low]
    while found[-1] < high and len(found) <= _MOST_POINTS:
        found.append(math.nextafter(found[-1], high))
    return found


class Settler:
    def __init__(self, best: Best) -> None:
        self.best, self.allowance = best, _ALL_POINTS
        model = best.model
        has_equality = (model.ranges[:, 0] == model.ranges[:, 1]).any()
        self._tries_floats = not has_equality or np.isin(model.graph.code, STAIRS).any()
        self._is_real = ~model.integer & (model.given_box[:, 0] < model.given_box[:, 1])

    def bound(self, box: Floats, known: float) -> float:
        """The least value on the box, or else `known`. It assumes nothing: the judge is asked.

        A pole may lie between two floats, and so may the root of a steep equality. So real
        variables are tried only under a finite bound, and with an equality only if there are jumps.
        """
        if not np.isfinite(box).all():
            return known
        is_thin = (box[:, 0] < box[:, 1]).any()
        if is_thin and not (self._tries_floats and abs(known) < 1e100 and self.allowance > 0):
            return known
        if ((box[:, 0] < box[:, 1]) & ~self._is_real).any():
            return known
        axes = [_floats(low, high) for low, high in box.tolist()]
        if math.prod(map(len, axes)) > _MOST_POINTS:
            return known
        self.allowance -= math.prod(map(len, axes)) - 1
        points = np.array(list(itertools.product(*axes))) + 0.0  # A variable is never -0.0.
        return max(known, min(map(self.best.exact_value, points)))
