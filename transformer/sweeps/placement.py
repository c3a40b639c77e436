"""Write each step as a sum, as a rule with its slopes, or as a step on cells.

A load comes wherever a rule reads cells, and a store wherever a register's value escapes.
"""

from __future__ import annotations

from dataclasses import replace

from ...runtime.registers.primitives import STEPS
from .. import making
from ..ir import (
    Assign,
    Branch,
    Call,
    Code,
    Load,
    Loop,
    Plain,
    Step,
    Store,
    Sweep,
    assigned,
    assigned_in,
    blocks,
)
from ..making import Runtime, callee_of
from ..recursion import recursive
from ..syntax import Node, Traits, target_names
from .escape import is_cells, is_on_cells, iterated, results_of
from .references import (
    base_of,
    can_be_replayed,
    is_active,
    is_copy,
    item_of,
    with_indices,
    with_references,
)
from .sums import moves, references

_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
_ACTIVE, _STABLE = Traits(active=True), Traits(stable=True)


def place(sweep: Sweep, mc: Runtime) -> None:
    placer = _Placer(sweep, mc)
    sweep.body = placer.block(sweep.body)
    placer.code = sweep.body
    sweep.results = [
        placer.escaping(result)
        if sweep.is_called_with_cells or is_cells(result, sweep)
        else placer.named(placer.register(result))
        for result in sweep.results
    ]


def rename_results(sweep: Sweep) -> None:
    """A result's adjoint is given as a value, so its name must be its own, and not be indexed."""
    seen = set(sweep.indexed)
    for k, result in enumerate(sweep.results):
        if base_of(result) in sweep.registers and result.label in seen:
            sweep.results[k] = making.name(sweep.fresh("result"), _ACTIVE)
            sweep.registers.add(sweep.results[k].label)
            sweep.body.append(Assign(sweep.results[k], result))
        seen.add(result.label)


class _Placer:
    def __init__(self, sweep: Sweep, mc: Runtime) -> None:
        self.sweep, self.mc = sweep, mc
        self.code: list[Code] = []
        #: the names that the statement in hand assigns
        self.assigned: set[str] = set()

    def block(self, codes: list[Code]) -> list[Code]:
        outer, self.code = self.code, []
        for code in codes:
            self.assigned = assigned(code)
            self._statement(code)
        placed, self.code, self.assigned = self.code, outer, set()
        return placed

    @recursive
    def _statement(self, code: Code) -> None:
        if isinstance(code, Step):
            self._step(code)
        elif isinstance(code, Call):
            self._call(code)
        elif isinstance(code, Assign):
            self._assign(code)
        elif isinstance(code, Loop):
            self._loop(code)
        else:
            if isinstance(code, Plain):
                code.node = self.escaping(code.node)
            elif isinstance(code, Branch):
                code.test = self.escaping(code.test)
            for block in blocks(code):
                block[:] = self.block(block)
            self.code.append(code)

    def _temporary(self) -> Node:
        name = self.sweep.temporary()
        self.sweep.registers.add(name)
        return making.name(name, _ACTIVE)

    def _is_replayed(self, constant: Node) -> bool:
        return (
            can_be_replayed(constant, self.sweep.registers) and not constant.reads & self.assigned
        )

    def _index(self, index: Node) -> Node:
        """An index that the derivative can use too."""
        if self._is_replayed(index):
            return index
        name = making.name(self.sweep.temporary("index"), _STABLE)
        self.code.append(Assign(name, self.mc("frozen", self.escaping(index))))
        return name

    def register(self, node: Node) -> Node:
        """An operand of a rule: a reference to a register, or a constant."""
        if base_of(node) in self.sweep.registers:
            return with_indices(node, self._index)
        value = self.escaping(node)
        if not is_active(node):
            return value
        target = self._temporary()
        self.code.append(Load(target, value, self._slot(target)))
        return target

    def named(self, value: Node) -> Node:
        if value.kind == "name" or not is_active(value):
            return value
        self.code.append(Assign(name := self._temporary(), value))
        return name

    def _slot(self, target: Node) -> Node:
        return making.name(self.sweep.fresh(f"{target.label}_slot"))

    def _store(self, target: Node, value: Node, is_fresh: bool) -> None:
        self.code.append(Store(target, value, self._slot(target), is_fresh))

    @recursive
    def escaping(self, node: Node) -> Node:
        """The expression with cells in place of the registers that it uses."""

        def stored(reference: Node) -> Node:
            cells = making.name(self.sweep.temporary("cells"), _ACTIVE)
            self._store(cells, self.register(reference), is_copy(reference))
            return cells

        return with_references(node, self.sweep.registers, stored)

    def _assign(self, code: Assign) -> None:
        registers, target, value = self.sweep.registers, code.target, code.value
        pairs = list(moves(target, value, registers))
        if callee_of(value) in ("lift", "lift_changed") and target.label in registers:
            return
        if target.kind == "name" and target.label not in registers and base_of(value) in registers:
            self._store(target, self.register(value), is_copy(value))
            return
        if not any(name.label in registers and is_active(part) for name, part in pairs):
            code.value, code.target = self.escaping(value), self._stores(target)
        elif value.kind == "tuple":
            parts = [
                self.register(part) if name.label in registers else self.escaping(part)
                for name, part in pairs
            ]
            code.value = replace(value, children=tuple(parts))
        else:
            code.value = self.register(value)
        self.code.append(code)

    def _stores(self, target: Node) -> Node:
        if target.kind in ("tuple", "list", "starred"):
            return replace(target, children=tuple(map(self._stores, target.children)))
        return target if target.kind == "name" else self.escaping(target)

    def _sum(self, step: Step, operands: list[Node]) -> Node | None:
        """The step with an operator, if its slopes are constants that can be written again."""
        active = list(map(is_active, operands))
        if step.operation == "neg" and active[0]:
            return making.unary("-", operands[0])
        if step.operation not in _OPERATORS or not any(active):
            return None
        constants = [operand for operand, varies in zip(operands, active) if not varies]
        is_scaling = step.operation == "mul" or (step.operation == "div" and active[0])
        is_linear = is_scaling and constants and self._is_replayed(constants[0])
        if is_linear or step.operation in ("add", "sub"):
            return making.binary(operands[0], _OPERATORS[step.operation], operands[1])
        return None

    def _step(self, step: Step) -> None:
        if is_on_cells(step, self.sweep):
            step.operands = list(map(self.escaping, step.operands))
            self.code.append(step)
            return
        count, cells = STEPS[step.operation].arity, step.target
        operands = list(map(self.register, step.operands[:count]))
        is_register = cells is not None and cells.label in self.sweep.registers
        target = cells if cells and is_register else self._temporary()
        if linear := self._sum(step, operands):
            self.code.append(Assign(target, linear))
        else:
            slopes = [self._slopes(target, operand) for operand in operands]
            operands += map(self.escaping, step.operands[count:])
            self.code.append(replace(step, target=target, operands=operands, slopes=slopes))
        if cells and not is_register:
            self._store(cells, target, True)

    def _slopes(self, target: Node, operand: Node) -> Node:
        names = [base_of(reference) for reference in references(operand)]
        return making.name(self.sweep.fresh(f"{target.label}_by_{names[0]}") if names else "")

    def _call(self, call: Call) -> None:
        callee, arguments = call.sweep, []
        for parameter, argument in zip(callee.parameters, call.arguments):
            is_register = callee.is_register(parameter)
            # A name, since the callee may update its adjoint in place.
            own = self.named(self.register(argument)) if is_register else self.escaping(argument)
            arguments.append(own)
        call.arguments = arguments
        call.pullback = making.name(self.sweep.fresh(f"{callee.stem}_pullback"))
        self.code.append(call)
        for name, result in results_of(call):
            if base_of(result) in callee.registers and name.label not in self.sweep.registers:
                assert call.target is not None
                value = self._temporary()
                call.target = call.target.with_names({name.label: value.label})
                self._store(name, value, False)

    def _loop(self, loop: Loop) -> None:
        """A loop over the items of a register runs over their indices."""
        registers, items = self.sweep.registers, list[Code]()
        self.assigned = assigned_in([loop])
        targets, sources = {}, {}
        for target, source in iterated(loop.target, loop.source) if loop.target else ():
            if base_of(source) not in registers:
                continue
            array = self.register(source)
            if array.kind != "name" or array.label in self.assigned:
                self.code.append(Assign(name := self._temporary(), array))
                array = name
            sources[source] = self.mc("indices", array)
            assert loop.target is not None
            if _is_counted(loop, source):
                loop.target, loop.source = loop.target.children[0], source
                index = making.name(loop.target.label, _STABLE)
            else:
                index = targets[target] = making.name(self.sweep.fresh("k"), _STABLE)
            items.append(Assign(target, item_of(array, index)))
        loop.source = self.escaping(loop.source.respelled(sources.get))
        if loop.target:
            loop.target = self._stores(loop.target.respelled(targets.get))
            # The name of a register that gets a constant loses its derivative.
            rebound = map(making.name, sorted(registers.intersection(target_names(loop.target))))
            items += [Assign(name, name) for name in rebound]
        loop.body = self.block([*items, *loop.body])
        self.code.append(loop)


def _is_counted(loop: Loop, source: Node) -> bool:
    """Whether the loop is `for i, item in enumerate(source)`, whose `i` is the index."""
    is_enumerated = callee_of(loop.source) == "builtins.enumerate"
    if not (is_enumerated and loop.source.children[1:] == (source,) and loop.target):
        return False
    count, item = loop.target.children
    return count.kind == "name" and count.label not in target_names(item)
