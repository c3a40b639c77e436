"""Other solvers' names for our options, which AMPL and Pyomo users know."""

OPTION_ALIASES = {
    "timelimit": "time_limit",
    "timelim": "time_limit",
    "maxtime": "time_limit",
    "outlev": "progress",
}
