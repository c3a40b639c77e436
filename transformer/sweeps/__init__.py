"""From the lowered IR to the forward mode and the adjoint.

`tidying` makes the IR regular. `escape` finds the values that need cells, and `placement` writes
out their loads and stores. `tangent` and `adjoint` then each differentiate the placed code.
"""

from __future__ import annotations

from collections.abc import Sequence

from ..ir import Sweep
from ..making import Runtime
from .adjoint import adjoint_of
from .arms import mark_sure_arms
from .escape import find_indexed, find_registers
from .inlining import inline_sums
from .placement import place, rename_results
from .tangent import tangent_of
from .tidying import tidy

__all__ = ["adjoint_of", "prepare", "tangent_of"]


def prepare(sweeps: Sequence[Sweep], mc: Runtime, uses_registers: bool) -> None:
    """Get some sweeps, which must include all that they call, ready for both modes."""
    tidy(sweeps)
    if uses_registers:
        find_registers(sweeps)
    for sweep in sweeps:
        place(sweep, mc)
    for sweep in sweeps:
        inline_sums(sweep)
    find_indexed(sweeps)
    for sweep in sweeps:
        rename_results(sweep)
    mark_sure_arms(sweeps)
