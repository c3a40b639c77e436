"""Functions whose control flow depends on variables, each with the boxes to try it on."""

import math

import numpy as np

CASES = {}
TABLE, _grid, _gamma, CACHE = [1.0, 4.0, 2.0, 8.0], None, None, {}


def on(*boxes):
    def declare(function):
        CASES[function.__name__] = function, boxes
        return function

    return declare


AROUND = ([-1, -1], [2, 2]), ([0.5, 0.5], [2, 2]), ([-2, -2], [-0.5, -0.5])


@on(*AROUND)
def logarithm_or_penalty(x):
    try:
        return math.sqrt(x[0]) * x[1]
    except ValueError:
        return -3.0 + x[1] ** 2


@on(*AROUND)
def assigned_in_both(x):
    try:
        a = math.sqrt(x[0])
        y = math.acos(x[1] / 1.5) + a
    except (ValueError, ZeroDivisionError):
        y = x[0] * x[1]
    return y + x[0]


@on(*AROUND)
def seen_midway(x):
    a = b = -1.0
    try:
        a = math.sqrt(x[0])
        b = math.sqrt(x[1])
    except ValueError:
        pass
    return a + 3 * b


@on(*AROUND)
def in_a_loop(x):
    total, out = 0.0, np.zeros(2)
    for k, item in enumerate(x):
        try:
            out[k] = math.sqrt(item)
            total += math.sqrt(1 - item)
        except ValueError:
            continue
        total += 1
    return total + out[0] - 2 * out[1]


class Unphysical(ValueError):
    pass


def _checked(v):
    if v > 1:
        raise Unphysical(f"{v} is too large")
    assert v > -0.7
    return v * v


@on(*AROUND)
def several_handlers(x):
    try:
        y = _checked(x[0]) + math.sqrt(x[1])
    except Unphysical as error:
        print("", end=str(error)[:0])
        y = 5.0
    except ValueError:
        return x[0]
    except AssertionError:
        y = -5.0
    else:
        y *= 2
    finally:
        z = x[1]
    return y + z


@on(*AROUND)
def nested(x):
    try:
        try:
            return math.sqrt(x[0]) + _checked(min(x[1], 0.0))
        except ValueError:
            return math.sqrt(x[1])
    except Exception:
        return 7.0


@on(*AROUND)
def only_a_probe(x):
    try:
        math.sqrt(x[0])
        unused = math.sqrt(x[1])  # noqa: F841
    except ValueError:
        return 1.0
    return x[0] + x[1]


@on(*AROUND)
def through_a_callback(x, model=lambda v: math.sqrt(v)):
    try:
        y = [model][0](x[0])
    except ValueError:
        y = 2.0
    return y * x[1]


@on(([-800, 0], [5, 1]), ([-900, 0], [-800, 1]), ([-1, 0], [1, 1]))
def overflow(x):
    try:
        return x[1] / (1 + math.exp(-x[0]))
    except OverflowError:
        return -1.0


@on(([0, 1], [1, 2]), ([1, 1], [2, 2]))
def division(x):
    try:
        return min(float(x[1]) / float(x[0]), 9.0)
    except ZeroDivisionError:
        return -1.0


@on(*AROUND)
def numpy_that_raises(x):
    try:
        with np.errstate(invalid="raise"):
            return np.sum(np.sqrt(x))
    except Exception:
        return -1.0


@on(*AROUND)
def constants_that_raise(x, options={"a": 2.0}, missing=None):  # noqa: B006
    try:
        y = x[0] * options["b"]
    except KeyError:
        y = x[0] * options["a"]
    try:
        y = y + x[1] * missing
    except TypeError:
        y = y - x[1]
    try:
        len(y)
    except TypeError:
        return y
    return 0.0


@on(([1, 1], [4, 2]), ([2, 1], [2.1, 1.1]))
def counted(x):
    root, k = x[1], 0
    while abs(root * root - x[0]) > 1e-3 and k < 4:
        root = 0.5 * (root + x[0] / root)
        k += 1
    return root + TABLE[0] * k


@on(*AROUND)
def counted_with_break(x):
    k, y = 0, x[0]
    while k < 4:
        if y > 2:
            break
        y = y + TABLE[k] * 0.3 if x[1] > 0 else y + 0.5
        k += 1
    else:
        y = -y
    return y + k


@on(*AROUND)
def counted_with_return(x):
    k, v = 0, x.copy()
    while True:
        v += 0.4
        k += 1
        if v[0] > 1:
            return v[1] * k
        if k >= 5:
            break
    return -v[0]


@on(([1, 0], [20, 1]), ([0.1, 0], [0.5, 1]))
def ended_by_the_box(x):
    y, halvings = x[0], 0
    while y > 1:
        y, halvings = y / 2, halvings + 1
    return y * x[1] + halvings


@on(*AROUND)
def nested_loops(x):
    total, i = 0.0, 0
    while i < 3 and total < 2:
        j, term = 0, x[0]
        while term > 0.2 and j < 3:
            term, j = term * 0.5, j + 1
        total, i = total + term + x[1], i + 1
    return total


@on(([0, 0], [3, 1]), ([1.2, 0], [1.8, 1]))
def binary_search(x):
    low, high = 0, 3
    while high - low > 1:
        middle = (low + high) >> 1
        if x[0] >= middle:
            low = middle
        else:
            high = middle
    return x[1] * (TABLE[low] + (x[0] - low) * (TABLE[high] - TABLE[low]))


@on(*AROUND)
def ruled_out(x, method="plain"):
    if method == "median" or x[0] > 10:
        return np.median(x)
    if x[1] < -10:
        return TABLE[7] * x[0]
    return x[0] * x[1]


def _root_or_none(v):
    return math.sqrt(v) if v >= 0 else None


@on(*AROUND)
def none_is_tested(x):
    y = _root_or_none(x[0])
    return x[1] if y is None else y * x[1]


@on(*AROUND)
def arms_of_other_kinds(x):
    names = ["low"] if x[0] < 0 else ["high", "low"]
    return x[1] ** 2 if names[0] == "high" else x[0] * len(names)


@on(([0, 0], [4, 1]))
def recursion(x):
    def halved(v):
        return v if v < 1 else halved(v / 2)

    return halved(x[0]) * x[1]


def _lazy(v):
    global _gamma, _grid
    if _gamma is None:
        from math import erf as _gamma
    if _grid is None:
        _grid = np.linspace(0, 1, 3)
    return _gamma(v) * _grid[1]


@on(*AROUND)
def lazy_globals(x):
    if x[0] > 0:
        if "k" not in CACHE:
            CACHE["k"] = 3.0
        return _lazy(x[1]) * CACHE["k"]
    return x[1]


@on(*AROUND)
def membership(x):
    regime = 1 if x[0] < 0 else 2 if x[0] < 1 else 3
    y = x[1] if regime in (2, 3) else -x[1]
    return y + (regime not in {1, 3}) + (x[0] in [2.0, -1.0]) + x[1].imag + x[0].real
