"""Choose a backend for each call, and keep what has been recorded or compiled."""

from __future__ import annotations

import functools
import inspect
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..runtime import cache
from ..runtime.cells.reach import Reach
from ..runtime.cells.values import outputs_of
from ..runtime.errors import (
    BackendError,
    DomainError,
    Error,
    MismatchError,
    NeedsCells,
    Unfaithful,
    UsageError,
    printable,
)
from ..runtime.overflow import give_way
from ..runtime.program import Box, Program, Way, run
from ..runtime.tapes import Floats, OverBudget, Shape, Tape
from .boxes import Layout, hull, per_variable
from .check.comparing import BackendMismatch, Check, Checked, Run, signature
from .check.points import box_points
from .watch import Watch

if TYPE_CHECKING:
    from ..operations.evaluator import Evaluator
    from .native.shortcut import Prepared

#: For each output a row: lower, upper, cv, cc and both subgradients. And the outputs' shape.
Rows = tuple[Floats, Shape]

#: "auto" leaves Python after this many seconds, or the second if it must compile the rules too.
WARM_SECONDS, COLD_SECONDS = 0.4, 2.5
#: A first call that needs more operations than this moves on at once.
PYTHON_OPERATIONS = 200_000
#: Numba is worth it up to this many steps in the source, or the second if they are in loops.
SHORT_SOURCE, LOOPING_SOURCE = 40, 250
_KEPT_RECORDINGS, _KEPT_CHECKS = 8, 64
#: Compiled code is compared with the Python that it was made from, if that is this short.
_COMPARED_OPERATIONS = 5000
#: Compiled code cannot tell when it drops a hidden NaN. A list of up to this length is asked.
_SEARCHED_FOR_NAN = 20_000
#: A check evaluates a list of up to this many nodes in Python, and so starts no compile.
_INTERPRETED_NODES = 20_000


@dataclass
class Plan:
    """How "auto" runs one mode at one rank of the variables."""

    #: The backends to try, once Python has become too slow. One that fails is dropped.
    backends: list[str] | None = None
    seconds: float = 0.0


class Shortcut(NamedTuple):
    """A call that can be made ready for many boxes: of a lone vector, with no constants given."""

    #: It gives None if the job is too large to keep buffers for.
    prepare: Callable[..., Prepared | None]
    arguments: tuple[Any, ...]
    shape: Shape
    #: that of its entry in `State.checked`
    check_key: Any


@dataclass
class State:
    """All that holds only while the module's constants stay as they are."""

    program: Program
    watch: Watch
    plans: dict[Any, Plan] = field(default_factory=dict)
    compiled: dict[Any, Any] = field(default_factory=dict)
    recordings: list[tuple[Any, Evaluator, Shape]] = field(default_factory=list)
    #: the shapes, constants and budgets for which `_needs_list` could record no list
    too_long: list[Any] = field(default_factory=list)
    #: the ranks at which a list stands in for compiled code
    on_list: set[Shape] = field(default_factory=set)
    #: By the backend that is asked for, and the mode. A call stops taking one that is replaced.
    shortcuts: dict[tuple[str, str], Shortcut] = field(default_factory=dict)
    #: what has been compared with the user's function
    checked: dict[Any, Checked] = field(default_factory=dict)

    def offer(self, backend: str, mode: str, shortcut: Shortcut) -> None:
        if mode != "gradient" and self.shortcuts.get((backend, mode)) != shortcut:
            self.shortcuts[backend, mode] = shortcut


class Engine:
    def __init__(
        self,
        function: Any,
        program: Program,
        rules: str,
        refresh: Callable[[], bool] | None = None,
    ) -> None:
        """`refresh` follows the live names, and says whether one has changed."""
        self.tight, self.refresh = rules == "tight", refresh
        #: the function that the sweeps were made from, and the one that they must agree with
        self.function = self.judge = function
        self.name = printable(function.__name__)
        self.layout = Layout(program.variables)
        self.check = Check(self)
        #: for a judge that is not the function itself: a point and constants -> why they differ
        self.diagnose: Callable[[Box, list[Any]], str] | None = None
        self._program = program
        #: what callers keep for each of their settings
        self.callers: dict[Any, Any] = {}
        self._read_signature()

    def _read_signature(self) -> None:
        self.parameters = inspect.signature(self.function, follow_wrapped=False).parameters
        self._defaults = self._defaults_now()

    def _defaults_now(self) -> list[int]:
        """Their identities, which `parameters` keeps from being reused."""
        function = self.function
        return [
            *map(id, function.__defaults__ or ()),
            *map(id, (function.__kwdefaults__ or {}).values()),
        ]

    def _fresh(self) -> State:
        self._read_signature()
        return State(self._program, Watch([self.function, self._program.sweeps().forward]))

    @functools.cached_property
    def _state(self) -> State:
        return self._fresh()

    def state(self) -> State:
        state = self._state
        if state.watch.moved():
            is_rebound = self.refresh and self.refresh()
            fresh = self._fresh()
            if is_rebound or fresh.watch.fingerprint != state.watch.fingerprint:
                self._state = state = fresh
            state.watch = fresh.watch
        return state

    def original(self, box: Box, constants: list[Any], judge: Any = None) -> list[float]:
        """The user's own function at the box's point, as a flat list."""
        variables = per_variable(box.point.copy(), (), box.shapes)
        given = dict(zip(self.parameters, constants))
        has_try = () in box.shapes and self._program.has_try()
        for name, value in zip(
            self.layout.names, [variables] if len(box.shapes) == 1 else variables
        ):
            # NumPy's float keeps its precision beside a float32, and gives NaN and no complex.
            # A `try` counts on Python's, which raises.
            given[name] = np.float64(value) if type(value) is float and not has_try else value
        positional: list[Any] = []
        keywords: dict[str, Any] = {}
        for name, parameter in self.parameters.items():
            if parameter.kind is parameter.VAR_KEYWORD:
                keywords.update(given[name])
            elif parameter.kind is parameter.KEYWORD_ONLY:
                keywords[name] = given[name]
            elif parameter.kind is parameter.VAR_POSITIONAL:
                positional += given[name] if type(given[name]) is tuple else list(given[name])
            else:
                positional.append(given[name])
        with np.errstate(all="ignore"):
            return outputs_of((judge or self.judge)(*positional, **keywords))[0]

    def advice_on_mismatch(self, at: Box, constants: list[Any]) -> str:
        diagnosis = self.diagnose(at, constants) if self.diagnose else ""
        return diagnosis or (
            "subtangent has misread the function, and its bounds would be wrong. Write this part "
            "in plainer steps, and please report it."
        )

    def constants(self, given: dict[str, Any]) -> list[Any]:
        """An entry for each parameter: the constant's value, or None for a variable."""
        if self._defaults_now() != self._defaults:
            self.state()
            self._read_signature()
        values, unused = [], dict(given)
        for name, parameter in self.parameters.items():
            if name in self.layout.names:
                value = None
            elif parameter.kind is parameter.VAR_KEYWORD:
                value = {key: unused.pop(key) for key in list(unused) if key not in self.parameters}
            elif name in unused or parameter.kind is parameter.VAR_POSITIONAL:
                value = unused.pop(name, ())
            elif (value := parameter.default) is parameter.empty:
                raise UsageError(
                    f"the constant `{name}` needs a value: pass {name}=..., or --set {name}=..."
                )
            values.append(value)
        for name in unused:
            what = (
                "a variable, which the point gives"
                if name in self.parameters
                else "not an argument of the function"
            )
            raise UsageError(f"{name!r} is {what}")
        return values

    def evaluator(
        self, box: Box, constants: list[Any], eager: bool = False, budget: float = math.inf
    ) -> tuple[Evaluator, Shape]:
        """An operation list that holds on this box or these boxes, and the outputs' shape.

        `eager` asks for one that is used on this box alone, and may be the simpler for it.
        """
        from ..operations.evaluator import of_function
        from ..operations.recording import record

        state = self.state()
        key = box.shapes, self._fingerprint(state, constants), eager and state.program.may_catch()
        for known, evaluator, shape in state.recordings:
            if known == key and (evaluator.box is None or _holds(evaluator.box, box)):
                return evaluator, shape
        operations, shape, limits = record(
            state.program, box.shapes, constants, hull(box), eager, budget=budget
        )
        entry = key, of_function(operations, self.tight, limits), shape
        state.recordings = [entry, *state.recordings[: _KEPT_RECORDINGS - 1]]
        return entry[1], shape

    def _fingerprint(self, state: State, constants: list[Any]) -> Any:
        if all(value is None or type(value) in (int, str) for value in constants):
            return list(constants)
        reach = Reach(constants, state.watch.attributes)
        if not reach.attributes <= state.watch.attributes:  # A callback may read more of a global.
            reach = Reach([*constants, self.function])
        return reach.fingerprint()

    def confirm_list(self, evaluator: Evaluator, box: Box, constants: list[Any]) -> None:
        """Check a list that is used on this box, or on these boxes, if that is due."""
        if self.check.is_due(self._state.checked.get(evaluator), box):
            self._confirm(self._state, evaluator, values_of(evaluator), box, constants)

    def _confirm(self, state: State, key: Any, run: Run, box: Box, constants: list[Any]) -> None:
        """Compare with the user's function. After a mismatch, nothing is kept."""
        if box.point.ndim > 1:
            box = _widest(box)
        try:
            checked = self.check.run(
                state.checked.get(key), run, self.layout.checked(box), constants
            )
        except MismatchError:
            state.recordings, state.compiled = [], {}
            for table in (state.checked, state.shortcuts):
                table.clear()
            raise
        if len(state.checked) >= _KEPT_CHECKS and key not in state.checked:
            state.checked.clear()
        state.checked[key] = checked

    def evaluate(
        self, backend: str, mode: str, box: Box, constants: list[Any], check: bool
    ) -> Rows:
        """Run the mode "adjoint", "forward" or "gradient"."""
        if backend == "operations" or (self.tight and mode != "gradient"):
            evaluator, shape = self.evaluator(box, constants)
            rows = self._on_list(evaluator, backend, mode, box)
            if check and self.check.is_due(self._state.checked.get(evaluator), box):
                run = functools.partial(self._on_list, evaluator, backend, mode)
                self._confirm(self._state, evaluator, run, box, constants)
            serves_all = evaluator.box is None and self._is_usual(box, constants)
            if backend != "python" and evaluator.is_compiled and serves_all:
                shortcut = Shortcut(evaluator.prepared, (mode == "adjoint",), shape, evaluator)
                self._state.offer(backend, mode, shortcut)
            return rows, shape
        state = self.state()
        if backend == "auto":
            return self._auto(state, mode, box, constants, check)
        run_on = self._compiled if backend == "compiled" else self._python
        result = run_on(state, mode, box, constants)
        if check:
            self._check_sweeps(state, run_on, mode, box, constants)
        return result

    def _check_sweeps(
        self, state: State, run_on: Callable[..., Rows], mode: str, box: Box, constants: list[Any]
    ) -> None:
        key = _check_key(run_on, mode, box, constants)
        if self.check.is_due(state.checked.get(key), box):
            self._confirm(
                state, key, lambda at: run_on(state, mode, at, constants)[0], box, constants
            )

    def _auto(self, state: State, mode: str, box: Box, constants: list[Any], check: bool) -> Rows:
        plan = state.plans.setdefault((mode, *map(len, box.shapes)), Plan())
        if plan.backends is None:
            started, budget = time.perf_counter(), PYTHON_OPERATIONS
            if mode == "forward":  # Each operation also carries a row for every variable.
                budget = budget * 2000 // (2000 + len(box.point))
            try:
                rows, tape = self._on_tape(state, mode, box, constants, budget)
            except OverBudget:
                self._move_on(plan, state, math.inf)
            else:
                plan.seconds += time.perf_counter() - started
                warm = plan.seconds > WARM_SECONDS and cache.holds("core-_box_rows")
                if warm or plan.seconds > COLD_SECONDS:
                    self._move_on(plan, state, tape.operations)
                if check:
                    self._check_sweeps(state, self._python, mode, box, constants)
                return rows
        for chosen in list(plan.backends or ()):
            try:
                result = self.evaluate(chosen, mode, box, constants, check)
            except (BackendError, BackendMismatch) as error:
                if isinstance(error, BackendMismatch) and chosen != "compiled":
                    raise
                plan.backends = [other for other in plan.backends or () if other != chosen]
                state.shortcuts.clear()
            else:
                if (chosen, mode) in state.shortcuts and self._is_usual(box, constants):
                    state.offer("auto", mode, state.shortcuts[chosen, mode])
                return result
        return self.evaluate("python", mode, box, constants, check)

    def _move_on(self, plan: Plan, state: State, operations: float) -> None:
        steps = state.program.steps()
        compiles = steps <= SHORT_SOURCE or (steps <= LOOPING_SOURCE and operations > 50 * steps)
        plan.backends = ["compiled", "operations"] if compiles else ["operations", "compiled"]

    def _python(self, state: State, mode: str, box: Box, constants: list[Any]) -> Rows:
        return self._on_tape(state, mode, box, constants)[0]

    def _on_tape(
        self, state: State, mode: str, box: Box, constants: list[Any], budget: float = math.inf
    ) -> tuple[Rows, Tape]:
        (values, subgradients, shape), tape = run(
            state.program, mode, self.layout.checked(box), constants, budget
        )
        if tape.drops_nan and self._needs_list(state, box, constants):
            return self.evaluate("operations", mode, box, constants, False), tape
        flat = subgradients.reshape(len(values), 2 * len(box.point))
        rows = np.concatenate([values, flat], axis=1)
        if mode != "gradient" and not np.isfinite(flat).all():
            with np.errstate(invalid="ignore"):
                for row in rows:
                    give_way(row)
        return (rows, shape), tape

    def _needs_list(
        self, state: State, box: Box, constants: list[Any], budget: float = math.inf
    ) -> bool:
        """Whether the function may drop a hidden NaN, which only a list can cover."""
        key = box.shapes, self._fingerprint(state, constants), budget
        if key in state.too_long:
            return False
        try:
            evaluator = self.evaluator(box, constants, budget=budget)[0]
        except BackendError:
            state.too_long = [key, *state.too_long[: _KEPT_RECORDINGS - 1]]
            return False
        return evaluator.operations is not evaluator.recorded

    def _on_list(self, evaluator: Evaluator, backend: str, mode: str, box: Box) -> Floats:
        if mode == "gradient":
            values, rows = evaluator.jacobian(backend, box.point.copy())
            return np.concatenate([np.tile(values[:, None], 4), rows, rows], axis=1)
        boxes = np.array(box[:3])[:, None]
        rows, failures = evaluator.relax(backend, mode == "adjoint", (boxes[0], boxes[1], boxes[2]))
        if failures is not None:
            evaluator.trace(*self.layout.checked(box)[:3], 0)
            raise AssertionError("a box has failed, and its trace has not")
        first: Floats = rows[0]
        return first

    def _compiled(self, state: State, mode: str, box: Box, constants: list[Any]) -> Rows:
        program, ranks = state.program, tuple(map(len, box.shapes))
        if ranks in state.on_list:
            return self.evaluate("operations", mode, box, constants, False)
        if ranks in program.needing_cells:
            program.needing_cells.setdefault(("compiled", ranks), "as in Python")
        run = functools.partial(self._compiled_sweeps, state, mode, box, constants)
        rows = program.on_both_arms(("compiled", ranks), run)
        if isinstance(rows, Exception):
            self._python(state, mode, box, constants)  # raises the user's own error, if it is one
            reason = type(rows).__doc__ if isinstance(rows, Unfaithful) else rows
            raise BackendError(f"compiled code cannot do what Python does here: {reason}") from rows
        if rows is None:
            self.layout.checked(box)
            raise AssertionError("compiled code refused a valid box")
        return rows

    def _compiled_sweeps(
        self, state: State, mode: str, box: Box, constants: list[Any], way: Way
    ) -> Rows | Exception | None:
        """The rows; or what the code has raised; or None if the box is not valid."""
        from .compiled.entry import Compiled
        from .compiled.sources import plain_constant

        program, ranks, sweeps = state.program, tuple(map(len, box.shapes)), way.sweeps
        given = tuple(
            plain_constant(value, name)
            for name, value in zip(program.parameters, constants)
            if name not in self.layout.names
        )
        if (mode, ranks, sweeps) not in state.compiled:
            state.compiled[mode, ranks, sweeps] = Compiled(program, sweeps, mode, ranks)
        compiled, lengths = state.compiled[mode, ranks, sweeps], sum(box.shapes, ())
        entry_point = compiled.entry_point(lengths, given, self.name)
        try:
            rows: Rows | None = compiled.run(entry_point, box[:3], lengths, given)
        except (Error, MemoryError):
            raise
        except Exception as error:
            return error
        if rows is None:
            return None
        key = lengths, *map(signature, given)
        if key not in compiled.confirmed:
            if program.may_hide_nan() and self._needs_list(
                state, box, constants, _SEARCHED_FOR_NAN
            ):
                state.on_list.add(ranks)
                return self.evaluate("operations", mode, box, constants, False)
            self._compare_with_python(state, compiled, mode, box, constants, rows)
            # At one point, an arm or a `max` may hide what is in doubt.
            for x in _around(box) if compiled.sources.doubts and not compiled.confirmations else ():
                try:
                    there = compiled.run(entry_point, (x, x, x), lengths, given)
                except (Exception, NeedsCells):  # It claims nothing about this point.
                    continue
                at = Box(x, x, x, box.shapes)
                self._compare_with_python(state, compiled, mode, at, constants, there)
            compiled.confirm(key, given)
        if self._is_usual(box, constants):
            arguments = entry_point, lengths, given, rows[1], tuple(compiled.capacities)
            check_key = _check_key(self._compiled, mode, box, constants)
            state.offer(
                "compiled", mode, Shortcut(compiled.prepared, arguments, rows[1], check_key)
            )
        return rows

    def _is_usual(self, box: Box, constants: list[Any]) -> bool:
        """Whether there is one vector, and all constants are defaults that cannot change."""
        return tuple(map(len, box.shapes)) == (1,) and all(
            p.name in self.layout.names
            or (value is p.default and not isinstance(value, list | np.ndarray))
            for p, value in zip(self.parameters.values(), constants)
        )

    def _compare_with_python(
        self, state: State, compiled: Any, mode: str, box: Box, constants: list[Any], rows: Rows
    ) -> None:
        """Numba does not do all that Python does alike. Where it has not, refuse its code.

        Code on constants runs the same on every box, so one box shows much of it.
        """
        if compiled.confirmations > 8 and not compiled.sources.doubts:
            return
        budget = PYTHON_OPERATIONS if compiled.sources.doubts else _COMPARED_OPERATIONS
        try:
            (expected, shape), tape = self._on_tape(state, mode, box, constants, budget)
        except OverBudget:
            return
        except DomainError:
            raise BackendError("compiled code runs on where Python leaves a domain") from None
        if tape.beyond_floats:
            raise BackendError(f"it has {tape.beyond_floats}")
        if shape != rows[1] or not _alike(expected, rows[0]):
            doubts = ", ".join(sorted(compiled.sources.doubts)) or "code on constants"
            raise BackendError(f"compiled code does not give what Python gives; look at {doubts}")


def _check_key(run_on: Callable[..., Rows], mode: str, box: Box, constants: list[Any]) -> Any:
    return run_on.__name__, mode, box.shapes, *map(signature, constants)


def _alike(first: Floats, second: Floats) -> bool:
    """Equal but for rounding. That may pick another subgradient at a kink, so they don't count."""
    values, others = first[:, :4], second[:, :4]
    scale = np.abs(first[np.isfinite(first)]).max(initial=0.0)
    return bool(np.allclose(values, others, 1e-9, 1e-12 * scale, equal_nan=True))


def _around(box: Box) -> list[Floats]:
    """A few points of the box, or about its point if it has no width."""
    if not (box.lower < box.upper).any():
        reach = 2.0 * np.abs(box.point) + 1.0
        box = box._replace(lower=box.point - reach, upper=box.point + reach)
    return box_points(box, 5, 0)[1:]


def _holds(limits: Floats, boxes: Box) -> bool:
    return bool(((limits[:, 0] <= boxes.lower) & (boxes.upper <= limits[:, 1])).all())


def _widest(boxes: Box) -> Box:
    with np.errstate(invalid="ignore"):
        k = int(np.nan_to_num(boxes.upper - boxes.lower).clip(0.0, 1e300).sum(axis=1).argmax())
    return Box(boxes.point[k], boxes.lower[k], boxes.upper[k], boxes.shapes)


def values_of(evaluator: Evaluator) -> Run:
    """A list at a point, for a check."""
    backend = "python" if evaluator.size < _INTERPRETED_NODES else "auto"
    return lambda at: np.tile(evaluator.jacobian(backend, at.point.copy(), False)[0][:, None], 4)
