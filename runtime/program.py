"""A function's generated sweeps, and running them as plain Python."""

from __future__ import annotations

import contextlib
import inspect
import itertools
import math
import os
import types
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .cells.attempts import oversee
from .cells.branches import check_watched
from .cells.overloads import MeetsOperators
from .cells.snapshots import Unsettled, tidy
from .cells.values import DOUBLE, FLOATS, NoValue, Value, ValueArray, outputs_of, raised
from .errors import DomainError, Error, NeedsBox, NeedsCells, Place, UnsupportedCode
from .paths import NoPaths, along_each_path
from .places import is_sweep, place_in, users_call_in
from .registers import memory
from .registers.derivatives import ZERO, Tangent, Zero, summed
from .registers.helpers import zeros_like
from .registers.values import McCormickArray, Traced, as_cells
from .rules.planes import IDENTITY
from .tapes import (
    ALWAYS,
    CURRENT,
    AdjointTape,
    Floats,
    Form,
    OverBudget,
    Shape,
    TangentTape,
    Tape,
    relaxation_of,
)

Result = TypeVar("Result")
#: Cells would not mend these. They may come from an edit, which must not be passed over.
_NOT_OF_REGISTERS = NameError, ZeroDivisionError, AssertionError, ImportError
_CONDITIONS = frozenset(
    "call equal greater greater_equal less less_equal not_equal sign heaviside truth "
    "try_ contains max min maximum minimum fmax fmin amax amin clip".split()
)


@dataclass(frozen=True, eq=False)
class Sweeps:
    """The two generated functions of one entry point."""

    forward: Callable[..., Any]
    adjoint: Callable[..., Any]
    #: the variables whose adjoints the pullback updates in place, and those that it takes as cells
    indexed: Sequence[str] = ()
    cells: Sequence[str] = ()
    form: Form = Form.REGISTERS

    def codes(self) -> list[types.CodeType]:
        """The code of the forward mode, and of the sweeps that it calls."""
        found = [self.forward]
        for function in found:
            callees = map(function.__globals__.get, function.__code__.co_names)
            found += [callee for callee in callees if is_sweep(callee) and callee not in found]
        return [function.__code__ for function in found]


class Way(NamedTuple):
    """How one attempt runs the function."""

    sweeps: Sweeps
    follows_box: bool = False
    by_paths: bool = False


class Program:
    """Sweeps take some things for granted, such as that `+=` acts on a number. Where a run finds
    otherwise, or fails as registers may, the function is transformed with all its values in cells.

    If that fails too, the arms that the box rules out are skipped. Last come the `paths`.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        variables: Sequence[str],
        sweeps: Callable[[], Sweeps],
        remade: Callable[[Form], Sweeps],
    ) -> None:
        self.parameters = tuple(inspect.signature(function, follow_wrapped=False).parameters)
        self.variables, code = tuple(variables), function.__code__
        self.place = Place(os.path.basename(code.co_filename), code.co_firstlineno)
        self.sweeps, self._remade, self._form = sweeps, remade, Form.CELLS
        #: the kinds of run that have needed cells, each with what showed that
        self.needing_cells: dict[Hashable, str] = {}
        #: the kinds of run that could not take both arms of every branch
        self.needing_box: set[Hashable] = set()

    def on_cells(self) -> Sweeps:
        return self._remade(self._form)

    def _run_on_cells(self, run: Callable[[Way], Result], *options: bool) -> Result:
        if self._form is Form.CELLS:
            with contextlib.suppress(MeetsOperators):
                return _run_to_fixpoint(run, Way(self.on_cells(), *options))
            self._form = Form.OBJECTS
        return _run_to_fixpoint(run, Way(self.on_cells(), *options))

    def attempt(self, kind: Hashable, run: Callable[[Way], Result]) -> Result:
        if kind not in self.needing_box:
            try:
                return self.on_both_arms(kind, run)
            except UnsupportedCode:
                if self._form is Form.CELLS and not self.has_conditions():
                    raise
        try:
            result = self._run_on_cells(run, True)
        except UnsupportedCode as refusal:
            try:
                result = self._run_on_cells(run, True, True)
            except (NoPaths, Unsettled):
                raise refusal from None
        self.needing_box.add(kind)
        return result

    def on_both_arms(self, kind: Hashable, run: Callable[[Way], Result]) -> Result:
        if kind in self.needing_cells:
            return self._run_on_cells(run)
        sweeps = self.sweeps()
        try:
            return _run_to_fixpoint(run, Way(sweeps))
        except (DomainError, OverBudget, MemoryError, NeedsBox, *_NOT_OF_REGISTERS):
            raise
        except (Exception, NeedsCells) as error:
            failure = error
        try:
            self.on_cells()
        except UnsupportedCode:
            if not isinstance(failure, Error):
                raise
            raise failure from None
        result = self._run_on_cells(run)
        self.needing_cells[kind] = f"{failure!r} at {place_in(failure.__traceback__)}"
        return result

    def steps(self) -> int:
        """About how many steps the source has, helpers included. A loop counts once."""
        return sum(
            len({at[2] for at in code.co_lines()}) * 2 // 3 for code in self.sweeps().codes()
        )

    def has_conditions(self) -> bool:
        """Whether it may compare values that depend on variables."""
        return self._names_any(_CONDITIONS)

    def may_hide_nan(self) -> bool:
        """Whether an operation may give NaN with no DomainError."""
        return self._names_any(frozenset(["if_", "if_any", "numpy_xlogx"]))

    def may_catch(self) -> bool:
        """Whether it may run a `try` on variables."""
        return self._names_any(frozenset(["try_", "call"]))

    def has_try(self) -> bool:
        return self._names_any(frozenset(["try_"]))

    def _names_any(self, steps: frozenset[str]) -> bool:
        return any(not steps.isdisjoint(code.co_names) for code in self.sweeps().codes())


def _run_to_fixpoint(run: Callable[[Way], Result], way: Way) -> Result:
    """Run once more if the arms have filled caches."""
    with contextlib.suppress(Unsettled):
        return run(way)
    return run(way)


class Box(NamedTuple):
    """All variables in one row each of point, lower and upper; and the shape of each variable."""

    point: Floats
    lower: Floats
    upper: Floats
    shapes: tuple[Shape, ...]


class Evaluation(NamedTuple):
    #: one row (lower, upper, cv, cc) for each output
    values: Floats
    #: for each output, the subgradient of cv and that of cc
    subgradients: Floats
    shape: Shape


@contextlib.contextmanager
def _running(tape: Tape, way: Way) -> Iterator[None]:
    """Make the tape the current one, and give errors the user's file and line."""
    token, tape.form = CURRENT.set(tape), way.sweeps.form
    tape.follows_box, tape.overseer = way.follows_box, oversee if way.follows_box else None
    if "raise" in (modes := np.geterr()).values():
        tape.errstates[""] = dict(modes)
    try:
        with np.errstate(all="ignore"):
            yield
    except (DomainError, UnsupportedCode) as error:
        error._place = error._place or place_in(error.__traceback__)
        if call := users_call_in(error.__traceback__):
            vars(error).update(vars(error._at_call(*call)), _first_cause=None)
        raise
    except RecursionError as error:
        raise NeedsBox(
            "this recursion is too deep, or ends only by a test on a variable",
            "Recurse to a constant depth, or use a loop.",
            place_in(error.__traceback__),
        ) from None
    except Exception as error:
        place = place_in(error.__traceback__)
        if isinstance(error.__cause__, UnsupportedCode):  # NumPy wraps some refusals
            error.__cause__._place = place
            raise error.__cause__ from None
        if place:
            error.add_note(f"at {place}{place.excerpt()}")
        raise
    finally:
        CURRENT.reset(token)


def _call(
    program: Program,
    way: Way,
    function: Callable[..., Any],
    tape: Tape,
    variables: dict[str, list[Any]],
    constants: Sequence[Any],
) -> tuple[Any, Any]:
    """Call a sweep. `variables` has the arguments for each, and `constants` those for the rest."""
    given = (variables.get(name, [value]) for name, value in zip(program.parameters, constants))
    arguments, tape.outer = list(itertools.chain(*given)), [function, constants]
    if not way.by_paths:
        return _called(function, tape, arguments)

    def run() -> Any:
        own = [x.copy() if type(x) is ValueArray else x for x in arguments]  # It may change them.
        return _called(function, tape, own)[0]

    # All values are in cells, so the tape has the derivatives.
    return along_each_path(
        tape, run, program.place
    ), ZERO if function is way.sweeps.forward else lambda bar: None


def _called(function: Callable[..., Any], tape: Tape, arguments: list[Any]) -> tuple[Any, Any]:
    raised.refusal = None
    try:
        result: tuple[Any, Any] = function(*arguments)
    except Exception as error:
        if isinstance(error, Error | RecursionError | MemoryError | OverBudget | NoPaths):
            raise
        is_none = type(error) is TypeError and "NoneType" in str(error)
        is_sure = all(arm == ALWAYS for arm in tape.arms)
        if raised.refusal or (is_sure and not (is_none and tape.follows_box)):
            raise raised.refusal or error from None
        if is_none:
            reason = "None is used as a number"
            raise NoValue(reason, "Give it a value.", place_in(error.__traceback__)) from error
        raise UnsupportedCode(
            f"an arm of a branch on a variable raises {error!r:.200}, and both arms have to run",
            "Rule the arm out by a test on constants, or end it with `raise`.",
            place_in(error.__traceback__),
        ) from error
    finally:
        tidy(tape)
    if raised.refusal:  # The user's code has caught it.
        raise raised.refusal
    check_watched(tape)
    if tape.unsettled:
        raise tape.unsettled
    return result


def _parts(flat: Any, shapes: Sequence[Shape]) -> Iterator[Any]:
    """The rows of each variable, in its shape."""
    ends = itertools.accumulate(map(math.prod, shapes))
    for shape, end in zip(shapes, ends):
        yield flat[end - math.prod(shape) : end].reshape(shape + flat.shape[1:])


def trace(
    program: Program,
    start: Callable[[], tuple[Result, list[Value]]],
    shapes: Sequence[Shape],
    constants: Sequence[Any],
) -> tuple[Result, list[Any], Shape]:
    """Run on a tape that sees every operation. `start` makes that tape and a cell for each input.

    Returns the tape, the outputs and their shape.
    """

    def run(way: Way) -> tuple[Result, list[Any], Shape]:
        (own, inputs), sweeps = start(), way.sweeps
        tape: Any = own
        flat, variables = np.empty(len(inputs), object), {}
        flat[:], tape.inputs = inputs, {cell.identity for cell in inputs}
        for name, part in zip(program.variables, _parts(flat, shapes)):
            for cell in part.flat:
                cell.types = DOUBLE if part.shape else FLOATS
            cells = part.view(ValueArray) if part.shape else part.item()
            variables[name] = [cells] if name in sweeps.cells else [Traced(cells), ZERO]
        with _running(tape, way):
            result = _call(program, way, sweeps.forward, tape, variables, constants)[0]
            is_tuple = type(result) is tuple
            return own, *outputs_of(tuple(map(as_cells, result)) if is_tuple else as_cells(result))

    return program.attempt(("trace", *map(len, shapes)), run)


def _registers(tape: Tape, box: Box) -> list[Any]:
    size = len(box.point)
    tape.count(size)
    tape.inputs = range(1, size + 1)
    rows = np.stack([box.lower, box.upper, box.point, box.point, np.arange(1.0, size + 1)], 1)
    return [
        McCormickArray(part[None], DOUBLE if part.ndim > 1 else FLOATS)[0]
        for part in _parts(rows, box.shapes)
    ]


def _in_cells(result: Any) -> tuple[list[Any], Shape, list[memory.Slot | None]]:
    """The outputs, their shape, and the slot of each register that the sweep has returned."""
    pairs = list(map(memory.share, result if type(result) is tuple else [result]))
    cells = [own for own, _ in pairs]
    return *outputs_of(cells if type(result) is tuple else cells[0]), [slot for _, slot in pairs]


def _forward(
    program: Program, way: Way, tape: Tape, box: Box, constants: Sequence[Any]
) -> tuple[list[Any], Floats, Shape]:
    sweeps = way.sweeps
    size, variables, registers = len(box.point), {}, _registers(tape, box)
    seeds = np.broadcast_to(np.eye(size)[..., None], (size, size, 2))
    for name, x, seed in zip(program.variables, registers, _parts(seeds, box.shapes)):
        variables[name] = [x, Tangent(seed)]
        if name in sweeps.cells:
            cells, slot = memory.store(x)
            memory.set_dot(slot, Tangent(seed))
            variables[name] = [cells]
    result, dot = _call(program, way, sweeps.forward, tape, variables, constants)
    outputs, shape, slots = _in_cells(result)
    for slot, own in zip(slots, dot if type(dot) is tuple else [dot]):
        memory.set_dot(slot, own)
    subgradients = np.zeros((len(outputs), 2, size))
    for row, output in zip(subgradients, outputs):
        if type(output) is Value and output.link is not None:
            row[:] = output.link.T
    return outputs, subgradients, shape


def _adjoint(
    program: Program, way: Way, tape: AdjointTape, box: Box, constants: Sequence[Any]
) -> tuple[list[Any], Floats, Shape]:
    sweeps = way.sweeps
    registers = dict(zip(program.variables, _registers(tape, box)))
    stored = {name: memory.store(registers[name]) for name in sweeps.cells}
    variables = {name: [stored[name][0] if name in stored else x] for name, x in registers.items()}
    result, pullback = _call(program, way, sweeps.adjoint, tape, variables, constants)
    outputs, shape, slots = _in_cells(result)
    ordered = [name for name in program.parameters if name in registers and name not in stored]
    returned = [name for name in ordered if name not in sweeps.indexed]
    subgradients = np.zeros((len(outputs), 2, len(box.point)))
    for row, output in zip(subgradients, outputs):
        if type(output) is not Value:
            continue
        tape.bars, tape.cursor = {output.identity: IDENTITY}, len(tape.edges)
        seeds = tuple(map(memory.take_bar, slots))
        bars = {name: zeros_like(registers[name]) for name in ordered if name in sweeps.indexed}
        shares = pullback(seeds if type(result) is tuple else seeds[0], *bars.values())
        bars.update(zip(returned, shares if len(returned) > 1 else [shares]))
        bars.update({name: memory.take_bar(slot) for name, (_, slot) in stored.items()})
        for name, part in zip(registers, _parts(row.T, box.shapes)):
            if not isinstance(bars[name], Zero):
                # A variable is its own cv and its own cc, so the two adjoints add up.
                bar = summed(bars[name].data, part.shape[:-1])
                for side in range(2):
                    part[..., side] = bar[..., side, 0] + bar[..., side, 1]
    return outputs, subgradients, shape


def run(
    program: Program, mode: str, box: Box, constants: Sequence[Any], budget: float = math.inf
) -> tuple[Evaluation, Tape]:
    """Evaluate in the mode "forward", "adjoint" or "gradient"."""

    def run_sweeps(way: Way) -> tuple[Evaluation, Tape]:
        tape = TangentTape(budget) if mode == "forward" else AdjointTape(budget, mode != "adjoint")
        differentiate: Any = _forward if mode == "forward" else _adjoint
        with _running(tape, way):
            outputs, subgradients, shape = differentiate(program, way, tape, box, constants)
        values = np.array([relaxation_of(output) for output in outputs]).reshape(-1, 4)
        return Evaluation(values, subgradients, shape), tape

    return program.attempt(tuple(map(len, box.shapes)), run_sweeps)
