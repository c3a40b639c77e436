"""What both ways of bounding share: where to split a range, and the outcome of a batch."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..operations.graph import Floats, Ints
from ..runtime.markers import portable, portable_inline
from ..runtime.rules.floats import EPS, INF, TINY, floor

#: An unbounded range is split further and further out, up to here.
FARTHEST = 1e15
NO_SPLIT = -1


class Outcome(NamedTuple):
    """What became of some nodes."""

    children: Floats
    bounds: Floats
    #: the least bound of those that were closed
    closed: float
    #: the boxes of those that could not be split, and their bounds
    stuck: Floats
    stuck_bounds: Floats
    #: points that may be good
    points: Floats


@portable_inline
def centre(low: float, high: float) -> float:
    if high - low < INF:
        return 0.5 * low + 0.5 * high
    return low if low > 0.0 else high if high < 0.0 else 0.0


@portable_inline
def can_split(low: float, high: float) -> bool:
    return high - low == INF or high - low > 8.0 * EPS * min(abs(low), abs(high)) + 8.0 * TINY


@portable
def split_point(low: float, high: float, wanted: float, is_integer: bool) -> float:
    """Near `wanted`, but away from the ends. NaN if the range starts too far out to split."""
    if high - low < INF:
        margin = 0.0 if is_integer else 0.1 * (high - low)
        at = min(max(wanted, low + margin), high - margin)
        near, far = min(abs(low), abs(high)), max(abs(low), abs(high))
        if far < 1e-9 and not is_integer and (low < 0.0 < high or near < 1e-6 * far):
            # Halving would take a thousand steps to reach a trouble at 0.
            middle = np.sqrt(max(near, TINY)) * np.sqrt(far)
            return 0.0 if low < 0.0 < high else middle if high > 0.0 else -middle
        if high - low > 1e6 * (1.0 + abs(wanted)):  # find the order of magnitude first
            reach = np.sqrt((high - low) * (1.0 + abs(wanted)))
            at = wanted + reach if high - wanted > wanted - low else wanted - reach
    elif low == -INF and high == INF:
        at = wanted if abs(wanted) < 1e6 else 0.0
    else:
        end, sign = (low, 1.0) if high == INF else (high, -1.0)
        if sign * end > FARTHEST:
            return np.nan
        at = end + sign * max(1.0, 9.0 * abs(end)) if sign * end > -1.0 else 0.0
    return min(max(floor(at), low), high - 1.0) + 0.5 if is_integer else at


def outcome(
    nodes: Floats, verdicts: Floats, is_integer: Ints, cutoff: float, size: int, points: Floats
) -> Outcome:
    """Split the nodes that stay open. A verdict is a bound, an index and a place.

    The two children hold every point of their parent, and its bound.
    """
    bound, index, at = verdicts[:, 0], verdicts[:, 1].astype(int), verdicts[:, 2]
    closed = bound >= cutoff  # NaN never prunes
    stuck = ~closed & ((index == NO_SPLIT) | np.isnan(at))
    kept = np.flatnonzero(~closed & ~stuck)
    children, index, at = np.repeat(nodes[kept], 2, axis=0), index[kept], at[kept]
    left, gap = 2 * np.arange(len(kept)), 0.5 * is_integer[index]
    children[left, index, 1], children[left + 1, index, 0] = at - gap, at + gap
    return Outcome(
        children,
        np.repeat(bound[kept], 2),
        float(bound[closed].min(initial=INF)),
        nodes[stuck, :size, :2],
        bound[stuck],
        points,
    )
