"""Seeded random programs with loops, branches, aliasing and mutation. Each takes x of size 3."""

import random

_HELPERS = """\
import numpy as np

W = np.array([0.5, -1.0, 2.0])


def bump(v, amount):
    v[0] += amount
    v[1:] *= 0.5
    return v[2]


def pick(p, q, flip=False):
    if flip:
        return q - p
    if p > q:
        return p * 0.5
    return q


def tail(v):
    return v[::-1]


def f(x):
    a, b, c = x[0], 0.5, x[1] * x[2]
    u, v, w = np.zeros(3), x * 1.0, np.ones(3)
"""


class _Writer:
    def __init__(self, seed, lists):
        self.chance, self.lists = random.Random(seed), lists

    def pick(self, *choices):
        return self.chance.choice(choices)

    def index(self, loops):
        return self.pick("0", "1", "2", "-1", *loops, *loops)

    def scalar(self, loops, depth=2):
        array = self.pick("u", "v", "w", "x")
        if depth == 0:
            return self.pick("a", "b", "c", "1.5", f"{array}[{self.index(loops)}]", "x[1]")
        p, q = self.scalar(loops, depth - 1), self.scalar(loops, depth - 1)
        return self.pick(
            p, f"({p} + {q})", f"({p} - {q})", f"0.3 * {p} * {q}", f"np.sin({p})",
            f"np.sum({array})", f"max({p}, {q})", f"({p} if {self.test(loops)} else {q})",
            f"pick({p}, {q})", f"pick({p}, {q}, True)",
            f"({p} + 0.1 * bump({array}, {q}))", f"({p} - 2 * {q} + {q})",
        )  # fmt: skip

    def test(self, loops):
        p, q = self.scalar(loops, 0), self.scalar(loops, 0)
        constant = f"{self.index(loops)} == 1"
        return self.pick(
            f"{p} > 0.37", f"{p} < {q} + 0.013", constant, constant, f"{p} > 0.11 and {q} < 0.93",
            f"not {p} > 0.77 or {constant}",
        )  # fmt: skip

    def array(self, loops):
        p, q = self.pick("u", "v", "w", "x"), self.pick("u", "v", "w", "W")
        scaled = f"{p} * {self.scalar(loops, 0)} * 0.5"
        return self.pick(
            f"{p} + {q}", scaled, f"np.cos({p})", f"{p}.copy()", f"np.where({p} > 0.41, {p}, {q})"
        )

    def statement(self, loops, depth):
        name, array, other = (
            self.pick("a", "b", "c"),
            self.pick("u", "v", "w"),
            self.pick("u", "v", "w", "x"),
        )
        value, place = self.scalar(loops), f"{array}[{self.index(loops)}]"
        simple = [
            f"{name} = {value}", f"{name} += {value}", f"{place} = {value}", f"{place} -= {value}",
            f"{array} = {self.array(loops)}", f"{array} += {self.array(loops)}", f"{array} *= 0.5",
            f"{array} = {other}", f"{array} = tail({other})", f"{array}[1:] = {other}[:2] * 0.7",
            f"a, {name} = {name}, {value}", f"bump({array}, {value})",
        ]  # fmt: skip
        if self.lists:
            simple += [
                f"{name} = sum(t * {name} for t in {array}) * 0.2",
                f"a, b, c = [t for t in {array}]",
            ]
        kind = self.chance.random() if depth else 1.0
        if kind < 0.15 and len(loops) < 2:
            inner = [*loops, "ij"[len(loops)]]
            return [f"for {inner[-1]} in range({self.pick(2, 3)}):", *self.block(inner, depth - 1)]
        if kind < 0.35:
            lines = [f"if {self.test(loops)}:", *self.block(loops, depth - 1)]
            if self.chance.random() < 0.3:
                lines.append(
                    "    " + self.pick(f"return {value}", *(["break", "continue"] * bool(loops)))
                )
            return lines + (["else:", *self.block(loops, depth - 1)] if kind < 0.26 else [])
        return [self.pick(*simple)]

    def block(self, loops, depth, most=2):
        count = self.chance.randint(most // 2, most)
        return ["    " + line for _ in range(count) for line in self.statement(loops, depth)]


def program(seed, lists=True, statements=6):
    body = _Writer(seed, lists).block([], 3, statements)
    return _HELPERS + "\n".join([*body, "    return a + b * c + u[0] - v[1] + w[2] + x[0]\n"])
