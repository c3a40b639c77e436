"""Choose a backend for each call, and keep what has been recorded or compiled."""

from __future__ import annotations

import inspect
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ._boxes import Layout
from .runtime import cache
from .runtime.constants import Watch, fingerprint
from .runtime.errors import BackendError, Error, UsageError
from .runtime.program import Box, Program, Shape, run
from .runtime.tapes import Floats, OverBudget

if TYPE_CHECKING:
    from .operations.evaluator import Evaluator

#: For each output a row: lower, upper, cv, cc and both subgradients. And the outputs' shape.
Rows = tuple[Floats, Shape]

#: "auto" leaves Python after this many seconds, or the second if it must compile the rules too.
WARM_SECONDS, COLD_SECONDS = 0.4, 2.5
#: A first call that needs more operations than this moves on at once.
PYTHON_OPERATIONS = 200_000
#: Numba is worth it up to this many steps in the source, or the second if they are in loops.
SHORT_SOURCE, LOOPING_SOURCE = 40, 250
_KEPT_RECORDINGS = 8


@dataclass
class Plan:
    """How "auto" runs one mode at one rank of the variables."""

    #: The backends to try, once Python has become too slow. One that fails is dropped.
    backends: list[str] | None = None
    seconds: float = 0.0


@dataclass
class State:
    """All that holds only while the module's constants stay as they are."""

    program: Program
    watch: Watch
    plans: dict[Any, Plan] = field(default_factory=dict)
    compiled: dict[Any, Any] = field(default_factory=dict)
    recordings: list[tuple[Any, Evaluator, Shape]] = field(default_factory=list)
    #: for a lone vector variable and no constants: mode -> the compiled call, ready to run
    shortcuts: dict[str, Callable[..., Any]] = field(default_factory=dict)


class Engine:
    def __init__(
        self,
        function: Callable[..., Any],
        program: Program,
        rules: str,
        refresh: Callable[[], Program | None] | None = None,
    ) -> None:
        """`refresh` returns the program anew if a live name has changed."""
        self.tight, self.refresh = rules == "tight", refresh
        self.parameters = inspect.signature(function, follow_wrapped=False).parameters
        self.layout = Layout([program.parameters[k] for k in program.variables])
        self._state = self._fresh(program)

    def _fresh(self, program: Program) -> State:
        return State(program, Watch([program.tangent]))

    def state(self) -> State:
        state = self._state
        program = self.refresh() if self.refresh else None
        if program or state.watch.changed():
            self._state = state = self._fresh(program or state.program)
        return state

    def constants(self, given: dict[str, Any]) -> list[Any]:
        """An entry for each parameter: the constant's value, or None for a variable."""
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

    def evaluator(self, shapes: tuple[Shape, ...], constants: list[Any]) -> tuple[Evaluator, Shape]:
        """The operation list at these shapes and constants, and the outputs' shape."""
        from .operations.evaluator import Evaluator
        from .operations.recording import record

        state = self.state()
        key = shapes, [value if value is None else fingerprint(value) for value in constants]
        for known, evaluator, shape in state.recordings:
            if known == key:
                return evaluator, shape
        operations, shape = record(state.program, shapes, constants)
        entry = key, Evaluator(operations, self.tight), shape
        state.recordings = [entry, *state.recordings[: _KEPT_RECORDINGS - 1]]
        return entry[1], shape

    def evaluate(self, backend: str, mode: str, box: Box, constants: list[Any]) -> Rows:
        """Run the mode "adjoint", "forward" or "gradient"."""
        if backend == "operations" or (self.tight and mode != "gradient"):
            return self._listed(backend, mode, box, constants)
        state = self.state()
        if backend == "python":
            return self._python(state, mode, box, constants)[0]
        if backend == "compiled":
            return self._compiled(state, mode, box, constants)
        plan = state.plans.setdefault((mode, *map(len, box.shapes)), Plan())
        if plan.backends is None:
            started, budget = time.perf_counter(), PYTHON_OPERATIONS
            if mode == "forward":  # Each operation also carries a row for every variable.
                budget = budget * 2000 // (2000 + len(box.point))
            try:
                rows, operations = self._python(state, mode, box, constants, budget)
            except OverBudget:
                self._move_on(plan, state, math.inf)
            else:
                plan.seconds += time.perf_counter() - started
                warm = plan.seconds > WARM_SECONDS and cache.holds("load_box")
                if warm or plan.seconds > COLD_SECONDS:
                    self._move_on(plan, state, operations)
                return rows
        for chosen in list(plan.backends or ()):
            try:
                return self.evaluate(chosen, mode, box, constants)
            except BackendError:
                plan.backends = [other for other in plan.backends or () if other != chosen]
                state.shortcuts.pop(mode, None)
        return self._python(state, mode, box, constants)[0]

    def _move_on(self, plan: Plan, state: State, operations: float) -> None:
        steps = state.program.steps()
        compiles = steps <= SHORT_SOURCE or (steps <= LOOPING_SOURCE and operations > 50 * steps)
        plan.backends = ["compiled", "operations"] if compiles else ["operations", "compiled"]

    def has_moved_on(self, state: State, mode: str) -> bool:
        plan = state.plans.get((mode, 1))
        return plan is not None and "compiled" in (plan.backends or ())[:1]

    def _python(
        self, state: State, mode: str, box: Box, constants: list[Any], budget: float = math.inf
    ) -> tuple[Rows, int]:
        (values, subgradients, shape), operations = run(
            state.program, mode, self.layout.checked(box), constants, budget
        )
        if mode != "gradient" and not np.isfinite(subgradients).all():
            outputs, sides = np.nonzero(~np.isfinite(subgradients).all(axis=2))
            values[outputs, 2 + sides] = values[outputs, sides]  # They overflowed.
            subgradients[outputs, sides] = 0.0
        flat = subgradients.reshape(len(values), 2 * len(box.point))
        return (np.concatenate([values, flat], axis=1), shape), operations

    def _listed(self, backend: str, mode: str, box: Box, constants: list[Any]) -> Rows:
        evaluator, shape = self.evaluator(box.shapes, constants)
        if mode == "gradient":
            values, rows = evaluator.jacobian(backend, box.point.copy())
            return np.concatenate([np.tile(values[:, None], 4), rows, rows], axis=1), shape
        boxes = np.array(box[:3])[:, None]
        rows, failures, (values, _) = evaluator.relax(
            backend, mode == "adjoint", (boxes[0], boxes[1], boxes[2])
        )
        if failures[0] != -1:
            self.layout.checked(box)
            raise evaluator.relaxation_error(int(failures[0]), values)
        return rows[0], shape

    def _compiled(self, state: State, mode: str, box: Box, constants: list[Any]) -> Rows:
        from .runtime.compiled.entry import Compiled
        from .runtime.compiled.sources import plain_constant

        program, ranks = state.program, tuple(map(len, box.shapes))
        given = tuple(
            plain_constant(value, name)
            for name, value in zip(program.parameters, constants)
            if name not in self.layout.names
        )
        if (mode, ranks) not in state.compiled:
            state.compiled[mode, ranks] = Compiled(program, mode, ranks)
        compiled, lengths = state.compiled[mode, ranks], sum(box.shapes, ())
        entry_point = compiled.entry_point(lengths, given)
        try:
            rows: Rows | None = compiled.run(entry_point, *box[:3], lengths, given)
        except (Error, MemoryError):
            raise
        except Exception as error:
            self._python(state, mode, box, constants)  # raises the user's own error, if it is one
            reason = (
                type(error).__doc__ if type(error).__module__.startswith("subtangent") else error
            )
            raise BackendError(
                f"compiled code cannot do what Python does here: {reason}"
            ) from error
        if rows is None:
            self.layout.checked(box)
            raise AssertionError("compiled code refused a valid box")
        if ranks == (1,) and not any(isinstance(value, list | np.ndarray) for value in constants):
            defaults = [
                p.default for p in self.parameters.values() if p.name not in self.layout.names
            ]
            if len(defaults) == len(given) and all(a is b for a, b in zip(defaults, given)):
                state.shortcuts[mode] = lambda x, low, high: compiled.run(
                    entry_point, x, low, high, x.shape, given
                )
        return rows
