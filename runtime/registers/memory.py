"""Between registers and cells. A load or a store also gives a slot, for its derivative."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..cells.conversions import widen
from ..cells.values import Value, ValueArray
from ..tapes import AdjointTape, Shape, current
from .derivatives import ZERO, Adjoint, Tangent, Zero, as_adjoint, summed
from .values import Register, from_cells, traced


class Slot(NamedTuple):
    """The cells as they were at a load or a store, and how long the tape was then."""

    cells: list[Any]
    shape: Shape
    position: int


def _slot(cells: Any, position: int) -> Slot:
    if type(cells) is Value:
        return Slot([cells], (), position)
    return Slot(np.asarray(cells).ravel().tolist(), cells.shape, position)


def load(cells: Any) -> tuple[Any, Slot | None]:
    tape = current()
    if tape.records:
        return traced(cells), None
    value = from_cells(cells, tape)
    return value, _slot(cells, 0) if isinstance(value, Register) else None


def store(value: Any) -> tuple[Any, Slot | None]:
    """New cells for a value that no register sees."""
    if not isinstance(value, Register):
        return widen(value), None
    tape, cells = current(), value.as_cells()
    return cells, None if tape.records else _slot(cells, len(tape.edges))


def share(value: Any) -> tuple[Any, Slot | None]:
    """Cells for a value that a register still sees. It would miss a change, so they allow none."""
    if not isinstance(value, Register):
        return value, None
    cells, slot = store(value)
    if type(cells) is ValueArray and slot:
        cells.flags.writeable = False
    return cells, slot


def get_dot(slot: Slot | None) -> Any:
    links = [x.link if type(x) is Value else None for x in slot.cells] if slot else []
    known = next((link for link in links if link is not None), None)
    if slot is None or known is None:
        return ZERO
    rows = [np.zeros_like(known) if link is None else link for link in links]
    return Tangent(np.array(rows).reshape(slot.shape + known.shape))


def set_dot(slot: Slot | None, dot: Any) -> None:
    if slot and type(dot) is Tangent:
        for cell, row in zip(
            slot.cells,
            dot.broadcast(slot.shape).reshape(math.prod(slot.shape), *dot.data.shape[-2:]),
        ):
            if type(cell) is Value:
                cell.link = row


def _adjoint_tape() -> AdjointTape:
    tape = current()
    assert isinstance(tape, AdjointTape)
    return tape


def add_bar(slot: Slot | None, bar: Any) -> None:
    if slot is None or isinstance(bar, Zero):
        return
    tape = _adjoint_tape()
    rows = [bar] if type(bar) is Adjoint else summed(bar.data, slot.shape).reshape(-1, 4).tolist()
    for cell, row in zip(slot.cells, rows):
        if type(cell) is Value:
            tape.add(cell.identity, row)


def take_bar(slot: Slot | None) -> Any:
    """The adjoint that the cells have gathered, once all later steps on cells are reversed."""
    if slot is None:
        return ZERO
    tape, none = _adjoint_tape(), (0.0,) * 4
    tape.pull_back(slot.position)
    rows = [tape.bars.pop(x.identity, none) if type(x) is Value else none for x in slot.cells]
    return as_adjoint(np.array(rows).reshape(*slot.shape, 2, 2)) if slot.shape else Adjoint(rows[0])
