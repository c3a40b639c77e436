"""subtangent for Pyomo. Importing this registers `SolverFactory("subtangent")`."""

try:
    from pyomo.opt import SolverFactory as _SolverFactory
except ImportError as _error:
    raise ImportError("subtangent.pyomo needs Pyomo: install the extra `pyomo`") from _error

from ._pyomo_mccormick import McCormick, install
from ._pyomo_solver import Solver as _Solver

__all__ = ["McCormick", "install"]

_SolverFactory.register("subtangent", doc="The global solver of subtangent")(_Solver)
