"""Write the .sol file that AMPL and Pyomo read back."""

from __future__ import annotations

from pathlib import Path

from ...runtime.errors import printable
from ...runtime.files import write_atomically
from ..graph import Floats
from ..problem import Problem

#: AMPL's code for each status, with a feasible point and without. See `mp/common.h` in ampl/mp.
#: Codes from 100 would suit "unresolved", but Pyomo reads those as optimal.
RESULT_CODES = {
    "optimal": (0, 0),
    "infeasible": (200, 200),
    "interrupted": (401, 471),
    "time_limit": (402, 472),
    "node_limit": (404, 474),
    "unresolved": (420, 550),
}


def write(
    path: Path, problem: Problem, message: str, status: str, x: Floats | None, duals: Floats | None
) -> None:
    given = list(problem.options)
    count = int(given[0]) if given and given[0].isdecimal() else 0
    options = given[1 : 1 + count] if 3 <= count < len(given) else ["1", "1", "0"]
    # Where the second option is 3, a tolerance follows the options and counts as two more.
    tolerance = given[1 + count : 2 + count] if options[1] == "3" else []
    values = [] if x is None else x.tolist()
    rates = [] if duals is None else duals.tolist()
    sizes = [len(problem.ranges), len(rates), len(problem.box), len(values)]
    lines = [printable(message), "", "Options", len(options) + 2 * len(tolerance), *options, *sizes]
    lines += [*tolerance, *rates, *values, f"objno 0 {RESULT_CODES[status][x is None]}", ""]
    write_atomically(path, "\n".join(map(str, lines)).encode())
