"""The twins of np.interp and of SciPy's interpolants. Each is one piecewise polynomial to us."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..runtime.cells.values import holds_values
from .functions import AsWritten, require
from .tables import Curve, axes_of, factors, hats, of_interp1d, of_polynomials, of_tck, polygon

_varies = AsWritten(holds_values)


def _wrapped(x: Any, start: float, period: float) -> Any:
    return x - period * np.floor((x - start) / period)


def _filled(x: Any, y: Any, low: Any, high: Any, left: Any, right: Any) -> Any:
    if left is not None:
        y = np.where(x < low, left, y)
    if right is not None:
        y = np.where(x > high, right, y)
    return np.asarray(y)[()]


def _interp_of_constants(x: Any, xp: Any, fp: Any, left: Any, right: Any, period: Any) -> Any:
    if period is not None:
        return polygon(xp, fp, period)(_wrapped(x, 0.0, abs(period)))
    return _filled(x, polygon(xp, fp, None)(x), np.min(xp), np.max(xp), left, right)


def _interp_of_values(x: Any, xp: Any, fp: Any, left: Any, right: Any, period: Any) -> Any:
    """The values at the points depend on variables."""
    require("period", period, None)
    total = sum([value * hat(x) for value, hat in zip(fp, hats(xp), strict=True)])
    return _filled(x, total, np.min(xp), np.max(xp), left, right)


def _interp_of_points(x: Any, xp: Any, fp: Any, left: Any, right: Any, period: Any) -> Any:
    """The points do. They must rise."""
    require("period", period, None)
    points, values = np.asarray(xp), np.asarray(fp)
    total = values[0] + np.zeros(np.shape(x))
    for k in range(1, len(points)):
        width = points[k] - points[k - 1]
        assert width > 0
        total = total + (values[k] - values[k - 1]) * np.clip((x - points[k - 1]) / width, 0, 1)
    return _filled(x, total, points[0], points[-1], left, right)


def interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    arguments = np.asarray(x, dtype=float), xp, fp, left, right, period
    if _varies(xp):
        return _interp_of_points(*arguments)
    return (_interp_of_values if _varies(fp) else _interp_of_constants)(*arguments)


def _evaluated(curve: Curve, x: Any) -> Any:
    x = np.asarray(x, dtype=float)
    if curve.outside == "raise":
        if np.any((x < curve.low) | (x > curve.high)):
            raise ValueError("the argument is outside the interpolant's range")
    elif curve.outside == "periodic":
        x = _wrapped(x, curve.low, curve.high - curve.low)
    columns = [
        _filled(x, part(curve.sign * x), curve.low, curve.high, left, right)
        for part, left, right in zip(curve.parts, curve.fills[0], curve.fills[1])
    ]
    if not curve.shape:
        return columns[0]
    return np.transpose(
        np.reshape(np.array(columns), curve.shape + x.shape), axes_of(curve, x.ndim)
    )


def polynomials(pieces: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    return _evaluated(of_polynomials(pieces, nu, extrapolate), x)


def univariate_spline(spline: Any, x: Any, nu: int = 0, ext: Any = None) -> Any:
    return splev(x, spline._eval_args, nu, spline.ext if ext is None else ext)


def splev(x: Any, tck: Any, der: int = 0, ext: Any = 0) -> Any:
    return _evaluated(of_tck(tck, der, ext), x)


def interp1d(f: Any, x: Any) -> Any:
    return _evaluated(of_interp1d(f), x)


def bisplev(x: Any, y: Any, tck: Any, dx: int = 0, dy: int = 0) -> Any:
    require(
        "(np.ndim(x), np.ndim(y), dx, dy)", repr((np.ndim(x), np.ndim(y), dx, dy)), "(0, 0, 0, 0)"
    )
    return sum([first(x) * second(y) for first, second in factors(tck)])


def twin_of_object(thing: Any) -> Callable[..., Any] | None:
    """That of one of SciPy's own objects. A subclass of the user's may do anything."""
    from scipy import interpolate

    kinds: list[tuple[Any, Callable[..., Any]]] = [
        ((interpolate.PPoly, interpolate.BPoly, interpolate.BSpline), polynomials),
        (interpolate.UnivariateSpline, univariate_spline),
        (getattr(interpolate, "interp1d", ()), interp1d),
    ]
    twins = [twin for kind, twin in kinds if isinstance(thing, kind)]
    return functools.partial(twins[0], thing) if twins else None
