"""SciPy's special functions, as elementals that SciPy itself evaluates."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..runtime.cells.branches import refuse
from ..runtime.rules.envelopes import Jet, Shape
from ..runtime.rules.floats import INF, TINY
from ..runtime.rules.registry import CONCAVE, CONVEX, Equation
from ..runtime.rules.user import DECLARED, Declaration
from ..runtime.tapes import current
from .functions import require, vectorized

_BRANCH_POINT = -1.0 / math.e
_LEAST_GAMMA = 1.4616321449683623
_LARGEST_FOR_LOG_GAMMA = 2.5599833278516383e305


class _Special:
    _declared = -1

    def __init__(
        self, name: str, jet: Callable[[Any, Any], Any], shape: Shape, **higher: Any
    ) -> None:
        def on_floats(x: float) -> Jet:
            from scipy import special

            with np.errstate(all="ignore"):
                value, slope, bend = jet(special, np.float64(x))
            return float(value), float(slope), float(bend)

        self._declared = len(DECLARED)
        DECLARED.append(Declaration(name, on_floats, shape, **higher))

    def __call__(self, x: Any) -> Any:
        values = [DECLARED[self._declared].jet(item)[0] for item in np.ravel(x)]
        return np.reshape(values, np.shape(x))[()]


def _i0_jet(special: Any, x: Any) -> Any:
    return special.i0(x), special.i1(x), special.ivp(0, x, 2)


def _i1_jet(special: Any, x: Any) -> Any:
    return special.i1(x), special.ivp(1, x), special.ivp(1, x, 2)


def _k0_jet(special: Any, x: Any) -> Any:
    return special.k0(x), -special.k1(x), special.k0(x) + special.k1(x) / x


def _k1_jet(special: Any, x: Any) -> Any:
    zeroth, first = special.k0(x), special.k1(x)
    return first, -zeroth - first / x, first + (zeroth + 2.0 * first / x) / x


def _gammaln_jet(special: Any, x: Any) -> Any:
    return special.gammaln(x), special.psi(x), special.zeta(2.0, x)


def _lambert_jet(branch: int) -> Callable[[Any, Any], Any]:
    def jet(special: Any, x: Any) -> Any:
        if x <= _BRANCH_POINT:
            return -1.0, -INF if branch else INF, INF if branch else -INF
        w = special.lambertw(x, branch, 1e-14).real
        slope = np.exp(-w) / (1.0 + w)
        return w, slope, -slope * slope * (2.0 + w) / (1.0 + w)

    return jet


def _at_infinity(
    jet: Callable[[Any, Any], Any], left: Jet, right: Jet
) -> Callable[[Any, Any], Any]:
    """SciPy gives NaN there."""
    return lambda special, x: left if x == -INF else right if x == INF else jet(special, x)


def _bessel_i_terms(order: int, x: float, count: int) -> Any:
    """Bessel's equation would lose all digits near 0."""
    from scipy.special import factorial, ivp

    return [ivp(order, x, k) / factorial(k) for k in range(count)]


def _gammaln_terms(x: float, count: int) -> Any:
    from scipy.special import gammaln, psi, zeta

    powers = np.arange(2.0, count)
    return [gammaln(x), psi(x), *((-1.0) ** powers * zeta(powers, x) / powers)][:count]


def _bessel_equation(order: int) -> Equation:
    return lambda x, y, d, p: y + (order**2 * y / x - d) / x


def _lambert_equation(x: Any, y: Any, d: Any, p: float) -> Any:
    return -d * d * (2.0 + y) / (1.0 + y)


_UP = INF, INF, INF
_I0 = _Special(
    "i0",
    _at_infinity(_i0_jet, (INF, -INF, INF), _UP),
    Shape(-INF, INF, CONVEX, extremum=0.0),
    coefficients=functools.partial(_bessel_i_terms, 0),
)
_I1 = _Special(
    "i1",
    _at_infinity(_i1_jet, (-INF, INF, -INF), _UP),
    Shape(-INF, INF, CONCAVE, 0.0),
    coefficients=functools.partial(_bessel_i_terms, 1),
)
_K0 = _Special("k0", _k0_jet, Shape(TINY, INF, CONVEX), equation=_bessel_equation(0))
_K1 = _Special("k1", _k1_jet, Shape(1e-308, INF, CONVEX), equation=_bessel_equation(1))
_GAMMALN = _Special(
    "gammaln",
    _gammaln_jet,
    Shape(1e-308, INF, CONVEX, extremum=_LEAST_GAMMA),
    coefficients=_gammaln_terms,
)
_UPPER_LAMBERT = _Special(
    "lambertw", _lambert_jet(0), Shape(_BRANCH_POINT, INF, CONCAVE), equation=_lambert_equation
)
_LOWER_LAMBERT = _Special(
    "lambertw",
    _lambert_jet(-1),
    Shape(_BRANCH_POINT, -1e-300, CONVEX, -2.0 * math.exp(-2.0)),
    equation=_lambert_equation,
)


def i0(x: Any) -> Any:
    return _I0(x)


def i1(x: Any) -> Any:
    return _I1(x)


def k0(x: Any) -> Any:
    return _K0(x)


def k1(x: Any) -> Any:
    return _K1(x)


def _log_gamma(x: Any) -> Any:
    if x >= 0:
        return _GAMMALN(x)
    return math.log(math.pi) - np.log(np.abs(np.sin(np.pi * x))) - _GAMMALN(1.0 - x)


def gammaln(x: Any) -> Any:
    return vectorized(_log_gamma, x)


def lgamma(x: Any) -> Any:
    """That of `math`, which raises where SciPy's is infinite."""
    if x <= 0 and x == math.floor(x):
        raise ValueError("math domain error")
    if x > _LARGEST_FOR_LOG_GAMMA:
        raise OverflowError("math range error")
    return float(_log_gamma(x))


def _refuse_complex() -> None:
    reason = "lambertw may be complex on this box"
    refuse(current(), reason, "Keep its argument above -1/e, and below 0 for the branch -1.")


def _lambert(x: Any, k: int) -> Any:
    # Its real part has values there, so the solver must not take those points for infeasible.
    if x < _BRANCH_POINT or (k != 0 and x > 0):
        _refuse_complex()
    return _LOWER_LAMBERT(x) if k else _UPPER_LAMBERT(x)


def lambertw(z: Any, k: int = 0, tol: float = 1e-8) -> Any:
    require("k", str(k), "0", "-1")
    return vectorized(functools.partial(_lambert, k=k), z)
