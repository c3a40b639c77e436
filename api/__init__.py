"""McCormick relaxations and their subgradients for plain numeric Python, and a global solver.

The names in `__all__` are the public interface, with those of `subtangent.pyomo`. Everything else
is private, the subpackages too.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from ._curve_fit import curve_fit
    from ._elemental import elemental
    from ._functions import arrhenius, checkpoint, lmtd, relu, sigmoid, softplus, within, xlogx
    from ._implicit import argmin, root
    from ._lists import OperationList
    from ._live import relax
    from ._minimize import maximize, minimize, read_nl
    from ._relaxed import Relaxed
    from ._results import BatchResult, Result
    from ._verify import Report, verify
    from .runtime.errors import (
        BackendError,
        BoxError,
        DomainError,
        Error,
        MismatchError,
        UnsupportedCode,
        UsageError,
    )

__version__ = "0.1.0"
__all__ = [
    "BackendError",
    "BatchResult",
    "BoxError",
    "DomainError",
    "Error",
    "MismatchError",
    "OperationList",
    "Relaxed",
    "Report",
    "Result",
    "UnsupportedCode",
    "UsageError",
    "argmin",
    "arrhenius",
    "checkpoint",
    "curve_fit",
    "elemental",
    "lmtd",
    "maximize",
    "minimize",
    "read_nl",
    "relax",
    "relu",
    "root",
    "sigmoid",
    "softplus",
    "verify",
    "within",
    "xlogx",
]
# Each name loads on first use, so that a generated module imports no parser and no compiler.
_HOMES = {
    "_curve_fit": "curve_fit",
    "_elemental": "elemental",
    "_functions": "arrhenius checkpoint lmtd relu sigmoid softplus within xlogx",
    "_implicit": "argmin root",
    "_lists": "OperationList",
    "_live": "relax",
    "_minimize": "maximize minimize read_nl",
    "_relaxed": "Relaxed",
    "_results": "BatchResult Result",
    "_verify": "Report verify",
    "runtime.errors": "BackendError BoxError DomainError Error MismatchError UnsupportedCode "
    "UsageError",
}

if not _TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names.split():
                globals()[name] = getattr(_import_module(f".{home}", __name__), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
