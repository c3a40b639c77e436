"""The options that the commands share, and turning them into a function and a box."""

from __future__ import annotations

import ast
import enum
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from ..backends.boxes import everywhere
from ..runtime.errors import Error, UsageError

if TYPE_CHECKING:
    from .._relaxed import Relaxed
    from ..runtime.program import Box

MAX_SIZE = 10**7


class Rules(enum.StrEnum):
    classic = "classic"
    tight = "tight"


class Mode(enum.StrEnum):
    adjoint = "adjoint"
    forward = "forward"


_NUMBERS = "Numbers with commas between them; `;` parts several array variables."
Target = Annotated[
    str,
    typer.Argument(metavar="MODEL.py[:NAME]", help="The file, and the function if it has several."),
]
Lower = Annotated[str, typer.Option(help=f"Lower bounds. {_NUMBERS}")]
Upper = Annotated[str, typer.Option(help="Upper bounds, likewise.")]
At = Annotated[str | None, typer.Option(help="The point. By default, the middle of the box.")]
Size = Annotated[
    int | None, typer.Option(min=1, max=MAX_SIZE, help="Repeat single bounds this many times.")
]
Constants = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Pass a constant, as a Python literal."),
]
Wrt = Annotated[str | None, typer.Option(metavar="P,Q", help="The arguments that are variables.")]
RuleSet = Annotated[
    Rules | None,
    typer.Option(
        "--rules", help="Tight rules cost more and bound better than classic ones, the default."
    ),
]
NoCheck = Annotated[
    bool,
    typer.Option(
        "--no-check", help="Do not import the whole file to compare the results with its function."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def existing(text: str) -> Path:
    path = Path(text)
    if not path.is_file():
        raise UsageError(
            f"{text}: {'this is a folder, not a file' if path.is_dir() else 'no such file'}"
        )
    return path


def names(wrt: str | None) -> list[str] | None:
    return wrt.replace(",", " ").split() if wrt else None


def _constants(settings: list[str] | None) -> dict[str, Any]:
    constants = {}
    for setting in settings or ():
        name, equals, text = setting.partition("=")
        try:
            constants[name.strip()] = ast.literal_eval(text.strip() if equals else "?")
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            raise UsageError(
                f"--set {setting[:60]}: write NAME=VALUE with a Python literal, such as k=2.5"
            ) from None
    return constants


def _groups(text: str, option: str, variables: int) -> list[Any]:
    """For each variable, a number or a vector."""
    try:
        groups = [
            [float(word) for word in group.strip(" []()").rstrip(",").split(",")]
            for group in text.split(";")
        ]
    except ValueError:
        raise UsageError(
            f"{option} {text[:60]}: expected numbers with commas between them"
        ) from None
    if len(groups) == 1 and variables > 1:
        groups = [[value] for value in groups[0]]
    groups *= variables if len(groups) == 1 else 1
    if len(groups) != variables:
        raise UsageError(
            f"{option} has {len(groups)} entries, but the function has {variables} "
            f"variable{'s' * (variables > 1)}"
        )
    return [np.array(group if len(group) > 1 else group[0]) for group in groups]


@dataclass
class Request:
    """A function from a file, with a checked box and its constants."""

    f: Relaxed
    box: Box
    constants: dict[str, Any]

    def shaped(self, flat: Any) -> Any:
        from ..backends.boxes import per_variable

        return per_variable(flat, (), self.box.shapes)

    def arguments(self) -> tuple[Any, Any, Any]:
        return self.shaped(self.box.point), self.shaped(self.box.lower), self.shaped(self.box.upper)


def request(
    target: str,
    lower: str,
    upper: str,
    at: str | None,
    size: int | None,
    settings: list[str] | None,
    wrt: str | None,
    rules: Rules | None,
    check: bool,
) -> Request:
    from .._files import load

    file, colon, name = target.rpartition(":")
    if not colon or not name.isidentifier() or Path(target).is_file():
        file, name = target, ""
    constants = _constants(settings)
    f = load(existing(file), name or None, names(wrt), rules and rules.value, check)
    layout = f._engine.layout
    options = {"--lower": lower, "--upper": upper} | ({} if at is None else {"--at": at})
    try:
        given = [_groups(text, option, len(layout.names)) for option, text in options.items()]
    except UsageError as error:
        hint = (
            f": {', '.join(layout.names)}. If some are data, use --wrt and --set."
            if "entries" in str(error)
            else ""
        )
        raise UsageError(f"{error}{hint}") from None
    several_scalars = size == len(layout.names) > 1
    shapes = []
    for variable, parts in zip(layout.names, zip(*given)):
        lengths = {part.size for part in parts if part.ndim} or (
            {size} if size and not several_scalars else set()
        )
        if len(lengths) > 1 or (size and len(layout.names) == 1 and lengths != {size}):
            counts = ", ".join(f"{option} has {part.size}" for option, part in zip(options, parts))
            raise UsageError(
                f"the numbers of values for `{variable}` differ: {counts}"
                + f", --size is {size}" * bool(size)
            )
        shapes.append(tuple(lengths))
    fixed = f._engine.constants(constants)
    if shapes == [()] and _needs_a_vector(f, fixed):
        shapes = [(1,)]
    sides = [
        [np.broadcast_to(part, shape) for part, shape in zip(parts, shapes)] for parts in given
    ]
    sides = [side[0] if len(side) == 1 else side for side in sides]  # type: ignore[misc]
    box = layout.centred(*sides[:2])
    if at is not None:
        box = layout.checked(box._replace(point=layout.spread(sides[2], "the point", box.shapes)))
    return Request(f, box, constants)


def _needs_a_vector(f: Relaxed, constants: list[Any]) -> bool:
    """One bound can mean a number, or a vector of one entry. Only the function can tell."""
    try:
        f._engine.evaluator(everywhere(((),)), constants)
    except Error:
        return False
    except (TypeError, IndexError, AttributeError, ValueError):
        return True
    return False
