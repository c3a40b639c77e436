"""Run a program's sweeps compiled: load the box, sweep, and harvest the subgradients."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
from numba import types

from ...runtime import checkpoints
from ...runtime.cells.conversions import asarray
from ...runtime.errors import BackendError, UnsupportedCode
from ...runtime.places import quoted_place
from ...runtime.program import Program
from ...runtime.rules.floats import INF, portable
from ...runtime.rules.registry import RULES
from ...runtime.tapes import Floats
from . import branches, cache, steps  # noqa: F401  (they declare overloads)
from . import tape as layout
from .checkpoints import fill_of, rewind
from .containers import SCALARS
from .jit import cached, compiling, overload
from .memory import DIRECTIONS, load_float, load_int, store_float, store_int, store_quad
from .sources import Sources
from .tape import (
    BAD_BOX,
    EDGES,
    FAILURE,
    KEPT_EDGES,
    KEPT_MARKS,
    MARKS,
    Adjoint,
    Real,
    Tangent,
    bar_width,
    compiled_only,
    fail,
    handle,
    new_slot,
    relaxation,
    slot_of,
)

_MODES = {"adjoint": Adjoint, "forward": Tangent, "gradient": Real}
#: A workspace above this many bytes is not kept between calls.
_LARGEST_KEPT = 1 << 30
_KEPT_CONFIRMATIONS = 64


class Workspace:
    """The buffers of one call. Pages that are never written take no memory."""

    def __init__(self, mode: type, capacities: Sequence[int]) -> None:
        slots, edges, marks, extra = self.capacities = capacities
        if slots >= 1 << 31:
            raise MemoryError("the tape is too long; mark a loop with subtangent.checkpoint")
        value_width, width, edge_width = layout.WIDTHS[mode]
        sizes = [slots * value_width, slots * width, edges * edge_width, marks, extra]
        self.buffers = [np.empty(size + 8) for size in sizes]
        self.bytes = 8 * sum(sizes)
        #: the header, and after it the fields of the tape
        self.words = np.zeros(layout.HEADER_SIZE + 10, np.int64)
        aligned = [-(-buffer.ctypes.data // 64) * 64 for buffer in self.buffers]
        self.words[layout.HEADER_SIZE :] = [self.words.ctypes.data, *aligned, *capacities]
        self.address = self.words.ctypes.data


def _load_box(tape: Any, point: Floats, lower: Floats, upper: Floats) -> Any:
    for word in range(layout.HEADER_SIZE):
        store_int(tape.header, word, 0)
    inputs, valid = np.empty(len(point), np.complex128), True
    for k in range(len(point)):
        at = point[k]
        valid &= (lower[k] <= at) & (at <= upper[k]) & (abs(at) < INF)
        slot = new_slot(tape, (lower[k], upper[k], at, at))
        inputs[k] = handle(slot, at if bar_width(tape) == 1 else 0.0)
    if not valid:
        fail(tape.header, BAD_BOX)
    return inputs


def _flat(result: Any) -> Any:
    """What a function returned, as a vector of values, and its shape."""
    return compiled_only()


@overload(_flat, inline=False)
def _flat_by_type(result: Any) -> Any:
    def of_array(result: Any) -> Any:
        data = asarray(result)
        return data.flatten().astype(np.complex128), data.shape

    if isinstance(result, SCALARS):
        return lambda result: (np.full(1, complex(result)), ())
    return of_array


@portable
def _finish(row: Floats, size: int) -> None:
    """A subgradient that overflowed gives way to the interval bound."""
    for side in range(2):
        total = 0.0
        for k in range(4 + side * size, 4 + (side + 1) * size):
            total += 0.0 * row[k]
        if total != 0.0:
            row[2 + side] = row[side]
            row[4 + side * size : 4 + (side + 1) * size] = 0.0


def _seed(tape: Any, output: complex, fill: Any, again: bool) -> bool:
    """Get ready for one reverse sweep. Returns whether it is needed."""
    width = bar_width(tape)
    for word in range(width * fill[0] if again else 0):
        store_float(tape.bars, word, 0.0)
    store_int(tape.header, EDGES, fill[1])
    store_int(tape.header, MARKS, fill[2])
    store_int(tape.header, KEPT_EDGES, fill[1])
    store_int(tape.header, KEPT_MARKS, fill[2])
    if output.imag == 0.0 or load_int(tape.header, FAILURE):
        return False
    if width == 1:
        store_float(tape.bars, slot_of(tape, output), 1.0)
    else:
        store_quad(tape.bars, 4 * slot_of(tape, output), (1.0, 0.0, 0.0, 1.0))
    return True


def _harvest(tape: Any, output: complex, row: Floats, size: int) -> None:
    """Fill a row: lower, upper, cv, cc, and the two subgradients."""
    if load_int(tape.header, FAILURE):
        return
    if bar_width(tape) == 1:
        row[:4] = output.real
        for k in range(size):
            row[4 + k] = row[4 + size + k] = load_float(tape.bars, k)
        return
    row[0], row[1], row[2], row[3] = relaxation(tape, output)
    total = 0.0
    for k in range(size):  # A variable is its own cv and its own cc, so the adjoints add up.
        row[4 + k] = load_float(tape.bars, 4 * k) + load_float(tape.bars, 4 * k + 1)
        row[4 + size + k] = load_float(tape.bars, 4 * k + 2) + load_float(tape.bars, 4 * k + 3)
        total += row[4 + k] + row[4 + size + k]
    if not abs(total) < INF:
        _finish(row, size)


def _seed_directions(tape: Any, first: int, size: int) -> None:
    for k in range(
        first, min(first + DIRECTIONS, size) if load_int(tape.header, FAILURE) == 0 else 0
    ):
        for side in range(2):
            store_float(tape.bars, (2 * k + side) * DIRECTIONS + k - first, 1.0)


def _harvest_directions(tape: Any, outputs: Any, rows: Floats, first: int, size: int) -> None:
    for k in range(len(outputs) if load_int(tape.header, FAILURE) == 0 else 0):
        row = rows[k]
        row[0], row[1], row[2], row[3] = relaxation(tape, outputs[k])
        for side in range(2):
            for j in range(min(DIRECTIONS, size - first)):
                slope = 0.0
                if outputs[k].imag != 0.0:
                    slope = load_float(
                        tape.bars, (2 * slot_of(tape, outputs[k]) + side) * DIRECTIONS + j
                    )
                row[4 + side * size + first + j] = slope
        if first + DIRECTIONS >= size:
            _finish(row, size)


_PARTS: dict[str, Any] = {
    "load_box": _load_box,
    "flat": lambda result: _flat(result),
    "seed": _seed,
    "harvest": _harvest,
    "seed_directions": _seed_directions,
    "harvest_directions": _harvest_directions,
    "rewind": lambda tape: rewind(tape, (0, 0, 0, 0, 0)),
}
#: They are the same for every model, so each is cached on its own.
_HELPERS = {name: cached(part, name, no_cpython_wrapper=True) for name, part in _PARTS.items()}
_OPENING = """
def entry(address, point, lower, upper, shapes, constants):
    tape = Mode({fields})
    size = len(point)
"""
_ADJOINT = """
    inputs = load_box(tape, point, lower, upper)
    outputs, shape = flat(sweep(tape, {arguments}))
    rows, fill = np.empty((len(outputs), 4 + 2 * size)), fill_of(tape)
    for k in range(len(outputs)):
        if seed(tape, outputs[k], fill, k > 0):
            reverse_sweep(tape)
        harvest(tape, outputs[k], rows[k], size)
    rewind(tape)
    return load_int(address, FAILURE), rows, shape
"""
_FORWARD = """
    rows, first = np.empty((0, 0)), 0
    while True:
        inputs = load_box(tape, point, lower, upper)
        seed_directions(tape, first, size)
        outputs, shape = flat(sweep(tape, {arguments}))
        if first == 0:
            rows = np.empty((len(outputs), 4 + 2 * size))
        harvest_directions(tape, outputs, rows, first, size)
        first += DIRECTIONS
        if first >= size or load_int(address, FAILURE):
            return load_int(address, FAILURE), rows, shape
"""


def _arguments(program: Program, ranks: Sequence[int]) -> str:
    """The text of the sweep's arguments: views of the inputs, and the constants."""
    texts, start, axis, constants = {}, "0", 0, 0
    for position, rank in zip(program.variables, ranks):
        lengths = [f"shapes[{axis + k}]" for k in range(rank)]
        end = f"{start} + {' * '.join(lengths) or 1}"
        view = f"inputs[{start}:{end}]" + f".reshape({', '.join(lengths)})" * (rank > 1)
        texts[position] = "inputs" if ranks == (1,) else view if rank else f"inputs[{start}]"
        start, axis = end, axis + rank
    for position in range(len(program.parameters)):
        if position not in texts:
            texts[position], constants = f"constants[{constants}]", constants + 1
    return ", ".join(texts[position] for position in sorted(texts))


class Compiled:
    """One mode of a program, for variables of given ranks and constants of given types."""

    def __init__(self, program: Program, mode: str, ranks: tuple[int, ...]) -> None:
        self.program, self.mode = program, _MODES[mode]
        self.sources = sources = Sources(program.tangent.__code__.co_varnames[0])
        #: the shapes and constants at which it has given what Python gives, and their number
        self.confirmed: dict[Any, Any] = {}
        self.confirmations = 0
        space = {**_HELPERS, "__name__": __name__, "np": np, "Mode": self.mode, "FAILURE": FAILURE}
        space.update(load_int=load_int, fill_of=fill_of, DIRECTIONS=DIRECTIONS)
        space["sweep"] = sources.function(
            program.tangent if mode == "forward" else program.forward_sweep
        )
        if mode != "forward":
            space["reverse_sweep"] = sources.function(program.reverse_sweep)
        fields = ", ".join(f"load_int(address, {layout.HEADER_SIZE + k})" for k in range(10))
        body = _FORWARD if mode == "forward" else _ADJOINT
        text = _OPENING.format(fields=fields) + body.format(arguments=_arguments(program, ranks))
        exec(text, space)
        self.name = "model-" + cache.digest(sources.digest.hexdigest(), mode, text)
        self.dispatcher = cached(space["entry"], self.name, nogil=True)
        self.idle: list[Workspace] = []
        self.capacities = [1 << 10, 1 << 11, 1 << 11, 1 << 10]

    def confirm(self, key: Any, constants: tuple[Any, ...]) -> None:
        if len(self.confirmed) >= _KEPT_CONFIRMATIONS:
            self.confirmed.clear()
        self.confirmed[key] = constants  # They stay alive, so that no others take their ids.
        self.confirmations += 1

    def entry_point(self, shapes: tuple[int, ...], constants: tuple[Any, ...]) -> Any:
        """Machine code for these types. Calling it directly skips Numba's dispatch."""
        vector = types.Array(types.float64, 1, "C", readonly=True)
        signature = (
            types.int64,
            vector,
            vector,
            vector,
            numba.typeof(shapes),
            numba.typeof(constants),
        )
        if signature in self.dispatcher.overloads:
            return self.dispatcher.overloads[signature].entry_point
        try:
            with compiling(f"`{self.program.tangent.__name__.removesuffix('_tangent')}`"):
                return self.dispatcher.compile(signature)
        except Exception as error:  # Numba raises many kinds for code that it cannot compile
            raise BackendError(f"Numba cannot compile it: {_first_cause(error)}") from error

    def run(self, entry_point: Any, *arguments: Any) -> Any:
        """The rows of results and the outputs' shape, or None if the box is not valid."""
        while True:
            try:
                workspace = self.idle.pop()
            except IndexError:
                workspace = Workspace(self.mode, self.capacities)
            failure, rows, shape = entry_point(workspace.address, *arguments)
            words = workspace.words.copy() if failure else None
            if failure != layout.OVERFLOW and workspace.bytes < _LARGEST_KEPT:
                self.idle.append(workspace)
            if words is None:
                return rows, shape
            if failure == BAD_BOX:
                return None
            if failure != layout.OVERFLOW:
                raise self._error(words)
            counts = words[layout.OVERFLOWS :][:4].tolist()
            self.capacities = [
                max(size, known)
                if not count
                else max(int(size * (count + 1) * 1.1), int(words[k]) * 2)
                for k, (size, known, count) in enumerate(
                    zip(workspace.capacities, self.capacities, counts)
                )
            ]

    def _error(self, words: Any) -> Exception:
        failure, file = int(words[FAILURE]), self.program.tangent.__code__.co_filename
        place = quoted_place(file, int(words[layout.FAILED_LINE]))
        if failure == layout.IRREPRODUCIBLE:
            return UnsupportedCode(checkpoints.IRREPRODUCIBLE, "Keep no hidden state in it.")
        if failure == layout.NOT_A_VALUE:
            return BackendError("a complex constant, or a variable taken for a constant, is used")
        rule, ranges = RULES[failure - 1], words[layout.RANGES :][:4].view(float).tolist()
        return rule.domain_error(
            [(ranges[0], ranges[1]), (ranges[2], ranges[3])][: rule.arity], place
        )


def _first_cause(error: Exception) -> str:
    text = re.sub(r"\x1b\[\d+m", "", str(error))
    if own := re.search(r"subtangent: (.*)", text):
        return own[1]
    lines = [line.strip() for line in text.split("\n") if line.strip() and "Failed in" not in line]
    return re.sub(r"(Adjoint|Tangent|Real)\(int64 x 10\)", "tape", " ".join(lines[:2]))[:300]
