"""The rule of all interpolants: the envelopes of a piecewise polynomial. Its parameter says which.

A table starts with the number of its pieces, and whether it jumps. Each piece then has a row: where
it starts, the origin of its polynomial, and six coefficients. The function and its first two
derivatives are monotone on every piece. A knot belongs to the piece on its right.
"""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Sequence

import numpy as np

from ..markers import inlined, outlined
from .envelopes import Jet, Line, compose
from .floats import EPS, INF, NAN, larger, smaller, times
from .planes import CC, CV, LOWER, UPPER, Relaxation, Unary
from .registry import register

DEGREE = 5
_HEADER, _ROW = 2, DEGREE + 3
Interval = tuple[float, float]

#: They are kept for the life of the process, since any list may name one.
_TABLES: list[list[float]] = []
_NUMBERS: dict[bytes, int] = {}
_LOCK = threading.Lock()
#: For machine code: the address of an array that has the address of each table.
DIRECTORY = ctypes.c_int64()
_directories = [np.zeros(16, np.int64)]
_arrays: list[np.ndarray] = []


def table_number(rows: Sequence[Sequence[float]], jumps: bool) -> float:
    """The parameter of the function with these pieces. The first must start at minus infinity."""
    table = np.concatenate([[len(rows), jumps], np.ravel(rows), [INF]])
    with _LOCK:
        number = _NUMBERS.setdefault(table.tobytes(), len(_TABLES))
        if number == len(_TABLES):
            if number == len(_directories[-1]):  # Running code may still read the old one.
                _directories.append(np.resize(_directories[-1], 2 * number))
            _TABLES.append(table.tolist())
            _arrays.append(table)
            _directories[-1][number] = table.ctypes.data
            DIRECTORY.value = _directories[-1].ctypes.data
    return float(number)


def slope_table(table: float) -> float:
    """That of the derivative, which may jump."""
    rows = np.reshape(_TABLES[int(table)][_HEADER:-1], (-1, _ROW))
    rows[:, 2:] = np.roll(rows[:, 2:] * np.arange(DEGREE + 1), -1, axis=1)
    return table_number(rows.tolist(), True)


def entry(table: float, position: int) -> float:
    return _TABLES[int(table)][position]


@inlined
def has_jumps(table: float) -> bool:
    return entry(table, 1) != 0.0


@inlined
def start_of(table: float, k: int) -> float:
    return entry(table, _HEADER + _ROW * k)


@outlined
def piece_at(table: float, x: float) -> int:
    low, high = 0, int(entry(table, 0))
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if start_of(table, middle) <= x else (low, middle)
    return low


def row_at(table: float, x: float) -> list[float]:
    """The origin and the coefficients of the piece at x."""
    row = _HEADER + _ROW * piece_at(table, x)
    return _TABLES[int(table)][row + 1 : row + _ROW]


@outlined
def piece_jet(table: float, k: int, x: float) -> Jet:
    row = _HEADER + _ROW * k
    t, value, slope, bend = x - entry(table, row + 1), 0.0, 0.0, 0.0
    for j in range(row + _ROW - 1, row + 1, -1):
        bend, slope = times(bend, t) + 2.0 * slope, times(slope, t) + value
        value = times(value, t) + entry(table, j)
    return value, slope, bend


@inlined
def part_of(table: float, k: int, low: float, high: float) -> Interval:
    return larger(start_of(table, k), low), smaller(start_of(table, k + 1), high)


@inlined
def _jet(x: float, table: float) -> Jet:
    return piece_jet(table, piece_at(table, x), x) if x == x else (NAN, NAN, NAN)


@outlined
def _touching(table: float, k: int, sign: float, slope: float, low: float, high: float) -> float:
    """Where a piece, which times `sign` is convex, has this slope."""
    t = 0.5 * (low + high)
    for _ in range(100):
        at = piece_jet(table, k, t)
        low, high = (t, high) if sign * (at[1] - slope) < 0.0 else (low, t)
        newton = t - (at[1] - slope) / at[2] if at[2] != 0.0 else INF
        if abs(newton - t) <= 2.0 * EPS * abs(t) or not low < 0.5 * (low + high) < high:
            break
        t = newton if low < newton < high else 0.5 * (low + high)
    return t


@outlined
def _lowest(table: float, sign: float, slope: float, z: float, x: Interval) -> Line:
    """Of the lines with this slope, the one that supports the function on x: from below if `sign`
    is 1. Gives where it touches, the function there, and the line's value at z.
    """
    best = (z, NAN, sign * INF)
    for k in range(piece_at(table, x[0]), piece_at(table, x[1]) + 1):
        low, high = part_of(table, k, x[0], x[1])
        left, right = piece_jet(table, k, low), piece_jet(table, k, high)
        if sign * (left[1] - slope) < 0.0 < sign * (right[1] - slope):
            low = _touching(table, k, sign, slope, low, high)
            left = piece_jet(table, k, low)
        for t, value in ((low, left[0]), (high, right[0])):
            at_z = value + times(slope, z - t)
            if sign * at_z < sign * best[2]:
                best = (t, value, at_z)
    return best


@outlined
def _support(table: float, sign: float, x: Interval, z: float) -> Line:
    """The line of the envelope at z: the tangent, or a chord whose ends move until it is under."""
    if not x[1] - x[0] < INF:
        return z, NAN, 0.0
    ceiling, slope, _ = _jet(z, table)
    a, at_a, b, at_b = x[0], _jet(x[0], table)[0], x[1], _jet(x[1], table)[0]
    line = (z, NAN, 0.0)
    for _ in range(60):
        t, value, at_z = _lowest(table, sign, slope, z, x)
        line = (z, at_z, slope)
        if not sign * (ceiling - at_z) > 4.0 * EPS * (abs(ceiling) + abs(value)) or a == b:
            break
        if t < z or t == z == a:
            a, at_a = t, value
        else:
            b, at_b = t, value
        if a == b:
            break
        slope = (at_b - at_a) / (b - a)
        ceiling = at_a + slope * (z - a)
    return line


@outlined
def _relax(x: Relaxation, table: float) -> Unary:
    """McCormick's composition, with the envelopes of the whole function on the interval."""
    span = x[LOWER], x[UPPER]
    if not span[0] <= span[1]:
        return compose(x, -INF, INF, (0.0, NAN, 0.0), (0.0, NAN, 0.0))
    bottom, least, _ = _lowest(table, 1.0, 0.0, 0.0, span)
    top, most, _ = _lowest(table, -1.0, 0.0, 0.0, span)
    z = smaller(larger(larger(x[CV], smaller(x[CC], bottom)), span[0]), span[1])
    is_flat = z == bottom and span[0] < z < span[1]
    below = (z, least, 0.0) if is_flat else _support(table, 1.0, span, z)
    z = smaller(larger(smaller(x[CC], larger(x[CV], top)), span[0]), span[1])
    is_flat = z == top and span[0] < z < span[1]
    above = (z, most, 0.0) if is_flat else _support(table, -1.0, span, z)
    return compose(
        x, least if least == least else -INF, most if most == most else INF, below, above
    )


@outlined
def value_range(table: float, x: Interval) -> Interval:
    least, most = _lowest(table, 1.0, 0.0, 0.0, x)[1], _lowest(table, -1.0, 0.0, 0.0, x)[1]
    return (least if least == least else -INF), (most if most == most else INF)


@outlined
def slope_ranges(table: float, x: Interval) -> tuple[Interval, Interval]:
    """Those of the first two derivatives.

    A kink counts as infinite curvature, even at an end of x: the next interval may not see it.
    """
    first, last = piece_at(table, x[0]), piece_at(table, x[1])
    first -= int(first > 0 and start_of(table, first) == x[0])
    slopes, bends, before = (INF, -INF), (INF, -INF), (NAN, NAN, NAN)
    for k in range(first, last + 1):
        low, high = part_of(table, k, x[0], x[1])
        left, right = piece_jet(table, k, low), piece_jet(table, k, high)
        if k > first:
            if has_jumps(table) and left[0] != before[0]:
                return (-INF, INF), (-INF, INF)
            kink = left[1] - before[1]
            if abs(kink) > 1e-11 * (abs(left[1]) + abs(before[1])):
                bends = (bends[0], INF) if kink > 0.0 else (-INF, bends[1])
        slopes = min(slopes[0], left[1], right[1]), max(slopes[1], left[1], right[1])
        bends, before = (min(bends[0], left[2], right[2]), max(bends[1], left[2], right[2])), right
    return slopes, bends


@outlined
def first_within(table: float, x: Interval, target: Interval, from_left: bool) -> float:
    """A point of x before which, from that side, no value lies in the target. NaN if none does."""
    first, last = piece_at(table, x[0]), piece_at(table, x[1])
    for count in range(last - first + 1):
        k = first + count if from_left else last - count
        low, high = part_of(table, k, x[0], x[1])
        near, far = (low, high) if from_left else (high, low)
        ends = piece_jet(table, k, near)[0], piece_jet(table, k, far)[0]
        slack = 1e-12 * (abs(ends[0]) + abs(ends[1]) + abs(entry(table, _HEADER + _ROW * k + 2)))
        if not slack < INF or not high - low < INF:
            return near
        least, most = target[0] - slack, target[1] + slack
        if smaller(ends[0], ends[1]) <= most and larger(ends[0], ends[1]) >= least:
            for _ in range(0 if least <= ends[0] <= most else 16):
                middle = 0.5 * (near + far)
                value = piece_jet(table, k, middle)[0]
                is_outside = value > most if ends[0] > most else value < least
                near, far = (middle, far) if is_outside else (near, middle)
            return near
    return NAN


interpolant = register("interpolant", 1, _relax, _jet, family="table")
