"""Convex and concave envelopes of a function of one value, built from its curvature."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ..markers import inlined, outlined
from .floats import EPS, INF, NAN, UNDERFLOW, cos, divide, floor, larger, sin, smaller
from .planes import (
    CC,
    CV,
    EVERYTHING,
    IDENTITY,
    LOWER,
    UPPER,
    ZERO,
    Relaxation,
    Unary,
    chain,
    mirrored,
    negated,
    over,
    secant,
    unary_result,
    under,
)

#: value, first and second derivative
Jet = tuple[float, float, float]
#: A line as a point on it and its slope.
Line = tuple[float, float, float]


class Shape(NamedTuple):
    """A function on the piece of its domain that an interval touches.

    Points that do not exist are infinite. The ends are crossed if the interval holds a pole.
    """

    low: float
    high: float
    #: left of the inflection: +1 convex, -1 concave
    curvature: float
    inflection: float = INF
    #: the one that lies inside
    extremum: float = INF
    #: where the second derivative turns
    left_bend: float = INF
    right_bend: float = INF


JetFunction = Callable[[float, Any], Jet]
ShapeFunction = Callable[[float, float, Any], Shape]
UnaryRule = Callable[[Relaxation, Any], Unary]

#: A vertical tangent is replaced by the tangent this share of the interval further in.
NUDGE = 1e-12
#: Past this size, the phase of a sine is too uncertain to place its extrema.
LARGEST_PHASE = 1e7
TURN = 2.0 * math.pi


@inlined
def compose(x: Relaxation, low: float, high: float, below: Line, above: Line) -> Unary:
    """The result of a rule, from a line below its function and a line above."""
    cv = below[1] + below[2] * (under(x, below[2]) - below[0])
    cc = above[1] + above[2] * (over(x, above[2]) - above[0])
    # A slope that underflowed may still matter across a vast range.
    cv = cv if abs(below[2]) > UNDERFLOW else -INF
    cc = cc if abs(above[2]) > UNDERFLOW else INF
    return unary_result(low, high, cv, below[2], cc, above[2])


@inlined
def chord(low: float, high: float, at_low: Jet, at_high: Jet, near: float) -> Line:
    """The secant, anchored at the nearer end, where it is then exact."""
    slope = secant(high - low, at_low[0], at_high[0], 0.5 * (at_low[1] + at_high[1]))
    if abs(near - low) <= abs(high - near):
        return low, at_low[0], slope
    return high, at_high[0], slope


@inlined
def _raised(x: Relaxation, bound: float) -> Unary:
    """The relaxation of max(x, bound)."""
    if x[LOWER] >= bound:
        return x, IDENTITY
    high = larger(x[UPPER], bound)
    slope = (high - bound) / (x[UPPER] - x[LOWER]) if high > bound else 0.0
    return unary_result(bound, high, x[CV], 1.0, bound + slope * (x[CC] - x[LOWER]), slope)


@outlined
def clamped(x: Relaxation, low: float, high: float) -> Unary:
    raised, first = _raised(x, low)
    value, second = _raised(negated(raised), -high)
    return negated(value), chain(mirrored(second), first)


def _bridge(jet: JetFunction) -> Callable[[float, float, float, float, float, Any], Line]:
    @outlined
    def bridge(sign: float, start: float, end: float, anchor: float, z: float, p: Any) -> Line:
        """The line that supports the envelope at z (from below if sign is 1, else from above).

        sign*f is convex from `start` to `end`, and concave from there to `anchor`. The
        envelope follows f up to the point whose tangent meets f at the anchor.
        """
        at_anchor = jet(anchor, p)
        if (z - end) * (end - start) < 0.0:
            at = jet(z, p)
            if not abs(at[1]) < INF:
                z += NUDGE * (end - start)
                at = jet(z, p)
            if sign * (at[0] + at[1] * (anchor - z) - at_anchor[0]) <= 0.0:
                return z, at[0], at[1]
        at = jet(start, p)
        if sign * (at[0] + at[1] * (anchor - start) - at_anchor[0]) >= 0.0:
            if start < anchor:
                return chord(start, anchor, at, at_anchor, z)
            return chord(anchor, start, at_anchor, at, z)
        if not abs(anchor - start) < INF:
            return z, NAN, 0.0
        good, bad, t, excess = start, end, 0.5 * (start + end), 0.0
        for trip in range(100):
            at, previous = jet(t, p), excess
            excess = sign * (at[0] + at[1] * (anchor - t) - at_anchor[0])
            size = abs(at[0]) + abs(at_anchor[0])
            if abs(excess) <= 8.0 * EPS * size or trip == 99:
                break
            if excess < 0.0:
                good = t
            else:
                bad = t
            newton = t - divide(excess, sign * at[2] * (anchor - t))
            # Newton crawls on a flat tail, and there every third step bisects.
            crawls = trip % 3 == 2 and abs(excess) > 0.2 * abs(previous)
            inside = (newton - good) * (bad - newton) > 0.0 and not crawls
            following = newton if inside else 0.5 * (good + bad)
            if following in (good, bad):
                break
            t = following
        # Whatever the search found, this shift makes the tangent at t valid.
        return t, at[0] - sign * larger(0.0, excess), at[1]

    return bridge


def curve_rule(jet: JetFunction, shape: ShapeFunction, bends: bool, limited: bool) -> UnaryRule:
    """The rule of a function with at most one inflection and one extremum on each piece.

    Outside its domain the function is continued as a constant, and the planes hold there too.
    A selection relies on that. The caller decides whether leaving the domain is an error.
    """
    bridge = _bridge(jet)

    @inlined
    def support(
        sign: float, low: float, high: float, ends: tuple[Jet, Jet], form: Shape, z: float, p: Any
    ) -> Line:
        curvature, inflection = sign * form.curvature, form.inflection
        if bends and low < inflection < high:
            start, anchor = (low, high) if curvature > 0.0 else (high, low)
            return bridge(sign, start, inflection, anchor, z, p)
        if (curvature > 0.0) == (bends and inflection <= low):
            return chord(low, high, ends[0], ends[1], z)
        at = jet(z, p)
        if not abs(at[1]) < INF:
            step = NUDGE * smaller(high - low, 1.0 + abs(z))
            z += step if z - low < high - z else -step
            at = jet(z, p)
        return z, at[0], at[1]

    @inlined
    def relax(x: Relaxation, p: Any) -> Unary:
        """The composition of McCormick (1976), from the envelopes e and E of f on the interval.

        cv = e(mid(x.cv, x.cc, argmin f)), and cc = E(mid(x.cv, x.cc, argmax f)). An envelope is f,
        its secant, or across an inflection f and then a tangent.
        """
        form = shape(x[LOWER], x[UPPER], p)
        if form.low > form.high:
            return EVERYTHING, ZERO
        leaves = limited and (x[LOWER] < form.low or x[UPPER] > form.high)
        inner = IDENTITY
        if leaves:
            x, inner = clamped(x, form.low, form.high)
        low, high = x[LOWER], x[UPPER]
        ends = jet(low, p), jet(high, p)
        rising = ends[0][0] <= ends[1][0]
        bottom, least = (low, ends[0][0]) if rising else (high, ends[1][0])
        top, most = (high, ends[1][0]) if rising else (low, ends[0][0])
        if low < form.extremum < high:
            extreme = jet(form.extremum, p)[0]
            if extreme <= least:
                bottom, least = form.extremum, extreme
            if extreme >= most:
                top, most = form.extremum, extreme
        z = smaller(larger(larger(x[CV], smaller(x[CC], bottom)), low), high)
        below = support(1.0, low, high, ends, form, z, p)
        z = smaller(larger(smaller(x[CC], larger(x[CV], top)), low), high)
        value, slopes = compose(x, least, most, below, support(-1.0, low, high, ends, form, z, p))
        return value, (chain(slopes, inner) if leaves else slopes)

    return relax


@inlined
def wave_jet(x: float, trough: float) -> Jet:
    """The sine if its trough is at -pi/2, and the cosine if it is at pi."""
    s, c = sin(x), cos(x)
    return (s, c, -s) if trough < 0.0 else (c, -s, -c)


_wave_bridge = _bridge(wave_jet)


@outlined
def _wave_support(sign: float, x: Relaxation, trough: float) -> tuple[float, Line]:
    """The least value of sign*f, times sign, and the line that supports it."""
    low, high = x[LOWER], x[UPPER]
    phase = trough if sign > 0.0 else trough + math.pi
    first = phase - TURN * floor((phase - low) / TURN)
    last = phase + TURN * floor((high - phase) / TURN)
    if first <= high:
        z = larger(x[CV], smaller(x[CC], first))
        line = (z, -sign, 0.0)
        if first > z:
            line = _wave_bridge(sign, first, larger(first - 0.5 * math.pi, low), low, z, trough)
        elif last < z:
            line = _wave_bridge(sign, last, smaller(last + 0.5 * math.pi, high), high, z, trough)
        # A tangent that leans the wrong way, by rounding, would cut at the next trough.
        leans_wrong = sign * line[2] * (z - first) < 0.0
        return -sign, ((z, -sign, 0.0) if leans_wrong else line)
    at_low, at_high = wave_jet(low, trough), wave_jet(high, trough)
    # Between two troughs, the envelope can touch f only on the side of the lower end.
    if sign * at_low[0] <= sign * at_high[0]:
        least, z, start, anchor = at_low[0], x[CV], low, high
        end = smaller(first - 1.5 * math.pi, high)
        touches = low < end
    else:
        least, z, start, anchor = at_high[0], x[CC], high, low
        end = larger(first - 0.5 * math.pi, low)
        touches = end < high
    if not touches:
        return least, chord(low, high, at_low, at_high, z)
    return least, _wave_bridge(sign, start, end, anchor, z, trough)


@outlined
def wave(x: Relaxation, trough: float) -> Unary:
    """The sine and the cosine. cv is -1 from the first trough to the last.

    Outside those it follows f to the point whose tangent meets f at the end. cc is alike.
    """
    if x[LOWER] == x[UPPER]:
        at = wave_jet(x[LOWER], trough)
        line = (x[LOWER], at[0], at[1])
        return compose(x, at[0], at[0], line, line)
    if not larger(-x[LOWER], x[UPPER]) < LARGEST_PHASE:
        return (-1.0, 1.0, -1.0, 1.0), ZERO
    least, below = _wave_support(1.0, x, trough)
    most, above = _wave_support(-1.0, x, trough)
    return compose(x, least, most, below, above)


@outlined
def staircase(
    x: Relaxation, least: float, most: float, first: float, last: float, rise: float
) -> Unary:
    """A rising step function that jumps by `rise` from `first` to `last`.

    Its envelopes are the polygons through the lower corners of the jumps, and the upper ones.
    """
    below, above = (x[CV], least, 0.0), (x[CC], most, 0.0)
    if least < most and larger(-x[LOWER], x[UPPER]) < 1.0 / EPS:
        slope = (most - least - rise) / (last - first) if last > first else 0.0
        # A nearly vertical piece would magnify the rounding of the argument.
        margin = 1e-6 * larger(-x[LOWER], x[UPPER])
        if x[CV] > last and x[UPPER] - last > margin:
            below = (last, most - rise, rise / (x[UPPER] - last))
        elif x[CV] > first:
            below = (first, least, slope)
        if x[CC] < first and first - x[LOWER] > margin:
            above = (first, least + rise, rise / (first - x[LOWER]))
        elif x[CC] < last:
            above = (last, most, slope)
    return compose(x, least, most, below, above)
