"""Seeded random programs with loops, branches, aliasing and effects. Each takes x of size 3.

Run this file to try many: `python tests/programs.py FIRST COUNT [compiled]`.
"""

import collections
import contextlib
import gc
import random
import re
import sys
import tempfile
from pathlib import Path

import numpy as np
from checks import assert_same, assert_supports
from expressions import compile_with_source, module_from

import subtangent
from subtangent import _files

_NUMERIC = """\
import numpy as np
K = 0.7
W = np.array([0.5, -1.0, 2.0])
WHOLE, MASK = np.array([1, -2, 3]), np.array([True, False, True])
def bump(v, amount):
    v[0] += amount
    v[1:] *= 0.5
    return v[2]
def bump_twice(v):
    return bump(v, 0.25) + bump(v, K)
def pick(p, q, flip=False):
    if flip:
        return q - p
    if p > q:
        return p * 0.5
    return q
def tail(v):
    return v[::-1]
"""
_OBJECTS = """\
import collections, dataclasses, itertools, types
BYTES, SHORT = np.array([1, 0, 2], np.uint8), np.array([0.5, -0.25, 3], np.float32)
TABLE, LISTED = {"gain": 1.5, "rows": [[0.1, 0.2], [0.3, 0.4]]}, [0.3, -0.6, 0.9]
@dataclasses.dataclass
class Tank:
    level: float
    spilt: float = 0.0
    def take(self, amount):
        self.level = self.level - amount
        return self.level
    def mean(self):
        return 0.25 * self.level + 0.75 * self.spilt
    @property
    def excess(self):
        return self.level - K if isinstance(self.level, float) else 9.0
class Clock:
    __slots__ = ("t",)
    step = 0.5
    def __init__(self):
        self.t = K
    def tick(self):
        self.t += self.step
        return self.t
SETTINGS = types.SimpleNamespace(rate=0.4, tank=Tank(0.2))
def count(tally):
    tally[0] += 1.0
    return tally[0]
def count_if(tally, really):
    return count(tally) if really else 0.0
def spill(tank, amount):
    tank.spilt += amount
    return tank.spilt > 0.5
def apply(function, *arguments):
    return function(*arguments)
def scaled(v, by=2.0):
    return scaled.factor * by * v
scaled.factor = 0.3
def normalise(v):
    v /= np.abs(v).sum()
def double(rows):
    for row in rows:
        row[0] *= 2
"""
_TOP_LEVEL = [
    "normalise(W)", "view = W[1:]\nview *= 1.5", "double(TABLE['rows'])", "K = K * 1.25",
    "apply(normalise, W)", "SETTINGS.tank.take(0.3)", "other = SETTINGS\nother.rate = 0.6",
    "np.random.seed(3)\nW = W + apply(np.random.rand, 3)", "Clock.step = 0.125",
    "for row in TABLE['rows']:\n    row.reverse()", "held = [LISTED]\nheld[0].sort()",
    "if __name__ == '__main__':\n    K = 5.0\nelse:\n    K = 0.9", "scaled.factor += 0.2",
    "np.multiply(W, 0.5, W)", "print(count(LISTED))", "unused = list(map(count, TABLE['rows']))",
]  # fmt: skip
_START = """\
def f(x):
    a, b, c = x[0], 0.5, x[1] * x[2]
    u, v, w = np.zeros(3), x * 1.0, np.ones(3)
"""
_START_OF_OBJECTS = """\
    tank, clock, tally, book = Tank(0.8), Clock(), [0.0, 1.0], {"p": 0.0, "q": x[2]}
    queue, items = collections.deque([0.1, 0.2]), itertools.count(1)
"""
_RESULT = "a + b * c + u[0] - v[1] + w[2] + x[0]"
_RESULT_OF_OBJECTS = " + tank.mean() + clock.t + tally[0] + book['p'] - queue[0]"


class _Writer:
    """Without `objects`, it keeps to what Numba compiles."""

    def __init__(self, seed, objects):
        self.chance, self.objects = random.Random(seed), objects

    def pick(self, *choices):
        return self.chance.choice(choices)

    def sometimes(self, share):
        return self.objects and self.chance.random() < share

    def index(self, loops):
        return self.pick("0", "1", "2", "-1", *loops, *loops)

    def leaf(self, loops):
        k = self.index(loops)
        if self.sometimes(0.3):
            return self.pick(
                "tank.level", "tank.excess", "clock.t", "tally[0]", "book['p']", "book['q']",
                "queue[0]", "SETTINGS.rate", "SETTINGS.tank.level", "TABLE['rows'][1][0]",
                f"LISTED[{k}]", "TABLE.get('gain')", "tank.mean()",
            )  # fmt: skip
        array = self.pick("u", "v", "w", "x", "x", "W")
        return self.pick("a", "b", "c", "1.5", "K", f"{array}[{k}]", f"{array}[{k}]", "x[1]")

    def effect(self, p):
        """An expression that changes something."""
        return self.pick(
            f"tank.take({p})", "tank.take(0.2)", "clock.tick()", "count(tally)",
            "apply(count, tally)", "count_if(tally, True)", f"apply(bump, u, {p})",
            "apply(clock.tick)", f"(b := 0.5 * {p})",
            self.pick("next(items)", *["clock.tick()"] * 3),
        )  # fmt: skip

    def scalar(self, loops, depth=2):
        if depth == 0:
            return self.leaf(loops)
        array = self.pick("u", "v", "w", "x")
        p, q = self.scalar(loops, depth - 1), self.scalar(loops, depth - 1)
        if self.sometimes(0.3):
            return self.pick(
                self.effect(p), f"({p} + {self.effect(q)})", f"({self.effect(p)} * 0.3 - {q})",
                f"pick({p}, {self.effect(q)})", f"pick(q={self.effect(q)}, p={p})", f"scaled({p})",
                f"np.sum(BYTES * {array} - BYTES[::-1] * {array})", f"(SHORT @ {array})",
                f"np.sum(LISTED * {array} - {array})", f"np.sum(np.diff({array} > 0.21))",
                f"np.sum(np.outer(MASK, MASK) @ ({array} > 0.33))",
                f"sum(t * {p} for t in {array})", f"({p} if isinstance({q}, float) else 7.0)",
                f"(1.0 * any(t > 0.57 and count(tally) > 1 for t in {array}))",
                f"(np.sin({p}) + {self.effect(q)} - np.sin({p}))",
            )  # fmt: skip
        return self.pick(
            p, f"({p} + {q})", f"({p} - {q})", f"0.3 * {p} * {q}", f"np.sin({p})",
            f"np.sum({array})", f"max({p}, {q})", f"({p} if {self.test(loops)} else {q})",
            f"pick({p}, {q})", f"pick({p}, {q}, True)", f"({p} + 0.1 * bump({array}, {q}))",
            f"({p} - 2 * {q} + {q})", f"({p} + {q} + bump_twice({array}))",
            f"np.sum(WHOLE * {array} - MASK * {array})", f"(({p} > 0.29) * {q})",
        )  # fmt: skip

    def test(self, loops):
        p, q = self.leaf(loops), self.leaf(loops)
        constant, array = f"{self.index(loops)} == 1", self.pick("u", "v", "w")
        if self.sometimes(0.3):
            return self.pick(
                f"{p} > 0.17 and {self.effect(q)} > 0.61", f"{p} < 0.47 or spill(tank, {q})",
                f"{self.effect(p)} > 0.63 and {q} > 0.07", f"0.03 < {p} < {self.effect(q)} + 0.011",
                f"all(t < 0.91 for t in {array})", f"spill(tank, 0.3) and {p} > 0.19",
            )  # fmt: skip
        return self.pick(
            f"{p} > 0.37", f"{p} < {q} + 0.013", constant, constant, f"{p} > 0.11 and {q} < 0.93",
            f"not {p} > 0.77 or {constant}", f"{p} > 0.23 and bump({array}, {q}) > 0.31",
        )  # fmt: skip

    def array(self, loops):
        p, q = self.pick("u", "v", "w", "x"), self.pick("u", "v", "w", "W")
        scaled = f"{p} * {self.leaf(loops)} * 0.5"
        return self.pick(
            f"{p} + {q}", scaled, f"np.cos({p})", f"{p}.copy()", f"np.where({p} > 0.41, {p}, {q})",
            f"{p} + {q} + bump({p}, 0.1)", f"({p} > 0.27) * WHOLE * 0.5",
        )  # fmt: skip

    def simple(self, loops):
        name, array = self.pick("a", "b", "c"), self.pick("u", "v", "w")
        other, value = self.pick("u", "v", "w", "x"), self.scalar(loops)
        place = f"{array}[{self.index(loops)}]"
        if self.sometimes(0.35):
            return self.pick(
                f"tank.level = {value}", f"tank.spilt += {value}", "tank.level = 0.3",
                f"book['p'] = {value}", f"book.update(q={value})", f"tally[0] -= {value}",
                "tally.reverse()", "queue.rotate()", f"queue[0] = {value}", self.effect(value),
                f"print({self.effect(value)})",
                f"unused = {self.effect(value)}", f"a, b, c = [t for t in {array}]",
                f"{name}, tank.level = tank.level, {value}", f"{place} += {self.effect(value)}",
            )  # fmt: skip
        return self.pick(
            f"{name} = {value}", f"{name} += {value}", f"{place} = {value}", f"{place} -= {value}",
            f"{array} = {self.array(loops)}", f"{array} += {self.array(loops)}", f"{array} *= 0.5",
            f"{array} = {other}", f"{array} = tail({other})", f"{array}[1:] = {other}[:2] * 0.7",
            f"a, {name} = {name}, {value}", f"bump({array}, {value})", f"bump_twice({array})",
            f"{array}[{other} > 0.43] = 0.2", f"{array}[1:] += {array}[:-1]",
        )  # fmt: skip

    def statement(self, loops, depth):
        kind = self.chance.random() if depth else 1.0
        if kind < 0.15 and len(loops) < 2:
            inner = [*loops, "ij"[len(loops)]]
            return [f"for {inner[-1]} in range({self.pick(2, 3)}):", *self.block(inner, depth - 1)]
        if kind < 0.4:
            lines = [f"if {self.test(loops)}:", *self.block(loops, depth - 1)]
            if self.chance.random() < 0.3:
                jumps = ["break", "continue"] * bool(loops)
                lines.append("    " + self.pick(f"return {self.scalar(loops)}", *jumps))
            return lines + (["else:", *self.block(loops, depth - 1)] if kind < 0.28 else [])
        return [self.simple(loops)]

    def block(self, loops, depth, most=2):
        count = self.chance.randint(most // 2, most)
        return ["    " + line for _ in range(count) for line in self.statement(loops, depth)]


def program(seed, objects=True):
    writer = _Writer(seed, objects)
    body = writer.block([], 2 + (seed % 16 < 2), 4 if objects else 3)
    top = [f"{line}\n" for line in writer.chance.sample(_TOP_LEVEL, 2 * objects)]
    body = [*body, f"    return {_RESULT}{_RESULT_OF_OBJECTS * objects}"]
    body[-1] += " + next(items)" * ("items" in "".join(body))
    own = "".join(top) + _START + _START_OF_OBJECTS * objects + "\n".join(body) + "\n"
    # Helpers that it does not use would only make it slow to parse, and long to read.
    for helper in reversed(
        re.split(r"^(?=def |import )", _NUMERIC + _OBJECTS * objects, flags=re.M)
    ):
        name = re.match(r"def (\w+)", helper)
        own = helper * (not name or name[1] in own or name[1] in ("pick", "tail", "scaled")) + own
    return own


_CHANGES = [
    "K = K + 0.15", "W[1] = 0.35", "W = W * 1.5", "WHOLE = WHOLE + 1",
    "pick.__defaults__ = (True,)",
    "SETTINGS.rate = 0.9", "SETTINGS.tank.level = 0.55", "TABLE['rows'][1][0] = 0.8",
    "Clock.step = 0.75", "scaled.factor = 0.45", "LISTED.reverse()", "tail = lambda v: v[:]",
    "Tank.mean = lambda self: self.level",
]  # fmt: skip


def _assert_exact(function, relaxed, points):
    for at in points:
        exact = relaxed.adjoint(at, at, at)
        np.testing.assert_allclose([exact.cv, exact.cc], function(at.copy()), rtol=1e-9, atol=1e-9)


def _generated(source):
    with tempfile.TemporaryDirectory() as folder:
        (model := Path(folder, "model.py")).write_text(source)
        generated = _files.generate(model, ["f"], None, None)
    for error in generated.refused.values():
        raise error
    return module_from(generated.source)


def check_program(seed, backends=("python", "operations")):
    """The reason if it is refused, else None. Whatever runs must equal plain execution."""
    source, random = program(seed, "compiled" not in backends), np.random.default_rng(seed)
    module, lower = module_from(source), random.uniform(-1, 1, 3)
    upper = lower + random.choice([0.05, 0.5, 1.5])
    point = random.uniform(lower, upper)
    try:
        # Transforming takes most of the time, so the two ways take turns.
        is_live = seed % 2 == 0
        relaxed = (subtangent.relax(module.f) if is_live else _generated(source).f).using(
            check=False
        )
        for backend in backends:
            result = relaxed.using(backend).adjoint(point, lower, upper)
            assert_supports(module.f, result, point, lower, upper)
            _assert_exact(module.f, relaxed.using(backend), random.uniform(-1, 2, (2, 3)))
        python = relaxed.using("python")
        assert_same(python.adjoint(point, lower, upper), python.forward(point, lower, upper))
        changes = random.choice(_CHANGES if hasattr(module, "Tank") else _CHANGES[:5], 2)
        for change in changes[: is_live * (1 + ("compiled" not in backends))]:
            exec(compile_with_source(change), vars(module))
            _assert_exact(module.f, relaxed.using(backends[-1]), random.uniform(-1, 2, (1, 3)))
    except (subtangent.UnsupportedCode, subtangent.BackendError) as error:
        return str(error.args[0])
    return None


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3])
    outcomes = collections.Counter()
    gc.set_threshold(200_000)  # Collections over the syntax trees are slow.
    for seed in range(first, first + count):
        try:
            with contextlib.redirect_stdout(None):
                outcomes[check_program(seed, *[sys.argv[3:]] * len(sys.argv[3:])) or "right"] += 1
        except Exception as error:
            outcomes["WRONG"] += 1
            print(f"seed {seed}: {error!r:.300}", flush=True)
    for outcome, times in outcomes.most_common():
        print(times, outcome)
    sys.exit(outcomes["WRONG"] > 0)
