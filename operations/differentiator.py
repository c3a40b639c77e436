"""Products with the Jacobian, and sparse and higher derivatives, of one operation list."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..runtime.errors import DomainError
from ..runtime.rules import curves, pairs
from . import derivatives, sparse
from .evaluator import Evaluator
from .graph import Floats
from .roots import ROOT

_KINKED_AT_ZERO = curves.absolute.code, curves.sqrt.code, pairs.hypot.code


class Differentiator:
    """It keeps the list's patterns. Each method raises the DomainError of a point that has one."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._graph = evaluator, evaluator.graph
        self._has_solves = ROOT in self._graph.code
        self._kinks = np.flatnonzero(np.isin(self._graph.code, _KINKED_AT_ZERO))

    @cached_property
    def _hessian_patterns(self) -> derivatives.Patterns | None:
        return derivatives.hessian_patterns(self._evaluator.operations)

    @cached_property
    def _sparse(self) -> sparse.Sparse:
        return sparse.Sparse(self._evaluator.operations)

    def _partials(self, backend: str, x: Floats) -> sparse.Partials:
        first, second = np.empty(len(self._graph.operand)), np.zeros((len(self._graph.code), 3))
        run = sparse.PARTIALS.on(backend, self._evaluator.size // 3)
        return sparse.Partials(self._evaluator.at_point(run, (), x, first, second), first, second)

    def _expanded(self, backend: str, x: Floats, order: int = 2) -> Evaluator:
        """A list with no solves, and the same derivatives at x up to this order."""
        from .implicit.expansion import without_solves

        self._evaluator.jacobian(backend, x, False)  # It names the place, if there is no root.
        return Evaluator(without_solves(self._evaluator.operations, x, order))

    def _is_on_kink(self, x: Floats) -> bool:
        return bool(len(self._kinks)) and not self._evaluator.values_at(x)[self._kinks].all()

    def _through_kinks(self, x: Floats, at: Callable[[Floats], Any]) -> Floats:
        """Second derivatives. A kink at x may cancel, as in a Matern kernel, and hide some.

        Then they agree at points close by on both sides, and their mean counts.
        """
        found: Floats = at(x)
        if not self._is_on_kink(x):
            return found
        step = 1e-8 * (np.abs(x) + 1e-2) * np.random.default_rng(0).uniform(1.0, 2.0, len(x))
        try:
            first, second = at(x + step), at(x - 2.0 * step)
        except DomainError:
            return found
        size, change = abs(first).max(), abs(first - found).max()
        is_smooth = abs(first - second).max() <= 1e-4 * size < np.inf
        return (first + second) / 2.0 if is_smooth and not change <= 1e-4 * size else found

    def jvp(self, backend: str, x: Floats, direction: Floats) -> Floats:
        return sparse.jvp(backend, self._graph, self._partials(backend, x), direction)

    def vjp(self, backend: str, x: Floats, weights: Floats) -> Floats:
        bars = sparse.adjoints(backend, self._graph, self._partials(backend, x), weights)
        return bars[: len(x)].copy()

    def sparse_jacobian(self, backend: str, x: Floats) -> Any:
        return self._sparse.jacobian(backend, self._partials(backend, x))

    def sparse_hessian(self, backend: str, x: Floats, weights: Floats) -> Any:
        if self._has_solves:
            return self._expanded(backend, x).differentiator.sparse_hessian(backend, x, weights)
        return self._through_kinks(
            x, lambda at: self._sparse.hessian(backend, self._partials(backend, at), weights)
        )

    def taylor(self, backend: str, x: Floats, direction: Floats, order: int) -> Floats:
        from .taylor import coefficients

        source = self._expanded(backend, x, order).operations
        with np.errstate(all="ignore"):
            # The root of a series that starts with zeros loses terms.
            spare = 3 * self._is_on_kink(x)
            return coefficients(source, x, direction, order + spare)[:, : order + 1]

    def hessian_vectors(self, backend: str, x: Floats, vectors: Floats) -> Floats:
        if self._has_solves:
            return self._expanded(backend, x).differentiator.hessian_vectors(backend, x, vectors)
        return self._through_kinks(x, lambda at: self._products(backend, at, vectors))

    def _products(self, backend: str, x: Floats, vectors: Floats) -> Floats:
        products = np.empty((len(self._graph.outputs), *vectors.shape))
        work = self._evaluator.size * len(products) * len(vectors)
        self._evaluator.at_point(
            derivatives.HESSIAN_VECTORS.on(backend, work), (), x, vectors, products
        )
        return products

    def hessians(self, backend: str, x: Floats) -> Floats:
        if self._has_solves:
            return self._expanded(backend, x).differentiator.hessians(backend, x)
        return self._through_kinks(x, lambda at: self._hessians(backend, at))

    def _hessians(self, backend: str, x: Floats) -> Floats:
        if (sparsity := self._hessian_patterns) is None:
            return self._products(backend, x, np.eye(len(x)))
        hessians = np.empty((len(self._graph.outputs), len(x), len(x)))
        work = len(hessians) * (self._evaluator.size + hessians[0].size // 4)
        self._evaluator.at_point(
            derivatives.SPARSE_HESSIANS.on(backend, work), (sparsity,), x, hessians
        )
        return hessians
