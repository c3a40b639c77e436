"""The class of `pyomo.contrib.mcpp`, on our rules."""

from __future__ import annotations

import logging
import sys
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.contrib.mcpp import pyomo_mcpp

from ._pyomo_expressions import free_variables, recorded
from .operations.evaluator import Evaluator
from .operations.graph import Floats
from .runtime.errors import Error, printable

_LOG = logging.getLogger("pyomo.contrib.mcpp")
#: What Pyomo's class takes for a missing bound. Its callers rely on finite results.
_ASSUMED_BOUND = 500_000
_ORIGINALS = pyomo_mcpp.McCormick, pyomo_mcpp.mcpp_available


class _Refusal(Error, pyomo_mcpp.MCPP_Error):  # type: ignore[misc]
    """Pyomo's algorithms catch its own error, and then leave out the cut."""


def _range_of(variable: Any, improved: Any) -> tuple[float, float]:
    ends, name = [], printable(variable.name)
    given = zip(variable.bounds, improved.get(variable, (None, None)))
    for sign, word, pair in zip((-1, 1), ("lower", "upper"), given):
        end = min((sign * own for own in pair if own is not None), default=np.inf)
        if end == np.inf:
            end = _ASSUMED_BOUND
            _LOG.warning("Var %s missing %s bound. It is taken as %s.", name, word, sign * end)
        ends.append(float(sign * end))
    if not ends[0] <= ends[1]:
        raise _Refusal(f"the bounds of {name} are {ends}, which hold no number")
    return ends[0], ends[1]


class McCormick:
    """An expression's bounds, and its relaxations at the variables' current values.

    `improved_var_bounds` maps variables to tighter bounds. Where a value lies outside its bounds,
    the relaxations are continued along their subtangents, so that cuts from them stay valid.
    """

    def __init__(self, expression: Any, improved_var_bounds: Any = None) -> None:
        self.pyomo_expr = expression
        self._improved = ComponentMap() if improved_var_bounds is None else improved_var_bounds
        self._relax()

    def _relax(self) -> None:
        self._variables = variables = free_variables([self.pyomo_expr])
        box = np.array([_range_of(x, self._improved) for x in variables]).reshape(-1, 2)
        self._unset = [x for x in variables if x.value is None]
        point = np.array(
            [own.mean() if x.value is None else x.value for x, own in zip(variables, box)]
        )
        lower, upper = box.T.copy()
        inside = np.clip(point, lower, upper)
        try:
            evaluator = Evaluator(recorded([self.pyomo_expr], variables))
            # There is one object for each cut, so nothing here repays a compile.
            rows, failures = evaluator.relax(
                "python", True, (inside[None], lower[None], upper[None])
            )
            if failures is not None:
                evaluator.trace(inside, lower, upper, 0, "python")
        except Error as error:
            raise _Refusal(str(error)) from error
        self._bounds, self._slopes = rows[0, 0, :2], rows[0, 0, 4:].reshape(2, len(variables))
        self._values: Floats = rows[0, 0, 2:4] + self._slopes @ (point - inside)

    def warn_if_var_missing_value(self) -> None:
        for variable in self._unset:
            _LOG.warning(
                "Var %s missing value. It is taken as its middle.", printable(variable.name)
            )
        self._unset = []

    def lower(self) -> float:
        return float(self._bounds[0])

    def upper(self) -> float:
        return float(self._bounds[1])

    def convex(self) -> float:
        self.warn_if_var_missing_value()
        return float(self._values[0])

    def concave(self) -> float:
        self.warn_if_var_missing_value()
        return float(self._values[1])

    def subcv(self) -> Any:
        """For each variable that is not fixed, the convex relaxation's slope."""
        self.warn_if_var_missing_value()
        return ComponentMap(zip(self._variables, self._slopes[0].tolist()))

    def subcc(self) -> Any:
        self.warn_if_var_missing_value()
        return ComponentMap(zip(self._variables, self._slopes[1].tolist()))

    def changePoint(self, var: Any, point: float) -> None:
        """Set a variable's value, and relax again."""
        var.set_value(point)
        self._relax()

    def __str__(self) -> str:
        def shown(numbers: Floats) -> list[str]:
            return [f"{number:12.5e}" for number in numbers]

        slopes = [f"({','.join(shown(side))})" for side in self._slopes]
        parts = shown(self._bounds), shown(self._values), slopes
        return " ".join(f"[ {' : '.join(part)} ]" for part in parts[: 2 + bool(self._variables)])

    __repn__ = __str__


def _is_available() -> bool:
    return True


def install() -> None:
    """Put `McCormick` in the place of Pyomo's class, also where GDPopt and MindtPy have it."""
    modules = [
        module for name, module in list(sys.modules.items()) if name.startswith("pyomo.contrib.")
    ]
    for space in map(vars, filter(None, modules)):
        for name, thing in list(space.items()):
            for original, own in zip(_ORIGINALS, (McCormick, _is_available)):
                if thing is original:
                    space[name] = own
