"""Functions of two variables that use objects, tables of data and masks."""

import dataclasses
import functools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

TABLE = pd.DataFrame({"t": [0.0, 1.0, 2.0], "y": [1.0, 0.5, 0.2], "n": [1, 2, 3]}, index=[7, 8, 9])


@dataclass(frozen=True)
class Vector:
    u: float
    v: float

    def __add__(self, other):
        return Vector(self.u + other.u, self.v + other.v)

    def __sub__(self, other):
        return self + -other

    def __neg__(self):
        return Vector(-self.u, -self.v)

    def __mul__(self, factor):
        if isinstance(factor, Vector):
            return NotImplemented
        return Vector(self.u * factor, self.v * factor)

    __rmul__ = __mul__

    def __truediv__(self, factor):
        return self * (1 / factor)

    def __matmul__(self, other):
        return self.dot(other)

    def __abs__(self):
        return np.sqrt(self @ self + 1)

    def __lt__(self, other):
        return self.u < other.u

    def __getitem__(self, k):
        return (self.u, self.v)[k] * 2

    def dot(self, other):
        return self.u * other.u + self.v * other.v

    def sum(self):
        return self.u - self.v

    @property
    def size(self):
        return self.u * self.v


GRAVITY = Vector(0.5, -2.0)


@dataclass
class Tank:
    size: float
    shape: float = 1.0
    volume: float = field(init=False)

    def __post_init__(self):
        self.volume = self.size**2 * self.shape

    def __iadd__(self, amount):
        self.volume = self.volume + amount * self.size
        return self

    @functools.cached_property
    def area(self):
        return self.size * self.shape

    @property
    def level(self):
        return self.volume / 2

    @level.setter
    def level(self, value):
        self.volume = 2 * value * self.shape

    def copy(self):
        return Tank(self.size + 1, self.shape)

    def mean(self, other):
        return self.size * other


class Stream(NamedTuple):
    size: float
    T: float
    real: float = 0.0

    @property
    def heat(self):
        return self.size * self.T

    def __add__(self, other):
        return Stream(self.size + other.size, self.T * other.T)


PLANT = Tank(2.0, 3.0)


def operators(x):
    a, b = Vector(x[0], x[1]), Vector(1.0, x[0])
    c = (a + 2 * b - a * x[1]) / 3
    return c @ a + abs(-c) + (c - b).size + (x[0] * c).sum()


def operator_of_a_constant(x):
    moved = x[0] * GRAVITY + GRAVITY * x[1] ** 2
    return moved.u * moved.size + GRAVITY.dot(moved) + GRAVITY @ moved


def operator_of_an_argument(x, field=GRAVITY):
    return (field * x[0]).u + field.dot(field * x[1])


def comparison_and_index(x):
    a, b = Vector(x[0], x[1]), Vector(x[1], 0.5)
    return a[0] * a[1] if a < b else b[0]


def operators_in_a_loop(x):
    position = Vector(x[0], 0.0)
    for _ in range(3):
        position += GRAVITY * x[1]
    return sum([position, position], Vector(0.0, 1.0)).size


def chosen_object(x):
    a = Vector(x[0], 1.0) if x[1] > 0 else Vector(2.0, x[0])
    return a.size + a.u


def in_place_operator(x):
    tank = alias = Tank(x[0], x[1])
    tank += x[1]
    return alias.volume


def fields_with_numpys_names(x):
    tank = Tank(x[0], shape=x[1])
    return tank.size * tank.shape + tank.copy().volume + tank.mean(x[0]) + PLANT.mean(x[1])


def properties(x):
    tank = Tank(x[0], x[1])
    tank.level = x[0] * tank.area
    return tank.level + tank.volume + PLANT.level


def replaced(x):
    return dataclasses.replace(PLANT, size=x[0]).volume * dataclasses.replace(GRAVITY, u=x[1]).size


def named_tuples(x):
    mixed = Stream(x[0], x[1], x[0]) + Stream(1.0, x[0])
    return mixed.heat + mixed.size * mixed.T + mixed._replace(real=x[1]).real


def _volume(tank):
    return tank.size * tank.level


def objects_in_a_list(x):
    tanks = [Tank(item, 2.0) for item in x]
    return sum(t.size * t.level for t in tanks) + _volume(tanks[0])


def columns(x):
    residual = TABLE["y"] - x[0] * np.exp(-x[1] * TABLE.t) / TABLE["n"]
    return (residual**2).sum() + np.mean(abs(residual)) + residual.abs().max() + residual.iloc[1]


def columns_as_a_matrix(x):
    fitted = TABLE[["t", "n"]] @ x + TABLE[["t", "n"]].values @ x + TABLE[["t", "y"]].dot(x)
    return ((fitted - TABLE.y) ** 2).mean() + TABLE.y @ (TABLE.t * x[0]) + TABLE.y.dot(fitted)


def columns_with_methods(x):
    scaled = TABLE.t * x[0] + x[1] ** TABLE.n
    return scaled.clip(0.2, 1).cumsum().sum() + scaled.pow(2).sum()


def rows(x):
    return sum((row.y - x[0] * row.t) ** 2 for row in TABLE.itertuples()) + x[1] * TABLE.y.mean()


def capped(x, cap=0.7):
    y = x * 2
    y[y > cap] = cap
    y[y < -cap] = x[0] * cap
    y[y > 0] *= cap
    return y[0] + 3 * y[1]


@dataclass(order=True)
class Grade:
    cost: float
    mass: float
    note: str = field(default="", compare=False)


@functools.total_ordering
class Span:
    def __init__(self, low, high):
        self.low, self.high = low, high

    def __bool__(self):
        return bool(self.high > self.low)

    def __float__(self):
        return float(self.high - self.low)

    def __contains__(self, x):
        return self.low <= x <= self.high

    def __eq__(self, other):
        return self.high == other.high

    def __lt__(self, other):
        return self.low < other.low

    def __pos__(self):
        return Span(abs(self.low), abs(self.high))

    def __mul__(self, other):
        return Span(self.low * getattr(other, "high", other), self.high + 1)

    def __floordiv__(self, parts):
        return self.low / parts

    def __mod__(self, other):
        return self.high * other

    def __or__(self, other):
        return Span(min(self.low, other.low), max(self.high, other.high))

    def __invert__(self):
        return Span(self.high, self.low)

    @property
    def size(self):
        return self.high - self.low


class Clamped:
    def __init__(self, level):
        self.level = level

    def __setattr__(self, name, value):
        object.__setattr__(self, name, max(value, 0.0))


def fields_are_compared(x):
    a, b = Grade(max(x[0], 0.0), x[1], "a"), Grade(0.0, 2.0, "b")
    return 1.0 * (a == b) + 2.0 * (a != b) + 4.0 * (a < b) + 8.0 * (a >= b) + x[0]


def truth_of_an_object(x):
    span = Span(x[0], x[1])
    return (x[0] if span else x[1] ** 2) + 3.0 * (not span) + 5.0 * bool(span)


def object_as_a_float(x):
    return float(Span(x[0], x[1])) * x[0]


def member_of_an_object(x):
    return (x[0] if 0.5 in Span(x[0], x[1]) else 3.0) + 2.0 * (x[1] not in Span(0.0, 1.0))


def object_in_a_list(x):
    return x[1] + 2.0 * (Span(0.0, max(x[0], 0.0)) in [Span(1.0, 0.0), Span(1.0, 5.0)])


def derived_comparisons(x):
    a, b = Span(max(x[0], 0.0), 1.0), Span(max(x[1], 0.0), 2.0)
    return 1.0 * (a > b) + 2.0 * (a <= b) + 4.0 * (a >= b) + 8.0 * (a != b)


def least_object(x):
    a, b, c = Vector(x[0], x[1]), Vector(x[1], 3.0), Vector(0.5, x[0])
    return min(a, b).size + max([a, b, c]).size


def sorted_objects(x):
    first, second, third = sorted([Vector(x[0], x[1]), Vector(x[1], 3.0), Vector(0.5, x[0])])
    return first.size + 2 * second.v + 3 * third.size


def product_in_either_order(x):
    a, b = Span(x[0], x[1]), Span(2.0, x[0])
    return (a * b).low - 3 * (b * a).low + (a * a).high


def rare_operators(x):
    a, b = Span(x[0], x[1]), Span(0.5, 1.0)
    return (+a).low + a // 2 + a // 3 + a % 2 + (a | b).size + (~a).low


def attribute_with_a_default(x):
    return (Span(x[0], x[1]) * x[0]).low + getattr(Span(x[0], x[1]), "size", 0.0)


def size_of_a_scaled_argument(x, field=GRAVITY):
    return (field * x[0]).size + (x[1] * field).size


def own_assignment(x):
    tank = Clamped(x[0])
    tank.level -= x[1]
    return tank.level


class _Disc:
    def __init__(self, radius):
        self.radius = radius

    def __setattr__(self, name, value):
        super().__setattr__(name, min(value, 1.5))

    @property
    def area(self):
        return 3 * self.radius**2


class _Ring(_Disc):
    @property
    def area(self):
        return super().area - self.radius


class _Doubled:
    def __init__(self, inner):
        self.inner = inner

    def __getattr__(self, name):
        return 2 * getattr(self.inner, name)


def inherited_property_and_assignment(x):
    return _Ring(x[0]).area * x[1]


def forwarded_attribute(x):
    return _Doubled(_Ring(x[0] + x[1])).area
