"""Convex and concave envelopes of a function of one value, built from its curvature."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from .floats import EPS, INF, NAN, cos, divide, floor, inlined, larger, portable, sin, smaller
from .planes import (
    EVERYTHING,
    IDENTITY,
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
#: What a function looks like on the piece of its domain that an interval touches:
#: the piece's ends (crossed when the interval holds a pole); the curvature left of the
#: inflection (+1 convex, -1 concave); the inflection; the one interior extremum; and the two
#: points where the second derivative turns. Points that do not exist are infinite.
Shape = tuple[float, float, float, float, float, float, float]
#: A line as a point on it and its slope.
Line = tuple[float, float, float]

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
    if x[0] >= bound:
        return x, IDENTITY
    high = larger(x[1], bound)
    slope = (high - bound) / (x[1] - x[0]) if high > bound else 0.0
    return unary_result(bound, high, x[2], 1.0, bound + slope * (x[3] - x[0]), slope)


@portable
def clamped(x: Relaxation, low: float, high: float) -> Unary:
    raised, first = _raised(x, low)
    value, second = _raised(negated(raised), -high)
    return negated(value), chain(mirrored(second), first)


def _bridge(jet: JetFunction) -> Callable[[float, float, float, float, float, Any], Line]:
    @portable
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
            at = jet(t, p)
            excess = sign * (at[0] + at[1] * (anchor - t) - at_anchor[0])
            size = abs(at[0]) + abs(at_anchor[0])
            if abs(excess) <= 8.0 * EPS * size or trip == 99:
                break
            if excess < 0.0:
                good = t
            else:
                bad = t
            newton = t - divide(excess, sign * at[2] * (anchor - t))
            # Newton crawls on a flat tail, so every third step bisects.
            inside = (newton - good) * (bad - newton) > 0.0 and trip % 3 != 2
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
        curvature, inflection = sign * form[2], form[3]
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
        form = shape(x[0], x[1], p)
        if form[0] > form[1]:
            return EVERYTHING, ZERO
        leaves = limited and (x[0] < form[0] or x[1] > form[1])
        inner = IDENTITY
        if leaves:
            x, inner = clamped(x, form[0], form[1])
        low, high = x[0], x[1]
        ends = jet(low, p), jet(high, p)
        rising = ends[0][0] <= ends[1][0]
        bottom, least = (low, ends[0][0]) if rising else (high, ends[1][0])
        top, most = (high, ends[1][0]) if rising else (low, ends[0][0])
        if low < form[4] < high:
            extreme = jet(form[4], p)[0]
            if extreme <= least:
                bottom, least = form[4], extreme
            if extreme >= most:
                top, most = form[4], extreme
        z = smaller(larger(larger(x[2], smaller(x[3], bottom)), low), high)
        below = support(1.0, low, high, ends, form, z, p)
        z = smaller(larger(smaller(x[3], larger(x[2], top)), low), high)
        value, slopes = compose(x, least, most, below, support(-1.0, low, high, ends, form, z, p))
        return value, (chain(slopes, inner) if leaves else slopes)

    return relax


@inlined
def wave_jet(x: float, trough: float) -> Jet:
    """The sine if its trough is at -pi/2, and the cosine if it is at pi."""
    s, c = sin(x), cos(x)
    return (s, c, -s) if trough < 0.0 else (c, -s, -c)


_wave_bridge = _bridge(wave_jet)


@portable
def _wave_support(sign: float, x: Relaxation, trough: float) -> tuple[float, Line]:
    """The least value of sign*f, times sign, and the line that supports it."""
    low, high = x[0], x[1]
    phase = trough if sign > 0.0 else trough + math.pi
    first = phase - TURN * floor((phase - low) / TURN)
    last = phase + TURN * floor((high - phase) / TURN)
    if first <= high:
        z = larger(x[2], smaller(x[3], first))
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
        least, z, start, anchor = at_low[0], x[2], low, high
        end = smaller(first - 1.5 * math.pi, high)
        touches = low < end
    else:
        least, z, start, anchor = at_high[0], x[3], high, low
        end = larger(first - 0.5 * math.pi, low)
        touches = end < high
    if not touches:
        return least, chord(low, high, at_low, at_high, z)
    return least, _wave_bridge(sign, start, end, anchor, z, trough)


@portable
def wave(x: Relaxation, trough: float) -> Unary:
    """The rule of the sine and the cosine."""
    if x[0] == x[1]:
        at = wave_jet(x[0], trough)
        line = (x[0], at[0], at[1])
        return compose(x, at[0], at[0], line, line)
    if not larger(-x[0], x[1]) < LARGEST_PHASE:
        return (-1.0, 1.0, -1.0, 1.0), ZERO
    least, below = _wave_support(1.0, x, trough)
    most, above = _wave_support(-1.0, x, trough)
    return compose(x, least, most, below, above)


@portable
def staircase(
    x: Relaxation, least: float, most: float, first: float, last: float, rise: float
) -> Unary:
    """The rule of a rising step function that jumps by `rise` from `first` to `last`."""
    below, above = (x[2], least, 0.0), (x[3], most, 0.0)
    if least < most and larger(-x[0], x[1]) < 1.0 / EPS:
        slope = (most - least - rise) / (last - first) if last > first else 0.0
        # A nearly vertical piece would magnify the rounding of the argument.
        margin = 1e-6 * larger(-x[0], x[1])
        if x[2] > last and x[1] - last > margin:
            below = (last, most - rise, rise / (x[1] - last))
        elif x[2] > first:
            below = (first, least, slope)
        if x[3] < first and first - x[0] > margin:
            above = (first, least + rise, rise / (first - x[0]))
        elif x[3] < last:
            above = (last, most, slope)
    return compose(x, least, most, below, above)
