"""Run a program's sweeps compiled: load the box, sweep, and harvest the subgradients."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numba
import numpy as np
from numba import types

from ...runtime import cache, checkpoints
from ...runtime.errors import BackendError, NeedsCells, UnsupportedCode
from ...runtime.places import quoted_place
from ...runtime.program import Program, Sweeps
from ...runtime.registers import memory
from ...runtime.rules.registry import failure_error
from ...runtime.tapes import Floats, Shape
from . import harvest, state
from .cells.tape import WIDTHS
from .jit import cached, compiling
from .memory import load_int
from .numba_private import machine_code
from .registers.kinds import Ints
from .sources import Sources
from .state import FAILURE, HEADER_SIZE, Adjoint, Real, Tangent, Tape

_MODES = {"adjoint": Adjoint, "forward": Tangent, "gradient": Real}
#: A workspace above this many bytes is not kept between calls.
_LARGEST_KEPT = 1 << 30
_KEPT_CONFIRMATIONS = 64
_FIELDS = len(Tape._fields)
EntryPoint = Callable[..., Any]


class Workspace:
    """The header and the cells' buffers for one call. Pages take no memory until written."""

    def __init__(self, mode: type[Tape], capacities: Sequence[int]) -> None:
        slots, edges, extra = self.capacities = capacities
        if slots >= 1 << 31:
            raise MemoryError("the tape is too long; mark a loop with subtangent.checkpoint")
        value_width, width, edge_width = WIDTHS[mode]
        sizes = [slots * value_width, slots * width, edges * edge_width, extra]
        self.buffers = [np.empty(size + 8) for size in sizes]
        self.bytes = 8 * sum(sizes)
        #: the header, and after it the fields of the tape
        self.words = np.zeros(HEADER_SIZE + _FIELDS, np.int64)
        aligned = [-(-buffer.ctypes.data // 64) * 64 for buffer in self.buffers]
        self.words[HEADER_SIZE:] = [self.words.ctypes.data, *aligned, *capacities]
        self.address = self.words.ctypes.data


_OPENING = """
def entry(address, point, lower, upper, shapes, constants):
    tape = Mode({fields})
    size = len(point)
"""
_ADJOINT = """
    inputs = harvest.load_box(tape, point, lower, upper)
    {stores}
    result, kept = sweep(tape, {arguments})
    cells, slots = harvest.shared(tape, result)
    outputs, shape = harvest.flat(cells)
    rows = np.empty((len(outputs), 4 + 2 * size))
    for k in range(len(outputs)):
        bars = harvest.zeros_for(inputs)
        if harvest.seed(tape, outputs[k], k > 0):
            shares = pullback(tape, harvest.taken(tape, slots), {in_place}*kept)
            {updates}
        harvest.fill_row(tape, outputs[k], bars.inner, rows[k])
    return load_int(address, FAILURE), rows, shape
"""
_FORWARD = """
    rows, first = np.empty((0, 0)), 0
    while True:
        inputs = harvest.load_box(tape, point, lower, upper)
        dots = harvest.directions(tape, first, size)
        {stores}
        result, dot = sweep(tape, {arguments})
        cells, slots = harvest.shared(tape, result)
        harvest.give(tape, slots, dot)
        outputs, shape = harvest.flat(cells)
        if first == 0:
            rows = np.empty((len(outputs), 4 + 2 * size))
        first = harvest.fill_directions(tape, outputs, rows, first)
        if first >= size or load_int(address, FAILURE):
            return load_int(address, FAILURE), rows, shape
"""


def _parts(program: Program, ranks: Sequence[int]) -> dict[str, str]:
    """For each variable, the index that takes it out of a row of all of them."""
    parts, start, axis = {}, "0", 0
    for name, rank in zip(program.variables, ranks):
        lengths = [f"shapes[{axis + k}]" for k in range(rank)]
        end = f"{start} + {' * '.join(lengths) or 1}"
        view = f"[{start}:{end}]" + f".reshape({', '.join(lengths)})" * (rank > 1)
        parts[name] = "" if tuple(ranks) == (1,) else view if rank else f"[{start}]"
        start, axis = end, axis + rank
    return parts


def _entry_text(program: Program, sweeps: Sweeps, ranks: Sequence[int], is_forward: bool) -> str:
    parts, constants = _parts(program, ranks), (f"constants[{k}]" for k in range(1 << 30))
    if any(not rank and name in sweeps.indexed for name, rank in zip(program.variables, ranks)):
        raise NeedsCells
    stores, arguments, in_place, returned, updates = ["pass"], [], "", [], ["pass"]
    for k, name in enumerate(program.parameters):
        part = parts.get(name)
        target = f"bars{part}" + "[...]" * str(part).endswith(")")
        if part is None:
            arguments.append(next(constants))
        elif name in sweeps.cells:
            stores.append(f"cells{k}, slot{k} = store(tape, inputs{part})")
            stores += [f"set_dot(tape, slot{k}, dots{part})"] * is_forward
            arguments.append(f"cells{k}")
            updates.append(f"{target} += take_bar(tape, slot{k})")
        else:
            arguments += [f"inputs{part}", *[f"dots{part}"] * is_forward]
            in_place += f"bars{part}, " * (name in sweeps.indexed)
            returned += [target] * (name not in sweeps.indexed)
    updates += [
        f"{bar} += shares" + f"[{k}]" * (len(returned) > 1) for k, bar in enumerate(returned)
    ]
    fields = ", ".join(f"load_int(address, {HEADER_SIZE + k})" for k in range(_FIELDS))
    return _OPENING.format(fields=fields) + (_FORWARD if is_forward else _ADJOINT).format(
        stores="; ".join(stores),
        arguments=", ".join(arguments),
        in_place=in_place,
        updates="; ".join(updates),
    )


class Compiled:
    """One mode of some sweeps, for variables of given ranks and constants of given types."""

    def __init__(self, program: Program, sweeps: Sweeps, mode: str, ranks: tuple[int, ...]) -> None:
        self.mode, self.code, self.sources = _MODES[mode], sweeps.forward.__code__, Sources()
        #: the shapes and constants at which it has given what Python gives, and their number
        self.confirmed: dict[Hashable, tuple[Any, ...]] = {}
        self.confirmations = 0
        space: dict[str, Any] = {
            "__name__": __name__,
            "np": np,
            "harvest": harvest,
            "Mode": self.mode,
        }
        space.update(load_int=load_int, FAILURE=FAILURE, store=memory.store)
        space.update(set_dot=memory.set_dot, take_bar=memory.take_bar)
        own = sweeps.forward if mode == "forward" else sweeps.adjoint
        space["sweep"], space["pullback"] = self.sources.function(own)
        text = _entry_text(program, sweeps, ranks, mode == "forward")
        exec(text, space)
        name = "model-" + cache.digest(self.sources.digest.hexdigest(), mode, text)
        self.dispatcher = cached(space["entry"], name, nogil=True)
        self.idle: list[Workspace] = []
        self.capacities = [1 << 10, 1 << 11, 1 << 10]

    def confirm(self, key: Hashable, constants: tuple[Any, ...]) -> None:
        if len(self.confirmed) >= _KEPT_CONFIRMATIONS:
            self.confirmed.clear()
        self.confirmed[key] = constants  # They stay alive, so that no others take their ids.
        self.confirmations += 1

    def entry_point(self, shapes: Shape, constants: tuple[Any, ...], name: str) -> EntryPoint:
        """Machine code for these types. `name` is the function's, for a notice."""
        vector = types.Array(types.float64, 1, "C", readonly=True)
        signature = (types.int64, *[vector] * 3, numba.typeof(shapes), numba.typeof(constants))
        if known := machine_code(self.dispatcher, signature):
            return known
        try:
            with compiling(f"`{name}`"):
                compiled: EntryPoint = self.dispatcher.compile(signature)
                return compiled
        except Exception as error:  # Numba raises many kinds for code that it cannot compile
            raise BackendError(f"Numba cannot compile it: {_first_cause(error)}") from error

    def run(self, entry_point: EntryPoint, *arguments: object) -> tuple[Floats, Shape] | None:
        """The rows of results and the outputs' shape, or None if the box is not valid."""
        while True:
            try:
                workspace = self.idle.pop()
            except IndexError:
                workspace = Workspace(self.mode, self.capacities)
            failure, rows, shape = entry_point(workspace.address, *arguments)
            words = workspace.words.copy() if failure else None
            if failure != state.OVERFLOW and workspace.bytes < _LARGEST_KEPT:
                self.idle.append(workspace)
            if words is None:
                return rows, shape
            if failure == state.BAD_BOX:
                return None
            if failure != state.OVERFLOW:
                raise self._error(words)
            counts = words[state.OVERFLOWS : state.COUNTED].tolist()
            self.capacities = [
                max(int(size * (count + 1) * 1.1), int(filled) * 2) if count else max(size, known)
                for size, known, count, filled in zip(
                    workspace.capacities, self.capacities, counts, words
                )
            ]

    def _error(self, words: Ints) -> BaseException:
        failure = int(words[FAILURE])
        if failure == state.NEEDS_CELLS:
            return NeedsCells()
        if failure == state.IRREPRODUCIBLE:
            return UnsupportedCode(checkpoints.IRREPRODUCIBLE, "Keep no hidden state in it.")
        if failure == state.NOT_A_VALUE:
            return BackendError("a complex constant, or a variable taken for a constant, is used")
        place = quoted_place(self.code.co_filename, int(words[state.FAILED_LINE]))
        return failure_error(words[state.DOMAIN :][:5].view(float).tolist(), place)


def _first_cause(error: Exception) -> str:
    text = re.sub(r"\x1b\[\d+m", "", str(error))
    if own := re.search(r"subtangent: (.*)", text):
        return own[1]
    lines = [line.strip() for line in text.split("\n") if line.strip() and "Failed in" not in line]
    return re.sub(r"(Adjoint|Tangent|Real)\(int64 x \d+\)", "tape", " ".join(lines[:2]))[:300]
