"""Every step that generated code calls, with the rule for its types."""

from __future__ import annotations

import operator
from typing import Any

import numpy as np

from ...tapes import OnNan
from .. import primitives, routines
from ..values import DOUBLE
from .arithmetic import declare_extremum, declare_in_place, declare_operator
from .arrays import declare_product, diff, vector_norm
from .conditions import (
    contains,
    declare_comparison,
    declare_finiteness,
    declare_logical,
    declare_narrowing,
    identical,
    where,
)
from .declaring import STEPS, as_operator, declare, declare_step, declare_variant
from .missing import REDUCTIONS, declare_skipping
from .results import (
    BOOL,
    NUMPY_BOOL,
    any_float,
    as_run,
    either,
    folded,
    of_integral,
    of_inversion,
    of_reciprocal,
    of_solution,
    of_spread,
    transcendental,
)


def _declare_all() -> None:
    plain: Any
    for name, plain in {
        "add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": operator.truediv,
        "power": operator.pow,
    }.items():  # fmt: skip
        typed = declare_operator(name, getattr(primitives, name), plain)
        declare_in_place(
            f"i{name}",
            getattr(primitives, f"i{name}"),
            typed,
            getattr(operator, f"i{plain.__name__}"),
        )
    for name, symbol in {
        "less": "lt", "less_equal": "le", "greater": "gt", "greater_equal": "ge", "equal": "eq",
        "not_equal": "ne",
    }.items():  # fmt: skip
        declare_comparison(name, getattr(operator, symbol))
    for name, step in primitives.ELEMENTALS.items():
        declare_step(name, step, transcendental)
    exact = {
        "absolute": abs,
        "floor": np.floor,
        "ceil": np.ceil,
        "sign": np.sign,
        "trunc": np.trunc,
    }
    for name, plain in {**exact, "neg": operator.neg, "square": np.square}.items():
        step = primitives.ELEMENTALS.get(name) or getattr(primitives, name)
        declare_step(name, step, as_run(plain, name in exact))
    for name in ("rint", "round_to"):
        step = routines.ROUTINES.get(name) or primitives.rint
        declare_step(name, step, lambda tape, x: either(tape, x) | DOUBLE)
    declare_step("reciprocal", primitives.ELEMENTALS["reciprocal"], of_reciprocal)
    for name in ("sqrt", "relu"):
        declare_step(name, primitives.ELEMENTALS[name], any_float)
    declare_step("exp2", primitives.exp2, transcendental)
    declare_step("require", primitives.require, either)
    for name in ("arrhenius", "lmtd", "logaddexp"):
        declare_step(name, getattr(primitives, name), any_float, 2)
    declare("arrhenius", primitives.arrhenius, as_operator(STEPS["arrhenius"]))
    for name, count in {
        "heaviside": 1,
        "hypot": 2,
        "log_base": 2,
        "norm": 1,
        "math_hypot": 1,
    }.items():
        declare_step(
            name, routines.ROUTINES.get(name) or getattr(primitives, name), any_float, count
        )
    declare_step("trapezoid", routines.trapezoid, of_integral, 2)
    declare_step("logsumexp", primitives.logsumexp, any_float)
    declare_step("mean", routines.mean, lambda tape, x: DOUBLE)
    declare_step("solve", routines.solve, of_solution, 2)
    declare_step("inverse", routines.inverse, lambda tape, matrix: DOUBLE)
    declare_step("var", routines.var, of_spread)
    declare_step("std", routines.std, of_spread)
    declare_step("remainder", primitives.remainder, as_run(operator.mod), 2)
    declare_step("within", primitives.within, either)
    declare_step("sort", routines.sort, folded(np.sort, True))
    declare_step("sum", primitives.sum_along, folded(np.sum))
    declare_step("trace", routines.trace, folded(np.sum))
    for name, plain in {
        "prod": np.prod,
        "cumsum": np.cumsum,
        "cumprod": np.cumprod,
    }.items():
        declare_step(name, getattr(primitives, name), folded(plain))
    for name, plain in {"amax": np.max, "amin": np.min}.items():
        declare_step(name, getattr(primitives, name), folded(plain, True))
    for stem, step in {"max": primitives.maximum, "min": primitives.minimum}.items():
        promoting = as_run(np.maximum, True)
        declare_extremum(f"{stem}imum", step, promoting, OnNan.SPREADS)
        declare_extremum(f"f{stem}", step, promoting, OnNan.SKIPS_EITHER)
        declare_extremum(stem, step, either, OnNan.SKIPS_SECOND)
    declare_narrowing("known_above", primitives.maximum)
    declare_narrowing("known_below", primitives.minimum)
    declare_logical("both", primitives.minimum)
    declare_logical("either", primitives.maximum)
    declare_step("negation", primitives.negation, lambda tape, x: BOOL)
    declare_step("logical_not", primitives.negation, lambda tape, x: NUMPY_BOOL)
    declare_step("invert", primitives.negation, of_inversion)
    for name in ("matmul", "dot", "outer", "cross", "polyval"):
        declare_product(name, getattr(np, name))
    for name in ("isfinite", "isinf", "isnan"):
        declare_finiteness(name, getattr(np, name))
    declare("diff", routines.diff, diff)
    declare("vector_norm", routines.vector_norm, vector_norm)
    declare("where", primitives.where, where)
    declare("contains", contains, contains)
    declare("identical", identical, identical)
    for name in ("max", "min"):
        declare_variant(f"{name}_of", f"a{name}", OnNan.SKIPS_SECOND)
    declare_variant("sort_of", "sort", OnNan.UNKNOWN)
    declare_variant("sort", "sort", OnNan.SORTS_LAST)
    declare_variant("numpy_xlogx", "xlogx", OnNan.ALSO_AT_ZERO)
    for name in REDUCTIONS:
        declare_skipping(name)
    for name in (*primitives.RAISING_IN_MATH, *primitives.OVERFLOWING_IN_MATH):
        declare_variant(f"math_{name}", name, OnNan.RAISES)


_declare_all()
