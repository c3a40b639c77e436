"""The data of an interpolant, as tables for the rule `piecewise.interpolant`."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ..runtime.errors import UnsupportedCode
from ..runtime.rules import piecewise
from ..runtime.tapes import Floats
from .functions import AsWritten


class Interpolant:
    """A function of one value, which a sweep applies by the rule `piecewise.interpolant`."""

    def __init__(self, table: float) -> None:
        self.table = table

    def __call__(self, x: Any) -> Any:
        values = [piecewise.interpolant.jet(float(item), self.table)[0] for item in np.ravel(x)]
        return np.reshape(values, np.shape(x))[()]


def _refused(what: str) -> UnsupportedCode:
    return UnsupportedCode(f"an interpolant {what}", "Fit it to finite real data, in order.")


@functools.lru_cache(maxsize=256)
def _table(knots_bytes: bytes, coefficients_bytes: bytes, extrapolates: bool) -> float:
    knots = np.frombuffer(knots_bytes)
    powers = np.frombuffer(coefficients_bytes).reshape(-1, len(knots) - 1)
    if len(powers) > piecewise.DEGREE + 1:
        raise _refused(f"has a degree above {piecewise.DEGREE}")
    if not (np.isfinite(knots).all() and np.isfinite(powers).all() and np.diff(knots).min() >= 0):
        raise _refused("has values that are not finite, or knots that do not rise")
    widths = np.diff(knots)
    kept = widths > 0 if widths.any() else [0]
    powers, origins, widths = powers[:, kept], knots[:-1][kept], widths[kept]
    ends = functools.reduce(lambda total, row: total * widths + row, powers)
    jumps = np.abs(ends[:-1] - powers[-1, 1:]) > 1e-11 * np.abs([*ends, *powers[-1]]).max()
    starts = np.unique([*origins, *_turns(powers, np.append(origins, knots[-1]), extrapolates)])
    pieces = (np.searchsorted(origins, starts, "right") - 1).clip(0)
    rows = np.zeros((len(starts) + 2, piecewise.DEGREE + 3))
    rows[1:-1, : 2 + len(powers)] = np.column_stack(
        [starts, origins[pieces], powers[::-1, pieces].T]
    )
    if extrapolates:
        rows[0], rows[-1] = rows[1], rows[-2]
    else:
        rows[0, 2], rows[-1, 2] = powers[-1, 0], ends[-1]
    rows[0, 0], rows[-1, 0] = -np.inf, max(knots[-1], starts[-1])
    return piecewise.table_number(rows.tolist(), bool(jumps.any()))


def _turns(powers: Floats, knots: Floats, extrapolates: bool) -> Floats:
    """Where one of the first three derivatives is 0."""
    if len(powers) < 3:
        return np.zeros(0)
    from scipy.interpolate import PPoly

    curve = PPoly(powers, knots)
    found = np.concatenate([curve.derivative(k).roots(False, extrapolates) for k in (1, 2, 3)])
    return found[np.isfinite(found)]  # type: ignore[no-any-return]


def _interpolant(knots: Any, powers: Any, extrapolates: bool) -> Interpolant:
    """`powers` has a column for each piece, from the highest power down. If it does not
    extrapolate, it keeps the values at its ends.
    """
    if np.iscomplexobj(powers):
        raise _refused("has complex values")
    arrays = (np.ascontiguousarray(part, float).tobytes() for part in (knots, powers))
    return Interpolant(_table(*arrays, extrapolates))


def _segments(x: Any, y: Any) -> tuple[Floats, Floats]:
    """The knots and powers of a polygon."""
    knots, values = np.asarray(x, float), np.asarray(y) * 1.0
    if knots.ndim != 1 or len(knots) != len(values) or not len(knots):
        raise ValueError("the points and the values of an interpolant differ in length")
    # A last, flat piece gives the last value exactly, and after a jump too.
    knots = np.append(knots, np.nextafter(knots[-1], np.inf))
    widths = np.diff(knots).reshape(-1, *[1] * (values.ndim - 1))
    rises = np.diff(values, axis=0, append=values[-1:])
    return knots, np.stack([rises / np.where(widths > 0, widths, 1.0), values])


@AsWritten
def polygon(xp: Any, fp: Any, period: Any) -> Interpolant:
    if period is not None:
        xp, fp = np.mod(xp, abs(period)), np.asarray(fp)
        xp, fp = np.sort(xp), fp[np.argsort(xp)]
        xp, fp = np.r_[xp[-1] - abs(period), xp, xp[0] + abs(period)], np.r_[fp[-1], fp, fp[0]]
    knots, powers = _segments(xp, fp)
    first = np.nextafter(knots[0], -np.inf)  # A repeated first knot is a jump too.
    return _interpolant([first, *knots], np.c_[[0.0, powers[1, 0]], powers], False)


@AsWritten
def hats(xp: Any) -> list[Interpolant]:
    return [polygon(xp, row, None) for row in np.eye(len(xp))]


class Curve:
    """What a SciPy object gives, as functions of one value and what it does beyond its ends."""

    def __init__(self, knots: Any, powers: Any, outside: Any, axis: int = 0) -> None:
        """`outside` is "extrapolate", "periodic", "raise", "const", or values to fill in."""
        powers = np.asarray(powers)
        self.shape, self.axis, self.sign = powers.shape[2:], axis, 1.0
        self.low, self.high = float(knots[0]), float(knots[-1])
        self.outside = outside if isinstance(outside, str) else "fill"
        columns = np.moveaxis(powers.reshape(*powers.shape[:2], -1), 2, 0)
        self.parts = [_interpolant(knots, own, self.outside == "extrapolate") for own in columns]
        fills: Any = (None, None) if isinstance(outside, str) else outside
        self.fills = [np.broadcast_to(fill, self.shape or (1,)).ravel().tolist() for fill in fills]


@AsWritten
def axes_of(curve: Curve, rank: int) -> list[int]:
    """The axes of x take the place of the data's own axis."""
    own = list(range(len(curve.shape)))
    return [*own[: curve.axis], *range(len(own), len(own) + rank), *own[curve.axis :]]


def _outside(extrapolate: Any) -> Any:
    if isinstance(extrapolate, str):
        return extrapolate
    return "extrapolate" if extrapolate else (np.nan, np.nan)


@AsWritten
def of_polynomials(pieces: Any, nu: int, extrapolate: Any) -> Curve:
    from scipy import interpolate

    outside = _outside(pieces.extrapolate if extrapolate is None else extrapolate)
    if isinstance(pieces, interpolate.BSpline):
        return _of_b_spline(pieces.tck, nu, outside, pieces.axis)
    if isinstance(pieces, interpolate.BPoly):
        pieces = interpolate.PPoly.from_bernstein_basis(pieces)
    return Curve(pieces.x, pieces.derivative(nu).c, outside, pieces.axis)


def _of_b_spline(tck: Any, nu: int, outside: Any, axis: int = 0) -> Curve:
    from scipy.interpolate import BSpline
    from scipy.special import factorial

    knots, coefficients, degree = np.asarray(tck[0], float), np.asarray(tck[1]), int(tck[2])
    if coefficients.ndim > 1 and len(coefficients) < len(knots) - degree - 1:
        raise _refused("is a parametric curve")
    spline, inner = (
        BSpline(knots, coefficients, degree),
        np.unique(knots[degree : len(knots) - degree]),
    )
    if not degree:  # Its last knot may have a value of its own.
        steps = [spline(inner, nu)]
        curve = Curve([*inner, np.nextafter(inner[-1], np.inf)], steps, outside, axis)
        curve.high = float(inner[-1])
        return curve
    orders = range(max(degree - nu, 0), -1, -1)
    return Curve(inner, [spline(inner[:-1], nu + k) / factorial(k) for k in orders], outside, axis)


def _extension(ext: Any) -> Any:
    names: dict[Any, Any] = {0: "extrapolate", 1: (0.0, 0.0), 2: "raise", 3: "const"}
    return names[1] if ext == "zeros" else names.get(ext, ext)


@AsWritten
def of_interp1d(f: Any) -> Curve:
    x, y = f.x, np.moveaxis(f.y, f.axis, 0)
    if f._extrapolate:
        outside: Any = {"previous": (np.nan, None), "next": (None, np.nan)}.get(
            f._kind, "extrapolate"
        )
    else:
        outside = "raise" if f.bounds_error else (f._fill_value_below, f._fill_value_above)
    if f._kind == "linear":
        knots, powers = _segments(x, y)
        return Curve(knots[:-1], powers[:, :-1], outside, f.axis)
    if f._kind == "spline":
        knots, coefficients, degree = f._spline.tck
        curve = _of_b_spline(
            (knots, coefficients.reshape(-1, *y.shape[1:]), degree), 0, outside, f.axis
        )
    else:  # Where a knot belongs to the step on its left, the steps are mirrored.
        sign = -1.0 if f._kind in ("nearest", "next") else 1.0
        own, y = (x, y) if sign > 0.0 else (-x[::-1], y[::-1])
        starts = np.r_[own[0], own[1:] / 2 + own[:-1] / 2] if "nearest" in f._kind else own
        curve = Curve([*starts, np.nextafter(own[-1], np.inf)], [y], outside, f.axis)
        curve.sign = sign
    curve.low, curve.high = float(x[0]), float(x[-1])
    return curve


@AsWritten
def factors(tck: Any) -> list[tuple[Interpolant, Interpolant]]:
    """A surface as a sum of products of a function of x and one of y."""
    along_x, along_y, coefficients, degree_x, degree_y = tck
    grid = np.reshape(coefficients, (len(along_x) - degree_x - 1, -1))
    # The first row has the factor 1, so that only what differs from it is multiplied.
    firsts, seconds = np.tril(np.ones((len(grid),) * 2)), np.diff(grid, axis=0, prepend=0.0)
    sides = (along_x, firsts, degree_x), (along_y, seconds.T, degree_y)
    return list(zip(*(_of_b_spline(side, 0, "const").parts for side in sides)))


@AsWritten
def of_tck(tck: Any, nu: int, ext: Any) -> Curve:
    """As `splev` takes them."""
    if nu and _extension(ext) == "const":  # FITPACK extrapolates it, against its own manual.
        raise _refused("is a derivative with ext=3")
    return _of_b_spline(getattr(tck, "tck", tck), nu, _extension(ext))
