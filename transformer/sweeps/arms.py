"""Find the branches whose conditions surely depend on a variable, so that both arms always run."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ...runtime.registers.primitives import MAY_GIVE_CONSTANTS
from ..ir import Arm, Assign, Attempt, Call, Code, Step, Sweep, Unset, assigned, blocks, flattened
from ..syntax import Node
from .escape import results_of
from .references import base_of
from .sums import references, register_moves


def _doubts(
    code: Code, sweep: Sweep, sure: dict[Sweep, set[str]]
) -> Iterator[tuple[Sweep, set[str]]]:
    """The registers that this statement may give a constant."""

    def is_sure(linear: Node) -> bool:
        return any(base_of(part) in sure[sweep] for part in references(linear))

    if isinstance(code, Assign):
        yield sweep, {name for name, value in register_moves(code, sweep) if not is_sure(value)}
    elif isinstance(code, Step) and code.slopes and code.operation not in MAY_GIVE_CONSTANTS:
        if not any(map(is_sure, code.operands[: len(code.slopes)])):
            yield sweep, assigned(code)
    elif isinstance(code, Call):
        callee, pairs = code.sweep, zip(code.sweep.parameters, code.arguments)
        yield callee, {p.label for p, value in pairs if base_of(value) not in sure[sweep]}
        returned = results_of(code)
        yield sweep, {n.label for n, value in returned if base_of(value) not in sure[callee]}
    elif not blocks(code):
        yield sweep, assigned(code)


def mark_sure_arms(sweeps: Sequence[Sweep]) -> None:
    sure = {
        sweep: sweep.registers - {p.label for p in sweep.parameters if not sweep.is_register(p)}
        for sweep in sweeps
    }
    is_settled = False
    while not is_settled:
        is_settled = True
        for sweep in sweeps:
            for code in flattened(sweep.body):
                for owner, names in _doubts(code, sweep, sure):
                    is_settled &= sure[owner].isdisjoint(names)
                    sure[owner] -= names
    for sweep in sweeps:
        codes = list(flattened(sweep.body))
        for arm in (code for code in codes if isinstance(code, Arm)):
            is_whole = isinstance(arm, Attempt) and sweep.may_use_registers
            arm.always_runs = is_whole or base_of(arm.condition) in sure[sweep]
        for block in [sweep.body, *(block for code in codes for block in blocks(code))]:
            block[:] = [
                code
                for code in block
                if not (
                    isinstance(code, Unset) and code.unless and base_of(code.unless) in sure[sweep]
                )
            ]
