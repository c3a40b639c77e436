"""Relax a function of the running program."""

from __future__ import annotations

import functools
import hashlib
import inspect
import linecache
import types
from collections.abc import Callable, Sequence
from typing import Any, Literal, overload

from ._relaxed import Relaxed
from .backends.engine import Engine
from .runtime.errors import UnsupportedCode, UsageError
from .runtime.libraries import inner_function
from .runtime.places import GENERATED
from .runtime.program import Program
from .transformer.generate import from_function, variable_names
from .transformer.reading.live import MISSING, Binding, library_name

Rules = Literal["classic", "tight"]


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
    """The sweeps of a live function. Their constants follow the names that they came from."""

    def __init__(
        self, function: Any, wrt: Sequence[str] | None, levels: Sequence[int] | None = None
    ) -> None:
        self._arguments = function, wrt, levels
        self._transform()

    def _transform(self) -> None:
        generated, environment = from_function(*self._arguments)
        space: dict[str, Any] = {"__name__": "relaxed"}
        if generated.may_rebind:
            space = _FollowingSpace(space)
            space.bindings = environment.bindings
        GENERATED[run_source(generated.source, space, "relaxed")] = generated.source.split("\n")
        bindings = environment.bindings
        space.update({name: b.value for name, b in bindings.items() if b.value is not MISSING})
        entry, sweep = generated.entries[0], generated.entries[0].sweep
        functions = space[sweep.tangent], space[sweep.forward], space[sweep.reverse]
        self.program = Program.of(self._arguments[0], entry.variables, *functions)
        self.source, self._space = generated.source, space
        self._bindings = list(bindings.items())

    def refresh(self) -> Program | None:
        """Follow the names that have been rebound. Returns the program if there were any."""
        changed = None
        for name, binding in self._bindings:
            if (value := binding.read()) is binding.value:
                continue
            if value is MISSING or binding.value is MISSING or not binding.can_take(value):
                self._transform()
                return self.program
            binding.value = self._space[name] = value
            changed = self.program
        return changed


def forwarding(target: Any, parameters: Sequence[inspect.Parameter], name: str = "function") -> Any:
    """A plain function with these parameters, that calls any other callable, or a named method."""
    space: dict[str, Any] = {"__name__": "forwarding"}

    def bound(stem: str, value: Any) -> str:
        while stem in space or stem == name or any(stem == p.name for p in parameters):
            stem += "_"
        space[stem] = value
        return stem

    leading: list[str] = []
    while type(target) is functools.partial:  # Its keywords are defaults in the signature.
        leading[:0] = [bound("argument", value) for value in target.args]
        fixed = target.keywords.keys() - {p.name for p in parameters}
        if fixed:
            target = functools.partial(target.func, **{key: target.keywords[key] for key in fixed})
            break
        target = target.func
    owner = getattr(target, "__self__", None)
    if isinstance(target, str):  # a method of the first argument
        callee = f"{parameters[0].name}.{target}"
    elif isinstance(target, types.MethodType) and getattr(owner, target.__name__, None) == target:
        callee = f"{bound('model', owner)}.{target.__name__}"
    else:
        callee = bound("original", target)
    stars: dict[object, str] = {
        inspect.Parameter.VAR_POSITIONAL: "*",
        inspect.Parameter.VAR_KEYWORD: "**",
    }
    passed = [
        f"{p.name}={p.name}" if p.kind is p.KEYWORD_ONLY else stars.get(p.kind, "") + p.name
        for p in parameters
    ]
    declared = [
        p.replace(
            default=p.empty
            if p.default is p.empty
            else _Text(bound(f"default_{p.name}", p.default)),
            annotation=p.empty if p.annotation is p.empty else _annotation_text(p.annotation),
        )
        for p in parameters
    ]
    call = f"{callee}({', '.join(leading + passed[isinstance(target, str) :])})"
    source = f"def {name}{inspect.Signature(declared)}:\n    return {call}\n"
    run_source(source, space, "call")
    return space[name]


class _Text(str):
    """Prints in a signature as the name that it holds."""

    __repr__ = str.__str__


def _annotation_text(annotation: Any) -> str:
    return annotation if isinstance(annotation, str) else inspect.formatannotation(annotation)


def plain_function(function: Any) -> Any:
    """The function itself if its own source says what it does, else one that calls it."""
    function = inner_function(function)
    wraps = hasattr(function, "__wrapped__")
    if isinstance(function, types.FunctionType) and not wraps and not library_name(function):
        return function
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:
        parameters = [inspect.Parameter("x", inspect.Parameter.POSITIONAL_ONLY)]
    if library_name(function):
        parameters = [p for p in parameters if p.default is p.empty and p.kind < p.VAR_POSITIONAL]
    name = getattr(function, "__name__", "")
    return forwarding(function, parameters, name if name.isidentifier() else "function")


@overload
def relax(
    function: Callable[..., Any],
    wrt: str | Sequence[str] | None = None,
    rules: Rules = "classic",
    check: bool = True,
) -> Relaxed: ...


@overload
def relax(
    function: None = None,
    wrt: str | Sequence[str] | None = None,
    rules: Rules = "classic",
    check: bool = True,
) -> Callable[[Callable[..., Any]], Relaxed]: ...


def relax(
    function: Callable[..., Any] | None = None,
    wrt: str | Sequence[str] | None = None,
    rules: Rules = "classic",
    check: bool = True,
) -> Any:
    """A function with its relaxations, as a generated module would give it. Also a decorator.

    `wrt` names the variables. By default they are the arguments that have no default value and
    are not annotated int, bool, str or as a callable. "tight" rules cost more and bound better.
    With `check`, the function is called at points of the boxes, to compare our results with it.
    Raises UnsupportedCode if the source cannot be transformed.
    """
    if rules not in ("classic", "tight"):
        raise UsageError(f'rules must be "classic" or "tight", not {rules!r}')
    if function is None:
        return functools.partial(relax, wrt=wrt, rules=rules, check=check)
    if not callable(function):
        raise UsageError(f"relax needs a function, not a {type(function).__name__}")
    if isinstance(function, Relaxed):
        wrt, function = wrt or function._engine.layout.names, function.__wrapped__
    plain = plain_function(function)
    module = LiveModule(plain, variable_names(wrt))
    engine = Engine(plain, module.program, rules, module.refresh)
    return Relaxed(function, engine, lambda: module.source).using(check=check)
