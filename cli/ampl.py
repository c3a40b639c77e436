"""The solver protocol of AMPL and Pyomo: `subtangent STUB[.nl] -AMPL [name=value]...`."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import __version__
from .._options import OPTION_ALIASES
from ..runtime.errors import UsageError
from .arguments import existing
from .output import model_running, print_fields


def _flag(text: str) -> bool:
    return {"0": False, "false": False, "1": True, "true": True}[text.lower()]


def _count(text: str) -> int:
    return int(float(text))


_OPTIONS: dict[str, tuple[Callable[[str], Any], str]] = {
    "time_limit": (float, "stop after this many seconds"),
    "node_limit": (_count, "stop after this many nodes"),
    "abs_tol": (float, "a gap this small counts as closed (1e-6)"),
    "rel_tol": (float, "and so does this share of the value (1e-4)"),
    "feas_tol": (float, "how far a constraint may be missed (1e-6)"),
    "threads": (_count, "how many threads to use (one for each core)"),
    "separate": (_flag, "0 turns off the use of separators"),
    "progress": (_flag, "1 prints a log"),
}


def _options(words: list[str]) -> dict[str, Any]:
    """From the environment and then the command line, as `name=value` or `name value`."""
    text = " ".join([os.environ.get("subtangent_options", ""), *words])  # noqa: SIM112
    parts, options = re.findall(r"""[^\s="']+""", text), {}
    for name, value in zip(parts[::2], [*parts[1::2], ""]):
        name = OPTION_ALIASES.get(name.lower(), name.lower())
        if name == "wantsol":  # -AMPL always writes the solution
            continue
        if name not in _OPTIONS:
            raise UsageError(f"unknown option `{name}`; the options are {', '.join(_OPTIONS)}")
        try:
            options[name] = _OPTIONS[name][0](value)
        except (ValueError, KeyError, OverflowError):
            raise UsageError(f"the option {name} cannot be `{value}`") from None
    return options


def serve(arguments: list[str]) -> int:
    if arguments == ["-="]:
        print_fields({name: meaning for name, (_, meaning) in _OPTIONS.items()})
        return 0
    with model_running():
        from .._minimize import dual_values, read_nl, solve_problem
        from ..operations.nl import solution

        stub, *words = [w for w in arguments if w != "-s" and not w.startswith("-AMPL")] or [""]
        stub, options = stub.removesuffix(".nl"), _options(words)
        problem = read_nl(existing(f"{stub}.nl"))
        result = solve_problem(problem, None, **options)
        message = (
            f"subtangent {__version__}: {result.status}; objective {result.fun:.10g}, "
            f"bound {result.bound:.10g}, {result.nodes} nodes. {result.message}"
        )
        # Pyomo loads the values after a limit, so only a feasible point may be written.
        x, duals = result.x, dual_values(problem, result.x, options.get("feas_tol"))
        solution.write(Path(f"{stub}.sol"), problem, message, result.status, x, duals)
    print(message)
    return 0
