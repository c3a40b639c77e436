"""Run a program's sweeps compiled: load the box, sweep, and harvest the subgradients."""

from __future__ import annotations

import math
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
from ..native.shortcut import Prepared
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
_CALL = HEADER_SIZE + _FIELDS
#: A shortcut keeps a workspace for each thread, of up to this many bytes.
_LARGEST_PREPARED = 1 << 23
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
        #: the header, the fields of the tape, the words that `aim` sets, and the arena
        self.words = np.zeros(state.ARENA_START + state.ARENA_SIZE, np.int64)
        aligned = [-(-buffer.ctypes.data // 64) * 64 for buffer in self.buffers]
        self.words[HEADER_SIZE:_CALL] = [self.words.ctypes.data, *aligned, *capacities]
        self.address = self.words.ctypes.data

    def aim(self, box: Sequence[Floats], rows: Floats | None = None) -> None:
        """Give the next calls their box, and room for their rows. Both must be contiguous.

        Numba takes longer to accept and return arrays than to relax a small model.
        """
        room = (0, 0) if rows is None else (rows.ctypes.data, len(rows))
        self.words[_CALL : _CALL + 6] = *(part.ctypes.data for part in box), len(box[0]), *room


_OPENING = """
def entry(address, shapes, constants):
    tape = Mode({fields})
    size, room = load_int(address, CALL + 3), load_int(address, CALL + 5)
    point, lower, upper = harvest.box_at(address + 8 * CALL, size)
"""
_ADJOINT = """
    inputs = harvest.load_box(tape, point, lower, upper)
    {stores}
    result, kept = sweep(tape, {arguments})
    cells, slots = harvest.shared(tape, result)
    outputs, shape = harvest.flat(cells)
    rows = harvest.rows_at(load_int(address, CALL + 4), room, len(outputs), size)
    for k in range(len(outputs)):
        bars = harvest.zeros_for(inputs)
        if harvest.seed(tape, outputs[k], k > 0):
            shares = pullback(tape, harvest.taken(tape, slots), {in_place}*kept)
            {updates}
        harvest.fill_row(tape, outputs[k], bars.inner, rows[k])
    return load_int(address, FAILURE), shape, None if room else rows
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
            rows = harvest.rows_at(load_int(address, CALL + 4), room, len(outputs), size)
        first = harvest.fill_directions(tape, outputs, rows, first)
        if first >= size or load_int(address, FAILURE):
            return load_int(address, FAILURE), shape, None if room else rows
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
        space.update(load_int=load_int, FAILURE=FAILURE, CALL=_CALL, store=memory.store)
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
        signature = (types.int64, numba.typeof(shapes), numba.typeof(constants))
        if known := machine_code(self.dispatcher, signature):
            return known
        try:
            with compiling(f"`{name}`"):
                compiled: EntryPoint = self.dispatcher.compile(signature)
                return compiled
        except Exception as error:  # Numba raises many kinds for code that it cannot compile
            raise BackendError(f"Numba cannot compile it: {_first_cause(error)}") from error

    def run(
        self, entry_point: EntryPoint, box: Sequence[Floats], *arguments: object
    ) -> tuple[Floats, Shape] | None:
        """The rows of results and the outputs' shape, or None if the box is not valid."""
        box = [np.require(part, float, ["C", "A"]) for part in box]
        while True:
            try:
                workspace = self.idle.pop()
            except IndexError:
                workspace = Workspace(self.mode, self.capacities)
            workspace.aim(box)
            failure, shape, rows = entry_point(workspace.address, *arguments)
            words = workspace.words[:HEADER_SIZE].copy() if failure else None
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

    def prepared(
        self,
        entry_point: EntryPoint,
        lengths: Shape,
        constants: tuple[Any, ...],
        shape: Shape,
        capacities: Sequence[int],
    ) -> Prepared | None:
        workspace, (size,) = Workspace(self.mode, capacities), lengths
        box, rows = np.empty((3, size)), np.empty((math.prod(shape), 4 + 2 * size))
        if not rows.size or workspace.bytes + box.nbytes + rows.nbytes > _LARGEST_PREPARED:
            return None
        workspace.aim(list(box), rows)
        arguments = workspace.address, lengths, constants
        return Prepared(entry_point, arguments, (0, shape, None), box, rows, workspace)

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
