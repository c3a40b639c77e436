"""The sweeps of a live function. The parser is loaded only when the first is made."""

from __future__ import annotations

import hashlib
import linecache
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...runtime.cells.holders import MISSING
from ...runtime.errors import UnsupportedCode
from ...runtime.libraries import is_installed, is_ours
from ...runtime.places import GENERATED, INSTALLED, with_first_places, without_quotes_of
from ...runtime.program import Sweeps
from ...runtime.tapes import Form

if TYPE_CHECKING:
    from ..reading.live import Binding


def run_source(source: str, space: dict[str, Any], label: str) -> str:
    """Run text so that tracebacks and debuggers can show it. Returns its made-up file name."""
    file = f"<{label} {hashlib.sha256(source.encode()).hexdigest()[:10]}>"
    linecache.cache[file] = (len(source), None, source.splitlines(True), file)
    exec(compile(source, file, "exec", dont_inherit=True), space)
    return file


class _FollowingSpace(dict[str, Any]):
    """The globals of sweeps whose helpers may assign the user's names. Each read follows them."""

    bindings: dict[str, Binding]

    def get(self, name: str, default: Any = None) -> Any:
        if name not in self.bindings:
            return super().get(name, default)
        value = self.bindings[name].read()
        return default if value is MISSING else value

    def assign(self, name: str, value: Any) -> None:
        self.bindings[name].write(value)

    def __getitem__(self, name: str) -> Any:
        if (binding := self.bindings.get(name)) is None:
            return super().__getitem__(name)
        if (value := binding.read()) is MISSING:
            raise KeyError(name)
        if value is not binding.value and not binding.can_take(value):
            raise UnsupportedCode(
                f"`{name}` becomes another function or object while the call runs",
                "Assign it before the call, or pass it as an argument.",
            )
        return value


class LiveModule:
    """It is made at its first use. Its constants follow the names that they came from."""

    def __init__(
        self,
        function: Any,
        wrt: Sequence[str] | None,
        levels: Sequence[int] | None = None,
        form: Form = Form.REGISTERS,
        catches: bool = False,
    ) -> None:
        self._arguments = function, wrt, levels, form, catches
        self._sweeps: Sweeps | None = None
        self._bindings: list[tuple[str, Binding]] = []
        #: whether a name was rebound since `refresh` was last asked
        self._has_moved = False

    def _transform(self) -> Sweeps:
        from ..generate import from_function

        generated, environment = from_function(*self._arguments)
        space: dict[str, Any] = {"__name__": "relaxed"}
        if generated.may_rebind:
            space = _FollowingSpace(space)
            space.bindings = environment.bindings
        file = run_source(generated.source, space, "relaxed")
        lines = with_first_places(generated.source, self._arguments[0].__code__.co_filename)
        files = {definition.node.place.file for definition in environment.definitions.values()}
        GENERATED[file] = without_quotes_of({Path(f).name for f in files if is_ours(f)}, lines)
        own = {Path(f).name for f in files if not is_installed(f)}
        INSTALLED[file] = {Path(f).name for f in files} - own
        bindings, entry = environment.bindings, generated.entries[0]
        space.update({name: b.value for name, b in bindings.items() if b.value is not MISSING})
        self.source, self.variables = generated.source, entry.variables
        self._space, self._bindings = space, list(bindings.items())
        storage, sweep = entry.storage(), entry.sweep
        functions = space[sweep.forward], space[sweep.adjoint]
        return Sweeps(*functions, storage["indexed"], storage["cells"], self._arguments[3])

    def sweeps(self) -> Sweeps:
        """Those for the names as they are now."""
        for name, binding in self._bindings:
            if (value := binding.read()) is binding.value:
                continue
            self._has_moved = True
            if value is MISSING or binding.value is MISSING or not binding.can_take(value):
                self._sweeps, self._bindings = None, []
                break
            binding.value = self._space[name] = value
        self._sweeps = self._sweeps or self._transform()
        return self._sweeps

    def refresh(self) -> bool:
        """Follow the names that have been rebound. Returns whether there were any."""
        self.sweeps()
        has_moved, self._has_moved = self._has_moved, False
        return has_moved


def in_any_form(function: Any, variables: Sequence[str]) -> Callable[[Form], Sweeps]:
    """The sweeps of a function, each made when it is first needed."""
    modules = {form: LiveModule(function, variables, form=form) for form in Form}
    return lambda form: modules[form].sweeps()
