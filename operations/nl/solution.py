"""Write the .sol file that AMPL and Pyomo read back."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from ...runtime.cache import write_atomically
from ...runtime.errors import printable
from ..problem import Problem

#: AMPL's ranges: 0 solved, 200 infeasible, 400 stopped at a limit, 500 failure.
RESULT_CODES = {
    "optimal": 0,
    "infeasible": 200,
    "time_limit": 400,
    "node_limit": 401,
    "interrupted": 402,
    "unresolved": 403,
}


def write(
    path: Path, problem: Problem, message: str, status: str, x: Sequence[float] | None
) -> None:
    """The answer has no dual values: a global optimum need not have any."""
    given = list(problem.options)
    count = int(given[0]) if given and given[0].isdecimal() else 0
    options = given[1 : 1 + count] if 3 <= count < len(given) else ["1", "1", "0"]
    # Where the second option is 3, a tolerance follows the options and counts as two more.
    tolerance = given[1 + count : 2 + count] if options[1] == "3" else []
    values = [] if x is None else [repr(float(value)) for value in x]
    sizes = [len(problem.ranges), 0, len(problem.box), len(values)]
    lines = [printable(message), "", "Options", len(options) + 2 * len(tolerance), *options, *sizes]
    lines += [*tolerance, *values, f"objno 0 {RESULT_CODES[status]}", ""]
    write_atomically(path, "\n".join(map(str, lines)).encode())
