"""The rule that serves all of the users' own elementals. Its parameter says which one.

Compiled code calls back into Python for their values, so adding one compiles nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from .envelopes import Jet, Shape, curve_rule
from .registry import register, within_shape


class Declaration(NamedTuple):
    name: str
    jet: Callable[[float], Jet]
    shape: Shape


DECLARED: list[Declaration] = []


def declared_jet(x: float, index: float) -> Jet:
    return DECLARED[int(index)].jet(x)


def declared_shape(low: float, high: float, index: float) -> Shape:
    return DECLARED[int(index)].shape


elemental = register(
    "an elemental of your own",
    1,
    curve_rule(declared_jet, declared_shape, bends=True, limited=True),
    declared_jet,
    inside=within_shape(declared_shape),
    shape=declared_shape,
    family="curve",
    domain="an argument in its declared domain",
)
