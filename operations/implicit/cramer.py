"""Small linear systems by Cramer's rule, for the solver.

A solve sees a matrix's entries as independent. In a stiffness matrix they are not, and the terms
that cancel in its determinant do so in a polynomial model too.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ...runtime.rules import arithmetic
from ...runtime.tapes import OnNan
from ..derivatives import lineariser, values_at
from ..graph import Floats, ListBuilder, Operations
from ..roots import ROOT, SOLVED
from ..terms import Term
from .systems import System, system_of

#: The minors double with each unknown.
_MOST_UNKNOWNS = 5
_SAMPLES = 12


def _entries(system: System, parameters: list[Term]) -> list[list[Any]]:
    """Those of the matrix, with the right side as a last column. Each is a parameter or a float."""
    residual, linearised = system.residual, lineariser(system.residual)
    size = system.size

    def at(x: Floats) -> Floats:
        values, rows = linearised(x)
        return np.column_stack([rows[:, :size], -values])

    constants = at(np.zeros(residual.variables))
    entries: list[list[Any]] = constants.tolist()
    for unit, parameter in zip(np.eye(residual.variables)[size:], parameters):
        for i, j in np.argwhere(at(unit) != constants).tolist():
            entries[i][j] = parameter
    return entries


def _product(x: Any, y: Any) -> Any:
    if 0.0 in (x, y):
        return 0.0
    is_square = isinstance(x, Term) and isinstance(y, Term) and x.node == y.node
    return x.apply(arithmetic.square) if is_square else x * y


def _alternating_sum(terms: list[Any]) -> Any:
    signed = [-term if k % 2 else term for k, term in enumerate(terms) if term != 0.0]
    return sum(signed[1:], signed[0]) if signed else 0.0


def _solution(builder: ListBuilder, entries: list[list[Any]], guard: int) -> list[int]:
    size = len(entries)

    @functools.cache
    def minor(columns: tuple[int, ...]) -> Any:
        """The determinant of these columns in the last rows."""
        if len(columns) == 1:
            return entries[-1][columns[0]]
        row = entries[size - len(columns)]
        return _alternating_sum(
            [
                row[j] and _product(row[j], minor(tuple(k for k in columns if k != j)))
                for j in columns
            ]
        )

    def node_without(j: int) -> int:
        found = minor(tuple(k for k in range(size + 1) if k != j))
        found = -found if j < size and (size - j) % 2 == 0 else found
        return found.node if isinstance(found, Term) else builder.constant(found)

    quotients = ([node_without(j), node_without(size)] for j in range(size))
    return [builder.rule(arithmetic.div.code, q, 0.0, guard, None, OnNan.RAISES) for q in quotients]


def _rewritten(source: Operations) -> Operations:
    nodes, builder = source.nodes, ListBuilder(source.variables)
    # A handler of LinAlgError asks whether there is a solution, as only the solve can say.
    asked = {j for node in nodes if node.code != SOLVED for j in node.operands}
    new, answers = list(range(source.variables)), dict[Any, list[int] | None]()
    for k, node in enumerate(nodes[source.variables :], source.variables):
        builder.place, found = source.places.get(k), None
        if node.code == ROOT:
            system, position = system_of(node.parameter)
            key = system, node.operands, node.guard
            is_small = system.method.name == "linear" and system.size <= _MOST_UNKNOWNS
            if position == system.size and is_small and k not in asked:  # It precedes the unknowns.
                given = [Term(builder, new[j]) for j in node.operands[2 * system.size :]]
                guard = node.guard if node.guard < 0 else new[node.guard]
                answers[key] = [
                    *_solution(builder, _entries(system, given), guard),
                    builder.constant(1.0),
                ]
            found = answers.get(key)
        if found:
            new.append(found[position])
        elif node.code == SOLVED and builder.nodes[new[node.operands[0]]].code != ROOT:
            new.append(new[node.operands[0]])
        else:
            new.append(builder.copy(source, k, new))
    return builder.finish([new[k] for k in source.outputs]) if answers else source


def by_cramers_rule(source: Operations, box: Floats) -> Operations:
    """The list itself, if it has no small system, or if samples show that digits would be lost."""
    if (rewritten := _rewritten(source)) is source:
        return source
    near, random = np.clip(0.0, box[:, 0], box[:, 1]), np.random.default_rng(0)
    low, high = np.where(np.isfinite(box), box, near[:, None] + np.array([-10.0, 10.0])).T
    shares = random.random((_SAMPLES, len(box)))
    shares[::2] = shares[::2].round()  # A matrix is often worst at a corner.
    pairs = []
    with np.errstate(all="ignore"):
        for x in low + shares * (high - low):
            own, other = (values_at(listed.graph, x) for listed in (source, rewritten))
            if own is not None and other is not None:
                pairs.append([own[source.graph.outputs], other[rewritten.graph.outputs]])
    if not pairs:
        return source
    expected, found = np.swapaxes(pairs, 0, 1)
    allowed = 1e-10 * (np.abs(expected) + np.median(np.abs(expected), axis=0))
    return rewritten if (np.abs(found - expected) <= allowed).all() else source
