"""The open nodes of a search."""

from __future__ import annotations

import numpy as np

from ..operations.graph import Floats, Ints

#: Past this size the search goes depth first, which adds only a node for each level.
MAX_BYTES = 256 << 20


class Pool:
    def __init__(self, nodes: Floats, bounds: Floats) -> None:
        self.nodes, self.bounds, self.count = nodes, bounds, len(nodes)
        self.capacity = max(64, min(MAX_BYTES // max(8, nodes[:1].nbytes), 1 << 20))
        self._random = np.random.default_rng(0)

    def least(self) -> float:
        return float(self.bounds[: self.count].min(initial=np.inf))

    def add(self, nodes: Floats, bounds: Floats) -> None:
        end = self.count + len(nodes)
        if end > len(self.nodes):
            size = max(end + 4096 if end > self.capacity else min(2 * end, self.capacity), end)
            self.nodes = np.concatenate(
                [self.nodes[: self.count], np.empty((size - self.count, *nodes.shape[1:]))]
            )
            self.bounds = np.resize(self.bounds, size)
        self.nodes[self.count : end], self.bounds[self.count : end], self.count = nodes, bounds, end

    def _remove(self, chosen: Ints) -> None:
        """Fill the gaps from the end."""
        end = self.count - len(chosen)
        movers = np.setdiff1d(np.arange(end, self.count), chosen, assume_unique=True)
        gaps = chosen[chosen < end]
        self.nodes[gaps], self.bounds[gaps], self.count = (
            self.nodes[movers],
            self.bounds[movers],
            end,
        )

    def take(self, count: int, dive: bool = False, spread: bool = False) -> tuple[Floats, Floats]:
        """The nodes with the least bounds, or the newest if diving or full.

        Ties go to the newest, or with `spread` to some from all over the pool.
        """
        bounds, count = self.bounds[: self.count], min(count, self.count)
        if dive or self.count > self.capacity - 2 * count:
            chosen = np.arange(self.count - count, self.count)
        else:
            tied = np.flatnonzero(bounds == bounds.min())
            chosen = (self._random.permutation(tied) if spread else tied)[-count:]
            if len(chosen) < count:
                chosen = np.argpartition(bounds, count - 1)[:count]
        taken = self.nodes[chosen], self.bounds[chosen]
        self._remove(chosen)
        return taken

    def prune(self, cutoff: float) -> float:
        """Drop the nodes that cannot beat the cutoff. Returns their least bound."""
        chosen = np.flatnonzero(self.bounds[: self.count] >= cutoff)
        least = float(self.bounds[chosen].min(initial=np.inf))
        self._remove(chosen)
        return least
