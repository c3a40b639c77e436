"""The global least-squares fit, with the arguments of `scipy.optimize.curve_fit`."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from ._fit_data import Data, data_of
from ._live import relax
from ._messages import MESSAGES
from ._minimize import minimize
from ._problems import Bound
from .operations.graph import Floats
from .runtime.errors import BoxError, DomainError, UsageError, printable
from .runtime.rules.floats import EPS
from .solver.fitting import least_squares

#: `abs_tol` is this share of the data's sum of squares about their mean, unless rounding is more.
_ABSOLUTE_SHARE, _ROUNDING = 1e-10, 1e3 * EPS
_SECONDS, _POLISHING_STEPS = 60.0, 200
#: SciPy's options that only steer its local search.
_IGNORED = frozenset(
    "check_finite method jac maxfev max_nfev ftol xtol gtol x_scale diff_step epsfcn factor diag "
    "col_deriv tr_solver tr_options jac_sparsity verbose f_scale".split()
)
_OPTIONS = frozenset(inspect.signature(minimize).parameters) - {"fun", "bounds", "args", "x0"}


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    bounds: Any = None,
    full_output: bool = False,
    **options: Any,
) -> tuple[Any, ...]:
    """SciPy's `(popt, pcov)` for the best fit of `f(xdata, *parameters)` within `bounds`.

    It needs no `p0`, but finite bounds. `options` go to `minimize`, and `full_output` adds its
    result. If the fit is not proved, by default in 60 s, a warning gives the gap.
    """
    if not callable(f):
        raise UsageError(f"expected a function, not a {type(f).__name__}")
    data = data_of(xdata, ydata, sigma, options.pop("nan_policy", None))
    box, options = _box(f, bounds, p0), _solver_options(options, data)
    residuals = _residuals_of(f, data, np.mean(box, axis=1))

    def sum_of_squares(parameters: Floats) -> Any:
        return np.sum(residuals(parameters) ** 2)

    result = minimize(sum_of_squares, box, x0=p0, **options)
    evaluator = Bound(relax(residuals, check=False), ((len(box),),), {}, box).evaluator

    def linearised(parameters: Floats, wanted: bool = True) -> tuple[Floats, Floats] | None:
        try:
            return evaluator.jacobian("auto", parameters, wanted)
        except DomainError:
            return None

    is_plain = not options.get("constraints") and not np.any(options.get("integrality"))
    if is_plain and result.status != "infeasible":
        start = np.mean(box, axis=1) if result.x is None else result.x
        _polish(result, least_squares(linearised, start, box, _POLISHING_STEPS)[0], residuals)
    if result.x is None:
        raise DomainError(
            "no parameters were found at which the model has a finite value for all the data"
            f"{'' if is_plain else ', and the constraints hold'}. {result.message}"
            + " Give p0, or higher limits."
            * result.status.endswith("_limit")
        )
    if not result.success and result.gap <= options["abs_tol"]:
        result.update(status="optimal", success=True, message=MESSAGES["optimal"])
    if not result.success:
        warnings.warn(
            f"The fit is not proved to be the best: its sum of squares is {result.fun:.6g}, and "
            f"none is below {result.bound:.6g}, a gap of {result.gap:.3g}. {result.message}",
            OptimizeWarning,
            stacklevel=2,
        )
    found, freedom = linearised(result.x), data.y.size - len(box)
    variance = 1.0 if absolute_sigma else result.fun / freedom if freedom > 0 else np.inf
    covariance = _covariance(found and found[1], box, variance)
    return (result.x.copy(), covariance, *[result][: bool(full_output)])


def _residuals_of(f: Callable[..., Any], data: Data, sample: Floats) -> Callable[[Floats], Any]:
    x, y, weights = data
    try:
        with np.errstate(all="ignore"):
            values = f(x, *sample)
    except (ArithmeticError, ValueError, AssertionError) as error:
        if "truth value" in str(error):
            error.add_note("The model gets all of xdata at once. Use np.where or np.vectorize.")
            raise
        values = y  # It may have no value just there.
    if values is None:
        raise UsageError("the model returns None: is its `return` missing?")
    if (shape := np.shape(values)) not in (y.shape, (), (1,)):
        raise UsageError(f"the model gives values of shape {shape}, but ydata has {y.shape}")

    def independent(parameters: Floats) -> Any:
        return np.ravel((f(x, *parameters) - y) * weights)

    def correlated(parameters: Floats) -> Any:
        return weights @ np.ravel(f(x, *parameters) - y)

    return correlated if data.is_correlated else independent


def _parameter_names(f: Callable[..., Any]) -> list[str] | None:
    try:
        parameters = list(inspect.signature(f).parameters.values())
    except (TypeError, ValueError):
        return None
    if any(own.kind is own.VAR_POSITIONAL for own in parameters):
        return None
    return [own.name for own in parameters[1:] if own.kind <= own.POSITIONAL_OR_KEYWORD]


def _box(f: Callable[..., Any], bounds: Any, p0: Any) -> Floats:
    advice = "bounds=(lower, upper), each a number or a list with one for each parameter"
    if bounds is None:
        raise UsageError(f"a global fit needs the range of each parameter: give {advice}")
    try:
        low, high = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else bounds
        sides = [np.array(side, float).ravel() for side in (low, high)]
    except (TypeError, ValueError):
        raise BoxError(f"curve_fit takes {advice}, as SciPy's does") from None
    names, longest = _parameter_names(f), max(map(len, sides))
    count = np.size(p0) if p0 is not None else longest if longest > 1 else len(names or ())
    if not count:
        raise UsageError("the number of parameters is not known: give a bound for each, or p0")
    if names is not None:
        try:
            inspect.signature(f).bind(None, *range(count))
        except TypeError:
            listed = printable(", ".join(names))
            raise BoxError(f"{count} parameters are given, but the model has: {listed}") from None
    if any(len(side) not in (1, count) for side in sides):
        raise BoxError(f"there are {count} parameters, so give {advice}")
    box = np.stack([np.broadcast_to(side, count) for side in sides], axis=1)
    for k, (lower, upper) in enumerate(box.tolist()):
        name = f"`{printable(names[k])}`" if names else f"parameter {k}"
        if lower > upper:
            raise BoxError(f"{name}: the lower bound {lower} is above {upper}. Give {advice}.")
        if not -np.inf < lower <= upper < np.inf:
            raise BoxError(
                f"{name} has the bounds [{lower}, {upper}], but a global fit needs a finite range "
                f"for it. Give {advice}; wide ones will do."
            )
    if (box[:, 0] == box[:, 1]).all():  # as from a pair (lower, upper) for each of two parameters
        raise BoxError(f"these bounds fix every parameter. curve_fit takes {advice}")
    return box


def _solver_options(given: dict[str, Any], data: Data) -> dict[str, Any]:
    if given.pop("loss", "linear") != "linear":
        raise UsageError('curve_fit has only the loss "linear"; give another to `minimize`')
    for name in given.keys() - _OPTIONS - _IGNORED:
        advice = "; a first guess is p0" * (name == "x0")
        raise UsageError(f"{name!r} is not an option of curve_fit{advice}")
    size, spread = (np.sum(data.weighted(y) ** 2) for y in (data.y, data.y - data.y.mean()))
    tolerance = max(_ABSOLUTE_SHARE * (spread or size or 1.0), _ROUNDING**2 * size)
    defaults = {"abs_tol": float(tolerance), "time_limit": _SECONDS}
    return defaults | {name: value for name, value in given.items() if name in _OPTIONS}


def _polish(result: OptimizeResult, x: Floats, residuals: Callable[[Floats], Any]) -> None:
    """The search stops at its tolerance, but the parameters should have all their digits."""
    try:
        with np.errstate(all="ignore"):
            value = float(np.sum(residuals(x) ** 2))
    except (ArithmeticError, ValueError, AssertionError):
        return
    if value <= result.fun * (1.0 + 1e-13) and value < np.inf:
        bound = min(result.bound, value)
        result.update(x=x, fun=value, bound=bound, gap=value - bound)


def _covariance(jacobian: Floats | None, box: Floats, variance: float) -> Floats:
    """The columns are scaled alike, so that the parameters' units do not decide the rank."""
    is_free = box[:, 0] < box[:, 1]
    covariance = np.zeros((len(box), len(box)))
    if jacobian is not None and np.isfinite(jacobian).all() and variance < np.inf:
        own = jacobian[:, is_free]
        units = np.abs(own).max(axis=0, initial=1e-300)
        _, sizes, axes = scipy.linalg.svd(own / units, full_matrices=False)
        if len(sizes) == len(units) and (sizes > EPS * max(own.shape) * sizes.max(initial=0)).all():
            root = np.sqrt(variance) * axes.T / sizes / units[:, None]
            covariance[np.ix_(is_free, is_free)] = root @ root.T
            return covariance
    warnings.warn(
        "Covariance of the parameters could not be estimated: the data do not determine them all.",
        OptimizeWarning,
        stacklevel=3,
    )
    return covariance + np.inf
