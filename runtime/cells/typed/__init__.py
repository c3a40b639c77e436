"""The steps as generated code calls them in Python, with the types of the user's function.

The steps themselves compute on floats. Here each gets its operands checked, and its result gets
the type that Python or NumPy would give it. Where the type changes the arithmetic, as when `+`
means `or`, the step is replaced or refused. Compiled code calls the step in `on_floats`.
"""

from . import table  # noqa: F401  (it fills STEPS)
from .conditions import choose
from .declaring import STEPS
from .nonfinite import may_be_nan, nan_is_tested
from .results import BOOL

__all__ = ["BOOL", "STEPS", "choose", "may_be_nan", "nan_is_tested"]
