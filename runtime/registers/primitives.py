"""The rules as generated code calls them. Each returns its result and each operand's slopes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from .. import scalars
from ..cells import branches, typed
from ..cells.values import DOUBLE, FLOATS
from ..errors import NeedsCells
from ..rules import arithmetic
from ..rules.arithmetic import are_positive, positive_quotient
from ..rules.floats import HUGE
from ..rules.registry import RULES, Rule
from ..tapes import current
from . import reductions
from .derivatives import ZERO
from .elementwise import Step, apply
from .slopes import Slopes
from .values import NUMBERS, McCormick, Register, as_cells, made, traced


class RegisterStep(NamedTuple):
    function: Step
    #: how many of its arguments have slopes. The others are options, such as an axis.
    arity: int


STEPS: dict[str, RegisterStep] = {}
#: Rules of whole arrays. They take cells as they are, since these may be lists.
OF_WHOLE_ARRAYS = frozenset("amax amin dot logsumexp matmul mean prod sum".split())
#: Any other step of a variable gives a variable.
MAY_GIVE_CONSTANTS = OF_WHOLE_ARRAYS | {
    "both", "either", "known_above", "known_below", "select", "select_shared", "where"
}  # fmt: skip
#: Their answer often needs no box, and so they give a cell or a constant.
_QUESTIONS = ("isfinite", "isinf", "isnan")


def _declare(name: str, on_cells: Step, arity: int, on_registers: Step | None = None) -> None:
    no_slopes = (ZERO,) * arity

    def step(*arguments: Any) -> Any:
        tape = current()
        if tape.records:
            return traced(on_cells(tape, *map(as_cells, arguments))), *no_slopes
        if not any(isinstance(x, Register) for x in arguments):
            return apply(name, on_cells, arguments)[0], *no_slopes
        result = on_registers(*arguments) if on_registers else apply(name, on_cells, arguments)
        if not isinstance(result[0], Register) and name not in MAY_GIVE_CONSTANTS:
            raise NeedsCells  # as where an operand is NaN
        return result

    function = _SHORT_WAYS.get(name, lambda general: general)(step)
    function.__name__ = function.__qualname__ = name
    STEPS[name] = RegisterStep(function, arity)


def _of_one_float(rule: Rule) -> Callable[[Step], Step]:
    relax, inside = rule.relax, rule.inside
    keeps_type = rule.name in ("absolute", "square")

    def shortened(general: Step) -> Step:
        def step(x: Any) -> Any:
            if type(x) is McCormick and (inside is None or inside(x.relaxation, 0.0)):
                value, block = relax(x.relaxation, 0.0)
                return made(value, DOUBLE if keeps_type and x.types is DOUBLE else FLOATS), Slopes(
                    block
                )
            return general(x)

        return step

    return shortened


def _of_two_floats(rule: Rule) -> Callable[[Step], Step]:
    relax, inside = rule.relax, rule.inside

    def shortened(general: Step) -> Step:
        def step(x: Any, y: Any) -> Any:
            if type(x) is type(y) is McCormick and x.identity != y.identity:
                a, b = x.relaxation, y.relaxation
                if inside is None or inside(a, b, 0.0):
                    value, by_x, by_y = relax(a, b, 0.0)
                    types = DOUBLE if DOUBLE is x.types or DOUBLE is y.types else FLOATS
                    return made(value, types), Slopes(by_x), Slopes(by_y)
            return general(x, y)

        return step

    return shortened


def _of_a_quotient(general: Step) -> Step:
    of_any_signs = _of_two_floats(arithmetic.div)(general)

    def step(x: Any, y: Any) -> Any:
        if type(x) is type(y) is McCormick and x.identity != y.identity:
            if are_positive(a := x.relaxation, b := y.relaxation):
                value, by_x, by_y = positive_quotient(a, b, 0.0)
                types = DOUBLE if DOUBLE is x.types or DOUBLE is y.types else FLOATS
                return made(value, types), Slopes(by_x), Slopes(by_y)
        return of_any_signs(x, y)

    return step


def _of_a_square(general: Step) -> Step:
    def step(x: Any, y: Any) -> Any:
        if type(x) is McCormick and type(y) in NUMBERS and y == 2:
            value, block = arithmetic.square.relax(x.relaxation, 0.0)
            if value[1] < HUGE:  # A `try` must see an overflow.
                return made(value, DOUBLE if x.types is DOUBLE else FLOATS), Slopes(block), ZERO
        return general(x, y)

    return step


#: For floats that differ, `scalars` would choose these rules.
_SHORT_WAYS: dict[str, Callable[[Step], Step]] = {
    "mul": _of_two_floats(arithmetic.mul),
    "div": _of_a_quotient,
    "power": _of_a_square,
    **{
        prefix + rule.name: _of_one_float(rule)
        for rule in RULES
        if rule.spellings and rule.name != "reciprocal"
        for prefix in ("", "math_")[: 1 + bool(rule.inside)]  # The others can overflow in a `try`.
    },
}
_SHORT_WAYS["math_power"] = _of_a_square
# It raises at 0, inside its rule's domain, and a `try` must see that.
del _SHORT_WAYS["math_xlogx"]

for _name, _step in typed.STEPS.items():
    if (_scalar := getattr(_step.on_floats, "scalar", None)) and _name not in _QUESTIONS:  # type: ignore[attr-defined]
        _declare(_name, _step, scalars.arity_of(_scalar))
_declare("truth", branches.truth, 1)
_declare("select", branches.select, 3)
_declare("select_shared", branches.select_shared, 3)
_declare("sum", typed.STEPS["sum"], 1, reductions.sum_along)
_declare("mean", typed.STEPS["mean"], 1, reductions.mean_along)
_declare("matmul", typed.STEPS["matmul"], 2, reductions.matmul)
_declare("dot", typed.STEPS["dot"], 2, reductions.dot)
for _name in ("prod", "amax", "amin", "logsumexp"):
    _declare(_name, typed.STEPS[_name], 1, reductions.fold(_name))
