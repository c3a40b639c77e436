"""An operation of `scalars` as a pure function, which gives its slopes in each operand.

Python runs those operations on a tape. Whole arrays and compiled code run translations of them,
in which the twins here stand for the tape.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from . import scalars
from .cells import values
from .markers import TWINS, inlined
from .rules.floats import HUGE, INF, NAN
from .rules.planes import IDENTITY, Block, Relaxation, chain, constant
from .rules.registry import Rule

#: A relaxation, and then the number that tells its value from all others. A constant has 0.
Operand = tuple[float, float, float, float, float]
#: 1 + the code of a rule that has left its domain, or 0; and the ranges of its operands
Failure = tuple[float, float, float, float, float]
Slopes = tuple[Block, Block, Block]
#: relaxation, identity, which operand it is, slopes in the three operands, failure
Term = tuple[Relaxation, float, float, Slopes, Failure]
#: whether ordinary derivatives are wanted, and whether an arm of a branch is open
Mode = tuple[bool, bool]
Kernel = Callable[[Mode, Operand, Operand, Operand], tuple[Operand, Slopes, Failure]]

#: the identity of a new value, and the position of one that is no operand
NEW = -1.0
#: x + -0.0 is x to the bit, so a compiler drops the addition.
NO_SLOPE = -0.0
_NONE: Block = (NO_SLOPE, NO_SLOPE, NO_SLOPE, NO_SLOPE)
_NO_SLOPES: Slopes = (_NONE, _NONE, _NONE)
_FINE: Failure = (0.0, 0.0, 0.0, 0.0, 0.0)


@inlined
def _is_constant(x: Term) -> bool:
    return x[1] == 0.0


@inlined
def number_of(low: float, high: float) -> float:
    """The constant that has this range. See `planes.constant`."""
    return high if low == HUGE else NAN if (low == -INF) & (high == INF) else low


@inlined
def _number(x: Term) -> float:
    return number_of(x[0][0], x[0][1])


@inlined
def _same(x: Term, y: Term) -> bool:
    return (x[1] == y[1]) & (x[1] > 0.0)


@inlined
def _fixed(number: float) -> Term:
    return constant(number), 0.0, NEW, _NO_SLOPES, _FINE


@inlined
def _through(x: Term, block: Block) -> Slopes:
    """From the slopes in a term to those in the operands."""
    if x[2] == NEW:
        return chain(block, x[3][0]), chain(block, x[3][1]), chain(block, x[3][2])
    return (
        block if x[2] == 0.0 else _NONE,
        block if x[2] == 1.0 else _NONE,
        block if x[2] == 2.0 else _NONE,
    )


@inlined
def _block_sum(a: Block, b: Block) -> Block:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3]


@inlined
def _sum(a: Slopes, b: Slopes) -> Slopes:
    return _block_sum(a[0], b[0]), _block_sum(a[1], b[1]), _block_sum(a[2], b[2])


@inlined
def _first(a: Failure, b: Failure) -> Failure:
    return a if a[0] > 0.0 else b


@inlined
def _diagonal(slope: float) -> Block:
    return slope, 0.0, 0.0, slope


_EVERYWHERE = (
    inlined(lambda x, p: True),
    inlined(lambda x, y, p: True),
)


def _applying(rule: Rule) -> Callable[..., Term]:
    relax, jet, code = rule.relax, rule.jet, rule.code + 1.0
    inside: Callable[..., bool] = rule.inside or _EVERYWHERE[rule.arity > 1]

    def unary(mode: Mode, operands: tuple[Term], p: float) -> Term:
        (x,) = operands
        if _is_constant(x):
            return _fixed(jet(_number(x), p)[0])
        a = x[0]
        failure = _first(x[4], _FINE if inside(a, p) else (code, a[0], a[1], a[0], a[1]))
        if mode[0]:
            at = jet(a[0], p)
            return (at[0], at[0], at[0], at[0]), NEW, NEW, _through(x, _diagonal(at[1])), failure
        value, block = relax(a, p)
        return value, NEW, NEW, _through(x, block), failure

    def binary(mode: Mode, operands: tuple[Term, Term], p: float) -> Term:
        x, y = operands
        if _is_constant(x) & _is_constant(y):
            return _fixed(jet(_number(x), _number(y), p)[0])
        a, b = x[0], y[0]
        failure = _FINE if inside(a, b, p) else (code, a[0], a[1], b[0], b[1])
        if mode[0]:
            at = jet(_number(x), _number(y), p)
            value, by_x, by_y = (at[0], at[0], at[0], at[0]), _diagonal(at[1]), _diagonal(at[2])
        else:
            value, by_x, by_y = relax(a, b, p)
        slopes = _sum(_through(x, by_x), _through(y, by_y))
        return value, NEW, NEW, slopes, _first(x[4], _first(y[4], failure))

    def choice(mode: Mode, operands: tuple[Term, Term, Term], p: float) -> Term:
        c, x, y = operands
        if mode[0]:
            chosen = x if c[0][0] > 0.5 else y
            at = _number(chosen)
            return (at, at, at, at), NEW, NEW, _through(chosen, IDENTITY), _FINE
        value, by_c, by_x, by_y = relax(c[0], x[0], y[0], p)
        slopes = _sum(_through(c, by_c), _sum(_through(x, by_x), _through(y, by_y)))
        return value, NEW, NEW, slopes, _FINE

    return inlined((unary, binary, choice)[rule.arity - 1])


TWINS[values.is_constant], TWINS[values.number], TWINS[values.same] = _is_constant, _number, _same
TWINS[scalars.literal], TWINS[scalars.is_guarded] = _fixed, inlined(lambda mode: mode[1])
TWINS.update({apply: _applying(rule) for apply, rule in scalars.APPLIERS})


@inlined
def _term(x: Operand, position: float) -> Term:
    return (x[0], x[1], x[2], x[3]), x[4], position, _NO_SLOPES, _FINE


@functools.cache
def kernel_of(scalar: Callable[..., Any]) -> Kernel:
    """It takes three operands, however many the operation has."""
    arity = scalars.arity_of(scalar)

    @inlined
    def kernel(mode: Mode, x: Operand, y: Operand, z: Operand) -> tuple[Operand, Slopes, Failure]:
        if arity == 1:
            t = scalar(mode, _term(x, 0.0))
        elif arity == 2:
            t = scalar(mode, _term(x, 0.0), _term(y, 1.0))
        else:
            t = scalar(mode, _term(x, 0.0), _term(y, 1.0), _term(z, 2.0))
        return t[0] + (t[1],), (t[3] if t[2] == NEW else _through(t, IDENTITY)), t[4]

    return kernel
