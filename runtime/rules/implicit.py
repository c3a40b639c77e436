"""The rule of all solves. Its operands are the bounds and the parameters of a system of equations.

Its own parameter names one answer of one system, and kernels ask that through `consult`. To a
kernel that does not, it is a value of which nothing is known.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..markers import inlined
from . import discontinuous
from .floats import NAN
from .planes import EVERYTHING, ZERO, Block, Relaxation
from .registry import register

Floats = NDArray[np.float64]
#: What can be asked, of a row (lower, upper, cv, cc) for each operand. The answer has a row for
#: each operand too, and a last one for the value:
#: VALUE gives derivatives at a point, SLOPES their ranges, and RELAXATION blocks of slopes.
VALUE, RANGE, SLOPES, RELAXATION = range(4)
#: By a node's parameter. They are kept for the life of the process, since any list may name one.
ANSWERS: list[Callable[[int, Floats, Floats], None]] = []


def consult(parameter: float, question: int, given: Floats, answer: Floats) -> None:
    ANSWERS[int(parameter)](question, given, answer)


@inlined
def _unknown(
    x: Relaxation, y: Relaxation, z: Relaxation, p: float
) -> tuple[Relaxation, Block, Block, Block]:
    """See Stuber, Scott and Barton (2015), and `operations.implicit`."""
    return EVERYTHING, ZERO, ZERO, ZERO


root = register(
    "root", 3, _unknown, inlined(lambda x, y, z, p: (NAN, NAN, NAN, NAN)), family="solve"
)
#: Its argument is 1 where a system has a solution. It fails only where the box can have none.
solved = register(
    "solved", 1, discontinuous.at_least.relax, discontinuous.at_least.jet,
    inside=discontinuous.at_least.inside, shape=discontinuous.at_least.shape,
    failure="the solve here has no solution within its bounds, anywhere on this box",
)  # fmt: skip
