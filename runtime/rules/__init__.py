"""Private: each relaxation rule, written once for every mode and backend."""

# A rule's code is its place in the registry, and cached machine code relies on it. So all rules
# register here, in one order, whichever of them a program happens to import first.
from . import arithmetic, curves, discontinuous, implicit, pairs, piecewise, user  # noqa: F401
