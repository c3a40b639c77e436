"""Library functions as plain Python. A twin is transformed like the user's own code.

It is found by the original object, when a sweep calls that on a variable.
"""

from __future__ import annotations

import functools
import pkgutil
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from ..runtime.libraries import home_of
from . import functions, interpolants, special
from .functions import NORMAL

Twin = Callable[..., Any]
#: by the original's public name
FUNCTIONS: dict[str, Twin] = {
    "math.atan2": functions.atan2,
    "math.isclose": functions.math_isclose,
    "math.lgamma": special.lgamma,
    "numpy.arctan2": functions.arctan2,
    "numpy.einsum": functions.einsum,
    "numpy.i0": special.i0,
    "numpy.interp": interpolants.interp,
    "numpy.isclose": functions.isclose,
    "numpy.linspace": functions.linspace,
    "numpy.nanmean": functions.nanmean,
    "numpy.nansum": functions.nansum,
    "numpy.pad": functions.pad,
    "numpy.piecewise": functions.piecewise,
    "numpy.vdot": functions.vdot,
    "scipy.interpolate.bisplev": interpolants.bisplev,
    "scipy.interpolate.splev": interpolants.splev,
    "scipy.optimize.rosen": functions.rosen,
    "scipy.spatial.distance.cdist": functions.cdist,
    "scipy.special.ndtr": functions.ndtr,
    **{
        f"scipy.special.{name}": getattr(special, name)
        for name in ("gammaln", "i0", "i1", "k0", "k1", "lambertw")
    },
}
_SPELLINGS = {(name.partition(".")[0], name.rpartition(".")[2]): name for name in FUNCTIONS}
_SPELLINGS["numpy", "atan2"] = "numpy.arctan2"


def may_have_twin(dotted: str) -> bool:
    """A library has several paths to a function, so only the object itself can tell."""
    words = dotted.split(".")
    return (words[0], words[-1]) in _SPELLINGS or f"{dotted}.".startswith("scipy.stats.norm.")


def is_never_transformed(thing: Any) -> bool:
    """Whether a function or a class is of a package that has twins or rules, or is refused."""
    return home_of(thing).partition(".")[0] in ("pandas", "sklearn")


def _of_normal(owner: Any, name: str) -> Twin | None:
    normal = pkgutil.resolve_name("scipy.stats:norm")
    if owner is normal:
        return NORMAL[name]
    if type(owner) is type(normal()) and type(owner.dist) is type(normal):
        given = dict(zip(("loc", "scale"), owner.args), **owner.kwds)
        return functools.partial(NORMAL[name], **given)
    return None


def twin_of(function: Any) -> Twin | None:
    """It refuses a method of scikit-learn that has none."""
    if type(function) is np.vectorize and not (function.excluded or function.signature):
        if function.otypes is None:
            return functools.partial(functions.typed_by_first, function.pyfunc)
        is_real = list(function.otypes) == ["d"]
        return functools.partial(functions.vectorized_floats, function.pyfunc) if is_real else None
    if home_of(type(function)).startswith("scipy.interpolate."):
        return interpolants.twin_of_object(function)
    is_distribution = home_of(type(function)).startswith("scipy.stats")
    if is_distribution and function is pkgutil.resolve_name("scipy.stats:norm"):
        return functions.frozen_normal
    name = getattr(function, "__name__", "")
    if isinstance(function, types.MethodType):
        owner, inner = function.__self__, function.__func__
        if isinstance(inner, types.FunctionType) and home_of(inner).startswith("sklearn."):
            from .estimators import twin_of_method

            return twin_of_method(owner, name)
        is_scipys = home_of(type(owner)).startswith("scipy.stats") and name in NORMAL
        return _of_normal(owner, name) if is_scipys else None
    for dotted, twin in FUNCTIONS.items():
        home, _, own = dotted.rpartition(".")
        if own == name and getattr(sys.modules.get(home), own, None) is function:
            return twin
    return None
