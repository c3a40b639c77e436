"""What code on vectors needs: loads, stores, and the common functions without a branch.

A vector has a lane for each of several boxes. These functions are written for one float, as the
rules are. Each is within three units in the last place. Extreme arguments go to the C library.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from ...runtime.markers import inlined
from ...runtime.rules import floats
from ...runtime.tapes import Floats


def load(numbers: Floats, start: int, lanes: int) -> float:
    """In Python, several lanes are a slice, on which only arithmetic works."""
    return float(numbers[start]) if lanes == 1 else numbers[start : start + lanes]  # type: ignore[return-value]


def store(numbers: Floats, start: int, lanes: int, x: float) -> None:
    numbers[start : start + lanes] = x


def in_any_lane(condition: bool) -> bool:
    return condition


def power_of_two(k: float) -> float:
    return math.ldexp(1.0, int(k))


def exponent_of(x: float) -> float:
    """The whole part of log2(x)."""
    return math.frexp(x)[1] - 1.0


def multiply_add(a: float, b: float, c: float) -> float:
    return a * b + c


def _lane_by_lane(name: str) -> Callable[[float], float]:
    return lambda x: float(getattr(floats, name)(x))


LANE_BY_LANE = {name: _lane_by_lane(name) for name in ("exp", "log", "sin", "cos")}
_library_exp, _library_log, _library_sin, _library_cos = LANE_BY_LANE.values()


def _pieces(digits: str, count: int) -> tuple[float, ...]:
    """Floats that add up to a number. All but the last give exact products with k < 2**20."""
    rest, pieces = Fraction(digits), []
    for _ in range(count - 1):
        unit = Fraction(2) ** (math.frexp(rest)[1] - 33)
        pieces.append(float(rest // unit * unit))
        rest %= unit
    return *pieces, float(rest)


_LN2 = _pieces("0.693147180559945309417232121458176568075500134", 2)
_QUARTER_TURN = _pieces("1.570796326794896619231321691639751442098584700", 3)


def _series(coefficients: list[float]) -> Callable[[float], float]:
    """A polynomial. Its even and odd terms are summed side by side, which halves the wait."""
    pairs = tuple(zip(coefficients[::2], coefficients[1::2], strict=True))[::-1]
    first, later = pairs[0], pairs[1:]

    @inlined
    def value(t: float) -> float:
        square, (even, odd) = t * t, first
        for a, b in later:
            even, odd = multiply_add(even, square, a), multiply_add(odd, square, b)
        return multiply_add(odd, t, even)

    return value


#: (exp(t) - 1 - t)/t**2; with t = r**2, (sin(r) - r)/r**3, (cos(r) - 1)/t and (atanh(r) - r)/r**3
_exp_tail = _series([1 / math.factorial(k) for k in range(2, 14)])
_sin_tail = _series([(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 9)])
_cos_tail = _series([(-1) ** k / math.factorial(2 * k) for k in range(1, 9)])
_atanh_tail = _series([1 / (2 * k + 1) for k in range(1, 11)])


@inlined
def _exp_parts(x: float) -> tuple[float, float]:
    """exp(x) is scale*(1 + excess), where the scale is a power of two."""
    k = np.rint(x * (1.0 / 0.6931471805599453))
    r = multiply_add(-k, _LN2[1], multiply_add(-k, _LN2[0], x))
    return power_of_two(k), multiply_add(r * r, _exp_tail(r), r)


@inlined
def exp(x: float) -> float:
    scale, excess = _exp_parts(x)
    return scale * (1.0 + excess) if abs(x) < 700.0 else _library_exp(x)


@inlined
def tanh(x: float) -> float:
    """With e = 1 - exp(-2*abs(x)), which does not cancel in these parts, it is e/(2 - e)."""
    scale, excess = _exp_parts(floats.larger(-100.0, -2.0 * abs(x)))
    e = (1.0 - scale) - scale * excess
    return math.copysign(e / (2.0 - e), x)


@inlined
def log(x: float) -> float:
    """x is 2**k*(1 + f), and log(1 + f) = 2*atanh(s) = f - s*f + 2*s**3*tail, for s = f/(2 + f)."""
    k = exponent_of(x * 1.4142135623730951)
    f = x * power_of_two(-k) - 1.0
    s = f / (2.0 + f)
    rest = multiply_add(s, 2.0 * s * s * _atanh_tail(s * s) - f, k * _LN2[1])
    return multiply_add(k, _LN2[0], f + rest) if 1e-300 < x < 1e300 else _library_log(x)


@inlined
def _wave(x: float, shift: float) -> float:
    """The sine, `shift` quarter turns further on."""
    k = np.rint(x * (1.0 / 1.5707963267948966))
    r = x
    for piece in _QUARTER_TURN:
        r = multiply_add(-k, piece, r)
    t = r * r
    sine, cosine = multiply_add(r * t, _sin_tail(t), r), multiply_add(t, _cos_tail(t), 1.0)
    quarter = k + shift - 4.0 * floats.floor(0.25 * (k + shift))
    value = cosine if (quarter == 1.0) | (quarter == 3.0) else sine
    return -value if quarter > 1.5 else value


@inlined
def sin(x: float) -> float:
    value = _wave(x, 0.0)
    return value if abs(x) < 1e6 else _library_sin(x)


@inlined
def cos(x: float) -> float:
    value = _wave(x, 1.0)
    return value if abs(x) < 1e6 else _library_cos(x)


#: What a call with a vector runs in place of a library's function.
TWINS: dict[object, Callable[[float], float]] = {
    floats.exp: exp, floats.log: log, floats.sin: sin, floats.cos: cos, math.tanh: tanh
}  # fmt: skip
