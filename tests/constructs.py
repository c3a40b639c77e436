"""Numeric Python as people write it. Each public function takes four variables in [0.5, 2]."""

import copy
import functools
import itertools
import math
import operator
from collections import namedtuple
from dataclasses import dataclass
from functools import partial, reduce
from math import exp as e_to
from math import pi

import numpy
import numpy as np
import scipy.sparse
import scipy.special
from numpy import linalg as la

import subtangent

MATRIX = np.array([[2.0, -1.0, 0.0, 0.5], [0.3, 1.5, -2.0, 1.0], [1.0, 0.0, 3.0, -1.0]])
SQUARE = np.eye(4) * 3
SQUARE[0, 1] = -1.0
WEIGHTS = [0.5, -1.5, 2.0, 1.0]
SETTINGS = {"gain": 2.0, "order": 3}
c = -2.0
_Pair = namedtuple("_Pair", "left right")


def _norm(v, power=2, scale=WEIGHTS[0]):
    return scale * np.sum(np.abs(v) ** power)


def _bump(v, amount):
    v[0] += amount
    v[1:] *= 2
    return v[0]


def _chebyshev(t, n):
    if n < 2:
        return t if n else 1.0
    return 2 * t * _chebyshev(t, n - 1) - _chebyshev(t, n - 2)


def _two(a, b):
    return a * b, 3


def _summed(*terms, **factors):
    return sum(terms) * factors["by"]


def _step(rate, y, h):
    return y + h * rate(y)


def _blank(n):
    return np.zeros(n)


def _scaler(factor):
    return lambda t: factor * t * t


def _doubled(function):
    @functools.wraps(function)
    def wrapper(*arguments, **keywords):
        return 2 * function(*arguments, **keywords)

    return wrapper


@_doubled
def _cube(t):
    return t**3


@dataclass
class _Model:
    gain: float
    offset: float = 1.0

    def shifted(self, t):
        return t - self.offset

    def __call__(self, t):
        return self.gain * self.shifted(t) ** 2

    @property
    def half(self):
        return self.gain / 2

    @staticmethod
    def negative(t):
        return -t


class _Steeper(_Model):
    def shifted(self, t):
        return super().shifted(t) * self.gain


class _Tank:
    def __init__(self, level):
        self.level = level * 2

    def drain(self, amount):
        self.level = self.level - amount


MODEL = _Model(3.0)


# Scalars, loops and helpers


def spellings(x):
    return e_to(x[0]) + numpy.log(x[1]) * math.sqrt(x[2]) + la.norm(x) + pi * c**2


def nested_loops(x):
    total = 0
    for i in range(len(x)):
        for j in range(i):
            if (i + j) % 2:
                total += x[i] * x[j]
            else:
                total -= x[i] / x[j]
    k = 0
    while k < 3:
        total = total * 0.5 + x[k]
        k += 1
    return total


def several_outputs(x):
    return x[0] * x[1], np.sum(x**2), 4.0


def array_output(x):
    return np.outer(x[:2], x[2:]) - x[0]


def slices(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2) + sum(x[::2])


def element_updates(x):
    y = np.zeros(3)
    for i in range(3):
        y[i] = x[i] * x[i + 1]
        y[0] += y[i]
    return y[0] * y[2]


def helper_defaults(x):
    return _norm(x) + _norm(x - 1, power=3) + _norm(x[:2], scale=2.0) + _norm(np.ones(2))


def name_clashes(x):
    mc, tape, v1, result, np_, exp = x[0], x[1], x[2], x[3], 2.0, 3.0
    trips1 = slopes = mc * tape
    for range_ in range(2):
        trips1 = trips1 + v1 * range_
    return trips1 * result + np_ * exp + slopes


def unpacking(x):
    a, *middle, d = x
    a, d = d, a * 2
    (p, q), r = (middle[0], a), d
    product, count = _two(*middle)
    return p * q - r + product * x[count]


def containers(x):
    terms = []
    for i, value in enumerate(x):
        terms.append(value * i)
    terms += [x[0] ** 2]
    terms = terms + [1.0] * 2
    table = {"a": terms[1], "n": 2}
    table["b"] = terms.pop(-3) * SETTINGS["gain"]
    return sum(terms) + table["a"] * table["b"] + x[table["n"]] + sum(v for v in table.values())


def comprehensions(x):
    i = 7
    squares = [v * v for v in x]
    pairs = {k: x[k] * w for k, w in zip(range(4), WEIGHTS) if w > 0}
    grid = [[a * b for a in x[:2]] for b in x[2:]]
    lazy = (x[i] / (i + 1) for i in range(4))
    return sum(squares) + pairs[2] + grid[1][0] + math.fsum(lazy) + i + max(v - 1 for v in x)


def generator_sum(x):
    return sum(100 * (x[i + 1] - x[i] ** 2) ** 2 for i in range(len(x) - 1))


def functional(x):
    roots = list(map(math.sqrt, x))
    joined = sum(map(lambda a, b: a * b, roots, reversed(WEIGHTS)))
    product = reduce(operator.mul, x) + reduce(lambda a, b: a + b * b, x[1:], 1.0)
    pairs = sum(a * b for a, b in itertools.combinations(x, 2))
    return joined + product + math.prod(x[:2]) + float(x[0]) + pairs


def jumps(x):
    total = 0.0
    for i in range(10):
        if i == 1:
            continue
        if i >= len(x):
            break
        total += x[i] ** 2
    else:
        total = -1.0
    for i in range(4):
        for j in range(4):
            if i * j == 2:
                return total * x[i] + x[j]
            total = total + x[j]
    return 0.0


def closures(x):
    offset = x[0]

    def shifted(t, gain=2):
        return gain * (t - offset)

    first = shifted(x[1])
    offset = x[3]
    twice = lambda t: shifted(shifted(t))  # noqa: E731
    return first * twice(x[2]) + _step(shifted, x[1], 0.1) + _step(np.sin, x[2], 0.5)


def factories(x):
    scaled, fixed = _scaler(x[0]), partial(_norm, power=3)
    each = [lambda t, k=k: t**k for k in range(3)]
    return scaled(x[1]) + _scaler(2.0)(x[2]) + fixed(x) + each[2](x[3]) + _cube(x[0])


def starred_calls(x):
    return _summed(x[0], x[1] ** 2, by=x[2]) + _summed(*x, **{"by": 2.0}) + max(*x)


def recursion(x):
    return _chebyshev(x[0] - 1, 4) + _chebyshev(0.3, 3)


def changed_arguments(x):
    y = x.copy()
    return y[0] + _bump(y, x[1]) * y[2] + x[0]


def objects(x):
    local = _Model(2.0, offset=0.5)
    pair, tank = _Pair(x[0], x[1]), _Tank(x[2])
    tank.drain(x[3])
    held = _Model(x[0])
    values = MODEL(x[0]) + local.shifted(x[1]) * MODEL.half + MODEL.negative(x[2]) + held(x[1])
    return values + pair.left * pair.right + tank.level


def constant_then_variable(x):
    best, y, k = math.inf, np.ones(4), 2
    scale = x[k]
    for _ in range(3):
        y = y + 0.1 * np.sin(y) * x
        best = min(best, y[0])
    k = scale * k
    return best + np.sum(y) + k


def chatter(x: np.ndarray, order: int = 2) -> float:
    """Docstrings, annotations, asserts and prints."""
    assert len(x) == 4, f"bad {x}"
    if x.ndim != 1 or not isinstance(x, np.ndarray):
        raise ValueError(f"bad shape {x.shape}")
    assert np.all(x > 0)
    total: float = x[0] ** order
    print(f"total {total:.3f}")
    with np.errstate(all="ignore"):
        total += np.log(x[1])
    return total


def any_python_on_constants(x):
    try:
        k = int("two")
    except ValueError:
        k = sorted({3, 1, 2}, key=lambda v: -v)[1]
    match k:
        case 2:
            text = f"{k:03d}"
        case _:
            text = ""
    draws = np.random.default_rng(0).normal(size=4)
    return x[k] * len(text) + (y := x[0] * 2**-k) * y + draws @ x + 2**70 * 1e-21 * x[1]


# NumPy


def aliasing(x):
    u = np.zeros(4)
    v = u
    v += x
    w = u[1:3]
    w *= x[0]
    u.reshape(2, 2).T[0, 1] = x[3] ** 2
    return u[1] + v[2] + w[1]


def overlapping_update(x):
    y = x * 1.0
    y[1:] += y[:-1]
    y[[0, 0]] += 1
    return np.sum(y * y) + np.sum(x[[0, 0]])


def changes_its_variable(x):
    x[0] = x[1] * x[2]
    x -= 1
    return x[0] * x[3]


def buffer_from_helper(x):
    out = _blank(2)
    out[1] = x[0] * x[1]
    rows = [np.zeros(2) for _ in range(2)]
    rows[1][0] = x[2]
    flat = [0.0] * 3
    flat[2] = x[3]
    return np.sum(out) + rows[1][0] * flat[2] + rows[0][0]


def broadcasting(x):
    table = x[:, None] * MATRIX.T[:, :2] + x[:2]
    cube = table[None] * np.arange(1.0, 3.0)[:, None, None]
    return np.sum(cube**2, axis=(0, 2))


def rearranging(x):
    y = np.concatenate((x, [1.0], np.roll(x, 1)))
    z = np.stack([x, x * x]).T.ravel()
    mask = np.array([True, False, True, True])
    return (
        y[5] * z[3] + np.sum(np.diff(x) ** 2) + x[mask][1] + np.repeat(x, 2)[3] + np.tile(x, 2)[6]
    )


def creation(x):
    x = np.asarray(x, dtype=float)
    y, z = np.zeros_like(x), np.array([x[0], 2, x[1] * x[2]])
    y[:3] = z
    grid = np.array([[x[0], 1.0], [0.0, x[1]]])
    return np.sum(y * np.ones_like(x)) + np.trace(grid @ grid) + np.full(2, x[3])[1]


def reductions(x):
    m = x.reshape(2, 2)
    whole = x.sum() + np.prod(x) + x.mean() + np.var(x) + x.std(ddof=1) + x.min() + np.max(x)
    return whole + np.cumsum(x)[2] + m.sum(axis=0)[1] * m.max(axis=1)[0] + np.mean(m, 1)[1]


def reductions_along_axes(x):
    m = x.reshape(2, 2)
    centred = m - m.mean(axis=1, keepdims=True)
    return centred[0, 1] + m.var(axis=0)[0] + m.cumsum(axis=0)[1, 1] + np.prod(m, axis=-1)[0]


def constant_matrix(x):
    y = MATRIX @ x
    return y @ y + np.dot(x, SQUARE) @ x + MATRIX.dot(x**2)[1]


def linear_algebra(x):
    y = np.linalg.solve(SQUARE, x)
    norms = la.norm(y, 1) + la.norm(x - 1, np.inf) + la.norm(x.reshape(2, 2), axis=1)[0]
    return (
        norms + np.polyval([1, -2, 3], x[0]) + np.polyval(x, 0.5) + (MATRIX @ np.outer(x, x))[1, 2]
    )


def special_functions(x):
    own = subtangent.xlogx(x[0]) + subtangent.lmtd(x[1], x[2]) + subtangent.arrhenius(x[3], 2.0)
    smooth = subtangent.sigmoid(x).sum() + subtangent.softplus(x[0]) + subtangent.relu(x[1] - 1)
    other = scipy.special.logsumexp(x) + scipy.special.erf(x[0]) + math.log(x[1] + 2, 3)
    return (
        own + smooth + other + np.clip(x, 0.7, 1.5)[2] + math.hypot(*x) + x[0] ** x[1] + 2 ** x[2]
    )


def rounding(x):
    return np.floor(x[0] * 3) + math.ceil(x[1]) + round(x[2] * 2) + np.sign(x[3] - 1) + int(x[0])


def more_numpy(x):
    y = np.asarray(WEIGHTS, dtype=float)
    y[:] += np.sort(x)
    z = copy.deepcopy(x)
    z[0] = sorted(x)[1] + x[0] % 1 + x[1] // 0.5
    parts = np.cross(x[:3], z[1:])[0] + np.trapezoid(y, dx=0.5) + np.ptp(x) + np.maximum.reduce(z)
    return parts + np.sum(scipy.sparse.csr_array(MATRIX).dot(x)) + x[0]


def inheritance(x):
    return _Steeper(2.0).shifted(x[0]) + _Steeper(x[1]).shifted(x[2])


# Branches on variables


def masks(x):
    y, large = x - 1, x > 1.4
    y[y < 0] = 0
    y[large] += np.log(x[large] - 1.3) * 2
    return np.sum(y) + np.select([x < 1, x < 1.5], [x, 2 * x], default=1.0).sum()


def if_elif_else(x):
    d = x[0] - x[1]
    if d > 0.5:
        y = d * d
    elif d > -0.5 and x[2] < 1.5:
        y = -d
    else:
        y = x[3]
    return y * x[2]


def returns_in_branches(x):
    if x[0] > x[1]:
        return x[0] * x[2]
    if not 0.8 <= x[2] < 1.7:
        return 5.0
    return np.exp(x[3])


def guarded_operations(x):
    d = x[0] - 1
    root = math.sqrt(d) if d > 0 else 0
    entropy = d * np.log(d) if d > 0 else 0.0
    inverse = 1 / (x[1] - 1) if x[1] - 1 > 0.2 else 2.0
    apart = np.sqrt(x[2] - x[3]) if x[2] > x[3] else x[0]
    return root + entropy + inverse + apart


def where(x):
    d = x - 1.2
    soft = np.where(d > 0, np.sqrt(d), d * d)
    return np.sum(soft) + np.sum(np.where((x > 1) & ~(x > 1.5), x, 0)) + np.sum((d < 0) * d)


def penalty_in_loop(x):
    total = 0.0
    for value in x:
        if value > 1.9:
            return 100.0
        if value < 0.7:
            continue
        if value > 1.6:
            break
        total += value**2
    return total + value


def stores_in_branches(x):
    y, count = np.zeros(4), 0
    for i in range(4):
        if x[i] > 1:
            y[i] = x[i] ** 2
            count += 1
        else:
            y[0] -= x[i]
    return np.sum(y) * count


def lists_in_branches(x):
    terms = []
    for value in x:
        if value < 1.2:
            terms.append(value * 2)
        else:
            terms.append(1 / value)
    y = x * 1.0
    if x[0] > 1:
        _bump(y, 1.0)
    return sum(terms) + sum(v for v in x if v > 1.1) + y[2]


def arrays_from_branches(x):
    y = x * 2 if x[0] > 1 else -x
    a, b = (x[1], x[2]) if any(v > 1.8 for v in x) else (x[2], 1.0)
    return y[1] * a + b + (x[3] > 1 or x[0] > 1.5)
